//! A revocation outlives what it ends, also after the lifetimes were changed.

use crate::harness::*;

const SIGNED_OUT: &str = "498 identity_revoked";

fn restart_with(stack: &mut Stack, patch: Value) {
    stack.issuers[0].configure(&stack.plan.folder, &merged(stack.plan.issuer.clone(), patch));
    stack.issuers[0].start();
}

fn short_lifetimes() -> Value {
    json!({
        "revocation_ttl": "2s", "erp_token": {"expiry": "1s"}, "context_token": {"expiry": "1s"},
        "login": {"expiry": "1s", "refresh_expiry": "1s"},
    })
}

#[test]
fn what_was_issued_under_longer_lifetimes_stays_revoked() {
    let mut stack = Plan::new().with_login().with_context().start_issuers();
    let (login, erp) = (stack.logging_in("manager").gets("200"), stack.sign_in(OWNER));
    restart_with(&mut stack, short_lifetimes());
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    stack.issuer().revoke(json!({"tenant": GLOBEX}));
    let revoked_at = now();
    until("`revocation_ttl` has passed", || now() > revoked_at + 3);

    let refresh = json!({"refreshToken": login.field("refreshToken")});
    stack.call("POST /api/auth/refresh").json(refresh).gets("401 refresh_invalid");
    stack.exchanging(&login.field("accessToken")).gets(SIGNED_OUT);
    assert_eq!(stack.grant_status(&erp.grant), "revoked");
}

#[test]
fn a_longer_revocation_ttl_revives_no_providers_token() {
    let mut stack = Plan::new().with_login().with_context().start_issuers();
    restart_with(&mut stack, short_lifetimes());
    let revoked = stack.identity(MANAGER, json!({}));
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    until("the marks have expired", || stack.plan.redis.ask::<Vec<String>>(&["KEYS", "erp:revoked:*user*"]).is_empty());

    restart_with(&mut stack, json!({}));
    stack.exchanging(&revoked).gets(SIGNED_OUT);
    stack.plan.redis.tell(&["FLUSHALL"]);
    stack.exchanging(&revoked).gets_despite_outages(SIGNED_OUT);
    stack.exchanging(&stack.identity(MANAGER, json!({"iat": now()}))).gets("200");
}
