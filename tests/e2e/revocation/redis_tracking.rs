//! How much the issuers publish of what Redis tells them, and what they do when it tells them nothing.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use super::heartbeat::short_lived;
use crate::harness::*;

fn with_issuers(replicas: usize) -> Stack {
    let stack = Plan { replicas, ..Plan::new() }.start_issuers();
    settle(&stack);
    stack
}

/// After this, every issuer has published all that it will of the writes so far.
fn settle(stack: &Stack) {
    stack.issuers.iter().for_each(|it| drop(it.until_heartbeat()));
}

fn since(issuer: &Replica, cursor: &str) -> Value {
    issuer.protocol(&format!("{CHANGES}?wait_ms=300&cursor={cursor}")).gets("200").json()
}

#[test]
fn a_change_is_published_twice_at_most_by_any_number_of_issuers() {
    let stack = with_issuers(4);
    let events = |change: &dyn Fn()| {
        let length = || stack.plan.redis.ask::<usize>(&["XLEN", "erp:feed"]);
        let before = length();
        change();
        settle(&stack);
        length() - before
    };
    assert_eq!(events(&|| drop(stack.sign_in(MANAGER))), 2);
    assert_eq!(events(&|| stack.issuer().revoke(json!({"user": MANAGER}))), 2);
    assert_eq!(events(&|| stack.issuer().revoke(json!({"session": "one"}))), 2);
    assert_eq!(events(&|| stack.plan.redis.tell(&["SET", "revoked:by-another", "1"])), 1);
    let mut tenant = stack.issuer().tenants("GET", &format!("/{ACME}")).gets("200").json();
    tenant["licences"] = json!([]);
    assert_eq!(
        events(&|| drop(stack.issuer().tenants("PUT", &format!("/{ACME}")).json(tenant.clone()).gets("200"))),
        2
    );
}

#[test]
fn when_the_publisher_freezes_another_issuer_goes_on_without_a_gap() {
    let mut stack = with_issuers(2);
    for frozen in [0, 1, 0] {
        // With the other one frozen, this one must publish.
        let cursor = call_cursor(&stack.issuers[1 - frozen]);
        stack.issuers[frozen].process().signal("STOP");
        stack.plan.redis.tell(&["SET", &format!("revoked:{}", guid()), "1"]);
        until("the write is told", || since(&stack.issuers[1 - frozen], &cursor)["topics"] != json!([]));
        assert_eq!(since(&stack.issuers[1 - frozen], &cursor)["reset"], false);
        stack.issuers[frozen].process().signal("CONT");
        settle(&stack);
    }
}

#[test]
fn a_mark_that_another_program_puts_back_is_published_again() {
    let (stack, key) = (with_issuers(1), "erp:revoked:session:one");
    stack.issuer().revoke(json!({"session": "one"}));
    let mark: String = stack.plan.redis.ask(&["GET", key]);
    let before = call_cursor(stack.issuer());
    stack.plan.redis.tell(&["DEL", key]);
    let cursor = text(&since(stack.issuer(), &before)["cursor"]);
    stack.plan.redis.tell(&["SET", key, &mark]);
    until("it is told", || since(stack.issuer(), &cursor)["topics"] != json!([]));
}

#[test]
fn emptying_another_database_voids_nothing_and_emptying_ours_voids_all() {
    let stack = with_issuers(1);
    let cursor = call_cursor(stack.issuer());
    stack.plan.redis.tell(&[
        "EVAL",
        "redis.call('SELECT', 3); redis.call('SET', 'theirs', 1); redis.call('FLUSHDB')",
        "0",
    ]);
    settle(&stack);
    assert_eq!(call_cursor(stack.issuer()), cursor);
    stack.plan.redis.tell(&["FLUSHDB"]);
    until("the filters are reset", || since(stack.issuer(), &cursor)["reset"] == true);
}

#[test]
fn a_steady_stream_of_foreign_revocations_wakes_a_filter_ten_times_a_second_at_most() {
    let (stack, is_done) = (with_issuers(2), AtomicBool::new(false));
    // The first issuer to start is the publisher, so this one has to wait for it.
    let standby = &stack.issuers[1];
    let (mut cursor, began, mut polls, mut heartbeats, mut topics) = (call_cursor(standby), Instant::now(), 0, 0, 0);
    thread::scope(|scope| {
        scope.spawn(|| {
            for n in 0..300 {
                stack.plan.redis.tell(&["SET", &format!("revoked:{n}"), "1"]);
                thread::sleep(Duration::from_millis(10));
            }
            is_done.store(true, Ordering::SeqCst);
        });
        until("all are told", || {
            while !is_done.load(Ordering::SeqCst) || topics < 300 && began.elapsed() < Duration::from_secs(60) {
                let changes = since(standby, &cursor);
                (cursor, polls) = (text(&changes["cursor"]), polls + 1);
                heartbeats += usize::from(changes["complete_after_ms"].is_u64());
                topics += changes["topics"].as_array().unwrap().len();
            }
            topics >= 300
        });
    });
    assert!(heartbeats * 8 >= polls as usize, "{heartbeats} heartbeats in {polls} polls");
    // Each issuer may spend its burst.
    assert!(polls <= 25 + 11 * began.elapsed().as_millis() / 1000, "{polls} polls");
}

#[test]
fn an_issuer_that_nobody_calls_leaves_redis_alone_and_still_tells_of_the_next_write() {
    let stack = with_issuers(1);
    let cursor = call_cursor(stack.issuer());
    let calls = || -> u64 {
        let stats: String = stack.plan.redis.ask(&["INFO", "commandstats"]);
        let of = |name| stats.split_once(&format!("cmdstat_{name}:calls="))?.1.split(',').next()?.parse::<u64>().ok();
        of("evalsha").unwrap() + of("xread").unwrap()
    };
    let (began, before) = (Instant::now(), calls());
    thread::sleep(Duration::from_secs(6));
    // Each periodic check runs once more after the last request, and then every ten seconds.
    let made = calls() - before;
    assert!(made <= 9 + began.elapsed().as_secs(), "{made} calls");

    let events = || stack.plan.redis.ask::<usize>(&["XLEN", "erp:feed"]);
    // The round for the first write starts a rest, so only Redis's push can publish the second in time.
    for key in ["revoked:first", "revoked:second"] {
        let before = events();
        stack.plan.redis.tell(&["SET", key, "1"]);
        until_within(Duration::from_secs(8), "it is published with no poll open", || events() > before);
    }
    let changes = since(stack.issuer(), &cursor);
    assert_eq!((changes["topics"].as_array().unwrap().len(), &changes["reset"]), (2, &json!(false)));
}

#[test]
fn a_long_read_of_the_feed_that_hangs_is_given_up_once_a_round_has_seen_more() {
    static HAS_HUNG: AtomicBool = AtomicBool::new(false);
    let plan = Plan::new();
    let port = proxy(plan.redis.port, |sent| {
        let is_long_read = has(sent, "BLOCK\r\n$5\r\n");
        HAS_HUNG.fetch_or(is_long_read, Ordering::SeqCst);
        is_long_read.then_some("")
    });
    let stack = plan.issuer(json!({"redis": {"url": format!("redis://127.0.0.1:{port}")}})).start_issuers();
    settle(&stack);
    until("a read hangs", || HAS_HUNG.load(Ordering::SeqCst));
    let cursor = call_cursor(stack.issuer());
    stack.issuer().revoke(json!({"session": "one"}));
    until("it is told", || since(stack.issuer(), &cursor)["topics"] != json!([]));
    assert!(!stack.issuer().whole_log().contains("cannot follow the feed"));
}

#[test]
fn an_issuer_with_a_long_poll_open_does_not_rest() {
    let plan = Plan::new();
    let link = Forwarder::to(plan.redis.port);
    let stack = plan.issuer(json!({"redis": {"url": link.url()}})).start_issuers();
    let (issuer, cursor) = (stack.issuer(), text(&stack.issuer().until_heartbeat()["cursor"]));
    let round = || stack.plan.redis.ask::<u64>(&["HGET", "erp:clock", "round"]);
    thread::scope(|scope| {
        // The filter then turns to another issuer.
        scope.spawn(|| issuer.protocol(&format!("{CHANGES}?cursor={cursor}")).gets("503 unavailable"));
        let before = round();
        until_within(Duration::from_secs(14), "rounds go on", || round() > before + 2);
        link.stall();
    });
}

fn has(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|it| it == text.as_bytes())
}

/// A proxy that says OK to `CLIENT TRACKING` itself, so that Redis never pushes.
fn deaf_proxy(redis: u16) -> u16 {
    proxy(redis, |sent| has(sent, "TRACKING").then_some("+OK\r\n"))
}

/// Passes on every command but those to which `answer` gives a reply of its own.
fn proxy(redis: u16, answer: fn(&[u8]) -> Option<&'static str>) -> u16 {
    let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let Ok(mut server) = TcpStream::connect(("127.0.0.1", redis)) else { return };
            let (mut replies, mut back) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || std::io::copy(&mut replies, &mut back));
            thread::spawn(move || {
                let mut bytes = vec![0; 1 << 16];
                while let Ok(count @ 1..) = client.read(&mut bytes) {
                    let sent = &bytes[..count];
                    drop(
                        answer(sent).map_or_else(|| server.write_all(sent), |reply| client.write_all(reply.as_bytes())),
                    );
                }
            });
        }
    });
    port
}

#[test]
fn without_proof_that_pushes_arrive_there_is_no_heartbeat() {
    let plan = short_lived(Plan::new());
    let url = format!("redis://127.0.0.1:{}", deaf_proxy(plan.redis.port));
    let stack = plan.issuer(json!({"redis": {"url": url, "timeout": "2s"}})).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    request.gets_despite_outages("200");
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    request.soon_gets("401 token_revoked refresh");
    assert!(since(stack.issuer(), "")["complete_after_ms"].is_null());
    assert_has(&stack.issuer().run("doctor", &[], "").ok(), "no invalidation arrives");
}

#[test]
fn lookups_that_arrive_together_share_a_script_and_each_gets_its_own_answer() {
    let stack = with_issuers(1);
    let (good, revoked) = (stack.sign_in(MANAGER).grant, stack.sign_in(CLERK).grant);
    stack.issuer().revoke(json!({"user": CLERK}));
    let reads = || {
        let stats: String = stack.plan.redis.ask(&["INFO", "commandstats"]);
        stats.split("cmdstat_mget:calls=").nth(1).unwrap().split(',').next().unwrap().parse::<usize>().unwrap()
    };
    let before = reads();
    // They pile up behind the reads that a paused Redis holds.
    stack.plan.redis.tell(&["CLIENT", "PAUSE", "3000"]);
    let told = at_once(200, |n| stack.grant_status(if n % 2 == 0 { &good } else { &revoked }));
    assert_eq!(told, ["current", "revoked"].repeat(100));
    // Alone, they would cost 300.
    assert!(reads() - before < 150, "{} reads", reads() - before);
}
