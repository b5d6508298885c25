//! Decides from a snapshot of Redis whether tokens are still good. It has no I/O and no clock.
//!
//! A *stamp* is a time in microseconds from Redis's clock. A *mark* is the stamp at which a [`Topic`],
//! such as a user or a session, was last revoked. A mark may be confined to one tenant or one provider. If any
//! such mark exists (`has_scopes`), each topic is read twice: unconfined, and confined to the token's own.
//!
//! [`Judge::keys_needed`] says what to read, and so what an answer depends on. [`Judge::judge`] reads nothing else.
//! `identity.rs` has the cases for identity tokens, and `grant.rs` those for ERP and context tokens.

mod callers;
mod grant;
mod identity;

use grant::GrantCheck;
pub use grant::GrantVerdict;
use identity::IdentityCheck;
pub use identity::{API_KEY_ISSUER_SUFFIX, Ended};

use super::{Holding, Key, StoreError, Topic, snapshot::Snapshot};
use crate::status::protocol::{GrantRef, IdentityRef, Query, StreamRef};

/// In seconds. However quiet the feed is, a filter asks again after this time.
const MAX_LIFETIME: u64 = 3600;

pub struct Judge {
    /// For how many seconds a mark is kept.
    pub revocation_ttl: u64,
    /// The `iss` of local logins.
    pub login_issuer: Option<String>,
}

/// The tokens of one request. Their signatures and expiry have been checked already.
#[derive(Clone, Copy, Default)]
pub struct Question<'a> {
    pub identity: Option<&'a IdentityRef>,
    pub grant: Option<&'a GrantRef>,
    /// Present if the request is a stream that is already open. Its tokens may have expired since.
    pub stream: Option<&'a StreamRef>,
    /// The answer will bring the identity's grant from the directory, so it depends on the marks that outdate that.
    pub wants_directory_grant: bool,
}

impl<'a> Question<'a> {
    pub fn of(query: &'a Query) -> Self {
        Self {
            identity: query.identity.as_deref(),
            grant: query.grant.as_deref(),
            stream: query.stream.as_deref(),
            wants_directory_grant: query.directory.is_some(),
        }
    }
}

/// Each token is judged by itself. The request passes only if neither is refused.
pub struct Verdict {
    /// Why the identity token is refused. `None` if it is good, or if the question has none.
    pub ended: Option<Ended>,
    pub grant: Option<GrantVerdict>,
    /// The seconds for which time alone cannot turn this verdict into a refusal.
    pub lifetime: u32,
}

impl Judge {
    /// A record names further keys. So the caller asks again with what it has `read`, until no new key is named.
    pub fn keys_needed(&self, question: Question, read: &Snapshot) -> Vec<Key> {
        let mut keys = Vec::new();
        if let Some(token) = question.identity {
            keys.extend(IdentityCheck::new(self, token, read).keys_needed());
            if question.wants_directory_grant {
                keys.extend(self.grant_topics(token, read).into_iter().map(Key::Mark));
            }
        }
        if let Some(token) = question.grant {
            keys.extend(GrantCheck::new(token, question, read).keys_needed());
        }
        keys
    }

    /// A mark on one of these outdates a reading of the directory for the token's user. They are the topics that revoke
    /// that user's ERP tokens too.
    pub fn grant_topics(&self, token: &IdentityRef, values: &Snapshot) -> Vec<Topic> {
        // Another program revokes a user's grants by deleting their ERP record.
        IdentityCheck::new(self, token, values).owners_topics(&[Holding::Grants, Holding::ErpRecord])
    }

    /// `issuer_time` is in seconds.
    pub fn judge(&self, question: Question, values: &Snapshot, issuer_time: u64) -> Result<Verdict, StoreError> {
        // Tokens expire by the issuer's clock and records by Redis's, so whichever is ahead counts.
        let now = issuer_time.max(values.time);
        let identity = question.identity.map(|token| IdentityCheck::new(self, token, values));
        let ended = match &identity {
            Some(identity) => identity.ended(question.stream, now)?,
            None => None,
        };
        let grant = match question.grant {
            Some(token) => Some(GrantCheck::new(token, question, values).verdict(now)?),
            None => None,
        };
        let until_too_old = identity.and_then(|it| it.seconds_until_too_old(now));
        Ok(Verdict { ended, grant, lifetime: self.lifetime(question, values, until_too_old) })
    }

    /// A verdict lasts until one of its records expires, or its identity token becomes too old.
    fn lifetime(&self, question: Question, values: &Snapshot, until_too_old: Option<u64>) -> u32 {
        let keys = self.keys_needed(question, values);
        let until_records_expire = keys.iter().filter(|key| !key.is_mark()).filter_map(|key| values.ttl(key));
        let shortest = until_records_expire.chain(until_too_old).min().unwrap_or(u64::MAX);
        // One second less, since Redis rounds a time to live.
        shortest.saturating_sub(1).min(MAX_LIFETIME) as u32
    }
}

#[cfg(test)]
mod tests;
