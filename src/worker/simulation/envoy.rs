//! Envoy as the worker meets it. It holds the worker to the rules that Envoy cannot be trusted to survive.

use std::{collections::BTreeMap, time::Duration};

use serde_json::Value;

use super::{START, issuer::SimulatedIssuer};
use crate::{
    policy::{Edit, Now, Policy},
    settings::Secret,
    worker::{
        Action, Actions, Attempt, BATCH, CallFailure, ConfigId, Flow, HeaderMap, NewRequest, Position, StreamAction,
        StreamId, Worker,
    },
};

/// What has become of a request.
#[derive(Debug, Clone, PartialEq)]
pub enum Fate {
    Passed,
    /// With its code.
    Refused(String),
    Reset,
}

/// A request as the service gets it.
#[derive(Default)]
pub struct Forwarded {
    pub at: Duration,
    /// The headers that the worker wrote.
    pub headers: BTreeMap<String, String>,
}

pub struct Envoy {
    pub worker: Worker,
    pub issuer: SimulatedIssuer<(Attempt, ConfigId)>,
    pub now: Duration,
    next_tick: Duration,
    /// The newest is last.
    pub configs: Vec<ConfigId>,
    last_id: u32,
    /// `None` while a request waits.
    streams: BTreeMap<StreamId, Option<Fate>>,
    /// Fates that the test has yet to take.
    pub fates: Vec<(StreamId, Fate)>,
    pub forwarded: BTreeMap<StreamId, Forwarded>,
    pub warnings: Vec<String>,
    pub gauges: BTreeMap<String, i64>,
    /// The most streams that one callback has finished.
    pub largest_batch: usize,
}

impl Envoy {
    pub fn new(seed: u64) -> Self {
        let (now, next_tick, configs, streams, fates, gauges) = Default::default();
        let (worker, issuer) = (Worker::new(|_, _, _, _| None, seed), SimulatedIssuer::new(seed));
        let (forwarded, warnings, last_id, largest_batch) = Default::default();
        Self {
            worker,
            issuer,
            now,
            next_tick,
            configs,
            last_id,
            streams,
            fates,
            forwarded,
            warnings,
            gauges,
            largest_batch,
        }
    }

    pub fn add_config(&mut self, config: &Value) {
        self.last_id += 1;
        self.configs.push(self.last_id);
        self.worker.add_config(self.last_id, Policy::from_json(config, &Secret::without_files).unwrap(), &mut |_| {});
    }

    /// Its callouts go with it.
    pub fn remove_config(&mut self, config: ConfigId) {
        self.configs.retain(|other| *other != config);
        for (attempt, _) in self.issuer.cancel(|(_, sender)| *sender == config) {
            self.callback(Some(config), |worker, now, actions| {
                worker.on_reply(attempt, Err(CallFailure::Unreachable), now, actions)
            });
        }
        self.callback(Some(config), |worker, _, actions| worker.remove_config(config, actions));
    }

    pub fn request(&mut self, path: &str, headers: &[(&str, &str)]) -> StreamId {
        self.request_to(*self.configs.last().unwrap(), path, headers)
    }

    pub fn request_to(&mut self, config: ConfigId, path: &str, headers: &[(&str, &str)]) -> StreamId {
        self.last_id += 1;
        let stream = self.last_id;
        let headers = HeaderMap::of(&[&[(":method", "GET"), (":path", path)], headers].concat());
        self.streams.insert(stream, None);
        let flow = self.callback(Some(stream), |worker, now, actions| {
            worker.on_request(NewRequest { config, stream, headers, position: Position::End }, &|_| None, now, actions)
        });
        if flow == Flow::Continue {
            self.settle(stream, Fate::Passed);
        }
        self.dispatch(config);
        stream
    }

    pub fn close(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
        self.forwarded.remove(&stream);
        self.callback(Some(stream), |worker, _, _| worker.on_close(stream));
    }

    /// Delivers every reply and tick that is due up to `time`.
    pub fn run_until(&mut self, time: Duration) {
        loop {
            self.now = self.next_tick.min(self.issuer.next_event()).max(self.now).min(time);
            if let Some(((attempt, config), reply)) = self.issuer.next_reply(self.now) {
                self.callback(None, |worker, now, actions| {
                    worker.on_reply(attempt, reply, now, actions);
                    worker.advance(now, actions);
                });
                self.dispatch(config);
            } else if self.now >= self.next_tick {
                self.next_tick = Duration::MAX;
                self.callback(None, |worker, now, actions| {
                    worker.on_tick(0, now, actions);
                    worker.advance(now, actions);
                });
                // The oldest configuration's timer may fire as well as any.
                self.dispatch(self.configs[0]);
            } else if self.now == time {
                return;
            }
        }
    }

    fn clock(&self) -> Now {
        Now { unix: START + self.now.as_secs(), steady: self.now }
    }

    fn dispatch(&mut self, config: ConfigId) {
        while let Some(callout) = self.worker.next_callout(self.clock()) {
            if let Err(failure) = self.issuer.send((callout.attempt, config), &callout, self.now) {
                self.callback(Some(config), |worker, now, actions| {
                    worker.on_reply(callout.attempt, Err(failure), now, actions)
                });
            }
        }
        self.next_tick = self.next_tick.min(self.now + self.worker.tick_period(self.clock()));
    }

    /// With `only`, the callback may act on that context and no other.
    fn callback<T>(&mut self, only: Option<u32>, event: impl FnOnce(&mut Worker, Now, Actions) -> T) -> T {
        let (now, mut finished) = (self.clock(), Vec::new());
        let result = event(&mut self.worker, now, &mut |action| match action {
            Action::Stream(stream, action) => {
                assert!(only.is_none_or(|only| only == stream), "one stream's callback acted on another");
                assert!(self.streams.contains_key(&stream), "a stream that is gone was acted on");
                finished.extend(match action {
                    StreamAction::Resume => Some((stream, Fate::Passed)),
                    StreamAction::Reply(reply) => {
                        Some((stream, Fate::Refused(reply.details.replace("erp_authz_", ""))))
                    }
                    StreamAction::Reset => Some((stream, Fate::Reset)),
                    StreamAction::EditHeader(Edit::Add(name, value) | Edit::Set(name, value)) => {
                        let forwarded = self.forwarded.entry(stream).or_default();
                        forwarded.at = now.steady;
                        forwarded.headers.insert(name.into(), String::from_utf8_lossy(value).into());
                        None
                    }
                    _ => None,
                });
            }
            Action::Warn(text) => self.warnings.push(text.into()),
            Action::Gauge(name, change) if change != 0 => *self.gauges.entry(name.into()).or_default() += change,
            _ => {}
        });
        assert!(finished.len() <= BATCH && finished.len() < 100, "{} streams in one callback", finished.len());
        self.largest_batch = self.largest_batch.max(finished.len());
        finished.into_iter().for_each(|(stream, fate)| self.settle(stream, fate));
        result
    }

    fn settle(&mut self, stream: StreamId, fate: Fate) {
        let before = self.streams.insert(stream, Some(fate.clone())).unwrap();
        assert_eq!(before, (fate == Fate::Reset).then_some(Fate::Passed), "a second final action: {fate:?}");
        self.fates.push((stream, fate));
    }
}
