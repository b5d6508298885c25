//! The issuer as its protocol promises it to be, a provider's keys, and a network that can fail in every way.

use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
    sync::LazyLock,
    time::Duration,
};

use fastrand::Rng;
use serde::Serialize;
use serde_json::json;

use super::{START, ms};
use crate::{
    status::{
        RevokedIds,
        protocol::{Answer, Changes, GrantRef, GrantStatus, IdentityStatus, LimitRequest, Query, StatusRequest},
        token_id_topic,
    },
    token::{
        Algorithm,
        signing::{SigningKey, generate},
    },
    worker::{Callout, Failure, Reply, calls::HttpRequest},
};

/// The chance, in 100, of each way in which a callout can go wrong.
#[derive(Clone, Copy, Default)]
pub struct Weather {
    pub not_sent: u8,
    pub dead: u8,
    pub frozen: u8,
    pub unavailable: u8,
    pub garbage: u8,
    /// The request or the reply takes up to two seconds.
    pub slow: u8,
    /// The replica is of the release that knows no heartbeats.
    pub old: u8,
    /// The feed has been trimmed past the cursor.
    pub gap: u8,
}

enum Stage {
    Arriving,
    /// A poll: when it arrived, and whether at an old replica.
    Held(Duration, bool),
    Returning(Reply),
}

struct Open<T> {
    tag: T,
    request: Rc<HttpRequest>,
    stage: Stage,
    due: Duration,
    deadline: Duration,
}

struct Event {
    topic: String,
    is_token_id: bool,
    urgent: bool,
}

pub struct Issuer<T> {
    pub weather: Weather,
    random: Rng,
    open: Vec<Open<T>>,
    /// When each topic was revoked, whether or not an event told of it.
    marks: HashMap<String, Duration>,
    revoked_ids: Vec<String>,
    /// Users whose grants end at a known time, with no event.
    pub ends: HashMap<String, Duration>,
    /// `None` is a reset.
    events: Vec<Option<Event>>,
    /// Whether other programs' writes are seen.
    tracking: bool,
    pub sent: usize,
    pub queries: usize,
    pub open_polls: usize,
    /// The requests that count against each user's rate limit.
    pub counted: HashMap<String, BTreeSet<String>>,
}

/// Answers about these users depend on something that the feed cannot see.
pub fn is_unseen(user: &str) -> bool {
    user.starts_with("unseen")
}

impl<T: Copy> Issuer<T> {
    pub fn new(seed: u64) -> Self {
        let (weather, open, marks, revoked_ids, ends, events, counted) = Default::default();
        let random = Rng::with_seed(!seed);
        Self {
            weather,
            random,
            open,
            marks,
            revoked_ids,
            ends,
            events,
            tracking: true,
            sent: 0,
            queries: 0,
            open_polls: 0,
            counted,
        }
    }

    /// `kind` is `grants`, `identities` or `jti`. Another program's write makes an event only while it is tracked.
    pub fn revoke(&mut self, kind: &str, name: &str, by_another_program: bool, now: Duration) {
        let topic = if kind == "jti" { token_id_topic(name) } else { format!("{kind}:{name}") };
        self.marks.insert(topic.clone(), now);
        self.revoked_ids.extend((kind == "jti").then(|| topic.clone()));
        if (self.tracking || !by_another_program) && !is_unseen(name) {
            self.publish(Some(Event { topic, is_token_id: kind == "jti", urgent: true }), now);
        }
    }

    pub fn announce_exchange(&mut self, user: &str, now: Duration) {
        self.publish(Some(Event { topic: format!("grants:{user}"), is_token_id: false, urgent: false }), now);
    }

    pub fn toggle_tracking(&mut self, now: Duration) {
        self.tracking = !self.tracking;
        if self.tracking {
            self.publish(None, now);
        }
    }

    fn publish(&mut self, event: Option<Event>, now: Duration) {
        let gathering = if event.as_ref().is_none_or(|it| it.urgent) { 0 } else { 500 };
        self.events.push(event);
        for open in &mut self.open {
            if let Stage::Held(arrived, _) = open.stage {
                open.due = open.due.min(now.max(arrived + ms(gathering)));
            }
        }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn delay(&mut self) -> Duration {
        let longest = if self.chance(self.weather.slow) { 2_000_000 } else { 2_000 };
        Duration::from_micros(self.random.u64(100..longest))
    }

    pub fn send(&mut self, tag: T, callout: &Callout, now: Duration) -> Result<(), Failure> {
        let (weather, request, deadline) = (self.weather, callout.request.clone(), now + callout.timeout);
        self.sent += 1;
        let (stage, due) = match () {
            () if self.chance(weather.not_sent) => return Err(Failure::NotSent(request.cluster.clone())),
            () if self.chance(weather.dead) => (Stage::Returning(Err(Failure::Unreachable)), now + ms(1)),
            () if self.chance(weather.frozen) => (Stage::Returning(Err(Failure::Unreachable)), deadline),
            () => (Stage::Arriving, now + self.delay()),
        };
        self.open.push(Open { tag, request, stage, due, deadline });
        assert!(self.open.len() <= 1100, "too many callouts are under way");
        self.open_polls = self.open.iter().filter(|it| it.request.headers[1].1.contains("changes")).count();
        Ok(())
    }

    pub fn cancel(&mut self, unwanted: impl Fn(&T) -> bool) -> Vec<T> {
        self.open.extract_if(.., |open| unwanted(&open.tag)).map(|open| open.tag).collect()
    }

    pub fn next_event(&self) -> Duration {
        self.open.iter().map(|open| open.due.min(open.deadline)).min().unwrap_or(Duration::MAX)
    }

    pub fn next_reply(&mut self, now: Duration) -> Option<(T, Reply)> {
        loop {
            let mut open = self.open.swap_remove(self.open.iter().position(|open| open.due.min(open.deadline) <= now)?);
            let path = open.request.headers[1].1.clone();
            let parameter = |name: &str| path.split(['?', '&']).find_map(|it| it.strip_prefix(name));
            let cursor = parameter("cursor=").and_then(|it| it.parse().ok());
            let reply = match open.stage {
                Stage::Returning(reply) if open.due <= now => return Some((open.tag, reply)),
                _ if open.deadline <= now => return Some((open.tag, Err(Failure::Unreachable))),
                Stage::Arriving if self.chance(self.weather.unavailable) => Err(Failure::Unavailable(503)),
                Stage::Arriving if self.chance(self.weather.garbage) => Ok(b"{".to_vec()),
                Stage::Arriving if path.contains("changes") => {
                    let old = self.chance(self.weather.old);
                    let wait = parameter("wait_ms=").filter(|_| !old).map_or(20_000, |it| it.parse().unwrap());
                    let news = cursor.map_or(&[None][..], |cursor: usize| &self.events[cursor..]);
                    let urgent = news.iter().any(|event| event.as_ref().is_none_or(|it| it.urgent));
                    open.due = now
                        + ms(if urgent {
                            0
                        } else if news.is_empty() {
                            wait
                        } else {
                            wait.min(500)
                        });
                    self.open.push(Open { stage: Stage::Held(now, old), ..open });
                    continue;
                }
                Stage::Held(arrived, old) => {
                    let mut changes = self.changes(cursor, old);
                    let current = self.tracking && !old && parameter("wait_ms=").is_some();
                    changes.complete_after_ms = current.then(|| (now - arrived).as_millis() as u64);
                    let wanted = current && parameter("revoked_ids=") == Some("true");
                    changes.revoked_ids = wanted.then(|| RevokedIds::of(self.revoked_ids.iter().map(String::as_str)));
                    body(&changes)
                }
                _ => self.serve(&path, open.request.body.as_deref().unwrap_or_default(), now),
            };
            open.due = now + self.delay();
            self.open.push(Open { stage: Stage::Returning(reply), ..open });
        }
    }

    fn changes(&mut self, cursor: Option<usize>, old: bool) -> Changes {
        let gap = self.chance(self.weather.gap);
        let news =
            cursor.and_then(|cursor| self.events[cursor..].iter().map(Option::as_ref).collect::<Option<Vec<_>>>());
        let news = news.filter(|_| !gap);
        let topics = |wanted: fn(&Event) -> bool| {
            news.iter().flatten().filter(|it| wanted(it)).map(|it| it.topic.clone()).collect()
        };
        Changes {
            cursor: self.events.len().to_string(),
            reset: news.is_none(),
            topics: topics(|_| true),
            token_ids: (!old).then(|| topics(|event| event.is_token_id)),
            ..Changes::default()
        }
    }

    fn serve(&mut self, path: &str, request: &[u8], now: Duration) -> Reply {
        if path.contains("status") {
            let StatusRequest { queries, cursor } = serde_json::from_slice(request).unwrap();
            let renewable = cursor.is_some() && !self.chance(self.weather.old);
            self.queries += queries.len();
            body(&json!({"answers": Vec::from_iter(queries.iter().map(|query| self.answer(query, renewable, now)))}))
        } else if path.contains("limit") {
            let LimitRequest { id, user, .. } = serde_json::from_slice(request).unwrap();
            let counted = self.counted.entry(user.unwrap().to_string()).or_default();
            counted.insert(id.map_or_else(|| counted.len().to_string(), |id| id.to_string()));
            body(&json!({"allowed": true, "retry_after": 0}))
        } else {
            static KEY: LazyLock<SigningKey> = LazyLock::new(|| {
                SigningKey::load(Algorithm::EdDsa, None, &generate(Algorithm::EdDsa).unwrap()).unwrap()
            });
            body(&json!({"keys": [KEY.jwk]}))
        }
    }

    fn answer(&self, query: &Query, renewable: bool, now: Duration) -> Answer {
        let (Some(identity), Some(GrantRef::Erp { user, version, .. })) = (&query.identity, query.grant.as_deref())
        else {
            panic!()
        };
        let topics =
            [token_id_topic(identity.jti.as_ref().unwrap()), format!("identities:{user}"), format!("grants:{user}")];
        let [by_id, identities, grants] = topics.each_ref().map(|topic| self.marks.get(topic));
        let signed_out =
            by_id.is_some() || identities.is_some_and(|at| identity.issued_at.unwrap() <= START + at.as_secs());
        let end = self.ends.get(&**user).copied().unwrap_or(now + Duration::from_secs(3600));
        let withdrawn = now >= end || grants.is_some_and(|at| version.parse::<u128>().unwrap() <= at.as_micros());
        Answer {
            identity: Some(if signed_out { IdentityStatus::Revoked } else { IdentityStatus::Active }),
            grant: Some(if withdrawn { GrantStatus::Revoked } else { GrantStatus::Current }),
            topics: topics.into(),
            lifetime: (renewable && !is_unseen(user)).then(|| end.saturating_sub(now).as_secs() as u32),
            read_at: Some((Duration::from_secs(START) + now).as_micros() as u64),
            ..Answer::default()
        }
    }
}

fn body(reply: &impl Serialize) -> Reply {
    Ok(serde_json::to_vec(reply).unwrap())
}
