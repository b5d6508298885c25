//! The one worker in this VM, with its clock, its timer and its callouts.

use std::{
    cell::RefCell,
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use proxy_wasm::{
    hostcalls,
    types::{BufferType, MapType},
};

use super::{
    abi,
    host::{self, Host},
};
use crate::{
    policy::Now,
    worker::{Actions, Attempt, CallFailure, Callout, Flow, TICK, Worker},
};

thread_local! {
    static VM: RefCell<Vm> = RefCell::new(Vm::new());
}

pub struct Vm {
    worker: Worker,
    pub host: Host,
    /// By Envoy's id: each callout under way, and the root context that sent it.
    callouts: HashMap<u32, (Attempt, u32)>,
    /// The period of each root context's timer.
    timers: HashMap<u32, Duration>,
    started: Instant,
    /// The wall clock less the steady clock, renewed on each tick, to save a call on each request.
    wall_offset: Duration,
}

/// Runs a callback of `context`. `None` if it came from inside another, which Envoy does not do.
pub fn enter<T>(context: u32, callback: impl FnOnce(&mut Vm) -> T) -> Option<T> {
    VM.with(|vm| {
        let mut vm = vm.try_borrow_mut().ok()?;
        vm.host.context = context;
        Some(callback(&mut vm))
    })
}

impl Vm {
    fn new() -> Self {
        let (wall_offset, (host, callouts, timers)) = (host::wall_clock(), Default::default());
        let worker = Worker::new(host::verify_rsa, RandomState::new().hash_one(wall_offset));
        Self { worker, host, callouts, timers, started: Instant::now(), wall_offset }
    }

    pub fn now(&self) -> Now {
        let steady = self.started.elapsed();
        Now { unix: self.wall_offset.saturating_add(steady).as_secs(), steady }
    }

    /// Gives the worker an event, and carries out its actions.
    pub fn send<T>(&mut self, event: impl FnOnce(&mut Worker, Actions) -> T) -> T {
        event(&mut self.worker, &mut |action| self.host.perform(action))
    }

    pub fn on_tick(&mut self, root: u32) {
        self.wall_offset = host::wall_clock().saturating_sub(self.started.elapsed());
        let (now, memory) = (self.now(), core::arch::wasm32::memory_size::<0>() << 16);
        self.send(|worker, actions| worker.on_tick(memory, now, actions));
        self.advance(root);
    }

    pub fn on_reply(&mut self, root: u32, callout: u32, body_size: usize) {
        let Some((attempt, _)) = self.callouts.remove(&callout) else { return };
        let body = || hostcalls::get_buffer(BufferType::HttpCallResponseBody, 0, body_size).ok().flatten();
        let failure = CallFailure::of(attempt.kind, &abi::header_map(MapType::HttpCallResponseHeaders), body_size);
        let (reply, now) = (failure.map_or_else(|| Ok(body().unwrap_or_default()), Err), self.now());
        self.send(|worker, actions| worker.on_reply(attempt, reply, now, actions));
        self.advance(root);
    }

    fn advance(&mut self, root: u32) {
        let now = self.now();
        self.send(|worker, actions| worker.advance(now, actions));
        self.host.switch_to(root);
        self.dispatch(root);
    }

    /// Sends every callout that is due, and sets the timer. It must run as the root context.
    pub fn dispatch(&mut self, root: u32) {
        let now = self.now();
        while let Some(Callout { attempt, request, timeout }) = self.worker.next_callout(now) {
            let headers = request.headers.iter().map(|(name, value)| (*name, value.as_str())).collect();
            match hostcalls::dispatch_http_call(&request.cluster, headers, request.body.as_deref(), Vec::new(), timeout)
            {
                Ok(callout) => drop(self.callouts.insert(callout, (attempt, root))),
                Err(_) => {
                    let failure = CallFailure::NotSent(request.cluster.clone());
                    self.send(|worker, actions| worker.on_reply(attempt, Err(failure), now, actions));
                }
            }
        }
        self.set_timer(root, self.worker.tick_period(now));
    }

    /// Whether the root context has a callout to send for a request that waits, or must end its rest.
    pub fn needs_dispatch(&mut self, root: u32, flow: Flow, now: Now) -> bool {
        flow == Flow::Pause && self.worker.start_due_calls(now) || self.timers.get(&root) > Some(&TICK)
    }

    pub fn set_timer(&mut self, root: u32, period: Duration) {
        // Setting the timer starts its period again, so a busy worker that always set it would never get a tick.
        if self.timers.insert(root, period) != Some(period) {
            let _ = hostcalls::set_tick_period(period);
        }
    }

    /// Envoy drops a root context's callouts with it. The worker sends them again from another.
    pub fn remove_root(&mut self, root: u32) {
        let now = self.now();
        self.timers.remove(&root);
        for (_, (attempt, _)) in Vec::from_iter(self.callouts.extract_if(|_, (_, sender)| *sender == root)) {
            self.send(|worker, actions| worker.on_reply(attempt, Err(CallFailure::Unreachable), now, actions));
        }
        self.send(|worker, actions| worker.remove_config(root, actions));
    }
}
