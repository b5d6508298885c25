//! The rules for the issuer's paths ask for less than the others, so they must never lead to the service.

use serde_json::Value;

use super::project::{FILTER_NAME, Project};
use crate::{
    issuer::RouteGroup,
    policy::{
        Rule,
        pattern::{Pattern, Segment},
    },
    settings::ConfigError,
};

#[derive(Clone, Copy, PartialEq)]
enum Extent {
    ExactPath,
    Prefix,
}

fn pattern(path: &str, extent: Extent) -> Pattern {
    let segments = path.split('/').filter(|it| !it.is_empty()).map(|it| Segment::Literal(it.into()));
    let whole = extent == Extent::ExactPath;
    let (methods, hosts, routes, peers) = Default::default();
    Pattern { segments: Some(segments.collect()), whole, case_sensitive: false, methods, hosts, routes, peers }
}

/// Whether every request that the rule matches is for this path.
fn is_within(rule: &Rule, path: &str, extent: Extent) -> bool {
    rule.pattern.as_deref().is_some_and(|its| pattern(path, extent).covers(its))
}

fn is_for_a_service_path(project: &Project, rule: &Rule) -> bool {
    project.deploy.service_paths.iter().any(|path| is_within(rule, path, Extent::ExactPath))
}

/// Whether the rule has a `require`, an `optional` or a `grants: token` of its own, and is not for one of
/// `deploy.service_paths`.
fn is_lighter(project: &Project, rule: &Rule) -> bool {
    let own = |key| project.config.pointer(&format!("/rules/{}/{key}", rule.index)).filter(|it| !it.is_null());
    let has_optional = own("optional").and_then(Value::as_array).is_some_and(|it| !it.is_empty());
    let waives_grant = own("grants").is_some() && !rule.takes_grant();
    (own("require").is_some() || has_optional || waives_grant) && !is_for_a_service_path(project, rule)
}

/// Whether Envoy routes every request that the rule matches to the issuer, unless it is for one of `deploy.service_paths`.
pub fn is_on_issuer_path(project: &Project, rule: &Rule) -> bool {
    !is_for_a_service_path(project, rule)
        && project.issuer_paths().iter().any(|path| is_within(rule, path, Extent::Prefix))
}

pub fn is_for_the_issuer(project: &Project, rule: &Rule) -> bool {
    is_lighter(project, rule) && is_on_issuer_path(project, rule)
}

/// The first rule that matches any request for this path.
pub fn first_rule_for<'a>(project: &'a Project, path: &str) -> Option<&'a Rule> {
    let wanted = pattern(path, Extent::ExactPath);
    let mut rules = project.policy.rules.iter().map(|rule| &**rule);
    rules.find(|rule| rule.pattern.as_deref().is_some_and(|its| its.overlaps(&wanted)))
}

/// Each of `deploy.service_paths` needs a rule of its own, ahead of the issuer's.
pub fn check(project: &Project) -> Result<(), ConfigError> {
    for (n, path) in project.deploy.service_paths.iter().enumerate() {
        let wanted = pattern(path, Extent::ExactPath);
        for rule in &project.policy.rules {
            let Some(its) = rule.pattern.as_deref() else { continue };
            if its.overlaps(&wanted) && is_for_the_issuer(project, rule) {
                let why = format!(
                    "the issuer's rule `{}` would open it; put a rule with this `path` and no `methods` first",
                    rule.name
                );
                return Err(ConfigError::new(format!("deploy.service_paths[{n}]"), why));
            } else if its.covers(&wanted) {
                break;
            }
        }
    }
    Ok(())
}

pub fn warnings(project: &Project) -> Vec<ConfigError> {
    let mut found = Vec::new();
    if !project.deploy.admin.ip().is_loopback() {
        found.push(ConfigError::new("deploy.admin", "whoever reaches it can read Envoy's configuration and stop it"));
    }
    for (n, route) in project.deploy.routes.iter().enumerate() {
        if route.get("typed_per_filter_config").is_some_and(|it| it.get(FILTER_NAME).is_some()) {
            let why = "with the filter off, a client can forge the trusted headers; write a public rule";
            found.push(ConfigError::new(format!("deploy.routes[{n}].typed_per_filter_config"), why));
        }
    }
    // Where the issuer would answer by default, if it had the feature.
    let optional_groups = RouteGroup::ALL.into_iter().filter(|group| group.is_optional());
    let optional_paths = Vec::from_iter(optional_groups.map(|group| group.prefix(None)));
    let is_listed = |path: &str| project.deploy.service_paths.iter().any(|it| it.eq_ignore_ascii_case(path));
    for rule in project.policy.rules.iter().filter(|it| is_lighter(project, it) && !is_for_the_issuer(project, it)) {
        if let Some(path) = optional_paths.iter().find(|path| is_within(rule, path, Extent::Prefix) && !is_listed(path))
        {
            let why = format!(
                "the issuer does not answer {path}, so this opens the service; if it should, list the path in `deploy.service_paths`"
            );
            found.push(ConfigError::new(format!("rules[{}]", rule.index), why));
        }
    }
    found
}
