//! Per-tenant keys and the three kinds of route, on the `tenant-keys` example.

use crate::harness::*;

const ORDERS: &str = "/api/v1/orders";

fn key_of(stack: &Stack, tenant: &str) -> String {
    sql(
        &stack.database(),
        &format!("SELECT secret FROM authz_tenant_keys WHERE tenant_id = '{tenant}' AND retires_at = 0"),
    )
    .remove(0)
}

#[test]
fn a_tenants_key_signs_its_logins_and_vouches_for_no_other_tenant() {
    let stack = Stack::example("tenant-keys");
    let (agent, owner) = (stack.log_in("agent"), stack.log_in("owner"));
    let claims = part(&agent, 1);
    assert_eq!(part(&agent, 0)["alg"], "HS512");
    assert_eq!(
        json!([claims["tenant_guid"], claims["permissions"], claims["entity_type"]]),
        json!([ACME, ["sales:read", "sales:write"], "agent"])
    );
    let reply = stack.call(ORDERS).bearer(&agent).with("x-tenant", "globex").with("x-entity-id", "forged").gets("200");
    let seen =
        ["x-tenant-id", "x-access-scope", "x-entity-id", "x-entity-type", "x-tenant"].map(|name| reply.seen(name));
    assert_eq!(json!(seen), json!([ACME, "self", AGENT_ENTITY, "agent", null]));
    assert_eq!(stack.call(ORDERS).bearer(&owner).gets("200").seen("x-access-scope").unwrap(), "all");

    let acme = Key::hmac("HS512", key_of(&stack, ACME));
    stack.call(ORDERS).bearer(&acme.sign(&claims)).gets("200");
    for forged in [json!({}), json!({"tenant_guid": ACME}), json!({"tenant": ACME})] {
        stack.call(ORDERS).bearer(&acme.sign(&merged(part(&owner, 1), forged))).gets("401 identity_invalid");
    }
    let borrowed = merged(part(&owner, 1), json!({"tenant": ACME, "tenant_guid": ACME}));
    stack.call(ORDERS).bearer(&acme.sign(&borrowed)).gets("498 identity_revoked");
    stack.call(ORDERS).bearer(&acme.sign(&merged(claims, json!({"exp": now() - 1})))).gets("401 identity_expired");
    assert_eq!(stack.call("/api/v1/auth/me").bearer(&agent).gets("200").field("entityType"), "agent");
}

#[test]
fn a_key_is_imported_and_rotated_with_overlap() {
    let stack = Stack::example("tenant-keys");
    let rotate = |more: &[&str]| stack.issuer().run("rotate-tenant-key", &[&["--tenant", "acme"], more].concat(), "");
    let first = stack.call(ORDERS).bearer(&stack.log_in("agent"));
    let theirs = guid() + &guid();
    let file = stack.plan.folder.write("key", format!("{theirs}\r\n"));
    rotate(&["--import", &file]).ok();
    assert_has(
        &stack.issuer().run("rotate-tenant-key", &["--tenant", "globex", "--import", &file], "").fails(1),
        "another tenant has this key",
    );
    first.gets("200");
    let second = stack.log_in("agent");
    tool(&["token", "inspect", "--alg", "HS512", "--key", &file, &second]).ok();

    rotate(&["--overlap", "0s"]).ok();
    first.soon_gets("401 identity_invalid");
    stack.call(ORDERS).bearer(&second).gets("401 identity_invalid");
    stack.call(ORDERS).bearer(&stack.log_in("agent")).gets("200");
}

#[test]
fn a_revoked_session_or_a_deactivated_tenant_is_pushed_to_the_filter() {
    let stack = Plan::new()
        .with_login()
        .issuer(json!({"login": {"keys": null, "per_tenant_keys": true}}))
        .filter(json!({"tokens": {"login": {"keys": null, "remote": true}}}))
        .rules(json!([{"name": "orders", "match": {"path": ORDERS}, "require": ["login"]}, {"name": "anonymous", "match": {"path": "/register"}, "require": [], "tenant": "required"}]))
        .start();
    let (agent, owner) = (stack.log_in("agent"), stack.log_in("owner"));
    let requests = [
        stack.call(ORDERS).bearer(&agent),
        stack.call(ORDERS).bearer(&owner),
        stack.call("/register").with("x-tenant", "globex"),
    ];
    requests.iter().for_each(|it| stack.warm(it));
    let lookups = stack.lookups();
    requests.iter().for_each(|it| drop(it.gets("200")));
    assert_eq!(stack.lookups(), lookups);

    stack.issuer().revoke(json!({"session": part(&agent, 1)["sid"]}));
    requests[0].soon_gets("498 identity_revoked");
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][1]["active"] = json!(false);
    stack.issuer().import(&directory).ok();
    requests[1].soon_gets("403 tenant_forbidden");
    requests[2].soon_gets("403 tenant_forbidden");
    stack.logging_in("owner").gets("403 tenant_forbidden");
}

#[test]
fn routes_are_public_anonymous_with_a_tenant_or_authenticated() {
    let stack = Stack::example("tenant-keys");
    assert_eq!(stack.call("/health").with("x-tenant", "nobody").gets("200").seen("x-tenant-id"), None);
    let register = stack.call("POST /api/v1/auth/register").with("x-tenant-id", GLOBEX);
    for name in ["acme", "ACME", ACME] {
        assert_eq!(register.clone().with("x-tenant", name).gets("200").seen("x-tenant-id").unwrap(), ACME);
    }
    register.gets("403 tenant_forbidden");
    register.clone().with("x-tenant", "nobody").gets("403 tenant_forbidden");
    register.with("x-tenant", "acme").also("x-tenant", "globex").gets("400 bad_request");

    stack.call(ORDERS).with("x-tenant", "acme").gets("401 identity_missing");
    let order = |name: &str, body| stack.call(format!("POST {ORDERS}")).bearer(&stack.log_in(name)).json(body);
    order("clerk", json!({})).gets("403 permission_forbidden");
    order("agent", json!({"agentId": guid()})).gets("403 scope_forbidden");
    // With the example's buffer filter, not even a refused request's headers arrive.
    assert!(stack.service.seen(ORDERS).is_empty());
    assert!(order("owner", json!({"agentId": guid()})).gets("200").seen("content-length").is_some());
    order("agent", json!({"note": "x".repeat(1_000_000)})).gets("200");
    assert_eq!(
        order("agent", json!({})).gets("200").field("body"),
        json!({"agentId": AGENT_ENTITY, "workspaceId": ACME}).to_string()
    );
}

#[test]
fn a_flood_of_invented_tenants_and_tokens_costs_the_database_nothing() {
    let postgres = Postgres::start();
    let settings = json!({"directory": {"url": postgres.url("postgres")}, "login": {"keys": null, "per_tenant_keys": true, "api_keys": true}});
    let plan = Plan::new().with_login().issuer(settings);
    sql(&postgres.url("postgres"), "ALTER DATABASE postgres SET log_statement = 'all'");
    let stack = plan.start_issuers();
    let (claims, key) = (part(&stack.log_in("agent"), 1), Key::hmac("HS512", guid()));
    until("tracking has noted the login", || stack.plan.redis.ask(&["EXISTS", "erp:expiries"]));
    let reads = || {
        let log = postgres.log();
        // The look for an `until` that is due joins two of these tables. It runs once a second, whatever is asked.
        let lines =
            log.lines().filter(|line| !line.contains("JOIN authz_users u ON u.id = user_id JOIN authz_tenants"));
        let tables_in =
            |line: &str| ["authz_tenant", "authz_api_keys", "authz_users"].map(|it| line.matches(it).count());
        lines.flat_map(tables_in).sum::<usize>()
    };
    let (statements, keys) = (reads(), stack.plan.redis.ask::<usize>(&["DBSIZE"]));
    assert!(statements > 0);

    let began = std::time::Instant::now();
    for _ in 0..10 {
        let invented = (0..50).flat_map(|_| {
            let tenant = guid();
            let elsewhere = key.sign(&merged(claims.clone(), json!({"tenant": tenant, "tenant_guid": tenant})));
            [
                json!({"tenant": tenant}),
                json!({"remote": elsewhere}),
                json!({"remote": key.sign(&claims)}),
                json!({"remote": format!("erpk_{tenant}")}),
            ]
        });
        let answers = stack
            .issuer()
            .protocol(&format!("POST {STATUS}"))
            .json(json!({"queries": Value::from_iter(invented)}))
            .gets("200")
            .json();
        assert!(
            answers["answers"]
                .as_array()
                .unwrap()
                .iter()
                .all(|it| it["identity"] == "invalid" || it["tenant"] == "forbidden")
        );
    }
    // The tenants twice, their keys and the API keys, each read once in five seconds.
    assert!(reads() - statements <= 4 * (began.elapsed().as_secs() as usize / 5 + 2));
    assert_eq!(stack.plan.redis.ask::<usize>(&["DBSIZE"]), keys);
}

#[test]
fn a_remote_token_keeps_to_its_entry_and_its_expiry_and_no_outage_waives_it() {
    let remote = |issuer: String| json!({"kind": "identity", "issuer": issuer, "audiences": ["erp-api"], "remote": true, "clock_skew": "0s"});
    let rules = json!([
        {"name": "keys", "match": {"path": "/keys"}, "require": ["key"]},
        {"name": "anonymous", "match": {"path": "/register"}, "require": [], "tenant": "required"},
        {"name": "orders", "match": {"path": ORDERS}, "require": ["login"]},
    ]);
    let tokens = json!({"login": remote(LOGIN_ISSUER.into()), "key": remote(format!("{LOGIN_ISSUER}/api-keys"))});
    let plan = Plan::new().with_login().issuer(json!({"login": {"api_keys": true}}));
    let plan = plan.filter(json!({"tokens": {"login": null}}));
    let stack = plan.filter(json!({"tokens": tokens, "on_unavailable": "allow"})).rules(rules).start();
    let login = stack.log_in("agent");
    let key = stack
        .call("POST /api/auth/api-keys")
        .bearer(&login)
        .json(json!({"name": "k", "roles": []}))
        .gets("201")
        .field("key");
    stack.warm(&stack.call("/keys").bearer(&key));
    stack.call(ORDERS).bearer(&key).gets("401 identity_invalid");

    let brief = Key::hmac("HS256", secret("ERP_MASTER_KEY")).sign(&merged(part(&login, 1), json!({"exp": now() + 6})));
    stack.call(ORDERS).bearer(&brief).gets("200");
    stack.call(ORDERS).bearer(&brief).soon_gets("401 identity_expired");

    stack.relay.answer(STATUS, 500, "");
    stack.call(ORDERS).bearer("anything").gets("503 unavailable");
    stack.call("/register").with("x-tenant", "acme").gets("503 unavailable");
}

#[test]
fn invented_tokens_neither_evict_real_answers_nor_crowd_out_real_lookups() {
    let settings = json!({"tokens": {"login": {"keys": null, "remote": true}}, "limits": {"status_cache": "64KB"}});
    let rules = json!([{"name": "orders", "match": {"path": ORDERS}, "require": ["login"]}, {"name": "staff", "match": {"path": "/staff"}, "require": ["keycloak"]}]);
    let stack = Plan::new().with_login().filter(settings).rules(rules).start();
    let (real, invented) =
        (stack.call(ORDERS).bearer(&stack.log_in("agent")), || stack.call(ORDERS).bearer(&guid().repeat(800)));
    stack.warm(&real);
    (0..10).for_each(|_| drop(invented().gets("401 identity_invalid")));
    let lookups = stack.lookups();
    real.gets("200");
    assert_eq!(stack.lookups(), lookups);

    stack.relay.hold(STATUS);
    let _flood: Vec<_> = (0..150).map(|_| invented().open().unwrap()).collect();
    until("the flood is being refused", || stack.envoy().metric("decisions.rule.orders.code.unavailable") > 0);
    let staff = stack.call("/staff").bearer(&stack.identity(MANAGER, json!({}))).open().unwrap();
    until("it has been asked about", || {
        stack.relay.seen(STATUS).iter().any(|it| String::from_utf8_lossy(&it.body).contains(MANAGER))
    });
    stack.relay.release();
    staff.reply().is("200");
}
