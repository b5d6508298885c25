//! Roles and permissions for one company or branch, from each kind of directory.

use crate::harness::*;

const PLACES: [(&str, &str); 3] = [(TRADING, RIYADH), (TRADING, JEDDAH), (LOGISTICS, DAMMAM)];

on_both!(a_role_counts_only_in_a_token_for_its_place);

/// For each of [`PLACES`], the permissions in a context token's first module.
fn permissions(stack: &Stack, identity: &str) -> Value {
    let at = |(company, branch)| {
        part(&stack.context(identity, company, branch).grant, 1)["modules"][0]["permissions"].take()
    };
    json!(PLACES.map(at))
}

fn a_role_counts_only_in_a_token_for_its_place(plan: Plan) {
    let mut plan = plan.with_login().with_context().issuer(json!({"login": {"api_keys": true}}));
    let clerk = &mut plan.directory["tenants"][0]["users"][1];
    clerk["branches"] = json!([RIYADH, JEDDAH, DAMMAM]);
    clerk["roles"] = json!(["clerk", {"role": "accountant", "branch": JEDDAH.to_uppercase()}]);
    let mut stack = plan.start_issuers();
    assert_eq!(permissions(&stack, &stack.log_in("manager")), json!([["read"], ["read"], ["read", "write"]]));
    let login = stack.log_in("clerk");
    assert_eq!(permissions(&stack, &login), json!([[], ["read", "write"], []]));
    let claims = part(&login, 1);
    assert_eq!(
        json!([claims["roles"], claims["permissions"], claims["access_scope"]]),
        json!([["clerk"], ["sales:read"], "self"])
    );

    let create =
        |role| stack.call("POST /api/auth/api-keys").bearer(&login).json(json!({"name": "k", "roles": [role]}));
    create("accountant").gets("403 permission_forbidden");
    assert_eq!(permissions(&stack, &create("clerk").gets("201").field("key")), json!([[], [], []]));

    for unclear in [
        json!({"role": "accountant"}),
        json!({"role": "accountant", "branch": null}),
        json!({"role": "accountant", "company": TRADING, "brnach": RIYADH}),
    ] {
        let mut directory = sample_directory();
        directory["tenants"][0]["users"][1]["roles"] = json!([unclear]);
        assert_has(&stack.issuer().import(&directory).fails(1), "{role, company} or {role, branch}");
    }

    let choosing = merged(stack.plan.issuer.clone(), json!({"login": {"select_branch": true}}));
    stack.issuers[0].configure(&stack.plan.folder, &choosing);
    stack.issuers[0].start();
    let account = stack.logging_in("clerk").gets("200").field("accountAccessToken");
    for (branch, expected) in [(JEDDAH, json!([["accountant", "clerk"], "all"])), (RIYADH, json!([["clerk"], "self"]))]
    {
        let select = stack.call("POST /api/auth/select-branch").bearer(&account).json(json!({"branchId": branch}));
        let claims = part(&select.gets("200").field("accessToken"), 1);
        assert_eq!(json!([claims["roles"], claims["access_scope"]]), expected);
    }
}

#[test]
fn queries_give_permissions_by_place_and_may_read_two_databases() {
    let (postgres, plan) = (Postgres::start(), Plan::new().with_context());
    Replica::new(&plan.folder, &plan.issuer).import(&plan.directory).ok();
    let other = postgres.url("postgres");
    sql(
        &other,
        &format!(
            "CREATE TABLE licences (tenant text, module int); INSERT INTO licences VALUES ('{ACME}', 7), ('{GLOBEX}', 2);
            CREATE TABLE held (who text, name text, company uuid, branch uuid);
            INSERT INTO held VALUES ('{MANAGER}', 'inventory:count', '{TRADING}', NULL),
                ('{MANAGER}', 'inventory:move', NULL, '{JEDDAH}'), ('{CLERK}', 'inventory:lost', NULL, NULL)"
        ),
    );
    let queries = json!({
        "branches": "SELECT company_id, 'c', id, name, is_default FROM authz_branches JOIN authz_user_branches ON branch_id = id WHERE user_id = $1",
        "modules": {"url": {"value": other}, "sql": "SELECT module FROM licences WHERE tenant = $1"},
        "place_permissions": {"url": other, "sql": "SELECT name, company::text, branch::text FROM held WHERE who = $1"},
    });
    let stack =
        Plan { directory: Value::Null, ..plan }.issuer(json!({"directory": {"queries": queries}})).start_issuers();
    assert_eq!(permissions(&stack, &stack.identity(MANAGER, json!({}))), json!([["count"], ["count", "move"], []]));
    stack.exchanging(&stack.identity(CLERK, json!({}))).gets("503 unavailable");
    stack.issuer().tenants("GET", "").gets("404 not_found");
    let warning = |user| stack.issuer().admin(json!({"user": user})).gets("204").header("x-authz-warning").is_some();
    assert_eq!([MANAGER, "manager@example.com"].map(warning), [false, true]);
}

#[test]
fn an_http_endpoint_gives_permissions_by_place() {
    let endpoint = Mock::service();
    let plan = Plan::new().with_context().issuer(json!({"directory": {"url": endpoint.url("/grants")}}));
    let stack = Plan { directory: Value::Null, ..plan }.start_issuers();
    let answer = |by_place: Value| {
        let branches = PLACES.map(|(company, branch)| json!({"companyId": company, "companyName": "c", "branchId": branch, "branchName": "b"}));
        endpoint.answer(
            "/grants",
            200,
            json!({"branches": branches, "modules": [5], "permissions": ["sales:read"], "placePermissions": by_place}),
        );
    };
    let identity = stack.identity(MANAGER, json!({}));
    answer(
        json!([{"permission": "sales:void", "branchId": RIYADH, "companyId": null}, {"permission": "sales:write", "companyId": LOGISTICS}]),
    );
    assert_eq!(permissions(&stack, &identity), json!([["read", "void"], ["read"], ["read", "write"]]));
    for unclear in [
        json!({"permission": "sales:void"}),
        json!({"permission": "sales:void", "companyId": TRADING, "branch": RIYADH}),
    ] {
        answer(json!([unclear]));
        stack.exchanging(&identity).gets("503 unavailable");
    }
}
