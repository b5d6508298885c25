//! OpenID Connect discovery.

use std::time::Duration;

use reqwest::Url;
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};

use crate::{
    issuer::outbound::{self, Failure, Outbound, parse_url},
    token::mismatch::{quote, slip},
};

/// How long a document is used before it is fetched again.
const MAX_AGE: Duration = Duration::from_secs(300);
/// How long a document is used once an endpoint that it names has failed.
const MAX_AGE_IF_FAILING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct OidcDiscovery(Mutex<Option<CachedDocument>>);

struct CachedDocument {
    document: Value,
    fetched_at: Instant,
    max_age: Duration,
}

impl OidcDiscovery {
    /// The address of one of an issuer's endpoints. An old document serves while no new one can be had.
    pub async fn endpoint(&self, outbound: &Outbound, issuer: &str, name: &str) -> Result<Url, Failure> {
        let mut cached = self.0.lock().await;
        if cached.as_ref().is_none_or(|it| it.fetched_at.elapsed() >= it.max_age) {
            let fetched = fetch(outbound, issuer).await;
            let document = fetched.or_else(|why| cached.take().map(|old| old.document).ok_or(why))?;
            *cached = Some(CachedDocument { document, fetched_at: Instant::now(), max_age: MAX_AGE });
        }
        let found = cached.as_ref().and_then(|it| it.document.get(name)?.as_str());
        let url = parse_url(found.ok_or_else(|| format!("the discovery document has no {name}"))?)?;
        if issuer.starts_with("https:") && url.scheme() != "https" {
            return Err(format!("the discovered {name} is not https").into());
        }
        Ok(url)
    }

    /// Has the document fetched again soon, since an endpoint that fails may have moved.
    pub async fn note_failure(&self) {
        self.0.lock().await.iter_mut().for_each(|cached| cached.max_age = MAX_AGE_IF_FAILING);
    }
}

async fn fetch(outbound: &Outbound, issuer: &str) -> Result<Value, Failure> {
    let document = fetch_unchecked(outbound, issuer).await?;
    other_issuer(&document, issuer).map_or(Ok(document), |why| Err(why.into()))
}

/// The document at an issuer's address, which may be another issuer's.
pub async fn fetch_unchecked(outbound: &Outbound, issuer: &str) -> Result<Value, Failure> {
    let url = parse_url(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))?;
    let document: Value = serde_json::from_slice(&outbound::fetch(outbound.0.get(url)).await?).unwrap_or_default();
    let names_issuer = document.get("issuer").is_some_and(Value::is_string);
    if names_issuer { Ok(document) } else { Err("the reply is no discovery document".into()) }
}

/// If the document is another issuer's, returns a message that quotes both issuers.
pub fn other_issuer(document: &Value, issuer: &str) -> Option<String> {
    let named = document.get("issuer").filter(|it| *it != issuer)?;
    let slip = named.as_str().and_then(|it| slip(it, issuer)).map(|it| format!("; they differ only by {it}"));
    let (named, slip) = (quote(named), slip.unwrap_or_default());
    Some(format!("the discovery document's issuer is {named}, and `issuer` is {issuer:?}{slip}"))
}
