//! The issuer's two HTTP ports. A handler reads a request and calls the one service that its route gives it.

mod admin;
mod api_keys;
mod context;
mod erp;
mod extract;
mod grants;
mod internal;
mod jwks;
mod login;
mod logout;
mod observe;
mod openapi;
mod refresh_cookie;
mod route_group;
mod server;
mod warning;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::DefaultBodyLimit,
    http::{HeaderName, HeaderValue, StatusCode, header},
    middleware::{from_fn, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{MethodRouter, delete, get, post},
};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer},
    set_header::SetResponseHeaderLayer,
};

use super::{
    accounts::Accounts,
    services::{HttpSettings, Services},
    status::NameRevoker,
};
use crate::{
    response::{ChangeProgress, Code, Refusal, cors::Cors},
    status::protocol::{CHANGES_PATH, LIMIT_PATH, STATUS_PATH},
};

pub use route_group::RouteGroup;
pub use server::serve;

const MAX_PUBLIC_BODY: usize = 64 << 10;
const MAX_INTERNAL_BODY: usize = 2 << 20;

fn public(services: &Services) -> Router {
    // This route alone is in no group, so Envoy does not send it here.
    let mut router =
        Router::new().route("/openapi.json", get(openapi::serve).with_state(openapi::public_document(services)));
    let login = services.accounts.as_ref().map(|it| &it.settings);
    for group in RouteGroup::ALL {
        let prefix = group.prefix(login);
        for (rest, handler) in routes_of(group, services) {
            router = router.route(&format!("{prefix}{rest}"), handler);
        }
    }
    let router = with_common_layers(router, services, MAX_PUBLIC_BODY).layer(Extension(services.authenticator.clone()));
    let cors = &services.http.cors;
    if cors.is_enabled() { router.layer(cors_layer(cors.clone())) } else { router }
}

/// Returns a group's handlers, each with its path after the group's prefix.
/// A route exists only if its feature is configured.
fn routes_of(group: RouteGroup, services: &Services) -> Vec<(&'static str, MethodRouter)> {
    let exchange = services.exchange.as_ref();
    let mut routes = Vec::new();
    match group {
        RouteGroup::Erp => {
            let state = (services.revoker.clone(), services.limiter.clone(), services.exchange.clone());
            routes.push(("/revoke-token", post(erp::revoke_token).with_state(state)));
            if let Some(logout) = &services.logout {
                routes.push(("/backchannel-logout", post(logout::backchannel_logout).with_state(logout.clone())));
            }
            if let Some(exchange) = exchange.filter(|it| it.erp_signer.is_some()) {
                routes.push(("/access-token", post(erp::access_token).with_state(exchange.clone())));
            }
        }
        RouteGroup::Login => {
            if let Some(accounts) = &services.accounts {
                routes.extend(login_routes(accounts, &services.http));
            }
        }
        RouteGroup::Context => {
            if let Some(exchange) = exchange.filter(|it| it.context_signer.is_some()) {
                routes.push(("", post(context::issue_context).with_state(exchange.clone())));
                routes.push(("/refresh", post(context::refresh_context).with_state(exchange.clone())));
                routes.push(("/branches", get(context::list_branches).with_state(exchange.clone())));
            }
        }
        RouteGroup::Tenants => {
            if let Some(exchange) = exchange {
                routes.push(("", get(context::list_tenants).with_state(exchange.clone())));
            }
        }
        RouteGroup::Grants => {
            if services.directory.is_some() {
                routes.push(("", get(grants::own_grants).with_state(services.lookup.clone())));
            }
        }
        RouteGroup::Jwks => routes.push(("", get(jwks::jwks).with_state(jwks::PublishedKeys::of(services)))),
    }
    routes
}

fn login_routes(accounts: &Arc<Accounts>, settings: &HttpSettings) -> Vec<(&'static str, MethodRouter)> {
    let entry = &accounts.settings;
    let mut routes = vec![
        ("/login", post(login::login)),
        ("/refresh", post(login::refresh)),
        ("/logout", post(login::logout)),
        ("/password", post(login::change_password)),
        ("/me", get(login::me)),
    ];
    if entry.select_branch {
        routes.push(("/select-branch", post(login::select_branch)));
    }
    if entry.api_keys {
        routes.push(("/api-keys", get(api_keys::list_keys).post(api_keys::create_key)));
        routes.push(("/api-keys/{id}", delete(api_keys::revoke_key)));
    }
    let cookie = Arc::new(refresh_cookie::RefreshCookie {
        path: entry.path.clone(),
        lifetime: entry.refresh_expiry.0.as_secs(),
        cors: settings.cors.clone(),
    });
    let address_header = extract::AddressHeader(settings.client_address_header.clone());
    let extensions = (Extension(cookie), Extension(address_header));
    routes
        .into_iter()
        .map(|(rest, handler)| (rest, handler.with_state(accounts.clone()).layer(extensions.clone())))
        .collect()
}

fn internal(services: &Services) -> Router {
    let filters_only = from_fn_with_state(services.http.secrets.internal.clone(), extract::require_secret);
    let admin_secret = from_fn_with_state(services.http.secrets.admin.clone(), extract::require_secret);
    let admins_only = (admin_secret, from_fn(extract::with_actor));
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
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let headers = axum::response::AppendHeaders(self.headers());
        let progress = self.change_progress.map(|progress| match progress {
            ChangeProgress::NotStarted => [("x-authz-change", "not-started")],
            ChangeProgress::Running => [("x-authz-change", "running")],
            ChangeProgress::Stored => [("x-authz-change", "stored")],
        });
        (status, [(header::CONTENT_TYPE, "application/problem+json")], headers, progress, self.body()).into_response()
    }
}
