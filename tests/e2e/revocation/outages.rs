//! Things break while traffic flows. Nothing is allowed past the bound, nobody is signed out, and
//! all recovers with no restart. Every stack also checks, as it ends, that the filter never crashed.

use std::time::{Duration, Instant};

use crate::harness::*;

const STALENESS: Duration = Duration::from_secs(1);
const UNAVAILABLE: &str = "503 unavailable";
const REVOKED: &str = "401 token_revoked refresh";

fn plan() -> Plan {
    let filter = json!({"issuer_service": {"max_staleness": "1s", "timeout": "2s"}});
    Plan::new().filter(filter).issuer(json!({"redis": {"timeout": "1s"}}))
}

/// After a fault the issuer may still be connecting to Redis.
fn sign_in(stack: &Stack, user: &str) -> Tokens {
    let identity = stack.identity(user, json!({}));
    let grant = stack.exchanging(&identity).gets_despite_outages("200").field("erpToken");
    Tokens { identity, header: "x-erp-token", grant }
}

fn flowing(stack: &Stack, user: &str) -> Traffic {
    let traffic = Traffic::of(&stack.call("/api/orders").by(&sign_in(stack, user)));
    traffic.until("200");
    traffic
}

#[track_caller]
fn assert_outage(traffic: &Traffic) {
    assert_eq!(traffic.after(Instant::now() + STALENESS), [UNAVAILABLE]);
}

#[track_caller]
fn assert_recovery(traffic: &Traffic) {
    traffic.until("200");
    assert_eq!(traffic.verdicts(), ["200", UNAVAILABLE]);
}

#[test]
fn redis_is_killed_and_comes_back_with_its_data() {
    let mut stack = plan().start();
    let traffic = flowing(&stack, MANAGER);
    stack.plan.redis.tell(&["SAVE"]);
    stack.plan.redis.process.kill();
    assert_outage(&traffic);
    stack.exchanging(&stack.identity(CLERK, json!({}))).gets(UNAVAILABLE);
    stack.issuer().admin(json!({"user": CLERK})).gets(UNAVAILABLE);
    stack.plan.redis.restart();
    assert_recovery(&traffic);
    stack.issuer().admin(json!({"user": MANAGER})).gets_despite_outages("204");
    traffic.until(REVOKED);
}

#[test]
fn redis_freezes() {
    let stack = plan().start();
    let traffic = flowing(&stack, MANAGER);
    stack.plan.redis.process.signal("STOP");
    assert_outage(&traffic);
    stack.plan.redis.process.signal("CONT");
    assert_recovery(&traffic);
}

#[test]
fn redis_comes_back_empty() {
    let mut stack = plan().start();
    let (valid, revoked) = (flowing(&stack, MANAGER), flowing(&stack, CLERK));
    stack.issuer().revoke(json!({"user": CLERK}));
    let dead = Instant::now() + STALENESS;
    stack.plan.redis.restart();
    let emptied = Instant::now();
    valid.until(REVOKED);
    flowing(&stack, MANAGER);
    flowing(&stack, CLERK);
    for (traffic, since) in [(valid, emptied + STALENESS), (revoked, dead)] {
        traffic.assert_refused_after(since, REVOKED);
    }
}

#[test]
fn issuers_are_killed_one_after_the_other() {
    let mut stack = Plan { replicas: 2, ..plan() }.start();
    let (traffic, doomed) = (flowing(&stack, MANAGER), flowing(&stack, CLERK));
    stack.issuers[0].process().kill();
    // By then no answer from before is left.
    traffic.after(Instant::now() + 2 * STALENESS);
    traffic.until("200");
    stack.issuers[1].revoke(json!({"user": CLERK}));
    doomed.assert_refused_after(Instant::now() + STALENESS, REVOKED);
    stack.issuers[1].process().kill();
    assert_outage(&traffic);
    stack.issuers[0].start();
    assert_recovery(&traffic);
}

#[test]
fn the_issuer_is_slow_and_clients_hang_up() {
    let stack = plan().start();
    let traffic = flowing(&stack, MANAGER);
    let tokens = sign_in(&stack, CLERK);
    stack.relay.hold("/internal");
    for _ in 0..3 {
        let new = |_| {
            stack.call("POST /api/orders").by(&tokens).bearer(&stack.identity(CLERK, json!({}))).body("text/plain", "x")
        };
        let asked = stack.lookups();
        let impatient: Vec<_> = (0..20).map(|n| new(n).open().unwrap()).collect();
        until("their lookups are under way", || stack.lookups() >= asked + 20);
        drop(impatient);
    }
    assert_outage(&traffic);
    stack.relay.mend();
    assert_recovery(&traffic);
    drop(traffic);
    until("nobody is left waiting", || stack.envoy().metric("waiting_requests") == 0);
    assert!(stack.service.seen("/").iter().all(|it| it.method == "GET"));
}

#[test]
fn the_issuer_answers_garbage() {
    let stack = plan().start();
    let traffic = flowing(&stack, MANAGER);
    let well = json!({"identity": "active", "grant": "current", "topics": []});
    let garbage = [
        (200, String::new()),
        (200, "<html>".into()),
        (200, "[".repeat(100_000)),
        (200, json!({"answers": []}).to_string()),
        (200, json!({"answers": [null]}).to_string()),
        (200, json!({"answers": [{"topics": []}]}).to_string()),
        (200, json!({"answers": [merged(well.clone(), json!({"grant": null}))]}).to_string()),
        (200, json!({"answers": [merged(well.clone(), json!({"identity": null}))]}).to_string()),
        (200, json!({"answers": [merged(well.clone(), json!({"grant": "fine"}))]}).to_string()),
        (200, json!({"answers": [well, well]}).to_string()),
        (401, json!({"answers": [well]}).to_string()),
    ];
    let unseen = stack.call("/api/orders").by(&sign_in(&stack, CLERK));
    for (status, body) in garbage {
        stack.relay.answer("/internal", status, &body);
        assert_eq!(unseen.send().verdict(), UNAVAILABLE, "{body:.100}");
    }
    // A poll that was open before the garbage may still bring a true heartbeat.
    until("a poll has failed", || stack.envoy().metric("feed_disconnected") == 1);
    assert_outage(&traffic);
    stack.relay.mend();
    assert_recovery(&traffic);
}

#[test]
fn the_directory_goes_down_and_tokens_stay_valid() {
    let postgres = Postgres::start();
    let stack = plan().issuer(json!({"directory": {"url": postgres.url("postgres"), "timeout": "2s"}})).start();
    let (tokens, doomed) = (sign_in(&stack, MANAGER), flowing(&stack, CLERK));
    let traffic = Traffic::of(&stack.call("/api/orders").by(&tokens));
    postgres.stop().ok();
    stack.exchanging(&tokens.identity).gets(UNAVAILABLE);
    assert_eq!(traffic.after(Instant::now() + STALENESS), ["200"]);
    stack.issuer().revoke(json!({"user": CLERK}));
    doomed.until(REVOKED);
    postgres.resume();
    stack.exchanging(&tokens.identity).soon_gets("200");
}

#[test]
fn the_configuration_is_reloaded() {
    let stack = Plan::new().start();
    let (traffic, doomed) = (flowing(&stack, MANAGER), flowing(&stack, CLERK));
    let with_rule = |rule: Value| {
        let mut listener = stack.plan.listener.clone();
        listener.filter["rules"].as_array_mut().unwrap().insert(0, rule);
        stack.envoy().reload(&listener);
    };
    for n in 0..3 {
        with_rule(json!({"name": "new", "match": {"path": format!("/new/{n}")}, "require": []}));
        stack.call(format!("/new/{n}")).soon_gets("200");
        traffic.until("200");
    }
    with_rule(json!({"name": "bad", "module": "Nothing"}));
    until("the bad one is rejected", || stack.envoy().stat("listener_manager.lds.update_rejected") == 1);
    stack.call("/new/2").gets("200");
    stack.issuer().revoke(json!({"user": CLERK}));
    doomed.until(REVOKED);
    assert_eq!(traffic.verdicts(), ["200"]);
    until("the old configurations have stopped polling", || stack.envoy().metric("feed_connected") == 1);
}

#[test]
fn envoy_knows_no_issuer_and_fails_each_callout_at_once() {
    let rules = json!([
        {"name": "open", "match": {"path": "/open"}, "on_unavailable": "allow"},
        {"name": "shadow", "match": {"path": "/shadow"}, "mode": "shadow"},
    ]);
    let stack = Plan::new().filter(json!({"issuer_service": {"cluster": "absent"}})).rules(rules).start();
    let tokens = sign_in(&stack, MANAGER);
    for _ in 0..2 {
        for path in ["/open", "/shadow"] {
            stack.call(path).by(&tokens).gets("200");
            assert_eq!(
                stack.call(format!("POST {path}")).by(&tokens).body("text/plain", "whole").gets("200").field("body"),
                "whole"
            );
        }
        stack.call("POST /api/orders").by(&tokens).body("text/plain", "x").gets(UNAVAILABLE);
    }
    assert_eq!((stack.service.seen("/open").len(), stack.service.seen("/api").len()), (4, 0));
}
