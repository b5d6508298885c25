//! Requests, hang-ups, revocations, changes in the directory, reloads and failing callouts, in seeded random orders.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use fastrand::Rng;
use serde_json::{Value, json};

use super::{
    Login, START, Tokens, config_with_one_token,
    directory::{Edition, Notice},
    envoy::{Envoy, Fate},
    grant_audit::GrantAudit,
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
/// Longer than `STALENESS` plus `GRACE`, so that each bound shows by itself.
const MAX_AGE: Duration = Duration::from_secs(4);
const USERS: [&str; 6] = ["a", "large", "picking", "picking-large", "unseen", "ending"];
/// Each has a user of every name.
const TENANTS: [&str; 2] = ["north", "south"];

fn policy(edit: u32) -> Value {
    let rules = json!([
        {"name": "plain"},
        {"name": "shadow", "mode": "shadow"},
        {"name": "limited", "rate_limit": "r"},
        {"name": "stream", "streams": "until_revoked"},
        {"name": "lenient", "streams": "until_revoked", "on_unavailable": "allow", "on_revoked": "advise"},
        {"name": "fetched", "require": ["fetched"]},
        {"name": format!("edit-{edit}")},
    ]);
    let fetched = json!({"kind": "identity", "issuer": "i", "audiences": ["a"], "jwks": {"cluster": "p", "uri": "http://p/keys"}});
    let patch = json!({
        "issuer_service.max_staleness": "2s", "issuer_service.grace": "1s", "tokens.fetched": fetched,
        // So small that heard changes are often forgotten.
        "limits.status_cache": "48KB",
        // So small that grants in use are often dropped.
        "limits.grant_cache": "96KB",
    });
    config_with_one_token(rules, patch)
}

struct SentRequest {
    path: &'static str,
    has_one_token: bool,
    login: Login,
    at: Duration,
    config: ConfigId,
    /// The latest event that the worker had heard of by then.
    heard: u64,
    passed: bool,
    /// The edition of the directory's grant on which it passed.
    edition: Option<usize>,
}

struct World {
    envoy: Envoy,
    tokens: Tokens,
    /// Nothing has failed so far, so every refusal and every reset needs a cause in the history.
    is_calm: bool,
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
    fn new(seed: u64, tokens: Tokens) -> Self {
        let mut envoy = Envoy::new(seed);
        envoy.issuer.directory.max_age = MAX_AGE;
        envoy.add_config(&policy(0));
        envoy.issuer.ends.insert("ending".into(), Duration::from_secs(15));
        let (logins, (revocations, open, tally)) =
            (USERS.map(|user| Login::new(user, ms(0)).in_tenant(TENANTS[0], ms(0))).into(), Default::default());
        let random = Rng::with_seed(seed);
        Self { envoy, tokens, is_calm: true, random, logins, revocations, open, tally, limited: 0 }
    }

    fn set_weather(&mut self, weather: Weather) {
        self.envoy.issuer.weather = weather;
        self.is_calm &= weather == Weather::default();
    }

    /// Gives the event's stamp, if there is one.
    fn revoke(&mut self, kind: &'static str, name: &str) -> Option<u64> {
        let event = self.envoy.issuer.revoke(kind, name, self.random.bool(), self.envoy.now);
        self.revocations.push((self.envoy.now, kind, name.into(), event));
        event
    }

    /// Gives the login's user another grant in its tenant, or none.
    fn change_directory(&mut self, login: &Login) {
        let notice = match self.random.u8(..3) {
            0 => Notice::Nothing,
            _ => self.revoke("grants", &login.user).map_or(Notice::Mark, Notice::Event),
        };
        let edition = Edition { since: self.envoy.now, is_active: self.random.u8(..4) > 0, notice };
        self.envoy.issuer.directory.change(&login.member(), edition);
    }

    fn audit(&self, sent: &SentRequest) -> GrantAudit<'_> {
        GrantAudit {
            directory: &self.envoy.issuer.directory,
            member: sent.login.member(),
            sent_at: sent.at,
            heard: sent.heard,
            mark_bound: STALENESS + GRACE,
        }
    }

    /// The time and the event of each revocation of a token that the request carries.
    fn revocations_of(&self, sent: &SentRequest) -> impl Iterator<Item = (Duration, Option<u64>)> {
        let login = &sent.login;
        let hits = |(at, kind, name, _): &&(Duration, &str, String, _)| match *kind {
            "jti" => *name == login.jti,
            "identities" => *name == login.user && login.issued_at <= START + at.as_secs(),
            _ if sent.has_one_token => false,
            _ => *name == login.user && login.version.parse::<u128>().unwrap() <= at.as_micros(),
        };
        self.revocations.iter().filter(hits).map(|(at, _, _, event)| (*at, *event))
    }

    fn ends_at(&self, sent: &SentRequest) -> Option<Duration> {
        self.envoy.issuer.ends.get(&sent.login.user).copied()
    }

    fn revoked_at(&self, sent: &SentRequest) -> Option<Duration> {
        let erp_token_ends_at = self.ends_at(sent).filter(|_| !sent.has_one_token);
        self.revocations_of(sent).map(|(at, _)| at).chain(erp_token_ends_at).min()
    }

    /// Whether the `until` of the request's grant from the directory had come by `time`.
    fn has_grant_ended(&self, sent: &SentRequest, time: Duration) -> bool {
        sent.has_one_token && self.ends_at(sent).is_some_and(|until| until <= time)
    }

    fn recent_login(&mut self) -> Login {
        self.logins[self.random.usize(self.logins.len().saturating_sub(12)..self.logins.len())].clone()
    }

    fn send(&mut self, path: &'static str, login: Login) {
        let unknown_key = format!("Bearer {}", sign(&json!({"iss": "i"})));
        let has_one_token = path != "/fetched" && self.tokens.next_has_one(&mut self.random);
        let heard = self.envoy.issuer.heard;
        let stream = match path {
            "/fetched" => self.envoy.request(path, &[("authorization", &unknown_key)]),
            // With one token, a lenient rule must keep every bound that a strict one does.
            "/stream" if has_one_token && self.random.bool() => {
                self.envoy.request("/lenient-one", &login.identity_headers())
            }
            _ if has_one_token => self.envoy.request(&format!("{path}-one"), &login.identity_headers()),
            _ => self.envoy.request(path, &login.headers()),
        };
        self.limited += usize::from(path == "/limited");
        let config = *self.envoy.configs.last().unwrap();
        let at = self.envoy.now;
        let sent = SentRequest { path, has_one_token, login, at, config, heard, passed: false, edition: None };
        self.open.insert(stream, sent);
    }

    fn act(&mut self) {
        let (now, mut login) = (self.envoy.now, self.recent_login());
        let path = ["/plain", "/plain", "/plain", "/shadow", "/limited", "/stream", "/fetched"][self.random.usize(..7)];
        let tenant = TENANTS[self.random.usize(..TENANTS.len())];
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
            55..=69 => {
                let user = USERS[self.random.usize(..USERS.len())];
                self.logins.push(Login::new(user, now).in_tenant(tenant, now));
            }
            70..=74 => {
                let long_unused = self.logins[self.random.usize(..self.logins.len())].clone();
                self.send("/plain", long_unused);
            }
            75..=274 => self.envoy.issuer.announce_exchange(&self.random.u32(..).to_string(), now),
            275..=324 => {
                let stream = self.open.keys().nth(self.random.usize(..self.open.len().max(1))).copied();
                stream.into_iter().for_each(|stream| self.close(stream));
            }
            325..=339 if self.tokens != Tokens::Two => self.change_directory(&login),
            340..=354 if self.tokens != Tokens::Two => self.logins.push(login.in_tenant(tenant, now)),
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
            assert!(!self.revoked_at(sent).is_some_and(overdue), "a stream outlived the bound");
            let a_moment_ago = self.envoy.now.saturating_sub(ms(200));
            let deadline = sent.edition.and_then(|edition| self.audit(sent).stream_deadline(edition));
            assert!(deadline.is_none_or(|it| a_moment_ago <= it), "a stream outlived its grant");
            assert!(!self.has_grant_ended(sent, a_moment_ago), "a stream outlived its grant's `until`");
        }
    }

    fn judge(&mut self, stream: StreamId, fate: Fate) {
        let Some(sent) = self.open.get(&stream) else { return };
        let (revoked_at, path) = (self.revoked_at(sent), sent.path);
        let (has_grant_ended, mut edition) = (self.has_grant_ended(sent, self.envoy.now), None);
        let kind = if sent.has_one_token { "one token" } else { "two tokens" };
        *self.tally.entry(format!("{path} {fate:?} with {kind}")).or_default() += 1;
        match &fate {
            Fate::Passed if path == "/shadow" => {}
            Fate::Passed => {
                assert!(path != "/fetched", "a token passed with no key");
                assert!(revoked_at.is_none_or(|at| sent.at < at + STALENESS + GRACE), "passed past the bound");
                let was_told = self.revocations_of(sent).any(|(_, event)| event.is_some_and(|it| it <= sent.heard));
                assert!(!was_told, "passed after the feed had told of the revocation");
                if sent.has_one_token {
                    let forwarded = &self.envoy.forwarded[&stream];
                    assert!(!self.has_grant_ended(sent, forwarded.at), "passed after the grant's `until`");
                    edition = Some(self.audit(sent).check_pass(forwarded));
                }
            }
            Fate::Refused(code) => {
                assert!(path != "/shadow", "a shadow rule refused");
                let expected = match code.as_str() {
                    "identity_revoked" => revoked_at.is_some(),
                    "token_revoked" => revoked_at.is_some() && !sent.has_one_token,
                    "user_forbidden" if has_grant_ended => true,
                    "user_forbidden" if self.is_calm => sent.has_one_token && self.audit(sent).may_seem_inactive(),
                    // During an outage, the last refusal stands.
                    "user_forbidden" => sent.has_one_token && self.audit(sent).was_ever_inactive(),
                    "identity_invalid" => path == "/fetched",
                    code => code == "unavailable" && !self.is_calm,
                };
                assert!(expected, "{path} got {code}");
            }
            Fate::Reset => {
                let has_changed = sent.has_one_token && self.audit(sent).has_changed_lately();
                let has_cause = revoked_at.is_some() || has_grant_ended || has_changed;
                assert!(has_cause || !self.is_calm, "a stream was ended for nothing");
            }
        }
        match self.open.get_mut(&stream).filter(|_| fate == Fate::Passed && path == "/stream") {
            Some(sent) => (sent.passed, sent.edition) = (true, edition),
            None => self.close(stream),
        }
    }

    fn count(&self, what: &str) -> usize {
        self.tally.iter().filter(|(name, _)| name.contains(what)).map(|(_, count)| count).sum()
    }
}

fn weathers() -> [Weather; 10] {
    let calm = Weather::default();
    [
        calm,
        calm,
        Weather { old: 50, gap: 5, lagging: 30, ..calm },
        Weather { slow: 40, ..calm },
        Weather { directory_slow: 60, directory_down: 20, ..calm },
        Weather { directory_down: 100, ..calm },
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
            directory_down: 10,
            directory_slow: 10,
        },
    ]
}

/// A run whose seed is a multiple of six has no failure, so that a needless refusal shows.
fn run(seed: u64, tokens: Tokens, steps: usize) -> World {
    println!("seed {seed}, {tokens:?}");
    let mut world = World::new(seed, tokens);
    world.envoy.issuer.directory.replicas = 0..2;
    let login = world.recent_login();
    (0..150).for_each(|_| world.send("/plain", login.clone()));
    for step in 0..steps {
        if step.is_multiple_of(400) && !seed.is_multiple_of(6) {
            let weather = world.random.choice(weathers()).unwrap();
            world.set_weather(weather);
        }
        world.act();
        let pause = ms(world.random.u64(1..25));
        world.run_for(pause);
        if step.is_multiple_of(20) {
            world.check_streams();
        }
    }
    world
}

/// Each of `common_fates` must come up often, since a worker that refused everything would keep every bound.
fn check_runs(seeds: Range<u64>, tokens: Tokens, common_fates: &[&str]) {
    let mut tally = BTreeMap::<&str, usize>::new();
    for seed in seeds.clone() {
        let mut world = run(seed, tokens, 4000);
        assert!(world.envoy.issuer.counted.values().map(|it| it.len()).sum::<usize>() <= world.limited);

        world.set_weather(Weather::default());
        world.run_for(LONGEST_WAIT);
        Vec::from_iter(world.open.keys().copied()).into_iter().for_each(|stream| world.close(stream));
        world.run_for(Duration::from_secs(30));
        assert_eq!((world.envoy.gauges["waiting_requests"], world.envoy.issuer.open_polls), (0, 1), "seed {seed}");
        assert_eq!(world.envoy.largest_batch, BATCH, "seed {seed} had no crowd");
        for what in common_fates {
            *tally.entry(what).or_default() += world.count(what);
        }
    }
    assert!(tally.values().all(|count| *count > 25 * seeds.clone().count()), "{tally:?}");
}

#[test]
fn each_request_gets_one_final_action_in_time_and_none_passes_past_the_bound() {
    check_runs(0..12, Tokens::Two, &["/plain Passed", "_revoked", "unavailable", "identity_invalid", "Reset"]);
}

#[test]
fn with_one_token_none_passes_on_an_old_or_outdated_grant_or_on_anothers() {
    check_runs(12..16, Tokens::One, &["/plain Passed", "identity_revoked", "user_forbidden", "unavailable", "Reset"]);
}

#[test]
fn both_kinds_of_rule_keep_their_bounds_in_one_worker() {
    let fates = ["Passed with one", "Passed with two", "token_revoked", "user_forbidden", "unavailable", "Reset"];
    check_runs(18..22, Tokens::Both, &fates);
}

/// Each hash table has a random order of its own, which must decide nothing.
#[test]
fn a_seed_always_gives_the_same_run() {
    let figures = |world: World| (world.tally, world.envoy.issuer.sent, world.envoy.issuer.queries);
    assert_eq!(figures(run(1, Tokens::Both, 1600)), figures(run(1, Tokens::Both, 1600)));
    let with_frozen_replica = || {
        let mut world = World::new(1, Tokens::Both);
        world.set_weather(Weather { frozen: 50, ..Weather::default() });
        new_users(&mut world, "/limited", 300);
        figures(world)
    };
    assert_eq!(with_frozen_replica(), with_frozen_replica());
}

/// Sends one request from each of many new users, and gives how many passed.
fn new_users(world: &mut World, path: &'static str, count: usize) -> usize {
    for user in 0..count {
        world.send(path, Login::new(&user.to_string(), world.envoy.now).in_tenant("north", world.envoy.now));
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
        for tokens in [Tokens::Two, Tokens::Both] {
            let mut world = World::new(1, tokens);
            world.set_weather(weather);
            let passed = new_users(&mut world, "/limited", 1000);
            println!("{passed} passed with {tokens:?} in {weather:?}");
            assert!(passed >= if weather.slow > 0 { 900 } else { 990 });
            assert!(world.envoy.issuer.counted.values().all(|requests| requests.len() == 1));
        }
    }
}

#[test]
fn an_issuer_that_is_down_is_not_hammered() {
    for tokens in [Tokens::Two, Tokens::One] {
        let mut world = World::new(1, tokens);
        world.set_weather(Weather { unavailable: 100, ..Weather::default() });
        assert_eq!(new_users(&mut world, "/plain", 500), 0);
        assert!(world.envoy.issuer.sent < 1500, "{}", world.envoy.issuer.sent);
    }
}

#[test]
fn retries_add_little_to_an_overload() {
    let mut world = World::new(1, Tokens::Two);
    world.set_weather(Weather { unavailable: 90, ..Weather::default() });
    new_users(&mut world, "/plain", 400);
    assert!(world.envoy.issuer.sent < 800, "{}", world.envoy.issuer.sent);
}

#[test]
fn after_a_reset_idle_answers_are_not_asked_again_and_streams_take_turns() {
    let mut world = World::new(1, Tokens::Two);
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
    let mut world = World::new(1, Tokens::Two);
    new_users(&mut world, "/stream", 1);
    let now = world.envoy.now;
    world.revoke("grants", "0");
    (0..500).for_each(|user| world.envoy.issuer.announce_exchange(&format!("other-{user}"), now));
    world.run_for(STALENESS);
    assert_eq!(world.count("Reset"), 1);
}

#[test]
fn an_earlier_token_does_not_inherit_a_later_ones_answer() {
    let mut world = World::new(1, Tokens::Two);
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
