//! HTTP/2, gRPC, WebSocket and large bodies.

use axum::{body::Bytes, http};
use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::{Error, Message, client::IntoClientRequest};

use crate::harness::*;

/// Sends one request over HTTP/2, and gives the head of the response.
fn over_h2(port: u16, line: &str, headers: &[(&str, &str)], body: &'static [u8]) -> http::response::Parts {
    let (response, mut stream) = open_h2(port, line, headers);
    // The headers alone may have been refused by now, which closes the stream. The response says so.
    let _ = stream.send_data(Bytes::from_static(body), true);
    RUNTIME.block_on(response).unwrap().into_parts().0
}

#[test]
fn http2_and_grpc_are_enforced() {
    let rules = json!([{"name": "grpc-hr", "match": {"prefix": "/grpc.Hr"}, "module": "Hr"}, {"name": "grpc", "match": {"prefix": "/grpc.Sales"}}]);
    let stack = Plan::new().rules(rules).start();
    let tokens = stack.sign_in(MANAGER);
    let bearer = format!("Bearer {}", tokens.identity);
    let both = [("authorization", &*bearer), ("x-erp-token", &tokens.grant)];

    assert_eq!(over_h2(stack.port, "GET /api/orders", &both, b"").status, 200);
    assert_eq!(over_h2(stack.port, "GET /api/orders", &both[..1], b"").status, 401);
    assert_eq!(over_h2(stack.port, "GET /api/orders", &[both[0], both[1], both[1]], b"").status, 400);
    // Envoy or the filter may refuse it, but it must not get the rule for other methods.
    assert!(matches!(over_h2(stack.port, "post /api/sales/invoices", &both, b"").status.as_u16(), 400 | 403));

    let grpc = |path: &str, headers: &[(&str, &str)]| {
        let headers = [headers, &[("content-type", "application/grpc"), ("te", "trailers")]].concat();
        let head = over_h2(stack.port, &format!("POST {path}"), &headers, b"\0\0\0\0\x02hi");
        assert_eq!(head.status, 200);
        head.headers
    };
    let passed = grpc("/grpc.Sales/List", &both);
    assert_eq!([&passed["grpc-status"], &passed["x-user"]], ["0", MANAGER]);
    assert_eq!(stack.service.seen("/grpc.Sales")[0].body, b"\0\0\0\0\x02hi");
    let unauthenticated = grpc("/grpc.Sales/List", &both[..1]);
    assert_eq!([&unauthenticated["grpc-status"], &unauthenticated["x-token-refresh-required"]], ["16", "true"]);
    assert_has(unauthenticated["grpc-message"].to_str().unwrap(), "token_missing");
    assert_eq!(grpc("/grpc.Hr/List", &both)["grpc-status"], "7");
    stack.issuer().revoke(json!({"user": MANAGER, "identity": true}));
    until("498 is UNAUTHENTICATED", || grpc("/grpc.Sales/List", &both)["grpc-status"] == "16");
    stack.relay.answer(STATUS, 500, "");
    let unseen = format!("Bearer {}", stack.identity(CLERK, json!({})));
    assert_eq!(grpc("/grpc.Sales/List", &[("authorization", &unseen), both[1]])["grpc-status"], "14");
}

#[test]
fn a_websocket_upgrade_is_enforced() {
    let stack = Plan::new().start();
    let tokens = stack.sign_in(MANAGER);
    let request = |erp_token: &str| {
        let mut request = format!("ws://127.0.0.1:{}/api/socket", stack.port).into_client_request().unwrap();
        request.headers_mut().insert("authorization", format!("Bearer {}", tokens.identity).parse().unwrap());
        request.headers_mut().insert("x-erp-token", erp_token.parse().unwrap());
        request
    };
    RUNTIME.block_on(async {
        let refused = tokio_tungstenite::connect_async(request("garbage")).await;
        assert!(matches!(refused, Err(Error::Http(response)) if response.status() == 401));
        let (mut socket, _) = tokio_tungstenite::connect_async(request(&tokens.grant)).await.unwrap();
        for text in ["one", "two"] {
            socket.send(Message::text(text)).await.unwrap();
            assert_eq!(socket.next().await.unwrap().unwrap(), Message::text(text));
        }
    });
}

#[test]
fn no_byte_arrives_before_the_decision_and_10_mb_arrive_whole_after_it() {
    let stack = Plan::new().start();
    let (good, revoked) = (stack.sign_in(MANAGER), stack.sign_in(CLERK));
    stack.issuer().revoke(json!({"user": CLERK}));
    let body: Vec<u8> = (0..10_u32 << 20).map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8).collect();

    stack.relay.hold(STATUS);
    std::thread::scope(|scope| {
        let upload = scope
            .spawn(|| stack.call("POST /api/upload").by(&good).body("application/octet-stream", &body).gets("200"));
        let refused = stack.call("POST /api/refused").by(&revoked).body("text/plain", "secret").open().unwrap();
        stack.relay.until_holding(2);
        until("Envoy has read into the body", || {
            stack.envoy().stat("http.test.downstream_cx_rx_bytes_total") > 512 << 10
        });
        assert!(stack.service.seen("/").is_empty());
        stack.relay.release();
        refused.reply().is("401 token_revoked refresh");
        upload.join().unwrap();
    });
    let seen = stack.service.seen("/");
    assert!(seen.len() == 1 && seen[0].body == body);
}
