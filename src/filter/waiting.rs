//! Requests that wait for a callout.

use foldhash::HashMap;

use super::host::HeaderMap;
use crate::{
    policy::{Attempt, Need, Request},
    status::protocol::Query,
};

/// The header bytes that may wait in each lane.
const MAX_BYTES: usize = 3 << 20;
/// Counted for each request on top of its headers.
const OVERHEAD: usize = 256;

/// A request, kept so that it can be decided again.
pub struct Held {
    pub headers: HeaderMap,
    pub route_rule: Option<Vec<u8>>,
    pub has_body: bool,
    pub attempt: Attempt,
}

impl Held {
    pub fn request(&self) -> Request<'_> {
        Request::new(self.headers.pairs(), self.route_rule.as_deref())
    }
}

/// What a group of requests waits for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Awaited {
    Keys(usize),
    Status(Query),
    /// Never shared: each request is counted.
    Limit(u32),
}

impl Awaited {
    pub fn of(need: &Need, stream: u32) -> Self {
        match need {
            Need::Keys(source) => Self::Keys(*source),
            Need::Status(query) => Self::Status(query.clone()),
            Need::Limit(_) => Self::Limit(stream),
        }
    }
}

/// Anyone can make up a `kid`, a remote token or a tenant, and must not crowd out real tokens by it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Keys,
    Unproven,
    Proven,
}

#[derive(Default)]
pub struct Waiting {
    held: HashMap<u32, (Held, Awaited, Lane)>,
    groups: HashMap<Awaited, Vec<u32>>,
    bytes: HashMap<Lane, usize>,
}

impl Waiting {
    fn bytes(&self, lane: Lane) -> usize {
        self.bytes.get(&lane).copied().unwrap_or(0)
    }

    pub fn has_room(&self, lane: Lane) -> bool {
        self.bytes(lane) < MAX_BYTES
    }

    pub fn park(&mut self, stream: u32, held: Held, awaited: Awaited, lane: Lane) {
        *self.bytes.entry(lane).or_default() += held.headers.size() + OVERHEAD;
        self.groups.entry(awaited.clone()).or_default().push(stream);
        self.held.insert(stream, (held, awaited, lane));
    }

    pub fn wants(&self, awaited: &Awaited) -> bool {
        self.groups.contains_key(awaited)
    }

    pub fn wants_keys(&self) -> bool {
        self.bytes(Lane::Keys) > 0
    }

    /// The caller hung up. Its callout goes on, for the others.
    pub fn leave(&mut self, stream: u32) {
        let Some((_, awaited)) = self.remove(stream) else { return };
        if let Some(group) = self.groups.get_mut(&awaited) {
            group.retain(|other| *other != stream);
        }
    }

    /// Takes everyone who waits for `awaited`, in their order of arrival.
    pub fn release(&mut self, awaited: &Awaited) -> Vec<(u32, Held)> {
        let group = self.groups.remove(awaited).unwrap_or_default();
        group.into_iter().filter_map(|stream| Some((stream, self.remove(stream)?.0))).collect()
    }

    fn remove(&mut self, stream: u32) -> Option<(Held, Awaited)> {
        let (held, awaited, lane) = self.held.remove(&stream)?;
        *self.bytes.entry(lane).or_default() -= held.headers.size() + OVERHEAD;
        Some((held, awaited))
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }
}
