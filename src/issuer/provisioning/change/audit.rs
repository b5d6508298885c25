//! The audit log's `changed` lines, which say who gave whom what.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::item::{Item, ItemAction};
use crate::issuer::{
    actor::Actor,
    provisioning::content::{Branch, Tenant, User},
};

/// Fields that the log names when they change, and whose values it never shows.
const PRIVATE_FIELDS: [&str; 1] = ["email"];

/// What happened to one item in one tenant.
#[derive(Debug)]
pub struct AuditLine {
    item: Item,
    tenant: String,
    action: ItemAction,
    /// Each of these two is a JSON object as text, or `None` in place of an empty one.
    added: Option<String>,
    removed: Option<String>,
}

impl AuditLine {
    pub fn new(item: Item, tenant: &str, action: ItemAction) -> Self {
        Self { item, tenant: tenant.into(), action, added: None, removed: None }
    }

    /// Adds what differs between the item's fields before and after.
    pub fn with_fields(self, old: Option<Value>, new: Option<Value>) -> Self {
        let (old, new) = (old.unwrap_or_default(), new.unwrap_or_default());
        Self { added: only_in(&new, &old), removed: only_in(&old, &new), ..self }
    }

    /// Call this once the change is stored.
    pub fn write(&self, by: &str) {
        let actor = Actor::current();
        tracing::info!(
            target: "audit",
            event = "changed",
            action = self.action.as_str(),
            kind = self.item.kind.as_str(),
            id = self.item.id,
            tenant = self.tenant,
            added = self.added.as_deref(),
            removed = self.removed.as_deref(),
            by,
            actor = actor.as_ref().map(Actor::as_str),
        );
    }
}

/// A tenant's companies, branches, roles and users have lines of their own.
pub(super) fn tenant_fields(tenant: &Tenant) -> Value {
    let Tenant { subdomain, active, modules, licences, .. } = tenant;
    json!({"subdomain": subdomain, "active": active, "modules": modules, "licences": licences})
}

pub(super) fn branch_fields(branch: &Branch) -> Value {
    json!({"company": branch.company, "name": branch.name, "default": branch.is_default})
}

pub(super) fn user_fields(user: &User) -> Value {
    let mut fields = user.to_json();
    if let Some(fields) = fields.as_object_mut() {
        fields.remove("id");
    }
    fields
}

/// Returns the fields of `one` that `other` lacks or has otherwise. Of a list, it keeps the members that `other` lacks.
fn only_in(one: &Value, other: &Value) -> Option<String> {
    let mut fields = Map::new();
    for (name, value) in one.as_object()? {
        let counterpart = other.get(name);
        let shown = match value {
            _ if counterpart == Some(value) => continue,
            _ if PRIVATE_FIELDS.contains(&name.as_str()) => json!("(hidden)"),
            Value::Array(members) => {
                let shared: HashSet<&Value> = counterpart.and_then(Value::as_array).into_iter().flatten().collect();
                let own: Vec<Value> = members.iter().filter(|it| !shared.contains(it)).cloned().collect();
                if own.is_empty() {
                    continue;
                }
                Value::Array(own)
            }
            _ => value.clone(),
        };
        fields.insert(name.clone(), shown);
    }
    (!fields.is_empty()).then(|| Value::Object(fields).to_string())
}
