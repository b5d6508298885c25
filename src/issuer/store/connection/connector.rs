//! A connection to the master, made again whenever it fails or the master moves.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, ProtocolVersion, ScriptInvocation};
use tokio::time::Instant;

use super::{link::Link, master::Master};
use crate::issuer::store::StoreError;

pub struct Connector {
    master: Arc<Master>,
    timeout: Duration,
    current: Mutex<Option<Link>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Connector {
    pub fn new(master: &Arc<Master>) -> Self {
        Self {
            master: master.clone(),
            timeout: master.timeout,
            current: Mutex::default(),
            connecting: Default::default(),
        }
    }

    /// For a script that neither lets anyone in nor withdraws anything, so that no loss in Redis concerns it.
    pub async fn script<T: FromRedisValue>(&self, call: &ScriptInvocation<'_>) -> Result<T, StoreError> {
        self.run(|link| async move { Ok(link.script(call).await?.0) }).await
    }

    pub async fn command<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.run(|link| async move { link.command(command).await }).await
    }

    /// Runs an operation that Redis holds for up to `blocks_for`, once. If the caller stops waiting, the connection is
    /// closed, since any later command would queue behind this one.
    pub async fn run_blocking<T, F>(&self, operation: impl Fn(Link) -> F, blocks_for: Duration) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let alone = |link: Link| async {
            *self.slot() = None;
            let reply = operation(link.clone()).await;
            // If the connection has failed, `attempt` retires it.
            *self.slot() = Some(link);
            reply
        };
        self.attempt(&alone, self.timeout + blocks_for).await
    }

    /// Every operation is safe to send twice, so one that meets a dead connection is sent again on a new one.
    pub async fn run<T, F>(&self, operation: impl Fn(Link) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let began = Instant::now();
        match self.attempt(&operation, self.timeout).await {
            Err(error) if error.needs_new_connection() && began.elapsed() < self.timeout => {
                self.attempt(&operation, self.timeout.saturating_sub(began.elapsed())).await
            }
            result => result,
        }
    }

    async fn attempt<T, F>(&self, operation: &impl Fn(Link) -> F, limit: Duration) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let mut used = None;
        let attempt = async { operation(used.insert(self.link().await?).clone()).await };
        let result = self.master.bounded(limit, attempt).await;
        if let Some(link) = used.filter(|_| result.as_ref().is_err_and(StoreError::needs_new_connection)) {
            self.master.note_failure(&link);
        }
        result
    }

    fn slot(&self) -> MutexGuard<'_, Option<Link>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn link(&self) -> Result<Link, StoreError> {
        let current = || self.slot().clone().filter(|link| self.master.is_current(link));
        if let Some(link) = current() {
            return Ok(link);
        }
        let _turn = self.connecting.lock().await;
        if let Some(link) = current() {
            return Ok(link);
        }
        *self.slot() = None;
        let link = self.master.connect(ProtocolVersion::RESP2, AsyncConnectionConfig::new()).await?;
        *self.slot() = Some(link.clone());
        Ok(link)
    }
}
