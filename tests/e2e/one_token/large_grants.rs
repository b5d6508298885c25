//! Users with thousands of branches.

use axum::response::IntoResponse;

use super::{GRANTS, behind, endpoint, holding, in_branch, one_token, readings};
use crate::harness::*;

fn branch(n: usize) -> String {
    format!("b0000000-0000-4000-8000-{n:012}")
}

/// How many times the filter has asked for a grant's content.
fn times_sent(stack: &Stack) -> usize {
    let wanted = |call: &Seen| serde_json::from_slice::<Value>(&call.body).unwrap()["wanted_grants"].clone();
    stack.relay.seen(STATUS).iter().map(|call| wanted(call).as_array().map_or(0, Vec::len)).sum()
}

#[test]
fn a_large_grant_is_sent_once_and_held_once() {
    let endpoint = endpoint();
    endpoint.answer(GRANTS, 200, holding((0..5000).map(branch)));
    let stack = behind(&endpoint, one_token(Plan::new()), "1h").start();
    in_branch(&stack, "1", &branch(4999)).gets("200");
    in_branch(&stack, "1", &branch(5000)).gets("403 branch_forbidden");
    until("the gauge shows the grant", || stack.envoy().metric("grant_cache_bytes") > 5000 * 16);
    let held = stack.envoy().metric("grant_cache_bytes");

    stack.issuer().revoke(json!({"user": "1", "tenant": "7"}));
    (0..5).for_each(|n| drop(in_branch(&stack, "1", &branch(n)).gets("200")));
    assert_eq!(readings(&stack), 2);
    assert_eq!((times_sent(&stack), stack.envoy().metric("grant_cache_bytes")), (1, held));
}

/// The benchmark has 200 such users. These are enough to fill several replies.
#[test]
fn many_users_with_large_grants_arrive_at_once() {
    let common = holding((0..5000).map(branch)).to_string();
    let endpoint = Mock::start(move |seen: Seen| {
        let user = seen.target.trim_start_matches("/grants?user=").trim_end_matches("&tenant=7");
        std::future::ready(common.replacen(&branch(0), &format!("own-{user}"), 1).into_response())
    });
    let stack = behind(&endpoint, one_token(Plan::new()), "1h").start();
    at_once(16, |user| in_branch(&stack, &user.to_string(), &format!("own-{user}")).gets_despite_outages("200"));
    in_branch(&stack, "1", "own-2").gets("403 branch_forbidden");
}

#[test]
fn the_limit_is_25_000_branches_and_the_refusal_says_so() {
    let endpoint = endpoint();
    let stack = behind(&endpoint, one_token(Plan::new()), "1h").start();
    endpoint.answer(GRANTS, 200, holding((0..25_000).map(branch)));
    in_branch(&stack, "1", &branch(24_999)).gets_despite_outages("200");
    endpoint.answer(GRANTS, 200, holding((0..25_001).map(branch)));
    in_branch(&stack, "2", &branch(0)).gets_despite_outages("422 too_large").says("25");
}
