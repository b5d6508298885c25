//! What a change to the directory writes and revokes: one pure function, for the import and the admin API.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use super::{
    content::{Basis, Content, Hashes, Tenant, User, UserId},
    stored::Stored,
    tables::{PASSWORDS, Rows},
};
use crate::{
    issuer::{
        config::IdScope,
        directory::row_keys::row_key,
        store::{Revocation, Scope},
        user,
    },
    settings::keywords,
    token::Id,
};

/// With more of one tenant's users losing their grants, the tenant's are revoked: so many events would reset every filter.
const MAX_USER_REVOCATIONS: usize = 1000;

keywords! {
    pub enum Action { Add = "add", Change = "change", Remove = "remove", }
}

keywords! {
    pub enum Kind {
        Tenant = "tenant",
        Module = "module",
        Company = "company",
        Branch = "branch",
        Role = "role",
        User = "user",
        Password = "password",
    }
}

/// Something in the words of the import file. It is named by ids, and never by an email.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub kind: Kind,
    /// A module's and a role's is the tenant's id, a slash and its own.
    pub id: String,
}

impl fmt::Display for Item {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.kind, self.id.escape_debug())
    }
}

#[derive(Clone)]
pub struct NewPassword {
    pub hash: String,
    /// By this, the next import recognises the same password.
    pub digest: String,
    pub replaces: bool,
}

/// By user.
pub type NewPasswords = BTreeMap<UserId, NewPassword>;

#[derive(Debug, Default)]
pub struct Change {
    /// A row that changed is in both.
    pub removed: Rows,
    pub added: Rows,
    pub passwords: Rows,
    pub summary: BTreeMap<Item, Action>,
    /// For each tenant whose modules or activity change, the basis of its users' hashes until now.
    pub former_bases: BTreeMap<String, Basis>,
    pub revoked_tenants: BTreeMap<String, Scope>,
    /// Each user that was read and loses tokens, with whether the tenant's revocation covers that.
    pub revoked_users: BTreeMap<UserId, (Scope, bool)>,
    /// Whether a subdomain no longer names the active tenant that it did.
    pub withdraws_subdomain: bool,
    pub id_scope: IdScope,
}

/// Each key of either map, with its value in each.
fn joined<'a, K: Ord, V>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    let added = new.iter().filter(|(key, _)| !old.contains_key(key)).map(|(key, it)| (key, None, Some(it)));
    old.iter().map(|(key, it)| (key, Some(it), new.get(key))).chain(added)
}

impl Change {
    /// `has_logins` is whether anyone can have a local login. If nobody can, a change revokes grants at most.
    pub fn between(
        before: Stored,
        after: &Content,
        passwords: &NewPasswords,
        has_logins: bool,
        id_scope: IdScope,
    ) -> Self {
        let (mut change, nothing) = (Self { removed: before.rows, id_scope, ..Self::default() }, Tenant::default());
        let sign_ins = if has_logins { Scope::SignIns } else { Scope::Grants };
        for (id, old, new) in joined(&before.content, after) {
            change.note_tenant(id, old, new);
            let whole_tenant = old.and_then(|old| match new.filter(|new| new.active == old.active) {
                Some(new) => (new.modules != old.modules).then_some(Scope::Grants),
                None => Some(sign_ins),
            });
            let basis = old.filter(|_| whole_tenant.is_some()).map(|it| (it.active, it.modules.clone()));
            change.former_bases.extend(basis.clone().map(|it| (id.clone(), it)));
            change.withdraws_subdomain |= old
                .is_some_and(|old| new.is_none_or(|new| (&new.subdomain, new.active) != (&old.subdomain, old.active)));
            new.iter().for_each(|new| new.add_to(&mut change.added, id_scope));

            let (old, new) = (old.unwrap_or(&nothing), new.unwrap_or(&nothing));
            let mut losses = Vec::new();
            for (user, was, is) in joined(&old.users, &new.users) {
                let user = (id.clone(), user.clone());
                let stored = before.hashes.get(&user).filter(|_| was.is_some());
                let basis = stored.and_then(|it| it.basis.as_ref().or(basis.as_ref()));
                let hashes = is.map(|it| it.hashes(new, basis)).unwrap_or_default();
                is.iter().for_each(|it| it.add_to(&mut change.added, id_scope, id, &hashes));
                let own = was.and_then(|was| {
                    let Some(is) = is else { return Some(sign_ins) };
                    let password = passwords.get(&user).filter(|it| it.replaces).map(|_| Scope::SignIns);
                    let local = password.max((was.email != is.email).then_some(Scope::Logins)).filter(|_| has_logins);
                    outdated((was, old), (is, new)).max(edited(stored, &hashes)).min(Some(sign_ins)).max(local)
                });
                change.note(Kind::User, change.name(id, &user.1), was.map(|it| (it, None)), is.map(|it| (it, own)));
                losses.extend(was.map(|_| (user, own)));
            }
            // Whoever leaves is revoked by name, which also deletes the record that other programs read.
            let stays_and_loses_grants =
                |((_, user), own): &&(UserId, _)| *own == Some(Scope::Grants) && new.users.contains_key(user);
            let are_many = losses.iter().filter(stays_and_loses_grants).count() > MAX_USER_REVOCATIONS;
            let whole_tenant = whole_tenant.or(are_many.then_some(Scope::Grants));
            change.revoked_tenants.extend(whole_tenant.map(|it| (id.clone(), it)));
            for (user, own) in losses {
                let lost = own.max(whole_tenant);
                change.revoked_users.extend(lost.map(|scope| (user, (scope, own <= whole_tenant))));
            }
        }
        for ((tenant, user), new) in passwords {
            change.passwords.add(&PASSWORDS, [&row_key(id_scope, tenant, user), &new.hash, &new.digest]);
            change.note(Kind::Password, change.name(tenant, user), new.replaces.then_some("old"), Some("new"));
        }
        change.removed.remove_shared(&mut change.added);
        change
    }

    /// How a user, a company or a branch is named to the operator.
    pub fn name(&self, tenant: &str, id: &str) -> String {
        if self.id_scope == IdScope::Tenant { format!("{tenant}/{id}") } else { id.into() }
    }

    fn note_tenant(&mut self, id: &str, old: Option<&Tenant>, new: Option<&Tenant>) {
        let own = |it: &Tenant| (it.subdomain.clone(), it.active);
        self.note(Kind::Tenant, id.into(), old.map(own), new.map(own));
        let nothing = Tenant::default();
        let (old, new) = (old.unwrap_or(&nothing), new.unwrap_or(&nothing));
        for module in BTreeSet::symmetric_difference(&old.modules, &new.modules) {
            self.note(Kind::Module, format!("{id}/{module}"), old.modules.get(module), new.modules.get(module));
        }
        joined(&old.companies, &new.companies)
            .for_each(|(its, was, is)| self.note(Kind::Company, self.name(id, its), was, is));
        joined(&old.branches, &new.branches)
            .for_each(|(its, was, is)| self.note(Kind::Branch, self.name(id, its), was, is));
        joined(&old.roles, &new.roles)
            .for_each(|(name, was, is)| self.note(Kind::Role, format!("{id}/{name}"), was, is));
    }

    fn note<T: PartialEq>(&mut self, kind: Kind, id: String, old: Option<T>, new: Option<T>) {
        let action = match (old, new) {
            (old, new) if old == new => return,
            (None, _) => Action::Add,
            (_, None) => Action::Remove,
            _ => Action::Change,
        };
        // What leaves one tenant and joins another has changed.
        self.summary.entry(Item { kind, id }).and_modify(|it| *it = Action::Change).or_insert(action);
    }

    pub fn items(&self, action: Action) -> impl Iterator<Item = &Item> {
        self.summary.iter().filter(move |(_, its)| **its == action).map(|(item, _)| item)
    }

    pub fn touches_tenants(&self) -> bool {
        self.summary.keys().any(|it| it.kind == Kind::Tenant)
    }

    /// For a change that erases credentials too.
    pub fn ending_api_keys(mut self) -> Self {
        let scopes = self.revoked_tenants.values_mut();
        scopes.chain(self.revoked_users.values_mut().map(|it| &mut it.0)).for_each(|it| *it = Scope::ApiKeys);
        self
    }

    pub fn revocations(&self) -> Vec<Revocation> {
        let tenants =
            self.revoked_tenants.iter().map(|(id, &scope)| Some(Revocation::Tenant { id: Id::new(id)?, scope }));
        let users =
            self.revoked_users.iter().filter(|(_, (_, is_covered))| !is_covered).map(|((tenant, id), &(scope, _))| {
                Some(Revocation::User { user: user::User { tenant: Id::new(tenant)?, id: Id::new(id)? }, scope })
            });
        // No token can name what is no id.
        tenants.chain(users).flatten().collect()
    }
}

/// Which of a user's tokens say something that is no longer so.
fn outdated((was, old): (&User, &Tenant), (is, new): (&User, &Tenant)) -> Option<Scope> {
    if was.login_claims(old) != is.login_claims(new) {
        return Some(Scope::SignIns);
    }
    (was.grant_claims(old) != is.grant_claims(new)).then_some(Scope::Grants)
}

/// The same for tokens from before an edit by SQL, which the rows no longer show.
fn edited(stored: Option<&Hashes>, now: &Hashes) -> Option<Scope> {
    let stored = stored.filter(|it| it.grants != now.grants)?;
    Some(if stored.identity == now.identity { Scope::Grants } else { Scope::SignIns })
}
