use std::sync::Arc;

use axum::{Json, extract::State, http::StatusCode};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::messages::{ConditionHeaders, Ids, PageQuery, Paging};
use crate::{
    issuer::{
        http::extract::RawBody,
        provisioning::{Editor, Page, Precondition, Resource, Saved, file::Tenant},
        store::Receipt,
    },
    response::Refusal,
};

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
pub async fn list_tenants(editor: State<Arc<Editor>>, paging: Paging) -> Result<Json<TenantPage>, Refusal> {
    let Page { items, next_cursor } = editor.tenants(&paging.after, paging.limit).await?;
    Ok(Json(TenantPage { tenants: items, next_cursor }))
}

/// A tenant with its licences, companies and roles.
#[utoipa::path(get, path = "/admin/v1/tenants/{tenant}", security(("admin" = [])), params(("tenant" = uuid::Uuid, Path)),
    responses((status = 200, description = "The tenant", body = Tenant, headers(("ETag" = String)))))]
pub async fn get_tenant(editor: State<Arc<Editor>>, Ids([tenant]): Ids<1>) -> Result<Resource, Refusal> {
    editor.tenant(tenant).await
}

/// Creates or replaces a tenant, and revokes the tokens of the users whose grants change.
#[utoipa::path(put, path = "/admin/v1/tenants/{tenant}", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), ConditionHeaders), request_body = Tenant,
    responses(
        (status = 200, description = "Replaced", body = Tenant, headers(("ETag" = String))),
        (status = 201, description = "Created", body = Tenant, headers(("ETag" = String))),
    ))]
pub async fn put_tenant(
    editor: State<Arc<Editor>>,
    Ids([tenant]): Ids<1>,
    precondition: Precondition,
    body: RawBody,
) -> Result<Saved, Refusal> {
    editor.put_tenant(tenant, body.json()?, precondition).await
}

/// Deletes a tenant with its users and keys, and revokes their tokens.
#[utoipa::path(delete, path = "/admin/v1/tenants/{tenant}", security(("admin" = [])),
    params(("tenant" = uuid::Uuid, Path), ConditionHeaders), responses((status = 204, description = "Deleted")))]
pub async fn delete_tenant(
    editor: State<Arc<Editor>>,
    Ids([tenant]): Ids<1>,
    precondition: Precondition,
) -> Result<(Receipt, StatusCode), Refusal> {
    editor.delete_tenant(tenant, precondition).await.map(|receipt| (receipt, StatusCode::NO_CONTENT))
}
