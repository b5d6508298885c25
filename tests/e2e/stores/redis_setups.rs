//! Redis with a password, an ACL user, TLS, Sentinel and Cluster.

use std::time::{Duration, Instant};

use crate::harness::*;

fn on(redis: Value) -> Plan {
    Plan::new().issuer(json!({"redis": {"url": null}})).issuer(json!({"redis": redis}))
}

/// Uses every script, and the stream.
fn assert_works(stack: &Stack) {
    let (tokens, cursor) = (stack.sign_in(MANAGER), call_cursor(stack.issuer()));
    assert_eq!(stack.grant_status(&tokens.grant), "current");
    let refresh = stack.logging_in("clerk").gets("200").field("refreshToken");
    stack.call("POST /api/auth/refresh").json(json!({"refreshToken": refresh})).gets("200");
    stack.issuer().revoke(json!({"user": MANAGER}));
    assert_eq!(stack.grant_status(&tokens.grant), "revoked");
    assert_ne!(stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}")).gets("200").field("cursor"), cursor);
}

#[test]
fn the_released_and_the_documented_acl_work_on_every_server() {
    for server in SERVERS {
        for (acl, tracking) in [(RELEASED_ACL.into(), 0), (documented_acl(), 1)] {
            let stack = server.plan(&acl).with_login().start_issuers();
            assert_works(&stack);
            until(&format!("tracking on {server:?} is {tracking}"), || {
                stack.issuer().metric("erp_issuer_redis_tracking") == tracking
            });
            if tracking == 1 {
                stack.sign_in(CLERK);
                stack.plan.redis.tell(&["DEL", &format!("erp:token:{CLERK}")]);
                until("the ids are listed", || stack.issuer().until_heartbeat()["revoked_ids"].is_string());
                assert_eq!(
                    stack.plan.redis.ask::<Vec<redis::Value>>(&["ACL", "LOG"]).iter().filter(is_ours).count(),
                    0
                );
            }
        }
    }
}

/// The client library names itself with CLIENT SETINFO, and does not mind being refused.
fn is_ours(refusal: &&redis::Value) -> bool {
    !format!("{refusal:?}").contains("client|setinfo") && !format!("{refusal:?}").contains("\"client\"")
}

#[test]
fn a_password_and_the_documented_acl_work() {
    let (acl, user) = acl_user(&documented_acl(), "");
    let redis = Redis::start(&format!("requirepass {}\n{acl}", secret("ERP_MASTER_KEY")));
    assert_works(&on(json!({"url": redis.url(), "password": {"env": "ERP_MASTER_KEY"}})).with_login().start_issuers());
    let user = merged(user, json!({"url": redis.url()}));
    assert_works(&on(user.clone()).with_login().start_issuers());
    assert_works(&on(merged(user.clone(), json!({"layout": "dotnet"}))).with_login().start_issuers());
    assert_never_ready(merged(user, json!({"password": {"env": "ERP_ADMIN_SECRET"}})));
}

fn assert_never_ready(redis: Value) {
    let plan = on(redis);
    let mut replica = Replica::new(&plan.folder, &plan.issuer);
    replica.import(&plan.directory).ok();
    replica.start_until("/healthz");
    replica.admin(json!({"user": MANAGER})).gets("503 unavailable");
    call(replica.internal, "/readyz").gets("503 unavailable");
    assert!(!replica.log().contains(secret("ERP_ADMIN_SECRET")));
}

#[test]
fn tls_works_with_a_private_ca_and_only_with_it() {
    let (files, port) = (certificates(), free_port());
    let (certificate, key) = (files.path("server.pem"), files.path("server.key"));
    let _redis =
        Redis::start(&format!("tls-port {port}\ntls-cert-file {certificate}\ntls-key-file {key}\ntls-auth-clients no"));
    let url = format!("rediss://127.0.0.1:{port}");
    assert_works(&on(json!({"url": url, "ca": {"file": files.path("ca.pem")}})).with_login().start_issuers());
    let other = certificates();
    assert_never_ready(json!({"url": url, "ca": {"file": other.path("ca.pem")}}));
}

#[test]
fn a_sentinel_failover_keeps_tokens_and_revocations() {
    let (acl, user) = acl_user(&documented_acl(), "");
    let mut master = Redis::start(&acl);
    let replica = Redis::start(&format!("{acl}\nreplicaof 127.0.0.1 {}", master.port));
    until("the replica follows", || replica.ask::<String>(&["INFO", "replication"]).contains("master_link_status:up"));
    let sentinel = Redis::start(&format!(
        "sentinel monitor erp 127.0.0.1 {} 1\nsentinel down-after-milliseconds erp 1500\nsentinel failover-timeout erp 3000",
        master.port
    ));
    let stack = on(merged(user, json!({"sentinel": {"master": "erp", "urls": [sentinel.url()]}, "timeout": "1s"})))
        .filter(json!({"issuer_service": {"max_staleness": "1s"}}))
        .start();
    let valid = Traffic::of(&stack.call("/api/orders").by(&stack.sign_in(MANAGER)));
    let revoked = Traffic::of(&stack.call("/api/orders").by(&stack.sign_in(CLERK)));
    stack.issuer().revoke(json!({"user": CLERK}));
    let dead = Instant::now() + Duration::from_secs(1);
    until("the replica has it", || replica.ask::<bool>(&["EXISTS", &format!("erp:revoked:user:{CLERK}")]));
    until("the sentinel knows the replica", || sentinel.process.log().contains("+slave"));

    master.process.kill();
    until("the replica is the master", || sentinel.process.log().contains("+switch-master"));
    stack.exchanging(&stack.identity(AGENT, json!({}))).soon_gets("200");
    valid.until("200");
    assert!(valid.verdicts().iter().all(|it| it == "200" || it == "503 unavailable"), "{:?}", valid.verdicts());
    revoked.assert_refused_after(dead, "401 token_revoked refresh");
    stack.issuer().revoke(json!({"user": MANAGER}));
    valid.until("401 token_revoked refresh");
}

#[test]
fn a_cluster_of_three_works_from_any_node() {
    let (acl, user) = acl_user(RELEASED_ACL, "{erp-authz}:");
    let buses = [(); 3].map(|()| free_port());
    let nodes = buses.map(|bus| Redis::start(&format!("{acl}\ncluster-enabled yes\ncluster-port {bus}")));
    for (node, [first, last]) in nodes.iter().zip([["0", "5000"], ["5001", "11000"], ["11001", "16383"]]) {
        node.tell(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
        node.tell(&["CLUSTER", "MEET", "127.0.0.1", &nodes[0].port.to_string(), &buses[0].to_string()]);
    }
    until("the cluster has formed", || {
        nodes.iter().all(|node| node.ask::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok"))
    });
    for node in &nodes {
        assert_works(&on(merged(user.clone(), json!({"cluster": [node.url()]}))).with_login().start_issuers());
    }
    let stack = on(json!({"cluster": nodes.each_ref().map(Redis::url)})).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(CLERK));
    stack.warm(&request);
    stack.issuer().revoke(json!({"tenant": ACME}));
    request.soon_gets("401 token_revoked refresh");
}

#[test]
fn sentinels_database_is_a_setting_and_a_number_in_an_address_gets_a_warning() {
    let plan = Plan::new();
    let sentinel = Redis::start(&format!("sentinel monitor erp 127.0.0.1 {} 1", plan.redis.port));
    let settings = json!({"master": "erp", "urls": [format!("{}/3", sentinel.url())]});
    let mut stack = plan.issuer(json!({"redis": {"url": null, "sentinel": settings}})).start_issuers();
    for (database, warns) in [(Value::Null, true), (json!(3), false)] {
        let config = merged(stack.plan.issuer.clone(), json!({"redis": {"sentinel": {"database": database}}}));
        stack.issuers[0].configure(&stack.plan.folder, &config);
        stack.issuers[0].start();
        stack.sign_in(MANAGER);
        assert_eq!(stack.plan.redis.ask::<String>(&["INFO", "keyspace"]).contains("db3:"), !warns);
        for said in [stack.issuer().run("doctor", &[], "").ok(), tool(&["check", &stack.issuer().file]).ok()] {
            assert_eq!(said.contains("names database 3"), warns, "{said}");
        }
    }
}
