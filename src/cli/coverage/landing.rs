//! Finds the rules that an operation lands on, by putting requests for it to the filter's own choice of a rule.

use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::openapi::{Operation, is_multi_segment};
use crate::policy::{
    Policy, Request, Rule,
    pattern::{Pattern, Segment},
    request::path,
    rule::Segments,
};

/// A parameter's value that no rule has as a literal.
const ANY_VALUE: &str = "~any~";
/// Of the combinations of values that an operation's parameters list.
const MAX_COMBINATIONS: usize = 256;
pub const NOT_IN_A_SEGMENT: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'?').add(b'#').add(b'*').add(b'{').add(b'}');

/// Some of an operation's requests, and where they land.
pub struct Landing {
    pub rule: Option<Arc<Rule>>,
    /// What sets these requests apart, such as `id is me`. Empty for the rest.
    pub when: Vec<String>,
}

#[derive(Clone, Default)]
struct Probe {
    segments: Vec<String>,
    host: Option<String>,
    route: Option<String>,
    peer: Option<String>,
    when: Vec<String>,
}

impl Probe {
    fn land(self, policy: &Policy, method: &str) -> Landing {
        let target = format!("/{}", self.segments.join("/"));
        let headers =
            [(":method", method), (":path", &target), (":authority", self.host.as_deref().unwrap_or("localhost"))];
        let mut request = Request::new(headers.map(|(name, value)| (name.as_bytes(), value.as_bytes())).into(), None);
        (request.route, request.peer) =
            (self.route.as_deref().map(str::as_bytes), self.peer.as_deref().map(str::as_bytes));
        Landing { rule: policy.choose_rule(&request).ok().cloned(), when: self.when }
    }
}

/// The parameter that is a whole segment, or its whole OData key.
pub fn parameter_in(segment: &str) -> Option<&str> {
    let open = path::keyed(segment).map_or(segment, |(_, key)| path::key_value(key).unwrap_or(key));
    open.strip_prefix('{')?.strip_suffix('}').filter(|name| !name.contains(['{', '}']))
}

/// Another spelling of an operation's path that some frameworks take for it, and the lighter rule that this gets.
pub fn lighter_spelling(policy: &Policy, operation: &Operation) -> Option<(String, Arc<Rule>)> {
    let with_suffix = |path: &str| {
        if path.rsplit('/').next().is_some_and(|it| it.contains(['.', '(', '+'])) {
            path.into()
        } else {
            format!("{path}.json")
        }
    };
    let keys_as_segments = |path: &str| path.replace('(', "/").replace(')', "");
    let probe = general_probes(operation).into_iter().next()?;
    let own = probe.clone().land(policy, &operation.method).rule?;
    [&with_suffix as &dyn Fn(&str) -> String, &keys_as_segments].into_iter().find_map(|respell| {
        let other = Probe { segments: vec![respell(&probe.segments.join("/"))], ..probe.clone() }
            .land(policy, &operation.method)
            .rule?;
        (other.index != own.index && !other.is_as_strict_as(&own, Segments::Same))
            .then(|| (respell(&operation.path), other))
    })
}

/// The text around a segment's parameters.
fn fixed_parts(segment: &str) -> impl Iterator<Item = &str> {
    segment
        .split('{')
        .enumerate()
        .map(|(n, part)| if n == 0 { part } else { part.split_once('}').map_or(part, |(_, after)| after) })
}

/// The rules for some of the requests come first, and that for the rest comes last.
pub fn landings(policy: &Policy, operation: &Operation) -> Vec<Landing> {
    let general = general_probes(operation);
    let special = policy
        .rules
        .iter()
        .filter_map(|rule| Some((rule, special_probe(general.first()?, operation, rule.pattern.as_ref()?)?)));
    let special = special.map(|(rule, probe)| (rule, probe.land(policy, &operation.method)));
    let special = Vec::from_iter(special.filter(|(rule, it)| it.rule.as_ref().is_some_and(|it| Arc::ptr_eq(it, rule))));
    // A rule that depends on the host, the route or the peer may be all that the operation is meant to have.
    let is_placed = special.iter().any(|(_, landing)| landing.when.iter().all(|it| it.starts_with("the ")));
    let mut all = Vec::from_iter(special.into_iter().map(|(_, landing)| landing));
    let index = |landing: &Landing| landing.rule.as_ref().map(|rule| rule.index);
    let general = Vec::from_iter(general.into_iter().map(|probe| probe.land(policy, &operation.method)));
    let all_alike = general.iter().all(|it| index(it) == general.first().and_then(index));
    for landing in general.into_iter().filter(|it| it.rule.is_some() || !is_placed) {
        if !all.iter().any(|other| index(other) == index(&landing)) {
            all.push(if all_alike { Landing { when: Vec::new(), ..landing } } else { landing });
        }
    }
    all
}

/// One request with values that no rule names or, where parameters list their values, one for each combination.
fn general_probes(operation: &Operation) -> Vec<Probe> {
    operation.segments().fold(vec![Probe { host: operation.host.clone(), ..Probe::default() }], |probes, segment| {
        let listed = parameter_in(segment).and_then(|name| operation.choices.get(name)).filter(|it| !it.is_empty());
        let options = match listed.filter(|values| values.len() * probes.len() <= MAX_COMBINATIONS) {
            Some(values) => Vec::from_iter(values.iter().map(|value| {
                (Vec::from_iter(fixed_parts(segment)).join(&encode(value)), Some(format!("{segment} is {value}")))
            })),
            None if is_multi_segment(segment) => vec![(format!("{ANY_VALUE}/{ANY_VALUE}"), None)],
            None => vec![(Vec::from_iter(fixed_parts(segment)).join(ANY_VALUE), None)],
        };
        let extend = |(mut probe, (text, when)): (Probe, &(String, Option<String>))| {
            probe.segments.push(text.clone());
            probe.when.extend(when.clone());
            probe
        };
        probes.iter().flat_map(|probe| options.iter().map(|option| (probe.clone(), option))).map(extend).collect()
    })
}

fn encode(text: &str) -> String {
    utf8_percent_encode(text, NOT_IN_A_SEGMENT).to_string()
}

/// A request for the operation that has whatever else the pattern asks for, if it asks for more and can be met.
fn special_probe(general: &Probe, operation: &Operation, pattern: &Pattern) -> Option<Probe> {
    let mut literals = Vec::new();
    for (index, (ours, its)) in pattern.segments.iter().flatten().zip(operation.segments()).enumerate() {
        let Segment::Literal(literal) = ours else { continue };
        if !its.contains('{') {
            path::same_segment(literal, its).then_some(())?;
        } else if general.segments.get(index)?.contains(ANY_VALUE) {
            fixed_parts(its).all(|part| literal.to_lowercase().contains(&part.to_lowercase())).then_some(())?;
            literals.push((index, its, literal));
        }
    }
    let mut probe = Probe { when: Vec::new(), ..general.clone() };
    for (index, its, literal) in literals {
        *probe.segments.get_mut(index)? = encode(literal);
        probe.when.push(format!("{its} is {literal}"));
    }
    let hosts = if operation.host.is_none() { pattern.hosts.as_slice() } else { &[] };
    for (name, listed, value) in [
        ("host", hosts, &mut probe.host),
        ("route", &pattern.routes, &mut probe.route),
        ("peer", &pattern.peers, &mut probe.peer),
    ] {
        if let Some(first) = listed.first() {
            *value = Some(first.replace('*', "any"));
            probe.when.push(format!("the {name} is {}", listed.join(" or ")));
        }
    }
    (!probe.when.is_empty()).then_some(probe)
}
