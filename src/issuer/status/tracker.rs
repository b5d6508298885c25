//! Keeps a tracking connection to Redis, and runs its rounds. A round proves that every earlier write is on the
//! feed, and a heartbeat passes that proof on to a filter.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::issuer::{
    activity::Activity,
    store::{Round, Store, StoreError, Tracking},
};

/// The longest and the shortest time from one round to the next, while the issuer is in use. The longest is just over
/// what a poll takes by default, so the round that its heartbeat asks for is the only one.
const ROUND_EVERY: Duration = Duration::from_millis(1400);
const ROUND_SPACING: Duration = Duration::from_millis(8);
/// While another issuer publishes, ours only has to drop what that one has covered.
const STANDBY_SPACING: Duration = Duration::from_millis(250);
/// Each urgent round wakes every filter. After a burst of them, they come no closer than this.
const URGENT_SPACING: Duration = Duration::from_millis(100);
const URGENT_BURST: u32 = 10;
/// A few are kept, since the log may not have reached the latest.
const ROUNDS_KEPT: usize = 4;
const RETRY: Duration = Duration::from_millis(250);
const RETRY_REFUSED: Duration = Duration::from_secs(10);
/// How long a last round may take, before a connection is replaced or the issuer stops.
const LAST_ROUND: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Starting,
    /// Connecting, or waiting to learn whether anything was missed.
    Joining,
    Joined,
    /// This Redis does not allow client tracking, or its pushes do not arrive.
    Refused,
}

#[derive(Default)]
pub struct Progress {
    pub phase: Phase,
    /// Latest first.
    pub rounds: VecDeque<Round>,
}

pub struct Tracker {
    store: Arc<Store>,
    pub progress: watch::Sender<Progress>,
    wanted: Notify,
    is_stopping: AtomicBool,
}

impl Tracker {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, progress: watch::Sender::default(), wanted: Notify::new(), is_stopping: false.into() }
    }

    pub fn phase(&self) -> Phase {
        self.progress.borrow().phase
    }

    /// Asks for a round that begins after now.
    pub fn request_round(&self) {
        self.wanted.notify_one();
    }

    /// Runs for as long as the issuer does.
    pub async fn run(&self, activity: &Activity) {
        let (mut previous, mut warned) = (None::<Tracking>, false);
        loop {
            let outcome = async {
                let tracking = self.store.start_tracking().await?;
                // If the old connection still works, its last round lets the new one join with no gap.
                if let Some(mut old) = previous.take() {
                    old.is_leaving = true;
                    let _ = timeout(LAST_ROUND, self.store.round(&mut old)).await;
                }
                warned = false;
                self.run_rounds(previous.insert(tracking), activity).await
            };
            match outcome.await {
                Ok(()) => {}
                Err(StoreError::NoTracking(cause)) => {
                    if self.phase() != Phase::Refused {
                        tracing::warn!(cause, "Redis refuses client tracking, so filters get no heartbeats");
                    }
                    previous = None;
                    self.report(Phase::Refused, None);
                    sleep(RETRY_REFUSED).await;
                }
                Err(cause) => {
                    if !std::mem::replace(&mut warned, true) {
                        tracing::warn!(%cause, "cannot track changes in Redis");
                    }
                    self.report(Phase::Joining, None);
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Ends when the connection must be replaced.
    async fn run_rounds(&self, tracking: &mut Tracking, activity: &Activity) -> Result<(), StoreError> {
        // When the urgent rounds so far would end, had they been spaced evenly.
        let mut paced_until = Instant::now();
        while self.store.is_current(tracking) {
            let began = Instant::now();
            tracking.is_leaving = self.is_stopping.load(Ordering::Relaxed);
            let round = self.store.round(tracking).await?;
            let (has_ended, was_urgent) = (round.is_some(), round.as_ref().is_some_and(|it| it.was_urgent));
            if has_ended || !tracking.has_joined() {
                self.report(if has_ended { Phase::Joined } else { Phase::Joining }, round);
            }
            let mut earliest = began + ROUND_SPACING;
            if was_urgent {
                paced_until = paced_until.max(began) + URGENT_SPACING;
                earliest = earliest.max(paced_until.checked_sub(URGENT_SPACING * URGENT_BURST).unwrap_or(began));
            }
            let has_work = async {
                sleep_until(if tracking.is_publisher { earliest } else { began + STANDBY_SPACING }).await;
                tracking.due().await;
            };
            tokio::select! {
                () = activity.pause(ROUND_EVERY) => {}
                () = sleep_until(began + ROUND_SPACING), if !has_ended => {}
                () = self.wanted.notified() => sleep_until(earliest).await,
                () = has_work => {}
            }
        }
        Ok(())
    }

    fn report(&self, phase: Phase, round: Option<Round>) {
        self.store.metrics.tracking.set((phase == Phase::Joined).into());
        self.progress.send_modify(|progress| {
            progress.phase = phase;
            progress.rounds.truncate(if round.is_some() { ROUNDS_KEPT - 1 } else { 0 });
            round.into_iter().for_each(|round| progress.rounds.push_front(round));
        });
    }

    /// A last round, so that an issuer which has only just started can join without a gap.
    pub async fn hand_over(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let (now, mut progress) = (Instant::now(), self.progress.subscribe());
        self.request_round();
        let is_done =
            |it: &Progress| it.phase == Phase::Refused || it.rounds.front().is_some_and(|round| round.began > now);
        let _ = timeout(LAST_ROUND, progress.wait_for(is_done)).await;
    }
}
