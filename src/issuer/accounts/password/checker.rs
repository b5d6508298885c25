//! Checks passwords, with bounds on the CPU and memory that logins can take.

use std::sync::{Arc, LazyLock};

use tokio::sync::Semaphore;

use super::{hash, matches, should_upgrade};
use crate::{issuer::outage, response::Refusal};

/// The most logins that may be hashing or waiting to hash. Further ones get 503.
const MAX_WAITING: usize = 64;

/// A password is checked against this when the user has no hash, so that the check takes as long.
static DECOY: LazyLock<String> = LazyLock::new(|| hash("decoy").unwrap_or_default());

pub enum PasswordCheck {
    Wrong,
    /// `upgraded_hash` is set if the stored hash should be replaced.
    Right {
        upgraded_hash: Option<String>,
    },
}

/// Checks passwords off the async threads, one for each core at a time.
pub struct PasswordChecker {
    waiting: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

impl PasswordChecker {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(8);
        Self { waiting: Arc::new(Semaphore::new(MAX_WAITING)), running: Arc::new(Semaphore::new(cores)) }
    }

    pub async fn check(&self, password: String, stored: Option<String>) -> Result<PasswordCheck, Refusal> {
        self.run(move || match (matches(&password, stored.as_ref().unwrap_or(&DECOY)), stored) {
            (true, Some(stored)) => {
                let outdated = should_upgrade(&password, &stored);
                PasswordCheck::Right { upgraded_hash: outdated.then(|| hash(&password).ok()).flatten() }
            }
            _ => PasswordCheck::Wrong,
        })
        .await
    }

    pub async fn hash(&self, password: String) -> Result<String, Refusal> {
        Ok(self.run(move || hash(&password)).await??)
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Refusal> {
        let queue_slot = self
            .waiting
            .clone()
            .try_acquire_owned()
            .map_err(|_| outage("password check", "too many logins are waiting"))?;
        let core = self.running.clone().acquire_owned().await;
        let task = tokio::task::spawn_blocking(move || {
            // The task holds the permits, so a client that disconnects does not free them while it still hashes.
            let _held = (queue_slot, core);
            // The decoy is made on the first check of any user, so that the first unknown email is not slower.
            LazyLock::force(&DECOY);
            work()
        });
        task.await.map_err(|error| outage("password check", error))
    }
}
