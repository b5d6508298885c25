//! `explain`.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use clap::Args;
use reqwest::Url;
use serde_json::json;

use super::{
    Report,
    dry_run::{Call, Callouts, DryRun, Outcome, nothing_revoked},
};
use crate::{
    files::{self, Document},
    issuer::outbound::{self, Outbound},
    policy::{Check, Decision, JwksAddress, Policy, Source, rule::RequiredToken},
    settings::Secret,
    status::protocol::{Answer, LimitResponse, Query, STATUS_PATH, StatusRequest, StatusResponse},
    token::{
        Claims, Jws,
        jwks::{self, Jwks},
        key_sets::FetchError,
        mismatch::mismatches,
        realm::realm_in,
    },
};

#[derive(Args)]
pub struct Arguments {
    /// A filter configuration, an Envoy bootstrap or an Istio manifest
    config: PathBuf,
    /// The request's path, or its URL
    target: String,
    /// The method [default: GET, or POST with --data]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<String>,
    /// A header, as "Name: value"; @FILE reads one from each line
    #[arg(short = 'H', long = "header")]
    headers: Vec<String>,
    /// A body, which is JSON unless a header gives another content type
    #[arg(short, long)]
    data: Option<String>,
    /// The rule that the route's metadata names
    #[arg(long, value_name = "NAME")]
    route_rule: Option<String>,
    /// The name of the route that Envoy picks
    #[arg(long, value_name = "NAME")]
    route: Option<String>,
    /// The URI SAN of the client certificate
    #[arg(long, value_name = "URI")]
    peer: Option<String>,
    /// Ask the issuer's internal port at this address for status, and fetch each JWKS
    #[arg(long, value_name = "URL")]
    live: Option<String>,
}

/// Asks the real issuer and identity providers, or assumes the best. It notes each answer.
struct Explainer {
    live: Option<(Url, Outbound)>,
    /// The name and the `jwks.uri` of each entry that has one.
    jwks_entries: Vec<(String, String)>,
    steps: Vec<(&'static str, String)>,
}

impl Callouts for Explainer {
    async fn keys(&mut self, address: &JwksAddress) -> Result<Jwks, FetchError> {
        let ((_, client), url) = (self.live.as_ref().ok_or(FetchError::Failed)?, address.url());
        let is_its = |(_, uri): &&(String, String)| *uri == *address.uri;
        let entry = self.jwks_entries.iter().find(is_its).map(|(name, _)| name.clone()).unwrap_or_default();
        let fetched = outbound::fetch(client.0.get(&url)).await.and_then(|body| Ok(jwks::parse(&body)?));
        let told = match &fetched {
            Ok(jwks) => jwks.complaint().map(|complaint| format!("tokens.{entry}: the JWKS at {url} {complaint}")),
            Err(why) => Some(format!("tokens.{entry}: cannot fetch {url}: {why}")),
        };
        self.steps.extend(told.map(|text| ("keys", text)));
        fetched.map_err(|why| why.kind())
    }

    async fn status(&mut self, policy: &Policy, query: &Query) -> Option<Answer> {
        let Some((url, client)) = &self.live else {
            let remote = if query.remote.is_some() { ", and that the issuer accepts the remote token" } else { "" };
            let host = if query.wants_subdomain { ", and that the tenant's subdomain is its id" } else { "" };
            self.steps.push(("status", format!("assumed: nothing is revoked{remote}{host}; --live asks")));
            return Some(nothing_revoked(query));
        };
        let request = client.0.post(url.clone()).header("authorization", &policy.issuer.authorization);
        let answer = outbound::fetch(request.json(&StatusRequest { queries: vec![query.clone()], cursor: None }))
            .await
            .and_then(|body| {
                let response =
                    serde_json::from_slice::<StatusResponse>(&body).map_err(|_| "the reply is not the issuer's")?;
                response.answers.into_iter().flatten().next().ok_or_else(|| "the issuer cannot tell".into())
            });
        let told = |it: &Answer| json!({"identity": it.identity, "access": it.grant, "tenant": it.tenant}).to_string();
        self.steps.push(("status", answer.as_ref().map_or_else(|why| format!("unavailable: {why}"), told)));
        answer.ok()
    }

    fn limit(&mut self) -> Option<LimitResponse> {
        self.steps.push(("limit", "assumed: the rate limit has room, since asking would count".into()));
        Some(LimitResponse { allowed: true, retry_after: 0 })
    }
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<Report> {
    let mut dry_run = DryRun::load(&Document::read(&arguments.config)?)?;
    let jwks_entries = dry_run
        .config
        .tokens
        .iter()
        .filter_map(|(name, it)| Some((name.clone(), it.jwks.as_ref()?.uri.clone())))
        .collect();
    let mut callouts = Explainer { live: None, jwks_entries, steps: Vec::new() };
    if let Some(address) = &arguments.live {
        anyhow::ensure!(
            !dry_run.missing.iter().any(|it| it == "issuer_service.secret"),
            "--live needs issuer_service.secret, which is not set here"
        );
        let url = outbound::parse_url(address).map_err(|why| anyhow!("--live: {why}"))?.join(STATUS_PATH)?;
        callouts.live = Some((url, Outbound::load(None, &Secret::without_files).map_err(anyhow::Error::msg)?));
    }
    let method = arguments.method.as_deref().unwrap_or(if arguments.data.is_some() { "POST" } else { "GET" });
    let mut call = Call::new(method, &arguments.target, headers(&arguments.headers)?, arguments.data.clone());
    (call.route_rule, call.route, call.peer) =
        (arguments.route_rule.clone(), arguments.route.clone(), arguments.peer.clone());
    let unchecked = assume_signatures(&mut dry_run, &mut call, callouts.live.is_some())?;

    let mut engine = dry_run.engine()?;
    let outcome = call.decide(&mut engine, &mut callouts).await;
    let findings = &outcome.decision.findings;
    let matched = outcome.decision.rule.index < engine.policy.rules.len();
    let mut steps = vec![("rule", if matched { outcome.decision.rule.name.clone() } else { "none".into() })];
    steps.extend(call.peer.clone().map(|peer| ("peer", peer)));
    let rule = &outcome.decision.rule;
    for (name, check, required) in
        [("identity", &findings.identity, &rule.identity), ("access", &findings.grant, &rule.grant)]
    {
        steps.extend(describe(check, &engine.policy, &unchecked).map(|text| (name, text)));
        let causes = required.as_ref().and_then(|it| causes(check, it, &engine.policy, &call, &outcome.decision));
        steps.extend(causes.into_iter().flatten().map(|text| ("cause", text)));
    }
    steps.extend(callouts.steps);
    Ok(report(steps, &outcome))
}

fn headers(given: &[String]) -> anyhow::Result<Vec<(String, String)>> {
    let mut all = Vec::new();
    for argument in given {
        let text =
            argument.strip_prefix('@').map_or_else(|| Ok(argument.clone()), |path| files::read_text(path.as_ref()))?;
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (name, value) = line.split_once(':').context("write a header as \"Name: value\"")?;
            all.push((name.into(), value.into()));
        }
    }
    Ok(all)
}

/// Signs afresh the tokens whose keys are not to be had here, so that every other check still runs.
/// Gives the names of their entries.
fn assume_signatures(dry_run: &mut DryRun, call: &mut Call, live: bool) -> anyhow::Result<Vec<String>> {
    let mut names = Vec::new();
    for (name, entry) in &dry_run.config.tokens {
        if entry.jwks.is_some() && !live || dry_run.missing.iter().any(|it| it.starts_with(&format!("tokens.{name}.")))
        {
            names.push(name.clone());
            let is_its = |jws: &Jws| {
                jws.claimed_issuer().is_some_and(|it| it == entry.issuer || realm_in(&entry.issuer, it).is_some())
            };
            let is_carrier = |header: &str| header == entry.header() || [":path", "cookie"].contains(&header);
            for (_, value) in call.headers.iter_mut().filter(|(header, _)| is_carrier(header)) {
                for word in value.clone().split([' ', '=', '&', ';', '"']) {
                    if let Some(jws) = Jws::parse(word).ok().filter(is_its) {
                        *value = value.replace(word, &dry_run.key.sign(&jws.unverified)?);
                    }
                }
            }
        }
    }
    names.iter().for_each(|name| dry_run.trust_own_key(name));
    Ok(names)
}

fn describe(check: &Check, policy: &Policy, unchecked: &[String]) -> Option<String> {
    Some(match check {
        Check::Unchecked => return None,
        Check::Absent => "absent".into(),
        Check::Remote(_) => "left to the issuer".into(),
        Check::Failed(refusal) => refusal.detail.to_string(),
        Check::Passed(credential) => {
            let name = &policy.sources.iter().find(|it| it.id == credential.source)?.name;
            let signature =
                if unchecked.contains(name) { "; signature not checked, since its key is not here" } else { "" };
            let tenant =
                credential.tenant.as_ref().map(|it| format!(", tenant {}", it.escape_debug())).unwrap_or_default();
            format!("{name}: valid for user {}{tenant}{signature}", credential.user.escape_debug())
        }
    })
}

/// The values behind a wrong issuer, audience or client, which a refusal keeps to itself.
fn causes(
    check: &Check,
    required: &RequiredToken,
    policy: &Policy,
    call: &Call,
    decision: &Decision,
) -> Option<Vec<String>> {
    let request = call.request();
    let token_for =
        |source: &Source| policy.find_token(source, &decision.rule, &request).ok().flatten().map(|(_, token)| token);
    let token = policy.sources_of(required).find_map(token_for)?;
    let from_issuer = decision.findings.status.as_ref().and_then(|it| it.claims.as_deref());
    let claims: Claims = match (check, from_issuer) {
        (Check::Remote(_), Some(claims)) => serde_json::from_str(claims).ok()?,
        (Check::Remote(_) | Check::Failed(_), _) => Jws::parse(str::from_utf8(&token).ok()?).ok()?.unverified,
        _ => return None,
    };
    let candidates = policy.sources_of(required).filter(|it| token_for(it).as_ref() == Some(&token));
    let entries = Vec::from_iter(candidates.map(|it| (it.name.as_str(), &it.verifier)));
    let mut causes = mismatches(&entries, &claims);
    if !causes.is_empty() {
        let others = policy.sources.iter().filter(|it| entries.iter().all(|(name, _)| *name != it.name));
        let fitting = others.filter(|it| mismatches(&[(it.name.as_str(), &it.verifier)], &claims).is_empty());
        causes.extend(
            fitting.map(|it| format!("it fits tokens.{}, which this rule does not take in that place", it.name)),
        );
    }
    Some(causes)
}

fn report(mut steps: Vec<(&'static str, String)>, outcome: &Outcome) -> Report {
    let decision = &outcome.decision;
    let detail = decision.verdict.as_ref().err().map(|it| &*it.detail);
    steps.push((
        "decision",
        match (&decision.verdict, decision.refusal()) {
            (Ok(_), _) => "allowed".into(),
            (Err(it), Some(_)) => format!("refused with {} {}: {}", it.code.status(), decision.code(), it.detail),
            (Err(it), None) => {
                format!("passes in shadow mode; would be {} {}: {}", it.code.status(), decision.code(), it.detail)
            }
        },
    ));
    steps.extend(outcome.refresh().then(|| ("response", "X-Token-Refresh-Required: true".into())));
    let json = json!({
        "rule": decision.rule.name, "status": outcome.status(), "code": decision.code(), "detail": detail,
        "refresh": outcome.refresh(), "headers": outcome.edits_json(), "body": outcome.body,
        "steps": steps.iter().map(|(step, result)| json!({"step": step, "result": result})).collect::<Vec<_>>(),
    });
    steps.extend(outcome.edits.iter().map(|(name, value)| match value {
        Some(value) => ("sets", format!("{name}: {value}")),
        None => ("removes", name.clone()),
    }));
    steps.extend(outcome.body.clone().map(|body| ("body", body)));
    Report {
        good: decision.refusal().is_none(),
        lines: steps.iter().map(|(step, text)| format!("{step:<9} {text}")).collect(),
        json,
    }
}
