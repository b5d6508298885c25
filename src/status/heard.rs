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

#[derive(Clone, Default)]
pub struct Heard {
    /// The topics in one generation. Two generations are kept.
    pub capacity: usize,
    /// When each topic last changed.
    recent: HashMap<TopicHash, Duration>,
    older: HashMap<TopicHash, Duration>,
    recent_since: Duration,
    /// Changes before this time are unknown, or no longer remembered.
    known_since: Duration,
    /// Later than every change heard so far.
    end: Duration,
    /// The latest heartbeat: every change that the store had made by then has been heard.
    pub complete_at: Duration,
    /// Every token id that was revoked by `complete_at`, if the issuer has sent them.
    pub revoked_ids: Option<RevokedIds>,
}

impl Heard {
    /// A time for a change, later than that of every earlier one even if the clock has not moved.
    fn stamp(&mut self, now: Duration) -> Duration {
        let stamp = now.max(self.end);
        self.end = stamp + Duration::from_nanos(1);
        stamp
    }

    pub fn note_change(&mut self, topic: &str, now: Duration) {
        let stamp = self.stamp(now);
        self.recent.insert(TopicHash::new(topic), stamp);
    }

    pub fn note_reset(&mut self, now: Duration) {
        self.stamp(now);
        self.known_since = self.end;
    }

    pub fn is_full(&self) -> bool {
        self.recent.len() >= self.capacity
    }

    /// Makes room. An answer that was last checked before the recent generation began is void from now on.
    pub fn forget_older(&mut self) {
        self.older = std::mem::take(&mut self.recent);
        self.known_since = self.known_since.max(self.recent_since);
        self.recent_since = self.end;
    }

    /// The latest moment at which the answer is known to have been true.
    pub fn true_at(&self, status: &TokenStatus) -> Result<Duration, Voided> {
        let checked = status.untouched_before.get()?;
        if checked < self.end {
            status.untouched_before.set(self.check(status, checked).map(|()| self.end));
            status.untouched_before.get()?;
        }
        Ok(status.asked_at.max(self.complete_at.min(status.renewable_until)))
    }

    fn check(&self, status: &TokenStatus, since: Duration) -> Result<(), Voided> {
        let changed = |topic| self.recent.get(topic).or_else(|| self.older.get(topic)).is_some_and(|at| *at >= since);
        if status.topics.iter().any(changed) {
            return Err(Voided::Changed);
        }
        if since < self.known_since { Err(Voided::Reset) } else { Ok(()) }
    }
}
