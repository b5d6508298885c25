//! API keys.

use crate::harness::*;

fn creating(stack: &Stack, owner: &str, roles: &[&str]) -> Call {
    stack.call("POST /api/auth/api-keys").bearer(owner).json(json!({"name": "reports", "roles": roles}))
}

#[test]
fn a_key_is_shown_once_has_only_its_roles_and_can_be_revoked() {
    let stack = Stack::example("local-login");
    let (manager, clerk) = (stack.log_in("manager"), stack.log_in("clerk"));
    creating(&stack, &clerk, &["manager"]).gets("403 permission_forbidden");
    let made = creating(&stack, &manager, &["clerk"]).gets("201");
    let (key, id) = (made.field("key"), made.field("id"));

    let listed = stack.call("/api/auth/api-keys").bearer(&manager).gets("200");
    assert_eq!(
        listed.json(),
        json!([{"id": id, "name": "reports", "roles": ["clerk"], "createdAt": made.field("createdAt"), "expiresAt": null}])
    );
    assert_eq!(stack.call("/api/auth/api-keys").bearer(&clerk).gets("200").json(), json!([]));
    let stored = sql(&stack.database(), "SELECT hash FROM authz_api_keys").concat() + &stack.plan.redis.dump();
    assert!(!stored.contains(key.trim_start_matches("erpk_")));

    let tokens = stack.exchange(&key);
    let request = stack.call("/api/sales").by(&tokens);
    let reply = request.gets("200");
    assert_eq!(
        ["x-user-id", "x-roles", "x-permissions"].map(|name| reply.seen(name).unwrap()),
        [MANAGER, "clerk", "sales:read"]
    );
    stack.call("/api/accounting").by(&tokens).gets("403 permission_forbidden");
    request.clone().bearer(&format!("{key}x")).gets("401 identity_invalid");
    creating(&stack, &key, &["clerk"]).gets("401 identity_invalid");

    let revoke = stack.call(format!("DELETE /api/auth/api-keys/{id}"));
    revoke.clone().bearer(&clerk).gets("404 not_found");
    revoke.bearer(&manager).gets("204");
    request.soon_gets("401 identity_invalid");
    assert_eq!(stack.grant_status(&tokens.grant), "revoked");
}

#[test]
fn a_key_follows_its_owner() {
    let stack = Plan::new().with_login().with_context().issuer(json!({"login": {"api_keys": true}})).start_issuers();
    let key = creating(&stack, &stack.log_in("manager"), &["clerk"]).gets("201").field("key");
    let sales = || part(&stack.context(&key, TRADING, RIYADH).grant, 1)["modules"][1]["permissions"].clone();
    assert_eq!(sales(), json!(["read"]));
    sql(&stack.database(), "DELETE FROM authz_user_roles WHERE role = 'clerk'");
    assert_eq!(sales(), json!([]));

    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    stack.plan.redis.tell(&["FLUSHALL"]);
    stack.exchanging(&key).soon_gets("401 identity_invalid");

    let stolen = creating(&stack, &stack.log_in("agent"), &[]).gets("201").field("key");
    stack.issuer().run("set-password", &["--tenant", "acme", "--email", "agent@example.com"], "a new password").ok();
    stack.exchanging(&stolen).gets("401 identity_invalid");

    let expiring = creating(&stack, &stack.log_in("clerk"), &[]).gets("201").field("key");
    sql(&stack.database(), "UPDATE authz_api_keys SET expires_at = 1");
    stack.exchanging(&expiring).soon_gets("401 identity_expired");
}

#[test]
fn a_new_key_works_on_every_replica_without_reading_the_old_ones_again() {
    let stack =
        Plan { replicas: 2, ..Plan::new() }.with_login().issuer(json!({"login": {"api_keys": true}})).start_issuers();
    let owner = stack.log_in("clerk");
    let use_new_key = || {
        let key = creating(&stack, &owner, &[]).gets("201").field("key");
        stack.call("/api/auth/me").bearer(&key).to(stack.issuers[1].public).gets("200");
    };
    use_new_key();
    // An old row with no id fails any read that includes it.
    sql(&stack.database(), "INSERT INTO authz_api_keys VALUES ('', 'u', 't', 'n', 'h', '[]', 1, 0)");
    use_new_key();
}
