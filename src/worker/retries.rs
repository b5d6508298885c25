//! Calls under way, and when each is sent again.
//!
//! Envoy picks an issuer afresh for each callout and may keep picking a dead one, which has the fewest
//! requests. Its own retries are too few for that. So a call that fails quickly is tried many times, and one
//! that gets no reply is *hedged*: sent again while the first attempt stays open. The first good reply wins.
//!
//! An attempt that a server has to work on is paid from a budget, which only successes refill. So retries add
//! little to an overload.

use std::{
    collections::{BTreeMap, VecDeque},
    rc::Rc,
    time::Duration,
};

use foldhash::HashMap;

use super::calls::{CallFailure, CallKind, CallPurpose, CallReply, HttpRequest};
use crate::policy::Upstream;

/// If a dead issuer is picked three times in four, only one call in 10,000 needs more attempts than this.
const MAX_ATTEMPTS: u32 = 32;
/// The most attempts while the whole cluster is failing, when more would only add load.
const FEW_ATTEMPTS: u32 = 2;
/// Calls that fail in a row, retries and all, before the whole cluster is taken to be failing.
const FAILING: u32 = 2;
/// A server that says "unavailable" within this time has done no work.
const QUICK: Duration = Duration::from_millis(50);
/// Retries and hedges are paid from a budget of this size, to which each success adds [`EARNED`]. That is enough for an
/// issuer that refuses three attempts in four.
const BUDGET: u32 = 20;
const EARNED: u32 = 4;
/// Envoy reports a timeout itself. Should it ever not, the call fails this much later.
const LOST: Duration = Duration::from_secs(1);

/// One sending of a call.
#[derive(Debug, Clone, Copy)]
pub struct Attempt {
    call: u64,
    upstream: Upstream,
    pub kind: CallKind,
    pub sent_at: Duration,
}

pub struct Callout {
    pub attempt: Attempt,
    pub request: Rc<HttpRequest>,
    pub timeout: Duration,
}

/// When a call that has no reply yet is sent again.
pub enum Hedge {
    /// After a tenth of its timeout, or twice the time that such calls have been taking if that is longer.
    WhenSlow,
    /// Like `WhenSlow`, but no more than once.
    Once,
    After(Duration),
    Never,
}

pub struct Pending {
    pub call: CallPurpose,
    pub request: Rc<HttpRequest>,
    pub began: Duration,
    pub attempts: u32,
    max_attempts: u32,
    /// Attempts that are queued or have yet to end.
    open: u32,
    last_sent: Duration,
    hedge: Hedge,
    is_hedged: bool,
}

/// Calls of one class tend to succeed or fail together, so they share one [`Health`].
#[derive(PartialEq, Eq, Hash)]
struct CallClass {
    upstream: Upstream,
    kind: CallKind,
    /// The issuer must ask an identity provider before it can answer.
    needs_provider: bool,
}

#[derive(Default)]
struct Health {
    failures: u32,
    /// A moving average over the attempts that succeeded.
    latency: Duration,
    /// When the latest attempt that succeeded was sent.
    answered: Duration,
    /// How much of the [`BUDGET`] is used up.
    spent: u32,
}

impl Health {
    fn spend(&mut self) -> bool {
        let can_pay = self.spent < BUDGET;
        self.spent += u32::from(can_pay);
        can_pay
    }
}

impl Pending {
    fn class(&self) -> CallClass {
        let needs_provider =
            matches!(&self.call, CallPurpose::Status(queries) if queries.iter().any(|it| it.remote.is_some()));
        CallClass { upstream: self.request.upstream, kind: self.call.kind(), needs_provider }
    }

    /// The attempts of a call share its timeout. A poll is meant to be held, so each of its attempts has the whole.
    fn deadline(&self) -> Duration {
        self.request.timeout + if let CallPurpose::Poll = self.call { self.last_sent } else { self.began }
    }

    fn may_try_again(&self, health: &Health, now: Duration) -> bool {
        let most = if health.failures >= FAILING { FEW_ATTEMPTS } else { self.max_attempts };
        self.attempts < most && now < self.began + self.request.timeout
    }
}

#[derive(Default)]
struct SendQueue {
    queue: VecDeque<(u64, Upstream)>,
    /// Attempts that are queued or that Envoy holds, including those of calls that have ended.
    open: HashMap<Upstream, usize>,
}

impl SendQueue {
    fn push(&mut self, id: u64, pending: &mut Pending) {
        (pending.attempts, pending.open) = (pending.attempts + 1, pending.open + 1);
        *self.open.entry(pending.request.upstream).or_default() += 1;
        self.queue.push_back((id, pending.request.upstream));
    }

    fn open(&self, upstream: Upstream) -> usize {
        self.open.get(&upstream).copied().unwrap_or(0)
    }

    fn close(&mut self, upstream: Upstream) {
        self.open.get_mut(&upstream).into_iter().for_each(|open| *open = open.saturating_sub(1));
    }
}

#[derive(Default)]
pub struct Retries {
    /// In order of their start. The newest are hedged first, since they have the most time left to gain by it.
    pending: BTreeMap<u64, Pending>,
    next_id: u64,
    send_queue: SendQueue,
    health: HashMap<CallClass, Health>,
}

impl Retries {
    pub fn start(&mut self, call: CallPurpose, request: HttpRequest, hedge: Hedge, now: Duration) {
        self.next_id += 1;
        let request = request.into();
        let mut pending = Pending {
            call,
            request,
            began: now,
            attempts: 0,
            max_attempts: MAX_ATTEMPTS,
            open: 0,
            last_sent: now,
            hedge,
            is_hedged: false,
        };
        self.send_queue.push(self.next_id, &mut pending);
        self.pending.insert(self.next_id, pending);
    }

    /// Callouts that are queued or under way.
    pub fn open(&self, upstream: Upstream) -> usize {
        self.send_queue.open(upstream)
    }

    pub fn has_only_polls(&self) -> bool {
        self.pending.values().all(|pending| matches!(pending.call, CallPurpose::Poll))
    }

    pub fn has_callouts(&self) -> bool {
        !self.send_queue.queue.is_empty()
    }

    pub fn next_callout(&mut self, now: Duration) -> Option<Callout> {
        loop {
            let (call, upstream) = self.send_queue.queue.pop_front()?;
            let Some(pending) = self.pending.get_mut(&call) else {
                self.send_queue.close(upstream);
                continue;
            };
            pending.last_sent = now;
            // To Envoy, a timeout of zero is no timeout.
            let timeout = pending.deadline().saturating_sub(now).max(Duration::from_millis(1));
            return Some(Callout {
                attempt: Attempt { call, upstream, kind: pending.call.kind(), sent_at: now },
                request: pending.request.clone(),
                timeout,
            });
        }
    }

    /// Gives the call back if this reply ends it. `is_awaited` says whether a request waits for a call.
    pub fn on_reply(
        &mut self,
        attempt: Attempt,
        reply: &CallReply,
        is_awaited: impl Fn(&Pending) -> bool,
        now: Duration,
    ) -> Option<Pending> {
        self.send_queue.close(attempt.upstream);
        let pending = self.pending.get_mut(&attempt.call)?;
        let (health, took) = (self.health.entry(pending.class()).or_default(), now.saturating_sub(attempt.sent_at));
        pending.open = pending.open.saturating_sub(1);
        let Err(failure) = reply else {
            // If the first of several attempts wins, the server is slow and not frozen, and hedges came too soon.
            let is_slow =
                pending.is_hedged && pending.open + 1 == pending.attempts && attempt.sent_at < pending.began + QUICK;
            health.latency = if is_slow { took } else { (health.latency * 3 + took) / 4 };
            (health.failures, health.spent) = (0, health.spent.saturating_sub(EARNED));
            health.answered = health.answered.max(attempt.sent_at);
            return self.pending.remove(&attempt.call);
        };
        let worth_retrying = match failure {
            CallFailure::Unreachable => true,
            CallFailure::Unavailable(_) => {
                // Such a call gets only one more try, so that we do not hammer a provider or an issuer that is slow.
                if took > QUICK || matches!(pending.call, CallPurpose::Keys(_)) {
                    pending.max_attempts = pending.max_attempts.min(pending.attempts + 1);
                }
                // Background calls back off instead.
                is_awaited(pending)
            }
            CallFailure::NotSent(_) | CallFailure::NotFound | CallFailure::Rejected(_) => false,
        };
        // An issuer that cannot be reached does no work.
        if worth_retrying
            && pending.may_try_again(health, now)
            && (*failure == CallFailure::Unreachable || health.spend())
        {
            self.send_queue.push(attempt.call, pending);
        }
        if pending.open > 0 {
            return None;
        }
        if worth_retrying {
            health.failures = health.failures.saturating_add(1);
        }
        self.pending.remove(&attempt.call)
    }

    /// Sends again the calls that are overdue, while their upstream has fewer than `room` attempts open. Gives back those that are lost.
    pub fn on_tick(&mut self, room: usize, now: Duration) -> Vec<Pending> {
        for (id, pending) in self.pending.iter_mut().rev() {
            let health = self.health.entry(pending.class()).or_default();
            let patience = match pending.hedge {
                Hedge::Once if pending.is_hedged => continue,
                Hedge::WhenSlow | Hedge::Once => (pending.request.timeout / 10).max(health.latency * 2),
                Hedge::After(patience) => patience,
                Hedge::Never => continue,
            };
            let is_due = now >= pending.last_sent + patience && pending.may_try_again(health, now);
            // One hedge is free. So is another once a later attempt has been answered, which shows a frozen issuer.
            let is_free =
                !pending.is_hedged || health.answered >= pending.last_sent || matches!(pending.call, CallPurpose::Poll);
            if is_due && self.send_queue.open(pending.request.upstream) < room && (is_free || health.spend()) {
                (pending.is_hedged, pending.last_sent) = (true, now);
                self.send_queue.push(*id, pending);
            }
        }
        self.pending.extract_if(.., |_, pending| now >= pending.deadline() + LOST).map(|(_, pending)| pending).collect()
    }

    /// Forgets the other upstreams. Their calls end with no result, and their replies are passed over.
    pub fn retain(&mut self, in_use: impl Fn(Upstream) -> bool) {
        self.pending.retain(|_, pending| in_use(pending.request.upstream));
        self.health.retain(|class, _| in_use(class.upstream));
        self.send_queue.open.retain(|_, open| *open > 0);
    }
}
