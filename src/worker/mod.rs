//! One Envoy worker thread as a state machine: events go in, and actions come out. It makes no host
//! call and has no clock, so tests can drive it through any order of events.
//!
//! Two properties of Envoy shape it:
//! - A local reply stops the stream whose callback is running, whichever stream it was meant for. So an
//!   event of one stream acts on that stream alone. The others are served by [`Worker::advance`].
//! - The replies and resumptions of one callback run nested, on a stack that holds about 300. So `advance`
//!   finishes a few streams, and [`Worker::tick_period`] asks to be called again.

mod access_log;
mod action;
mod body;
mod calls;
mod fetcher;
mod head;
mod header_map;
mod issuer;
mod lookups;
mod metrics;
mod redirect;
mod reply;
mod retries;
mod room;
#[cfg(test)]
mod simulation;
mod streams;
mod waiting;
mod watch;
mod watched_grant;
mod watches;

use std::{rc::Rc, time::Duration};

use foldhash::HashMap;

pub use action::{Action, Actions, Attribute, Flow, LocalReply, Position, ReadAttribute, StreamAction, StreamId};
pub use calls::{CallFailure, CallReply};
pub use header_map::HeaderMap;
pub use retries::{Attempt, Callout};

use self::{
    calls::CallResult,
    fetcher::{Fetcher, Finished},
    head::{Head, PendingRequest},
    metrics::WorkerMetrics,
    room::Share,
    streams::OpenStreams,
    waiting::Waiting,
    watches::Watches,
};
use crate::{
    policy::{Edit, Fetched, JwksAddress, Need, Now, Policy, SourceKeys, TokenSource},
    response::{Code, Refusal},
    token::HostRsa,
};

/// How often [`Worker::on_tick`] wants to be called while the worker is not behind.
pub const TICK: Duration = Duration::from_millis(100);
/// The tick period while the worker has streams left over to serve.
const SOON: Duration = Duration::from_millis(1);
/// The longest tick period of an idle worker. It ticks rarely, since each tick wakes a sleeping Envoy thread.
const LONGEST_REST: Duration = Duration::from_secs(1);
/// The most streams that one call of [`Worker::advance`] decides, resumes, answers or resets.
const BATCH: usize = 32;

/// Names one of the configurations that are loaded. An edit adds one, and the old one stays until its streams end.
pub type ConfigId = u32;

/// A request whose headers have just arrived.
pub struct NewRequest {
    pub config: ConfigId,
    pub stream: StreamId,
    pub headers: HeaderMap,
    /// Whether a body or trailers follow the headers.
    pub position: Position,
}

pub struct Worker {
    policies: HashMap<ConfigId, Rc<Policy>>,
    fetcher: Fetcher,
    waiting: Waiting,
    streams: OpenStreams,
    watches: Watches,
    metrics: WorkerMetrics,
    next_tick: Duration,
}

impl Worker {
    /// `seed` must differ from worker to worker.
    pub fn new(host_rsa: HostRsa, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            policies: HashMap::default(),
            watches: Watches::new(random.fork()),
            fetcher: Fetcher::new(host_rsa, random),
            waiting: Waiting::default(),
            streams: OpenStreams::default(),
            metrics: WorkerMetrics::default(),
            next_tick: Duration::ZERO,
        }
    }

    /// Loads a configuration. Keys, tokens and answers belong to the worker, so the new one starts with warm caches.
    pub fn add_config(&mut self, id: ConfigId, policy: Policy, actions: Actions) {
        for warning in &policy.warnings {
            actions(Action::Warn(&format!("configuration: {warning}")));
        }
        self.policies.insert(id, policy.into());
        self.fetcher.configure(&Vec::from_iter(self.policies.values().map(Rc::as_ref)));
    }

    pub fn remove_config(&mut self, id: ConfigId, actions: Actions) {
        self.policies.remove(&id);
        self.fetcher.configure(&Vec::from_iter(self.policies.values().map(Rc::as_ref)));
        self.waiting.prune(&mut self.streams);
        self.watches.prune(&self.fetcher);
        if self.policies.is_empty() {
            self.metrics.withdraw(actions);
        }
    }

    /// Decides a new request, or pauses it. `read` asks Envoy for one of the request's attributes.
    pub fn on_request(&mut self, request: NewRequest, read: ReadAttribute, now: Now, actions: Actions) -> Flow {
        let NewRequest { config, stream, headers, position } = request;
        let Some(policy) = self.policies.get(&config).cloned() else {
            let refusal = Refusal::new(Code::Unavailable, "The filter is not configured.");
            actions(Action::Stream(stream, StreamAction::Reply(&reply::unconfigured(&refusal))));
            return Flow::Pause;
        };
        let head = Head::read(policy, headers, position, read);
        // Tokens leave the query before anything else happens, so that no access log has them.
        if head.policy.reads.query_tokens
            && let Some(target) = head.policy.target_without_tokens(&head.request())
        {
            actions(Action::Stream(stream, StreamAction::EditHeader(Edit::Set(":path", &target))));
        }
        self.decide(stream, PendingRequest { head, address: None, fetched: Fetched::nothing(now) }, read, now, actions)
    }

    /// Decides a request and enforces the decision, or parks the request until what it needs has been fetched.
    fn decide(
        &mut self,
        stream: StreamId,
        mut pending: PendingRequest,
        read: ReadAttribute,
        now: Now,
        actions: Actions,
    ) -> Flow {
        let (head, policy) = (&pending.head, &pending.head.policy);
        let request = head.request();
        if let Some(reply) = reply::preflight(&policy.cors, &request) {
            return self.streams.answer(stream, policy, &reply, actions);
        }
        let decision = match self.fetcher.decide(policy, &request, &pending.fetched, now) {
            Ok(decision) => decision,
            Err(need) => {
                // A rate limit may need the address later, when Envoy can no longer be asked for it.
                if pending.address.is_none() {
                    pending.address = read(Attribute::ClientAddress);
                }
                if let Some(share) = self.start_waiting(stream, &pending, need, now) {
                    drop(request);
                    self.streams.pause(stream, pending, share);
                    return Flow::Pause;
                }
                policy.overloaded(&request)
            }
        };
        let watch = self.watches.begin(stream, policy, &decision, now);
        self.streams.enforce((stream, head, &request), decision, watch, &mut self.metrics, actions)
    }

    /// Asks for what a request needs, and lists the request among those that wait for it. Returns the request's share
    /// of the room for waiting, or `None` if too many requests or calls are waiting already.
    fn start_waiting(&mut self, stream: StreamId, pending: &PendingRequest, need: Need, now: Now) -> Option<Share> {
        let (upstream, lane) = self.fetcher.lane(&pending.head.policy, &need);
        let share = self.waiting.reserve((upstream, lane), pending)?;
        let awaited = self.fetcher.fetch(stream, pending, need, lane, now.steady)?;
        self.waiting.join(stream, awaited);
        Some(share)
    }

    /// `chunk` gives the bytes that are being delivered. It is called only for a body that is checked.
    pub fn on_body(
        &mut self,
        stream: StreamId,
        chunk: impl FnOnce() -> Vec<u8>,
        position: Position,
        actions: Actions,
    ) -> Flow {
        self.streams.on_body(stream, chunk, position, &mut self.metrics, actions)
    }

    pub fn on_trailers(&mut self, stream: StreamId, trailers: &HeaderMap, actions: Actions) -> Flow {
        self.streams.clean_trailers(stream, trailers, actions);
        self.on_body(stream, Vec::new, Position::End, actions)
    }

    /// Edits a response's headers. `vary` reads its `Vary` header, and `headers` reads all of them, which costs more.
    pub fn on_response(
        &mut self,
        stream: StreamId,
        vary: impl FnOnce() -> Option<Vec<u8>>,
        headers: impl FnOnce() -> HeaderMap,
        actions: Actions,
    ) {
        self.streams.on_response(stream, vary, headers, actions);
    }

    /// The stream is over, however it ended.
    pub fn on_close(&mut self, stream: StreamId) {
        self.streams.close(stream, &mut self.metrics);
    }

    /// Starts the calls that are due. Returns whether [`Self::next_callout`] now has a callout to give.
    pub fn start_due_calls(&mut self, now: Now) -> bool {
        self.fetcher.start_due_calls(now.steady)
    }

    /// The next callout to send. Its end must be reported to [`Self::on_reply`], even if it cannot be sent.
    pub fn next_callout(&mut self, now: Now) -> Option<Callout> {
        self.start_due_calls(now);
        self.fetcher.next_callout(now.steady)
    }

    pub fn on_reply(&mut self, attempt: Attempt, reply: CallReply, now: Now, actions: Actions) {
        if let Some(finished) = self.fetcher.on_reply(attempt, reply, |it| self.waiting.wants(it), now.steady) {
            self.deliver(finished, now, actions);
        }
    }

    /// Logs and counts a call that has ended, and hands its result to the requests and open streams that wait for it.
    fn deliver(&mut self, finished: Finished, now: Now, actions: Actions) {
        let mut whose_keys = String::new();
        if let CallResult::Keys(address, complaint) = &finished.result {
            let name = self.name_of_source_at(address);
            whose_keys = format!(" (tokens.{name}, at {})", address.url());
            if let Some(complaint) = complaint {
                actions(Action::Warn(&format!("tokens.{name}: the JWKS at {} {complaint}", address.url())));
            }
        }
        self.metrics.callout(&finished.report, &whose_keys, actions);
        self.waiting.deliver(&finished.result, &mut self.streams);
        self.watches.deliver(&finished.result, &mut self.streams, now.steady);
    }

    /// Names the `tokens` entry whose keys are at this address. If several share it, the alphabetically first is named.
    fn name_of_source_at(&self, wanted: &JwksAddress) -> &str {
        let uses_address = |source: &&TokenSource| match &source.keys {
            SourceKeys::Jwks { address, .. } => address.uri == wanted.uri,
            SourceKeys::Fixed(_) | SourceKeys::Remote => false,
        };
        let sources = self.policies.values().flat_map(|policy| &policy.sources);
        sources.filter(uses_address).map(|source| source.name.as_str()).min().unwrap_or_default()
    }

    /// Refreshes what is about to lapse, and reports metrics. `memory` is the bytes that the host says we use.
    /// A call that comes well before the next tick is due does nothing.
    pub fn on_tick(&mut self, memory: usize, now: Now, actions: Actions) {
        if now.steady < self.next_tick {
            return;
        }
        self.next_tick = now.steady + TICK * 9 / 10;
        for finished in self.fetcher.on_tick(now.steady) {
            self.deliver(finished, now, actions);
        }
        let gauges = [
            ("waiting_requests", self.waiting.len()),
            ("body_bytes", self.streams.bodies.by_policy.bytes()),
            ("memory_bytes", memory),
        ];
        self.metrics.flush(&mut self.fetcher, &gauges, actions);
    }

    /// Serves some of the requests whose wait is over, and ends some of the open streams that must end.
    /// It must not be called from a stream's callback.
    pub fn advance(&mut self, now: Now, actions: Actions) {
        // Streams that must end go first, but leave half of the batch to new requests.
        let ended = self.watches.sweep(&mut self.streams, &mut self.fetcher, BATCH / 2, now);
        for ending in &ended {
            self.streams.end(ending, &mut self.metrics, actions);
        }
        // Outside a stream's own callback, Envoy cannot be asked about the stream.
        let no_attributes = |_| None;
        for _ in ended.len()..BATCH {
            let Some((stream, pending)) = self.waiting.next_woken(&mut self.streams) else { return };
            if self.decide(stream, pending, &no_attributes, now, actions) == Flow::Continue {
                actions(Action::Stream(stream, StreamAction::Resume));
            }
        }
    }

    /// How soon [`Self::on_tick`] and [`Self::advance`] should next be called.
    pub fn tick_period(&self, now: Now) -> Duration {
        if self.waiting.has_woken() || self.watches.is_behind(now.steady) {
            return SOON;
        }
        let is_busy = self.waiting.len() > 0 || !self.watches.is_empty() || self.metrics.is_counting();
        if is_busy { TICK } else { self.fetcher.rest(now.steady).clamp(TICK, LONGEST_REST) }
    }
}
