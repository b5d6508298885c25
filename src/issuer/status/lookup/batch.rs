//! Gathers the lookups that arrive together into one read, since most of Redis's work on a small script is overhead.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::{Instant, sleep_until},
};

use crate::{
    issuer::{
        background, outage,
        store::{Key, List, Question, Snapshot, Store},
    },
    response::Refusal,
    status::protocol::Query,
};

/// While lookups come in crowds, reads begin this far apart. One that comes alone waits for nothing.
const SPACING: Duration = Duration::from_millis(4);
/// A read takes no further lookup once it has this many queries, so that it holds Redis for milliseconds at most.
const MAX_QUERIES: usize = 400;
/// Further lookups wait to be queued, within their requests' time limit.
const MAX_QUEUED: usize = 1024;
/// More than one, so that a slow link to Redis does not limit the rate.
const MAX_READS: usize = 16;

struct Queued {
    queries: Arc<[Query]>,
    cursor: Option<String>,
    reply: oneshot::Sender<Result<Arc<Snapshot>, Refusal>>,
}

pub struct Batcher(mpsc::Sender<Queued>);

impl Batcher {
    pub fn start(store: Arc<Store>) -> Self {
        let (sender, queue) = mpsc::channel(MAX_QUEUED);
        background::spawn("lookups", gather(store, queue));
        Self(sender)
    }

    /// The keys that `queries` need, as they were at some instant after this call.
    pub async fn read(&self, queries: Arc<[Query]>, cursor: Option<String>) -> Result<Arc<Snapshot>, Refusal> {
        let (reply, snapshot) = oneshot::channel();
        self.0.send(Queued { queries, cursor, reply }).await.map_err(|error| outage("store", error))?;
        snapshot.await.map_err(|error| outage("store", error))?
    }
}

async fn gather(store: Arc<Store>, mut queue: mpsc::Receiver<Queued>) {
    let (reads, mut began, mut was_crowded) = (Arc::new(Semaphore::new(MAX_READS)), Instant::now(), false);
    while let Some(first) = queue.recv().await {
        let is_crowded = was_crowded || reads.available_permits() < MAX_READS;
        if is_crowded && began.elapsed() < SPACING {
            sleep_until(began + SPACING).await;
        }
        let slot = reads.clone().acquire_owned().await;
        let (mut size, mut batch) = (first.queries.len(), vec![first]);
        while size < MAX_QUERIES
            && let Ok(next) = queue.try_recv()
        {
            // After a stall, many have stopped waiting.
            if !next.reply.is_closed() {
                size += next.queries.len();
                batch.push(next);
            }
        }
        was_crowded = batch.len() > 1;
        // After a full read, the next need not wait for more.
        began = if size < MAX_QUERIES { Instant::now() } else { began };
        let store = store.clone();
        tokio::spawn(async move {
            let cursors = Vec::from_iter(BTreeSet::from_iter(batch.iter().filter_map(|it| it.cursor.as_deref())));
            let questions = || batch.iter().flat_map(|it| it.queries.iter()).map(Question::of);
            let read = store.read(&cursors, |read| {
                // One key is always read, so that even a lookup with no query gets a stamp.
                let mut keys = vec![Key::Mark(List::Tenants.topic())];
                keys.extend(questions().flat_map(|it| store.judge.keys_needed(it, read)));
                keys
            });
            let snapshot = read.await.map(Arc::new).map_err(Refusal::from);
            drop(slot);
            batch.into_iter().for_each(|it| drop(it.reply.send(snapshot.clone())));
        });
    }
}
