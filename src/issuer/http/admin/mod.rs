//! The admin API, for the issuer's own tables. The router checks the admin secret before these handlers run.

mod messages;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    routing::{get, put},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{OpenApi, ToSchema};

use super::extract::{ActorHeader, RawBody};
use crate::{
    issuer::{
        provisioning::{
            Editor, Page, Precondition, Representation, Saved,
            file::{Tenant, User},
        },
        store::Receipt,
        user,
    },
    response::Refusal,
};
use messages::{ConditionHeaders, Ids, PageQuery, PageRequest};

type Api = State<Arc<Editor>>;
type Done = Result<(Receipt, StatusCode), Refusal>;

pub fn routes(editor: Arc<Editor>) -> Router {
    Router::new()
        .route("/admin/v1/tenants", get(list_tenants))
        .route("/admin/v1/tenants/{tenant}", get(get_tenant).put(put_tenant).delete(delete_tenant))
        .route("/admin/v1/tenants/{tenant}/users", get(list_users))
        .route("/admin/v1/tenants/{tenant}/users/{user}", get(get_user).put(put_user).delete(delete_user))
        .route("/admin/v1/tenants/{tenant}/users/{user}/password", put(put_password))
        .with_state(editor)
}

#[derive(OpenApi)]
#[openapi(paths(
    list_tenants,
    get_tenant,
    put_tenant,
    delete_tenant,
    list_users,
    get_user,
    put_user,
    delete_user,
    put_password,
))]
pub struct AdminOpenApi;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct TenantPage {
    /// Each has only `id`, `subdomain` and `active`.
    #[schema(value_type = Vec<Tenant>)]
    tenants: Vec<Value>,
    next_cursor: Option<String>,
}

/// Lists the tenants, by id.
#[utoipa::path(get, path = "/admin/v1/tenants", security(("admin" = [])), params(PageQuery),
    responses((status = 200, description = "One page", body = TenantPage)))]
pub async fn list_tenants(editor: Api, paging: PageRequest) -> Result<Json<TenantPage>, Refusal> {
    let Page { items, next_cursor } = editor.tenants(&paging.after, paging.limit).await?;
    Ok(Json(TenantPage { tenants: items, next_cursor }))
}

/// A tenant with its licences, companies and roles.
#[utoipa::path(get, path = "/admin/v1/tenants/{tenant}", security(("admin" = [])), params(("tenant" = String, Path)),
    responses((status = 200, description = "The tenant", body = Tenant, headers(("ETag" = String)))))]
pub async fn get_tenant(editor: Api, Ids([tenant]): Ids<1>) -> Result<Representation, Refusal> {
    editor.tenant(tenant).await
}

/// Creates or replaces a tenant, and revokes the tokens of the users whose grants change.
#[utoipa::path(put, path = "/admin/v1/tenants/{tenant}", security(("admin" = [])),
    params(("tenant" = String, Path), ConditionHeaders, ActorHeader), request_body = Tenant,
    responses(
        (status = 200, description = "Replaced", body = Tenant, headers(("ETag" = String))),
        (status = 201, description = "Created", body = Tenant, headers(("ETag" = String))),
    ))]
pub async fn put_tenant(
    editor: Api,
    Ids([tenant]): Ids<1>,
    precondition: Precondition,
    body: RawBody,
) -> Result<Saved, Refusal> {
    editor.put_tenant(tenant, body.json()?, precondition).await
}

/// Deletes a tenant with its users and keys, and revokes their tokens.
#[utoipa::path(delete, path = "/admin/v1/tenants/{tenant}", security(("admin" = [])),
    params(("tenant" = String, Path), ConditionHeaders, ActorHeader), responses((status = 204, description = "Deleted")))]
pub async fn delete_tenant(editor: Api, Ids([tenant]): Ids<1>, precondition: Precondition) -> Done {
    editor.delete_tenant(tenant, precondition).await.map(|receipt| (receipt, StatusCode::NO_CONTENT))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct UserPage {
    #[schema(value_type = Vec<User>)]
    users: Vec<Value>,
    next_cursor: Option<String>,
}

/// Lists a tenant's users, by id.
#[utoipa::path(get, path = "/admin/v1/tenants/{tenant}/users", security(("admin" = [])),
    params(("tenant" = String, Path), PageQuery), responses((status = 200, description = "One page", body = UserPage)))]
pub async fn list_users(editor: Api, Ids([tenant]): Ids<1>, paging: PageRequest) -> Result<Json<UserPage>, Refusal> {
    let Page { items, next_cursor } = editor.users(tenant, &paging.after, paging.limit).await?;
    Ok(Json(UserPage { users: items, next_cursor }))
}

/// One user, with no secret.
#[utoipa::path(get, path = "/admin/v1/tenants/{tenant}/users/{user}", security(("admin" = [])),
    params(("tenant" = String, Path), ("user" = String, Path)),
    responses((status = 200, description = "The user", body = User, headers(("ETag" = String)))))]
pub async fn get_user(editor: Api, Ids([tenant, user]): Ids<2>) -> Result<Representation, Refusal> {
    editor.user(&user::User { tenant, id: user }).await
}

/// Creates or replaces a user, and revokes their tokens if their grants change.
#[utoipa::path(put, path = "/admin/v1/tenants/{tenant}/users/{user}", security(("admin" = [])),
    params(("tenant" = String, Path), ("user" = String, Path), ConditionHeaders, ActorHeader), request_body = User,
    responses(
        (status = 200, description = "Replaced", body = User, headers(("ETag" = String))),
        (status = 201, description = "Created", body = User, headers(("ETag" = String))),
    ))]
pub async fn put_user(
    editor: Api,
    Ids([tenant, user]): Ids<2>,
    precondition: Precondition,
    body: RawBody,
) -> Result<Saved, Refusal> {
    editor.put_user(user::User { tenant, id: user }, body.json()?, precondition).await
}

/// Deletes a user with their password, second factor and API keys, and revokes their tokens.
#[utoipa::path(delete, path = "/admin/v1/tenants/{tenant}/users/{user}", security(("admin" = [])),
    params(("tenant" = String, Path), ("user" = String, Path), ConditionHeaders, ActorHeader),
    responses((status = 204, description = "Deleted")))]
pub async fn delete_user(editor: Api, Ids([tenant, user]): Ids<2>, precondition: Precondition) -> Done {
    editor
        .delete_user(user::User { tenant, id: user }, precondition)
        .await
        .map(|receipt| (receipt, StatusCode::NO_CONTENT))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPassword {
    #[schema(min_length = 8, max_length = 1024)]
    password: String,
}

/// Sets a user's password, and ends their logins and API keys.
#[utoipa::path(put, path = "/admin/v1/tenants/{tenant}/users/{user}/password", security(("admin" = [])),
    params(("tenant" = String, Path), ("user" = String, Path), ConditionHeaders, ActorHeader), request_body = NewPassword,
    responses((status = 204, description = "Set")))]
pub async fn put_password(editor: Api, Ids([tenant, user]): Ids<2>, precondition: Precondition, body: RawBody) -> Done {
    editor
        .reset_password(user::User { tenant, id: user }, body.json::<NewPassword>()?.password, precondition)
        .await
        .map(|receipt| (receipt, StatusCode::NO_CONTENT))
}
