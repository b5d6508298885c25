use std::time::Duration;

use redis::RedisError;

use crate::{issuer::outage, response::Refusal};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("Redis failed: {0}")]
    Redis(#[from] RedisError),
    #[error("Redis did not answer within {0:?}")]
    TimedOut(Duration),
    #[error("Redis kept changing while it was read")]
    Unsettled,
    #[error("this Redis server is not the master")]
    NotMaster,
    #[error("no sentinel or Cluster node names the master: {0}")]
    NoMaster(String),
    #[error("Redis has another master now")]
    Moved,
    #[error("{0}")]
    NoTracking(String),
    #[error("the Redis master has no replica")]
    NoReplica,
    #[error("Redis may have lost revocations, and has yet to be checked against the database")]
    Unchecked,
    #[error("a key was judged that had not been read")]
    Unread,
}

impl StoreError {
    /// Whether the server does not know the command, or does not let our user send it.
    pub fn is_refused_command(&self) -> bool {
        let Self::Redis(error) = self else { return false };
        error.kind() == redis::ErrorKind::RESP3NotSupported
            || matches!(error.code(), Some("NOPERM" | "NOPROTO" | "ERR")) && !self.mentions("max number of clients")
    }

    /// Whether another connection may do better. Most errors that Redis itself gives would only come again.
    pub(super) fn needs_new_connection(&self) -> bool {
        match self {
            // Redis 6 gives every error inside a script the code ERR.
            Self::Redis(error) => error.code().is_none_or(|code| code == "MOVED") || self.mentions("READONLY"),
            Self::TimedOut(_) | Self::NotMaster | Self::Moved => true,
            Self::Unsettled
            | Self::NoMaster(_)
            | Self::NoTracking(_)
            | Self::NoReplica
            | Self::Unchecked
            | Self::Unread => false,
        }
    }

    /// Redis gives some errors no code of their own.
    fn mentions(&self, words: &str) -> bool {
        self.to_string().contains(words)
    }
}

impl From<redis::ParsingError> for StoreError {
    fn from(error: redis::ParsingError) -> Self {
        Self::Redis(error.into())
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        outage("store", error)
    }
}
