//! Signs and verifies the tokens of local logins.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::tenant_keys::TenantKeys;
use crate::{
    issuer::{
        caller::{Caller, CredentialKind, LocalVerifier, invalid_identity},
        directory::Grants,
        signer::{Signer, add_claims},
        unix_now,
        user::User,
    },
    response::Refusal,
    token::{Id, Jws, TokenType, signing::verify_rsa},
};

pub struct LoginTokens {
    pub signer: Signer,
    /// With `per_tenant_keys`, these sign and verify in place of the signer's keys.
    pub tenant_keys: Option<TenantKeys>,
    /// The signer with which the exchange signs branch tokens.
    pub(super) context_signer: Option<Arc<Signer>>,
}

impl LoginTokens {
    /// The claims that every token of a login has.
    pub(super) fn base_claims(&self, User { tenant, id: user }: &User) -> Value {
        let mut claims = json!({"iss": self.signer.issuer, "aud": self.signer.audience, "sub": user, "tenant": tenant});
        add_claims(&mut claims, json!({"tenant_guid": self.tenant_keys.as_ref().and(Some(tenant))}));
        claims
    }

    pub(super) fn identity_claims(&self, user: &User, grants: &Grants) -> Value {
        let mut claims = self.base_claims(user);
        add_claims(&mut claims, grants.person_claims());
        add_claims(&mut claims, json!({"typ": "Bearer", "permissions": grants.permissions}));
        claims
    }

    pub(super) async fn sign(&self, tenant: &Id, claims: &Value) -> Result<String, Refusal> {
        let sign = |key: &_| self.signer.sign(key, claims, || "the user's roles and permissions".to_owned());
        match &self.tenant_keys {
            Some(tenant_keys) => tenant_keys.with_signing_key(tenant, sign).await,
            None => sign(self.signer.current_key()?),
        }
    }

    /// Verifies an expired token as if it had one second left. This is only for ending its login.
    pub(super) async fn verify_expired(&self, token: &str) -> Result<Option<Caller>, Refusal> {
        let Ok(jws) = Jws::parse(token) else { return Ok(None) };
        let Some(expiry) = jws.unverified.get("exp").and_then(Value::as_u64) else { return Ok(None) };
        self.verify_jws(&jws, expiry.saturating_sub(1)).await
    }

    async fn verify_jws(&self, jws: &Jws<'_>, now: u64) -> Result<Option<Caller>, Refusal> {
        let token_type = TokenType::of(&jws.unverified, Default::default()).0;
        let (signer, kind) = match (token_type, self.context_signer.as_deref()) {
            (TokenType::Identity, _) => (&self.signer, CredentialKind::Login),
            (TokenType::Account, _) => (&self.signer, CredentialKind::Account),
            (TokenType::Branch, Some(context_signer)) => (context_signer, CredentialKind::Branch),
            _ => return Ok(None),
        };
        if jws.claimed_issuer() != Some(&signer.issuer) {
            return Ok(None);
        }
        let keys = match &self.tenant_keys {
            Some(tenant_keys) if kind != CredentialKind::Branch => tenant_keys.verifying_keys(jws).await?,
            _ => signer.verifying_keys(),
        };
        let token = signer.verifier(token_type).verify(jws, &keys, Some(verify_rsa), now).map_err(invalid_identity)?;
        let mut caller = Caller::new(token, jws.unverified.clone(), kind);
        if kind == CredentialKind::Branch {
            // A branch token has the `iss` of context tokens, but is active only as long as its login is.
            caller.identity.issuer = self.signer.issuer.as_str().into();
        }
        Ok(Some(caller))
    }
}

impl LocalVerifier for LoginTokens {
    fn verify<'a>(&'a self, _: &'a str, jws: Option<&'a Jws<'a>>) -> BoxFuture<'a, Result<Option<Caller>, Refusal>> {
        Box::pin(async move {
            let Some(jws) = jws else { return Ok(None) };
            self.verify_jws(jws, unix_now()).await
        })
    }
}
