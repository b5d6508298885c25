//! A user, whose id may mean something only in their tenant.

use serde::{Deserialize, Serialize};

use crate::token::Id;

/// Every key, limit and query about a user takes this. `id_scope` only decides whether the tenant is spelt out.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct User {
    pub tenant: Id,
    #[serde(rename = "user")]
    pub id: Id,
}

impl User {
    /// For counting the requests of a caller whose token names no tenant.
    pub fn in_no_tenant(id: Id) -> Self {
        Self { tenant: uuid::Uuid::nil().into(), id }
    }
}
