//! Rules that Envoy's route, or the connection's client certificate, picks.

use std::process::Command;

use crate::harness::*;

const BILLING: &str = "spiffe://cluster.local/ns/erp/sa/billing";

fn named(name: &str, route: Value) -> Value {
    merged(route, json!({"name": name}))
}

#[test]
fn a_named_route_picks_its_rule_and_no_other_route_can_borrow_it() {
    let mut plan = Plan::new().rules(json!([
        {"name": "payroll", "match": {"routes": ["payroll"]}, "module": "Hr"},
        {"name": "status", "match": {"routes": ["status"], "hosts": ["shop.example.com"]}, "require": []},
    ]));
    // Once the filter has removed a forged header, Envoy would route this request to payroll.
    let by_header = json!({"match": {"headers": [{"name": "x-user-id", "present_match": true}]}});
    plan.listener.routes.extend([
        named("status", merged(route("/pay", "service"), by_header)),
        named("payroll", route("/pay", "service")),
        named("status", route("/status", "service")),
    ]);
    let stack = plan.start();
    let shop = |line: &str| stack.call(line).with("host", "shop.example.com");
    shop("/status").gets("200");
    stack.call("/status").gets("403 no_rule");
    shop("/pay").by(&stack.sign_in(MANAGER)).gets("403 module_forbidden refresh");

    shop("/pay").with("x-user-id", MANAGER).gets("400 bad_request");
    shop("/status/../pay").gets("400 bad_request");
    shop("/status/%2e%2e/pay").gets("400 bad_request");
    shop("/status").with("x-http-method-override", "DELETE").gets("400 bad_request");
    assert_eq!(stack.service.seen("/").len(), 1);
}

#[test]
fn the_route_guard_refuses_a_request_that_our_own_edit_routes_elsewhere() {
    let mut plan = Plan::new().rules(json!([
        {"name": "payroll", "match": {"routes": ["payroll"]}, "module": "Hr"},
        {"name": "web", "match": {"routes": ["web"]}},
    ]));
    // The filter fills in the branch of a request that names only its company.
    let by_branch = json!({"match": {"headers": [{"name": "x-branch-id", "present_match": true}]}});
    plan.listener
        .routes
        .extend([named("payroll", merged(route("/", "service"), by_branch)), named("web", route("/", "service"))]);
    plan.listener.after = vec![yaml(&shipped("envoy/route-guard.yaml"))];
    let stack = plan.start();
    let request = stack.call("/orders").by(&stack.sign_in(MANAGER));
    request.gets("200");
    request.with("x-company-id", TRADING).gets("403");
    assert_eq!(stack.service.seen("/").len(), 1);
}

#[test]
fn only_a_verified_certificate_names_a_peer() {
    let folder = certificates();
    let new = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=client -addext basicConstraints=CA:FALSE";
    let by_ca = "-CA ca.pem -CAkey ca.key";
    for (name, uri, signer) in [
        ("billing", BILLING, by_ca),
        ("sales", "spiffe://cluster.local/ns/erp/sa/sales", by_ca),
        ("outsider", "spiffe://cluster.local/ns/erp-test/sa/billing", by_ca),
        ("forged", BILLING, "-batch"),
    ] {
        openssl(
            &folder,
            &format!("{new} -addext subjectAltName=URI:{uri} {signer} -keyout {name}.key -out {name}.pem"),
        );
    }
    let mut plan = Plan::new().rules(json!([
        {"name": "job", "match": {"prefix": "/api/jobs", "peers": [BILLING]}, "require": []},
        {"name": "on-behalf", "match": {"prefix": "/internal", "peers": ["spiffe://cluster.local/ns/erp/*"]}},
    ]));
    let file = |name| json!({"filename": folder.path(name)});
    plan.listener.tls = Some(json!({"common_tls_context": {
        "tls_certificates": [{"certificate_chain": file("server.pem"), "private_key": file("server.key")}],
        "validation_context": {"trusted_ca": file("ca.pem")},
    }}));
    let stack = plan.start();
    let tokens = stack.sign_in(MANAGER);
    let forged_header = format!("X-Forwarded-Client-Cert: URI={BILLING}");
    let status = |peer: Option<&str>, path: &str, headers: &[&str]| {
        let mut curl = Command::new("curl");
        curl.args([
            "-s",
            "--noproxy",
            "*",
            "-o",
            "body",
            "-w",
            "%{http_code}",
            "--cacert",
            "ca.pem",
            "-H",
            &forged_header,
        ]);
        curl.args(peer.iter().flat_map(|name| [format!("-E{name}.pem"), "--key".into(), format!("{name}.key")]));
        curl.args(headers.iter().flat_map(|header| ["-H", header])).current_dir(folder.path(""));
        String::from_utf8(curl.arg(format!("https://127.0.0.1:{}{path}", stack.port)).output().unwrap().stdout).unwrap()
    };
    assert_eq!(status(Some("billing"), "/api/jobs/close", &[]), "200");
    assert_eq!([Some("sales"), None, Some("forged")].map(|peer| status(peer, "/api/jobs", &[])), ["401", "401", "000"]);
    stack.call("/api/jobs").with("x-forwarded-client-cert", format!("URI={BILLING}")).gets("401 identity_missing");
    until("it is logged", || !stack.envoy().decisions("/api/jobs/close").is_empty());
    assert_eq!(stack.envoy().decisions("/api/jobs/close")[0]["peer"], BILLING);

    let user = [format!("Authorization: Bearer {}", tokens.identity), format!("X-ERP-Token: {}", tokens.grant)];
    let user = user.each_ref().map(String::as_str);
    assert_eq!(["sales", "outsider"].map(|peer| status(Some(peer), "/internal", &user)), ["200", "403"]);
    assert_eq!(status(Some("sales"), "/internal", &[]), "401");

    let config = folder.write("filter.json", stack.plan.listener.filter.to_string());
    assert_has(&tool(&["explain", &config, "/api/jobs", "--peer", BILLING]).ok(), BILLING);
    tool(&["explain", &config, "/api/jobs"]).fails(1);
    let case = |name, peer, status| json!({"name": name, "request": {"path": "/api/jobs", "peer": peer}, "expect": {"status": status}});
    let cases =
        json!({"config": "filter.json", "cases": [case("job", Some(BILLING), 200), case("stranger", None, 401)]});
    tool(&["test", &folder.write("cases.json", cases.to_string())]).ok();
}

#[test]
fn a_resumed_session_names_its_peer_only_if_the_certificate_was_verified() {
    let folder = certificates();
    let new = format!(
        "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=client -addext basicConstraints=CA:FALSE -addext subjectAltName=URI:{BILLING}"
    );
    openssl(&folder, &format!("{new} -CA ca.pem -CAkey ca.key -keyout billing.key -out billing.pem"));
    openssl(&folder, &format!("{new} -keyout forged.key -out forged.pem"));
    let mut plan = Plan { workers: 2, ..Plan::new() }.rules(json!([
        {"name": "job", "match": {"prefix": "/api/jobs", "peers": [BILLING]}, "require": []},
        {"name": "confined", "match": {"prefix": "/health", "peers": [BILLING]}, "require": ["keycloak"]},
    ]));
    let file = |name| json!({"filename": folder.path(name)});
    plan.listener.tls = Some(json!({"common_tls_context": {
        "tls_certificates": [{"certificate_chain": file("server.pem"), "private_key": file("server.key")}],
        "validation_context": {"trusted_ca": file("ca.pem"), "trust_chain_verification": "ACCEPT_UNTRUSTED"},
    }}));
    let stack = plan.start();
    // One curl keeps its session, and each request closes its connection.
    let statuses = |peer: &str, path: &str| {
        let mut curl = Command::new("curl");
        curl.args([
            "-s",
            "--noproxy",
            "*",
            "--tls-max",
            "1.2",
            "-o",
            "body",
            "-w",
            "%{http_code} ",
            "--cacert",
            "ca.pem",
            "-H",
            "Connection: close",
        ]);
        curl.args([
            format!("-E{peer}.pem"),
            "--key".into(),
            format!("{peer}.key"),
            format!("https://127.0.0.1:{}{path}?[1-12]", stack.port),
        ]);
        String::from_utf8(curl.current_dir(folder.path("")).output().unwrap().stdout).unwrap()
    };
    for (peer, path, status) in [
        ("billing", "/api/jobs", "200 "),
        ("billing", "/health", "401 "),
        ("forged", "/api/jobs", "401 "),
        ("forged", "/health", "401 "),
    ] {
        assert_eq!(statuses(peer, path), status.repeat(12), "{peer} at {path}");
    }
    assert!(stack.envoy().stat(&format!("listener.127.0.0.1_{}.ssl.session_reused", stack.port)) >= 40);
}
