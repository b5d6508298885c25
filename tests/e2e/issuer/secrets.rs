//! Rotating the internal port's secrets, and encrypting the directory's.

use crate::harness::*;

on_both!(stored_secrets_are_encrypted_and_their_keys_rotate);

#[test]
fn bearer_secrets_rotate_with_no_failed_request() {
    let mut stack = Plan::new().start_issuers();
    let (new_internal, new_admin) = (guid(), guid());
    let status = stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": []}));
    let admin = stack.issuer().tenants("GET", "");
    let (old_internal, old_admin) = (json!({"env": "ERP_INTERNAL_SECRET"}), json!({"env": "ERP_ADMIN_SECRET"}));
    let (internal_file, admin_file) =
        (json!({"file": stack.plan.folder.write("i", &new_internal)}), json!({"value": new_admin}));
    let mut reload = |internal: Value, admin: Value, logged: &str| {
        let (mut config, issuer) = (stack.plan.issuer.clone(), &mut stack.issuers[0]);
        (config["internal_secret"], config["admin_secret"]) = (internal, admin);
        issuer.configure(&stack.plan.folder, &config);
        let before = issuer.log().matches(logged).count();
        issuer.process().signal("HUP");
        until("the issuer has read its secrets", || issuer.log().matches(logged).count() > before);
    };

    let old_traffic = [&status, &admin].map(Traffic::of);
    reload(json!([old_internal, internal_file]), json!([old_admin, admin_file]), "other settings need a restart");
    let (new_status, new_admin) = (status.clone().bearer(&new_internal), admin.clone().bearer(&new_admin));
    let new_traffic = [&new_status, &new_admin].map(Traffic::of);
    reload(json!([internal_file]), json!([admin_file, internal_file]), "must differ from `internal_secret`");
    reload(json!([]), admin_file.clone(), "give at least one secret");
    admin.clone().bearer(&new_internal).gets("401 secret_invalid");
    for traffic in old_traffic {
        traffic.until("200");
        assert_eq!(traffic.verdicts(), ["200"]);
    }
    reload(internal_file, admin_file, "other settings need a restart");
    status.gets("401 secret_invalid");
    admin.gets("401 secret_invalid");
    for traffic in new_traffic {
        traffic.until("200");
        assert_eq!(traffic.verdicts(), ["200"]);
    }
}

fn stored_secrets_are_encrypted_and_their_keys_rotate(plan: Plan) {
    let mut stack = plan.with_login().issuer(json!({"login": {"keys": null, "per_tenant_keys": true}})).start_issuers();
    let (database, first, second) = (stack.database(), guid(), guid());
    let use_keys = |stack: &mut Stack, keys: &[&String]| {
        let keys: Vec<_> = keys.iter().map(|it| json!({"value": it})).collect();
        let config = merged(stack.plan.issuer.clone(), json!({"directory": {"encryption_keys": keys}}));
        stack.issuers[0].configure(&stack.plan.folder, &config);
        stack.issuers[0].start();
    };
    let set_totp =
        |stack: &Stack, email| stack.issuer().run("set-totp", &["--tenant", "acme", "--email", email], "").ok();
    let encrypt = |stack: &Stack| stack.issuer().run("encrypt-secrets", &[], "");
    let stored =
        || sql(&database, "SELECT secret FROM authz_totp UNION SELECT secret FROM authz_tenant_keys ORDER BY 1");
    let me = stack.call("/api/auth/me").bearer(&stack.log_in("manager"));
    let address = set_totp(&stack, "clerk@example.com");
    let with_code = |stack: &Stack, name: &str| {
        sql(&database, "UPDATE authz_totp SET last_step = 0");
        let body =
            json!({"email": format!("{name}@example.com"), "password": PASSWORD, "totp": one_time_code(&address, 0)});
        stack.logging_in(name).json(body)
    };
    // More than one page of them.
    let more: Vec<_> = (0..250).map(|n| format!("('user {n}', 'SECRET{n}', 0)")).collect();
    sql(&database, &format!("INSERT INTO authz_totp VALUES {}", more.join(",")));
    let in_clear = stored();
    assert_has(&encrypt(&stack).fails(1), "`directory.encryption_keys` is not set");

    use_keys(&mut stack, &[&first]);
    me.gets("200");
    set_totp(&stack, "agent@example.com");
    stack.log_in("owner");
    assert_has(&stack.issuer().run("doctor", &[], "").ok(), "252 secrets are not under the first key");
    // A run that fails part of the way keeps what it did, and the next goes on from there.
    sql(&database, "ALTER TABLE authz_tenant_keys RENAME COLUMN secret TO hidden");
    encrypt(&stack).fails(1);
    sql(&database, "ALTER TABLE authz_tenant_keys RENAME COLUMN hidden TO secret");
    assert_eq!(encrypt(&stack).ok(), "encrypted 1 secrets; 253 were under the first key already");
    let under_first = stored();
    assert!(under_first.iter().all(|it| in_clear.iter().all(|clear| !it.contains(clear))));
    with_code(&stack, "clerk").gets("200");

    for keys in [&[][..], &[&second]] {
        use_keys(&mut stack, keys);
        me.gets("503 unavailable");
        stack.logging_in("manager").gets("503 unavailable");
        with_code(&stack, "clerk").gets("503 unavailable");
        assert_has(&stack.issuer().whole_log(), "not in `directory.encryption_keys`");
        assert_has(&stack.issuer().run("doctor", &[], "").fails(1), "254 secrets cannot be read");
    }
    assert_has(&encrypt(&stack).fails(1), "put that key back");
    assert_eq!(stored(), under_first);

    use_keys(&mut stack, &[&second, &first]);
    assert_has(&encrypt(&stack).ok(), "encrypted 254 secrets");
    let clerks = format!("SELECT secret FROM authz_totp WHERE user_id = '{CLERK}'");
    sql(&database, &format!("UPDATE authz_totp SET secret = ({clerks}) WHERE user_id = '{AGENT}'"));
    use_keys(&mut stack, &[&second]);
    me.gets("200");
    with_code(&stack, "clerk").gets("200");
    with_code(&stack, "agent").gets("503 unavailable");
    sql(&database, &format!("UPDATE authz_tenant_keys SET tenant_id = '{GLOBEX}'"));
    assert_has(
        &stack.issuer().run("doctor", &[], "").fails(1),
        "2 secrets cannot be read: an encrypted secret is damaged",
    );
}

#[test]
fn no_secret_of_a_database_address_is_logged() {
    let url = format!("postgres://erp:hunter1@127.0.0.1:{}/erp?sslpassword=hunter2&password=a&hunter3", free_port());
    let plan = Plan::new().issuer(json!({"directory": {"url": url, "timeout": "1s"}}));
    let told = Replica::new(&plan.folder, &plan.issuer).import(&plan.directory).fails(1);
    assert!(told.contains("sslpassword") && !told.contains("hunter"), "{told}");
}

#[test]
fn a_tenant_key_that_cannot_be_read_is_given_up_only_on_request() {
    let key = || json!({"directory": {"encryption_keys": [{"value": guid()}]}});
    let plan = Plan::new().with_login().issuer(json!({"login": {"keys": null, "per_tenant_keys": true}}));
    let mut stack = plan.issuer(key()).start_issuers();
    stack.log_in("clerk");
    stack.issuers[0].configure(&stack.plan.folder, &merged(stack.plan.issuer.clone(), key()));
    stack.issuers[0].start();
    assert_has(&stack.issuer().run("rotate-tenant-key", &["--tenant", "acme"], "").fails(1), "--overlap 0s");
    stack.logging_in("clerk").gets("503 unavailable");
    stack.issuer().run("rotate-tenant-key", &["--tenant", "acme", "--overlap", "0s"], "").ok();
    stack.log_in("clerk");
    stack.issuer().run("doctor", &[], "").ok();
}
