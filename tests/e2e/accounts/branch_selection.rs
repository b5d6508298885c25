//! Logins that end in a token for one branch.

use crate::harness::*;

fn selecting(stack: &Stack, account: &str, branch: &str) -> Call {
    stack.call("POST /api/auth/select-branch").bearer(account).json(json!({"branchId": branch}))
}

#[test]
fn a_service_knows_the_current_context_from_the_examples_headers_alone() {
    let stack = Stack::example("branch-token");
    let single = stack.logging_in("clerk").gets("200");
    assert_eq!(
        json!([single.json()["nextAction"], single.json()["accountAccessToken"]]),
        json!(["load_current_context", null])
    );

    let request = stack.call(CURRENT_CONTEXT).bearer(&single.field("accessToken"));
    let context = request
        .with("x-workspace-id", GLOBEX)
        .with("x-user-id", "forged")
        .with("x-correlation-id", "forged")
        .gets("200")
        .json();
    assert_eq!(
        context,
        json!({"account": CLERK, "workspace": ACME, "member": CLERK, "branch": RIYADH, "branches": RIYADH, "roles": "clerk", "scope": "BRANCH"})
    );
    let headers = stack.service.seen(CURRENT_CONTEXT).remove(0).headers;
    let envoys = |name: &&String| {
        name.starts_with("x-envoy-")
            || name.starts_with("x-forwarded-")
            || ["host", "x-client-address"].contains(&name.as_str())
    };
    let expected = [
        "x-account-id",
        "x-active-branch-id",
        "x-branch-ids",
        "x-correlation-id",
        "x-member-id",
        "x-request-id",
        "x-roles",
        "x-token-scope",
        "x-workspace-id",
    ];
    assert_eq!(headers.keys().filter(|name| !envoys(name)).collect::<Vec<_>>(), expected);
    assert_eq!(headers["x-correlation-id"], headers["x-request-id"]);

    let several = stack.logging_in("manager").gets("200");
    let account = several.field("accountAccessToken");
    assert_eq!(
        json!([several.json()["accessToken"], several.json()["branches"][2]["branchName"]]),
        json!([null, "جدة"])
    );
    stack.call(CURRENT_CONTEXT).bearer(&account).gets("401 token_invalid refresh");
    selecting(&stack, &account, HEAD_OFFICE).gets("403 branch_forbidden");
    let [jeddah, dammam] =
        [JEDDAH, DAMMAM].map(|branch| selecting(&stack, &account, branch).gets("200").field("accessToken"));
    for (token, branch) in [(&jeddah, JEDDAH), (&dammam, DAMMAM)] {
        let context = stack.call(CURRENT_CONTEXT).bearer(token).gets("200");
        assert_eq!(
            [context.field("branch"), context.field("branches")],
            [branch.into(), [DAMMAM, RIYADH, JEDDAH].join(",")]
        );
    }

    let invoice = stack.call("POST /api/sales/invoices").bearer(&jeddah);
    invoice.clone().json(json!({"workspaceId": GLOBEX})).gets("403 scope_forbidden");
    assert_eq!(invoice.json(json!({})).gets("200").field("body"), json!({"workspaceId": ACME}).to_string());

    stack.call("POST /api/auth/logout").bearer(&jeddah).gets("204");
    stack.call(CURRENT_CONTEXT).bearer(&dammam).soon_gets("401 token_revoked refresh");
    selecting(&stack, &account, RIYADH).gets("498 identity_revoked");
}

fn start() -> Stack {
    let settings = json!({"login": {"select_branch": true}, "cors": {"origins": ["https://app.example.com"]}});
    Plan::new().with_login().with_context().issuer(settings).start_issuers()
}

#[test]
fn a_refresh_keeps_the_branch_and_checks_it_again() {
    let stack = start();
    let refresh = |last: &Reply| {
        stack.call("POST /api/auth/refresh").json(json!({"refreshToken": last.field("refreshToken")})).gets("200")
    };
    let login = stack.logging_in("manager").gets("200");
    selecting(&stack, &login.field("accountAccessToken"), JEDDAH).gets("200");
    let kept = refresh(&login);
    assert_eq!(part(&kept.field("accessToken"), 1)["branchId"], JEDDAH);
    sql(&stack.database(), &format!("DELETE FROM authz_user_branches WHERE branch_id = '{JEDDAH}'"));
    let lost = refresh(&kept).json();
    assert_eq!(json!([lost["accessToken"], lost["nextAction"]]), json!([null, "select_branch"]));
}

#[test]
fn the_refresh_cookie_is_safe_from_other_sites() {
    let stack = start();
    let mut last = stack.logging_in("clerk").gets("200");
    for attribute in ["HttpOnly", "Secure", "SameSite=Strict", "Path=/api/auth"] {
        assert_has(last.header("set-cookie").unwrap(), attribute);
    }
    let with_cookie = |reply: &Reply| {
        stack
            .call("POST /api/auth/refresh")
            .with("cookie", reply.header("set-cookie").unwrap().split(';').next().unwrap())
    };
    for (name, value) in [
        ("origin", "https://other.example.com"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        with_cookie(&last).with(name, value).gets("401 refresh_invalid");
    }
    for (name, value) in [("origin", "https://app.example.com"), ("sec-fetch-site", "same-origin")] {
        last = with_cookie(&last).with(name, value).json(Value::Null).gets("200");
        assert!(last.json()["accessToken"].is_string() && last.json()["refreshToken"].is_null());
    }
    let out = stack.call("POST /api/auth/logout").bearer(&last.field("accessToken")).gets("204");
    assert_has(out.header("set-cookie").unwrap(), "Max-Age=0");
}

#[test]
fn a_refresh_that_a_logout_overtakes_yields_no_token() {
    let postgres = Postgres::start();
    let settings = json!({"login": {"select_branch": true}, "directory": {"url": postgres.url("postgres")}});
    let stack = Plan::new().with_login().with_context().issuer(settings).start_issuers();
    let login = stack.logging_in("clerk").gets("200");

    let lock = postgres.lock("authz_modules");
    let refresh =
        stack.call("POST /api/auth/refresh").json(json!({"refreshToken": login.field("refreshToken")})).open().unwrap();
    until("the refresh waits for the directory", || {
        !sql(&stack.database(), "SELECT mode FROM pg_locks WHERE NOT granted").is_empty()
    });
    stack.call("POST /api/auth/logout").bearer(&login.field("accessToken")).gets("204");
    RUNTIME.block_on(sqlx::Connection::close(lock)).unwrap();
    refresh.reply().is("498 identity_revoked");
}
