//! Envoy's routes: the issuer's paths, then the rules that need something of their route, then the service.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Value, json};

use super::clusters::{ISSUER_PUBLIC, SERVICE};
use crate::{
    cli::project::Project,
    policy::{
        Rule,
        pattern::{Pattern, Segment},
        rule::{Carrier, Streams},
    },
};

pub const BUFFER: &str = "envoy.filters.http.buffer";
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'?').add(b'#');

/// Room for the largest body, once its fields are filled in.
pub fn buffer_size(project: &Project) -> usize {
    project.policy.limits.body_size.0.saturating_mul(4).min(u32::MAX as usize)
}

/// Filling a field in costs a request its Content-Length.
pub fn fills_bodies(rule: &Rule) -> bool {
    rule.params.iter().any(|it| it.carriers.fills())
}

pub fn all(project: &Project) -> Vec<Value> {
    // In any case and with a final slash, as the rules match: else /API/... would reach the service on the issuer's lighter rule.
    let fixed = |path: &str, is_prefix, cluster| {
        let key = if is_prefix { "path_separated_prefix" } else { "path" };
        json!({"match": {key: path, "case_sensitive": false}, "route": {"cluster": cluster}})
    };
    let mut routes = Vec::from_iter(project.deploy.service_paths.iter().map(|path| fixed(path, false, SERVICE)));
    routes.extend(project.issuer_paths().into_iter().map(|path| fixed(path, true, ISSUER_PUBLIC)));
    routes.extend(project.deploy.routes.iter().cloned().map(Value::from));

    let rules = project.policy.rules.iter().filter_map(|rule| Some((rule, rule.pattern.as_deref()?)));
    let rules = Vec::from_iter(rules.filter(|(_, pattern)| pattern.routes.is_empty()));
    for (n, (rule, pattern)) in rules.iter().enumerate() {
        let (streams, buffers) = (is_for_streams(project, rule), fills_bodies(rule));
        // An upload must not be buffered for the sake of a later, wider rule.
        let shields = rules.iter().skip(n + 1).any(|(later, its)| fills_bodies(later) && pattern.overlaps(its));
        if streams || buffers || shields {
            // The default would end a response after 15s. `stream_idle_timeout` still holds.
            let action =
                if streams { json!({"cluster": SERVICE, "timeout": "0s"}) } else { json!({"cluster": SERVICE}) };
            let buffer = json!({BUFFER: {
                "@type": "type.googleapis.com/envoy.extensions.filters.http.buffer.v3.BufferPerRoute",
                "buffer": {"max_request_bytes": buffer_size(project)},
            }});
            let buffer = buffers.then_some(("typed_per_filter_config", buffer));
            routes.push(Value::from_iter([("match", matcher(pattern)), ("route", action)].into_iter().chain(buffer)));
        }
    }
    routes.push(json!({"match": {"prefix": "/"}, "route": {"cluster": SERVICE}}));
    routes
}

/// It takes tokens from the query, as a browser's streams need, or has a `streams` of its own.
fn is_for_streams(project: &Project, rule: &Rule) -> bool {
    let is_own = project.config.pointer(&format!("/rules/{}/streams", rule.index)).is_some_and(|it| !it.is_null());
    rule.tokens_from.contains(&Carrier::Query) || is_own && rule.streams != Streams::Keep
}

/// The path, if it has no parameter.
fn literal_path(pattern: &Pattern) -> Option<String> {
    let literal = |segment: &Segment| match segment {
        Segment::Literal(text) => Some(format!("/{}", utf8_percent_encode(text, ENCODED))),
        _ => None,
    };
    pattern.segments.iter().flatten().map(literal).collect()
}

fn matcher(pattern: &Pattern) -> Value {
    let mut settings = match literal_path(pattern) {
        Some(path) if path.is_empty() => vec![(if pattern.whole { "path" } else { "prefix" }, json!("/"))],
        Some(path) if !pattern.whole => vec![("path_separated_prefix", json!(path)), ("case_sensitive", json!(false))],
        _ => {
            let text = |text| escaped(&utf8_percent_encode(text, ENCODED).to_string());
            let segments = pattern.segments.iter().flatten().map(|segment| match segment {
                Segment::Literal(it) => format!("/{}", text(it)),
                Segment::Any(_) => "/[^/]+".into(),
                Segment::Keyed(name, _) => format!("/{}[(][^/]*[)]", text(name)),
            });
            let regex = format!("(?i){}{}", String::from_iter(segments), if pattern.whole { "/?" } else { "(/.*)?" });
            vec![("safe_regex", json!({"regex": regex}))]
        }
    };
    if !pattern.methods.is_empty() {
        let regex = Vec::from_iter(pattern.methods.iter().map(|it| escaped(&it.to_uppercase()))).join("|");
        settings.push(("headers", json!([{"name": ":method", "string_match": {"safe_regex": {"regex": regex}}}])));
    }
    Value::from_iter(settings)
}

fn escaped(text: &str) -> String {
    text.chars().flat_map(|it| r"\.+*?()|[]{}^$".contains(it).then_some('\\').into_iter().chain([it])).collect()
}
