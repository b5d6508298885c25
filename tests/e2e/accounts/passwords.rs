//! Imported hashes, changing and resetting a password, and the limits on guessing.

use crate::harness::*;

const SIGNED_OUT: &str = "498 identity_revoked";
const FAILED: &str = "401 login_failed";
const LIMITED: &str = "429 rate_limited";
const NEW: &str = "a brand new password";

/// Of [`PASSWORD`], made with Python's `hashlib`: V2, V3 with SHA-256, and V3 with SHA-512.
const ASPNET: [&str; 3] = [
    "AN5Qcs1/EyzM02MwaNSKyz9ZK6HSiU+CvkUCVbxlUGvtQUCE3DCx0vG7O0MN9pwQJQ==",
    "AQAAAAEAACcQAAAAEKU4Y8tZMrrDeIaFYVvc8YG4Ji9k36jCVHaJh+xfnbUpgd43sNTd0yaaUmR9MaPEqw==",
    "AQAAAAIAAYagAAAAEF97+sG6uosZfHmdJaTj208qhsU7ypGHj+22Ol2wlxnTdASuFetOST39X4YEJydsYw==",
];

on_both!(a_user_changes_their_password_and_stays_signed_in, a_reset_ends_logins_and_keys);

fn with_password(stack: &Stack, name: &str, password: &str) -> Call {
    stack.logging_in(name).json(json!({"email": format!("{name}@example.com"), "password": password}))
}

fn stored_hash(stack: &Stack, user: &str) -> String {
    sql(&stack.database(), &format!("SELECT hash FROM authz_passwords WHERE user_id = '{user}'")).remove(0)
}

#[test]
fn aspnet_hashes_sign_in_and_are_upgraded_and_no_hash_is_a_password() {
    let mut plan = Plan { directory: sample_directory(), ..Plan::new().with_login() };
    for (n, key) in ["password", "password_hash", "password_hash"].into_iter().enumerate() {
        plan.directory["tenants"][0]["users"][n][key] = json!(ASPNET[n]);
    }
    let stack = plan.start_issuers();
    for ((name, user), hash) in [("manager", MANAGER), ("clerk", CLERK), ("agent", AGENT)].into_iter().zip(ASPNET) {
        with_password(&stack, name, hash).gets(FAILED);
        stack.log_in(name);
        assert!(stored_hash(&stack, user).starts_with("$argon2id$"));
    }
    assert_has(&stack.issuer().import(&stack.plan.directory).ok(), "revoked the tokens of 0 users");
    stack.log_in("clerk");

    let (too_costly, short_subkey) = (
        "AQAAAAGAAAAAAAAAEDz0UIgSTMletOp007Fm6xvG6P0jR3W7FX21KPdqNA3ouaJRWiEpXDrHrOTEmOEO6A==",
        "AQAAAAEAAAPoAAAAEP0+I/ipOToeEv4tWEOCFrLXAt0p",
    );
    for (fields, message) in [
        (
            json!({"password": "pbkdf2_sha256$600000$c2FsdHNhbHQ$aGFzaGhhc2hoYXNoaGFzaGhhc2hoYXNoaGFzaGhhc2g="}),
            "password: a hash must",
        ),
        (json!({"password": format!("{} ", ASPNET[0])}), "password: a hash must"),
        (json!({"password": too_costly}), "password: a hash must"),
        (json!({"password_hash": short_subkey}), "password_hash: a hash must"),
        (json!({"password_hash": PASSWORD}), "password_hash: a hash must"),
        (json!({"password": PASSWORD, "password_hash": ASPNET[0]}), "and not both"),
    ] {
        let mut directory = sample_directory();
        let user = &mut directory["tenants"][1]["users"][0];
        *user = merged(user.take(), fields);
        assert_has(&stack.issuer().import(&directory).fails(1), message);
    }
}

#[test]
fn a_typo_that_bcrypt_does_not_read_never_becomes_the_password() {
    let (mut plan, long) = (Plan::new().with_login(), "long ".repeat(16));
    plan.directory["tenants"][0]["users"][1]["password"] = json!(bcrypt::hash(&long, 4).unwrap());
    let stack = plan.start_issuers();
    for typed in [&format!("{long}typo"), long.split_at(72).0, &long] {
        with_password(&stack, "clerk", typed).gets("200");
    }
}

fn a_user_changes_their_password_and_stays_signed_in(plan: Plan) {
    let limits = json!({"login": {"limit": 3, "window": "15m"}, "login_delay": "0s"});
    let stack = plan.with_login().issuer(json!({"login": {"api_keys": true}, "rate_limits": limits})).start_issuers();
    let (own, other, bystander) = (stack.logging_in("clerk").gets("200"), stack.log_in("clerk"), stack.log_in("agent"));
    let (token, others_grant) = (own.field("accessToken"), stack.exchange(&other).grant);
    let key = stack
        .call("POST /api/auth/api-keys")
        .bearer(&token)
        .json(json!({"name": "k", "roles": []}))
        .gets("201")
        .field("key");
    let changing = |bearer: &str, current: &str, new: &str| {
        stack
            .call("POST /api/auth/password")
            .bearer(bearer)
            .json(json!({"currentPassword": current, "newPassword": new}))
    };
    changing(&key, PASSWORD, NEW).gets("401 identity_invalid");
    changing(&token, PASSWORD, "short").gets("400 bad_request");
    changing(&token, "a wrong guess", NEW).gets(FAILED);
    stack.call("/api/auth/me").bearer(&other).gets("200");

    changing(&token, PASSWORD, NEW).gets("204");
    stack.exchanging(&other).gets(SIGNED_OUT);
    changing(&other, NEW, PASSWORD).gets(SIGNED_OUT);
    assert_eq!(stack.grant_status(&others_grant), "revoked");
    for spared in [&token, &bystander, &key] {
        stack.exchange(spared);
    }
    stack.call("POST /api/auth/refresh").json(json!({"refreshToken": own.field("refreshToken")})).gets("200");
    stack.logging_in("clerk").from(2).gets(FAILED);
    with_password(&stack, "clerk", NEW).from(2).gets("200");

    changing(&token, "another guess", NEW).gets(FAILED);
    changing(&token, NEW, PASSWORD).gets(LIMITED);
}

fn a_reset_ends_logins_and_keys(plan: Plan) {
    let stack = plan.with_login().issuer(json!({"login": {"api_keys": true}})).start_issuers();
    let token = stack.log_in("clerk");
    let create = stack.call("POST /api/auth/api-keys").bearer(&token).json(json!({"name": "k", "roles": []}));
    let replies = at_once(31, |_| create.send());
    let keys: Vec<_> = replies.iter().filter(|it| it.status == 201).map(|it| it.field("key")).collect();
    assert_eq!((keys.len(), replies.iter().filter(|it| it.status == 403).count()), (20, 11));
    stack.exchange(&keys[0]);

    let reset = |password| {
        stack.issuer().tenants("PUT", &format!("/{ACME}/users/{CLERK}/password")).json(json!({"password": password}))
    };
    reset("short").gets("400 bad_request");
    reset(NEW).gets("204");
    stack.exchanging(&token).gets(SIGNED_OUT);
    stack.exchanging(&keys[0]).gets("401 identity_invalid");
    stack.issuer().import(&stack.plan.directory).ok();
    stack.logging_in("clerk").gets(FAILED);
    with_password(&stack, "clerk", NEW).gets("200");
}

#[test]
fn wrong_codes_count_against_the_account_and_right_logins_not_against_the_address() {
    let limits = json!({"login_address": {"limit": 3, "window": "15m"}, "login_delay": "0s"});
    let stack = Plan::new().with_login().issuer(json!({"rate_limits": limits})).start_issuers();
    let address = stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "clerk@example.com"], "").ok();
    let with_code = |steps| {
        stack
            .logging_in("clerk")
            .json(json!({"email": "clerk@example.com", "password": PASSWORD, "totp": one_time_code(&address, steps)}))
    };
    for _ in 0..4 {
        stack.log_in("agent");
        stack.logging_in("clerk").gets("401 totp_required");
    }
    with_code(0).gets("200");
    let statuses = (0..4).map(|_| with_password(&stack, "agent", "wrong").send().status);
    assert_eq!(statuses.collect::<Vec<_>>(), [401, 401, 401, 429]);

    let statuses = at_once(14, |n| with_code(9).from(10 + n as u8).send().status);
    assert_eq!([401, 429].map(|status| statuses.iter().filter(|it| **it == status).count()), [10, 4]);
    with_code(1).from(40).gets(LIMITED);
    // Only someone who has the password learns of the lock.
    with_password(&stack, "clerk", "wrong").from(40).gets(FAILED);
}

#[test]
fn a_password_matches_whether_or_not_its_accents_are_composed() {
    let (composed, decomposed) = ("mot de passe \u{e9}t\u{e9}", "mot de passe e\u{301}te\u{301}");
    let mut plan = Plan::new().with_login();
    plan.directory["tenants"][0]["users"][0]["password"] = json!(composed);
    plan.directory["tenants"][0]["users"][1]["password"] = json!(bcrypt::hash(decomposed, 4).unwrap());
    let stack = plan.start_issuers();
    for name in ["manager", "clerk"] {
        for (password, verdict) in [(composed, "200"), (decomposed, "200"), ("mot de passe ete", "401 login_failed")] {
            stack
                .logging_in(name)
                .json(json!({"email": format!("{name}@example.com"), "password": password}))
                .gets(verdict);
        }
    }
}
