//! `coverage --draft`: the configuration, with a rule for each operation.
//!
//! Each new rule starts as a copy of the one that its operation lands on today, and stands right before
//! that one. So the draft demands all that the configuration did, and binds the ids in the address and the body too.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use percent_encoding::utf8_percent_encode;
use serde_json::{Map, Value, json};

use super::{
    ids::{IdParameter, Place, id_parameters},
    landing::{NOT_IN_A_SEGMENT, landings, parameter_in},
    openapi::{Operation, is_multi_segment},
    schema::Body,
};
use crate::{
    cli::{Report, deploy, locate, secrets},
    files::Document,
    policy::{
        Policy, Rule,
        request::{field_name::Name, path},
        rule::Bound,
    },
    settings::Secret,
    token::Kind,
};

/// A document may have encoded its paths already.
const NOT_IN_AN_ENCODED_SEGMENT: &percent_encoding::AsciiSet = &NOT_IN_A_SEGMENT.remove(b'%');

type Entry = Map<String, Value>;

pub fn run(file: &Document, policy: &Policy, operations: &[Operation]) -> anyhow::Result<Report> {
    let (config, ..) = locate::filter(file)?;
    let mut config = without_inline_secrets(config);
    let existing = Vec::from_iter(
        config.get("rules").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_object).cloned(),
    );
    if config.get("require").is_none_or(Value::is_null) {
        let first_of = |identity| {
            policy.sources.iter().find(|it| (it.kind == Kind::Identity) == identity).map(|it| it.name.clone())
        };
        config.insert("require".into(), Value::from_iter([true, false].into_iter().filter_map(first_of)));
    }
    let mut names = HashSet::from_iter(policy.rules.iter().map(|rule| rule.name.clone()));
    // By the rule that they stand before. Among those, a literal segment comes before a parameter.
    let mut ordered = BTreeMap::new();
    for (n, operation) in operations.iter().enumerate() {
        let today = landings(policy, operation).pop().filter(|it| it.when.is_empty()).and_then(|it| it.rule);
        let copied = today.as_ref().and_then(|rule| Some((&**rule, existing.get(rule.index)?)));
        let mut rule = draft_rule(operation, copied, &config, policy);
        rule.insert("name".into(), unique_name(operation, &mut names).into());
        let shape = Vec::from_iter(
            operation
                .segments()
                .map(|it| (it.contains('{'), is_multi_segment(it), if it.contains('{') { "" } else { it })),
        );
        ordered.insert((copied.map_or(existing.len(), |(rule, _)| rule.index), 0, shape, n), (rule, operation.is_open));
    }
    ordered.extend(existing.into_iter().enumerate().map(|(index, rule)| ((index, 1, Vec::new(), 0), (rule, false))));
    let mut rules = Vec::from_iter(ordered.into_values());

    // An operation such as HEAD beside GET, or an old rule for just one operation, can no longer match.
    config.insert("rules".into(), Value::from_iter(rules.iter().map(|(rule, _)| rule.clone())));
    let mut loadable = Value::from(config.clone());
    secrets::replace_missing(&mut loadable, &secrets::as_the_filter);
    let drafted = Policy::from_json(&loadable, &Secret::without_files)?;
    let can_match = |rule: &Rule| {
        policy.reads.route_metadata
            || rule.pattern.as_ref().is_none_or(|it| drafted.matcher.first_covering(it) >= rule.index)
    };
    let mut verdicts = drafted.rules.iter().map(|rule| can_match(rule));
    rules.retain(|_| verdicts.next().unwrap_or(true));

    config.remove("rules");
    config.extend(file.parts.iter().find_map(|it| Some((deploy::KEY.into(), it.get(deploy::KEY)?.clone()))));
    let mut lines = Vec::from_iter(config.iter().map(|(key, value)| format!("{key}: {value}")));
    lines.push("rules:".into());
    for (rule, is_open) in &rules {
        let leading = ["name", "match"].into_iter().filter_map(|key| rule.get_key_value(key));
        let members = leading.chain(rule.iter().filter(|(key, _)| !matches!(key.as_str(), "name" | "match")));
        let remark = if *is_open { " # public in the document: add require: [] if it should be" } else { "" };
        lines.push(format!(
            "  - {{{}}}{remark}",
            Vec::from_iter(members.map(|(key, value)| format!("{key}: {value}"))).join(", ")
        ));
    }
    config.insert("rules".into(), Value::from_iter(rules.into_iter().map(|(rule, _)| rule)));
    Ok(Report { good: true, lines, json: config.into() })
}

/// A draft is printed, so each secret that is written out becomes a variable named after its place.
fn without_inline_secrets(mut config: Value) -> Entry {
    for (place, secret) in secrets::all(&config) {
        if let (Secret::Value(_), Some(value)) =
            (secret, config.pointer_mut(&secrets::pointer(&place)).filter(|_| !place.ends_with("public_key")))
        {
            *value = json!({"env": place.to_uppercase().replace(']', "").replace(|it: char| !it.is_ascii_alphanumeric(), "_")});
        }
    }
    config.as_object().cloned().unwrap_or_default()
}

fn draft_rule(operation: &Operation, copied: Option<(&Rule, &Entry)>, config: &Entry, policy: &Policy) -> Entry {
    let mut rule = copied.map(|(_, entry)| entry.clone()).unwrap_or_default();
    let required = rule
        .get("require")
        .filter(|it| !it.is_null())
        .or(config.get("require"))
        .map(Value::to_string)
        .unwrap_or_default();
    let is_required = |name: &str| required.contains(&Value::from(name).to_string());
    let can_bind = |bound: Bound| {
        let needs_grant = bound.is_place();
        policy.sources.iter().any(|it| is_required(&it.name) && (!needs_grant || it.kind != Kind::Identity))
    };
    let ids = Vec::from_iter(id_parameters(operation).into_iter().filter(|id| can_bind(id.bound)));
    let is_unchecked = |id: &IdParameter| copied.is_some_and(|(rule, _)| rule.unchecked.contains(&Name::new(id.name)));
    let inherited = |index| copied?.0.params.iter().find(|it| it.segment == Some(index)).map(|it| it.bound);

    let (mut template, mut path_params, mut used) = (String::new(), Map::new(), HashSet::new());
    for (index, segment) in operation.segments().enumerate() {
        if is_multi_segment(segment) {
            template += "/**";
            break;
        }
        let bound = inherited(index).or(ids
            .iter()
            .find(|id| matches!(id.place, Place::Segment(its) if its == index) && !is_unchecked(id))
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
fn bind_fields(entry: &mut Entry, today: Option<&Rule>, operation: &Operation, ids: &[IdParameter], config: &Entry) {
    let mut params = entry.get("params").and_then(Value::as_object).cloned().unwrap_or_default();
    for id in ids.iter().filter(|id| !matches!(id.place, Place::Segment(_))) {
        let key = Name::new(id.name);
        if !params.keys().any(|it| key.is_spelt(it)) && today.is_none_or(|rule| !id.is_decided_by(rule)) {
            params.insert(id.name.into(), id.bound.as_str().into());
        }
    }
    let inherits = config.get("params").is_some() && today.is_none_or(|it| !it.needs_no_token());
    let all_ids = id_parameters(operation);
    let has_ids = |body: &&Body| {
        all_ids.iter().any(|id| matches!(id.place, Place::Body(its, _) if its.media_type == body.media_type))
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
