//! What the store knows of Redis's state, as metrics.

use prometheus_client::{
    metrics::{counter::Counter, gauge::Gauge},
    registry::Registry,
};

#[derive(Default)]
pub struct StoreMetrics {
    pub tracking: Gauge,
    pub(super) refusing_writes: Gauge,
    pub(super) may_evict: Gauge,
    pub(super) clock_ahead: Gauge,
    pub(super) unconfirmed: Counter,
    pub(super) losses: Counter,
    pub unrepaired_losses: Counter,
}

impl StoreMetrics {
    pub fn register(&self, registry: &mut Registry) {
        let gauges = [
            ("redis_tracking", "1 while client tracking lets this replica send heartbeats", &self.tracking),
            ("redis_refusing_writes", "1 while Redis refuses new records", &self.refusing_writes),
            ("redis_may_evict", "1 while Redis's maxmemory-policy is not noeviction", &self.may_evict),
            ("redis_clock_ahead_seconds", "How far the store's stamps are ahead of Redis's time", &self.clock_ahead),
        ];
        gauges.into_iter().for_each(|(name, help, gauge)| registry.register(name, help, gauge.clone()));
        registry.register("unconfirmed_writes", "Revocations that no replica confirmed", self.unconfirmed.clone());
        registry.register("redis_losses", "Times that Redis was emptied or went back", self.losses.clone());
        registry.register(
            "redis_unrepaired_losses",
            "Losses that the database could not make good",
            self.unrepaired_losses.clone(),
        );
    }
}
