//! Claims in the many shapes that providers give them, and how such tokens are revoked.

use crate::harness::*;

const REVOKED: &str = "498 identity_revoked";
const INVALID: &str = "401 identity_invalid";

/// Every rule needs only the provider's token, whose entry gets `patch` in both programs.
fn plan(patch: Value) -> Plan {
    let tokens = json!({"tokens": {"keycloak": patch}});
    Plan::new().filter(tokens.clone()).issuer(tokens).filter(json!({"require": ["keycloak"], "rules": [{"name": "exchange", "match": {"prefix": "/api/erp"}, "require": []}, {"name": "rest"}]}))
}

fn with_claims(stack: &Stack, patch: Value) -> Call {
    stack.call("/api/orders").bearer(&stack.identity(MANAGER, patch))
}

#[test]
fn lists_are_read_from_text_and_from_keys_and_odd_claims_matter_only_if_mapped() {
    let stack = plan(json!({"clients": ["erp-web"], "claims": {"permissions": "scp", "roles": "org.*.roles"}})).start();
    let seen = |patch, header| with_claims(&stack, patch).gets("200").seen(header);
    assert_eq!(seen(json!({"scp": "openid  bills.read"}), "x-permissions").unwrap(), "openid,bills.read");
    let roles = json!({"org": {"a": {"roles": {"admin": false, "clerk": {}}}, "b": {"roles": ["audit"]}}});
    assert_eq!(seen(roles, "x-roles").unwrap(), "clerk,audit");
    let odd = json!({"email": ["a", "b"], "member_id": {"a": 1}, "branch_ids": [[]], "typ": null, "ver": "1.0", "modules": [1]});
    assert_eq!(seen(odd, "x-user-email"), None);
    with_claims(&stack, json!({"scp": [true]})).gets(INVALID).says("`scp`");
    with_claims(&stack, json!({"subdomain_id": ["a", "b"]})).gets(INVALID).says("`subdomain_id` must hold one value");

    for name in ["client_id", "appid", "cid"] {
        with_claims(&stack, json!({"azp": null, name: "erp-web"})).gets("200");
        with_claims(&stack, json!({"azp": "other", name: "erp-web"})).gets(INVALID).says("its client");
    }
}

#[test]
fn a_refusal_names_its_cause() {
    let stack = plan(json!({})).start();
    for (patch, cause) in [
        (json!({"typ": "Refresh"}), "`typ`"),
        (json!({"token_use": "refresh_token"}), "`token_use`"),
        (json!({"typ": null, "at_hash": "x"}), "`at_hash`"),
        (json!({"typ": null, "ver": guid()}), "`ver`"),
    ] {
        with_claims(&stack, patch).gets(INVALID).says(cause);
    }
    let old = stack.identity(MANAGER, json!({"iat": now() - 31 * 86_400}));
    stack.call("/api/orders").bearer(&old).gets(REVOKED).says("older than the issuer's `revocation_ttl`");
    stack.exchanging(&old).gets(REVOKED).says("older than the issuer's `revocation_ttl`");
    for path in ["/api/orders", "POST /api/erp/access-token"] {
        stack.call(path).with("authorization", format!("DPoP {old}")).gets("401 identity_missing").says("DPoP");
    }
}

#[test]
fn a_token_is_revoked_by_its_id_and_its_tenant_in_any_shape() {
    let stack = plan(json!({"claims": {"tenant": "organization"}})).start();
    let by_uti = with_claims(&stack, json!({"jti": null, "uti": "Ab-1"}));
    by_uti.gets("200");
    stack.issuer().revoke(json!({"jti": "Ab-1"}));
    by_uti.soon_gets(REVOKED);

    let shapes = [json!("acme"), json!(["acme"]), json!({"acme": {}}), json!([ACME])];
    let requests = shapes.map(|it| with_claims(&stack, json!({"organization": it})));
    let other = with_claims(&stack, json!({"organization": ["globex"]}));
    requests.iter().for_each(|it| drop(it.gets("200")));
    stack.issuer().revoke(json!({"tenant": "acme", "identity": true}));
    requests.iter().for_each(|it| it.soon_gets(REVOKED));
    other.gets("200");
}

#[test]
fn a_token_with_no_iat_is_dated_by_its_other_claims() {
    let stack = plan(json!({})).start();
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    for name in ["nbf", "auth_time"] {
        with_claims(&stack, json!({"iat": null, name: now() + 1})).gets("200");
        with_claims(&stack, json!({"iat": null, name: now() - 600})).gets(REVOKED);
    }
    with_claims(&stack, json!({"iat": null})).gets(REVOKED).says("no `iat`");
}

#[test]
fn an_offline_token_outlives_a_browsers_logout_and_no_other_end_of_its_session() {
    let stack = plan(json!({})).issuer(json!({"backchannel_logout": {"audiences": ["erp-web"]}})).start();
    let log_out = |session: &str, events: Value| {
        let events = merged(json!({"http://schemas.openid.net/event/backchannel-logout": {}}), events);
        let claims = json!({"iss": stack.plan.provider.issuer(), "aud": "erp-web", "iat": now(), "jti": guid(), "sid": session, "events": events});
        let form = format!("logout_token={}", stack.plan.provider.key.sign(&claims));
        stack.call("POST /api/erp/backchannel-logout").body("application/x-www-form-urlencoded", form).gets("200");
    };
    let token = |session: &str, scope: &str, age: i64| {
        with_claims(&stack, json!({"sid": session, "scope": scope, "iat": now() as i64 - age}))
    };
    log_out("one", json!({}));
    let refreshed = token("one", "openid offline_access", -1);
    refreshed.gets("200");
    token("one", "openid offline_access", 60).gets(REVOKED);
    token("one", "openid", -1).gets(REVOKED);

    stack.issuer().revoke(json!({"session": "one"}));
    refreshed.soon_gets(REVOKED);
    log_out("one", json!({}));
    log_out("two", json!({"revoke_offline_access": true}));
    ["one", "two"].into_iter().for_each(|session| drop(token(session, "offline_access", -5).gets(REVOKED)));
}

#[test]
fn entries_may_share_an_issuer_and_a_custom_header_may_say_bearer() {
    let plan = Plan::new();
    let people = plan.listener.filter["tokens"]["keycloak"].clone();
    let programs = merged(people.clone(), json!({"audiences": ["erp-jobs"], "claims": {"user": "client_id"}}));
    let stack = plan
        .issuer(json!({"tokens": {"programs": programs}}))
        .filter(json!({"tokens": {"programs": programs, "custom": merged(people, json!({"header": "X-Token"}))}}))
        .rules(json!([
            {"name": "custom", "match": {"path": "/custom"}, "require": ["custom"]},
            {"name": "both", "match": {"path": "/both"}, "require": [["keycloak", "programs"], "erp"]},
        ]))
        .start();
    let program = stack.identity(CLERK, json!({"aud": "erp-jobs", "client_id": AGENT}));
    for (token, user) in [(&program, AGENT), (&stack.identity(MANAGER, json!({"client_id": AGENT})), MANAGER)] {
        assert_eq!(stack.call("/both").by(&stack.exchange(token)).gets("200").seen("x-user-id").unwrap(), user);
    }
    for scheme in ["", "Bearer ", "bearer "] {
        stack.call("/custom").with("x-token", format!("{scheme}{}", stack.identity(MANAGER, json!({})))).gets("200");
    }
    stack.call("/custom").with("x-token", &program).gets(INVALID).says("`aud`");
}
