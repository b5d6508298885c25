//! How many lookups people cause. `cargo test --lib workloads -- --nocapture` prints the figures.

use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use super::{
    Login, Tokens, config, config_with_one_token,
    envoy::{Envoy, Fate},
    ms,
};

const HOUR: Duration = Duration::from_secs(3600);
const IDENTITY_LIFETIME: Duration = Duration::from_secs(300);
/// The default with the issuer's own tables.
const MAX_AGE: Duration = Duration::from_secs(600);
const STEP: Duration = Duration::from_millis(250);
/// By all the users whom this worker does not see: 28 a second.
const EXCHANGES_PER_STEP: usize = 7;

struct SimulatedUser {
    login: Login,
    next_page: Duration,
    next_renewal: Duration,
    next_exchange: Duration,
}

/// A user opens a page every 20 s on average, and each of its three calls goes to any one of `workers`.
/// One of those is watched for an hour, after another in which its caches fill.
fn lookups_per_request(workers: usize, users: usize, tokens: Tokens) -> f64 {
    let (mut envoy, mut random) = (Envoy::new(1), Rng::with_seed(1));
    envoy.add_config(&config_with_one_token(json!([{"name": "page"}]), json!({})));
    envoy.issuer.directory.max_age = MAX_AGE;
    let mut users = Vec::from_iter((0..users).map(|n| {
        let [next_page, next_renewal, next_exchange] =
            [ms(20_000), IDENTITY_LIFETIME, HOUR].map(|it| it.mul_f64(random.f64()));
        let login = Login::new(&n.to_string(), ms(0)).in_tenant("north", ms(0));
        SimulatedUser { login, next_page, next_renewal, next_exchange }
    }));
    let mut requests = 0;
    while envoy.now < 2 * HOUR {
        let now = envoy.now;
        if now == HOUR {
            (requests, envoy.issuer.queries) = (0, 0);
        }
        (0..EXCHANGES_PER_STEP).for_each(|_| envoy.issuer.announce_exchange(&random.u32(..).to_string(), now));
        for user in users.iter_mut().filter(|user| user.next_page <= now) {
            user.next_page = now + ms(20_000).mul_f64(-(1.0 - random.f64()).ln());
            if user.next_exchange <= now && tokens != Tokens::One {
                user.next_exchange = now + HOUR;
                user.login.exchange(now);
                envoy.issuer.announce_exchange(&user.login.user, now);
            }
            for _ in 0..(0..3).filter(|_| random.usize(..workers) == 0).count() {
                if user.next_renewal <= now {
                    user.next_renewal = now + IDENTITY_LIFETIME;
                    user.login.renew(now);
                }
                if tokens.next_has_one(&mut random) {
                    envoy.request("/page-one", &user.login.identity_headers());
                } else {
                    envoy.request("/page", &user.login.headers());
                }
                requests += 1;
            }
        }
        envoy.run_until(now + STEP);
        for (stream, fate) in std::mem::take(&mut envoy.fates) {
            assert_eq!(fate, Fate::Passed);
            envoy.close(stream);
        }
    }
    let ratio = envoy.issuer.queries as f64 / f64::from(requests);
    println!("{workers} workers, {tokens:?}: {ratio:.4} lookups for each of {requests} requests");
    ratio
}

#[test]
fn a_gateway_makes_a_lookup_for_one_request_in_fifty_at_most() {
    assert!(lookups_per_request(4, 60, Tokens::Two) <= 0.02);
}

/// A user makes 22 requests of this worker in each `max_age`. The bound allows two lookups for each renewal of
/// the grant, since the first may come a moment early, and none for a new identity token.
#[test]
fn with_one_token_a_gateway_makes_a_lookup_for_one_request_in_ten_at_most() {
    assert!(lookups_per_request(4, 30, Tokens::One) <= 0.1);
}

/// A user's hourly exchange also voids the answer that has their grant, which costs one lookup in 135 requests.
#[test]
fn both_kinds_of_rule_together_make_about_the_lookups_of_each_alone() {
    assert!(lookups_per_request(4, 30, Tokens::Both) <= 0.02 + 0.1 + 0.01);
}

#[test]
fn a_mesh_of_80_workers_makes_a_lookup_for_16_requests_in_100_at_most() {
    assert!(lookups_per_request(80, 800, Tokens::Two) <= 0.16);
}

#[test]
fn when_heartbeats_stop_streams_take_turns_to_ask() {
    let mut envoy = Envoy::new(1);
    envoy.add_config(&config(json!([{"name": "feed", "streams": "until_revoked"}]), json!({})));
    (0..400).for_each(|n| _ = envoy.request("/feed", &Login::new(&n.to_string(), ms(0)).headers()));
    envoy.run_until(ms(20_000));
    envoy.issuer.queries = 0;
    envoy.run_until(ms(40_000));
    assert_eq!(envoy.issuer.queries, 0);
    envoy.issuer.toggle_tracking(envoy.now);
    let asked = Vec::from_iter((0..15).map(|_| {
        envoy.issuer.queries = 0;
        envoy.run_until(envoy.now + ms(400));
        envoy.issuer.queries
    }));
    assert!(asked.iter().sum::<usize>() >= 400 && asked.iter().all(|it| *it < 150), "{asked:?}");
}

#[test]
fn without_heartbeats_a_user_who_keeps_calling_never_waits_again() {
    let (mut envoy, mut random) = (Envoy::new(1), Rng::with_seed(1));
    envoy.add_config(&config_with_one_token(json!([{"name": "page"}]), json!({})));
    envoy.issuer.toggle_tracking(envoy.now);
    let logins = Vec::from_iter((0..3).map(|n| Login::new(&n.to_string(), ms(0)).in_tenant("north", ms(0))));
    for lap in 0..200 {
        for login in &logins {
            for (path, headers) in [("/page", login.headers()), ("/page-one", login.identity_headers())] {
                let stream = envoy.request(path, &headers);
                // The first poll voids the first answers.
                assert!(lap < 3 || envoy.fates.contains(&(stream, Fate::Passed)), "{path} waits at {:?}", envoy.now);
            }
            envoy.run_until(envoy.now + ms(random.u64(10..1200)));
        }
    }
}
