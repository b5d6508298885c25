//! What the access log is told of a request.

use serde::Serialize;

use super::watch::Ending;
use crate::policy::{Decision, StatusSource, rule::Mode};

#[derive(Serialize)]
pub struct Record<'a> {
    rule: &'a str,
    code: &'a str,
    user: Option<&'a str>,
    tenant: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    actor: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    peer: Option<&'a str>,
    cache_hit: bool,
    shadow: bool,
    detail: Option<&'a str>,
    /// The request had passed, and `code` says why it was ended later.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    ended: bool,
}

impl<'a> Record<'a> {
    pub fn of(decision: &'a Decision) -> Self {
        Self {
            rule: &decision.rule.name,
            code: decision.code(),
            user: decision.user().map(|it| &**it),
            tenant: decision.tenant().map(|it| &**it),
            actor: decision.actor().map(|it| &**it),
            peer: decision.findings.peer.as_deref(),
            cache_hit: decision.findings.status_source == StatusSource::Cache,
            shadow: decision.rule.mode == Mode::Shadow,
            detail: decision.verdict.as_ref().err().map(|it| &*it.detail),
            ended: false,
        }
    }

    pub fn of_ending(ending: &'a Ending) -> Self {
        Self {
            rule: &ending.rule.name,
            code: ending.refusal.code.as_str(),
            user: ending.user.as_deref(),
            tenant: ending.tenant.as_deref(),
            actor: ending.actor.as_deref(),
            peer: ending.peer.as_deref(),
            cache_hit: false,
            shadow: ending.rule.mode == Mode::Shadow,
            detail: Some(&ending.refusal.detail),
            ended: true,
        }
    }

    pub fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}
