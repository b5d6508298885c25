//! `coverage`: the rule that each operation of an OpenAPI document lands on, and what that rule leaves unchecked.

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
use serde_json::{Value, json};

pub use self::draft::{Draft, DraftRule};
use self::{
    ids::{IdLocation, id_parameters},
    landing::{Landing, landings, lighter_spelling},
    openapi::Operation,
};
use super::{CommandOutput, dry_run::DryRun};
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

pub fn run(arguments: &Arguments) -> anyhow::Result<CommandOutput> {
    let file = Document::read(&arguments.config)?;
    if arguments.draft {
        return Ok(draft(&file, &arguments.openapi)?.into_output());
    }
    let policy = DryRun::load(&file)?.engine()?.policy;
    let operations = distinct_operations(&policy, &arguments.openapi)?;
    Ok(report(&policy, &operations, arguments))
}

/// Returns a file's configuration, with a rule for each operation.
pub fn draft(file: &Document, openapi: &Path) -> anyhow::Result<Draft> {
    let policy = DryRun::load(file)?.engine()?.policy;
    Draft::new(file, &policy, &distinct_operations(&policy, openapi)?)
}

/// Reads the operations. If no rule names a host, those that differ only in their host count as one.
fn distinct_operations(policy: &Policy, openapi: &Path) -> anyhow::Result<Vec<Operation>> {
    let mut operations = openapi::operations(openapi)?;
    if policy.rules.iter().filter_map(|rule| rule.pattern.as_ref()).all(|pattern| pattern.hosts.is_empty()) {
        let mut seen = HashSet::new();
        operations.retain_mut(|it| {
            it.host = None;
            seen.insert((it.method.clone(), it.path.clone()))
        });
    }
    Ok(operations)
}

/// An operation, and where its requests land.
struct OperationCoverage<'a> {
    operation: &'a Operation,
    landings: Vec<Landing>,
}

fn report(policy: &Policy, operations: &[Operation], arguments: &Arguments) -> CommandOutput {
    let all = Vec::from_iter(
        operations.iter().map(|operation| OperationCoverage { operation, landings: landings(policy, operation) }),
    );
    let uncovered = all.iter().filter(|it| it.landings.iter().any(|landing| landing.rule.is_none())).count();
    let mut warnings = Vec::from_iter(all.iter().flat_map(OperationCoverage::warnings));
    warnings.extend(lighter_spellings(policy, operations));
    warnings.extend(unreached_rules(policy, &all));

    let mut lines = Vec::from_iter(all.iter().flat_map(|it| it.lines(policy)));
    lines.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.push(format!("note: {UNSEEN}"));
    lines.push(format!("operations: {}, with no rule: {uncovered}, warnings: {}", operations.len(), warnings.len()));
    let listed = Vec::from_iter(all.iter().map(|it| it.json(policy)));
    CommandOutput {
        good: uncovered == 0 && (warnings.is_empty() || !arguments.strict),
        lines,
        json: json!({"operations": listed, "uncovered": uncovered, "warnings": warnings, "note": UNSEEN}),
    }
}

impl OperationCoverage<'_> {
    fn name(&self) -> String {
        let Operation { method, host, path, .. } = self.operation;
        format!("{method} {}{path}", host.as_deref().unwrap_or_default())
    }

    fn lines(&self, policy: &Policy) -> Vec<String> {
        let mut lines = vec![self.name()];
        for landing in &self.landings {
            let when = if !landing.when.is_empty() {
                format!("if {}: ", circumstances(landing).join(" and "))
            } else if self.landings.len() > 1 {
                "otherwise: ".into()
            } else {
                String::new()
            };
            lines.push(match &landing.rule {
                Some(rule) => format!("    {when}{}: {}", rule.name, demands(policy, rule).join(", ")),
                None => format!("    {when}NO RULE"),
            });
        }
        lines
    }

    fn json(&self, policy: &Policy) -> Value {
        let rules = Vec::from_iter(self.landings.iter().map(|landing| {
            let name = landing.rule.as_ref().map(|rule| &rule.name);
            let demands = landing.rule.as_ref().map(|rule| demands(policy, rule));
            json!({"rule": name, "when": circumstances(landing), "demands": demands})
        }));
        let Operation { method, host, path, .. } = self.operation;
        json!({"method": method, "host": host, "path": path, "rules": rules})
    }

    fn warnings(&self) -> Vec<String> {
        let name = self.name();
        let mut warnings = Vec::new();
        if let Some(why) = &self.operation.body_fault {
            warnings.push(format!("{name}: its body's fields are unknown: {why}"));
        }
        for landing in &self.landings {
            let Some(rule) = &landing.rule else { continue };
            let needs_peer = rule.pattern.as_ref().is_some_and(|it| !it.peers.is_empty());
            if (rule.needs_no_token() && !needs_peer) || rule.mode == Mode::Shadow {
                warnings.push(format!("{name} is public, by the rule `{}`", rule.name));
            }
            if !rule.deny {
                let gaps = gaps(self.operation, landing, rule);
                warnings.extend(gaps.iter().map(|gap| format!("{name}: the rule `{}` {gap}", rule.name)));
            }
        }
        warnings
    }
}

fn circumstances(landing: &Landing) -> Vec<String> {
    landing.when.iter().map(ToString::to_string).collect()
}

/// Returns one warning for all the operations that get a lighter rule in another spelling.
fn lighter_spellings(policy: &Policy, operations: &[Operation]) -> Option<String> {
    let all = Vec::from_iter(operations.iter().filter_map(|it| Some((it, lighter_spelling(policy, it)?))));
    let (operation, spelling) = all.first()?;
    Some(format!(
        "{} {} gets the lighter rule `{}` (operations like it: {}); if the service strips a format suffix, as Rails does, or takes a key for a segment, as OData may, narrow or remove that rule",
        operation.method,
        spelling.path,
        spelling.rule.name,
        all.len()
    ))
}

fn unreached_rules(policy: &Policy, all: &[OperationCoverage]) -> Vec<String> {
    let landings = all.iter().flat_map(|it| &it.landings);
    let reached: HashSet<_> = landings.filter_map(Landing::rule_index).collect();
    let unreached =
        policy.rules.iter().filter(|rule| rule.pattern.is_some() && !rule.deny && !reached.contains(&rule.index));
    unreached.map(|rule| format!("no operation reaches the rule `{}`", rule.name)).collect()
}

/// The ids that a rule lets through unchecked, and the bodies that it refuses outright.
fn gaps(operation: &Operation, landing: &Landing, rule: &Rule) -> BTreeSet<String> {
    // A rule that has a literal in a parameter's place needs no binding for it.
    let unbound = id_parameters(operation).into_iter().filter(|id| !id.is_decided_by(rule) && !landing.fixes_parameter(id.name)).map(|id| {
        let (name, bound) = (id.name, id.bound);
        match id.place {
            IdLocation::Body(body, _) if body.is_opaque_to(rule) => format!("passes {} unread, with {name} in it; if the service checks that, add `params: {{{name}: false}}`", body.media_type),
            _ if !rule.takes_grant() && bound.is_place() => format!("has no token that could vouch for {name}; require one or, if any value may pass, add `params: {{{name}: false}}`"),
            IdLocation::Segment(_) => format!("does not bind {name}; add `path_params: {{{name}: {bound}}}`"),
            _ => format!("does not bind {name}; add `params: {{{name}: {bound}}}`, or false if any value may pass"),
        }
    });
    let reads_bodies = rule.params.iter().any(|it| it.checked_in.has_body() && !it.checked_in.fills());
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
    all.extend(rule.takes_directory_grant().then(|| "a grant from the directory".into()));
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
