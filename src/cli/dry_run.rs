//! Takes one request through the filter's engine, outside Envoy.

use std::time::Duration;

use serde_json::Value;

use super::{locate, secrets};
use crate::{
    files::Document,
    issuer::unix_now,
    policy::{
        BoundBody, Decision, Edit, Engine, Fetched, Forward, JwksAddress, Need, Now, Policy, Request,
        config::FilterConfig,
    },
    settings::{self, Secret},
    status::protocol::{Answer, GrantRef, GrantStatus, IdentityStatus, LimitResponse, Query, TenantStatus},
    token::{
        Algorithm, Encoding, Jws, KeyEntry,
        jwks::Jwks,
        key_sets::FetchError,
        signing::{SigningKey, generate},
    },
};

/// A filter configuration, with placeholders for the secrets that are not on this machine.
pub struct DryRun {
    pub config: FilterConfig,
    /// The places of those secrets.
    pub missing: Vec<String>,
    /// Signs for the entries given to [`Self::trust_own_key`].
    pub key: SigningKey,
    secret: String,
}

pub struct Call {
    /// Names in lower case, pseudo-headers included.
    pub headers: Vec<(String, String)>,
    pub route_rule: Option<String>,
    pub route: Option<String>,
    pub peer: Option<String>,
    pub body: Option<String>,
}

pub struct Outcome {
    pub decision: Decision,
    /// For a request that passes: each header that is set or, with no value, removed.
    pub edits: Vec<(String, Option<String>)>,
    /// The body, if a field was filled in.
    pub body: Option<String>,
}

/// What the filter would fetch. `None` is a fetch that failed.
pub trait Callouts {
    async fn keys(&mut self, address: &JwksAddress) -> Result<Jwks, FetchError>;
    async fn status(&mut self, policy: &Policy, query: &Query) -> Option<Answer>;
    fn limit(&mut self) -> Option<LimitResponse>;
}

impl DryRun {
    pub fn load(file: &Document) -> anyhow::Result<Self> {
        let (mut document, part, place) = locate::filter(file)?;
        let missing = secrets::replace_missing(&mut document, &secrets::as_the_filter)
            .into_iter()
            .map(|(place, _)| place)
            .collect();
        let config = Policy::from_json(&document, &Secret::without_files)
            .and_then(|_| settings::read(&document))
            .map_err(|error| file.blame(part, [error.under(&place)]))?;
        let secret = generate(Algorithm::Hs256)?;
        Ok(Self {
            config,
            missing,
            key: SigningKey::load(Algorithm::Hs256, None, &secret).map_err(anyhow::Error::msg)?,
            secret,
        })
    }

    /// Has an entry trust [`Self::key`] in place of its own keys. The engine itself never skips a signature.
    pub fn trust_own_key(&mut self, name: &str) {
        if let Some(entry) = self.config.tokens.get_mut(name).filter(|entry| !entry.remote) {
            let key = KeyEntry {
                alg: Algorithm::Hs256,
                kid: None,
                secret: Some(Secret::Value(self.secret.clone())),
                encoding: Encoding::Text,
                public_key: None,
            };
            (entry.keys, entry.jwks) = (vec![key], None);
        }
    }

    pub fn engine(&self) -> anyhow::Result<Engine> {
        Ok(Engine::new(Policy::load(&self.config, &Secret::without_files)?))
    }
}

impl Call {
    /// `target` is a path or a URL.
    pub fn new(
        method: &str,
        target: &str,
        headers: impl IntoIterator<Item = (String, String)>,
        body: Option<String>,
    ) -> Self {
        let rest = target.strip_prefix("https://").or_else(|| target.strip_prefix("http://"));
        let (host, path) =
            rest.map_or(("localhost", target), |rest| rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash)));
        let mut headers: Vec<_> = headers
            .into_iter()
            .map(|(name, value)| (name.trim().to_ascii_lowercase(), value.trim().to_owned()))
            .collect();
        let host = headers.extract_if(.., |(name, _)| name == "host").last().map_or(host.into(), |(_, host)| host);
        if body.is_some() && !headers.iter().any(|(name, _)| name == "content-type") {
            headers.push(("content-type".into(), "application/json".into()));
        }
        headers.extend(
            [(":method", method), (":path", path), (":authority", &host)]
                .map(|(name, value)| (name.into(), value.into())),
        );
        Self { headers, route_rule: None, route: None, peer: None, body }
    }

    pub fn request(&self) -> Request<'_> {
        let headers = self.headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
        let mut request = Request::new(headers, self.route_rule.as_deref().map(str::as_bytes));
        (request.route, request.peer) =
            (self.route.as_deref().map(str::as_bytes), self.peer.as_deref().map(str::as_bytes));
        request
    }

    pub async fn decide(&self, engine: &mut Engine, callouts: &mut impl Callouts) -> Outcome {
        let request = self.request();
        let (policy, now) = (engine.policy.clone(), Now { unix: unix_now(), steady: Duration::ZERO });
        let mut fetched = Fetched::nothing(now);
        let mut decision = loop {
            match engine.decide(&request, &fetched, now) {
                Ok(decision) => break decision,
                Err(Need::Keys(address)) => {
                    engine.tokens.update_keys(&address, now.steady, callouts.keys(&address).await);
                }
                Err(Need::Status(query)) => fetched.receive_answer(&query, callouts.status(&policy, &query).await),
                Err(Need::Limit(_)) => fetched.limit = Some(callouts.limit().into()),
            }
        };
        let mut filled = None;
        if let Some(body) = &self.body {
            let bound = BoundBody::of(&policy, &decision, &request);
            match bound.and_then(|it| it.map(|mut it| it.read(body.as_bytes(), true)).transpose()) {
                Ok(Some(Forward::Replaced(new))) => filled = Some(String::from_utf8_lossy(&new).into_owned()),
                Ok(_) => {}
                Err(refusal) => decision.verdict = Err(refusal),
            }
        }
        let target = policy.target_without_tokens(&request).map(|it| String::from_utf8_lossy(&it).into_owned());
        let mut edits = Vec::from_iter(target.map(|target| (":path".to_owned(), Some(target))));
        if decision.refusal().is_none() {
            policy.edits(&request, &decision, |edit| match edit {
                Edit::Add(name, value) | Edit::Set(name, value) => {
                    edits.push((name.into(), Some(String::from_utf8_lossy(value).into_owned())))
                }
                Edit::Remove(name) => edits.push((name.into(), None)),
            });
        }
        Outcome { decision, edits, body: filled }
    }
}

impl Outcome {
    /// 200 stands for whatever the service answers.
    pub fn status(&self) -> u16 {
        self.decision.refusal().map_or(200, |refusal| refusal.code.status())
    }

    pub fn refresh(&self) -> bool {
        self.decision.refusal().map_or(self.decision.advises_refresh(), |refusal| refusal.refresh)
    }

    /// The edits as a JSON map, in which null is a removal.
    pub fn edits_json(&self) -> Value {
        self.edits.iter().map(|(name, value)| (name.clone(), value.clone())).collect()
    }
}

/// The answer of an issuer that has revoked nothing, believes every remote token, and takes a tenant's id for its subdomain.
pub fn nothing_revoked(query: &Query) -> Answer {
    let of_grant = match query.grant.as_deref() {
        Some(GrantRef::Erp { tenant, .. }) => tenant.as_ref(),
        _ => None,
    };
    let of_identity = query.identity.as_ref().and_then(|it| it.subdomain.as_ref().or(it.tenant.as_ref()));
    Answer {
        subdomain: of_identity
            .or(of_grant)
            .or(query.tenant.as_ref())
            .filter(|_| query.wants_subdomain)
            .map(|it| (**it).into()),
        identity: Some(IdentityStatus::Active),
        claims: query.remote.as_deref().and_then(|token| Some(Jws::parse(token).ok()?.unverified)),
        grant: query.grant.as_ref().map(|_| GrantStatus::Current),
        tenant: query
            .tenant
            .clone()
            .or(query
                .identity
                .as_ref()
                .and_then(|it| it.tenant.clone().filter(|_| it.subdomain.is_some()).or(it.subdomain.clone())))
            .map(TenantStatus::Active),
        ..Answer::default()
    }
}
