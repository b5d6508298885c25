use std::sync::Arc;

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::IntoResponse,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    extract::{Bearer, ClientAddress, RawBody, SESSIONS, check_place_id, named_tenant},
    refresh_cookie::RefreshCookie,
};
use crate::{
    issuer::{
        accounts::{Accounts, LoginRequest, PasswordChangeRequest, Tokens},
        caller::CredentialKind,
    },
    response::{Code, Refusal},
    token::Id,
};

/// Signs in with an email and a password.
#[utoipa::path(post, path = "/api/auth/login", request_body = LoginRequest,
    params(("X-Tenant" = String, Header, description = "The tenant's id or subdomain")),
    responses((status = 200, description = "Signed in", body = Tokens)))]
pub async fn login(
    accounts: State<Arc<Accounts>>,
    cookie: Extension<Arc<RefreshCookie>>,
    address: ClientAddress,
    headers: HeaderMap,
    body: RawBody,
) -> Result<impl IntoResponse, Refusal> {
    let tokens = accounts.sign_in(named_tenant(&headers)?.as_deref(), body.json()?, &address.0).await?;
    Ok((cookie.set(tokens.refresh_token.as_deref()), Json(tokens)))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct RefreshRequest {
    /// Without it, the cookie is used.
    refresh_token: Option<String>,
}

/// Spends a refresh token for new tokens. One that was spent before ends its whole login.
#[utoipa::path(post, path = "/api/auth/refresh", request_body = Option<RefreshRequest>,
    responses((status = 200, description = "New tokens", body = Tokens)))]
pub async fn refresh(
    accounts: State<Arc<Accounts>>,
    cookie: Extension<Arc<RefreshCookie>>,
    headers: HeaderMap,
    body: RawBody,
) -> Result<impl IntoResponse, Refusal> {
    let request: RefreshRequest =
        if matches!(body.0.trim_ascii(), b"" | b"null") { RefreshRequest::default() } else { body.json()? };
    let by_cookie = request.refresh_token.is_none();
    let presented = request.refresh_token.map_or_else(|| cookie.read(&headers), Ok)?;
    let (receipt, mut tokens) = accounts.refresh(&presented).await?;
    let cookie = cookie.set(tokens.refresh_token.as_deref());
    // A token that came in the cookie goes back only in the cookie, where scripts cannot read it.
    tokens.refresh_token.take_if(|_| by_cookie);
    Ok((cookie, receipt, Json(tokens)))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct BranchChoice {
    #[schema(value_type = String)]
    branch_id: Id,
}

/// Exchanges an account token for a token for one branch.
#[utoipa::path(post, path = "/api/auth/select-branch", security(("identity" = [])), request_body = BranchChoice,
    responses((status = 200, description = "The branch token", body = Tokens)))]
pub async fn select_branch(
    accounts: State<Arc<Accounts>>,
    bearer: Bearer,
    body: RawBody,
) -> Result<Json<Tokens>, Refusal> {
    let account = bearer.active(&[CredentialKind::Account]).await?;
    let BranchChoice { branch_id } = body.json()?;
    check_place_id(accounts.exchange.directory.id_format, "branchId", &branch_id)?;
    accounts.select_branch(&account, &branch_id).await.map(Json)
}

/// Ends the caller's login, and every token that came from it. An expired token will do, and so will the cookie.
#[utoipa::path(post, path = "/api/auth/logout", security(("identity" = [])), responses((status = 204, description = "Signed out")))]
pub async fn logout(
    accounts: State<Arc<Accounts>>,
    cookie: Extension<Arc<RefreshCookie>>,
    bearer: Bearer,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Refusal> {
    let receipt = match bearer.verified(SESSIONS).await {
        Ok(caller) => accounts.log_out(&caller).await?,
        Err(refusal) if refusal.code.status() == 401 => {
            let expired = if refusal.code == Code::IdentityExpired { bearer.unverified() } else { "" };
            match accounts.log_out_expired(expired).await? {
                Some(receipt) => receipt,
                None => accounts.log_out_by_refresh(&cookie.read(&headers).map_err(|_| refusal)?).await?,
            }
        }
        Err(refusal) => return Err(refusal),
    };
    Ok((cookie.set(None), receipt, StatusCode::NO_CONTENT))
}

/// Changes the caller's password, and ends their other logins.
#[utoipa::path(post, path = "/api/auth/password", security(("identity" = [])), request_body = PasswordChangeRequest,
    responses((status = 204, description = "Changed")))]
pub async fn change_password(
    accounts: State<Arc<Accounts>>,
    bearer: Bearer,
    address: ClientAddress,
    body: RawBody,
) -> Result<impl IntoResponse, Refusal> {
    let caller = bearer.active(SESSIONS).await?;
    accounts.change_password(&caller, body.json()?, &address.0).await.map(|receipt| (receipt, StatusCode::NO_CONTENT))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Me {
    user_id: String,
    tenant_id: String,
    email: Option<String>,
    roles: Vec<String>,
    permissions: Vec<String>,
    access_scope: Option<String>,
    entity_id: Option<String>,
    entity_type: Option<String>,
    /// Of a branch token.
    branch_id: Option<String>,
}

/// What the caller's token says of them.
#[utoipa::path(get, path = "/api/auth/me", security(("identity" = [])), responses((status = 200, description = "The caller", body = Me)))]
pub async fn me(bearer: Bearer) -> Result<Json<Me>, Refusal> {
    let caller = bearer.active(&[SESSIONS, &[CredentialKind::ApiKey]].concat()).await?;
    let profile = caller.token.profile().clone();
    Ok(Json(Me {
        user_id: profile.user.to_string(),
        tenant_id: caller.user()?.tenant.to_string(),
        email: profile.email,
        roles: profile.roles,
        permissions: profile.permissions,
        access_scope: profile.access_scope,
        entity_id: profile.entity_id.map(|it| it.to_string()),
        entity_type: profile.entity_type,
        branch_id: caller.token.grant().and_then(|it| it.fixed_branch.as_ref()).map(|it| it.branch.to_string()),
    }))
}
