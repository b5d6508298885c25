//! What becomes of a user's password, second factor and API keys when the directory changes.

use crate::harness::*;

on_both!(every_way_to_give_a_password_ends_the_same_credentials, a_leavers_credentials_wait_for_the_leaver_alone);

const NEW: &str = "a password of today";
const UNKNOWN_KEY: &str = "401 identity_invalid";

fn start(plan: Plan) -> Stack {
    plan.with_login().issuer(json!({"login": {"api_keys": true}})).start_issuers()
}

fn logging_in(stack: &Stack, email: &str, password: &str) -> Call {
    stack.logging_in("clerk").json(json!({"email": email, "password": password}))
}

/// Makes an API key, and gives a request that uses it.
fn with_new_key(stack: &Stack, login: &str) -> Call {
    let create = stack.call("POST /api/auth/api-keys").bearer(login).json(json!({"name": "k", "roles": []}));
    stack.call("/api/auth/me").bearer(&create.gets("201").field("key"))
}

/// The sample directory with a patch to the clerk.
fn with_clerk(stack: &Stack, patch: Value) -> Value {
    let mut directory = stack.plan.directory.clone();
    let clerk = &mut directory["tenants"][0]["users"][1];
    *clerk = merged(clerk.take(), patch);
    directory
}

fn without_clerk(stack: &Stack) -> Value {
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][0]["users"].as_array_mut().unwrap().remove(1);
    directory
}

fn every_way_to_give_a_password_ends_the_same_credentials(plan: Plan) {
    let stack = start(plan);
    let (issuer, path) = (stack.issuer(), format!("/{ACME}/users/{CLERK}"));
    let bystander = with_new_key(&stack, &stack.log_in("manager"));
    let user = issuer.tenants("GET", &path).gets("200").json();
    let ways: [&dyn Fn(&str); 4] = [
        &|it| drop(issuer.tenants("PUT", &format!("{path}/password")).json(json!({"password": it})).gets("204")),
        &|it| drop(issuer.tenants("PUT", &path).json(merged(user.clone(), json!({"password": it}))).gets("200")),
        &|it| drop(issuer.import(&with_clerk(&stack, json!({"password": it}))).ok()),
        &|it| drop(issuer.run("set-password", &["--tenant", "acme", "--email", "clerk@example.com"], it).ok()),
    ];
    let mut password = PASSWORD.to_owned();
    for (n, give) in ways.into_iter().enumerate() {
        let login = logging_in(&stack, "clerk@example.com", &password).gets("200").field("accessToken");
        let (key, grant) = (with_new_key(&stack, &login), stack.exchange(&login).grant);
        let providers = stack.exchanging(&stack.identity(CLERK, json!({})));
        key.gets("200");
        providers.gets("200");
        password = format!("{NEW} {n}");
        give(&password);
        key.gets(UNKNOWN_KEY);
        providers.gets("498 identity_revoked");
        stack.exchanging(&login).gets("498 identity_revoked");
        assert_eq!(stack.grant_status(&grant), "revoked");
        bystander.gets("200");
    }
}

fn a_leavers_credentials_wait_for_the_leaver_alone(plan: Plan) {
    let stack = start(plan);
    let import = |directory: &Value| stack.issuer().import(directory).ok();
    let account = ["--tenant", "acme", "--email", "clerk@example.com"];
    stack.issuer().run("set-password", &account, NEW).ok();
    let address = stack.issuer().run("set-totp", &account, "").ok();
    let with_code = json!({"email": "clerk@example.com", "password": NEW, "totp": one_time_code(&address, 0)});
    let key = with_new_key(&stack, &stack.logging_in("clerk").json(with_code).gets("200").field("accessToken"));

    import(&without_clerk(&stack));
    key.gets(UNKNOWN_KEY);
    import(&with_clerk(&stack, json!({"email": "Clerk@example.com"})));
    key.gets("200");
    logging_in(&stack, "clerk@example.com", NEW).gets("401 totp_required");

    // The file gives the new hire the password that it first gave the leaver.
    import(&without_clerk(&stack));
    import(&with_clerk(&stack, json!({"email": "hire@example.com"})));
    key.gets(UNKNOWN_KEY);
    logging_in(&stack, "hire@example.com", NEW).gets("401 login_failed");
    let key = with_new_key(&stack, &stack.log_in("hire"));

    // A new password ends the keys of one who returns, as it does anyone's.
    import(&without_clerk(&stack));
    import(&with_clerk(&stack, json!({"email": "hire@example.com", "password": NEW})));
    key.gets(UNKNOWN_KEY);
    let key = with_new_key(&stack, &logging_in(&stack, "hire@example.com", NEW).gets("200").field("accessToken"));

    // The same id and email in another tenant are another person's, and the first does not get them back.
    let mut moved = without_clerk(&stack);
    moved["tenants"][1]["users"].as_array_mut().unwrap().push(json!({"id": CLERK, "email": "hire@example.com"}));
    import(&moved);
    logging_in(&stack, "hire@example.com", NEW).with("x-tenant", "globex").gets("401 login_failed");
    import(&with_clerk(&stack, json!({"email": "hire@example.com", "password": null})));
    logging_in(&stack, "hire@example.com", NEW).gets("401 login_failed");
    key.gets(UNKNOWN_KEY);
    assert_eq!(sql(&stack.database(), "SELECT user_key FROM authz_removed_users"), [""; 0]);
}

#[test]
fn a_leavers_second_factor_goes_to_no_other_tenant_when_ids_get_their_tenants() {
    let stack = start(Plan::new());
    stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "clerk@example.com"], "").ok();
    let mut directory = without_clerk(&stack);
    stack.issuer().import(&directory).ok();

    let scoped = Replica::new(&stack.plan.folder, &merged(stack.plan.issuer.clone(), json!({"id_scope": "tenant"})));
    let namesake = json!({"id": CLERK, "email": "clerk@example.com", "password": PASSWORD});
    directory["tenants"][1]["users"].as_array_mut().unwrap().push(namesake);
    scoped.import(&directory).ok();
    stack.logging_in("clerk").with("x-tenant", "globex").gets("200");

    scoped.import(&with_clerk(&stack, json!({"password": null}))).ok();
    stack.logging_in("clerk").gets("401 totp_required");
}

#[test]
fn credentials_whose_owner_is_not_on_record_pass_to_nobody() {
    let stack = start(Plan::new());
    let key = with_new_key(&stack, &stack.log_in("clerk"));
    sql(&stack.database(), &format!("DELETE FROM authz_users WHERE id = '{CLERK}'"));
    assert_has(&stack.issuer().import(&with_clerk(&stack, json!({"password": null}))).err, "erasing passwords");
    key.gets(UNKNOWN_KEY);
    stack.logging_in("clerk").gets("401 login_failed");
}
