use std::sync::Arc;

use axum::{Json, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::messages::{ConditionHeaders, Ids, PageQuery, Paging};
use crate::{
    issuer::{
        http::extract::RawBody,
        provisioning::{Editor, Page, Precondition, Resource, Saved, file::User},
        store::Receipt,
    },
    response::Refusal,
};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct UserPage {
    #[schema(value_type = Vec<User>)]
    users: Vec<Value>,
    next_cursor: Option<String>,
}

/// Lists a tenant's users, by id.
#[utoipa::path(get, path = "/admin/v1/tenants/{tenant}/users", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), PageQuery), responses((status = 200, description = "One page", body = UserPage)))]
pub async fn list_users(
    editor: State<Arc<Editor>>,
    Ids([tenant]): Ids<1>,
    paging: Paging,
) -> Result<Json<UserPage>, Refusal> {
    let Page { items, next_cursor } = editor.users(tenant, &paging.after, paging.limit).await?;
    Ok(Json(UserPage { users: items, next_cursor }))
}

/// One user, with no secret.
#[utoipa::path(get, path = "/admin/v1/tenants/{tenant}/users/{user}", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), ("user" = uuid::Uuid, Path)),
    responses((status = 200, description = "The user", body = User, headers(("ETag" = String)))))]
pub async fn get_user(editor: State<Arc<Editor>>, Ids([tenant, user]): Ids<2>) -> Result<Resource, Refusal> {
    editor.user(tenant, user).await
}

/// Creates or replaces a user, and revokes their tokens if their grants change.
#[utoipa::path(put, path = "/admin/v1/tenants/{tenant}/users/{user}", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), ("user" = uuid::Uuid, Path), ConditionHeaders), request_body = User,
    responses(
        (status = 200, description = "Replaced", body = User, headers(("ETag" = String))),
        (status = 201, description = "Created", body = User, headers(("ETag" = String))),
    ))]
pub async fn put_user(
    editor: State<Arc<Editor>>,
    Ids([tenant, user]): Ids<2>,
    precondition: Precondition,
    body: RawBody,
) -> Result<Saved, Refusal> {
    editor.put_user(tenant, user, body.json()?, precondition).await
}

/// Deletes a user with their password, second factor and API keys, and revokes their tokens.
#[utoipa::path(delete, path = "/admin/v1/tenants/{tenant}/users/{user}", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), ("user" = uuid::Uuid, Path), ConditionHeaders),
    responses((status = 204, description = "Deleted")))]
pub async fn delete_user(
    editor: State<Arc<Editor>>,
    Ids([tenant, user]): Ids<2>,
    precondition: Precondition,
) -> Result<(Receipt, StatusCode), Refusal> {
    editor.delete_user(tenant, user, precondition).await.map(|receipt| (receipt, StatusCode::NO_CONTENT))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPassword {
    #[schema(min_length = 8, max_length = 1024)]
    password: String,
}

/// Sets a user's password, and ends their logins and API keys.
#[utoipa::path(put, path = "/admin/v1/tenants/{tenant}/users/{user}/password", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), ("user" = uuid::Uuid, Path)), request_body = NewPassword,
    responses((status = 204, description = "Set")))]
pub async fn put_password(
    editor: State<Arc<Editor>>,
    Ids([tenant, user]): Ids<2>,
    body: RawBody,
) -> Result<(Receipt, StatusCode), Refusal> {
    editor
        .reset_password(tenant, user, body.json::<NewPassword>()?.password)
        .await
        .map(|receipt| (receipt, StatusCode::NO_CONTENT))
}
