//! What `import` says before and after it writes.

use crate::harness::*;

on_both!(a_dry_run_and_a_removal_limit_write_nothing, invisible_marks_in_an_email_do_not_count);

fn a_dry_run_and_a_removal_limit_write_nothing(plan: Plan) {
    let import = |issuer: &Replica, flags: &[&str], directory: &Value| {
        issuer.run("import", &[flags, &["-"]].concat(), &directory.to_string())
    };
    let first = Replica::new(&plan.folder, &plan.issuer);
    assert_has(&import(&first, &["--dry-run"], &plan.directory).ok(), "would add 4 users, change 0, remove 0");
    assert_has(&first.run("doctor", &[], "").fails(1), "has no directory");

    let stack = plan.start_issuers();
    let (issuer, token, mut directory) = (stack.issuer(), stack.sign_in(CLERK).grant, sample_directory());
    directory["tenants"][0]["users"][1]["branches"] = json!([JEDDAH]);
    directory["tenants"][0]["users"].as_array_mut().unwrap().remove(2);
    directory["tenants"][0]["licences"][1]["resources"] = json!([]);
    directory["tenants"][1]["roles"][0]["permissions"] = json!([]);
    directory["tenants"][1]["licences"][0]["resources"][0]["id"] = json!("3");
    let expected = format!(
        "remove module {GLOBEX}/2\nadd module {GLOBEX}/3\nchange role {GLOBEX}/owner\n\
         change user {CLERK}\nremove user {AGENT}\nchange user {OWNER}\n\
         revoke the tokens of user {CLERK}\nrevoke the tokens of user {AGENT}\nrevoke the tokens of user {OWNER}\n\
         would add 0 users, change 2, remove 1 and revoke the tokens of 3; nothing was written"
    );
    assert_eq!(import(issuer, &["--dry-run"], &directory).ok(), expected);

    let cut_short = yaml(shipped("envoy/examples/directory.yaml").split("    users:").next().unwrap());
    for flags in [&["--max-removals", "3"][..], &["--max-removals", "3", "--dry-run"]] {
        assert_has(&import(issuer, flags, &cut_short).fails(1), "4 users would be removed, and --max-removals is 3");
    }
    assert_eq!(stack.grant_status(&token), "current");

    let done = import(issuer, &["--max-removals", "1"], &directory);
    assert_has(&done.err, &format!("removed module {GLOBEX}/2\nremoved user {AGENT}\n"));
    assert_eq!(done.ok(), "imported 2 tenants and 3 users; revoked the tokens of 3 users");
}

#[test]
fn an_import_that_another_change_overtakes_still_ends_as_its_file() {
    let postgres = Postgres::start();
    let stack =
        Plan::new().issuer(json!({"directory": {"url": postgres.url("postgres"), "timeout": "60s"}})).start_issuers();
    // This holds back writers, and lets the import read.
    let mut lock = postgres.lock("authz_imports IN EXCLUSIVE MODE");
    std::thread::scope(|scope| {
        let import = scope.spawn(|| stack.issuer().import(&sample_directory()).ok());
        until("the import waits for its turn", || {
            !sql(&stack.database(), "SELECT mode FROM pg_locks WHERE NOT granted").is_empty()
        });
        let change = format!(
            "UPDATE authz_imports SET count = count + 1; INSERT INTO authz_user_roles VALUES ('{CLERK}', 'owner'); COMMIT"
        );
        RUNTIME.block_on(sqlx::raw_sql(sqlx::AssertSqlSafe(change)).execute(&mut lock)).unwrap();
        import.join().unwrap();
    });
    assert_eq!(
        sql(&stack.database(), &format!("SELECT role FROM authz_user_roles WHERE user_id = '{CLERK}'")),
        ["clerk"]
    );
}

#[test]
fn what_grants_nothing_gets_a_warning_with_its_line() {
    let plan = Plan::new();
    let quiet = Replica::new(&plan.folder, &plan.issuer).import(&plan.directory);
    let is_about_permissions = |line: &str| line.starts_with("warning") && line.contains("permission");
    assert!(quiet.code == 0 && !quiet.err.lines().any(is_about_permissions), "{}", quiet.err);
    let plan = plan.with_context();
    let doubtful = shipped("envoy/examples/directory.yaml")
        .replace("payment: pending", "payment: paid")
        .replace(r#"[{id: "1"},"#, "[{id: Sales},")
        .replace(
            r#"{type: module, payment: completed, resources: [{id: "2"}"#,
            r#"{type: addon, payment: completed, resources: [{id: "2"}"#,
        )
        .replace(r#"permissions: ["sales:read"]"#, r#"permissions: [orders.read, "salse:read"]"#)
        .replace("roles: [agent]", &format!("roles: [{{role: agent, branch: {RIYADH}}}]"));
    let done = Replica::new(&plan.folder, &plan.issuer).run("import", &[&plan.folder.write("d.yaml", &doubtful)], "");
    for (marker, message) in [
        ("payment: paid", "payment `paid` grants nothing"),
        ("id: Sales", "the resource `Sales` grants nothing"),
        ("type: addon", "type `addon` grants nothing"),
        ("orders.read", "context tokens drop the permission `orders.read`"),
        ("salse:read", "no module is named `salse`"),
        ("role: agent", "holds no branch there"),
    ] {
        let line = doubtful.lines().position(|it| it.contains(marker)).unwrap() + 1;
        let warning = done.err.lines().find(|it| it.contains(message)).expect(message);
        assert!(warning.starts_with("warning: ") && warning.contains(&format!("d.yaml:{line}: ")), "{warning}");
    }
    done.ok();
}

#[test]
fn what_would_be_misread_is_named() {
    let plan = Plan::new();
    let import = |from: &str, to: &str| {
        let text = shipped("envoy/examples/directory.yaml").replace(from, to);
        Replica::new(&plan.folder, &plan.issuer).run("import", &["-"], &text)
    };
    let password = |text: &str| import("roles: [agent]", &format!("password: {text}\n        roles: [agent]"));
    for tagged in ["!Secret-1", "!Secret-1 and more words", "!!Secret-1"] {
        let told = password(tagged).fails(1);
        assert!(told.contains("put the value in quotes") && !told.contains("Secret"), "{told}");
    }
    for lost in ["#Secret-1", "&Secret-1"] {
        assert_has(&password(lost).err, "any old password stays");
    }
    for parent in ["0", "'0'", "-1", "false", "'NULL'", "1"] {
        let done = import(r#"[{id: "1"},"#, &format!("[{{id: 1, parent: {parent}}},"));
        assert_has(&done.err, "the resource `1` has a parent, so it grants no module");
    }
}

fn invisible_marks_in_an_email_do_not_count(plan: Plan) {
    let mut plan = plan.with_login();
    plan.directory["tenants"][0]["users"][1]["email"] = json!("\u{200f}clerk@example.com \u{202c}");
    let stack = plan.start_issuers();
    stack.log_in("clerk");
    stack.log_in("\u{200e}Manager\u{200d}");
    let twin = stack.issuer().tenants("PUT", &format!("/{ACME}/users/{}", guid()));
    twin.json(json!({"email": "\u{2066}clerk@example.com"})).gets("409 conflict");
    // As an older release stored it.
    sql(
        &stack.database(),
        &format!("UPDATE authz_users SET folded_email = '\u{200f}clerk@example.com' WHERE id = '{AGENT}'"),
    );
    for (name, user) in [("\u{200f}clerk", AGENT), ("clerk", CLERK)] {
        assert_eq!(stack.call("/api/auth/me").bearer(&stack.log_in(name)).gets("200").field("userId"), user);
    }
}
