//! What a worker has heard from the feed, and what that means for an answer.
//!
//! A change voids every answer on its topic that was asked before we heard of it, even one that is
//! still on its way. A heartbeat says that we have heard every change up to some moment, so an answer
//! that no change touched is as good as one asked at that moment.

use std::time::Duration;

use foldhash::HashMap;

use super::{
    RevokedIds,
    token_status::{TokenStatus, TopicHash, Voided},
};

/// Changes are remembered in two generations. When the recent one is full, the older one is forgotten.
#[derive(Clone, Default)]
pub struct Heard {
    /// The most topics in one generation.
    generation_size: usize,
    /// When we last heard that each topic changed.
    recent: HashMap<TopicHash, Duration>,
    older: HashMap<TopicHash, Duration>,
    /// When the recent generation began.
    recent_since: Duration,
    /// Changes before this time were missed, or are no longer remembered.
    known_since: Duration,
    /// A time just after the last change or reset that we heard.
    after_last_change: Duration,
    /// The latest heartbeat: we have heard every change that the store had made by this time.
    complete_at: Duration,
    /// Every token id that was revoked by `complete_at`. `None` unless the set is known to be complete.
    revoked_ids: Option<RevokedIds>,
}

impl Heard {
    pub fn set_generation_size(&mut self, topics: usize) {
        self.generation_size = topics;
    }

    /// Returns a time for a new change. It is later than every earlier change's, even if the clock has not moved.
    fn stamp(&mut self, now: Duration) -> Duration {
        let stamp = now.max(self.after_last_change);
        self.after_last_change = stamp + Duration::from_nanos(1);
        stamp
    }

    /// Voids every answer on this topic that has been asked for so far.
    pub fn note_change(&mut self, topic: &str, now: Duration) {
        let stamp = self.stamp(now);
        self.recent.insert(TopicHash::new(topic), stamp);
    }

    /// The feed had a gap. That voids every answer that has been asked for so far, and the set of revoked ids.
    pub fn note_reset(&mut self, now: Duration) {
        self.stamp(now);
        self.known_since = self.after_last_change;
        self.revoked_ids = None;
    }

    pub fn note_heartbeat(&mut self, complete_at: Duration) {
        self.complete_at = self.complete_at.max(complete_at);
    }

    pub fn complete_at(&self) -> Duration {
        self.complete_at
    }

    /// Takes what a poll's reply says of revoked token ids: the whole set, or the ids added since the last reply.
    pub fn update_revoked_ids(&mut self, whole_set: Option<RevokedIds>, added: Option<Vec<String>>) {
        self.revoked_ids = match (whole_set, self.revoked_ids.take(), added) {
            (Some(whole_set), _, _) => Some(whole_set),
            (None, Some(mut known), Some(added)) => {
                for topic in &added {
                    known.insert(topic);
                }
                Some(known)
            }
            // We have no set to add to, or the issuer cannot tell what was added. An incomplete set is of no use.
            (None, None, _) | (None, _, None) => None,
        };
    }

    /// Returns false only if the token id with this topic is known not to have been revoked by the last heartbeat.
    pub fn may_be_revoked(&self, topic: &str) -> bool {
        self.revoked_ids.as_ref().is_none_or(|ids| ids.may_contain(topic))
    }

    pub fn wants_revoked_ids(&self) -> bool {
        self.revoked_ids.as_ref().is_none_or(RevokedIds::is_outgrown)
    }

    pub fn is_full(&self) -> bool {
        self.recent.len() >= self.generation_size
    }

    /// Starts a new generation. An answer that was last checked before the recent one began is void from now on.
    pub fn forget_older(&mut self) {
        self.older = std::mem::take(&mut self.recent);
        self.known_since = self.known_since.max(self.recent_since);
        self.recent_since = self.after_last_change;
    }

    /// Returns the latest moment at which an answer is known to have been true, unless it is void. That is when it was
    /// asked for, or the last heartbeat if that is later. Heartbeats count only up to the end of the answer's lifetime.
    pub fn true_at(&self, status: &TokenStatus) -> Result<Duration, Voided> {
        self.catch_up(status);
        status.untouched_before.get()?;
        let renewed_at = self.complete_at.min(status.renewable_until);
        Ok(status.asked_at.max(renewed_at))
    }

    /// Checks an answer against the changes that came since its last check, and records the result in the answer.
    /// An answer that is void stays void.
    pub fn catch_up(&self, status: &TokenStatus) {
        let Ok(last_check) = status.untouched_before.get() else { return };
        if last_check >= self.after_last_change {
            return;
        }
        let result = if status.topics.iter().any(|topic| self.has_changed(topic, last_check)) {
            Err(Voided::Changed)
        } else if last_check < self.known_since {
            Err(Voided::Reset)
        } else {
            Ok(self.after_last_change)
        };
        status.untouched_before.set(result);
    }

    fn has_changed(&self, topic: &TopicHash, since: Duration) -> bool {
        let last_change = self.recent.get(topic).or_else(|| self.older.get(topic));
        last_change.is_some_and(|heard_at| *heard_at >= since)
    }
}
