//! `check` on slips in rules, on files as Kubernetes users keep them, and on a mesh's layout.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::commands::{EXAMPLE, parse};
use crate::harness::*;

fn config(patch: Value) -> Value {
    let jwks = json!({"cluster": "outbound|80||keycloak.erp.svc.cluster.local", "uri": "http://keycloak/certs"});
    let usual = json!({
        "$schema": "filter.schema.json",
        "issuer_service": {"cluster": "outbound|8082||erp-issuer.erp.svc.cluster.local", "secret": {"env": "ERP_INTERNAL_SECRET"}},
        "tokens": {"id": {"kind": "identity", "issuer": "i", "audiences": ["a"], "jwks": jwks}},
        "require": ["id"], "rules": [{"name": "all"}],
    });
    merged(usual, patch)
}

fn object(kind: &str, name: &str, rest: Value) -> Value {
    merged(
        json!({"apiVersion": "extensions.istio.io/v1alpha1", "kind": kind, "metadata": {"name": name, "namespace": "erp"}}),
        rest,
    )
}

fn plugin(name: &str, spec: Value) -> Value {
    let usual = json!({
        "url": "oci://registry.example.com/erp-authz:1", "selector": {"matchLabels": {"app": name}}, "match": [{"mode": "SERVER"}],
        "vmConfig": {"env": [{"name": "ERP_INTERNAL_SECRET", "valueFrom": "HOST"}]}, "pluginConfig": config(json!({})),
    });
    object("WasmPlugin", name, json!({"spec": merged(usual, spec)}))
}

fn at_gateway(spec: Value) -> Value {
    let target = json!([{"kind": "Gateway", "name": "edge"}]);
    let mut plugin = plugin("edge", json!({"selector": null, "match": null, "targetRefs": target}));
    plugin["spec"] = merged(plugin["spec"].clone(), spec);
    plugin
}

fn check(documents: &[Value]) -> Finished {
    let file = Vec::from_iter(documents.iter().map(Value::to_string)).join("\n---\n");
    Finished::of(command(TOOL, &["check", "--strict", "-"]), &file)
}

#[test]
fn a_blank_or_another_tools_pattern_does_not_open_a_route_in_silence() {
    let with_rule = |rule: &str| {
        let mut config = config(json!({}));
        config["rules"] = json!([yaml(rule)]);
        check(&[config])
    };
    for (rule, message) in [
        ("{name: r, match: {prefix: }, require: []}", "error: rules[0].match.prefix: this is blank"),
        ("{name: r, match: {path: , methods: [GET]}, require: []}", "error: rules[0].match.path: this is blank"),
        ("{name: r, match: {prefix: ''}, require: []}", "error: rules[0].match.prefix"),
        ("{name: r, match: {prefix: }}", "warning: rules[0].match.prefix: this is blank"),
        ("{name: r, match: , require: []}", "warning: rules[0].match: this is blank"),
        ("{name: r, match: {}, require: []}", "warning: rules[0].match: this is empty"),
        ("{name: r, match: {path: /a, methods: }}", "warning: rules[0].match.methods: this is blank"),
        ("{name: r, match: {path: /a, peers: }}", "warning: rules[0].match.peers: this is blank"),
        ("{name: r, module: }", "warning: rules[0].module: this is blank"),
        ("{name: r, permissions: }", "warning: rules[0].permissions: this is blank"),
        ("{name: r, match: {prefix: '/firms/:id/payroll'}}", "write {id}"),
        ("{name: r, match: {prefix: '/firms/<int:firm>'}}", "write {firm}"),
        ("{name: r, match: {prefix: '/firms/[id]'}}", "write {id}"),
        ("{name: r, match: {prefix: '/firms/[0-9]+'}}", "write *"),
        ("{name: r, permissions: [x]}", "write {all: [...]} or {any: [...]}"),
        ("{name: r, match: {path: '/{id}'}, path_params: {idd: user}}", "did you mean `id`?"),
    ] {
        assert_has(&with_rule(rule).fails(1), message);
    }
    with_rule("{name: r, match: {path: '/odata/$metadata/v1:batch'}}").ok();
    check(&[config(json!({"headers": {"roles": false}}))]).ok();
}

#[test]
fn envoys_log_warns_of_another_tools_pattern() {
    let stack = Plan::new().rules(json!([{"name": "payroll", "match": {"prefix": "/firms/:id/payroll"}}])).start();
    until("it is logged", || stack.envoy().process.log().contains("`:id` is taken as plain text"));
}

#[test]
fn a_configuration_is_found_wherever_kubernetes_keeps_it() {
    let issuer = shipped("envoy/examples/erp-token/issuer.yaml");
    let holders = |text: &str| {
        let map = object("ConfigMap", "issuer", json!({"data": {"issuer.yaml": text, "notes": "a: ["}}));
        let list = |items: Value| json!({"apiVersion": "v1", "kind": "List", "items": [items]});
        let secret = |key: &str, value: &str| object("Secret", "issuer", json!({key: {"config": value}}));
        [
            list(list(map.clone())),
            list(map.clone()),
            map,
            secret("stringData", text),
            secret("data", &STANDARD.encode(text)),
        ]
    };
    let beside_a_good_one = |holder: Value| check(&[plugin("sales", json!({})), holder]);
    for holder in holders(&issuer) {
        let said = beside_a_good_one(holder).ok();
        assert_has(&said, "checked: the filter configuration of the WasmPlugin sales");
        assert_has(&said, "checked: the issuer configuration");
    }
    for (text, message) in
        [(issuer.replace("expiry:", "expires:"), "did you mean `expiry`?"), (issuer + "\nx: [", "cannot be parsed")]
    {
        holders(&text).into_iter().for_each(|holder| assert_has(&beside_a_good_one(holder).fails(1), message));
    }
    assert_has(&beside_a_good_one(plugin("hr", json!({"pluginConfig": null}))).fails(1), "issuer_service");
}

#[test]
fn a_demand_that_kubernetes_would_drop_gets_a_warning() {
    let with = |absent: Value| {
        let mut filter = config(json!({}));
        filter["rules"] = json!([{"name": "export", "claims": {"act": absent}}]);
        let mut resource = plugin("erp-authz", json!({}));
        resource["spec"]["pluginConfig"] = filter;
        resource
    };
    assert_has(&check(&[with(Value::Null)]).out, "rules[0].claims.act: `kubectl apply` drops a null");
    check(&[with(json!([null]))]).ok();
    check(&[with(Value::Null)["spec"]["pluginConfig"].clone()]).ok();
}

#[test]
fn large_ordinary_files_are_read() {
    let mut manifest = Vec::from_iter((0..1500).map(|n| object("Service", &n.to_string(), json!({}))));
    manifest.push(plugin("sales", json!({})));
    check(&manifest).ok();

    let rules = String::from_iter(
        (0..10_000).map(|n| format!("  - {{<<: *usual, name: r{n}, match: {{prefix: '/r{n}/{{id}}'}}}}\n")),
    );
    let settings = config(json!({"rules": null}));
    let settings =
        String::from_iter(settings.as_object().unwrap().iter().map(|(key, value)| format!("{key}: {value}\n")));
    let folder = Folder::new();
    let file = folder.write(
        "filter.yaml",
        format!("{settings}rules:\n  - &usual {{name: first, match: {{path: /}}, roles: {{any: [a]}}}}\n{rules}"),
    );
    tool(&["check", "--strict", &file]).ok();
}

#[test]
fn layouts_that_cannot_work_in_a_mesh_are_named() {
    let sidecar = |patch| plugin("sales", json!({"pluginConfig": patch}));
    let mut everywhere = plugin("base", json!({"selector": null}));
    everywhere["metadata"]["namespace"] = json!("istio-system");
    let custom = |app| {
        object(
            "AuthorizationPolicy",
            "opa",
            json!({"spec": {"action": "CUSTOM", "selector": {"matchLabels": {"app": app}}}}),
        )
    };
    let by_host = json!({"rules": [{"name": "open", "match": {"hosts": ["status"]}, "require": []}, {"name": "all"}]});
    let unforwarded = json!({"pluginConfig": {"tokens": {"id": {"forward": false}}}});
    let by_route = json!({"pluginConfig": {"rules": [{"name": "pay", "match": {"routes": ["payroll"]}}]}});
    let route = |host: &str, name: &str| {
        object("HTTPRoute", host, json!({"spec": {"hostnames": [host], "rules": [{"name": name}]}}))
    };
    for (documents, message) in [
        (vec![at_gateway(json!({"match": [{"mode": "SERVER"}]}))], "nothing is enforced"),
        (vec![at_gateway(json!({})), sidecar(json!({"route_metadata": true}))], "answer 400"),
        (vec![at_gateway(unforwarded), sidecar(json!({}))], "will answer 401"),
        (
            vec![
                sidecar(json!({})),
                plugin("more", json!({"selector": {"matchLabels": {"app": null, "tier": "api"}}})),
            ],
            "the same workload",
        ),
        (vec![everywhere, sidecar(json!({}))], "the same workload"),
        (vec![sidecar(by_host.clone())], "the caller picks the Host"),
        (vec![sidecar(json!({})), custom("sales")], "a CUSTOM policy runs before the filter"),
        (vec![at_gateway(by_route.clone()), route("hr", "payrol")], "did you mean `payrol`?"),
        (vec![at_gateway(by_route.clone()), route("hr", "payroll"), route("shop", "payroll")], "add `hosts`"),
    ] {
        assert_has(&check(&documents).fails(1), message);
    }
    check(&[
        at_gateway(json!({"pluginConfig": by_host})),
        sidecar(json!({})),
        plugin("hr", json!({})),
        custom("other"),
    ])
    .ok();
    check(&[at_gateway(by_route), route("hr", "payroll"), route("shop", "cart")]).ok();
}

#[test]
fn sharing_redis_with_dotnet_needs_its_token_format() {
    let issuer = merged(yaml(&shipped("envoy/examples/erp-token/issuer.yaml")), json!({"redis": {"layout": "dotnet"}}));
    assert_has(&check(std::slice::from_ref(&issuer)).fails(1), "`erp_token.format: dotnet`");
    check(&[merged(issuer, json!({"erp_token": {"format": "dotnet"}}))]).ok();
}

#[test]
fn check_gives_each_error_and_warning_its_line() {
    let folder = Folder::new();
    let istio = "envoy/istio/wasm-plugin.yaml";
    let issuer = "envoy/examples/erp-token/issuer.yaml";
    let cases = [
        (EXAMPLE, r#""module": "Hr""#, r#""module": "Hrr""#, "error", "unknown module `Hrr`; did you mean `Hr`?"),
        (EXAMPLE, r#""access_log""#, r#""acess_log""#, "error", "did you mean `access_log`?"),
        (issuer, "expiry: 60m", "expiry: 60", "error", "write a duration"),
        ("envoy/istio/issuer.yaml", "expiry: 60m", "expires: 60m", "error", "did you mean `expiry`?"),
        (istio, "module: Hr", "modul: Hr", "error", "did you mean `module`?"),
        (istio, "{prefix: /api/hr}", "{prefix: /API/Sales/x}", "warning", "`hr` can never match: `sales` takes"),
        (istio, "access_log: true", "on_unavailable: Allow", "warning", "fails open"),
        (istio, "access_log: true", "optional: [erp]", "warning", "fails open"),
        (istio, "failStrategy: FAIL_RELOAD", "failStrategy: FAIL_OPEN", "warning", "fails open"),
        (EXAMPLE, "failure_policy: FAIL_RELOAD", "failure_policy: FAIL_OPEN", "warning", "fails open"),
        (istio, "{env: ERP_INTERNAL_SECRET}", "{value: hunter2-hunter2-hunter2}", "warning", "has the secret"),
        (issuer, "redis://127", "redis://:hunter2@127", "warning", "has the secret"),
        (istio, "{env: ERP_SIGNING_KEY}", "{env: ERP_MASTER_KEY}", "warning", "do not pass ERP_MASTER_KEY"),
        (
            istio,
            "outbound|8082||erp-issuer.erp.svc.cluster.local",
            "erp-issuer:8082",
            "warning",
            "Istio has no such cluster",
        ),
        (
            EXAMPLE,
            r#""cluster": "keycloak""#,
            r#""cluster": "keycloack""#,
            "warning",
            "unknown cluster `keycloack`; did you mean `keycloak`?",
        ),
        (
            EXAMPLE,
            "route: {cluster: service}",
            "metadata: {filter_metadata: {erp_authz: {rule: hr}}}",
            "warning",
            "route_metadata: true",
        ),
    ];
    for (file, old, new, severity, message) in cases {
        let changed = shipped(file).replace(old, new);
        let line = changed.lines().position(|it| it.contains(new)).unwrap() + 1;
        let path = folder.write("file.yaml", &changed);
        assert_eq!(tool(&["check", &path]).code, i32::from(severity == "error"), "{new}");
        let said = tool(&["check", "--strict", "--json", &path]).fails(1);
        let [finding] = &parse(&said)["findings"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["severity"] != "note")
            .cloned()
            .collect::<Vec<_>>()[..]
        else {
            panic!("{said}")
        };
        assert_eq!(json!([finding["line"], finding["severity"]]), json!([line, severity]), "{said}");
        assert_has(&text(&finding["message"]), message);
        assert!(!said.contains("hunter2"));
    }
    assert_has(
        &tool(&["check", &folder.write("file.yaml", "apiVersion: v1")]).fails(1),
        "no filter or issuer configuration",
    );
    tool(&["check", &folder.path("absent")]).fails(2);
}

#[test]
fn check_warns_of_a_route_that_matches_on_an_edited_header() {
    let mut plan = Plan::new().filter(json!({"route_metadata": true}));
    let metadata = json!({"filter_metadata": {"erp_authz": {"rule": "helth"}}});
    plan.listener.routes.push(merged(
        route("/", "service"),
        json!({"metadata": metadata, "match": {"headers": [{"name": "X-Branch-Id"}]}}),
    ));
    let said =
        tool(&["check", &plan.folder.write("lds.json", json!({"resources": [plan.listener.render(1)]}).to_string())])
            .ok();
    assert_has(&said, "the filter edits X-Branch-Id");
    assert_has(&said, "unknown rule `helth`; did you mean `health`?");
}
