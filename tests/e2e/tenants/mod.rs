//! What keeps tenants apart: their ids, keys, realms and members.

mod keys_and_routes;
mod memberships;
mod realms;
pub mod text_and_scoped_ids;
