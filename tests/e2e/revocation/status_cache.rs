//! Lookups, the status cache, and the feed that empties it.

use std::time::{Duration, Instant};

use crate::harness::*;

const REVOKED: &str = "401 token_revoked refresh";

#[test]
fn one_lookup_covers_both_tokens_and_the_warm_path_makes_none() {
    let stack = Plan::new().start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    request.gets("200");
    let asked: Value = serde_json::from_slice(&stack.relay.seen(STATUS)[0].body).unwrap();
    assert!(asked["queries"][0]["identity"].is_object() && asked["queries"][0]["grant"].is_object(), "{asked}");
    assert!(!asked.to_string().contains("eyJ"));

    stack.warm(&request);
    let (lookups, envoy) = (stack.lookups(), stack.envoy());
    (0..50).for_each(|_| drop(request.gets("200")));
    stack.call("/health").gets("200");
    until("all are counted", || envoy.metric("decisions.rule.health.code.allowed") == 1);
    assert_eq!(stack.lookups(), lookups);
    assert!(envoy.metric("status_cache_hits") >= 50);
    // One for each token, and one more if the request came before the keys.
    assert!(envoy.metric("token_verifications") <= 3);
}

#[test]
fn no_staleness_asks_on_every_request() {
    let stack = Plan::new().filter(json!({"issuer_service": {"max_staleness": "0s"}})).start();
    stack.relay.answer(CHANGES, 503, "");
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    (0..5).for_each(|_| drop(request.gets("200")));
    assert_eq!(stack.lookups(), 5);
    stack.issuer().revoke(json!({"user": MANAGER}));
    request.gets(REVOKED);
}

#[test]
fn a_new_token_is_never_refused_from_the_cache() {
    let stack = Plan::new().start();
    stack.relay.answer(CHANGES, 503, "");
    let identity = stack.identity(MANAGER, json!({}));
    for _ in 0..3 {
        let (used, unused) = (stack.exchange(&identity), stack.exchange(&identity));
        stack.call("/api/orders").by(&used).gets("200 refresh");
        stack.issuer().revoke(json!({"user": MANAGER}));
        stack.call("/api/orders").by(&unused).gets(REVOKED);
    }
}

#[test]
fn misses_share_a_lookup_and_one_who_hangs_up_strands_nobody() {
    let stack = Plan::new().start();
    stack.relay.answer(CHANGES, 503, "");
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    stack.relay.hold(STATUS);
    let first = request.open().unwrap();
    stack.relay.until_holding(1);
    let others: Vec<_> = (0..10).map(|_| request.open().unwrap()).collect();
    until("all wait", || stack.envoy().metric("waiting_requests") == 11);
    drop(first);
    until("the first has left", || stack.envoy().metric("waiting_requests") == 10);
    stack.relay.release();
    others.into_iter().for_each(|other| drop(other.reply().is("200")));
    assert_eq!(stack.lookups(), 1);
}

#[test]
fn lookups_share_callouts_while_the_issuer_is_busy_and_each_gets_its_own_answer() {
    let stack = Plan::new().start();
    let (good, revoked) = (stack.sign_in(MANAGER), stack.sign_in(CLERK));
    stack.issuer().revoke(json!({"user": CLERK}));
    stack.warm(&stack.call("/api/orders").by(&good));
    let (lookups, callouts) = (stack.lookups(), stack.relay.seen(STATUS).len());
    let kinds = [(&good, MANAGER, "200"), (&revoked, CLERK, REVOKED)].into_iter().cycle().take(60);
    let requests: Vec<_> = kinds
        .map(|(tokens, user, verdict)| {
            (stack.call("/api/orders").by(tokens).bearer(&stack.identity(user, json!({}))), verdict)
        })
        .collect();

    stack.relay.hold(STATUS);
    let waiting: Vec<_> = requests.iter().map(|(request, verdict)| (request.open().unwrap(), verdict)).collect();
    until("none waits for an answer to another", || stack.lookups() == lookups + 60);
    stack.relay.release();
    waiting.into_iter().for_each(|(request, verdict)| drop(request.reply().is(verdict)));
    assert!(stack.relay.seen(STATUS).len() - callouts < 40);
}

#[test]
fn too_many_waiting_requests_get_503_even_where_an_outage_is_waived() {
    let stack = Plan::new().filter(json!({"on_unavailable": "allow"})).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER)).with("x-padding", vec![b'x'; 64 << 10]);
    stack.relay.hold(STATUS);
    let waiting: Vec<_> = (0..70).map(|_| request.open().unwrap()).collect();
    until("some are refused", || stack.envoy().metric("decisions.rule.rest.code.unavailable") > 0);
    assert!(stack.envoy().metric("waiting_requests") <= 48 && stack.service.seen("/").is_empty());
    stack.relay.release();
    assert!(waiting.into_iter().map(Open::reply).any(|reply| reply.status == 200));
}

#[test]
fn an_answer_in_use_is_refreshed_before_it_lapses() {
    // With heartbeats it would never lapse.
    let stack = Server::Redis7.plan(RELEASED_ACL).filter(json!({"issuer_service": {"max_staleness": "4s"}})).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    stack.warm(&request);
    let lookups = stack.lookups();
    let traffic = Traffic::of(&request);
    until("it was refreshed twice", || stack.lookups() >= lookups + 2);
    // A lookup that a request waits for carries that request's id.
    assert!(stack.relay.seen(STATUS)[lookups..].iter().all(|it| !it.headers.contains_key("x-request-id")));
    assert_eq!(traffic.verdicts(), ["200"]);
}

#[test]
fn a_revocation_reaches_every_worker_through_any_replica() {
    let stack = Plan { replicas: 2, workers: 2, ..Plan::new() }.start();
    for replica in &stack.issuers {
        let traffic = Traffic::of(&stack.call("/api/orders").by(&stack.sign_in(MANAGER)));
        let hits = stack.envoy().metric("status_cache_hits");
        until("both workers have it cached", || {
            stack.envoy().metric("feed_connected") == 2 && stack.envoy().metric("status_cache_hits") > hits + 40
        });
        replica.revoke(json!({"user": MANAGER}));
        until("no worker passes it", || (0..5).all(|_| traffic.after(Instant::now()) == [REVOKED]));
    }
}

#[test]
fn an_answer_that_a_revocation_overtook_is_not_cached() {
    let stack = Plan::new().start();
    let other = stack.call("/api/orders").by(&stack.sign_in(OWNER));
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    stack.warm(&other);

    stack.relay.hold(STATUS);
    let early = request.open().unwrap();
    stack.relay.until_holding(1);
    let before = call_cursor(stack.issuer());
    stack.issuer().revoke(json!({"user": MANAGER}));
    until("the issuer has read it", || call_cursor(stack.issuer()) != before);
    stack.warm(&other);
    let late = request.open().unwrap();
    until("both wait", || stack.envoy().metric("waiting_requests") == 2);
    stack.relay.release();

    // This one came before the revocation, and the answer was its own.
    early.reply().is("200");
    late.reply().is(REVOKED);
    request.gets(REVOKED);
}

#[test]
fn a_gap_in_the_feed_drops_the_whole_cache() {
    // Tracking would tell of the deletion by itself.
    let stack = Server::Redis7.plan(RELEASED_ACL).start();
    let (issuer, redis) = (stack.issuer(), &stack.plan.redis);
    let gaps: [&[&str]; 2] = [
        // An event that was trimmed away before anyone read it.
        &["EVAL", "redis.call('HINCRBY', 'erp:clock', 'head', 1)", "0"],
        &["FLUSHALL"],
    ];
    for gap in gaps {
        let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
        stack.warm(&request);
        request.gets("200");
        redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
        redis.tell(gap);
        issuer.revoke(json!({"jti": "unrelated"}));
        request.soon_gets(REVOKED);
    }
}

#[test]
fn a_cursor_is_good_on_any_replica_and_the_stream_is_bounded() {
    let mut stack = Plan { replicas: 2, ..Plan::new() }.start_issuers();
    let poll =
        |replica: &Replica, cursor: &str| replica.protocol(&format!("{CHANGES}?cursor={cursor}")).gets("200").json();
    let cursor = call_cursor(stack.issuer());
    stack.issuer().revoke(json!({"user": MANAGER}));
    stack.issuers[1].start();
    let news = poll(&stack.issuers[1], &cursor);
    assert_eq!((&news["reset"], news["topics"].as_array().unwrap().len()), (&json!(false), 1));
    until("the replicas agree", || poll(stack.issuer(), &cursor) == poll(&stack.issuers[1], &cursor));

    let mut directory = sample_directory();
    directory["tenants"][0]["users"] = Value::from_iter((0..11_000).map(|_| json!({"id": guid()})));
    stack.issuer().import(&directory).ok();
    assert_has(&stack.issuer().import(&sample_directory()).ok(), "revoked the tokens of 11000 users");
    assert!((10_000..10_500).contains(&stack.plan.redis.ask::<usize>(&["XLEN", "erp:feed"])));
    until("the old cursor is too far behind", || poll(stack.issuer(), &cursor)["reset"] == true);
}

#[test]
fn without_the_feed_staleness_is_still_bounded_and_polls_back_off() {
    let stack = Plan::new().filter(json!({"issuer_service": {"max_staleness": "2s"}})).start();
    stack.relay.answer(CHANGES, 503, "");
    let (request, began) = (stack.call("/api/orders").by(&stack.sign_in(MANAGER)), Instant::now());
    let traffic = Traffic::of(&request);
    traffic.until("200");
    stack.issuer().revoke(json!({"user": MANAGER}));
    assert_eq!(traffic.after(Instant::now() + Duration::from_secs(2)), [REVOKED]);
    until("it shows", || stack.envoy().metric("feed_disconnected") == 1);
    assert!(stack.relay.seen(CHANGES).len() as u64 <= 7 + began.elapsed().as_secs());
    stack.relay.mend();
    until("the feed is back", || stack.envoy().metric("feed_connected") == 1);
}

#[test]
fn grace_counts_only_while_the_issuer_is_unreachable() {
    let stack = Plan::new().filter(json!({"issuer_service": {"max_staleness": "500ms", "grace": "5s"}})).start();
    stack.relay.answer(CHANGES, 503, "");
    let revoked = Traffic::of(&stack.call("/api/orders").by(&stack.sign_in(CLERK)));
    let kept = Traffic::of(&stack.call("/api/orders").by(&stack.sign_in(MANAGER)));
    revoked.until("200");
    kept.until("200");
    stack.issuer().revoke(json!({"user": CLERK}));
    assert_eq!(revoked.after(Instant::now() + Duration::from_millis(500)), [REVOKED]);

    stack.relay.answer(STATUS, 500, "");
    let down = Instant::now();
    assert_eq!(kept.after(down + Duration::from_secs(1))[0], "200");
    assert_eq!(kept.after(down + Duration::from_millis(5500)), ["503 unavailable"]);
    let verdicts = revoked.after(down);
    assert!(verdicts.iter().all(|it| it == REVOKED || it == "503 unavailable"), "{verdicts:?}");
}

fn alone() -> Value {
    json!([{"name": "alone", "match": {"path": "/alone"}, "require": ["keycloak"]}])
}

#[test]
fn in_an_outage_a_token_that_was_refused_is_refused_with_any_partner() {
    let stack = Plan::new().filter(json!({"on_unavailable": "allow"})).rules(alone()).start();
    let (signed_out, withdrawn) = (stack.exchange(&stack.identity(MANAGER, json!({"sid": "s"}))), stack.sign_in(CLERK));
    let other_grant = stack.sign_in(MANAGER);
    stack.issuer().revoke(json!({"session": "s"}));
    stack.issuer().revoke(json!({"user": CLERK}));
    let orders = |tokens: &Tokens| stack.call("/api/orders").by(tokens);
    orders(&signed_out).gets("498 identity_revoked");
    orders(&withdrawn).gets("401 token_revoked refresh");
    stack.relay.answer("/internal", 500, "");
    orders(&other_grant).bearer(&signed_out.identity).gets("498 identity_revoked");
    stack.call("/alone").bearer(&signed_out.identity).gets("498 identity_revoked");
    orders(&withdrawn).bearer(&stack.identity(CLERK, json!({}))).gets("401 token_revoked refresh");
    orders(&other_grant).gets("200");
}
