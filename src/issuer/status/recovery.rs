//! Deals with a loss in Redis. It puts back what the issuer's own tables have, and otherwise does as `redis.on_loss` says.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep, timeout};

use super::{
    journal::{Journal, JournalError},
    revoke::Revoker,
};
use crate::issuer::{
    activity::Activity,
    config::OnLoss,
    store::{MICROS, Position, Revocation, Store, StoreError},
};

const RETRY: Duration = Duration::from_millis(100);
/// How often the queue of unrecorded withdrawals is looked at.
const LOOK_EVERY: Duration = Duration::from_millis(1500);
/// How often Redis is compared with the database although nothing is amiss. This keeps short the check that a new
/// connection must wait for.
const COMPARE_RECENT_EVERY: Duration = Duration::from_secs(60);
/// Comparing every withdrawal finds those that Redis has evicted, which leaves no other trace.
const COMPARE_ALL_EVERY: Duration = Duration::from_secs(3600);
/// The time limit for one round in the background, so that a frozen connection does not end them for good.
const MAX_ROUND: Duration = Duration::from_secs(120);

pub struct Recovery {
    store: Arc<Store>,
    revoker: Arc<Revoker>,
    on_loss: OnLoss,
    /// The database was down at the last check, so Redis is in use without one.
    is_check_owed: AtomicBool,
}

#[derive(Clone, Copy)]
enum Extent {
    /// The withdrawals since the last comparison that Redis remembers.
    Recent,
    All,
}

impl Recovery {
    pub fn new(revoker: Arc<Revoker>, on_loss: OnLoss) -> Self {
        Self { store: revoker.store.clone(), revoker, on_loss, is_check_owed: AtomicBool::new(false) }
    }

    /// Checks Redis whenever it is unchecked, while lookups wait. Runs for as long as the issuer does.
    pub async fn keep_checking(&self) {
        let mut has_warned = false;
        loop {
            self.store.history.until_unchecked().await;
            match self.check().await {
                Ok(()) => has_warned = false,
                Err(cause) => {
                    // A Redis that is down is reported by whoever needs it.
                    if matches!(cause, JournalError::Database(_)) && !std::mem::replace(&mut has_warned, true) {
                        tracing::error!(%cause, "nothing is answered until the database can give Redis its revocations back");
                    }
                    sleep(RETRY).await;
                }
            }
        }
    }

    async fn check(&self) -> Result<(), JournalError> {
        let check = self.store.begin_check().await?;
        let put_back = match &self.revoker.journal {
            Some(journal) => journal.put_back(check.known_until).await,
            None => Ok(None),
        };
        let is_journal_behind = self.revoker.journal.as_ref().is_some_and(|it| it.is_behind());
        match (put_back, &check.lost) {
            // Nothing shows a loss, and lookups must go on while the database is down.
            (Err(JournalError::Database(_)) | Ok(None), None) => self.is_check_owed.store(true, Ordering::Relaxed),
            (Err(cause), _) => return Err(cause),
            (Ok(None), Some(lost)) => self.give_up_on(lost).await?,
            (Ok(Some(count)), Some(lost)) => {
                self.report_put_back(count);
                if is_journal_behind {
                    self.give_up_on(lost).await?;
                }
                self.store.note_complete(&check).await?;
            }
            (Ok(Some(0)), None) => self.store.note_complete(&check).await?,
            // Noting the loss makes this check count for nothing, and the next one finds Redis whole.
            (Ok(Some(count)), None) => self.report_unseen_loss(count),
        }
        self.store.end_check(&check);
        Ok(())
    }

    fn report_unseen_loss(&self, put_back: u64) {
        self.store.history.note_unseen_loss();
        self.report_put_back(put_back);
    }

    fn report_put_back(&self, count: u64) {
        tracing::warn!(count, "the withdrawals that Redis lost were put back from the database");
    }

    /// For a loss that cannot be repaired. `lost` is the last position that this issuer saw before it.
    async fn give_up_on(&self, lost: &Position) -> Result<(), StoreError> {
        match self.on_loss {
            OnLoss::Warn => tracing::error!("revocations may have been lost; repeat those in the audit log"),
            // Every issuer notices the loss, and only the first signs everyone out.
            OnLoss::SignOut if self.store.has_signed_out_since(lost.head).await? => {}
            OnLoss::SignOut => {
                drop(
                    self.revoker
                        .revoke(&[Revocation::Everyone], "redis_loss")
                        .await
                        .map_err(|_| StoreError::Unchecked)?,
                );
                tracing::error!("revocations may have been lost, so every credential from before now is refused");
            }
        }
        self.store.metrics.unrepaired_losses.inc();
        Ok(())
    }

    /// Keeps the database level with Redis, and Redis with the database. Runs for as long as the issuer does.
    pub async fn keep_journal(&self, activity: &Activity) {
        let (mut next_recent, mut next_all) = (Instant::now() + COMPARE_RECENT_EVERY, Instant::now());
        loop {
            activity.pause(LOOK_EVERY).await;
            let now = Instant::now();
            // The requests that need the database or Redis report their failures.
            let round = async {
                let Some(journal) = &self.revoker.journal else {
                    // The beginning of a check also tells `doctor` that this deployment still uses this Redis.
                    if now >= next_recent && self.store.begin_check().await.is_ok() {
                        next_recent = now + COMPARE_RECENT_EVERY;
                    }
                    return;
                };
                drop(journal.catch_up().await);
                if now >= next_all && self.compare(journal, Extent::All).await.is_ok() {
                    next_all = now + COMPARE_ALL_EVERY;
                }
                let is_due = now >= next_recent || self.is_check_owed.load(Ordering::Relaxed);
                if is_due && self.compare(journal, Extent::Recent).await.is_ok() {
                    next_recent = now + COMPARE_RECENT_EVERY;
                }
            };
            drop(timeout(MAX_ROUND, round).await);
        }
    }

    /// A check that no lookup waits for.
    async fn compare(&self, journal: &Journal, extent: Extent) -> Result<(), JournalError> {
        let check = self.store.begin_check().await?;
        if !self.store.history.is_checked() {
            return Err(StoreError::Unchecked.into());
        }
        let after = match extent {
            Extent::Recent => check.known_until,
            Extent::All => 0,
        };
        match journal.put_back(after).await? {
            None => return Ok(()),
            Some(0) => self.store.note_complete(&check).await?,
            Some(count) => self.report_unseen_loss(count),
        }
        self.is_check_owed.store(false, Ordering::Relaxed);
        if let Extent::All = extent {
            journal.delete_expired(check.stamp / MICROS).await?;
        }
        Ok(())
    }
}
