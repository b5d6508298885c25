//! Goes through all the stored secrets, to count them or to encrypt them with the first key.

use std::collections::BTreeMap;

use super::{encryption::SecretRow, tables::AccountTables};
use crate::issuer::{
    directory::{DirectoryError, Result},
    finding::{Finding, Severity},
};

/// Each page is a transaction of its own, so a run that is interrupted keeps what it has done.
const PAGES: [(SecretKind, &str); 2] = [
    (SecretKind::Totp, "SELECT user_id, '', secret FROM authz_totp WHERE user_id > $1 ORDER BY user_id LIMIT 200"),
    (SecretKind::TenantKey, "SELECT id, tenant_id, secret FROM authz_tenant_keys WHERE id > $1 ORDER BY id LIMIT 200"),
];

#[derive(Clone, Copy)]
enum SecretKind {
    Totp,
    TenantKey,
}

#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Count,
    Encrypt,
}

/// Counts the secrets, by the state in which they were found.
#[derive(Default)]
pub struct Census {
    pub current: usize,
    /// Secrets that are in clear although there is a key, or are under a key that is not the first.
    pub outdated: usize,
    /// How many secrets cannot be read, for each reason.
    unreadable: BTreeMap<String, usize>,
}

impl Census {
    pub fn fault(&self) -> Option<String> {
        let told: Vec<_> =
            self.unreadable.iter().map(|(why, count)| format!("{count} secrets cannot be read: {why}")).collect();
        (!told.is_empty()).then(|| told.join("; "))
    }
}

impl AccountTables {
    pub async fn diagnose(&self) -> Result<Finding> {
        let secrets = self.visit_secrets(Pass::Count).await?;
        let (severity, message) = match (secrets.fault(), secrets.current, secrets.outdated) {
            (Some(fault), ..) => (Severity::Fault, fault),
            (None, _, outdated @ 1..) => (
                Severity::Warning,
                format!("{outdated} secrets are not under the first key; run `erp-issuer encrypt-secrets`"),
            ),
            (None, clear @ 1.., _) if self.keys.is_empty() => (
                Severity::Warning,
                format!("{clear} tenant keys and TOTP secrets are in clear; set `directory.encryption_keys`"),
            ),
            (None, encrypted, _) => (Severity::Ok, format!("{encrypted} are encrypted, and none is in clear")),
        };
        Ok(Finding::new("directory secrets", severity, message))
    }

    /// Encrypts the outdated secrets. One that cannot be read is left as it is.
    pub async fn encrypt_secrets(&self) -> Result<Census> {
        if self.keys.is_empty() {
            return Err(DirectoryError::Misconfigured("`directory.encryption_keys` is not set".into()));
        }
        self.visit_secrets(Pass::Encrypt).await
    }

    async fn visit_secrets(&self, pass: Pass) -> Result<Census> {
        let mut census = Census::default();
        for (kind, sql) in PAGES {
            let mut after = String::new();
            loop {
                let (rows, mut updates) = (self.database.rows(sql, &[&after]).await?, Vec::new());
                if rows.is_empty() {
                    break;
                }
                for [id, tenant, stored] in rows {
                    let owner = match kind {
                        SecretKind::Totp => SecretRow::Totp { user: &id },
                        SecretKind::TenantKey => SecretRow::TenantKey { id: &id, tenant: &tenant },
                    };
                    match self.keys.decrypt(&stored, owner) {
                        Err(why) => *census.unreadable.entry(why).or_default() += 1,
                        Ok(_) if self.keys.is_current(&stored) => census.current += 1,
                        Ok(secret) => {
                            census.outdated += 1;
                            updates.push([self.keys.encrypt(&secret, owner)?, id.clone(), stored]);
                        }
                    }
                    after = id;
                }
                if pass == Pass::Encrypt && !updates.is_empty() {
                    self.replace_secrets(kind, &updates).await?;
                }
            }
        }
        Ok(census)
    }

    /// Each update is the new text, the row's id and the old text. A secret that was replaced meanwhile stays.
    async fn replace_secrets(&self, kind: SecretKind, updates: &[[String; 3]]) -> Result<()> {
        let sql = match kind {
            SecretKind::Totp => "UPDATE authz_totp SET secret = $1 WHERE user_id = $2 AND secret = $3",
            SecretKind::TenantKey => "UPDATE authz_tenant_keys SET secret = $1 WHERE id = $2 AND secret = $3",
        };
        let mut transaction = self.database.transaction().await?;
        for [new, id, old] in updates {
            transaction.execute(sql, &[new, id, old]).await?;
        }
        transaction.commit().await
    }
}
