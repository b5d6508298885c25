//! An issuer whose clock is wrong misses no withdrawal.

use crate::{harness::*, tenants::text_and_scoped_ids::scoped};

const SIGNED_OUT: &str = "498 identity_revoked";

/// Starts another issuer, whose clock is `seconds` ahead.
fn skewed(stack: &Stack, seconds: i64) -> Replica {
    let mut issuer = Replica::new(&stack.plan.folder, &stack.plan.issuer);
    issuer.program = stack.issuer().program.clone();
    issuer.environment = vec![
        // The loader expands `$LIB`.
        ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1".into()),
        ("FAKETIME", format!("{seconds:+}")),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ];
    let mut date = command("date", &["+%s"]);
    date.envs(issuer.environment.clone());
    let told: i64 = Finished::of(date, "").ok().trim().parse().unwrap();
    assert!((told - now() as i64 - seconds).abs() < 60, "this needs libfaketime: run `scripts/setup tests`");
    issuer.start();
    issuer
}

#[test]
fn a_slow_issuer_moves_a_subdomain_and_no_old_token_follows_it() {
    let by_subdomain = json!({"tokens": {"keycloak": {"tenant_by": "subdomain"}}});
    let stack = scoped(Plan::new()).issuer(by_subdomain).start_issuers();
    let (slow, fast) = (skewed(&stack, -120), skewed(&stack, 120));
    let exchanging = |subdomain: &str, issued_at: u64| {
        stack.exchanging(&stack.identity("1", json!({"subdomain_id": subdomain, "iat": issued_at})))
    };
    let moved = |subdomain: &str, old: &Call| {
        for issuer in [stack.issuer(), &slow, &fast] {
            old.clone().to(issuer.public).soon_gets(SIGNED_OUT);
            exchanging(subdomain, now() + 150).to(issuer.public).gets(SIGNED_OUT);
            exchanging(subdomain, now() + 30).to(issuer.public).soon_gets("200");
        }
    };

    let (norths, mut directory) = (exchanging("north", now()), stack.plan.directory.clone());
    norths.gets("200");
    directory["tenants"][0]["subdomain"] = json!("west");
    directory["tenants"][1]["subdomain"] = json!("north");
    slow.import(&directory).ok();
    moved("north", &norths);

    // North had this subdomain, and a tenant that is only now added takes it.
    let wests = exchanging("west", now());
    slow.tenants("DELETE", "/7").gets("204");
    slow.tenants("PUT", "/8").json(json!({"subdomain": "west"})).gets("201");
    slow.tenants("PUT", "/8/users/1").json(json!({})).gets("201");
    moved("west", &wests);
}

#[test]
fn an_api_key_is_dated_by_redis_and_found_by_every_issuer() {
    let stack = Plan::new().with_login().issuer(json!({"login": {"api_keys": true}})).start_issuers();
    let (slow, fast) = (skewed(&stack, -120), skewed(&stack, 120));
    let (owner, began) = (stack.log_in("clerk"), now());
    for maker in [&fast, &slow] {
        let create = stack.call("POST /api/auth/api-keys").to(maker.public).bearer(&owner);
        let key = create.json(json!({"name": "k", "roles": []})).gets("201").field("key");
        for reader in [stack.issuer(), &slow, &fast] {
            stack.call("/api/auth/me").to(reader.public).bearer(&key).gets("200");
        }
    }
    let dates = sql(&stack.database(), "SELECT CAST(created_at AS TEXT) FROM authz_api_keys");
    assert_eq!(dates.iter().filter(|it| (began..=now()).contains(&it.parse::<u64>().unwrap())).count(), 2, "{dates:?}");
}

#[test]
fn a_tenants_old_key_retires_on_time_whoever_rotates_or_verifies() {
    let stack = Plan::new().with_login().issuer(json!({"login": {"keys": null, "per_tenant_keys": true}}));
    let stack = stack.start_issuers();
    let (slow, fast) = (skewed(&stack, -120), skewed(&stack, 120));
    let me = stack.call("/api/auth/me").to(slow.public).bearer(&stack.log_in("clerk"));
    me.gets("200");
    fast.run("rotate-tenant-key", &["--tenant", "acme", "--overlap", "1s"], "").ok();
    me.soon_gets("401 identity_invalid");
}

#[test]
fn a_fast_issuer_believes_no_token_that_is_dated_after_its_users_revocation() {
    let stack = Plan::new().start_issuers();
    let fast = skewed(&stack, 120);
    let postdated = stack.exchanging(&stack.identity(CLERK, json!({"iat": now() + 150}))).to(fast.public);
    postdated.gets("200");
    stack.issuer().revoke(json!({"user": CLERK, "identity": true}));
    postdated.gets(SIGNED_OUT);
}
