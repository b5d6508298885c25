//! What an edit of the configuration keeps, and what it must not.

use crate::harness::*;

/// Loads the plan's filter with a patch, and waits until it is in force.
fn edit(stack: &Stack, patch: Value) {
    let (mut listener, marker) = (stack.plan.listener.clone(), format!("/{}", guid()));
    listener.filter = merged(listener.filter, patch);
    listener.filter["rules"]
        .as_array_mut()
        .unwrap()
        .insert(0, json!({"name": "new", "match": {"path": marker}, "require": []}));
    stack.envoy().reload(&listener);
    stack.call(marker).soon_gets("200");
}

#[test]
fn keys_tokens_and_revocations_survive_an_edit() {
    let stack = Plan::new().filter(json!({"on_unavailable": "allow"})).start();
    let (good, revoked) = [MANAGER, CLERK].map(|user| stack.call("/api/orders").by(&stack.sign_in(user))).into();
    stack.issuer().revoke(json!({"user": CLERK}));
    stack.warm(&good);
    revoked.gets("401 token_revoked refresh");
    stack.plan.provider.mock.answer(CERTS, 503, "");
    stack.relay.answer("/internal", 503, "");
    let lookups = stack.lookups();

    edit(&stack, json!({"issuer_service": {"timeout": "20s"}, "modules": {"Fleet": 77}}));
    good.gets("200");
    revoked.gets("401 token_revoked refresh");
    assert_eq!(stack.lookups(), lookups);
    // The keys do not depend on the audiences, though what was verified with them does.
    edit(&stack, json!({"tokens": {"keycloak": {"audiences": ["account"]}}}));
    good.gets("200");
}

#[test]
fn nothing_verified_under_one_configuration_counts_under_a_stricter_one() {
    let keys = json!([{"alg": "HS256", "secret": {"env": "ERP_MASTER_KEY"}}]);
    let remote = json!({"tokens": {"login": {"keys": null, "remote": true}}, "require": ["keycloak", "erp"]});
    let rules = json!([{"name": "remote", "match": {"path": "/remote"}, "require": ["login"]}]);
    let stack = Plan::new().with_login().filter(remote).rules(rules).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    let remote = stack.call("/remote").bearer(&stack.log_in("clerk"));
    // An open request keeps the first configuration, and all that it has cached, alive.
    let _open = stack.call("POST /health").with("content-length", "1").open().unwrap();
    let jwks = json!({"uri": stack.plan.provider.mock.url("/other")});
    let edits = [
        (&request, json!({"keycloak": {"audiences": ["other"]}}), "401 identity_invalid"),
        (&request, json!({"keycloak": {"clients": ["other"]}}), "401 identity_invalid"),
        (&request, json!({"keycloak": {"claims": {"user": "sub"}}}), "401 token_mismatch refresh"),
        (&request, json!({"keycloak": {"jwks": jwks}}), "503 unavailable"),
        (&request, json!({"erp": {"keys": keys}}), "401 token_invalid refresh"),
        (&remote, json!({"login": {"audiences": ["other"]}}), "401 identity_invalid"),
    ];
    for (request, tokens, verdict) in edits {
        request.gets("200");
        edit(&stack, json!({"tokens": tokens}));
        request.gets(verdict);
        edit(&stack, json!({}));
    }
}

#[test]
fn configurations_that_open_streams_keep_alive_share_one_poll_and_one_cache() {
    let mut plan = Plan::new();
    plan.listener.drain_seconds = Some(600);
    let stack = plan.start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    stack.warm(&request);
    until("the caches are counted", || stack.envoy().metric("cache_bytes") > 0);
    let lookups = stack.lookups();
    let mut open = Vec::new();
    for n in 1..=8 {
        open.push(stack.call("POST /health").with("content-length", "1").open().unwrap());
        until("it is open", || stack.service.seen("/health").len() == n);
        edit(&stack, json!({}));
        request.gets("200");
    }
    assert_eq!(stack.envoy().stat("listener_manager.total_filter_chains_draining"), 8);
    assert_eq!((stack.lookups(), stack.envoy().metric("feed_connected")), (lookups, 1));
    assert!(stack.issuer().metric("erp_issuer_open_polls") <= 1);
    stack.issuer().revoke(json!({"user": MANAGER}));
    request.soon_gets("401 token_revoked refresh");
}
