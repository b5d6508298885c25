//! Every algorithm, by both RSA routes, and the attacks that RFC 8725 lists.

use crate::harness::*;

fn every_algorithm_verifies(rsa: &str) {
    let secrets = ["HS256", "HS384", "HS512"].map(|alg| Key::hmac(alg, secret("ERP_MASTER_KEY")));
    let pairs = PUBLIC_KEY_ALGORITHMS.map(Key::new);
    let fixed = secrets.iter().map(|key| json!({"alg": key.alg, "secret": {"env": "ERP_MASTER_KEY"}}));
    let fixed =
        fixed.chain(pairs.iter().map(|key| json!({"alg": key.alg, "public_key": {"value": key.jwk().to_string()}})));
    let entry =
        json!({"kind": "identity", "issuer": "fixed", "audiences": ["erp-api"], "keys": Value::from_iter(fixed)});
    let plan = Plan::new().filter(json!({"rsa": rsa, "tokens": {"fixed": entry}}));
    plan.provider.publish(&pairs.each_ref());
    let stack =
        plan.rules(json!([{"name": "any", "match": {"path": "/any"}, "require": [["keycloak", "fixed"]]}])).start();
    let send = |token: &str| stack.call("/any").bearer(token);
    let fetched = stack.plan.provider.claims(MANAGER, json!({}));
    let fixed = merged(fetched.clone(), json!({"iss": "fixed"}));

    for (key, claims) in
        pairs.iter().map(|key| (key, &fetched)).chain(secrets.iter().chain(&pairs).map(|key| (key, &fixed)))
    {
        let token = key.sign(claims);
        assert_eq!(send(&token).send().verdict(), "200", "{}", key.alg);
        // No algorithm's library may have a say on the claims.
        send(&key.sign(&merged(claims.clone(), json!({"sub": 7, "aud": ["erp-api", 1], "nonce": 1})))).gets("200");
        // The good token is now cached, and these share its signature or its claims.
        assert_eq!(
            send(&tampered(&token, json!({"erp_id": CLERK}))).send().verdict(),
            "401 identity_invalid",
            "{}",
            key.alg
        );
        send(token.trim_end_matches(|it| it != '.')).gets("401 identity_invalid");
        send(&key.sign(&merged(claims.clone(), json!({"exp": now() - 60})))).gets("401 identity_expired");
        send(&key.sign(&merged(claims.clone(), json!({"exp": null})))).gets("401 identity_invalid");
        send(&key.sign(&merged(claims.clone(), json!({"nbf": now() + 120})))).gets("401 identity_invalid");
    }
    for typ in ["at+jwt", "application/jwt", "application/AT+JWT"] {
        send(&pairs[0].sign_with(json!({"kid": null, "typ": typ}), &fetched)).gets("200");
    }
}

#[test]
fn every_algorithm_verifies_with_envoys_rsa() {
    every_algorithm_verifies("host");
}

#[test]
fn every_algorithm_verifies_with_the_fallback() {
    every_algorithm_verifies("wasm");
}

#[test]
fn a_token_chooses_neither_its_algorithm_nor_its_key() {
    let stack = Plan::new().filter(json!({"require": ["keycloak"], "rules": []})).start();
    let (provider, stranger) = (&stack.plan.provider, Key::new("RS256"));
    let (claims, kid, symmetric) = (provider.claims(MANAGER, json!({})), &provider.key.kid, Key::hmac("HS256", guid()));
    provider.publish(&[&provider.key, &symmetric]);
    let elsewhere = Mock::service();
    let forgeries = [
        format!("{}.{}.", base64(r#"{"alg":"none"}"#), base64(claims.to_string())),
        Key::hmac("HS256", provider.key.jwk().to_string()).sign_with(json!({"kid": kid}), &claims),
        symmetric.sign(&claims),
        stranger.sign_with(
            json!({"kid": kid, "jwk": stranger.jwk(), "jku": elsewhere.url("/keys"), "x5u": elsewhere.url("/cert")}),
            &claims,
        ),
        provider.key.sign_with(json!({"alg": "RS512"}), &claims),
        provider.key.sign_with(json!({"crit": ["exp"]}), &claims),
        provider.key.sign_with(json!({"typ": "logout+jwt"}), &claims),
        provider.key.sign(&claims) + "=",
    ];
    for (n, token) in forgeries.iter().enumerate() {
        assert_eq!(stack.call("/any").bearer(token).send().verdict(), "401 identity_invalid", "forgery {n}");
        stack.exchanging(token).to(stack.issuer().public).gets("401 identity_invalid");
    }
    assert!(elsewhere.seen("/").is_empty());
    stack.call("/any").bearer(&provider.key.sign(&claims)).gets("200");
}
