//! The filter among Envoy's other filters: bodies in every framing, and internal redirects.

use std::{process::Command, time::Duration};

use axum::{http::StatusCode, response::IntoResponse};

use crate::harness::*;

const FRAMINGS: [Framing; 3] = [Framing::Length, Framing::Chunks, Framing::Trailers];

fn ways() -> impl Iterator<Item = (Protocol, Framing)> {
    [Protocol::Http1, Protocol::Http2].into_iter().flat_map(|protocol| FRAMINGS.map(|framing| (protocol, framing)))
}

fn plan() -> Plan {
    let rules = json!([
        {"name": "shadow", "match": {"prefix": "/shadow"}, "body": {"userId": "user"}, "mode": "shadow"},
        {"name": "params", "match": {"prefix": "/params"}, "params": {"userId": "user"}},
        {"name": "bound", "body": {"userId": "user"}},
    ]);
    Plan::new().filter(json!({"require": ["keycloak"], "rules": rules}))
}

/// A token of another session than any before, so that its first request waits for a lookup.
fn new_token(stack: &Stack) -> String {
    format!("Bearer {}", stack.identity(MANAGER, json!({})))
}

/// Each stops the request at its headers, or changes its body, in a way of its own.
fn neighbours(peer: &Mock) -> Vec<Value> {
    let filter = |name: &str, message: &str, settings| typed(name, &format!("filters.http.{message}"), settings);
    let limits = json!({"grpc_service": {"envoy_grpc": {"cluster_name": "peer"}}, "transport_api_version": "V3"});
    let authz = json!({"http_service": {"server_uri": {"uri": peer.url(""), "cluster": "peer", "timeout": "30s"}}});
    let with_body =
        merged(authz.clone(), json!({"with_request_body": {"max_request_bytes": 8, "allow_partial_message": true}}));
    let gzip = typed("gzip", "compression.gzip.decompressor.v3.Gzip", json!({}));
    vec![
        filter(
            "ratelimit",
            "ratelimit.v3.RateLimit",
            json!({"domain": "erp", "timeout": "30s", "rate_limit_service": limits}),
        ),
        filter("ext_authz", "ext_authz.v3.ExtAuthz", authz),
        filter("ext_authz-with-body", "ext_authz.v3.ExtAuthz", with_body),
        filter("buffer", "buffer.v3.Buffer", json!({"max_request_bytes": 1 << 20})),
        filter(
            "fault",
            "fault.v3.HTTPFault",
            json!({"delay": {"fixed_delay": "0.02s", "percentage": {"numerator": 100}}}),
        ),
        filter("cors", "cors.v3.Cors", json!({})),
        filter("decompressor", "decompressor.v3.Decompressor", json!({"decompressor_library": gzip})),
    ]
}

fn gzip(text: &str) -> Vec<u8> {
    let folder = Folder::new();
    Command::new("gzip").args(["-c", &folder.write("body", text)]).output().unwrap().stdout
}

#[test]
fn beside_any_other_filter_the_service_gets_the_checked_body_or_nothing() {
    // It takes its time, so that the first part of a body is in Envoy's buffer when its filter resumes.
    let peer = Mock::start(async |seen: Seen| {
        tokio::time::sleep(Duration::from_millis(20)).await;
        let grpc = [("content-type", "application/grpc"), ("grpc-status", "14")];
        if seen.target.contains("RateLimit") { grpc.into_response() } else { StatusCode::OK.into_response() }
    });
    let mut plan = plan();
    plan.clusters.push(merged(cluster("peer", &[peer.port]), json!({"http2_protocol_options": {}})));
    let actions = json!({"route": {"rate_limits": [{"actions": [{"remote_address": {}}]}]}});
    plan.listener.routes = vec![merged(route("", "service"), actions)];
    let mut stack = plan.start_issuers();
    let chains = neighbours(&peer).into_iter().flat_map(|other| {
        let (name, ours) = (text(&other["name"]), || stack.plan.listener.clone());
        [
            (format!("{name}-before"), Listener { before: vec![other.clone()], ..ours() }),
            (format!("{name}-after"), Listener { after: vec![other], ..ours() }),
        ]
    });
    let (names, listeners): (Vec<_>, Vec<_>) = chains.unzip();
    stack.adopt(Envoy::start(&listeners, &stack.clusters(), 1));

    at_once(names.len(), |n| check_chain(&stack, &names[n], stack.envoy().ports[n]));
    assert!(
        peer.seen("/envoy.service.ratelimit").len() > 100
            && stack.envoy().stat("http.test.fault.delays_injected") > 100
    );
}

/// Each body is cut in the middle of its id, which comes last.
fn check_params(stack: &Stack, chain: &str, port: u16, token: &str) {
    let part =
        |name: &str, value: &str| format!("--B\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n");
    for (way, (user, status)) in ways().flat_map(|way| [(way, (MANAGER, 200)), (way, (CLERK, 403))]) {
        let bodies = [
            ("application/json", format!(r#"{{"lines": [{{"userId": "{user}"}}]}}"#)),
            ("application/x-www-form-urlencoded", format!("note=a&userId={user}")),
            ("multipart/form-data; boundary=B", part("file", "text") + &part("userId", user) + "--B--\r\n"),
        ];
        for (number, (content_type, body)) in bodies.iter().enumerate() {
            let path = format!("/params/{chain}/{:?}/{:?}/{status}/{number}", way.0, way.1);
            let mut upload = Upload::start(
                port,
                &path,
                &[("authorization", token), ("content-type", content_type)],
                way,
                body.len(),
            );
            let (first, rest) = body.split_at(body.find(user).unwrap() + 9);
            upload.send(first.as_bytes());
            if !chain.starts_with("buffer") && !chain.starts_with("ext_authz-with-body") {
                until(&format!("{path} has reached the service"), || !stack.service.seen(&path).is_empty());
            }
            upload.send(rest.as_bytes());
            upload.end();
            assert_eq!(upload.status(), status, "{path}");
            let seen = stack.service.seen(&path).pop().unwrap_or_default();
            let got = String::from_utf8_lossy(&seen.body);
            assert!(
                if status == 200 { got == *body } else { !seen.is_complete && !got.contains("a000") },
                "{path}: {got}"
            );
        }
    }
}

fn check_chain(stack: &Stack, chain: &str, port: u16) {
    let (own, other) = (format!(r#"{{"userId": "{MANAGER}"}}"#), format!(r#"{{"userId": "{CLERK}"}}"#));
    let filled = format!(r#"{{"userId":"{MANAGER}","note": "}}"}}"#);
    let plain = |text: &str| text.as_bytes().to_vec();
    // The body, where it is cut in two, its encoding, the status, and what the service gets.
    let mut cases = vec![
        (plain(&own), 12, "identity", 200, own.clone()),
        (plain(r#"{"note": "}"}"#), 11, "identity", 200, filled),
        (plain(&other), other.len(), "identity", 403, String::new()),
        (plain(&format!("{own}{other}")), own.len(), "identity", 400, own.clone()),
    ];
    match chain {
        "decompressor-before" => {
            cases.extend([(gzip(&own), 30, "gzip", 200, own.clone()), (gzip(&other), 30, "gzip", 403, String::new())]);
        }
        "decompressor-after" => cases.push((gzip(&own), 30, "gzip", 400, String::new())),
        _ => {}
    }
    let cached = new_token(stack);
    check_params(stack, chain, port, &cached);
    let timings = [("cached", "late"), ("waiting", "late"), ("waiting", "early")];
    for (way, (cache, ending)) in ways().flat_map(|way| timings.map(|timing| (way, timing))) {
        for (number, (body, cut, encoding, status, expected)) in cases.iter().enumerate() {
            let path = format!("/{chain}/{:?}/{:?}/{cache}/{ending}/{number}", way.0, way.1);
            let token = if cache == "cached" { cached.clone() } else { new_token(stack) };
            let headers = [("authorization", &*token), ("content-encoding", encoding)];
            let mut upload = Upload::start(port, &path, &headers, way, body.len());
            upload.send(&body[..*cut]);
            let is_complete = way.1 == Framing::Length && *cut == body.len();
            let refused_by_headers = *encoding == "gzip" && *status == 400;
            // Where the service can see the headers before the end, every filter has resumed by then.
            let holds_headers =
                chain.starts_with("buffer") || chain == "ext_authz-with-body-after" || *encoding == "gzip";
            if ending == "late" && !holds_headers && !is_complete && !refused_by_headers {
                until(&format!("{path} has reached the service"), || !stack.service.seen(&path).is_empty());
            }
            upload.send(&body[*cut..]);
            upload.end();
            assert_eq!(upload.status(), *status, "{path}");
            let seen = stack.service.seen(&path).pop().unwrap_or_default();
            let got = String::from_utf8_lossy(&seen.body);
            assert!(got == *expected || *status != 200 && got.is_empty(), "{path}: {got}");
            assert_eq!(seen.is_complete, *status == 200, "{path}");
        }
    }
}

#[test]
fn envoys_buffer_limit_binds_no_checked_body_and_a_shadow_rule_passes_any() {
    let mut plan = plan();
    plan.listener.buffer_limit = Some(32 << 10);
    let stack = plan.start();
    let body = |size| format!(r#"{{"userId": "{MANAGER}", "text": "{}"}}"#, "x".repeat(size));
    for (n, way) in ways().enumerate() {
        for (path, body) in [(format!("/bound/{n}"), body(200 << 10)), (format!("/shadow/{n}"), body(2 << 20))] {
            let mut upload =
                Upload::start(stack.port, &path, &[("authorization", &new_token(&stack))], way, body.len());
            body.as_bytes().chunks(16 << 10).for_each(|chunk| upload.send(chunk));
            upload.end();
            assert_eq!(upload.status(), 200, "{path}");
            assert!(stack.service.seen(&path)[0].body == body.as_bytes(), "{path}");
        }
    }
    until("it is counted", || stack.envoy().metric("shadow_decisions.rule.shadow.code.too_large") == 6);
    until("no body is held", || stack.envoy().metric("body_bytes") == 0);
}

#[test]
fn a_field_that_is_filled_in_past_an_earlier_buffers_limit_crashes_nothing() {
    let mut plan = plan();
    plan.listener.before.push(typed("buffer", "filters.http.buffer.v3.Buffer", json!({"max_request_bytes": 100})));
    let stack = plan.start();
    for way in ways() {
        let mut upload = Upload::start(stack.port, "/full", &[("authorization", &new_token(&stack))], way, 100);
        [&b"{"[..], &[b' '; 98], b"}"].into_iter().for_each(|part| upload.send(part));
        upload.end();
        assert!(matches!(upload.status(), 200 | 413));
    }
    stack.call("/after").with("authorization", new_token(&stack)).gets("200");
}

#[test]
fn unfinished_bodies_are_held_within_a_budget_that_one_user_cannot_fill() {
    let stack = plan().filter(json!({"limits": {"body_size": "10KB", "body_buffer": "40KB"}})).start();
    let start = |user| {
        let token = format!("Bearer {}", stack.identity(user, json!({})));
        let mut upload =
            Upload::start(stack.port, "/", &[("authorization", &token)], (Protocol::Http1, Framing::Chunks), 0);
        upload.send(format!("{{{}", " ".repeat(8999)).as_bytes());
        upload
    };
    let held = [start(MANAGER), start(MANAGER)];
    until("both are held", || stack.envoy().metric("body_bytes") == 18_000);
    assert_eq!(start(MANAGER).status(), 503);
    let mut other = start(CLERK);
    until("another user's is held too", || stack.envoy().metric("body_bytes") == 27_000);
    other.send(b"}");
    other.end();
    assert_eq!(other.status(), 200);
    drop(held);
    until("those who hung up hold nothing", || stack.envoy().metric("body_bytes") == 0);
}

#[test]
fn an_internal_redirect_is_decided_on_what_the_client_sent() {
    let moved = Mock::start(async |seen: Seen| {
        let location = format!("http://erp.example.com{}", seen.target.replace("/moved", ""));
        (StatusCode::FOUND, [("location", location)]).into_response()
    });
    let unforwarded = json!({"tokens": {"keycloak": {"forward": false}, "erp": {"forward": false}}});
    for filter in [unforwarded, json!({"route_metadata": true})] {
        let mut plan = Plan::new().filter(filter).rules(json!([
            {"name": "moved", "match": {"prefix": "/moved"}, "require": []},
            {"name": "exchange-too", "match": {"prefix": "/api/erp"}, "require": [], "forward_tokens": true},
        ]));
        plan.clusters.push(cluster("moved", &[moved.port]));
        let follow = json!({"route": {"internal_redirect_policy": {"max_internal_redirects": 3}}});
        plan.listener
            .routes
            .extend(["/moved", "/api/moved"].map(|prefix| merged(route(prefix, "moved"), follow.clone())));
        let stack = plan.start();
        let tokens = stack.sign_in(MANAGER);
        for path in ["/moved/api/orders", "/api/moved/orders"] {
            let reply = stack.call(path).by(&tokens).with("x-company-id", TRADING).gets("200");
            assert_eq!([reply.seen("x-user-id").unwrap(), reply.seen("x-branch-id").unwrap()], [MANAGER, RIYADH]);
        }
        stack.call("/api/moved/hr").by(&tokens).gets("403 module_forbidden refresh");
        stack.call("/moved/api/orders").gets("401 identity_missing");
        assert_eq!(stack.call("/moved/health").by(&tokens).gets("200").seen("x-user-id"), None);

        let pretended =
            stack.call("/health").with("x-envoy-original-url", "http://erp.example.com/").with("x-user-id", MANAGER);
        let reply = pretended.send();
        assert!(
            reply.status == 400
                || reply.seen("x-user-id").is_none() && stack.plan.listener.filter["route_metadata"] != true
        );
    }
}

#[test]
fn a_redirect_keeps_the_branch_and_each_token_stays_where_it_came() {
    let moved = Mock::start(async |seen: Seen| {
        (StatusCode::FOUND, [("location", format!("http://erp.example.com{}", seen.target.replace("/moved", "")))])
            .into_response()
    });
    let alone = json!({"name": "alone", "match": {"path": "/alone"}, "require": ["keycloak"]});
    let anywhere = |name: &str| json!({"name": name, "match": {"prefix": format!("/{name}")}, "require": ["keycloak"], "tokens_from": ["header", "query", "cookie"]});
    let mut plan = Plan::new().filter(json!({"tokens": {"keycloak": {"cookie": "id", "query": "id"}}}));
    plan = plan.rules(json!([anywhere("moved"), anywhere("download"), alone]));
    plan.clusters.push(cluster("moved", &[moved.port]));
    plan.listener.routes.push(merged(route("/moved", "moved"), json!({"route": {"internal_redirect_policy": {}}})));
    let stack = plan.start();
    let tokens = stack.sign_in(MANAGER);
    assert_eq!(
        stack
            .call("/moved/api/orders")
            .by(&tokens)
            .with("x-branch-id", JEDDAH)
            .gets("200")
            .seen("x-branch-id")
            .unwrap(),
        JEDDAH
    );
    for (path, verdict) in [("/moved/alone", "401 identity_missing"), ("/moved/download", "200")] {
        let by_cookie = stack.call(path).with("cookie", format!("id={}", tokens.identity));
        by_cookie.gets(verdict);
        by_cookie.with("x-envoy-original-url", "http://erp.example.com/").gets(verdict);
        stack.call(format!("{path}?id={}", tokens.identity)).gets(verdict);
    }
}
