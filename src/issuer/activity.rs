//! Paces the issuer's periodic checks, so that an issuer which nobody calls costs next to nothing.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

/// How often a check still runs while no request arrives.
pub const LONGEST_REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Activity(watch::Sender<()>);

impl Activity {
    pub fn note_request(&self) {
        self.0.send_replace(());
    }

    /// Waits for `period` and, if no request has arrived meanwhile, for the next one.
    pub async fn pause(&self, period: Duration) {
        let mut requests = self.0.subscribe();
        sleep(period).await;
        let _ = timeout(LONGEST_REST.saturating_sub(period), requests.changed()).await;
    }
}
