//! `deploy`: the part of `filter.yaml` that only `render` and `up` read. It never reaches the filter.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{
    issuer::outbound::parse_url,
    settings::{self, ConfigError, ensure},
};

pub const KEY: &str = "deploy";

/// What `erp-authz render` and `erp-authz up` need beside the policy. The filter never gets it.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Deploy {
    /// The service's address, such as `http://127.0.0.1:8000`.
    pub service: Option<String>,
    /// Where Envoy listens.
    pub listen: SocketAddr,
    /// Where Envoy's admin listens.
    pub admin: SocketAddr,
    /// The filter's file, as Envoy finds it.
    pub wasm: Option<String>,
    /// The CA certificates for https addresses, as Envoy finds them.
    pub ca: Option<String>,
    /// Clusters' addresses by name, in place of those that follow from the two files.
    pub clusters: BTreeMap<String, String>,
    /// Paths among the issuer's that the service answers.
    pub service_paths: Vec<String>,
    /// Envoy routes, after the issuer's and before the service's.
    pub routes: Vec<Map<String, Value>>,
    /// Envoy HTTP filters, before this one.
    pub http_filters: Vec<Map<String, Value>>,
    /// Settings of Envoy's HTTP connection manager, each in place of the usual one.
    pub connection_manager: Map<String, Value>,
    /// The directory file that `up` imports.
    pub directory: Option<String>,
    /// The Kubernetes namespace of the service and the issuer.
    pub namespace: String,
    /// The filter's OCI image.
    pub image: Option<String>,
    /// The labels of the pods whose sidecars get the filter.
    pub selector: BTreeMap<String, String>,
    /// The HTTPRoute that gets the filter in Envoy Gateway.
    pub http_route: String,
}

impl Default for Deploy {
    fn default() -> Self {
        Self {
            service: None,
            listen: ([127, 0, 0, 1], 10_000).into(),
            admin: ([127, 0, 0, 1], 9901).into(),
            wasm: None,
            ca: None,
            clusters: BTreeMap::new(),
            service_paths: Vec::new(),
            routes: Vec::new(),
            http_filters: Vec::new(),
            connection_manager: Map::new(),
            directory: None,
            namespace: "erp".into(),
            image: None,
            selector: [("erp-authz".into(), "enabled".into())].into(),
            http_route: "erp".into(),
        }
    }
}

impl Deploy {
    /// From a whole `filter.yaml`.
    pub fn of(file: &Value) -> Result<Self, ConfigError> {
        let Some(written) = file.get(KEY).filter(|it| !it.is_null()) else { return Ok(Self::default()) };
        settings::read(written).and_then(Self::checked).map_err(|it| it.under(KEY))
    }

    fn checked(self) -> Result<Self, ConfigError> {
        let clusters = self.clusters.iter().map(|(name, url)| (format!("clusters.{name}"), url));
        for (place, url) in self.service.iter().map(|url| ("service".into(), url)).chain(clusters) {
            Origin::alone(url).map_err(|why| ConfigError::new(place, why))?;
        }
        for (n, path) in self.service_paths.iter().enumerate() {
            ensure(path.starts_with('/'), &format!("service_paths[{n}]"), "a path starts with /")?;
        }
        ensure(!self.selector.is_empty(), "selector", "with no label, the issuer's own pods would get the filter")?;
        for key in ["http_filters", "route_config", "rds"] {
            let is_free = !self.connection_manager.contains_key(key);
            ensure(is_free, &format!("connection_manager.{key}"), "use `deploy.http_filters` or `deploy.routes`")?;
        }
        Ok(self)
    }
}

/// Where a cluster leads.
#[derive(Clone, PartialEq)]
pub struct Origin {
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

impl Origin {
    pub fn of(url: &str) -> Result<Self, &'static str> {
        let url = parse_url(url)?;
        let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or("expected a host")?;
        if host.contains(['{', '}']) {
            return Err("one cluster cannot reach a host for each tenant; give its address in `deploy.clusters`");
        }
        Ok(Self { host: host.trim_matches(['[', ']']).into(), port, tls: url.scheme() == "https" })
    }

    /// Refuses the parts of an address that a cluster would silently drop.
    pub fn alone(url: &str) -> Result<Self, &'static str> {
        let parsed = parse_url(url)?;
        let is_bare = parsed.as_str().trim_end_matches('/') == parsed.origin().ascii_serialization();
        if is_bare {
            Self::of(url)
        } else {
            Err("give only a scheme, a host and a port, such as http://127.0.0.1:8000")
        }
    }

    /// How a program on the same machine reaches a listener.
    pub fn local(listener: SocketAddr) -> Self {
        let host = if listener.ip().is_unspecified() { "127.0.0.1".into() } else { listener.ip().to_string() };
        Self { host, port: listener.port(), tls: false }
    }

    pub fn is_ip(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok()
    }
}
