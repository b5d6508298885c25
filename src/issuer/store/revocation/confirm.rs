//! Waits until a replica has a revocation, so that a failover cannot undo it.
//!
//! The proof is the replica's offset in ROLE. WAIT only makes the replica report that at once, and not at its
//! next turn, which comes each second. Some managed services have no ROLE, and there WAIT's own count is the proof.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use redis::{Cmd, cmd};
use tokio::time::{Instant, sleep};

use crate::{
    issuer::{
        config::OnUnconfirmed,
        store::{Store, StoreError, connection::Connector, history::Written},
    },
    response::{Code, Refusal},
};

const CONFIRM_WITHIN: Duration = Duration::from_millis(1500);
/// How long one WAIT lasts, or the pause in its place.
const WAIT: Duration = Duration::from_millis(50);
/// A master whose last replica left this recently is taken to have lost it, not to stand alone.
const REPLICA_MEMORY: Duration = Duration::from_secs(600);

/// A change that is in effect, and what its caller must be told all the same.
#[must_use]
#[derive(Default)]
pub struct Receipt {
    /// No replica has the change, so a failover could undo it.
    pub is_unconfirmed: bool,
    /// Why the caller must repeat the request.
    pub refusal: Option<Refusal>,
}

impl Receipt {
    pub fn and(self, other: Self) -> Self {
        Self { is_unconfirmed: self.is_unconfirmed || other.is_unconfirmed, refusal: self.refusal.or(other.refusal) }
    }

    pub fn check(&self) -> Result<(), Refusal> {
        self.refusal.clone().map_or(Ok(()), Err)
    }
}

pub struct Confirmer {
    on_unconfirmed: OnUnconfirmed,
    /// WAIT blocks, so it has a connection of its own. One WAIT serves all who queue for it.
    waiting: tokio::sync::Mutex<Connector>,
    replica_seen: Mutex<Option<Instant>>,
}

impl Confirmer {
    pub fn new(on_unconfirmed: OnUnconfirmed, waiting: Connector) -> Self {
        Self { on_unconfirmed, waiting: waiting.into(), replica_seen: Mutex::new(None) }
    }

    fn note_replica(&self) {
        *self.replica_seen.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    fn had_replica_lately(&self) -> bool {
        self.replica_seen.lock().unwrap_or_else(PoisonError::into_inner).is_some_and(|it| it.elapsed() < REPLICA_MEMORY)
    }
}

impl Store {
    /// For a request that finds its revocation already made: the first attempt may have gone unconfirmed.
    pub async fn confirm_earlier_writes(&self) -> Result<Receipt, StoreError> {
        let ((), written) = self.write(&self.barrier()).await?;
        Ok(self.confirm(written).await)
    }

    pub async fn confirm(&self, written: Written) -> Receipt {
        let must_refuse = self.confirmer.on_unconfirmed == OnUnconfirmed::Refuse;
        // Where the server will not say whether it has replicas, `refuse` is the operator's word that it has.
        let is_presumed = self.count_replicas(&written).await.is_none() && must_refuse;
        if !(is_presumed || self.confirmer.had_replica_lately() || self.master.has_replicas()) {
            return Receipt::default();
        }
        let replicated = async {
            match &written.replication {
                Some(replication) => self.until_offset_is_reported(&written, replication.offset).await,
                None => self.until_wait_counts_one(&written).await,
            }
        };
        let Err(cause) = self.master.bounded(CONFIRM_WITHIN, replicated).await else { return Receipt::default() };
        tracing::warn!(%cause, "no Redis replica confirmed a revocation, so a failover could undo it");
        self.metrics.unconfirmed.inc();
        let refusal = Refusal::new(Code::Unavailable, "No replica confirmed the change; try again.");
        Receipt { is_unconfirmed: true, refusal: must_refuse.then_some(refusal) }
    }

    /// The replicas that are connected to the master. `None` if the server has neither ROLE nor INFO to say.
    pub(in crate::issuer::store) async fn count_replicas(&self, written: &Written) -> Option<usize> {
        let count = match &written.replication {
            Some(replication) => replication.replica_offsets.len(),
            None => self.info("replication").await.ok()?.get("connected_slaves")?,
        };
        if count > 0 {
            self.confirmer.note_replica();
        }
        Some(count)
    }

    async fn until_offset_is_reported(&self, written: &Written, offset: u64) -> Result<(), StoreError> {
        loop {
            let waiting = self.confirmer.waiting.lock().await;
            // On the connection that wrote, since another server's offsets would mean nothing.
            match written.link.replication().await?.replica_offsets.into_iter().max() {
                Some(reported) if reported >= offset => return Ok(()),
                Some(_) => {}
                None => return Err(StoreError::NoReplica),
            }
            if self.write_and_wait(&waiting, written).await.is_err() {
                sleep(WAIT).await;
            }
        }
    }

    async fn until_wait_counts_one(&self, written: &Written) -> Result<(), StoreError> {
        loop {
            if self.write_and_wait(&*self.confirmer.waiting.lock().await, written).await? > 0 {
                return Ok(());
            }
        }
    }

    /// Gives the number of replicas that have `written`. WAIT waits only for its own connection's writes, so one is
    /// made there first.
    async fn write_and_wait(&self, waiting: &Connector, written: &Written) -> Result<u64, StoreError> {
        let operation = |link| async move {
            if !self.write_after(&link, written).await? {
                return Err(StoreError::Moved);
            }
            link.command(&wait_for_one_replica()).await
        };
        waiting.run_blocking(operation, WAIT).await
    }
}

fn wait_for_one_replica() -> Cmd {
    let mut wait = cmd("WAIT");
    wait.arg(1).arg(WAIT.as_millis() as u64);
    wait
}
