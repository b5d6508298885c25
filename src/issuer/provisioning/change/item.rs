//! The things that a change adds, changes or removes, in the words of the import file.

use std::fmt;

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
        Totp = "totp",
        TenantKey = "tenant_key",
    }
}

/// One thing that a change adds, changes or removes. It is named by ids, and never by an email.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub kind: ItemKind,
    pub id: String,
}

impl Item {
    /// Names the item `TENANT/ID` where its id can repeat in another tenant, and otherwise by its id alone.
    pub fn new(kind: ItemKind, tenant: &str, id: &str, id_scope: IdScope) -> Self {
        let can_repeat = match kind {
            ItemKind::Tenant | ItemKind::TenantKey => false,
            ItemKind::Module | ItemKind::Role => true,
            ItemKind::Company | ItemKind::Branch | ItemKind::User | ItemKind::Password | ItemKind::Totp => {
                id_scope == IdScope::Tenant
            }
        };
        Self { kind, id: if can_repeat { format!("{tenant}/{id}") } else { id.into() } }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.kind, self.id.escape_debug())
    }
}
