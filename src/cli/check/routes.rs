//! Holds a policy against the routes in the same input: Envoy's own, HTTPRoutes and VirtualServices.

use std::collections::HashMap;

use serde_json::Value;

use super::diagnostic::DocumentWarning;
use crate::{
    cli::locate::{ConfigObject, Located, walk},
    policy::Policy,
    settings::{ConfigError, unknown},
};

pub fn check(found: &Located, policy: &Policy, resources: &[ConfigObject]) -> Vec<DocumentWarning> {
    // An Envoy bootstrap has its own routes. A plugin has those of the objects around it.
    let related = |it: &&ConfigObject| {
        std::ptr::eq(*it, found.resource) || it.kind().ends_with("Route") || it.kind() == "VirtualService"
    };
    let related = Vec::from_iter(resources.iter().filter(related));
    let mut warnings = Vec::from_iter(
        check_names(policy, &related)
            .into_iter()
            .map(|it| DocumentWarning { part: found.resource.part, fault: it.under(&found.place) }),
    );
    for resource in related {
        let each = walk(&resource.value)
            .into_iter()
            .filter_map(|(place, value)| Some(ConfigError::new(&place, check_value(policy, &place, value)?)));
        warnings.extend(each.map(|it| DocumentWarning { part: resource.part, fault: it.under(&resource.place) }));
    }
    warnings
}

fn check_value(policy: &Policy, place: &str, value: &Value) -> Option<String> {
    let rules = || policy.rules.iter().map(|rule| rule.name.as_str());
    if place.ends_with("filter_metadata.erp_authz.rule") {
        let name = value.as_str()?;
        return match policy.reads.route_metadata {
            true => (!rules().any(|rule| rule == name)).then(|| unknown("rule", name, rules())),
            false => Some("this is ignored unless the filter has `route_metadata: true`".into()),
        };
    }
    // Envoy and HTTPRoutes list what they match by `name`, and a VirtualService has it as a key.
    let (parent, key) = place.rsplit_once('.').filter(|(parent, _)| parent.contains(".match"))?;
    let (list, _) = parent.rsplit('.').next()?.split_once('[').unwrap_or((parent.rsplit('.').next()?, ""));
    let name = if parent.ends_with(']') { value.as_str().filter(|_| key == "name")? } else { key };
    let is_edited = match list {
        "headers" | "withoutHeaders" => policy.headers.may_edit(name) || carries_tokens(policy, name),
        "query_parameters" | "queryParams" => policy.sources.iter().any(|it| it.query.as_deref() == Some(name)),
        _ => false,
    };
    let message =
        || format!("the filter edits {name} and Envoy then routes again, so one route's rule could open another route");
    (is_edited && policy.reads.route()).then(message)
}

/// A token from the query or a cookie is put in its header, and its cookie may be removed.
fn carries_tokens(policy: &Policy, header: &str) -> bool {
    let mut moved = policy.sources.iter().filter(|it| it.query.is_some() || it.cookie.is_some());
    moved.any(|it| it.header.eq_ignore_ascii_case(header))
        || policy.reads.cookie_tokens && header.eq_ignore_ascii_case("cookie")
}

fn check_names(policy: &Policy, resources: &[&ConfigObject]) -> Vec<ConfigError> {
    let owners = route_owners(resources);
    let mut warnings = Vec::new();
    for rule in policy.rules.iter().filter(|_| !owners.is_empty()) {
        let Some(pattern) = &rule.pattern else { continue };
        for (n, name) in pattern.routes.iter().enumerate() {
            let message = match owners.get(name).map_or(0, Vec::len) {
                0 => unknown("route", name, owners.keys().map(String::as_str).filter(|it| !it.is_empty())),
                2.. if pattern.hosts.is_empty() => {
                    format!("several hosts have a route named `{name}`, and each gets this rule; add `hosts`")
                }
                _ => continue,
            };
            warnings.push(ConfigError::new(format!("rules[{}].match.routes[{n}]", rule.index), message));
        }
    }
    warnings
}

/// For each route's name, the distinct lists of hosts that have such a route. Unnamed routes have the empty name.
fn route_owners<'a>(resources: &[&'a ConfigObject]) -> HashMap<String, Vec<Option<&'a Value>>> {
    let mut owners = HashMap::<String, Vec<_>>::new();
    for (_, owner) in resources.iter().flat_map(|resource| walk(&resource.value)) {
        for (routes, hosts) in [("routes", "domains"), ("rules", "hostnames"), ("http", "hosts")] {
            let hosts = owner.get(hosts);
            let routes = owner
                .get(routes)
                .and_then(Value::as_array)
                .filter(|_| hosts.is_some() || owner.get("parentRefs").is_some());
            for route in routes.into_iter().flatten() {
                let name_of = |it: &'a Value| it.get("name").and_then(Value::as_str);
                // Istio adds the name of a VirtualService's match to that of its route.
                let matches =
                    Vec::from_iter(route.get("match").and_then(Value::as_array).into_iter().flatten().map(name_of));
                for suffix in if matches.is_empty() { vec![None] } else { matches } {
                    let name = name_of(route).unwrap_or_default();
                    let list =
                        owners.entry(suffix.map_or(name.into(), |suffix| format!("{name}.{suffix}"))).or_default();
                    list.extend((!list.contains(&hosts)).then_some(hosts));
                }
            }
        }
    }
    owners
}
