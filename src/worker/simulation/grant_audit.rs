//! What must hold of a request under `grants: directory`, given all that the directory ever said.

use std::time::Duration;

use super::{
    directory::{Found, Member, Notice, SimulatedDirectory},
    envoy::Forwarded,
};

/// A user whom the directory has refused is asked about again within this time.
const REFUSAL_AGE: Duration = Duration::from_secs(5);

/// One request, as the audit sees it.
pub struct GrantAudit<'a> {
    pub directory: &'a SimulatedDirectory,
    pub member: Member,
    pub sent_at: Duration,
    /// The latest event that the worker had heard of by then.
    pub heard: u64,
    /// `max_staleness` plus `grace`: the longest that a mark in Redis may go unnoticed.
    pub mark_bound: Duration,
}

impl GrantAudit<'_> {
    /// Checks a request that passed, and gives the edition of the grant on which it did.
    pub fn check_pass(&self, forwarded: &Forwarded) -> usize {
        let (member, headers) = (&self.member, &forwarded.headers);
        assert_eq!((&headers["x-user-id"], &headers["x-tenant-id"]), (&member.user, &member.tenant));
        let mut editions = 0..self.directory.editions(member).len();
        let edition = editions.find(|it| headers.get("x-permissions") == Some(&member.permission(*it)));
        let edition = edition.unwrap_or_else(|| panic!("{member:?} passed on no grant of theirs: {headers:?}"));

        let mut readings = self.directory.readings[member].iter();
        let read_at = readings.rfind(|it| it.found == Found::Grant(edition) && it.began <= forwarded.at).unwrap().began;
        assert!(forwarded.at < read_at + self.directory.max_age, "{member:?} passed on a grant older than max_age");
        assert!(!self.was_outdated(edition), "{member:?} passed on a grant that a change had outdated");
        edition
    }

    /// Whether the worker had to know by then of a later edition.
    fn was_outdated(&self, edition: usize) -> bool {
        self.directory.editions(&self.member)[edition + 1..].iter().any(|later| match later.notice {
            Notice::Nothing => false,
            Notice::Event(stamp) if stamp <= self.heard => true,
            Notice::Event(_) | Notice::Mark => later.since + self.mark_bound <= self.sent_at,
        })
    }

    pub fn was_ever_inactive(&self) -> bool {
        self.directory.editions(&self.member).iter().any(|it| !it.is_active)
    }

    /// Whether a worker that can reach the directory may still take the member for inactive.
    pub fn may_seem_inactive(&self) -> bool {
        let editions = self.directory.editions(&self.member);
        (0..editions.len()).any(|n| {
            let is_recent = editions.get(n + 1).is_none_or(|next| self.sent_at < next.since + REFUSAL_AGE);
            !editions[n].is_active && is_recent && !self.was_outdated(n)
        })
    }

    /// When a stream that opened on this edition must have ended, if it must.
    pub fn stream_deadline(&self, edition: usize) -> Option<Duration> {
        let deadlines = self.directory.editions(&self.member)[edition + 1..].iter().map(|later| match later.notice {
            Notice::Nothing => later.since + self.directory.max_age,
            Notice::Event(_) | Notice::Mark => later.since.max(self.sent_at) + self.mark_bound,
        });
        deadlines.min()
    }

    /// Whether any replica can have another grant for the member than the request got.
    pub fn has_changed_lately(&self) -> bool {
        self.directory.editions(&self.member)[1..].iter().any(|it| self.sent_at < it.since + self.directory.max_age)
    }
}
