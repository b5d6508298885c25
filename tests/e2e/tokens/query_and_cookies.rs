//! Browsers that cannot send a header: tokens in the query and in cookies. And gRPC-Web.

use futures_util::SinkExt;

use crate::harness::*;

const PAGE: &str = "https://app.example.com";
const MISSING: &str = "401 identity_missing";

fn plan() -> Plan {
    let places = json!({"keycloak": {"query": "access_token", "cookie": "id"}, "erp": {"query": "erp_token", "cookie": "erp", "forward": false}});
    Plan::new().filter(json!({"tokens": places, "cors": {"origins": [PAGE]}})).rules(json!([
        {"name": "socket", "match": {"path": "/api/socket"}, "tokens_from": ["header", "query", "cookie"]},
        {"name": "query", "match": {"prefix": "/query"}, "tokens_from": ["header", "query"]},
        {"name": "cookie", "match": {"prefix": "/cookie"}, "tokens_from": ["cookie"]},
    ]))
}

/// The stack fails the test if a token is in Envoy's log, which has each request's target.
#[test]
fn a_token_in_the_query_counts_where_the_rule_says_and_goes_no_further() {
    let stack = plan().start();
    let Tokens { identity, grant, .. } = &stack.sign_in(MANAGER);
    let both = format!("access_token={identity}&a=%20&erp_token={grant}");
    let reply = stack.call(format!("/query?{both}&b")).gets("200");
    assert_eq!(stack.service.seen("/query")[0].target, "/query?a=%20&b");
    assert_eq!([reply.seen("authorization"), reply.seen("x-erp-token")], [Some(format!("Bearer {identity}")), None]);

    stack.call(format!("/api/orders?{both}")).gets(MISSING);
    stack.call(format!("/health?{both}")).gets("200");
    assert_eq!(stack.service.seen("/health")[0].target, "/health?a=%20");
    stack.call(format!("/query?{both}")).bearer(identity).gets("400 bad_request");
    stack.call(format!("/query?{both}&ACCESS%5Ftoken={identity}")).gets("400 bad_request");
    stack.call(format!("/query?access_token={identity}%0D%0AX:1")).gets("400 bad_request");
    stack
        .call(format!("OPTIONS /query?{both}"))
        .with("origin", PAGE)
        .with("access-control-request-method", "GET")
        .gets("204");
    RUNTIME.block_on(async {
        let address = format!("ws://127.0.0.1:{}/api/socket?{both}", stack.port);
        tokio_tungstenite::connect_async(address).await.unwrap().0.send("one".into()).await.unwrap();
    });
    until("all are logged", || stack.envoy().process.records().iter().filter(|it| it["path"].is_string()).count() == 9);
}

#[test]
fn a_cookie_counts_for_a_change_or_an_upgrade_only_from_a_trusted_origin() {
    let stack = plan().start();
    let tokens = stack.sign_in(MANAGER);
    let cookies = format!("theme=dark; id={}; erp={}", tokens.identity, tokens.grant);
    let request = |line: &str| stack.call(line).with("cookie", &cookies);
    let reply = request("/cookie").with("origin", "https://evil.example").gets("200");
    assert_eq!(reply.seen("cookie").unwrap(), format!("theme=dark; id={}", tokens.identity));
    request("/api/orders").gets(MISSING);
    stack.call("/cookie").by(&tokens).gets(MISSING);
    request("/cookie").also("cookie", format!("id={}", stack.identity(CLERK, json!({})))).gets("400 bad_request");

    let upgrade = request("/api/socket").with("connection", "upgrade").with("upgrade", "websocket");
    let upgrade = upgrade.with("sec-websocket-version", "13").with("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==");
    let overridden = request("/cookie").with("x-http-method-override", "DELETE");
    for (unsafe_request, passed) in [(request("POST /cookie"), "200"), (overridden, "200"), (upgrade, "101")] {
        let from = |origin: &str| unsafe_request.clone().with("origin", origin);
        from(PAGE).gets(passed);
        from(&format!("http://127.0.0.1:{}", stack.port)).gets(passed);
        for origin in ["https://evil.example", "null", "http://127.0.0.1"] {
            from(origin).gets(MISSING).says("same origin");
        }
        unsafe_request.gets(MISSING);
    }
}

#[test]
fn a_page_can_read_a_grpc_web_refusal_on_either_side_of_the_translation() {
    let grpc_web = typed("grpc_web", "filters.http.grpc_web.v3.GrpcWeb", json!({}));
    for (before, after) in [(vec![grpc_web.clone()], vec![]), (vec![], vec![grpc_web])] {
        let mut plan = plan().rules(json!([{"name": "grpc", "match": {"prefix": "/grpc.Hr"}, "module": "Hr"}]));
        (plan.listener.before, plan.listener.after) = (before, after);
        let stack = plan.start();
        for content_type in ["application/grpc-web+proto", "application/grpc-web-text"] {
            let request = stack
                .call("POST /grpc.Hr/List")
                .with("origin", PAGE)
                .with("accept", content_type)
                .body(content_type, "AAAAAAA=");
            for (request, status) in [(request.clone(), "16"), (request.by(&stack.sign_in(MANAGER)), "7")] {
                let reply = request.gets(if status == "7" { "200 refresh" } else { "200" });
                assert_eq!(
                    [reply.header("grpc-status"), reply.header("access-control-allow-origin")],
                    [Some(status), Some(PAGE)]
                );
                assert!(
                    reply.header("content-type").unwrap().starts_with("application/grpc-web") && reply.body.is_empty(),
                    "{reply:?}"
                );
                assert_has(reply.header("access-control-expose-headers").unwrap(), "grpc-status");
                assert_has(reply.header("access-control-expose-headers").unwrap(), "grpc-message");
            }
        }
    }
}
