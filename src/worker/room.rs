//! Counts the bytes that requests hold. A request's share is given back when it is dropped, however the request ends.

use std::{cell::Cell, hash::Hash, rc::Rc};

use foldhash::HashMap;

/// A count for each key that has a [`Share`].
pub struct Room<K>(HashMap<K, Rc<Cell<usize>>>);

impl<K> Default for Room<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Eq + Hash> Room<K> {
    /// Returns a new share of `key`'s count, whose size is zero.
    pub fn share(&mut self, key: K) -> Share {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, total| Rc::strong_count(total) > 1);
        }
        Share { total: self.0.entry(key).or_default().clone(), own: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.0.values().map(|total| total.get()).sum()
    }

    pub fn shares(&self) -> usize {
        self.0.values().map(|total| Rc::strong_count(total) - 1).sum()
    }
}

pub struct Share {
    total: Rc<Cell<usize>>,
    own: usize,
}

impl Share {
    /// The sum of all the shares that have this share's key.
    pub fn total(&self) -> usize {
        self.total.get()
    }

    pub fn resize(&mut self, bytes: usize) {
        self.total.set(self.total.get() - std::mem::replace(&mut self.own, bytes) + bytes);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}
