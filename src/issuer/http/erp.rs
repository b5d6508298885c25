use std::sync::Arc;

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::IntoResponse,
};
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    context::TenantHeader,
    extract::{Bearer, IDENTITIES, named_tenant},
};
use crate::{
    issuer::{
        config::IdScope,
        exchange::{Exchange, Subject, TokenRequest},
        rfc3339,
        status::{RateLimiter, Revoker, UserAction},
        store::{Reach, Receipt, Revocation},
        unix_now,
        user::User,
    },
    response::Refusal,
};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct ErpToken {
    erp_token: String,
    token_version: Uuid,
    #[schema(format = DateTime)]
    expires_at: String,
}

/// Exchanges an identity token for an ERP token. The user's earlier ones are superseded.
#[utoipa::path(post, path = "/api/erp/access-token", security(("identity" = [])), params(TenantHeader), responses((
    status = 200, description = "The token", body = ErpToken,
    headers(("X-Token-Version" = Uuid), ("X-Token-Expires-In" = u64, description = "Seconds")),
)))]
pub async fn access_token(
    exchange: State<Arc<Exchange>>,
    bearer: Bearer,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Refusal> {
    let caller = exchange.pick_tenant(bearer.verified(IDENTITIES).await?, named_tenant(&headers)?.as_deref()).await?;
    let issued = exchange.issue(&Subject::of(&caller)?, TokenRequest::Erp).await?;
    let expires_in = issued.expires_at.saturating_sub(unix_now());
    let headers = [("x-token-version", issued.id.to_string()), ("x-token-expires-in", expires_in.to_string())];
    Ok((
        headers,
        Json(ErpToken { erp_token: issued.token, token_version: issued.id, expires_at: rfc3339(issued.expires_at) }),
    ))
}

type SelfRevocation = (Arc<Revoker>, Arc<RateLimiter>, Option<Arc<Exchange>>);

/// Revokes all the caller's ERP and context tokens.
#[utoipa::path(post, path = "/api/erp/revoke-token", security(("identity" = [])), responses((status = 204, description = "Revoked")))]
pub async fn revoke_token(
    State((revoker, limiter, exchange)): State<SelfRevocation>,
    bearer: Bearer,
) -> Result<(Receipt, StatusCode), Refusal> {
    let caller = bearer.active(IDENTITIES).await?;
    if caller.is_tenant_bound {
        // Only the directory can say that the user is this tenant's.
        exchange.ok_or_else(Refusal::tenant_forbidden)?.branches(&caller).await?;
    }
    let (id, reach) = (caller.user_id().clone(), Reach::Grants);
    let (user, own_grants) = match caller.user() {
        Ok(user) => (user.clone(), Revocation::User { user, reach }),
        // With no tenant, the id must mean this caller in every tenant.
        Err(_) if caller.token.profile().picks_tenant || revoker.store.id_scope == IdScope::Global => {
            (User::in_no_tenant(id.clone()), Revocation::UserId { id, tenant: None, reach })
        }
        Err(refusal) => return Err(refusal),
    };
    // Each revocation wakes every filter, so one user may not make them without end.
    limiter.limit_user(UserAction::Revoke, &user, false).await?;
    Ok((revoker.revoke(&[own_grants], "self").await?, StatusCode::NO_CONTENT))
}
