//! The issuer's answers as a worker remembers them, and when each may be used.
//!
//! A cached answer decides a request only if both of these hold:
//! - The feed has not voided it, by naming one of its topics or by a reset.
//! - It is known to have been true less than `max_staleness` ago. That age counts from when the worker asked, and
//!   heartbeats restart it (see `heard`). Once a lookup of the same query has failed, `grace` is added to the limit.
//!
//! One with a grant from the directory also needs that grant to be younger than `max_age`, which nothing extends.
//!
//! Otherwise the issuer is asked. A voided or aged answer stays in the cache, where it can still justify a refusal.

use std::{
    hash::BuildHasher,
    rc::{Rc, Weak},
    time::Duration,
};

use foldhash::{HashMap, fast::RandomState};

use super::{
    BoundedCache, DirectoryStatus, GrantCache, backoff,
    grant_renewals::GrantRenewals,
    heard::Heard,
    known_revoked::KnownRevoked,
    protocol::{Changes, Query, TenantStatus},
    renewal::{SessionKey, inherited_answer},
    token_status::{TokenStatus, Voided},
};

/// A time that never comes.
const NEVER: Duration = Duration::MAX;
const RETRY_STEP: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// How long an answer may be used after the last moment at which it is known to have been true.
#[derive(Debug, Clone, Copy, Default)]
pub struct Staleness {
    pub max: Duration,
    /// Extra time that an answer gets once a lookup of its query has failed.
    pub grace: Duration,
}

impl Staleness {
    /// The age at which the worker asks again, in the background, about an answer that is in use.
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
    /// When a request last looked for this answer.
    used_at: Duration,
    /// The limits of the configuration that last used this answer.
    staleness: Staleness,
    /// How many lookups of the query have failed since this answer came.
    failures: u32,
    /// No background refresh starts before this time. It is [`NEVER`] while one is under way.
    no_refresh_before: Duration,
    /// The answer's grant is in use, and is among the [`GrantRenewals`].
    is_renewal_planned: bool,
    /// The longest that a grant for this query has been good for, which is about the issuer's `max_age`.
    grant_life: Duration,
}

impl CachedAnswer {
    /// How long a grant would be good if it had been read when this answer was last used.
    fn grant_is_wanted_until(&self) -> Duration {
        self.used_at.saturating_add(self.grant_life)
    }

    /// The age from which the answer decides no request.
    fn max_age(&self) -> Duration {
        if self.failures > 0 { self.staleness.max + self.staleness.grace } else { self.staleness.max }
    }

    /// When to ask again in the background, given that the answer was last known to be true at `true_at`.
    fn refresh_at(&self, true_at: Duration) -> Duration {
        let is_in_use = self.used_at > true_at;
        if is_in_use { self.no_refresh_before.max(true_at + self.staleness.refresh_age()) } else { NEVER }
    }
}

pub struct StatusCache {
    entries: BoundedCache<Query, CachedAnswer>,
    /// Each session's latest answer that a renewed token could inherit, by the hash of its [`SessionKey`].
    by_session: HashMap<u64, Weak<TokenStatus>>,
    hasher: RandomState,
    revoked: KnownRevoked,
    pub grants: GrantCache,
    renewals: GrantRenewals,
    heard: Heard,
    /// No answer is due for a refresh before this time, so no tick needs to look through them.
    first_refresh: Duration,
}

impl StatusCache {
    pub fn new(budget: usize) -> Self {
        let mut cache = Self {
            entries: BoundedCache::new(0),
            by_session: HashMap::default(),
            hasher: RandomState::default(),
            revoked: KnownRevoked::new(0),
            grants: GrantCache::new(),
            renewals: GrantRenewals::default(),
            heard: Heard::default(),
            first_refresh: NEVER,
        };
        cache.set_budget(budget);
        cache
    }

    /// Returns a cache that knows what this one does, and shares nothing with it from now on.
    pub fn fork(&mut self, budget: usize) -> Self {
        let mut fork = Self {
            revoked: self.revoked.clone(),
            heard: self.heard.clone(),
            grants: self.grants.clone(),
            ..Self::new(budget)
        };
        let oldest_first = Vec::from_iter(self.entries.newest_first()).into_iter().rev();
        for (_, entry) in oldest_first {
            // A status records how far it was checked against its feed, so two caches cannot share one.
            fork.insert(Rc::new(TokenStatus::clone(&entry.status)), entry.staleness);
        }
        fork
    }

    /// `budget` is in bytes.
    pub fn set_budget(&mut self, budget: usize) {
        self.entries.set_budget(budget);
        self.revoked.set_budget(budget / 16);
        // Each new generation of changes makes us check every answer. With about as many topics in a generation as
        // the cache has answers, that costs one check for each topic.
        self.heard.set_generation_size((budget / 750).max(64));
    }

    /// Returns an answer that may decide a request now: one that is neither voided nor too old. It may be a refusal.
    pub fn get(&mut self, query: &Query, staleness: Staleness, now: Duration) -> Option<Rc<TokenStatus>> {
        let entry = match self.entries.get(query) {
            Some(entry) => entry,
            None => {
                self.inherit_from_session(query, staleness, now);
                self.entries.get(query)?
            }
        };
        entry.used_at = now;
        entry.staleness = staleness;
        let Ok(true_at) = self.heard.true_at(&entry.status) else { return None };
        self.first_refresh = self.first_refresh.min(entry.refresh_at(true_at));
        let age = now.saturating_sub(true_at);
        if age >= entry.max_age() || entry.status.directory.as_ref().is_some_and(|it| !it.is_current(now)) {
            return None;
        }
        let status = entry.status.clone();
        if !entry.is_renewal_planned
            && let Some(offered) = status.offered_grant()
        {
            self.plan_renewal(query, offered.renew_at);
        }
        Some(status)
    }

    /// Has the cached grant for `query` asked about again at `at`, however long its user pauses until then.
    fn plan_renewal(&mut self, query: &Query, at: Duration) {
        let answers = self.entries.len();
        if let Some(entry) = self.entries.get(query) {
            entry.is_renewal_planned = true;
            self.renewals.add(at, &entry.status, answers);
        }
    }

    /// The next request that uses the grant plans its renewal again.
    fn cancel_renewal(&mut self, query: &Query) {
        if let Some(entry) = self.entries.get(query).filter(|it| it.is_renewal_planned) {
            // The plan points at the answer, and lapses when a copy replaces that.
            entry.status = Rc::new(TokenStatus::clone(&entry.status));
            entry.is_renewal_planned = false;
        }
    }

    /// When the next grant that is in use must be asked about again.
    pub fn next_renewal(&self) -> Option<Duration> {
        self.renewals.next_due()
    }

    /// Caches an answer to `query` if its identity token can inherit one from an earlier token of its session.
    fn inherit_from_session(&mut self, query: &Query, staleness: Staleness, now: Duration) {
        if let Some(session) = SessionKey::of(query)
            && let Some(earlier) = self.by_session.get(&self.hasher.hash_one(session)).and_then(Weak::upgrade)
            && let Some(inherited) = inherited_answer(&earlier, query, &self.heard, now)
        {
            // The client is unlikely to send the earlier token again.
            self.cancel_renewal(&earlier.query);
            self.entries.demote(&earlier.query);
            self.insert(Rc::new(inherited), staleness);
        }
    }

    /// Returns the last answer, even if it is voided or too old. It may justify a refusal, never a pass.
    pub fn last(&mut self, query: &Query) -> Option<Rc<TokenStatus>> {
        self.entries.get(query).map(|entry| entry.status.clone())
    }

    /// Whether the issuer last called a token revoked, in any query. `token` must be a query about that token alone.
    pub fn was_revoked(&mut self, token: &Query) -> bool {
        self.revoked.contains(token)
    }

    /// Notes for [`Self::was_revoked`] what an answer says of its tokens. Every answer comes here, stored or not.
    pub fn note_revocations(&mut self, status: &TokenStatus) {
        self.revoked.note(status);
    }

    /// Whether the query cannot just be made up: it is about verified tokens, or it already has a cached answer.
    pub fn is_hard_to_make_up(&mut self, query: &Query) -> bool {
        query.is_verified() || self.last(query).is_some()
    }

    /// Lets a new answer keep the time that the cached one has left, if both offer the same grant.
    pub fn keep_time_left(&mut self, status: &mut TokenStatus) {
        let Some(DirectoryStatus::Granted(offered)) = status.directory.as_deref_mut() else { return };
        let Some(last) = self.last(&status.query).filter(|last| self.heard.true_at(last).is_ok()) else { return };
        if let Some(earlier) = last.offered_grant().filter(|it| it.digest == offered.digest)
            && last.grant_tenant == status.grant_tenant
        {
            offered.good_until = offered.good_until_after(earlier.good_until);
        }
    }

    /// Caches the issuer's answer, unless it is junk or the cache has a later one.
    pub fn store(&mut self, status: &Rc<TokenStatus>, staleness: Staleness) {
        if self.refuses_something_made_up(status) || names_tenant_in_odd_case(status) {
            return;
        }
        let last = self.entries.get(&status.query);
        if last.as_ref().is_some_and(|last| last.status.asked_at > status.asked_at) {
            return;
        }
        let wanted_until = last.filter(|last| last.is_renewal_planned).map(|last| last.grant_is_wanted_until());
        self.insert(status.clone(), staleness);
        if let Some((offered, wanted_until)) = status.offered_grant().zip(wanted_until)
            && (offered.is_being_renewed || offered.good_until < wanted_until)
        {
            // The reading is from before the grant was last used, so the renewal has yet to come. The lookup may have
            // arrived a moment early, or at another issuer.
            self.plan_renewal(&status.query, offered.renew_at);
        }
        if status.directory.as_ref().is_some_and(|it| it.is_refusal()) {
            // A stranger with a valid token can make up tenants, and must push out no real user's answer.
            self.entries.demote(&status.query);
        }
    }

    /// Anyone can make up remote tokens and tenants, and the refusals of those must not push real answers out.
    /// A remote token whose claims the issuer sent is real, even if it is refused.
    fn refuses_something_made_up(&mut self, status: &TokenStatus) -> bool {
        !self.is_hard_to_make_up(&status.query) && status.is_adverse() && status.claims.is_none()
    }

    fn insert(&mut self, status: Rc<TokenStatus>, staleness: Staleness) {
        self.index_by_session(&status);
        let grant_life = status.offered_grant().map(|it| it.good_until.saturating_sub(status.asked_at));
        let mut entry = CachedAnswer {
            status,
            used_at: Duration::ZERO,
            staleness,
            failures: 0,
            no_refresh_before: Duration::ZERO,
            is_renewal_planned: false,
            grant_life: grant_life.unwrap_or_default(),
        };
        if let Some(replaced) = self.entries.get(&entry.status.query) {
            entry.used_at = replaced.used_at;
            entry.staleness = replaced.staleness;
            entry.grant_life = entry.grant_life.max(replaced.grant_life);
        }
        self.first_refresh = self.first_refresh.min(entry.refresh_at(entry.status.asked_at));
        let weight = entry.status.weight();
        self.entries.insert(entry.status.query.clone(), entry, weight);
    }

    /// Offers an answer to its session's later tokens. Only one that heartbeats can renew is offered, so no refusal is.
    fn index_by_session(&mut self, status: &Rc<TokenStatus>) {
        let is_renewable = status.renewable_until > status.asked_at;
        if is_renewable && let Some(session) = SessionKey::of(&status.query) {
            // The index is swept of dropped answers whenever it outgrows the cache by a quarter.
            if self.by_session.len() > self.entries.len() * 5 / 4 + 64 {
                self.by_session.retain(|_, status| status.strong_count() > 0);
            }
            self.by_session.insert(self.hasher.hash_one(session), Rc::downgrade(status));
        }
    }

    /// Notes that a lookup failed. From now on `grace` applies to this query's answer, and its refreshes back off.
    pub fn note_failure(&mut self, query: &Query, now: Duration) {
        if let Some(entry) = self.entries.get(query) {
            entry.failures = entry.failures.saturating_add(1);
            let at = Staleness::retry_at(entry.failures, now);
            self.refresh_again(query, at);
        }
    }

    /// Notes that a refresh brought no answer, so that the next may start at `at`.
    pub fn refresh_again(&mut self, query: &Query, at: Duration) {
        let Some(entry) = self.entries.get(query) else { return };
        entry.no_refresh_before = at;
        self.first_refresh = self.first_refresh.min(at);
        let is_still_of_use = self.heard.true_at(&entry.status).is_ok()
            && entry.status.offered_grant().is_some_and(|it| it.renew_at <= at && at < it.good_until);
        if entry.is_renewal_planned && is_still_of_use {
            self.plan_renewal(query, at);
        }
    }

    /// Calls `ask` for each answer that is in use and will soon be too old. `ask` returns whether it started a lookup.
    pub fn refresh(&mut self, now: Duration, mut ask: impl FnMut(&Query) -> bool) {
        self.renewals.ask_due(now, &mut ask);
        if now < self.first_refresh {
            return;
        }
        self.first_refresh = NEVER;
        for (query, entry) in self.entries.newest_first() {
            let longest_life = entry.staleness.max + entry.staleness.grace;
            let idle_since = entry.used_at.max(entry.status.asked_at);
            if idle_since + longest_life <= now {
                // The answers come in order of use, so all the rest are idle too.
                return;
            }
            // An answer that is voided, or too old even with grace, is left until a request needs it.
            let Ok(true_at) = self.heard.true_at(&entry.status) else { continue };
            if true_at + longest_life <= now {
                continue;
            }
            if entry.refresh_at(true_at) <= now && ask(query) {
                entry.no_refresh_before = NEVER;
            }
            self.first_refresh = self.first_refresh.min(entry.refresh_at(true_at));
        }
    }

    /// Takes the reply to a poll that was sent at `sent_at`. The answers that it voids are found when they are next used.
    pub fn apply(&mut self, changes: Changes, sent_at: Duration, now: Duration) {
        if changes.reset {
            self.heard.note_reset(now);
        }
        for topic in &changes.topics {
            if self.heard.is_full() {
                self.forget_older_changes();
            }
            self.heard.note_change(topic, now);
        }
        self.heard.update_revoked_ids(changes.revoked_ids, changes.token_ids);
        if let Some(after) = changes.complete_after_ms {
            self.heard.note_heartbeat(sent_at.saturating_add(Duration::from_millis(after)).min(now));
        }
    }

    /// Forgetting changes voids every answer that was not checked against them, so all cached answers are checked first.
    fn forget_older_changes(&mut self) {
        for (_, entry) in self.entries.newest_first() {
            self.heard.catch_up(&entry.status);
        }
        self.heard.forget_older();
    }

    /// Returns the latest moment at which an answer, cached or not, is known to have been true.
    pub fn true_at(&self, status: &TokenStatus) -> Result<Duration, Voided> {
        self.heard.true_at(status)
    }

    /// Whether the next poll should ask for the whole set of revoked token ids.
    pub fn wants_revoked_ids(&self) -> bool {
        self.heard.wants_revoked_ids()
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes() + self.revoked.bytes()
    }
}

/// Whether a caller spelt a subdomain like `nOrTh`. A subdomain has thousands of such spellings, which must
/// not push real answers out. `north`, `North` and `NORTH` are cached, and so is a tenant's exact id.
fn names_tenant_in_odd_case(status: &TokenStatus) -> bool {
    let Some(named) = status.query.named_tenant() else { return false };
    let has_inner_capital = named.bytes().skip(1).any(|byte| byte.is_ascii_uppercase());
    let has_small_letter = named.bytes().any(|byte| byte.is_ascii_lowercase());
    let is_exact_id = matches!(&status.tenant, Some(TenantStatus::Active(id)) if id == named)
        || status.grant_tenant.as_ref() == Some(named);
    has_inner_capital && has_small_letter && !is_exact_id
}
