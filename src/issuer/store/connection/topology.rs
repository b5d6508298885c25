//! How Redis is deployed, and how to log in to each of its servers.

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion,
    RedisConnectionInfo, RedisResult, TlsCertificates, aio::MultiplexedConnection, io::tcp::TcpSettings,
};

use crate::{
    issuer::config::{Address, RedisEntry},
    settings::{ConfigError, Reveal, ensure},
    token::pem_damage,
};

pub enum Topology {
    Single,
    Sentinel { master: String },
    Cluster,
}

pub struct Servers {
    pub topology: Topology,
    /// The sentinels, or the Cluster's configured nodes.
    pub seeds: Vec<ConnectionInfo>,
    /// The one server. Otherwise, the login and the TLS settings of the servers that the seeds name.
    pub template: ConnectionInfo,
    ca: Option<TlsCertificates>,
}

impl Servers {
    pub fn load(entry: &RedisEntry, reveal: Reveal) -> Result<Self, ConfigError> {
        let password = entry.password.as_ref().map(|it| it.text(reveal));
        let password = password.transpose().map_err(|why| ConfigError::new("password", why))?;
        let ca = entry.ca.as_ref().map(|it| it.text(reveal)).transpose().map_err(|why| ConfigError::new("ca", why))?;
        let begins = |line: &str| line.trim_end().ends_with("BEGIN CERTIFICATE-----");
        if let Some(text) = ca.as_deref().filter(|text| !text.split(['\r', '\n']).any(begins)) {
            return Err(ConfigError::new("ca", pem_damage(text).unwrap_or("expected certificates in PEM")));
        }
        let ca = ca.map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem.into()) });
        let node = |address: &Address, place: &str| {
            let url = address.text(reveal).map_err(|why| ConfigError::new(place, why))?;
            let node = url
                .into_connection_info()
                .map_err(|_| ConfigError::new(place, "expected a redis:// or rediss:// address"))?;
            ensure(ca.is_none() || is_tls(&node), place, "with `ca`, this must be a rediss:// address")?;
            Ok::<_, ConfigError>(node)
        };
        // Also gives the one whose scheme the other servers share.
        let nodes = |addresses: &[Address], place: &str| {
            let nodes = addresses.iter().map(|address| node(address, place)).collect::<Result<Vec<_>, _>>()?;
            let model = nodes.iter().find(|it| is_tls(it)).or(nodes.first()).cloned();
            Ok::<_, ConfigError>((model.ok_or_else(|| ConfigError::new(place, "give at least one address"))?, nodes))
        };
        let with_login = |node: ConnectionInfo| {
            let mut settings = node.redis_settings().clone();
            settings = entry.username.iter().fold(settings, |it, name| it.set_username(name));
            node.set_redis_settings(password.iter().fold(settings, |it, password| it.set_password(password)))
        };
        let (topology, seeds, template) = match (&entry.url, &entry.sentinel, &entry.cluster) {
            (Some(url), None, None) => (Topology::Single, Vec::new(), node(url, "url")?),
            (None, Some(sentinel), None) => {
                let (model, sentinels) = nodes(&sentinel.urls, "sentinel.urls")?;
                // The sentinels' own login is in their URLs. The first one's serves for those that have none.
                let shared = sentinels.first().unwrap_or(&model).redis_settings().clone();
                let seeds = sentinels.into_iter().map(|seed| {
                    let login = Some(seed.redis_settings()).filter(|it| it.password().is_some()).unwrap_or(&shared);
                    let login = login.clone().set_db(0);
                    seed.set_redis_settings(login)
                });
                let topology = Topology::Sentinel { master: sentinel.master.clone() };
                (
                    topology,
                    seeds.collect(),
                    model.set_redis_settings(
                        RedisConnectionInfo::default().set_db(sentinel.database.unwrap_or(0).into()),
                    ),
                )
            }
            (None, None, Some(cluster)) => {
                let (model, seeds) = nodes(cluster, "cluster")?;
                (Topology::Cluster, seeds.into_iter().map(with_login).collect(), model)
            }
            _ => return Err(ConfigError::new("", "give one of `url`, `sentinel` and `cluster`")),
        };
        let servers = Self { topology, seeds, template: with_login(template), ca };
        servers.client(servers.template.clone()).map_err(|error| ConfigError::new("", error))?;
        Ok(servers)
    }

    /// A server that a seed has named.
    pub fn at(&self, host: String, port: u16) -> ConnectionInfo {
        self.template.clone().set_addr(match self.template.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        })
    }

    /// It has no time limit, since the caller's covers everything.
    pub async fn connect(
        &self,
        server: ConnectionInfo,
        protocol: ProtocolVersion,
        config: AsyncConnectionConfig,
    ) -> RedisResult<MultiplexedConnection> {
        let settings = server.redis_settings().clone().set_protocol(protocol);
        let server = server.set_redis_settings(settings).set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let config = config.set_connection_timeout(None).set_response_timeout(None);
        Box::pin(self.client(server)?.get_multiplexed_async_connection_with_config(&config)).await
    }

    fn client(&self, server: ConnectionInfo) -> RedisResult<Client> {
        match self.ca.clone() {
            Some(ca) => Client::build_with_tls(server, ca),
            None => Client::open(server),
        }
    }
}

fn is_tls(node: &ConnectionInfo) -> bool {
    matches!(node.addr(), ConnectionAddr::TcpTls { .. })
}
