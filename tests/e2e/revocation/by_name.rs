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
    assert!(!stack.issuer().whole_log().contains("agent@example.com"));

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
