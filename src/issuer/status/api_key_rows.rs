//! Deletes the API keys that marks refuse. A key can outlive any mark, so its row must go too.

use crate::issuer::{
    directory::{Database, DirectoryError, row_keys::is_storable},
    store::{Holding, MICROS, Owner, Topic, Withdrawal},
};

/// Which of an owner's keys to delete.
#[derive(Clone, Copy)]
pub enum Made {
    /// For a mark that was made just now.
    AtAnyTime,
    /// For a mark that had to wait for the database. Its owner may have made a new key since.
    BeforeTheMark,
}

/// Gives the number of keys deleted.
pub async fn delete(database: &Database, withdrawals: &[Withdrawal], made: Made) -> Result<u64, DirectoryError> {
    let mut deleted = 0;
    for Withdrawal { topic, stamp, .. } in withdrawals {
        let Some((condition, parameters)) = keys_refused_by(topic) else { continue };
        let keys = match made {
            Made::AtAnyTime => format!("FROM authz_api_keys WHERE {condition}"),
            Made::BeforeTheMark => {
                format!("FROM authz_api_keys WHERE {condition} AND created_at <= {}", stamp / MICROS)
            }
        };
        // Most owners have no key, and a write would wait for an import.
        if parameters.iter().all(|it| is_storable(it))
            && !database.rows::<1>(&format!("SELECT id {keys} LIMIT 1"), &parameters).await?.is_empty()
        {
            deleted += database.execute(&format!("DELETE {keys}"), &parameters).await?;
        }
    }
    Ok(deleted)
}

/// A condition on `authz_api_keys`, and its parameters.
fn keys_refused_by(topic: &Topic) -> Option<(&'static str, Vec<&str>)> {
    match topic {
        Topic::Held { owner, holding: Holding::ApiKeys } => Some(match owner {
            Owner::User { id, tenant: None } => ("user_id = $1", vec![id]),
            Owner::User { id, tenant: Some(tenant) } => ("user_id = $1 AND tenant_id = $2", vec![id, tenant]),
            Owner::Tenant(id) => ("tenant_id = $1", vec![id]),
        }),
        Topic::Everyone => Some(("1 = 1", Vec::new())),
        // A key's id is its `jti`. One that is confined to a provider is no key's.
        _ => topic.token_id().filter(|_| !topic.has_scope()).map(|id| ("id = $1", vec![id])),
    }
}
