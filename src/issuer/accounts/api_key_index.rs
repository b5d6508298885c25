//! An issuer's list of the API keys that exist, so that a flood of made-up keys costs the database nothing.
//! The list only says which row to read: the database decides whether a key is still good.

use std::{
    collections::HashMap,
    sync::{Arc, PoisonError, RwLock},
    time::{Duration, Instant},
};

use tokio::sync::Mutex;

use super::tables::{AccountTables, ApiKey};
use crate::{
    issuer::{
        outage,
        store::{List, Store},
        unix_now,
    },
    response::Refusal,
    token::Id,
};

/// An unknown key has the newest keys read this often, and whenever the store says that there are more.
const NEWEST_AGE: Duration = Duration::from_secs(5);
/// A key's time of creation is from another issuer's clock, and is a little earlier than its commit.
const OVERLAP_SECONDS: u64 = 30;
/// A key that is still unknown has all keys read this often, which finds rows that were restored from a backup.
const ALL_AGE: Duration = Duration::from_secs(60);
/// Bounds how long deleted keys stay in the list while it grows.
const MAX_AGE: Duration = Duration::from_secs(86_400);
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a failure to read is repeated to callers before the database is asked again.
const FAILURE_AGE: Duration = Duration::from_millis(250);

pub struct ApiKeyIndex {
    tables: Arc<AccountTables>,
    store: Arc<Store>,
    /// By the key's fingerprint.
    ids: RwLock<HashMap<String, Id>>,
    /// Held while reading. Callers with a known key do not wait for it.
    reads: Arc<Mutex<Reads>>,
}

#[derive(Default)]
struct Reads {
    /// The store's mark before the last read.
    version: Option<u64>,
    newest: Option<Instant>,
    all: Option<Instant>,
    /// Every key that was created before this time has been read.
    complete_until: u64,
    failure: Option<(Refusal, Instant)>,
}

fn is_older(read: Option<Instant>, age: Duration) -> bool {
    read.is_none_or(|at| at.elapsed() >= age)
}

impl ApiKeyIndex {
    pub fn new(tables: Arc<AccountTables>, store: Arc<Store>) -> Self {
        Self { tables, store, ids: RwLock::default(), reads: Arc::default() }
    }

    pub async fn find(self: &Arc<Self>, fingerprint: String) -> Result<Option<ApiKey>, Refusal> {
        if self.id(&fingerprint).is_none() {
            let version = self.store.version_of(List::ApiKeys).await?;
            let mut reads = self.reads.clone().lock_owned().await;
            if let Some((refusal, _)) = reads.failure.as_ref().filter(|(_, at)| at.elapsed() < FAILURE_AGE) {
                return Err(refusal.clone());
            }
            let (index, wanted) = (self.clone(), fingerprint.clone());
            // In a task of its own, so that callers who disconnect cannot cancel the read.
            let read = tokio::spawn(async move {
                let outcome = tokio::time::timeout(TIMEOUT, index.catch_up(&mut reads, version, &wanted)).await;
                let outcome = outcome.unwrap_or_else(|late| Err(outage("directory", late)));
                reads.failure = outcome.clone().err().map(|refusal| (refusal, Instant::now()));
                outcome
            });
            read.await.map_err(|error| outage("directory", error))??;
        }
        let Some(id) = self.id(&fingerprint) else { return Ok(None) };
        let key = self.tables.api_key(&id).await?.filter(|key| key.hash == fingerprint);
        if key.is_none() {
            self.ids.write().unwrap_or_else(PoisonError::into_inner).remove(&fingerprint);
        }
        Ok(key)
    }

    fn id(&self, fingerprint: &str) -> Option<Id> {
        self.ids.read().unwrap_or_else(PoisonError::into_inner).get(fingerprint).cloned()
    }

    async fn catch_up(&self, reads: &mut Reads, version: Option<u64>, wanted: &str) -> Result<(), Refusal> {
        let (began, complete_until) = (Some(Instant::now()), unix_now().saturating_sub(OVERLAP_SECONDS));
        if reads.all.is_some() && (reads.version != version || is_older(reads.newest, NEWEST_AGE)) {
            let newest = self.tables.api_key_ids(reads.complete_until).await?;
            self.ids.write().unwrap_or_else(PoisonError::into_inner).extend(newest);
            (reads.version, reads.newest, reads.complete_until) = (version, began, complete_until);
        }
        if is_older(reads.all, if self.id(wanted).is_some() { MAX_AGE } else { ALL_AGE }) {
            let all = self.tables.api_key_ids(0).await?;
            *self.ids.write().unwrap_or_else(PoisonError::into_inner) = all;
            *reads = Reads { version, newest: began, all: began, complete_until, failure: None };
        }
        Ok(())
    }
}
