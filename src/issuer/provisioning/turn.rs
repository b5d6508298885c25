//! Who may change the directory when.
//!
//! An import has the whole directory to itself, and any other change has its tenant. An older issuer knows only the
//! row in `authz_imports`, which it holds for the whole of each change. So a tenant's change takes that row last, and
//! gives way if the count shows that an older issuer has had it meanwhile.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::{Duration, Instant},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Editor;
use crate::issuer::directory::{DirectoryError, Result, Transaction, row_keys::stored_scope};

/// What a tenant's change adds to the count. A change that has the whole directory adds 1, which the remainder shows.
const TENANT_STEP: u64 = 1_000_000;
/// How long a command waits for its turn.
pub const COMMAND_WAIT: Duration = Duration::from_secs(120);

/// Changes wait here, so that those which wait hold no database connection.
pub struct Queue {
    /// Only those that have a change waiting or running.
    tenants: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
    writers: Arc<Semaphore>,
}

impl Queue {
    pub fn new(writers: usize) -> Self {
        Self { tenants: Mutex::default(), writers: Arc::new(Semaphore::new(writers)) }
    }

    /// Waits for the tenant's earlier changes.
    pub async fn join(&self, tenant: &str) -> tokio::sync::OwnedMutexGuard<()> {
        let line = {
            let mut tenants = self.tenants.lock().unwrap_or_else(PoisonError::into_inner);
            tenants.retain(|_, it| it.strong_count() > 0);
            let line = tenants.get(tenant).and_then(Weak::upgrade).unwrap_or_default();
            tenants.insert(tenant.into(), Arc::downgrade(&line));
            line
        };
        line.lock_owned().await
    }

    /// Waits for one of the connections that changes may use.
    pub async fn writer(&self) -> Option<OwnedSemaphorePermit> {
        self.writers.clone().acquire_owned().await.ok()
    }
}

/// The sole right to change a tenant or the directory, over all issuers and imports, until it is committed or dropped.
pub struct Turn {
    pub transaction: Transaction,
    /// `None` for the whole directory.
    pub(super) tenant: Option<String>,
    /// The count of changes when it began.
    pub(super) changes: u64,
    /// Whether anyone can have a local login, even if `login` is turned off for now.
    pub has_logins: bool,
}

/// Grows with each change.
pub async fn count_of_changes(transaction: &mut Transaction) -> Result<u64> {
    Ok(transaction.column("SELECT count FROM authz_imports", &[]).await?.concat().parse().unwrap_or(0))
}

impl Editor {
    /// For one tenant, or else for the whole directory.
    pub async fn take_turn(&self, tenant: Option<&str>, wait: Duration) -> Result<Turn> {
        self.adopt_id_scope().await?;
        let mut turn = self.wait_for_turn(tenant, wait).await?;
        if stored_scope(&mut turn.transaction).await? != self.id_scope {
            return Err(DirectoryError::Misconfigured(
                "this directory's ids are by tenant; set `id_scope: tenant`".into(),
            ));
        }
        Ok(turn)
    }

    pub(super) async fn wait_for_turn(&self, tenant: Option<&str>, wait: Duration) -> Result<Turn> {
        let began = Instant::now();
        let mut transaction = loop {
            match self.database.transaction().await {
                Err(error) if error.is_busy() && began.elapsed() < wait => {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                outcome => break outcome?,
            }
        };
        if let Some(tenant) = tenant {
            transaction.lock_part("directory", tenant, wait).await?;
        } else {
            transaction.lock("directory").await?;
            transaction.execute("UPDATE authz_imports SET count = count + 1", &[]).await?;
        }
        let changes = count_of_changes(&mut transaction).await?.saturating_sub(tenant.is_none().into());
        let has_logins = self.has_logins(&mut transaction).await?;
        Ok(Turn { transaction, tenant: tenant.map(Into::into), changes, has_logins })
    }

    pub(super) async fn has_logins(&self, transaction: &mut Transaction) -> Result<bool> {
        Ok(self.has_login || !transaction.column("SELECT user_id FROM authz_passwords LIMIT 1", &[]).await?.is_empty())
    }
}

impl Turn {
    pub(super) async fn finish(mut self) -> Result<()> {
        let count = format!(
            "UPDATE authz_imports SET count = count + {TENANT_STEP} WHERE count % {TENANT_STEP} = CAST($1 AS BIGINT)"
        );
        let seen = (self.changes % TENANT_STEP).to_string();
        if self.tenant.is_some() && self.transaction.execute(&count, &[&seen]).await? == 0 {
            return Err(DirectoryError::Overtaken);
        }
        self.transaction.commit().await
    }

    /// Does slow work, while showing the database that this program is not frozen.
    pub(super) async fn during<T: Send + 'static>(&mut self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let mut work = tokio::task::spawn_blocking(work);
        loop {
            match tokio::time::timeout(Duration::from_secs(2), &mut work).await {
                Ok(done) => return done.map_err(|error| DirectoryError::Failed(error.to_string())),
                Err(_) => self.transaction.script("SELECT 1").await?,
            }
        }
    }
}
