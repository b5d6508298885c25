//! The tool's commands under `grants: directory`.

use super::{commands::parse, init::OPENAPI};
use crate::harness::*;

/// What `init --tokens one` wrote, with patches to it.
struct Project(Folder);

impl Project {
    fn new(options: &[&str]) -> Self {
        let folder = Folder::new();
        tool(&[&["init", &folder.path(""), "--tokens", "one", "--service", "http://127.0.0.1:8000"], options].concat())
            .ok();
        Self(folder)
    }

    /// Its tokens name no tenant.
    fn with_provider(provider: &Provider) -> Self {
        Self::new(&["--provider", &provider.issuer(), "--audience", "erp-api"])
    }

    fn patch(self, file: &str, patch: Value) -> Self {
        self.0.write(file, merged(yaml(&self.0.read(file)), patch).to_string());
        self
    }

    fn rules(self, rules: &str) -> Self {
        self.patch("filter.yaml", json!({"rules": yaml(rules)}))
    }

    fn check(&self) -> Finished {
        tool(&["check", "--strict", &self.0.path("")])
    }

    fn render(&self, target: &str) -> Value {
        parse(&tool(&["render", target, &self.0.path(""), "--json"]).ok())
    }

    fn explain(&self, options: &[&str]) -> Finished {
        tool(&[&["explain", &self.0.path("filter.yaml")], options].concat())
    }
}

/// Only a fault, and no slow machine, is to fail a request.
fn patient_up(user: &Installed) -> (Process, u16) {
    user.edit("erp/filter.yaml", "cluster: erp-issuer,", "cluster: erp-issuer, timeout: 30s,");
    user.edit("erp/issuer.yaml", "6379\"", "6379\", timeout: 10s");
    user.up("erp-authz up erp")
}

#[test]
fn what_init_writes_has_no_erp_token_and_passes_check_test_and_coverage() {
    let (provider, inputs) = (Provider::start(), Folder::new());
    let (issuer, openapi) = (provider.issuer(), inputs.write("openapi.yaml", OPENAPI));
    let token = inputs.write("token", provider.token(MANAGER, json!({})));
    let with_provider = ["--provider", &issuer, "--audience", "erp-api"];
    let with_sample = [&with_provider[..], &["--token", &token]].concat();
    for identity in [&[][..], &with_provider[..], &with_sample[..]] {
        for rules in [&[][..], &["--openapi", &openapi][..]] {
            let project = Project::new(&[identity, rules].concat());
            let (folder, filter) = (&project.0, yaml(&project.0.read("filter.yaml")));
            assert_eq!(json!([filter["grants"], filter["revoked_status"]]), json!(["directory", 401]));
            let tokens = filter["tokens"].as_object().unwrap();
            assert!(tokens.values().all(|it| it["kind"] == "identity" && it["claims"]["permissions"].is_null()));
            assert!(!folder.read("issuer.yaml").contains("erp_token") && !folder.read(".env").contains("SIGNING"));
            project.check().ok();
            assert_has(&tool(&["test", &folder.path("cases.yaml")]).ok(), "5 passed");
            if !rules.is_empty() {
                let said = tool(&["coverage", &folder.path("filter.yaml"), "--openapi", &openapi]).ok();
                assert_has(&said, "a grant from the directory");
                assert!(!said.contains("does not bind") && !said.contains("could vouch"), "{said}");
            }
        }
    }
}

#[test]
fn init_and_up_as_written_enforce_with_a_local_login_alone() {
    let (user, service) = (Installed::new(), Mock::service());
    let steps = user.run(&format!("erp-authz init erp --tokens one --service {}", service.url(""))).ok();
    let (up, port) = patient_up(&user);
    let log = up.log();
    let lines = log.split_once("Try:\n\n").unwrap().1.split_once("\n\n").unwrap().0;
    let last_step = steps.lines().last().unwrap().replace(":10000/", &format!(":{port}/"));
    let said = user.run(&format!("{lines}\n{last_step}\necho $TOKEN >identity")).ok();
    assert!(said.starts_with("HTTP/1.1 401") && said.matches("HTTP/1.1 200").count() == 2, "{said}");
    assert_has(&said, "Head office");

    let token = user.home.read("identity");
    let get = |path: &str| call(port, path).bearer(token.trim());
    let reply = get(&format!("/api/orders?branchId={RIYADH}")).gets("200");
    assert_eq!(reply.seen("x-modules").unwrap(), "1,5");
    let warehouse = get(&format!("/api/orders?branchId={JEDDAH}"));
    warehouse.gets("403 branch_forbidden");
    user.edit("erp/directory.yaml", &format!("branches: [{RIYADH}]"), &format!("branches: [{RIYADH}, {JEDDAH}]"));
    until("the same token gets the new branch", || warehouse.send().status == 200);
    assert_has(&user.home.read("erp/issuer.yaml"), "sign_out_on: loss");
}

#[test]
fn a_providers_user_lists_and_picks_a_tenant_under_up() {
    let (user, service, provider) = (Installed::new(), Mock::service(), Provider::start());
    let (service_url, issuer) = (service.url(""), provider.issuer());
    user.run(&format!(
        "erp-authz init erp --tokens one --service {service_url} --provider {issuer} --audience erp-api"
    ))
    .ok();
    let (_up, port) = patient_up(&user);
    let get = |user: &str, path: &str| call(port, path).bearer(&provider.token(user, json!({"sub": user})));
    assert_eq!(get(MANAGER, "/api/invoices").gets_despite_outages("200").seen("x-tenant-id").unwrap(), ACME);
    assert_has(&get(MANAGER, "/auth/tenants").gets("200").json().to_string(), ACME);
    assert_eq!(get(MANAGER, "/auth/grants").with("x-tenant", "acme").gets("200").field("tenant"), ACME);
    get(MANAGER, "/api/invoices").with("x-tenant", "globex").gets("403 tenant_forbidden");
    get(CLERK, "/api/invoices").gets("403 user_forbidden");
    assert!(service.seen("/auth").is_empty());
}

#[test]
fn a_grant_of_megabytes_reaches_the_rendered_envoy_and_explain() {
    let (user, service, provider) = (Installed::new(), Mock::service(), Provider::start());
    let token = provider.token(MANAGER, json!({}));
    user.home.write("token", &token);
    let (service_url, issuer) = (service.url(""), provider.issuer());
    let init =
        format!("erp-authz init erp --tokens one --service {service_url} --provider {issuer} --audience erp-api");
    user.run(&format!("{init} --token token")).ok();
    let branches = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000) \
        SELECT 'c', 'C', printf('%0250d', i), 'B', 0 FROM n WHERE $1 <> ''";
    let queries = json!({"branches": branches, "modules": "SELECT 5 WHERE $1 <> ''"});
    user.home.write("erp/directory.db", "");
    user.edit(
        "erp/issuer.yaml",
        "directory.db\"",
        &format!("directory.db\", timeout: 9s, max_age: 10m, queries: {queries}"),
    );
    user.edit("erp/issuer.yaml", "id_format: guid", "id_format: text");
    let (up, port) = patient_up(&user);
    let log = up.log();
    let internal = log.split_once("Internal  ").unwrap().1.split_once(',').unwrap().0;

    let last_branch = format!("{:0250}", 20_000);
    call(port, "/api/invoices").bearer(&token).with("x-branch-id", &last_branch).gets_despite_outages("200");
    let explain = format!("erp-authz explain erp/filter.yaml /api/invoices -H 'Authorization: Bearer {token}'");
    assert_has(&user.run(&format!("set -a; . erp/.env; {explain} --live {internal}")).ok(), "branches: 20000");
}

#[test]
fn explain_live_agrees_with_envoy_and_offline_says_what_it_assumes() {
    let filter = json!({"require": ["keycloak"], "grants": "directory", "revoked_status": 401});
    let stack = Plan::new().filter(filter).start();
    let config = stack.plan.folder.write("filter.json", stack.plan.listener.filter.to_string());
    let live = format!("http://127.0.0.1:{}", stack.issuer().internal);
    let explain = |token: &str, more: &[&str]| {
        tool(&[&["explain", &config, "-H", &format!("Authorization: Bearer {token}")], more].concat())
    };
    let [manager, stranger] = [MANAGER, &guid()].map(|user| stack.identity(user, json!({})));
    for (token, path, branch, verdict) in [
        (&manager, "/api/orders", JEDDAH, "200"),
        (&manager, "/api/orders", HEAD_OFFICE, "403 branch_forbidden"),
        (&manager, "/api/hr", "", "403 module_forbidden"),
        (&stranger, "/api/orders", "", "403 user_forbidden"),
    ] {
        let real = stack.call(path).bearer(token).with("x-branch-id", branch).gets(verdict);
        let report =
            parse(&explain(token, &["--json", "--live", &live, "-H", &format!("X-Branch-Id: {branch}"), path]).out);
        assert_eq!(json!([report["status"], report["detail"]]), json!([real.status, real.json()["detail"]]));
        for (name, value) in report["headers"].as_object().unwrap() {
            assert_eq!(json!(real.seen(name)), *value);
        }
        assert_has(&report["steps"].to_string(), "from the directory: ");
    }
    assert_has(&explain(&manager, &["/api/orders"]).ok(), "grant     assumed: ");
    assert_has(&explain(&manager, &["/api/hr"]).fails(1), "403 module_forbidden");
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    assert_has(&explain(&manager, &["/api/orders", "--live", &live]).fails(1), "401 identity_revoked");
}

#[test]
fn a_principal_is_the_directorys_answer_in_test_and_explain() {
    let rules = "
- {name: payroll, match: {prefix: /payroll}, module: Hr, permissions: {all: [Payroll Officer]}}
- {name: approve, match: {prefix: /approve}, permissions: {all: [approve]}}
- {name: post, match: {prefix: /post}, permissions: {all: [post]}}
- {name: stock, match: {prefix: /stock}, module: Inventory}";
    let project = Project::with_provider(&Provider::start()).rules(rules);
    let clerk = "
{tokens: [provider], user: 7, tenant: 1, subdomain: acme, modules: [Hr], permissions: [Payroll Officer],
 company_permissions: {c1: [post]},
 branches: [{company: c1, branch: b1, permissions: [approve]}, {company: c1, branch: b2}, {company: c2, branch: b3}]}";
    let cases = [
        ("/payroll", "valid", "{}", "{status: 200, headers: {x-tenant-id: 1, x-modules: 2}}"),
        ("/payroll", "valid", "{x-erp-token: x, x-tenant: acme}", "{status: 200, headers: {x-erp-token: null}}"),
        ("/payroll", "valid", "{x-tenant: globex}", "{status: 403, code: tenant_forbidden}"),
        ("/payroll", "valid", "{x-company-id: c2}", "{status: 200, headers: {x-branch-id: b3}}"),
        ("/payroll", "valid", "{x-company-id: c1}", "{status: 403, code: branch_required}"),
        ("/payroll", "user_forbidden", "{}", "{status: 403, code: user_forbidden}"),
        ("/payroll", "tenant_inactive", "{}", "{status: 403, code: tenant_forbidden}"),
        ("/payroll", "identity_revoked", "{}", "{status: 401, code: identity_revoked}"),
        ("/payroll", "unavailable", "{}", "{status: 503}"),
        ("/stock", "valid", "{}", "{status: 403, code: module_forbidden, refresh: false}"),
        ("/approve", "valid", "{x-branch-id: b1}", "{status: 200}"),
        ("/approve", "valid", "{x-branch-id: b2}", "{status: 403, code: permission_forbidden}"),
        ("/post", "valid", "{x-branch-id: b2}", "{status: 200}"),
        ("/post", "valid", "{x-branch-id: b3}", "{status: 403, code: permission_forbidden}"),
    ];
    let cases = cases.map(|(path, state, headers, expect)| {
        let request = json!({"path": path, "headers": yaml(headers)});
        json!({"name": format!("{path} {state} {headers}"), "principal": "clerk", "state": state, "request": request, "expect": yaml(expect)})
    });
    let file = json!({"config": "filter.yaml", "principals": {"clerk": yaml(clerk)}, "cases": cases});
    assert_has(&tool(&["test", &project.0.write("cases.yaml", file.to_string())]).ok(), "14 passed");

    let said = project.explain(&["/approve", "--principal", "clerk", "-H", "X-Branch-Id: b1"]).ok();
    assert_has(&said, "grant     from the principal, in place of the directory: tenant 1, companies: 2, branches: 3");
    assert_has(&project.explain(&["/approve", "--principal", "clerk"]).fails(1), "403 permission_forbidden");
    assert_has(&project.explain(&["/approve", "--principal", "clark"]).fails(2), "clerk");
}

#[test]
fn check_finds_each_slip() {
    let provider = Provider::start();
    let new = || Project::with_provider(&provider);
    let finds = |project: Project, finding: &str| assert_has(&project.check().fails(1), finding);
    for path in ["/api/erp", "/auth/tenants", "/auth/grants"] {
        for require in ["[]", "[provider]"] {
            let rules = format!(
                "[{{name: own, match: {{prefix: {path}}}, require: {require}}}, {{name: api, match: {{prefix: /api}}}}]"
            );
            finds(new().rules(&rules), "error: rules[0]: `own` is for the issuer");
        }
    }
    finds(new().rules("[{name: all}]"), "warning: rules[0]: `all` takes /auth/tenants");
    finds(
        Project::new(&[]).rules("[{name: api, match: {prefix: /api}, grants: token}]"),
        "warning: grants: no rule takes",
    );
    finds(new().rules("[{name: api, match: {prefix: /api}, on_unavailable: allow}]"), "never extends a grant");

    let entry = |patch: Value| json!({"tokens": {"provider": patch}});
    let permissions = |claim: &str| entry(json!({"claims": {"permissions": claim}}));
    let by_id = || {
        let patch = entry(json!({"tenant_by": null}));
        new().patch("filter.yaml", patch.clone()).patch("issuer.yaml", patch)
    };
    finds(by_id().patch("issuer.yaml", json!({"directory": null})), "error: grants: the issuer has no `directory`");
    finds(new().patch("filter.yaml", permissions("permissions")), "in every tenant");
    finds(by_id().patch("filter.yaml", permissions("scope")), "its own scopes");
    by_id().patch("filter.yaml", permissions("permissions")).check().ok();

    let queries = json!({"branches": "SELECT $1", "modules": "SELECT $1"});
    let existing =
        |max_age: &str| by_id().patch("issuer.yaml", json!({"directory": {"queries": queries, "max_age": max_age}}));
    existing("10m").check().ok();
    finds(existing("1h"), "warning: directory.max_age");
    new().patch("issuer.yaml", json!({"directory": {"max_age": "1h"}})).check().ok();
    finds(
        existing("1m").rules("[{name: api, match: {prefix: /api}, permissions: {all: [a]}}]"),
        "nobody can hold these",
    );

    let erp = json!({"kind": "erp", "issuer": "erp", "keys": [{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}]});
    let with_erp = || new().patch("filter.yaml", json!({"tokens": {"erp": erp}}));
    with_erp().check().ok();
    let both = "[{name: old, match: {prefix: /old}, require: [provider, erp], grants: directory}]";
    let said = with_erp().rules(both).check().fails(1);
    assert_has(&said, "rules[0].grants: this has no effect");
    assert_has(&said, "erp_token.issuer is not set");
}

#[test]
fn check_finds_a_gateway_that_removes_a_sidecars_erp_token() {
    let keys = json!([{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}]);
    let plugin = |name: &str, patch: Value| {
        let config = json!({
            "issuer_service": {"cluster": "erp-issuer", "secret": {"env": "ERP_INTERNAL_SECRET"}},
            "tokens": {"id": {"kind": "identity", "issuer": "i", "audiences": ["a"], "keys": keys}, "erp": {"kind": "erp", "issuer": "e", "keys": keys}},
            "require": ["id", "erp"], "rules": [{"name": "all"}],
        });
        let spec = json!({"selector": {"matchLabels": {"app": name}}, "pluginConfig": merged(config, patch)});
        json!({"apiVersion": "extensions.istio.io/v1alpha1", "kind": "WasmPlugin", "metadata": {"name": name}, "spec": spec})
    };
    for (at_gateway, is_removed) in [(json!({}), false), (json!({"require": ["id"], "grants": "directory"}), true)] {
        let file = format!("{}\n---\n{}", plugin("ingressgateway", at_gateway), plugin("sales", json!({})));
        let said = Finished::of(command(TOOL, &["check", "-"]), &file).ok();
        assert_eq!(said.contains("removes the ERP or context token"), is_removed, "{said}");
    }
}

#[test]
fn render_routes_grants_only_where_they_are_used_and_never_opens_the_service() {
    let is_routed =
        |project: &Project| project.render("envoy").to_string().contains(r#""path_separated_prefix":"/auth/grants""#);
    assert!(is_routed(&Project::new(&[])));
    assert!(!is_routed(&Project::new(&[]).rules("[{name: api, grants: token}]")));

    // Behind a sidecar there is only the service, which this rule would open to users who have no grant.
    let rules = "[{name: grants, match: {path: /auth/grants}, grants: token}, {name: api, match: {prefix: /api}}]";
    let project =
        Project::new(&[]).rules(rules).patch("filter.yaml", json!({"deploy": {"image": "registry.example.com/a:1"}}));
    let rendered = project.render("istio");
    let rules = &rendered["spec"]["pluginConfig"]["rules"];
    assert_eq!(json!([rules[0]["deny"], rules[1]["deny"]]), json!([true, null]));
    let opened = project.patch("filter.yaml", json!({"deploy": {"service_paths": ["/auth/grants/mine"]}}));
    let rules = "[{name: grants, match: {prefix: /auth/grants}, grants: token}, {name: api, match: {prefix: /api}}]";
    assert_has(&opened.rules(rules).check().fails(1), "would open it");
}

#[test]
fn a_draft_binds_places_under_the_directorys_grant() {
    let project = Project::new(&[]).patch("filter.yaml", json!({"params": null}));
    let (filter, openapi) = (project.0.path("filter.yaml"), project.0.write("openapi.yaml", OPENAPI));
    assert_has(&tool(&["coverage", &filter, "--openapi", &openapi]).fails(1), "does not bind branchId");
    let draft = tool(&["coverage", &filter, "--openapi", &openapi, "--draft"]).ok();
    assert_has(&draft, r#"path_params: {"branchId":"branch"}"#);
}
