//! The real judge and change log over a store in memory, a provider's keys, and a network that can fail in every way.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    rc::Rc,
    sync::LazyLock,
    time::Duration,
};

use fastrand::Rng;
use serde::Serialize;
use serde_json::json;

use super::{
    START,
    directory::{GrantLookup, Member, SimulatedDirectory},
    ms,
};
use crate::{
    issuer::{Holding, Judge, Key, Owner, Question, Snapshot, Topic},
    status::{
        Hashed, RevokedIds,
        log::{ChangeLog, Event, Since},
        protocol::{
            Answer, DirectoryAnswer, GrantRef, IdentityRef, IdentityStatus, LimitRequest, Query, StatusRequest,
            StatusResponse, TenantStatus,
        },
    },
    token::{
        Algorithm, Id,
        signing::{SigningKey, generate},
    },
    worker::{CallFailure, CallReply, Callout, calls::HttpRequest},
};

/// The chance, in 100, of each way in which a callout can go wrong.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Weather {
    pub not_sent: u8,
    pub dead: u8,
    pub frozen: u8,
    pub unavailable: u8,
    pub garbage: u8,
    /// The request or the reply takes up to two seconds.
    pub slow: u8,
    /// The replica is of the release that knows no heartbeats, and no grants from the directory.
    pub old: u8,
    /// The feed has been trimmed past the cursor.
    pub gap: u8,
    /// The replica has not read the latest events.
    pub lagging: u8,
    pub directory_down: u8,
    /// A reading of the directory takes up to two seconds.
    pub directory_slow: u8,
}

enum Stage {
    Arriving,
    /// A poll: when it arrived, and whether at an old replica.
    Held(Duration, bool),
    Returning(CallReply),
}

struct Open<T> {
    tag: T,
    request: Rc<HttpRequest>,
    stage: Stage,
    due: Duration,
    deadline: Duration,
}

pub struct SimulatedIssuer<T> {
    pub weather: Weather,
    pub directory: SimulatedDirectory,
    /// The time that a reading of the directory usually takes.
    pub reading_takes: Duration,
    random: Rng,
    open: Vec<Open<T>>,
    /// When each topic was revoked, whether or not an event told of it.
    marks: HashMap<Topic, u64>,
    revoked_ids: Vec<String>,
    /// Users whose grants end at a known time, with no event.
    pub ends: HashMap<String, Duration>,
    log: ChangeLog,
    /// A replica's that lags, and the events that it has yet to read.
    behind: (ChangeLog, Vec<Event>),
    /// The latest stamp that the worker has shown, by a poll's cursor, that it has heard of.
    pub heard: u64,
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

fn stamp(now: Duration) -> u64 {
    (Duration::from_secs(START) + now).as_micros() as u64
}

impl<T: Copy> SimulatedIssuer<T> {
    pub fn new(seed: u64) -> Self {
        let (weather, open, marks, revoked_ids, ends, counted) = Default::default();
        let random = Rng::with_seed(!seed);
        Self {
            weather,
            directory: SimulatedDirectory::new(),
            reading_takes: ms(2),
            random,
            open,
            marks,
            revoked_ids,
            ends,
            log: ChangeLog::starting_at("e", 0),
            behind: (ChangeLog::starting_at("e", 0), Vec::new()),
            heard: 0,
            tracking: true,
            sent: 0,
            queries: 0,
            open_polls: 0,
            counted,
        }
    }

    /// `kind` is `grants`, `identities` or `jti`. Another program's write makes an event only while it is tracked.
    /// Gives the event's stamp.
    pub fn revoke(&mut self, kind: &str, name: &str, by_another_program: bool, now: Duration) -> Option<u64> {
        let topic = match (kind, Owner::user(&Id::new(name).unwrap())) {
            ("jti", _) => Topic::jti(name),
            ("identities", user) => user.topic(Holding::Identities),
            (_, user) => user.topic(Holding::Grants),
        };
        self.marks.insert(topic.clone(), stamp(now));
        self.revoked_ids.extend((kind == "jti").then(|| topic.wire_hash()));
        let is_seen = (self.tracking || !by_another_program) && !is_unseen(name);
        is_seen.then(|| self.publish(Some(&topic), true, now))
    }

    pub fn announce_exchange(&mut self, user: &str, now: Duration) {
        self.publish(Some(&Owner::user(&Id::new(user).unwrap()).topic(Holding::Grants)), false, now);
    }

    pub fn toggle_tracking(&mut self, now: Duration) {
        self.tracking = !self.tracking;
        if self.tracking {
            self.publish(None, true, now);
        }
    }

    /// No topic makes a gap.
    fn publish(&mut self, topic: Option<&Topic>, urgent: bool, now: Duration) -> u64 {
        let (head, gathering) = (self.log.position().1, if urgent { 0 } else { 500 });
        let event = Event {
            stamp: head + 2,
            previous: head + u64::from(topic.is_none()),
            topic: topic.map(Topic::wire_hash).unwrap_or_default(),
            urgent,
            is_token_id: topic.is_some_and(|it| it.token_id().is_some()),
        };
        self.behind.1.push(event.clone());
        self.log.push(event);
        if self.behind.1.len() > 20 {
            self.behind.1.drain(..).for_each(|event| self.behind.0.push(event));
        }
        for open in &mut self.open {
            if let Stage::Held(arrived, _) = open.stage {
                open.due = open.due.min(now.max(arrived + ms(gathering)));
            }
        }
        head + 2
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn delay(&mut self) -> Duration {
        let longest = if self.chance(self.weather.slow) { 2_000_000 } else { 2_000 };
        Duration::from_micros(self.random.u64(100..longest))
    }

    pub fn send(&mut self, tag: T, callout: &Callout, now: Duration) -> Result<(), CallFailure> {
        let (weather, request, deadline) = (self.weather, callout.request.clone(), now + callout.timeout);
        self.sent += 1;
        let cursor = request.headers[1].1.split_once("cursor=e%2E").map(|(_, stamp)| stamp.parse().unwrap());
        self.heard = self.heard.max(cursor.unwrap_or(0));
        let (stage, due) = match () {
            () if self.chance(weather.not_sent) => return Err(CallFailure::NotSent(request.cluster.clone())),
            () if request.headers.iter().any(|(_, value)| value.contains("wrong")) => {
                (Stage::Returning(Err(CallFailure::Rejected("401".into()))), now + ms(1))
            }
            () if request.headers[1].1.contains("hanging") || &*request.cluster == "hanging" => {
                (Stage::Returning(Err(CallFailure::Unreachable)), deadline)
            }
            () if self.chance(weather.dead) => (Stage::Returning(Err(CallFailure::Unreachable)), now + ms(1)),
            () if self.chance(weather.frozen) => (Stage::Returning(Err(CallFailure::Unreachable)), deadline),
            () => (Stage::Arriving, now + self.delay()),
        };
        self.open.push(Open { tag, request, stage, due, deadline });
        assert!(
            self.open.iter().filter(|it| it.request.upstream == callout.request.upstream).count() <= 1100,
            "too many callouts are under way"
        );
        self.open_polls = self.open.iter().filter(|it| it.request.headers[1].1.contains("changes")).count();
        Ok(())
    }

    pub fn cancel(&mut self, unwanted: impl Fn(&T) -> bool) -> Vec<T> {
        self.open.extract_if(.., |open| unwanted(&open.tag)).map(|open| open.tag).collect()
    }

    pub fn next_event(&self) -> Duration {
        self.open.iter().map(|open| open.due.min(open.deadline)).min().unwrap_or(Duration::MAX)
    }

    pub fn next_reply(&mut self, now: Duration) -> Option<(T, CallReply)> {
        loop {
            let mut open = self.open.swap_remove(self.open.iter().position(|open| open.due.min(open.deadline) <= now)?);
            let path = open.request.headers[1].1.clone();
            let parameter = |name: &str| path.split(['?', '&']).find_map(|it| it.strip_prefix(name));
            let cursor = parameter("cursor=").unwrap_or_default().replace("%2E", ".");
            let mut ready_at = now;
            let reply = match open.stage {
                Stage::Returning(reply) if open.due <= now => return Some((open.tag, reply)),
                _ if open.deadline <= now => return Some((open.tag, Err(CallFailure::Unreachable))),
                Stage::Arriving if self.chance(self.weather.unavailable) => Err(CallFailure::Unavailable(503)),
                Stage::Arriving if self.chance(self.weather.garbage) => Ok(b"{".to_vec()),
                Stage::Arriving if path.contains("changes") => {
                    let old = self.chance(self.weather.old);
                    let wait = parameter("wait_ms=").filter(|_| !old).map_or(20_000, |it| it.parse().unwrap());
                    let held = match self.log.since(&cursor) {
                        Since::UpToDate(_) => wait,
                        Since::News { urgent: false, .. } => wait.min(500),
                        _ => 0,
                    };
                    open.due = now + ms(held);
                    self.open.push(Open { stage: Stage::Held(now, old), ..open });
                    continue;
                }
                Stage::Held(arrived, old) => {
                    let (gap, lags) = (self.chance(self.weather.gap), self.chance(self.weather.lagging));
                    let (log, cursor) = (if lags { &self.behind.0 } else { &self.log }, if gap { "" } else { &cursor });
                    let (Since::UpToDate(mut changes) | Since::News { mut changes, .. } | Since::Ahead(mut changes)) =
                        log.since(cursor);
                    changes.token_ids.take_if(|_| old);
                    let current = self.tracking && !old && !lags && parameter("wait_ms=").is_some();
                    changes.complete_after_ms = current.then(|| (now - arrived).as_millis() as u64);
                    let wanted = current && parameter("revoked_ids=") == Some("true");
                    changes.revoked_ids = wanted.then(|| RevokedIds::of(self.revoked_ids.iter().map(String::as_str)));
                    body(&changes)
                }
                _ if path.contains("status") => {
                    let request = serde_json::from_slice(open.request.body.as_deref().unwrap()).unwrap();
                    let response;
                    (response, ready_at) = self.look_up(&request, now);
                    body(&response)
                }
                _ => self.serve(&path, open.request.body.as_deref().unwrap_or_default()),
            };
            open.due = ready_at + self.delay();
            self.open.push(Open { stage: Stage::Returning(reply), ..open });
        }
    }

    fn serve(&mut self, path: &str, request: &[u8]) -> CallReply {
        if path.contains("limit") {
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

    /// Gives the response, and the time at which it is ready: it waits a little for readings of the directory.
    fn look_up(&mut self, request: &StatusRequest, now: Duration) -> (StatusResponse, Duration) {
        let is_old = self.chance(self.weather.old);
        let renewable = request.cursor.is_some() && !is_old;
        let replicas = self.directory.replicas.clone();
        let replica = if replicas.len() > 1 { self.random.usize(replicas) } else { replicas.start };
        self.queries += request.queries.len();
        let (mut response, mut ready_at) = (StatusResponse { answers: Vec::new(), grants: BTreeMap::new() }, now);
        for query in &request.queries {
            let query = if is_old { Query { directory: None, ..query.clone() } } else { in_picked_tenant(query) };
            let mut answer = self.answer(&query, renewable, now);
            if query.directory.is_some() {
                ready_at = ready_at.max(self.add_grant(&mut answer, query.identity.as_deref().unwrap(), replica, now));
            }
            if let Some(DirectoryAnswer::Granted(offer)) = &answer.directory
                && query.stream.is_none()
                && !response.grants.contains_key(&offer.digest)
                && let Some(content) = self.directory.content_to_send(&offer.digest, request)
            {
                response.grants.insert(offer.digest.clone(), content);
            }
            response.answers.push(Some(answer));
        }
        (response, ready_at)
    }

    /// Gives the time at which the answer is complete.
    fn add_grant(&mut self, answer: &mut Answer, identity: &IdentityRef, replica: usize, now: Duration) -> Duration {
        if answer.identity != Some(IdentityStatus::Active) {
            answer.directory = Some(DirectoryAnswer::NotRead);
            return now;
        }
        let mark = self.marks.get(&Owner::user(&identity.user).topic(Holding::Grants)).copied();
        let is_slow = self.chance(self.weather.directory_slow);
        let lookup = GrantLookup {
            member: Member { user: identity.user.to_string(), tenant: identity.tenant.as_ref().unwrap().to_string() },
            replica,
            now,
            marked_at: mark.map(|it| Duration::from_micros(it - stamp(Duration::ZERO))),
            until: self.ends.get(&*identity.user).copied(),
            reading_takes: if is_slow { ms(self.random.u64(..2000)) } else { self.reading_takes },
            reading_fails: self.chance(self.weather.directory_down),
        };
        let (directory, ready_at) = self.directory.answer(&lookup);
        answer.grant_tenant = identity.tenant.clone().filter(|_| matches!(directory, DirectoryAnswer::Granted(_)));
        answer.directory = Some(directory);
        ready_at
    }

    fn answer(&self, query: &Query, renewable: bool, now: Duration) -> Answer {
        let Some(user) = query.identity.as_ref().map(|it| &it.user) else {
            return Answer { tenant: query.tenant.clone().map(TenantStatus::Active), ..Answer::default() };
        };
        let (judge, question) = (Judge { revocation_ttl: START, login_issuer: None }, Question::of(query));
        let left = self.ends.get(&**user).map_or(Duration::from_secs(3600), |end| end.saturating_sub(now));
        let record = query.grant.as_deref().and_then(erp_record);
        let mut values = Snapshot::default();
        (values.has_scopes, values.time) = (true, START + now.as_secs());
        for _ in 0..2 {
            for key in judge.keys_needed(question, &values) {
                let (text, ttl) = match &key {
                    Key::Mark(topic) => (self.marks.get(topic).map(u64::to_string), None),
                    Key::ErpRecord(_) if !left.is_zero() => (record.clone(), Some(left.as_secs())),
                    _ => (None, None),
                };
                values.insert(key, text.as_deref(), ttl);
            }
        }
        let verdict = judge.judge(question, &values, START + now.as_secs()).unwrap();
        let topics = judge.keys_needed(question, &values).into_iter().filter_map(|key| key.topic());
        Answer {
            identity: Some(verdict.ended.map_or(IdentityStatus::Active, |_| IdentityStatus::Revoked)),
            grant: verdict.grant.map(|it| it.status),
            topics: BTreeSet::from_iter(topics.map(|it| it.wire_hash())).into_iter().collect(),
            lifetime: (renewable && !is_unseen(user)).then_some(verdict.lifetime),
            read_at: Some(stamp(now)),
            ..Answer::default()
        }
    }
}

/// Every user belongs to any tenant that they pick.
fn in_picked_tenant(query: &Query) -> Query {
    let mut query = query.clone();
    if let Some(asked) = query.directory.as_ref().filter(|it| it.picks_tenant) {
        let token = query.identity.as_deref().unwrap().clone();
        query.identity = Some(Hashed::new(IdentityRef { tenant: asked.tenant.clone(), ..token }));
    }
    query
}

fn erp_record(grant: &GrantRef) -> Option<String> {
    let GrantRef::Erp { version, .. } = grant else { return None };
    // A version is the time of its exchange.
    let as_of = stamp(Duration::from_micros(version.parse().unwrap())).to_string();
    Some(json!({"version": version, "versions": [{"version": version, "as_of": as_of}]}).to_string())
}

fn body(reply: &impl Serialize) -> CallReply {
    Ok(serde_json::to_vec(reply).unwrap())
}
