//! A rule's `claims: {name: null}` demands that the claim be absent. Kubernetes drops a key whose value is null,
//! and with it that demand. `[null]` demands the same and survives, so `render` writes that and `check` asks for it.

use serde_json::{Value, json};

pub struct NullClaim {
    /// The rule's index.
    pub rule: usize,
    pub name: String,
}

/// Returns each claim that a filter configuration's rules give as a bare null.
pub fn find(config: &Value) -> Vec<NullClaim> {
    let mut found = Vec::new();
    let rules = config.get("rules").and_then(Value::as_array).into_iter().flatten();
    for (index, rule) in rules.enumerate() {
        for (name, value) in rule.get("claims").and_then(Value::as_object).into_iter().flatten() {
            if value.is_null() {
                found.push(NullClaim { rule: index, name: name.clone() });
            }
        }
    }
    found
}

/// Rewrites each of those claims as `[null]`.
pub fn wrap_in_lists(config: &mut Value) {
    for NullClaim { rule, name } in find(config) {
        if let Some(Value::Object(claims)) = config.pointer_mut(&format!("/rules/{rule}/claims")) {
            claims.insert(name, json!([null]));
        }
    }
}
