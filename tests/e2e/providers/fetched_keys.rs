//! Fetched keys: the first fetch, rotation, withdrawal and outages.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use axum::response::IntoResponse;

use crate::harness::*;

fn plan(refresh: &str) -> Plan {
    let filter = json!({"require": ["keycloak"], "rules": [], "tokens": {"keycloak": {"jwks": {"refresh": refresh}}}});
    // The issuer has no provider, so that every fetch is the filter's.
    Plan::new().filter(filter).issuer(json!({"tokens": null}))
}

fn signed_by(stack: &Stack, key: &Key) -> Call {
    stack.call("/any").bearer(&key.sign(&stack.plan.provider.claims(MANAGER, json!({}))))
}

#[test]
fn requests_wait_for_the_first_keys() {
    let plan = plan("5m");
    plan.provider.mock.hold(CERTS);
    let stack = plan.start();
    let early: Vec<_> = (0..3).map(|_| signed_by(&stack, &stack.plan.provider.key).open().unwrap()).collect();
    until("they wait", || stack.envoy().metric("waiting_requests") == 3);
    stack.plan.provider.mock.release();
    early.into_iter().for_each(|request| drop(request.reply().is("200")));
}

#[test]
fn a_new_key_works_at_once_and_unknown_ones_are_fetched_for_at_a_limited_rate() {
    let stack = plan("5m").start();
    let (provider, new, stranger) = (&stack.plan.provider, Key::new("RS256"), Key::new("ES256"));
    signed_by(&stack, &provider.key).gets("200");
    provider.publish(&[&provider.key, &new]);
    signed_by(&stack, &new).gets("200");

    let (began, before) = (Instant::now(), provider.mock.seen(CERTS).len());
    let claims = provider.claims(MANAGER, json!({}));
    at_once(20, |_| {
        (0..2).for_each(|_| {
            drop(
                stack
                    .call("/any")
                    .bearer(&stranger.sign_with(json!({"kid": guid()}), &claims))
                    .gets("401 identity_invalid"),
            )
        })
    });
    // One a second, and one more for the VM on Envoy's main thread.
    let fetches = provider.mock.seen(CERTS).len() - before;
    assert!(fetches as u64 <= began.elapsed().as_secs() + 2, "{fetches} fetches in {:?}", began.elapsed());
}

#[test]
fn a_withdrawn_key_takes_its_cached_tokens_with_it() {
    let stack = plan("1s").start();
    let request = signed_by(&stack, &stack.plan.provider.key);
    request.gets("200");
    stack.plan.provider.publish(&[&Key::new("ES256")]);
    request.soon_gets("401 identity_invalid");
}

#[test]
fn an_outage_at_the_start_is_503_and_a_later_one_keeps_the_old_keys() {
    let plan = plan("1s");
    plan.provider.mock.answer(CERTS, 500, "");
    let stack = plan.start();
    let provider = &stack.plan.provider;
    let traffic = Traffic::of(&signed_by(&stack, &provider.key));
    traffic.until("503 unavailable");
    until("it shows", || stack.envoy().metric("jwks_failing") > 0);
    provider.publish(&[&provider.key]);
    traffic.until("200");
    assert_eq!(traffic.verdicts(), ["200", "503 unavailable"]);

    let (recovered, new) = (Instant::now(), Key::new("ES256"));
    let too_many = json!({"keys": vec![new.jwk(); 101]}).to_string();
    let too_large = json!({"keys": [new.jwk()], "padding": "x".repeat(512 << 10)}).to_string();
    for (status, body) in [(503, ""), (200, "<html>"), (200, &too_many), (200, &too_large)] {
        provider.mock.answer(CERTS, status, body);
        signed_by(&stack, &new).gets("503 unavailable");
        signed_by(&stack, &provider.key).gets("200");
    }
    assert_eq!(traffic.after(recovered), ["200"]);
}

#[test]
fn a_new_key_under_the_old_kid_signs_nobody_out() {
    let stack = Plan::new().start();
    let (provider, mut key) = (&stack.plan.provider, Key::new("RS256"));
    let before = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    before.gets("200");
    key.kid.clone_from(&provider.key.kid);
    provider.publish(&[&key]);
    stack.call("/api/orders").by(&stack.exchange(&key.sign(&provider.claims(CLERK, json!({}))))).gets("200");
    before.gets("401 identity_invalid");
    assert!(provider.mock.seen(CERTS).iter().all(|it| it.headers["accept-encoding"] == "identity"));
}

#[test]
fn a_slow_provider_with_a_compressed_key_set_is_asked_twice_and_waited_for() {
    let plan = Plan::new();
    let mut gzip = flate2::GzBuilder::new().filename("keys.json").extra([1, 2]).write(Vec::new(), Default::default());
    gzip.write_all(json!({"keys": [plan.provider.key.jwk()]}).to_string().as_bytes()).unwrap();
    let keys = gzip.finish().unwrap();
    let slow = Mock::start(move |_| {
        let keys = keys.clone();
        async move {
            tokio::time::sleep(Duration::from_millis(3500)).await;
            ([("content-encoding", "gzip")], keys).into_response()
        }
    });
    let entry =
        |path| json!({"tokens": {"keycloak": {"jwks": {"cluster": "slow", "uri": slow.url(path), "timeout": "30s"}}}});
    let mut plan = plan.filter(entry("/filter")).issuer(entry("/issuer"));
    plan.clusters.push(cluster("slow", &[slow.port]));
    let stack = plan.start();
    stack.call("/api/orders").by(&stack.sign_in(MANAGER)).gets("200");
    // Envoy's main thread fetches too, and the request may have come after the first fetch began.
    assert!(slow.seen("/filter").len() <= 6, "{}", slow.seen("/filter").len());
}

#[test]
fn the_filter_names_the_entry_whose_reply_is_no_key_set() {
    let plan = Plan::new();
    plan.provider.mock.answer(CERTS, 200, "{}");
    let stack = plan.start();
    let request = stack.call("/api/orders").bearer(&stack.identity(MANAGER, json!({})));
    assert!(!request.gets("503 unavailable").body.contains("keycloak"));
    let line = format!("it is not a JWKS (tokens.keycloak, at {})", stack.plan.provider.mock.url(CERTS));
    until("it is logged", || stack.envoy().process.log().contains(&line));
}
