//! Puts the tenant into every key of our own tables, before the first change with `id_scope: tenant`.

use super::{COMMAND_WAIT, Editor};
use crate::issuer::{
    config::IdScope,
    directory::{
        Result, Transaction,
        row_keys::{SEPARATOR, stored_scope},
    },
};

/// Each table's keys, with the SQL that finds a row's tenant. A table comes before those that this reads.
const KEYS: [(&str, &[&str], &str); 8] = [
    ("authz_passwords", &["user_id"], OF_USER),
    ("authz_totp", &["user_id"], OF_USER),
    ("authz_user_roles", &["user_id"], OF_USER),
    ("authz_user_branches", &["user_id", "branch_id"], OF_USER),
    ("authz_user_place_roles", &["user_id", "company_id", "branch_id"], OF_USER),
    ("authz_users", &["id"], "tenant_id"),
    ("authz_branches", &["id", "company_id"], "(SELECT c.tenant_id FROM authz_companies c WHERE c.id = company_id)"),
    ("authz_companies", &["id"], "tenant_id"),
];
const OF_USER: &str = "(SELECT u.tenant_id FROM authz_users u WHERE u.id = user_id)";

/// An import keeps a removed user's second factor, whose tenant is then unknown. It must be back when the user is.
pub(super) async fn adopt_second_factors(transaction: &mut Transaction) -> Result<()> {
    let key = "(SELECT MIN(u.id) FROM authz_tenants t JOIN authz_users u ON u.id = t.id || $1 || authz_totp.user_id
        WHERE NOT EXISTS (SELECT 1 FROM authz_totp own WHERE own.user_id = u.id))";
    let sql = format!(
        "UPDATE authz_totp SET user_id = {key} WHERE CASE WHEN user_id LIKE '%' || $1 || '%' THEN NULL ELSE {key} END IS NOT NULL"
    );
    transaction.execute(&sql, &[&SEPARATOR.to_string()]).await.map(drop)
}

impl Editor {
    pub(super) async fn adopt_id_scope(&self) -> Result<()> {
        if self.id_scope == IdScope::Global
            || stored_scope(&mut self.database.snapshot().await?).await? == IdScope::Tenant
        {
            return Ok(());
        }
        let mut turn = self.wait_for_turn(None, COMMAND_WAIT).await?;
        if turn.transaction.execute("INSERT INTO authz_id_scope VALUES ('tenant') ON CONFLICT DO NOTHING", &[]).await?
            == 0
        {
            return Ok(());
        }
        for (table, columns, tenant) in KEYS {
            let spelt =
                columns.iter().map(|it| format!("{it} = CASE {it} WHEN '' THEN '' ELSE {tenant} || $1 || {it} END"));
            let sql = format!("UPDATE {table} SET {} WHERE {tenant} IS NOT NULL", Vec::from_iter(spelt).join(", "));
            turn.transaction.execute(&sql, &[&SEPARATOR.to_string()]).await?;
        }
        turn.finish().await
    }
}
