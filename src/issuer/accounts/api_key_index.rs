//! An issuer's list of the API keys that exist, so that a flood of made-up keys costs the database nothing.
//! The list only says which row to read: the database decides whether a key is still good.

use std::{collections::HashMap, sync::Arc};

use tokio::sync::RwLock;

use super::tables::{AccountTables, ApiKey};
use crate::{
    issuer::{
        directory::{CachedList, DirectoryError},
        store::{List, Store},
    },
    response::Refusal,
    token::Id,
};

/// Each read goes back this far before the last one. A key's `created_at` is a little earlier than its commit.
const OVERLAP_SECONDS: u64 = 30;
/// All keys are read at most this often, which finds rows that were restored from a backup and drops deleted ones.
const ALL_EVERY_SECONDS: u64 = 60;

#[derive(Default)]
struct Known {
    /// Each key's id, by the key's fingerprint.
    ids: HashMap<String, Id>,
    newest_read_at: u64,
    all_read_at: u64,
}

pub struct ApiKeyIndex {
    tables: Arc<AccountTables>,
    known: Arc<RwLock<Known>>,
    /// This holds no data. It limits how often unknown keys make the issuer read the database.
    catching_up: CachedList<()>,
}

impl ApiKeyIndex {
    pub fn new(tables: Arc<AccountTables>, store: Arc<Store>) -> Self {
        let known = Arc::<RwLock<Known>>::default();
        let (source, clock, target) = (tables.clone(), store.clone(), known.clone());
        let read = move || catch_up(source.clone(), clock.clone(), target.clone());
        Self { tables, known, catching_up: CachedList::new(List::ApiKeys, Some(read), store, None) }
    }

    pub async fn find(&self, fingerprint: String) -> Result<Option<ApiKey>, Refusal> {
        if !self.known.read().await.ids.contains_key(&fingerprint) {
            self.catching_up.get().await?;
        }
        let Some(id) = self.known.read().await.ids.get(&fingerprint).cloned() else { return Ok(None) };
        let key = self.tables.api_key(&id).await?.filter(|key| key.hash == fingerprint);
        if key.is_none() {
            self.known.write().await.ids.remove(&fingerprint);
        }
        Ok(key)
    }
}

async fn catch_up(
    tables: Arc<AccountTables>,
    store: Arc<Store>,
    known: Arc<RwLock<Known>>,
) -> Result<(), DirectoryError> {
    // Keys are dated by Redis's clock.
    let now = store.time().await.map_err(|cause| DirectoryError::Failed(cause.to_string()))?;
    let last = known.read().await;
    let since = if now.abs_diff(last.all_read_at) < ALL_EVERY_SECONDS { last.newest_read_at } else { 0 };
    drop(last);
    let ids = tables.api_key_ids(since.saturating_sub(OVERLAP_SECONDS)).await?;
    let mut known = known.write().await;
    if since == 0 {
        // Deleted keys are dropped, unless a read that began later has added keys which this read may lack.
        if known.newest_read_at < now {
            known.ids.clear();
        }
        known.all_read_at = now;
    }
    known.ids.extend(ids);
    known.newest_read_at = now;
    Ok(())
}
