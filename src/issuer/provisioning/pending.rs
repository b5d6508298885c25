//! `authz_pending_revocations`, the only outbox that older issuers know. Each number stands for one change.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::{
    issuer::{
        directory::{Database, DirectoryError, Transaction},
        store::{Revocation, Scope},
    },
    token::Id,
};

/// The number of an outbox entry's copy. It is negative, since older issuers count upwards.
pub fn number_of(entry: &str) -> String {
    format!("-{}", 1 + (Uuid::try_parse(entry).unwrap_or_default().as_u64_pair().1 >> 2))
}

/// Copies an entry's users, so that a rollback does not lose them. The table cannot name a tenant.
pub async fn copy(transaction: &mut Transaction, entry: &str, all: &[Revocation]) -> Result<(), DirectoryError> {
    let users = BTreeMap::from_iter(all.iter().filter_map(|it| match it {
        Revocation::User { user, scope } => Some((user.id.to_string(), u8::from(*scope != Scope::Grants))),
        _ => None,
    }));
    if !users.is_empty() {
        let number = number_of(entry);
        let rows = users.values().zip(1..).map(|(with_identity, n)| format!("({number}, ${n}, {with_identity})"));
        let sql = format!("INSERT INTO authz_pending_revocations VALUES {}", Vec::from_iter(rows).join(", "));
        transaction.execute(&sql, &Vec::from_iter(users.keys().map(String::as_str))).await?;
    }
    Ok(())
}

pub async fn read(snapshot: &mut Transaction) -> Result<BTreeMap<String, Vec<Revocation>>, DirectoryError> {
    let mut changes = BTreeMap::<_, Vec<_>>::new();
    let sql = "SELECT import, user_id, with_identity FROM authz_pending_revocations";
    for [number, user, with_identity] in snapshot.rows(sql, &[]).await? {
        let scope = if with_identity == "1" { Scope::SignIns } else { Scope::Grants };
        changes.entry(number).or_default().extend(Id::new(&user).map(|id| Revocation::UserId {
            id,
            tenant: None,
            scope,
        }));
    }
    Ok(changes)
}

pub async fn delete(database: &Database, number: &str) -> Result<u64, DirectoryError> {
    database.execute("DELETE FROM authz_pending_revocations WHERE import = CAST($1 AS BIGINT)", &[number]).await
}
