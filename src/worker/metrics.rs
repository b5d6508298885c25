//! Envoy statistics. Counts gather here and go to the host on each tick, not on each request.
//!
//! Names hold only rule names and fixed words, so the configuration bounds them.

use std::{
    hash::{Hash, Hasher},
    mem::take,
    sync::Arc,
};

use foldhash::{HashMap, HashSet};

use super::{
    Action, Actions,
    calls::CallKind,
    fetcher::{CallReport, Fetcher},
};
use crate::{
    policy::{ALLOWED, Decision, Rule, StatusSource, Upstream, rule::Mode},
    response::Code,
};

/// A rule, told from others by its address, which is quicker than by its name.
struct RuleKey(Arc<Rule>);

impl Hash for RuleKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl PartialEq for RuleKey {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for RuleKey {}

#[derive(Default)]
pub struct WorkerMetrics {
    /// Counts decisions by rule and by refusal code.
    decisions: HashMap<(RuleKey, Option<Code>), u64>,
    ended: HashMap<(RuleKey, Option<Code>), u64>,
    hits: u64,
    misses: u64,
    unavailable: u64,
    /// For each kind of call: how many were made, how many failed, and how many attempts were repeats.
    callouts: HashMap<CallKind, [u64; 3]>,
    failing: HashSet<(Upstream, CallKind)>,
    /// This worker's share of each gauge.
    shares: HashMap<&'static str, usize>,
    /// The last flush had decisions to report.
    had_decisions: bool,
}

impl WorkerMetrics {
    pub fn decision(&mut self, decision: &Decision) {
        let refused = decision.verdict.as_ref().err().map(|it| it.code);
        *self.decisions.entry((RuleKey(decision.rule.clone()), refused)).or_default() += 1;
        match decision.findings.status_source {
            StatusSource::NotNeeded => {}
            StatusSource::Cache => self.hits += 1,
            StatusSource::Issuer => self.misses += 1,
            StatusSource::Unavailable => self.unavailable += 1,
        }
    }

    pub fn stream_ended(&mut self, rule: &Arc<Rule>, code: Code) {
        *self.ended.entry((RuleKey(rule.clone()), Some(code))).or_default() += 1;
    }

    /// Counts a call that has ended, and logs when a kind of call starts or stops failing. `whose` ends that log line.
    pub fn callout(
        &mut self,
        CallReport { upstream, kind, took, attempts, failure }: &CallReport,
        whose: &str,
        actions: Actions,
    ) {
        match failure {
            Some(why) if self.failing.insert((*upstream, *kind)) => {
                actions(Action::Warn(&format!("{kind} callouts are failing: {why}{whose}")))
            }
            None if self.failing.remove(&(*upstream, *kind)) => {
                actions(Action::Info(&format!("{kind} callouts work again{whose}")))
            }
            _ => {}
        }
        let [calls, errors, retries] = self.callouts.entry(*kind).or_default();
        *calls += 1;
        *errors += u64::from(failure.is_some());
        *retries += u64::from(attempts.saturating_sub(1));
        actions(Action::Time(&format!("callout_ms.kind.{kind}"), *took));
    }

    /// Whether a flush is wanted. This stays true while requests keep coming, so that they need not restart the timer.
    pub fn is_counting(&self) -> bool {
        self.had_decisions || !(self.decisions.is_empty() && self.ended.is_empty() && self.callouts.is_empty())
    }

    pub fn flush(&mut self, fetcher: &mut Fetcher, gauges: &[(&'static str, usize)], actions: Actions) {
        self.had_decisions = !self.decisions.is_empty();
        for (family, counts) in [("decisions", &mut self.decisions), ("streams_ended", &mut self.ended)] {
            for ((RuleKey(rule), code), count) in counts.drain() {
                let (shadow, code) =
                    (if rule.mode == Mode::Shadow { "shadow_" } else { "" }, code.map_or(ALLOWED, Code::as_str));
                actions(Action::Count(&format!("{shadow}{family}.rule.{}.code.{code}", rule.name), count));
            }
        }
        actions(Action::Count("status_cache_hits", take(&mut self.hits)));
        actions(Action::Count("status_cache_misses", take(&mut self.misses)));
        actions(Action::Count("status_unavailable", take(&mut self.unavailable)));
        actions(Action::Count("token_verifications", take(&mut fetcher.tokens.verifications)));
        for (kind, counts) in self.callouts.drain() {
            for (family, count) in ["callouts", "callout_errors", "callout_retries"].into_iter().zip(counts) {
                actions(Action::Count(&format!("{family}.kind.{kind}"), count));
            }
        }

        let feeds = || fetcher.issuers.values().filter_map(|issuer| issuer.feed.as_ref());
        let statuses: usize = fetcher.issuers.values().map(|issuer| issuer.statuses.bytes()).sum();
        let own = [
            ("jwks_failing", fetcher.tokens.failing_key_sets()),
            ("feed_connected", feeds().filter(|feed| feed.is_connected()).count()),
            ("feed_disconnected", feeds().filter(|feed| !feed.is_connected()).count()),
            ("feed_heartbeat", feeds().filter(|feed| feed.is_connected() && feed.has_heartbeat()).count()),
            ("cache_bytes", fetcher.tokens.bytes() + statuses),
            ("grant_cache_bytes", fetcher.issuers.values().map(|issuer| issuer.statuses.grants.bytes()).sum()),
        ];
        own.iter().chain(gauges).for_each(|(name, value)| self.share(name, *value, actions));
    }

    fn share(&mut self, name: &'static str, value: usize, actions: Actions) {
        let before = self.shares.insert(name, value);
        if before != Some(value) {
            actions(Action::Gauge(name, value as i64 - before.unwrap_or(0) as i64));
        }
    }

    /// A worker that has no configuration left takes its share of the gauges with it.
    pub fn withdraw(&mut self, actions: Actions) {
        self.shares.drain().for_each(|(name, share)| actions(Action::Gauge(name, -(share as i64))));
    }
}
