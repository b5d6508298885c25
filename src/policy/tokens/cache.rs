//! Tokens that have been verified, so that each signature is checked once.

use std::sync::Arc;

use constant_time_eq::constant_time_eq_32;

use super::{
    credential::Credential,
    source::{JwksAddress, SourceId},
};
use crate::{bytes::same, status::BoundedCache};

/// A source, and a token's last 32 characters: 190 bits of its signature. Only verified tokens are
/// stored, so nobody can fill one bucket of the table.
#[derive(Clone, Eq, Hash)]
#[expect(clippy::derived_hash_with_manual_eq, reason = "it is the derived equality, in constant time")]
struct TokenKey(SourceId, [u8; 32]);

impl TokenKey {
    fn new(source: SourceId, token: &[u8]) -> Self {
        let padded = || std::array::from_fn(|n| token.get(n).copied().unwrap_or(0));
        Self(source, token.last_chunk().copied().unwrap_or_else(padded))
    }
}

impl PartialEq for TokenKey {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 && constant_time_eq_32(&self.1, &other.1)
    }
}

pub struct CachedToken {
    pub token: Arc<str>,
    pub credential: Arc<Credential>,
    /// Where the key that verified the token was fetched from.
    pub key_set: Option<JwksAddress>,
    /// For a remote token, the claims from the issuer's answer that `credential` was made from.
    pub remote_claims: Option<Arc<str>>,
}

pub struct TokenCache(BoundedCache<TokenKey, CachedToken>);

impl TokenCache {
    pub fn new(budget: usize) -> Self {
        Self(BoundedCache::new(budget))
    }

    /// Every byte of the token counts, but only its end is compared in constant time, which is slow in Wasm.
    /// Whoever gets past that has the signature already, so the time that the rest takes tells nothing.
    pub fn get(&mut self, source: SourceId, token: &[u8]) -> Option<&CachedToken> {
        self.0
            .get(&TokenKey::new(source, token))
            .map(|entry| &*entry)
            .filter(|entry| same(entry.token.as_bytes(), token))
    }

    pub fn insert(&mut self, entry: CachedToken) {
        let weight =
            entry.token.len() + entry.credential.weight() + entry.remote_claims.as_ref().map_or(0, |it| it.len());
        self.0.insert(TokenKey::new(entry.credential.source, entry.token.as_bytes()), entry, weight);
    }

    pub fn retain(&mut self, keep: impl Fn(&CachedToken) -> bool) {
        self.0.retain(keep);
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.0.set_budget(budget);
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
