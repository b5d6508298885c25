//! Rate limits in the issuer, and Envoy's own in the `tenant-keys` example.

use std::time::{Duration, Instant};

use crate::harness::*;

const LIMITED: &str = "429 rate_limited";

#[test]
fn logins_are_limited_by_address_and_email_and_a_forged_address_gains_nothing() {
    let stack = Stack::example("tenant-keys");
    let forged = |request: Call, n: u8| {
        request.with("x-forwarded-for", format!("192.0.2.{n}")).with("x-client-address", format!("192.0.2.{n}"))
    };
    for n in 0..5 {
        forged(stack.logging_in("clerk"), n)
            .json(json!({"email": "Clerk@example.com ", "password": "wrong"}))
            .gets("401 login_failed");
    }
    let began = Instant::now();
    // Far more of them than the issuer has threads, and other logins go on meanwhile.
    let delayed: Vec<_> = (0..60).map(|n| forged(stack.logging_in("clerk"), n).open().unwrap()).collect();
    stack.log_in("manager");
    stack.logging_in("clerk").from(2).gets("200");
    for request in delayed {
        let wait: u64 = request.reply().is(LIMITED).header("retry-after").unwrap().parse().unwrap();
        assert!((800..=900).contains(&wait) && began.elapsed() >= Duration::from_secs(2));
    }
}

#[test]
fn windows_slide_and_replicas_share_them() {
    let limits = json!({"login_address": {"limit": 3, "window": "15m"}, "login_delay": "0s", "policies": {"p": {"limit": 2, "window": "4s"}}});
    let stack = Plan { replicas: 2, ..Plan::new() }.with_login().issuer(json!({"rate_limits": limits})).start_issuers();
    let attempts = (0..4).map(|n| stack.logging_in(&format!("user{n}")).to(stack.issuers[n % 2].public).send().status);
    assert_eq!(attempts.collect::<Vec<_>>(), [401, 401, 401, 429]);

    let ask = |n: usize, address: &str| {
        let request =
            stack.issuers[n % 2].protocol("POST /internal/v1/limit").json(json!({"policy": "p", "address": address}));
        request.gets("200").json()["allowed"] == true
    };
    assert_eq!(at_once(10, |n| ask(n, &format!("[2001:db8::{n}]:1"))).iter().filter(|it| **it).count(), 2);

    let began = Instant::now();
    assert!(ask(0, "192.0.2.1"));
    until("half the window has passed", || began.elapsed() > Duration::from_secs(2));
    let second = Instant::now();
    assert!(ask(1, "192.0.2.1"));
    until("the first has left the window", || ask(0, "192.0.2.1"));
    assert!(began.elapsed() >= Duration::from_secs(4));
    // A fixed window would have room for two now.
    until("the second has left it", || ask(1, "192.0.2.1"));
    assert!(second.elapsed() >= Duration::from_secs(4));
}

#[test]
fn named_policies_apply_to_rules() {
    let stack = Stack::example("tenant-keys");
    let write = |n: usize| {
        let path = ["register", "confirm", "reset-password"][n % 3];
        stack
            .call(format!("POST /api/v1/auth/{path}"))
            .with("x-tenant", "acme")
            .with("x-forwarded-for", format!("192.0.2.{n}"))
    };
    (0..10).for_each(|n| drop(write(n).gets("200")));
    write(10).gets(LIMITED);
    write(11).from(2).gets("200");

    let generate = stack.call("/api/Data/GenerateToken").bearer(&stack.log_in("clerk"));
    (0..5).for_each(|_| drop(generate.gets("200")));
    assert!(generate.gets(LIMITED).header("retry-after").unwrap().parse::<u64>().unwrap() <= 60);
    stack.relay.answer("/internal/v1/limit", 500, "");
    generate.from(2).gets("503 unavailable");
}

#[test]
fn each_address_gets_500_a_minute_with_no_callout() {
    let stack = Stack::example("tenant-keys");
    let (mut passed, began) = (0, Instant::now());
    let refusal = loop {
        let reply = stack.call("/health").with("x-forwarded-for", format!("192.0.2.{}", passed % 250)).send();
        if reply.status != 200 || passed > 2000 {
            break reply;
        }
        passed += 1;
    };
    refusal.is(LIMITED);
    // The bucket refills while it is drained.
    assert!((500..=501 + began.elapsed().as_millis() * 500 / 60_000).contains(&passed), "{passed}");
    stack.call("/health").from(2).gets("200");
    assert!(stack.relay.seen("/").is_empty());
}

#[test]
fn exchanges_are_limited_for_each_user_far_above_ordinary_use() {
    let stack = Plan::new().start_issuers();
    let exchange = stack.exchanging(&stack.identity(CLERK, json!({})));
    (0..120).for_each(|_| drop(exchange.gets("200")));
    exchange.gets(LIMITED);
    stack.sign_in(MANAGER);
}
