//! Withdrawals that the model's histories do not reach: those that need a dependency to be down, or time to pass.

use crate::harness::*;

fn identity_only() -> Value {
    json!([{"name": "orders", "match": {"path": "/api/orders"}, "require": ["keycloak"]}])
}

#[test]
fn a_revocation_is_audited_and_ends_api_keys_while_the_database_is_down() {
    let postgres = Postgres::start();
    let settings =
        json!({"directory": {"url": postgres.url("postgres"), "timeout": "2s"}, "login": {"api_keys": true}});
    let stack = Plan::new().with_login().issuer(settings).start_issuers();
    let create = stack.call("POST /api/auth/api-keys").bearer(&stack.log_in("clerk"));
    let key = create.json(json!({"name": "k", "roles": []})).gets("201").field("key");
    postgres.stop().ok();
    stack.issuer().admin(json!({"user": CLERK, "identity": true})).gets("503 unavailable");
    let records = stack.issuer().records();
    assert!(records.iter().any(|it| it["event"] == "revoked" && it["id"] == CLERK && it["identity"] == true));
    postgres.resume();
    stack.call("/api/auth/me").bearer(&key).soon_gets("498 identity_revoked");
}

#[test]
fn an_import_that_cannot_withdraw_a_tenant_fails_and_an_issuer_finishes_it() {
    let by_subdomain = json!({"tokens": {"keycloak": {"tenant_by": "subdomain"}}});
    let mut plan = Plan::new().filter(by_subdomain.clone()).rules(identity_only()).issuer(by_subdomain);
    // Its users are the provider's alone.
    plan.directory["tenants"][0]["users"] = json!([]);
    let stack = plan.start();
    let request = stack.call("/api/orders").bearer(&stack.identity(CLERK, json!({"subdomain_id": "acme"})));
    stack.warm(&request);
    let cut_off =
        merged(stack.plan.issuer.clone(), json!({"redis": {"url": format!("redis://127.0.0.1:{}", free_port())}}));
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][0]["active"] = json!(false);
    assert_has(&Replica::new(&stack.plan.folder, &cut_off).import(&directory).fails(1), "not yet revoked");
    request.soon_gets("403 tenant_forbidden");
}

#[test]
fn a_token_that_is_dated_ahead_stays_refused_after_a_revocation() {
    let stack = Plan::new().rules(identity_only()).start();
    let dated =
        |ahead: u64| stack.identity(CLERK, json!({"sid": "one", "iat": now() + ahead, "exp": now() + 4 * 3600}));
    let (used, unused) = (dated(3 * 3600), dated(3 * 3600));
    let request = |token: &str| stack.call("/api/orders").bearer(token);
    stack.warm(&request(&used));
    stack.issuer().revoke(json!({"user": CLERK, "identity": true}));
    request(&used).soon_gets("498 identity_revoked");
    // Revoked by its id, it will not pass when its time comes.
    let mark = format!("revoked:{}", text(&part(&used, 1)["jti"]));
    until("its id is revoked", || stack.plan.redis.ask(&["EXISTS", &mark]));
    // Nor does one inherit the answer of a later token of its session.
    stack.warm(&request(&dated(2)));
    request(&unused).gets("498 identity_revoked");
}
