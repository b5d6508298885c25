//! Something that Redis must not forget: a mark, or that a login's earlier refresh tokens are spent.

use serde::{Deserialize, Serialize};

use super::Topic;

/// The database stores these as JSON, so a released name never changes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Withdrawal {
    pub topic: Topic,
    #[serde(with = "super::stamp_text")]
    pub stamp: u64,
    /// In seconds on Redis's clock.
    pub keep_until: u64,
    /// For a mark: the `revocation_ttl` under which it was made.
    #[serde(default)]
    pub ttl: u64,
    /// For a login: the fingerprint of its one good refresh token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refresh: Option<String>,
}

impl Withdrawal {
    /// Reads what a script returned.
    pub(super) fn parse_all(entries: &[String]) -> Vec<Self> {
        entries.iter().filter_map(|entry| serde_json::from_str(entry).ok()).collect()
    }
}
