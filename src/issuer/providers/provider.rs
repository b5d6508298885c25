//! One entry of `tokens`: an identity provider, and how its tokens are verified.

use std::{sync::Once, time::Duration};

use super::{
    discovery::OidcDiscovery,
    fetched_keys::{FetchedKeys, Realm},
    introspection::{Introspection, Unanswered},
};
use crate::{
    issuer::{
        outage,
        outbound::{self, Failure, Outbound, parse_url},
    },
    response::{Refusal, TokenRole},
    settings::{ConfigError, Reveal, ensure},
    token::{
        Claims, JwksEntry, Jws, KeySource, Modules, TokenEntry, TokenError, TokenKind, Verifier, VerifyingKey,
        jwks::{self, Jwks},
        key_sets::{Admission, FetchError, KeyMiss},
        realm::{fill_template, is_in_host, split_template},
    },
};

pub struct Provider {
    pub name: String,
    pub verifier: Verifier,
    pub(super) keys: ProviderKeys,
    jwks_timeout: Duration,
    pub(super) introspection: Option<Introspection>,
    pub(super) outbound: Outbound,
    discovery: OidcDiscovery,
    warned_of_undated: Once,
}

pub(super) enum ProviderKeys {
    Fixed(Vec<VerifyingKey>),
    Fetched {
        /// The JWKS's address. `None` has it discovered.
        uri: Option<String>,
        fetched: FetchedKeys,
    },
}

impl Provider {
    pub fn load(
        name: &str,
        entry: &TokenEntry,
        modules: &Modules,
        outbound: &Outbound,
        reveal: Reveal,
    ) -> Result<Self, ConfigError> {
        ensure(entry.kind == TokenKind::Identity, "kind", "the issuer takes only identity entries")?;
        ensure(entry.header() == "authorization", "header", "the issuer reads identity tokens from Authorization")?;
        ensure(entry.remote == entry.introspection.is_some(), "", "`remote: true` and `introspection` go together")?;
        let verifier = Verifier::new(entry, modules)?;
        ensure(!entry.remote || !verifier.has_realms(), "issuer", "{tenant} cannot be used with introspection")?;
        let url = |text: &str, path: &str| parse_url(text).map_err(|why| ConfigError::new(path, why));
        let mut warnings = Vec::new();
        let keys = match entry.key_source(reveal, &mut warnings)? {
            KeySource::Fixed(keys) => ProviderKeys::Fixed(keys),
            KeySource::Jwks(jwks) => {
                url(&jwks.uri, "jwks.uri")?;
                ProviderKeys::Fetched { uri: Some(jwks.uri.clone()), fetched: FetchedKeys::new(jwks.refresh.0) }
            }
            KeySource::Remote | KeySource::Unstated => {
                let discoverable = entry.remote || parse_url(&entry.issuer).is_ok() && !is_in_host(&entry.issuer);
                ensure(discoverable, "", "give `keys` or `jwks`, since `issuer` is no address to discover them from")?;
                ProviderKeys::Fetched { uri: None, fetched: FetchedKeys::new(JwksEntry::default_refresh().0) }
            }
        };
        warnings.iter().for_each(|warning| tracing::warn!(entry = name, "{warning}"));
        let introspection = entry.introspection.as_ref().map(|it| {
            let uri = it.uri.as_deref().map(|uri| url(uri, "introspection.uri")).transpose()?;
            let secret =
                it.client_secret.text(reveal).map_err(|why| ConfigError::new("introspection.client_secret", why))?;
            Ok::<_, ConfigError>(Introspection::new(uri, it.clone(), secret))
        });
        let (introspection, outbound) = (introspection.transpose()?, outbound.clone());
        let jwks_timeout = entry.jwks.as_ref().map_or(JwksEntry::default_timeout(), |it| it.timeout).0;
        Ok(Self {
            name: name.into(),
            verifier,
            keys,
            jwks_timeout,
            introspection,
            outbound,
            discovery: OidcDiscovery::default(),
            warned_of_undated: Once::new(),
        })
    }

    pub fn is_remote(&self) -> bool {
        self.introspection.is_some()
    }

    pub(super) fn has_keys_by_realm(&self) -> bool {
        match &self.keys {
            ProviderKeys::Fetched { uri, .. } => {
                split_template(uri.as_deref().unwrap_or(&self.verifier.issuer)).is_some()
            }
            ProviderKeys::Fixed(_) => false,
        }
    }

    /// Runs `check` with the keys that could have signed a token, fetching them if need be.
    pub async fn with_keys<T>(
        &self,
        jws: &Jws<'_>,
        admission: Admission,
        check: &impl Fn(&[VerifyingKey]) -> Result<T, TokenError>,
    ) -> Result<T, KeyMiss> {
        let fetched = match &self.keys {
            ProviderKeys::Fixed(keys) => return check(keys).map_err(KeyMiss::BadToken),
            ProviderKeys::Fetched { fetched, .. } => fetched,
        };
        if self.is_remote() {
            // Its access tokens are introspected, so its keys are not needed until a logout token comes.
            fetched.keep_shared();
        }
        fetched.check(&self.realm_of(jws), admission, jws, check).await
    }

    pub(super) fn realm_of(&self, jws: &Jws) -> Realm {
        self.verifier.realm(jws.claimed_issuer()?).filter(|_| self.has_keys_by_realm()).map(Into::into)
    }

    /// Runs for as long as the issuer does.
    pub async fn keep_keys_fresh(&self) {
        let ProviderKeys::Fetched { fetched, .. } = &self.keys else { return };
        if !self.is_remote() && !self.has_keys_by_realm() {
            fetched.keep_shared();
        }
        fetched.keep_fresh(&self.name, |realm| self.fetch_keys(realm)).await;
    }

    pub(super) async fn fetch_keys(&self, realm: Realm) -> Result<Jwks, (FetchError, String)> {
        let in_realm = |template: &str| fill_template(template, realm.as_deref().unwrap_or_default());
        let failed = |cause: Failure| (cause.kind(), cause.to_string());
        let uri = match &self.keys {
            ProviderKeys::Fetched { uri: Some(uri), .. } => parse_url(&in_realm(uri)).map_err(Into::into),
            // Realms are many, and their documents are not worth keeping.
            _ if realm.is_some() => {
                OidcDiscovery::default().endpoint(&self.outbound, &in_realm(&self.verifier.issuer), "jwks_uri").await
            }
            _ => self.discovery.endpoint(&self.outbound, &self.verifier.issuer, "jwks_uri").await,
        };
        let body = outbound::fetch(self.outbound.0.get(uri.map_err(failed)?).timeout(self.jwks_timeout)).await;
        if body.is_err() {
            self.discovery.note_failure().await;
        }
        body.and_then(|body| Ok(jwks::parse(&body)?)).map_err(failed)
    }

    /// The token's claims, if the provider says that it is an active access token.
    pub async fn introspect(&self, token: &str) -> Result<Claims, Refusal> {
        let claims = self.ask(token).await.map_err(|why| match why {
            Unanswered::BadToken(error) => Refusal::bad_token(TokenRole::Identity, &error),
            Unanswered::Failed(cause) => outage("identity provider", format!("tokens.{}: {cause}", self.name)),
        })?;
        if is_undated(&claims) {
            self.warned_of_undated.call_once(|| tracing::warn!(entry = self.name, "an introspection reply {UNDATED}"));
        }
        Ok(claims)
    }

    pub(super) async fn ask(&self, token: &str) -> Result<Claims, Unanswered> {
        let introspection = self.introspection.as_ref().ok_or(Unanswered::BadToken(TokenError::Rejected))?;
        let uri = match &introspection.uri {
            Some(uri) => Ok(uri.clone()),
            None => self.discovery.endpoint(&self.outbound, &self.verifier.issuer, "introspection_endpoint").await,
        };
        let reply = match uri {
            Ok(uri) => introspection.ask(&self.outbound, uri, token).await,
            Err(why) => Err(format!("discovery failed: {why}; check `issuer`, or give `introspection.uri`").into()),
        };
        if matches!(reply, Err(Unanswered::Failed(_))) {
            self.discovery.note_failure().await;
        }
        let mut claims = reply?;
        claims.entry("iss").or_insert_with(|| (*self.verifier.issuer).into());
        Ok(claims)
    }
}

pub(super) const UNDATED: &str = "has no `iat`, `nbf` or `auth_time`, so revoking a user's identity tokens refuses their \
    later ones too, for all of `revocation_ttl` (30 days by default); have the provider add `iat`";

pub(super) fn is_undated(claims: &Claims) -> bool {
    !["iat", "nbf", "auth_time"].iter().any(|name| claims.get(*name).is_some_and(|it| it.is_number()))
}
