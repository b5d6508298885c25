//! Copies of a SQLite directory.

use crate::harness::*;

#[test]
fn the_file_alone_is_whole_after_each_clean_exit() {
    let mut stack = Plan::new().with_login().start_issuers();
    let in_a_copy = |stack: &Stack, query: &str| {
        let copy = stack.plan.folder.path(&guid());
        std::fs::copy(stack.database().trim_start_matches("sqlite://"), &copy).unwrap();
        sql(&format!("sqlite://{copy}"), query)
    };
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][1]["subdomain"] = json!("initech");
    stack.issuer().import(&directory).ok();
    assert_eq!(in_a_copy(&stack, "SELECT id FROM authz_tenants WHERE subdomain = 'initech'"), [GLOBEX]);
    stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "clerk@example.com"], "").ok();
    assert_eq!(in_a_copy(&stack, "SELECT user_id FROM authz_totp"), [CLERK]);
    stack.issuer().tenants("DELETE", &format!("/{GLOBEX}")).gets("204");
    stack.issuers[0].process().signal("TERM");
    assert!(stack.issuers[0].process().wait().success());
    assert_eq!(in_a_copy(&stack, "SELECT id FROM authz_tenants"), [ACME]);
}

#[test]
fn the_manuals_backup_of_a_running_database_restores() {
    let mut stack = Plan::new().with_login().start_issuers();
    let (manual, folder) = (shipped("docs/directory.md"), stack.plan.folder.path(""));
    let follow = |start: &str| {
        let line = manual.lines().find(|it| it.starts_with(start)).unwrap();
        run("sh", &["-c", &format!("cd {folder} && {line}")]).ok()
    };
    let user = format!("/{ACME}/users/{}", guid());
    stack.issuer().tenants("PUT", &user).json(json!({"email": "new@example.com", "password": PASSWORD})).gets("201");
    follow("(umask 077 && sqlite3");
    stack.issuer().tenants("PUT", &format!("/{}", guid())).json(json!({"subdomain": "later"})).gets("201");
    stack.issuers[0].process().kill();
    follow("cp backup.db");
    stack.issuers[0].start();
    stack.log_in("new");
    assert_eq!(sql(&stack.database(), "SELECT id FROM authz_tenants ORDER BY id"), [ACME, GLOBEX]);
}
