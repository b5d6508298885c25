//! Fetches what decisions need, and keeps it: keys, verified tokens, and each issuer's answers.

use std::time::Duration;

use fastrand::Rng;
use foldhash::HashMap;

use super::{
    StreamId,
    calls::{Awaited, CallFailure, CallKind, CallPurpose, CallReply, CallResult, HttpRequest, Lane, parse},
    head::PendingRequest,
    issuer::{IssuerClient, MAX_QUERY_BYTES},
    retries::{Attempt, Callout, Hedge, Pending, Retries},
};
use crate::{
    policy::{Authenticator, Decision, Fetched, Need, Now, Policy, Request, Upstream},
    status::protocol::LimitRequest,
    token::{HostRsa, Id, jwks, key_sets::FetchError},
};

/// Callouts under way at once to each upstream. Hedges and unverified callers may take half.
const MAX_CALLOUTS: usize = 1024;

/// A call that has ended, retries and all.
pub struct Finished {
    pub result: CallResult,
    pub report: CallReport,
}

/// How a call went, for metrics and the log.
pub struct CallReport {
    pub upstream: Upstream,
    pub kind: CallKind,
    pub took: Duration,
    pub attempts: u32,
    pub failure: Option<CallFailure>,
}

pub struct Fetcher {
    pub tokens: Authenticator,
    pub issuers: HashMap<Upstream, IssuerClient>,
    retries: Retries,
    random: Rng,
}

impl Fetcher {
    pub fn new(host_rsa: HostRsa, random: Rng) -> Self {
        let (issuers, retries) = Default::default();
        Self { tokens: Authenticator::new(host_rsa), issuers, retries, random }
    }

    /// Keeps what one of these policies can use, and drops the rest.
    pub fn configure(&mut self, policies: &[&Policy]) {
        self.tokens.configure(policies);
        for policy in policies {
            let upstream = policy.issuer.upstream;
            let known =
                self.issuers.remove(&upstream).or_else(|| self.issuers.values_mut().find_map(|it| it.fork_for(policy)));
            let mut issuer = known.unwrap_or_else(|| IssuerClient::new(policy.issuer.clone()));
            issuer.configure(policies.iter().copied().filter(|it| it.issuer.upstream == upstream));
            self.issuers.insert(upstream, issuer);
        }
        self.issuers.retain(|upstream, _| policies.iter().any(|policy| policy.issuer.upstream == *upstream));
        // A late reply must not be taken for one to a later configuration that has the same upstream.
        self.retries.retain(|upstream| self.issuers.contains_key(&upstream) || self.tokens.has_provider(upstream));
    }

    pub fn decide(
        &mut self,
        policy: &Policy,
        request: &Request,
        fetched: &Fetched,
        now: Now,
    ) -> Result<Decision, Need> {
        match self.issuers.get_mut(&policy.issuer.upstream) {
            Some(issuer) => policy.decide(request, fetched, &mut self.tokens, &mut issuer.statuses, now),
            None => Ok(policy.overloaded(request)),
        }
    }

    pub fn lane(&mut self, policy: &Policy, need: &Need) -> (Upstream, Lane) {
        let lane = match need {
            Need::Keys(address) => return (address.upstream(), Lane::Keys),
            Need::Status(query) => {
                self.issuers.get_mut(&policy.issuer.upstream).map_or(Lane::Unverified, |issuer| issuer.lane(query))
            }
            Need::Limit(limit) if limit.user.is_some() => Lane::Verified,
            Need::Limit(_) => Lane::Unverified,
        };
        (policy.issuer.upstream, lane)
    }

    /// Asks for what a request needs, and says what it must wait for. `None` if too much is under way.
    pub fn fetch(
        &mut self,
        stream: StreamId,
        pending: &PendingRequest,
        need: Need,
        lane: Lane,
        now: Duration,
    ) -> Option<Awaited> {
        let service = &pending.head.policy.issuer;
        let issuer = self.issuers.get_mut(&service.upstream)?;
        let quarters = match lane {
            Lane::Unverified | Lane::Newcomers => 2,
            Lane::DirectoryUsers => 3,
            Lane::Keys | Lane::Verified => 4,
        };
        let has_room = self.retries.open(service.upstream) < MAX_CALLOUTS / 4 * quarters
            && issuer.lookups.bytes() < MAX_QUERY_BYTES / 4 * quarters;
        let request_id = pending.head.request().id();
        match need {
            // Fetches of keys are paced, so `start_due_calls` starts them.
            Need::Keys(address) => Some(Awaited::Keys(address)),
            Need::Status(query) if has_room || issuer.lookups.has(&query) => {
                issuer.lookups.add(query.clone(), request_id);
                Some(Awaited::Status(service.upstream, query))
            }
            Need::Limit(limit) if has_room => {
                let address = pending.address.clone().and_then(|it| String::from_utf8(it).ok());
                let limit = LimitRequest { address, id: Id::new(&format!("{:x}", self.random.u64(..))), ..limit };
                self.retries.start(
                    CallPurpose::Limit(stream),
                    HttpRequest::limit(service, &limit, request_id),
                    Hedge::WhenSlow,
                    now,
                );
                Some(Awaited::Limit(stream))
            }
            Need::Status(_) | Need::Limit(_) => None,
        }
    }

    /// Says whether there are callouts to send.
    pub fn start_due_calls(&mut self, now: Duration) -> bool {
        self.issuers.values_mut().for_each(|issuer| issuer.start_due_calls(&mut self.retries, now));
        for address in self.tokens.begin_fetches(now) {
            self.retries.start(CallPurpose::Keys(address.clone()), HttpRequest::keys(&address), Hedge::Once, now);
        }
        self.retries.has_callouts()
    }

    pub fn next_callout(&mut self, now: Duration) -> Option<Callout> {
        self.retries.next_callout(now)
    }

    /// Returns how long the fetcher can go without a tick.
    pub fn rest(&self, now: Duration) -> Duration {
        let longest = if self.retries.has_only_polls() { Duration::MAX } else { Duration::ZERO };
        self.issuers.values().map(|issuer| issuer.rest(now)).fold(longest, Duration::min)
    }

    /// Runs what is due by the clock. Returns the calls that were given up because Envoy never reported their end.
    pub fn on_tick(&mut self, now: Duration) -> Vec<Finished> {
        let lost = self.retries.on_tick(MAX_CALLOUTS / 2, now);
        self.issuers.values_mut().for_each(|issuer| issuer.on_tick(&mut self.retries, now));
        self.tokens.evict_realms(now);
        lost.into_iter().map(|pending| self.finish(pending, Err(CallFailure::Unreachable), now, now)).collect()
    }

    pub fn on_reply(
        &mut self,
        attempt: Attempt,
        reply: CallReply,
        is_wanted: impl Fn(&Awaited) -> bool,
        now: Duration,
    ) -> Option<Finished> {
        let is_awaited = |pending: &Pending| match &pending.call {
            CallPurpose::Keys(address) => is_wanted(&Awaited::Keys(address.clone())),
            CallPurpose::Status(queries) => {
                let awaited = |query: &_| is_wanted(&Awaited::Status(pending.request.upstream, Clone::clone(query)));
                queries.iter().any(|query| query.stream.is_some() || awaited(query))
            }
            CallPurpose::Limit(stream) => is_wanted(&Awaited::Limit(*stream)),
            CallPurpose::Poll => false,
        };
        let pending = self.retries.on_reply(attempt, &reply, is_awaited, now)?;
        Some(self.finish(pending, reply, attempt.sent_at, now))
    }

    fn finish(&mut self, pending: Pending, reply: CallReply, sent_at: Duration, now: Duration) -> Finished {
        let Pending { call, request, began, attempts, .. } = pending;
        let mut report = CallReport {
            upstream: request.upstream,
            kind: call.kind(),
            took: now.saturating_sub(began),
            attempts,
            failure: None,
        };
        let issuer = self.issuers.get_mut(&request.upstream);
        let result = match call {
            CallPurpose::Keys(address) => {
                let keys = reply.and_then(|body| jwks::parse(&body).map_err(|why| CallFailure::Rejected(why.into())));
                let error =
                    if let Err(CallFailure::NotFound) = keys { FetchError::NotFound } else { FetchError::Failed };
                // A realm that was made up is no fault of the provider's.
                let is_made_up =
                    error == FetchError::NotFound && self.tokens.key_sets_of(&address).is_untried_realm(&address);
                let keys = if is_made_up { None } else { report.note(keys) };
                let complaint = self.tokens.update_keys(&address, began, keys.ok_or(error));
                CallResult::Keys(address, complaint)
            }
            CallPurpose::Status(queries) => {
                let response = report.note(IssuerClient::parse_answers(reply, queries.len()));
                if let Some(response) = &response {
                    report.failure = IssuerClient::lack_of_grants(&queries, response);
                }
                let outcomes = issuer.map(|issuer| issuer.finish_lookup(queries, response, began, now));
                CallResult::Statuses(request.upstream, outcomes.unwrap_or_default())
            }
            CallPurpose::Limit(stream) => CallResult::Limit(stream, report.note(parse(reply)).into()),
            CallPurpose::Poll => {
                let changes = report.note(parse(reply));
                if let Some(issuer) = issuer {
                    issuer.finish_poll(changes, sent_at, now, &mut self.random);
                }
                CallResult::Changes
            }
        };
        Finished { result, report }
    }
}

impl CallReport {
    fn note<T>(&mut self, result: Result<T, CallFailure>) -> Option<T> {
        result.map_err(|failure| self.failure = Some(failure)).ok()
    }
}
