//! The filter's cache of verified tokens.

use crate::harness::*;

#[test]
fn a_cached_token_still_expires() {
    let stack = Plan::new().filter(json!({"tokens": {"keycloak": {"clock_skew": "0s"}}})).start();
    let tokens = stack.sign_in(MANAGER);
    stack.call("/api/orders").by(&tokens).gets("200");
    let expiry = now() + 6;
    let identity = stack.call("/api/orders").by(&tokens).bearer(&stack.identity(MANAGER, json!({"exp": expiry})));
    let erp = stack
        .call("/api/orders")
        .by(&tokens)
        .with("x-erp-token", Key::erp().sign(&merged(part(&tokens.grant, 1), json!({"exp": expiry}))));
    identity.gets("200");
    erp.gets("200");
    until("they have expired", || now() > expiry);
    identity.gets("401 identity_expired");
    erp.gets("401 token_expired refresh");
}

#[test]
fn the_caches_keep_to_their_bounds() {
    let stack = Plan::new().filter(json!({"limits": {"token_cache": "32KB", "status_cache": "8KB"}})).start();
    let tokens = stack.sign_in(MANAGER);
    for _ in 0..100 {
        stack.call("/api/orders").by(&tokens).bearer(&stack.identity(MANAGER, json!({}))).gets("200");
    }
    until("all are counted", || stack.envoy().metric("decisions.rule.rest.code.allowed") == 100);
    assert!((20 << 10..=40 << 10).contains(&stack.envoy().metric("cache_bytes")));
}
