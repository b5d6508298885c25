//! Requests, hang-ups, revocations, reloads and failing callouts, in seeded random orders.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use serde_json::{Value, json};

use super::{
    Login, START, config,
    envoy::{Envoy, Fate},
    issuer::Weather,
    ms,
};
use crate::{
    fuzzing::sign,
    worker::{BATCH, ConfigId, StreamId},
};

const STALENESS: Duration = Duration::from_secs(2);
const GRACE: Duration = Duration::from_secs(1);
/// Two fetches of keys and the pause between them, then a lookup and a rate limit.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const USERS: [&str; 6] = ["a", "b", "c", "d", "unseen", "ending"];

fn policy(edit: u32) -> Value {
    let rules = json!([
        {"name": "plain"},
        {"name": "shadow", "mode": "shadow"},
        {"name": "limited", "rate_limit": "r"},
        {"name": "stream", "streams": "until_revoked"},
        {"name": "fetched", "require": ["fetched"]},
        {"name": format!("edit-{edit}")},
    ]);
    let fetched = json!({"kind": "identity", "issuer": "i", "audiences": ["a"], "jwks": {"cluster": "p", "uri": "http://p/keys"}});
    let patch = json!({
        "issuer_service.max_staleness": "2s", "issuer_service.grace": "1s", "tokens.fetched": fetched,
        // So small that heard changes are often forgotten.
        "limits.status_cache": "48KB",
    });
    config(rules, patch)
}

struct SentRequest {
    path: &'static str,
    login: Login,
    at: Duration,
    config: ConfigId,
    /// The latest event that the worker had heard of by then.
    heard: u64,
    passed: bool,
}

struct World {
    envoy: Envoy,
    random: Rng,
    /// The newest is last. Older ones are still in some tab, or were minted and have yet to be used.
    logins: Vec<Login>,
    /// Each revocation: its time, its kind, whom it names, and its event if it has one.
    revocations: Vec<(Duration, &'static str, String, Option<u64>)>,
    open: BTreeMap<StreamId, SentRequest>,
    tally: BTreeMap<String, usize>,
    limited: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut envoy = Envoy::new(seed);
        envoy.add_config(&policy(0));
        envoy.issuer.ends.insert("ending".into(), Duration::from_secs(15));
        let (logins, (revocations, open, tally)) =
            (USERS.map(|user| Login::new(user, ms(0))).into(), Default::default());
        Self { envoy, random: Rng::with_seed(seed), logins, revocations, open, tally, limited: 0 }
    }

    fn revoke(&mut self, kind: &'static str, name: &str) {
        let event = self.envoy.issuer.revoke(kind, name, self.random.bool(), self.envoy.now);
        self.revocations.push((self.envoy.now, kind, name.into(), event));
    }

    /// The time and the event of each revocation of either of a login's tokens.
    fn revocations_of(&self, login: &Login) -> impl Iterator<Item = (Duration, Option<u64>)> {
        let hits = |(at, kind, name, _): &&(Duration, &str, String, _)| match *kind {
            "jti" => *name == login.jti,
            "identities" => *name == login.user && login.issued_at <= START + at.as_secs(),
            _ => *name == login.user && login.version.parse::<u128>().unwrap() <= at.as_micros(),
        };
        self.revocations.iter().filter(hits).map(|(at, _, _, event)| (*at, *event))
    }

    fn revoked_at(&self, login: &Login) -> Option<Duration> {
        self.revocations_of(login).map(|(at, _)| at).chain(self.envoy.issuer.ends.get(&login.user).copied()).min()
    }

    fn recent_login(&mut self) -> Login {
        self.logins[self.random.usize(self.logins.len().saturating_sub(12)..self.logins.len())].clone()
    }

    fn send(&mut self, path: &'static str, login: Login) {
        let unknown_key = format!("Bearer {}", sign(&json!({"iss": "i"})));
        let headers = if path == "/fetched" { vec![("authorization", &*unknown_key)] } else { login.headers() };
        let heard = self.envoy.issuer.heard;
        let stream = self.envoy.request(path, &headers);
        self.limited += usize::from(path == "/limited");
        let config = *self.envoy.configs.last().unwrap();
        self.open.insert(stream, SentRequest { path, login, at: self.envoy.now, config, heard, passed: false });
    }

    fn act(&mut self) {
        let (now, mut login) = (self.envoy.now, self.recent_login());
        let path = ["/plain", "/plain", "/plain", "/shadow", "/limited", "/stream", "/fetched"][self.random.usize(..7)];
        match self.random.u32(..1000) {
            0 => (0..150).for_each(|_| self.send(path, login.clone())),
            1..=2 => self.envoy.add_config(&policy(now.as_millis() as u32)),
            3..=4 => self.envoy.issuer.toggle_tracking(now),
            5..=24 => {
                let kind = ["jti", "identities", "grants"][self.random.usize(..3)];
                let name = if kind == "jti" { login.jti } else { login.user };
                self.revoke(kind, &name);
            }
            25..=54 => {
                login.renew(now);
                if self.random.u8(..4) == 0 {
                    self.revoke("jti", &login.jti);
                }
                self.logins.push(login);
            }
            55..=69 => self.logins.push(Login::new(USERS[self.random.usize(..USERS.len())], now)),
            70..=74 => {
                let long_unused = self.logins[self.random.usize(..self.logins.len())].clone();
                self.send("/plain", long_unused);
            }
            75..=274 => self.envoy.issuer.announce_exchange(&self.random.u32(..).to_string(), now),
            275..=324 => {
                let stream = self.open.keys().nth(self.random.usize(..self.open.len().max(1))).copied();
                stream.into_iter().for_each(|stream| self.close(stream));
            }
            _ => self.send(path, login),
        }
    }

    fn close(&mut self, stream: StreamId) {
        self.open.remove(&stream);
        self.envoy.close(stream);
    }

    fn run_for(&mut self, time: Duration) {
        self.envoy.run_until(self.envoy.now + time);
        for (stream, fate) in std::mem::take(&mut self.envoy.fates) {
            self.judge(stream, fate);
        }
        let now = self.envoy.now;
        for sent in self.open.values() {
            assert!(sent.passed || now - sent.at < LONGEST_WAIT, "a request to {} waits for ever", sent.path);
        }
        let in_use = |config: &ConfigId| self.open.values().any(|sent| sent.config == *config);
        let drained = Vec::from_iter(self.envoy.configs.iter().rev().skip(1).copied().filter(|it| !in_use(it)));
        drained.into_iter().for_each(|config| self.envoy.remove_config(config));
    }

    fn check_streams(&self) {
        for sent in self.open.values().filter(|sent| sent.passed) {
            // One that waited a second for its answer still gets a quarter of the bound to renew it.
            let overdue = |at: Duration| self.envoy.now > at.max(sent.at) + STALENESS + GRACE + ms(200);
            assert!(!self.revoked_at(&sent.login).is_some_and(overdue), "a stream outlived the bound");
        }
    }

    fn judge(&mut self, stream: StreamId, fate: Fate) {
        let Some(sent) = self.open.get(&stream) else { return };
        let (revoked_at, path) = (self.revoked_at(&sent.login), sent.path);
        *self.tally.entry(format!("{path} {fate:?}")).or_default() += 1;
        match &fate {
            Fate::Passed if path == "/shadow" => {}
            Fate::Passed => {
                assert!(path != "/fetched", "a token passed with no key");
                assert!(revoked_at.is_none_or(|at| sent.at < at + STALENESS + GRACE), "passed past the bound");
                let was_told =
                    self.revocations_of(&sent.login).any(|(_, event)| event.is_some_and(|it| it <= sent.heard));
                assert!(!was_told, "passed after the feed had told of the revocation");
            }
            Fate::Refused(code) => {
                assert!(path != "/shadow", "a shadow rule refused");
                let expected = match code.as_str() {
                    "identity_revoked" | "token_revoked" => revoked_at.is_some(),
                    "identity_invalid" => path == "/fetched",
                    code => code == "unavailable",
                };
                assert!(expected, "{path} got {code}");
            }
            Fate::Reset => {}
        }
        match self.open.get_mut(&stream).filter(|_| fate == Fate::Passed && path == "/stream") {
            Some(sent) => sent.passed = true,
            None => self.close(stream),
        }
    }

    fn count(&self, what: &str) -> usize {
        self.tally.iter().filter(|(name, _)| name.contains(what)).map(|(_, count)| count).sum()
    }
}

fn weathers() -> [Weather; 8] {
    let calm = Weather::default();
    [
        calm,
        calm,
        Weather { old: 50, gap: 5, lagging: 30, ..calm },
        Weather { slow: 40, ..calm },
        Weather { not_sent: 100, ..calm },
        Weather { frozen: 100, ..calm },
        Weather { dead: 60, frozen: 30, ..calm },
        Weather {
            not_sent: 10,
            dead: 10,
            frozen: 10,
            unavailable: 10,
            garbage: 10,
            slow: 10,
            old: 10,
            gap: 10,
            lagging: 10,
        },
    ]
}

#[test]
fn each_request_gets_one_final_action_in_time_and_none_passes_past_the_bound() {
    let mut tally = BTreeMap::<&str, usize>::new();
    for seed in 0..12 {
        let mut world = World::new(seed);
        let login = world.recent_login();
        (0..150).for_each(|_| world.send("/plain", login.clone()));
        for step in 0..4000 {
            if step % 400 == 0 {
                world.envoy.issuer.weather = weathers()[world.random.usize(..8)];
            }
            world.act();
            let pause = ms(world.random.u64(1..25));
            world.run_for(pause);
            if step % 20 == 0 {
                world.check_streams();
            }
        }
        assert!(world.envoy.issuer.counted.values().map(|it| it.len()).sum::<usize>() <= world.limited);

        world.envoy.issuer.weather = Weather::default();
        world.run_for(LONGEST_WAIT);
        Vec::from_iter(world.open.keys().copied()).into_iter().for_each(|stream| world.close(stream));
        world.run_for(Duration::from_secs(30));
        assert_eq!((world.envoy.gauges["waiting_requests"], world.envoy.issuer.open_polls), (0, 1), "seed {seed}");
        assert_eq!(world.envoy.largest_batch, BATCH, "seed {seed} had no crowd");
        for what in ["/plain Passed", "_revoked", "unavailable", "identity_invalid", "Reset"] {
            *tally.entry(what).or_default() += world.count(what);
        }
    }
    // A worker that refused everything would keep every bound.
    assert!(tally.values().all(|count| *count > 300), "{tally:?}");
}

/// Sends one request from each of many new users, and gives how many passed.
fn new_users(world: &mut World, path: &'static str, count: usize) -> usize {
    for user in 0..count {
        world.send(path, Login::new(&user.to_string(), world.envoy.now));
        world.run_for(ms(5));
    }
    world.run_for(ms(1500));
    world.count("Passed")
}

#[test]
fn a_dead_or_frozen_replica_fails_almost_no_request_and_none_is_counted_twice() {
    // Least-request balancing favours a dead replica, and shuns a frozen one only once calls pile up on it.
    for weather in [
        Weather { dead: 75, ..Weather::default() },
        Weather { frozen: 50, ..Weather::default() },
        Weather { unavailable: 50, ..Weather::default() },
        Weather { slow: 30, ..Weather::default() },
    ] {
        let mut world = World::new(1);
        world.envoy.issuer.weather = weather;
        let passed = new_users(&mut world, "/limited", 1000);
        assert!(passed >= if weather.slow > 0 { 900 } else { 990 }, "{passed}");
        assert!(world.envoy.issuer.counted.values().all(|requests| requests.len() == 1));
    }
}

#[test]
fn an_issuer_that_is_down_is_not_hammered() {
    let mut world = World::new(1);
    world.envoy.issuer.weather = Weather { unavailable: 100, ..Weather::default() };
    assert_eq!(new_users(&mut world, "/plain", 500), 0);
    assert!(world.envoy.issuer.sent < 1500, "{}", world.envoy.issuer.sent);
}

#[test]
fn retries_add_little_to_an_overload() {
    let mut world = World::new(1);
    world.envoy.issuer.weather = Weather { unavailable: 90, ..Weather::default() };
    new_users(&mut world, "/plain", 400);
    assert!(world.envoy.issuer.sent < 800, "{}", world.envoy.issuer.sent);
}

#[test]
fn after_a_reset_idle_answers_are_not_asked_again_and_streams_take_turns() {
    let mut world = World::new(1);
    new_users(&mut world, "/stream", 300);
    let before = world.envoy.issuer.queries;
    world.run_for(Duration::from_secs(20));
    assert_eq!(world.envoy.issuer.queries, before, "the feed alone keeps streams open");

    (0..2).for_each(|_| world.envoy.issuer.toggle_tracking(world.envoy.now));
    let asked = [100, 1900].map(|time| {
        world.run_for(ms(time));
        world.envoy.issuer.queries - before
    });
    assert!(asked[0] < 75 && (300..310).contains(&asked[1]), "{asked:?}");
    assert_eq!(world.count("Reset"), 0);
}

#[test]
fn a_revocation_is_not_lost_among_more_changes_than_a_worker_remembers() {
    let mut world = World::new(1);
    new_users(&mut world, "/stream", 1);
    let now = world.envoy.now;
    world.envoy.issuer.revoke("grants", "0", false, now);
    (0..500).for_each(|user| world.envoy.issuer.announce_exchange(&format!("other-{user}"), now));
    world.run_for(STALENESS);
    assert_eq!(world.count("Reset"), 1);
}

#[test]
fn an_earlier_token_does_not_inherit_a_later_ones_answer() {
    let mut world = World::new(1);
    let (earlier, mut later) = (world.logins[0].clone(), world.logins[0].clone());
    new_users(&mut world, "/plain", 1);
    world.revoke("identities", &earlier.user);
    world.run_for(Duration::from_secs(5));
    later.renew(world.envoy.now);
    for login in [later, earlier] {
        world.send("/plain", login);
        world.run_for(ms(500));
    }
    assert_eq!([world.count("Passed"), world.count("identity_revoked")], [2, 1]);
}
