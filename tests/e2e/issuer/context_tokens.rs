//! Context tokens.

use std::time::Instant;

use crate::harness::*;

const REVOKED: &str = "401 token_revoked refresh";

#[test]
fn the_example_issues_and_enforces_a_token_for_one_branch() {
    let stack = Stack::example("access-context");
    let identity = stack.identity(MANAGER, json!({"permissions": ["hr:read"]}));
    let (riyadh, dammam) = (stack.context(&identity, TRADING, RIYADH), stack.context(&identity, LOGISTICS, DAMMAM));
    let claims = part(&riyadh.grant, 1);
    let modules =
        json!([{"code": "accounting", "permissions": ["read"]}, {"code": "sales", "permissions": ["read", "write"]}]);
    let expected = json!({
        "iss": CONTEXT_ISSUER, "aud": "erp-services", "sub": MANAGER, "tenant": ACME, "companyId": TRADING, "branchId": RIYADH,
        "modules": modules, "jti": claims["jti"], "iat": claims["iat"], "exp": claims["iat"].as_u64().unwrap() + 3600,
    });
    assert_eq!(claims, expected);
    let jwks = stack.call("/.well-known/jwks.json").gets("200").json();
    assert_eq!(
        json!([jwks["keys"][0]["kid"], jwks["keys"][0]["d"], part(&riyadh.grant, 0)["alg"]]),
        json!([part(&riyadh.grant, 0)["kid"], null, "RS256"])
    );

    // Two tabs, two branches.
    for (tokens, branch, only_there) in [(&riyadh, RIYADH, ""), (&dammam, DAMMAM, "accounting:write,")] {
        let reply = stack.call("POST /api/sales/invoices").by(tokens).gets("200");
        assert_eq!(reply.seen("x-branch-id").unwrap(), branch);
        assert_eq!(reply.seen("x-permissions").unwrap(), format!("accounting:read,{only_there}sales:read,sales:write"));
    }
    let request = stack.call("/api/sales").by(&riyadh);
    request.clone().with("x-company-id", TRADING).with("x-branch-id", RIYADH).gets("200");
    request.clone().with("x-branch-id", JEDDAH).gets("403 branch_forbidden refresh");
    request.clone().with("x-company-id", LOGISTICS).gets("403 branch_forbidden refresh");
    request.clone().bearer(&stack.identity(CLERK, json!({}))).gets("401 token_mismatch refresh");
    request
        .clone()
        .bearer(&stack.identity(MANAGER, json!({"subdomain_id": GLOBEX})))
        .gets("401 token_mismatch refresh");
    request.without("x-access-context").gets("401 token_missing refresh");
    stack.call("/api/hr").by(&riyadh).gets("403 module_forbidden refresh");

    // The identity token's own permissions do not count.
    let clerk = stack.context(&stack.identity(CLERK, json!({})), TRADING, RIYADH);
    stack.call("POST /api/sales/invoices").by(&clerk).gets("403 permission_forbidden refresh");
    for (company, branch) in [(TRADING, JEDDAH), (LOGISTICS, RIYADH)] {
        stack
            .call("POST /auth/context")
            .by(&clerk)
            .json(json!({"companyId": company, "branchId": branch}))
            .gets("403 branch_forbidden");
    }
    stack
        .call("POST /auth/context")
        .by(&clerk)
        .json(json!({"companyId": TRADING, "branchId": "1"}))
        .gets("400 bad_request");
}

#[test]
fn a_refresh_reads_the_grants_afresh() {
    let stack = Plan::new().with_context().start_issuers();
    let tokens = stack.context(&stack.identity(AGENT, json!({})), TRADING, JEDDAH);
    let refresh = stack.call("POST /auth/context/refresh").by(&tokens);
    sql(&stack.database(), "DELETE FROM authz_permissions WHERE permission = 'sales:write'");
    let claims = part(&refresh.gets("200").field("accessContextToken"), 1);
    assert_eq!(
        json!([claims["branchId"], claims["modules"][1]]),
        json!([JEDDAH, {"code": "sales", "permissions": ["read"]}])
    );

    refresh.clone().bearer(&stack.identity(MANAGER, json!({}))).gets("401 token_mismatch refresh");
    refresh
        .clone()
        .with("x-access-context", tampered(&tokens.grant, json!({"branchId": RIYADH})))
        .gets("401 token_invalid refresh");
    sql(&stack.database(), "DELETE FROM authz_user_branches");
    refresh.gets("403 branch_forbidden");
    stack.issuer().revoke(json!({"jti": part(&tokens.grant, 1)["jti"]}));
    refresh.gets(REVOKED);
}

#[test]
fn its_jti_its_user_its_tenant_and_an_emptied_store_each_kill_it() {
    let stack = Plan::new().with_context().start();
    let identity = stack.identity(MANAGER, json!({}));
    let kills: [&dyn Fn(&Tokens); 5] = [
        &|tokens| stack.issuer().revoke(json!({"jti": text(&part(&tokens.grant, 1)["jti"]).to_uppercase()})),
        &|_| stack.issuer().revoke(json!({"user": MANAGER})),
        &|_| stack.issuer().revoke(json!({"tenant": ACME})),
        &|_| drop(stack.call("POST /api/erp/revoke-token").bearer(&identity).gets("204")),
        &|_| stack.plan.redis.tell(&["FLUSHALL"]),
    ];
    for kill in kills {
        let tokens = stack.context(&identity, TRADING, RIYADH);
        let request = stack.call("/api/orders").by(&tokens);
        stack.warm(&request);
        kill(&tokens);
        request.soon_gets(REVOKED);
    }
    let tokens = stack.context(&identity, TRADING, RIYADH);
    stack.plan.redis.tell(&["SET", &format!("revoked:{}", text(&part(&tokens.grant, 1)["jti"])), "1"]);
    stack.call("/api/orders").by(&tokens).gets(REVOKED);
}

#[test]
fn its_key_rotates_with_no_failed_request() {
    let mut stack = Plan::new().with_context().start();
    let identity = stack.identity(MANAGER, json!({}));
    let old = stack.context(&identity, TRADING, RIYADH);
    let traffic = Traffic::of(&stack.call("/api/orders").by(&old));
    stack.warm(&stack.call("/api/orders").by(&old));

    let new_key = json!({"alg": "RS256", "private_key": {"value": Key::new("RS256").private_pem()}});
    stack.plan.issuer["context_token"]["keys"].as_array_mut().unwrap().insert(0, new_key);
    stack.issuers[0].configure(&stack.plan.folder, &stack.plan.issuer);
    stack.issuers[0].start();
    let new = stack.context(&identity, TRADING, RIYADH);
    assert_ne!(part(&new.grant, 0)["kid"], part(&old.grant, 0)["kid"]);
    stack.call("/api/orders").by(&new).gets("200");
    stack.call("POST /auth/context/refresh").by(&old).gets("200");
    traffic.after(Instant::now());
    assert_eq!(traffic.verdicts(), ["200"]);
}

#[test]
fn a_user_of_2000_branches_gets_a_small_token_and_pages_of_branches() {
    let mut plan = Plan::new().with_context();
    let (ids, company): (Vec<_>, _) = ((0..2000).map(|_| guid()).collect(), guid());
    let branches =
        Value::from_iter(ids.iter().enumerate().map(|(n, id)| json!({"id": id, "name": format!("فرع {n:04}")})));
    let acme = &mut plan.directory["tenants"][0];
    acme["companies"].as_array_mut().unwrap().push(json!({"id": company, "name": "Chain", "branches": branches}));
    acme["users"][0]["branches"] = json!(ids);
    let stack = plan.start();
    let identity = stack.identity(MANAGER, json!({}));
    stack.exchanging(&identity).gets("422 too_large");
    let tokens = stack.context(&identity, &company, &ids[1999]);
    assert!(tokens.grant.len() < 2048);
    stack.call("POST /api/sales/invoices").by(&tokens).gets("200");

    let (mut listed, mut query) = (Vec::new(), Some("limit=300".to_owned()));
    while let Some(next) = query {
        let page = stack.call(format!("/auth/context/branches?{next}")).bearer(&identity).gets("200").json();
        assert!(page["branches"].as_array().unwrap().len() <= 300);
        listed.extend(page["branches"].as_array().unwrap().iter().map(|it| text(&it["branchId"])));
        query = page["nextCursor"].as_str().map(|cursor| format!("limit=300&cursor={cursor}"));
    }
    assert_eq!(listed, ids);
    stack.call("/auth/context/branches?limit=501").bearer(&identity).gets("400 bad_request");
}
