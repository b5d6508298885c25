//! Back-channel logout, introspection and discovery, against a provider that can be made to misbehave.

use crate::harness::*;

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

#[test]
fn a_logout_token_is_validated_and_ends_a_session_or_a_subject() {
    let stack = Plan::new().issuer(json!({"backchannel_logout": {"audiences": ["erp-web"]}})).start();
    let provider = &stack.plan.provider;
    let (first, second) = (stack.sign_in(MANAGER), stack.sign_in(MANAGER));
    let request = |tokens: &Tokens| stack.call("/api/orders").by(tokens);
    let session = part(&first.identity, 1);
    let claims = json!({
        "iss": provider.issuer(), "aud": "erp-web", "iat": now(), "exp": now() + 120, "jti": guid(),
        "sub": session["sub"], "sid": session["sid"], "events": {EVENT: {}},
    });
    let post = |token: &str| {
        stack
            .call("POST /api/erp/backchannel-logout")
            .body("application/x-www-form-urlencoded", format!("logout_token={token}"))
    };
    let signed = |patch| provider.key.sign_with(json!({"typ": "logout+jwt"}), &merged(claims.clone(), patch));

    for wrong in [
        json!({"iss": "https://other.example.com"}),
        json!({"aud": "other"}),
        json!({"iat": null}),
        json!({"iat": now() + 600}),
        json!({"exp": now() - 60}),
        json!({"jti": null}),
        json!({"nonce": "n"}),
        json!({"events": null}),
        json!({"events": {EVENT: true}}),
        json!({"sub": null, "sid": null}),
    ] {
        post(&signed(wrong)).gets("400 bad_request");
    }
    post(&tampered(&signed(json!({})), json!({"sid": "other"}))).gets("400 bad_request");
    post(&first.identity).gets("400 bad_request");
    request(&first).gets("200 refresh");

    post(&signed(json!({}))).gets("200");
    request(&first).soon_gets("498 identity_revoked");
    request(&second).gets("200");

    let everywhere = signed(json!({"sid": null, "jti": guid()}));
    post(&everywhere).gets("200");
    request(&second).soon_gets("498 identity_revoked");
    let later = stack.exchange(&stack.identity(MANAGER, json!({"iat": now() + 1})));
    post(&everywhere).gets("200");
    assert_eq!(stack.grant_status(&later.grant), "current", "a logout token played again ended a later session");
}

#[test]
fn a_remote_token_is_introspected_and_the_answer_cached_within_the_bound() {
    let remote = json!({"jwks": null, "remote": true});
    let client = json!({"introspection": {"client_id": "erp-api", "client_secret": {"value": "a secret"}}});
    let stack = Plan::new()
        .filter(json!({"tokens": {"keycloak": remote}, "issuer_service": {"max_staleness": "3s"}}))
        .issuer(json!({"tokens": {"keycloak": merged(remote, client)}}))
        .start();
    let provider = &stack.plan.provider;
    let says = |patch| {
        provider.mock.answer("/introspect", 200, provider.claims(MANAGER, merged(json!({"active": true}), patch)))
    };
    says(json!({}));
    let tokens = stack.exchange("opaque");
    let request = stack.call("/api/orders").by(&tokens);
    (0..30).for_each(|_| assert_eq!(request.gets("200").seen("x-user-id").unwrap(), MANAGER));
    let asked = provider.mock.seen("/introspect");
    assert!(asked.len() < 10, "{} introspections", asked.len());
    assert!(asked[0].headers["authorization"].starts_with("Basic ") && asked[0].body.starts_with(b"token=opaque&"));

    for wrong in [
        json!({"aud": "other"}),
        json!({"typ": "Refresh"}),
        json!({"token_type": "Bearer", "token_use": "refresh_token"}),
        json!({"iss": "https://other.example.com"}),
        json!({"active": false}),
    ] {
        says(wrong);
        stack.exchanging(&guid()).gets("401 identity_invalid");
        request.clone().bearer(&guid()).gets("401 identity_invalid");
    }
    request.soon_gets("401 identity_invalid");
    for (status, body) in [(500, ""), (200, "{}"), (200, r#"{"active": "true"}"#)] {
        provider.mock.answer("/introspect", status, body);
        request.clone().bearer(&guid()).gets("503 unavailable");
    }
}

#[test]
fn keys_are_discovered_over_https_with_a_private_ca() {
    let (site, port, plan) = (certificates(), free_port(), Plan::new());
    let base = format!("https://127.0.0.1:{port}");
    let describe = |realm: &str, issuer: &str, keys: &str| {
        site.write(
            &format!("{realm}/.well-known/openid-configuration"),
            json!({"issuer": issuer, "jwks_uri": keys}).to_string(),
        );
        json!({"kind": "identity", "issuer": format!("{base}/{realm}"), "audiences": ["erp-api"], "claims": {"user": "erp_id", "tenant": "subdomain_id"}})
    };
    site.write("keys", json!({"keys": [plan.provider.key.jwk()]}).to_string());
    let tokens = json!({
        "good": describe("good", &format!("{base}/good"), &format!("{base}/keys")),
        "other": describe("other", &format!("{base}/good"), &format!("{base}/keys")),
        "plain": describe("plain", &format!("{base}/plain"), &plan.provider.mock.url(CERTS)),
    });
    let _server = https_server(&site, port);
    let mut stack = plan.issuer(json!({"tokens": tokens})).start_issuers();
    let from = |stack: &Stack, realm: &str| {
        stack.exchanging(&stack.identity(MANAGER, json!({"iss": format!("{base}/{realm}")})))
    };
    from(&stack, "good").gets("503 unavailable");

    let trusting = merged(stack.plan.issuer.clone(), json!({"ca": {"file": site.path("ca.pem")}}));
    stack.issuers[0].configure(&stack.plan.folder, &trusting);
    stack.issuers[0].start();
    from(&stack, "good").gets("200");
    from(&stack, "other").gets("503 unavailable");
    from(&stack, "plain").gets("503 unavailable");
}

#[test]
fn a_provider_that_moves_its_keys_is_discovered_again() {
    let stack = Plan::new().issuer(json!({"tokens": {"keycloak": {"jwks": null}}})).start_issuers();
    stack.sign_in(MANAGER);
    let (provider, key) = (&stack.plan.provider, Key::new("ES256"));
    let discovery = json!({"issuer": provider.issuer(), "jwks_uri": provider.mock.url("/moved")});
    provider.mock.answer("/realms/erp/.well-known/openid-configuration", 200, discovery);
    provider.mock.answer("/moved", 200, json!({"keys": [key.jwk()]}));
    provider.mock.answer(CERTS, 404, "");
    stack.exchanging(&key.sign(&provider.claims(MANAGER, json!({})))).soon_gets("200");
}
