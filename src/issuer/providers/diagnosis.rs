//! The providers' part of `erp-issuer doctor`.

use futures_util::future::join_all;

use super::{Provider, Providers, discovery, introspection::Unanswered, provider::Keys};
use crate::{
    issuer::{
        finding::{Finding, Severity},
        outbound::parse_url,
    },
    token::mismatch::slip,
};

/// No provider has issued it, so asking about it tries only our own credentials.
const MADE_UP_TOKEN: &str = "erp-issuer-doctor";

type Verdict = (Severity, String);

impl Providers {
    pub async fn diagnose(&self, takes_logouts: bool) -> Vec<Finding> {
        let of_one = async |provider: &Provider| {
            let (issuer, introspection, keys) =
                tokio::join!(issuer(provider), introspection(provider), keys(provider, takes_logouts));
            let subject = format!("provider {}", provider.verifier.issuer);
            let verdicts = [issuer, introspection, keys].into_iter().flatten();
            Vec::from_iter(verdicts.map(|(severity, message)| Finding::new(&subject, severity, message)))
        };
        join_all(self.0.iter().map(of_one)).await.into_iter().flatten().collect()
    }
}

/// An entry that gives its endpoint's address discovers nothing, so a wrong `issuer` would show only in refusals.
async fn issuer(provider: &Provider) -> Option<Verdict> {
    let issuer = &*provider.verifier.issuer;
    let endpoint = match (&provider.introspection, &provider.keys) {
        (Some(introspection), _) => introspection.uri.clone()?,
        (None, Keys::Fetched(uri, _)) => parse_url(uri.as_deref()?).ok()?,
        (None, Keys::Fixed(_)) => return None,
    };
    // Elsewhere, `issuer` may be a mere name, or an address that only browsers reach.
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
    Some((if is_slip { Severity::Fault } else { Severity::Warning }, format!("{why}; it must equal the tokens' `iss`")))
}

async fn introspection(provider: &Provider) -> Option<Verdict> {
    provider.introspection.as_ref()?;
    Some(match provider.ask(MADE_UP_TOKEN).await {
        Err(Unanswered::BadToken(_)) => {
            (Severity::Ok, "introspection answers this client; --token checks its reply about a real token".into())
        }
        Err(Unanswered::Failed(cause)) => (Severity::Fault, format!("introspection fails: {cause}")),
        Ok(_) => (Severity::Fault, "introspection calls a made-up token active; check `introspection.uri`".into()),
    })
}

async fn keys(provider: &Provider, takes_logouts: bool) -> Option<Verdict> {
    // A provider that introspects needs its keys only for logout tokens.
    let (without_keys, so) = match (provider.is_remote(), takes_logouts) {
        (true, false) => return None,
        (true, true) => (Severity::Warning, "its logout tokens cannot be verified, since "),
        (false, _) => (Severity::Fault, ""),
    };
    Some(match &provider.keys {
        Keys::Fixed(keys) => (Severity::Ok, format!("usable keys: {}", keys.len())),
        Keys::Fetched(..) if provider.has_keys_by_realm() => {
            (Severity::Ok, "not tried: each realm's keys are fetched when its first token comes".to_owned())
        }
        Keys::Fetched(..) => match provider.fetch_keys(None).await.map(|jwks| (jwks.keys.len(), jwks.complaint())) {
            Ok((count, None)) => (Severity::Ok, format!("usable keys: {count}")),
            Ok((0, Some(why))) => (without_keys, format!("{so}its JWKS {why}; check `jwks.uri`")),
            Ok((_, Some(why))) => (Severity::Warning, format!("its JWKS {why}")),
            Err((_, cause)) => {
                (without_keys, format!("{so}its keys cannot be fetched: {cause}; check `issuer`, `jwks.uri` and `ca`"))
            }
        },
    })
}
