//! The tokens that the issuer has called revoked. They stay refused during an outage, even by a rule with
//! `on_unavailable: allow`, for as long as this bounded cache holds them. Remote tokens and API keys are not here, since
//! none of those passes without an answer from the issuer.

use std::time::Duration;

use super::{
    BoundedCache, TokenStatus,
    protocol::{GrantStatus, IdentityStatus, Query},
};

/// What the issuer last said of a token that it once called revoked.
#[derive(Clone, Copy)]
enum LastVerdict {
    Revoked {
        asked_at: Duration,
    },
    /// A later answer accepted the token, as happens when the store is restored from a backup.
    Reinstated,
}

/// Each key is a query about one token alone, so a token is recognised whatever other token it comes with.
#[derive(Clone)]
pub struct KnownRevoked(BoundedCache<Query, LastVerdict>);

impl KnownRevoked {
    pub fn new(budget: usize) -> Self {
        Self(BoundedCache::new(budget))
    }

    pub fn contains(&mut self, token: &Query) -> bool {
        matches!(self.0.get(token), Some(LastVerdict::Revoked { .. }))
    }

    /// Notes what an answer says of each of its tokens.
    pub fn note(&mut self, status: &TokenStatus) {
        if let Some(identity) = &status.query.identity {
            let token = Query { identity: Some(identity.clone()), ..Query::default() };
            match status.identity {
                Some(IdentityStatus::Revoked) => self.add(token, status),
                Some(IdentityStatus::Active) => self.reinstate(&token, status),
                Some(IdentityStatus::Invalid | IdentityStatus::Expired) | None => {}
            }
        }
        if let Some(grant) = &status.query.grant {
            let token = Query { grant: Some(grant.clone()), ..Query::default() };
            match status.grant {
                Some(GrantStatus::Revoked) => self.add(token, status),
                Some(GrantStatus::Current | GrantStatus::Superseded) => self.reinstate(&token, status),
                None => {}
            }
        }
    }

    fn add(&mut self, token: Query, status: &TokenStatus) {
        let weight = token.weight();
        self.0.insert(token, LastVerdict::Revoked { asked_at: status.asked_at }, weight);
    }

    /// Takes a revocation back if `status` was asked for later. An answer about an open stream never does that,
    /// since the issuer judges an open stream by other rules than a new request.
    fn reinstate(&mut self, token: &Query, status: &TokenStatus) {
        if let Some(verdict) = self.0.get(token)
            && let LastVerdict::Revoked { asked_at } = *verdict
            && asked_at < status.asked_at
            && status.query.stream.is_none()
        {
            *verdict = LastVerdict::Reinstated;
        }
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.0.set_budget(budget);
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
