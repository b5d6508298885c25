//! `coverage`.

mod draft;
mod ids;
mod landing;
mod openapi;
mod schema;

use std::{
    collections::{BTreeSet, HashSet},
    path::{Path, PathBuf},
};

use clap::Args;
use serde_json::json;

use self::{
    ids::{Place, id_parameters},
    landing::{Landing, landings, lighter_spelling},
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

const UNSEEN: &str = "a document does not show WebSocket messages, or ids inside GraphQL text, XML or protobuf; the service must check those";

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
        warnings.extend(operation.body_fault.iter().map(|why| format!("{name}: its body's fields are unknown: {why}")));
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
            warnings.extend(
                gaps(operation, landing, rule)
                    .into_iter()
                    .filter(|_| !rule.deny)
                    .map(|gap| format!("{name}: the rule `{}` {gap}", rule.name)),
            );
        }
        listed
            .push(json!({"method": operation.method, "host": operation.host, "path": operation.path, "rules": rules}));
    }
    let lighter = Vec::from_iter(operations.iter().filter_map(|it| Some((it, lighter_spelling(policy, it)?))));
    warnings.extend(lighter.first().map(|(Operation { method, .. }, (path, rule))| {
        format!(
            "{method} {path} gets the lighter rule `{}` (operations like it: {}); if the service strips a format suffix, as Rails does, or takes a key for a segment, as OData may, narrow or remove that rule",
            rule.name,
            lighter.len()
        )
    }));
    let unreached =
        policy.rules.iter().filter(|rule| rule.pattern.is_some() && !rule.deny && !reached.contains(&rule.index));
    warnings.extend(unreached.map(|rule| format!("no operation reaches the rule `{}`", rule.name)));
    lines.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.push(format!("note: {UNSEEN}"));
    lines.push(format!("operations: {}, with no rule: {uncovered}, warnings: {}", operations.len(), warnings.len()));
    Report {
        good: uncovered == 0 && (warnings.is_empty() || !arguments.strict),
        lines,
        json: json!({"operations": listed, "uncovered": uncovered, "warnings": warnings, "note": UNSEEN}),
    }
}

/// The ids that a rule lets through unchecked, and the bodies that it refuses outright.
fn gaps(operation: &Operation, landing: &Landing, rule: &Rule) -> BTreeSet<String> {
    // A rule that has a literal in a parameter's place needs no binding for it.
    let is_open = |name: &str| !landing.when.iter().any(|it| it.starts_with(&format!("{{{name}}}")));
    let unbound = id_parameters(operation).into_iter().filter(|id| !id.is_decided_by(rule) && is_open(id.name)).map(|id| {
        let (name, bound) = (id.name, id.bound);
        match id.place {
            Place::Body(body, _) if body.is_opaque_to(rule) => format!("passes {} unread, with {name} in it; if the service checks that, add `params: {{{name}: false}}`", body.media_type),
            _ if rule.grant.is_none() && bound.is_place() => format!("has no token that could vouch for {name}; require one or, if any value may pass, add `params: {{{name}: false}}`"),
            Place::Segment(_) => format!("does not bind {name}; add `path_params: {{{name}: {bound}}}`"),
            _ => format!("does not bind {name}; add `params: {{{name}: {bound}}}`, or false if any value may pass"),
        }
    });
    let reads_bodies = rule.params.iter().any(|it| it.carriers.has_body() && !it.carriers.fills());
    let refused = operation.bodies.iter().filter(|it| reads_bodies && !it.is_readable() && !it.is_opaque_to(rule));
    let refused = refused.map(|it| format!("refuses {}, which it cannot read; take that out of the document, or add it to `opaque_bodies` and check its ids in the service", it.media_type));
    unbound.chain(refused).collect()
}

fn demands(policy: &Policy, rule: &Rule) -> Vec<String> {
    if rule.deny {
        return vec!["denied".into()];
    }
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
    all.extend(rule.claims.iter().map(|it| format!("claim {}", it.path)));
    all.extend(rule.step_up.iter().map(|_| "a step-up".into()));
    all.extend(rule.params.iter().map(|it| format!("{} bound to {}", it.name, it.bound)));
    all.dedup();
    all.extend((rule.mode == Mode::Shadow).then(|| "in shadow mode".into()));
    if all.is_empty() { vec!["no token".into()] } else { all }
}
