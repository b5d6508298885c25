//! Chooses a request's rule, so that no way of reading the request leads to a stricter one.

mod matcher;
mod path_tree;

use std::{borrow::Cow, sync::Arc};

pub use self::matcher::Matcher;
use self::path_tree::Fit;
use super::{
    Policy, Request, Rule,
    pattern::{Pattern, Segment},
    request::{host_name, path},
    rule::Alignment,
};
use crate::response::{Code, Refusal};

/// The OData keys of one path that are tried as segments.
const MAX_KEYS: usize = 4;

/// `None` is no rule, which refuses everything.
type Landing<'a> = Option<&'a Arc<Rule>>;

fn ambiguous(detail: &'static str) -> Refusal {
    Refusal::new(Code::BadRequest, detail)
}

fn is_same(one: Landing, other: Landing) -> bool {
    one.map(|it| it.index) == other.map(|it| it.index)
}

/// Of the rule that a request gets as it stands and one that it may be meant for, that which demands all that both do.
fn stricter<'a>(own: Landing<'a>, other: Landing<'a>, segments: Alignment) -> Option<Landing<'a>> {
    // A shadow rule must refuse nothing.
    let counts = |(its, others): &(&Arc<Rule>, &Arc<Rule>)| its.index != others.index && others.mode <= its.mode;
    let Some((its, others)) = own.zip(other).filter(counts) else { return Some(own) };
    if its.is_as_strict_as(others, segments) {
        Some(own)
    } else {
        others.is_as_strict_as(its, segments).then_some(other)
    }
}

impl Policy {
    pub fn choose_rule(&self, request: &Request) -> Result<&Arc<Rule>, Refusal> {
        if let Some(name) = request.route_rule.filter(|_| self.reads.route_metadata) {
            let rule = str::from_utf8(name).ok().and_then(|name| self.rules.get(*self.by_name.get(name)?));
            self.check_route(request, rule)?;
            let rule = rule.ok_or_else(|| Refusal::new(Code::NoRule, "The route names a rule that does not exist."))?;
            // The route stands in for the rule's path and host, but cannot vouch for who is calling.
            if rule.pattern.as_ref().is_some_and(|pattern| !pattern.accepts_peer(request.peer)) {
                return Err(Refusal::new(Code::NoRule, "The route names a rule that is for other peers."));
            }
            return Ok(rule);
        }
        let malformed = || ambiguous("The host is not a name or an address, with at most a port.");
        let authority = self.matcher.reads_host.then(|| request.first(":authority")).flatten();
        let host = authority.map(|it| str::from_utf8(it).ok().and_then(host_name).ok_or_else(malformed)).transpose()?;
        let choice = Choice { policy: self, request, host: host.as_deref(), peer: request.peer };
        let mut rule = choice.agreed()?;
        if let Some(peer) = request.unverified_peer {
            // It may be real, on a resumed session, and must not escape a rule that is stricter with it.
            let unverified = || Refusal::new(Code::NoRule, "The client certificate is not known to be verified.");
            rule = stricter(rule, Choice { peer: Some(peer), ..choice }.agreed()?, Alignment::Same)
                .ok_or_else(unverified)?;
        }
        if self.reads.route_name {
            self.check_route(request, rule)?;
        }
        rule.ok_or_else(|| Refusal::new(Code::NoRule, "No rule matches this request."))
    }

    /// We cannot tell which route another reading would take, so there must be none.
    fn check_route(&self, request: &Request, rule: Landing) -> Result<(), Refusal> {
        let is_single = request.path().and_then(path::plain).is_some()
            || match path::values(request.path())?.as_slice() {
                [only] => !only.iter().any(|segment| self.is_twin_of_a_name(segment)),
                others => others.is_empty(),
            };
        if !is_single && !rule.is_some_and(|it| it.allow_ambiguous_path) || !request.method_overrides()?.is_empty() {
            return Err(ambiguous("The path or the method is ambiguous: it could be another route's."));
        }
        Ok(())
    }

    /// Tells `admın` from `Yılmaz`. Of the routes' paths, we know only what the names of routes and rules suggest.
    fn is_twin_of_a_name(&self, segment: &str) -> bool {
        let twin = String::from_iter(segment.chars().map(path::ascii_twin));
        let names = |rule: &Arc<Rule>| {
            let routes = rule.pattern.iter().flat_map(|it| &it.routes);
            routes
                .chain([&rule.name])
                .flat_map(|it| it.split(['-', '_', '.']).chain([&**it]))
                .any(|it| it.eq_ignore_ascii_case(&twin))
        };
        twin != segment && self.rules.iter().any(names)
    }
}

#[derive(Clone, Copy)]
struct Choice<'a, 'r> {
    policy: &'a Policy,
    request: &'r Request<'r>,
    host: Option<&'r str>,
    peer: Option<&'r [u8]>,
}

impl<'a> Choice<'a, '_> {
    fn first(
        &self,
        segments: Option<&[&[u8]]>,
        method: &[u8],
        fit: Fit,
        also: impl Fn(&Pattern) -> bool,
    ) -> Landing<'a> {
        let accepts =
            |pattern: &Pattern| pattern.accepts(segments.unwrap_or_default(), method, self.peer) && also(pattern);
        self.policy.rules.get(self.policy.matcher.first(self.request.route, self.host, segments, fit, &accepts))
    }

    /// The rule for every reading of the path, and for each method that the request asks to be taken for.
    fn agreed(&self) -> Result<Landing<'a>, Refusal> {
        let (method, others) = (self.request.method(), self.request.method_overrides()?);
        if let Some(segments) = self.request.path().and_then(path::plain).filter(|_| others.is_empty()) {
            return Ok(self.first(Some(&segments), method, Fit::Exact, |_| true));
        }
        let readings = path::readings(self.request.path())?;
        let Some((literal, alternatives)) = readings.split_first() else {
            return Ok(self.first(None, method, Fit::Exact, |_| true));
        };
        let chosen = self.landing(literal, method)?;
        let agrees = |other: Landing| {
            let covers = |rule: &&Arc<Rule>| other.is_none_or(|other| rule.is_as_strict_as(other, Alignment::Shifted));
            is_same(chosen, other) || chosen.filter(|it| it.allow_ambiguous_path).filter(covers).is_some()
        };
        for reading in alternatives {
            if !agrees(self.landing(reading, method)?) {
                return Err(ambiguous("The path is ambiguous: its readings match different rules."));
            }
        }
        for (other, reading) in others.iter().flat_map(|other| readings.iter().map(move |it| (other, it))) {
            if !is_same(self.landing(reading, other)?, chosen) {
                return Err(ambiguous("The method and its override match different rules."));
            }
        }
        Ok(chosen)
    }

    /// The rule for one reading, whose segments a router may still take without their keys and suffixes.
    fn landing(&self, reading: &[Cow<str>], method: &[u8]) -> Result<Landing<'a>, Refusal> {
        let unclear = || ambiguous("The path is ambiguous: without a key or a suffix it matches another rule.");
        let whole = Vec::from_iter(reading.iter().map(|it| it.as_bytes()));
        let [exact, by_stem] = [Fit::Exact, Fit::Stems].map(|fit| self.first(Some(&whole), method, fit, |_| true));
        let mut rule = stricter(exact, by_stem, Alignment::Same).ok_or_else(unclear)?;

        // OData also takes `Employees(7)` for `Employees/7`, and a template may spell each key either way.
        let keys = reading.iter().filter(|it| path::keyed(it).is_some()).count().min(MAX_KEYS);
        for choices in 1..1_u32 << keys {
            let (mut split, mut names, mut choices) = (Vec::new(), Vec::new(), choices);
            for segment in reading {
                let keyed = path::keyed(segment).filter(|_| choices & 1 == 1);
                choices >>= u32::from(path::keyed(segment).is_some());
                names.extend(keyed.map(|_| split.len()));
                split.extend(
                    keyed.map_or(vec![segment.as_bytes()], |(name, key)| vec![name.as_bytes(), key.as_bytes()]),
                );
            }
            let has_names = |it: &Pattern| {
                names.iter().filter_map(|at| it.segments.as_ref()?.get(*at)).all(|it| matches!(it, Segment::Literal(_)))
            };
            let by_key = self.first(Some(&split), method, Fit::Stems, has_names);
            // A later rule counts only if it names the collection, where the request's own has a wildcard.
            let first_name = |rule: &'a Rule| rule.pattern.as_ref()?.segments.as_ref()?.get(*names.first()?);
            let counts = |(its, own): (&'a Arc<Rule>, &'a Arc<Rule>)| {
                its.index < own.index || matches!((first_name(its), first_name(own)), (Some(_), Some(Segment::Any(_))))
            };
            let by_key = by_key.filter(|_| by_key.zip(exact).is_some_and(counts) && !is_same(by_key, by_stem));
            // That rule's parameters would be in other segments.
            let can_bind = |it: &Landing| {
                is_same(*it, rule) || it.is_some_and(|it| it.params.iter().all(|it| it.segment.is_none()))
            };
            rule = stricter(rule, by_key, Alignment::Shifted).filter(can_bind).ok_or_else(unclear)?;
        }
        Ok(rule)
    }
}
