//! Two deployments that were given the same Redis, and a managed Redis that has no ROLE command.

use crate::harness::*;

#[test]
fn stagings_refresh_tokens_give_nothing_in_production_and_doctor_warns() {
    let production = Plan::new().with_login().start_issuers();
    let doctor = || production.issuer().run("doctor", &[], "").ok();
    assert!(!doctor().contains("instance_name"));
    let other =
        json!({"redis": {"url": production.plan.redis.url()}, "login": {"issuer": "https://staging.example.com"}});
    let staging = Plan::new().with_login().issuer(other).start_issuers();

    let body = json!({"refreshToken": staging.logging_in("manager").gets("200").field("refreshToken")});
    production.call("POST /api/auth/refresh").json(body.clone()).gets("401 refresh_invalid");
    staging.call("POST /api/auth/refresh").json(body).gets("200");
    assert_has(&doctor(), "warning  redis prefix: another deployment (login.issuer https://staging.example.com)");
}

#[test]
fn without_role_a_revocation_is_confirmed_by_wait() {
    for hidden in ["rename-command ROLE \"\"", "rename-command ROLE \"\"\nrename-command INFO \"\""] {
        let (redis, replica) = (Redis::start(hidden), Redis::start(""));
        replica.follow(redis.port);
        let settings = json!({"redis": {"url": redis.url(), "on_unconfirmed": "refuse"}});
        let stack = Plan { redis, ..Plan::new() }.issuer(settings).start_issuers();
        let revoking = |jti: &str| stack.issuer().admin(json!({"jti": jti}));

        revoking("first").gets_despite_outages("204");
        assert!(replica.ask::<bool>(&["EXISTS", "revoked:first"]));
        replica.process.signal("STOP");
        revoking("second").gets("503 unavailable");
        assert!(stack.issuer().metric("erp_issuer_unconfirmed_writes_total") >= 1);
        replica.process.signal("CONT");
        revoking("second").gets_despite_outages("204");
    }
}
