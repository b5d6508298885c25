//! The audit log says who gave whom what.

use crate::{harness::*, tenants::text_and_scoped_ids::scoped};

/// The audit lines of one event, each as the list of these fields.
fn audited(log: &str, event: &str, fields: &[&str]) -> Value {
    let records = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let field = |record: &Value, name: &str| match record[name].as_str() {
        Some(text) if ["added", "removed"].contains(&name) => serde_json::from_str(text).unwrap(),
        _ => record[name].clone(),
    };
    let lines = records.filter(|it| it["event"] == event);
    lines.map(|record| Value::from_iter(fields.iter().map(|name| field(&record, name)))).collect()
}

#[test]
fn an_import_logs_what_each_item_gained_and_lost() {
    let stack = Plan::new().start_issuers();
    assert_eq!(audited(&stack.issuer().import(&stack.plan.directory).err, "changed", &["id"]), json!([]));
    let mut next = stack.plan.directory.clone();
    let old_licence = next["tenants"][0]["licences"][1].clone();
    let acme = &mut next["tenants"][0];
    acme["licences"][1]["payment"] = json!("completed");
    acme["roles"][2]["permissions"] = json!(["sales:read", "hr:read"]);
    acme["users"][1] = json!({"id": CLERK, "email": "new@example.com", "active": false, "roles": ["clerk", "owner"], "branches": [JEDDAH]});
    let new_licence = acme["licences"][1].clone();

    let log = stack.issuer().run("import", &["-", "--actor", "nightly sync"], &next.to_string()).err;
    let expected = json!([
        ["tenant", ACME, {"modules": [2], "licences": [new_licence]}, {"licences": [old_licence]}],
        ["module", format!("{ACME}/2"), null, null],
        ["role", format!("{ACME}/agent"), {"permissions": ["hr:read"]}, {"permissions": ["sales:write"]}],
        [
            "user", CLERK,
            {"active": false, "email": "(hidden)", "roles": ["owner"], "branches": [JEDDAH]},
            {"active": true, "email": "(hidden)", "branches": [RIYADH]},
        ],
        ["user", AGENT, null, null],
    ]);
    assert_eq!(audited(&log, "changed", &["kind", "id", "added", "removed"]), expected);
    assert_eq!(audited(&log, "changed", &["tenant", "by", "actor"]), json!(vec![[ACME, "import", "nightly sync"]; 5]));
    assert!(!log.contains("@example.com"), "{log}");
}

#[test]
fn the_admin_api_and_revocations_name_their_actor() {
    let stack = Plan::new().start_issuers();
    let issuer = stack.issuer();
    let put = issuer.tenants("PUT", &format!("/{ACME}/users/{CLERK}")).json(json!({"roles": ["owner"]}));
    for wrong in [&[b'x'; 257][..], b"\xff", b"a\tb"] {
        put.clone().with("x-actor", wrong).gets("400 bad_request").says("X-Actor");
    }
    put.clone().with("x-actor", "a").also("x-actor", "b").gets("400 bad_request");
    put.clone().with("x-actor", b"\xff").without("authorization").gets("401 secret_invalid");
    put.with("x-actor", "سارة \"HR\"").gets("200");
    issuer.admin(json!({"device": "d1"})).with("x-actor", "").gets("204");
    let url = format!("http://127.0.0.1:{}", issuer.internal);
    tool(&["revoke", "--device", "d2", "--actor", "Zoë", "--issuer", &url]).ok();

    let log = issuer.whole_log();
    let changed = audited(&log, "changed", &["id", "added", "by", "actor"]);
    assert_eq!(changed, json!([[CLERK, {"roles": ["owner"]}, "admin", "سارة \"HR\""]]));
    assert_eq!(
        audited(&log, "revoked", &["id", "actor"]),
        json!([[CLERK, "سارة \"HR\""], ["d1", null], ["d2", "Zoë"]])
    );
}

#[test]
fn whoever_sends_a_waiting_revocation_names_who_asked_for_it() {
    let mut stack = Plan::new().start_issuers();
    let no_redis = json!({"redis": {"url": format!("redis://127.0.0.1:{}", free_port())}});
    let cut_off = Replica::new(&stack.plan.folder, &merged(stack.plan.issuer.clone(), no_redis));
    stack.plan.directory["tenants"][0]["users"][1]["active"] = json!(false);
    let said = cut_off.run("import", &["-", "--actor", "first"], &stack.plan.directory.to_string()).fails(1);
    assert_eq!(audited(&said, "changed", &["id", "actor"]), json!([[CLERK, "first"]]));
    let put = stack.issuer().tenants("PUT", &format!("/{ACME}/users/{}", guid()));
    put.json(json!({})).with("x-actor", "second").gets("201");
    let revoked = || audited(&stack.issuer().log(), "revoked", &["id", "by", "actor"]);
    until("it is sent", || revoked() != json!([]));
    assert_eq!(revoked()[0], json!([CLERK, "import", "first"]));
}

#[test]
fn commands_that_set_a_secret_are_audited_without_it() {
    let stack =
        Plan::new().with_login().issuer(json!({"login": {"keys": null, "per_tenant_keys": true}})).start_issuers();
    let account = ["--tenant", "acme", "--email", "clerk@example.com", "--actor", "ops"];
    let rotation = ["--tenant", "acme", "--overlap", "1m", "--actor", "ops"];
    for (name, arguments, expected) in [
        ("set-password", account, json!(["password", CLERK, null, "set_password", "ops"])),
        ("set-totp", account, json!(["totp", CLERK, null, "set_totp", "ops"])),
        (
            "rotate-tenant-key",
            rotation,
            json!(["tenant_key", ACME, {"overlap_seconds": 60}, "rotate_tenant_key", "ops"]),
        ),
    ] {
        let done = stack.issuer().run(name, &arguments, "a new password");
        assert_eq!(audited(&done.err, "changed", &["kind", "id", "added", "by", "actor"]), json!([expected]));
        assert!(!done.err.contains("a new password") && !done.err.contains("otpauth"));
        done.ok();
    }
}

#[test]
fn a_role_for_a_time_is_audited_with_its_end() {
    let stack = Plan::new().start_issuers();
    let stand_in = json!({"role": "owner", "until": "2099-01-31"});
    let put = stack.issuer().tenants("PUT", &format!("/{ACME}/users/{CLERK}"));
    put.json(json!({"roles": ["clerk", stand_in]})).gets("200");
    assert_eq!(audited(&stack.issuer().whole_log(), "changed", &["added"]), json!([[{"roles": [stand_in]}]]));
}

#[test]
fn a_password_is_audited_under_its_users_id() {
    let stack = scoped(Plan::new()).start_issuers();
    stack.issuer().tenants("PUT", "/7/users/1/password").json(json!({"password": "a new password"})).gets("204");
    assert_eq!(audited(&stack.issuer().whole_log(), "changed", &["kind", "id"]), json!([["password", "7/1"]]));
}
