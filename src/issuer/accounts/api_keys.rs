//! API keys: long-lived identities with some of their owner's roles.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use serde_json::json;
use uuid::Uuid;

use super::{Accounts, api_key_index::ApiKeyIndex, tables::ApiKey, tokens::LoginTokens};
use crate::{
    issuer::{
        caller::{API_KEY_PREFIX, Caller, CredentialKind, LocalVerifier, invalid_identity},
        directory::{Directory, DirectoryError},
        signer::add_claims,
        status::UserAction,
        store::{API_KEY_ISSUER_SUFFIX, Holding, List, MICROS, Owner, Receipt, Revocation, Topic},
        unix_now,
        user::User,
    },
    response::{Code, Refusal},
    token::{
        Id, Jws, TokenError, TokenType, Verifier,
        signing::{fingerprint, random_text},
    },
};

const MAX_PER_USER: usize = 20;

impl Accounts {
    /// Returns the key and its secret. Only the secret's hash is stored, so it cannot be shown again.
    pub async fn create_key(
        &self,
        owner: &Caller,
        name: &str,
        roles: Vec<String>,
        lifetime: Option<u64>,
    ) -> Result<(ApiKey, String), Refusal> {
        let user = &owner.user()?;
        if !(1..=100).contains(&name.chars().count()) || name.contains('\0') {
            return Err(Refusal::new(Code::BadRequest, "A key's name has 1 to 100 characters."));
        }
        self.exchange.limiter.limit_user(UserAction::Exchange, user, false).await?;
        let held = self.exchange.directory.grants(user, Some(&roles)).await?.roles;
        if roles.iter().any(|role| !held.contains(role)) {
            return Err(Refusal::new(Code::PermissionForbidden, "A key can have only roles that its owner has."));
        }
        // A key would outlive the login that makes it, if Redis has forgotten that this login was ended.
        if let Some(journal) = &self.revoker.journal {
            journal.repair_now().await?;
        }
        let created_at = self.date_for_key(user).await?;
        let secret = format!("{API_KEY_PREFIX}{}", random_text::<32>()?);
        let key = ApiKey {
            id: Uuid::new_v4().into(),
            user: user.clone(),
            name: name.into(),
            hash: fingerprint(&secret),
            roles: held,
            created_at,
            expires_at: lifetime.map(|seconds| created_at + seconds),
        };
        if !self.tables.add_api_key(&key, MAX_PER_USER).await? {
            return Err(Refusal::new(Code::PermissionForbidden, "A user can have 20 keys; revoke one first."));
        }
        // If the owner was revoked meanwhile, that revocation ran too early to delete this key.
        if let Err(refusal) = self.exchange.store.ensure_active(&owner.identity).await {
            self.tables.database.execute("DELETE FROM authz_api_keys WHERE id = $1", &[&key.id]).await?;
            return Err(refusal);
        }
        self.exchange.store.announce(List::ApiKeys).await?;
        self.exchange.metrics.issued("api_key", user, &key.id, owner.token.profile().actor.as_ref());
        Ok((key, secret))
    }

    /// A key's date must be after its owner's earlier revocations, and not after any later one. So it is from Redis's
    /// clock, as theirs are.
    async fn date_for_key(&self, user: &User) -> Result<u64, Refusal> {
        let owners = [Owner::user(&user.id), Owner::user_in_tenant(user), Owner::tenant(&user.tenant)];
        let mut topics = Vec::from(owners.map(|owner| owner.topic(Holding::ApiKeys)));
        topics.push(Topic::Everyone);
        let marks = self.exchange.store.marks(&topics).await?;
        let Some(revoked) = marks.latest(&topics)? else { return Ok(marks.time) };
        if revoked / MICROS == marks.time {
            // The date has whole seconds, so the key waits for the next one to begin.
            tokio::time::sleep(Duration::from_micros(MICROS - revoked % MICROS)).await;
        }
        Ok(marks.time.max(revoked / MICROS + 1))
    }

    pub async fn list_keys(&self, owner: &Caller) -> Result<Vec<ApiKey>, Refusal> {
        Ok(self.tables.api_keys(&owner.user()?).await?)
    }

    pub async fn revoke_key(&self, owner: &Caller, id: &str) -> Result<Receipt, Refusal> {
        let keys = self.list_keys(owner).await?;
        let id = Id::new(id).filter(|id| keys.iter().any(|key| key.id == *id));
        let id = id.ok_or_else(|| Refusal::new(Code::NotFound, "The caller has no such key."))?;
        self.revoker.revoke(&[Revocation::ApiKey(id)], "self").await
    }
}

/// Authenticates a caller who presents a key.
pub struct ApiKeyVerifier {
    pub(super) index: ApiKeyIndex,
    pub(super) directory: Arc<Directory>,
    pub(super) tokens: Arc<LoginTokens>,
}

impl ApiKeyVerifier {
    /// A key's claims are made afresh each time, from the roles that its owner still has.
    async fn verify_key(&self, secret: &str) -> Result<Caller, Refusal> {
        let unknown = || invalid_identity(TokenError::Rejected);
        let signer = &self.tokens.signer;
        let key = self.index.find(fingerprint(secret)).await?.ok_or_else(unknown)?;
        // The time is taken first, so that a role which ends during the reading does not make the key look expired.
        let now = unix_now();
        let grants = self.directory.grants(&key.user, Some(&key.roles)).await.map_err(|error| match error {
            DirectoryError::NoSuchUser => unknown(),
            other => other.into(),
        })?;
        let issuer = format!("{}{API_KEY_ISSUER_SUFFIX}", signer.issuer);
        let expires_at = key.expires_at.unwrap_or(u64::MAX).min(grants.expiry(now + signer.expiry));
        let mut claims = self.tokens.identity_claims(&key.user, &grants);
        add_claims(&mut claims, json!({"iss": issuer, "jti": key.id, "iat": key.created_at, "exp": expires_at}));
        let claims = serde_json::from_value(claims).map_err(|_| unknown())?;
        let verifier = Verifier { issuer: issuer.into(), ..signer.verifier(TokenType::Identity) };
        let token = verifier.check_claims(&claims, now).map_err(invalid_identity)?;
        Ok(Caller::new(token, claims, CredentialKind::ApiKey))
    }
}

impl LocalVerifier for ApiKeyVerifier {
    fn verify<'a>(&'a self, text: &'a str, _: Option<&'a Jws<'a>>) -> BoxFuture<'a, Result<Option<Caller>, Refusal>> {
        Box::pin(async move {
            if text.starts_with(API_KEY_PREFIX) { self.verify_key(text).await.map(Some) } else { Ok(None) }
        })
    }
}
