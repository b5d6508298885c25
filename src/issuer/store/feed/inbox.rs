//! The keys that Redis says have changed, from their arrival until they are on the feed.

use std::collections::HashMap;

use redis::{PushInfo, PushKind, Value};

/// More than this is forgotten, and the feed gets a gap.
const MAX_BYTES: usize = 8 << 20;
/// What a key costs besides its text.
const KEY_OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Inbox {
    /// Each with the number of the push that last named it.
    keys: HashMap<String, u64>,
    bytes: usize,
    pub pushes: u64,
    /// The last push that was forgotten. Until that is published, any key may have changed.
    pub forgotten: Option<u64>,
    /// Another issuer waits for a round, a database was emptied, or the connection has ended.
    pub is_round_wanted: bool,
    /// The key that this connection's latest round writes, until Redis has told of it.
    pub awaited_canary: Option<String>,
}

impl Inbox {
    /// Keys that start with `signals` are the issuers' own: `poke` asks for a round, and the others are canaries.
    pub fn receive(&mut self, push: PushInfo, signals: &str, poke: &str) {
        self.pushes += 1;
        // A null in place of the keys means that some database was emptied. If it was ours, the epoch shows that.
        let keys = push.data.first().and_then(Value::as_sequence).filter(|_| push.kind == PushKind::Invalidate);
        self.is_round_wanted |= keys.is_none();
        // A lookup reads no key that is not text.
        for key in keys.into_iter().flatten().filter_map(|key| redis::from_redis_value_ref::<String>(key).ok()) {
            if key.starts_with(signals) {
                self.is_round_wanted |= key == poke;
                self.awaited_canary.take_if(|canary| *canary == key);
                continue;
            }
            let bytes = key.len() + KEY_OVERHEAD;
            self.bytes += if self.keys.insert(key, self.pushes).is_none() { bytes } else { 0 };
            if self.bytes > MAX_BYTES {
                self.forget();
            }
        }
    }

    pub fn forget(&mut self) {
        self.pushes += 1;
        (self.keys, self.bytes, self.forgotten) = (HashMap::new(), 0, Some(self.pushes));
    }

    pub fn keys(&self) -> Vec<String> {
        self.keys.keys().cloned().collect()
    }

    pub fn has_news(&self) -> bool {
        !self.keys.is_empty() || self.forgotten.is_some()
    }

    /// What the pushes up to this one told of is on the feed.
    pub fn published(&mut self, push: u64) {
        self.keys.retain(|_, last| *last > push);
        self.bytes = self.keys.keys().map(|key| key.len() + KEY_OVERHEAD).sum();
        self.forgotten.take_if(|last| *last <= push);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receive(inbox: &mut Inbox, keys: impl IntoIterator<Item = String>) {
        let keys = Value::Array(keys.into_iter().map(|it| Value::BulkString(it.into())).collect());
        inbox.receive(PushInfo { kind: PushKind::Invalidate, data: vec![keys] }, "round:", "round:poke");
    }

    #[test]
    fn a_key_that_changes_again_stays_and_a_flood_is_forgotten_until_a_gap_is_published() {
        let mut inbox = Inbox::default();
        receive(&mut inbox, ["a", "b", "round:1"].map(Into::into));
        receive(&mut inbox, ["b".into()]);
        inbox.published(1);
        assert_eq!((inbox.keys(), inbox.is_round_wanted), (vec!["b".into()], false));

        receive(&mut inbox, (0..9_000).map(|n| format!("{n:1000}")));
        inbox.published(2);
        assert!(inbox.forgotten.is_some() && inbox.bytes <= MAX_BYTES);
        inbox.published(inbox.pushes);
        assert!(!inbox.has_news());
    }
}
