//! Introspection replies that are unusual or are errors, and what `doctor` says of them.

use crate::{
    harness::*,
    revocation::open_streams::{Kind, Stream},
};

fn plan() -> Plan {
    let remote = json!({"jwks": null, "remote": true});
    let client = json!({"introspection": {"client_id": "erp-api", "client_secret": {"value": "hunter2"}}});
    Plan::new()
        .filter(json!({"tokens": {"keycloak": remote}, "require": ["keycloak"], "rules": []}))
        .filter(json!({"issuer_service": {"max_staleness": "1s"}}))
        .issuer(json!({"tokens": {"keycloak": merged(remote, client)}}))
}

fn active(provider: &Provider, patch: Value) -> Value {
    merged(provider.claims(MANAGER, patch), json!({"active": true}))
}

#[test]
fn an_error_about_the_token_is_401_and_any_other_is_503_and_logged() {
    let stack = plan().start();
    for (status, error, verdict) in [
        (400, "unsupported_token_type", "401 identity_invalid"),
        (400, "invalid_token", "401 identity_invalid"),
        (413, "", "401 identity_invalid"),
        (400, "invalid_request", "503 unavailable"),
        (400, "invalid_client", "503 unavailable"),
        (401, "invalid_token", "503 unavailable"),
        (500, "unsupported_token_type", "503 unavailable"),
    ] {
        stack.plan.provider.mock.answer("/introspect", status, json!({"error": error, "error_description": "eyJ"}));
        for request in [stack.call("/any").bearer(&guid()), stack.exchanging(&guid()).to(stack.issuer().public)] {
            let body = request.gets(verdict).body;
            assert!(!body.contains("erp-api") && !body.contains("keycloak"), "{body}");
        }
    }
    assert_has(&stack.issuer().whole_log(), "tokens.keycloak: the provider refuses the client");
}

#[test]
fn a_reply_needs_no_exp_and_the_provider_is_still_asked_again() {
    let stack = plan().start();
    let provider = &stack.plan.provider;
    let says = |reply: &Value| provider.mock.answer("/introspect", 200, reply);
    let mut reply = active(provider, json!({"exp": null}));
    says(&reply);
    let request = stack.call("/any").bearer("opaque");
    request.gets("200");

    let (jwt, status) = (provider.token(MANAGER, json!({})), stack.issuer().protocol(&format!("POST {STATUS}")));
    let answers = status.json(json!({"queries": [{"remote": jwt}]})).gets("200").json();
    assert_eq!(answers["answers"][0]["claims"]["exp"], part(&jwt, 1)["exp"]);

    assert!(!stack.issuer().whole_log().contains("`iat`"));
    ["exp", "iat", "nbf", "iss"].into_iter().for_each(|name| reply[name] = Value::Null);
    says(&reply);
    (0..2).for_each(|_| drop(stack.call("/any").bearer(&guid()).gets("200")));
    assert_eq!(stack.issuer().whole_log().matches("has no `iat`").count(), 1);

    for (exp, verdict) in [(json!(now() - 600), "401 identity_expired"), (json!("soon"), "401 identity_invalid")] {
        says(&active(provider, json!({"exp": exp})));
        stack.call("/any").bearer(&guid()).gets(verdict);
    }
    says(&json!({"active": false}));
    request.soon_gets("401 identity_invalid");
}

#[test]
fn a_stream_ends_once_the_provider_calls_its_token_inactive() {
    let stack = plan().filter(json!({"streams": "until_revoked", "issuer_service": {"max_staleness": "5s"}})).start();
    let provider = &stack.plan.provider;
    provider.mock.answer("/introspect", 200, active(provider, json!({})));
    let stream = Stream::open(&stack, Kind::WebSocket, "any", &stack.exchange("opaque"));
    let asked = || provider.mock.seen("/introspect").len();
    let before = asked();
    until("the provider is asked again", || asked() > before);
    assert!(stream.is_open());
    provider.mock.answer("/introspect", 200, json!({"active": false}));
    stream.until_ended();
    until("the cause is logged", || stack.envoy().process.log().contains("an open stream must end"));
    assert_has(&stack.envoy().process.log(), r#""code":"identity_"#);
}

#[test]
fn the_doctor_tries_the_client_and_wants_keys_only_for_logouts() {
    let plan = plan();
    let doctor = |patch| Replica::new(&plan.folder, &merged(plan.issuer.clone(), patch)).run("doctor", &[], "").out;
    let mock = &plan.provider.mock;
    mock.answer(CERTS, 404, "");
    for (status, body, severity, message) in [
        (401, json!({}), "fault", "check `introspection.client_id` and `introspection.client_secret`"),
        (403, json!({}), "fault", "may introspect"),
        (400, json!({"error": "invalid_client"}), "fault", "refuses the client"),
        (404, json!({}), "fault", "status is 404"),
        (200, json!({}), "fault", "no introspection response"),
        (200, json!({"active": true}), "fault", "made-up token active"),
        (400, json!({"error": "unsupported_token_type"}), "ok", "introspection answers"),
        (200, json!({"active": false}), "ok", "introspection answers"),
    ] {
        mock.answer("/introspect", status, body);
        let said = doctor(json!({}));
        let [line] = Vec::from_iter(said.lines().filter(|it| it.contains(" provider http")))[..] else {
            panic!("{said}")
        };
        assert!(line.starts_with(severity) && line.contains(message) && !said.contains("hunter2"), "{said}");
    }
    let said = doctor(json!({"backchannel_logout": {"audiences": ["erp-web"]}}));
    assert_has(&said, &format!("warning  provider {}: its logout tokens cannot be verified", plan.provider.issuer()));
}

#[test]
fn the_doctor_reads_the_reply_about_a_sample_token() {
    let plan = plan();
    let (issuer, provider) = (Replica::new(&plan.folder, &plan.issuer), &plan.provider);
    let doctor = |token: &str, reply: Value| {
        provider.mock.answer("/introspect", 200, reply);
        issuer.run("doctor", &["--token", "-"], token).out
    };
    let warning = "warning  token: the introspection reply has no `iat`";
    assert_has(&doctor("opaque\n", active(provider, json!({"iat": null}))), warning);
    for dated in [json!({}), json!({"iat": null, "auth_time": now()})] {
        let said = doctor("Bearer opaque", active(provider, dated));
        assert!(said.contains("ok       token: tokens.keycloak accepts it") && !said.contains(warning), "{said}");
    }
    let said = doctor("opaque", active(provider, json!({"aud": "other"})));
    assert_has(&said, r#"`aud` is "other", and tokens.keycloak.audiences is ["erp-api"]"#);
    assert_has(
        &doctor("opaque", json!({"active": false})),
        "fault    token: it is refused: its provider calls it inactive",
    );
    assert_has(&doctor("erpk_secret", json!({})), "fault    token: give an identity provider's");
    let asked =
        Vec::from_iter(provider.mock.seen("/introspect").into_iter().map(|it| String::from_utf8(it.body).unwrap()));
    assert!(
        asked.iter().all(|it| it.starts_with("token=opaque&") || it.starts_with("token=erp-issuer-doctor&")),
        "{asked:?}"
    );
}
