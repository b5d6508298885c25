//! Finds what loads, and yet opens more than its author can have meant.

use serde_json::Value;

use crate::{policy::Policy, settings::ConfigError};

/// Keys whose absence lets more requests through. Leaving one blank has the same effect.
const WIDENING: [&str; 16] = [
    "match",
    "match.methods",
    "match.hosts",
    "match.routes",
    "match.peers",
    "module",
    "permissions",
    "permissions.all",
    "permissions.any",
    "roles",
    "roles.all",
    "roles.any",
    "step_up",
    "step_up.acr",
    "step_up.amr",
    "step_up.max_age",
];

fn at<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(value, |value, key| value.get(key))
}

fn rules(document: &Value) -> impl Iterator<Item = (String, &Value)> {
    document
        .get("rules")
        .and_then(Value::as_array)
        .into_iter()
        .flatten()
        .enumerate()
        .map(|(n, rule)| (format!("rules[{n}]"), rule))
}

/// Catches a common mistake in a demand, for which the parser's own error would not say how to mend it.
pub fn check_demands(document: &Value) -> Result<(), ConfigError> {
    for (path, rule) in rules(document) {
        let is_plain =
            |key: &&str| rule.get(key).is_some_and(|it| it.is_string() || it.get(0).is_some_and(Value::is_string));
        if let Some(key) = ["permissions", "roles"].into_iter().find(is_plain) {
            let message = "say whether each is needed, or one: write {all: [...]} or {any: [...]}";
            return Err(ConfigError::new(key, message).under(&path));
        }
    }
    Ok(())
}

/// Gives warnings. A blank path that makes everything public is an error, since that is how an unset
/// template value comes out.
pub fn find(document: &Value, policy: &Policy) -> Result<Vec<ConfigError>, ConfigError> {
    let mut warnings = Vec::new();
    for ((path, entry), rule) in rules(document).zip(&policy.rules) {
        let mut warn = |key: &str, message: &str| warnings.push(ConfigError::new(key, message).under(&path));
        let is_blank = |key: &&str| at(entry, key).is_some_and(Value::is_null);
        for key in WIDENING.into_iter().chain(["rate_limit"]).filter(is_blank) {
            warn(key, "this is blank, which is taken as absent and widens the rule; fill it in or leave it out");
        }
        let paths = ["match.path", "match.prefix"];
        let pattern = rule.pattern.as_deref();
        if let Some(key) = paths.into_iter().find(is_blank).filter(|_| pattern.is_some_and(|it| it.segments.is_none()))
        {
            // A generated file has null for each key that is not set, and something else that narrows the rule.
            let is_narrowed =
                entry.get("match").and_then(Value::as_object).is_some_and(|it| it.values().any(Value::is_array));
            if rule.needs_no_token() && !(paths.iter().all(is_blank) && is_narrowed) {
                return Err(ConfigError::new(key, "this is blank, which would make every path public").under(&path));
            }
            warn(key, "this is blank, so the rule is for every path; fill it in or leave it out");
        }
        if rule.needs_no_token() && entry.get("match").and_then(Value::as_object).is_some_and(|it| it.is_empty()) {
            warn("match", "this is empty, as Kubernetes leaves it when a value is blank, so every request is public");
        }
        for (key, text) in paths.into_iter().filter_map(|key| Some((key, at(entry, key)?.as_str()?))) {
            foreign_pattern(text).into_iter().for_each(|message| warn(key, &message));
        }
    }
    for (name, entry) in document.get("tokens").and_then(Value::as_object).into_iter().flatten() {
        let blank = entry.get("tenant").is_some_and(Value::is_null);
        warnings.extend(blank.then(|| {
            ConfigError::new(format!("tokens.{name}.tenant"), "this is blank, so these tokens speak for any tenant")
        }));
    }
    Ok(warnings)
}

/// Express, Flask, Next.js, Remix and regular expressions each write a parameter in a way that is plain text to us.
fn foreign_pattern(path: &str) -> Option<String> {
    path.split('/').find_map(|segment| {
        let wrapped = |open, close| segment.strip_prefix(open)?.strip_suffix(close);
        let named =
            segment.strip_prefix(':').or(wrapped('<', '>')).or(wrapped('[', ']').filter(|it| !it.contains('-')));
        // OData's own segments start with a dollar.
        let by_dollar = segment.strip_prefix('$').filter(|it| it.to_ascii_lowercase().ends_with("id"));
        let is_regex = [".+", "[", "^", "|", "(?"].iter().any(|it| segment.contains(it))
            || segment.ends_with(['$', '}']) && !segment.starts_with('{');
        let ours = match named
            .or(by_dollar)
            .and_then(|it| it.rsplit(':').next())
            .map(|it| it.trim_matches(|c: char| !c.is_alphanumeric()))
        {
            Some(name) if !name.is_empty() => format!("{{{name}}}"),
            _ if is_regex || matches!(segment, "%s" | "%d" | "...") => "*".into(),
            _ => return None,
        };
        Some(format!(
            "`{segment}` is taken as plain text, so the rule may never match; for any one segment, write {ours}"
        ))
    })
}
