//! Requests that wait for a callout, and those whose wait is over.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::{
    StreamId,
    calls::{Awaited, CallResult, Lane},
    head::PendingRequest,
    room::{Room, Share},
    streams::OpenStreams,
};
use crate::policy::{Fetched, Upstream};

/// The header bytes that may wait in each lane of each upstream.
const MAX_BYTES: usize = 3 << 20;
/// The bytes that each request counts for, on top of its headers.
const OVERHEAD: usize = 256;

/// The streams that wait, by id only. [`OpenStreams`] owns them, and some may have ended since.
#[derive(Default)]
pub struct Waiting {
    /// The streams that wait for each call, in their order of arrival.
    groups: HashMap<Awaited, Vec<StreamId>>,
    /// The streams whose call has ended.
    woken: VecDeque<StreamId>,
    room: Room<(Upstream, Lane)>,
}

impl Waiting {
    /// Takes room for a request in a lane. Returns `None` if the lane is full.
    pub fn reserve(&mut self, lane: (Upstream, Lane), request: &PendingRequest) -> Option<Share> {
        let mut share = Some(self.room.share(lane)).filter(|it| it.total() < MAX_BYTES)?;
        share.resize(request.head.size() + OVERHEAD);
        Some(share)
    }

    pub fn join(&mut self, stream: StreamId, awaited: Awaited) {
        self.groups.entry(awaited).or_default().push(stream);
    }

    pub fn wants(&self, awaited: &Awaited) -> bool {
        self.groups.contains_key(awaited)
    }

    /// Forgets the groups whose calls will never end, because their configurations are gone.
    pub fn prune(&mut self, streams: &mut OpenStreams) {
        self.groups.retain(|_, group| group.iter().any(|stream| streams.fetched(*stream).is_some()));
    }

    /// Wakes everyone who waited for a call that has ended, and gives them what it fetched.
    pub fn deliver(&mut self, result: &CallResult, streams: &mut OpenStreams) {
        let mut wake = |awaited: Awaited, inform: &dyn Fn(&mut Fetched)| {
            for stream in self.groups.remove(&awaited).unwrap_or_default() {
                self.woken.extend(streams.fetched(stream).map(inform).map(|()| stream));
            }
        };
        match result {
            CallResult::Keys(address, _) => wake(Awaited::Keys(address.clone()), &|_| {}),
            CallResult::Statuses(issuer, outcomes) => {
                for (query, outcome) in outcomes {
                    wake(Awaited::Status(*issuer, query.clone()), &|it| it.receive_status(query, outcome));
                }
            }
            CallResult::Limit(stream, outcome) => wake(Awaited::Limit(*stream), &|it| it.limit = Some(outcome.clone())),
            CallResult::Changes => {}
        }
    }

    pub fn next_woken(&mut self, streams: &mut OpenStreams) -> Option<(StreamId, PendingRequest)> {
        std::iter::from_fn(|| self.woken.pop_front()).find_map(|stream| Some((stream, streams.resume(stream)?)))
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    pub fn len(&self) -> usize {
        self.room.shares()
    }
}
