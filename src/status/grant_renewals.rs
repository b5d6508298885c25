//! When to ask again about the grants that are in use, so that no request has to wait for a new reading.

use std::{
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

use super::{TokenStatus, protocol::Query};

/// How soon a renewal is tried again if there was no room to ask.
const RETRY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct GrantRenewals {
    /// By when each is due, and then by a number that keeps the keys apart. An answer that has been replaced or dropped
    /// needs no renewal.
    due: BTreeMap<(Duration, u64), Weak<TokenStatus>>,
    count: u64,
}

impl GrantRenewals {
    /// `answers` is how many the cache holds, which bounds this list too.
    pub fn add(&mut self, at: Duration, status: &Rc<TokenStatus>, answers: usize) {
        if self.due.len() > answers * 2 + 64 {
            self.due.retain(|_, status| status.strong_count() > 0);
        }
        self.push(at, Rc::downgrade(status));
    }

    fn push(&mut self, at: Duration, status: Weak<TokenStatus>) {
        self.count += 1;
        self.due.insert((at, self.count), status);
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.due.first_key_value().map(|((at, _), _)| *at)
    }

    /// Calls `ask` for each answer that is due. `ask` returns whether it started a lookup.
    pub fn ask_due(&mut self, now: Duration, ask: &mut impl FnMut(&Query) -> bool) {
        while let Some(first) = self.due.first_entry().filter(|it| it.key().0 <= now) {
            let weak = first.remove();
            if weak.upgrade().is_some_and(|status| !ask(&status.query)) {
                return self.push(now + RETRY, weak);
            }
        }
    }
}
