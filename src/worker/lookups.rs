//! Queries on their way to the issuer.
//!
//! A callout costs far more than a query in it. While the issuer keeps up, each query is sent at once.
//! When it falls behind, queries gather in batches, which are sent when a callout ends or at the next tick.

use foldhash::HashSet;

use crate::status::protocol::{MAX_QUERIES, Query};

/// With this many callouts under way, the issuer counts as busy and queries gather.
const BUSY: usize = 4;
const MAX_BATCH_BYTES: usize = 128 << 10;

/// The queries of one callout.
#[derive(Default)]
pub struct Batch {
    pub queries: Vec<Query>,
    /// The id of the first request that waits for this batch, for the issuer's log.
    pub request_id: Option<String>,
    bytes: usize,
}

impl Batch {
    fn can_take(&self, query: &Query) -> bool {
        // Remote tokens are batched apart. They may need a slow provider, and must not hold up the other queries.
        // The same goes for grants and a slow directory.
        let needs = |query: &Query| (query.remote.is_some(), query.directory.is_some());
        let is_same_kind = self.queries.first().is_some_and(|first| needs(first) == needs(query));
        is_same_kind && self.queries.len() < MAX_QUERIES && self.bytes < MAX_BATCH_BYTES
    }
}

#[derive(Default)]
pub struct Lookups {
    /// Every query that is gathered or under way.
    asked: HashSet<Query>,
    /// The batches that have not been sent. The last is sent first.
    gathered: Vec<Batch>,
    /// How many batches have been sent and have not ended.
    under_way: usize,
    /// The same for batches that ask for grants. They are counted apart, so that no other query gathers behind them.
    grants_under_way: usize,
    bytes: usize,
}

impl Lookups {
    /// The size of the queries that are gathered or under way.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has(&self, query: &Query) -> bool {
        self.asked.contains(query)
    }

    /// Adds a query to a batch, unless the same query is already gathered or under way.
    pub fn add(&mut self, query: Query, request_id: Option<&str>) {
        if !self.asked.insert(query.clone()) {
            return;
        }
        let mut batch = match self.gathered.iter().position(|batch| batch.can_take(&query)) {
            Some(index) => self.gathered.remove(index),
            None => Batch::default(),
        };
        let weight = query.weight();
        self.bytes += weight;
        batch.bytes += weight;
        if batch.request_id.is_none() {
            batch.request_id = request_id.map(Into::into);
        }
        batch.queries.push(query);
        self.gathered.push(batch);
    }

    /// The next batch to send, unless the issuer is busy. Call [`Self::finish`] when it ends.
    pub fn next(&mut self) -> Option<Batch> {
        let has_room = |batch: &Batch| match wants_grants(&batch.queries) {
            true => self.grants_under_way < BUSY,
            false => self.under_way < BUSY,
        };
        let index = self.gathered.iter().rposition(has_room)?;
        let batch = self.gathered.remove(index);
        *self.count_of(&batch.queries) += 1;
        Some(batch)
    }

    /// The next batch to send, even if the issuer is busy.
    pub fn next_regardless(&mut self) -> Option<Batch> {
        let batch = self.gathered.pop()?;
        *self.count_of(&batch.queries) += 1;
        Some(batch)
    }

    fn count_of(&mut self, queries: &[Query]) -> &mut usize {
        if wants_grants(queries) { &mut self.grants_under_way } else { &mut self.under_way }
    }

    /// Notes that a batch's callout has ended, with or without answers. Its queries can then be asked again.
    pub fn finish(&mut self, queries: &[Query]) {
        let count = self.count_of(queries);
        *count = count.saturating_sub(1);
        for query in queries {
            if self.asked.remove(query) {
                self.bytes -= query.weight();
            }
        }
    }
}

fn wants_grants(batch: &[Query]) -> bool {
    batch.first().is_some_and(|query| query.directory.is_some())
}
