//! An issuer's copy of a list in our own tables, such as the tenants.
//!
//! Made-up tenants are refused from here, so a flood of them costs the database nothing. The copy is read again
//! when the store says that it changed, and after a few seconds regardless. While the database is down, the copy
//! stays in use unless the store says that it changed.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::time::{Instant, timeout, timeout_at};

use super::error::Result;
use crate::{
    issuer::{
        outage,
        store::{List, Store},
    },
    response::{Code, Refusal},
};

/// Bounds how long a change made straight in the database goes unseen, and how long a read may take.
const MAX_AGE: Duration = Duration::from_secs(5);
/// How long after a failure the database is asked again.
const FAILURE_AGE: Duration = Duration::from_millis(250);
/// How long a read holds up callers who have an older copy to fall back on.
const PATIENCE: Duration = Duration::from_millis(250);
/// A copy outlasts an outage for this long, or for as long as a login's token does if that is longer.
const MIN_OUTAGE: Duration = Duration::from_secs(3600);

type Outcome<T> = Result<Arc<T>, Refusal>;
type Reader<T> = Box<dyn Fn() -> BoxFuture<'static, Result<T>> + Send + Sync>;

/// One read of the database, under way or ended.
struct Read<T> {
    /// The store's mark before it began.
    version: Option<u64>,
    began: Instant,
    /// With the time at which it ended.
    outcome: Shared<BoxFuture<'static, (Outcome<T>, Instant)>>,
}

impl<T: Send + Sync + 'static> Read<T> {
    fn start(read: BoxFuture<'static, Result<T>>, version: Option<u64>) -> Self {
        // In a task of its own, so that callers who disconnect cannot cancel it.
        let task = tokio::spawn(async move {
            let outcome = match timeout(MAX_AGE, read).await {
                Ok(copy) => copy.map(Arc::new).map_err(Refusal::from),
                Err(late) => Err(outage("directory", late)),
            };
            (outcome, Instant::now())
        });
        let outcome = task.map(|ended| ended.unwrap_or_else(|error| (Err(outage("directory", error)), Instant::now())));
        Self { version, began: Instant::now(), outcome: outcome.boxed().shared() }
    }

    fn ended(&self) -> Option<(Outcome<T>, Instant)> {
        self.outcome.clone().now_or_never()
    }

    fn is_due_again(&self) -> bool {
        match self.ended() {
            Some((Ok(_), _)) => self.began.elapsed() >= MAX_AGE,
            Some((Err(_), ended)) => ended.elapsed() >= FAILURE_AGE,
            None => false,
        }
    }
}

struct Reads<T> {
    latest: Option<Arc<Read<T>>>,
    /// The last one before `latest` that succeeded.
    fallback: Option<Arc<Read<T>>>,
}

pub struct Cached<T> {
    list: List,
    /// `None` unless the directory is our own tables: no other kind can list tenants.
    read: Option<Reader<T>>,
    store: Arc<Store>,
    max_outage: Duration,
    reads: Mutex<Reads<T>>,
}

impl<T: Send + Sync + 'static> Cached<T> {
    pub fn new<F: Future<Output = Result<T>> + Send + 'static>(
        list: List,
        read: Option<impl Fn() -> F + Send + Sync + 'static>,
        store: Arc<Store>,
        login_expiry: Option<Duration>,
    ) -> Self {
        let read = read.map(|read| Box::new(move || read().boxed()) as Reader<T>);
        let reads = Mutex::new(Reads { latest: None, fallback: None });
        Self { list, read, store, max_outage: login_expiry.unwrap_or_default().max(MIN_OUTAGE), reads }
    }

    pub fn can_list_tenants(&self) -> bool {
        self.read.is_some()
    }

    /// Boxed, since its callers' futures would otherwise nest deeper than the compiler follows.
    pub fn get(&self) -> BoxFuture<'_, Outcome<T>> {
        self.current().boxed()
    }

    async fn current(&self) -> Outcome<T> {
        let read = self.read.as_ref();
        let read = read.ok_or_else(|| Refusal::new(Code::Unavailable, "This directory has no list of tenants."))?;
        let version = self.store.version_of(self.list).await?;
        let (latest, fallback) = self.reads_for(read, version);
        let Some(fallback) = fallback.filter(|it| it.version == version && it.began.elapsed() < self.max_outage) else {
            return latest.outcome.clone().await.0;
        };
        match timeout_at(latest.began + PATIENCE, latest.outcome.clone()).await {
            Ok((Ok(copy), _)) => Ok(copy),
            _ => fallback.outcome.clone().await.0,
        }
    }

    /// The latest read, which is started now if one is due, and the fallback.
    fn reads_for(&self, read: &Reader<T>, version: Option<u64>) -> (Arc<Read<T>>, Option<Arc<Read<T>>>) {
        let mut reads = self.reads.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(outdated) = reads.latest.take_if(|it| it.version != version || it.is_due_again())
            && matches!(outdated.ended(), Some((Ok(_), _)))
        {
            reads.fallback = Some(outdated);
        }
        (reads.latest.get_or_insert_with(|| Read::start(read(), version).into()).clone(), reads.fallback.clone())
    }
}
