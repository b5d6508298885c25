//! Copies the stream of changes from Redis into this issuer's log.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::sleep};

use super::tracker::{Phase, Progress, Tracker};
use crate::{
    issuer::{
        activity::LONGEST_REST,
        store::{Store, StoreError},
    },
    status::{
        RevokedIds,
        log::{ChangeLog, Event},
    },
};

const RETRY: Duration = Duration::from_millis(100);
/// How long a read waits for an event where no tracker would tell that Redis has failed or was emptied.
const SHORT_BLOCK: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct State {
    pub log: ChangeLog,
    /// Every token id that was revoked up to the log's head, if that is known.
    pub revoked_ids: Option<RevokedIds>,
    following: bool,
    closed: bool,
}

impl State {
    pub fn is_following(&self) -> bool {
        self.following && !self.closed
    }

    fn push(&mut self, event: Event) {
        if event.previous != self.log.position().1 {
            self.revoked_ids = None;
        }
        if let Some(ids) = self.revoked_ids.as_mut().filter(|it| event.is_token_id && !it.may_contain(&event.topic)) {
            ids.insert(&event.topic);
        }
        self.log.push(event);
    }
}

pub struct Follower {
    store: Arc<Store>,
    pub state: watch::Sender<State>,
    /// Signals changes that cannot wait. A poll that is gathering lesser news wakes only for these.
    pub urgent: watch::Sender<()>,
}

impl Follower {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, state: watch::Sender::default(), urgent: watch::Sender::new(()) }
    }

    /// Runs for as long as the issuer does.
    pub async fn run(&self, tracker: &Tracker) {
        let mut warned = false;
        loop {
            match self.read_once(tracker).await {
                Ok(()) => warned = false,
                Err(cause) => {
                    if !std::mem::replace(&mut warned, true) {
                        tracing::warn!(%cause, "cannot follow the feed of changes");
                    }
                    if self.is_following() {
                        self.update_urgently(|state| state.following = false);
                    }
                    sleep(RETRY).await;
                }
            }
        }
    }

    async fn read_once(&self, tracker: &Tracker) -> Result<(), StoreError> {
        let (epoch, head) = self.store.feed_position().await?;
        // Another epoch or a head that went back means that Redis lost data: start from what it has.
        let (lost, ours) = {
            let state = self.state.borrow();
            let (our_epoch, ours) = state.log.position();
            (our_epoch != epoch || head < ours, ours)
        };
        let after = if lost { 0 } else { ours };
        let current = !lost && self.is_following();
        let events = match current && head == ours {
            true => self.next_events(tracker, &epoch, head).await?,
            false => self.store.feed_after(after, None).await?,
        };
        let trimmed = events.is_empty() && head > after;
        if current && events.is_empty() && !trimmed {
            return Ok(());
        }
        let unbroken = events.first().is_some_and(|first| first.previous == after);
        let urgent = !current || !unbroken || events.iter().any(|event| event.urgent);
        let append = |state: &mut State| {
            if lost || trimmed {
                state.log = ChangeLog::starting_at(&epoch, if trimmed { head } else { 0 });
                state.revoked_ids = None;
            }
            events.into_iter().for_each(|event| state.push(event));
            state.following = true;
        };
        if urgent {
            self.update_urgently(append)
        } else {
            self.state.send_modify(append)
        }
        Ok(())
    }

    /// Waits long while the tracker finds Redis where the log is. Gives no events once it has not for a while.
    async fn next_events(&self, tracker: &Tracker, epoch: &str, head: u64) -> Result<Vec<Event>, StoreError> {
        let is_in_doubt = |it: &Progress| {
            it.phase != Phase::Joined || it.rounds.front().is_none_or(|round| round.epoch != epoch || round.head > head)
        };
        let mut progress = tracker.progress.subscribe();
        if is_in_doubt(&progress.borrow()) {
            return self.store.feed_after(head, Some(SHORT_BLOCK)).await;
        }
        let doubt = async {
            drop(progress.wait_for(is_in_doubt).await);
            sleep(SHORT_BLOCK).await;
        };
        tokio::select! {
            events = self.store.feed_after(head, Some(LONGEST_REST)) => events,
            () = doubt => Ok(Vec::new()),
        }
    }

    fn update_urgently(&self, change: impl FnOnce(&mut State)) {
        self.state.send_modify(change);
        self.urgent.send_replace(());
    }

    pub fn close(&self) {
        self.update_urgently(|state| state.closed = true);
    }

    pub fn is_following(&self) -> bool {
        self.state.borrow().is_following()
    }
}
