//! Token introspection (RFC 7662).

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Url;
use serde_json::Value;
use tokio::sync::Semaphore;

use crate::{
    issuer::outbound::{self, Outbound},
    token::{Claims, IntrospectionEntry, TokenError},
};

/// Introspections under way at once, so that a flood of made-up tokens is not passed on.
const MAX_INTROSPECTIONS: usize = 32;

pub struct Introspection {
    /// Discovered, if absent.
    pub uri: Option<Url>,
    entry: IntrospectionEntry,
    client_secret: String,
    slots: Semaphore,
}

impl Introspection {
    pub fn new(uri: Option<Url>, entry: IntrospectionEntry, client_secret: String) -> Self {
        Self { uri, entry, client_secret, slots: Semaphore::new(MAX_INTROSPECTIONS) }
    }

    /// The provider's reply.
    pub async fn ask(&self, outbound: &Outbound, uri: Url, token: &str) -> Result<Claims, String> {
        let slot = tokio::time::timeout(Duration::from_secs(1), self.slots.acquire()).await;
        let _slot = slot.map_err(|_| "too many introspections are under way")?;
        // RFC 6749 has both parts form-encoded first.
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let encode = |text| utf8_percent_encode(text, RESERVED);
        let request = outbound.0.post(uri).basic_auth(encode(&self.entry.client_id), Some(encode(&self.client_secret)));
        let body = outbound::fetch(request.form(&[("token", token), ("token_type_hint", "access_token")])).await;
        let body = body.map_err(|why| why.to_string())?;
        let reply =
            serde_json::from_slice::<Claims>(&body).ok().filter(|it| it.get("active").is_some_and(Value::is_boolean));
        reply.ok_or_else(|| "the reply is no introspection response".into())
    }

    /// The claims in a reply, if it is about an access token that is active. The verifier looks at `typ` and `token_use`.
    pub fn claims_in(&self, mut reply: Claims) -> Result<Claims, TokenError> {
        if reply.remove("active") != Some(true.into()) {
            return Err(TokenError::Rejected);
        }
        let is_access_token = |it: &str| ["bearer", "access_token"].iter().any(|name| it.eq_ignore_ascii_case(name));
        if !reply.get("token_type").is_none_or(|it| it.as_str().is_some_and(is_access_token)) {
            return Err(TokenError::WrongType("the provider's `token_type`"));
        }
        match ["token_type", "iat"].into_iter().find(|name| self.entry.strict && !reply.contains_key(*name)) {
            Some(name) => {
                Err(TokenError::claim(name, "is missing from the provider's reply, so it may be a refresh token"))
            }
            None => Ok(reply),
        }
    }
}
