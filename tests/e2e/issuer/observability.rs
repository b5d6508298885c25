//! The issuer's audit lines and metrics, and its OpenAPI document.

use crate::harness::*;

#[test]
fn the_issuer_audits_and_counts_issues_revocations_and_failed_logins() {
    let stack = Plan::new().with_login().start_issuers();
    let tokens = stack.exchange(&stack.log_in("clerk"));
    stack.logging_in("clerk").json(json!({"email": "clerk@example.com", "password": "wrong"})).gets("401 login_failed");
    stack.issuer().revoke(json!({"device": "a\"\n{\"event\":\"forged\"}"}));
    stack.call(format!("/{}", guid())).gets("404 not_found");

    let records = stack.issuer().records();
    let audit =
        records.iter().filter(|it| it["target"] == "audit").map(|it| json!([it["event"], it["kind"], it["user"]]));
    let expected = json!([
        ["issued", "login", CLERK],
        ["issued", "erp", CLERK],
        ["login_failed", null, CLERK],
        ["revoked", "device", null]
    ]);
    assert_eq!(Value::from_iter(audit), expected);
    assert!(records.iter().any(|it| it["id"] == part(&tokens.grant, 1)["ver"]));
    let is_json = |line: &str| serde_json::from_str::<Value>(line).is_ok();
    assert!(stack.issuer().whole_log().lines().all(is_json), "a line is not JSON");
    for sample in [
        r#"tokens_issued_total{kind="erp"}"#,
        r#"revocations_total{kind="device"}"#,
        r#"failed_logins_total{reason="credentials"}"#,
        r#"requests_total{route="unmatched",status="404"}"#,
        r#"request_seconds_count{route="/api/erp/access-token"}"#,
        "feed_following",
    ] {
        assert_eq!(stack.issuer().metric(&format!("erp_issuer_{sample}")), 1, "{sample}");
    }
}

#[test]
fn the_openapi_document_lists_what_is_configured_and_describes_its_answers() {
    let paths = |document: &Value| document["paths"].as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    let plain = Plan::new().start_issuers();
    assert_eq!(
        paths(&plain.call("/openapi.json").gets("200").json()),
        ["/.well-known/jwks.json", "/api/erp/access-token", "/api/erp/revoke-token", "/auth/grants"]
    );

    let everything =
        json!({"login": {"select_branch": true, "api_keys": true}, "backchannel_logout": {"audiences": ["web"]}});
    let stack = Plan::new().with_login().with_context().issuer(everything).start_issuers();
    let (identity, manual) = (stack.identity(MANAGER, json!({})), shipped("docs/http-api.md"));
    let body = json!({"companyId": TRADING, "branchId": RIYADH, "email": "manager@example.com", "password": PASSWORD});
    for port in [stack.issuer().public, stack.issuer().internal] {
        let document = call(port, "/openapi.json").gets("200").json();
        for path in paths(&document) {
            for (method, operation) in document["paths"][&path].as_object().unwrap() {
                let line = format!("{} {path}", method.to_uppercase());
                assert_has(&manual, &line);
                let reply = call(port, line.replace("{id}", &guid()))
                    .bearer(&identity)
                    .with("x-tenant", "acme")
                    .json(body.clone())
                    .send();
                assert!(![404, 405].contains(&reply.status), "{line}");
                let described =
                    &operation["responses"][if reply.status >= 400 { "4XX".into() } else { reply.status.to_string() }];
                assert!(described.is_object(), "{line} answers {}", reply.status);
                if let Some(kind) = reply.header("content-type").filter(|it| it.ends_with("json")) {
                    let schema = merged(
                        described["content"][kind]["schema"].clone(),
                        json!({"components": document["components"]}),
                    );
                    assert!(schema.get("$ref").is_some() && jsonschema::is_valid(&schema, &reply.json()), "{line}");
                }
            }
        }
    }
}
