//! Each kind of revocation, and revocations that race with exchanges.

use std::{sync::Mutex, time::Instant};

use crate::harness::*;

const REVOKED: &str = "401 token_revoked refresh";
const SIGNED_OUT: &str = "498 identity_revoked";

#[test]
fn a_user_or_a_tenant_loses_its_erp_tokens_and_exchanges_again() {
    let stack = Plan::new().start();
    let request = |tokens: &Tokens| stack.call("/api/orders").by(tokens);
    let bystander = request(&stack.sign_in(OWNER));
    let by_admin = |revocation: Value| stack.issuer().admin(revocation);
    let identity = stack.identity(MANAGER, json!({}));
    let revocations = [
        by_admin(json!({"user": format!("{{{}}}", MANAGER.to_uppercase())})),
        by_admin(json!({"tenant": ACME})),
        by_admin(json!({"tenant": "Acme"})),
        stack.call("POST /api/erp/revoke-token").bearer(&identity),
    ];
    for revocation in revocations {
        let (older, newer) = (stack.exchange(&identity), stack.exchange(&identity));
        stack.warm(&request(&newer));
        revocation.gets("204");
        request(&newer).soon_gets(REVOKED);
        request(&older).gets(REVOKED);
        bystander.gets("200");
    }
    by_admin(json!({"tenant": "acmee"})).gets("404 not_found");
}

#[test]
fn an_identity_token_dies_by_jti_session_or_device() {
    let stack = Plan::new().start();
    for (kind, claim) in [("jti", "jti"), ("session", "sid"), ("device", "device_id")] {
        let id = format!("{}:*\r\n", guid());
        let tokens = stack.exchange(&stack.identity(MANAGER, json!({claim: id})));
        let request = stack.call("/api/orders").by(&tokens);
        stack.warm(&request);
        stack.issuer().revoke(json!({kind: id}));
        request.soon_gets(SIGNED_OUT);
        request.clone().without("x-erp-token").gets(SIGNED_OUT);
        stack.exchanging(&tokens.identity).gets(SIGNED_OUT);
        // What a session or a device exchanged dies with it. The user's other logins go on.
        request.bearer(&stack.identity(MANAGER, json!({}))).gets(if kind == "jti" { "200" } else { REVOKED });
    }
}

#[test]
fn with_identity_earlier_identity_tokens_die_and_later_ones_live() {
    let stack = Plan::new().start();
    for (user, revocation) in [(MANAGER, json!({"user": MANAGER})), (OWNER, json!({"tenant": GLOBEX}))] {
        let request = stack.call("/api/orders").by(&stack.sign_in(user));
        stack.warm(&request);
        stack.issuer().revoke(merged(revocation, json!({"identity": true})));
        request.soon_gets(SIGNED_OUT);
        stack.exchanging(&stack.identity(user, json!({"iat": null}))).gets(SIGNED_OUT);
        stack.call("/api/orders").by(&stack.exchange(&stack.identity(user, json!({"iat": now() + 1})))).gets("200");
    }
    stack.exchanging(&stack.identity(CLERK, json!({"iat": now() - 60}))).gets("200");
    // Its revocation, had there been one, would be forgotten by now.
    stack.exchanging(&stack.identity(CLERK, json!({"iat": now() - 31 * 86_400}))).gets(SIGNED_OUT);
}

#[test]
fn another_program_can_revoke_in_redis() {
    let stack = Plan::new().filter(json!({"issuer_service": {"max_staleness": "300ms"}})).start();
    let tokens = stack.sign_in(MANAGER);
    let request = stack.call("/api/orders").by(&tokens);
    request.gets("200");
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    request.soon_gets(REVOKED);
    stack.plan.redis.tell(&["SET", &format!("revoked:{}", text(&part(&tokens.identity, 1)["jti"])), "true"]);
    request.soon_gets(SIGNED_OUT);
}

#[test]
fn racing_on_two_replicas_loses_nothing_and_revives_nothing() {
    let mut plan = Plan::new().issuer(json!({"rate_limits": {"exchange": {"limit": 10_000, "window": "1m"}}}));
    plan.replicas = 2;
    let stack = plan.start_issuers();
    let identity = stack.identity(MANAGER, json!({}));
    let exchange = |n: usize| stack.exchanging(&identity).to(stack.issuers[n % 2].public).send();

    let mut standings: Vec<_> =
        at_once(24, |n| exchange(n).is("200").field("erpToken")).iter().map(|it| stack.grant_status(it)).collect();
    standings.sort();
    assert_eq!(standings, [vec!["current"], vec!["superseded"; 23]].concat());

    for round in 0..10 {
        let revocation = Mutex::new(None);
        let issued = at_once(7, |n| {
            let mut issued = Vec::new();
            for turn in 0..3 {
                let began = Instant::now();
                issued.push((began, exchange(n).is("200").field("erpToken"), Instant::now()));
                if (n, turn) == (0, 0) {
                    let began = Instant::now();
                    stack.issuers[round % 2].revoke(json!({"user": MANAGER}));
                    *revocation.lock().unwrap() = Some((began, Instant::now()));
                }
            }
            issued
        });
        let (revoking, revoked) = revocation.lock().unwrap().unwrap();
        for (began, token, ended) in issued.concat() {
            let dead = stack.grant_status(&token) == "revoked";
            assert!(dead || ended > revoking, "a token from before the revocation lives");
            assert!(!dead || began < revoked, "a token from after the revocation is lost");
        }
    }
}

#[test]
fn an_exchange_that_overlaps_a_revocation_cannot_keep_the_old_grants() {
    let directory = Mock::service();
    let mut plan = Plan::new().issuer(json!({"directory": {"url": directory.url("/grants")}}));
    plan.directory = Value::Null;
    let stack = plan.start_issuers();
    let redis = &stack.plan.redis;
    let withdrawals: [&dyn Fn(); 4] = [
        &|| redis.tell(&["FLUSHALL"]),
        &|| stack.issuer().revoke(json!({"user": MANAGER})),
        &|| stack.issuer().revoke(json!({"tenant": ACME})),
        &|| redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]),
    ];
    for withdraw in withdrawals {
        directory.answer("/grants", 200, json!({"branches": [], "modules": [2, 5]}));
        directory.hold("/grants");
        let exchange = stack.exchanging(&stack.identity(MANAGER, json!({}))).open().unwrap();
        directory.until_holding(1);
        directory.answer("/grants", 200, json!({"branches": [], "modules": [5]}));
        withdraw();
        directory.release();
        let token = exchange.reply().is("200").field("erpToken");
        assert_eq!(part(&token, 1)["modules"], json!([5]));
        assert_eq!(stack.grant_status(&token), "current");
    }
}
