//! Local accounts, for deployments with no identity provider: passwords, sessions, API keys and tenant keys.
//!
//! Code that every deployment runs does not import this module. It accepts local credentials through [`LocalVerifier`].

mod api_key_index;
mod api_keys;
mod encryption;
mod login;
pub mod password;
mod password_change;
mod secrets;
mod sessions;
mod tables;
mod tenant_keys;
mod tokens;
pub mod totp;

use std::sync::Arc;

use super::{
    caller::LocalVerifier,
    config::LoginEntry,
    directory::TenantCache,
    exchange::Exchange,
    signer::{Signer, SignerSettings},
    status::Revoker,
};
use crate::settings::{ConfigError, Reveal, ensure};
use api_key_index::ApiKeyIndex;
use api_keys::ApiKeyVerifier;
use password::PasswordChecker;
use tenant_keys::TenantKeys;
use tokens::LoginTokens;

pub use encryption::EncryptionKeys;
pub use login::LoginRequest;
pub use password_change::PasswordChangeRequest;
pub use sessions::Tokens;
pub use tables::{AccountTables, ApiKey, NewSecret};

/// What the `login` setting turns on. It shares the exchange's directory, store, rate limiter and metrics.
pub struct Accounts {
    pub settings: LoginEntry,
    pub tokens: Arc<LoginTokens>,
    tables: Arc<AccountTables>,
    pub exchange: Arc<Exchange>,
    tenants: Arc<TenantCache>,
    revoker: Arc<Revoker>,
    passwords: PasswordChecker,
}

impl Accounts {
    pub fn load(
        entry: &LoginEntry,
        signing: &SignerSettings,
        tables: Option<Arc<AccountTables>>,
        exchange: Arc<Exchange>,
        tenants: Arc<TenantCache>,
        revoker: Arc<Revoker>,
        reveal: Reveal,
    ) -> Result<Self, ConfigError> {
        let tables =
            tables.ok_or(ConfigError::new("", "local accounts need our own tables: a database with no `queries`"))?;
        ensure(
            entry.keys.is_empty() == entry.per_tenant_keys,
            "",
            "give `keys` or `per_tenant_keys: true`, and not both",
        )?;
        let can_sign = !entry.select_branch || exchange.context_signer.is_some();
        ensure(can_sign, "select_branch", "this needs `context_token`, which signs branch tokens")?;
        let fits = entry.refresh_expiry >= entry.expiry && entry.refresh_expiry.0 < signing.revocation_ttl;
        ensure(fits, "refresh_expiry", "this must be `expiry` or more, and less than `revocation_ttl`")?;
        let word = |it: &str| !it.is_empty() && it.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
        let is_path = entry.path.strip_prefix('/').is_some_and(|it| it.split('/').all(word));
        ensure(is_path, "path", "expected a path such as /api/v1/auth")?;

        let tokens = Arc::new(LoginTokens {
            signer: Signer::load(&entry.issuer, Some(&entry.audience), entry.expiry, &entry.keys, signing, reveal)?,
            tenant_keys: entry.per_tenant_keys.then(|| TenantKeys::new(&tables, &exchange.store, entry.expiry.0)),
            context_signer: exchange.context_signer.clone(),
        });
        Ok(Self {
            settings: entry.clone(),
            tokens,
            tables,
            exchange,
            tenants,
            revoker,
            passwords: PasswordChecker::new(),
        })
    }

    pub fn verifiers(&self) -> Vec<Arc<dyn LocalVerifier>> {
        let mut verifiers: Vec<Arc<dyn LocalVerifier>> = vec![self.tokens.clone()];
        if self.settings.api_keys {
            let index = ApiKeyIndex::new(self.tables.clone(), self.exchange.store.clone());
            let (directory, tokens) = (self.exchange.directory.clone(), self.tokens.clone());
            verifiers.push(Arc::new(ApiKeyVerifier { index, directory, tokens }));
        }
        verifiers
    }
}
