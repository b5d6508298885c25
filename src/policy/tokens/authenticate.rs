//! Finds a rule's tokens in the request and verifies them.

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::{
    cache::{CachedToken, TokenCache},
    carriers::given_twice,
    source::{SourceId, Upstream},
};
use crate::{
    policy::{
        Check, Credential, JwksAddress, Now, Policy, Request, Rule, SourceKeys, TokenSource, config::RsaVerifier,
        rule::RequiredToken,
    },
    response::{Code, Refusal},
    token::{
        Claims, HostRsa, Jws, TokenError, Verifier, VerifyingKey,
        jwks::Jwks,
        key_sets::{FetchError, KeyMiss, KeySets},
    },
};

/// Why a token cannot be checked yet.
pub(in crate::policy) enum Blocked {
    /// Its keys are being fetched.
    Fetching(JwksAddress),
    /// Its realm's keys, which would be refreshed this often, have never been fetched.
    UntriedRealm(JwksAddress, Duration),
}

/// The keys that a worker has fetched and the tokens that it has verified, for all its configurations.
pub struct Authenticator {
    verified: TokenCache,
    /// Each provider has its own room and allowance, so one that hangs holds up no other.
    key_sets: HashMap<Upstream, KeySets<JwksAddress>>,
    sources: HashSet<SourceId>,
    host_rsa: HostRsa,
    /// Signatures checked so far.
    pub verifications: u64,
}

impl Authenticator {
    pub fn new(host_rsa: HostRsa) -> Self {
        let (key_sets, sources) = Default::default();
        Self { verified: TokenCache::new(0), key_sets, sources, host_rsa, verifications: 0 }
    }

    /// Keeps the keys and tokens that one of these policies can use, and drops the rest.
    pub fn configure(&mut self, policies: &[&Policy]) {
        let sources = || policies.iter().flat_map(|policy| &policy.sources);
        let mut refreshes = HashMap::<&JwksAddress, Duration>::default();
        for source in sources() {
            if let SourceKeys::Jwks { address, refresh } = &source.keys {
                refreshes.entry(address).and_modify(|shortest| *shortest = *refresh.min(shortest)).or_insert(*refresh);
            }
        }
        self.key_sets.retain(|upstream, _| refreshes.keys().any(|it| it.upstream() == *upstream));
        for sets in self.key_sets.values_mut() {
            sets.retain(|address| refreshes.get(&address.in_realm(None)).copied());
        }
        for (address, refresh) in refreshes.into_iter().filter(|(address, _)| !address.has_realms()) {
            self.key_sets_of(address).keep(address.clone(), refresh);
        }
        let before = std::mem::replace(&mut self.sources, sources().map(|source| source.id).collect());
        if !before.is_subset(&self.sources) {
            self.verified.retain(|entry| self.sources.contains(&entry.credential.source));
        }
        self.verified.set_budget(policies.iter().map(|policy| policy.limits.token_cache.0).max().unwrap_or(0));
    }

    /// Checks the token that the request has for one of its rule's requirements. A request that `arrived`
    /// before the keys were last fetched does not have them fetched again.
    pub(in crate::policy) fn check(
        &mut self,
        policy: &Policy,
        (rule, required): (&Rule, &RequiredToken),
        request: &Request,
        arrived: Duration,
        now: Now,
    ) -> Result<Check, Blocked> {
        // The first token that is found counts. Every source that finds the same one is a candidate for it.
        let (mut found, mut candidates) = (None, SmallVec::<[&TokenSource; 4]>::new());
        for source in policy.sources_of(required) {
            let token = match policy.find_token(source, rule, request) {
                Ok(Some((_, token))) => token,
                Ok(None) => continue,
                Err(refusal) => return Ok(Check::Failed(refusal)),
            };
            if found.as_ref().is_none_or(|first| *first == token) {
                candidates.push(source);
                found = Some(token);
            } else if candidates.iter().any(|it| it.header == source.header) {
                return Ok(Check::Failed(given_twice(&source.header)));
            }
        }
        let Some((first, token)) = candidates.first().zip(found.as_deref()) else { return Ok(Check::Absent) };
        let failed = |error| Check::Failed(Refusal::bad_token(first.role(), &error));
        let (size, limit) = (token.len(), policy.limits.token_size.0);
        if size > limit {
            return Ok(failed(TokenError::TooLarge { size, limit }));
        }

        // Another rule may have verified it under an entry that this rule would not pick for it.
        let mut unrivalled = candidates.iter().filter(|_| !required.shares_issuer);
        if let Some(check) = unrivalled.find_map(|source| self.cached(source, token, now)) {
            return Ok(check);
        }
        let Ok(text) = str::from_utf8(token) else { return Ok(failed(TokenError::Malformed("it is not text"))) };
        match Jws::parse(text) {
            Ok(jws) => match Verifier::pick(candidates.iter(), |it| &it.verifier, &jws.unverified) {
                Some(source) => {
                    self.cached(source, token, now).map_or_else(|| self.verify(policy, source, &jws, arrived, now), Ok)
                }
                None => Ok(failed(TokenError::WrongIssuer)),
            },
            Err(_) if candidates.iter().any(|it| it.is_remote()) => Ok(Check::Remote(text.into())),
            Err(error) => Ok(failed(error)),
        }
    }

    fn cached(&mut self, source: &TokenSource, token: &[u8], now: Now) -> Option<Check> {
        let CachedToken { token, credential, .. } = self.verified.get(source.id, token)?;
        Some(match credential.validity.check(now.unix) {
            _ if source.is_remote() => Check::Remote(token.clone()),
            Ok(()) => Check::Passed(credential.clone()),
            Err(error) => Check::Failed(Refusal::bad_token(source.role(), &error)),
        })
    }

    /// Checks the signature and the claims of a token that is not cached.
    fn verify(
        &mut self,
        policy: &Policy,
        source: &TokenSource,
        jws: &Jws,
        arrived: Duration,
        now: Now,
    ) -> Result<Check, Blocked> {
        let (keys, fetched_from) = match &source.keys {
            SourceKeys::Fixed(keys) => (keys.as_slice(), None),
            SourceKeys::Jwks { address, refresh } => {
                let address = address.in_realm(jws.claimed_issuer().and_then(|issuer| source.verifier.realm(issuer)));
                (keys_at(&self.key_sets, &address), Some((address, *refresh)))
            }
            SourceKeys::Remote => return Ok(Check::Remote(jws.text.into())),
        };
        self.verifications += 1;
        let host_rsa = (policy.rsa == RsaVerifier::Host).then_some(self.host_rsa);
        let failed = |error| Ok(Check::Failed(Refusal::bad_token(source.role(), &error)));
        match (source.verifier.verify(jws, keys, host_rsa, now.unix), fetched_from) {
            (Ok(verified), fetched_from) => {
                let (credential, key_set) =
                    (Arc::new(Credential::new(source.id, verified)), fetched_from.map(|(address, _)| address));
                key_set.iter().for_each(|address| self.key_sets_of(address).note_use(address, now.steady));
                self.verified.insert(CachedToken {
                    token: jws.text.into(),
                    credential: credential.clone(),
                    key_set,
                    remote_claims: None,
                });
                Ok(Check::Passed(credential))
            }
            (Err(error), None) => failed(error),
            (Err(error), Some((address, refresh))) => {
                match self.key_sets_of(&address).on_miss(&address, jws, error, arrived) {
                    KeyMiss::BadToken(error) => failed(error),
                    KeyMiss::Refetch => Err(Blocked::Fetching(address)),
                    KeyMiss::UntriedRealm => Err(Blocked::UntriedRealm(address, refresh)),
                    KeyMiss::Unavailable(why) => Ok(Check::Failed(Refusal::new(Code::Unavailable, why))),
                }
            }
        }
    }

    /// Holds the claims of a token that the issuer has verified against the entries that a rule accepts.
    pub(in crate::policy) fn remote_credential(
        &mut self,
        policy: &Policy,
        required: &RequiredToken,
        token: &Arc<str>,
        claims: &Arc<str>,
        now: Now,
    ) -> Result<Arc<Credential>, TokenError> {
        let sources = policy.sources_of(required).filter(|source| source.is_remote());
        for source in sources.clone().filter(|_| !required.shares_issuer) {
            let current = |entry: &&CachedToken| entry.remote_claims.as_ref().is_some_and(|it| Arc::ptr_eq(it, claims));
            if let Some(CachedToken { credential, .. }) = self.verified.get(source.id, token.as_bytes()).filter(current)
            {
                return credential.validity.check(now.unix).map(|()| credential.clone());
            }
        }
        let parsed: Claims = serde_json::from_str(claims).map_err(|_| TokenError::Rejected)?;
        let source = Verifier::pick(sources, |it| &it.verifier, &parsed);
        let source = source.ok_or(TokenError::WrongIssuer)?;
        let credential = Arc::new(Credential::new(source.id, source.verifier.check_claims(&parsed, now.unix)?));
        let remote_claims = Some(claims.clone());
        self.verified.insert(CachedToken {
            token: token.clone(),
            credential: credential.clone(),
            key_set: None,
            remote_claims,
        });
        Ok(credential)
    }

    /// Takes the result of a fetch. Gives what an operator should be told of the key set, if anything.
    pub fn update_keys(
        &mut self,
        address: &JwksAddress,
        asked_at: Duration,
        fetched: Result<Jwks, FetchError>,
    ) -> Option<String> {
        let update = self.key_sets_of(address).finish_fetch(address, asked_at, fetched);
        // No token outlives its key. Withdrawals are rare enough to verify all of the set's tokens again.
        if update.key_withdrawn {
            self.verified.retain(|entry| entry.key_set.as_ref() != Some(address));
        }
        update.complaint
    }

    /// Drops the realms that are no longer in use. Their tokens go too, since nothing would tell of a withdrawn key.
    pub fn evict_realms(&mut self, now: Duration) {
        if self.key_sets.values_mut().map(|sets| sets.evict(now)).filter(|has_evicted| *has_evicted).count() > 0 {
            self.verified
                .retain(|entry| entry.key_set.as_ref().is_none_or(|it| !keys_at(&self.key_sets, it).is_empty()));
        }
    }

    pub fn key_sets_of(&mut self, address: &JwksAddress) -> &mut KeySets<JwksAddress> {
        self.key_sets.entry(address.upstream()).or_default()
    }

    /// The key sets to fetch now. Call [`Self::update_keys`] for each.
    pub fn begin_fetches(&mut self, now: Duration) -> Vec<JwksAddress> {
        self.key_sets.values_mut().flat_map(|sets| sets.begin_fetches(now)).collect()
    }

    pub fn has_provider(&self, upstream: Upstream) -> bool {
        self.key_sets.contains_key(&upstream)
    }

    pub fn failing_key_sets(&self) -> usize {
        self.key_sets.values().map(KeySets::failing).sum()
    }

    pub fn bytes(&self) -> usize {
        self.verified.bytes()
    }
}

fn keys_at<'a>(key_sets: &'a HashMap<Upstream, KeySets<JwksAddress>>, address: &JwksAddress) -> &'a [VerifyingKey] {
    key_sets.get(&address.upstream()).map_or(&[], |sets| sets.keys(address))
}
