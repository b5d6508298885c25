//! Decides when each [`Watch`] is looked at, and makes its lookups.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;
use foldhash::HashMap;

use super::{
    StreamId, TICK,
    calls::CallResult,
    fetcher::Fetcher,
    issuer::IssuerClient,
    streams::OpenStreams,
    watch::{Ending, NextLookup, Step, Watch},
};
use crate::{
    policy::{Decision, Now, Policy, Upstream},
    response::Refusal,
    status::protocol::Query,
};

/// The most watches that are looked at in one callback.
const SLICE: usize = 2_000;

/// The streams that are watched, by id only. [`OpenStreams`] owns them, and some may have ended since.
pub struct Watches {
    known: Vec<StreamId>,
    /// Streams that opened since the last sweep. Most are over by the next one.
    new: Vec<StreamId>,
    /// The streams that wait for each lookup.
    asking: HashMap<(Upstream, Query), Vec<StreamId>>,
    /// The streams to look at next.
    queue: VecDeque<StreamId>,
    /// When every watched stream must next be looked at.
    next_sweep: Duration,
    random: Rng,
}

fn watch_of(streams: &mut OpenStreams, stream: StreamId) -> Option<&mut Watch> {
    streams.watch(stream)?.as_deref_mut()
}

impl Watches {
    pub fn new(random: Rng) -> Self {
        let (known, asking, queue, new) = Default::default();
        Self { known, asking, queue, new, next_sweep: Duration::MAX, random }
    }

    /// Gives a watch for the stream to keep, if it needs one.
    pub fn begin(&mut self, stream: StreamId, policy: &Policy, decision: &Decision, now: Now) -> Option<Box<Watch>> {
        Watch::of(policy, decision, &mut self.random, now.steady).inspect(|_| self.new.push(stream))
    }

    /// Forgets the lookups that will never end, because their configurations are gone.
    pub fn prune(&mut self, fetcher: &Fetcher) {
        self.asking.retain(|(issuer, _), _| fetcher.issuers.contains_key(issuer));
    }

    pub fn deliver(&mut self, result: &CallResult, streams: &mut OpenStreams, now: Duration) {
        match result {
            CallResult::Changes if !self.known.is_empty() => self.next_sweep = now,
            CallResult::Statuses(issuer, outcomes) => {
                for (query, outcome) in outcomes.iter().filter(|(query, _)| query.stream.is_some()) {
                    for stream in self.asking.remove(&(*issuer, query.clone())).unwrap_or_default() {
                        watch_of(streams, stream).into_iter().for_each(|watch| watch.receive(outcome, now));
                        self.queue.push_front(stream);
                    }
                }
            }
            CallResult::Changes | CallResult::Keys(..) | CallResult::Limit(..) => {}
        }
    }

    /// Looks at some of the watches that are due, and gives up to `most` streams that must end.
    pub fn sweep(&mut self, streams: &mut OpenStreams, fetcher: &mut Fetcher, most: usize, now: Now) -> Vec<Ending> {
        if self.queue.is_empty() && now.steady >= self.next_sweep {
            self.known.retain(|stream| watch_of(streams, *stream).is_some());
            self.queue.extend(&self.known);
            self.next_sweep = Duration::MAX;
        }
        for stream in self.new.drain(..).filter(|stream| watch_of(streams, *stream).is_some()) {
            self.known.push(stream);
            self.queue.push_back(stream);
        }
        let mut ended = Vec::new();
        for _ in 0..SLICE {
            let Some(stream) = (ended.len() < most).then(|| self.queue.pop_front()).flatten() else { break };
            if let Some(Err(refusal)) = watch_of(streams, stream).map(|watch| self.tend(stream, watch, fetcher, now)) {
                ended.extend(streams.watch(stream).and_then(Option::take).map(|it| it.into_ending(stream, refusal)));
            }
        }
        ended
    }

    fn tend(&mut self, stream: StreamId, watch: &mut Watch, fetcher: &mut Fetcher, now: Now) -> Result<(), Refusal> {
        let upstream = watch.service.upstream;
        let Some(issuer) = fetcher.issuers.get_mut(&upstream) else { return Ok(()) };
        loop {
            if let Step::Rest(until) = watch.next_step(&issuer.statuses, &mut self.random, now)? {
                self.next_sweep = self.next_sweep.min(until);
                return Ok(());
            }
            let query = watch.query(now);
            if IssuerClient::ask_in_background(&mut issuer.lookups, &query) {
                watch.set_lookup(NextLookup::UnderWay);
                self.asking.entry((upstream, query)).or_default().push(stream);
            } else {
                watch.set_lookup(NextLookup::NotBefore(now.steady + TICK / 2));
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty() && self.new.is_empty()
    }

    pub fn is_behind(&self, now: Duration) -> bool {
        !self.queue.is_empty() || now >= self.next_sweep
    }
}
