//! A Bloom filter of the token ids that were revoked.
//!
//! It lets a worker take a renewed token that it has never seen without asking: an id that is not in
//! the filter was not revoked. One that is in it may not have been, and costs a lookup.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac_sha256::Hash;
use serde::{Deserialize, Serialize};

/// The topic under which the feed announces a revoked `jti`.
pub fn token_id_topic(jti: &str) -> String {
    let [a, b, c, d, e, f, ..] = Hash::hash(format!("jti:{jti}").as_bytes());
    URL_SAFE_NO_PAD.encode([a, b, c, d, e, f])
}

/// On the wire, the filter is sent as its bits in base64url.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RevokedIds {
    bits: Vec<u8>,
    /// How many ids were added since the filter was made or received.
    added: usize,
}

impl RevokedIds {
    const MIN_BYTES: usize = 2 << 10;
    /// A filter of this size with 100,000 ids in it still clears 98 other ids in 100.
    const MAX_BYTES: usize = 128 << 10;

    /// Returns a filter of these topics, with room for as many again.
    pub fn of<'a>(topics: impl ExactSizeIterator<Item = &'a str>) -> Self {
        let mut ids = Self { bits: vec![0; (topics.len() * 4).clamp(Self::MIN_BYTES, Self::MAX_BYTES)], added: 0 };
        topics.for_each(|topic| ids.insert(topic));
        Self { added: 0, ..ids }
    }

    /// Three bits, each as a byte's index and a mask: the first three little-endian words of the
    /// topic's SHA-256, modulo the number of bits.
    fn positions(&self, topic: &str) -> impl Iterator<Item = (usize, u8)> + use<> {
        let (digest, size) = (Hash::hash(topic.as_bytes()), self.bits.len() * 8);
        let bits = Vec::from_iter(digest.as_chunks().0.iter().take(3).map(|word| u32::from_le_bytes(*word) as usize));
        bits.into_iter().map(move |bit| (bit % size / 8, 1 << (bit % 8)))
    }

    pub fn insert(&mut self, topic: &str) {
        self.added += 1;
        for (index, mask) in self.positions(topic) {
            self.bits.get_mut(index).into_iter().for_each(|byte| *byte |= mask);
        }
    }

    pub fn may_contain(&self, topic: &str) -> bool {
        self.positions(topic).all(|(index, mask)| self.bits.get(index).is_none_or(|byte| byte & mask != 0))
    }

    /// Whether it has taken more ids than it was sized for, and should be replaced.
    pub fn is_outgrown(&self) -> bool {
        self.added > self.bits.len() / 4
    }
}

impl TryFrom<String> for RevokedIds {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bits =
            URL_SAFE_NO_PAD.decode(text).ok().filter(|it| (Self::MIN_BYTES..=Self::MAX_BYTES).contains(&it.len()));
        Ok(Self { bits: bits.ok_or("expected 2 to 128 KB in base64url")?, added: 0 })
    }
}

impl From<RevokedIds> for String {
    fn from(ids: RevokedIds) -> Self {
        URL_SAFE_NO_PAD.encode(ids.bits)
    }
}
