//! How the cache of verified tokens hashes and compares them.

use std::{borrow::Borrow, hash::Hash, sync::Arc};

use constant_time_eq::constant_time_eq;

use crate::token::same;

/// A cache key that is the whole token, so that no other token can hit its entry.
#[derive(Eq)]
pub struct TokenKey(pub Arc<str>);

/// Lets the cache be searched with the header's bytes.
pub trait TokenBytes {
    fn bytes(&self) -> &[u8];
}

impl TokenBytes for TokenKey {
    fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl TokenBytes for &[u8] {
    fn bytes(&self) -> &[u8] {
        self
    }
}

/// A token's start, and its last 32 characters: 190 bits of its signature.
fn parts(token: &[u8]) -> (&[u8], &[u8]) {
    token.split_at(token.len().saturating_sub(32))
}

impl PartialEq for dyn TokenBytes + '_ {
    /// Every byte counts, but only the end is compared in constant time, which is slow in Wasm.
    /// Whoever gets past that has the signature already, so the time that the rest takes tells nothing.
    fn eq(&self, other: &Self) -> bool {
        let ((ours, our_end), (theirs, their_end)) = (parts(self.bytes()), parts(other.bytes()));
        constant_time_eq(our_end, their_end) && same(ours, theirs)
    }
}

impl Eq for dyn TokenBytes + '_ {}

impl Hash for dyn TokenBytes + '_ {
    /// A signature is as good as a hash of the rest. Only verified tokens are stored, so nobody can fill a bucket.
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(parts(self.bytes()).1);
    }
}

impl<'a> Borrow<dyn TokenBytes + 'a> for TokenKey {
    fn borrow(&self) -> &(dyn TokenBytes + 'a) {
        self
    }
}

impl PartialEq for TokenKey {
    fn eq(&self, other: &Self) -> bool {
        self as &dyn TokenBytes == other as &dyn TokenBytes
    }
}

impl Hash for TokenKey {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (self as &dyn TokenBytes).hash(state);
    }
}
