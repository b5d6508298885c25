use serde_json::json;

use super::{Store, StoreError, script};
use crate::{
    issuer::{
        config::{IdScope, Window},
        user::User,
    },
    token::Id,
};

/// What counting a request does when Redis is at `maxmemory`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenFull {
    Fail,
    /// For a revocation, which must get through.
    Count,
}

impl Store {
    /// The name of a window that is one user's.
    pub fn window_of<'a>(&self, what: &[&'a str], user: &'a User) -> Vec<&'a str> {
        what.iter()
            .copied()
            .chain((self.id_scope == IdScope::Tenant).then_some(&*user.tenant))
            .chain([&*user.id])
            .collect()
    }

    /// Counts one request in each named sliding window. If any is full it counts in none, and gives
    /// the seconds until there is room.
    /// A `request` that the windows already hold is not counted again.
    pub async fn count_request(
        &self,
        request: &Id,
        windows: &[(&[&str], Window)],
        when_full: WhenFull,
    ) -> Result<Option<u64>, StoreError> {
        let mut call = self.call(script!("limit"));
        let windows = Vec::from_iter(windows.iter().map(|(name, it)| {
            json!({"key": call.named(self.keys.limit(name)), "limit": it.limit, "length": it.window.0.as_micros() as u64})
        }));
        let args = json!({"request": request, "needs_room": when_full == WhenFull::Fail, "windows": windows});
        let micros: u64 = self.commands.script(&call.with(args).prepare()).await?;
        Ok((micros > 0).then(|| micros.div_ceil(1_000_000)))
    }

    /// Takes back the count of `request` in one window.
    pub async fn uncount_request(&self, request: &Id, name: &[&str]) -> Result<(), StoreError> {
        let mut call = self.call(script!("uncount"));
        let args = json!({"key": call.named(self.keys.limit(name)), "request": request});
        self.commands.script(&call.with(args).prepare()).await
    }
}
