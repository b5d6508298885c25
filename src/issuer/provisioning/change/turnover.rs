//! Whom a change adds and removes, and who gets a new password. Their stored credentials depend on it.

use super::diff::Diff;
use crate::issuer::provisioning::content::UserId;

/// A user who returns is the same person only if their tenant, id and email are all the same.
#[derive(Debug)]
pub struct Person {
    pub user: UserId,
    pub email: String,
}

/// A user who moves to another tenant is both removed and added.
#[derive(Debug, Default)]
pub struct Turnover {
    pub added: Vec<Person>,
    pub removed: Vec<Person>,
    pub with_new_password: Vec<UserId>,
}

impl Turnover {
    pub(super) fn of(diff: &Diff) -> Self {
        let mut turnover = Self { with_new_password: diff.passwords.keys().cloned().collect(), ..Self::default() };
        for user in diff.tenants.iter().flat_map(|tenant| &tenant.users) {
            let person = |email: &str| Person { user: user.id.clone(), email: email.into() };
            match (user.old, user.new) {
                (None, Some(new)) => turnover.added.push(person(&new.email)),
                (Some(old), None) => turnover.removed.push(person(&old.email)),
                _ => {}
            }
        }
        turnover
    }
}
