//! This filter acts on the replies of a released issuer, which a mock gives again.

use super::{recording::Recording, *};

on_each_release!(this_filter_understands_every_answer, this_filter_follows_the_feed);

const REVOKED: &str = "401 token_revoked refresh";

fn this_filter_understands_every_answer(release: Release) {
    let stack = Plan::new()
        .with_context()
        .with_login()
        .filter(json!({"tokens": {"login": {"keys": null, "remote": true}}, "require": ["keycloak", "erp"]}))
        .filter(json!({"issuer_service": {"max_staleness": "0s"}}))
        .rules(json!([
            {"name": "with-context", "match": {"path": "/context"}, "require": ["keycloak", "context"]},
            {"name": "remote", "match": {"path": "/remote"}, "require": ["login"]},
            {"name": "tenant", "match": {"path": "/register"}, "require": [], "tenant": "required"},
            {"name": "limited", "match": {"path": "/limited"}, "require": [], "rate_limit": "once"},
        ]))
        .start();
    let (recording, tokens) = (Recording::of(release, "sqlite"), stack.sign_in(MANAGER));
    let (status, session) = (recording.json("status"), recording.json("session"));
    let erp = stack.call("/api/orders").by(&tokens);
    let context = stack.call("/context").by(&stack.context(&tokens.identity, TRADING, RIYADH));
    let tenant = |name| stack.call("/register").with("x-tenant", name);
    for (name, request, verdict) in [
        ("current", &erp, "200"),
        ("superseded", &erp, "200 refresh"),
        ("revoked", &erp, REVOKED),
        ("signed out", &erp, "498 identity_revoked"),
        ("context", &context, "200"),
        ("tenant", &tenant("acme"), "200"),
        ("unknown tenant", &tenant("nobody"), "403 tenant_forbidden"),
        ("invalid remote token", &stack.call("/remote").bearer("invented"), "401 identity_invalid"),
    ] {
        stack.relay.answer(STATUS, 200, &status[name]["reply"]);
        assert_eq!(request.send().verdict(), verdict, "{name}");
    }
    for (name, verdict) in [("limit_allowed", "200"), ("limit_refused", "429 rate_limited")] {
        stack.relay.answer("/internal/v1/limit", 200, &session[name]);
        stack.call("/limited").gets(verdict);
    }
}

/// The filter keeps an answer for ten minutes here, so only the feed can change the verdict.
fn this_filter_follows_the_feed(release: Release) {
    let (mut stack, recording) = (Plan::new().start_issuers(), Recording::of(release, "sqlite"));
    let (status, session) = (recording.json("status"), recording.json("session"));
    stack.relay.answer(STATUS, 200, &status["current"]["reply"]);
    stack.relay.answer(CHANGES, 200, &session["unrelated_changes"]);
    stack.start_envoy();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    let until_polled = || {
        let polls = stack.relay.seen(CHANGES).len();
        until("the filter has read a reply", || stack.relay.seen(CHANGES).len() >= polls + 2);
    };
    // The first lookup starts the polls, and their first reply may void its answer.
    request.gets("200");
    until_polled();
    request.gets("200");

    stack.relay.answer(STATUS, 200, &status["revoked"]["reply"]);
    until_polled();
    request.gets("200");
    stack.relay.answer(CHANGES, 200, &session["manager_changes"]);
    request.soon_gets(REVOKED);
}
