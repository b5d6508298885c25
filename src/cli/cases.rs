//! `test`: runs a file of cases against a configuration.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::anyhow;
use clap::Args;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    CommandOutput,
    dry_run::{Callouts, DryRun, DryRunResult, GivenRequest, StatusReply, nothing_revoked},
    principal::Principal,
};
use crate::{
    files::Document,
    issuer::unix_now,
    policy::{Engine, JwksAddress, Policy},
    settings::{self, ConfigError, ensure, keywords, unknown},
    status::protocol::{DirectoryRefusal, GrantStatus, IdentityStatus, LimitResponse, Query, TenantStatus},
    token::{TokenType, jwks::Jwks, key_sets::FetchError},
};

#[derive(Args)]
pub struct Arguments {
    /// The cases, as YAML
    cases: PathBuf,
    /// The configuration to test, in place of the one that the file names
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cases {
    /// Relative to this file.
    config: String,
    #[serde(default)]
    principals: BTreeMap<String, Principal>,
    cases: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    /// Without one, the caller has no tokens.
    principal: Option<String>,
    #[serde(default)]
    state: CaseState,
    request: Request,
    expect: Expected,
}

keywords! {
    /// How things stand with the caller's tokens and the issuer.
    #[derive(Default)]
    pub enum CaseState {
        #[default]
        Valid = "valid",
        Superseded = "superseded",
        Revoked = "revoked",
        Expired = "expired",
        IdentityRevoked = "identity_revoked",
        IdentityExpired = "identity_expired",
        TenantInactive = "tenant_inactive",
        UserForbidden = "user_forbidden",
        RateLimited = "rate_limited",
        Unavailable = "unavailable",
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    method: Option<String>,
    path: String,
    #[serde(default)]
    headers: BTreeMap<String, Text>,
    /// Text is sent as it is, and anything else as JSON.
    body: Option<Value>,
    route_rule: Option<String>,
    /// The name of the route that Envoy picks.
    route: Option<String>,
    /// The URI SAN of the client certificate.
    peer: Option<String>,
}

/// A header's value. YAML makes a number of an id such as 7.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected text or a whole number")]
enum Text {
    Text(String),
    Number(i64),
}

impl std::fmt::Display for Text {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Text(text) => text.fmt(out),
            Self::Number(number) => number.fmt(out),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Expected {
    status: u16,
    code: Option<String>,
    rule: Option<String>,
    refresh: Option<bool>,
    /// As the service gets them; null for one that it must not get.
    #[serde(default)]
    headers: BTreeMap<String, Option<Text>>,
}

/// Answers as the issuer would in a case's `state`.
struct PretendIssuer<'a> {
    state: CaseState,
    principal: Option<&'a Principal>,
}

impl Callouts for PretendIssuer<'_> {
    async fn keys(&mut self, _: &JwksAddress) -> Result<Jwks, FetchError> {
        Err(FetchError::Failed)
    }

    async fn status(&mut self, policy: &Policy, query: &Query) -> Option<StatusReply> {
        let StatusReply { mut answer, grant } = match self.principal {
            Some(principal) => principal.status(policy, query)?,
            None => StatusReply::without_grant(nothing_revoked(query)),
        };
        match self.state {
            CaseState::Superseded => answer.grant = answer.grant.and(Some(GrantStatus::Superseded)),
            CaseState::Revoked => answer.grant = answer.grant.and(Some(GrantStatus::Revoked)),
            CaseState::IdentityRevoked if query.identity.is_some() || query.remote.is_some() => {
                answer.identity = Some(IdentityStatus::Revoked)
            }
            CaseState::UserForbidden if query.directory.is_some() => {
                return Some(StatusReply::refusing(answer, DirectoryRefusal::UserForbidden));
            }
            CaseState::TenantInactive if query.directory.is_some() => {
                return Some(StatusReply::refusing(answer, DirectoryRefusal::TenantForbidden));
            }
            CaseState::TenantInactive if query.tenant.is_some() || query.remote.is_some() => {
                answer.tenant = Some(TenantStatus::Forbidden)
            }
            CaseState::Unavailable => return None,
            _ => {}
        }
        Some(StatusReply { answer, grant })
    }

    fn limit(&mut self) -> Option<LimitResponse> {
        (self.state != CaseState::Unavailable)
            .then_some(LimitResponse { allowed: self.state != CaseState::RateLimited, retry_after: 1 })
    }
}

/// Reads one of the principals in a file of cases.
pub fn read_principal(path: &Path, name: &str) -> anyhow::Result<Principal> {
    let file = Document::read(path)?;
    let mut cases: Cases = settings::read(file.only()?).map_err(|error| file.blame(0, [error]))?;
    let found = cases.principals.remove(name);
    found.ok_or_else(|| anyhow!(unknown("principal", name, cases.principals.keys().map(String::as_str))))
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<CommandOutput> {
    let file = Document::read(&arguments.cases)?;
    let some = |it: Cases| ensure(!it.cases.is_empty(), "cases", "give at least one case").map(|()| it);
    let cases = settings::read(file.only()?).and_then(some).map_err(|error| file.blame(0, [error]))?;
    let mut dry_run = DryRun::load(&Document::read(&arguments.config.clone().unwrap_or(file.resolve(&cases.config)))?)?;
    dry_run.trust_only_own_key();

    let mut engine = dry_run.engine()?;
    let (places, mut lines, mut results, mut failed) = (file.lines(), Vec::new(), Vec::new(), 0);
    for (n, case) in cases.cases.iter().enumerate() {
        let place = format!("cases[{n}]");
        let differences = case
            .run(&dry_run, &mut engine, &cases.principals)
            .await
            .map_err(|why| file.blame(0, [ConfigError::new(&place, why)]))?;
        let line = places.find(0, &place);
        lines.push(format!("{}  {}", if differences.is_empty() { "ok  " } else { "FAIL" }, case.name));
        lines.extend(differences.iter().map(|it| format!("      {}:{line}: {it}", file.path.display())));
        failed += usize::from(!differences.is_empty());
        results.push(json!({"name": case.name, "line": line, "differences": differences}));
    }
    let passed = results.len() - failed;
    lines.push(format!("{passed} passed, {failed} failed"));
    Ok(CommandOutput { good: failed == 0, lines, json: json!({"passed": passed, "failed": failed, "cases": results}) })
}

impl Case {
    /// Gives the differences from what is expected.
    async fn run(
        &self,
        dry_run: &DryRun,
        engine: &mut Engine,
        principals: &BTreeMap<String, Principal>,
    ) -> anyhow::Result<Vec<String>> {
        let request = &self.request;
        let mut headers = Vec::from_iter(request.headers.iter().map(|(name, value)| (name.clone(), value.to_string())));
        if let Some(name) = &self.principal {
            let principal = principals
                .get(name)
                .ok_or_else(|| anyhow!(unknown("principal", name, principals.keys().map(String::as_str))))?;
            let expired = |token_type| {
                self.state
                    == if token_type == TokenType::Identity { CaseState::IdentityExpired } else { CaseState::Expired }
            };
            headers.extend(principal.headers(&engine.policy, &dry_run.key, |token_type| {
                if expired(token_type) { 1 } else { unix_now() + 3600 }
            })?);
        }
        let body = request.body.as_ref().map(|body| body.as_str().map_or_else(|| body.to_string(), Into::into));
        let method = request.method.as_deref().unwrap_or(if body.is_some() { "POST" } else { "GET" });
        let call = GivenRequest {
            route_rule: request.route_rule.clone(),
            route: request.route.clone(),
            peer: request.peer.clone(),
            ..GivenRequest::new(method, &request.path, headers, body)
        };
        let principal = self.principal.as_ref().and_then(|name| principals.get(name));
        let outcome = call.decide(engine, &mut PretendIssuer { state: self.state, principal }).await;
        Ok(self.expect.differences(&call, &outcome))
    }
}

impl Expected {
    fn differences(&self, call: &GivenRequest, outcome: &DryRunResult) -> Vec<String> {
        let decision = &outcome.decision;
        let mut pairs = vec![("status".to_owned(), json!(self.status), json!(outcome.status()))];
        pairs.extend(
            self.code.as_ref().map(|it| ("code".into(), json!(it.to_ascii_lowercase()), json!(decision.code()))),
        );
        pairs.extend(self.rule.as_ref().map(|it| ("rule".into(), json!(it), json!(decision.rule.name))));
        pairs.extend(self.refresh.map(|it| ("refresh".into(), json!(it), json!(outcome.refresh()))));
        for (name, value) in &self.headers {
            let edited = outcome.edits.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value.as_ref());
            let sent = call.headers.iter().find(|(its, _)| its.eq_ignore_ascii_case(name)).map(|(_, value)| value);
            pairs.push((
                format!("header {name}"),
                json!(value.as_ref().map(Text::to_string)),
                json!(edited.unwrap_or(sent)),
            ));
        }
        let differing = pairs.into_iter().filter(|(_, wanted, got)| wanted != got);
        let mut differences: Vec<_> =
            differing.map(|(what, wanted, got)| format!("expected {what} {wanted}, got {got}")).collect();
        if let (Err(refusal), false) = (&decision.verdict, differences.is_empty()) {
            differences.push(format!("the rule {} says: {}", decision.rule.name, refusal.detail));
        }
        differences
    }
}
