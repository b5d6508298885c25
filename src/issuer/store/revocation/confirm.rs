//! Waits until a replica has a revocation, so that a failover cannot undo it.
//!
//! The proof is the replica's offset in ROLE. WAIT only makes the replica report that at once, and not at its
//! next turn, which comes each second. So this works where the ACL lacks WAIT, only more slowly.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use redis::{FromRedisValue, ScriptInvocation, cmd};
use tokio::time::{Instant, sleep};

use crate::{
    issuer::{
        config::OnUnconfirmed,
        store::{
            Store, StoreError,
            connection::{Connector, Link, Replication},
        },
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

/// A change that the master has made.
#[must_use]
pub struct Written {
    link: Link,
    replication: Replication,
}

impl Confirmer {
    pub fn new(on_unconfirmed: OnUnconfirmed, waiting: Connector) -> Self {
        Self { on_unconfirmed, waiting: waiting.into(), replica_seen: Mutex::new(None) }
    }

    /// Whether the master has a replica, or lately had one.
    fn note_replicas(&self, replication: &Replication) -> bool {
        let mut seen = self.replica_seen.lock().unwrap_or_else(PoisonError::into_inner);
        if !replication.replica_offsets.is_empty() {
            *seen = Some(Instant::now());
        }
        seen.is_some_and(|it| it.elapsed() < REPLICA_MEMORY)
    }
}

impl Store {
    /// Runs a script whose result may be given to [`Self::confirm`].
    pub(in crate::issuer::store) async fn write<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> Result<(T, Written), StoreError> {
        let write = |link: Link| async move {
            let (result, replication) = link.script(call).await?;
            self.confirmer.note_replicas(&replication);
            Ok((result, Written { link, replication }))
        };
        self.commands.run(write).await
    }

    /// For a request that finds its revocation already made: the first attempt may have gone unconfirmed.
    pub async fn confirm_earlier_writes(&self) -> Result<Receipt, StoreError> {
        Ok(self.confirm(self.write::<()>(&self.barrier()).await?.1).await)
    }

    pub async fn confirm(&self, written: Written) -> Receipt {
        if !self.confirmer.note_replicas(&written.replication) && !self.master.has_replicas() {
            return Receipt::default();
        }
        let Err(cause) = self.master.bounded(CONFIRM_WITHIN, self.until_replicated(&written)).await else {
            return Receipt::default();
        };
        tracing::warn!(%cause, "no Redis replica confirmed a revocation, so a failover could undo it");
        self.metrics.unconfirmed.inc();
        let refusal = Refusal::new(Code::Unavailable, "No replica confirmed the change; try again.");
        let refusal = (self.confirmer.on_unconfirmed == OnUnconfirmed::Refuse).then_some(refusal);
        Receipt { is_unconfirmed: true, refusal }
    }

    async fn until_replicated(&self, Written { link, replication }: &Written) -> Result<(), StoreError> {
        let mut wait = cmd("WAIT");
        wait.arg(1).arg(WAIT.as_millis() as u64);
        loop {
            let waiting = self.confirmer.waiting.lock().await;
            // On the connection that wrote, since another server's offsets would mean nothing.
            match link.replication().await?.replica_offsets.into_iter().max() {
                Some(offset) if offset >= replication.offset => return Ok(()),
                Some(_) => {}
                None => return Err(StoreError::NoReplica),
            }
            // WAIT waits for its own connection's writes, so that needs one.
            let has_waited = waiting.script::<()>(&self.barrier()).await.is_ok()
                && waiting.blocking_command::<u64>(&wait, WAIT).await.is_ok();
            if !has_waited {
                sleep(WAIT).await;
            }
        }
    }
}

impl Written {
    pub fn replicas(&self) -> usize {
        self.replication.replica_offsets.len()
    }
}
