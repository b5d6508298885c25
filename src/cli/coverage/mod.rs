//! `coverage`.

mod draft;
mod landing;
mod openapi;

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use clap::Args;
use serde_json::json;

use self::{
    landing::{id_parameters, landing_with_suffix, landings},
    openapi::Operation,
};
use super::{Report, dry_run::DryRun};
use crate::{
    files::Document,
    policy::{
        Policy, Rule,
        rule::{Demand, Mode, Presence, RequiredToken},
    },
};

#[derive(Args)]
pub struct Arguments {
    /// A filter configuration, an Envoy bootstrap or an Istio manifest
    config: PathBuf,
    /// The service's Swagger 2.0 or OpenAPI 3 document, as JSON or YAML
    #[arg(long, value_name = "FILE")]
    openapi: PathBuf,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// Print the configuration with a rule for each operation, to start from
    #[arg(long, conflicts_with = "strict")]
    draft: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Report> {
    run_on(&Document::read(&arguments.config)?, arguments)
}

fn run_on(file: &Document, arguments: &Arguments) -> anyhow::Result<Report> {
    let policy = DryRun::load(file)?.engine()?.policy;
    let mut operations = openapi::operations(&arguments.openapi)?;
    // Servers that differ only in their host are one to a policy that names no host.
    if policy.rules.iter().filter_map(|rule| rule.pattern.as_ref()).all(|pattern| pattern.hosts.is_empty()) {
        let mut seen = HashSet::new();
        operations.retain_mut(|it| {
            it.host = None;
            seen.insert((it.method.clone(), it.path.clone()))
        });
    }
    if arguments.draft { draft::run(file, &policy, &operations) } else { Ok(report(&policy, &operations, arguments)) }
}

/// What `--draft` gives for a configuration that is not on disk yet.
pub fn draft(file: &Document, openapi: &Path) -> anyhow::Result<Report> {
    run_on(file, &Arguments { config: file.path.clone(), openapi: openapi.into(), strict: false, draft: true })
}

fn report(policy: &Policy, operations: &[Operation], arguments: &Arguments) -> Report {
    let (mut lines, mut listed, mut warnings, mut reached, mut uncovered) =
        (Vec::new(), Vec::new(), Vec::new(), HashSet::new(), 0);
    for operation in operations {
        let name = format!("{} {}{}", operation.method, operation.host.as_deref().unwrap_or_default(), operation.path);
        let (landings, mut rules) = (landings(policy, operation), Vec::new());
        uncovered += usize::from(landings.iter().any(|it| it.rule.is_none()));
        lines.push(name.clone());
        for landing in &landings {
            let when = match (landing.when.join(" and "), landings.len()) {
                (when, _) if !when.is_empty() => format!("if {when}: "),
                (_, 1) => String::new(),
                _ => "otherwise: ".into(),
            };
            let demands = landing.rule.as_ref().map(|rule| demands(policy, rule));
            rules.push(
                json!({"rule": landing.rule.as_ref().map(|it| &it.name), "when": landing.when, "demands": demands}),
            );
            let Some(rule) = &landing.rule else {
                lines.push(format!("    {when}NO RULE"));
                continue;
            };
            lines.push(format!("    {when}{}: {}", rule.name, demands.unwrap_or_default().join(", ")));
            reached.insert(rule.index);
            let by_peer = rule.pattern.as_ref().is_some_and(|it| !it.peers.is_empty());
            if rule.needs_no_token() && !by_peer || rule.mode == Mode::Shadow {
                warnings.push(format!("{name} is public, by the rule `{}`", rule.name));
            }
            // A rule that has a literal in a parameter's place needs no binding for it.
            let is_open = |name: &str| !landing.when.iter().any(|it| it.starts_with(&format!("{{{name}}}")));
            for id in id_parameters(operation).iter().filter(|id| !id.is_bound_by(rule) && is_open(id.name)) {
                let key = if id.segment.is_some() { "path_params" } else { "query_params" };
                warnings.push(format!(
                    "{name}: the rule `{}` does not bind {}; add `{key}: {{{}: {}}}`",
                    rule.name, id.name, id.name, id.bound
                ));
            }
        }
        listed
            .push(json!({"method": operation.method, "host": operation.host, "path": operation.path, "rules": rules}));
    }
    let lighter = Vec::from_iter(operations.iter().filter_map(|it| Some((it, landing_with_suffix(policy, it)?))));
    warnings.extend(lighter.first().map(|(Operation { method, path, .. }, rule)| {
        format!(
            "{method} {path}.json gets the lighter rule `{}` (operations like it: {}); if the service strips a format suffix, as Rails and Django REST framework do, narrow or remove that rule",
            rule.name,
            lighter.len()
        )
    }));
    let unreached = policy.rules.iter().filter(|rule| rule.pattern.is_some() && !reached.contains(&rule.index));
    warnings.extend(unreached.map(|rule| format!("no operation reaches the rule `{}`", rule.name)));
    lines.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.push(format!("operations: {}, with no rule: {uncovered}, warnings: {}", operations.len(), warnings.len()));
    Report {
        good: uncovered == 0 && (warnings.is_empty() || !arguments.strict),
        lines,
        json: json!({"operations": listed, "uncovered": uncovered, "warnings": warnings}),
    }
}

fn demands(policy: &Policy, rule: &Rule) -> Vec<String> {
    let token = |token: &RequiredToken| {
        let names = Vec::from_iter(policy.sources_of(token).map(|source| source.name.as_str())).join(" or ");
        format!("{}token {names}", if token.optional { "optional " } else { "" })
    };
    let clauses = |what, Demand(clauses): &Demand| {
        Vec::from_iter(clauses.iter().map(|clause| format!("{what} {}", clause.asked)))
    };
    let mut all = Vec::from_iter([&rule.identity, &rule.grant].into_iter().flatten().map(token));
    all.extend(rule.module.as_ref().map(|(_, name)| format!("module {name}")));
    all.extend([clauses("permission", &rule.permissions), clauses("role", &rule.roles)].concat());
    all.extend(
        [("a branch", rule.branch), ("a tenant", rule.tenant)]
            .iter()
            .filter(|(_, it)| *it == Presence::Required)
            .map(|(it, _)| it.to_string()),
    );
    let bound = rule
        .params
        .iter()
        .map(|param| (&param.name, &param.bound))
        .chain(rule.body.iter().map(|(name, bound)| (name, bound)));
    all.extend(bound.map(|(name, bound)| format!("{name} bound to {bound}")));
    all.extend((rule.mode == Mode::Shadow).then(|| "in shadow mode".into()));
    if all.is_empty() { vec!["no token".into()] } else { all }
}
