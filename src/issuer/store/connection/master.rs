//! Where the master is. All of the issuer's connections share this, so that they move together.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    time::Duration,
};

use redis::{AsyncConnectionConfig, ConnectionInfo, ProtocolVersion};
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep, timeout},
};

use super::{
    discovery::Discovery,
    link::Link,
    topology::{Servers, Topology},
};
use crate::issuer::store::StoreError;

/// How often the seeds are asked. A master that was replaced may go on answering, from old data.
const FOLLOW: Duration = Duration::from_millis(400);
/// Connections that are made this close together share one answer from the seeds.
const REUSE: Duration = Duration::from_millis(100);

pub struct Master {
    servers: Servers,
    pub timeout: Duration,
    /// With the last answer, and when it came.
    discovery: Mutex<(Discovery, Option<(ConnectionInfo, Instant)>)>,
    has_replicas: AtomicBool,
    /// A connection of an earlier generation may lead to a former master, and is replaced.
    generation: AtomicU64,
    moved: watch::Sender<()>,
}

impl Master {
    pub fn new(servers: Servers, hash_tag: &str, timeout: Duration) -> Self {
        let (has_replicas, generation, moved) = Default::default();
        let discovery = Mutex::new((Discovery::new(hash_tag), None));
        Self { servers, timeout, discovery, has_replicas, generation, moved }
    }

    pub async fn connect(&self, protocol: ProtocolVersion, config: AsyncConnectionConfig) -> Result<Link, StoreError> {
        let (server, generation) = self.locate().await?;
        Link::new(self.servers.connect(server, protocol, config).await?, generation).await
    }

    /// Notices a failover. Runs for as long as the issuer does.
    pub async fn follow(&self) {
        if matches!(self.servers.topology, Topology::Single) {
            return;
        }
        loop {
            sleep(FOLLOW).await;
            // Whoever needs a connection reports the failure.
            let _ = self.locate().await;
        }
    }

    /// The master, and the generation in which it is so.
    pub async fn locate(&self) -> Result<(ConnectionInfo, u64), StoreError> {
        if let Topology::Single = self.servers.topology {
            return Ok((self.servers.template.clone(), self.generation.load(Ordering::SeqCst)));
        }
        let (discovery, last) = &mut *self.discovery.lock().await;
        if let Some((server, _)) = last.as_ref().filter(|(_, found)| found.elapsed() < REUSE) {
            return Ok((server.clone(), self.generation.load(Ordering::SeqCst)));
        }
        // Half, so that there is time to connect even if every seed is frozen.
        let sighting = discovery.find_master(&self.servers, self.timeout / 2).await?;
        self.has_replicas.store(sighting.has_replicas, Ordering::Relaxed);
        let former = last.replace((sighting.master.clone(), Instant::now()));
        if former.is_some_and(|(former, _)| former.addr() != sighting.master.addr()) {
            tracing::warn!(master = %sighting.master.addr(), "Redis has a new master");
            self.generation.fetch_add(1, Ordering::SeqCst);
            self.moved.send_replace(());
        }
        Ok((sighting.master, self.generation.load(Ordering::SeqCst)))
    }

    /// Ends `operation` when its time is up, or when the master moves.
    pub async fn bounded<T>(
        &self,
        limit: Duration,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let mut moved = self.moved.subscribe();
        tokio::select! {
            result = timeout(limit, operation) => result.unwrap_or(Err(StoreError::TimedOut(limit))),
            _ = moved.changed() => Err(StoreError::Moved),
        }
    }

    pub fn is_current(&self, link: &Link) -> bool {
        link.generation == self.generation.load(Ordering::SeqCst)
    }

    /// Retires every connection, since one address may lead to another server by now.
    pub fn note_failure(&self, link: &Link) {
        self.generation.fetch_max(link.generation + 1, Ordering::SeqCst);
    }

    /// Whether the seeds know of a replica, connected or not.
    pub fn has_replicas(&self) -> bool {
        self.has_replicas.load(Ordering::Relaxed)
    }
}
