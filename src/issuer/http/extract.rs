//! Reads the parts of a request, refusing in our own format.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use axum::{
    body::Bytes,
    extract::{ConnectInfo, FromRequest, FromRequestParts, Request, State},
    http::{HeaderMap, HeaderName, StatusCode, request::Parts},
    middleware::Next,
    response::Response,
};
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use crate::{
    issuer::{
        actor::Actor,
        bearer_secrets::Accepted,
        caller::{Authenticator, Caller, CredentialKind, invalid_identity},
        config::IdFormat,
        outage,
    },
    response::{Code, Refusal, TokenRole},
    settings,
    token::{Id, TokenError, bearer},
};

/// The credentials that can be exchanged for an ERP or a context token.
pub const IDENTITIES: &[CredentialKind] =
    &[CredentialKind::ProviderJwt, CredentialKind::Introspected, CredentialKind::Login, CredentialKind::ApiKey];
/// The tokens of a local login.
pub const SESSIONS: &[CredentialKind] = &[CredentialKind::Login, CredentialKind::Account, CredentialKind::Branch];

pub fn bad_request(detail: impl ToString) -> Refusal {
    Refusal::new(Code::BadRequest, detail.to_string())
}

/// A header that may be given once.
pub fn single<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>, Refusal> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value.map(|it| it.as_bytes())),
        _ => Err(bad_request(format!("The header {name} is given more than once."))),
    }
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>, Refusal> {
    Ok(single(headers, name)?.and_then(|value| str::from_utf8(value).ok()))
}

/// A value that the router attaches to each request.
fn extension<T: Send + Sync + 'static>(parts: &Parts) -> Result<&T, Refusal> {
    parts.extensions.get().ok_or_else(|| outage("router", format!("it gives no {}", std::any::type_name::<T>())))
}

/// The request's bearer credential, not yet verified.
pub struct Bearer {
    /// The refusal waits until the handler asks, so that a body that is too large is refused first.
    credential: Result<String, Refusal>,
    authenticator: Arc<Authenticator>,
}

impl Bearer {
    pub fn unverified(&self) -> &str {
        self.credential.as_deref().unwrap_or_default()
    }

    /// A caller who may have been revoked: for services that check that themselves, at the right moment.
    pub async fn verified(&self, accepted: &[CredentialKind]) -> Result<Caller, Refusal> {
        let caller = self.authenticator.verify(self.credential.as_ref().map_err(Refusal::clone)?, accepted).await?;
        tracing::Span::current().record("actor", caller.token.profile().actor.as_deref());
        Ok(caller)
    }

    /// A caller who is verified and not revoked.
    pub async fn active(&self, accepted: &[CredentialKind]) -> Result<Caller, Refusal> {
        let caller = self.verified(accepted).await?;
        self.authenticator.ensure_active(&caller).await.map(|()| caller)
    }
}

impl<S: Sync> FromRequestParts<S> for Bearer {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let credential = single(&parts.headers, "authorization").and_then(|header| {
            let token = header.and_then(bearer).ok_or_else(|| Refusal::missing_bearer(TokenRole::Identity, header))?;
            String::from_utf8(token.into()).map_err(|_| invalid_identity(TokenError::Malformed("it is not text")))
        });
        Ok(Self { credential, authenticator: Arc::clone(extension(parts)?) })
    }
}

/// Middleware that lets a request through only if its bearer token is one of `secrets`.
pub async fn require_secret(secrets: State<Accepted>, request: Request, next: Next) -> Result<Response, Refusal> {
    let given = single(request.headers(), "authorization")?.and_then(bearer);
    if !given.is_some_and(|given| secrets.contains(given)) {
        let detail = "The bearer secret is missing, or is not the one for this endpoint.";
        return Err(Refusal::new(Code::SecretInvalid, detail));
    }
    Ok(next.run(request).await)
}

/// Middleware that runs a request for the actor in its `X-Actor`. An empty header names nobody.
pub async fn with_actor(request: Request, next: Next) -> Result<Response, Refusal> {
    let wrong = |why: String| bad_request(format!("The header X-Actor is wrong: {why}."));
    let actor = match single(request.headers(), Actor::HEADER)?.map(str::from_utf8) {
        None | Some(Ok("")) => None,
        Some(Ok(text)) => Some(text.parse::<Actor>().map_err(wrong)?),
        Some(Err(_)) => return Err(wrong("expected UTF-8".into())),
    };
    Ok(Actor::scope(actor, next.run(request)).await)
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code, reason = "it only describes the header that `with_actor` reads")]
pub struct ActorHeader {
    /// Who asked, as text for the audit log.
    #[param(rename = "X-Actor", nullable = false, max_length = 256)]
    actor: Option<String>,
}

/// A body within the port's limit.
pub struct RawBody(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for RawBody {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        Bytes::from_request(request, state).await.map(Self).map_err(|error| match error.status() {
            StatusCode::PAYLOAD_TOO_LARGE => Refusal::new(Code::BodyTooLarge, "The body is too large."),
            _ => bad_request("The body cannot be read."),
        })
    }
}

impl RawBody {
    /// The refusal names the field at fault and never quotes a value.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let object = serde_json::from_slice(&self.0).ok().filter(serde_json::Value::is_object);
        let object = object.ok_or_else(|| bad_request("The body is not a JSON object."))?;
        settings::read(&object).map_err(|error| bad_request(format!("The body is wrong: {error}.")))
    }
}

/// A company's or a branch's id in a body.
pub fn check_place_id(format: IdFormat, name: &str, id: &Id) -> Result<(), Refusal> {
    format.allows(id).then_some(()).ok_or_else(|| bad_request(format!("The body is wrong: {name}: expected a GUID.")))
}

/// The tenant in `X-Tenant`: an id or a subdomain, percent-encoded as the filter sends ids on.
pub fn named_tenant(headers: &HeaderMap) -> Result<Option<String>, Refusal> {
    let named = single(headers, "x-tenant")?.filter(|it| !it.is_empty());
    Ok(named.map(|it| percent_encoding::percent_decode(it).decode_utf8_lossy().into_owned()))
}

/// The client's address, as rate limits count it.
pub struct ClientAddress(pub String);

impl ClientAddress {
    /// One IPv6 client has a whole /64. All text that is not an address shares one count.
    pub fn of(text: &str) -> Self {
        let address = text.parse().or_else(|_| text.parse::<SocketAddr>().map(|it| it.ip()));
        Self(match address.map(|it: IpAddr| it.to_canonical()) {
            Ok(IpAddr::V4(address)) => address.to_string(),
            Ok(IpAddr::V6(address)) => format!("{}/64", Ipv6Addr::from_bits(address.to_bits() >> 64 << 64)),
            Err(_) => "unknown".into(),
        })
    }
}

/// The `client_address_header` setting.
#[derive(Clone)]
pub struct AddressHeader(pub Option<HeaderName>);

impl<S: Sync> FromRequestParts<S> for ClientAddress {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let AddressHeader(name) = extension(parts)?;
        let forwarded = name.as_ref().map(|name| text(&parts.headers, name.as_str())).transpose()?.flatten();
        let peer = parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.to_string());
        Ok(Self::of(forwarded.or(peer.as_deref()).unwrap_or_default()))
    }
}
