//! A withdrawal that comes between a check and what is done on the strength of it.

use std::io::{ErrorKind, Read, Write};

use sqlx::Connection;

use crate::harness::*;

fn until_one_waits(stack: &Stack) {
    until("a query waits", || !sql(&stack.database(), "SELECT mode FROM pg_locks WHERE NOT granted").is_empty());
}

#[test]
fn streams_that_an_api_key_opens_while_its_role_is_taken_away_all_end() {
    let postgres = Postgres::start();
    let issuer = format!("{LOGIN_ISSUER}/api-keys");
    let entry = json!({"kind": "identity", "issuer": issuer, "audiences": ["erp-api"], "remote": true});
    let events = json!({
        "name": "events", "match": {"path": "/api/events"}, "require": ["api-key"],
        "permissions": {"all": ["sales:write"]}, "streams": "until_revoked",
    });
    let settings = json!({"directory": {"url": postgres.url("postgres")}, "login": {"api_keys": true}});
    let plan = Plan::new().with_login().issuer(settings).filter(json!({"tokens": {"api-key": entry}}));
    let mut stack = plan.rules(json!([events])).start();
    let mut other = Replica::new(&stack.plan.folder, &stack.plan.issuer);
    other.start();
    let create = stack.call("POST /api/auth/api-keys").bearer(&stack.log_in("agent"));
    let key = create.json(json!({"name": "k", "roles": ["agent"]})).gets("201").field("key");
    stack.warm(&stack.call("/api/orders").by(&stack.exchange(&stack.log_in("clerk"))));
    let path = format!("/{ACME}/users/{AGENT}");
    let demoted = merged(other.tenants("GET", &path).gets("200").json(), json!({"roles": ["clerk"]}));

    // The lookup has its snapshot of the roles, and is frozen until they have changed. The feed is late.
    stack.relay.hold(CHANGES);
    let lock = postgres.lock("authz_modules");
    let streams = [(); 10].map(|()| stack.call("/api/events").bearer(&key).open().unwrap());
    until_one_waits(&stack);
    stack.issuers[0].process().signal("STOP");
    RUNTIME.block_on(lock.close()).unwrap();
    other.tenants("PUT", &path).json(demoted).gets("200");
    stack.issuers[0].process().signal("CONT");

    let mut opened = Vec::new();
    for Open(mut socket) in streams {
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        match &status {
            b"HTTP/1.1 200" => opened.push(socket),
            refused => assert_eq!(refused, b"HTTP/1.1 403"),
        }
    }
    assert!(!opened.is_empty(), "the frozen lookup must let a stream in");
    stack.relay.release();
    for mut socket in opened {
        socket.set_nonblocking(true).unwrap();
        until("the stream ends", || match socket.read(&mut [0; 4096]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() != ErrorKind::WouldBlock,
        });
    }
}

#[test]
fn a_login_fails_if_its_email_was_taken_away_while_it_was_looked_up() {
    let postgres = Postgres::start();
    let settings = json!({"directory": {"url": postgres.url("postgres")}});
    let stack = Plan::new().with_login().issuer(settings).start_issuers();
    let lock = postgres.lock("authz_totp");
    let login = stack.logging_in("clerk").open().unwrap();
    until_one_waits(&stack);
    // SQL marks nothing, so this is like a change whose mark came before the login's checkpoint.
    let change = format!("UPDATE authz_users SET email = 'a@b.test', folded_email = 'a@b.test' WHERE id = '{CLERK}'");
    sql(&stack.database(), &change);
    RUNTIME.block_on(lock.close()).unwrap();
    login.reply().is("401 login_failed");
}

#[test]
fn a_command_sets_no_password_for_whoever_got_the_id_while_it_waited() {
    let postgres = Postgres::start();
    let settings = json!({"directory": {"url": postgres.url("postgres")}});
    let stack = Plan::new().with_login().issuer(settings).start_issuers();
    let arguments =
        ["set-password", "--config", &stack.issuer().file, "--tenant", "acme", "--email", "clerk@example.com"];
    let mut setting = command(&stack.issuer().program, &arguments);
    let mut lock = postgres.lock("authz_licences IN ROW SHARE MODE");
    let as_an_import = "SELECT pg_advisory_xact_lock(hashtext('erp-authz'), hashtext('directory'))";
    RUNTIME.block_on(sqlx::raw_sql(as_an_import).execute(&mut lock)).unwrap();
    let piped = std::process::Stdio::piped;
    let mut setting = setting.stdin(piped()).stderr(piped()).spawn().unwrap();
    setting.stdin.take().unwrap().write_all(b"the leaver's choice").unwrap();
    until_one_waits(&stack);
    let change = "UPDATE authz_users SET email = 'hire@example.com', folded_email = 'hire@example.com'";
    sql(&stack.database(), &format!("{change} WHERE id = '{CLERK}'"));
    RUNTIME.block_on(lock.close()).unwrap();
    assert_has(&String::from_utf8_lossy(&setting.wait_with_output().unwrap().stderr), "nothing was changed");
    stack.log_in("hire");
}
