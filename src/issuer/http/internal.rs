//! The internal port: the filters' protocol, revocations, health and metrics.
//! The router checks the bearer secret before these handlers run.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State, rejection::QueryRejection},
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, Type},
};

use super::{
    extract::{ActorHeader, ClientAddress, RawBody, bad_request},
    warning,
};
use crate::{
    issuer::{
        metrics::Metrics,
        outage,
        status::{Feed, NameRevoker, RateLimiter, StatusLookup},
        store::{Issued, Reach, Revocation},
        user::User,
    },
    response::{Code, Refusal},
    status::protocol::{Changes, LimitRequest, LimitResponse, MAX_QUERIES, Poll, StatusRequest, StatusResponse},
    token::Id,
};

pub async fn status(lookup: State<Arc<StatusLookup>>, body: RawBody) -> Result<Json<StatusResponse>, Refusal> {
    let request = serde_json::from_slice::<StatusRequest>(&body.0).ok().filter(|it| it.queries.len() <= MAX_QUERIES);
    let request = request.ok_or_else(|| bad_request("The body is not a status request of at most 200 queries."))?;
    lookup.answer(&request).await.map(Json)
}

pub async fn changes(
    feed: State<Arc<Feed>>,
    poll: Result<Query<Poll>, QueryRejection>,
) -> Result<Json<Changes>, Refusal> {
    feed.poll(&poll.unwrap_or_default()).await.map(Json)
}

pub async fn limit(limiter: State<Arc<RateLimiter>>, body: RawBody) -> Result<Json<LimitResponse>, Refusal> {
    let LimitRequest { policy, address, user, tenant, id } = body.json()?;
    let user =
        user.map(|id| tenant.map_or_else(|| User::in_no_tenant(id.clone()), |tenant| User { tenant, id: id.clone() }));
    let address = ClientAddress::of(address.as_deref().unwrap_or_default());
    let wait = limiter.count_for_policy(&policy, &address.0, user, id).await?;
    Ok(Json(LimitResponse { allowed: wait.is_none(), retry_after: wait.unwrap_or(0) }))
}

/// With `identity`, the identity tokens issued until now die too. A session's and a device's always do.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, deny_unknown_fields)]
#[serde(
    expecting = "give exactly one of `user`, `tenant`, `jti`, `session` and `device`, as text, or `user` and `tenant`; `identity` goes with the first two, and `provider` with the others"
)]
enum RevocationRequest {
    User {
        user: IdOrName,
        /// In this tenant alone.
        tenant: Option<IdOrName>,
        #[serde(default)]
        identity: bool,
    },
    Tenant {
        tenant: IdOrName,
        #[serde(default)]
        identity: bool,
    },
    Jti {
        jti: IdOrName,
        /// At the provider with this `iss` alone.
        provider: Option<String>,
    },
    Session {
        session: IdOrName,
        provider: Option<String>,
    },
    Device {
        device: IdOrName,
        provider: Option<String>,
    },
}

/// Text, or a whole number.
struct IdOrName(String);

impl<'de> Deserialize<'de> for IdOrName {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(input)? {
            serde_json::Value::String(text) => Ok(Self(text)),
            other => Id::try_from(other).map(|id| Self(id.to_string())).map_err(serde::de::Error::custom),
        }
    }
}

impl IdOrName {
    fn id(&self) -> Result<Id, Refusal> {
        Id::new(&self.0).ok_or_else(|| bad_request("An id has 1 to 256 bytes."))
    }
}

impl PartialSchema for IdOrName {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new().schema_type(Type::String).min_length(Some(1)).max_length(Some(Id::MAX_BYTES)).into()
    }
}

impl ToSchema for IdOrName {
    fn name() -> std::borrow::Cow<'static, str> {
        "Name".into()
    }
}

/// Revokes tokens.
#[utoipa::path(post, path = "/admin/v1/revocations", security(("admin" = [])), request_body = RevocationRequest,
    params(ActorHeader),
    responses((status = 204, description = "Revoked",
        headers(("X-Authz-Warning" = Option<String>, description = "Why this may not have done what was meant")))))]
pub async fn revoke(names: State<Arc<NameRevoker>>, body: RawBody) -> Result<impl IntoResponse, Refusal> {
    let reach = |identity| if identity { Reach::Identity } else { Reach::Grants };
    let by_id = async |revocation| names.revoker.revoke(&[revocation], "admin").await.map(|receipt| (receipt, None));
    let known = |provider: Option<String>| match provider {
        Some(issuer) if !names.providers.trusts(&issuer) => {
            Err(bad_request("No entry of `tokens` has this `provider` as its `issuer`."))
        }
        provider => Ok(provider),
    };
    let (receipt, warning) = match body.json()? {
        RevocationRequest::User { user, tenant, identity } => {
            names.revoke_user(&user.id()?, tenant.map(|it| it.id()).transpose()?.as_ref(), reach(identity)).await
        }
        RevocationRequest::Tenant { tenant, identity } => names.revoke_tenant(&tenant.id()?, reach(identity)).await,
        RevocationRequest::Jti { jti, provider } => {
            jti.id()?;
            by_id(Revocation::Jti(Issued { provider: known(provider)?, id: jti.0 })).await
        }
        RevocationRequest::Session { session, provider } => {
            by_id(Revocation::Session(Issued { provider: known(provider)?, id: session.id()? })).await
        }
        RevocationRequest::Device { device, provider } => {
            by_id(Revocation::Device(Issued { provider: known(provider)?, id: device.id()? })).await
        }
    }?;
    Ok((warning::header(warning), receipt, StatusCode::NO_CONTENT))
}

/// The process is up.
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "Up", body = String)))]
pub async fn health() -> &'static str {
    "ok\n"
}

/// The Redis master answers. The directory plays no part: status lookups must go on without it.
#[utoipa::path(get, path = "/readyz", responses((status = 200, description = "Ready", body = String)))]
pub async fn readiness(feed: State<Arc<Feed>>) -> Result<&'static str, Refusal> {
    feed.is_ready()
        .then_some("ok\n")
        .ok_or_else(|| Refusal::new(Code::Unavailable, "The Redis master cannot be reached."))
}

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, description = "OpenMetrics text", body = String, content_type = "application/openmetrics-text")))]
pub async fn metrics(State((metrics, feed)): State<(Arc<Metrics>, Arc<Feed>)>) -> Result<impl IntoResponse, Refusal> {
    metrics.open_polls.set(feed.open_polls() as i64);
    metrics.feed_following.set(feed.is_following().into());
    let text = metrics.render().map_err(|error| outage("metrics registry", error))?;
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
