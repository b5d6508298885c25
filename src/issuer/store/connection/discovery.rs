//! Asks the sentinels, or a Cluster's nodes, where the master is. All are asked at once, so that a frozen one
//! hides nothing. Our keys share one slot, so a Cluster too has one master for us.

use std::{collections::HashMap, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use redis::{
    AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, ProtocolVersion, Value, aio::MultiplexedConnection, cmd,
    from_redis_value_ref,
};
use tokio::time::{Instant, timeout_at};

use super::topology::{Servers, Topology};
use crate::issuer::store::StoreError;

/// How long the others may take once one has answered.
const STRAGGLERS: Duration = Duration::from_millis(200);
/// How long a sentinel that knows of no failover is disbelieved, after the last word from one that does.
const EPOCH_MEMORY: Duration = Duration::from_secs(30);
/// The most nodes of a Cluster that are asked besides the configured ones.
const MAX_PEERS: usize = 6;

/// Where one sentinel or Cluster node says the master is.
#[derive(Clone)]
pub struct Sighting {
    pub master: ConnectionInfo,
    pub has_replicas: bool,
    /// Sentinel's configuration epoch, which rises with each failover.
    epoch: u64,
    /// Other nodes of a Cluster, since the configured ones may be those that fail.
    peers: Vec<ConnectionInfo>,
}

pub struct Discovery {
    slot: u16,
    /// To the servers that answered last time, by address.
    connections: HashMap<String, MultiplexedConnection>,
    /// The sighting that is believed, and when it was last heard.
    believed: Option<(Sighting, Instant)>,
}

impl Discovery {
    pub fn new(hash_tag: &str) -> Self {
        let slot = crc16::State::<crc16::XMODEM>::calculate(hash_tag.as_bytes()) % 16384;
        Self { slot, connections: HashMap::new(), believed: None }
    }

    /// If nobody answers, the master is taken to be where it was.
    pub async fn find_master(&mut self, servers: &Servers, limit: Duration) -> Result<Sighting, StoreError> {
        let (sightings, cause) = self.ask_all(servers, limit).await;
        let believed = self.believed.as_ref();
        let rank = |sighting: &&Sighting| {
            let votes = sightings.iter().filter(|other| other.master.addr() == sighting.master.addr()).count();
            (sighting.epoch, votes, believed.is_some_and(|(it, _)| it.master.addr() == sighting.master.addr()))
        };
        let is_outdated = |sighting: &Sighting| {
            believed.is_some_and(|(it, heard)| sighting.epoch < it.epoch && heard.elapsed() < EPOCH_MEMORY)
        };
        if let Some(best) = sightings.iter().max_by_key(rank).filter(|it| !is_outdated(it)) {
            self.believed = Some((best.clone(), Instant::now()));
        }
        self.believed
            .as_ref()
            .map(|(sighting, _)| sighting.clone())
            .ok_or_else(|| StoreError::NoMaster(cause.to_string()))
    }

    /// Also gives a reason why some did not answer.
    async fn ask_all(&mut self, servers: &Servers, limit: Duration) -> (Vec<Sighting>, StoreError) {
        let peers = self.believed.iter().flat_map(|(sighting, _)| &sighting.peers);
        let peers = peers.filter(|peer| servers.seeds.iter().all(|seed| seed.addr() != peer.addr())).take(MAX_PEERS);
        let (mut open, mut asking) = (std::mem::take(&mut self.connections), FuturesUnordered::new());
        for server in servers.seeds.iter().chain(peers) {
            asking.push(ask(servers, server, open.remove(&server.addr().to_string()), self.slot));
        }
        let (mut sightings, mut cause, mut deadline) =
            (Vec::new(), StoreError::TimedOut(limit), Instant::now() + limit);
        while let Ok(Some(answer)) = timeout_at(deadline, asking.next()).await {
            match answer {
                Ok((address, connection, sighting)) => {
                    self.connections.insert(address, connection);
                    sightings.push(sighting);
                    deadline = deadline.min(Instant::now() + STRAGGLERS);
                }
                Err(error) => cause = error,
            }
        }
        (sightings, cause)
    }
}

async fn ask(
    servers: &Servers,
    server: &ConnectionInfo,
    open: Option<MultiplexedConnection>,
    slot: u16,
) -> Result<(String, MultiplexedConnection, Sighting), StoreError> {
    let mut connection = match open {
        Some(connection) => connection,
        None => servers.connect(server.clone(), ProtocolVersion::RESP2, AsyncConnectionConfig::new()).await?,
    };
    let sighting = match &servers.topology {
        Topology::Sentinel { master } => ask_sentinel(servers, &mut connection, master).await?,
        Topology::Cluster | Topology::Single => {
            let ranges: Vec<Vec<Value>> = cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
            slot_owner(servers, server, &ranges, slot)
        }
    };
    let sighting = sighting.ok_or_else(|| StoreError::NoMaster(format!("{} knows none", server.addr())))?;
    Ok((server.addr().to_string(), connection, sighting))
}

async fn ask_sentinel(
    servers: &Servers,
    sentinel: &mut MultiplexedConnection,
    name: &str,
) -> Result<Option<Sighting>, StoreError> {
    let masters: Vec<HashMap<String, String>> = cmd("SENTINEL").arg("MASTERS").query_async(sentinel).await?;
    let Some(fields) = masters.iter().find(|it| it.get("name").is_some_and(|it| it == name)) else { return Ok(None) };
    let number = |field: &str| fields.get(field).and_then(|it| it.parse::<u64>().ok()).unwrap_or(0);
    // The sentinel that leads a failover lists the new epoch with the old address until the end.
    let address = if fields.get("flags").is_some_and(|it| it.contains("failover_in_progress")) {
        cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(sentinel).await?
    } else {
        fields.get("ip").cloned().zip(u16::try_from(number("port")).ok())
    };
    Ok(address.map(|(host, port)| Sighting {
        master: servers.at(host, port),
        has_replicas: number("num-slaves") > 0,
        epoch: number("config-epoch"),
        peers: Vec::new(),
    }))
}

/// Each range is its first slot, its last slot, its master and its replicas.
fn slot_owner(servers: &Servers, asked: &ConnectionInfo, ranges: &[Vec<Value>], slot: u16) -> Option<Sighting> {
    let node = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else { return None };
        // A node with no name is on the host that was asked.
        let host = from_redis_value_ref::<String>(host).ok().filter(|it| !it.is_empty());
        let host = host.or_else(|| match asked.addr() {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => Some(host.clone()),
            _ => None,
        });
        Some(servers.at(host?, from_redis_value_ref(port).ok()?))
    };
    let (master, replicas) = ranges.iter().find_map(|range| match range.as_slice() {
        [Value::Int(first), Value::Int(last), master, replicas @ ..] if (*first..=*last).contains(&slot.into()) => {
            Some((master, replicas))
        }
        _ => None,
    })?;
    let mut peers: Vec<ConnectionInfo> = Vec::new();
    for peer in replicas.iter().chain(ranges.iter().filter_map(|range| range.get(2))).filter_map(node) {
        if peers.len() < MAX_PEERS && peers.iter().all(|known| known.addr() != peer.addr()) {
            peers.push(peer);
        }
    }
    Some(Sighting { master: node(master)?, has_replicas: !replicas.is_empty(), epoch: 0, peers })
}
