//! The issuer's two HTTP ports. A handler reads a request and calls the one service that its route gives it.

mod admin;
mod api_keys;
mod context;
mod erp;
mod extract;
mod internal;
mod jwks;
mod login;
mod logout;
mod observe;
mod openapi;
mod refresh_cookie;
mod server;
mod warning;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::DefaultBodyLimit,
    http::{HeaderName, HeaderValue, StatusCode, header},
    middleware::from_fn_with_state,
    response::{IntoResponse, Response},
    routing::{delete, get, post},
};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer},
    set_header::SetResponseHeaderLayer,
};

use super::{
    accounts::Accounts,
    provisioning::progress_of,
    services::{HttpSettings, Services},
    status::NameRevoker,
};
use crate::{
    response::{Code, Refusal, cors::Cors},
    status::protocol::{CHANGES_PATH, LIMIT_PATH, STATUS_PATH},
};

pub use server::serve;

const MAX_PUBLIC_BODY: usize = 64 << 10;
const MAX_INTERNAL_BODY: usize = 2 << 20;

/// A route exists only if its feature is configured.
fn public(services: &Services) -> Router {
    let mut router = Router::new()
        .route(
            "/api/erp/revoke-token",
            post(erp::revoke_token).with_state((
                services.revoker.clone(),
                services.limiter.clone(),
                services.exchange.clone(),
            )),
        )
        .route("/.well-known/jwks.json", get(jwks::jwks).with_state(jwks::Jwks::of(services)))
        .route("/openapi.json", get(openapi::serve).with_state(openapi::public_document(services)));
    if let Some(logout) = &services.logout {
        router =
            router.route("/api/erp/backchannel-logout", post(logout::backchannel_logout).with_state(logout.clone()));
    }
    if let Some(exchange) = services.exchange.as_ref().filter(|it| it.erp_signer.is_some()) {
        router = router.route("/api/erp/access-token", post(erp::access_token).with_state(exchange.clone()));
    }
    if let Some(exchange) = services.exchange.as_ref().filter(|it| it.context_signer.is_some()) {
        router = router
            .route("/auth/context", post(context::issue_context).with_state(exchange.clone()))
            .route("/auth/context/refresh", post(context::refresh_context).with_state(exchange.clone()))
            .route("/auth/context/branches", get(context::list_branches).with_state(exchange.clone()));
    }
    if let Some(exchange) = &services.exchange {
        router = router.route("/auth/tenants", get(context::list_tenants).with_state(exchange.clone()));
    }
    if let Some(accounts) = &services.accounts {
        router = router.merge(account_routes(accounts, &services.http));
    }
    let router = with_common_layers(router, services, MAX_PUBLIC_BODY).layer(Extension(services.authenticator.clone()));
    let cors = &services.http.cors;
    if cors.is_enabled() { router.layer(cors_layer(cors.clone())) } else { router }
}

fn account_routes(accounts: &Arc<Accounts>, settings: &HttpSettings) -> Router {
    let (at, entry) = (|name| format!("{}/{name}", accounts.settings.path), &accounts.settings);
    let mut router = Router::new()
        .route(&at("login"), post(login::login))
        .route(&at("refresh"), post(login::refresh))
        .route(&at("logout"), post(login::logout))
        .route(&at("password"), post(login::change_password))
        .route(&at("me"), get(login::me));
    if entry.select_branch {
        router = router.route(&at("select-branch"), post(login::select_branch));
    }
    if entry.api_keys {
        router = router
            .route(&at("api-keys"), get(api_keys::list_keys).post(api_keys::create_key))
            .route(&at("api-keys/{id}"), delete(api_keys::revoke_key));
    }
    let (path, lifetime, cors) = (entry.path.clone(), entry.refresh_expiry.0.as_secs(), settings.cors.clone());
    let cookie = refresh_cookie::RefreshCookie { path, lifetime, cors };
    router
        .with_state(accounts.clone())
        .layer(Extension(Arc::new(cookie)))
        .layer(Extension(extract::AddressHeader(settings.client_address_header.clone())))
}

fn internal(services: &Services) -> Router {
    let filters_only = from_fn_with_state(services.http.secrets.internal.clone(), extract::require_secret);
    let admins_only = from_fn_with_state(services.http.secrets.admin.clone(), extract::require_secret);
    let (revoker, directory) = (services.revoker.clone(), services.directory.clone());
    let names = Arc::new(NameRevoker {
        revoker,
        directory,
        tenants: services.tenants.clone(),
        providers: services.providers.clone(),
    });
    let (feed, metrics) = (&services.feed, &services.metrics);
    let router = Router::new()
        .route(
            STATUS_PATH,
            post(internal::status).with_state(services.lookup.clone()).route_layer(filters_only.clone()),
        )
        .route(CHANGES_PATH, get(internal::changes).with_state(feed.clone()).route_layer(filters_only.clone()))
        .route(LIMIT_PATH, post(internal::limit).with_state(services.limiter.clone()).route_layer(filters_only))
        .route("/admin/v1/revocations", post(internal::revoke).with_state(names).route_layer(admins_only.clone()))
        .route("/healthz", get(internal::health))
        .route("/readyz", get(internal::readiness).with_state(feed.clone()))
        .route("/metrics", get(internal::metrics).with_state((metrics.clone(), feed.clone())))
        .route("/openapi.json", get(openapi::serve).with_state(openapi::internal_document(services)));
    let router = match &services.editor {
        Some(editor) => router.merge(admin::routes(editor.clone()).route_layer(admins_only)),
        None => router,
    };
    with_common_layers(router, services, MAX_INTERNAL_BODY)
}

fn with_common_layers(router: Router, services: &Services, max_body: usize) -> Router {
    router
        .fallback(async || Refusal::new(Code::NotFound, "There is no such endpoint, or its feature is not configured."))
        .method_not_allowed_fallback(async || {
            Refusal::new(Code::MethodNotAllowed, "This endpoint takes another method.")
        })
        .layer(DefaultBodyLimit::max(max_body))
        .layer(from_fn_with_state((services.metrics.clone(), services.activity.clone()), observe::observe))
        .layer(SetResponseHeaderLayer::overriding(header::CACHE_CONTROL, HeaderValue::from_static("no-store")))
}

fn cors_layer(cors: Arc<Cors>) -> CorsLayer {
    CorsLayer::new()
        .expose_headers(Vec::from_iter(cors.exposed().into_iter().filter_map(|it| HeaderName::try_from(it).ok())))
        .allow_origin(AllowOrigin::predicate(move |origin, _| origin.to_str().is_ok_and(|it| cors.allows(it))))
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .allow_credentials(true)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let headers = axum::response::AppendHeaders(self.headers());
        let progress = progress_of(&self).map(|it| [("x-authz-change", it)]);
        (status, [(header::CONTENT_TYPE, "application/problem+json")], headers, progress, self.body()).into_response()
    }
}
