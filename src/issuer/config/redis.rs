//! The `redis` settings.

use redis::IntoConnectionInfo;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Address, seconds};
use crate::settings::{Reveal, Secret, Span, keywords};

/// Give one of `url`, `sentinel` and `cluster`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RedisEntry {
    /// One server: `redis://` or, for TLS, `rediss://`.
    pub url: Option<Address>,
    /// A master that Sentinel watches.
    pub sentinel: Option<SentinelEntry>,
    /// Some of a Redis Cluster's nodes.
    pub cluster: Option<Vec<Address>>,
    /// An ACL user.
    pub username: Option<String>,
    /// That user's password, or the server's.
    pub password: Option<Secret>,
    /// The CA certificates for TLS, in PEM, in place of the system's.
    pub ca: Option<Secret>,
    /// How long one operation may take.
    #[serde(default = "seconds::<1>")]
    pub timeout: Span,
    /// `dotnet` writes records as .NET's `IDistributedCache` does.
    #[serde(default)]
    pub layout: Layout,
    /// Put before every key. On a Cluster it needs a hash tag, and is `{erp-authz}:` by default.
    pub instance_name: Option<String>,
    /// What a revocation gets when the master has replicas and none confirms it: a warning, or 503.
    #[serde(default)]
    pub on_unconfirmed: OnUnconfirmed,
    /// What follows a loss of data that the issuer cannot repair: an error in the log, or the end of every credential.
    #[serde(default)]
    pub on_loss: OnLoss,
}

keywords! {
    #[derive(Default)]
    pub enum OnLoss { #[default] Warn = "warn", SignOut = "sign_out", }
}

keywords! {
    #[derive(Default)]
    pub enum OnUnconfirmed { #[default] Warn = "warn", Refuse = "refuse", }
}

keywords! {
    #[derive(Default)]
    pub enum Layout { #[default] Native = "native", Dotnet = "dotnet", }
}

/// Redis Sentinel.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SentinelEntry {
    /// The master's name.
    pub master: String,
    /// The sentinels. With `rediss://`, the master is reached by TLS too.
    pub urls: Vec<Address>,
    /// The master's database. It is 0 by default, whatever number a sentinel's address has.
    pub database: Option<u16>,
}

impl RedisEntry {
    /// A warning, if a sentinel's address has a database number that is not the one in use.
    pub fn ignored_database(&self, reveal: Reveal) -> Option<String> {
        let sentinel = self.sentinel.as_ref()?;
        let named = sentinel.urls.iter().filter_map(|it| it.text(reveal).ok()?.into_connection_info().ok());
        let used = i64::from(sentinel.database.unwrap_or(0));
        let ignored = named.map(|it| it.redis_settings().db()).find(|it| ![0, used].contains(it))?;
        Some(format!(
            "a sentinel's address names database {ignored}, and the issuer uses {used}, so it misses what other programs \
             revoke there; remove the number, or set `redis.sentinel.database`, which starts with an empty store"
        ))
    }
}
