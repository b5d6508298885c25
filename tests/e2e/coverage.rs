//! `coverage`: a policy held against a service's OpenAPI document.

use crate::harness::*;

const PATHS: &str = "
paths:
  /health: {get: {security: []}}
  /users/{userId}: {get: {}, delete: {}}
  /companies/{companyId}/ledger: {$ref: 'shared.yaml#/ledger'}
  /report: {get: {parameters: [{$ref: 'shared.yaml#/branch'}]}}
";
const SHARED: &str = "{ledger: {get: {operationId: ledger}}, branch: {name: branchId, in: query}}";

fn coverage(folder: &Folder, document: &str, rules: Value, flags: &[&str]) -> Finished {
    folder.write("shared.yaml", SHARED);
    let config = folder.write("filter.json", Plan::new().filter(json!({"rules": rules})).listener.filter.to_string());
    tool(&[&["coverage", &config, "--openapi", &folder.write("openapi", document)], flags].concat())
}

fn rules() -> Value {
    json!([
        {"name": "health", "match": {"path": "/v1/health"}, "require": []},
        {"name": "me", "match": {"path": "/v1/users/me"}},
        {"name": "users", "match": {"path": "/v1/users/{id}", "methods": ["GET"]}, "path_params": {"id": "user"}},
        {"name": "ledger", "match": {"prefix": "/v1/companies"}, "module": "Sales"},
        {"name": "report", "match": {"path": "/v1/report"}},
        {"name": "old", "match": {"path": "/v0"}},
    ])
}

#[test]
fn every_version_of_the_document_gives_the_same_report() {
    let folder = Folder::new();
    let by_variable = "servers: [{url: 'https://a.example/{v}', variables: {v: {default: v1}}}, {url: /v1/}]";
    let heads = [
        "swagger: '2.0'\nbasePath: /v1",
        "openapi: 3.0.3\nservers: [{url: /v1}]",
        &format!("openapi: 3.1.0\n{by_variable}"),
    ];
    let documents = heads.iter().map(|head| format!("{head}{PATHS}")).flat_map(|text| [yaml(&text).to_string(), text]);
    let reports = Vec::from_iter(documents.map(|it| coverage(&folder, &it, rules(), &[]).fails(1)));
    assert!(reports.iter().all(|it| *it == reports[0]), "{reports:#?}");
    for part in [
        "GET /v1/users/{userId}\n    if {userId} is me: me: token keycloak, token erp\n    otherwise: users: token keycloak, token erp, id bound to user",
        "DELETE /v1/users/{userId}\n    if {userId} is me: me: token keycloak, token erp\n    otherwise: NO RULE",
        "ledger: token keycloak, token erp, module Sales",
        "GET /v1/health is public",
        "add `path_params: {companyId: company}`",
        "add `params: {branchId: branch}`",
        "no operation reaches the rule `old`",
        "operations: 5, with no rule: 1, warnings: 4",
    ] {
        assert_has(&reports[0], part);
    }
}

#[test]
fn a_draft_passes_check_covers_everything_and_demands_no_less() {
    let (folder, document) = (Folder::new(), format!("swagger: '2.0'\nbasePath: /v1{PATHS}"));
    for rules in [json!([]), rules()] {
        let draft = folder.write("draft.yaml", coverage(&folder, &document, rules.clone(), &["--draft"]).ok());
        tool(&["check", "--strict", &draft]).ok();
        let report = tool(&["coverage", &draft, "--openapi", &folder.path("openapi")]).ok();
        assert!(!report.contains("does not bind"), "{report}");
        assert_eq!(
            [report.contains("module Sales"), report.contains("is public")],
            [rules != json!([]); 2],
            "{report}"
        );
    }
}

#[test]
fn a_document_that_cannot_be_read_is_an_error() {
    let folder = Folder::new();
    for (document, message) in [
        ("{}", "no OpenAPI or Swagger document"),
        ("{openapi: 3.0.0, paths: {}}", "no operations"),
        ("{openapi: 3.0.0, paths: {/a: {$ref: '#/b'}}}", "leads nowhere"),
        ("{openapi: 3.0.0, paths: {/a: {$ref: '#/paths/~1a'}}}", "in a circle"),
        ("{openapi: 3.0.0, paths: {/a: {$ref: 'https://example.com/a'}}}", "another host"),
    ] {
        assert_has(&coverage(&folder, document, rules(), &[]).fails(2), message);
    }
}
