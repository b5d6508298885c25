//! Under `grants: directory`: what a caller waits for, what is sent, and what an outage does.

use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use super::{
    Login, config_with_one_token,
    directory::{Edition, Notice},
    envoy::{Envoy, Fate},
    issuer::Weather,
    ms,
};

const MAX_AGE: Duration = Duration::from_secs(30);

/// A worker that follows the feed already, since its first poll voids all earlier answers.
fn envoy(seed: u64) -> Envoy {
    let rules = json!([
        {"name": "page"},
        {"name": "stream", "streams": "until_revoked"},
        {"name": "lenient", "streams": "until_revoked", "on_unavailable": "allow", "on_revoked": "advise"},
    ]);
    let mut envoy = Envoy::new(seed);
    envoy.add_config(&config_with_one_token(rules, json!({"issuer_service.grace": "5m"})));
    envoy.issuer.directory.max_age = MAX_AGE;
    assert_eq!(call(&mut envoy, "/page", &Login::new("first", ms(0))).0, Fate::Passed);
    envoy.run_until(ms(2000));
    envoy
}

fn login(user: &str, envoy: &Envoy) -> Login {
    Login::new(user, envoy.now).in_tenant("north", envoy.now)
}

/// Gives what became of a request, and how long it waited.
fn call(envoy: &mut Envoy, path: &str, login: &Login) -> (Fate, Duration) {
    let headers = if path.ends_with("-one") { login.identity_headers() } else { login.headers() };
    let (sent_at, stream) = (envoy.now, envoy.request(path, &headers));
    loop {
        if let Some(index) = envoy.fates.iter().position(|(its, _)| *its == stream) {
            envoy.close(stream);
            return (envoy.fates.remove(index).1, envoy.now - sent_at);
        }
        assert!(envoy.now < sent_at + ms(12_000), "a request waits for ever");
        envoy.run_until(envoy.now + ms(1));
    }
}

fn refused(code: &str) -> Fate {
    Fate::Refused(code.into())
}

/// Readings that end within a lookup, and those that a worker must ask about again; at one issuer, and at three.
fn deployments() -> impl Iterator<Item = Envoy> {
    [(2, 1), (50, 1), (1500, 1), (2, 3), (50, 3), (1500, 3)].into_iter().map(|(reading_ms, replicas)| {
        println!("readings take {reading_ms} ms, at {replicas} replicas");
        let mut envoy = envoy(reading_ms);
        (envoy.issuer.reading_takes, envoy.issuer.directory.replicas) = (ms(reading_ms), 0..replicas);
        envoy
    })
}

#[test]
fn a_user_who_keeps_calling_never_waits_and_is_read_about_once_in_each_max_age() {
    for mut envoy in deployments() {
        let mut random = Rng::with_seed(1);
        let users = ["small", "large", "picking"].map(|kind| (0..4).map(move |n| format!("{kind}{n}")));
        let logins = Vec::from_iter(users.into_iter().flatten().map(|user| login(&user, &envoy)));
        logins.iter().for_each(|login| assert_eq!(call(&mut envoy, "/page-one", login).0, Fate::Passed));
        while envoy.now < 10 * MAX_AGE {
            for login in &logins {
                let outcome = call(&mut envoy, "/page-one", login);
                assert_eq!(outcome, (Fate::Passed, ms(0)), "{} at {:?}", login.user, envoy.now);
                envoy.run_until(envoy.now + ms(random.u64(10..1200)));
            }
        }
        let directory = &envoy.issuer.directory;
        assert!(directory.readings.values().all(|it| (10..=14 * directory.replicas.len()).contains(&it.len())));
    }
}

#[test]
fn a_stream_outlives_every_reading_that_finds_the_same_grant() {
    for mut envoy in deployments() {
        for n in 0..12 {
            envoy.request("/stream-one", &login(&format!("large{n}"), &envoy).identity_headers());
            envoy.run_until(envoy.now + ms(700));
        }
        while envoy.now < 10 * MAX_AGE {
            envoy.issuer.revoke("grants", "large0", false, envoy.now);
            envoy.run_until(envoy.now + 2 * MAX_AGE + ms(1234));
        }
        assert_eq!(Vec::from_iter(envoy.fates.iter().map(|(_, fate)| fate)), [&Fate::Passed; 12]);
    }
}

#[test]
fn a_replica_with_an_older_reading_takes_no_time_off_a_grant() {
    let mut envoy = envoy(1);
    envoy.issuer.reading_takes = ms(1500);
    let (login, first_read_at) = (login("user", &envoy), envoy.now);
    let mut other_session = Login { session: "other".into(), ..login.clone() };
    other_session.renew(envoy.now);
    assert_eq!(call(&mut envoy, "/page-one", &other_session).0, Fate::Passed);

    // The second replica's reading falls due for renewal just before the first's is too old.
    envoy.run_until(first_read_at + ms(4700));
    envoy.issuer.directory.replicas = 1..2;
    assert_eq!(call(&mut envoy, "/page-one", &login).0, Fate::Passed);
    let stream = envoy.request("/stream-one", &login.identity_headers());
    envoy.issuer.directory.replicas = 0..1;
    while envoy.now < first_read_at + MAX_AGE + ms(10_000) {
        assert_eq!(call(&mut envoy, "/page-one", &login), (Fate::Passed, ms(0)), "at {:?}", envoy.now);
        envoy.run_until(envoy.now + ms(200));
    }
    assert_eq!(envoy.fates, [(stream, Fate::Passed)]);
}

#[test]
fn a_user_who_has_left_is_soon_asked_about_no_more() {
    for mut envoy in deployments() {
        let login = login("leaving", &envoy);
        (0..2).for_each(|_| assert_eq!(call(&mut envoy, "/page-one", &login).0, Fate::Passed));
        envoy.run_until(2 * MAX_AGE);
        let queries = envoy.issuer.queries;
        envoy.run_until(5 * MAX_AGE);
        assert_eq!(envoy.issuer.queries, queries);
    }
}

#[test]
fn an_unchanged_grant_is_sent_once() {
    let mut envoy = envoy(1);
    let mut logins = ["small", "large"].map(|user| login(user, &envoy));
    for lap in 1..100 {
        for login in &mut logins {
            if lap % 7 == 0 {
                login.renew(envoy.now);
            }
            assert_eq!(call(&mut envoy, "/page-one", login).0, Fate::Passed);
            // A small grant is sent with the answer to a new token that inherits none, to save it a round trip.
            if lap % 7 == 3 {
                envoy.issuer.revoke("grants", &login.user, false, envoy.now);
            }
        }
        // Another session's first lookup cannot name the grant, which a small one does not wait for.
        let mut other_session = Login { session: format!("session{lap}"), ..logins[1].clone() };
        other_session.renew(envoy.now);
        assert_eq!(call(&mut envoy, "/page-one", &other_session).0, Fate::Passed);
        envoy.run_until(envoy.now + ms(2000));
    }
    let directory = &envoy.issuer.directory;
    assert!(directory.readings.values().all(|readings| readings.len() >= 10));
    assert_eq!(Vec::from_iter(directory.sent.values().copied()), [1, 1]);
}

#[test]
fn new_access_works_with_the_same_token() {
    for is_announced in [true, false] {
        let mut envoy = envoy(1);
        let login = login("new", &envoy);
        let inactive = Edition { since: envoy.now, is_active: false, notice: Notice::Nothing };
        envoy.issuer.directory.change(&login.member(), inactive);
        assert_eq!(call(&mut envoy, "/page-one", &login).0, refused("user_forbidden"));

        let event = is_announced.then(|| envoy.issuer.revoke("grants", "new", false, envoy.now).unwrap());
        let notice = event.map_or(Notice::Nothing, Notice::Event);
        envoy.issuer.directory.change(&login.member(), Edition { since: envoy.now, is_active: true, notice });
        envoy.run_until(envoy.now + ms(if is_announced { 10 } else { 5000 }));
        assert_eq!(call(&mut envoy, "/page-one", &login).0, Fate::Passed);
    }
}

#[test]
fn no_outage_extends_or_invents_a_grant_under_grace_and_on_unavailable_allow() {
    let calm = Weather::default();
    for outage in [
        Weather { directory_down: 100, ..calm },
        Weather { dead: 100, ..calm },
        Weather { frozen: 100, ..calm },
        Weather { old: 100, ..calm },
    ] {
        let mut envoy = envoy(1);
        let (known, unknown) = (login("known", &envoy), login("unknown", &envoy));
        let (opened_at, stream) = (envoy.now, envoy.request("/lenient-one", &known.identity_headers()));
        envoy.run_until(opened_at + ms(100));
        envoy.issuer.weather = outage;
        assert_eq!(call(&mut envoy, "/lenient-one", &unknown).0, refused("unavailable"));
        envoy.run_until(opened_at + MAX_AGE - ms(2000));
        assert_eq!(call(&mut envoy, "/lenient-one", &known).0, Fate::Passed);
        assert_eq!(envoy.fates, [(stream, Fate::Passed)]);

        envoy.run_until(opened_at + MAX_AGE + ms(10));
        assert_eq!(call(&mut envoy, "/lenient-one", &known).0, refused("unavailable"));
        envoy.run_until(envoy.now.max(opened_at + MAX_AGE + ms(400)));
        assert_eq!(envoy.fates, [(stream, Fate::Passed), (stream, Fate::Reset)]);
        let blames_issuer = envoy.warnings.iter().any(|it| it.contains("too old to send grants"));
        assert_eq!(blames_issuer, outage.old > 0, "{:?}", envoy.warnings);

        envoy.issuer.weather = calm;
        envoy.run_until(envoy.now + ms(1000));
        assert_eq!(call(&mut envoy, "/lenient-one", &known).0, Fate::Passed);
    }
}

#[test]
fn a_directory_that_hangs_delays_no_two_token_request_and_holds_nobody_for_ever() {
    let mut envoy = envoy(1);
    envoy.issuer.reading_takes = Duration::from_secs(3600);
    for n in 0..20 {
        envoy.request("/page-one", &login(&format!("one{n}"), &envoy).identity_headers());
        let with_two_tokens = login(&format!("two{n}"), &envoy);
        let (fate, waited) = call(&mut envoy, "/page", &with_two_tokens);
        assert!(fate == Fate::Passed && waited <= ms(5), "{fate:?} after {waited:?}");
    }
    envoy.run_until(envoy.now + ms(11_000));
    assert_eq!(Vec::from_iter(envoy.fates.iter().map(|(_, fate)| fate)), [&refused("unavailable"); 20]);
}
