//! A provider's keys, fetched by a task of their own so that a cancelled request cannot undo the pacing.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};

use crate::token::{
    Jws, TokenError, VerifyingKey,
    jwks::Jwks,
    key_sets::{Admission, FetchError, KeyMiss, KeySets},
};

/// How often realms that are no longer in use are looked for.
const EVICTION_INTERVAL: Duration = Duration::from_secs(1);

/// A tenant's realm, or `None` where all tokens have the same keys.
pub type Realm = Option<String>;

pub struct FetchedKeys {
    /// Its receivers hear when a fetch has ended.
    sets: watch::Sender<KeySets<Realm>>,
    refresh: Duration,
    wake: Notify,
    started: Instant,
}

impl FetchedKeys {
    pub fn new(refresh: Duration) -> Self {
        Self { sets: watch::Sender::default(), refresh, wake: Notify::new(), started: Instant::now() }
    }

    fn with_sets<T: Default>(&self, act: impl FnOnce(&mut KeySets<Realm>) -> T) -> T {
        let mut result = T::default();
        self.sets.send_if_modified(|sets| {
            result = act(sets);
            false
        });
        result
    }

    /// Keeps the keys that all tokens share fresh from now on.
    pub fn keep_shared(&self) {
        self.with_sets(|sets| sets.keep(None, self.refresh));
    }

    /// Runs `check` with a realm's keys, and again with newer ones if the token may be signed by a key that has
    /// not been fetched yet. Gives [`KeyMiss::UntriedRealm`] if there is no room to try a new realm.
    pub async fn check<T>(
        &self,
        realm: &Realm,
        admission: Admission,
        jws: &Jws<'_>,
        check: &impl Fn(&[VerifyingKey]) -> Result<T, TokenError>,
    ) -> Result<T, KeyMiss> {
        let (arrived, mut fetches) = (self.started.elapsed(), self.sets.subscribe());
        loop {
            let checked = check(fetches.borrow_and_update().keys(realm));
            let now = self.started.elapsed();
            let error = match checked {
                Ok(checked) => {
                    if realm.is_some() {
                        self.with_sets(|sets| sets.note_use(realm, now));
                    }
                    return Ok(checked);
                }
                Err(error) => error,
            };
            let miss = self.with_sets(|sets| match sets.on_miss(realm, jws, error, arrived) {
                KeyMiss::UntriedRealm if sets.try_realm(realm.clone(), self.refresh, admission, now) => None,
                KeyMiss::Refetch => None,
                miss => Some(miss),
            });
            // A fetch that ended between the check and the miss may have brought the key.
            if let Some(miss) = miss.filter(|_| !fetches.has_changed().unwrap_or(false)) {
                return Err(miss);
            }
            self.wake.notify_one();
            let _ = fetches.changed().await;
        }
    }

    /// Runs for as long as the issuer does. `entry` names the provider in the log.
    pub async fn keep_fresh<F>(&self, entry: &str, fetch: impl Fn(Realm) -> F)
    where
        F: Future<Output = Result<Jwks, (FetchError, String)>>,
    {
        let (mut fetches, fetch) = (FuturesUnordered::new(), &fetch);
        loop {
            let now = self.started.elapsed();
            let (due, next_due) = self.with_sets(|sets| {
                sets.evict(now);
                let next_eviction = if sets.has_realms() { now + EVICTION_INTERVAL } else { Duration::MAX };
                (sets.begin_fetches(now), sets.next_due().min(next_eviction))
            });
            fetches.extend(due.into_iter().map(|realm| async move { (realm.clone(), now, fetch(realm).await) }));
            tokio::select! {
                Some((realm, asked_at, fetched)) = fetches.next() => self.finish(entry, &realm, asked_at, fetched),
                () = sleep(next_due.saturating_sub(now)) => {}
                () = self.wake.notified() => {}
            }
        }
    }

    fn finish(&self, entry: &str, realm: &Realm, asked_at: Duration, fetched: Result<Jwks, (FetchError, String)>) {
        self.sets.send_modify(|sets| {
            let made_up = |error| error == FetchError::NotFound && sets.is_untried_realm(realm);
            if let Some((_, cause)) = fetched.as_ref().err().filter(|(error, _)| !made_up(*error)) {
                tracing::warn!(entry, realm, cause, "cannot fetch the JWKS");
            }
            if let Some(complaint) = sets.finish_fetch(realm, asked_at, fetched.map_err(|(error, _)| error)).complaint {
                tracing::warn!(entry, realm, "the JWKS {complaint}");
            }
        });
    }
}
