//! Filters and issuers of both releases on one Redis, as in the middle of a rollout.

use super::*;

#[test]
fn each_issuer_reads_the_others_events() {
    let stack = Plan { issuer_program: released_issuer(), ..plan() }.start_issuers();
    let (old, mut new) = (stack.issuer(), Replica::new(&stack.plan.folder, &stack.plan.issuer));
    old.until_heartbeat();
    let cursor = call_cursor(old);
    new.start();
    old.revoke(json!({"jti": "by-the-old"}));
    new.revoke(json!({"jti": "by-the-new"}));
    stack.plan.redis.tell(&["SET", "revoked:by-another", "1"]);
    for replica in [old, &new] {
        until("it tells of all three token ids, with a heartbeat", || {
            let changes = replica.protocol(&format!("{CHANGES}?wait_ms=300&cursor={cursor}")).gets("200").json();
            assert_eq!(changes["reset"], false);
            let ids = std::collections::HashSet::<_>::from_iter(changes["token_ids"].as_array().unwrap());
            ids.len() == 3 && changes["complete_after_ms"].is_u64()
        });
    }
}

/// The filters keep an answer for ten minutes here, so only the feed can change a verdict.
#[test]
fn both_filters_serve_through_an_upgrade_and_a_rollback() {
    let mut stack = Plan { issuer_program: released_issuer(), ..plan() }.start();
    let released_filter = Listener { wasm: Some(released("programs/erp_authz.wasm")), ..stack.plan.listener.clone() };
    let old_envoy = Envoy::start(&[released_filter], &stack.clusters(), 1);
    let ports = [stack.port, old_envoy.ports[0]];
    let through_both = |stack: &Stack, user| {
        let request = stack.call("/api/orders").by(&stack.sign_in(user));
        let requests = ports.map(|port| request.clone().to(port));
        requests.iter().for_each(|request| stack.warm(request));
        requests
    };
    let traffic = through_both(&stack, OWNER).each_ref().map(Traffic::of);
    let cursor = call_cursor(stack.issuer());

    for program in [ISSUER, &released_issuer()] {
        let (revoked, deleted) = (through_both(&stack, MANAGER), through_both(&stack, CLERK));
        // The filters know only the first replica, so the spare's revocation must cross from one release to the other.
        let mut spare = Replica::new(&stack.plan.folder, &stack.plan.issuer);
        spare.program = program.into();
        spare.start();
        spare.until_heartbeat();
        spare.revoke(json!({"user": MANAGER}));
        revoked.iter().for_each(|request| request.soon_gets(REVOKED));

        stack.issuers[0].process().signal("TERM");
        stack.issuers[0].process().wait();
        stack.plan.redis.tell(&["DEL", &format!("erp:token:{CLERK}")]);
        stored::switch_to(&mut stack, program);
        deleted.iter().for_each(|request| request.soon_gets(REVOKED));
        spare.process().signal("TERM");
        spare.process().wait();
    }
    let changes = stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}")).gets("200").json();
    assert_eq!(changes["reset"], false, "one release's tracking covers the other's restart");
    traffic.iter().for_each(|it| assert_eq!(it.verdicts(), ["200"]));
}
