//! Owns each request's state from its headers to its end, and enforces its decision. Dropping that state frees all that
//! the request held.

use std::{rc::Rc, sync::Arc};

use foldhash::HashMap;

use super::{
    Action, Actions, Flow, HeaderMap, LocalReply, Position, StreamAction, StreamId,
    access_log::Record,
    body::{BodyCheck, Budget},
    head::{Head, PendingRequest},
    metrics::WorkerMetrics,
    redirect,
    reply::Responder,
    room::Share,
    watch::{Ending, Watch},
};
use crate::policy::{
    BoundBody, Decision, Edit, Fetched, Forward, Policy, Request, Rule,
    rule::{Mode, TokenCarrier},
};

struct StreamState {
    policy: Rc<Policy>,
    /// The request's rule, once it is chosen.
    rule: Option<Arc<Rule>>,
    responder: Responder,
    phase: StreamPhase,
    /// Present while a revocation would end the request.
    watch: Option<Box<Watch>>,
}

enum StreamPhase {
    Waiting(Box<(PendingRequest, Share)>),
    /// The headers have gone on, and the decision is not final until the body has been checked.
    CheckingBody(Box<(Decision, BodyCheck)>),
    Passed,
    /// The request has been answered or reset, so nothing more may reach the service.
    Stopped,
}

#[derive(Default)]
pub struct OpenStreams {
    open: HashMap<StreamId, StreamState>,
    pub bodies: Budget,
}

impl OpenStreams {
    pub fn pause(&mut self, stream: StreamId, request: PendingRequest, share: Share) {
        let policy = request.head.policy.clone();
        self.open.insert(stream, StreamState::new(policy, StreamPhase::Waiting(Box::new((request, share)))));
    }

    /// What has been fetched for a request, if it still waits.
    pub fn fetched(&mut self, stream: StreamId) -> Option<&mut Fetched> {
        let StreamPhase::Waiting(waiting) = &mut self.open.get_mut(&stream)?.phase else { return None };
        Some(&mut waiting.0.fetched)
    }

    /// Hands a request that still waits back, to be decided again.
    pub fn resume(&mut self, stream: StreamId) -> Option<PendingRequest> {
        self.fetched(stream)?;
        let StreamPhase::Waiting(waiting) = self.open.remove(&stream)?.phase else { return None };
        Some(waiting.0)
    }

    pub fn watch(&mut self, stream: StreamId) -> Option<&mut Option<Box<Watch>>> {
        self.open.get_mut(&stream).filter(|it| !matches!(it.phase, StreamPhase::Stopped)).map(|it| &mut it.watch)
    }

    /// Answers a request that needs no decision.
    pub fn answer(&mut self, stream: StreamId, policy: &Rc<Policy>, reply: &LocalReply, actions: Actions) -> Flow {
        self.open.insert(stream, StreamState::new(policy.clone(), StreamPhase::Stopped));
        actions(Action::Stream(stream, StreamAction::Reply(reply)));
        Flow::Pause
    }

    /// Refuses the request, or gives it its trusted headers and lets it go on.
    pub fn enforce(
        &mut self,
        (stream, head, request): (StreamId, &Head, &Request),
        mut decision: Decision,
        watch: Option<Box<Watch>>,
        metrics: &mut WorkerMetrics,
        actions: Actions,
    ) -> Flow {
        let policy = &head.policy;
        let (rule, responder) = (Some(decision.rule.clone()), Responder::new(&policy.cors, request, &decision));
        let mut state = StreamState { policy: policy.clone(), rule, responder, phase: StreamPhase::Passed, watch };
        let mut act = |action: StreamAction| actions(Action::Stream(stream, action));

        let bound = if head.position == Position::More { BoundBody::of(policy, &decision, request) } else { Ok(None) };
        let bound = bound.unwrap_or_else(|refusal| {
            decision.verdict = Err(refusal);
            None
        });
        if decision.refusal().is_none() {
            edit_headers(head, request, &decision, &mut act);
        }
        let flow = match bound {
            Some(bound) => {
                if decision.rule.mode == Mode::Enforce && bound.may_fill() {
                    act(StreamAction::EditHeader(Edit::Remove("content-length")));
                }
                // The service may answer, and Envoy log the request, before the body has ended.
                state.log(stream, &Record::of(&decision), actions);
                let check = BodyCheck::new(bound, policy, decision.user().cloned(), &mut self.bodies);
                state.phase = StreamPhase::CheckingBody(Box::new((decision, check)));
                Flow::Continue
            }
            None => state.conclude(stream, &decision, metrics, actions),
        };
        self.open.insert(stream, state);
        flow
    }

    pub fn on_body(
        &mut self,
        stream: StreamId,
        chunk: impl FnOnce() -> Vec<u8>,
        position: Position,
        metrics: &mut WorkerMetrics,
        actions: Actions,
    ) -> Flow {
        let Some(state) = self.open.get_mut(&stream) else { return Flow::Pause };
        let (mut decision, mut check) = match std::mem::replace(&mut state.phase, StreamPhase::Stopped) {
            StreamPhase::CheckingBody(checking) => *checking,
            // Envoy holds the body while the headers wait. Should a host deliver it anyway, it is held here.
            phase => {
                state.phase = phase;
                return if let StreamPhase::Passed = state.phase { Flow::Continue } else { Flow::Pause };
            }
        };
        let chunk = chunk();
        let forward = check.on_chunk(&chunk, position, &state.policy.limits);
        let replacement = match &forward {
            Ok(Forward::Unchanged) => None,
            Ok(Forward::Replaced(bytes)) => Some(bytes.as_slice()),
            Err(_) => Some([].as_slice()),
        };
        // A shadow rule only looks at the body.
        if let Some(bytes) = replacement.filter(|_| decision.rule.mode == Mode::Enforce && !chunk.is_empty()) {
            actions(Action::Stream(stream, StreamAction::ReplaceChunk(bytes)));
        }
        if forward.is_ok() && position == Position::More {
            if let Some(refusal) = check.refusal().filter(|_| decision.verdict.is_ok()) {
                decision.verdict = Err(refusal.clone());
                state.log(stream, &Record::of(&decision), actions);
            }
            state.phase = StreamPhase::CheckingBody(Box::new((decision, check)));
            return Flow::Continue;
        }
        if let Err(refusal) = forward {
            decision.verdict = Err(refusal);
        }
        state.conclude(stream, &decision, metrics, actions)
    }

    /// Some servers merge trailers into the headers.
    pub fn clean_trailers(&self, stream: StreamId, trailers: &HeaderMap, actions: Actions) {
        let Some(state) = self.open.get(&stream) else { return };
        for (name, _) in trailers.pairs().into_iter().filter(|(name, _)| state.policy.headers.is_reserved(name)) {
            actions(Action::Stream(stream, StreamAction::RemoveTrailer(&String::from_utf8_lossy(name))));
        }
    }

    pub fn on_response(
        &mut self,
        stream: StreamId,
        vary: impl FnOnce() -> Option<Vec<u8>>,
        headers: impl FnOnce() -> HeaderMap,
        actions: Actions,
    ) {
        let Some(StreamState { policy, rule, responder, phase, .. }) = self.open.get_mut(&stream) else { return };
        let mut apply = |edit: Edit| actions(Action::Stream(stream, StreamAction::EditResponseHeader(edit)));
        if let StreamPhase::Stopped = phase {
            return responder.finish_refusal(apply);
        }
        if let Some((rule, vary)) = rule.as_ref().zip(vary()) {
            let added = Vec::from_iter(policy.vary_sources(rule, &vary)).join(", ");
            if !added.is_empty() {
                apply(Edit::Add("vary", added.as_bytes()));
            }
        }
        responder.add_response_headers(&policy.cors, headers, apply);
        // Envoy itself can answer a request that waits, as on a timeout.
        if let StreamPhase::Waiting(_) = phase {
            *phase = StreamPhase::Stopped;
        }
    }

    /// The one place where an open stream is ended, counted and logged. It is reset and not refused, since
    /// a refusal tells a client that the request never reached the service.
    pub fn end(&mut self, ending: &Ending, metrics: &mut WorkerMetrics, actions: Actions) {
        let (stream, record) = (ending.stream, Record::of_ending(ending));
        let Some(state) = self.open.get_mut(&stream) else { return };
        metrics.stream_ended(&ending.rule, ending.refusal.code);
        actions(Action::Info(&format!("an open stream must end: {}", record.json())));
        state.log(stream, &record, actions);
        if ending.rule.mode == Mode::Enforce {
            state.stop(metrics);
            actions(Action::Stream(stream, StreamAction::Reset));
        }
    }

    /// The stream is over, however it ended.
    pub fn close(&mut self, stream: StreamId, metrics: &mut WorkerMetrics) {
        self.open.remove(&stream).iter_mut().for_each(|state| state.stop(metrics));
    }
}

fn edit_headers(head: &Head, request: &Request, decision: &Decision, act: &mut impl FnMut(StreamAction)) {
    let policy = &head.policy;
    // Edits apply to the headers as they are, not as they were before a redirect.
    let current = head.original.as_ref().map(|_| head.request_with(head.headers.pairs()));
    let mut must_save = policy.reads.route();
    policy.edits(current.as_ref().unwrap_or(request), decision, |edit| {
        must_save = must_save || redirect::matters(policy, decision, &edit);
        act(StreamAction::EditHeader(edit));
    });
    if head.original.is_none() && (must_save || decision.rule.tokens_from.contains(&TokenCarrier::Query)) {
        act(StreamAction::SaveOriginalHeaders(&redirect::headers_to_save(policy, request)));
    }
}

impl StreamState {
    fn new(policy: Rc<Policy>, phase: StreamPhase) -> Self {
        Self { policy, rule: None, responder: Responder::default(), phase, watch: None }
    }

    /// A later record replaces an earlier one.
    fn log(&self, stream: StreamId, record: &Record, actions: Actions) {
        if self.policy.access_log {
            actions(Action::Stream(stream, StreamAction::LogDecision(record.json().as_bytes())));
        }
    }

    /// Counts and logs a final decision and, if it is a refusal, sends it.
    fn conclude(
        &mut self,
        stream: StreamId,
        decision: &Decision,
        metrics: &mut WorkerMetrics,
        actions: Actions,
    ) -> Flow {
        metrics.decision(decision);
        if self.policy.access_log {
            self.log(stream, &Record::of(decision), actions);
        }
        let Some(refusal) = decision.refusal() else {
            self.phase = StreamPhase::Passed;
            return Flow::Continue;
        };
        self.phase = StreamPhase::Stopped;
        actions(Action::Stream(stream, StreamAction::Reply(&self.responder.refuse(&self.policy.cors, refusal))));
        Flow::Pause
    }

    /// A request that is cut off before its body has ended counts with its decision so far.
    fn stop(&mut self, metrics: &mut WorkerMetrics) {
        if let StreamPhase::CheckingBody(checking) = std::mem::replace(&mut self.phase, StreamPhase::Stopped) {
            metrics.decision(&checking.0);
        }
    }
}
