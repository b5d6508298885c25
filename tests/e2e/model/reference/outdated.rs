//! Compares the directory before and after a change.

use super::{Directory, Tie};

/// Whose credentials a change outdates.
#[derive(Default, PartialEq)]
pub(super) struct Outdated {
    pub logins: Vec<Tie>,
    /// A new email ends local logins and grants, and no provider's token.
    pub emails: Vec<Tie>,
    pub grants: Vec<Tie>,
}

pub(super) fn outdated(before: &Directory, after: &Directory) -> Outdated {
    let Outdated { mut logins, mut emails, mut grants } = Outdated::default();
    for (tenant, old) in &before.tenants {
        match after.tenants.get(tenant).filter(|new| new.active == old.active) {
            None => logins.push(Tie::Tenant(*tenant)),
            Some(new) => grants.extend((new.modules != old.modules).then_some(Tie::Tenant(*tenant))),
        }
    }
    for (user, old) in &before.users {
        let person = before.person(*user);
        if !after.tenants.contains_key(&user.0) && after.users.keys().all(|it| after.person(*it) != person) {
            // The user goes with the tenant.
        } else if before.identity(*user) != after.identity(*user) {
            logins.push(Tie::User(person));
        } else if old.email != after.users[user].email {
            emails.push(Tie::User(person));
        } else if old.branches != after.users[user].branches {
            grants.push(Tie::User(person));
        }
    }
    for (user, new) in &after.users {
        let person = after.person(*user);
        logins
            .extend(before.accounts.get(&person).filter(|it| it.last_given != new.password).map(|_| Tie::User(person)));
    }
    Outdated { logins, emails, grants }
}
