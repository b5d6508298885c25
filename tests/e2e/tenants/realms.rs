//! Providers that speak for one tenant, and a realm for each tenant.

use crate::harness::*;

const INVALID: &str = "401 identity_invalid";

/// A rule that needs only the provider's token.
fn alone() -> Value {
    json!([{"name": "alone", "match": {"path": "/alone"}, "require": ["keycloak"]}])
}

struct Realms {
    stack: Stack,
}

impl Realms {
    fn start(patch: Value) -> Self {
        let plan = Plan::new();
        let url = |path| plan.provider.mock.url(path);
        let entry = json!({"issuer": url("/realms/{tenant}"), "jwks": {"uri": url("/realms/{tenant}/certs")}});
        let tokens = json!({"tokens": {"keycloak": merged(entry, patch)}});
        Self { stack: plan.filter(tokens.clone()).issuer(tokens).rules(alone()).start() }
    }

    fn add(&self, realm: &str) -> Key {
        let key = Key::new("ES256");
        self.stack.plan.provider.mock.answer(&format!("/realms/{realm}/certs"), 200, json!({"keys": [key.jwk()]}));
        key
    }

    fn token(&self, key: &Key, realm: &str, user: &str, tenant: Option<&str>) -> String {
        let provider = &self.stack.plan.provider;
        key.sign(
            &provider
                .claims(user, json!({"iss": provider.mock.url(&format!("/realms/{realm}")), "subdomain_id": tenant})),
        )
    }

    fn alone(&self, token: &str) -> Call {
        self.stack.call("/alone").bearer(token)
    }
}

#[test]
fn a_realm_speaks_for_its_own_tenant_alone() {
    for (tenant_by, acme, globex) in [("id", ACME, GLOBEX), ("subdomain", "acme", "globex")] {
        let realms = Realms::start(json!({"tenant_by": tenant_by}));
        let (stack, acme_key, globex_key) = (&realms.stack, realms.add(acme), realms.add(globex));
        let manager = stack.exchange(&realms.token(&acme_key, acme, MANAGER, None));
        let owner = stack.exchange(&realms.token(&globex_key, globex, OWNER, Some(globex)));
        let request = |tokens: &Tokens| stack.call("/api/orders").by(tokens);
        assert_eq!(request(&manager).gets("200").seen("x-tenant-id").unwrap(), ACME);
        assert_eq!(request(&owner).gets("200").seen("x-tenant-id").unwrap(), GLOBEX);

        for forged in
            [realms.token(&globex_key, acme, MANAGER, None), realms.token(&globex_key, globex, MANAGER, Some(acme))]
        {
            realms.alone(&forged).gets(INVALID);
            stack.exchanging(&forged).gets(INVALID);
        }
        let borrowed = realms.token(&globex_key, globex, MANAGER, None);
        request(&manager).bearer(&borrowed).gets("401 token_mismatch refresh");
        assert_eq!(stack.exchanging(&borrowed).send().status, 403);
        assert_eq!(stack.call("POST /api/erp/revoke-token").bearer(&borrowed).send().status, 403);
        assert_eq!(stack.grant_status(&manager.grant), "current");

        stack.issuer().revoke(json!({"tenant": ACME, "identity": true}));
        request(&manager).soon_gets("498 identity_revoked");
        request(&owner).gets("200");
    }
}

#[test]
fn a_subdomain_counts_only_while_the_directory_has_it() {
    let realms = Realms::start(json!({"tenant_by": "subdomain"}));
    for realm in ["master", ACME] {
        let token = realms.token(&realms.add(realm), realm, MANAGER, None);
        realms.alone(&token).gets("403 tenant_forbidden");
        realms.stack.exchanging(&token).gets("403 tenant_forbidden");
    }
    let request = realms.alone(&realms.token(&realms.add("globex"), "globex", OWNER, None));
    realms.stack.warm(&request);
    let mut directory = realms.stack.plan.directory.clone();
    directory["tenants"][1]["subdomain"] = json!("renamed");
    realms.stack.issuer().import(&directory).ok();
    request.soon_gets("403 tenant_forbidden");
}

#[test]
fn an_entry_with_a_tenant_speaks_for_no_other() {
    let tokens = json!({"tokens": {"keycloak": {"tenant": GLOBEX}}});
    let stack = Plan::new().filter(tokens.clone()).issuer(tokens).rules(alone()).start();
    let (claimed, unclaimed) =
        (stack.identity(MANAGER, json!({})), stack.identity(MANAGER, json!({"subdomain_id": null})));
    stack.call("/alone").bearer(&claimed).gets(INVALID).says("names another tenant");
    stack.exchanging(&claimed).gets(INVALID);
    assert_eq!(stack.call("/alone").bearer(&unclaimed).gets("200").seen("x-tenant-id").unwrap(), GLOBEX);
    assert_eq!(stack.exchanging(&unclaimed).send().status, 403);
    stack.sign_in(OWNER);
}

#[test]
fn made_up_realms_lead_nowhere_and_do_not_crowd_out_a_real_one() {
    let realms = Realms::start(json!({}));
    let (stack, key) = (&realms.stack, realms.add(ACME));
    let fetches = || stack.plan.provider.mock.seen("/").len();
    for realm in ["..", ".", "a/../b", "a%2Fb", "a?b", "a#b", "a@b", "a\\b", "a\r\nb", ""] {
        let token = realms.token(&key, realm, MANAGER, None);
        realms.alone(&token).gets(INVALID).says("`iss`");
        stack.exchanging(&token).gets(INVALID).says("`iss`");
    }
    assert_eq!(fetches(), 0, "keys were fetched before any realm was in use");

    let (started, real) = (std::time::Instant::now(), realms.token(&key, ACME, MANAGER, None));
    let statuses = at_once(20, |thread| {
        Vec::from_iter((0..25).flat_map(|n| {
            if (thread, n) == (0, 20) {
                realms.alone(&real).gets("200");
                stack.exchange(&real);
            }
            // Half of them are other spellings of a real tenant.
            let upper = |(bit, letter): (usize, char)| {
                if (thread * 25 + n + 1) >> bit & 1 == 1 { letter.to_ascii_uppercase() } else { letter }
            };
            let realm = if n % 2 == 0 { guid() } else { "globex".chars().enumerate().map(upper).collect() };
            let made_up = realms.token(&key, &realm, MANAGER, None);
            [realms.alone(&made_up).send().status, stack.exchanging(&made_up).send().status]
        }))
    });
    assert!(statuses.concat().iter().all(|status| matches!(status, 401 | 403 | 503)), "{statuses:?}");
    // The filter and the issuer each may try 50 at once, and 10 in each second after that.
    assert!(fetches() as f64 <= 2.0 * (52.0 + 11.0 * started.elapsed().as_secs_f64()), "{}", fetches());
}

#[test]
fn a_deleted_realm_takes_its_tokens_with_it() {
    let realms = Realms::start(json!({"jwks": {"refresh": "1s"}}));
    let request = realms.alone(&realms.token(&realms.add(ACME), ACME, MANAGER, None));
    request.gets("200");
    realms.stack.plan.provider.mock.answer(&format!("/realms/{ACME}/certs"), 404, "");
    request.soon_gets("503 unavailable");
}

#[test]
fn a_thousand_tenants_cost_fetches_only_for_those_in_use() {
    let realms = Realms::start(json!({}));
    let (key, mock) = (Key::new("ES256"), &realms.stack.plan.provider.mock);
    (0..1000).for_each(|n| mock.answer(&format!("/realms/t{n}/certs"), 200, json!({"keys": [key.jwk()]})));
    // More than the allowance for untried realms, since a realm that verifies a token gives its share back.
    for n in (0..120).chain(0..120) {
        realms.alone(&realms.token(&key, &format!("t{n}"), MANAGER, None)).gets("200");
    }
    assert_eq!(mock.seen("/realms").len(), 120);
}
