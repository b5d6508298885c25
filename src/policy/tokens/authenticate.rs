//! Finds a rule's tokens in the request and verifies them.

use std::{borrow::Cow, sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use smallvec::{SmallVec, smallvec};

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
    response::{Code, Refusal, TokenRole},
    token::{
        Claims, HostRsa, Jws, TokenError, Verified, Verifier, VerifyingKey,
        jwks::Jwks,
        key_sets::{FetchError, KeyMiss, KeySets},
    },
};

/// Why a token cannot be checked yet.
pub(in crate::policy) enum Blocked {
    /// The token's keys are being fetched.
    Fetching(JwksAddress),
    /// The keys of the token's realm have never been fetched. `refresh` is how often they would be.
    UntriedRealm { address: JwksAddress, refresh: Duration },
}

/// A token as the request has it, not yet verified.
struct Presented<'a> {
    token: Cow<'a, [u8]>,
    /// Whether it is presented as an identity token or as a grant.
    role: TokenRole,
    /// The sources that look for their tokens where this one was found. One of them must verify it.
    candidates: SmallVec<[&'a TokenSource; 4]>,
}

impl<'a> Presented<'a> {
    /// Finds the token for one of a rule's requirements. If the sources look in different headers, the first source
    /// that finds a token decides. Two different tokens for one header are refused.
    fn find(
        policy: &'a Policy,
        rule: &Rule,
        required: &'a RequiredToken,
        request: &Request<'a>,
    ) -> Result<Option<Self>, Refusal> {
        let mut presented: Option<Self> = None;
        for source in policy.sources_of(required) {
            let Some((_, token)) = policy.find_token(source, rule, request)? else { continue };
            match &mut presented {
                None => presented = Some(Self { token, role: source.role(), candidates: smallvec![source] }),
                Some(first) if first.token == token => first.candidates.push(source),
                Some(first) if first.candidates.iter().any(|earlier| earlier.header == source.header) => {
                    return Err(given_twice(&source.header));
                }
                Some(_) => {}
            }
        }
        Ok(presented)
    }
}

/// The keys that a worker has fetched and the tokens that it has verified, for all its configurations.
pub struct Authenticator {
    verified: TokenCache,
    /// Each provider has its own limits on fetches, so one that hangs holds up no other.
    key_sets: HashMap<Upstream, KeySets<JwksAddress>>,
    sources: HashSet<SourceId>,
    host_rsa: HostRsa,
    /// How many signatures have been checked.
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
        self.keep_key_sets_for(sources());
        let before = std::mem::replace(&mut self.sources, sources().map(|source| source.id).collect());
        if !before.is_subset(&self.sources) {
            self.verified.retain(|entry| self.sources.contains(&entry.credential.source));
        }
        self.verified.set_budget(policies.iter().map(|policy| policy.limits.token_cache.0).max().unwrap_or(0));
    }

    /// Keeps these sources' key sets, and drops all others. A set that several share is refreshed as often as the most
    /// demanding of them asks.
    fn keep_key_sets_for<'a>(&mut self, sources: impl Iterator<Item = &'a TokenSource>) {
        let mut refreshes = HashMap::<&JwksAddress, Duration>::default();
        for source in sources {
            if let SourceKeys::Jwks { address, refresh } = &source.keys {
                let shortest = refreshes.entry(address).or_insert(*refresh);
                *shortest = (*shortest).min(*refresh);
            }
        }
        self.key_sets.retain(|upstream, _| refreshes.keys().any(|address| address.upstream() == *upstream));
        for sets in self.key_sets.values_mut() {
            sets.retain(|address| refreshes.get(&address.in_realm(None)).copied());
        }
        for (address, refresh) in refreshes {
            // A realm's keys are fetched only once a token names the realm.
            if !address.has_realms() {
                self.key_sets_of(address).keep(address.clone(), refresh);
            }
        }
    }

    /// Finds and verifies the token for one of a rule's requirements. `arrived` is when the request came: keys that
    /// were fetched after that are not fetched again for it.
    pub(in crate::policy) fn check(
        &mut self,
        policy: &Policy,
        rule: &Rule,
        required: &RequiredToken,
        request: &Request,
        arrived: Duration,
        now: Now,
    ) -> Result<Check, Blocked> {
        let Presented { token, role, candidates } = match Presented::find(policy, rule, required, request) {
            Ok(Some(presented)) => presented,
            Ok(None) => return Ok(Check::Absent),
            Err(refusal) => return Ok(Check::Failed(refusal)),
        };
        let failed = |error| Ok(Check::Failed(Refusal::bad_token(role, &error)));
        let limit = policy.limits.token_size.0;
        if token.len() > limit {
            return failed(TokenError::TooLarge { size: token.len(), limit });
        }

        // A cached token usually needs no parsing. It does if two of the rule's sources share an issuer: another rule
        // may have cached it under the one that this rule would not pick.
        if !required.shares_issuer
            && let Some(check) = candidates.iter().find_map(|source| self.cached(source, &token, now))
        {
            return Ok(check);
        }
        let Ok(text) = str::from_utf8(&token) else { return failed(TokenError::Malformed("it is not text")) };
        let jws = match Jws::parse(text) {
            Ok(jws) => jws,
            // A remote token need not be a JWT. The issuer will judge it.
            Err(_) if candidates.iter().any(|source| source.is_remote()) => return Ok(Check::Remote(text.into())),
            Err(error) => return failed(error),
        };
        let Some(source) = Verifier::pick(candidates.iter(), |source| &source.verifier, &jws.unverified) else {
            return failed(TokenError::WrongIssuer);
        };
        match self.cached(source, &token, now) {
            Some(check) => Ok(check),
            None => self.verify(policy, source, &jws, arrived, now),
        }
    }

    /// Judges a token that this source has verified before. Returns `None` if it is not in the cache.
    fn cached(&mut self, source: &TokenSource, token: &[u8], now: Now) -> Option<Check> {
        let CachedToken { token, credential, .. } = self.verified.get(source.id, token)?;
        // A remote token never passes on this cache alone. It needs the issuer's answer each time.
        if source.is_remote() {
            return Some(Check::Remote(token.clone()));
        }
        Some(match credential.validity.check(now.unix) {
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
        let host_rsa = (policy.rsa == RsaVerifier::Host).then_some(self.host_rsa);
        let failed = |error| Ok(Check::Failed(Refusal::bad_token(source.role(), &error)));
        match &source.keys {
            SourceKeys::Remote => Ok(Check::Remote(jws.text.into())),
            SourceKeys::Fixed(keys) => {
                self.verifications += 1;
                match source.verifier.verify(jws, keys, host_rsa, now.unix) {
                    Ok(verified) => Ok(self.accept(source, jws, verified, None)),
                    Err(error) => failed(error),
                }
            }
            SourceKeys::Jwks { address, refresh } => {
                self.verifications += 1;
                let address = address.in_realm(jws.claimed_issuer().and_then(|issuer| source.verifier.realm(issuer)));
                match source.verifier.verify(jws, keys_at(&self.key_sets, &address), host_rsa, now.unix) {
                    Ok(verified) => {
                        self.key_sets_of(&address).note_use(&address, now.steady);
                        Ok(self.accept(source, jws, verified, Some(address)))
                    }
                    // The fault may be with our copy of the keys, and not with the token.
                    Err(error) => match self.key_sets_of(&address).on_miss(&address, jws, error, arrived) {
                        KeyMiss::BadToken(error) => failed(error),
                        KeyMiss::Refetch => Err(Blocked::Fetching(address)),
                        KeyMiss::UntriedRealm => Err(Blocked::UntriedRealm { address, refresh: *refresh }),
                        KeyMiss::Unavailable(why) => Ok(Check::Failed(Refusal::new(Code::Unavailable, why))),
                    },
                }
            }
        }
    }

    /// Caches a token that has just been verified, and passes it.
    fn accept(&mut self, source: &TokenSource, jws: &Jws, verified: Verified, key_set: Option<JwksAddress>) -> Check {
        let credential = Arc::new(Credential::new(source.id, verified));
        let token = jws.text.into();
        self.verified.insert(CachedToken { token, credential: credential.clone(), key_set, remote_claims: None });
        Check::Passed(credential)
    }

    /// Makes a credential of a remote token. The issuer has verified the token and sent its `claims`, which must
    /// still satisfy one of the remote sources that the rule accepts.
    pub(in crate::policy) fn remote_credential(
        &mut self,
        policy: &Policy,
        required: &RequiredToken,
        token: &Arc<str>,
        claims: &Arc<str>,
        now: Now,
    ) -> Result<Arc<Credential>, TokenError> {
        let sources = policy.sources_of(required).filter(|source| source.is_remote());
        // As in `check`, sources that share an issuer must be told apart by the claims.
        if !required.shares_issuer {
            for source in sources.clone() {
                let Some(cached) = self.verified.get(source.id, token.as_bytes()) else { continue };
                let is_from_this_answer = cached.remote_claims.as_ref().is_some_and(|it| Arc::ptr_eq(it, claims));
                if is_from_this_answer {
                    cached.credential.validity.check(now.unix)?;
                    return Ok(cached.credential.clone());
                }
            }
        }
        let parsed: Claims = serde_json::from_str(claims).map_err(|_| TokenError::Rejected)?;
        let source = Verifier::pick(sources, |source| &source.verifier, &parsed).ok_or(TokenError::WrongIssuer)?;
        let credential = Arc::new(Credential::new(source.id, source.verifier.check_claims(&parsed, now.unix)?));
        self.verified.insert(CachedToken {
            token: token.clone(),
            credential: credential.clone(),
            key_set: None,
            remote_claims: Some(claims.clone()),
        });
        Ok(credential)
    }

    /// Takes the result of a fetch. Returns a warning about the key set for the operator, if there is a new one.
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
        let mut has_evicted = false;
        for sets in self.key_sets.values_mut() {
            has_evicted |= sets.evict(now);
        }
        if has_evicted {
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
