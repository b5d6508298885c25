//! PostgreSQL as production has it: behind a pooler, over TLS, down, and frozen.

use crate::harness::*;

const UNAVAILABLE: &str = "503 unavailable";

fn tenant_keys_at(url: &str) -> Plan {
    let login = json!({"keys": null, "per_tenant_keys": true, "api_keys": true});
    Plan::new().with_login().issuer(json!({"directory": {"url": url}, "login": login}))
}

/// Six clients make 300 exchanges, and each token must say what a lone exchange does.
fn assert_busy_exchanges_are_right(stack: &Stack) {
    let users =
        [(MANAGER, 3, json!([1, 5])), (CLERK, 1, json!([1, 5])), (AGENT, 1, json!([1, 5])), (OWNER, 1, json!([2, 5]))];
    let alone = users.clone().map(|(user, branches, modules)| {
        let tokens = stack.sign_in(user);
        let claims = part(&tokens.grant, 1);
        assert_eq!((claims["branches"].as_array().unwrap().len(), &claims["modules"]), (branches, &modules));
        (tokens.identity, claims)
    });
    at_once(6, |client| {
        for (identity, expected) in alone.iter().cycle().skip(client).take(50) {
            let claims = part(&stack.exchange(identity).grant, 1);
            assert_eq!([&claims["branches"], &claims["modules"]], [&expected["branches"], &expected["modules"]]);
        }
    });
}

#[test]
fn everything_works_behind_pgbouncer_in_transaction_mode() {
    let postgres = Postgres::start();
    let pooler = Pooler::start(&postgres);
    let plan = tenant_keys_at(&pooler.url());
    let importer = Replica::new(&plan.folder, &plan.issuer);
    for said in at_once(3, |_| importer.import(&plan.directory).ok()) {
        assert_has(&said, "revoked the tokens of 0 users");
    }
    let stack = plan.start_issuers();

    std::thread::scope(|scope| {
        scope.spawn(|| assert_busy_exchanges_are_right(&stack));
        let mut renamed = stack.plan.directory.clone();
        renamed["tenants"][1]["users"][0]["email"] = json!("boss@example.com");
        stack.issuer().import(&renamed).ok();
    });
    stack.issuer().run("set-totp", &["--tenant", "globex", "--email", "boss@example.com"], "").ok();
    stack.issuer().run("rotate-tenant-key", &["--tenant", "acme"], "").ok();
    let create = stack.call("POST /api/auth/api-keys").bearer(&stack.log_in("clerk"));
    let key = create.json(json!({"name": "k", "roles": ["clerk"]})).gets("201").field("key");
    assert_eq!(stack.call("/api/auth/me").bearer(&key).gets("200").field("userId"), CLERK);

    let queries = json!({
        "user": "SELECT tenant_id FROM authz_users WHERE id = $1; -- by its key",
        "branches": "SELECT company_id, 'c', id, name, is_default FROM authz_branches JOIN authz_user_branches ON branch_id = id WHERE user_id = $1",
        "modules": "SELECT module FROM authz_modules WHERE tenant_id = $1 ORDER BY 1",
    });
    let plan = Plan::new().issuer(json!({"directory": {"url": pooler.url(), "queries": queries}}));
    assert_busy_exchanges_are_right(&Plan { directory: Value::Null, ..plan }.start_issuers());
}

#[test]
fn a_users_grants_are_read_in_one_snapshot() {
    let postgres = Postgres::start();
    let stack = Plan::new().issuer(json!({"directory": {"url": postgres.url("postgres")}})).start_issuers();
    let mut lock = postgres.lock("authz_modules");
    let exchange = stack.exchanging(&stack.identity(CLERK, json!({}))).open().unwrap();
    until("the exchange has read the branches, and waits for the modules", || {
        !sql(&stack.database(), "SELECT mode FROM pg_locks WHERE NOT granted").is_empty()
    });
    let change = format!("DELETE FROM authz_user_branches; INSERT INTO authz_modules VALUES ('{ACME}', 2); COMMIT");
    RUNTIME.block_on(sqlx::raw_sql(sqlx::AssertSqlSafe(change)).execute(&mut lock)).unwrap();
    let claims = part(&exchange.reply().is("200").field("erpToken"), 1);
    assert_eq!(json!([claims["branches"][0]["bid"], claims["modules"]]), json!([RIYADH, [1, 5]]));
}

#[test]
fn the_issuer_starts_before_the_first_import_and_with_the_database_down() {
    let postgres = Postgres::start();
    for url in ["sqlite://directory.db".into(), postgres.url("postgres")] {
        let plan = Plan::new().issuer(json!({"directory": {"url": url, "timeout": "2s"}}));
        let mut stack = Plan { directory: Value::Null, ..plan }.start_issuers();
        let exchange = stack.exchanging(&stack.identity(CLERK, json!({})));
        exchange.gets(UNAVAILABLE);
        until("the log says what to do", || stack.issuer().log().contains("run `erp-issuer import` first"));
        stack.issuer().import(&sample_directory()).ok();
        exchange.soon_gets("200");
        if url.starts_with("postgres") {
            let token = exchange.gets("200").field("erpToken");
            postgres.stop().ok();
            stack.issuers[0].start();
            assert_eq!(stack.grant_status(&token), "current");
            exchange.gets(UNAVAILABLE);
            postgres.resume();
            exchange.soon_gets("200");
            until("the log says so", || stack.issuer().log().contains("the directory is ready"));
        }
    }
}

#[test]
fn tokens_of_tenant_keys_outlast_an_outage_unless_the_tenants_changed() {
    let postgres = Postgres::start();
    let plan = tenant_keys_at(&postgres.url("postgres")).issuer(json!({"directory": {"timeout": "2s"}}));
    let stack = plan.start_issuers();
    let lookup = stack.issuer().protocol(&format!("POST {STATUS}"));
    let lookup = lookup.json(json!({"queries": [{"remote": stack.log_in("clerk")}]}));
    let identity = || lookup.gets("200").json()["answers"][0]["identity"].clone();
    let stays_active_until_reads_fail = || {
        let failures = || stack.issuer().whole_log().matches(r#""dependency":"directory""#).count();
        let before = failures();
        until("the database has failed twice", || {
            let failed = failures() >= before + 2;
            assert_eq!(identity(), "active");
            failed
        });
    };
    postgres.signal("STOP");
    stays_active_until_reads_fail();
    postgres.signal("CONT");
    postgres.stop().ok();
    stays_active_until_reads_fail();

    // As when another replica, which still reaches the database, has rotated a key.
    stack.plan.redis.tell(&["INCR", "erp:revoked:tenants"]);
    assert_eq!(identity(), Value::Null);
    postgres.resume();
    until("the tenants are read again", || identity() == "active");
}

#[test]
fn connections_to_a_frozen_server_are_given_up() {
    let postgres = Postgres::start();
    let directory = json!({"url": postgres.url("postgres"), "timeout": "2s", "max_connections": 1});
    let stack = Plan::new().issuer(json!({"directory": directory})).start_issuers();
    let exchange = stack.exchanging(&stack.identity(CLERK, json!({})));
    let lock = postgres.lock("authz_modules");
    let (stuck, mut waiting) = (exchange.open().unwrap(), Vec::new());
    until("the exchange is in the middle of a query", || {
        waiting = sql(&stack.database(), "SELECT pid::text FROM pg_locks WHERE NOT granted");
        !waiting.is_empty()
    });
    // Only that connection stays frozen, as when another server has taken over the address.
    run("sh", &["-c", &format!("kill -STOP {}", waiting[0])]).ok();
    RUNTIME.block_on(sqlx::Connection::close(lock)).unwrap();
    stuck.reply().is(UNAVAILABLE);
    exchange.soon_gets("200");
}

#[test]
fn ca_applies_to_postgresql() {
    let (postgres, ours, other) = (Postgres::start(), certificates(), certificates());
    postgres.use_tls(&ours);
    let url = postgres.url("postgres") + "?sslmode=verify-full";
    let plan = Plan::new().issuer(json!({"directory": {"url": url}, "ca": {"file": ours.path("ca.pem")}}));
    let import_with = |patch| Replica::new(&plan.folder, &merged(plan.issuer.clone(), patch)).import(&plan.directory);
    assert_has(&import_with(json!({"ca": null})).fails(1), "certificate");
    let named_in_url = format!("{url}&sslrootcert={}", other.path("ca.pem"));
    assert_has(&import_with(json!({"directory": {"url": named_in_url}})).fails(1), "certificate");
    plan.start_issuers().sign_in(MANAGER);
}
