//! Step 3: describes a change in the words of the import file, for `--dry-run` and the audit log.

use std::{collections::BTreeMap, fmt};

use super::{
    diff::{Diff, TenantDiff, pairs},
    revoke::{LocalLogins, reach_for_user},
};
use crate::{issuer::config::IdScope, settings::keywords};

keywords! {
    pub enum ItemAction { Add = "add", Change = "change", Remove = "remove", }
}

keywords! {
    pub enum ItemKind {
        Tenant = "tenant",
        Module = "module",
        Company = "company",
        Branch = "branch",
        Role = "role",
        User = "user",
        Password = "password",
    }
}

/// One thing that a change adds, changes or removes. It is named by ids, and never by an email.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub kind: ItemKind,
    pub id: String,
}

impl Item {
    /// Names the item `TENANT/ID` where its id can repeat in another tenant, and otherwise by its id alone.
    pub fn new(kind: ItemKind, tenant: &str, id: &str, id_scope: IdScope) -> Self {
        let can_repeat = match kind {
            ItemKind::Tenant => false,
            ItemKind::Module | ItemKind::Role => true,
            ItemKind::Company | ItemKind::Branch | ItemKind::User | ItemKind::Password => id_scope == IdScope::Tenant,
        };
        Self { kind, id: if can_repeat { format!("{tenant}/{id}") } else { id.into() } }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.kind, self.id.escape_debug())
    }
}

#[derive(Debug, Default)]
pub struct Summary(BTreeMap<Item, ItemAction>);

impl Summary {
    pub(super) fn describe(diff: &Diff, logins: LocalLogins, id_scope: IdScope) -> Self {
        let mut summary = Self::default();
        for tenant in &diff.tenants {
            summary.describe_tenant(tenant, logins, id_scope);
        }
        for (user, password) in diff.passwords {
            let action = if password.replaces_another { ItemAction::Change } else { ItemAction::Add };
            summary.note(Item::new(ItemKind::Password, &user.tenant, &user.id, id_scope), action);
        }
        summary
    }

    fn describe_tenant(&mut self, tenant: &TenantDiff, logins: LocalLogins, id_scope: IdScope) {
        let mut note = |kind: ItemKind, id: &str, action: Option<ItemAction>| {
            if let Some(action) = action {
                self.note(Item::new(kind, tenant.id, id, id_scope), action);
            }
        };
        let old_row = tenant.old.map(|it| (&it.subdomain, it.active));
        let new_row = tenant.new.map(|it| (&it.subdomain, it.active));
        note(ItemKind::Tenant, tenant.id, compare(old_row, new_row));

        let (old, new) = (tenant.old_or_empty(), tenant.new_or_empty());
        for module in old.modules.union(&new.modules) {
            let [old, new] = [old, new]
                .map(|it| it.modules.get(module).map(|id| it.timed_modules.get(id).map(|until| until.ends_at)));
            note(ItemKind::Module, &module.to_string(), compare(old, new));
        }
        for company in pairs(&old.companies, &new.companies) {
            note(ItemKind::Company, company.id, compare(company.old, company.new));
        }
        for branch in pairs(&old.branches, &new.branches) {
            note(ItemKind::Branch, branch.id, compare(branch.old, branch.new));
        }
        for role in pairs(&old.roles, &new.roles) {
            note(ItemKind::Role, role.id, compare(role.old, role.new));
        }
        for user in &tenant.users {
            let action = match compare(user.old, user.new) {
                // The user's own entry is the same, but something that they hold changed, such as a role.
                None if reach_for_user(user, tenant, logins).is_some() => Some(ItemAction::Change),
                action => action,
            };
            note(ItemKind::User, &user.id.id, action);
        }
    }

    /// An item that is noted twice has left one tenant and joined another, which counts as a change.
    fn note(&mut self, item: Item, action: ItemAction) {
        self.0.entry(item).and_modify(|it| *it = ItemAction::Change).or_insert(action);
    }

    /// Notes an item as removed, whatever was noted of it before.
    pub fn note_removal(&mut self, item: Item) {
        self.0.insert(item, ItemAction::Remove);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Item, &ItemAction)> {
        self.0.iter()
    }

    pub fn items(&self, wanted: ItemAction) -> impl Iterator<Item = &Item> {
        self.iter().filter(move |(_, action)| **action == wanted).map(|(item, _)| item)
    }

    pub fn count_users(&self, action: ItemAction) -> usize {
        self.items(action).filter(|item| item.kind == ItemKind::User).count()
    }

    /// Whether a tenant is added or removed, or its subdomain or `active` changes.
    pub fn touches_tenants(&self) -> bool {
        self.0.keys().any(|item| item.kind == ItemKind::Tenant)
    }
}

/// Returns `None` if the two are the same.
fn compare<T: PartialEq>(old: Option<T>, new: Option<T>) -> Option<ItemAction> {
    match (old, new) {
        (None, Some(_)) => Some(ItemAction::Add),
        (Some(_), None) => Some(ItemAction::Remove),
        (Some(old), Some(new)) if old != new => Some(ItemAction::Change),
        _ => None,
    }
}
