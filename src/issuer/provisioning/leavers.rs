//! The credentials of users whom an import removed: their password, second factor and API keys.
//!
//! They stay where they are, so that the next import undoes one of a file that was cut short. `authz_removed_users`
//! says whose they are. Before anyone else gets the id, they are erased.

use std::collections::{BTreeSet, HashMap};

use super::{
    change::Person,
    content::UserId,
    tables::{REMOVED_USERS, Rows},
};
use crate::{
    issuer::{
        accounts::AccountTables,
        config::IdScope,
        directory::{Result, Transaction, in_batches, row_keys::row_key, visible},
    },
    token::signing::fingerprint,
};

struct Leaver {
    /// The key under which the password and the second factor are stored. It has no tenant in it if the user was
    /// removed before `id_scope: tenant` was set.
    key: String,
    tenant: String,
    email_hash: String,
}

impl Leaver {
    /// Without an email, nothing tells a user who returns from a newcomer.
    fn is(&self, person: &Person) -> bool {
        !person.email.is_empty() && self.email_hash == email_hash(&person.email)
    }
}

fn email_hash(email: &str) -> String {
    fingerprint(&visible(email).to_lowercase())
}

/// By the key that each one's row had.
#[derive(Default)]
pub(super) struct Leavers(HashMap<String, Leaver>);

impl Leavers {
    /// An account with no right to the table knows of no leaver, and so takes everyone for a newcomer.
    pub async fn are_recorded(transaction: &mut Transaction) -> Result<bool> {
        transaction.can_read(REMOVED_USERS.name).await
    }

    pub async fn read(transaction: &mut Transaction) -> Result<Self> {
        let mut leavers = Self::default();
        if Self::are_recorded(transaction).await? {
            let sql = "SELECT user_key, tenant_id, email_hash FROM authz_removed_users";
            for [key, tenant, email_hash] in transaction.rows(sql, &[]).await? {
                leavers.0.insert(key.clone(), Leaver { key, tenant, email_hash });
            }
        }
        Ok(leavers)
    }

    /// The rows that record these people as leavers.
    pub fn rows_for(removed: &[Person], id_scope: IdScope) -> Rows {
        let mut rows = Rows::default();
        for Person { user, email } in removed {
            rows.add(&REMOVED_USERS, [&row_key(id_scope, &user.tenant, &user.id), &user.tenant, &email_hash(email)]);
        }
        rows
    }

    /// Whoever last had this id in this tenant.
    fn last_holder(&self, user: &UserId) -> Option<&Leaver> {
        let keys = [IdScope::Tenant, IdScope::Global].map(|scope| row_key(scope, &user.tenant, &user.id));
        keys.iter().filter_map(|key| self.0.get(key)).find(|leaver| leaver.tenant == user.tenant)
    }

    /// The key under which credentials wait for this person, if any do.
    pub fn key_of(&self, person: &Person) -> Option<&str> {
        self.last_holder(&person.user).filter(|leaver| leaver.is(person)).map(|leaver| leaver.key.as_str())
    }

    /// Gives those who return their credentials, and erases the credentials under each other added user's id.
    pub async fn admit(&self, transaction: &mut Transaction, added: &[Person], id_scope: IdScope) -> Result<()> {
        let (mut newcomers, mut their_keys) = (Vec::new(), Vec::new());
        for person in added {
            let key = row_key(id_scope, &person.user.tenant, &person.user.id);
            let holder = self.last_holder(&person.user);
            if let Some(holder) = holder.filter(|holder| holder.key != key) {
                move_secrets(transaction, &holder.key, &key).await?;
            }
            if !holder.is_some_and(|holder| holder.is(person)) {
                newcomers.push(person.user.clone());
                their_keys.push(key);
            }
        }
        let mut erased = delete_api_keys(transaction, &newcomers).await?;
        for (list, keys) in in_batches(&their_keys) {
            for table in AccountTables::OF_USERS {
                erased += transaction.execute(&format!("DELETE FROM {table} WHERE user_id IN ({list})"), &keys).await?;
            }
        }
        if erased > 0 {
            tracing::warn!(erased, "erasing passwords, second factors or API keys that were left under new users' ids");
        }
        Ok(())
    }

    /// Forgets the leavers whose ids are in use again.
    pub async fn forget_replaced(transaction: &mut Transaction) -> Result<()> {
        Self::forget(transaction, "user_key IN (SELECT id FROM authz_users)", &[]).await
    }

    /// Forgets whoever had this user's id. `key` is the key of the user's row.
    pub async fn forget_holder(transaction: &mut Transaction, tenant: &str, id: &str, key: &str) -> Result<()> {
        Self::forget(transaction, "user_key = $1 OR (user_key = $2 AND tenant_id = $3)", &[key, id, tenant]).await
    }

    /// Erases what waits for a tenant's leavers, other than API keys, and forgets them.
    pub async fn erase_tenant(transaction: &mut Transaction, tenant: &str) -> Result<()> {
        if !Self::are_recorded(transaction).await? {
            return Ok(());
        }
        // An older issuer may have given a leaver's id to another tenant's user.
        let waiting = "SELECT user_key FROM authz_removed_users WHERE tenant_id = $1
            AND NOT EXISTS (SELECT 1 FROM authz_users WHERE id = user_key)";
        for table in AccountTables::OF_USERS {
            transaction.execute(&format!("DELETE FROM {table} WHERE user_id IN ({waiting})"), &[tenant]).await?;
        }
        Self::forget(transaction, "tenant_id = $1", &[tenant]).await
    }

    async fn forget(transaction: &mut Transaction, condition: &str, parameters: &[&str]) -> Result<()> {
        if Self::are_recorded(transaction).await? {
            transaction.execute(&format!("DELETE FROM authz_removed_users WHERE {condition}"), parameters).await?;
        }
        Ok(())
    }
}

/// Gives a leaver's password and second factor the key that `id_scope: tenant` has given all others meanwhile.
async fn move_secrets(transaction: &mut Transaction, from: &str, to: &str) -> Result<()> {
    for table in AccountTables::OF_USERS {
        transaction.execute(&format!("DELETE FROM {table} WHERE user_id = $1"), &[to]).await?;
        transaction.execute(&format!("UPDATE {table} SET user_id = $1 WHERE user_id = $2"), &[to, from]).await?;
    }
    Leavers::forget(transaction, "user_key = $1", &[from]).await
}

/// Returns how many keys these users had. An import may name many users, of whom few have a key.
pub(super) async fn delete_api_keys(transaction: &mut Transaction, owners: &[UserId]) -> Result<u64> {
    let ids = Vec::from_iter(owners.iter().map(|owner| owner.id.clone()));
    let (owners, mut keys) = (BTreeSet::from_iter(owners), Vec::new());
    for (list, ids) in in_batches(&ids) {
        let sql = format!("SELECT id, tenant_id, user_id FROM authz_api_keys WHERE user_id IN ({list})");
        for [key, tenant, user] in transaction.rows(&sql, &ids).await? {
            if owners.contains(&UserId::new(&tenant, &user)) {
                keys.push(key);
            }
        }
    }
    let mut deleted = 0;
    for (list, keys) in in_batches(&keys) {
        deleted += transaction.execute(&format!("DELETE FROM authz_api_keys WHERE id IN ({list})"), &keys).await?;
    }
    Ok(deleted)
}
