//! With `id_scope: tenant`, both releases spell each tenant's records and marks alike.

use super::{stored::switch_to, *};
use crate::tenants::text_and_scoped_ids::scoped;

#[test]
fn each_issuer_keeps_the_others_revocations_to_their_tenant() {
    for [writer, reader] in [[ISSUER, &released_issuer()], [&released_issuer(), ISSUER]] {
        let mut stack = scoped(Plan { issuer_program: writer.into(), ..plan() }).start();
        assert_eq!(sql(&stack.database(), "SELECT scope FROM authz_id_scope"), ["tenant"]);
        let request = |stack: &Stack, tenant: &str| {
            let identity = stack.identity("1", json!({"subdomain_id": tenant}));
            stack.call("/api/orders").by(&stack.exchange(&identity))
        };
        let (north, south) = (request(&stack, "7"), request(&stack, "a:b"));
        stack.issuer().revoke(json!({"user": 1, "tenant": "a:b", "identity": true}));

        switch_to(&mut stack, reader);
        south.gets(SIGNED_OUT);
        stack.warm(&north);

        // The filter keeps an answer for ten minutes here, so the writer's event must name the reader's topic.
        let mut beside = Replica::new(&stack.plan.folder, &stack.plan.issuer);
        beside.program = writer.into();
        beside.start();
        for revocation in [json!({"user": 1, "tenant": 7}), json!({"user": 1}), json!({"tenant": 7})] {
            let north = request(&stack, "7");
            stack.warm(&north);
            beside.revoke(revocation);
            north.soon_gets(REVOKED);
        }
        assert_has(&stack.issuer().import(&stack.plan.directory).ok(), "revoked the tokens of 0 users");
    }
}
