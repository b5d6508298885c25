//! No setting extends a grant, or invents one.

use std::time::{Duration, Instant};

use super::{GRANTS, behind, endpoint, in_branch, one_token};
use crate::harness::*;

const DOWN: &str = "503 unavailable";

fn lenient(plan: Plan) -> Plan {
    one_token(plan)
        .filter(json!({"on_unavailable": "allow", "on_revoked": "advise", "issuer_service": {"grace": "5m"}}))
}

#[test]
fn a_grant_ends_at_max_age_while_the_directory_or_the_issuer_is_down() {
    let endpoint = endpoint();
    let stack = behind(&endpoint, lenient(Plan::new()), "2s").start();
    let traffic = Traffic::of(&in_branch(&stack, "1", "1"));
    for (server, path) in [(&endpoint, GRANTS), (&stack.relay, STATUS)] {
        traffic.until("200");
        server.answer(path, 500, "");
        assert_eq!(traffic.after(Instant::now() + Duration::from_secs(2)), [DOWN]);
        in_branch(&stack, "2", "1").gets(DOWN);
        server.mend();
    }
    traffic.until("200");
}

#[test]
fn an_issuer_that_sends_no_grants_gives_503_and_a_log_line() {
    let stack = lenient(Plan::new()).start();
    // As release 0.3 answers: it passes over what it does not know in a query.
    let query = json!({"queries": [{"identity": {"issuer": stack.plan.provider.issuer(), "user": CLERK, "tenant": ACME, "issued_at": now()}}]});
    let reply = stack.issuer().protocol(&format!("POST {STATUS}")).json(query).gets("200").json();
    stack.relay.answer(STATUS, 200, reply);
    stack.call("/api/orders").bearer(&stack.identity(CLERK, json!({}))).gets(DOWN);
    until("the log says why", || stack.envoy().process.log().contains("too old to send grants"));
}
