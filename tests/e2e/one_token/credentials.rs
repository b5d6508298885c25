//! Callers who bring no provider's JWT: local logins, API keys and introspected tokens.

use super::{give_clerk, one_token};
use crate::harness::*;

const LACKING: &str = "403 permission_forbidden";

fn with_logins_and_keys() -> Stack {
    let issuer = format!("{LOGIN_ISSUER}/api-keys");
    let keys = json!({"kind": "identity", "issuer": issuer, "audiences": ["erp-api"], "remote": true});
    one_token(Plan::new().with_login())
        .filter(json!({"tokens": {"api-key": keys}, "require": [["login", "api-key"]]}))
        .issuer(json!({"login": {"api_keys": true, "sign_out_on": "loss"}}))
        .start()
}

fn invoice(stack: &Stack, token: &str, branch: &str) -> Call {
    stack.call("POST /api/sales/invoices").bearer(token).with("x-branch-id", branch)
}

#[test]
fn a_local_login_gains_access_with_the_same_token_and_ends_at_logout() {
    let stack = with_logins_and_keys();
    let clerk = stack.log_in("clerk");
    invoice(&stack, &clerk, RIYADH).gets(LACKING);
    give_clerk(&stack, json!(["clerk", "agent"]), &[RIYADH, JEDDAH]);
    invoice(&stack, &clerk, JEDDAH).soon_gets("200");
    stack.call("POST /api/auth/logout").bearer(&clerk).gets("204");
    invoice(&stack, &clerk, JEDDAH).soon_gets("498 identity_revoked");
}

#[test]
fn a_login_still_ends_when_its_user_loses_anything() {
    let stack = with_logins_and_keys();
    let signed_out_by = |change: &dyn Fn()| {
        give_clerk(&stack, json!(["clerk", "accountant"]), &[RIYADH]);
        let request = stack.call("/api/orders").bearer(&stack.log_in("clerk"));
        request.gets("200");
        change();
        request.soon_gets("498 identity_revoked");
    };
    signed_out_by(&|| give_clerk(&stack, json!(["clerk", "agent"]), &[RIYADH]));
    signed_out_by(&|| {
        sql(&stack.database(), "DELETE FROM authz_user_roles WHERE role = 'accountant'");
        give_clerk(&stack, json!(["clerk", "agent"]), &[RIYADH]);
    });
    signed_out_by(&|| {
        let mut tenant = stack.issuer().tenants("GET", &format!("/{ACME}")).gets("200").json();
        let roles = tenant["roles"].as_array_mut().unwrap();
        roles.iter_mut().find(|role| role["name"] == "clerk").unwrap()["permissions"] = json!(["hr:read"]);
        stack.issuer().tenants("PUT", &format!("/{ACME}")).json(tenant).gets("200");
    });
}

#[test]
fn an_api_key_has_only_its_own_roles() {
    let stack = with_logins_and_keys();
    let manager = stack.log_in("manager");
    let [reader, writer] = ["clerk", "manager"].map(|role| {
        let create = stack.call("POST /api/auth/api-keys").bearer(&manager);
        create.json(json!({"name": role, "roles": [role]})).gets("201").field("key")
    });
    // The owner's grant, and the other key's, are in every cache by then.
    invoice(&stack, &manager, RIYADH).gets("200");
    invoice(&stack, &writer, RIYADH).gets("200");
    invoice(&stack, &reader, RIYADH).gets(LACKING);
    invoice(&stack, &writer, HEAD_OFFICE).gets("403 branch_forbidden");
    assert_eq!(stack.call("/auth/grants").bearer(&reader).gets("200").json()["permissions"], json!(["sales:read"]));
}

#[test]
fn an_introspected_token_gets_its_users_grant() {
    let remote = json!({"jwks": null, "remote": true});
    let client = json!({"introspection": {"client_id": "erp-api", "client_secret": {"value": "hunter2"}}});
    let plan = one_token(Plan::new()).filter(json!({"tokens": {"keycloak": remote}}));
    let stack = plan.issuer(json!({"tokens": {"keycloak": merged(remote, client)}})).start();
    let provider = &stack.plan.provider;
    provider.mock.answer("/introspect", 200, provider.claims(CLERK, json!({"active": true})));

    invoice(&stack, "opaque", RIYADH).gets(LACKING);
    give_clerk(&stack, json!(["agent"]), &[RIYADH]);
    invoice(&stack, "opaque", RIYADH).soon_gets("200");
}
