//! The tool's smaller commands: keys and tokens, `revoke`, `explain`, `test` and help.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

pub const EXAMPLE: &str = "envoy/examples/erp-token/envoy.yaml";

pub fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

#[test]
fn keys_are_made_and_tokens_signed_and_read() {
    let folder = Folder::new();
    let claims = folder.write("claims.yaml", "{sub: me, name: جدة}");
    for alg in ["HS256", "HS512", "RS256", "PS256", "ES256", "EdDSA"] {
        let (key, jwks) = (folder.path(alg), folder.path(&format!("{alg}.jwks")));
        let public = if alg.starts_with("HS") { vec![] } else { vec!["--jwks", &jwks] };
        tool(&[&["keygen", "--alg", alg, "--out", &key], &public[..]].concat()).ok();
        assert_eq!(std::fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
        assert_has(&tool(&["keygen", "--out", &key]).fails(2), "never overwritten");

        let token = tool(&["token", "sign", "--alg", alg, "--key", &key, &claims]).ok();
        let inspect =
            command(TOOL, &["token", "inspect", "--json", "--alg", alg, "--key", public.get(1).unwrap_or(&&*key)]);
        let read = parse(&Finished::of(inspect, &format!("Bearer {token}\n")).ok());
        assert_eq!(
            json!([read["signature_valid"], read["claims"]["name"], read["header"]["alg"]]),
            json!([true, "جدة", alg])
        );
    }
    assert_ne!(tool(&["keygen"]).ok(), tool(&["keygen"]).ok());
    assert_has(&tool(&["token", "inspect", &Key::erp().sign(&json!({"exp": 1}))]).fails(1), "expired    1970");
    assert_has(&tool(&["token", "inspect", &Key::erp().sign(&json!({"exp": 1e30}))]).ok(), "not checked");
    assert_has(&tool(&["token", "inspect", "garbage"]).fails(2), "not a JWT");
}

#[test]
fn revoke_says_whether_it_did() {
    let stack = Plan::new().start_issuers();
    let (tokens, url) = (stack.sign_in(MANAGER), format!("http://127.0.0.1:{}", stack.issuer().internal));
    let wrong = stack.plan.folder.write("secret", secret("ERP_INTERNAL_SECRET"));
    assert_has(&tool(&["revoke", "--issuer", &url, "--user", MANAGER, "--secret-file", &wrong]).fails(2), "401");
    assert_has(
        &tool(&["revoke", "--issuer", &format!("http://127.0.0.1:{}", free_port()), "--user", MANAGER]).fails(2),
        "cannot reach",
    );
    tool(&["revoke", "--issuer", &url, "--user", MANAGER, "--jti", "x"]).fails(2);
    assert_eq!(stack.grant_status(&tokens.grant), "current");
    tool(&["revoke", "--issuer", &url, "--user", MANAGER, "--identity"]).ok();
    stack.exchanging(&tokens.identity).gets("498 identity_revoked");
}

#[test]
fn explain_agrees_with_envoy_offline_and_live() {
    let stack = Plan::new().start();
    let tokens = stack.sign_in(MANAGER);
    let config = stack.plan.folder.write("filter.json", stack.plan.listener.filter.to_string());
    let (bearer, erp) =
        (format!("Authorization: Bearer {}", tokens.identity), format!("X-ERP-Token: {}", tokens.grant));
    let explain = |more: &[&str]| tool(&[&["explain", &config, "-H", &bearer, "-H", &erp], more].concat());
    let live = format!("http://127.0.0.1:{}", stack.issuer().internal);

    for (method, path, branch) in [
        ("GET", "/api/hr", ""),
        ("POST", "/api/sales/invoices", ""),
        ("POST", "/api/sales/invoices", JEDDAH),
        ("GET", "/api/../x", ""),
        ("GET", "/x", ""),
    ] {
        let real = stack.call(format!("{method} {path}")).by(&tokens).with("x-branch-id", branch).send();
        let told = explain(&["--json", "-X", method, "-H", &format!("X-Branch-Id: {branch}"), path]);
        let report = parse(&told.out);
        assert_eq!(
            json!([report["status"], report["detail"], told.code]),
            json!([real.status, real.json()["detail"], i32::from(real.status != 200)])
        );
        for (name, value) in report["headers"].as_object().unwrap() {
            assert_eq!(json!(real.seen(name)), *value);
        }
    }

    let fetches = (
        stack.plan.provider.mock.seen("/").len(),
        stack.issuer().metric("erp_issuer_requests_total{route=\"/internal/v1/status"),
    );
    stack.issuer().revoke(json!({"user": MANAGER}));
    let offline = explain(&["/api/orders", "-H", "X-User-Id: forged", "-H", "X_Roles: forged"]).ok();
    for step in [
        "rule      rest",
        "signature not checked",
        "erp: valid",
        "status    assumed",
        "decision  allowed",
        "sets      x-modules: 1,5",
        "removes   x_roles",
    ] {
        assert_has(&offline, step);
    }
    assert_eq!(
        fetches,
        (
            stack.plan.provider.mock.seen("/").len(),
            stack.issuer().metric("erp_issuer_requests_total{route=\"/internal/v1/status")
        )
    );
    let asked = explain(&["/api/orders", "--live", &live]).fails(1);
    assert_has(&asked, "refused with 401 token_revoked");
    assert!(!asked.contains("not checked") && !asked.contains("eyJ"), "{asked}");

    let forged = format!("X-ERP-Token: {}", tampered(&tokens.grant, json!({"modules": [2]})));
    assert_has(
        &tool(&["explain", &config, "/api/hr", "-H", &bearer, "-H", &forged]).fails(1),
        "its signature does not verify",
    );
}

#[test]
fn test_fails_on_each_kind_of_difference() {
    let folder = Folder::new();
    let changes = [
        ("status: 503", "status: 401", "expected status 401, got 503"),
        ("code: module_forbidden", "code: no_rule", r#"expected code "no_rule", got "module_forbidden""#),
        ("rule: create-invoice", "rule: rest", r#"expected rule "rest", got "create-invoice""#),
        ("{status: 200, refresh: true}", "{status: 200, refresh: false}", "expected refresh false, got true"),
        ("X-User-Id: null", "X-User-Id: admin", r#"expected header X-User-Id "admin", got null"#),
    ];
    let test = |text: String| tool(&["test", &folder.write("cases.yaml", text), "--config", EXAMPLE]);
    let cases = shipped("envoy/examples/erp-token/cases.yaml");
    for (old, new, message) in changes {
        let said = test(cases.replace(old, new)).fails(1);
        assert_has(&said, message);
        assert_has(&said, " 1 failed");
    }
    assert_has(&test(cases.replace("principal: clerk", "principal: clerc")).fails(2), "did you mean `clerk`?");
    assert_has(&test("{config: x, cases: []}".into()).fails(2), "at least one case");
}

#[test]
fn help_and_completions_name_every_command() {
    for text in [
        tool(&["--help"]).ok(),
        tool(&["completions", "bash"]).ok(),
        tool(&["completions", "zsh"]).ok(),
        shipped("docs/cli.md"),
    ] {
        for name in ["keygen", "token", "revoke", "check", "explain", "test", "schema", "completions"] {
            assert_has(&text, name);
        }
    }
}
