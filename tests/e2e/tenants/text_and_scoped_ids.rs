//! Ids that are no GUIDs, and ids that mean something only in their tenant.

use crate::{
    harness::*,
    revocation::open_streams::{Kind, Stream},
};

on_both!(the_same_ids_are_other_people_in_another_tenant, turning_id_scope_on_loses_nothing);

/// Two tenants that each have the user, the company and the branch 1.
pub fn twins() -> Value {
    let tenant = |id: Value, subdomain: &str, own_branch: &str, module: &str| {
        json!({
            "id": id, "subdomain": subdomain,
            "licences": [{"type": "module", "payment": "completed", "resources": [{"id": module}]}],
            "companies": [{"id": 1, "name": subdomain, "branches": [{"id": 1, "name": "One", "default": true}, {"id": own_branch, "name": "Own"}]}],
            "roles": [{"name": "clerk", "scope": "self", "permissions": ["sales:read", "hr:read"]}],
            "users": [{"id": 1, "email": "admin@example.com", "roles": ["clerk"], "branches": [1, own_branch], "password": format!("{PASSWORD} {subdomain}")}],
        })
    };
    json!({"tenants": [tenant(json!(7), "north", "07", "5"), tenant(json!("a:b"), "south", "فرع 2", "2")]})
}

pub fn scoped(plan: Plan) -> Plan {
    Plan { directory: twins(), ..plan }.issuer(json!({"id_format": "text", "id_scope": "tenant"}))
}

pub fn user_one(stack: &Stack, tenant: &str) -> String {
    stack.identity("1", json!({"subdomain_id": tenant}))
}

const ARABIC_BRANCH: &str = "%D9%81%D8%B1%D8%B9%202";

#[test]
fn text_ids_need_their_setting_and_match_byte_for_byte() {
    let mut plan = Plan { directory: Value::Null, ..Plan::new().with_context() };
    let importer = Replica::new(&plan.folder, &plan.issuer);
    assert_has(&importer.import(&twins()).fails(1), "set `id_format: text`");
    plan = plan.issuer(json!({"id_format": "text"}));
    assert_has(&Replica::new(&plan.folder, &plan.issuer).import(&twins()).fails(1), "set `id_scope: tenant`");

    let ledger = json!({"name": "ledger", "match": {"path": "/api/ledger/{b}"}, "path_params": {"b": "branch"}, "require": ["keycloak", "erp"]});
    let stack = scoped(plan).filter(json!({"require": ["keycloak", "erp"]})).rules(json!([ledger])).start();
    let (north, south) = (stack.exchange(&user_one(&stack, "7")), stack.exchange(&user_one(&stack, "a:b")));
    let at = |tokens: &Tokens, branch: &str| stack.call("/api/orders").by(tokens).with("x-branch-id", branch);
    let passed = at(&north, "07").gets("200");
    assert_eq!(
        ["x-tenant-id", "x-user-id", "x-company-id", "x-branch-id"].map(|it| passed.seen(it).unwrap()),
        ["7", "1", "1", "07"]
    );
    for other in ["7", "007", "01", "1.0", "+1", ARABIC_BRANCH] {
        at(&north, other).gets("403 branch_forbidden refresh");
    }
    assert_eq!(at(&south, ARABIC_BRANCH).gets("200").seen("x-branch-id").unwrap(), "%D9%81%D8%B1%D8%B9 2");
    stack.call(format!("/api/ledger/{ARABIC_BRANCH}")).by(&south).gets("200");
    stack.call("/api/ledger/07").by(&south).gets("403 branch_forbidden refresh");
    at(&north, "1").bearer(&south.identity).gets("401 token_mismatch refresh");

    let context = |body: Value| stack.call("POST /auth/context").bearer(&north.identity).json(body);
    assert_eq!(
        part(&context(json!({"companyId": 1, "branchId": "07"})).gets("200").field("accessContextToken"), 1)["branchId"],
        "07"
    );
    context(json!({"companyId": 1, "branchId": 7})).gets("403 branch_forbidden");
}

fn the_same_ids_are_other_people_in_another_tenant(plan: Plan) {
    let watched = json!([{"name": "watched", "match": {"hosts": ["watched"]}, "streams": "until_revoked"}]);
    let stack = scoped(plan.with_login()).issuer(json!({"login": {"api_keys": true}})).rules(watched).start();
    let logging_in = |tenant: &str, password_of: &str| {
        let body = json!({"email": "admin@example.com", "password": format!("{PASSWORD} {password_of}")});
        stack.call("POST /api/auth/login").with("x-tenant", tenant).json(body)
    };
    let sign_in = |tenant: &str| stack.exchange(&logging_in(tenant, tenant).gets("200").field("accessToken"));
    logging_in("north", "south").gets("401 login_failed");
    let (north, south) = (sign_in("north"), sign_in("south"));
    let hr = |tokens: &Tokens| stack.call("/api/hr").by(tokens);
    hr(&north).gets("403 module_forbidden refresh");
    hr(&south).gets("200");

    let keys =
        |method: &str, tokens: &Tokens| stack.call(format!("{method} /api/auth/api-keys")).bearer(&tokens.identity);
    let key = keys("POST", &south).json(json!({"name": "south's", "roles": []})).gets("201").json();
    assert!(!keys("GET", &north).gets("200").body.contains("south's"));
    stack.call(format!("DELETE /api/auth/api-keys/{}", text(&key["id"]))).bearer(&north.identity).gets("404 not_found");

    let [ending, staying] = [&north, &south].map(|it| Stream::open(&stack, Kind::WebSocket, "watched", it));
    let issuer = format!("http://127.0.0.1:{}", stack.issuer().internal);
    tool(&["revoke", "--issuer", &issuer, "--user", "1", "--tenant", "north"]).ok();
    ending.until_ended();
    hr(&north).soon_gets("401 token_revoked refresh");
    stack.issuer().run("set-totp", &["--tenant", "north", "--email", "admin@example.com"], "").ok();
    logging_in("north", "north").gets("401 totp_required");
    stack.issuer().tenants("DELETE", "/7/users/1").gets("204");
    hr(&north).soon_gets("498 identity_revoked");
    hr(&south).gets("200");
    stack.call("/api/auth/me").bearer(&text(&key["key"])).gets("200");
    logging_in("south", "south").gets("200");
    assert!(staying.is_open());

    stack.issuer().tenants("PUT", "/7/users/1").json(json!({"branches": ["07"]})).gets("201");
    stack.issuer().tenants("PUT", "/7/users/auth0%7C123").json(json!({"branches": [1]})).gets("201");
    let page = stack.issuer().tenants("GET", "/7/users?limit=1&cursor=1").gets("200").json();
    assert_eq!(page["users"][0]["id"], "auth0|123");
    assert_eq!(stack.issuer().tenants("GET", "/a%3Ab/users/1").gets("200").json()["email"], "admin@example.com");
    stack.issuer().revoke(json!({"user": 1}));
    staying.until_ended();
    hr(&south).soon_gets("401 token_revoked refresh");
}

fn turning_id_scope_on_loses_nothing(plan: Plan) {
    let keys = json!({"login": {"api_keys": true}, "directory": {"encryption_keys": [{"env": "ERP_SIGNING_KEY"}]}});
    let mut stack = Plan { replicas: 2, ..plan.with_login().issuer(keys) }.start_issuers();
    let password = "set by the operator";
    stack.issuer().run("set-password", &["--tenant", "acme", "--email", "clerk@example.com"], password).ok();
    let second_factor = stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "clerk@example.com"], "").ok();
    let made = stack.call("POST /api/auth/api-keys").bearer(&stack.log_in("manager"));
    let key = made.json(json!({"name": "k", "roles": []})).gets("201").field("key");
    let (revoked, logged_out) = (stack.identity(AGENT, json!({})), stack.identity(OWNER, json!({"sid": "s"})));
    stack.issuer().revoke(json!({"user": AGENT, "identity": true}));
    stack.issuer().revoke(json!({"session": "s"}));

    stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "agent@example.com"], "").ok();
    let mut without_agent = stack.plan.directory.clone();
    without_agent["tenants"][0]["users"].as_array_mut().unwrap().retain(|it| it["id"] != AGENT);
    stack.issuer().import(&without_agent).ok();

    // The second issuer keeps the old setting.
    let config = merged(stack.plan.issuer.clone(), json!({"id_scope": "tenant"}));
    stack.issuers[0].configure(&stack.plan.folder, &config);
    stack.issuers[0].start();
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][1]["users"].as_array_mut().unwrap().push(json!({"id": CLERK, "email": "clerk@example.com"}));
    stack.issuer().import(&directory).ok();
    stack.logging_in("agent").gets("401 totp_required");
    for (step, issuer) in (0..).zip(&stack.issuers) {
        let login =
            json!({"email": "clerk@example.com", "password": password, "totp": one_time_code(&second_factor, step)});
        stack
            .logging_in("clerk")
            .to(issuer.public)
            .json(json!({"email": "clerk@example.com", "password": password}))
            .gets("401 totp_required");
        stack
            .logging_in("clerk")
            .to(issuer.public)
            .json(login.clone())
            .with("x-tenant", "globex")
            .gets("401 login_failed");
        stack.logging_in("clerk").to(issuer.public).json(login).gets("200");
        stack.call("/api/auth/me").to(issuer.public).bearer(&key).gets("200");
        for token in [&revoked, &logged_out] {
            stack.exchanging(token).to(issuer.public).gets("498 identity_revoked");
        }
    }

    let (in_acme, in_globex) =
        (stack.identity(CLERK, json!({})), stack.identity(CLERK, json!({"subdomain_id": GLOBEX})));
    stack.issuer().revoke(json!({"user": CLERK, "tenant": GLOBEX, "identity": true}));
    stack.exchanging(&in_globex).to(stack.issuers[1].public).gets("498 identity_revoked");
    stack.exchanging(&in_acme).gets("200");
    assert_has(&stack.issuers[1].import(&stack.plan.directory).fails(1), "set `id_scope: tenant`");
    let exchanged = stack.sign_in(MANAGER).grant;
    let claims = part(&exchanged, 1);
    let query = json!({"queries": [{"grant": {"erp": {"user": MANAGER, "version": claims["ver"], "tenant": claims["tenant"]}}}]});
    let status = |issuer: &Replica| {
        issuer.protocol(&format!("POST {STATUS}")).json(query.clone()).gets("200").json()["answers"][0]["grant"].clone()
    };
    assert_eq!(status(&stack.issuers[1]), "current");
    stack.issuers[1].revoke(json!({"user": MANAGER}));
    assert_eq!(status(stack.issuer()), "revoked");
}

#[test]
fn realms_share_no_limit_and_no_session() {
    let plan = scoped(Plan::new());
    let url = |path: &str| plan.provider.mock.url(path);
    let realms = json!({"tokens": {"keycloak": {"issuer": url("/realms/{tenant}"), "jwks": {"uri": url("/realms/{tenant}/certs")}, "tenant_by": "subdomain"}}});
    let limits = json!({"rate_limits": {"exchange": {"limit": 2, "window": "1h"}, "policies": {"few": {"limit": 1, "window": "1h", "per": "user"}}}});
    let limited = json!([{"name": "few", "match": {"path": "/few"}, "rate_limit": "few"}]);
    let stack = plan
        .filter(realms.clone())
        .issuer(realms)
        .issuer(limits)
        .issuer(json!({"backchannel_logout": {"audiences": ["erp-api"]}}))
        .rules(limited)
        .start();
    let unscoped = stack
        .plan
        .folder
        .write("unscoped.json", merged(stack.plan.issuer.clone(), json!({"id_scope": null})).to_string());
    assert_has(&tool(&["check", &unscoped]).ok(), "set `id_scope: tenant`");
    assert!(!tool(&["check", &stack.issuer().file]).ok().contains("id_scope"));

    let (provider, key) = (&stack.plan.provider, Key::new("ES256"));
    let iss = |realm: &str| provider.mock.url(&format!("/realms/{realm}"));
    let [north, south] = ["north", "south"].map(|realm| {
        provider.mock.answer(&format!("/realms/{realm}/certs"), 200, json!({"keys": [key.jwk()]}));
        let identity =
            key.sign(&provider.claims("1", json!({"iss": iss(realm), "subdomain_id": null, "sid": "1", "jti": "1"})));
        let tokens = [(); 2].map(|()| stack.exchange(&identity))[1].clone();
        stack.exchanging(&identity).gets("429 rate_limited");
        stack.call("/few").by(&tokens).gets("200");
        stack.call("/few").by(&tokens).gets("429 rate_limited");
        stack.call("/api/orders").by(&tokens)
    });
    let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    let logout = json!({"iss": iss("north"), "aud": "erp-api", "sid": "1", "jti": "out", "iat": now(), "exp": now() + 60, "events": events});
    let form = format!("logout_token={}", key.sign_with(json!({"typ": "logout+jwt"}), &logout));
    stack.call("POST /api/erp/backchannel-logout").body("application/x-www-form-urlencoded", form).gets("200");
    north.soon_gets("498 identity_revoked");
    south.gets("200");
    stack.issuer().admin(json!({"jti": "1", "provider": "https://typo.example.com"})).gets("400 bad_request");
    stack.issuer().revoke(json!({"jti": "1", "provider": iss("south")}));
    south.soon_gets("498 identity_revoked");
}

#[test]
fn every_example_works_with_text_ids_by_tenant() {
    for name in ["erp-token", "access-context", "local-login", "tenant-keys", "branch-token"] {
        let plan = scoped(Plan::new());
        let keycloak = plan.provider.mock.port;
        let stack = Stack::example_with(plan, name, keycloak, json!({"id_format": "text", "id_scope": "tenant"}));
        let [north, south] = [("7", "north"), ("a:b", "south")].map(|(id, subdomain)| {
            let login = json!({"email": "admin@example.com", "password": format!("{PASSWORD} {subdomain}")});
            let logged_in = || stack.logging_in("admin").with("x-tenant", subdomain).json(login.clone()).gets("200");
            let request = stack.call("/api/sales/invoices");
            let request = match name {
                "erp-token" => request.by(&stack.exchange(&user_one(&stack, id))),
                "access-context" => request.by(&stack.context(&user_one(&stack, id), "1", "1")),
                "local-login" => request.by(&stack.exchange(&logged_in().field("accessToken"))),
                "tenant-keys" => stack.call("/api/v1/orders").bearer(&logged_in().field("accessToken")),
                _ => {
                    let path = format!(
                        "POST {}/select-branch",
                        stack.plan.issuer["login"]["path"].as_str().unwrap_or("/api/auth")
                    );
                    let choice = stack.call(path).bearer(&logged_in().field("accountAccessToken"));
                    request.bearer(&choice.json(json!({"branchId": 1})).gets("200").field("accessToken"))
                }
            };
            // South has not licensed Sales, which some examples ask for.
            let verdict = request.send().verdict();
            assert!(
                verdict == "200" || id == "a:b" && verdict.starts_with("403 module_forbidden"),
                "{name}: {verdict}"
            );
            (request, verdict)
        });
        stack.issuer().revoke(json!({"user": 1, "tenant": 7, "identity": true}));
        north.0.soon_gets(if name == "branch-token" { "401 token_revoked refresh" } else { "498 identity_revoked" });
        south.0.gets(&south.1);
    }
}

#[test]
fn the_tool_tests_and_explains_text_ids_and_hosts() {
    let plan = Plan::new()
        .filter(json!({"tenant_hosts": ["{tenant}.example.com"], "tokens": {"keycloak": {"tenant_by": "directory"}}}));
    let config = plan.folder.write("filter.json", plan.listener.filter.to_string());
    let cases = "
config: filter.json
principals:
  ann: {tokens: [keycloak, erp], user: 1, tenant: 7, subdomain: north, branches: [{company: 1, branch: 07}]}
cases:
  - {name: own, principal: ann, request: {path: 'https://north.example.com/api', headers: {X-Branch-Id: 07}}, expect: {status: 200, headers: {X-Tenant-Id: 7, X-Company-Id: 1}}}
  - {name: seven, principal: ann, request: {path: /api, headers: {Host: api, X-Branch-Id: 7}}, expect: {status: 403, code: branch_forbidden}}
  - {name: other, principal: ann, request: {path: 'https://south.example.com/api'}, expect: {status: 403, code: tenant_forbidden}}";
    tool(&["test", &plan.folder.write("cases.yaml", cases)]).ok();

    let stack = scoped(plan).issuer(json!({"tokens": {"keycloak": {"tenant_by": "directory"}}})).start_issuers();
    let identity = stack.identity("1", json!({}));
    let grant = stack.exchanging(&identity).with("x-tenant", "north").gets("200").field("erpToken");
    let (live, tokens) = (
        format!("http://127.0.0.1:{}", stack.issuer().internal),
        [format!("Authorization: Bearer {identity}"), format!("X-ERP-Token: {grant}")],
    );
    let explain = |url| {
        tool(&["explain", &config, url, "--live", &live, "-H", &tokens[0], "-H", &tokens[1], "-H", "X-Branch-Id: 07"])
    };
    assert_has(&explain("https://north.example.com/api").ok(), "x-company-id: 1");
    assert_has(&explain("https://south.example.com/api").fails(1), "tenant_forbidden");
}

#[test]
fn with_no_setting_a_revocation_in_a_tenant_deletes_the_record_that_older_programs_read() {
    let stack = Plan::new().start_issuers();
    stack.sign_in(MANAGER);
    for (tenant, records) in [(GLOBEX, 1), (ACME, 0)] {
        stack.issuer().revoke(json!({"user": MANAGER, "tenant": tenant}));
        assert_eq!(stack.plan.redis.ask::<u8>(&["EXISTS", &format!("erp:token:{MANAGER}")]), records);
    }
}
