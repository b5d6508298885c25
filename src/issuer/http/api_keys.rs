use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State, rejection::PathRejection},
    http::StatusCode,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Bearer, RawBody, bad_request};
use crate::{
    issuer::{
        accounts::{Accounts, ApiKey},
        caller::CredentialKind,
        rfc3339,
        store::Receipt,
    },
    response::Refusal,
};

/// A key cannot make keys, and nor can a branch token, which services are handed.
const OWNERS: &[CredentialKind] = &[CredentialKind::Login, CredentialKind::Account];

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct KeyRequest {
    #[schema(min_length = 1, max_length = 100, pattern = "^[^\\u0000]*$")]
    name: String,
    /// Some of the caller's own.
    roles: Vec<String>,
    /// Without it, the key lasts until it is revoked.
    #[schema(value_type = Option<u64>, minimum = 1, maximum = 3650)]
    expires_in_days: Option<f64>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Key)]
pub struct ApiKeyReply {
    id: String,
    name: String,
    roles: Vec<String>,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    expires_at: Option<String>,
    /// Shown only when the key is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

impl ApiKeyReply {
    fn of(stored: ApiKey, key: Option<String>) -> Self {
        let ApiKey { id, name, roles, created_at, expires_at, .. } = stored;
        Self {
            id: id.to_string(),
            name,
            roles,
            created_at: rfc3339(created_at),
            expires_at: expires_at.map(rfc3339),
            key,
        }
    }
}

/// Makes an API key.
#[utoipa::path(post, path = "/api/auth/api-keys", security(("identity" = [])), request_body = KeyRequest,
    responses((status = 201, description = "The key, shown this once", body = ApiKeyReply)))]
pub async fn create_key(
    accounts: State<Arc<Accounts>>,
    bearer: Bearer,
    body: RawBody,
) -> Result<(StatusCode, Json<ApiKeyReply>), Refusal> {
    let owner = bearer.active(OWNERS).await?;
    let KeyRequest { name, roles, expires_in_days } = body.json()?;
    if expires_in_days.is_some_and(|days| !(1.0..=3650.0).contains(&days) || days.fract() != 0.0) {
        return Err(bad_request("`expiresInDays` is a whole number from 1 to 3650."));
    }
    let lifetime = expires_in_days.map(|days| days as u64 * 86_400);
    let (stored, secret) = accounts.create_key(&owner, &name, roles, lifetime).await?;
    Ok((StatusCode::CREATED, Json(ApiKeyReply::of(stored, Some(secret)))))
}

/// Lists the caller's API keys.
#[utoipa::path(get, path = "/api/auth/api-keys", security(("identity" = [])), responses((status = 200, description = "The keys", body = Vec<ApiKeyReply>)))]
pub async fn list_keys(accounts: State<Arc<Accounts>>, bearer: Bearer) -> Result<Json<Vec<ApiKeyReply>>, Refusal> {
    let owner = bearer.active(OWNERS).await?;
    Ok(Json(accounts.list_keys(&owner).await?.into_iter().map(|stored| ApiKeyReply::of(stored, None)).collect()))
}

/// Revokes one of the caller's API keys.
#[utoipa::path(delete, path = "/api/auth/api-keys/{id}", security(("identity" = [])), params(("id" = uuid::Uuid, Path)),
    responses((status = 204, description = "Revoked")))]
pub async fn revoke_key(
    accounts: State<Arc<Accounts>>,
    bearer: Bearer,
    id: Result<Path<String>, PathRejection>,
) -> Result<(Receipt, StatusCode), Refusal> {
    let owner = bearer.active(OWNERS).await?;
    Ok((accounts.revoke_key(&owner, &id.map(|Path(id)| id).unwrap_or_default()).await?, StatusCode::NO_CONTENT))
}
