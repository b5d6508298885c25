use std::hash::Hash;

use foldhash::fast::RandomState;
use lru::LruCache;

/// A cache bounded in bytes, which drops the least recently used.
#[derive(Clone)]
pub struct BoundedCache<K: Hash + Eq, V> {
    entries: LruCache<K, (V, usize), RandomState>,
    used: usize,
    budget: usize,
}

impl<K: Hash + Eq + Clone, V> BoundedCache<K, V> {
    /// The bytes of an entry's list node and table slot.
    const OVERHEAD: usize = size_of::<(K, V)>() + 48;

    pub fn new(budget: usize) -> Self {
        Self { entries: LruCache::unbounded_with_hasher(RandomState::default()), used: 0, budget }
    }

    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(value, _)| value)
    }

    /// `weight` is the heap bytes that the key and the value hold.
    pub fn insert(&mut self, key: K, value: V, weight: usize) {
        let weight = weight + Self::OVERHEAD;
        self.used += weight;
        self.used -= self.entries.put(key, (value, weight)).map_or(0, |(_, old)| old);
        self.set_budget(self.budget);
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.budget = budget;
        while self.used > self.budget {
            let Some((_, (_, dropped))) = self.entries.pop_lru() else { break };
            self.used -= dropped;
        }
    }

    /// Iterates over the entries, starting with the most recently used.
    pub fn newest_first(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.entries.iter_mut().map(|(key, (value, _))| (key, value))
    }

    /// Makes an entry the next one to be dropped.
    pub fn demote(&mut self, key: &K) {
        self.entries.demote(key);
    }

    pub fn remove(&mut self, key: &K) {
        self.used -= self.entries.pop(key).map_or(0, |(_, weight)| weight);
    }

    pub fn retain(&mut self, keep: impl Fn(&V) -> bool) {
        let unwanted = self.entries.iter().filter(|(_, (value, _))| !keep(value));
        for key in Vec::from_iter(unwanted.map(|(key, _)| key.clone())) {
            self.remove(&key);
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.used
    }
}
