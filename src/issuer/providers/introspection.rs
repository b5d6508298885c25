//! Token introspection (RFC 7662).

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{StatusCode, Url};
use serde_json::Value;
use tokio::sync::Semaphore;

use crate::{
    issuer::outbound::{self, Outbound},
    token::{Claims, IntrospectionEntry, Jws, TokenError},
};

/// Introspections under way at once, so that a flood of made-up tokens is not passed on.
const MAX_INTROSPECTIONS: usize = 32;
/// The `exp` of a token that is good until its provider says otherwise: the end of the year 9999.
const NEVER: u64 = 253_402_300_799;

/// Why a provider gave no claims.
pub enum Unanswered {
    /// The token is at fault, so asking again would not help.
    BadToken(TokenError),
    /// The provider or our configuration is. The cause is for the operator.
    Failed(String),
}

impl<T: Into<String>> From<T> for Unanswered {
    fn from(cause: T) -> Self {
        Self::Failed(cause.into())
    }
}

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

    /// The claims of an access token that the provider says is active.
    pub async fn ask(&self, outbound: &Outbound, uri: Url, token: &str) -> Result<Claims, Unanswered> {
        let slot = tokio::time::timeout(Duration::from_secs(1), self.slots.acquire()).await;
        let _slot = slot.map_err(|_| "too many introspections are under way")?;
        // RFC 6749 has both parts form-encoded first.
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let encode = |text| utf8_percent_encode(text, RESERVED);
        let request = outbound.0.post(uri).basic_auth(encode(&self.entry.client_id), Some(encode(&self.client_secret)));
        let (status, body) =
            outbound::send(request.form(&[("token", token), ("token_type_hint", "access_token")])).await?;
        let mut reply = serde_json::from_slice::<Claims>(&body).unwrap_or_default();
        if status != StatusCode::OK {
            return Err(self.blame(status, reply.get("error").and_then(Value::as_str)));
        }
        if !reply.get("active").is_some_and(Value::is_boolean) {
            return Err("the reply is no introspection response; check `introspection.uri`".into());
        }
        // These are optional, and some providers write null for what they lack.
        reply.retain(|name, value| !(value.is_null() && ["exp", "iat", "nbf", "iss"].contains(&name.as_str())));
        // Filters demand an `exp`. They ask again within `max_staleness`, however late it is.
        let own_expiry = || Jws::parse(token).ok()?.unverified.remove("exp");
        reply.entry("exp").or_insert_with(|| own_expiry().unwrap_or(NEVER.into()));
        self.claims_in(reply).map_err(Unanswered::BadToken)
    }

    /// Reads an OAuth error. Only known codes are repeated, since a provider's own text may quote the token.
    fn blame(&self, status: StatusCode, error: Option<&str>) -> Unanswered {
        let bad_token = |why| Unanswered::BadToken(TokenError::Malformed(why));
        match (status.as_u16(), error) {
            (400, Some("unsupported_token_type")) => bad_token("its provider does not take this type of token"),
            (400, Some("invalid_token")) | (413, _) => bad_token("its provider cannot read it"),
            (401 | 403, _) | (400, Some("invalid_client" | "unauthorized_client")) => format!(
                "the provider refuses the client {:?} with status {}; check `introspection.client_id` and \
                 `introspection.client_secret`, and that this client may introspect",
                self.entry.client_id,
                status.as_u16()
            )
            .into(),
            _ => format!("the reply's status is {status}").into(),
        }
    }

    /// The claims in a reply, if it is about an access token that is active. The verifier looks at `typ` and `token_use`.
    fn claims_in(&self, mut reply: Claims) -> Result<Claims, TokenError> {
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
