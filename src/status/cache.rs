//! Remembered answers, and when each may be used.

use std::{
    hash::BuildHasher,
    rc::{Rc, Weak},
    time::Duration,
};

use foldhash::{HashMap, fast::RandomState};

use super::{
    BoundedCache, backoff,
    heard::Heard,
    protocol::{Changes, GrantRef, GrantStatus, IdentityStatus, MAX_LEAD_SECONDS, Query, TenantStatus},
    token_id_topic,
    token_status::{TokenStatus, TopicHash, Voided},
};
use crate::token::Id;

const RETRY_STEP: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// How long an answer may be used after the last moment at which it is known to have been true.
#[derive(Debug, Clone, Copy, Default)]
pub struct Staleness {
    pub max: Duration,
    /// Added once a lookup has failed.
    pub grace: Duration,
}

impl Staleness {
    /// The age at which an answer in use is asked again.
    pub fn refresh_age(self) -> Duration {
        self.max * 3 / 4
    }

    /// When to ask again after this many failed lookups in a row.
    pub fn retry_at(failures: u32, now: Duration) -> Duration {
        now + backoff(failures + 1, RETRY_STEP, LONGEST_RETRY)
    }
}

struct CachedAnswer {
    status: Rc<TokenStatus>,
    used_at: Duration,
    /// Of the configuration that last used it.
    staleness: Staleness,
    /// Lookups that failed since this answer came.
    failures: u32,
    next_refresh: Duration,
}

impl CachedAnswer {
    /// When to ask again about an answer that was true at `true_at`. Never, unless it has been used since.
    fn refresh_at(&self, true_at: Duration) -> Duration {
        if self.used_at > true_at {
            self.next_refresh.max(true_at + self.staleness.refresh_age())
        } else {
            Duration::MAX
        }
    }
}

pub struct StatusCache {
    entries: BoundedCache<Query, CachedAnswer>,
    /// The latest renewable answer for each [`Session`], by its hash.
    by_session: HashMap<u64, Weak<TokenStatus>>,
    /// Tokens that were last said to be revoked, each in a query of its own, with when that was asked. `None` takes it back.
    revoked: BoundedCache<Query, Option<Duration>>,
    hasher: RandomState,
    heard: Heard,
    /// No answer is due for a refresh before this time, so no tick needs to look through them.
    first_refresh: Duration,
}

/// All of a query that stays the same when its identity token is renewed.
#[derive(PartialEq, Hash)]
struct Session<'a>(&'a str, &'a Id, [&'a Option<Id>; 5], [bool; 2], Option<&'a GrantRef>);

impl<'a> Session<'a> {
    fn of(query: &'a Query) -> Option<Self> {
        let token = query.identity.as_ref().filter(|_| query.is_verified())?;
        let ids = [&token.subject, &token.tenant, &token.session, &token.device, &token.subdomain];
        Some(Self(&token.issuer, &token.user, ids, [token.offline, query.wants_subdomain], query.grant.as_deref()))
    }
}

impl StatusCache {
    pub fn new(budget: usize) -> Self {
        let (entries, revoked) = (BoundedCache::new(budget), BoundedCache::new(0));
        let mut cache = Self {
            entries,
            revoked,
            by_session: HashMap::default(),
            hasher: RandomState::default(),
            heard: Heard::default(),
            first_refresh: Duration::MAX,
        };
        cache.set_budget(budget);
        cache
    }

    /// A cache that knows what this one does, and shares nothing with it from now on.
    pub fn fork(&mut self, budget: usize) -> Self {
        let mut fork = Self { revoked: self.revoked.clone(), heard: self.heard.clone(), ..Self::new(budget) };
        for (_, entry) in Vec::from_iter(self.entries.newest_first()).into_iter().rev() {
            // Each status notes what its own feed has said of it.
            fork.insert(Rc::new(TokenStatus::clone(&entry.status)), entry.staleness);
        }
        fork
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.entries.set_budget(budget);
        self.revoked.set_budget(budget / 16);
        // Every entry is checked once in a generation, so this many topics keep that to one check for each topic.
        self.heard.capacity = (budget / 750).max(64);
    }

    /// An answer that is fresh enough to pass a request.
    pub fn get(&mut self, query: &Query, staleness: Staleness, now: Duration) -> Option<Rc<TokenStatus>> {
        let entry = match self.entries.get(query) {
            Some(entry) => entry,
            None => {
                self.inherit(query, staleness, now);
                self.entries.get(query)?
            }
        };
        (entry.used_at, entry.staleness) = (now, staleness);
        let limit = staleness.max + if entry.failures > 0 { staleness.grace } else { Duration::ZERO };
        let true_at = self.heard.true_at(&entry.status).ok()?;
        self.first_refresh = self.first_refresh.min(entry.refresh_at(true_at));
        (now.saturating_sub(true_at) < limit).then(|| entry.status.clone())
    }

    /// Gives a renewed identity token the answer that an earlier token of its session got. Only a revocation
    /// of the new token's own id could hit the new token and spare the earlier one.
    fn inherit(&mut self, query: &Query, staleness: Staleness, now: Duration) -> Option<()> {
        let session = Session::of(query)?;
        let earlier = self.by_session.get(&self.hasher.hash_one(&session))?.upgrade()?;
        let (old, new) = (earlier.query.identity.as_ref()?, query.identity.as_ref()?);
        let own_topic = token_id_topic(new.jti.as_ref()?);
        // A token that is dated ahead may be from before a revocation.
        let latest = earlier.read_at / 1_000_000 + now.saturating_sub(earlier.asked_at).as_secs() + MAX_LEAD_SECONDS;
        let same_session =
            Session::of(&earlier.query)? == session && (old.issued_at?..=latest).contains(&new.issued_at?);
        if !same_session || self.heard.revoked_ids.as_ref()?.may_contain(&own_topic) {
            return None;
        }
        self.heard.true_at(&earlier).ok()?;

        let old_topic = old.jti.as_deref().map(|jti| TopicHash::new(&token_id_topic(jti)));
        let shared_topics = earlier.topics.iter().copied().filter(|topic| Some(*topic) != old_topic);
        self.entries.demote(&earlier.query);
        self.insert(
            Rc::new(TokenStatus {
                query: query.clone(),
                topics: shared_topics.chain([TopicHash::new(&own_topic)]).collect(),
                // What we know of the new id is only as recent as the last heartbeat.
                asked_at: earlier.asked_at.min(self.heard.complete_at),
                ..TokenStatus::clone(&earlier)
            }),
            staleness,
        );
        Some(())
    }

    /// The last answer, of any age. It may justify a refusal, never a pass.
    pub fn last(&mut self, query: &Query) -> Option<Rc<TokenStatus>> {
        self.entries.get(query).map(|entry| entry.status.clone())
    }

    /// Whether the one token in `query` was last said to be revoked, with whichever partner.
    pub fn was_revoked(&mut self, query: &Query) -> bool {
        self.revoked.get(query).is_some_and(|it| it.is_some())
    }

    pub fn note_revocations(&mut self, TokenStatus { query, identity, grant, asked_at, .. }: &TokenStatus) {
        let tokens = [
            (
                Query { identity: query.identity.clone(), ..Query::default() },
                *identity == Some(IdentityStatus::Revoked),
            ),
            (Query { grant: query.grant.clone(), ..Query::default() }, *grant == Some(GrantStatus::Revoked)),
        ];
        for (token, is_revoked) in tokens.into_iter().filter(|(it, _)| !it.is_empty()) {
            if is_revoked {
                let weight = token.weight();
                self.revoked.insert(token, Some(*asked_at), weight);
            } else if let Some(known) = self.revoked.get(&token).filter(|_| query.stream.is_none()) {
                // A store that was restored lets its users back in.
                known.take_if(|revoked_at| *revoked_at < *asked_at);
            }
        }
    }

    /// Whether the query is about verified tokens, or about something that the issuer has accepted before.
    pub fn is_genuine(&mut self, query: &Query) -> bool {
        query.is_verified() || self.last(query).is_some()
    }

    pub fn store(&mut self, status: &Rc<TokenStatus>, staleness: Staleness) {
        // What anyone can make up must not push real answers out.
        let worth_keeping = self.is_genuine(&status.query) || !status.is_adverse() || status.claims.is_some();
        // Nor must the many spellings of one subdomain, other than `north`, `North` and `NORTH`.
        let is_respelt = status.query.tenant.as_ref().is_some_and(|named| {
            named.bytes().skip(1).any(|it| it.is_ascii_uppercase())
                && named.bytes().any(|it| it.is_ascii_lowercase())
                && status.tenant != Some(TenantStatus::Active(named.clone()))
        });
        if worth_keeping && !is_respelt && self.last(&status.query).is_none_or(|last| last.asked_at <= status.asked_at)
        {
            self.insert(status.clone(), staleness);
        }
    }

    fn insert(&mut self, status: Rc<TokenStatus>, staleness: Staleness) {
        if let Some(session) = Session::of(&status.query).filter(|_| status.renewable_until > status.asked_at) {
            if self.by_session.len() > self.entries.len() * 5 / 4 + 64 {
                self.by_session.retain(|_, status| status.strong_count() > 0);
            }
            self.by_session.insert(self.hasher.hash_one(session), Rc::downgrade(&status));
        }
        let (used_at, staleness) =
            self.entries.get(&status.query).map(|it| (it.used_at, it.staleness)).unwrap_or((Duration::ZERO, staleness));
        let entry = CachedAnswer { status, used_at, staleness, failures: 0, next_refresh: Duration::ZERO };
        self.first_refresh = self.first_refresh.min(entry.refresh_at(entry.status.asked_at));
        let (query, weight) = (entry.status.query.clone(), entry.status.weight());
        self.entries.insert(query, entry, weight);
    }

    /// The issuer could not be asked, so `grace` applies to this query's answer.
    pub fn note_failure(&mut self, query: &Query, now: Duration) {
        if let Some(entry) = self.entries.get(query) {
            entry.failures = entry.failures.saturating_add(1);
            entry.next_refresh = Staleness::retry_at(entry.failures, now);
            self.first_refresh = self.first_refresh.min(entry.next_refresh);
        }
    }

    /// Offers `ask` each answer that is in use and will soon lapse. `ask` says whether it has asked again.
    pub fn refresh(&mut self, now: Duration, mut ask: impl FnMut(&Query) -> bool) {
        if now < self.first_refresh {
            return;
        }
        self.first_refresh = Duration::MAX;
        for (query, entry) in self.entries.newest_first() {
            let longest = entry.staleness.max + entry.staleness.grace;
            if entry.used_at.max(entry.status.asked_at) + longest <= now {
                return;
            }
            let Some(true_at) = self.heard.true_at(&entry.status).ok().filter(|it| now < *it + longest) else {
                continue;
            };
            if entry.refresh_at(true_at) <= now && ask(query) {
                entry.next_refresh = Duration::MAX;
            }
            self.first_refresh = self.first_refresh.min(entry.refresh_at(true_at));
        }
    }

    /// Takes the reply to a poll that was sent at `sent_at`.
    pub fn apply(&mut self, mut changes: Changes, sent_at: Duration, now: Duration) {
        if changes.reset {
            self.heard.note_reset(now);
        }
        for topic in &changes.topics {
            if self.heard.is_full() {
                // Checked now, an idle answer no longer needs the changes that are about to be forgotten.
                self.entries.newest_first().for_each(|(_, entry)| _ = self.heard.true_at(&entry.status));
                self.heard.forget_older();
            }
            self.heard.note_change(topic, now);
        }
        // The set of revoked ids is of use only while it is known to be whole.
        let updated = self.heard.revoked_ids.take().filter(|_| !changes.reset).zip(changes.token_ids);
        let updated = updated.map(|(mut ids, new)| {
            new.iter().for_each(|topic| ids.insert(topic));
            ids
        });
        self.heard.revoked_ids = changes.revoked_ids.take().or(updated);
        if let Some(after) = changes.complete_after_ms {
            let complete_at = sent_at.saturating_add(Duration::from_millis(after)).min(now);
            self.heard.complete_at = self.heard.complete_at.max(complete_at);
        }
    }

    /// The latest moment at which an answer, cached or not, is known to have been true.
    pub fn true_at(&self, status: &TokenStatus) -> Result<Duration, Voided> {
        self.heard.true_at(status)
    }

    pub fn wants_revoked_ids(&self) -> bool {
        self.heard.revoked_ids.as_ref().is_none_or(|ids| ids.is_outgrown())
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes() + self.revoked.bytes()
    }
}
