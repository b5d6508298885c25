//! Envoy, fed through files that it watches. A new policy replaces only the filter, so no connection is drained.

use std::{
    io::{Read, Write},
    net::SocketAddr,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::bail;
use serde_json::{Value, json};

use super::{inputs::Inputs, processes::Process};
use crate::cli::{project::FILTER_NAME, render::envoy};

/// Each file in the order in which it is replaced, with its resources' type and its statistics' prefix.
const FEEDS: [(&str, &str, &str); 4] = [
    ("clusters.json", "cluster.v3.Cluster", "cluster_manager.cds"),
    ("routes.json", "route.v3.RouteConfiguration", "rds.erp"),
    ("filter.json", "core.v3.TypedExtensionConfig", "extension_config_discovery.http_filter.erp_authz"),
    ("listeners.json", "listener.v3.Listener", "listener_manager.lds"),
];

/// The text of each of [`FEEDS`].
pub type Feeds = Vec<String>;

pub struct Proxy {
    pub folder: PathBuf,
    pub wasm: PathBuf,
    pub edge: SocketAddr,
    /// Leads to the internal port of whichever issuer is current.
    pub internal: SocketAddr,
}

impl Proxy {
    fn source(&self, file: &str) -> Value {
        json!({"path_config_source": {"path": self.folder.join(file)}})
    }

    /// The admin shows the filter's secrets, so it gets no port.
    pub fn bootstrap(&self) -> anyhow::Result<Value> {
        envoy::hardened([
            ("node", json!({"id": "erp-authz", "cluster": "erp-authz"})),
            ("admin", json!({"address": {"pipe": {"path": self.folder.join("admin")}}})),
            (
                "dynamic_resources",
                json!({"cds_config": self.source("clusters.json"), "lds_config": self.source("listeners.json")}),
            ),
        ])
    }

    pub fn feeds(&self, inputs: &Inputs, [public, internal]: [SocketAddr; 2]) -> anyhow::Result<Feeds> {
        let project = &inputs.project;
        let variables = json!({"key_values": inputs.filter_variables()});
        let filter = envoy::wasm_filter(&project.config, &self.wasm.to_string_lossy(), variables);
        let discovered = json!({"name": FILTER_NAME, "config_discovery": {
            "config_source": self.source("filter.json"),
            "type_urls": [filter.pointer("/typed_config/@type")],
        }});
        let routes = json!({"route_config_name": "erp", "config_source": self.source("routes.json")});
        let relay = json!({"name": "internal", "address": envoy::address(self.internal), "filter_chains": [{"filters": [{
            "name": "envoy.filters.network.tcp_proxy",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy",
                "stat_prefix": "internal", "cluster": &*project.policy.issuer.cluster,
            },
        }]}]});
        let resources = [
            envoy::all_clusters(project, public, internal)?,
            vec![envoy::route_config(project)],
            vec![filter],
            vec![envoy::listener(project, self.edge, discovered, ("rds", routes))?, relay],
        ];
        let text = |(mut resources, (_, kind, _)): (Vec<Value>, (&str, &str, &str))| {
            for resource in resources.iter_mut().filter_map(Value::as_object_mut) {
                // Else a second Envoy would silently share the port.
                resource.extend(kind.ends_with("Listener").then(|| ("enable_reuse_port".into(), false.into())));
                resource.insert("@type".into(), format!("type.googleapis.com/envoy.config.{kind}").into());
            }
            format!("{:#}", json!({"resources": resources}))
        };
        Ok(resources.into_iter().zip(FEEDS).map(text).collect())
    }

    pub fn write(&self, feeds: &Feeds) -> std::io::Result<()> {
        FEEDS.iter().zip(feeds).try_for_each(|((file, ..), text)| replace(&self.folder.join(file), text))
    }

    /// The sum of the statistics whose names end so. `None` while Envoy does not answer.
    fn count(&self, ending: &str) -> Option<u64> {
        let (mut admin, mut page) = (UnixStream::connect(self.folder.join("admin")).ok()?, String::new());
        admin.set_read_timeout(Some(Duration::from_secs(1))).ok()?;
        write!(admin, "GET /stats?filter={ending}$ HTTP/1.1\r\nhost: admin\r\nconnection: close\r\n\r\n").ok()?;
        admin.read_to_string(&mut page).ok()?;
        let values = page.split_once("\r\n\r\n")?.1.lines().filter_map(|it| it.split_once(": ")?.1.parse::<u64>().ok());
        Some(values.sum())
    }

    /// How many versions of a feed were taken, and how many refused.
    async fn outcomes(
        &self,
        envoy: &mut Process,
        prefix: &str,
        after: Option<(u64, u64)>,
    ) -> anyhow::Result<(u64, u64)> {
        let mut now = None;
        let read = || {
            self.count(&format!("{prefix}.update_success"))
                .zip(self.count(&format!("{prefix}.update_(rejected|failure)")))
        };
        envoy
            .until("read its configuration", async || {
                now = read();
                now.is_some() && now != after
            })
            .await?;
        Ok(now.unwrap_or_default())
    }

    pub async fn until_ready(&self, envoy: &mut Process) -> anyhow::Result<()> {
        envoy.until("start", async || self.count("listener_manager.workers_started") == Some(1)).await?;
        for (.., prefix) in FEEDS {
            if self.outcomes(envoy, prefix, None).await?.1 > 0 {
                bail!(refusal(envoy));
            }
        }
        Ok(())
    }

    /// Replaces the files that differ, each once Envoy has taken the one before.
    pub async fn apply(&self, envoy: &mut Process, feeds: &Feeds) -> anyhow::Result<()> {
        for ((file, _, prefix), text) in FEEDS.iter().zip(feeds) {
            let path = self.folder.join(file);
            if std::fs::read_to_string(&path)? != *text {
                let before = self.outcomes(envoy, prefix, None).await?;
                replace(&path, text)?;
                if self.outcomes(envoy, prefix, Some(before)).await?.1 > before.1 {
                    bail!(refusal(envoy));
                }
                envoy.until("warm its clusters", async || self.count("warming_clusters") == Some(0)).await?;
            }
        }
        Ok(())
    }
}

fn refusal(envoy: &Process) -> String {
    let log = envoy.log();
    let cause =
        log.lines().rfind(|it| it.contains("Filesystem config update")).and_then(|it| it.split_once("config update"));
    format!("Envoy refused the configuration:{:.600}", cause.map_or(" see envoy.log", |(_, cause)| cause))
}

/// In one step, which is what Envoy watches for.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let draft = path.with_extension("new");
    std::fs::write(&draft, text)?;
    std::fs::rename(draft, path)
}
