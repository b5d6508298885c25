//! Heartbeats keep answers alive, for only as long as the feed proves that nothing has changed them.

use std::{
    net::TcpListener,
    thread::sleep,
    time::{Duration, Instant},
};

use crate::harness::*;

const REVOKED: &str = "401 token_revoked refresh";
const SIGNED_OUT: &str = "498 identity_revoked";
const UNAVAILABLE: &str = "503 unavailable";
const STALENESS: Duration = Duration::from_secs(1);

pub fn short_lived(plan: Plan) -> Plan {
    plan.filter(json!({"issuer_service": {"max_staleness": "1s", "timeout": "2s"}}))
}

/// The lookups that a request costs after a pause longer than `max_staleness`. It must pass.
pub fn lookups_after_a_pause(stack: &Stack, request: &Call) -> usize {
    request.gets_despite_outages("200");
    let lookups = stack.lookups();
    sleep(STALENESS * 5 / 4);
    request.gets_despite_outages("200");
    stack.lookups() - lookups
}

/// A busy machine can delay a heartbeat, so this tries until one pause costs nothing.
pub fn until_kept_alive(stack: &Stack, request: &Call) {
    request.gets_despite_outages("200");
    stack.warm(request);
    until("an answer outlives max_staleness", || lookups_after_a_pause(stack, request) == 0);
}

fn heartbeat(issuer: &Replica, cursor: &str) -> Option<u64> {
    let reply = issuer.protocol(&format!("{CHANGES}?wait_ms=300&cursor={cursor}")).send();
    assert!(reply.status == 200 || reply.verdict() == UNAVAILABLE, "{reply:?}");
    reply.json()["complete_after_ms"].as_u64()
}

#[test]
fn a_user_who_pauses_costs_no_lookup() {
    let stack = short_lived(Plan::new().with_context().with_login())
        .rules(json!([
            {"name": "erp", "match": {"path": "/erp"}, "require": ["keycloak", "erp"]},
            {"name": "with-context", "match": {"path": "/context"}, "require": ["keycloak", "context"]},
        ]))
        .start();
    let tokens = stack.sign_in(MANAGER);
    until_kept_alive(&stack, &stack.call("/erp").by(&tokens));
    until_kept_alive(&stack, &stack.call("/context").by(&stack.context(&tokens.identity, TRADING, RIYADH)));
    until_kept_alive(&stack, &stack.call("/api/orders").by(&stack.exchange(&stack.log_in("clerk"))));
}

#[test]
fn a_frozen_issuer_a_frozen_redis_and_a_stale_replica_renew_nothing() {
    let mut stack = short_lived(Plan::new()).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    let assert_lapses = || {
        sleep(STALENESS);
        request.gets(UNAVAILABLE);
    };

    until_kept_alive(&stack, &request);
    stack.issuers[0].process().signal("STOP");
    assert_lapses();
    stack.issuers[0].process().signal("CONT");

    // The issuer waits 10 s for Redis, and answers polls meanwhile.
    let (redis, cursor) = (&stack.plan.redis, call_cursor(stack.issuer()));
    until_kept_alive(&stack, &request);
    redis.process.signal("STOP");
    assert_eq!(heartbeat(stack.issuer(), &cursor), None);
    assert_lapses();
    redis.process.signal("CONT");

    until_kept_alive(&stack, &request);
    let silent_master = TcpListener::bind("127.0.0.1:0").unwrap();
    redis.tell(&["CONFIG", "SET", "replica-read-only", "no"]);
    redis.tell(&["REPLICAOF", "127.0.0.1", &silent_master.local_addr().unwrap().port().to_string()]);
    assert_eq!(heartbeat(stack.issuer(), &cursor), None);
    assert_lapses();
}

#[test]
fn a_heartbeat_is_no_later_than_its_reply_and_needs_asking_for() {
    let stack = Plan::new().start_issuers();
    let cursor = call_cursor(stack.issuer());
    until("a heartbeat comes", || {
        let sent = Instant::now();
        heartbeat(stack.issuer(), &cursor)
            .inspect(|after| assert!(*after <= sent.elapsed().as_millis() as u64))
            .is_some()
    });
    stack.issuer().revoke(json!({"user": MANAGER}));
    let news = stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}")).gets("200").json();
    assert!(news["complete_after_ms"].is_null() && news["revoked_ids"].is_null(), "{news}");
}

#[test]
fn a_heartbeat_never_overtakes_a_write() {
    let stack = Plan::new().start_issuers();
    let (mut cursor, mut heartbeats) = (call_cursor(stack.issuer()), 0);
    until("many heartbeats were checked", || {
        // So many that the issuer is still publishing and reading them when the poll arrives.
        let write = "for n = 1, 300 do redis.call('SET', 'erp:token:' .. n, '{}') end";
        stack.plan.redis.tell(&["EVAL", write, "0"]);
        let poll = || stack.issuer().protocol(&format!("{CHANGES}?wait_ms=60&cursor={cursor}")).gets("200").json();
        let changes = poll();
        if changes["complete_after_ms"].is_u64() {
            heartbeats += 1;
            assert_eq!(changes["topics"].as_array().unwrap().len(), 300);
        }
        until("all are told", || poll()["topics"].as_array().unwrap().len() == 300);
        cursor = call_cursor(stack.issuer());
        heartbeats == 20
    });
}

/// The filter keeps an answer for ten minutes here, so only the feed can change the verdict.
#[test]
fn another_programs_write_is_pushed_by_every_server() {
    for server in SERVERS {
        let stack = server.plan(&documented_acl()).with_context().with_login();
        let rule = json!([{"name": "with-context", "match": {"path": "/context"}, "require": ["login", "context"]}]);
        let stack = stack.rules(rule).start();
        let identity = stack.log_in("manager");
        let (erp, context) = (stack.exchange(&identity), stack.context(&identity, TRADING, RIYADH));
        let (other, claim) =
            (stack.exchange(&stack.log_in("clerk")), |token: &str, name: &str| text(&part(token, 1)[name]));
        let third = stack.exchange(&stack.log_in("agent"));
        let writes: [(_, _, &[&str], _); 4] = [
            ("/api/orders", &erp, &["DEL", &format!("erp:token:{MANAGER}")], REVOKED),
            ("/context", &context, &["DEL", &format!("erp:context:{}", claim(&context.grant, "jti"))], REVOKED),
            ("/api/orders", &other, &["SET", &format!("revoked:{}", claim(&other.identity, "jti")), "1"], SIGNED_OUT),
            ("/api/orders", &third, &["DEL", &format!("erp:login:{}", claim(&third.identity, "sid"))], SIGNED_OUT),
        ];
        for (path, tokens, write, verdict) in writes {
            let request = stack.call(path).by(tokens);
            stack.warm(&request);
            stack.plan.redis.tell(write);
            request.soon_gets(verdict);
        }
    }
}

#[test]
fn a_write_that_nobody_tracked_takes_effect_too() {
    let mut stack = Plan::new().start();
    let requests = [MANAGER, CLERK].map(|user| stack.call("/api/orders").by(&stack.sign_in(user)));
    stack.warm(&requests[0]);
    stack.issuers[0].process().kill();
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    stack.issuers[0].start();
    requests[0].soon_gets(REVOKED);

    // The same while only the connections were down.
    stack.warm(&requests[1]);
    stack.issuers[0].process().signal("STOP");
    stack.plan.redis.tell(&["CLIENT", "KILL", "TYPE", "normal"]);
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{CLERK}")]);
    stack.issuers[0].process().signal("CONT");
    requests[1].soon_gets(REVOKED);
}

#[test]
fn where_tracking_is_refused_answers_lapse_and_the_issuer_says_so() {
    let stack = short_lived(Server::Redis7.plan(RELEASED_ACL)).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    stack.warm(&request);
    assert!(lookups_after_a_pause(&stack, &request) > 0);
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    sleep(STALENESS);
    request.gets(REVOKED);
    assert_eq!(stack.issuer().whole_log().matches("Redis refuses client tracking").count(), 1);
    assert_has(&call(stack.issuer().internal, "/metrics").send().body, "\nerp_issuer_redis_tracking 0\n");
}

#[test]
fn an_answer_that_the_feed_cannot_vouch_for_has_its_own_end() {
    let stack = short_lived(Plan::new())
        .rules(json!([{"name": "tenant", "match": {"path": "/register"}, "require": [], "tenant": "required"}]))
        .start();
    let (request, key) = (stack.call("/api/orders").by(&stack.sign_in(MANAGER)), format!("erp:token:{MANAGER}"));
    until_kept_alive(&stack, &request);
    assert!(lookups_after_a_pause(&stack, &stack.call("/register").with("x-tenant", "globex")) > 0);

    // Redis tells of an expiry only when it notices it, which it now does only when the key is read.
    let redis = Redis::start("enable-debug-command yes");
    redis.tell(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]);
    let stack = short_lived(Plan::new()).issuer(json!({"redis": {"url": redis.url()}})).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    stack.warm(&request);
    redis.tell(&["EXPIRE", &key, "3"]);
    let expiry = Instant::now() + Duration::from_secs(3);
    assert_eq!(Traffic::of(&request).after(expiry + STALENESS), [REVOKED]);
}

#[test]
fn a_renewed_identity_token_needs_no_lookup_unless_its_id_was_revoked() {
    let mut stack = Plan::new().start_issuers();
    let (session, issued) = (guid(), now());
    let renewal =
        |stack: &Stack, jti: &str| stack.identity(MANAGER, json!({"sid": session, "jti": jti, "iat": issued}));
    stack.issuers[0].process().kill();
    stack.plan.redis.tell(&["SET", "revoked:before-the-issuer", "1"]);
    stack.issuers[0].start();
    until("it is tracking", || stack.issuer().metric("erp_issuer_redis_tracking") == 1);
    stack.issuer().revoke(json!({"jti": "before-envoy"}));
    stack.start_envoy();

    let request = stack.call("/api/orders").by(&stack.exchange(&renewal(&stack, "first")));
    let renewed = |jti: &str| request.clone().bearer(&renewal(&stack, jti));
    let until_renewal_is_free = || {
        stack.warm(&renewed(&guid()));
        until("a renewed token needs no lookup", || {
            let lookups = stack.lookups();
            renewed(&guid()).gets("200");
            stack.lookups() == lookups
        });
    };
    until_renewal_is_free();
    let cursor = call_cursor(stack.issuer());
    stack.issuer().revoke(json!({"jti": "by-us"}));
    stack.plan.redis.tell(&["SET", "revoked:by-another", "true"]);
    let poll = stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}"));
    until("both are on the feed", || poll.gets("200").json()["topics"].as_array().unwrap().len() == 2);
    for jti in ["before-the-issuer", "before-envoy", "by-us", "by-another"] {
        until_renewal_is_free();
        renewed(jti).gets(SIGNED_OUT);
    }
}

#[test]
fn a_rolling_restart_voids_no_answer() {
    let mut stack = Plan::new().start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    let other = stack.call("/api/orders").by(&stack.sign_in(CLERK));
    stack.warm(&request);
    stack.warm(&other);
    request.gets("200");
    let cursor = call_cursor(stack.issuer());

    let mut spare = Replica::new(&stack.plan.folder, &stack.plan.issuer);
    let replace = |old: &mut Replica, new: &mut Replica| {
        new.start();
        old.process().signal("TERM");
        old.process().wait();
    };
    replace(&mut stack.issuers[0], &mut spare);
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{CLERK}")]);
    replace(&mut spare, &mut stack.issuers[0]);
    until("a heartbeat comes", || heartbeat(stack.issuer(), &cursor).is_some());
    other.soon_gets(REVOKED);

    assert_eq!(stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}")).gets("200").json()["reset"], false);
    let lookups = stack.lookups();
    request.gets("200");
    assert_eq!(stack.lookups(), lookups);
}
