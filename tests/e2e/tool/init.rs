//! `erp-authz init`, and `check` on a folder.

use crate::harness::*;

pub const OPENAPI: &str = "
openapi: 3.0.3
paths:
  /api/branches/{branchId}/invoices: {get: {}, post: {}}
  /api/hr/employees: {get: {}}
  /health: {get: {security: []}}
";

fn init(folder: &Folder, options: &[&str]) -> Finished {
    tool(&[&["init", &folder.path("erp"), "--service", "http://127.0.0.1:8000"], options].concat())
}

#[test]
fn what_init_writes_passes_check_and_its_cases() {
    let (provider, inputs) = (Provider::start(), Folder::new());
    let (issuer, openapi) = (provider.issuer(), inputs.write("openapi.yaml", OPENAPI));
    let keycloak = inputs.write("keycloak", provider.token(MANAGER, json!({})));
    let patch = json!({"erp_id": null, "subdomain_id": null, "sub": "auth0|7: #x", "org_id": 12});
    let textual = inputs.write("textual", provider.token(MANAGER, patch));
    let with_provider = ["--provider", &issuer, "--audience", "erp-api"];
    let variants: [(&[&str], &[&str], &str); 5] = [
        (&[], &[], "{name: auth, "),
        (&[], &["--openapi", &openapi], "# public in the document"),
        (&with_provider, &[], "tenant_by: directory"),
        (&with_provider, &["--token", &keycloak], "roles: realm_access.roles, tenant: subdomain_id, user: erp_id}"),
        (&with_provider, &["--token", &textual, "--openapi", &openapi], "tenant: org_id, user: sub}"),
    ];
    for (first, more, written) in variants {
        let folder = Folder::new();
        assert_has(&init(&folder, &[first, more].concat()).ok(), "erp-authz up ");
        let filter = folder.read("erp/filter.yaml");
        assert_has(&filter, written);
        tool(&["check", "--strict", &folder.path("erp")]).ok();
        tool(&["test", &folder.path("erp/cases.yaml")]).ok();
        assert!(jsonschema::is_valid(&yaml(&tool(&["schema", "filter"]).ok()), &yaml(&filter)));
        let draft = tool(&["coverage", &folder.path("erp/filter.yaml"), "--openapi", &openapi, "--draft"]).ok();
        assert_eq!(yaml(&draft)["deploy"], yaml(&filter)["deploy"]);
        assert_eq!(run("stat", &["-c", "%a", &folder.path("erp/.env")]).ok(), "600");
        assert!(folder.read("erp/.gitignore").lines().any(|it| it == ".env"));
    }
}

#[test]
fn init_names_an_operation_that_the_issuer_would_answer() {
    let folder = Folder::new();
    init(&folder, &["--openapi", &folder.write("api.yaml", format!("{OPENAPI}  /api/erp/orders: {{get: {{}}}}"))]).ok();
    let filter = folder.read("erp/filter.yaml");
    assert_has(filter.lines().find(|it| it.contains("/api/erp/orders")).unwrap(), "goes to the issuer");
}

#[test]
fn init_overwrites_nothing_and_writes_nothing_from_bad_input() {
    let (provider, folder) = (Provider::start(), Folder::new());
    let (issuer, token) = (provider.issuer(), folder.write("token", provider.token(MANAGER, json!({}))));
    let faults: [(&[&str], &str); 4] = [
        (&["--provider", &provider.mock.url("/other"), "--audience", "a"], "404"),
        (&["--provider", &issuer, "--audience", "other", "--token", &token], r#"aud is ["erp-api","account"]"#),
        (&["--provider", &issuer], "--audience"),
        (&["--openapi", &folder.write("empty.yaml", "{openapi: 3.0.3, paths: {}}")], "operation"),
    ];
    for (options, message) in faults {
        assert_has(&init(&folder, options).fails(2), message);
        assert!(!std::fs::exists(folder.path("erp")).unwrap());
    }
    folder.write("erp/.env", "mine");
    assert_has(&init(&folder, &[]).fails(2), "has .env already");
    assert_eq!(std::fs::read_dir(folder.path("erp")).unwrap().count(), 1);
    assert_eq!(folder.read("erp/.env"), "mine");
}

#[test]
fn check_names_both_values_where_the_filter_and_the_issuer_disagree() {
    let folder = Folder::new();
    let cases = [
        (
            "erp-token",
            "realms/erp\"",
            "realms/erp/\"",
            "tokens.keycloak.issuer is \"http://127.0.0.1:8180/realms/erp\"",
        ),
        (
            "erp-token",
            "[erp-api]",
            "[other]",
            "this is [other], and the issuer's tokens.keycloak.audiences is [erp-api]",
        ),
        (
            "erp-token",
            "user: erp_id",
            "user: sub",
            "this is sub, and the issuer's tokens.keycloak.claims.user is erp_id",
        ),
        ("erp-token", "https://erp.example.com", "https://other.example.com", "the issuer's erp_token.issuer"),
        ("erp-token", "ERP_SIGNING_KEY", "ERP_MASTER_KEY", "the issuer reads ERP_SIGNING_KEY"),
        ("erp-token", "alg: HS256", "alg: HS384", "the issuer signs with HS256"),
        ("erp-token", "env: ERP_INTERNAL_SECRET", "env: ERP_ADMIN_SECRET", "the issuer reads ERP_INTERNAL_SECRET"),
        ("erp-token", "  service:", "  servise:", "did you mean `service`?"),
        ("erp-token", "127.0.0.1:8080", "127.0.0.1:8080/api", "only a scheme, a host and a port"),
        ("access-context", "[erp-services]", "[other]", "context_token.audience is erp-services"),
        ("tenant-keys", "example.com/login", "example.com/signin", "its logins have https://erp.example.com/login"),
    ];
    for (example, old, new, message) in cases {
        folder.write("issuer.yaml", shipped(&format!("envoy/examples/{example}/issuer.yaml")));
        let filter = shipped(&format!("envoy/examples/{example}/filter.yaml")).replacen(old, new, 1);
        let line = filter.lines().position(|it| it.contains(new)).unwrap() + 1;
        folder.write("filter.yaml", filter);
        let said = tool(&["check", "--strict", &folder.path("")]).fails(1);
        assert!(
            said.lines().any(|it| it.contains(&format!("filter.yaml:{line}: ")) && it.contains(message)),
            "{new}: {said}"
        );
    }
}
