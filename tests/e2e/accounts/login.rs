//! Local accounts.

use crate::harness::*;

const SIGNED_OUT: &str = "498 identity_revoked";

fn refreshing(stack: &Stack, login: &Reply) -> Call {
    stack.call("POST /api/auth/refresh").json(json!({"refreshToken": login.field("refreshToken")}))
}

#[test]
fn the_example_signs_in_exchanges_and_signs_out() {
    let stack = Stack::example("local-login");
    let login = stack.logging_in("MANAGER").with("x-tenant", "ACME").gets("200");
    let tokens = stack.exchange(&login.field("accessToken"));
    let claims = part(&tokens.identity, 1);
    assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 3600);
    let lifetime: u64 = stack.plan.redis.ask(&["TTL", &format!("erp:login:{}", text(&claims["sid"]))]);
    assert!(lifetime.abs_diff(7 * 86_400) < 120);

    let request = stack.call("POST /api/sales/invoices").by(&tokens).with("x-branch-id", RIYADH);
    assert_eq!(request.gets("200").seen("x-user-email").unwrap(), "manager@example.com");
    let me = stack.call("/api/auth/me").by(&tokens).gets("200").json();
    assert_eq!(json!([me["userId"], me["tenantId"], me["roles"]]), json!([MANAGER, ACME, ["clerk", "manager"]]));

    let other = stack.log_in("manager");
    stack.call("POST /api/auth/logout").by(&tokens).gets("204");
    request.soon_gets(SIGNED_OUT);
    stack.call("/api/auth/me").by(&tokens).gets(SIGNED_OUT);
    refreshing(&stack, &login).gets("401 refresh_invalid");
    stack.exchange(&other);
}

#[test]
fn an_unknown_user_and_a_wrong_password_get_the_same_answer() {
    let mut plan = Plan::new().with_login().with_context();
    plan.directory["tenants"][0]["users"][1]["active"] = json!(false);
    plan.directory["tenants"][0]["users"][2].as_object_mut().unwrap().remove("password");
    let stack = plan.start_issuers();
    let attempt =
        |email: &str, password: &str| stack.logging_in("manager").json(json!({"email": email, "password": password}));
    let wrong = attempt("manager@example.com", "wrong").gets("401 login_failed").body;
    for (email, password) in [
        ("nobody@example.com", PASSWORD),
        ("nobody@example.com", "decoy"),
        ("agent@example.com", "decoy"),
        ("agent@example.com", ""),
        ("clerk@example.com", PASSWORD),
        ("owner@example.com", PASSWORD),
        ("%", PASSWORD),
        ("", PASSWORD),
    ] {
        assert_eq!(attempt(email, password).send().body, wrong, "{email}");
    }
    stack.logging_in("manager").with("x-tenant", "nobody").gets("403 tenant_forbidden");
    stack.logging_in("manager").without("x-tenant").gets("403 tenant_forbidden");
    stack.context(&stack.log_in("manager"), TRADING, RIYADH);
}

#[test]
fn bcrypt_is_upgraded_and_a_new_password_ends_logins() {
    let stack = Plan::new().with_login().start_issuers();
    let stored =
        || sql(&stack.database(), &format!("SELECT hash FROM authz_passwords WHERE user_id = '{MANAGER}'")).remove(0);
    assert!(stored().starts_with("$2b$"));
    stack.log_in("manager");
    assert!(stored().starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
    let login = stack.logging_in("manager").gets("200");

    let set = |password: &str| {
        stack.issuer().run("set-password", &["--tenant", "acme", "--email", "Manager@example.com"], password)
    };
    assert_has(&set("short").fails(1), "8 characters");
    set("another password\r\n").ok();
    stack.exchanging(&login.field("accessToken")).gets(SIGNED_OUT);
    refreshing(&stack, &login).gets("401 refresh_invalid");
    stack.logging_in("manager").gets("401 login_failed");
    let again =
        stack.logging_in("manager").json(json!({"email": "manager@example.com", "password": "another password"}));
    stack.exchange(&again.gets("200").field("accessToken"));
}

#[test]
fn a_used_refresh_token_ends_its_whole_login() {
    let stack = Plan::new().with_login().start();
    let first = stack.logging_in("manager").gets("200");
    let second = refreshing(&stack, &first).gets("200");
    let third = refreshing(&stack, &second).gets("200");
    let stored = stack.plan.redis.dump();
    assert!(
        [&first, &second, &third]
            .iter()
            .all(|it| it.field("refreshToken").split('.').all(|half| !stored.contains(half)))
    );
    let tokens = stack.exchange(&third.field("accessToken"));
    let request = stack.call("/api/orders").by(&tokens);
    stack.warm(&request);

    refreshing(&stack, &first).gets("401 refresh_invalid");
    request.soon_gets(SIGNED_OUT);
    request.clone().bearer(&first.field("accessToken")).gets(SIGNED_OUT);
    refreshing(&stack, &third).gets("401 refresh_invalid");
    request.bearer(&stack.log_in("manager")).gets("401 token_revoked refresh");
}

#[test]
fn of_racing_refreshes_on_two_replicas_one_wins_at_most() {
    let stack = Plan { replicas: 2, ..Plan::new() }.with_login().start_issuers();
    for _ in 0..5 {
        let login = stack.logging_in("clerk").gets("200");
        let statuses = at_once(8, |n| refreshing(&stack, &login).to(stack.issuers[n % 2].public).send().status);
        assert_eq!(statuses.iter().filter(|it| **it == 200).count(), 1, "{statuses:?}");
    }
}

#[test]
fn an_emptied_store_ends_local_logins() {
    let stack = Plan::new().with_login().start_issuers();
    let login = stack.logging_in("clerk").gets("200");
    stack.plan.redis.tell(&["FLUSHALL"]);
    stack.exchanging(&login.field("accessToken")).gets(SIGNED_OUT);
    refreshing(&stack, &login).gets("401 refresh_invalid");
}

#[test]
fn no_one_time_code_is_accepted_twice() {
    let stack = Plan { replicas: 2, ..Plan::new() }.with_login().start_issuers();
    let account = ["--tenant", "acme", "--email", "clerk@example.com"];
    let address = stack.issuer().run("set-totp", &account, "").ok();
    let attempt = |password: &str, code: &str| {
        stack.logging_in("clerk").json(json!({"email": "clerk@example.com", "password": password, "totp": code}))
    };
    stack.logging_in("clerk").gets("401 totp_required");
    let (code, earlier) = (one_time_code(&address, 0), one_time_code(&address, -1));
    for wrong in [attempt("wrong", &code), attempt(PASSWORD, &one_time_code(&address, 5)), attempt(PASSWORD, "")] {
        wrong.gets("401 login_failed");
    }
    let mut statuses = at_once(4, |n| attempt(PASSWORD, &code).to(stack.issuers[n % 2].public).send().status);
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 401, 401, 401]);
    attempt(PASSWORD, &earlier).gets("401 login_failed");
    attempt(PASSWORD, &one_time_code(&address, 1)).gets("200");

    stack.issuer().run("set-totp", &[&account[..], &["--remove"]].concat(), "").ok();
    stack.log_in("clerk");
}

#[test]
fn hashing_is_bounded_and_holds_up_nothing_else() {
    let limits = json!({"rate_limits": {"login": {"limit": 1000, "window": "1m"}, "login_address": {"limit": 1000, "window": "1m"}}});
    let mut plan = Plan::new().with_login().issuer(limits);
    // Whole in form, and so costly that the queue cannot drain while it is being filled.
    let costly = text(&plan.directory["tenants"][0]["users"][1]["password"]).replace("$04$", "$15$");
    plan.directory["tenants"][0]["users"][1]["password"] = json!(costly);
    let stack = plan.start_issuers();
    let _waiting: Vec<_> = (0..100).map(|_| stack.logging_in("clerk").open().unwrap()).collect();
    until("some are turned away", || stack.issuer().log().contains("too many logins are waiting"));
    assert_eq!(stack.grant_status(&stack.sign_in(MANAGER).grant), "current");
    assert!(stack.issuer().metric("erp_issuer_failed_logins_total") < 32);
}

#[test]
fn refreshes_are_limited_and_add_no_records() {
    let stack = Plan::new()
        .with_login()
        .issuer(json!({"rate_limits": {"exchange": {"limit": 5, "window": "15m"}}}))
        .start_issuers();
    let last = (0..5).fold(stack.logging_in("clerk").gets("200"), |last, _| refreshing(&stack, &last).gets("200"));
    refreshing(&stack, &last).gets("429 rate_limited");
    assert_eq!(stack.plan.redis.ask::<Vec<String>>(&["KEYS", "erp:refresh:*"]).len(), 1);
    stack.exchange(&last.field("accessToken"));
}
