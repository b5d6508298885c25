//! One release leaves revocations in the directory's outbox, and the other sends them.

use super::{stored::switch_to, *};

/// The outbox, and the table in which it keeps a copy for releases before 0.3.
pub const OUTBOXES: [&str; 2] = ["authz_outbox", "authz_pending_revocations"];

/// An import that is written, but whose revocations do not reach Redis.
pub fn import_without_redis(stack: &Stack, directory: &Value) {
    // The test's own Redis, which has no such database.
    let no_redis = json!({"redis": {"url": format!("redis://127.0.0.1:{}/99", stack.plan.redis.port)}});
    let mut importer = Replica::new(&stack.plan.folder, &merged(stack.plan.issuer.clone(), no_redis));
    importer.program = stack.issuer().program.clone();
    assert_has(&importer.import(directory).fails(1), "not yet revoked");
}

/// An issuer leaves an entry that it cannot read, so this shows that it has read them all.
pub fn until_nothing_is_pending(stack: &Stack) {
    for table in OUTBOXES {
        until("nothing is pending", || sql(&stack.database(), &format!("SELECT 'a row' FROM {table}")).is_empty());
    }
}

#[test]
fn each_issuer_revokes_the_users_and_tenants_that_the_other_left_waiting() {
    for [writer, reader] in [[ISSUER, &released_issuer()], [&released_issuer(), ISSUER]] {
        let mut stack = Plan { issuer_program: writer.into(), ..plan() }.with_login().start_issuers();
        let [manager, clerk, agent, owner] = [MANAGER, CLERK, AGENT, OWNER].map(|user| stack.sign_in(user));
        stack.issuers[0].process().kill();
        let mut directory = stack.plan.directory.clone();
        directory["tenants"][0]["users"][1]["branches"] = json!([RIYADH, JEDDAH]);
        directory["tenants"][0]["users"].as_array_mut().unwrap().retain(|it| it["id"] != AGENT);
        directory["tenants"][1]["active"] = json!(false);
        import_without_redis(&stack, &directory);

        switch_to(&mut stack, reader);
        until_nothing_is_pending(&stack);
        let statuses = [&manager, &clerk, &agent, &owner].map(|it| stack.grant_status(&it.grant));
        assert_eq!(statuses, ["current", "revoked", "revoked", "revoked"]);
        // With local accounts, a removal ends identity tokens too.
        assert_eq!([&clerk, &agent].map(|it| identity_status(&stack, &it.identity)), ["active", "revoked"]);
    }
}

fn identity_status(stack: &Stack, token: &str) -> String {
    let claims = part(token, 1);
    let identity =
        json!({"issuer": claims["iss"], "user": claims["erp_id"], "tenant": ACME, "issued_at": claims["iat"]});
    let request = stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": [{"identity": identity}]}));
    text(&request.gets("200").json()["answers"][0]["identity"])
}
