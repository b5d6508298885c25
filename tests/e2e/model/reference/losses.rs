//! What a loss in Redis does. It takes records away, and brings back nothing that was withdrawn.

use super::{Life::*, *};

/// The records that Redis has saved.
#[derive(Clone, Default)]
pub(super) struct Snapshot {
    /// Each ERP and context token, with how many successors it had.
    grants: BTreeMap<Id, usize>,
    logins: BTreeSet<Id>,
}

impl Model {
    pub(super) fn save_redis(&mut self) {
        let grants = self.credentials.iter().filter(|(_, it)| it.is_grant()).map(|(id, it)| (*id, it.successors));
        let logins = self.logins.keys().copied();
        self.snapshot = Some(Snapshot { grants: grants.collect(), logins: logins.collect() });
    }

    /// Providers' tokens and API keys have no record in Redis, so they stay as they were.
    pub(super) fn lose_redis(&mut self, loss: Loss) {
        if loss == Loss::Emptied {
            self.snapshot = None;
        }
        let kept = self.snapshot.clone().unwrap_or_default();
        for (id, grant) in self.credentials.iter_mut().filter(|(_, it)| it.is_grant()) {
            match kept.grants.get(id) {
                Some(successors) => grant.successors = *successors,
                None => grant.life = Dead,
            }
        }
        // A login that was saved lives on with its newest refresh token, so the spent ones stay spent.
        for id in self.logins.clone().into_keys().filter(|id| !kept.logins.contains(id)) {
            self.strike(Tie::Session(Session::Login(id)), LOGINS_AND_GRANTS, Dead);
        }
    }
}
