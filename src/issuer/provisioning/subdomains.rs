//! Records which tenant holds each subdomain, and when it took the subdomain over from another.
//!
//! That time decides which tokens meant the former holder, so it must not be early. A change therefore only notes a
//! move, which is dated after the commit and with Redis's clock. Until then, no token that names the subdomain passes.

use crate::{
    issuer::{
        directory::{Database, DirectoryError, Transaction},
        store::{List, Store},
        unix_now,
    },
    response::Refusal,
};

const UNRECORDED: &str = "FROM authz_tenants t WHERE NOT EXISTS
    (SELECT 1 FROM authz_subdomains WHERE subdomain = t.subdomain AND tenant_id = t.id)";

/// Records the holders of new subdomains. A subdomain that has moved gets no holder, which shows that it needs a date.
pub(super) async fn note_moves(transaction: &mut Transaction) -> Result<(), DirectoryError> {
    // Only an older issuer reads the time of such a row.
    record(transaction, "''", unix_now()).await
}

/// Dates the moves that a change has noted or that SQL has made, and tells the issuers.
pub(super) async fn date_moves(database: &Database, store: &Store) -> Result<(), Refusal> {
    if database.rows::<1>(&format!("SELECT id {UNRECORDED} LIMIT 1"), &[]).await?.is_empty() {
        return Ok(());
    }
    let mut transaction = database.transaction().await?;
    // This waits for a change that is moving the same subdomains, so the time is taken after it.
    note_moves(&mut transaction).await?;
    let now = store.time().await?.max(unix_now());
    record(&mut transaction, "excluded.tenant_id", now).await?;
    transaction.commit().await?;
    Ok(store.announce(List::Tenants).await?)
}

/// `new_holder` is the SQL for the `tenant_id` of a subdomain that has moved.
async fn record(transaction: &mut Transaction, new_holder: &str, since: u64) -> Result<(), DirectoryError> {
    let sql = format!(
        "INSERT INTO authz_subdomains SELECT subdomain, MAX(id), 0 {UNRECORDED} GROUP BY subdomain
        ON CONFLICT (subdomain) DO UPDATE SET tenant_id = {new_holder}, since = CAST($1 AS BIGINT)"
    );
    transaction.execute(&sql, &[&since.to_string()]).await.map(drop)
}
