//! What the caller sees, and that nothing refused reaches the service.

use crate::harness::*;

#[test]
fn identity_tokens_are_judged() {
    let stack = Plan::new().start();
    let tokens = stack.sign_in(MANAGER);
    let request = stack.call("/api/orders").by(&tokens);
    let with = |patch| request.clone().bearer(&stack.identity(MANAGER, patch));

    request.clone().without("authorization").gets("401 identity_missing");
    for absent in ["", "Bearer", "Bearer null", "Bearer undefined", "Basic dXNlcg=="] {
        request.clone().with("authorization", absent).gets("401 identity_missing");
    }
    request.clone().bearer("garbage").gets("401 identity_invalid");
    let encrypted = format!("{}.a2V5.aXY.dGV4dA.dGFn", base64(r#"{"alg":"RSA-OAEP","enc":"A256GCM"}"#));
    request.clone().bearer(&encrypted).gets("401 identity_invalid");
    request.clone().bearer(&tampered(&tokens.identity, json!({"permissions": ["all"]}))).gets("401 identity_invalid");
    for wrong in [
        json!({"iss": "https://other.example.com"}),
        json!({"aud": "account"}),
        json!({"aud": null}),
        json!({"exp": null}),
        json!({"exp": "never"}),
        json!({"nbf": now() + 600}),
        json!({"typ": "ID"}),
        json!({"typ": "Refresh"}),
        json!({"erp_id": null}),
        json!({"erp_id": [MANAGER, CLERK]}),
    ] {
        with(wrong).gets("401 identity_invalid");
    }
    with(json!({"exp": now() - 31})).gets("401 identity_expired");
    assert!(stack.service.seen("/").is_empty());

    with(json!({"exp": now() - 5})).gets("200");
    with(json!({"aud": "erp-api", "sub": null, "typ": null, "erp_id": [MANAGER.to_uppercase()]})).gets("200");
    request.with("authorization", format!("bEARER {}", tokens.identity)).gets("200");
}

#[test]
fn a_client_can_stand_in_for_an_audience() {
    let entry = json!({"tokens": {"keycloak": {"audiences": null, "clients": ["erp-web"]}}});
    let stack = Plan::new().filter(entry).start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    request.clone().bearer(&stack.identity(MANAGER, json!({"aud": "account"}))).gets("200");
    request.clone().bearer(&stack.identity(MANAGER, json!({"azp": "other"}))).gets("401 identity_invalid");
    request.bearer(&stack.identity(MANAGER, json!({"azp": null}))).gets("401 identity_invalid");
}

#[test]
fn erp_tokens_are_judged() {
    let stack = Plan::new().start();
    let tokens = stack.sign_in(MANAGER);
    let with = |token: &str| stack.call("/api/orders").by(&tokens).with("x-erp-token", token);
    let signed = |patch| with(&Key::erp().sign(&merged(part(&tokens.grant, 1), patch)));

    with("garbage").gets("401 token_invalid refresh");
    with(&tampered(&tokens.grant, json!({"modules": [2]}))).gets("401 token_invalid refresh");
    with(&Key::hmac("HS256", guid()).sign(&part(&tokens.grant, 1))).gets("401 token_invalid refresh");
    signed(json!({"iss": "https://other.example.com"})).gets("401 token_invalid refresh");
    signed(json!({"ver": null})).gets("401 token_invalid refresh");
    signed(json!({"exp": now() - 1})).gets("401 token_expired refresh");
    signed(json!({"ver": guid()})).gets("401 token_revoked refresh");
    assert!(stack.service.seen("/").is_empty());
    assert_eq!(signed(json!({"modules": [5, 4711]})).gets("200").seen("x-modules").unwrap(), "5,4711");
}

#[test]
fn leaving_out_the_erp_token_skips_no_check() {
    let stack = Plan::new().start();
    let request = stack.call("/api/hr").bearer(&stack.identity(MANAGER, json!({})));
    request.gets("401 token_missing refresh");
    stack.call("/api/orders").bearer(&stack.identity(MANAGER, json!({}))).gets("401 token_missing refresh");
    for empty in ["", "null", "undefined"] {
        request.clone().with("x-erp-token", empty).gets("401 token_missing refresh");
    }
}

#[test]
fn the_two_tokens_must_be_one_users() {
    let stack = Plan::new().start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    request.gets("200");
    request.clone().bearer(&stack.identity(CLERK, json!({}))).gets("401 token_mismatch refresh");
    request
        .clone()
        .bearer(&stack.identity(MANAGER, json!({"subdomain_id": GLOBEX})))
        .gets("401 token_mismatch refresh");
    request.bearer(&stack.identity(MANAGER, json!({"subdomain_id": null}))).gets("401 token_mismatch refresh");
}

#[test]
fn the_signed_version_counts_and_the_clients_does_not() {
    let stack = Plan::new().start();
    let first = stack.sign_in(MANAGER);
    let version = |tokens: &Tokens| text(&part(&tokens.grant, 1)["ver"]);
    let request = stack.call("/api/orders").by(&first);
    request.clone().with("x-token-version", version(&first).to_uppercase()).gets("200");
    request.clone().with("x-token-version", guid()).gets("200 refresh");

    stack.issuer().revoke(json!({"user": MANAGER}));
    let second = stack.sign_in(MANAGER);
    request.soon_gets("401 token_revoked refresh");
    request.with("x-token-version", version(&second)).gets("401 token_revoked refresh");
}

#[test]
fn superseded_passes_and_revoked_stays_refused() {
    let stack = Plan::new().start();
    let first = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    first.gets("200");
    let second = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    second.gets("200");
    first.soon_gets("200 refresh");

    stack.issuer().revoke(json!({"user": MANAGER}));
    second.soon_gets("401 token_revoked refresh");
    stack.call("/api/orders").by(&stack.sign_in(MANAGER)).gets("200");
    // With an identity token that the filter has not seen, so that the store is asked.
    for request in [first, second] {
        request.bearer(&stack.identity(MANAGER, json!({}))).gets("401 token_revoked refresh");
    }
}

#[test]
fn company_and_branch_are_checked_or_refused() {
    let stack = Plan::new().start();
    let (manager, clerk, agent) = (stack.sign_in(MANAGER), stack.sign_in(CLERK), stack.sign_in(AGENT));
    let ask = |tokens: &Tokens, company: &str, branch: &str| {
        stack.call("POST /api/sales/invoices").by(tokens).with("x-company-id", company).with("x-branch-id", branch)
    };
    let place = |reply: Reply| [reply.seen("x-company-id").unwrap(), reply.seen("x-branch-id").unwrap()];

    assert_eq!(place(ask(&manager, TRADING, JEDDAH).gets("200")), [TRADING, JEDDAH]);
    assert_eq!(place(ask(&manager, LOGISTICS, "").gets("200")), [LOGISTICS, DAMMAM]);
    assert_eq!(place(ask(&manager, "null", JEDDAH).gets("200")), [TRADING, JEDDAH]);
    let (braced, bare) = (format!("{{{}}}", TRADING.to_uppercase()), JEDDAH.replace('-', ""));
    assert_eq!(place(ask(&manager, &braced, &bare).gets("200")), [TRADING, JEDDAH]);

    ask(&manager, LOGISTICS, JEDDAH).gets("403 branch_forbidden refresh");
    ask(&manager, TRADING, HEAD_OFFICE).gets("403 branch_forbidden refresh");
    ask(&clerk, "", JEDDAH).gets("403 branch_forbidden refresh");
    ask(&clerk, LOGISTICS, "").gets("403 branch_forbidden refresh");
    // The agent holds a branch of this company, but not its default.
    ask(&agent, TRADING, "").gets("403 branch_forbidden refresh");
    ask(&manager, "undefined", "").gets("403 branch_required");
    ask(&manager, TRADING, "1").gets("400 bad_request");
    ask(&manager, "acme", RIYADH).gets("400 bad_request");
    // A rule that needs no branch still checks one that is named.
    stack.call("/api/orders").by(&clerk).with("x-branch-id", JEDDAH).gets("403 branch_forbidden refresh");
}

#[test]
fn a_header_given_twice_is_refused() {
    let stack = Plan::new().start();
    let tokens = stack.sign_in(MANAGER);
    let request = stack.call("/api/orders").by(&tokens).with("x-company-id", TRADING).with("x-branch-id", RIYADH);
    request.gets("200");
    let bearer = format!("Bearer {}", tokens.identity);
    for (name, value) in [
        ("authorization", &*bearer),
        ("X-ERP-Token", &tokens.grant),
        ("x-company-id", TRADING),
        ("x-branch-id", HEAD_OFFICE),
    ] {
        request.clone().also(name, value).gets("400 bad_request");
    }
}

#[test]
fn a_20_kb_token_works_and_limits_are_stated() {
    let stack = Plan::new().start();
    let with_roles = |count| {
        stack.identity(
            MANAGER,
            json!({"realm_access": {"roles": Value::from_iter((0..count).map(|n| format!("role-{n:05}")))}}),
        )
    };
    let large = stack.exchange(&with_roles(1200));
    assert!(large.identity.len() > 20 << 10);
    let request = stack.call("/api/orders").by(&large);
    assert_eq!(request.gets("200").seen("x-roles").unwrap().split(',').count(), 1200);

    assert_has(&request.clone().bearer(&with_roles(2000)).gets("431 too_large").field("detail"), "the limit is 32768");
    let nested = |depth| stack.identity(MANAGER, json!({"deep": (0..depth).fold(json!(1), |inner, _| json!([inner]))}));
    request.clone().bearer(&nested(15)).gets("200");
    assert_has(&request.bearer(&nested(16)).gets("401 identity_invalid").field("detail"), "nests more than 16 deep");
}

#[test]
fn no_input_crashes_the_filter() {
    use proptest::prelude::Rng;

    let stack = Plan::new().filter(json!({"cors": {"origins": ["https://app.example.com"]}})).start();
    let tokens = stack.sign_in(MANAGER);
    let mut random = proptest::test_runner::TestRng::deterministic_rng(proptest::test_runner::RngAlgorithm::ChaCha);
    let mut below = |bound: usize| random.next_u32() as usize % bound;
    let bearer = format!("Bearer {}", tokens.identity);
    let originals = [
        ("authorization", &*bearer),
        ("x-erp-token", &tokens.grant),
        ("x-branch-id", RIYADH),
        ("x-token-version", RIYADH),
        ("origin", "https://app.example.com"),
        ("x-request-id", "id"),
        ("x-user-id", "me"),
        ("connection", "x-user-id"),
        ("x-http-method-override", "POST"),
        ("content-type", "application/grpc"),
        ("x-tenant", "acme"),
        (":path", "/api/a%2Fb;c//d"),
    ];
    for round in 0..600 {
        let (name, original) = originals[round % originals.len()];
        let mut value = original.as_bytes().to_vec();
        for _ in 0..=below(3) {
            let (at, byte) = (1 + below(value.len()), b"\xff\xc3\x80%.,;/\\\"{=A"[below(13)]);
            if below(2) == 0 { value.insert(at, byte) } else { value.truncate(at) }
        }
        let request = if name == ":path" {
            stack.call(&value).by(&tokens)
        } else {
            stack.call("/api/orders").by(&tokens).with(name, &value)
        };
        let reply = request.send();
        assert!(reply.status < 500, "{name}: {reply:?}");
        let forged = name == "x-erp-token" && value != original.as_bytes();
        assert!(!forged || reply.status != 200, "a changed token passed");
    }
    stack.call("CONNECT example.com:443").gets("403 no_rule");
    stack.call("/api/orders").by(&tokens).gets("200");
}

#[test]
fn a_bad_configuration_is_rejected_at_load_by_name() {
    let cases = [
        (
            json!({"rules": [{"name": "a", "moduel": "Sales"}]}),
            "rules[0].moduel: unknown key `moduel`; did you mean `module`?",
        ),
        (
            json!({"issuer_service": {"secret": {"env": "UNSET"}}}),
            "issuer_service.secret: the environment variable UNSET is not set",
        ),
        (
            json!({"tokens": {"erp": {"keys": [{"alg": "HS256", "secret": {"value": "hunter2"}}]}}}),
            "tokens.erp.keys[0].secret: an HMAC key needs 32 bytes or more",
        ),
    ];
    for (patch, message) in cases {
        let mut plan = Plan::new().filter(patch);
        plan.listener.routes.clear();
        let file = plan.folder.write(
            "envoy.json",
            json!({"static_resources": {"listeners": [plan.listener.render(free_port())]}}).to_string(),
        );
        let log = run(&envoy_binary(), &["--mode", "validate", "-c", &file]).fails(1);
        assert_has(&log, &format!("erp-authz: bad configuration: {message}"));
        assert!(!log.contains("hunter2"));
    }
}
