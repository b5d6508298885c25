//! What 0.2 added to Redis and to the protocol: tracking of other programs' writes, heartbeats and the revoked ids.

use super::{
    recording::{Recording, answer},
    *,
};
use crate::revocation::heartbeat::{lookups_after_a_pause, short_lived};

fn recording() -> Recording {
    Recording::of(Release::V0_2, "sqlite")
}

/// A filter whose issuer is a mock that gives 0.2's replies again, and which has heard a heartbeat from it.
fn filter_on_recorded_replies(plan: Plan) -> Stack {
    let (mut stack, recording) = (plan.start_issuers(), recording());
    stack.relay.answer(STATUS, 200, &recording.json("status")["current"]["reply"]);
    stack.relay.answer(CHANGES, 200, &recording.json("session")["heartbeat"]);
    stack.start_envoy();
    stack.call("/api/orders").by(&stack.sign_in(MANAGER)).gets_despite_outages("200");
    until("the filter has read a reply", || stack.relay.seen(CHANGES).len() >= 2);
    stack
}

#[test]
fn its_heartbeat_keeps_this_filters_answers_alive() {
    let stack = filter_on_recorded_replies(short_lived(Plan::new()));
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    until("an answer outlives max_staleness", || lookups_after_a_pause(&stack, &request) == 0);
}

#[test]
fn this_filter_asks_about_a_renewed_token_only_if_its_id_is_listed() {
    let stack = filter_on_recorded_replies(Plan::new());
    // The tokens must be older than the recorded answer.
    let (session, issued) = (guid(), now() - 120);
    let renewal = |jti: &str| stack.identity(MANAGER, json!({"sid": session, "jti": jti, "iat": issued}));
    let request = stack.call("/api/orders").by(&stack.exchange(&renewal("first")));
    request.gets("200");
    stack.relay.answer(STATUS, 200, &recording().json("status")["signed out"]["reply"]);
    request.clone().bearer(&renewal("second")).gets("200");
    request.bearer(&renewal("leaked")).gets("498 identity_revoked");
}

#[test]
fn this_issuers_heartbeat_lists_the_same_revoked_ids() {
    let (stack, session) = (recording().resume(None), recording().json("session"));
    let listed = || stack.issuer().until_heartbeat()["revoked_ids"].take();
    until("it lists them", || listed() == session["heartbeat"]["revoked_ids"]);
}

/// Only the expiry that 0.2 noted tells this issuer that the record was deleted early.
#[test]
fn a_deletion_of_its_record_ends_a_stream_that_has_outlived_its_token() {
    let (stack, status) = (recording().resume(None), recording().json("status"));
    let stream = || answer(&stack, &status["stream whose grant expired"]["query"], None)["grant"].take();
    stack.issuer().until_heartbeat();
    assert_eq!(stream(), "current");
    stack.plan.redis.tell(&["DEL", &format!("erp:token:{MANAGER}")]);
    until("the stream must end", || stream() == "revoked");
}

#[test]
fn this_issuer_passes_on_its_events() {
    let (stack, commands) = (recording().resume(None), recording().json("redis"));
    stack.issuer().until_heartbeat();
    let cursor = call_cursor(stack.issuer());
    // As a 0.2 issuer beside this one would add them: after the head of the feed.
    let append = "
        local stamp = string.format('%.0f', redis.call('HGET', 'erp:clock', 'now') + 1)
        redis.call('XADD', 'erp:feed', stamp .. '-0', 'previous', redis.call('HGET', 'erp:clock', 'head'), unpack(ARGV))
        redis.call('HSET', 'erp:clock', 'now', stamp, 'head', stamp)";
    let (mut topics, mut token_ids) = (Vec::new(), Vec::new());
    for command in commands.as_array().unwrap() {
        let words = Vec::from_iter(command.as_array().unwrap().iter().map(|it| it.as_str().unwrap()));
        let ["XADD", "erp:feed", _, "previous", _, fields @ ..] = &words[..] else { continue };
        stack.plan.redis.tell(&[&["EVAL", append, "0"], fields].concat());
        topics.push(json!(fields[1]));
        if fields.contains(&"token_id") {
            token_ids.push(json!(fields[1]));
        }
    }
    assert!(!token_ids.is_empty());
    let poll = stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}"));
    until("it tells of them all", || {
        let changes = poll.gets("200").json();
        assert_eq!(changes["reset"], false);
        let has_all = |name: &str, all: &[Value]| all.iter().all(|it| changes[name].as_array().unwrap().contains(it));
        has_all("topics", &topics) && has_all("token_ids", &token_ids)
    });
}

#[test]
fn what_it_counted_once_is_not_counted_again() {
    let (stack, session) = (recording().resume(None), recording().json("session"));
    let limit = stack.issuer().protocol("POST /internal/v1/limit").json(session["counted_limit"].clone());
    assert_eq!(limit.gets("200").json()["allowed"], true);

    let revocations_after = |claims: &Value| {
        let form = format!("logout_token={}", Key::hmac("HS256", secret("ERP_MASTER_KEY")).sign(claims));
        stack.call("POST /api/erp/backchannel-logout").body("application/x-www-form-urlencoded", form).gets("200");
        stack.issuer().metric(r#"erp_issuer_revocations_total{kind="subject"}"#)
    };
    assert_eq!(revocations_after(&session["logout_claims"]), 0);
    assert_eq!(revocations_after(&merged(session["logout_claims"].clone(), json!({"jti": "another"}))), 1);
}
