//! A worker's place in the feed of changes, and when it polls.

use std::time::Duration;

use fastrand::Rng;

use super::{backoff, protocol::Changes};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct FeedPoller {
    cursor: String,
    polling: bool,
    failures: u32,
    next_poll: Duration,
    heartbeat: bool,
}

impl FeedPoller {
    /// Returns a poller that goes on from the same cursor, with polls of its own.
    pub fn fork(&self) -> Self {
        Self { cursor: self.cursor.clone(), ..Self::default() }
    }

    /// Whether a poll is due. Call [`Self::finish`] when it ends.
    pub fn begin(&mut self, now: Duration) -> bool {
        let due = !self.polling && now >= self.next_poll;
        self.polling |= due;
        due
    }

    pub fn finish(&mut self, changes: Option<&Changes>, began: Duration, now: Duration, random: &mut Rng) {
        self.polling = false;
        if let Some(changes) = changes.filter(|it| it.cursor.len() <= 128) {
            (self.failures, self.heartbeat) = (0, changes.complete_after_ms.is_some());
            // An issuer that answers at once with no news must not be polled in a tight loop.
            self.next_poll = if changes.cursor == self.cursor { began + SHORTEST_PAUSE } else { now };
            self.cursor.clone_from(&changes.cursor);
            return;
        }
        self.failures = self.failures.saturating_add(1);
        // The pause has jitter, so that workers do not all come back at once.
        self.next_poll = now + backoff(self.failures, SHORTEST_PAUSE, LONGEST_PAUSE) * random.u32(512..1024) / 1024;
    }

    /// The cursor is empty before the first reply.
    pub fn cursor(&self) -> &str {
        &self.cursor
    }

    /// Whether changes are reaching this worker.
    pub fn is_connected(&self) -> bool {
        self.failures == 0 && !self.cursor.is_empty()
    }

    /// Whether a poll is under way to an issuer that last answered with a heartbeat.
    pub fn awaits_heartbeat(&self) -> bool {
        self.polling && self.is_connected() && self.heartbeat
    }

    /// Whether the last reply had a heartbeat.
    pub fn has_heartbeat(&self) -> bool {
        self.heartbeat
    }
}
