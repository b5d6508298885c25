//! Step 1: pairs each tenant and user before a change with the same one after it, and finds the rows to write.
//!
//! Each user is stored with hashes of what their tokens say, by which an edit by SQL is found later. The hashes cover the
//! tenant's `active` and modules too, which are its *basis*. When the basis changes, the users are not hashed again.
//! The old basis is noted beside their hashes instead. Hashes with no such note were made with the tenant's stored basis.

use std::{
    collections::{BTreeMap, HashMap},
    sync::LazyLock,
};

use super::NewPasswords;
use crate::issuer::{
    config::IdScope,
    directory::row_keys::row_key,
    provisioning::{
        content::{Basis, Content, Hashes, Tenant, User, UserId},
        tables::{PASSWORDS, Rows},
    },
};

static EMPTY_TENANT: LazyLock<Tenant> = LazyLock::new(Tenant::default);

/// One thing before and after the change. `old` is `None` if it is added, and `new` is `None` if it is removed.
pub struct Pair<'a, T> {
    pub id: &'a str,
    pub old: Option<&'a T>,
    pub new: Option<&'a T>,
}

/// Pairs the values of two maps by their keys.
pub fn pairs<'a, T>(old: &'a BTreeMap<String, T>, new: &'a BTreeMap<String, T>) -> impl Iterator<Item = Pair<'a, T>> {
    let added = new.keys().filter(|id| !old.contains_key(*id));
    old.keys().chain(added).map(|id| Pair { id, old: old.get(id), new: new.get(id) })
}

/// Every tenant and user that was read or given, whether it differs or not.
pub struct Diff<'a> {
    pub tenants: Vec<TenantDiff<'a>>,
    pub passwords: &'a NewPasswords,
}

pub struct TenantDiff<'a> {
    pub id: &'a str,
    /// `None` if the tenant is added.
    pub old: Option<&'a Tenant>,
    /// `None` if the tenant is removed.
    pub new: Option<&'a Tenant>,
    pub users: Vec<UserDiff<'a>>,
}

/// A user who moves to another tenant is removed from the first and added to the second.
pub struct UserDiff<'a> {
    pub id: UserId,
    /// `None` if the user is added.
    pub old: Option<&'a User>,
    /// `None` if the user is removed.
    pub new: Option<&'a User>,
    /// The hashes that the last change stored with the user.
    pub old_hashes: Option<&'a Hashes>,
    /// The hashes to store now. They are empty if the user is removed.
    pub new_hashes: Hashes,
    pub has_new_password: bool,
}

/// What to write to the database. A row that changes is both in `removed` and in `added`.
#[derive(Debug, Default)]
pub struct Writes {
    pub removed: Rows,
    pub added: Rows,
    pub passwords: Rows,
    /// By tenant id: the old basis of each tenant whose basis changes. It is stored with that tenant's users.
    pub former_bases: BTreeMap<String, Basis>,
}

impl<'a> Diff<'a> {
    pub fn new(
        before: &'a Content,
        stored_hashes: &'a HashMap<UserId, Hashes>,
        after: &'a Content,
        passwords: &'a NewPasswords,
    ) -> Self {
        let tenants = pairs(before, after).map(|tenant| TenantDiff::new(tenant, stored_hashes, passwords)).collect();
        Self { tenants, passwords }
    }

    /// Compares `stored_rows` with the rows that the directory is to have, and keeps those that differ.
    pub fn writes(&self, stored_rows: Rows, id_scope: IdScope) -> Writes {
        let mut writes = Writes { removed: stored_rows, ..Writes::default() };
        for tenant in &self.tenants {
            if let Some(basis) = tenant.former_basis() {
                writes.former_bases.insert(tenant.id.into(), basis);
            }
            if let Some(new) = tenant.new {
                new.add_to(&mut writes.added, id_scope);
            }
            for user in &tenant.users {
                if let Some(new) = user.new {
                    new.add_to(&mut writes.added, id_scope, tenant.id, &user.new_hashes);
                }
            }
        }
        writes.removed.remove_shared(&mut writes.added);
        for (user, password) in self.passwords {
            let key = row_key(id_scope, &user.tenant, &user.id);
            writes.passwords.add(&PASSWORDS, [&key, &password.hash, &password.digest]);
        }
        writes
    }
}

impl<'a> TenantDiff<'a> {
    fn new(pair: Pair<'a, Tenant>, stored_hashes: &'a HashMap<UserId, Hashes>, passwords: &NewPasswords) -> Self {
        let mut tenant = Self { id: pair.id, old: pair.old, new: pair.new, users: Vec::new() };
        let former_basis = tenant.former_basis();
        for user in pairs(&tenant.old_or_empty().users, &tenant.new_or_empty().users) {
            let id = UserId::new(tenant.id, user.id);
            let old_hashes = if user.old.is_some() { stored_hashes.get(&id) } else { None };
            // The new hashes use the old ones' basis, so that they differ only if the user's own grants do.
            let basis = match old_hashes {
                // An earlier change noted the basis that the old hashes were made with.
                Some(Hashes { basis: Some(basis), .. }) => Some(basis),
                // They were made with the stored basis, which needs a note only if this change replaces it.
                Some(Hashes { basis: None, .. }) => former_basis.as_ref(),
                None => None,
            };
            let new_hashes = user.new.map(|new| new.hashes(tenant.new_or_empty(), basis)).unwrap_or_default();
            let has_new_password = passwords.contains_key(&id);
            let Pair { old, new, .. } = user;
            tenant.users.push(UserDiff { id, old, new, old_hashes, new_hashes, has_new_password });
        }
        tenant
    }

    pub fn old_or_empty(&self) -> &'a Tenant {
        self.old.unwrap_or(&EMPTY_TENANT)
    }

    pub fn new_or_empty(&self) -> &'a Tenant {
        self.new.unwrap_or(&EMPTY_TENANT)
    }

    /// Returns the tenant's old basis, if the change alters the basis or removes the tenant.
    pub fn former_basis(&self) -> Option<Basis> {
        let old = self.old?.basis();
        match self.new {
            Some(new) if new.basis() == old => None,
            _ => Some(old),
        }
    }
}
