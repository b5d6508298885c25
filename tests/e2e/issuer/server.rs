//! The issuer as a server: its secrets, bounds, probes, start and shutdown.

use crate::harness::*;

#[test]
fn the_secrets_open_only_their_own_endpoints() {
    let stack = Plan::new().start_issuers();
    let (issuer, tokens) = (stack.issuer(), stack.sign_in(MANAGER));
    let revoke = issuer.admin(json!({"user": MANAGER}));
    revoke.clone().bearer(secret("ERP_INTERNAL_SECRET")).gets("401 secret_invalid");
    revoke.clone().without("authorization").gets("401 secret_invalid");
    revoke.to(issuer.public).gets("404 not_found");
    for line in [&format!("POST {STATUS}"), CHANGES, "POST /internal/v1/limit"] {
        issuer.protocol(line).bearer(secret("ERP_ADMIN_SECRET")).gets("401 secret_invalid");
        issuer.protocol(line).to(issuer.public).gets("404 not_found");
    }
    for wrong in
        [json!({}), json!({"user": MANAGER, "jti": "x"}), json!({"usr": MANAGER}), json!({"user": ""}), json!([])]
    {
        issuer.admin(wrong).gets("400 bad_request");
    }
    assert_eq!(stack.grant_status(&tokens.grant), "current");
}

#[test]
fn features_are_off_until_configured() {
    let stack = Plan::new().start_issuers();
    for path in ["/auth/context", "/api/auth/login", "/api/auth/api-keys", "/api/erp/backchannel-logout"] {
        stack.call(format!("POST {path}")).gets("404 not_found");
    }
    stack.call("/api/erp/access-token").gets("405 method_not_allowed");
}

#[test]
fn requests_are_bounded_in_size_and_time() {
    let stack = Plan::new().with_login().start_issuers();
    let stalled = stack.call("POST /api/auth/login").with("content-length", "10").open().unwrap();
    stack.call("POST /api/auth/login").body("application/json", vec![b' '; (64 << 10) + 1]).gets("413 too_large");
    stack.exchanging(&"x".repeat(33 << 10)).gets("431 too_large");
    stack
        .issuer()
        .protocol(&format!("POST {STATUS}"))
        .json(json!({"queries": vec![json!({}); 201]}))
        .gets("400 bad_request");
    stalled.reply().is("503 unavailable");
}

#[test]
fn readiness_follows_redis_and_health_does_not() {
    let mut stack = Plan::new().start_issuers();
    let probe = |path| call(stack.issuers[0].internal, path);
    stack.plan.redis.process.kill();
    probe("/readyz").soon_gets("503 unavailable");
    probe("/healthz").gets("200");
    stack.plan.redis.restart();
    probe("/readyz").soon_gets("200");
}

#[test]
fn shutdown_finishes_requests_and_ends_polls() {
    let mut stack = Plan::new().start_issuers();
    let poll = stack.issuer().protocol(&format!("{CHANGES}?cursor={}", call_cursor(stack.issuer()))).open().unwrap();
    let body = json!({"user": MANAGER}).to_string();
    let slow = stack.issuer().protocol("POST /admin/v1/revocations").bearer(secret("ERP_ADMIN_SECRET"));
    let mut slow = slow.with("content-length", body.len().to_string()).open().unwrap();
    until("the poll is open", || stack.issuer().metric("erp_issuer_open_polls") == 1);

    stack.issuers[0].process().signal("TERM");
    poll.reply().is("503 unavailable");
    slow.write(body);
    slow.reply().is("204");
    assert!(stack.issuers[0].process().wait().success());
}

#[test]
fn a_bad_configuration_stops_the_start_by_name() {
    let cases = [
        (json!({"erp_token": {"expiri": "1h"}}), "erp_token.expiri: unknown key `expiri`; did you mean `expiry`?"),
        (json!({"admin_secret": {"env": "UNSET"}}), "admin_secret: the environment variable UNSET is not set"),
        (json!({"admin_secret": {"env": "ERP_INTERNAL_SECRET"}}), "must differ from `internal_secret`"),
        (json!({"admin_secret": "hunter2-hunter2-hunter2"}), "write a secret as {env: NAME}"),
        (json!({"erp_token": {"keys": [{"alg": "HS256", "secret": {"value": "hunter2"}}]}}), "needs 32 bytes or more"),
        (json!({"redis": {"url": "mongo://me:hunter2@db"}}), "redis.url: expected a redis://"),
    ];
    for (patch, message) in cases {
        let plan = Plan::new().issuer(patch);
        let said = Replica::new(&plan.folder, &plan.issuer).run("serve", &[], "").fails(1);
        assert_has(&said, message);
        assert!(!said.contains("hunter2"), "{said}");
    }
}
