//! The admin API for tenants and users.

use crate::harness::*;

const NEWCOMER: &str = "a0000000-0000-4000-8000-000000000009";
const STALE: &str = "412 precondition_failed";
const CONFLICT: &str = "409 conflict";

on_both!(
    a_change_revokes_exactly_those_whose_grants_changed,
    tenants_and_users_come_and_go,
    nothing_reaches_across_tenants,
    concurrent_changes_lose_nothing
);

fn user_path(tenant: &str, user: &str) -> String {
    format!("/{tenant}/users/{user}")
}

/// Reads a resource, and gives the call that puts it back with `value` at `pointer`.
fn editing(stack: &Stack, path: &str, pointer: &str, value: Value) -> Call {
    let read = stack.issuer().tenants("GET", path).gets("200");
    let mut body = read.json();
    *body.pointer_mut(pointer).unwrap() = value;
    stack.issuer().tenants("PUT", path).with("if-match", read.header("etag").unwrap()).json(body)
}

fn a_change_revokes_exactly_those_whose_grants_changed(plan: Plan) {
    let stack = plan.start_issuers();
    let (users, acme) = ([MANAGER, CLERK, AGENT, OWNER], format!("/{ACME}"));
    // Roles come back by name: accountant, agent, clerk, manager, owner.
    let changes: [(&str, &str, Value, &[&str]); 9] = [
        (&acme, "/companies/0/name", json!("Renamed"), &[]),
        (&acme, "/roles/4/permissions", json!([]), &[]),
        (&user_path(ACME, CLERK), "/email", json!("new@example.com"), &[]),
        (&user_path(ACME, CLERK), "/branches", json!([JEDDAH]), &[CLERK]),
        (&acme, "/roles/2/permissions", json!([]), &[MANAGER, CLERK]),
        (&acme, "/roles/0/scope", json!("self"), &[MANAGER]),
        (&acme, "/companies/1/branches/0/default", json!(false), &[MANAGER]),
        (&acme, "/licences/1/payment", json!("completed"), &[MANAGER, CLERK, AGENT]),
        (&format!("/{GLOBEX}"), "/active", json!(false), &[OWNER]),
    ];
    for (path, pointer, value, expected) in changes {
        let tokens = users.map(|user| stack.sign_in(user).grant);
        editing(&stack, path, pointer, value).gets("200");
        let revoked = users.iter().zip(&tokens).filter(|(_, token)| stack.grant_status(token) == "revoked");
        assert_eq!(revoked.map(|(user, _)| *user).collect::<Vec<_>>(), expected, "{pointer}");
    }
    assert_eq!(part(&stack.sign_in(CLERK).grant, 1)["modules"], json!([1, 2, 5]));
    stack.exchanging(&stack.identity(OWNER, json!({}))).gets("403 tenant_forbidden");

    // What the API gives is an import file, and the two agree on every row.
    let get = |path: &str| stack.issuer().tenants("GET", path).gets("200").json();
    let whole = [ACME, GLOBEX]
        .map(|id| merged(get(&format!("/{id}")), json!({"users": get(&format!("/{id}/users"))["users"]})));
    let import = stack.issuer().import(&json!({"tenants": whole}));
    assert_has(&import.err, "0 of 0 rows written");
    assert_has(&import.ok(), "revoked the tokens of 0 users");
}

fn tenants_and_users_come_and_go(plan: Plan) {
    let stack = plan.with_login().issuer(json!({"login": {"api_keys": true}})).start_issuers();
    let (issuer, tenant, company, branch) = (stack.issuer(), guid(), guid(), guid());
    let (tenant_path, path) = (format!("/{tenant}"), user_path(&tenant, NEWCOMER));
    let body = json!({
        "subdomain": "initech", "roles": [{"name": "ناظر"}], "users": [{"id": guid()}],
        "licences": [{"type": "module", "payment": "paid", "resources": [{"id": "5"}]}],
        "companies": [{"id": company, "name": "Initech", "branches": [{"id": branch, "name": "Main"}]}],
    });
    issuer.tenants("PUT", &path).json(json!({})).gets("404 not_found");
    let created = issuer.tenants("PUT", &tenant_path).with("if-none-match", "*").json(body.clone()).gets("201");
    assert_has(created.header("x-authz-warning").unwrap(), "users: these were passed over");
    assert_has(created.header("x-authz-warning").unwrap(), "payment `paid` grants nothing");
    assert_eq!(issuer.tenants("GET", &tenant_path).gets("200").header("etag"), created.header("etag"));
    issuer.tenants("PUT", &tenant_path).with("if-none-match", "*").json(body.clone()).gets(STALE);

    let user = json!({"email": "new@example.com", "password": PASSWORD, "roles": ["ناظر"], "branches": [branch]});
    let faulty = issuer.tenants("PUT", &path).json(merged(user.clone(), json!({"roles": ["x"], "password": "short"})));
    assert_has(&faulty.gets("400 bad_request").field("detail"), "password: a password has 8 characters");
    issuer.tenants("PUT", &path).json(merged(user.clone(), json!({"id": CLERK}))).gets("400 bad_request");
    let shown = json!({"id": NEWCOMER, "member": NEWCOMER, "active": true, "password": null});
    assert_eq!(issuer.tenants("PUT", &path).json(user.clone()).gets("201").json(), merged(user.clone(), shown));
    let login = stack.logging_in("new").with("x-tenant", "initech");
    let token = login.gets("200").field("accessToken");
    let me = stack.call("/api/auth/me").bearer(&token);
    issuer.tenants("PUT", &path).json(user.clone()).gets("200");
    me.gets("200");
    for dropped in [json!({"roles": []}), json!({"companies": []})] {
        assert_has(
            &issuer.tenants("PUT", &tenant_path).json(merged(body.clone(), dropped)).gets(CONFLICT).field("detail"),
            NEWCOMER,
        );
    }

    for (list, name, count) in [(String::new(), "tenants", 3), (format!("/{ACME}/users"), "users", 3)] {
        let first = issuer.tenants("GET", &format!("{list}?limit=2")).gets("200").json();
        let last =
            issuer.tenants("GET", &format!("{list}?limit=2&cursor={}", text(&first["nextCursor"]))).gets("200").json();
        let ids = [&first, &last].map(|page| page[name].as_array().unwrap().clone()).concat();
        assert!(
            ids.len() == count
                && ids.is_sorted_by(|a, b| text(&a["id"]) < text(&b["id"]))
                && last["nextCursor"].is_null()
        );
        issuer.tenants("GET", &format!("{list}?limit=501")).gets("400 bad_request");
    }

    let create_key = stack.call("POST /api/auth/api-keys").bearer(&token).json(json!({"name": "k", "roles": []}));
    let key = create_key.gets("201").field("key");
    issuer.tenants("DELETE", &path).with("if-match", "\"other\"").gets(STALE);
    issuer.tenants("DELETE", &path).gets("204");
    me.gets("498 identity_revoked");
    issuer.tenants("GET", &path).gets("404 not_found");
    assert_eq!(
        sql(&stack.database(), &format!("SELECT hash FROM authz_passwords WHERE user_id = '{NEWCOMER}'")),
        [""; 0]
    );
    issuer.tenants("PUT", &path).json(user).gets("201");
    stack.exchanging(&key).gets("401 identity_invalid");
    let erp = stack.exchange(&login.gets("200").field("accessToken")).grant;
    issuer.tenants("DELETE", &tenant_path).gets("204");
    assert_eq!(stack.grant_status(&erp), "revoked");
    login.gets("403 tenant_forbidden");
    assert_has(&issuer.import(&stack.plan.directory).err, "0 of 0 rows written");

    let audit = stack.issuer().records().into_iter().filter(|it| it["event"] == "changed" && it["kind"] == "user");
    let audit: Vec<_> = audit.map(|it| json!([it["action"], it["id"], it["tenant"]])).collect();
    assert_eq!(audit, ["add", "remove", "add", "remove"].map(|action| json!([action, NEWCOMER, tenant])));
    assert!(!stack.issuer().whole_log().contains("new@example.com"));
}

fn nothing_reaches_across_tenants(plan: Plan) {
    let stack = plan.with_login().start_issuers();
    let (issuer, globex, foreign) = (stack.issuer(), format!("/{GLOBEX}"), user_path(GLOBEX, CLERK));
    issuer.tenants("GET", &foreign).gets("404 not_found");
    issuer.tenants("DELETE", &foreign).gets("404 not_found");
    issuer.tenants("PUT", &format!("{foreign}/password")).json(json!({"password": "taken over"})).gets("404 not_found");
    issuer.tenants("PUT", &foreign).json(json!({"password": "taken over"})).gets(CONFLICT);
    for (pointer, value) in [("/subdomain", "ACME"), ("/companies/0/id", TRADING)] {
        editing(&stack, &globex, pointer, json!(value)).gets(CONFLICT);
    }
    let branches = json!([{"id": HEAD_OFFICE, "name": "a"}, {"id": RIYADH, "name": "b"}]);
    editing(&stack, &globex, "/companies/0/branches", branches).gets(CONFLICT);
    for (pointer, value) in [
        ("/branches", json!([RIYADH])),
        ("/roles", json!(["clerk"])),
        ("/roles", json!([{"role": "owner", "company": TRADING}])),
        ("/roles", json!([{"role": "owner", "branch": RIYADH}])),
    ] {
        editing(&stack, &user_path(GLOBEX, OWNER), pointer, value).gets("400 bad_request");
    }
    editing(&stack, &user_path(ACME, AGENT), "/email", json!("Clerk@example.com")).gets(CONFLICT);
    stack.log_in("clerk");
    assert_has(&issuer.import(&stack.plan.directory).err, "0 of 0 rows written");

    // An import keeps the password of a user whom it removes. It must not open another tenant.
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][0]["users"].as_array_mut().unwrap().remove(1);
    issuer.import(&directory).ok();
    issuer.tenants("PUT", &foreign).json(json!({"email": "clerk@example.com"})).gets("201");
    stack.logging_in("clerk").with("x-tenant", "globex").gets("401 login_failed");

    let document = call(issuer.internal, "/openapi.json").gets("200").json();
    let operations = document["paths"].as_object().unwrap().iter().filter_map(|(path, item)| {
        let path = path.strip_prefix("/admin/v1/tenants")?.replace("{tenant}", ACME).replace("{user}", AGENT);
        Some(item.as_object().unwrap().keys().map(move |method| issuer.tenants(&method.to_uppercase(), &path)))
    });
    let operations: Vec<_> = operations.flatten().collect();
    assert_eq!(operations.len(), 9);
    for operation in operations {
        operation.clone().bearer(secret("ERP_INTERNAL_SECRET")).gets("401 secret_invalid");
        operation.to(issuer.public).gets("404 not_found");
    }
}

fn concurrent_changes_lose_nothing(plan: Plan) {
    let stack = Plan { replicas: 2, ..plan }.start_issuers();
    let path = format!("/{GLOBEX}");
    at_once(6, |n| {
        let issuer = &stack.issuers[n % 2];
        until("a change is accepted", || {
            let read = issuer.tenants("GET", &path).gets("200");
            let mut body = read.json();
            body["roles"].as_array_mut().unwrap().push(json!({"name": format!("role {n}")}));
            let verdict =
                issuer.tenants("PUT", &path).with("if-match", read.header("etag").unwrap()).json(body).send().verdict();
            assert!(verdict == "200" || verdict == STALE, "{verdict}");
            verdict == "200"
        });
    });
    assert_eq!(stack.issuer().tenants("GET", &path).gets("200").json()["roles"].as_array().unwrap().len(), 7);

    let outdated = editing(&stack, &path, "/subdomain", json!("later"));
    stack.issuer().import(&sample_directory()).ok();
    outdated.gets(STALE);
}

#[test]
fn a_change_that_redis_missed_is_revoked_when_it_is_back() {
    let mut stack = Plan::new().issuer(json!({"redis": {"timeout": "2s"}})).start_issuers();
    for (user, issuer_restarts) in [(CLERK, false), (AGENT, true)] {
        let (token, change) =
            (stack.sign_in(user).grant, editing(&stack, &user_path(ACME, user), "/branches", json!([])));
        stack.plan.redis.tell(&["SAVE"]);
        stack.plan.redis.process.kill();
        assert_has(&change.gets("503 unavailable").field("detail"), "The change is stored");
        if issuer_restarts {
            stack.issuers[0].process().kill();
        }
        stack.plan.redis.restart();
        if issuer_restarts {
            assert_has(
                &stack.issuer().run("doctor", &[], "").fails(1),
                "1 users or tenants changed and keep their old tokens",
            );
            stack.issuers[0].start();
        }
        until("nothing is pending", || sql(&stack.database(), "SELECT id FROM authz_outbox").is_empty());
        assert_eq!(stack.grant_status(&token), "revoked");
    }
}

#[test]
fn a_change_touches_no_other_users_rows() {
    let postgres = Postgres::start();
    let stack = Plan::new().issuer(json!({"directory": {"url": postgres.url("postgres")}})).start_issuers();
    // PostgreSQL stamps each row with the transaction that wrote it.
    let stamps =
        || sql(&stack.database(), &format!("SELECT xmin::text FROM authz_users WHERE id <> '{CLERK}' ORDER BY id"));
    let (before, mut directory) = (stamps(), sample_directory());
    editing(&stack, &user_path(ACME, CLERK), "/branches", json!([JEDDAH])).gets("200");
    directory["tenants"][0]["users"][1]["branches"] = json!([DAMMAM]);
    assert_has(&stack.issuer().import(&directory).err, "4 of 4 rows written");
    assert_eq!(stamps(), before);

    let _lock = postgres.lock("authz_users");
    editing(&stack, &format!("/{ACME}"), "/companies/0/branches/0/name", json!("Renamed")).gets("200");
}

#[test]
fn a_password_is_set_only_if_the_user_is_as_it_was_read() {
    let (stack, path) = (Plan::new().with_login().start_issuers(), user_path(ACME, CLERK));
    let read = stack.issuer().tenants("GET", &path).gets("200");
    let set = stack.issuer().tenants("PUT", &format!("{path}/password")).json(json!({"password": "another one"}));
    set.clone().with("if-match", "\"other\"").gets(STALE);
    stack.log_in("clerk");
    set.with("if-match", read.header("etag").unwrap()).gets("204");
    stack.logging_in("clerk").gets("401 login_failed");
}
