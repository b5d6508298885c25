//! Local accounts, for deployments with no identity provider: passwords, sessions, API keys and tenant keys.
//!
//! What every deployment runs does not import this module. It accepts its credentials through [`LocalVerifier`].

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

pub use api_keys::ApiKeys;
pub use encryption::Keys as EncryptionKeys;
pub use login::{LoginRequest, PasswordLogin};
pub use password_change::{PasswordChange, PasswordChangeRequest};
pub use sessions::{Sessions, Tokens};
pub use tables::{AccountTables, ApiKey, NewSecret};

/// The services that the `login` setting turns on.
pub struct Accounts {
    pub login: Arc<PasswordLogin>,
    pub password_change: Arc<PasswordChange>,
    pub sessions: Arc<Sessions>,
    pub tokens: Arc<LoginTokens>,
    pub api_keys: Option<Arc<ApiKeys>>,
    pub verifiers: Vec<Arc<dyn LocalVerifier>>,
    /// Where their endpoints are.
    pub path: String,
}

impl Accounts {
    /// Accounts share the exchange's directory, store, rate limiter and metrics.
    pub fn load(
        entry: &LoginEntry,
        settings: &SignerSettings,
        tables: Option<&Arc<AccountTables>>,
        exchange: &Arc<Exchange>,
        tenants: &Arc<TenantCache>,
        revoker: &Arc<Revoker>,
        reveal: Reveal,
    ) -> Result<Self, ConfigError> {
        let Exchange { directory, store, limiter, metrics, context_signer, .. } = &**exchange;
        let tables =
            tables.ok_or(ConfigError::new("", "local accounts need our own tables: a database with no `queries`"))?;
        ensure(
            entry.keys.is_empty() == entry.per_tenant_keys,
            "",
            "give `keys` or `per_tenant_keys: true`, and not both",
        )?;
        ensure(
            !entry.select_branch || context_signer.is_some(),
            "select_branch",
            "this needs `context_token`, which signs branch tokens",
        )?;
        let fits = entry.refresh_expiry >= entry.expiry && entry.refresh_expiry.0 < settings.revocation_ttl;
        ensure(fits, "refresh_expiry", "this must be `expiry` or more, and less than `revocation_ttl`")?;
        let word =
            |it: &str| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        ensure(
            entry.path.strip_prefix('/').is_some_and(|it| it.split('/').all(word)),
            "path",
            "expected a path such as /api/v1/auth",
        )?;

        let tokens = Arc::new(LoginTokens {
            signer: Signer::load(&entry.issuer, Some(&entry.audience), entry.expiry, &entry.keys, settings, reveal)?,
            tenant_keys: entry.per_tenant_keys.then(|| TenantKeys::new(tables, store, entry.expiry.0)),
            context_signer: context_signer.clone(),
        });
        let sessions = Arc::new(Sessions {
            tokens: tokens.clone(),
            exchange: exchange.clone(),
            directory: directory.clone(),
            store: store.clone(),
            limiter: limiter.clone(),
            metrics: metrics.clone(),
            revoker: revoker.clone(),
            refresh_expiry: entry.refresh_expiry.0.as_secs(),
            select_branch: entry.select_branch,
        });
        let passwords = Arc::new(PasswordChecker::new());
        let password_change = Arc::new(PasswordChange {
            tables: tables.clone(),
            revoker: revoker.clone(),
            store: store.clone(),
            passwords: passwords.clone(),
            limiter: limiter.clone(),
            metrics: metrics.clone(),
        });
        let login = Arc::new(PasswordLogin {
            tables: tables.clone(),
            directory: directory.clone(),
            tenants: tenants.clone(),
            store: store.clone(),
            passwords,
            sessions: sessions.clone(),
            limiter: limiter.clone(),
            metrics: metrics.clone(),
        });
        let mut verifiers: Vec<Arc<dyn LocalVerifier>> = vec![tokens.clone()];
        let mut api_keys = None;
        if entry.api_keys {
            verifiers.push(Arc::new(ApiKeyVerifier {
                index: Arc::new(ApiKeyIndex::new(tables.clone(), store.clone())),
                directory: directory.clone(),
                tokens: tokens.clone(),
            }));
            api_keys = Some(Arc::new(ApiKeys {
                tables: tables.clone(),
                directory: directory.clone(),
                store: store.clone(),
                limiter: limiter.clone(),
                revoker: revoker.clone(),
                metrics: metrics.clone(),
            }));
        }
        Ok(Self { login, password_change, sessions, tokens, api_keys, verifiers, path: entry.path.clone() })
    }
}
