//! The grants that a worker holds. Each is held once, however many users, sessions and answers have it.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::value::RawValue;

use super::{
    BoundedCache, DirectoryGrant, DirectoryStatus, TokenStatus,
    protocol::{GrantDigest, Query},
};

/// The bytes for remembering which grants to ask for.
const WANTED_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct GrantCache {
    /// A grant counts as used when an answer offers it, which for a grant in use is once in each `max_age`.
    grants: BoundedCache<GrantDigest, Arc<DirectoryGrant>>,
    /// The queries whose last answer offered a grant that we lack.
    wanted: BoundedCache<Query, GrantDigest>,
    budget: usize,
}

impl GrantCache {
    pub fn new() -> Self {
        Self { grants: BoundedCache::new(0), wanted: BoundedCache::new(WANTED_BYTES), budget: 0 }
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.budget = budget;
        self.grants.set_budget(budget);
    }

    pub fn holds(&mut self, digest: &GrantDigest) -> bool {
        self.grants.get(digest).is_some()
    }

    /// The grant whose content the next lookup of `query` must ask for, if any.
    pub fn wanted_for(&mut self, query: &Query) -> Option<GrantDigest> {
        self.wanted.get(query).cloned()
    }

    /// Gives an answer the content of the grant that it offers: one that we hold, or else one of those that were `sent`
    /// with it. Without either, the answer is pending, and its next lookup asks for the content.
    pub fn complete(&mut self, status: &mut TokenStatus, sent: &BTreeMap<GrantDigest, Box<RawValue>>) {
        let Some(directory) = status.directory.as_deref_mut() else { return };
        let DirectoryStatus::Granted(offered) = directory else { return };
        // An open stream only compares digests.
        if status.query.stream.is_some() {
            return;
        }
        let held = self.grants.get(&offered.digest).cloned();
        let Some(grant) = held.or_else(|| parse(sent.get(&offered.digest)?)) else {
            self.wanted.insert(status.query.clone(), offered.digest.clone(), status.query.weight() + 64);
            *directory = DirectoryStatus::Pending;
            return;
        };
        self.wanted.remove(&status.query);
        if !self.holds(&offered.digest) && !self.keep(&offered.digest, &grant) {
            *directory = DirectoryStatus::TooLargeToKeep;
            return;
        }
        offered.content = Arc::downgrade(&grant);
    }

    /// Returns false for a grant that could not stay even alone. It pushes no other out.
    fn keep(&mut self, digest: &GrantDigest, grant: &Arc<DirectoryGrant>) -> bool {
        let weight = grant.weight();
        if weight < self.budget {
            self.grants.insert(digest.clone(), grant.clone(), weight);
        }
        self.holds(digest)
    }

    pub fn bytes(&self) -> usize {
        self.grants.bytes() + self.wanted.bytes()
    }
}

fn parse(content: &RawValue) -> Option<Arc<DirectoryGrant>> {
    DirectoryGrant::new(serde_json::from_str(content.get()).ok()?).ok().map(Arc::new)
}
