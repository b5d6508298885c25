//! Each port's OpenAPI document, made from its handlers.

use axum::{Json, extract::State};
use utoipa::{
    OpenApi, ToSchema,
    openapi::{
        self, Content, Ref, RefOr, ResponseBuilder, Schema,
        schema::AdditionalProperties,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{admin, api_keys, context, erp, grants, internal, jwks, login, logout};
use crate::issuer::{config::LoginEntry, services::Services};

/// An RFC 9457 problem.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes `Refusal::body`")]
struct Problem {
    status: u16,
    title: String,
    detail: String,
    /// Stable, for programs to act on.
    code: String,
}

#[derive(OpenApi)]
#[openapi(
    info(title = "erp-issuer"),
    components(schemas(Problem)),
    paths(
        erp::access_token,
        erp::revoke_token,
        logout::backchannel_logout,
        context::issue_context,
        context::refresh_context,
        context::list_branches,
        context::list_tenants,
        grants::own_grants,
        jwks::jwks,
        login::login,
        login::refresh,
        login::select_branch,
        login::logout,
        login::change_password,
        login::me,
        api_keys::create_key,
        api_keys::list_keys,
        api_keys::revoke_key,
    )
)]
struct Public;

#[derive(OpenApi)]
#[openapi(
    info(title = "erp-issuer, internal port"),
    components(schemas(Problem)),
    paths(internal::revoke, internal::health, internal::readiness, internal::metrics)
)]
struct Internal;

pub async fn serve(State(document): State<openapi::OpenApi>) -> Json<openapi::OpenApi> {
    Json(document)
}

/// Lists only what is configured, at the paths where it is.
pub fn public_document(services: &Services) -> openapi::OpenApi {
    let mut document = finish(Public::openapi(), "identity");
    let paths = std::mem::take(&mut document.paths.paths).into_iter();
    document.paths.paths = paths.filter_map(|(path, item)| Some((configured_path(path, services)?, item))).collect();
    document
}

/// Returns where a handler's default path is in this configuration, or `None` if its feature is off.
fn configured_path(path: String, services: &Services) -> Option<String> {
    if let Some(rest) = path.strip_prefix(&LoginEntry::default_path()) {
        let login = &services.accounts.as_ref()?.settings;
        let is_on = match rest {
            "/select-branch" => login.select_branch,
            "/api-keys" | "/api-keys/{id}" => login.api_keys,
            _ => true,
        };
        return is_on.then(|| format!("{}{rest}", login.path));
    }
    let exchange = services.exchange.as_ref();
    let is_on = match path.as_str() {
        "/api/erp/access-token" => exchange.is_some_and(|it| it.erp_signer.is_some()),
        "/api/erp/backchannel-logout" => services.logout.is_some(),
        // The route also answers when users cannot pick a tenant, but then only repeats the token's own.
        "/auth/tenants" => services.providers.lets_users_pick_tenants(),
        "/auth/grants" => services.directory.is_some(),
        other if other.starts_with("/auth/context") => exchange.is_some_and(|it| it.context_signer.is_some()),
        _ => true,
    };
    is_on.then_some(path)
}

pub fn internal_document(services: &Services) -> openapi::OpenApi {
    let mut document = Internal::openapi();
    if services.editor.is_some() {
        document.merge(admin::AdminOpenApi::openapi());
    }
    let mut document = finish(document, "admin");
    // The derive leaves this off an enum's variants.
    for schema in document.components.iter_mut().flat_map(|it| it.schemas.values_mut()) {
        let RefOr::T(Schema::OneOf(variants)) = schema else { continue };
        for variant in &mut variants.items {
            if let RefOr::T(Schema::Object(object)) = variant
                && !object.properties.is_empty()
            {
                object.additional_properties = Some(Box::new(AdditionalProperties::FreeForm(false)));
            }
        }
    }
    document
}

/// Adds what every operation shares: its refusals and the bearer scheme.
fn finish(mut document: openapi::OpenApi, scheme: &str) -> openapi::OpenApi {
    let problem = Content::new(Some(Ref::from_schema_name("Problem")));
    let refusal = ResponseBuilder::new().description("A refusal").content("application/problem+json", problem).build();
    for item in document.paths.paths.values_mut() {
        for operation in [&mut item.get, &mut item.post, &mut item.put, &mut item.delete].into_iter().flatten() {
            operation
                .responses
                .responses
                .extend(["4XX", "503"].map(|status| (status.into(), RefOr::T(refusal.clone()))));
        }
    }
    document
        .components
        .get_or_insert_default()
        .add_security_scheme(scheme, SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    document
}
