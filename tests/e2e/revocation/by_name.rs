//! Revoking by an email, a provider's `sub` or a subdomain.

use crate::{
    harness::*,
    tenants::text_and_scoped_ids::{scoped, user_one},
};

const SIGNED_OUT: &str = "498 identity_revoked";

on_both!(a_user_or_tenant_is_revoked_by_any_name_and_an_unknown_one_is_warned_of);

fn a_user_or_tenant_is_revoked_by_any_name_and_an_unknown_one_is_warned_of(mut plan: Plan) {
    plan.directory["tenants"][1]["users"][0]["email"] = json!("agent@example.com");
    plan.directory["tenants"][0]["users"][0].as_object_mut().unwrap().remove("email");
    let stack = plan.start_issuers();
    let users = [MANAGER, CLERK, AGENT, OWNER];
    let cases: [(Value, &[&str], &str); 7] = [
        (json!({"user": CLERK}), &[CLERK], ""),
        (json!({"user": " Clerk@Example.com"}), &[CLERK], ""),
        (json!({"user": "agent@example.com"}), &[AGENT, OWNER], "ambiguous"),
        (json!({"user": "nobody@example.com"}), &[], "unknown"),
        (json!({"user": " "}), &[], "unknown"),
        (json!({"user": format!("kc-{CLERK}")}), &[], "unknown"),
        (json!({"tenant": guid()}), &[], "unknown"),
    ];
    let sign_in = |user| stack.exchange(&stack.identity(user, json!({"sub": format!("kc-{user}")})));
    for (request, expected, warning) in cases {
        let tokens = users.map(sign_in);
        let reply = stack.issuer().admin(request.clone()).gets("204");
        assert_eq!(
            reply.header("x-authz-warning").unwrap_or_default().split(':').next().unwrap(),
            warning,
            "{request}"
        );
        let revoked = users.iter().zip(&tokens).filter(|(_, it)| stack.grant_status(&it.grant) == "revoked");
        assert_eq!(revoked.map(|(user, _)| *user).collect::<Vec<_>>(), expected, "{request}");
    }
    let log = stack.issuer().whole_log().to_lowercase();
    assert!(log.contains(r#""id":"email:"#) && !log.contains("@example.com"));

    let (clerk, url) = (sign_in(CLERK), format!("http://127.0.0.1:{}", stack.issuer().internal));
    let done = tool(&["revoke", "--issuer", &url, "--user", &format!("kc-{CLERK}"), "--identity"]);
    assert_has(&done.err, "warning: unknown: The directory has no such user");
    assert_eq!(done.ok(), "revoked");
    assert_eq!(stack.grant_status(&clerk.grant), "revoked");
    stack.exchanging(&clerk.identity).gets(SIGNED_OUT);
    sign_in(MANAGER);

    for (name, subdomain) in [(ACME, "acme"), ("GLOBEX", "globex")] {
        let by_subdomain = stack.exchanging(&stack.identity(AGENT, json!({"subdomain_id": subdomain})));
        by_subdomain.gets("403 tenant_forbidden");
        stack.issuer().revoke(json!({"tenant": name, "identity": true}));
        by_subdomain.gets(SIGNED_OUT);
    }
}

#[test]
fn with_the_directory_down_an_id_is_revoked_and_an_email_is_refused() {
    let stack = Plan::new().start_issuers();
    let token = stack.sign_in(CLERK).grant;
    sql(&stack.database(), "ALTER TABLE authz_users RENAME TO elsewhere");
    stack.issuer().admin(json!({"user": "clerk@example.com"})).gets("503 unavailable");
    assert_has(
        stack.issuer().admin(json!({"user": CLERK})).gets("204").header("x-authz-warning").unwrap(),
        "unchecked",
    );
    assert_eq!(stack.grant_status(&token), "revoked");
}

#[test]
fn with_the_directory_down_a_name_that_may_be_a_subdomain_is_not_called_revoked() {
    let mut stack = scoped(Plan::new()).start();
    let [north, south] = ["7", "a:b"].map(|tenant| stack.exchange(&user_one(&stack, tenant)));
    sql(&stack.database(), "ALTER TABLE authz_tenants RENAME COLUMN subdomain TO elsewhere");
    // A running issuer has a copy of the tenants.
    stack.issuers[0].process().kill();
    stack.issuers[0].start();
    for revocation in [json!({"tenant": "north"}), json!({"user": "1", "tenant": "north"})] {
        stack.issuer().admin(revocation).gets("503 unavailable").says("subdomain");
    }
    let by_email = json!({"user": "admin@example.com", "tenant": "7"});
    stack.issuer().admin(by_email).gets("503 unavailable").says("an email, nothing was revoked");
    for (revocation, tokens) in [(json!({"tenant": "7"}), north), (json!({"user": "1", "tenant": "a:b"}), south)] {
        let request = stack.call("/api/orders").by(&tokens);
        request.soon_gets("200");
        stack.issuer().admin(revocation).gets("503 unavailable");
        request.soon_gets("401 token_revoked refresh");
    }
}

#[test]
fn a_sub_is_revoked_in_each_tenants_realm() {
    let plan = Plan::new();
    let realms = plan.provider.mock.url("/realms/{tenant}");
    let stack = plan.issuer(json!({"tokens": {"keycloak": {"issuer": realms}}})).start_issuers();
    let signed_in =
        |sub| stack.exchanging(&stack.identity(CLERK, json!({"iss": realms.replace("{tenant}", ACME), "sub": sub})));
    let (revoked, bystander) = (signed_in("kc-1"), signed_in("kc-2"));
    revoked.gets("200");
    stack.issuer().revoke(json!({"user": "kc-1", "identity": true}));
    revoked.gets(SIGNED_OUT);
    bystander.gets("200");
}

fn warning_of(stack: &Stack, revocation: Value) -> String {
    let reply = stack.issuer().admin(revocation).gets("204");
    reply.header("x-authz-warning").unwrap_or_default().split(':').next().unwrap().into()
}

#[test]
fn an_email_is_revoked_in_its_own_tenant_where_users_pick_theirs() {
    let settings = json!({"tokens": {"keycloak": {"tenant_by": "directory"}}, "login": {"api_keys": true}});
    let mut plan = scoped(Plan::new().with_login()).issuer(settings);
    plan.directory["tenants"][0]["users"][0]["email"] = json!("boss@north.test");
    let stack = plan.start_issuers();
    let [north, south] = [("north", "boss@north.test"), ("south", "admin@example.com")].map(|(tenant, email)| {
        let body = json!({"email": email, "password": format!("{PASSWORD} {tenant}")});
        let login = stack.call("POST /api/auth/login").with("x-tenant", tenant).json(body).gets("200");
        let create = stack.call("POST /api/auth/api-keys").bearer(&login.field("accessToken"));
        let key = create.json(json!({"name": "k", "roles": []})).gets("201").field("key");
        let providers = stack.exchanging(&stack.identity("1", json!({}))).with("x-tenant", tenant);
        [stack.exchanging(&login.field("accessToken")), providers, stack.exchanging(&key)]
    });
    assert_eq!(warning_of(&stack, json!({"user": "boss@north.test", "identity": true})), "confined");
    assert_eq!(north.each_ref().map(|it| it.send().status), [498, 498, 401]);
    assert_eq!(south.each_ref().map(|it| it.send().status), [200; 3]);

    assert_eq!(warning_of(&stack, json!({"user": 1, "identity": true})), "ambiguous");
    assert_eq!(south.each_ref().map(|it| it.send().status), [498, 498, 401]);
}

#[test]
fn a_user_is_revoked_where_tokens_hold_the_subdomain_as_their_tenant() {
    let rule = json!([{"name": "orders", "match": {"path": "/api/orders"}, "require": ["keycloak"]}]);
    let mut plan = scoped(Plan::new()).rules(rule);
    for tenant in plan.directory["tenants"].as_array_mut().unwrap() {
        let user = |id| json!({"id": id, "email": format!("{id}@{}.test", text(&tenant["subdomain"]))});
        tenant["users"] = json!([1, 2, 3].map(user));
    }
    let stack = plan.start();
    for (user, revocation) in [
        ("1", json!({"user": 1, "tenant": "north"})),
        ("2", json!({"user": 2, "tenant": 7})),
        ("3", json!({"user": "3@north.test"})),
    ] {
        let [north, south] = ["north", "south"]
            .map(|it| stack.call("/api/orders").bearer(&stack.identity(user, json!({"subdomain_id": it}))));
        north.gets("200");
        assert_eq!(warning_of(&stack, merged(revocation, json!({"identity": true}))), "");
        north.soon_gets(SIGNED_OUT);
        south.gets("200");
    }
}
