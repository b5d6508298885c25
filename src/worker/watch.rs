//! Watches the requests that are still open on rules with `streams`, and says which must end.
//!
//! A watch holds the answer that let its request in. While the feed renews that answer, it costs nothing.

use std::{collections::VecDeque, rc::Rc, sync::Arc, time::Duration};

use fastrand::Rng;
use foldhash::HashMap;

use super::{StreamId, calls::CallResult, fetcher::Fetcher, issuer::Issuer};
use crate::{
    policy::{
        Credential, Decision, IssuerService, Now, Outcome, Policy, Rule,
        rule::{OnRevoked, OnUnavailable, Streams},
    },
    response::{Code, Refusal, TokenRole},
    status::{
        Staleness, StatusCache, TokenStatus, Voided,
        protocol::{GrantStatus, IdentityStatus, Query, StreamRef, TenantStatus},
    },
    token::{Id, TokenError},
};

/// The most watches that are looked at in one callback.
const SLICE: usize = 2_000;
/// A stream cannot be asked about at every instant, whatever `max_staleness` says.
const LEAST_STALENESS: Duration = Duration::from_secs(1);
/// After a reset, lookups are spread over at most this time.
const LONGEST_SPREAD: Duration = Duration::from_secs(5);

/// An open stream that must end.
pub struct Ending {
    pub stream: StreamId,
    pub rule: Arc<Rule>,
    pub refusal: Refusal,
    pub user: Option<Id>,
    pub tenant: Option<Id>,
    pub peer: Option<Box<str>>,
}

struct Watch {
    service: Arc<IssuerService>,
    rule: Arc<Rule>,
    identity: Option<Arc<Credential>>,
    grant: Option<Arc<Credential>>,
    remote_token: Option<Arc<str>>,
    tenant: Option<Id>,
    peer: Option<Box<str>>,
    /// When the store was read for the answer that let the request in.
    opened_at: u64,
    grant_ties: Box<[String]>,
    /// The latest answer, unless it is void.
    status: Option<Rc<TokenStatus>>,
    /// The latest moment at which the tokens are known to have been good.
    true_at: Duration,
    /// No lookup is made before this time. It is far off while one is under way.
    next_lookup: Duration,
    /// Since when a new answer has been wanted.
    wanted_since: Option<Duration>,
    failures: u32,
    /// From 0 to 1,023. When heartbeats stop, every stream lapses at once, and this gives each its turn to ask.
    turn: u32,
}

enum Step {
    /// Nothing needs doing before this time, unless the feed tells of a change.
    Rest(Duration),
    Ask,
}

impl Watch {
    fn staleness(&self) -> Staleness {
        Staleness { max: self.service.staleness.max.max(LEAST_STALENESS), ..self.service.staleness }
    }

    fn check(&mut self, statuses: &StatusCache, random: &mut Rng, now: Now) -> Result<Step, Refusal> {
        self.check_status()?;
        let expiry = self.check_expiry(now)?;
        let staleness = self.staleness();
        match self.status.as_ref().map(|status| statuses.true_at(status)) {
            Some(Ok(true_at)) => self.true_at = self.true_at.max(true_at),
            Some(Err(Voided::Changed)) => {
                // The feed works, so an earlier failure is no reason to wait.
                self.next_lookup = if self.next_lookup == Duration::MAX { Duration::MAX } else { Duration::ZERO };
                self.status = None;
            }
            Some(Err(Voided::Reset)) => {
                // Every worker has this reset for every stream, so each lookup takes a random turn.
                let spare = (self.true_at + staleness.refresh_age()).saturating_sub(now.steady).min(LONGEST_SPREAD);
                self.next_lookup = self.next_lookup.max(now.steady + spare * random.u32(..1024) / 1024);
                self.status = None;
            }
            None => {}
        }
        // Heartbeats keep an answer younger than a third of `max_staleness`.
        let age = staleness.max * 9 / 16 + staleness.max * 5 / 16 * self.turn / 1024;
        let lapses = if self.status.is_some() { self.true_at + age } else { Duration::ZERO };
        let due = lapses.max(self.next_lookup);
        if now.steady < lapses {
            self.wanted_since = None;
        } else if now.steady >= due {
            self.wanted_since.get_or_insert(now.steady);
        }
        let deadline = self.deadline(staleness);
        if now.steady >= deadline {
            return Err(Refusal::new(Code::Unavailable, "The tokens' status cannot be looked up."));
        }
        Ok(if now.steady >= due { Step::Ask } else { Step::Rest(due.min(deadline).min(expiry)) })
    }

    /// When the stream ends if no answer has come. The issuer always gets some time, even after Envoy itself stood still.
    fn deadline(&self, Staleness { max, grace }: Staleness) -> Duration {
        match self.wanted_since.filter(|_| self.rule.on_unavailable == OnUnavailable::Deny) {
            Some(since) => (self.true_at + max + grace).max(since + max / 8),
            None => Duration::MAX,
        }
    }

    fn check_status(&self) -> Result<(), Refusal> {
        let Some(status) = &self.status else { return Ok(()) };
        if matches!(status.identity, Some(IdentityStatus::Revoked | IdentityStatus::Invalid)) {
            return Err(Refusal::identity_revoked());
        }
        if status.tenant == Some(TenantStatus::Forbidden) {
            return Err(Refusal::tenant_forbidden());
        }
        if status.grant == Some(GrantStatus::Revoked) && self.rule.on_revoked == OnRevoked::Deny {
            return Err(Refusal::token_revoked());
        }
        Ok(())
    }

    /// Gives the time at which to look again.
    fn check_expiry(&self, now: Now) -> Result<Duration, Refusal> {
        let mut next = Duration::MAX;
        let tokens = [(&self.identity, TokenRole::Identity), (&self.grant, TokenRole::Access)];
        for (token, role) in tokens.into_iter().filter(|_| self.rule.streams == Streams::UntilExpired) {
            let Some(validity) = token.as_ref().map(|it| &it.validity) else { continue };
            if let Err(expired @ TokenError::Expired { .. }) = validity.check(now.unix) {
                return Err(Refusal::bad_token(role, &expired));
            }
            // The wall clock counts whole seconds, so the last one is watched closely.
            let whole_seconds = validity.refused_from().saturating_sub(now.unix + 1).min(3600);
            next = next.min(now.steady + Duration::from_secs(whole_seconds) + super::TICK);
        }
        Ok(next)
    }

    fn query(&self, now: Now) -> Query {
        // The issuer says no more of a remote token than that it has expired. It can still be revoked by its ids.
        // An older issuer dates an API key in the future, and until then applies no mark to it.
        let issued_at = |it: &Credential| it.identity_ref.as_ref().and_then(|it| it.issued_at).unwrap_or(0);
        let unexpired =
            self.identity.as_ref().is_some_and(|it| now.unix <= issued_at(it) || now.unix < it.validity.expires_at);
        let remote = self.remote_token.clone().filter(|_| unexpired);
        let stream = StreamRef {
            since: self.opened_at,
            expires_at: self.grant.as_ref().map_or(0, |it| it.validity.expires_at),
            tenant: self.tenant.clone(),
            session: self.grant.as_ref().and_then(|it| it.session.clone()),
            ties: self.grant_ties.to_vec(),
        };
        Query {
            identity: self.identity.as_ref().filter(|_| remote.is_none()).and_then(|it| it.identity_ref.clone()),
            remote,
            grant: self.grant.as_ref().and_then(|it| it.grant_ref.clone()),
            tenant: None,
            stream: Some(stream.into()),
            wants_subdomain: false,
        }
    }

    fn receive(&mut self, outcome: &Outcome<Rc<TokenStatus>>, now: Duration) {
        match outcome {
            Outcome::Answered(status) => {
                (self.status, self.true_at) = (Some(status.clone()), self.true_at.max(status.asked_at));
                (self.next_lookup, self.wanted_since, self.failures) = (Duration::ZERO, None, 0);
                if !status.grant_ties.is_empty() {
                    self.grant_ties = status.grant_ties.clone();
                }
            }
            Outcome::Failed => {
                self.failures = self.failures.saturating_add(1);
                self.next_lookup = Staleness::retry_at(self.failures, now);
            }
        }
    }
}

pub struct Watches {
    open: HashMap<StreamId, Watch>,
    /// The streams that wait for each lookup, by the issuer's cluster and the query.
    asking: HashMap<(Arc<str>, Query), Vec<StreamId>>,
    /// The streams to look at next.
    queue: VecDeque<StreamId>,
    /// Those that opened since the last look. Most are over by the next.
    new: Vec<StreamId>,
    /// When all of them must be looked at.
    next_sweep: Duration,
    random: Rng,
}

impl Watches {
    pub fn new(random: Rng) -> Self {
        let (open, asking, queue, new) = Default::default();
        Self { open, asking, queue, new, next_sweep: Duration::MAX, random }
    }

    /// Watches a request if it was permitted with tokens, and its rule says so.
    pub fn add(&mut self, stream: StreamId, policy: &Policy, decision: &Decision, now: Now) {
        if decision.rule.streams == Streams::Keep || decision.verdict.is_err() || decision.user().is_none() {
            return;
        }
        let (found, status) = (&decision.findings, decision.findings.status.as_ref());
        let watch = Watch {
            service: policy.issuer.clone(),
            rule: decision.rule.clone(),
            identity: found.identity.passed().cloned(),
            grant: found.grant.passed().cloned(),
            remote_token: status.and_then(|it| it.query.remote.clone()),
            tenant: decision.tenant().cloned(),
            peer: found.peer.clone(),
            opened_at: status.map_or(0, |it| it.read_at),
            grant_ties: status.map(|it| it.grant_ties.clone()).unwrap_or_default(),
            status: status.cloned(),
            true_at: status.map_or(now.steady, |it| it.asked_at),
            // A request that passed with no status has just seen a lookup fail.
            next_lookup: if status.is_some() { Duration::ZERO } else { Staleness::retry_at(1, now.steady) },
            wanted_since: None,
            failures: 0,
            turn: self.random.u32(..1024),
        };
        self.open.insert(stream, watch);
        self.new.push(stream);
    }

    pub fn remove(&mut self, stream: StreamId) {
        self.open.remove(&stream);
    }

    pub fn deliver(&mut self, result: &CallResult, now: Duration) {
        match result {
            CallResult::Changes if !self.open.is_empty() => self.next_sweep = now,
            CallResult::Statuses(cluster, outcomes) => {
                for (query, outcome) in outcomes.iter().filter(|(query, _)| query.stream.is_some()) {
                    for stream in self.asking.remove(&(cluster.clone(), query.clone())).unwrap_or_default() {
                        self.open.get_mut(&stream).into_iter().for_each(|watch| watch.receive(outcome, now));
                        self.queue.push_front(stream);
                    }
                }
            }
            CallResult::Changes | CallResult::Keys(..) | CallResult::Limit(..) => {}
        }
    }

    /// Looks at some of the watches that are due, and gives up to `most` streams that must end.
    pub fn check(&mut self, fetcher: &mut Fetcher, most: usize, now: Now) -> Vec<Ending> {
        if self.queue.is_empty() && now.steady >= self.next_sweep {
            self.queue.extend(self.open.keys());
            self.next_sweep = Duration::MAX;
        }
        self.queue.extend(self.new.drain(..).filter(|stream| self.open.contains_key(stream)));
        let mut ended = Vec::new();
        for _ in 0..SLICE {
            let Some(stream) = (ended.len() < most).then(|| self.queue.pop_front()).flatten() else { break };
            if let Err(refusal) = self.check_one(stream, fetcher, now) {
                ended.extend(self.open.remove(&stream).map(|Watch { rule, identity, grant, tenant, peer, .. }| {
                    Ending { stream, rule, refusal, user: identity.or(grant).map(|it| it.user.clone()), tenant, peer }
                }));
            }
        }
        ended
    }

    fn check_one(&mut self, stream: StreamId, fetcher: &mut Fetcher, now: Now) -> Result<(), Refusal> {
        let Some(watch) = self.open.get_mut(&stream) else { return Ok(()) };
        let Some(issuer) = fetcher.issuers.get_mut(&watch.service.cluster) else { return Ok(()) };
        loop {
            if let Step::Rest(until) = watch.check(&issuer.statuses, &mut self.random, now)? {
                self.next_sweep = self.next_sweep.min(until);
                return Ok(());
            }
            let query = watch.query(now);
            watch.next_lookup = now.steady + super::TICK / 2;
            if Issuer::ask_in_background(&mut issuer.lookups, &query) {
                watch.next_lookup = Duration::MAX;
                self.asking.entry((watch.service.cluster.clone(), query)).or_default().push(stream);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn is_behind(&self, now: Duration) -> bool {
        !self.queue.is_empty() || now >= self.next_sweep
    }
}
