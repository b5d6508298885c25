//! One tenant's change costs the others nothing, and a change that waits says how far it got.

use crate::harness::*;

on_both!(a_large_tenant_is_revoked_as_one_while_others_go_on);

fn on(url: String) -> Stack {
    Plan::new().issuer(json!({"directory": {"url": url}})).start_issuers()
}

fn editing(stack: &Stack, tenant: &str, pointer: &str, value: Value) -> Call {
    let path = format!("/{tenant}");
    let mut body = stack.issuer().tenants("GET", &path).gets("200").json();
    *body.pointer_mut(pointer).unwrap() = value;
    stack.issuer().tenants("PUT", &path).json(body)
}

fn until_one_waits(url: &str) {
    until("a change waits for a lock", || !sql(url, "SELECT mode FROM pg_locks WHERE NOT granted").is_empty());
}

fn finish(mut lock: sqlx::AnyConnection, statements: &'static str) {
    RUNTIME.block_on(sqlx::raw_sql(statements).execute(&mut lock)).unwrap();
}

fn a_large_tenant_is_revoked_as_one_while_others_go_on(plan: Plan) {
    let mut plan = plan.with_login();
    let crowd = (0..1001).map(|_| json!({"id": guid(), "branches": [DAMMAM]}));
    plan.directory["tenants"][0]["users"].as_array_mut().unwrap().extend(crowd);
    let stack = plan.start_issuers();
    let (manager, owner) = (stack.sign_in(MANAGER).grant, stack.sign_in(OWNER).grant);
    editing(&stack, ACME, "/companies/1/branches/0/default", json!(false)).gets("200");
    assert_eq!([stack.grant_status(&manager), stack.grant_status(&owner)], ["revoked", "current"]);
    assert!(stack.plan.redis.ask::<usize>(&["DBSIZE"]) < 100);

    let (manager, deletion) = (stack.sign_in(MANAGER).grant, stack.issuer().tenants("DELETE", &format!("/{ACME}")));
    let address = stack.issuer().run("set-totp", &["--tenant", "globex", "--email", "owner@example.com"], "").ok();
    let login = json!({"email": "owner@example.com", "password": PASSWORD, "totp": one_time_code(&address, 0)});
    let deletion = deletion.open().unwrap();
    let owner = stack.exchange(&stack.logging_in("owner").json(login).gets("200").field("accessToken")).grant;
    stack.issuer().tenants("DELETE", &format!("/{GLOBEX}/users/{OWNER}")).gets("204");
    deletion.reply().is("204");
    assert_eq!([stack.grant_status(&manager), stack.grant_status(&owner)], ["revoked", "revoked"]);
    let left = "SELECT id FROM authz_users UNION SELECT user_id FROM authz_user_branches UNION SELECT user_id FROM authz_user_roles";
    assert_eq!(sql(&stack.database(), left), [""; 0]);
}

#[test]
fn one_of_two_rivals_gets_a_subdomain_or_an_id() {
    let postgres = Postgres::start();
    let stack = on(postgres.url("postgres"));
    let with_company = |subdomain| json!({"subdomain": subdomain, "companies": [{"id": CLERK, "name": "Acme"}]});
    for bodies in [["same"; 2].map(|it| json!({"subdomain": it})), ["one", "other"].map(with_company)] {
        // Both can look, and neither can write.
        let lock = postgres.lock("authz_subdomains IN SHARE MODE");
        let rivals = bodies.map(|it| stack.issuer().tenants("PUT", &format!("/{}", guid())).json(it).open().unwrap());
        until("both wait", || sql(&stack.database(), "SELECT mode FROM pg_locks WHERE NOT granted").len() == 2);
        finish(lock, "COMMIT");
        let mut verdicts = rivals.map(|it| it.reply().verdict());
        verdicts.sort();
        assert_eq!(verdicts, ["201", "409 conflict"]);
    }
}

#[test]
fn a_stuck_change_holds_up_its_own_tenant_alone_and_each_503_says_how_far_it_got() {
    let postgres = Postgres::start();
    let stack = on(postgres.url("postgres"));
    let [first, second] = ["/companies/0/name", "/companies/1/name"].map(|it| editing(&stack, ACME, it, json!(it)));
    let lock = postgres.lock(&format!(
        "authz_companies IN ROW SHARE MODE; SELECT 1 FROM authz_companies WHERE id = '{TRADING}' FOR UPDATE"
    ));
    let first = first.open().unwrap();
    until_one_waits(&stack.database());
    let second = second.open().unwrap();
    editing(&stack, GLOBEX, "/subdomain", json!("initech")).gets("200");
    assert_eq!(second.reply().is("503 unavailable").header("x-authz-change"), Some("not-started"));
    assert_eq!(first.reply().is("503 unavailable").header("x-authz-change"), Some("running"));
    finish(lock, "COMMIT");
    let renamed = || sql(&stack.database(), "SELECT id FROM authz_companies WHERE name LIKE '/%'");
    until("the first change is stored", || renamed() == [TRADING]);
}

#[test]
fn a_change_gives_way_to_an_older_issuers() {
    let postgres = Postgres::start();
    let stack = on(postgres.url("postgres"));
    let change = editing(&stack, ACME, "/subdomain", json!("initech"));
    let older = postgres.lock("authz_imports IN ROW SHARE MODE; UPDATE authz_imports SET count = count + 1");
    let overtaken = change.open().unwrap();
    until_one_waits(&stack.database());
    finish(older, "COMMIT");
    assert_eq!(overtaken.reply().is("503 unavailable").header("x-authz-change"), Some("not-started"));
    assert_eq!(stack.issuer().tenants("GET", &format!("/{ACME}")).gets("200").field("subdomain"), "acme");
    change.gets("200");
}

#[test]
fn a_frozen_import_is_reported_and_then_ended_behind_a_pooler() {
    let postgres = Postgres::start();
    let pooler = Pooler::start(&postgres);
    let stack = on(pooler.url());
    let (file, lock) =
        (stack.plan.folder.write("none.yaml", "tenants: []"), postgres.lock("authz_users IN SHARE MODE"));
    let import = Process::start(command(ISSUER, &["import", "--config", &stack.issuer().file, &file]));
    until_one_waits(&postgres.url("postgres"));
    import.signal("STOP");
    finish(lock, "COMMIT");
    assert_has(&stack.issuer().run("doctor", &[], "").fails(1), "holds a lock that changes wait for");
    editing(&stack, GLOBEX, "/subdomain", json!("initech")).soon_gets("200");
    stack.issuer().run("doctor", &[], "").ok();
    stack.sign_in(CLERK);
}
