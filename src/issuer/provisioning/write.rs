//! Writes a change, with its entry in the outbox, in one transaction.

use super::{
    Editor,
    change::{Change, NewPassword, NewPasswords},
    content::{Hashes, UserId},
    id_scope::adopt_second_factors,
    outbox::Outbox,
    tables::{Rows, TableRows},
    turn::Turn,
};
use crate::issuer::{
    accounts::{NewSecret, password},
    config::IdScope,
    directory::{MAX_PARAMETERS, Result, Transaction, row_keys::row_key},
    store::Scope,
    unix_now,
    user::User,
};

const INTEGER_COLUMNS: [&str; 3] = ["active", "module", "is_default"];

/// Notes who holds each subdomain, and the time for those that have changed hands.
pub async fn record_subdomains(transaction: &mut Transaction) -> Result<()> {
    let sql = "INSERT INTO authz_subdomains
        SELECT subdomain, MAX(id), 0 FROM authz_tenants t WHERE NOT EXISTS
            (SELECT 1 FROM authz_subdomains WHERE subdomain = t.subdomain AND tenant_id = t.id) GROUP BY subdomain
        ON CONFLICT (subdomain) DO UPDATE SET tenant_id = excluded.tenant_id, since = CAST($1 AS BIGINT)";
    transaction.execute(sql, &[&unix_now().to_string()]).await.map(drop)
}

/// Which of the `given` passwords are new. One that was given before, as its `digest` shows, is left alone: the user
/// may have changed theirs since. Hashing is slow, so this is done before a change takes its turn.
pub fn new_passwords(
    given: &[(UserId, String)],
    digest: impl Fn(&UserId) -> Option<String>,
    mut checked_one: impl FnMut(),
) -> Result<NewPasswords> {
    let mut new = NewPasswords::new();
    for (user, text) in given {
        let last = digest(user);
        if let Some((hash, digest)) = password::import(text, last.as_deref())? {
            new.insert(user.clone(), NewPassword { hash, digest, replaces: last.is_some() });
        }
        checked_one();
    }
    Ok(new)
}

impl Editor {
    /// Ends the user's logins and API keys, which whoever knew the old secret may hold.
    pub async fn set_secret(&self, mut turn: Turn, user: &User, new: &NewSecret, by: &str) -> Result<()> {
        self.tables.set_secret(&mut turn.transaction, (user, &self.row_key(user)), new).await?;
        let revoked_users = [((user.tenant.to_string(), user.id.to_string()), (Scope::ApiKeys, false))].into();
        turn.commit(&Change { revoked_users, ..Change::default() }, by, drop).await
    }

    pub(super) fn row_key(&self, user: &User) -> String {
        row_key(self.id_scope, &user.tenant, &user.id)
    }
}

impl Turn {
    /// `by` is for the audit log. `written` is told the number of rows after each statement.
    pub async fn commit(mut self, change: &Change, by: &str, mut written: impl FnMut(usize)) -> Result<()> {
        if change.touches_tenants() {
            // First too, so that a subdomain that was given by SQL is known to have been held.
            record_subdomains(&mut self.transaction).await?;
        }
        let note_basis = "UPDATE authz_users SET grants_hash = grants_hash || $2
            WHERE tenant_id = $1 AND grants_hash NOT LIKE '% %'";
        for (tenant, basis) in &change.former_bases {
            self.transaction.execute(note_basis, &[tenant, &Hashes::suffix(basis)]).await?;
        }
        for (name, table) in &change.removed.0 {
            for (rows, parameters) in batches(table, table.key, |column, value| format!("{column} = {value}"), " AND ")
            {
                self.transaction
                    .execute(&format!("DELETE FROM {name} WHERE {}", rows.join(" OR ")), &parameters)
                    .await?;
                written(rows.len());
            }
        }
        self.insert(&change.added, "", &mut written).await?;
        let upsert = "ON CONFLICT (user_id) DO UPDATE SET hash = excluded.hash, imported = excluded.imported";
        self.insert(&change.passwords, upsert, drop).await?;
        if change.touches_tenants() {
            record_subdomains(&mut self.transaction).await?;
        }
        if change.id_scope == IdScope::Tenant && self.tenant.is_none() {
            adopt_second_factors(&mut self.transaction).await?;
        }
        Outbox::add(&mut self.transaction, change, self.tenant.as_deref(), by).await?;
        self.finish().await
    }

    async fn insert(&mut self, rows: &Rows, clause: &str, mut written: impl FnMut(usize)) -> Result<()> {
        for (name, table) in &rows.0 {
            for (rows, parameters) in batches(table, table.columns, |_, value| value, ", ") {
                let sql =
                    format!("INSERT INTO {name} ({}) VALUES {} {clause}", table.columns.join(", "), rows.join(", "));
                self.transaction.execute(&sql, &parameters).await?;
                written(rows.len());
            }
        }
        Ok(())
    }
}

/// For each statement: its rows, as SQL in brackets with a `term` for each of `columns`, and its parameters.
fn batches<'a>(
    table: &'a TableRows,
    columns: &'a [&str],
    term: fn(&str, String) -> String,
    separator: &'a str,
) -> impl Iterator<Item = (Vec<String>, Vec<&'a str>)> + Send {
    let mut rest = table.rows.iter();
    std::iter::from_fn(move || {
        let (mut sql, mut parameters) = (Vec::new(), Vec::new());
        for row in rest.by_ref().take(MAX_PARAMETERS / columns.len()) {
            let terms = columns.iter().zip(row).map(|(column, cell)| {
                parameters.push(cell.as_str());
                let n = parameters.len();
                term(
                    column,
                    if INTEGER_COLUMNS.contains(column) { format!("CAST(${n} AS BIGINT)") } else { format!("${n}") },
                )
            });
            sql.push(format!("({})", Vec::from_iter(terms).join(separator)));
        }
        (!sql.is_empty()).then_some((sql, parameters))
    })
}
