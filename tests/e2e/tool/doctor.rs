//! `erp-issuer doctor`, on Redis, the directory and the providers.

use crate::harness::*;

/// The severity and message of the finding whose subject starts so. Also holds the exit code to the findings.
fn finding(plan: &Plan, patch: Value, subject: &str) -> String {
    let done = Replica::new(&plan.folder, &merged(plan.issuer.clone(), patch)).run("doctor", &["--json"], "");
    let report = yaml(&done.out);
    let findings = report["findings"].as_array().unwrap();
    let sound = findings.iter().all(|it| it["severity"] != "fault");
    assert_eq!((done.code, &report["ok"]), (i32::from(!sound), &json!(sound)));
    let found = findings.iter().find(|it| text(&it["subject"]).starts_with(subject)).expect(subject);
    format!("{}: {}", text(&found["severity"]), text(&found["message"]))
}

#[test]
fn the_doctor_names_each_fault_of_the_directory_and_the_providers() {
    let plan = Plan::new();
    assert_has(&finding(&plan, json!({}), "directory schema"), "fault: the database has no directory; run");
    assert!(!std::path::Path::new(&plan.folder.path("directory.db")).exists());
    let issuer = Replica::new(&plan.folder, &plan.issuer);
    issuer.import(&plan.directory).ok();
    assert_has(&finding(&plan, json!({}), "provider"), "warning: its JWKS has keys that cannot be used");
    plan.provider.mock.answer(CERTS, 200, json!({"keys": [plan.provider.key.jwk()]}));
    let said = issuer.run("doctor", &[], "").ok();
    assert_has(&said, "ok       directory content: 2 tenants and 4 users");
    assert_has(&said, &format!("ok       provider {}: usable keys: 1", plan.provider.issuer()));

    let queries = json!({"directory": {"queries": {
        "branches": "SELECT 1 FROM absent WHERE $1 = ''",
        "modules": "SELECT module FROM authz_modules WHERE tenant_id = $1",
        "user": "SELECT id, tenant_id FROM authz_users WHERE id = $1",
    }}});
    let down = json!({"directory": {"url": format!("postgres://me:hunter2@127.0.0.1:{}/erp", free_port()), "timeout": "100ms"}});
    let endpoint = Mock::service();
    endpoint.answer("/grants", 401, "");
    for (patch, subject, expected) in [
        (queries.clone(), "directory.queries.branches", "no such table: absent"),
        (queries.clone(), "directory.queries.modules", "ok: "),
        (queries, "directory.queries.user", "fault: it must give 1 columns, and gives 2"),
        (down, "directory schema", "check that the database is up"),
        (
            json!({"directory": {"url": endpoint.url("/grants")}}),
            "directory endpoint",
            "fault: the reply's status is 401",
        ),
        (json!({"erp_token": {"expiri": "1h"}}), "configuration", "unknown key `expiri`"),
    ] {
        let said = finding(&plan, patch, subject);
        assert_has(&said, expected);
        assert!(!said.contains("hunter2"));
    }

    plan.provider.publish(&[]);
    assert_has(&finding(&plan, json!({}), "provider"), "fault: its JWKS has no usable key");
    plan.provider.mock.answer(CERTS, 500, "");
    assert_has(&finding(&plan, json!({}), "provider"), "fault: its keys cannot be fetched: the reply's status is 500");
}

#[test]
fn the_doctor_names_each_fault_of_redis() {
    for (server, version) in SERVERS.into_iter().zip(["ok: Redis 6.2", "ok: Redis ", "ok: Valkey 9"]) {
        let plan = server.plan(&documented_acl());
        let says = |subject: &str, expected: &str| {
            assert_has(&finding(&plan, json!({}), &format!("redis {subject}")), expected);
        };
        let set = |name: &str, value: &str| plan.redis.tell(&["CONFIG", "SET", name, value]);
        let allow = |rule: &str| plan.redis.tell(&["ACL", "SETUSER", "erp-authz", rule]);
        says("version", version);
        says("persistence", "warning: a restart forgets");
        set("appendonly", "yes");
        let said = Replica::new(&plan.folder, &plan.issuer).run("doctor", &[], "").out;
        assert_eq!(said.lines().filter(|line| line.starts_with("ok       redis ")).count(), 7, "{said}");
        assert_eq!(plan.redis.ask::<Vec<String>>(&["KEYS", "*"]), ["erp:clock"]);

        set("maxmemory-policy", "volatile-lru");
        says("eviction", "fault: volatile-lru can evict a revocation");
        plan.redis.tell(&["HSET", "erp:clock", "now", &((now() + 3600) * 1_000_000).to_string()]);
        says("clock", "warning: Redis's time has stepped back by 3");
        ["-client", "-scan", "-info"].into_iter().for_each(allow);
        says("client tracking", "warning: filters must ask again");
        says("acl", "without +scan, each renewed identity token costs a lookup");
        says("eviction", "warning: unknown; allow the command INFO");
        allow("-xadd");
        says("acl", "fault: the user needs +xadd");
        set("maxmemory", "1");
        says("role", "fault: the master refuses writes");
        let master = server.start("");
        plan.redis.tell(&["REPLICAOF", "127.0.0.1", &master.port.to_string()]);
        says("role", "fault: this Redis server is not the master");
        let wrong_login = json!({"redis": {"password": {"env": "ERP_ADMIN_SECRET"}}});
        assert_has(&finding(&plan, wrong_login, "redis role"), "check the address, the login and `ca`");
    }
}
