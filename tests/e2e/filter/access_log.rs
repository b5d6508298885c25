//! What the filter logs and counts for each decision.

use crate::harness::*;

#[test]
fn the_example_logs_and_counts_each_decision() {
    let mut stack = Stack::example("erp-token");
    let tokens = stack.sign_in(MANAGER);
    stack.warm(&stack.call("/api/sales").by(&tokens));
    stack.call("/api/hr?key=hidden").by(&tokens).gets("403 module_forbidden refresh");
    (0..20).for_each(|n| drop(stack.call(format!("/{n}")).gets("403 no_rule")));
    until("it is logged", || !stack.envoy().decisions("/19").is_empty());
    let detail = "The module Hr is not licensed.";
    let expected = json!({"rule": "hr", "code": "module_forbidden", "user": MANAGER, "tenant": ACME, "cache_hit": true, "shadow": false, "detail": detail});
    assert_eq!(stack.envoy().decisions("/api/hr"), [expected]);
    assert_eq!(stack.envoy().decisions("/api/sales")[0]["cache_hit"], false);

    let id = stack.service.seen("/api/sales")[0].headers["x-request-id"].clone();
    assert!(stack.relay.seen(STATUS).iter().any(|it| it.headers.get("x-request-id") == Some(&id)));

    stack.relay.answer(STATUS, 500, "");
    stack.call("/api/sales").by(&tokens).bearer(&stack.identity(MANAGER, json!({}))).gets("503 unavailable");
    let envoy = stack.envoy();
    until("it is counted", || envoy.metric("decisions.rule.sales.code.unavailable") == 1);
    let exact = [
        "decisions.rule._none.code.no_rule",
        "decisions.rule.hr.code.module_forbidden",
        "feed_connected",
        "jwks_failing",
    ];
    assert_eq!(exact.map(|name| envoy.metric(name)), [20, 1, 1, 0]);
    for name in
        ["status_cache_hits", "status_cache_misses", "callouts.kind.jwks", "callout_errors.kind.status", "memory_bytes"]
    {
        assert!(envoy.metric(name) > 0, "{name}");
    }

    let page = call(envoy.admin, "/stats/prometheus?filter=erp_authz").gets("200").body
        + &call(stack.issuer().internal, "/metrics").send().body;
    assert_has(&page, "erp_authz_callout_ms_kind_status_bucket");
    let alerts = shipped("envoy/alerts.yaml");
    let words = alerts.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    for metric in
        words.filter(|it| (it.starts_with("erp_authz_") || it.starts_with("erp_issuer_")) && !it.contains("vm_reload"))
    {
        assert_has(&page, &format!("\n{metric}"));
    }
    let exchange =
        stack.envoy().process.records().into_iter().find(|it| it["path"] == "/api/erp/access-token").unwrap();
    assert!(
        stack.issuers[0]
            .process()
            .records()
            .iter()
            .any(|it| it["event"] == "issued" && it["span"]["request_id"] == exchange["request_id"])
    );
}

#[test]
fn a_body_that_never_ends_is_logged_and_counted() {
    let rules =
        json!([{"name": "bound", "match": {"prefix": "/bound"}, "body": {"userId": "user"}, "require": ["keycloak"]}]);
    let stack = Plan::new().rules(rules).start();
    let token = format!("Bearer {}", stack.identity(MANAGER, json!({})));
    for (user, code) in [(MANAGER, "allowed"), (CLERK, "scope_forbidden")] {
        let path = format!("/bound/{code}");
        let mut upload =
            Upload::start(stack.port, &path, &[("authorization", &token)], (Protocol::Http1, Framing::Chunks), 0);
        upload.send(format!(r#"{{"userId": "{user}"}}"#).as_bytes());
        until("the service has the request", || !stack.service.seen(&path).is_empty());
        drop(upload);
        until("it is counted", || stack.envoy().metric(&format!("decisions.rule.bound.code.{code}")) == 1);
        until("it is logged", || !stack.envoy().decisions(&path).is_empty());
        assert_eq!(stack.envoy().decisions(&path)[0]["code"], code);
    }
}

#[test]
fn the_examples_log_no_query_when_an_earlier_filter_refuses() {
    let (folder, mut stack) =
        (Folder::new(), Plan::new().filter(json!({"tokens": {"keycloak": {"query": "id"}}})).start_issuers());
    let abort = json!({"abort": {"http_status": 429, "percentage": {"numerator": 100}}});
    stack.plan.listener.before.push(typed("fault", "filters.http.fault.v3.HTTPFault", abort));
    let format = "%PATH(NQ:PATH)%";
    assert!(
        shipped("docs/filter.md").contains(format) && shipped("envoy/examples/erp-token/envoy.yaml").contains(format)
    );
    let (port, admin) = (free_port(), free_port());
    let bootstrap = json!({
        "admin": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": admin}}},
        "static_resources": {"listeners": [stack.plan.listener.render(port)], "clusters": stack.clusters()},
    });
    stack.adopt(Envoy::launch(folder, &bootstrap.to_string().replace("%REQ(:PATH)%", format), port, admin, 1));
    assert_eq!(stack.call(format!("/hub?id={}", stack.identity(MANAGER, json!({})))).send().status, 429);
    until("it is logged without its query", || !stack.envoy().decisions("/hub").is_empty());
}
