//! Rules on any claim, rules that deny, and step-ups.

use crate::harness::*;

const NOT_ACCEPTED: &str = "403 claim_forbidden";
const STEP_UP: &str = "401 step_up_required";

fn plan() -> Plan {
    let filter = json!({
        "require": ["keycloak"], "claim_headers": {"X-Locale": "locale", "X-Actor-Id": "act.sub", "X-Groups": "groups"},
        "cors": {"origins": ["https://app.example.com"], "expose_headers": ["Content-Disposition"]},
    });
    let mut plan = Plan::new().filter(filter);
    // A module is in an ERP token, which these rules do not require.
    plan.listener.filter["rules"].as_array_mut().unwrap().retain(|rule| rule.get("module").is_none());
    plan.rules(json!([
        {"name": "actuator", "match": {"prefix": "/actuator"}, "deny": true},
        {"name": "export", "match": {"prefix": "/api/export"}, "claims": {"email_verified": true, "org.department": ["finance", "audit"], "act": null}},
        {"name": "pay", "match": {"path": "/api/pay"}, "roles": {"all": ["staff"]}, "step_up": {"acr": ["mfa", 2], "max_age": "5m"}},
        {"name": "soon", "match": {"path": "/api/soon"}, "step_up": {"amr": ["otp", "hwk"], "max_age": "1m"}},
    ]))
}

#[test]
fn each_rule_judges_a_cached_token_by_its_own_claims() {
    let stack = plan().start();
    let good = json!({"email_verified": true, "org": {"department": "audit"}});
    for (patch, verdict) in [
        (json!({}), "200"),
        (json!({"org": {"department": ["sales", "finance"]}}), "200"),
        (json!({"org": {"department": ["sales"]}}), NOT_ACCEPTED),
        (json!({"org": {"department": {"audit": true}}}), NOT_ACCEPTED),
        (json!({"org": null}), NOT_ACCEPTED),
        (json!({"email_verified": "true"}), NOT_ACCEPTED),
        (json!({"act": {}}), NOT_ACCEPTED),
        (json!({"act": {"sub": "support"}}), NOT_ACCEPTED),
    ] {
        let token = stack.identity(MANAGER, merged(good.clone(), patch.clone()));
        stack.call("/api/orders").bearer(&token).gets("200");
        assert_eq!(stack.call("/api/export").bearer(&token).send().verdict(), verdict, "{patch}");
    }
    for path in ["/actuator/env", "/ACTUATOR"] {
        stack.call(path).gets("403 denied");
        stack.call(path).bearer(&stack.identity(MANAGER, good.clone())).gets("403 denied");
    }

    // A token that was cached before a rule named its claim is read again.
    let token = stack.identity(MANAGER, json!({"aaa": "set"}));
    let request = stack.call("/api/orders").bearer(&token);
    request.gets("200");
    let mut edited = stack.plan.listener.clone();
    edited.filter["rules"] = json!([{"name": "all", "claims": {"aaa": null}}]);
    stack.envoy().reload(&edited);
    request.soon_gets(NOT_ACCEPTED);
}

#[test]
fn a_claims_header_is_trusted_and_an_actor_is_in_both_logs() {
    let stack = plan().start();
    let token = stack.identity(
        MANAGER,
        json!({"locale": "ar\r\nX: é", "groups": ["a,b", 7], "act": {"sub": "support", "act": {"sub": "earlier"}}}),
    );
    let forging = |path: &str| stack.call(path).with("x-actor-id", "forged").with("x_locale", "forged");
    let reply = forging("/api/acted").bearer(&token).with("origin", "https://app.example.com").gets("200");
    let seen = ["x-locale", "x-groups", "x-actor-id", "x_locale"].map(|it| reply.seen(it).unwrap_or_default());
    assert_eq!(seen, ["ar%0D%0AX: %C3%A9", "a%2Cb,7", "support", ""]);
    assert_has(reply.header("access-control-expose-headers").unwrap(), "content-disposition");
    assert_eq!(forging("/health").gets("200").seen("x-actor-id"), None);
    assert_eq!(forging("/api/own").bearer(&stack.identity(MANAGER, json!({}))).gets("200").seen("x-actor-id"), None);
    until("it is logged", || !stack.envoy().decisions("/api/acted").is_empty());
    assert_eq!(stack.envoy().decisions("/api/acted")[0]["actor"], "support");

    stack.exchange(&token);
    stack.call("POST /api/erp/revoke-token").bearer(&token).gets("204");
    for event in ["\"issued\"", "\"revoked\""] {
        assert_has(stack.issuer().whole_log().lines().find(|it| it.contains(event)).unwrap(), r#""actor":"support""#);
    }
}

#[test]
fn a_step_up_needs_a_strong_and_recent_sign_in() {
    let stack = plan().start();
    let pay = |claims: Value| stack.call("/api/pay").bearer(&stack.identity(MANAGER, claims));
    pay(json!({"acr": "mfa", "auth_time": now() - 200})).gets("200");
    pay(json!({"acr": "2", "auth_time": now()})).gets("200");
    for claims in [
        json!({"acr": "1", "auth_time": now()}),
        json!({"auth_time": now()}),
        json!({"acr": "mfa"}),
        json!({"acr": "mfa", "auth_time": now() - 301}),
        json!({"acr": "mfa", "auth_time": now() * 1000}),
        json!({"acr": "mfa", "auth_time": now().to_string()}),
    ] {
        let challenge = r#"Bearer error="insufficient_user_authentication", acr_values="mfa 2", max_age="300""#;
        assert_eq!(pay(claims).gets(STEP_UP).header("www-authenticate"), Some(challenge));
    }
    pay(json!({"realm_access": null})).gets("403 permission_forbidden");
    let ageing = stack
        .call("/api/soon")
        .bearer(&stack.identity(MANAGER, json!({"amr": ["pwd", "otp"], "auth_time": now() - 54})));
    ageing.gets("200");
    ageing.soon_gets(STEP_UP);
}

#[test]
fn a_local_login_steps_up_with_its_code_and_a_refresh_makes_it_no_newer() {
    for kind in ["verified here", "remote", "branch"] {
        let mut plan = plan().with_context().with_login().filter(json!({"require": ["login"]}));
        plan = match kind {
            "remote" => plan.filter(json!({"tokens": {"login": {"keys": null, "remote": true}}})),
            "branch" => plan
                .filter(json!({"require": ["context"], "tokens": {"context": {"header": "Authorization"}}}))
                .issuer(json!({"login": {"select_branch": true}})),
            _ => plan,
        };
        let stack = plan.start();
        stack.call("/api/soon").bearer(&stack.log_in("clerk")).gets(STEP_UP);
        let address = stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "clerk@example.com"], "").ok();
        let login = stack
            .logging_in("clerk")
            .json(json!({"email": "clerk@example.com", "password": PASSWORD, "totp": one_time_code(&address, 0)}))
            .gets("200");
        stack.call("/api/soon").bearer(&login.field("accessToken")).gets("200");
        let first = part(&login.field("accessToken"), 1);
        assert_eq!(json!([first["acr"], first["amr"]]), json!(["mfa", ["pwd", "otp", "mfa"]]));

        until("a second has passed", || first["auth_time"].as_u64().unwrap() < now());
        let refreshed =
            stack.call("POST /api/auth/refresh").json(json!({"refreshToken": login.field("refreshToken")})).gets("200");
        let again = stack
            .call("POST /api/auth/refresh")
            .json(json!({"refreshToken": refreshed.field("refreshToken")}))
            .gets("200");
        let later = part(&again.field("accessToken"), 1);
        assert!(
            later["auth_time"] == first["auth_time"]
                && later["iat"] != first["auth_time"]
                && later["amr"] == first["amr"],
            "{kind}: {later}"
        );
    }
}

#[test]
fn the_tool_knows_each_key() {
    let plan = plan();
    let config = plan.folder.write("filter.json", plan.listener.filter.to_string());
    let cases = "
config: filter.json
principals:
  fresh: {tokens: [keycloak], user: a, roles: [staff], claims: {acr: mfa, locale: ar, email_verified: true, org: {department: audit}}}
  stale: {tokens: [keycloak], user: a, roles: [staff], claims: {acr: mfa, act: {sub: b}}, signed_in: 6m}
cases:
  - {name: a, principal: fresh, request: {path: /api/pay}, expect: {status: 200, headers: {X-Locale: ar}}}
  - {name: b, principal: fresh, request: {path: /api/export}, expect: {status: 200}}
  - {name: c, principal: stale, request: {path: /api/pay}, expect: {status: 401, code: step_up_required}}
  - {name: d, principal: stale, request: {path: /api/export}, expect: {status: 403, code: claim_forbidden}}";
    tool(&["test", &plan.folder.write("cases.yaml", cases)]).ok();
    assert_has(&tool(&["explain", &config, "/actuator"]).fails(1), "403 denied");
    let document = json!({"openapi": "3.0.0", "paths": {"/actuator": {"get": {}}, "/api/pay": {"get": {}}, "/api/export": {"get": {}}}});
    let report = tool(&["coverage", &config, "--openapi", &plan.folder.write("api.json", document.to_string())]).ok();
    ["actuator: denied", "a step-up", "claim org.department"].into_iter().for_each(|it| assert_has(&report, it));

    for (rule, fault) in [
        (json!({"claims": {"a": []}}), "accepts nothing"),
        (json!({"claims": {"a": {"b": 1}}}), "dotted path"),
        (json!({"claims": {"a": 1}, "require": ["erp"]}), "identity token"),
        (json!({"step_up": {}}), "give `acr`"),
        (json!({"step_up": {"acr": ["a\" b"]}}), "no space"),
        (json!({"deny": true, "roles": {"any": ["guest"]}}), "no demands"),
    ] {
        let faulty = merged(plan.listener.filter.clone(), json!({"rules": [merged(rule, json!({"name": "r"}))]}));
        assert_has(&tool(&["check", &plan.folder.write("faulty.json", faulty.to_string())]).fails(1), fault);
    }
}
