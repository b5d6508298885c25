//! A Redis that is emptied, or goes back to a snapshot.

use crate::harness::*;

const SIGNED_OUT: &str = "498 identity_revoked";
const LOSSES: &str = "erp_issuer_redis_losses_total";
const UNREPAIRED: &str = "erp_issuer_redis_unrepaired_losses_total";

fn with_accounts(plan: Plan) -> Plan {
    plan.with_login().issuer(json!({"login": {"api_keys": true}}))
}

fn refreshing(stack: &Stack, token: &str) -> Call {
    stack.call("POST /api/auth/refresh").json(json!({"refreshToken": token}))
}

fn marks(stack: &Stack) -> Vec<(String, String)> {
    let redis = &stack.plan.redis;
    let mut keys = redis.ask::<Vec<String>>(&["KEYS", "*revoked:*:*"]);
    keys.retain(|it| !it.contains(":deleted:"));
    keys.sort();
    keys.into_iter().map(|key| (redis.ask(&["GET", &key]), key)).collect()
}

/// Each way to lose what was written since the last SAVE.
const LOSE: [fn(&mut Stack); 4] = [
    |stack| stack.plan.redis.restart(),
    |stack| {
        stack.issuers[0].process().kill();
        stack.plan.redis.restart();
        stack.issuers[0].start_until("/healthz");
    },
    // As behind a managed service's proxy, the connections stay open.
    |stack| stack.plan.redis.tell(&["DEBUG", "RELOAD", "NOSAVE"]),
    |stack| stack.plan.redis.tell(&["FLUSHALL"]),
];

fn reloadable(plan: Plan) -> Plan {
    let redis = Redis::start("enable-debug-command local");
    let url = redis.url();
    Plan { redis, ..plan }.issuer(json!({"redis": {"url": url}}))
}

on_both!(nothing_that_was_withdrawn_returns);

fn nothing_that_was_withdrawn_returns(plan: Plan) {
    let mut stack = with_accounts(reloadable(plan)).start_issuers();
    for (n, lose) in LOSE.into_iter().enumerate() {
        let [stolen, refreshed, logged_out] = ["manager", "clerk", "clerk"].map(|it| stack.logging_in(it).gets("200"));
        let (leaver, bystander) = (stack.sign_in(AGENT), stack.sign_in(OWNER));
        let jti = guid();
        let by_jti = stack.identity(OWNER, json!({"jti": jti}));
        stack.plan.redis.tell(&["SAVE"]);

        let password = format!("/{ACME}/users/{MANAGER}/password");
        stack.issuer().tenants("PUT", &password).json(json!({"password": PASSWORD})).gets("204");
        stack.issuer().revoke(json!({"user": AGENT, "identity": true}));
        stack.issuer().revoke(json!({"jti": jti}));
        stack.call("POST /api/auth/logout").bearer(&logged_out.field("accessToken")).gets("204");
        let next = refreshing(&stack, &refreshed.field("refreshToken")).gets("200").field("refreshToken");
        let before = marks(&stack);
        lose(&mut stack);

        // The very first answer is right.
        stack.exchanging(&leaver.identity).gets_despite_outages(SIGNED_OUT);
        assert_eq!(stack.grant_status(&leaver.grant), "revoked", "loss {n}");
        stack.exchanging(&by_jti).gets(SIGNED_OUT);
        let key = json!({"name": "mine", "roles": []});
        stack.call("POST /api/auth/api-keys").bearer(&stolen.field("accessToken")).json(key).gets(SIGNED_OUT);
        for login in [&stolen, &logged_out] {
            refreshing(&stack, &login.field("refreshToken")).gets("401 refresh_invalid");
        }
        assert_eq!(marks(&stack), before, "each mark has its first stamp");
        stack.exchanging(&bystander.identity).gets("200");
        if n < 3 {
            assert_eq!(stack.grant_status(&bystander.grant), "superseded");
            refreshing(&stack, &next).gets("200");
        }
        refreshing(&stack, &refreshed.field("refreshToken")).gets("401 refresh_invalid");

        // A restarted issuer counts from zero.
        assert_eq!([LOSSES, UNREPAIRED].map(|it| stack.issuer().metric(it)), [n.max(1) as u64, 0]);
        until("it is logged", || stack.issuer().log().contains(r#""level":"ERROR","message":"Redis has lost data"#));
        let revoked_at = now();
        until("a new token is later than the revocations", || now() > revoked_at);
    }
}

#[test]
fn a_restart_that_loses_nothing_is_no_loss() {
    let redis = Redis::start("appendonly yes\nappendfsync always");
    let url = redis.url();
    let plan = Plan { redis, ..Plan::new() }.issuer(json!({"redis": {"url": url, "on_loss": "sign_out"}}));
    let mut stack = plan.start_issuers();
    let staying = stack.sign_in(MANAGER);
    stack.issuer().revoke(json!({"user": CLERK}));
    stack.plan.redis.restart();
    stack.exchanging(&staying.identity).gets_despite_outages("200");
    assert_eq!(stack.issuer().metric(LOSSES), 0);
}

#[test]
fn a_revocation_waits_in_redis_for_the_database_and_a_loss_waits_for_it_too() {
    let server = Postgres::start();
    let directory = json!({"directory": {"url": server.url("postgres"), "timeout": "1s"}, "redis": {"timeout": "1s"}});
    let mut stack = with_accounts(Plan::new()).issuer(directory).start_issuers();
    let token = stack.identity(CLERK, json!({"jti": "leaked"}));
    let making = stack.call("POST /api/auth/api-keys").bearer(&stack.log_in("agent"));
    making.json(json!({"name": "reports", "roles": []})).gets("201");
    let status = |stack: &Stack| {
        let identity = json!({"issuer": part(&token, 1)["iss"], "user": CLERK, "jti": "leaked"});
        stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": [{"identity": identity}]}))
    };

    server.stop().ok();
    stack.issuer().admin(json!({"jti": "leaked"})).send();
    stack.issuer().admin(json!({"user": AGENT, "identity": true})).gets("503 unavailable");
    assert_eq!(status(&stack).gets("200").json()["answers"][0]["identity"], "revoked");
    // Not the issuer's memory, but Redis, keeps them for the database.
    stack.issuers[0].start();
    server.resume();
    until("the database has them", || stack.plan.redis.ask::<Vec<String>>(&["KEYS", "erp:unrecorded:*"]).is_empty());
    assert_eq!(sql(&server.url("postgres"), "SELECT id FROM authz_api_keys"), [""; 0]);

    server.stop().ok();
    stack.plan.redis.tell(&["FLUSHALL"]);
    status(&stack).gets("503 unavailable");
    call(stack.issuer().internal, "/readyz").gets("503 unavailable");
    server.resume();
    assert_eq!(status(&stack).gets_despite_outages("200").json()["answers"][0]["identity"], "revoked");
}

#[test]
fn without_tables_of_its_own_the_issuer_does_as_on_loss_says() {
    for (on_loss, verdict) in [("warn", "active"), ("sign_out", "revoked")] {
        let plan = Plan { directory: Value::Null, replicas: 2, ..reloadable(Plan::new()) };
        let stack =
            plan.issuer(json!({"directory": null, "erp_token": null, "redis": {"on_loss": on_loss}})).start_issuers();
        let status = |issuer: &Replica, issued_at: u64| {
            let identity = json!({"issuer": stack.plan.provider.issuer(), "user": MANAGER, "issued_at": issued_at});
            let request = issuer.protocol(&format!("POST {STATUS}")).json(json!({"queries": [{"identity": identity}]}));
            text(&request.gets_despite_outages("200").json()["answers"][0]["identity"])
        };
        let before = now();
        stack.plan.redis.tell(&["SAVE"]);
        stack.issuer().revoke(json!({"user": CLERK, "identity": true}));
        assert!(stack.issuers.iter().all(|it| status(it, before) == "active"));

        stack.plan.redis.tell(&["DEBUG", "RELOAD", "NOSAVE"]);
        for issuer in &stack.issuers {
            assert_eq!([status(issuer, before), status(issuer, now() + 1)], [verdict, "active"]);
            assert_eq!([LOSSES, UNREPAIRED].map(|it| issuer.metric(it)), [1, 1]);
            until("it is logged", || issuer.log().contains("Redis has lost data"));
        }
    }
}

#[test]
fn a_login_whose_end_redis_forgot_unnoticed_makes_no_api_key() {
    let stack = with_accounts(Plan::new()).start_issuers();
    let stolen = stack.log_in("manager");
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    // As an eviction does, which leaves the feed as it is.
    marks(&stack).iter().for_each(|(_, key)| stack.plan.redis.tell(&["DEL", key]));
    let key = json!({"name": "mine", "roles": []});
    stack.call("POST /api/auth/api-keys").bearer(&stolen).json(key).gets(SIGNED_OUT);
}

#[test]
fn a_redis_that_takes_no_writes_still_answers_lookups_after_a_restart() {
    let mut stack = Plan::new().start_issuers();
    let [leaver, bystander] = [AGENT, OWNER].map(|user| stack.sign_in(user));
    stack.issuer().revoke(json!({"user": AGENT}));
    stack.plan.redis.tell(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    stack.issuers[0].process().kill();
    stack.issuers[0].start_until("/healthz");
    assert_eq!([&leaver, &bystander].map(|it| stack.grant_status(&it.grant)), ["revoked", "current"]);
}

#[test]
fn when_both_stores_fail_together_sign_out_ends_every_credential() {
    let server = Postgres::start();
    let directory = json!({"url": server.url("postgres"), "timeout": "1s"});
    let settings = json!({"directory": directory, "redis": {"timeout": "1s", "on_loss": "sign_out"}});
    let mut stack = with_accounts(Plan::new()).issuer(settings).start_issuers();
    let login = stack.log_in("agent");
    let making = stack.call("POST /api/auth/api-keys").bearer(&login).json(json!({"name": "reports", "roles": []}));
    let key = making.gets_despite_outages("201").field("key");
    let leaked = stack.identity(CLERK, json!({"jti": "leaked"}));
    stack.plan.redis.tell(&["SAVE"]);

    server.stop().ok();
    stack.issuer().admin(json!({"jti": "leaked"})).send();
    stack.plan.redis.restart();
    server.resume();
    for token in [&leaked, &login] {
        stack.exchanging(token).gets_despite_outages(SIGNED_OUT);
    }
    assert_ne!(stack.exchanging(&key).send().status, 200);
    until("the key is deleted", || sql(&server.url("postgres"), "SELECT id FROM authz_api_keys").is_empty());
    assert_eq!(stack.issuer().metric(UNREPAIRED), 1);
}
