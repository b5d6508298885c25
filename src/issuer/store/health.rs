//! Watches for the states of Redis that do harm without failing a lookup.

use std::{sync::atomic::Ordering, time::Duration};

use prometheus_client::metrics::gauge::Gauge;
use redis::{InfoDict, cmd};
use serde_json::json;
use tokio::time::sleep;

use super::{Store, StoreError, script};
use crate::issuer::activity::Activity;

const PROBE_EVERY: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);
/// The eviction policy is read once in this many probes.
const PROBES_PER_POLICY: u64 = 5;

pub(super) struct Probe {
    /// Why Redis takes no new record, if it does not.
    pub write_refusal: Option<String>,
    /// Redis's own time, in seconds.
    pub time: u64,
    /// By how many seconds the latest stamp is later than that.
    pub clock_ahead: u64,
    /// `None` if the server does not say.
    pub replicas: Option<usize>,
}

impl Store {
    /// Follows the master, and keeps the gauges true. Runs for as long as the issuer does.
    pub async fn monitor(&self, activity: &Activity) {
        tokio::join!(self.master.follow(), self.keep_probing(activity));
    }

    /// Whether the connection that lookups use reached the master when it was last tried.
    pub fn is_reachable(&self) -> bool {
        self.reachable.load(Ordering::Relaxed)
    }

    async fn keep_probing(&self, activity: &Activity) {
        let (mut probes, mut policy_hidden) = (0u64, false);
        loop {
            let probe = self.probe().await;
            self.reachable.store(probe.is_ok(), Ordering::Relaxed);
            let Ok(Probe { write_refusal, clock_ahead, .. }) = probe else {
                // The next server may have other settings.
                probes = 0;
                sleep(RETRY).await;
                continue;
            };
            if rose(&self.metrics.refusing_writes, write_refusal.is_some().into()) {
                tracing::warn!(cause = write_refusal, "Redis refuses writes, so no token can be issued");
            }
            if rose(&self.metrics.clock_ahead, clock_ahead as i64) {
                tracing::warn!(seconds = clock_ahead, "Redis's clock has stepped back");
            }
            if probes.is_multiple_of(PROBES_PER_POLICY) {
                match self.info("memory").await.map(|info| info.get::<String>("maxmemory_policy")) {
                    Ok(Some(policy)) => self.note_policy(&policy),
                    Err(error) if !error.is_refused_command() => {}
                    _ if std::mem::replace(&mut policy_hidden, true) => {}
                    _ => tracing::warn!("cannot check Redis's eviction policy; allow INFO"),
                }
            }
            probes += 1;
            activity.pause(PROBE_EVERY).await;
        }
    }

    fn note_policy(&self, policy: &str) {
        if rose(&self.metrics.may_evict, (policy != "noeviction").into()) {
            tracing::warn!(policy, "Redis may evict revocations; set maxmemory-policy to noeviction");
        }
    }

    pub(super) async fn probe(&self) -> Result<Probe, StoreError> {
        let ((write_refusal, time, clock_ahead), written) =
            self.write(&self.call(script!("probe")).with(json!({}))).await?;
        Ok(Probe { write_refusal, time, clock_ahead, replicas: self.count_replicas(&written).await })
    }

    /// INFO, and not CONFIG, which managed services withhold.
    pub(super) async fn info(&self, section: &str) -> Result<InfoDict, StoreError> {
        self.commands.command(cmd("INFO").arg(section)).await
    }
}

/// Sets the gauge, and says whether it has just left zero.
fn rose(gauge: &Gauge, value: i64) -> bool {
    gauge.set(value) == 0 && value != 0
}
