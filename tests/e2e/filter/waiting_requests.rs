//! Many requests that wait at once, and issuer replicas that are dead or frozen.

use std::time::{Duration, Instant};

use crate::harness::*;

/// More than Envoy's stack holds of replies that are made in one callback.
const CROWD: usize = 600;

fn verdicts(crowd: Vec<Open>) -> Vec<String> {
    let mut verdicts = Vec::from_iter(crowd.into_iter().map(|request| request.reply().verdict()));
    verdicts.dedup();
    verdicts
}

#[test]
fn a_crowd_with_unknown_keys_is_refused_and_crashes_nothing() {
    let stack = Plan::new().filter(json!({"require": ["keycloak"], "rules": [{"name": "all"}]})).start();
    let (provider, good) =
        (&stack.plan.provider, stack.call("/api/orders").bearer(&stack.identity(MANAGER, json!({}))));
    good.gets("200");
    let forged = Key::hmac("HS256", "made up").sign_with(json!({"kid": "unknown"}), &json!({"iss": provider.issuer()}));
    let crowd = Vec::from_iter((0..CROWD).map(|_| stack.call("/api/orders").bearer(&forged).open().unwrap()));
    assert_eq!(verdicts(crowd), ["401 identity_invalid"]);
    good.gets("200");
}

#[test]
fn a_crowd_behind_a_frozen_redis_is_answered_whether_it_thaws_or_not() {
    for (verdict, thaws) in [("200", true), ("503 unavailable", false)] {
        // The crowd must have gathered before the timeout, if Redis is to thaw in time.
        let mut plan = Plan::new().issuer(json!({"redis": {"timeout": if thaws { "10s" } else { "4s" }}}));
        plan.clusters.push(json!({"name": "service", "circuit_breakers": {"thresholds": [{"max_connections": 50}]}}));
        let stack = plan.start();
        let request = stack.call("POST /api/orders").by(&stack.sign_in(MANAGER)).json(json!({"with": "a body"}));
        stack.plan.redis.process.signal("STOP");
        let crowd = Vec::from_iter((0..CROWD).map(|_| request.open().unwrap()));
        if thaws {
            until("all wait", || stack.envoy().metric("waiting_requests") == CROWD as u64);
            stack.plan.redis.process.signal("CONT");
        }
        assert_eq!(verdicts(crowd), [verdict]);
    }
}

#[test]
fn refusing_one_request_stops_no_other_when_a_callout_fails_at_once() {
    let rules = json!([{"name": "shadow", "match": {"path": "/shadow"}, "mode": "shadow"}]);
    let mut plan = Plan::new().filter(json!({"require": ["keycloak"], "rules": [{"name": "all"}]})).rules(rules);
    plan.clusters.push(cluster("keycloak", &[]));
    let stack = plan.start();
    let (token, began) = (stack.identity(MANAGER, json!({})), Instant::now());
    // A fetch is due once a second, and the request that finds it due meets the others that wait.
    let mut crowd = Vec::new();
    until("several fetches have failed", || {
        for (path, verdict) in [("/api/orders", "503 unavailable"), ("/shadow", "200"), ("/shadow", "200")] {
            crowd.push((stack.call(path).bearer(&token).open().unwrap(), verdict));
        }
        began.elapsed() > Duration::from_millis(3500)
    });
    crowd.into_iter().for_each(|(request, verdict)| drop(request.reply().is(verdict)));
}

/// How many of 200 new tokens pass, with the second of two replicas stopped by a signal.
fn passed_with_a_replica_down(signal: &str, cluster: Value) -> usize {
    let filter = json!({"require": ["keycloak"], "rules": [{"name": "all"}], "issuer_service": {"timeout": "1s", "max_staleness": "5s"}});
    let mut plan = Plan { replicas: 2, ..Plan::new() }.filter(filter);
    plan.clusters.push(merged(cluster, json!({"name": "erp-issuer", "lb_policy": "LEAST_REQUEST"})));
    let mut stack = plan.start();
    let requests =
        Vec::from_iter((0..201).map(|_| stack.call("/api/orders").bearer(&stack.identity(MANAGER, json!({})))));
    requests[200].soon_gets("200");
    stack.issuers[1].process().signal(signal);
    at_once(8, |n| requests[25 * n..][..25].iter().filter(|request| request.send().status == 200).count()).iter().sum()
}

#[test]
fn new_tokens_pass_with_a_dead_replica() {
    assert!(passed_with_a_replica_down("KILL", json!({})) >= 198);
}

#[test]
fn new_tokens_pass_with_a_frozen_replica() {
    let clusters = yaml(&shipped("envoy/examples/erp-token/envoy.yaml"))["static_resources"]["clusters"].clone();
    let shipped = clusters.as_array().unwrap().iter().find(|it| it["name"] == "erp-issuer").unwrap();
    assert!(shipped["outlier_detection"].is_object());
    assert!(passed_with_a_replica_down("STOP", json!({"outlier_detection": shipped["outlier_detection"]})) >= 198);
}

#[test]
fn a_fetch_of_keys_that_meets_a_closed_connection_is_made_again() {
    let mut plan = Plan::new().filter(json!({"require": ["keycloak"], "rules": [{"name": "all"}]}));
    // Round robin sends every other fetch to a port on which nothing listens.
    plan.clusters.push(cluster("keycloak", &[plan.provider.mock.port, free_port()]));
    let stack = plan.start();
    for _ in 0..3 {
        let (provider, new) = (&stack.plan.provider, Key::new("ES256"));
        provider.publish(&[&new]);
        stack.call("/api/orders").bearer(&new.sign(&provider.claims(MANAGER, json!({})))).gets("200");
    }
    until("it is counted", || stack.envoy().metric("callout_retries.kind.jwks") >= 2);
}

#[test]
fn a_rate_limit_call_that_is_sent_again_counts_once() {
    let limited = json!([{"name": "limited", "match": {"path": "/limited"}, "require": [], "rate_limit": "two"}]);
    let policies = json!({"rate_limits": {"policies": {"two": {"limit": 2, "window": "10m"}}}});
    let stack =
        Plan::new().filter(json!({"issuer_service": {"timeout": "10s"}})).rules(limited).issuer(policies).start();
    // The issuer has counted the call, and its reply is late.
    stack.relay.hold("/internal/v1/limit");
    let first = stack.call("/limited").open().unwrap();
    stack.relay.until_holding(3);
    stack.relay.release();
    first.reply().is("200");
    stack.call("/limited").gets("200");
    stack.call("/limited").gets("429 rate_limited");
}

#[test]
fn during_grace_answers_are_asked_for_less_and_less_often() {
    let stack = Plan::new()
        .filter(json!({"require": ["keycloak"], "rules": [{"name": "all"}], "issuer_service": {"max_staleness": "2s", "grace": "60s"}}))
        .start();
    stack.relay.answer(CHANGES, 503, "");
    for _ in 0..20 {
        let request = stack.call("/api/orders").bearer(&stack.identity(MANAGER, json!({})));
        (0..2).for_each(|_| drop(request.gets("200")));
    }
    stack.relay.answer(STATUS, 503, "");
    let (before, began) = (stack.lookups(), Instant::now());
    until("each was asked for four times", || stack.lookups() >= before + 80);
    assert!(began.elapsed() > Duration::from_secs(3), "{:?}", began.elapsed());
}
