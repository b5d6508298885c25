//! The admin API, for the issuer's own tables. The router checks the admin secret before these handlers run.

mod messages;
mod tenants;
mod users;

use std::sync::Arc;

use axum::{
    Router,
    routing::{get, put},
};
use utoipa::OpenApi;

use crate::issuer::provisioning::Editor;

pub fn routes(editor: Arc<Editor>) -> Router {
    Router::new()
        .route("/admin/v1/tenants", get(tenants::list_tenants))
        .route(
            "/admin/v1/tenants/{tenant}",
            get(tenants::get_tenant).put(tenants::put_tenant).delete(tenants::delete_tenant),
        )
        .route("/admin/v1/tenants/{tenant}/users", get(users::list_users))
        .route(
            "/admin/v1/tenants/{tenant}/users/{user}",
            get(users::get_user).put(users::put_user).delete(users::delete_user),
        )
        .route("/admin/v1/tenants/{tenant}/users/{user}/password", put(users::put_password))
        .with_state(editor)
}

#[derive(OpenApi)]
#[openapi(paths(
    tenants::list_tenants,
    tenants::get_tenant,
    tenants::put_tenant,
    tenants::delete_tenant,
    users::list_users,
    users::get_user,
    users::put_user,
    users::delete_user,
    users::put_password,
))]
struct Document;

pub fn document() -> utoipa::openapi::OpenApi {
    Document::openapi()
}
