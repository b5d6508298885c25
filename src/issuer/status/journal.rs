//! The second half of the outbox: what Redis has been sent, kept in the issuer's own tables until it expires.
//!
//! The script that makes a withdrawal also queues it in Redis. It leaves that queue once the database has it. So either
//! store can fail alone, and only both failing together can lose one.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use serde_json::json;
use tokio::{sync::Mutex, time::timeout};

use super::api_key_rows::{self, Made};
use crate::{
    issuer::{
        directory::{Database, DirectoryError, MAX_PARAMETERS, within},
        finding::{Finding, Severity},
        store::{Store, StoreError, Withdrawal},
    },
    response::Refusal,
    token::signing::fingerprint,
};

/// Withdrawals in one script, so that Redis is never held for long.
const BATCH: usize = 500;
/// How long a request waits for its withdrawals to be recorded. After that, an issuer does it in the background.
const PATIENCE: Duration = Duration::from_secs(1);
/// The time limit for a write, so that a frozen connection does not keep the turn for good.
const MAX_INSERT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Database(#[from] DirectoryError),
}

pub struct Journal {
    store: Arc<Store>,
    pub(super) database: Database,
    /// One writer at a time, so that a database which is busy with an import does not hold every connection.
    writing: Arc<Mutex<()>>,
    /// Redis has withdrawals that the database lacks, as far as this issuer knows.
    is_behind: AtomicBool,
}

impl Journal {
    pub fn new(store: Arc<Store>, database: Database) -> Self {
        Self { store, database, writing: Arc::default(), is_behind: AtomicBool::new(false) }
    }

    pub(super) fn is_behind(&self) -> bool {
        self.is_behind.load(Ordering::Relaxed)
    }

    /// Leaves withdrawals in Redis's queue, for [`Self::catch_up`].
    pub(super) fn fall_behind(&self) {
        self.is_behind.store(true, Ordering::Relaxed);
    }

    /// Records withdrawals that were just made. It never fails, since they are in effect and queued in any case.
    pub async fn record_soon(self: &Arc<Self>, withdrawals: Vec<Withdrawal>) {
        let insertion = async {
            let (journal, turn) = (self.clone(), self.writing.clone().lock_owned().await);
            // In a task of its own, which keeps the turn until the database has answered.
            let task = tokio::spawn(async move {
                let is_inserted = journal.insert_or_fall_behind(&withdrawals).await;
                drop(turn);
                is_inserted.then_some(withdrawals)
            });
            task.await.ok().flatten()
        };
        match timeout(PATIENCE, insertion).await {
            // What stays queued is only recorded once more.
            Ok(Some(inserted)) => drop(self.dequeue(&inserted).await),
            Ok(None) | Err(_) => self.fall_behind(),
        }
    }

    /// The same, but it waits for up to [`MAX_INSERT`].
    pub(super) async fn record_now(&self, withdrawals: &[Withdrawal]) {
        if withdrawals.is_empty() {
            return;
        }
        let _turn = self.writing.lock().await;
        if self.insert_or_fall_behind(withdrawals).await {
            drop(self.dequeue(withdrawals).await);
        }
    }

    async fn insert_or_fall_behind(&self, withdrawals: &[Withdrawal]) -> bool {
        let Err(cause) = within(MAX_INSERT, self.insert(withdrawals)).await else { return true };
        if !self.is_behind.swap(true, Ordering::Relaxed) {
            tracing::warn!(%cause, "a revocation is in effect, and is only in Redis until the database can record it");
        }
        false
    }

    /// Takes recorded withdrawals off Redis's queue. If Redis lost them a moment ago, it gets them back.
    async fn dequeue(&self, withdrawals: &[Withdrawal]) -> Result<(), StoreError> {
        for batch in withdrawals.chunks(BATCH) {
            self.store.put_back(batch).await?;
        }
        Ok(())
    }

    /// Keeps the latest withdrawal of each topic.
    async fn insert(&self, withdrawals: &[Withdrawal]) -> Result<(), DirectoryError> {
        if withdrawals.is_empty() {
            return Ok(());
        }
        // Sorted by id, so that two issuers lock their rows in the same order.
        let mut latest = BTreeMap::<String, &Withdrawal>::new();
        for withdrawal in withdrawals {
            let kept = latest.entry(fingerprint(&withdrawal.topic.to_string())).or_insert(withdrawal);
            if kept.stamp < withdrawal.stamp {
                *kept = withdrawal;
            }
        }
        let mut transaction = self.database.transaction().await?;
        for batch in Vec::from_iter(latest).chunks(MAX_PARAMETERS / 2) {
            let (mut rows, mut parameters) = (Vec::new(), Vec::new());
            for (id, withdrawal) in batch {
                let Withdrawal { stamp, keep_until, ttl, .. } = withdrawal;
                let next = parameters.len() + 1;
                rows.push(format!("(${next}, {stamp}, {keep_until}, {ttl}, ${})", next + 1));
                parameters.extend([id.clone(), json!(withdrawal).to_string()]);
            }
            let sql = format!(
                "INSERT INTO authz_withdrawals VALUES {} ON CONFLICT (id) DO UPDATE
                SET stamp = excluded.stamp, keep_until = excluded.keep_until, ttl = excluded.ttl, entry = excluded.entry
                WHERE authz_withdrawals.stamp < excluded.stamp",
                rows.join(", ")
            );
            transaction.execute(&sql, &Vec::from_iter(parameters.iter().map(String::as_str))).await?;
        }
        transaction.commit().await
    }

    /// Records what any issuer or command has left in Redis's queue, and deletes the API keys that it ends.
    pub(super) async fn catch_up(&self) -> Result<(), JournalError> {
        loop {
            let queued = self.store.unrecorded(BATCH).await?;
            let _turn = self.writing.lock().await;
            let recorded = async {
                api_key_rows::delete(&self.database, &queued, Made::BeforeTheMark).await?;
                self.insert(&queued).await
            };
            let outcome = within(MAX_INSERT, recorded).await;
            self.is_behind.store(outcome.is_err(), Ordering::Relaxed);
            outcome?;
            self.dequeue(&queued).await?;
            if queued.len() < BATCH {
                return Ok(());
            }
        }
    }

    /// Puts back whatever Redis lacks of the withdrawals after the stamp `after`, and gives their number.
    /// Gives `None` if the database has no table of withdrawals that we may read.
    pub(super) async fn put_back(&self, mut after: u64) -> Result<Option<u64>, JournalError> {
        let mut count = 0;
        loop {
            let sql = format!(
                "SELECT stamp, entry FROM authz_withdrawals WHERE stamp > {after} ORDER BY stamp LIMIT {BATCH}"
            );
            let rows = match self.database.in_time(self.database.rows::<2>(&sql, &[])).await {
                Err(cause) if cause.is_table_missing_or_forbidden() || self.database.is_missing() => return Ok(None),
                rows => rows?,
            };
            let Some(last) = rows.last().and_then(|[stamp, _]| stamp.parse().ok()) else { return Ok(Some(count)) };
            let withdrawals = Vec::from_iter(rows.iter().filter_map(|[_, entry]| serde_json::from_str(entry).ok()));
            count += self.store.put_back(&withdrawals).await?;
            after = last;
        }
    }

    /// Puts back what Redis has lately lost unnoticed, or while the database was down. It is for a step that cannot be
    /// undone by putting a mark back later.
    pub async fn repair_now(&self) -> Result<(), Refusal> {
        let check = self.store.begin_check().await?;
        match self.put_back(check.known_until).await {
            Ok(None | Some(0)) => {}
            Ok(Some(_)) => self.store.history.note_unseen_loss(),
            Err(JournalError::Store(cause)) => return Err(cause.into()),
            Err(JournalError::Database(cause)) => return Err(cause.into()),
        }
        Ok(())
    }

    /// Deletes what had expired by `now`, in seconds. The latest row under each `revocation_ttl` stays, since it limits
    /// the age of tokens from that time.
    pub(super) async fn delete_expired(&self, now: u64) -> Result<(), DirectoryError> {
        let expired = format!(
            "FROM authz_withdrawals
            WHERE keep_until < {now} AND stamp NOT IN (SELECT MAX(stamp) FROM authz_withdrawals GROUP BY ttl)"
        );
        // Most often there is none, and a write would wait for an import.
        if !self.database.rows::<1>(&format!("SELECT id {expired} LIMIT 1"), &[]).await?.is_empty() {
            self.database.execute(&format!("DELETE {expired}"), &[]).await?;
        }
        Ok(())
    }

    pub async fn diagnose(&self) -> Result<Option<Finding>, DirectoryError> {
        if self.database.snapshot().await?.can_read("authz_withdrawals").await? {
            return Ok(None);
        }
        let message = "a loss in Redis cannot be repaired without the table authz_withdrawals; \
                       run `erp-issuer import`, and grant this account the new tables";
        Ok(Some(Finding::new("directory withdrawals", Severity::Warning, message)))
    }
}
