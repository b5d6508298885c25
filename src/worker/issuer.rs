//! A worker's dealings with one issuer, under one secret and timeout: its lookups, its poll, and the answers.

use std::{rc::Rc, sync::Arc, time::Duration};

use fastrand::Rng;

use super::{
    calls::{CallFailure, CallPurpose, CallReply, HttpRequest, Lane, parse},
    lookups::{Batch, Lookups},
    retries::{Hedge, Retries},
};
use crate::{
    policy::{CallOutcome, IssuerService, Policy},
    status::{
        BoundedCache, FeedPoller, StatusCache, TokenStatus,
        protocol::{Changes, DirectoryAnswer, POLL_SECONDS, Poll, Query, StatusRequest, StatusResponse},
    },
    token::Id,
};

/// The bytes of queries that may be under way at once. Background refreshes and unverified callers may take half.
pub const MAX_QUERY_BYTES: usize = 4 << 20;
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
/// A poll that is this late is taken to be stuck on a frozen issuer.
const OVERDUE: Duration = Duration::from_millis(400);

/// The bytes for remembering whom the directory has refused.
const STRANGER_BYTES: usize = 1 << 20;

pub struct IssuerClient {
    /// The settings of the first configuration that used this issuer. Later ones differ only in their staleness.
    service: Arc<IssuerService>,
    pub statuses: StatusCache,
    pub lookups: Lookups,
    /// The users whose last answer was the directory's refusal.
    strangers: BoundedCache<Id, ()>,
    /// Starts with the first lookup, so that idle workers and Envoy's main thread hold no poll.
    pub feed: Option<FeedPoller>,
    /// How long the issuer may hold a poll. `None` if no configuration has a use for heartbeats.
    wait: Option<Duration>,
}

impl IssuerClient {
    pub fn new(service: Arc<IssuerService>) -> Self {
        Self {
            service,
            statuses: StatusCache::new(0),
            lookups: Lookups::default(),
            strangers: BoundedCache::new(STRANGER_BYTES),
            feed: None,
            wait: None,
        }
    }

    /// Returns a copy of this client for a policy that reaches the same issuer with another timeout. The copy keeps
    /// every answer, since an outage may be the reason for the edit.
    pub fn fork_for(&mut self, policy: &Policy) -> Option<Self> {
        let service = &policy.issuer;
        ((&service.cluster, &service.authorization) == (&self.service.cluster, &self.service.authorization)).then(
            || Self {
                statuses: self.statuses.fork(policy.limits.status_cache.0),
                feed: self.feed.as_ref().map(FeedPoller::fork),
                ..Self::new(service.clone())
            },
        )
    }

    /// Suits the cache and the heartbeats to the most demanding of the policies that use this issuer.
    pub fn configure<'a>(&mut self, policies: impl Iterator<Item = &'a Policy> + Clone) {
        self.statuses.set_budget(policies.clone().map(|it| it.limits.status_cache.0).max().unwrap_or(0));
        self.statuses.grants.set_budget(policies.clone().map(|it| it.limits.grant_cache.0).max().unwrap_or(0));
        let shortest = policies.map(|it| it.issuer.staleness.max).filter(|max| !max.is_zero()).min();
        // The wait is a quarter of `max_staleness`, so that one heartbeat can be lost before any answer is due for a
        // refresh.
        self.wait = shortest.map(|max| (max / 4).clamp(SHORTEST_WAIT, Duration::from_secs(POLL_SECONDS)));
    }

    /// The lane in which a request waits for the answer to `query`.
    pub fn lane(&mut self, query: &Query) -> Lane {
        if !self.statuses.is_hard_to_make_up(query) {
            return Lane::Unverified;
        }
        if query.directory.is_none() {
            return Lane::Verified;
        }
        // A valid token shows only that the provider knows the caller.
        match self.statuses.last(query) {
            Some(last) if last.offered_grant().is_some() => Lane::DirectoryUsers,
            Some(_) => Lane::Unverified,
            None if query.identity.as_ref().is_some_and(|it| self.strangers.get(&it.user).is_some()) => {
                Lane::Unverified
            }
            None => Lane::Newcomers,
        }
    }

    /// Asks, unless much is under way already. Says whether an answer will come.
    pub fn ask_in_background(lookups: &mut Lookups, query: &Query) -> bool {
        let asked = lookups.has(query) || lookups.bytes() < MAX_QUERY_BYTES / 2;
        if asked {
            lookups.add(query.clone(), None);
        }
        asked
    }

    pub fn start_due_calls(&mut self, retries: &mut Retries, now: Duration) {
        while let Some(batch) = self.lookups.next() {
            self.start_lookup(batch, retries, now);
        }
        let Some(feed) = self.feed.as_mut().and_then(|feed| feed.begin(now).then_some(feed)) else { return };
        let poll = Poll {
            cursor: feed.cursor().into(),
            wait_ms: self.wait.map(|wait| wait.as_millis() as u64),
            revoked_ids: self.statuses.wants_revoked_ids(),
        };
        // Only an issuer that sends heartbeats is known to honour the wait.
        let hedge =
            self.wait.filter(|_| feed.has_heartbeat()).map_or(Hedge::Never, |wait| Hedge::After(wait + OVERDUE));
        retries.start(CallPurpose::Poll, HttpRequest::poll(&self.service, &poll), hedge, now);
    }

    /// Returns how long this client can go without a tick. While heartbeats come, that is shorter than the time between
    /// an answer's refresh falling due and the answer lapsing, so no refresh is missed.
    pub fn rest(&self, now: Duration) -> Duration {
        let until_renewal = self.statuses.next_renewal().map_or(Duration::MAX, |at| at.saturating_sub(now));
        let for_feed = match self.feed.as_ref().zip(self.wait) {
            _ if self.feed.is_none() => Duration::MAX,
            Some((feed, wait)) if feed.awaits_heartbeat() => wait * 4 / 5,
            _ => Duration::ZERO,
        };
        for_feed.min(until_renewal)
    }

    /// Asks again for the answers that are about to lapse, and lets no query wait longer for a batch.
    pub fn on_tick(&mut self, retries: &mut Retries, now: Duration) {
        self.statuses.refresh(now, |query| Self::ask_in_background(&mut self.lookups, query));
        while let Some(batch) = self.lookups.next_regardless() {
            self.start_lookup(batch, retries, now);
        }
    }

    fn start_lookup(&mut self, Batch { queries, request_id, .. }: Batch, retries: &mut Retries, now: Duration) {
        let cursor = Some(self.feed.get_or_insert_default().cursor()).filter(|it| !it.is_empty()).map(Into::into);
        let mut body = StatusRequest { cursor, ..StatusRequest::default() };
        for query in queries.iter().filter(|it| it.directory.is_some() && it.stream.is_none()) {
            body.wanted_grants.extend(self.statuses.grants.wanted_for(query));
            let Some(last) = self.statuses.last(query) else { continue };
            if let Some(offered) = last.offered_grant().filter(|it| self.statuses.grants.holds(&it.digest)) {
                body.known_grants.insert(offered.digest.clone());
            }
        }
        body.queries = queries;
        let request = HttpRequest::status(&self.service, &body, request_id.as_deref());
        retries.start(CallPurpose::Status(body.queries), request, Hedge::WhenSlow, now);
    }

    /// Reads the reply to a lookup of `count` queries.
    pub fn parse_answers(reply: CallReply, count: usize) -> Result<StatusResponse, CallFailure> {
        parse(reply)
            .and_then(|it: StatusResponse| if it.answers.len() == count { Ok(it) } else { Err(CallFailure::garbage()) })
    }

    /// Says why a well-formed reply has no grants where they were asked for, for the log.
    pub fn lack_of_grants(queries: &[Query], response: &StatusResponse) -> Option<CallFailure> {
        let mut asked_for_grants = queries.iter().zip(&response.answers).filter(|(query, _)| query.directory.is_some());
        let why = asked_for_grants.find_map(|(_, answer)| match answer.as_ref()?.directory {
            None => Some("the issuer is too old to send grants; `grants: directory` needs one newer than 0.3"),
            Some(DirectoryAnswer::Unavailable) => Some("the issuer cannot read the directory"),
            Some(_) => None,
        })?;
        Some(CallFailure::Rejected(why.into()))
    }

    pub fn finish_lookup(
        &mut self,
        queries: Vec<Query>,
        response: Option<StatusResponse>,
        asked_at: Duration,
        now: Duration,
    ) -> Vec<(Query, CallOutcome<Rc<TokenStatus>>)> {
        self.lookups.finish(&queries);
        let (answers, sent_grants) = response.map(|it| (it.answers, it.grants)).unwrap_or_default();
        let (mut answers, mut outcomes) = (answers.into_iter(), Vec::new());
        for query in queries {
            let status = answers.next().flatten().and_then(|answer| TokenStatus::new(query.clone(), answer, asked_at));
            let status = status.map(|mut status| {
                self.statuses.note_revocations(&status);
                self.statuses.grants.complete(&mut status, &sent_grants);
                self.statuses.keep_time_left(&mut status);
                Rc::new(status)
            });
            match &status {
                // An open stream keeps its own answer.
                _ if query.stream.is_some() => {}
                Some(status) if status.is_pending() => self.statuses.refresh_again(&query, now),
                Some(status) => self.keep(status),
                None => self.statuses.note_failure(&query, now),
            }
            outcomes.push((query, status.into()));
        }
        outcomes
    }

    fn keep(&mut self, status: &Rc<TokenStatus>) {
        self.statuses.store(status, self.service.staleness);
        let (Some(directory), Some(identity)) = (&status.directory, &status.query.identity) else { return };
        if directory.is_refusal() {
            self.strangers.insert(identity.user.clone(), (), identity.user.weight());
        } else {
            self.strangers.remove(&identity.user);
        }
    }

    pub fn finish_poll(&mut self, changes: Option<Changes>, sent_at: Duration, now: Duration, random: &mut Rng) {
        self.feed.get_or_insert_default().finish(changes.as_ref(), sent_at, now, random);
        changes.into_iter().for_each(|changes| self.statuses.apply(changes, sent_at, now));
    }
}
