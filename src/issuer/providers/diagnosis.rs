//! The providers' part of `erp-issuer doctor`.

use futures_util::future::join_all;

use super::{Provider, Providers, discovery, introspection::Unanswered, provider::ProviderKeys};
use crate::{
    issuer::{
        finding::{Finding, Severity},
        outbound::parse_url,
    },
    token::mismatch::slip,
};

/// No provider has issued this token, so introspecting it tests only our own credentials.
const MADE_UP_TOKEN: &str = "erp-issuer-doctor";

/// A [`Finding`] that does not name its provider yet.
struct Observation {
    severity: Severity,
    message: String,
}

impl Observation {
    fn new(severity: Severity, message: impl Into<String>) -> Self {
        Self { severity, message: message.into() }
    }
}

impl Providers {
    pub async fn diagnose(&self, takes_logouts: bool) -> Vec<Finding> {
        let of_one = async |provider: &Provider| {
            let (issuer, introspection, keys) =
                tokio::join!(issuer(provider), introspection(provider), keys(provider, takes_logouts));
            let subject = format!("provider {}", provider.verifier.issuer);
            let observations = [issuer, introspection, keys].into_iter().flatten();
            Vec::from_iter(observations.map(|it| Finding::new(&subject, it.severity, it.message)))
        };
        join_all(self.0.iter().map(of_one)).await.into_iter().flatten().collect()
    }
}

/// Compares `issuer` with the discovery document. An entry that gives its endpoint's address never reads that
/// document, so a wrong `issuer` would otherwise show only in refusals.
async fn issuer(provider: &Provider) -> Option<Observation> {
    let issuer = &*provider.verifier.issuer;
    let endpoint = match (&provider.introspection, &provider.keys) {
        (Some(introspection), _) => introspection.uri.clone()?,
        (None, ProviderKeys::Fetched { uri, .. }) => parse_url(uri.as_deref()?).ok()?,
        (None, ProviderKeys::Fixed(_)) => return None,
    };
    // On another origin than the endpoint's, `issuer` may be a mere name, or an address that only browsers reach.
    if provider.verifier.has_realms() || parse_url(issuer).ok()?.origin() != endpoint.origin() {
        return None;
    }
    let document = discovery::fetch_unchecked(&provider.outbound, issuer).await.ok()?;
    // ADFS has a second issuer for access tokens.
    if document.get("access_token_issuer").is_some_and(|it| it == issuer) {
        return None;
    }
    let is_slip = slip(document.get("issuer")?.as_str()?, issuer).is_some();
    let why = discovery::other_issuer(&document, issuer)?;
    let severity = if is_slip { Severity::Fault } else { Severity::Warning };
    Some(Observation::new(severity, format!("{why}; it must equal the tokens' `iss`")))
}

async fn introspection(provider: &Provider) -> Option<Observation> {
    provider.introspection.as_ref()?;
    Some(match provider.ask(MADE_UP_TOKEN).await {
        Err(Unanswered::BadToken(_)) => Observation::new(
            Severity::Ok,
            "introspection answers this client; --token checks its reply about a real token",
        ),
        Err(Unanswered::Failed(cause)) => Observation::new(Severity::Fault, format!("introspection fails: {cause}")),
        Ok(_) => {
            Observation::new(Severity::Fault, "introspection calls a made-up token active; check `introspection.uri`")
        }
    })
}

async fn keys(provider: &Provider, takes_logouts: bool) -> Option<Observation> {
    // A provider that introspects needs its keys only for logout tokens.
    let (without_keys, consequence) = match (provider.is_remote(), takes_logouts) {
        (true, false) => return None,
        (true, true) => (Severity::Warning, "its logout tokens cannot be verified, since "),
        (false, _) => (Severity::Fault, ""),
    };
    Some(match &provider.keys {
        ProviderKeys::Fixed(keys) => Observation::new(Severity::Ok, format!("usable keys: {}", keys.len())),
        ProviderKeys::Fetched { .. } if provider.has_keys_by_realm() => {
            Observation::new(Severity::Ok, "not tried: each realm's keys are fetched when its first token comes")
        }
        ProviderKeys::Fetched { .. } => {
            match provider.fetch_keys(None).await.map(|jwks| (jwks.keys.len(), jwks.complaint())) {
                Ok((count, None)) => Observation::new(Severity::Ok, format!("usable keys: {count}")),
                Ok((0, Some(why))) => {
                    Observation::new(without_keys, format!("{consequence}its JWKS {why}; check `jwks.uri`"))
                }
                Ok((_, Some(why))) => Observation::new(Severity::Warning, format!("its JWKS {why}")),
                Err((_, cause)) => Observation::new(
                    without_keys,
                    format!("{consequence}its keys cannot be fetched: {cause}; check `issuer`, `jwks.uri` and `ca`"),
                ),
            }
        }
    })
}
