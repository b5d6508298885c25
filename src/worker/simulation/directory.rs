//! A directory that remembers all it ever said, and issuers' readings of it, offered as the protocol lays down.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use serde_json::value::{RawValue, to_raw_value};

use super::ms;
use crate::{
    status::protocol::{
        DirectoryAnswer, DirectoryRefusal, GrantContent, GrantDigest, GrantOffer, GrantedCompany, StatusRequest,
    },
    token::Id,
};

/// A larger grant is sent only to a worker that asks for it.
const SMALL_GRANT_BYTES: usize = 2 << 10;

/// One user in one tenant.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub user: String,
    pub tenant: String,
}

impl Member {
    /// The one permission in this edition of the member's grant. By it, a service's headers show which grant was used.
    pub fn permission(&self, edition: usize) -> String {
        format!("{}_{}_{edition}", self.user, self.tenant)
    }

    fn content(&self, edition: usize) -> Box<RawValue> {
        let branches = if self.user.contains("large") { 200 } else { 1 };
        let company = GrantedCompany {
            id: Id::new("company").unwrap(),
            branches: (0..branches).map(|n| Id::new(&format!("branch-number-{n}")).unwrap()).collect(),
            default_branch: None,
            permissions: Vec::new(),
            branch_permissions: BTreeMap::new(),
        };
        let permissions = vec![self.permission(edition)];
        to_raw_value(&GrantContent { companies: vec![company], modules: Vec::new(), permissions }).unwrap()
    }
}

/// How the issuer learns of a change.
#[derive(Debug, Clone, Copy)]
pub enum Notice {
    /// The change was made straight in the database.
    Nothing,
    /// Redis has a mark, of which the feed does not tell.
    Mark,
    /// Redis has a mark, and the feed has an event with this stamp.
    Event(u64),
}

/// What the directory says of a member from some time on.
#[derive(Debug, Clone, Copy)]
pub struct Edition {
    pub since: Duration,
    pub is_active: bool,
    pub notice: Notice,
}

const FIRST_EDITION: Edition = Edition { since: Duration::ZERO, is_active: true, notice: Notice::Nothing };

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Found {
    /// With the number of its edition.
    Grant(usize),
    Nobody,
    Failure,
}

#[derive(Clone, Copy)]
pub struct DirectoryReading {
    replica: usize,
    pub began: Duration,
    ends: Duration,
    pub found: Found,
    renew_at: Duration,
    good_until: Duration,
}

/// One query at one replica, and what a reading would meet if it began now.
pub struct GrantLookup {
    pub member: Member,
    pub replica: usize,
    pub now: Duration,
    /// When the member's grants were last marked in Redis.
    pub marked_at: Option<Duration>,
    /// The member's access ends then.
    pub until: Option<Duration>,
    pub reading_takes: Duration,
    pub reading_fails: bool,
}

pub struct SimulatedDirectory {
    pub max_age: Duration,
    /// The replicas of the issuer that lookups reach. Each has its own readings.
    pub replicas: Range<usize>,
    editions: BTreeMap<Member, Vec<Edition>>,
    pub readings: BTreeMap<Member, Vec<DirectoryReading>>,
    contents: BTreeMap<GrantDigest, Box<RawValue>>,
    /// How often each grant's content has been sent.
    pub sent: BTreeMap<GrantDigest, usize>,
}

impl SimulatedDirectory {
    pub fn new() -> Self {
        let (editions, readings, contents, sent) = Default::default();
        Self { max_age: Duration::from_secs(30), replicas: 0..1, editions, readings, contents, sent }
    }

    /// The oldest is first. Everybody is active at the start.
    pub fn editions(&self, member: &Member) -> &[Edition] {
        self.editions.get(member).map_or(&[FIRST_EDITION], Vec::as_slice)
    }

    pub fn change(&mut self, member: &Member, edition: Edition) {
        self.editions.entry(member.clone()).or_insert_with(|| vec![FIRST_EDITION]).push(edition);
    }

    /// Gives the answer, and the time at which the issuer has it.
    pub fn answer(&mut self, lookup: &GrantLookup) -> (DirectoryAnswer, Duration) {
        let now = lookup.now;
        let newest_first = self.readings.get(&lookup.member).into_iter().flatten().rev().copied();
        let mut usable =
            newest_first.filter(|it| it.replica == lookup.replica && lookup.marked_at.is_none_or(|at| at < it.began));
        let earlier = usable.clone().find(|it| it.ends <= now && it.found != Found::Failure);
        let earlier = earlier.filter(|it| now < it.good_until);
        if let Some(reading) = earlier.filter(|it| now < it.renew_at) {
            return (self.offer(&lookup.member, reading, None, now), now);
        }
        let next = usable.next().filter(|it| now < it.ends || it.found == Found::Failure && now < it.good_until);
        let next = next.unwrap_or_else(|| self.read(lookup));
        let ready_at = next.ends.clamp(now, now + ms(if earlier.is_some() { 10 } else { 80 }));
        let has_ended = next.ends <= ready_at;
        let answer = match earlier {
            _ if has_ended && next.found != Found::Failure => self.offer(&lookup.member, next, None, ready_at),
            Some(earlier) => self.offer(&lookup.member, earlier, Some(ms(250)), ready_at),
            None if has_ended => DirectoryAnswer::Unavailable,
            None => DirectoryAnswer::Pending,
        };
        (answer, ready_at)
    }

    fn read(&mut self, lookup: &GrantLookup) -> DirectoryReading {
        let (began, ends) = (lookup.now, lookup.now + lookup.reading_takes);
        let edition = self.editions(&lookup.member).len() - 1;
        let is_active = self.editions(&lookup.member)[edition].is_active && lookup.until.is_none_or(|it| began < it);
        let too_old_at = began + self.max_age;
        let usual_lead = (self.max_age / 6).min(ms(5000));
        let lead = usual_lead.max(2 * lookup.reading_takes + ms(300)).min(self.max_age * 2 / 3);
        let (found, renew_at, good_until) = match lookup.until {
            _ if lookup.reading_fails || too_old_at <= ends => (Found::Failure, ends + ms(500), ends + ms(500)),
            _ if !is_active => (Found::Nobody, ends + ms(3000), ends + ms(3000)),
            Some(until) if until < too_old_at && until <= ends + lead => (Found::Grant(edition), until, until),
            Some(until) if until < too_old_at => (Found::Grant(edition), until - lead, until),
            _ => (Found::Grant(edition), too_old_at - lead, too_old_at),
        };
        let reading = DirectoryReading { replica: lookup.replica, began, ends, found, renew_at, good_until };
        self.readings.entry(lookup.member.clone()).or_default().push(reading);
        reading
    }

    /// `ask_again_in` is given while the next reading is overdue.
    fn offer(
        &mut self,
        member: &Member,
        reading: DirectoryReading,
        ask_again_in: Option<Duration>,
        now: Duration,
    ) -> DirectoryAnswer {
        let good_for_ms = reading.good_until.saturating_sub(now).as_millis() as u64;
        let Found::Grant(edition) = reading.found else {
            return DirectoryAnswer::Refused { why: DirectoryRefusal::UserForbidden, good_for_ms };
        };
        let digest = GrantDigest(member.permission(edition).into());
        self.contents.entry(digest.clone()).or_insert_with(|| member.content(edition));
        DirectoryAnswer::Granted(GrantOffer {
            digest,
            good_for_ms,
            renew_in_ms: ask_again_in.unwrap_or(reading.renew_at.saturating_sub(now)).as_millis() as u64 + 1,
            is_being_renewed: ask_again_in.is_some() && reading.good_until == reading.began + self.max_age,
            only_roles: None,
        })
    }

    /// The content of an offered grant, if it goes with the reply to `request`.
    pub fn content_to_send(&mut self, digest: &GrantDigest, request: &StatusRequest) -> Option<Box<RawValue>> {
        let content = &self.contents[digest];
        let is_needed = request.wanted_grants.contains(digest)
            || content.get().len() <= SMALL_GRANT_BYTES && !request.known_grants.contains(digest);
        *self.sent.entry(digest.clone()).or_default() += usize::from(is_needed);
        is_needed.then(|| content.clone())
    }
}
