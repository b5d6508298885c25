//! Licences and roles that are given for a time.

use std::time::{Duration, UNIX_EPOCH};

use crate::{
    harness::*,
    revocation::open_streams::{Kind, Stream},
};

on_both!(
    an_end_bounds_every_token_and_only_an_earlier_one_revokes,
    an_end_closes_streams_and_logins_once,
    an_end_that_no_issuer_saw_counts_at_once_and_is_revoked_later,
    what_an_older_issuer_replaced_does_not_count
);

const UNCHANGED: &str = "revoked the tokens of 0 users";

pub fn time(unix: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(unix)).to_string()
}

/// A licence for Hr.
fn trial(until: impl Into<Value>) -> Value {
    json!({"type": "module", "payment": "completed", "resources": [{"id": 2}], "until": until.into()})
}

/// The plan's directory, in which Globex's only licence is `licence` and the clerk also has `role`.
fn directory(plan: &Plan, licence: Value, role: Value) -> Value {
    let mut directory = plan.directory.clone();
    directory["tenants"][1]["licences"] = json!([licence]);
    directory["tenants"][0]["users"][1]["roles"] = json!(["clerk", role]);
    directory
}

fn ending_at(plan: &Plan, end: u64) -> Value {
    directory(plan, trial(time(end)), json!({"role": "manager", "until": time(end)}))
}

fn with_api_keys(plan: Plan) -> Plan {
    let entry = json!({"kind": "identity", "issuer": format!("{LOGIN_ISSUER}/api-keys"), "audiences": ["erp-api"], "remote": true});
    plan.with_login().issuer(json!({"login": {"api_keys": true}})).filter(json!({"tokens": {"key": entry}}))
}

fn api_key(stack: &Stack, login: &str, role: &str) -> String {
    let request = stack.call("POST /api/auth/api-keys").bearer(login);
    request.json(json!({"name": "k", "roles": [role]})).gets("201").field("key")
}

fn expiry(token: &str) -> u64 {
    part(token, 1)["exp"].as_u64().unwrap()
}

fn an_end_bounds_every_token_and_only_an_earlier_one_revokes(plan: Plan) {
    let mut stack = with_api_keys(plan).with_context().start_issuers();
    let end = now() + 200;
    stack.issuer().import(&ending_at(&stack.plan, end)).ok();
    let (clerk, owner) = (stack.exchange(&stack.log_in("clerk")), stack.exchange(&stack.log_in("owner")));
    let context = stack.context(&clerk.identity, TRADING, RIYADH).grant;
    assert_eq!([&clerk.identity, &clerk.grant, &context, &owner.grant].map(|it| expiry(it)), [end; 4]);
    assert_eq!(part(&owner.grant, 1)["modules"], json!([2]));
    let key_expiry = |role| {
        let queries = json!({"queries": [{"remote": api_key(&stack, &clerk.identity, role)}]});
        let reply = stack.issuer().protocol(&format!("POST {STATUS}")).json(queries).gets("200");
        reply.json()["answers"][0]["claims"]["exp"].as_u64().unwrap()
    };
    assert_eq!(key_expiry("manager"), end);
    assert!(key_expiry("clerk") > end);

    let statuses = || [&clerk, &owner].map(|it| stack.grant_status(&it.grant));
    assert_has(&stack.issuer().import(&ending_at(&stack.plan, end + 1)).ok(), UNCHANGED);
    let for_good = directory(&stack.plan, trial(Value::Null), json!("manager"));
    assert_has(&stack.issuer().import(&for_good).ok(), UNCHANGED);
    assert_eq!(statuses(), ["current"; 2]);
    stack.issuer().import(&ending_at(&stack.plan, end)).ok();
    assert_eq!(statuses(), ["revoked"; 2]);

    let (clerk, owner) = (stack.exchange(&stack.log_in("clerk")), stack.exchange(&stack.log_in("owner")));
    stack.issuer().import(&ending_at(&stack.plan, end - 1)).ok();
    assert_eq!([&clerk, &owner].map(|it| stack.grant_status(&it.grant)), ["revoked"; 2]);
    stack.exchanging(&clerk.identity).gets("498 identity_revoked");

    // A change to a role reaches those who hold it for a time.
    let (login, acme) = (stack.log_in("clerk"), format!("/{ACME}"));
    let mut tenant = stack.issuer().tenants("GET", &acme).gets("200").json();
    let roles = tenant["roles"].as_array_mut().unwrap();
    roles.iter_mut().find(|it| it["name"] == "manager").unwrap()["permissions"] = json!([]);
    stack.issuer().tenants("PUT", &acme).json(tenant).gets("200");
    stack.exchanging(&login).gets("498 identity_revoked");

    let by_place = json!({"role": "accountant", "branch": RIYADH, "until": time(end)});
    let directory = directory(&stack.plan, trial(time(end)), by_place);
    stack.issuer().import(&directory).ok();
    let choosing = merged(stack.plan.issuer.clone(), json!({"id_scope": "tenant", "login": {"select_branch": true}}));
    stack.issuers[0].configure(&stack.plan.folder, &choosing);
    stack.issuers[0].start();
    assert_has(&stack.issuer().import(&directory).ok(), UNCHANGED);
    let branch = stack.log_in("clerk");
    assert_eq!((expiry(&branch), part(&branch, 1)["roles"].take()), (end, json!(["accountant", "clerk"])));
}

fn an_end_closes_streams_and_logins_once(plan: Plan) {
    let rule = json!({"name": "write", "match": {"path": "/api/write"}, "require": [["login", "key"]], "permissions": {"all": ["sales:write"]}});
    let plan = with_api_keys(Plan { replicas: 2, ..plan }).filter(json!({"streams": "until_revoked"}));
    let mut stack = plan.rules(json!([rule])).start();
    let open = |tokens: &Tokens| Stream::open(&stack, Kind::WebSocket, "erp", tokens);
    let bystander = open(&stack.exchange(&stack.log_in("agent")));

    // A slow machine may use the time up before all is open. It then gets twice as long.
    let attempt = |seconds: u64| {
        let directory = ending_at(&stack.plan, now() + seconds);
        stack.issuer().import(&directory).ok();
        let (clerk, owner) = (stack.exchange(&stack.log_in("clerk")), stack.exchange(&stack.log_in("owner")));
        let writes = [&clerk.identity, &api_key(&stack, &clerk.identity, "manager")]
            .map(|bearer| stack.call("/api/write").bearer(bearer));
        for request in writes.iter().chain([&stack.call("/api/hr").by(&owner)]) {
            request.gets("200");
        }
        (directory, writes, [open(&clerk), open(&owner)])
    };
    let in_time = |seconds: u64| {
        let end = now() + seconds;
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| attempt(seconds))) {
            Err(_) if now() >= end => None,
            outcome => Some(outcome.unwrap()),
        }
    };
    let (directory, [by_login, by_key], streams) = [3, 6, 12].into_iter().find_map(in_time).unwrap();
    streams.into_iter().for_each(Stream::until_ended);
    // The filter would allow both 30 s more for clock skew.
    until_within(Duration::from_secs(10), "the role is gone", || {
        by_login.send().verdict() == "498 identity_revoked" && by_key.send().status == 403
    });

    let (clerk, owner) = (stack.exchange(&stack.log_in("clerk")), stack.exchange(&stack.log_in("owner")));
    assert_eq!(part(&clerk.identity, 1)["roles"], json!(["clerk"]));
    assert_eq!(stack.call("/api/hr").by(&owner).send().status, 403);
    assert_has(&stack.issuer().import(&directory).ok(), UNCHANGED);
    let mut tidied = directory.clone();
    tidied["tenants"][0]["users"][1]["roles"] = json!(["clerk"]);
    tidied["tenants"][1]["licences"] = json!([]);
    assert_has(&stack.issuer().import(&tidied).ok(), UNCHANGED);
    assert_eq!([&clerk, &owner].map(|it| stack.grant_status(&it.grant)), ["current"; 2]);
    assert!(bystander.is_open());
    let mut records = stack.issuers.iter_mut().flat_map(|it| it.process().records());
    assert!(records.any(|it| it["event"] == "revoked" && it["by"] == "until" && it["id"] == CLERK));
}

fn an_end_that_no_issuer_saw_counts_at_once_and_is_revoked_later(plan: Plan) {
    let mut stack = plan.with_login().start_issuers();
    stack.issuer().import(&ending_at(&stack.plan, now() + 200)).ok();
    let (clerk, owner) = (stack.exchange(&stack.log_in("clerk")), stack.exchange(&stack.log_in("owner")));
    stack.issuers[0].process().kill();
    // The time passes. While the count of changes is missing, no ending can be committed.
    let passed = format!("SET ends_at = {}", now());
    let edits = format!("UPDATE authz_timed_modules {passed}; UPDATE authz_user_timed_roles {passed}");
    sql(&stack.database(), &format!("{edits}; DELETE FROM authz_imports"));
    stack.issuers[0].start();
    assert_eq!(part(&stack.log_in("clerk"), 1)["roles"], json!(["clerk"]));
    assert_eq!(part(&stack.exchange(&owner.identity).grant, 1)["modules"], json!([]));
    until("the issuer warns", || stack.issuer().log().contains("are not yet ended"));

    sql(&stack.database(), "INSERT INTO authz_imports VALUES (0)");
    until("both are revoked", || [&clerk, &owner].iter().all(|it| stack.grant_status(&it.grant) == "revoked"));
}

fn what_an_older_issuer_replaced_does_not_count(plan: Plan) {
    let stack = plan.with_login().start_issuers();
    stack.issuer().import(&ending_at(&stack.plan, now() + 200)).ok();
    let for_good = format!(
        "SELECT role FROM authz_user_roles WHERE user_id = '{CLERK}'
        UNION ALL SELECT tenant_id FROM authz_modules WHERE tenant_id = '{GLOBEX}'"
    );
    assert_eq!(sql(&stack.database(), &for_good), ["clerk"]);
    sql(&stack.database(), "UPDATE authz_users SET grants_hash = 'older'; UPDATE authz_licences SET licences = '[]'");
    assert_eq!(part(&stack.log_in("clerk"), 1)["roles"], json!(["clerk"]));
    assert_eq!(part(&stack.exchange(&stack.log_in("owner")).grant, 1)["modules"], json!([]));
}

#[test]
fn an_account_with_no_right_to_the_tables_serves_what_is_given_for_good() {
    let postgres = Postgres::start();
    let owner = postgres.url("postgres");
    let plan = Plan::new().with_login().issuer(json!({"directory": {"url": owner}}));
    Replica::new(&plan.folder, &plan.issuer).import(&ending_at(&plan, now() + 200)).ok();
    sql(
        &owner,
        "CREATE ROLE older LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO older;
        REVOKE ALL ON authz_timed_modules, authz_user_timed_roles FROM older",
    );
    let plan = plan.issuer(json!({"directory": {"url": postgres.url("older")}}));
    let stack = Plan { directory: Value::Null, ..plan }.start_issuers();
    assert_eq!(part(&stack.log_in("clerk"), 1)["roles"], json!(["clerk"]));
    let put = |user| stack.issuer().tenants("PUT", &format!("/{ACME}/users/{user}")).json(json!({}));
    put(AGENT).gets("200");
    put(CLERK).gets("503 unavailable");
    assert_has(&stack.issuer().run("doctor", &[], "").out, "nothing with an `until` counts");
}

#[test]
fn an_until_is_read_in_each_form_and_given_back_as_written() {
    let stack = Plan::new().start_issuers();
    let clerk = format!("/{ACME}/users/{CLERK}");
    let put = |roles: Value| stack.issuer().tenants("PUT", &clerk).json(json!({"roles": roles, "branches": [RIYADH]}));
    let stored = |table| sql(&stack.database(), &format!("SELECT CAST(ends_at AS TEXT) FROM {table}"));
    for (written, ends_at) in [
        ("2099-12-31", "4102444800"),
        ("2100-01-01T03:00:00+03:00", "4102444800"),
        ("2099-12-31 18:30:00.999-05:30", "4102444800"),
        ("2020-02-29", "1583020800"),
        ("9999-12-31", "253402300800"),
        ("0001-01-01T00:00:00Z", "0"),
    ] {
        let roles = json!([{"role": "agent", "company": TRADING, "until": written}]);
        put(roles.clone()).gets("200");
        assert_eq!(stack.issuer().tenants("GET", &clerk).gets("200").json()["roles"], roles);
        assert_eq!(stored("authz_user_timed_roles"), [ends_at], "{written}");
    }
    for wrong in json!(["", "2099-02-30", "31/12/2099", "2099-12-31T17:00:00", 20991231, true]).as_array().unwrap() {
        put(json!([{"role": "agent", "until": wrong}])).gets("400 bad_request").says("roles[0].until: expected a date");
        let licensed = directory(&stack.plan, trial(wrong.clone()), json!("agent"));
        assert_has(&stack.issuer().import(&licensed).fails(1), "licences[0].until: expected a date");
    }

    let agent = |until| json!({"role": "agent", "until": until});
    let longest = |roles| put(roles).gets("200").json()["roles"].take();
    assert_eq!(
        longest(json!([agent("2098-01-01"), agent("2099-01-01"), agent("2020-01-01")])),
        json!([agent("2099-01-01")])
    );
    assert_eq!(longest(json!([agent("2020-01-01"), "agent", agent("2099-01-01")])), json!(["agent"]));

    let unquoted =
        shipped("envoy/examples/directory.yaml").replace("payment: pending", "payment: completed, until: 2099-12-31");
    stack.issuer().run("import", &[&stack.plan.folder.write("trial.yaml", unquoted)], "").ok();
    assert_eq!(stored("authz_timed_modules"), ["4102444800"]);
    let acme = stack.issuer().tenants("GET", &format!("/{ACME}")).gets("200").json();
    assert_eq!(acme["licences"][1]["until"], "2099-12-31");
}

#[test]
fn the_openapi_document_has_each_form() {
    let stack = Plan::new().start_issuers();
    let components = call(stack.issuer().internal, "/openapi.json").gets("200").json()["components"].take();
    let fits = |name: &str, item: Value| {
        jsonschema::is_valid(&json!({"$ref": format!("#/components/schemas/{name}"), "components": components}), &item)
    };
    assert!(fits("Licence", trial("2099-12-31")) && !fits("Licence", trial(1)));
    for place in [json!({}), json!({"company": TRADING}), json!({"branch": RIYADH})] {
        assert!(fits("HeldRole", merged(json!({"role": "agent", "until": "2099-12-31"}), place)));
    }
    assert!(!fits("HeldRole", json!({"role": "agent", "until": 1})));
}
