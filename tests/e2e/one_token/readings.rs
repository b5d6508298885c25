//! How often the directory is read, and who waits for it.

use std::time::Instant;

use super::{GRANTS, behind, endpoint, in_branch, one_token, readings};
use crate::harness::*;

const QUEUED: &str = "erp_issuer_directory_readings_queued";

#[test]
fn many_workers_and_sessions_share_one_reading_in_each_max_age() {
    let endpoint = endpoint();
    let stack = Plan { workers: 3, ..behind(&endpoint, one_token(Plan::new()), "6s") }.start();
    let began = Instant::now();
    let sessions = at_once(8, |_| Traffic::of(&in_branch(&stack, "1", "1")));
    until("the grant has been renewed", || endpoint.seen(GRANTS).len() >= 2);
    assert!(endpoint.seen(GRANTS).len() as u64 <= 1 + began.elapsed().as_secs() / 2);
    sessions.iter().for_each(|traffic| traffic.until("200"));
}

#[test]
fn a_user_who_keeps_calling_does_not_wait_for_the_next_reading() {
    let endpoint = endpoint();
    let stack = behind(&endpoint, one_token(Plan::new()), "12s").start();
    let request = in_branch(&stack, "1", "1");
    request.gets("200");
    endpoint.hold(GRANTS);
    until("the next reading has begun", || {
        request.gets("200");
        endpoint.seen(GRANTS).len() == 2
    });
    // The directory has yet to answer.
    request.gets("200");
    assert_eq!(stack.issuer().metric(QUEUED), 1);
}

#[test]
fn a_crowd_is_read_a_few_at_a_time() {
    let endpoint = endpoint();
    let plan = behind(&endpoint, one_token(Plan::new()), "1h").issuer(json!({"directory": {"max_connections": 4}}));
    let stack = plan.start();
    let crowd = Vec::from_iter((0..40).map(|user| in_branch(&stack, &user.to_string(), "1")));
    endpoint.hold(GRANTS);
    let waiting = Vec::from_iter(crowd.iter().map(|request| request.open().unwrap()));
    until("all are queued", || stack.issuer().metric(QUEUED) == 40);
    assert!(endpoint.seen(GRANTS).len() <= 3);
    endpoint.release();
    waiting.into_iter().for_each(|request| drop(request.reply().is("200")));

    // A filter that has forgotten everything is served from the issuer's readings.
    let mut stack = stack;
    stack.start_envoy();
    crowd.into_iter().for_each(|request| drop(request.to(stack.port).gets("200")));
    assert_eq!(endpoint.seen(GRANTS).len(), 40);
}

#[test]
fn strangers_do_not_crowd_out_a_real_user() {
    let endpoint = endpoint();
    let plan = behind(&endpoint, one_token(Plan::new()), "1h").issuer(json!({"directory": {"max_connections": 4}}));
    let stack = plan.start();
    let request = in_branch(&stack, "1", "1");
    request.gets("200");
    let strangers = Vec::from_iter((0..20).map(|n| in_branch(&stack, &format!("stranger-{n}"), "1")));
    endpoint.hold("/grants?user=stranger");
    let _waiting = Vec::from_iter(strangers.iter().map(|request| request.open().unwrap()));
    until("all are queued", || stack.issuer().metric(QUEUED) == 20);

    stack.issuer().revoke(json!({"user": "1", "tenant": "7"}));
    until("the real user has been read again", || {
        request.gets("200");
        readings(&stack) == 2
    });
    request.gets("200");
    assert_eq!(stack.issuer().metric(QUEUED), 20);
}

#[test]
fn a_slow_directory_delays_no_request_with_two_tokens() {
    let endpoint = endpoint();
    let one = json!({"name": "one", "match": {"hosts": ["one"]}, "require": ["keycloak"], "grants": "directory"});
    let stack = behind(&endpoint, Plan::new().rules(json!([one])), "30s").start();
    let two_tokens =
        at_once(10, |n| stack.exchange(&stack.identity(&format!("two-{n}"), json!({"subdomain_id": "7"}))));
    endpoint.hold(GRANTS);
    let mut waiting = Vec::new();
    for (n, tokens) in two_tokens.iter().enumerate() {
        waiting.push(in_branch(&stack, &n.to_string(), "1").with("host", "one").open().unwrap());
        stack.call("/api/orders").by(tokens).gets("200");
    }
    endpoint.release();
    waiting.into_iter().for_each(|request| drop(request.reply().is("200")));
}
