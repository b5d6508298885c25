//! End-to-end tests: the built filter in real Envoy, with the real issuer, Redis and databases.
//! Run them with `make test`, which builds the filter and installs what they need.
#![expect(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a test's helpers fail by panicking too"
)]

mod harness;

mod admin;
mod api_keys;
mod backups;
mod bodies;
mod branch_selection;
mod caching;
mod carriers;
mod causes;
mod chains;
mod check;
mod claims;
mod conditions;
mod context;
mod cors;
mod coverage;
mod crowds;
mod dashboard;
mod database_faults;
mod deployment;
mod differential;
mod directory;
mod doctor;
mod dotnet;
mod edges;
mod exchange;
mod faults;
mod fields;
mod files;
mod guide;
mod headers;
mod heartbeat;
mod ids;
mod imports;
mod init;
mod introspection;
mod jwks;
mod keycloak;
mod keys;
mod kinds;
mod login;
mod manual;
mod memberships;
mod mesh;
mod model;
mod observability;
mod oidc;
mod oidc_provider;
mod params;
mod passwords;
mod place_roles;
mod protocols;
mod providers;
mod rate_limits;
mod realms;
mod redis_answers;
mod redis_failover;
mod redis_health;
mod redis_setups;
mod refusals;
mod reloads;
mod render;
mod revocation;
mod revocation_names;
mod rules;
mod secrets;
mod services;
mod sessions;
mod signatures;
mod spellings;
mod stored;
mod streams;
mod tenants;
mod tool;
mod tracking;
mod turns;
mod up;
mod upgrade;
mod withdrawals;
