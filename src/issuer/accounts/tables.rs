//! Local accounts' rows: passwords, second factors, API keys and tenant keys.

use std::collections::HashMap;

use uuid::Uuid;

use super::encryption::{EncryptionKeys, SecretRow};
use crate::{
    issuer::{
        directory::{
            Database, DirectoryError, Result, Transaction, folded,
            row_keys::{USER_KEY, id_in, user_parameters},
            stored_id as id,
        },
        user::User,
    },
    token::Id,
};

const API_KEYS: &str = "SELECT id, user_id, tenant_id, name, hash, roles, created_at, expires_at FROM authz_api_keys";
const DELETE_API_KEYS: &str = "DELETE FROM authz_api_keys WHERE user_id = $1 AND tenant_id = $2";

pub struct AccountTables {
    pub database: Database,
    pub keys: EncryptionKeys,
}

/// A new value for one of an account's secrets.
pub enum NewSecret {
    PasswordHash(String),
    /// `None` takes the second factor away.
    Totp(Option<String>),
}

pub struct Credentials {
    pub password_hash: Option<String>,
    /// An `Err` says why the stored secret cannot be decrypted.
    pub totp_secret: Option<Result<String, String>>,
}

#[derive(Clone)]
pub struct ApiKey {
    pub id: Id,
    pub user: User,
    pub name: String,
    pub hash: String,
    pub roles: Vec<String>,
    pub created_at: u64,
    pub expires_at: Option<u64>,
}

impl ApiKey {
    fn from_row([its, user, tenant, name, hash, roles, created_at, expires_at]: [String; 8]) -> Result<Self> {
        Ok(Self {
            id: id(&its)?,
            user: User { tenant: id(&tenant)?, id: id(&user)? },
            name,
            hash,
            roles: serde_json::from_str(&roles).unwrap_or_default(),
            created_at: time(&created_at).unwrap_or(0),
            expires_at: time(&expires_at),
        })
    }
}

pub struct TenantKey {
    pub id: String,
    pub tenant: Id,
    /// An `Err` says why the stored secret cannot be decrypted.
    pub secret: Result<String, String>,
    pub retires_at: Option<u64>,
}

/// A tenant's old keys stop signing `now`, and verify for `overlap` more seconds.
pub struct Retirement {
    pub now: u64,
    pub overlap: u64,
}

/// Reads a stored time, where zero stands for none.
fn time(text: &str) -> Option<u64> {
    text.parse().ok().filter(|seconds| *seconds > 0)
}

impl AccountTables {
    /// The tables of secrets whose `user_id` is the key of the user's row. `authz_api_keys` is not one: it has its
    /// owner's plain id and tenant.
    pub const OF_USERS: [&str; 2] = ["authz_passwords", "authz_totp"];

    /// Finds a tenant's user by email, in any letter case.
    pub async fn user_by_email(&self, tenant: &Id, email: &str) -> Result<Option<User>> {
        Self::user_by_email_in(&mut self.database.snapshot().await?, tenant, email).await
    }

    pub async fn user_by_email_in(transaction: &mut Transaction, tenant: &Id, email: &str) -> Result<Option<User>> {
        let [given, visible] = folded(email);
        if visible.is_empty() || email.contains('\0') {
            return Ok(None);
        }
        let sql = "SELECT $1, $2, $3, id FROM authz_users WHERE tenant_id = $1 AND folded_email IN ($2, $3)
            ORDER BY folded_email = $2";
        let row = transaction.rows_of(sql, &[tenant, &given, &visible]).await?.pop();
        row.map(|[key]| Ok(User { tenant: tenant.clone(), id: id(id_in(&key))? })).transpose()
    }

    pub async fn credentials(&self, user: &User) -> Result<Credentials> {
        // The query gives a row even for a user with no secrets, which proves that "no second factor" is about this user.
        let sql = format!(
            "SELECT $1, $2, $3, {USER_KEY}, (SELECT hash FROM authz_passwords WHERE user_id = {USER_KEY}),
            (SELECT 'secret:' || secret FROM authz_totp WHERE user_id = {USER_KEY})"
        );
        let [tenant, plain, scoped] = user_parameters(user);
        let row = self.database.snapshot().await?.rows_of(&sql, &[&tenant, &plain, &scoped]).await?.pop();
        let [key, hash, totp] = row.ok_or_else(|| DirectoryError::Failed("the database gave no row".into()))?;
        Ok(Credentials {
            password_hash: Some(hash).filter(|it| !it.is_empty()),
            totp_secret: totp.strip_prefix("secret:").map(|it| self.keys.decrypt(it, SecretRow::Totp { user: &key })),
        })
    }

    /// Stores the secret, and deletes the owner's API keys. `key` is the key of the owner's row.
    pub async fn set_secret(
        &self,
        transaction: &mut Transaction,
        owner: &User,
        key: &str,
        new: &NewSecret,
    ) -> Result<u64> {
        let password = "INSERT INTO authz_passwords VALUES ($1, $2, '')
            ON CONFLICT (user_id) DO UPDATE SET hash = excluded.hash";
        let totp = "INSERT INTO authz_totp VALUES ($1, $2, 0)
            ON CONFLICT (user_id) DO UPDATE SET secret = excluded.secret, last_step = 0";
        transaction.execute(DELETE_API_KEYS, &[&owner.id, &owner.tenant]).await?;
        match new {
            NewSecret::PasswordHash(hash) => transaction.execute(password, &[key, hash]).await,
            NewSecret::Totp(Some(secret)) => {
                transaction.execute(totp, &[key, &self.keys.encrypt(secret, SecretRow::Totp { user: key })?]).await
            }
            NewSecret::Totp(None) => transaction.execute("DELETE FROM authz_totp WHERE user_id = $1", &[key]).await,
        }
    }

    /// Deletes the password, second factor and API keys of the user whose row has `key`.
    pub async fn erase(transaction: &mut Transaction, user: &User, key: &str) -> Result<()> {
        for table in Self::OF_USERS {
            transaction.execute(&format!("DELETE FROM {table} WHERE user_id = $1"), &[key]).await?;
        }
        transaction.execute(DELETE_API_KEYS, &[&user.id, &user.tenant]).await.map(drop)
    }

    /// Runs a statement on one user's row, and returns whether it changed one. `more` are the parameters from `$4` on.
    async fn update(&self, user: &User, statement: &str, more: &[&str]) -> Result<bool> {
        let [tenant, plain, scoped] = user_parameters(user);
        let sql = format!("{statement} AND user_id = {USER_KEY}");
        Ok(self.database.execute(&sql, &[&[&*tenant, &plain, &scoped], more].concat()).await? == 1)
    }

    /// Returns false, and changes nothing, if the stored hash is no longer `old`.
    pub async fn replace_password(&self, user: &User, old: &str, new: &str) -> Result<bool> {
        self.update(user, "UPDATE authz_passwords SET hash = $4 WHERE hash = $5", &[new, old]).await
    }

    /// Returns false if this step's code, or a later one, was already used.
    pub async fn spend_totp_step(&self, user: &User, step: u64) -> Result<bool> {
        let sql = "UPDATE authz_totp SET last_step = CAST($4 AS BIGINT) WHERE last_step < CAST($4 AS BIGINT)";
        self.update(user, sql, &[&step.to_string()]).await
    }

    pub async fn api_keys(&self, user: &User) -> Result<Vec<ApiKey>> {
        let sql = format!("{API_KEYS} WHERE user_id = $1 AND tenant_id = $2 ORDER BY created_at, id");
        self.database.rows(&sql, &[&user.id, &user.tenant]).await?.into_iter().map(ApiKey::from_row).collect()
    }

    pub(super) async fn api_key(&self, id: &Id) -> Result<Option<ApiKey>> {
        self.database.rows(&format!("{API_KEYS} WHERE id = $1"), &[id]).await?.pop().map(ApiKey::from_row).transpose()
    }

    /// The ids of the keys that were created at `since` or later, by their fingerprints.
    pub(super) async fn api_key_ids(&self, since: u64) -> Result<HashMap<String, Id>> {
        let sql = "SELECT hash, id FROM authz_api_keys WHERE created_at >= CAST($1 AS BIGINT)";
        let rows = self.database.rows(sql, &[&since.to_string()]).await?;
        rows.into_iter().map(|[hash, its]| Ok((hash, id(&its)?))).collect()
    }

    /// Returns false if the key's owner already has `limit` keys.
    pub async fn add_api_key(&self, key: &ApiKey, limit: usize) -> Result<bool> {
        let mut transaction = self.database.transaction().await?;
        let User { tenant, id: user } = &key.user;
        transaction.lock(user).await?;
        let held = "SELECT id FROM authz_api_keys WHERE user_id = $1 AND tenant_id = $2";
        if transaction.column(held, &[user, tenant]).await?.len() >= limit {
            return Ok(false);
        }
        let sql = "INSERT INTO authz_api_keys VALUES ($1, $2, $3, $4, $5, $6, CAST($7 AS BIGINT), CAST($8 AS BIGINT))";
        let roles = serde_json::Value::from(key.roles.as_slice()).to_string();
        let (created_at, expires_at) = (key.created_at.to_string(), key.expires_at.unwrap_or(0).to_string());
        let row: [&str; 8] = [&key.id, user, tenant, &key.name, &key.hash, &roles, &created_at, &expires_at];
        transaction.execute(sql, &row).await?;
        transaction.commit().await.map(|()| true)
    }

    pub async fn tenant_keys(&self) -> Result<Vec<TenantKey>> {
        let key = |[its, tenant, secret, retires_at]: [String; 4]| {
            let secret = self.keys.decrypt(&secret, SecretRow::TenantKey { id: &its, tenant: &tenant });
            Ok(TenantKey { id: its, tenant: id(&tenant)?, secret, retires_at: time(&retires_at) })
        };
        self.database
            .rows("SELECT id, tenant_id, secret, retires_at FROM authz_tenant_keys ORDER BY id", &[])
            .await?
            .into_iter()
            .map(key)
            .collect()
    }

    pub async fn add_tenant_key(&self, tenant: &Id, secret: &str, of_others: Option<Retirement>) -> Result<()> {
        let mut transaction = self.database.transaction().await?;
        if let Some(Retirement { now, overlap }) = of_others {
            let sql = "UPDATE authz_tenant_keys SET retires_at = CAST($1 AS BIGINT)
                WHERE tenant_id = $2 AND (retires_at = 0 OR retires_at > CAST($1 AS BIGINT))";
            transaction.execute(sql, &[&(now + overlap).to_string(), tenant]).await?;
            let retired =
                "DELETE FROM authz_tenant_keys WHERE tenant_id = $2 AND retires_at BETWEEN 1 AND CAST($1 AS BIGINT)";
            transaction.execute(retired, &[&now.to_string(), tenant]).await?;
        }
        let key = Uuid::new_v4().to_string();
        let secret = self.keys.encrypt(secret, SecretRow::TenantKey { id: &key, tenant })?;
        transaction.execute("INSERT INTO authz_tenant_keys VALUES ($1, $2, $3, 0)", &[&key, tenant, &secret]).await?;
        transaction.commit().await
    }
}
