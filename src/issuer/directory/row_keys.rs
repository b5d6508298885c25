//! How our own tables spell a user's, company's or branch's id as a key.
//!
//! A key is the plain id, or with `id_scope: tenant` the tenant's id, a separator and the id. Queries accept both
//! spellings, so an issuer finds its users whatever its own `id_scope` is.

use super::{error::Result, transaction::Transaction};
use crate::issuer::{config::IdScope, user::User};

/// Stands between the tenant's id and the id in a key. No stored id may contain it.
pub const SEPARATOR: char = '\u{1f}';

/// SQL for the key of a user's row. [`user_parameters`] gives its three parameters.
pub const USER_KEY: &str = "(SELECT id FROM authz_users WHERE tenant_id = $1 AND id IN ($2, $3))";

pub fn row_key(scope: IdScope, tenant: &str, id: &str) -> String {
    if scope == IdScope::Global || id.is_empty() { id.into() } else { format!("{tenant}{SEPARATOR}{id}") }
}

pub fn id_in(key: &str) -> &str {
    key.split_once(SEPARATOR).map_or(key, |(_, id)| id)
}

/// Whether our own tables can hold this id. PostgreSQL cannot hold NUL.
pub fn is_storable(id: &str) -> bool {
    !id.contains(['\0', SEPARATOR])
}

pub fn user_parameters(user: &User) -> [String; 3] {
    [user.tenant.to_string(), user.id.to_string(), row_key(IdScope::Tenant, &user.tenant, &user.id)]
}

/// Reads which spelling the tables have now.
pub async fn stored_scope(transaction: &mut Transaction) -> Result<IdScope> {
    let is_scoped = transaction.can_read("authz_id_scope").await?
        && !transaction.column("SELECT scope FROM authz_id_scope", &[]).await?.is_empty();
    Ok(if is_scoped { IdScope::Tenant } else { IdScope::Global })
}
