//! Answers the filters' polls, with the changes since a cursor and a heartbeat.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::Semaphore,
    time::{Instant, sleep_until, timeout, timeout_at},
};

use super::{
    follower::{Follower, State},
    revoked_ids::keep_revoked_ids,
    tracker::{Phase, Tracker},
};
use crate::{
    issuer::{activity::Activity, store::Store},
    response::{Code, Refusal},
    status::{
        log::Since,
        protocol::{Changes, POLL_SECONDS, Poll},
    },
};

const MAX_POLLS: usize = 20_000;
/// A poll that has only new token versions to tell is held this long from its start, so that a
/// busy issuer does not wake every worker for each exchange.
const BATCH_DELAY: Duration = Duration::from_millis(500);
/// How long an issuer may take to catch up with a cursor before that history counts as lost.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How long a reply waits for a round, if none has begun since its poll arrived.
const ROUND_WAIT: Duration = Duration::from_millis(50);
/// A reply that is in no hurry asks for a new round if the latest is older than this.
const ROUND_AGE: Duration = Duration::from_millis(250);
const URGENT_ROUND_WAIT: Duration = Duration::from_millis(10);

pub struct Feed {
    store: Arc<Store>,
    follower: Follower,
    tracker: Tracker,
    /// The tracker has made its first attempt, and the log has what came of it.
    started: AtomicBool,
    polls: Semaphore,
}

impl Feed {
    pub fn new(store: Arc<Store>) -> Self {
        let tracker = Tracker::new(store.clone());
        let (follower, polls) = (Follower::new(store.clone()), Semaphore::new(MAX_POLLS));
        Self { store, follower, tracker, started: AtomicBool::new(false), polls }
    }

    /// Runs for as long as the issuer does.
    pub async fn follow(&self, activity: &Activity) {
        let Self { store, follower, tracker, .. } = self;
        tokio::join!(
            follower.run(tracker),
            tracker.run(activity),
            keep_revoked_ids(store, follower, tracker),
            self.keep_observing_history(),
            self.start()
        );
    }

    /// Another program's revocation, or a loss, shows on the feed even while this issuer has no request.
    async fn keep_observing_history(&self) {
        let mut urgent = self.follower.urgent.subscribe();
        while urgent.changed().await.is_ok() {
            // Whoever needs Redis reports its failure.
            drop(self.store.observe_history().await);
        }
    }

    /// A rolling restart stops the old issuer once this one is ready, so this one must be tracking by then.
    async fn start(&self) {
        let began = Instant::now();
        let _ = self.tracker.progress.subscribe().wait_for(|it| it.phase != Phase::Starting).await;
        let _ = timeout(CATCH_UP, self.until_heartbeat(began)).await;
        self.started.store(true, Ordering::Relaxed);
    }

    /// Waits until there is something to tell, or until time is up.
    pub async fn poll(&self, poll: &Poll) -> Result<Changes, Refusal> {
        let _slot =
            self.polls.try_acquire().map_err(|_| Refusal::new(Code::Unavailable, "Too many polls are open."))?;
        let (arrived, longest) = (Instant::now(), Duration::from_secs(POLL_SECONDS));
        // Without heartbeats, an early reply would tell the filter nothing.
        let wait = poll.wait_ms.filter(|_| self.tracker.phase() != Phase::Refused).map(Duration::from_millis);
        let hold = wait.map_or(longest, |wait| wait.min(longest) - ROUND_WAIT.min(wait / 2));
        let round_wait = self.until_news(poll, arrived, hold).await?;
        if let Some(wait) = wait {
            let recent = Instant::now().checked_sub(ROUND_AGE.min(wait / 4)).filter(|_| round_wait == ROUND_WAIT);
            let _ =
                timeout(round_wait.min(wait / 2), self.until_heartbeat(recent.map_or(arrived, |it| it.max(arrived))))
                    .await;
        }

        // All from one state of the log, since each part speaks of the reply's cursor.
        let state = self.follower.state.borrow();
        let (Since::UpToDate(changes) | Since::News { changes, .. } | Since::Ahead(changes)) = since(&state, poll)?;
        Ok(Changes {
            complete_after_ms: wait.and_then(|_| self.heartbeat(&state, arrived)).map(|it| it.as_millis() as u64),
            revoked_ids: state.revoked_ids.as_ref().filter(|_| poll.revoked_ids).cloned(),
            ..changes
        })
    }

    /// Gives the time for which the reply can then wait for a round.
    async fn until_news(&self, poll: &Poll, arrived: Instant, hold: Duration) -> Result<Duration, Refusal> {
        let (mut states, mut urgent) = (self.follower.state.subscribe(), self.follower.urgent.subscribe());
        let batch_end = arrived + BATCH_DELAY.min(hold);
        loop {
            urgent.mark_unchanged();
            let (news, has_wanted_ids) = {
                let state = states.borrow_and_update();
                (since(&state, poll)?, poll.revoked_ids && state.revoked_ids.is_some())
            };
            let deadline = match news {
                // However short the wait: a reset for an issuer that merely lags would empty the filter's cache.
                Since::Ahead(_) => arrived + CATCH_UP,
                Since::News { urgent: true, .. } => return Ok(URGENT_ROUND_WAIT),
                _ if has_wanted_ids => return Ok(ROUND_WAIT),
                Since::News { changes, .. } => {
                    drop(changes);
                    tokio::select! {
                        () = sleep_until(batch_end) => return Ok(ROUND_WAIT),
                        _ = urgent.changed() => continue,
                    }
                }
                Since::UpToDate(_) => arrived + hold,
            };
            if timeout_at(deadline, states.changed()).await.is_err() {
                return Ok(ROUND_WAIT);
            }
        }
    }

    /// Ends at once if the tracker has not joined.
    async fn until_heartbeat(&self, arrived: Instant) {
        let (mut states, mut progress) = (self.follower.state.subscribe(), self.tracker.progress.subscribe());
        let is_due = || {
            self.tracker.phase() == Phase::Joined && self.heartbeat(&self.follower.state.borrow(), arrived).is_none()
        };
        while is_due() {
            // More rounds would only push out the one that the log is about to reach.
            if self.tracker.progress.borrow().rounds.front().is_none_or(|round| round.began < arrived) {
                self.tracker.request_round();
            }
            tokio::select! {
                _ = states.changed() => {}
                _ = progress.changed() => {}
            }
        }
    }

    /// How long after `arrived` the latest round began whose changes are all in the log.
    fn heartbeat(&self, state: &State, arrived: Instant) -> Option<Duration> {
        let progress = self.tracker.progress.borrow();
        let round = progress.rounds.iter().find(|round| state.log.has_reached(&round.epoch, round.head))?;
        round.began.checked_duration_since(arrived)
    }

    /// A cursor to check in place of a filter's: if Redis has the log's head, it has all that led there.
    /// Filters' cursors all differ, and this one is shared. `None` if no heartbeat could renew an answer anyway.
    pub fn cursor_for(&self, cursor: &str) -> Option<String> {
        let (epoch, stamp) =
            cursor.split_once('.').filter(|_| matches!(self.tracker.phase(), Phase::Joining | Phase::Joined))?;
        let log = &self.follower.state.borrow().log;
        Some(if log.has_reached(epoch, stamp.parse().ok()?) { log.cursor() } else { cursor.into() })
    }

    /// Ends every poll, for shutdown.
    pub async fn close(&self) {
        self.follower.close();
        self.tracker.hand_over().await;
    }

    pub fn is_following(&self) -> bool {
        self.follower.is_following()
    }

    /// Whether both polls and lookups reach the master, and it has every revocation that it should.
    pub fn is_ready(&self) -> bool {
        self.started.load(Ordering::Relaxed)
            && self.is_following()
            && self.store.is_reachable()
            && self.store.history.is_checked()
    }

    pub fn open_polls(&self) -> usize {
        MAX_POLLS - self.polls.available_permits()
    }
}

fn since(state: &State, poll: &Poll) -> Result<Since, Refusal> {
    // The filter then tries another issuer.
    let not_following = || Refusal::new(Code::Unavailable, "This issuer is not following the store.");
    state.is_following().then(|| state.log.since(&poll.cursor)).ok_or_else(not_following)
}
