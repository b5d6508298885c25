//! `erp-authz render`.

use crate::harness::*;

/// The erp-token example, with a patch to its filter.yaml.
fn project(patch: Value) -> Folder {
    let folder = Folder::new();
    folder.write("issuer.yaml", shipped("envoy/examples/erp-token/issuer.yaml"));
    folder.write("filter.yaml", merged(yaml(&shipped("envoy/examples/erp-token/filter.yaml")), patch).to_string());
    folder
}

fn render(target: &str, folder: &Folder) -> Finished {
    tool(&["render", target, &folder.path("")])
}

/// Runs the bootstrap before the stack's issuer and service.
fn launch(stack: &mut Stack, patch: Value) {
    let (port, admin, url) = (free_port(), free_port(), |port| format!("http://127.0.0.1:{port}"));
    let deploy = json!({
        "service": url(stack.service.port), "listen": format!("127.0.0.1:{port}"), "admin": format!("127.0.0.1:{admin}"),
        "clusters": {"erp-issuer": url(stack.issuer().internal), "erp-issuer-public": url(stack.issuer().public)},
    });
    let bootstrap = render("envoy", &project(merged(json!({"deploy": deploy}), patch))).ok();
    assert!(SECRETS.iter().all(|(_, secret)| !bootstrap.contains(secret)));
    stack.adopt(Envoy::launch(Folder::new(), &bootstrap, port, admin, 1));
}

#[test]
fn the_shipped_files_are_what_render_prints() {
    let makefile = shipped("Makefile");
    let recipes = makefile.lines().filter_map(|it| it.strip_prefix("\t$(DEV_BIN)/erp-authz ")?.split_once(" >"));
    let recipes = Vec::from_iter(recipes);
    assert_eq!(recipes.len(), 5);
    for (arguments, file) in recipes {
        assert!(
            tool(&Vec::from_iter(arguments.split(' '))).ok() == shipped(file).trim_end(),
            "{file} is stale: run `make rendered`"
        );
    }
}

#[test]
fn keys_come_over_https_only_from_a_server_with_the_right_ca_and_name() {
    let mut stack = Plan::new().start_issuers();
    let tokens = stack.sign_in(MANAGER);
    let (files, others, port) = (certificates(), certificates(), free_port());
    files.write("keys", json!({"keys": [stack.plan.provider.key.jwk()]}).to_string());
    let _provider = https_server(&files, port);
    for (host, ca, fault) in [("127.0.0.1", &files, ""), ("127.0.0.1", &others, "error"), ("localhost", &files, "san")]
    {
        let entry =
            json!({"issuer": stack.plan.provider.issuer(), "jwks": {"uri": format!("https://{host}:{port}/keys")}});
        launch(&mut stack, json!({"tokens": {"keycloak": entry}, "deploy": {"ca": ca.path("ca.pem")}}));
        let request = stack.call("/api/sales").by(&tokens);
        if fault.is_empty() {
            assert_eq!(request.gets_despite_outages("200").seen("x-user-id").unwrap(), MANAGER);
        } else {
            request.gets("503 unavailable");
            until("the handshake fails", || {
                stack.envoy().stat(&format!("cluster.keycloak.ssl.fail_verify_{fault}")) > 0
            });
        }
    }
}

#[test]
fn a_rule_gets_the_buffer_and_the_route_guard_that_it_needs() {
    let mut stack = Plan::new().start_issuers();
    let tokens = stack.sign_in(MANAGER);
    let rules = json!([
        {"name": "scans", "match": {"path": "/api/companies/{id}/orders/scans"}},
        {"name": "orders", "match": {"prefix": "/api/companies/{id}/orders", "methods": ["POST", "PUT"]}, "body": {"owner": "user"}},
        {"name": "open", "require": []},
    ]);
    let entry = json!({"issuer": stack.plan.provider.issuer(), "jwks": {"uri": stack.plan.provider.mock.url(CERTS)}});
    let named = |headers, rule| {
        let metadata = json!({"filter_metadata": {"erp_authz": {"rule": rule}}});
        json!({"match": {"prefix": "/pay", "headers": headers}, "route": {"cluster": "service"}, "metadata": metadata})
    };
    // The second route's rule removes the header, so that Envoy would then take the first route.
    let routes = [named(json!([{"name": "x-branch-id", "present_match": false}]), "scans"), named(json!([]), "open")];
    let settings = json!({"rules": rules, "route_metadata": true, "limits": {"body_size": "4KB"}});
    launch(&mut stack, merged(settings, json!({"tokens": {"keycloak": entry}, "deploy": {"routes": routes}})));

    let order = stack.call("PUT /API/companies/7/orders/1").by(&tokens).json(json!({})).gets_despite_outages("200");
    assert_eq!(order.seen("content-length"), Some(json!({"owner": MANAGER}).to_string().len().to_string()));
    stack.call("POST /api/companies/7/orders/scans").by(&tokens).body("image/png", "x".repeat(20 << 10)).gets("200");
    stack.call("/pay").by(&tokens).gets("200");
    assert_eq!(stack.call("/pay").with("x-branch-id", RIYADH).send().body, "RBAC: access denied");
}

#[test]
fn a_mesh_gets_a_cluster_for_an_outside_provider_and_refuses_the_issuers_paths() {
    let jwks = json!({"uri": "https://auth.example.com/keys"});
    let folder = project(
        json!({"tokens": {"keycloak": {"jwks": jwks}}, "headers": {"roles": false}, "deploy": {"image": "registry.example.com/erp-authz:1"}}),
    );
    for target in ["istio", "envoy-gateway"] {
        let manifests = folder.write("out.yaml", render(target, &folder).ok());
        tool(&["check", "--strict", &manifests]).ok();
        assert_has(&tool(&["explain", &manifests, "/api/erp/backchannel-logout"]).fails(1), "403 denied");
        assert_has(&folder.read("out.yaml"), "sni: auth.example.com");
    }
    let objects = yaml(&tool(&["render", "istio", "--json", &folder.path("")]).ok())["items"].clone();
    let cluster = text(&objects[0]["spec"]["pluginConfig"]["tokens"]["keycloak"]["jwks"]["cluster"]);
    assert_eq!(cluster, format!("outbound|80||{}", text(&objects[1]["spec"]["hosts"][0])));
    assert_eq!(objects[2]["spec"]["trafficPolicy"]["tls"]["subjectAltNames"], json!(["auth.example.com"]));
}

#[test]
fn no_rule_among_the_issuers_paths_gets_lighter_in_a_mesh() {
    let rules = json!([
        {"name": "ledger", "match": {"prefix": "/api/erp/ledger"}, "permissions": {"all": ["ledger:read"]}},
        {"name": "session", "match": {"path": "/API/erp/sessions/{id}"}, "require": [], "mode": "Enforce"},
        {"name": "guest", "match": {"path": "/api/erp/guest"}, "optional": ["keycloak", "erp"]},
        {"name": "trial", "match": {"path": "/api/erp/trial"}, "require": [], "mode": "shadow"},
        {"name": "strict", "match": {"path": "/api/erp/strict"}, "optional": []},
        {"name": "open", "match": {"prefix": "/"}, "require": []},
    ]);
    for target in ["istio", "envoy-gateway"] {
        let explain = |mode: &str, paths: &[&str], answer: &str| {
            let deploy = json!({"image": "registry.example.com/erp-authz:1"});
            let folder = project(json!({"rules": rules, "mode": mode, "deploy": deploy}));
            let manifests = folder.write("out.yaml", render(target, &folder).ok());
            for path in paths {
                let told = tool(&["explain", &manifests, path]).fails(1);
                assert!(told.contains(answer) && !told.contains("shadow"), "{told}");
            }
        };
        explain("enforce", &["/api/erp/ledger/1", "/api/erp/strict"], "401 identity_missing");
        for mode in ["enforce", "shadow"] {
            explain(mode, &["/api/erp/sessions/1", "/api/erp/guest", "/api/erp/trial"], "403 denied");
        }
    }
}

#[test]
fn a_meshs_deny_is_enforced_while_unmatched_requests_are_refused() {
    let rules = json!([{"name": "trial", "match": {"prefix": "/api/erp"}, "require": [], "mode": "shadow"}]);
    let folder = project(json!({"rules": rules, "deploy": {"image": "registry.example.com/erp-authz:1"}}));
    let manifests = folder.write("out.yaml", render("istio", &folder).ok());
    let told = tool(&["explain", &manifests, "/api/erp/x"]).fails(1);
    assert!(told.contains("403 denied") && !told.contains("shadow"), "{told}");
}

#[test]
fn no_spelling_of_the_issuers_paths_reaches_the_service() {
    let mut stack = Plan::new().start_issuers();
    let token = stack.identity(MANAGER, json!({}));
    let entry = json!({"issuer": stack.plan.provider.issuer(), "jwks": {"uri": stack.plan.provider.mock.url(CERTS)}});
    launch(&mut stack, json!({"tokens": {"keycloak": entry}}));
    stack.call("/api/sales").by(&stack.sign_in(MANAGER)).gets_despite_outages("200");
    let before = stack.envoy().stat("cluster.service.upstream_rq_total");
    for path in [
        "/auth/tenants/",
        "/AUTH/tenants",
        "//auth/tenants",
        "/auth/%74enants",
        "/auth/tenants;x",
        "/api/erp(1)/x",
        "/api/erp;x/y",
    ] {
        stack.call(path).bearer(&token).send();
        assert_eq!(stack.envoy().stat("cluster.service.upstream_rq_total"), before, "{path}");
    }
}

#[test]
fn check_warns_of_what_a_deployment_leaves_open() {
    let off =
        json!({"erp_authz": {"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "disabled": true}});
    let route = json!({"match": {"prefix": "/x"}, "route": {"cluster": "service"}, "typed_per_filter_config": off});
    let logins = json!([{"name": "auth", "match": {"prefix": "/api/auth"}, "require": []}]);
    let check = |patch| tool(&["check", "--strict", &project(patch).path("")]);
    check(json!({"rules": logins, "deploy": {"service_paths": ["/api/auth"]}})).ok();
    for (patch, said) in [
        (json!({"deploy": {"admin": "0.0.0.0:9901"}}), "warning: deploy.admin"),
        (json!({"deploy": {"routes": [route]}}), "with the filter off"),
        (json!({"rules": logins}), "the issuer does not answer /api/auth"),
        (json!({"deploy": {"service_paths": ["/api/erp/users"]}}), "error: deploy.service_paths[0]"),
    ] {
        assert_has(&check(patch).fails(1), said);
    }
}

#[test]
fn a_manifest_has_no_null_for_kubernetes_to_drop() {
    let folder = project(json!({}));
    let filter =
        shipped("envoy/istio/filter.yaml").replace("module: Hr", "claims: {act: null}") + "headers: {roles: null}\n";
    folder.write("filter.yaml", filter);
    let manifest = render("istio", &folder).ok();
    assert!(manifest.contains("{act: [null]}") && manifest.contains("{roles: false}"), "{manifest}");
    Finished::of(command(TOOL, &["check", "--strict", "-"]), &manifest).ok();
}

#[test]
fn what_cannot_be_rendered_safely_is_refused_with_its_place() {
    let second = json!({"kind": "identity", "issuer": "x", "audiences": ["a"], "jwks": {"cluster": "keycloak", "uri": "https://example.com/k"}});
    let internal = json!([{"match": {"prefix": "/x"}, "route": {"cluster": "erp-issuer"}}]);
    let weighted = json!({"weighted_clusters": {"clusters": [{"name": "erp-issuer", "weight": 1}]}});
    let for_one_method = json!({"deploy": {"service_paths": ["/api/erp/users"]}, "rules": [
        {"name": "users", "match": {"path": "/api/erp/users", "methods": ["POST"]}},
        {"name": "exchange", "match": {"prefix": "/api/erp"}, "require": []},
    ]});
    let cases = [
        (
            "http-filter",
            json!({"issuer_service": {"secret": {"env": null, "value": "hunter2-hunter2-hunter2"}}}),
            "issuer_service.secret: ",
        ),
        ("envoy", json!({"deploy": {"service": null}}), "deploy: give the service's address"),
        ("envoy", json!({"deploy": {"routes": internal}}), "no route may lead to the issuer's internal port"),
        ("envoy", json!({"issuer_service": {"cluster": "erp-issuer-public"}}), "issuer_service.cluster: "),
        ("envoy", json!({"tokens": {"second": second}}), "tokens.second.jwks.cluster: "),
        ("istio", json!({}), "give `image`"),
        ("envoy", json!({"deploy": {"routes": [{"match": {"prefix": "/x"}, "route": weighted}]}}), "internal port"),
        ("envoy", json!({"deploy": {"service": "http://127.0.0.1:8082"}}), "deploy.service: no route may lead"),
        ("envoy", json!({"deploy": {"service_paths": ["/api/erp/users"]}}), "`exchange` would open it"),
        ("envoy", for_one_method, "deploy.service_paths[0]: "),
        ("envoy-gateway", json!({"route_metadata": true}), "route guard"),
    ];
    for (target, patch, message) in cases {
        let said = render(target, &project(patch)).fails(2);
        assert_has(&said, message);
        assert!(!said.contains("hunter2"));
    }
}
