//! How a rule is chosen, and what its settings do.

use crate::harness::*;

#[test]
fn modules_permissions_and_roles_are_demanded() {
    let stack = Plan::new()
        .filter(json!({"modules": {"Fleet": 1}, "implied_permissions": {"full.manage": ["sales:*"]}}))
        .rules(json!([
            {"name": "by-id", "match": {"path": "/by-id"}, "module": 5},
            {"name": "added", "match": {"path": "/added"}, "module": "FLEET"},
            {"name": "both", "match": {"path": "/both"}, "permissions": {"all": ["sales:read", "sales:write"], "any": ["a", "b"]}},
            {"name": "role", "match": {"path": "/role"}, "roles": {"any": ["admin", "auditor"]}},
            {"name": "till", "match": {"path": "/till"}, "module": "Sales", "permissions": {"all": ["till"]}, "devices": "skip_permissions"},
            {"name": "hr-till", "match": {"path": "/hr-till"}, "module": "Hr", "devices": "skip_permissions"},
        ]))
        .start();
    let tokens = stack.sign_in(MANAGER);
    let ask = |path: &str, claims| stack.call(path).by(&tokens).bearer(&stack.identity(MANAGER, claims));

    ask("/by-id", json!({})).gets("200");
    ask("/added", json!({})).gets("200");
    ask("/api/hr", json!({})).gets("403 module_forbidden refresh");
    ask("/other", json!({})).gets("403 no_rule");

    ask("/both", json!({"permissions": ["sales:read", "sales:write", "b"]})).gets("200");
    ask("/both", json!({"permissions": ["full.manage", "a"]})).gets("200");
    for lacking in [
        json!(["sales:read", "sales:write"]),
        json!(["sales:read", "a"]),
        json!(["full.manage"]),
        json!("sales:read,sales:write,a"),
    ] {
        ask("/both", json!({"permissions": lacking})).gets("403 permission_forbidden");
    }
    ask("/role", json!({"realm_access": {"roles": ["auditor"]}})).gets("200");
    ask("/role", json!({"permissions": ["admin"]})).gets("403 permission_forbidden");

    ask("/till", json!({"device_id": guid()})).gets("200");
    ask("/till", json!({})).gets("403 permission_forbidden");
    ask("/till", json!({"device_id": "00000000-0000-0000-0000-000000000000"})).gets("403 permission_forbidden");
    ask("/both", json!({"device_id": guid()})).gets("403 permission_forbidden");
    ask("/hr-till", json!({"device_id": guid()})).gets("403 module_forbidden refresh");
}

#[test]
fn no_spelling_of_a_path_gets_a_lighter_rule() {
    let stack = Plan::new()
        .rules(json!([
            {"name": "admin-host", "match": {"hosts": ["Admin.Example.com"]}, "module": "Hr"},
            {"name": "public", "match": {"prefix": "/public"}, "require": []},
            {"name": "exact", "match": {"path": "/Exact", "case_sensitive": true}, "require": []},
        ]))
        .start();
    let tokens = stack.sign_in(MANAGER);
    let ask = |line: &str| stack.call(line).by(&tokens);

    for path in ["/API/HR", "/api/hr/", "/api/hr?x=/../..", "/api/%68r/x", "/api/hr//x", "/api/hr/a%2Fb;v=1"] {
        assert_eq!(ask(path).send().verdict(), "403 module_forbidden refresh", "{path}");
    }
    for path in [
        "/public/../api/hr",
        "/public/%2e%2E/api/hr",
        "/public/%252e%252e/api/hr",
        "/public/..;/api/hr",
        "/public/./x",
        "/public/..%2fapi/hr",
        "/public/%5c",
        "/public/%00",
        "/api//hr",
        "/api/hr%2Fx",
        "/api/hr;x",
        "//api/hr",
        "/api/%2568r",
    ] {
        assert_eq!(ask(path).send().verdict(), "400 bad_request", "{path}");
    }
    ask("/api/hrx").gets("200");
    ask("/api/sales/invoices/2026%2F17").gets("200");
    stack.call("/publicity").gets("403 no_rule");
    stack.call("/Exact").gets("200");
    stack.call("/exact").gets("403 no_rule");

    ask("/public").with("host", "ADMIN.example.com.:8443").gets("403 module_forbidden refresh");
    for host in ["admin.example.com:1:2", "a@admin.example.com", "admin.example.com:x"] {
        assert_eq!(ask("/public").with("host", host).send().status, 400, "{host}");
    }
    ask("/public").with("host", "[::1]:80").gets("200");
    // Each reading and each method would be matched apart, at the cost of every other caller's time.
    ask("/api/orders").with("x-http-method", "GET,GET").gets("400 bad_request");
    assert_has(
        &ask(&format!("/api/orders/{};", "a".repeat(1024))).gets("400 bad_request").field("detail"),
        "longer than 1 KB",
    );
    ask(&format!("/api/orders/{}", "%D8%B9".repeat(1000))).gets("200");
    ask("POST /api/sales/invoices").gets("403 branch_required");
    ask("/api/sales/invoices").with("x-http-method-override", "POST").gets("400 bad_request");
}

#[test]
fn an_optional_token_is_checked_fully_when_present() {
    let stack = Plan::new().filter(json!({"optional": ["erp"]})).start();
    let tokens = stack.sign_in(CLERK);
    let alone = |line: &str| stack.call(line).bearer(&tokens.identity);

    assert_eq!(alone("/api/orders").with("x-branch-id", JEDDAH).gets("200").seen("x-branch-id"), None);
    alone("/api/hr").gets("401 token_missing refresh");
    alone("POST /api/sales/invoices").with("x-branch-id", RIYADH).gets("401 token_missing refresh");
    alone("/api/orders").with("x-erp-token", "garbage").gets("401 token_invalid refresh");
    alone("/api/orders").by(&tokens).with("x-branch-id", JEDDAH).gets("403 branch_forbidden refresh");
    stack.call("/api/orders").gets("401 identity_missing");
    stack.issuer().revoke(json!({"user": CLERK}));
    alone("/api/orders").by(&tokens).soon_gets("401 token_revoked refresh");
}

#[test]
fn advise_passes_a_revoked_erp_token_but_not_a_revoked_identity() {
    let stack =
        Plan::new().rules(json!([{"name": "lenient", "match": {"path": "/lenient"}, "on_revoked": "advise"}])).start();
    let tokens = stack.sign_in(MANAGER);
    stack.issuer().revoke(json!({"user": MANAGER}));
    stack.call("/lenient").by(&tokens).gets("200 refresh");
    stack.call("/api/orders").by(&tokens).gets("401 token_revoked refresh");
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    stack.call("/lenient").by(&tokens).soon_gets("498 identity_revoked");
}

#[test]
fn allowing_on_an_outage_waives_the_status_and_nothing_else() {
    let rules = json!([{"name": "open", "match": {"path": "/open"}, "on_unavailable": "allow"}]);
    let stack = Plan::new().filter(json!({"issuer_service": {"max_staleness": "0s"}})).rules(rules).start();
    let (good, revoked) = (stack.sign_in(MANAGER), stack.sign_in(CLERK));
    stack.issuer().revoke(json!({"user": CLERK}));
    stack.call("/open").by(&revoked).gets("401 token_revoked refresh");

    stack.relay.answer(STATUS, 500, "");
    stack.call("/api/orders").by(&good).gets("503 unavailable");
    stack.call("/open").by(&good).gets("200");
    stack.call("/open").by(&good).with("x-branch-id", HEAD_OFFICE).gets("403 branch_forbidden refresh");
    stack.call("/open").by(&good).with("x-erp-token", "garbage").gets("401 token_invalid refresh");
    stack.call("/open").by(&good).bearer(&revoked.identity).gets("401 token_mismatch refresh");
    stack.call("/open").by(&revoked).gets("401 token_revoked refresh");
}

#[test]
fn shadow_mode_records_the_refusal_and_vouches_for_nothing() {
    let stack = Plan::new().filter(json!({"mode": "shadow"})).start();
    let tokens = stack.sign_in(MANAGER);
    let forged = |request: Call| request.with("x-user-id", "admin").with("x-branch-id", HEAD_OFFICE).gets("200");
    for reply in [forged(stack.call("/api/hr").by(&tokens)), forged(stack.call("/api/a")), forged(stack.call("/other"))]
    {
        assert_eq!([reply.seen("x-user-id"), reply.seen("x-branch-id"), reply.seen("x-modules")], [None, None, None]);
    }
    assert_eq!(stack.call("/api/orders").by(&tokens).gets("200").seen("x-user-id").unwrap(), MANAGER);

    until("it is counted", || stack.envoy().metric("shadow_decisions.rule.rest.code.identity_missing") == 1);
    until("it is logged", || !stack.envoy().decisions("/api/hr").is_empty());
    let logged = &stack.envoy().decisions("/api/hr")[0];
    assert_eq!(json!([logged["rule"], logged["code"], logged["shadow"]]), json!(["hr", "branch_forbidden", true]));
}

fn named(prefix: &str, rule: &str) -> Value {
    merged(route(prefix, "service"), json!({"metadata": {"filter_metadata": {"erp_authz": {"rule": rule}}}}))
}

#[test]
fn a_route_can_name_its_rule() {
    let mut plan = Plan::new().filter(json!({"route_metadata": true})).rules(
        json!([{"name": "payroll", "module": "Hr"}, {"name": "files", "require": [], "allow_ambiguous_path": true}]),
    );
    plan.listener.routes.extend([
        named("/api/pay", "payroll"),
        named("/api/open", "health"),
        named("/files", "files"),
        named("/api/typo", "nothing"),
    ]);
    let stack = plan.start();
    let tokens = stack.sign_in(MANAGER);

    stack.call("/api/pay").by(&tokens).gets("403 module_forbidden refresh");
    stack.call("/api/open").gets("200");
    for path in ["/api/open/../pay", "/api/open;a/x", "/api/open%2Fx", "/api/open//x", "/files/.."] {
        stack.call(path).gets("400 bad_request");
    }
    stack.call("/api/open").with("x-http-method-override", "DELETE").gets("400 bad_request");
    stack.call("/files/2026%2F17").gets("200");
    stack.call("/api/typo").by(&tokens).gets("403 no_rule");
    stack.call("/api/orders").by(&tokens).gets("200");
}

/// Envoy routes again after a header changes, so the route that named the rule may not be the one taken.
#[test]
fn a_stripped_header_cannot_borrow_another_routes_rule() {
    let mut plan = Plan::new().filter(json!({"route_metadata": true}));
    let with_header = |name: &str| {
        merged(named("/api/hr", "health"), json!({"match": {"headers": [{"name": name, "present_match": true}]}}))
    };
    plan.listener.routes.extend([with_header("x-user-id"), with_header("x-branch-id"), named("/api/hr", "hr")]);
    plan.listener.after.push(yaml(&shipped("envoy/route-guard.yaml")));
    let stack = plan.start();

    stack.call("/api/hr").with("x-user-id", "anyone").gets("400 bad_request");
    // Clients do send this one, so the guard after the filter has to catch it.
    assert_eq!(stack.call("/api/hr").with("x-branch-id", RIYADH).send().status, 403);
    assert!(stack.service.seen("/").is_empty());
    stack.call("/api/orders").by(&stack.sign_in(MANAGER)).gets("200");
}

#[test]
fn ambiguity_is_no_way_around_a_rule_that_enforces_among_shadows() {
    let rules =
        json!([{"name": "payroll", "match": {"prefix": "/api/payroll", "methods": ["POST"]}, "mode": "enforce"}]);
    let stack = Plan::new().filter(json!({"mode": "shadow"})).rules(rules).start();
    stack.call("POST /api/payroll").gets("401 identity_missing");
    stack.call("POST /api/payroll").with("x-method-override", "GET").gets("400 bad_request");
    stack.call("POST /api/payroll/a%5Cb").gets("400 bad_request");
    stack.call("/other").gets("200");
}
