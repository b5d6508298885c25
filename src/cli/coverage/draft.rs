//! `coverage --draft`: the configuration, with a rule for each operation.
//!
//! Each new rule starts as a copy of the one that its operation lands on today, and stands right before
//! that one. So the draft demands all that the configuration did, and binds the ids in the address and the body too.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use percent_encoding::utf8_percent_encode;
use serde_json::{Map, Value, json};

use super::{
    ids::{IdLocation, IdParameter, id_parameters},
    landing::{NOT_IN_A_SEGMENT, landings, parameter_in},
    openapi::{Operation, is_multi_segment},
    schema::Body,
};
use crate::{
    cli::{CommandOutput, deploy, locate, secrets},
    files::Document,
    policy::{
        Policy, Rule,
        request::{field_name::FieldName, path},
        rule::{Bound, GrantsFrom},
    },
    settings::Secret,
    token::TokenKind,
};

/// A document may have encoded its paths already.
const NOT_IN_AN_ENCODED_SEGMENT: &percent_encoding::AsciiSet = &NOT_IN_A_SEGMENT.remove(b'%');

type JsonObject = Map<String, Value>;

/// A configuration with a rule for each operation.
pub struct Draft {
    /// Every key but `rules`.
    settings: JsonObject,
    pub rules: Vec<DraftRule>,
}

pub struct DraftRule {
    pub written: JsonObject,
    /// The OpenAPI document says that the rule's operation needs no credentials. The rule still demands them.
    is_public_in_document: bool,
}

impl DraftRule {
    /// What follows the rule on its line: a YAML comment, or nothing.
    pub fn comment(&self) -> &'static str {
        if self.is_public_in_document { " # public in the document: add require: [] if it should be" } else { "" }
    }
}

impl Draft {
    pub(super) fn new(file: &Document, policy: &Policy, operations: &[Operation]) -> anyhow::Result<Self> {
        let mut settings = without_inline_secrets(locate::filter(file)?.config);
        if settings.get("require").is_none_or(Value::is_null) {
            settings.insert("require".into(), default_require(policy));
        }
        let rules = old_and_new_rules(&settings, policy, operations);
        let rules = without_unreachable(rules, &settings, policy)?;
        settings.remove("rules");
        if let Some(deploy) = file.parts.iter().find_map(|it| it.get(deploy::KEY)) {
            settings.insert(deploy::KEY.into(), deploy.clone());
        }
        Ok(Self { settings, rules })
    }

    pub(super) fn into_output(self) -> CommandOutput {
        let Self { mut settings, rules } = self;
        let mut lines = Vec::from_iter(settings.iter().map(|(key, value)| format!("{key}: {value}")));
        lines.push("rules:".into());
        for rule in &rules {
            let leading = ["name", "match"].into_iter().filter_map(|key| rule.written.get_key_value(key));
            let others = rule.written.iter().filter(|(key, _)| !matches!(key.as_str(), "name" | "match"));
            let members = Vec::from_iter(leading.chain(others).map(|(key, value)| format!("{key}: {value}")));
            lines.push(format!("  - {{{}}}{}", members.join(", "), rule.comment()));
        }
        settings.insert("rules".into(), Value::from_iter(rules.into_iter().map(|rule| rule.written)));
        CommandOutput { good: true, lines, json: settings.into() }
    }
}

/// The names of the first identity entry and, unless grants are from the directory, of the first entry for a grant.
fn default_require(policy: &Policy) -> Value {
    let identity = policy.sources.iter().find(|it| it.kind == TokenKind::Identity);
    let grant = policy.sources.iter().find(|it| it.kind != TokenKind::Identity);
    let grant = grant.filter(|_| policy.no_match.grants == GrantsFrom::Token);
    identity.into_iter().chain(grant).map(|it| it.name.clone()).collect()
}

/// Where a new rule stands in the draft. The fields compare in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RuleOrder<'a> {
    /// The index of the old rule that the new one stands before.
    before: usize,
    segments: Vec<SegmentOrder<'a>>,
    /// The operation's index in the document.
    operation: usize,
}

/// The narrower kind of segment comes first, so that a wider one does not take its requests.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum SegmentOrder<'a> {
    Literal(&'a str),
    Parameter,
    ManySegments,
}

impl<'a> SegmentOrder<'a> {
    fn of(segment: &'a str) -> Self {
        if is_multi_segment(segment) {
            Self::ManySegments
        } else if segment.contains('{') {
            Self::Parameter
        } else {
            Self::Literal(segment)
        }
    }
}

/// Returns the configuration's rules, each after the new rules that were copied from it.
/// The new rules for operations that had no rule come last.
fn old_and_new_rules(config: &JsonObject, policy: &Policy, operations: &[Operation]) -> Vec<DraftRule> {
    let old_rules = Vec::from_iter(
        config.get("rules").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_object),
    );
    let mut names = HashSet::from_iter(policy.rules.iter().map(|rule| rule.name.clone()));
    let mut new_rules = BTreeMap::new();
    for (n, operation) in operations.iter().enumerate() {
        let today = landings(policy, operation).pop().filter(|it| it.when.is_empty()).and_then(|it| it.rule);
        let copied = today.as_ref().and_then(|rule| Some((&**rule, *old_rules.get(rule.index)?)));
        let mut written = draft_rule(operation, copied, config, policy);
        written.insert("name".into(), unique_name(operation, &mut names).into());
        let order = RuleOrder {
            before: copied.map_or(old_rules.len(), |(rule, _)| rule.index),
            segments: operation.segments().map(SegmentOrder::of).collect(),
            operation: n,
        };
        new_rules.insert(order, DraftRule { written, is_public_in_document: operation.is_open });
    }
    let mut new_rules = new_rules.into_iter().peekable();
    let mut all = Vec::new();
    for (index, old) in old_rules.into_iter().enumerate() {
        while let Some((_, new)) = new_rules.next_if(|(order, _)| order.before == index) {
            all.push(new);
        }
        all.push(DraftRule { written: old.clone(), is_public_in_document: false });
    }
    all.extend(new_rules.map(|(_, new)| new));
    all
}

/// Drops the rules that can never match, such as one for HEAD after one for GET, or an old rule for just one operation.
fn without_unreachable(
    mut rules: Vec<DraftRule>,
    settings: &JsonObject,
    today: &Policy,
) -> anyhow::Result<Vec<DraftRule>> {
    let mut config = settings.clone();
    config.insert("rules".into(), Value::from_iter(rules.iter().map(|rule| rule.written.clone())));
    let mut config = Value::from(config);
    secrets::replace_missing(&mut config, &secrets::as_the_filter);
    let drafted = Policy::from_json(&config, &Secret::without_files)?;
    // A route's metadata can name any rule, whatever comes before it.
    let mut can_match = drafted.rules.iter().map(|rule| {
        today.reads.route_metadata
            || rule.pattern.as_ref().is_none_or(|it| drafted.matcher.first_covering(it) >= rule.index)
    });
    rules.retain(|_| can_match.next().unwrap_or(true));
    Ok(rules)
}

/// A draft is printed, so each secret that is written out becomes a variable named after its place.
fn without_inline_secrets(mut config: Value) -> JsonObject {
    for place in secrets::inline(&config) {
        if let Some(secret) = config.pointer_mut(&secrets::pointer(&place)) {
            let variable = place.to_uppercase().replace(']', "").replace(|it: char| !it.is_ascii_alphanumeric(), "_");
            *secret = json!({"env": variable});
        }
    }
    config.as_object().cloned().unwrap_or_default()
}

fn draft_rule(
    operation: &Operation,
    copied: Option<(&Rule, &JsonObject)>,
    config: &JsonObject,
    policy: &Policy,
) -> JsonObject {
    let mut rule = copied.map(|(_, entry)| entry.clone()).unwrap_or_default();
    let require = rule.get("require").filter(|it| !it.is_null()).or(config.get("require"));
    let required = require.map(locate::walk).unwrap_or_default();
    let is_required = |name: &str| required.iter().any(|(_, it)| *it == name);
    let grants = copied.map_or(policy.no_match.grants, |(rule, _)| rule.grants);
    let can_bind = |bound: Bound| {
        let needs_grant = bound.is_place() && grants == GrantsFrom::Token;
        policy.sources.iter().any(|it| is_required(&it.name) && (!needs_grant || it.kind != TokenKind::Identity))
    };
    let ids = Vec::from_iter(id_parameters(operation).into_iter().filter(|id| can_bind(id.bound)));
    let is_unchecked =
        |id: &IdParameter| copied.is_some_and(|(rule, _)| rule.unchecked.contains(&FieldName::new(id.name)));
    let inherited = |index| copied?.0.params.iter().find(|it| it.segment == Some(index)).map(|it| it.bound);

    let (mut template, mut path_params, mut used) = (String::new(), Map::new(), HashSet::new());
    for (index, segment) in operation.segments().enumerate() {
        if is_multi_segment(segment) {
            template += "/**";
            break;
        }
        let bound = inherited(index).or(ids
            .iter()
            .find(|id| matches!(id.place, IdLocation::Segment(its) if its == index) && !is_unchecked(id))
            .map(|id| id.bound));
        let name = parameter_in(segment).map(label).filter(|name| !name.is_empty() && used.insert(name.clone()));
        let literal = format!("/{}", utf8_percent_encode(segment, NOT_IN_AN_ENCODED_SEGMENT));
        let is_plain = !segment.contains('{') && path::readings(Some(literal.as_bytes())).is_ok_and(|it| it.len() == 1);
        let around = path::keyed(segment).map(|(name, _)| name).filter(|it| !it.contains('{'));
        let around = around.map(|it| utf8_percent_encode(it, NOT_IN_AN_ENCODED_SEGMENT));
        let open = |text: &str| around.as_ref().map_or(format!("/{text}"), |name| format!("/{name}({text})"));
        template += &match (name.or(bound.map(|_| format!("id-{index}"))), is_plain) {
            (Some(name), _) => {
                path_params.extend(bound.map(|bound| (name.clone(), bound.as_str().into())));
                open(&format!("{{{name}}}"))
            }
            (None, true) => literal,
            (None, false) => open("*"),
        };
    }
    let mut matches = rule.get("match").and_then(Value::as_object).cloned().unwrap_or_default();
    matches.remove("prefix");
    matches.insert("path".into(), if template.is_empty() { "/".into() } else { template.into() });
    matches.insert("methods".into(), json!([operation.method]));
    rule.extend([("match".into(), matches.into()), ("path_params".into(), path_params.into())]);
    bind_fields(&mut rule, copied.map(|(it, _)| it), operation, &ids, config);
    rule.retain(|_, value| !value.as_object().is_some_and(Map::is_empty));
    rule
}

/// Writes `params` for the ids in the query and the body, and `opaque_bodies` for the other bodies that hold no id.
fn bind_fields(
    entry: &mut JsonObject,
    today: Option<&Rule>,
    operation: &Operation,
    ids: &[IdParameter],
    config: &JsonObject,
) {
    let mut params = entry.get("params").and_then(Value::as_object).cloned().unwrap_or_default();
    for id in ids.iter().filter(|id| !matches!(id.place, IdLocation::Segment(_))) {
        let key = FieldName::new(id.name);
        if !params.keys().any(|it| key.is_spelt(it)) && today.is_none_or(|rule| !id.is_decided_by(rule)) {
            params.insert(id.name.into(), id.bound.as_str().into());
        }
    }
    let inherits = config.get("params").is_some() && today.is_none_or(|it| !it.needs_no_token());
    let all_ids = id_parameters(operation);
    let has_ids = |body: &&Body| {
        all_ids.iter().any(|id| matches!(id.place, IdLocation::Body(its, _) if its.media_type == body.media_type))
    };
    let opaque =
        operation.bodies.iter().filter(|it| (inherits || !params.is_empty()) && !it.is_readable() && !has_ids(it));
    let opaque = BTreeSet::from_iter(opaque.map(|it| it.media_type.as_str()).filter(|it| it.contains('/')));
    if !opaque.is_empty() {
        let before = today.iter().flat_map(|it| &it.opaque_bodies).map(String::as_str);
        entry.insert("opaque_bodies".into(), Value::from_iter(BTreeSet::from_iter(before.chain(opaque))));
    }
    entry.insert("params".into(), params.into());
}

/// Text as a rule's or a parameter's name can have it.
fn label(text: &str) -> String {
    Vec::from_iter(text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').filter(|it| !it.is_empty()))
        .join("-")
}

fn unique_name(operation: &Operation, taken: &mut HashSet<String>) -> String {
    let by_address = || label(&format!("{} {}", operation.method.to_lowercase(), operation.path));
    let stem = format!(
        "{:.56}",
        operation.id.as_deref().map(label).filter(|it| !it.is_empty() && it != "_none").unwrap_or_else(by_address)
    );
    let mut candidates = [stem.clone()].into_iter().chain((2..).map(|n| format!("{stem}-{n}")));
    candidates.find(|name| taken.insert(name.clone())).unwrap_or_default()
}
