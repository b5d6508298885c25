//! When it does not work, the operator is told why, and the client is told nothing of the configuration.

use crate::harness::*;

fn doctor(plan: &Plan, patch: Value, token: Option<&str>) -> String {
    let arguments: &[&str] = if token.is_some() { &["--token", "-"] } else { &[] };
    Replica::new(&plan.folder, &merged(plan.issuer.clone(), patch)).run("doctor", arguments, token.unwrap_or("")).out
}

fn explain(plan: &Plan, patch: Value, more: &[&str]) -> Finished {
    let config = plan.folder.write("filter.json", merged(plan.listener.filter.clone(), patch).to_string());
    tool(&[&["explain", &config, "/api/orders"], more].concat())
}

#[test]
fn explain_and_the_doctor_show_both_values_and_a_refusal_shows_neither() {
    let clients = json!({"tokens": {"keycloak": {"clients": ["erp-web"]}}});
    let stack = Plan::new().filter(clients.clone()).issuer(clients).start();
    let (plan, issuer) = (&stack.plan, stack.plan.provider.issuer());
    let wrong_issuer = |given: String, slip: &str| {
        let both = format!(r#"the token's `iss` is "{given}", and tokens.keycloak.issuer is "{issuer}""#);
        (json!({"iss": given}), format!("{both}; they differ only by {slip}"))
    };
    for (patch, cause) in [
        wrong_issuer(format!("{issuer}/"), "a final slash"),
        wrong_issuer(issuer.replace("http", "https"), "the scheme"),
        wrong_issuer(issuer.replace("erp", "ERP"), "letter case"),
        wrong_issuer(format!("{issuer} "), "white space"),
        (json!({"iss": null}), format!(r#"the token has no `iss`, and tokens.keycloak.issuer is "{issuer}""#)),
        (json!({"aud": ["a", "b"]}), r#"`aud` is ["a","b"], and tokens.keycloak.audiences is ["erp-api"]"#.into()),
        (json!({"aud": "a\n\u{9b}"}), "`aud` is \"a\\n\u{fffd}\", and".into()),
        (json!({"azp": null, "cid": "c"}), r#"`cid` is "c", and tokens.keycloak.clients is ["erp-web"]"#.into()),
    ] {
        let token = stack.identity(MANAGER, patch);
        let bearer = format!("Authorization: Bearer {token}");
        let remote = json!({"tokens": {"keycloak": {"jwks": null, "remote": true}}});
        let explained = [json!({}), remote].map(|patch| explain(plan, patch, &["-H", &bearer]).fails(1));
        for said in explained.into_iter().chain([doctor(plan, json!({}), Some(&token))]) {
            assert_has(&said, &cause);
            assert!(!said.contains("eyJ"), "{said}");
        }
        for request in [stack.call("/api/orders").bearer(&token), stack.exchanging(&token)] {
            let body = request.gets("401 identity_invalid").body;
            assert!(["realms", "erp-api", "erp-web", "keycloak"].iter().all(|it| !body.contains(it)), "{body}");
        }
    }

    let tokens = stack.sign_in(MANAGER);
    let with_grant = |grant: &str, patch| {
        let headers = [format!("Authorization: Bearer {}", tokens.identity), format!("X-ERP-Token: {grant}")];
        explain(plan, patch, &["-H", &headers[0], "-H", &headers[1]])
    };
    assert!(!with_grant(&tokens.grant, json!({})).ok().contains("cause  "));
    let said = with_grant(&tokens.grant, json!({"tokens": {"erp": {"issuer": "erp"}}})).fails(1);
    assert_has(&said, &format!(r#"cause     the token's `iss` is "{ERP_ISSUER}", and tokens.erp.issuer is "erp""#));
    assert_has(
        &with_grant(&tokens.identity, json!({})).fails(1),
        "it fits tokens.keycloak, which this rule does not take",
    );
    let forged = tampered(&tokens.identity, json!({"erp_id": CLERK}));
    assert_has(
        &doctor(plan, json!({}), Some(&forged)),
        "fault    token: it is refused: its signature does not verify\n",
    );
    assert_has(
        &doctor(plan, json!({}), Some(&stack.identity(MANAGER, json!({"iat": null})))),
        "token: it has no `iat`",
    );
}

#[test]
fn the_doctor_holds_the_issuer_against_discovery_with_no_token() {
    let plan = Plan::new();
    let issuer = plan.provider.issuer();
    let client = json!({"client_id": "erp-api", "client_secret": {"value": "a secret"}});
    let remote = json!({"jwks": null, "remote": true, "introspection": client});
    let addressed = merged(remote.clone(), json!({"introspection": {"uri": plan.provider.mock.url("/introspect")}}));
    let both = format!(r#"issuer is "{issuer}", and `issuer` is "{issuer}/"; they differ only by a final slash"#);
    for mut entry in [json!({}), json!({"jwks": null}), remote, addressed] {
        entry["issuer"] = json!(format!("{issuer}/"));
        let said = doctor(&plan, json!({"tokens": {"keycloak": entry}}), None);
        assert!(said.lines().any(|it| it.starts_with("fault    provider") && it.contains(&both)), "{said}");
    }
    let describe = |document: Value| {
        plan.provider.mock.answer("/realms/erp/.well-known/openid-configuration", 200, document);
        doctor(&plan, json!({}), None)
    };
    let other = json!({"issuer": "https://auth.example.com"});
    assert_has(&describe(other.clone()), &format!("warning  provider {issuer}: the discovery document's issuer is"));
    assert!(!describe(merged(other, json!({"access_token_issuer": issuer}))).contains("discovery"));
}

#[test]
fn damaged_pem_text_is_told_by_what_happened_to_it() {
    let (plan, site) = (Plan::new(), certificates());
    let (certificate, private) = (site.read("ca.pem"), secret("ERP_CONTEXT_KEY").replace('\r', ""));
    let escaped = |pem: &str| json!({"value": pem.replace('\n', "\\n")});
    let public =
        |key: Value| json!({"tokens": {"keycloak": {"jwks": null, "keys": [{"alg": "RS256", "public_key": key}]}}});
    let signing = json!({"erp_token": {"keys": [{"alg": "RS256", "private_key": escaped(&private)}]}});
    let bare = Vec::from_iter(certificate.lines().filter(|it| !it.starts_with('-'))).join("\n");
    let redis = |ca: Value| json!({"redis": {"url": plan.redis.url().replace("redis:", "rediss:"), "ca": ca}});
    let literal = "a literal `\\n` in place of each line break";
    for (patch, why) in [
        (public(escaped(&certificate)), literal),
        (public(escaped(&certificate.replace('\n', "\\r\n"))), literal),
        (public(escaped(&bare)), literal),
        (signing, literal),
        (json!({"ca": escaped(&certificate)}), literal),
        (redis(escaped(&certificate)), literal),
        (public(json!({"value": certificate.get(..200)})), "no END line"),
        (json!({"ca": {"value": certificate.replace('\n', " ")}}), "lost its line breaks"),
    ] {
        let said = doctor(&plan, patch, None);
        assert!(said.starts_with("fault    configuration") && said.contains(why) && !said.contains("MII"), "{said}");
    }
    assert_has(&explain(&plan, public(escaped(&certificate)), &[]).fails(2), literal);
}

#[test]
fn the_issuer_and_explain_name_the_entry_whose_reply_is_no_key_set() {
    let plan = Plan::new();
    plan.provider.mock.answer(CERTS, 200, "<html>");
    let stack = plan.start_issuers();
    let is_told = |line: &str| line.contains("keycloak") && line.contains("not a JWKS, but HTML");
    until("it is logged", || stack.issuer().log().lines().any(is_told));

    stack.plan.provider.mock.answer(CERTS, 200, json!({"jwks_uri": "https://auth.example.com/keys"}));
    let bearer = format!("Authorization: Bearer {}", stack.identity(MANAGER, json!({})));
    let live = format!("http://127.0.0.1:{}", stack.issuer().internal);
    let said = explain(&stack.plan, json!({}), &["-H", &bearer, "--live", &live]).fails(1);
    let url = stack.plan.provider.mock.url(CERTS);
    assert_has(&said, &format!("tokens.keycloak: cannot fetch {url}: it is not a JWKS, but a discovery document"));
}
