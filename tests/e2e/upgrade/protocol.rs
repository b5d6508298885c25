//! Filters and issuers of different releases, with every kind of query, answer and revocation.

use super::*;
use crate::revocation::{
    heartbeat::{short_lived, until_kept_alive},
    open_streams::{Kind, Stream},
};

#[test]
fn the_released_filter_works_with_this_issuer() {
    let mut plan = plan_with_everything(ISSUER);
    plan.listener.wasm = Some(released("programs/erp_authz.wasm"));
    use_the_whole_protocol(plan);
}

#[test]
fn this_filter_works_with_the_released_issuer() {
    use_the_whole_protocol(plan_with_everything(&released_issuer()));
}

fn use_the_whole_protocol(plan: Plan) {
    let stack = plan
        .filter(json!({"tokens": {"login": {"keys": null, "remote": true}}, "require": ["keycloak", "erp"]}))
        .rules(json!([
            {"name": "with-context", "match": {"path": "/context"}, "require": ["keycloak", "context"]},
            {"name": "remote", "match": {"path": "/remote"}, "require": ["login"]},
            {"name": "tenant", "match": {"path": "/register"}, "require": [], "tenant": "required"},
            {"name": "limited", "match": {"path": "/limited"}, "rate_limit": "once"},
        ]))
        .start();
    remote_tokens(&stack);
    rate_limits(&stack);
    erp_and_context_tokens(&stack);
    identity_tokens(&stack);
    tenants(&stack);
}

#[test]
fn heartbeats_and_tracking_work_across_releases() {
    for (issuer_program, wasm) in
        [(ISSUER.into(), Some(released("programs/erp_authz.wasm"))), (released_issuer(), None)]
    {
        let mut plan = short_lived(Plan { issuer_program, ..plan() }).filter(json!({"streams": "until_revoked"}));
        plan.listener.wasm = wasm;
        let stack = plan.start();
        let tokens = stack.sign_in(MANAGER);
        let request = stack.call("/api/orders").by(&tokens);
        until_kept_alive(&stack, &request);
        let stream = Stream::open(&stack, Kind::WebSocket, "example.com", &tokens);
        stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
        request.soon_gets(REVOKED);
        stream.until_ended();
        until("it is counted", || stack.envoy().metric("streams_ended.rule.rest.code.token_revoked") == 1);
    }
}

/// The filter keeps an answer for ten minutes here, so only the feed can change the verdict.
#[track_caller]
fn revoke_while_cached(stack: &Stack, request: &Call, revocation: Value, verdict: &str) {
    stack.warm(request);
    stack.issuer().revoke(revocation);
    request.soon_gets(verdict);
}

fn remote_tokens(stack: &Stack) {
    let login = stack.log_in("manager");
    let request = stack.call("/remote").bearer(&login);
    assert_eq!(request.gets("200").seen("x-user-id").unwrap(), MANAGER);
    request.clone().bearer(&tampered(&login, json!({"sub": CLERK}))).gets("401 identity_invalid");
    revoke_while_cached(stack, &request, json!({"session": part(&login, 1)["sid"]}), SIGNED_OUT);
}

fn rate_limits(stack: &Stack) {
    let request = stack.call("/limited").by(&stack.sign_in(MANAGER));
    request.gets("200");
    let wait: u64 = request.gets("429 rate_limited").header("retry-after").unwrap().parse().unwrap();
    assert!((3000..=3600).contains(&wait), "{wait}");
    stack.call("/limited").by(&stack.sign_in(CLERK)).gets("200");
}

fn erp_and_context_tokens(stack: &Stack) {
    let identity = stack.identity(MANAGER, json!({}));
    let (superseded, current) = (stack.exchange(&identity), stack.exchange(&identity));
    stack.call("/api/orders").by(&superseded).gets("200 refresh");
    stack.call("/api/orders").by(&current).gets("200");

    for revocation in [json!({"user": MANAGER}), json!({"tenant": ACME})] {
        let erp = stack.call("/api/orders").by(&stack.exchange(&identity));
        let context = stack.call("/context").by(&stack.context(&identity, TRADING, RIYADH));
        stack.warm(&context);
        revoke_while_cached(stack, &erp, revocation, REVOKED);
        context.soon_gets(REVOKED);
    }
    let context = stack.context(&identity, TRADING, RIYADH);
    let jti = json!({"jti": part(&context.grant, 1)["jti"]});
    revoke_while_cached(stack, &stack.call("/context").by(&context), jti, REVOKED);
}

fn identity_tokens(stack: &Stack) {
    for (kind, claim) in [("jti", "jti"), ("session", "sid"), ("device", "device_id")] {
        let id = guid();
        let tokens = stack.exchange(&stack.identity(MANAGER, json!({claim: id})));
        revoke_while_cached(stack, &stack.call("/api/orders").by(&tokens), json!({kind: id}), SIGNED_OUT);
    }
    for (user, revocation) in [(CLERK, json!({"user": CLERK})), (OWNER, json!({"tenant": GLOBEX}))] {
        let request = stack.call("/api/orders").by(&stack.sign_in(user));
        revoke_while_cached(stack, &request, merged(revocation, json!({"identity": true})), SIGNED_OUT);
    }
}

fn tenants(stack: &Stack) {
    let request = stack.call("/register").with("x-tenant", "globex");
    assert_eq!(request.gets("200").seen("x-tenant-id").unwrap(), GLOBEX);
    stack.warm(&request);
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][1]["active"] = json!(false);
    stack.issuer().import(&directory).ok();
    request.soon_gets("403 tenant_forbidden");
}
