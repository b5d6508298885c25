//! Finds the one rule that is safe however the service reads a request.
//!
//! A *reading* is one way in which a server may decode a path and split it into segments.
//! - Every reading must match the same rule. A rule with `allow_ambiguous_path` need only be as strict as the others.
//! - A method override, such as `X-HTTP-Method-Override`, must match the same rule as the real method.
//! - Within one reading, a router may ignore a segment's suffix or split off its OData key. If that leads to another
//!   rule, the stricter one applies. If neither is stricter, the request is refused.
//!
//! Throughout, a rule of `None` means that no rule matches, for which the request is refused in the end.

use std::{borrow::Cow, sync::Arc};

use super::path_tree::Fit;
use crate::{
    policy::{
        Policy, Request, Rule,
        pattern::{Pattern, Segment},
        request::path,
        rule::{Alignment, Mode},
    },
    response::{Code, Refusal},
};

/// Only this many of a path's OData keys are tried as segments, since every combination of them is tried. A later key
/// stays in its segment, so a rule that spells it as a segment of its own is not weighed for the request.
const MAX_KEYS: usize = 4;

/// Each of two rules demands something that the other does not.
pub(super) struct Incomparable;

/// A request matches `own` as it stands, and may be meant for `other`. Returns the stricter of the two. A rule that is
/// enforced always counts as stricter than a shadow rule.
pub(super) fn rule_to_apply<'a>(
    own: Option<&'a Arc<Rule>>,
    other: Option<&'a Arc<Rule>>,
    alignment: Alignment,
) -> Result<Option<&'a Arc<Rule>>, Incomparable> {
    // A request with no rule of its own stays without one, and a request with no other rule keeps its own.
    let (Some(own_rule), Some(other_rule)) = (own, other) else { return Ok(own) };
    // A shadow rule must not be the cause of a refusal. In the reverse case, `is_as_strict_as` picks the enforced rule.
    let other_only_watches = own_rule.mode == Mode::Enforce && other_rule.mode == Mode::Shadow;
    if is_same(own, other) || other_only_watches || own_rule.is_as_strict_as(other_rule, alignment) {
        Ok(own)
    } else if other_rule.is_as_strict_as(own_rule, alignment) {
        Ok(other)
    } else {
        Err(Incomparable)
    }
}

fn is_same(one: Option<&Arc<Rule>>, other: Option<&Arc<Rule>>) -> bool {
    one.map(|rule| rule.index) == other.map(|rule| rule.index)
}

/// Whether `chosen` may decide a request although another reading of its path matches `other` instead.
fn may_stand_in_for(chosen: Option<&Arc<Rule>>, other: Option<&Arc<Rule>>) -> bool {
    let Some(chosen) = chosen else { return false };
    chosen.allow_ambiguous_path && other.is_none_or(|other| chosen.is_as_strict_as(other, Alignment::Shifted))
}

fn ambiguous(detail: &'static str) -> Refusal {
    Refusal::new(Code::BadRequest, detail)
}

/// The search for one request's rule. These fields stay the same while readings and methods vary.
#[derive(Clone, Copy)]
pub(super) struct RuleSearch<'a, 'r> {
    pub policy: &'a Policy,
    pub request: &'r Request<'r>,
    pub host: Option<&'r str>,
    pub peer: Option<&'r [u8]>,
}

impl<'a> RuleSearch<'a, '_> {
    /// Returns the rule on which all readings of the path and all method overrides agree, or refuses the request.
    pub fn rule_for_all_readings(&self) -> Result<Option<&'a Arc<Rule>>, Refusal> {
        let method = self.request.method();
        let overrides = self.request.method_overrides()?;
        // Most requests have only one reading.
        if overrides.is_empty()
            && let Some(segments) = self.request.path().and_then(path::plain)
        {
            return Ok(self.first_match(Some(&segments), method, Fit::Exact));
        }
        let readings = path::readings(self.request.path())?;
        let Some((literal, alternatives)) = readings.split_first() else {
            // `OPTIONS *` and CONNECT have no path, so they reach no handler that an override could change.
            return Ok(self.first_match(None, method, Fit::Exact));
        };

        let chosen = self.rule_for_reading(literal, method)?;
        for reading in alternatives {
            let other = self.rule_for_reading(reading, method)?;
            if !is_same(chosen, other) && !may_stand_in_for(chosen, other) {
                return Err(ambiguous("The path is ambiguous: its readings match different rules."));
            }
        }
        for other_method in &overrides {
            for reading in &readings {
                if !is_same(chosen, self.rule_for_reading(reading, other_method)?) {
                    return Err(ambiguous("The method and its override match different rules."));
                }
            }
        }
        Ok(chosen)
    }

    /// Returns the strictest of the rules that one reading matches: as it is, without its segments' keys and
    /// suffixes, and with its OData keys as segments of their own.
    fn rule_for_reading(&self, reading: &[Cow<str>], method: &[u8]) -> Result<Option<&'a Arc<Rule>>, Refusal> {
        let unclear = || ambiguous("The path is ambiguous: without a key or a suffix it matches another rule.");
        let segments = Vec::from_iter(reading.iter().map(|segment| segment.as_bytes()));
        let exact = self.first_match(Some(&segments), method, Fit::Exact);
        let by_stem = self.first_match(Some(&segments), method, Fit::Stems);
        let mut rule = rule_to_apply(exact, by_stem, Alignment::Same).map_err(|Incomparable| unclear())?;

        // OData takes `Employees(7)` for `Employees/7`. A rule may spell each key either way, so every
        // combination of keys is split off in turn.
        let keys = reading.iter().filter(|segment| path::keyed(segment).is_some()).count().min(MAX_KEYS);
        for keys_to_split in 1..1_u32 << keys {
            let split = SplitPath::new(reading, keys_to_split);
            let by_key =
                self.first_match_where(Some(&split.segments), method, Fit::Stems, |it| split.is_spelt_out_by(it));
            let (Some(split_rule), Some(exact_rule)) = (by_key, exact) else { continue };
            if is_same(by_key, by_stem) || !split.could_be_meant_for(split_rule, exact_rule) {
                continue;
            }
            let strictest = rule_to_apply(rule, by_key, Alignment::Shifted).map_err(|Incomparable| unclear())?;
            // The split moves the segments, so that rule would look for its path parameters in the wrong ones.
            if !is_same(strictest, rule) && split_rule.params.iter().any(|param| param.segment.is_some()) {
                return Err(unclear());
            }
            rule = strictest;
        }
        Ok(rule)
    }

    fn first_match(&self, segments: Option<&[&[u8]]>, method: &[u8], fit: Fit) -> Option<&'a Arc<Rule>> {
        self.first_match_where(segments, method, fit, |_| true)
    }

    /// Returns the first rule, in the configuration's order, that matches and whose pattern meets `condition`.
    fn first_match_where(
        &self,
        segments: Option<&[&[u8]]>,
        method: &[u8],
        fit: Fit,
        condition: impl Fn(&Pattern) -> bool,
    ) -> Option<&'a Arc<Rule>> {
        let accepts =
            |pattern: &Pattern| pattern.accepts(segments.unwrap_or_default(), method, self.peer) && condition(pattern);
        let index = self.policy.matcher.first(self.request.route, self.host, segments, fit, &accepts);
        self.policy.rules.get(index)
    }
}

/// A reading in which some segments such as `Employees(7)` are split into the collection `Employees` and the key `7`.
///
/// Take the rules `/hr/*/**` and, after it, `/hr/Employees/{id}/salary`. As it was sent, `/hr/Employees(7)/salary`
/// matches only the first. Split, it matches the second, which names `Employees` where the first has a wildcard. So the
/// request could be meant for the second, and the stricter of the two applies.
struct SplitPath<'a> {
    segments: Vec<&'a [u8]>,
    /// The index in `segments` of each collection whose key was split off.
    collections: Vec<usize>,
}

impl<'a> SplitPath<'a> {
    /// `keys_to_split` has one bit for each key in the reading, the lowest for the first key.
    fn new(reading: &'a [Cow<str>], mut keys_to_split: u32) -> Self {
        let mut split = Self { segments: Vec::new(), collections: Vec::new() };
        for segment in reading {
            let Some((collection, key)) = path::keyed(segment) else {
                split.segments.push(segment.as_bytes());
                continue;
            };
            if keys_to_split & 1 == 1 {
                split.collections.push(split.segments.len());
                split.segments.extend([collection.as_bytes(), key.as_bytes()]);
            } else {
                split.segments.push(segment.as_bytes());
            }
            keys_to_split >>= 1;
        }
        split
    }

    /// Whether a pattern has a literal, and not a wildcard, at each collection that it is long enough to reach.
    fn is_spelt_out_by(&self, pattern: &Pattern) -> bool {
        self.collections.iter().all(|index| matches!(segment_at(pattern, *index), None | Some(Segment::Literal(_))))
    }

    /// Whether the rule of the split path must be weighed against `exact_rule`, which the path matches as it was sent.
    /// An earlier rule always must. A later one must if it names the first collection, where `exact_rule` has a wildcard.
    fn could_be_meant_for(&self, split_rule: &Rule, exact_rule: &Rule) -> bool {
        split_rule.index < exact_rule.index
            || (self.first_collection_in(split_rule).is_some()
                && matches!(self.first_collection_in(exact_rule), Some(Segment::Any(_))))
    }

    fn first_collection_in<'r>(&self, rule: &'r Rule) -> Option<&'r Segment> {
        segment_at(rule.pattern.as_ref()?, *self.collections.first()?)
    }
}

fn segment_at(pattern: &Pattern, index: usize) -> Option<&Segment> {
    pattern.segments.as_ref()?.get(index)
}
