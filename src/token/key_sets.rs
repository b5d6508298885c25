//! Key sets that are fetched from elsewhere, and when to fetch each. Times are from a monotonic clock.
//!
//! A configured set is always kept fresh. A tenant's realm gets a set only when a token names it, and anyone
//! can make such a token up. So fetches for realms that have never verified a token draw on a small
//! allowance, and the other realms never wait for it.

use std::{hash::Hash, time::Duration};

use foldhash::HashMap;

use super::{
    Jws, TokenError, VerifyingKey,
    jwks::{Jwks, MIN_INTERVAL},
};

const MAX_SETS: usize = 4096;
const MAX_FETCHES: usize = 32;
/// The allowance for fetching untried realms is 50 fetches at once, and ten a second after that. A realm that verifies
/// a token gives its share back.
const UNTRIED_INTERVAL: Duration = Duration::from_millis(100);
const UNTRIED_BURST: Duration = Duration::from_secs(5);
/// Long enough for everyone who waited for a fetch to learn how it ended.
const UNTRIED_LIFETIME: Duration = Duration::from_secs(5);
/// A realm whose fetches fail keeps its keys this long after it last verified a token.
const FAILING_LIFETIME: Duration = Duration::from_secs(86_400);

/// Why a fetch gave no keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FetchError {
    NotFound,
    Failed,
}

/// What a failed verification means, given how old the key set is.
#[derive(Debug, PartialEq, Eq)]
pub enum KeyMiss {
    BadToken(TokenError),
    /// The token's key may be newer than our set. A fetch is now due: verify again after it.
    Refetch,
    /// The token's realm has verified no token here yet. See [`KeySets::try_realm`].
    UntriedRealm,
    /// The token's key may be newer than our set, and a newer set cannot be fetched. The text says why.
    Unavailable(String),
}

/// On what grounds an untried realm's keys are fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    ByAllowance,
    /// The directory has its tenant.
    KnownTenant,
}

pub struct Update {
    pub key_withdrawn: bool,
    /// Something new that an operator should be told of the set.
    pub complaint: Option<String>,
}

#[derive(Default)]
struct KeySet {
    jwks: Jwks,
    /// What was wrong with the last set that was fetched.
    complaint: Option<String>,
    refresh: Duration,
    /// When the last finished fetch began, and how it ended.
    last_fetch: Option<(Duration, Result<(), FetchError>)>,
    failures: u32,
    wanted: bool,
    fetching: bool,
    /// For a realm: when it last verified a token, or was first named.
    used_at: Option<Duration>,
    has_verified: bool,
}

impl KeySet {
    fn is_untried_realm(&self) -> bool {
        self.used_at.is_some() && !self.has_verified
    }

    fn next_fetch(&self) -> Duration {
        let pause = match self.failures {
            _ if self.fetching => return Duration::MAX,
            _ if self.wanted => MIN_INTERVAL,
            _ if self.is_untried_realm() => return Duration::MAX,
            0 => self.refresh,
            failures => (MIN_INTERVAL * (1 << failures.min(5))).min(self.refresh),
        };
        self.last_fetch.map_or(Duration::ZERO, |(asked_at, _)| asked_at + pause)
    }

    fn is_abandoned(&self, now: Duration) -> bool {
        let lifetime = match self.failures {
            _ if self.is_untried_realm() => UNTRIED_LIFETIME,
            0 => (self.refresh * 4).max(UNTRIED_LIFETIME),
            _ => FAILING_LIFETIME,
        };
        !self.wanted && !self.fetching && self.used_at.is_some_and(|used_at| now >= used_at + lifetime)
    }

    /// Judges a token that still fails, although its keys were fetched after the request arrived.
    fn verdict(&self, fetched: Result<(), FetchError>, jws: &Jws, error: TokenError) -> KeyMiss {
        let own_key = self.jwks.unusable.iter().find(|(kid, _)| Some(kid.as_str()) == jws.header_text("kid"));
        match (fetched, &self.complaint) {
            (Err(FetchError::NotFound), _) if self.is_untried_realm() => KeyMiss::BadToken(TokenError::UnknownRealm),
            // A bad signature under a known key is far more likely a forgery than a sign that the key was replaced.
            (Err(_), _) if error == TokenError::BadSignature && jws.header_text("kid").is_some() => {
                KeyMiss::BadToken(error)
            }
            (Err(_), _) => KeyMiss::Unavailable("The token's signing keys cannot be fetched.".into()),
            // A set with no keys is an outage, and no reason to sign anyone out.
            (Ok(()), Some(complaint)) if self.jwks.keys.is_empty() => {
                KeyMiss::Unavailable(format!("The provider's JWKS {complaint}."))
            }
            (Ok(()), _) => KeyMiss::BadToken(own_key.map_or(error, |(_, why)| TokenError::UnusableKey(why.clone()))),
        }
    }
}

pub struct KeySets<K> {
    sets: HashMap<K, KeySet>,
    /// No fetch is due before this time.
    next_due: Duration,
    /// The allowance is whole again at this time.
    allowance_at: Duration,
}

impl<K> Default for KeySets<K> {
    fn default() -> Self {
        Self { sets: HashMap::default(), next_due: Duration::ZERO, allowance_at: Duration::ZERO }
    }
}

impl<K: Clone + Eq + Hash> KeySets<K> {
    /// Keeps a configured set fresh from now on.
    pub fn keep(&mut self, key: K, refresh: Duration) {
        let set = self.sets.entry(key).or_default();
        (set.refresh, set.used_at, self.next_due) = (refresh, None, Duration::ZERO);
    }

    /// Keeps only the sets for which `refresh_of` gives an interval.
    pub fn retain(&mut self, refresh_of: impl Fn(&K) -> Option<Duration>) {
        self.sets.retain(|key, set| refresh_of(key).map(|refresh| set.refresh = refresh).is_some());
        self.next_due = Duration::ZERO;
    }

    pub fn keys(&self, key: &K) -> &[VerifyingKey] {
        self.sets.get(key).map(|set| set.jwks.keys.as_slice()).unwrap_or_default()
    }

    /// A realm is kept for as long as it verifies tokens.
    pub fn note_use(&mut self, key: &K, now: Duration) {
        let Some(set) = self.sets.get_mut(key).filter(|set| set.used_at.is_some()) else { return };
        set.used_at = Some(now);
        if !std::mem::replace(&mut set.has_verified, true) {
            self.allowance_at = self.allowance_at.saturating_sub(UNTRIED_INTERVAL);
            self.next_due = self.next_due.min(set.next_fetch());
        }
    }

    /// A token is refused for its key only on a set that was fetched after the request `arrived`, so that a
    /// key which was just rotated in never fails.
    pub fn on_miss(&mut self, key: &K, jws: &Jws, error: TokenError, arrived: Duration) -> KeyMiss {
        // A provider may put a new key under its old `kid`.
        if !matches!(error, TokenError::UnknownKey | TokenError::BadSignature) {
            return KeyMiss::BadToken(error);
        }
        let Some(set) = self.sets.get_mut(key) else { return KeyMiss::UntriedRealm };
        match set.last_fetch {
            Some((asked_at, fetched)) if asked_at >= arrived => set.verdict(fetched, jws, error),
            _ if set.is_untried_realm() && !set.wanted && !set.fetching => KeyMiss::UntriedRealm,
            _ => {
                set.wanted = true;
                self.next_due = self.next_due.min(set.next_fetch());
                KeyMiss::Refetch
            }
        }
    }

    /// Has the keys of an untried realm fetched, if there is room. A known tenant needs none of the allowance.
    pub fn try_realm(&mut self, key: K, refresh: Duration, admission: Admission, now: Duration) -> bool {
        let allowance_at = self.allowance_at.max(now) + UNTRIED_INTERVAL;
        if self.sets.len() >= MAX_SETS || allowance_at > now + UNTRIED_BURST && admission == Admission::ByAllowance {
            return false;
        }
        self.allowance_at = allowance_at.min(now + UNTRIED_BURST);
        let set = self.sets.entry(key).or_default();
        (set.refresh, set.used_at, set.wanted) = (refresh, Some(now), true);
        self.next_due = self.next_due.min(set.next_fetch());
        true
    }

    pub fn next_due(&self) -> Duration {
        self.next_due
    }

    /// The sets to fetch now, untried realms last. Call [`Self::finish_fetch`] for each.
    pub fn begin_fetches(&mut self, now: Duration) -> Vec<K> {
        if now < self.next_due() {
            return Vec::new();
        }
        // Untried realms may take half of the room.
        let mut room = MAX_FETCHES.saturating_sub(self.sets.values().filter(|set| set.fetching).count());
        let mut due = Vec::from_iter(self.sets.iter_mut().filter(|(_, set)| set.next_fetch() <= now));
        due.sort_by_key(|(_, set)| (set.is_untried_realm(), !set.wanted, set.used_at));
        let mut begun = Vec::new();
        for (key, set) in due {
            if room > if set.is_untried_realm() { MAX_FETCHES / 2 } else { 0 } {
                (set.fetching, room) = (true, room - 1);
                begun.push(key.clone());
            }
        }
        // Sets that found no room are looked at again when a fetch ends.
        self.next_due =
            self.sets.values().map(KeySet::next_fetch).filter(|due| *due > now).min().unwrap_or(Duration::MAX);
        begun
    }

    /// Takes the result of a fetch. A failure keeps the old keys, unless it says that a realm is gone.
    pub fn finish_fetch(&mut self, key: &K, asked_at: Duration, fetched: Result<Jwks, FetchError>) -> Update {
        let mut update = Update { key_withdrawn: false, complaint: None };
        self.next_due = Duration::ZERO;
        let Some(set) = self.sets.get_mut(key) else { return update };
        let usable = fetched.as_ref().is_ok_and(|jwks| !jwks.keys.is_empty());
        if set.used_at.is_some() && matches!(fetched, Err(FetchError::NotFound)) {
            update.key_withdrawn = !std::mem::take(&mut set.jwks).keys.is_empty();
        }
        set.failures = if usable { 0 } else { set.failures.saturating_add(1) };
        (set.wanted, set.fetching, set.last_fetch) =
            (false, false, Some((asked_at, fetched.as_ref().map(drop).map_err(|it| *it))));
        if let Ok(jwks) = fetched {
            update.key_withdrawn = set.jwks.keys.iter().any(|old| !jwks.keys.contains(old));
            update.complaint = jwks.complaint().filter(|complaint| Some(complaint) != set.complaint.as_ref());
            set.complaint = jwks.complaint();
            set.jwks = jwks;
        }
        update
    }

    /// Drops the realms that are no longer in use. Says whether any of them had verified a token.
    pub fn evict(&mut self, now: Duration) -> bool {
        let evicted = self.sets.extract_if(|_, set| set.is_abandoned(now));
        evicted.filter(|(_, set)| !set.is_untried_realm()).count() > 0
    }

    #[cfg(not(target_arch = "wasm32"))]
    pub fn has_realms(&self) -> bool {
        self.sets.values().any(|set| set.used_at.is_some())
    }

    pub fn is_untried_realm(&self, key: &K) -> bool {
        self.sets.get(key).is_none_or(KeySet::is_untried_realm)
    }

    /// Counts the sets whose last fetch failed, apart from untried realms.
    pub fn failing(&self) -> usize {
        self.sets.values().filter(|set| set.failures > 0 && !set.is_untried_realm()).count()
    }
}
