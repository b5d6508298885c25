//! Local accounts' rows: passwords, second factors, API keys and tenant keys.

use std::collections::HashMap;

use uuid::Uuid;

use super::encryption::{Keys, Owner};
use crate::{
    issuer::directory::{Database, DirectoryError, Result, Transaction, folded, in_batches, stored_id as id},
    token::Id,
};

const API_KEYS: &str = "SELECT id, user_id, tenant_id, name, hash, roles, created_at, expires_at FROM authz_api_keys";

pub struct AccountTables {
    pub database: Database,
    pub keys: Keys,
}

/// A new value for one of an account's secrets.
pub enum NewSecret {
    PasswordHash(String),
    /// `None` takes the second factor away.
    Totp(Option<String>),
}

pub struct Credentials {
    pub password_hash: Option<String>,
    /// Or why it cannot be read.
    pub totp_secret: Option<Result<String, String>>,
}

#[derive(Clone)]
pub struct ApiKey {
    pub id: Id,
    pub user: Id,
    pub tenant: Id,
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
            user: id(&user)?,
            tenant: id(&tenant)?,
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
    /// Or why it cannot be read.
    pub secret: Result<String, String>,
    pub retires_at: Option<u64>,
}

/// Zero stands for none.
fn time(text: &str) -> Option<u64> {
    text.parse().ok().filter(|seconds| *seconds > 0)
}

impl AccountTables {
    /// The tables that hold credentials, by `user_id`.
    pub const OF_USERS: [&str; 3] = ["authz_passwords", "authz_totp", "authz_api_keys"];

    /// In any letter case.
    pub async fn user_by_email(&self, tenant: &Id, email: &str) -> Result<Option<Id>> {
        let [given, visible] = folded(email);
        if visible.is_empty() || email.contains('\0') {
            return Ok(None);
        }
        let sql = "SELECT $1, $2, $3, id FROM authz_users WHERE tenant_id = $1 AND folded_email IN ($2, $3)
            ORDER BY folded_email = $2";
        let row = self.database.snapshot().await?.rows_of(sql, &[tenant, &given, &visible]).await?.pop();
        row.map(|[its]| id(&its)).transpose()
    }

    pub async fn credentials(&self, user: &Id) -> Result<Credentials> {
        // One row even for a user who has neither, so that "no second factor" is proved to be this user's answer.
        let sql = "SELECT $1, (SELECT hash FROM authz_passwords WHERE user_id = $1),
            (SELECT 'secret:' || secret FROM authz_totp WHERE user_id = $1)";
        let row = self.database.snapshot().await?.rows_of(sql, &[user]).await?.pop();
        let [hash, totp] = row.ok_or_else(|| DirectoryError::Failed("the database gave no row".into()))?;
        Ok(Credentials {
            password_hash: Some(hash).filter(|it| !it.is_empty()),
            totp_secret: totp.strip_prefix("secret:").map(|it| self.keys.decrypt(it, Owner::Totp { user })),
        })
    }

    pub async fn set_secret(&self, transaction: &mut Transaction, user: &Id, new: &NewSecret) -> Result<u64> {
        let password = "INSERT INTO authz_passwords VALUES ($1, $2, '')
            ON CONFLICT (user_id) DO UPDATE SET hash = excluded.hash";
        let totp = "INSERT INTO authz_totp VALUES ($1, $2, 0)
            ON CONFLICT (user_id) DO UPDATE SET secret = excluded.secret, last_step = 0";
        transaction.execute("DELETE FROM authz_api_keys WHERE user_id = $1", &[user]).await?;
        match new {
            NewSecret::PasswordHash(hash) => transaction.execute(password, &[user, hash]).await,
            NewSecret::Totp(Some(secret)) => {
                transaction.execute(totp, &[user, &self.keys.encrypt(secret, Owner::Totp { user })?]).await
            }
            NewSecret::Totp(None) => transaction.execute("DELETE FROM authz_totp WHERE user_id = $1", &[user]).await,
        }
    }

    /// Deletes these users' passwords, second factors and API keys.
    pub async fn erase(transaction: &mut Transaction, users: &[String]) -> Result<()> {
        for (list, users) in in_batches(users) {
            for table in Self::OF_USERS {
                transaction.execute(&format!("DELETE FROM {table} WHERE user_id IN ({list})"), &users).await?;
            }
        }
        Ok(())
    }

    /// False if the password was changed meanwhile. Then that one stays.
    pub async fn replace_password(&self, user: &Id, old: &str, new: &str) -> Result<bool> {
        self.database
            .execute("UPDATE authz_passwords SET hash = $1 WHERE user_id = $2 AND hash = $3", &[new, user, old])
            .await
            .map(|rows| rows == 1)
    }

    /// False if this step's code, or a later one, was already used.
    pub async fn spend_totp_step(&self, user: &Id, step: u64) -> Result<bool> {
        let sql = "UPDATE authz_totp SET last_step = CAST($1 AS BIGINT) WHERE user_id = $2 AND last_step < CAST($1 AS BIGINT)";
        Ok(self.database.execute(sql, &[&step.to_string(), user]).await? == 1)
    }

    pub async fn api_keys(&self, user: &Id) -> Result<Vec<ApiKey>> {
        let rows =
            self.database.rows(&format!("{API_KEYS} WHERE user_id = $1 ORDER BY created_at, id"), &[user]).await?;
        rows.into_iter().map(ApiKey::from_row).collect()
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

    /// False if the key's owner already has `limit` keys.
    pub async fn add_api_key(&self, key: &ApiKey, limit: usize) -> Result<bool> {
        let mut transaction = self.database.transaction().await?;
        transaction.lock(&key.user).await?;
        if transaction.column("SELECT id FROM authz_api_keys WHERE user_id = $1", &[&key.user]).await?.len() >= limit {
            return Ok(false);
        }
        let sql = "INSERT INTO authz_api_keys VALUES ($1, $2, $3, $4, $5, $6, CAST($7 AS BIGINT), CAST($8 AS BIGINT))";
        let roles = serde_json::Value::from(key.roles.as_slice()).to_string();
        let (created_at, expires_at) = (key.created_at.to_string(), key.expires_at.unwrap_or(0).to_string());
        let row: [&str; 8] = [&key.id, &key.user, &key.tenant, &key.name, &key.hash, &roles, &created_at, &expires_at];
        transaction.execute(sql, &row).await?;
        transaction.commit().await.map(|()| true)
    }

    pub async fn tenant_keys(&self) -> Result<Vec<TenantKey>> {
        let key = |[its, tenant, secret, retires_at]: [String; 4]| {
            let secret = self.keys.decrypt(&secret, Owner::TenantKey { id: &its, tenant: &tenant });
            Ok(TenantKey { id: its, tenant: id(&tenant)?, secret, retires_at: time(&retires_at) })
        };
        self.database
            .rows("SELECT id, tenant_id, secret, retires_at FROM authz_tenant_keys ORDER BY id", &[])
            .await?
            .into_iter()
            .map(key)
            .collect()
    }

    /// With `retire_others_at`, the tenant's other keys stop signing now and verifying then.
    pub async fn add_tenant_key(&self, tenant: &Id, secret: &str, retire_others_at: Option<u64>) -> Result<()> {
        let mut transaction = self.database.transaction().await?;
        if let Some(at) = retire_others_at {
            let sql = "UPDATE authz_tenant_keys SET retires_at = CAST($1 AS BIGINT)
                WHERE tenant_id = $2 AND (retires_at = 0 OR retires_at > CAST($1 AS BIGINT))";
            transaction.execute(sql, &[&at.to_string(), tenant]).await?;
            let retired =
                "DELETE FROM authz_tenant_keys WHERE tenant_id = $2 AND retires_at BETWEEN 1 AND CAST($1 AS BIGINT)";
            transaction.execute(retired, &[&crate::issuer::unix_now().to_string(), tenant]).await?;
        }
        let key = Uuid::new_v4().to_string();
        let secret = self.keys.encrypt(secret, Owner::TenantKey { id: &key, tenant })?;
        transaction.execute("INSERT INTO authz_tenant_keys VALUES ($1, $2, $3, 0)", &[&key, tenant, &secret]).await?;
        transaction.commit().await
    }
}
