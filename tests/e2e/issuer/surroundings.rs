//! The issuer when its log is unread, closed or full, when a rewrite is slow, and when an HTTP directory fails.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    process::{Child, Stdio},
};

use crate::harness::*;

/// A program with a standard error of the test's choosing. It is killed when dropped.
struct Running(Child);

impl Running {
    fn start(issuer: &Replica, arguments: &[&str], stderr: Stdio) -> Self {
        let mut program = command(&issuer.program, &[arguments, &["--config", &issuer.file]].concat());
        Self(program.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr).spawn().unwrap())
    }

    fn serve(issuer: &Replica, stderr: Stdio) -> Self {
        let running = Self::start(issuer, &["serve"], stderr);
        until("it is ready", || call(issuer.internal, "/readyz").try_send().is_ok_and(|it| it.status == 200));
        running
    }

    fn succeeds(&mut self) {
        until("it ends", || self.0.try_wait().unwrap().is_some());
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn full_disk() -> Stdio {
    File::options().write(true).open("/dev/full").unwrap().into()
}

fn closed_pipe() -> Stdio {
    std::io::pipe().unwrap().1.into()
}

/// More permissions than a pipe holds in one audit line.
fn with_large_role(mut tenant: Value) -> Value {
    let permissions = Value::from_iter((0..6000).map(|n| format!("sales:permission-{n}")));
    tenant["roles"].as_array_mut().unwrap().push(json!({"name": "large", "scope": "all", "permissions": permissions}));
    tenant
}

#[test]
fn an_unread_log_stops_neither_requests_nor_the_shutdown() {
    let stack = Plan::new().start_issuers();
    let issuer = Replica::new(&stack.plan.folder, &stack.plan.issuer);
    let mut running = Running::serve(&issuer, Stdio::piped());
    let path = format!("/{ACME}");
    issuer.tenants("PUT", &path).json(with_large_role(issuer.tenants("GET", &path).send().json())).gets("200");
    for _ in 0..300 {
        call(issuer.public, "/unknown").with("x-request-id", "x".repeat(128)).gets("404 not_found");
    }
    stack.exchanging(&stack.identity(CLERK, json!({}))).to(issuer.public).gets("200");
    run("sh", &["-c", &format!("kill -TERM {}", running.0.id())]).ok();
    running.succeeds();
}

#[test]
fn a_log_that_takes_nothing_is_counted_and_changes_still_revoke() {
    let stack = Plan::new().start_issuers();
    for (stderr, user) in [(full_disk(), CLERK), (closed_pipe(), AGENT)] {
        let issuer = Replica::new(&stack.plan.folder, &stack.plan.issuer);
        let _running = Running::serve(&issuer, stderr);
        let tokens = stack.sign_in(user);
        issuer.tenants("PUT", &format!("/{ACME}/users/{user}")).json(json!({"active": false})).gets("200");
        assert_eq!(stack.grant_status(&tokens.grant), "revoked");
        until("the lost lines are counted", || issuer.metric("erp_issuer_log_lines_dropped_total") >= 4);
    }
    assert_eq!(stack.issuer().metric("erp_issuer_log_lines_dropped_total"), 0);
}

#[test]
fn an_import_whose_log_is_full_revokes_and_says_that_lines_were_lost() {
    let mut stack = Plan::new().start_issuers();
    let tokens = stack.sign_in(CLERK);
    stack.plan.directory["tenants"][0]["users"][1]["active"] = json!(false);
    let file = stack.plan.folder.write("next.json", stack.plan.directory.to_string());
    let mut import = Running::start(stack.issuer(), &["import", &file], full_disk());
    import.succeeds();
    assert_has(&std::io::read_to_string(import.0.stdout.take().unwrap()).unwrap(), "standard error did not take");
    assert_eq!(stack.grant_status(&tokens.grant), "revoked");
}

#[test]
fn an_import_with_more_lines_than_the_queue_holds_waits_for_its_reader() {
    const MODULES: usize = 36_000;
    let mut plan = Plan::new();
    let resources = Value::from_iter((1..=MODULES).map(|id| json!({"id": id})));
    plan.directory["tenants"][0]["licences"][0]["resources"] = resources;
    let file = plan.folder.write("large.json", plan.directory.to_string());
    let mut import = Running::start(&Replica::new(&plan.folder, &plan.issuer), &["import", &file], Stdio::piped());
    let mut lines = BufReader::new(import.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.contains(r#""kind":"tenant""#)).unwrap();
    // The reader's pause is what is tested.
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!(lines.filter(|line| line.contains(r#""kind":"module""#) && line.contains(ACME)).count(), MODULES);
    import.succeeds();
}

#[test]
fn a_rewrite_for_ids_by_tenant_outlasts_the_request_that_began_it() {
    let postgres = Postgres::start();
    let mut stack = Plan::new().issuer(json!({"directory": {"url": postgres.url("postgres")}})).start_issuers();
    for statement in [
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(8.5); RETURN NULL; END'",
        "CREATE TRIGGER slow BEFORE UPDATE ON authz_companies EXECUTE FUNCTION slow()",
    ] {
        sql(&stack.database(), statement);
    }
    stack.issuers[0].configure(&stack.plan.folder, &merged(stack.plan.issuer.clone(), json!({"id_scope": "tenant"})));
    stack.issuers[0].start();
    let change = stack.issuer().tenants("PUT", &format!("/{ACME}/users/{CLERK}")).json(json!({"active": false}));
    assert_eq!(change.gets("503 unavailable").header("x-authz-change"), Some("not-started"));
    change.soon_gets("200");
    assert_eq!(sql(&stack.database(), "SELECT scope FROM authz_id_scope"), ["tenant"]);
}

#[test]
fn a_listing_that_fails_is_an_outage_and_no_answer() {
    use axum::{http::StatusCode, response::IntoResponse};
    // A user's id is the status of their listing.
    let endpoint = Mock::start(async |seen: Seen| match seen.target.trim_start_matches("/grants?user=") {
        "html" => "<html>Maintenance</html>".into_response(),
        "malformed" => axum::Json(json!({"tenants": [{"name": "north"}]})).into_response(),
        query if query.ends_with("&tenant=7") => axum::Json(json!({"branches": [], "modules": []})).into_response(),
        query => query.parse().unwrap_or(StatusCode::NOT_FOUND).into_response(),
    });
    let settings = json!({
        "id_format": "text", "directory": {"url": endpoint.url("/grants")}, "tokens": {"keycloak": {"tenant_by": "directory"}},
    });
    let stack = Plan { directory: Value::Null, ..Plan::new() }.issuer(settings).start_issuers();
    for user in ["503", "500", "429", "401", "html", "malformed"] {
        let identity = stack.identity(user, json!({}));
        stack.call("/auth/tenants").bearer(&identity).gets("503 unavailable");
        stack.exchanging(&identity).gets("503 unavailable");
        stack.exchanging(&identity).with("x-tenant", "north").gets("503 unavailable");
        stack.exchanging(&identity).with("x-tenant", "7").gets("200");
    }
    for user in ["400", "404", "501"] {
        let identity = stack.identity(user, json!({}));
        stack.call("/auth/tenants").bearer(&identity).gets("404 not_found");
        stack.exchanging(&identity).gets("400 tenant_required");
    }
}
