//! Who asked for a change or a revocation, in the caller's own words. It is for the audit log, and decides nothing.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 256;

tokio::task_local! {
    static CURRENT: Option<Actor>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Actor(String);

impl Actor {
    pub const HEADER: &str = "x-actor";

    /// The actor whom the running task works for.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Clone::clone).ok().flatten()
    }

    /// Runs `work` for `actor`. A task that `work` spawns needs a scope of its own.
    pub fn scope<F: Future>(actor: Option<Self>, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(actor, work)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Actor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() || text.len() > MAX_BYTES || text.contains(char::is_control) {
            return Err(format!("expected 1 to {MAX_BYTES} bytes of text, with no control character"));
        }
        Ok(Self(text.into()))
    }
}
