//! Each tenant's own signing key. None ever leaves the issuer.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use serde_json::Value;

use super::tables::{AccountTables, Retirement};
use crate::{
    issuer::{
        activity::Activity,
        caller::invalid_identity,
        directory::{CachedList, DirectoryError, Tenants},
        outage,
        store::{List, Store},
        unix_now,
    },
    response::Refusal,
    token::{
        Algorithm, Id, Jws, TokenError, VerifyingKey,
        signing::{CryptoError, SigningKey, generate},
    },
};

struct LoadedKey {
    key: SigningKey,
    /// When the key stops verifying. Only a key with no such time signs.
    retires_at: Option<u64>,
}

struct KeyRing {
    tenants: Tenants,
    /// Each tenant's keys, or the reason why one of them cannot be read.
    keys: HashMap<Id, Result<Vec<LoadedKey>, String>>,
}

impl KeyRing {
    async fn read(tables: Arc<AccountTables>) -> Result<Self, DirectoryError> {
        let mut ring = Self { tenants: Tenants::read(tables.database.clone()).await?, keys: HashMap::new() };
        for stored in
            tables.tenant_keys().await?.into_iter().filter(|it| it.retires_at.is_none_or(|at| unix_now() < at))
        {
            let key = stored.secret.and_then(|secret| SigningKey::load(Algorithm::Hs512, Some(stored.id), &secret));
            match (ring.keys.entry(stored.tenant).or_insert(Ok(Vec::new())), key) {
                (Ok(keys), Ok(key)) => keys.push(LoadedKey { key, retires_at: stored.retires_at }),
                (keys, Err(cause)) => *keys = Err(cause),
                (Err(_), _) => {}
            }
        }
        Ok(ring)
    }

    /// A key that cannot be read is an outage for its tenant. It must not pass for a key that does not exist.
    fn keys_of(&self, tenant: &Id) -> Result<&[LoadedKey], Refusal> {
        self.tenants.active(tenant).filter(|it| it.id == *tenant).ok_or_else(Refusal::tenant_forbidden)?;
        self.keys.get(tenant).map_or(Ok(&[]), |it| it.as_deref().map_err(|cause| outage("tenant's key", cause)))
    }
}

pub struct TenantKeys {
    tables: Arc<AccountTables>,
    ring: CachedList<KeyRing>,
    store: Arc<Store>,
}

impl TenantKeys {
    pub(super) fn new(tables: &Arc<AccountTables>, store: &Arc<Store>, login_expiry: Duration) -> Self {
        let (tables, source) = (tables.clone(), tables.clone());
        let ring = CachedList::new(
            List::Tenants,
            Some(move || KeyRing::read(source.clone())),
            store.clone(),
            Some(login_expiry),
        );
        Self { tables, ring, store: store.clone() }
    }

    /// Runs for as long as the issuer does, so that an idle one also has a copy when an outage begins.
    pub async fn keep_fresh(&self, activity: &Activity) {
        loop {
            activity.pause(Duration::from_secs(if self.ring.get().await.is_ok() { 1 } else { 5 })).await;
        }
    }

    /// The keys of the one tenant that the token claims to be from.
    pub(super) async fn verifying_keys(&self, jws: &Jws<'_>) -> Result<Vec<VerifyingKey>, Refusal> {
        let claim = |name| jws.unverified.get(name).and_then(Value::as_str).and_then(Id::new);
        // If the two claims could differ, one tenant's key could sign for another tenant's user.
        let claimed = claim("tenant_guid").filter(|it| claim("tenant").as_ref() == Some(it));
        let claimed =
            claimed.ok_or_else(|| invalid_identity(TokenError::claim("tenant_guid", "must equal `tenant`")))?;
        let ring = self.ring.get().await?;
        let keys = ring.keys_of(&claimed)?;
        let mut now = unix_now();
        if keys.iter().any(|it| it.retires_at.is_some()) {
            // A slow clock here must not keep a retired key in use.
            now = now.max(self.store.time().await?);
        }
        let in_use = keys.iter().filter(|it| it.retires_at.is_none_or(|at| now < at));
        Ok(in_use.map(|it| it.key.verifying.clone()).collect())
    }

    /// Calls `sign` with the tenant's current key, which is made on first use.
    pub(super) async fn with_signing_key(
        &self,
        tenant: &Id,
        sign: impl Fn(&SigningKey) -> Result<String, Refusal>,
    ) -> Result<String, Refusal> {
        for _ in 0..2 {
            let ring = self.ring.get().await?;
            if let Some(LoadedKey { key, .. }) = ring.keys_of(tenant)?.iter().find(|it| it.retires_at.is_none()) {
                return sign(key);
            }
            // Two issuers may both get here. Then the tenant has two keys, and both verify.
            self.tables.add_tenant_key(tenant, &generate(Algorithm::Hs512)?, None).await?;
            self.store.announce(List::Tenants).await?;
        }
        Err(CryptoError.into())
    }

    /// Makes `secret` the tenant's signing key. Its old keys verify for `overlap` more seconds.
    pub async fn rotate(&self, tenant: &Id, secret: &str, overlap: u64) -> anyhow::Result<()> {
        VerifyingKey::from_secret(Algorithm::Hs512, None, secret).map_err(|why| anyhow!(why))?;
        let (own, others): (Vec<_>, Vec<_>) =
            self.tables.tenant_keys().await?.into_iter().partition(|it| it.tenant == *tenant);
        // A leaked key must be replaceable while Redis is down.
        let now = self.store.time().await.unwrap_or_else(|_| unix_now());
        // An old key that cannot be read would give the tenant 503 for the whole overlap.
        let mut kept = own.iter().filter(|it| overlap > 0 && it.retires_at.is_none_or(|at| now < at));
        if let Some(cause) = kept.find_map(|it| it.secret.as_ref().err()) {
            anyhow::bail!("{cause}, or give the tenant's old keys up with `--overlap 0s`; nothing was changed");
        }
        let shared = others.iter().any(|key| key.secret.as_deref() == Ok(secret));
        anyhow::ensure!(!shared, "another tenant has this key");
        self.tables.add_tenant_key(tenant, secret, Some(Retirement { now, overlap })).await?;
        Ok(())
    }

    /// Tells running issuers of the key that [`Self::rotate`] stored.
    pub async fn announce_rotation(&self) -> anyhow::Result<()> {
        let announced = self.store.announce(List::Tenants).await;
        announced.context("the key is stored, but running issuers were not told; they will find it within 5s")
    }
}
