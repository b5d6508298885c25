//! The directory of tenants and users: where grants are read from, and how they are changed.

mod admin_api;
mod audit;
mod concurrent_changes;
mod credentials;
mod grants_command;
mod import_and_sources;
mod import_reports;
mod place_roles;
pub mod until;
