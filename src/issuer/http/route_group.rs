//! The path prefixes of the public port. The router and the operator's tool both work from this one list.

use crate::issuer::config::LoginEntry;

/// The public routes under one path prefix.
///
/// A new route under one of these prefixes goes in `http::routes_of`, and Envoy already sends it to the issuer.
/// A new prefix is a new variant, which also goes in [`Self::ALL`]. The compiler then asks for its routes, and for
/// when Envoy routes it (`Project::issuer_paths`). If a new deployment needs it, give it a rule in `init`'s template.
/// `openapi.rs` lists each handler, and says when its feature is on.
#[derive(Clone, Copy)]
pub enum RouteGroup {
    Erp,
    Login,
    Context,
    Tenants,
    Grants,
    Jwks,
}

impl RouteGroup {
    /// In the order of the routes that `render` writes.
    pub const ALL: [Self; 6] = [Self::Erp, Self::Login, Self::Context, Self::Tenants, Self::Grants, Self::Jwks];

    /// Only the login routes can be moved, by `login.path`. With no `login`, this gives their default prefix.
    pub fn prefix(self, login: Option<&LoginEntry>) -> String {
        match self {
            Self::Erp => "/api/erp".into(),
            Self::Login => login.map_or_else(LoginEntry::default_path, |it| it.path.clone()),
            Self::Context => "/auth/context".into(),
            Self::Tenants => "/auth/tenants".into(),
            Self::Grants => "/auth/grants".into(),
            Self::Jwks => "/.well-known/jwks.json".into(),
        }
    }

    /// Whether the issuer has these routes only when their feature is configured.
    pub fn is_optional(self) -> bool {
        match self {
            Self::Login | Self::Context | Self::Tenants | Self::Grants => true,
            Self::Erp | Self::Jwks => false,
        }
    }
}
