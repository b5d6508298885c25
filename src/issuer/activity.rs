//! Paces the issuer's periodic checks, so that an issuer which nobody calls costs next to nothing.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

/// How often a check still runs while there is no request.
pub const LONGEST_REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Activity {
    arrivals: watch::Sender<()>,
    /// Each request that is under way, such as a poll, holds a copy.
    open: Arc<()>,
}

impl Activity {
    pub async fn during<T>(&self, request: impl Future<Output = T>) -> T {
        let _open = self.open.clone();
        self.arrivals.send_replace(());
        request.await
    }

    /// Waits for `period` and then, if the issuer has had no request in that time, for the next one.
    pub async fn pause(&self, period: Duration) {
        let mut arrivals = self.arrivals.subscribe();
        sleep(period).await;
        if Arc::strong_count(&self.open) == 1 {
            let _ = timeout(LONGEST_REST.saturating_sub(period), arrivals.changed()).await;
        }
    }
}
