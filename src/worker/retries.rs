//! Calls under way, and when each is sent again.
//!
//! Envoy picks an issuer afresh for each callout and may keep picking a dead one, which has the fewest
//! requests. Its own retries are too few for that. So a call that fails quickly is tried many times, and one
//! that gets no reply is *hedged*: sent again while the first attempt stays open. The first good reply wins.
//!
//! An attempt that a server has to work on is paid from a budget, which only successes refill. So retries add
//! little to an overload.

use std::{collections::VecDeque, rc::Rc, time::Duration};

use foldhash::HashMap;

use super::calls::{Call, Failure, HttpRequest, Kind, Reply};
use crate::policy::Upstream;

/// If a dead issuer is picked three times in four, one call in 10,000 uses these up.
const MAX_ATTEMPTS: u32 = 32;
/// While the whole cluster is failing, more would only add load.
const FEW_ATTEMPTS: u32 = 2;
/// Calls that fail in a row, retries and all, before the whole cluster is taken to be failing.
const FAILING: u32 = 2;
/// A server that says "unavailable" within this time has done no work.
const QUICK: Duration = Duration::from_millis(50);
/// The budget's size, and what each success adds: enough for an issuer that refuses three attempts in four.
const BUDGET: u32 = 20;
const EARNED: u32 = 4;
/// Envoy reports a timeout itself. Should it ever not, the call fails this much later.
const LOST: Duration = Duration::from_secs(1);

/// One sending of a call.
#[derive(Debug, Clone, Copy)]
pub struct Attempt {
    call: u64,
    upstream: Upstream,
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
    /// The same, and no more than once.
    Once,
    After(Duration),
    Never,
}

pub struct Pending {
    pub call: Call,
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

/// Calls that fare alike: their upstream, their kind, and whether they need an identity provider too.
type Endpoint = (Upstream, Kind, bool);

#[derive(Default)]
struct Health {
    failures: u32,
    /// A moving average over the attempts that succeeded.
    latency: Duration,
    /// When the latest attempt that succeeded was sent.
    answered: Duration,
    /// Of the [`BUDGET`].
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
    fn endpoint(&self) -> Endpoint {
        let remote = matches!(&self.call, Call::Status(queries) if queries.iter().any(|it| it.remote.is_some()));
        (self.request.upstream, self.call.kind(), remote)
    }

    /// The attempts of a call share its timeout. A poll is meant to be held, so each of its attempts has the whole.
    fn deadline(&self) -> Duration {
        self.request.timeout + if let Call::Poll = self.call { self.last_sent } else { self.began }
    }

    fn may_try_again(&self, health: &Health, now: Duration) -> bool {
        let most = if health.failures >= FAILING { FEW_ATTEMPTS } else { self.max_attempts };
        self.attempts < most && now < self.began + self.request.timeout
    }
}

#[derive(Default)]
struct Outbox {
    queue: VecDeque<(u64, Upstream)>,
    /// Attempts that are queued or that Envoy holds, including those of calls that have ended.
    open: HashMap<Upstream, usize>,
}

impl Outbox {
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
    pending: HashMap<u64, Pending>,
    next_id: u64,
    outbox: Outbox,
    health: HashMap<Endpoint, Health>,
}

impl Retries {
    pub fn start(&mut self, call: Call, request: HttpRequest, hedge: Hedge, now: Duration) {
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
        self.outbox.push(self.next_id, &mut pending);
        self.pending.insert(self.next_id, pending);
    }

    /// Callouts that are queued or under way.
    pub fn open(&self, upstream: Upstream) -> usize {
        self.outbox.open(upstream)
    }

    pub fn has_only_polls(&self) -> bool {
        self.pending.values().all(|pending| matches!(pending.call, Call::Poll))
    }

    pub fn has_callouts(&self) -> bool {
        !self.outbox.queue.is_empty()
    }

    pub fn next_callout(&mut self, now: Duration) -> Option<Callout> {
        loop {
            let (call, upstream) = self.outbox.queue.pop_front()?;
            let Some(pending) = self.pending.get_mut(&call) else {
                self.outbox.close(upstream);
                continue;
            };
            pending.last_sent = now;
            // To Envoy, a timeout of zero is no timeout.
            let timeout = pending.deadline().saturating_sub(now).max(Duration::from_millis(1));
            return Some(Callout {
                attempt: Attempt { call, upstream, sent_at: now },
                request: pending.request.clone(),
                timeout,
            });
        }
    }

    /// Gives the call back if this reply ends it. `is_awaited` says whether a request waits for a call.
    pub fn on_reply(
        &mut self,
        attempt: Attempt,
        reply: &Reply,
        is_awaited: impl Fn(&Pending) -> bool,
        now: Duration,
    ) -> Option<Pending> {
        self.outbox.close(attempt.upstream);
        let pending = self.pending.get_mut(&attempt.call)?;
        let (health, took) = (self.health.entry(pending.endpoint()).or_default(), now.saturating_sub(attempt.sent_at));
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
            Failure::Unreachable => true,
            Failure::Unavailable(_) => {
                // One more try: a provider is not ours to hammer, and nor is an issuer that is slow.
                if took > QUICK || matches!(pending.call, Call::Keys(_)) {
                    pending.max_attempts = pending.max_attempts.min(pending.attempts + 1);
                }
                // Background calls back off instead.
                is_awaited(pending)
            }
            Failure::NotSent(_) | Failure::NotFound | Failure::Rejected(_) => false,
        };
        // An issuer that cannot be reached does no work.
        if worth_retrying && pending.may_try_again(health, now) && (*failure == Failure::Unreachable || health.spend())
        {
            self.outbox.push(attempt.call, pending);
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
        for (id, pending) in &mut self.pending {
            let health = self.health.entry(pending.endpoint()).or_default();
            let patience = match pending.hedge {
                Hedge::Once if pending.is_hedged => continue,
                Hedge::WhenSlow | Hedge::Once => (pending.request.timeout / 10).max(health.latency * 2),
                Hedge::After(patience) => patience,
                Hedge::Never => continue,
            };
            let is_due = now >= pending.last_sent + patience && pending.may_try_again(health, now);
            // One hedge is free. So is another once a later attempt has been answered, which shows a frozen issuer.
            let is_free =
                !pending.is_hedged || health.answered >= pending.last_sent || matches!(pending.call, Call::Poll);
            if is_due && self.outbox.open(pending.request.upstream) < room && (is_free || health.spend()) {
                (pending.is_hedged, pending.last_sent) = (true, now);
                self.outbox.push(*id, pending);
            }
        }
        self.pending.extract_if(|_, pending| now >= pending.deadline() + LOST).map(|(_, pending)| pending).collect()
    }

    /// Forgets the other upstreams. Their calls end with no result, and their replies are passed over.
    pub fn retain(&mut self, in_use: impl Fn(Upstream) -> bool) {
        self.pending.retain(|_, pending| in_use(pending.request.upstream));
        self.health.retain(|(upstream, ..), _| in_use(*upstream));
        self.outbox.open.retain(|_, open| *open > 0);
    }
}
