//! The exchange of an identity token for an ERP token.

use crate::harness::*;

#[test]
fn the_token_holds_the_users_grants_and_nothing_else() {
    let stack = Plan::new().start_issuers();
    let reply = stack.exchanging(&stack.identity(MANAGER, json!({}))).gets("200");
    let (version, claims) = (reply.field("tokenVersion"), part(&reply.field("erpToken"), 1));
    let expiry = claims["exp"].as_u64().unwrap();
    let branches = json!([
        {"cid": LOGISTICS, "cn": "Acme Logistics", "bid": DAMMAM, "bn": "الدمام", "def": true},
        {"cid": TRADING, "cn": "Acme Trading", "bid": RIYADH, "bn": "الرياض", "def": true},
        {"cid": TRADING, "cn": "Acme Trading", "bid": JEDDAH, "bn": "جدة", "def": false},
    ]);
    assert_eq!(
        claims,
        json!({"sub": MANAGER, "ver": version, "branches": branches, "modules": [1, 5], "iss": ERP_ISSUER, "exp": expiry})
    );
    assert_eq!(reply.header("x-token-version"), Some(&*version));
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    assert!((3540..=3600).contains(&reply.header("x-token-expires-in").unwrap().parse::<u64>().unwrap()));
    let expires_at = humantime::parse_rfc3339(&reply.field("expiresAt")).unwrap();
    assert_eq!(expires_at.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs(), expiry);

    let (redis, key) = (&stack.plan.redis, format!("erp:token:{MANAGER}"));
    let record: Value = serde_json::from_str(&redis.ask::<String>(&["GET", &key])).unwrap();
    let fields = ["version", "subdomain_id", "created_at", "expires_at"].map(|name| &record[name]);
    assert_eq!(json!(fields), json!([version, ACME, expiry - 3600, expiry]));
    assert!((3540..=3600).contains(&redis.ask::<u64>(&["TTL", &key])));
    assert!(!redis.dump().contains("eyJ"));
}

#[test]
fn only_an_active_user_of_an_active_tenant_gets_one() {
    let mut plan = Plan::new();
    plan.directory["tenants"][0]["users"][1]["active"] = json!(false);
    plan.directory["tenants"][1]["active"] = json!(false);
    let stack = plan.start_issuers();
    let ask = |user: &str, patch| stack.exchanging(&stack.identity(user, patch));

    ask(&guid(), json!({})).gets("403 user_forbidden");
    ask("x' OR '1'='1", json!({})).gets("403 user_forbidden");
    ask(CLERK, json!({})).gets("403 user_forbidden");
    ask(OWNER, json!({"subdomain_id": ACME})).gets("403 user_forbidden");
    ask(OWNER, json!({})).gets("403 tenant_forbidden");
    ask(MANAGER, json!({"subdomain_id": guid()})).gets("403 tenant_forbidden");
    ask(MANAGER, json!({"subdomain_id": null})).gets("403 tenant_forbidden");
    ask(MANAGER, json!({"exp": now() - 60})).gets("401 identity_expired");
    stack
        .call("POST /api/erp/access-token")
        .with("x-user-id", MANAGER)
        .with("x-tenant-id", ACME)
        .gets("401 identity_missing");
}

#[test]
fn a_token_that_would_be_too_large_is_refused_with_advice() {
    let stack = Plan::new().issuer(json!({"max_token_size": "2KB"})).start_issuers();
    let before = stack.sign_in(MANAGER);
    let rename = "UPDATE authz_branches SET name = printf('%.500c', 'x')";
    sql(&stack.database(), rename);
    let detail = stack.exchanging(&before.identity).gets("422 too_large").field("detail");
    assert_has(&detail, "for 3 branches, and `max_token_size` is 2048");
    assert_has(&detail, "use context tokens");
    assert_eq!(stack.grant_status(&before.grant), "current");
}

#[test]
fn a_users_superseded_versions_are_bounded() {
    let stack = Plan::new().start_issuers();
    let identity = stack.identity(MANAGER, json!({}));
    let all: Vec<_> = (0..33).map(|_| stack.exchange(&identity).grant).collect();
    assert_eq!([0, 1, 31, 32].map(|n| stack.grant_status(&all[n])), ["revoked", "superseded", "superseded", "current"]);
}
