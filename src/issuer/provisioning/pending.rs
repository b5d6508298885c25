//! The table `authz_pending_revocations`, which is the only outbox that older issuers know.
//!
//! Each row revokes one user. The rows of one change share a number, in the column `import`.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::{
    issuer::{
        directory::{Database, DirectoryError, Transaction},
        store::{Reach, Revocation},
    },
    token::Id,
};

/// Derives the number of an outbox entry's copy from the entry's id. Older issuers number their own changes upwards
/// from zero, so this number is negative. It has 62 bits, to fit a BIGINT.
pub fn number_of(entry_id: &str) -> String {
    let (_, low_bits) = Uuid::try_parse(entry_id).unwrap_or_default().as_u64_pair();
    format!("-{}", 1 + (low_bits >> 2))
}

/// Copies an outbox entry's revocations of users, so that they are still sent after a rollback to an older issuer.
/// A tenant's revocation is not copied, since the table has no column for a tenant.
pub async fn copy(transaction: &mut Transaction, entry_id: &str, all: &[Revocation]) -> Result<(), DirectoryError> {
    let mut reaches = BTreeMap::new();
    for revocation in all {
        if let Revocation::User { user, reach } = revocation {
            reaches.insert(user.id.to_string(), *reach);
        }
    }
    if reaches.is_empty() {
        return Ok(());
    }
    let number = number_of(entry_id);
    let mut rows = Vec::new();
    let mut parameters = Vec::new();
    for (user, reach) in &reaches {
        parameters.push(user.as_str());
        let with_identity = if *reach == Reach::Grants { 0 } else { 1 };
        rows.push(format!("({number}, ${}, {with_identity})", parameters.len()));
    }
    let sql = format!("INSERT INTO authz_pending_revocations VALUES {}", rows.join(", "));
    transaction.execute(&sql, &parameters).await?;
    Ok(())
}

/// Returns each change's revocations, by the change's number.
pub async fn read(snapshot: &mut Transaction) -> Result<BTreeMap<String, Vec<Revocation>>, DirectoryError> {
    let mut changes = BTreeMap::<_, Vec<_>>::new();
    let sql = "SELECT import, user_id, with_identity FROM authz_pending_revocations";
    for [number, user, with_identity] in snapshot.rows(sql, &[]).await? {
        let revocations = changes.entry(number).or_default();
        let reach = if with_identity == "1" { Reach::SignIns } else { Reach::Grants };
        if let Some(id) = Id::new(&user) {
            revocations.push(Revocation::UserId { id, tenant: None, reach });
        }
    }
    Ok(changes)
}

pub async fn delete(database: &Database, number: &str) -> Result<u64, DirectoryError> {
    database.execute("DELETE FROM authz_pending_revocations WHERE import = CAST($1 AS BIGINT)", &[number]).await
}
