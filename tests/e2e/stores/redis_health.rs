//! A Redis that is full, that may evict, or whose clock has jumped.

use crate::harness::*;

const UNAVAILABLE: &str = "503 unavailable";
const SIGNED_OUT: &str = "498 identity_revoked";

#[test]
fn revocations_get_through_a_full_redis_and_nothing_else_grows_it() {
    for (server, layout) in SERVERS.into_iter().zip(["native", "dotnet", "native"]) {
        let plan = server.plan(&documented_acl()).with_login().issuer(json!({"redis": {"layout": layout}}));
        let policies = json!({"rate_limits": {"policies": {"p": {"limit": 9, "window": "1h", "per": "user"}}}});
        let stack = plan.issuer(policies).start_issuers();
        let (issuer, redis) = (stack.issuer(), &stack.plan.redis);
        let [leaving, kicked, own, staying] = ["clerk", "agent", "manager", "manager"].map(|name| stack.log_in(name));
        let refresh = json!({"refreshToken": stack.logging_in("clerk").gets("200").field("refreshToken")});
        let grants = [stack.exchange(&leaving), stack.exchange(&kicked), stack.exchange(&own), stack.sign_in(OWNER)];

        redis.tell(&["CONFIG", "SET", "maxmemory", "1"]);
        until("the gauge is up", || issuer.metric("erp_issuer_redis_refusing_writes") == 1);
        until("it is logged", || issuer.log().contains("Redis refuses writes"));
        let keys = redis.ask::<usize>(&["DBSIZE"]);
        stack.logging_in("nobody").gets(UNAVAILABLE);
        stack.exchanging(&staying).gets(UNAVAILABLE);
        stack.call("POST /api/auth/refresh").json(refresh).gets(UNAVAILABLE);
        issuer.protocol("POST /internal/v1/limit").json(json!({"policy": "p", "user": "u"})).gets(UNAVAILABLE);
        assert_eq!(redis.ask::<usize>(&["DBSIZE"]), keys, "{server:?}");

        assert!(grants.iter().all(|it| stack.grant_status(&it.grant) == "current"));
        stack.call("POST /api/auth/logout").bearer(&leaving).gets("204");
        issuer.revoke(json!({"session": part(&kicked, 1)["sid"]}));
        assert!(stack.call("POST /api/erp/revoke-token").bearer(&own).send().status < 300);
        issuer.revoke(json!({"tenant": GLOBEX}));
        assert!(grants.iter().all(|it| stack.grant_status(&it.grant) == "revoked"));
        call(issuer.internal, "/readyz").gets("200");
        issuer.until_heartbeat();

        redis.tell(&["CONFIG", "SET", "maxmemory", "0"]);
        stack.exchange(&staying);
        until("the gauge is down", || issuer.metric("erp_issuer_redis_refusing_writes") == 0);
    }
}

#[test]
fn an_eviction_policy_is_reported_at_the_start_and_when_it_changes() {
    at_once(SERVERS.len(), |n| {
        let plan = SERVERS[n].plan(&documented_acl());
        plan.redis.tell(&["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
        let stack = plan.start_issuers();
        until("it is logged", || stack.issuer().log().contains("Redis may evict revocations"));
        until("the gauge shows it", || stack.issuer().metric("erp_issuer_redis_may_evict") == 1);
        stack.plan.redis.tell(&["CONFIG", "SET", "maxmemory-policy", "noeviction"]);
        until("the gauge is down", || stack.issuer().metric("erp_issuer_redis_may_evict") == 0);
    });
}

#[test]
fn after_a_clock_jump_a_revoked_user_can_sign_in_and_nothing_is_revived() {
    for server in SERVERS {
        let stack = server.plan(&documented_acl()).start_issuers();
        let (issuer, redis) = (stack.issuer(), &stack.plan.redis);
        let issued_at = |user: &str, time: u64| stack.exchanging(&stack.identity(user, json!({"iat": time})));
        // What a moment an hour ahead leaves behind: the clock, and a revocation that was made in it.
        let ahead = ((now() + 3600) * 1_000_000).to_string();
        redis.tell(&["HSET", "erp:clock", "now", &ahead]);
        redis.tell(&["SET", &format!("erp:revoked:identity:user:{CLERK}"), &ahead]);
        until("the gauge shows it", || issuer.metric("erp_issuer_redis_clock_ahead_seconds") > 3000);

        let (old, before) = (stack.sign_in(MANAGER), now());
        issuer.revoke(json!({"user": MANAGER, "identity": true}));
        issued_at(MANAGER, now() + 1).gets("200");
        issued_at(MANAGER, before).gets(SIGNED_OUT);
        assert_eq!(stack.grant_status(&old.grant), "revoked");

        // That revocation is known only to be no later than the first time that it is read.
        issued_at(CLERK, before).gets(SIGNED_OUT);
        let between = now() + 1;
        issued_at(CLERK, between).gets("200");
        issued_at(CLERK, before).gets(SIGNED_OUT);

        // A released issuer's later mark has no date, and the earlier date does not pass for one.
        let later = redis.ask::<u64>(&["HINCRBY", "erp:clock", "now", "1"]).to_string();
        redis.tell(&["SET", &format!("erp:revoked:identity:user:{CLERK}"), &later]);
        issued_at(CLERK, between).gets(SIGNED_OUT);
    }
}
