//! What one issuer knows of Redis's history: how far it has seen it, and whether it can be relied on.

use prometheus_client::metrics::counter::Counter;
use tokio::sync::watch;

use crate::issuer::store::connection::Link;

/// A place in the feed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Position {
    /// Changes when Redis is emptied.
    pub epoch: String,
    /// The stamp of the last event.
    pub head: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Trust {
    /// This process is a command, which answers for no token and checks nothing.
    #[default]
    NotNeeded,
    Unchecked,
    /// Checked over the connection of this generation.
    Checked(u64),
}

#[derive(Default)]
struct Knowledge {
    seen: Option<Position>,
    trust: Trust,
    /// How many losses this issuer has noticed.
    losses: u64,
    /// The last position that was seen before a loss which has yet to be dealt with.
    lost: Option<Position>,
}

/// What was known when a script was sent.
pub(super) struct Expectation {
    pub seen: Option<Position>,
    pub is_checked: bool,
    losses: u64,
}

pub struct History {
    knowledge: watch::Sender<Knowledge>,
    loss_metric: Counter,
}

impl History {
    pub fn new(loss_metric: Counter) -> Self {
        Self { knowledge: watch::Sender::default(), loss_metric }
    }

    /// From now on, nothing is answered from a Redis that is unchecked.
    pub fn demand_checks(&self) {
        self.knowledge.send_modify(|it| it.trust = Trust::Unchecked);
    }

    pub fn is_checked(&self) -> bool {
        self.knowledge.borrow().trust != Trust::Unchecked
    }

    pub async fn until_unchecked(&self) {
        drop(self.knowledge.subscribe().wait_for(|it| it.trust == Trust::Unchecked).await);
    }

    pub(super) async fn until_checked(&self) {
        drop(self.knowledge.subscribe().wait_for(|it| it.trust != Trust::Unchecked).await);
    }

    /// How many losses this issuer has noticed. What it read under a smaller count may have been revoked unseen.
    pub fn losses(&self) -> u64 {
        self.knowledge.borrow().losses
    }

    /// The last position that was seen before a loss, while that loss has yet to be dealt with.
    pub(super) fn lost(&self) -> Option<Position> {
        self.knowledge.borrow().lost.clone()
    }

    /// What to expect of a script on `link`. A connection that is newer than the last check calls for another.
    pub(super) fn expectation(&self, link: &Link) -> Expectation {
        self.knowledge.send_if_modified(|it| {
            let is_new = matches!(it.trust, Trust::Checked(generation) if generation < link.generation);
            if is_new {
                it.trust = Trust::Unchecked;
            }
            is_new
        });
        let known = self.knowledge.borrow();
        let is_checked = known.trust == Trust::NotNeeded || known.trust == Trust::Checked(link.generation);
        Expectation { seen: known.seen.clone(), is_checked, losses: known.losses }
    }

    /// Takes what a watched script found.
    pub(super) fn observe(&self, expected: &Expectation, is_intact: bool, position: Option<Position>) {
        let is_new_loss = self.knowledge.send_if_modified(|known| {
            if known.losses != expected.losses {
                // The script was sent before the last loss was noticed, so it tells nothing new.
                return false;
            }
            match is_intact {
                true => known.advance_to(position),
                false => known.start_again_from(position),
            }
            !is_intact
        });
        if is_new_loss {
            self.report_loss();
        }
    }

    /// Takes a loss that only the database could show.
    pub fn note_unseen_loss(&self) {
        self.knowledge.send_modify(|it| it.losses += 1);
        self.report_loss();
    }

    fn report_loss(&self) {
        tracing::error!("Redis has lost data: it was emptied, or went back to an earlier state");
        self.loss_metric.inc();
    }

    /// Ends a check that began under `losses`. If Redis has lost more since, it stays unchecked.
    pub(super) fn end_check(&self, generation: u64, losses: u64) {
        self.knowledge.send_modify(|known| {
            if known.losses == losses {
                known.trust = Trust::Checked(generation);
                known.lost = None;
            }
        });
    }
}

impl Knowledge {
    /// Replies may arrive out of order, so the position never goes back.
    fn advance_to(&mut self, position: Option<Position>) {
        let Some(position) = position else { return };
        if self.seen.as_ref().is_none_or(|seen| seen.epoch == position.epoch && seen.head < position.head) {
            self.seen = Some(position);
        }
    }

    fn start_again_from(&mut self, position: Option<Position>) {
        let before = std::mem::replace(&mut self.seen, position);
        self.lost = before.or(self.lost.take());
        self.losses += 1;
        if self.trust != Trust::NotNeeded {
            self.trust = Trust::Unchecked;
        }
    }
}
