//! Identity providers: their keys, logouts and introspection. `keycloak` has the tests against real Keycloak.

mod documented_entries;
mod fetched_keys;
mod introspection;
mod logout_and_discovery;
mod oidc_provider;
