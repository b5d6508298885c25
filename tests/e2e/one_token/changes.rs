//! A change in the directory, or a revocation, reaches a grant that every cache holds.

use super::{GRANTS, behind, endpoint, give_clerk, holding, in_branch, one_token, readings, user_path};
use crate::{
    directory::until::time,
    harness::*,
    revocation::open_streams::{Kind, Stream},
};

const NOT_HELD: &str = "403 branch_forbidden";

#[test]
fn an_admin_change_and_an_import_hold_in_both_directions_with_the_same_token() {
    // `max_age` is ten minutes here, so only a push can explain these.
    let stack = Plan { workers: 2, ..one_token(Plan::new()) }.start();
    let clerk = stack.identity(CLERK, json!({}));
    let invoice = stack.call("POST /api/sales/invoices").bearer(&clerk).with("x-branch-id", JEDDAH);
    let payroll = stack.call("/api/hr").bearer(&clerk);
    invoice.gets(NOT_HELD);
    give_clerk(&stack, json!(["clerk"]), &[RIYADH, JEDDAH]);
    invoice.soon_gets("403 permission_forbidden");
    give_clerk(&stack, json!(["agent"]), &[RIYADH, JEDDAH]);
    invoice.soon_gets("200");
    give_clerk(&stack, json!(["agent"]), &[RIYADH]);
    invoice.soon_gets(NOT_HELD);

    let mut paid = sample_directory();
    paid["tenants"][0]["licences"][1]["payment"] = json!("completed");
    payroll.gets("403 module_forbidden");
    stack.issuer().import(&paid).ok();
    payroll.soon_gets("200");
    stack.issuer().import(&sample_directory()).ok();
    payroll.soon_gets("403 module_forbidden");

    let newcomer = guid();
    let orders = stack.call("/api/orders").bearer(&stack.identity(&newcomer, json!({})));
    orders.gets("403 user_forbidden");
    stack.issuer().tenants("PUT", &user_path(&newcomer)).json(json!({"branches": [RIYADH]})).gets("201");
    orders.soon_gets("200");
    stack.issuer().tenants("DELETE", &user_path(&newcomer)).gets("204");
    until("the user who left is refused", || orders.send().status != 200);
}

#[test]
fn a_role_ends_at_its_until() {
    let stack = one_token(Plan::new()).start();
    let invoice = stack.call("POST /api/sales/invoices").bearer(&stack.identity(CLERK, json!({})));
    let invoice = invoice.with("x-branch-id", RIYADH);
    invoice.gets("403 permission_forbidden");
    let ends_at = now() + 8;
    give_clerk(&stack, json!(["clerk", {"role": "agent", "until": time(ends_at)}]), &[RIYADH]);
    invoice.soon_gets("200");
    until("the role has ended", || now() >= ends_at);
    invoice.gets("403 permission_forbidden");
}

#[test]
fn a_change_that_nobody_reports_holds_after_max_age() {
    let endpoint = endpoint();
    let stack = Plan { replicas: 2, workers: 2, ..behind(&endpoint, one_token(Plan::new()), "2s") }.start();
    let traffic = Traffic::of(&in_branch(&stack, "1", "1"));
    traffic.until("200");
    endpoint.answer(GRANTS, 200, holding([2]));
    traffic.assert_refused_after(std::time::Instant::now() + std::time::Duration::from_secs(2), NOT_HELD);
}

#[test]
fn max_age_counts_from_before_the_directory_was_read() {
    let endpoint = endpoint();
    let stack = behind(&endpoint, one_token(Plan::new()), "1s").start();
    endpoint.hold(GRANTS);
    let waiting = in_branch(&stack, "1", "1").open().unwrap();
    endpoint.until_holding(1);
    endpoint.answer(GRANTS, 200, holding([2]));
    let held_at = std::time::Instant::now();
    until("the held reply is too old", || held_at.elapsed().as_millis() > 1000);
    endpoint.release();
    assert_ne!(waiting.reply().status, 200);
    in_branch(&stack, "1", "2").soon_gets("200");
}

#[test]
fn a_change_that_overlaps_a_reading_is_not_lost() {
    let endpoint = endpoint();
    let stack = behind(&endpoint, one_token(Plan::new()), "1h").start();
    let request = in_branch(&stack, "1", "1");
    endpoint.hold(GRANTS);
    let waiting = request.open().unwrap();
    endpoint.until_holding(1);
    endpoint.answer(GRANTS, 200, holding([2]));
    stack.issuer().revoke(json!({"user": "1", "tenant": "7"}));
    endpoint.release();
    waiting.reply();
    request.soon_gets(NOT_HELD);

    endpoint.mend();
    stack.issuer().revoke(json!({"tenant": "7"}));
    request.soon_gets("200");
}

#[test]
fn another_program_outdates_a_reading_by_deleting_the_users_erp_record() {
    let endpoint = endpoint();
    let one = json!({"name": "one", "match": {"path": "/api/orders"}, "require": ["keycloak"], "grants": "directory"});
    let stack = behind(&endpoint, Plan::new().rules(json!([one])), "1h").start();
    stack.exchange(&stack.identity("1", json!({"subdomain_id": "7"})));
    let request = in_branch(&stack, "1", "1");
    stack.warm(&request);
    endpoint.answer(GRANTS, 200, holding([2]));
    assert_eq!(stack.plan.redis.ask::<u8>(&["DEL", "erp:token:1"]), 1);
    request.soon_gets(NOT_HELD);
}

#[test]
fn a_loss_in_redis_outdates_every_reading() {
    let endpoint = endpoint();
    let stack = behind(&endpoint, one_token(Plan::new()), "1h").start();
    let request = in_branch(&stack, "1", "1");
    request.gets("200");
    endpoint.answer(GRANTS, 200, holding([2]));
    stack.plan.redis.ask::<()>(&["FLUSHALL"]);
    request.soon_gets(NOT_HELD);
}

#[test]
fn a_revoked_identity_gets_the_chosen_status() {
    let stack = one_token(Plan::new()).filter(json!({"revoked_status": 401})).start();
    let request = stack.call("/api/orders").bearer(&stack.identity(CLERK, json!({"iat": now() - 5})));
    stack.warm(&request);
    stack.issuer().revoke(json!({"user": CLERK, "identity": true}));
    request.soon_gets("401 identity_revoked");
    assert_has(request.gets("401 identity_revoked").header("www-authenticate").unwrap(), "invalid_token");
}

#[test]
fn a_stream_ends_when_its_grant_changes_and_not_when_it_is_read_again() {
    let endpoint = endpoint();
    let plan = one_token(Plan::new()).filter(json!({"streams": "until_revoked"}));
    let stack = behind(&endpoint, plan, "4s").start();
    let identity = stack.identity("1", json!({"subdomain_id": "7"}));
    let tokens = Tokens { identity, header: "x-branch-id", grant: "1".into() };
    let stream = Stream::open(&stack, Kind::WebSocket, "any", &tokens);

    stack.issuer().revoke(json!({"user": "1", "tenant": "7"}));
    until("the grant has been read for the revocation, and again for its age", || readings(&stack) >= 3);
    in_branch(&stack, "1", "1").gets("200");
    assert!(stream.is_open());
    endpoint.answer(GRANTS, 200, holding([2]));
    stream.until_ended();
}
