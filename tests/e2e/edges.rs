//! The filter beside other configurations, slow providers, redirects and caches.

use std::{io::Write, time::Duration};

use axum::{http::StatusCode, response::IntoResponse};

use crate::{
    harness::*,
    streams::{Kind, Stream},
};

fn alone() -> Value {
    json!([{"name": "alone", "match": {"path": "/alone"}, "require": ["keycloak"]}])
}

#[test]
fn a_new_key_under_the_old_kid_signs_nobody_out() {
    let stack = Plan::new().start();
    let (provider, mut key) = (&stack.plan.provider, Key::new("RS256"));
    let before = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    before.gets("200");
    key.kid.clone_from(&provider.key.kid);
    provider.publish(&[&key]);
    stack.call("/api/orders").by(&stack.exchange(&key.sign(&provider.claims(CLERK, json!({}))))).gets("200");
    before.gets("401 identity_invalid");
    assert!(provider.mock.seen(CERTS).iter().all(|it| it.headers["accept-encoding"] == "identity"));
}

#[test]
fn a_slow_provider_with_a_compressed_key_set_is_asked_twice_and_waited_for() {
    let plan = Plan::new();
    let mut gzip = flate2::GzBuilder::new().filename("keys.json").extra([1, 2]).write(Vec::new(), Default::default());
    gzip.write_all(json!({"keys": [plan.provider.key.jwk()]}).to_string().as_bytes()).unwrap();
    let keys = gzip.finish().unwrap();
    let slow = Mock::start(move |_| {
        let keys = keys.clone();
        async move {
            tokio::time::sleep(Duration::from_millis(3500)).await;
            ([("content-encoding", "gzip")], keys).into_response()
        }
    });
    let entry =
        |path| json!({"tokens": {"keycloak": {"jwks": {"cluster": "slow", "uri": slow.url(path), "timeout": "30s"}}}});
    let mut plan = plan.filter(entry("/filter")).issuer(entry("/issuer"));
    plan.clusters.push(cluster("slow", &[slow.port]));
    let stack = plan.start();
    stack.call("/api/orders").by(&stack.sign_in(MANAGER)).gets("200");
    // Envoy's main thread fetches too, and the request may have come after the first fetch began.
    assert!(slow.seen("/filter").len() <= 6, "{}", slow.seen("/filter").len());
}

#[test]
fn a_neighbours_wrong_secret_cuts_no_stream_and_hides_no_revocation() {
    let mut stack = Plan::new()
        .filter(
            json!({"streams": "until_revoked", "on_unavailable": "allow", "issuer_service": {"max_staleness": "1s"}}),
        )
        .start_issuers();
    let (revoked, staying) = (stack.sign_in(MANAGER), stack.sign_in(CLERK));
    let good = Listener { routes: vec![route("", "service")], ..stack.plan.listener.clone() };
    let wrong = json!({"issuer_service": {"secret": {"env": "ERP_MASTER_KEY"}}, "on_unavailable": "deny"});
    let bad = Listener { filter: merged(good.filter.clone(), wrong), ..good.clone() };
    stack.adopt(Envoy::start(&[good, bad], &stack.clusters(), 1));
    let [ending, staying] = [&revoked, &staying].map(|it| Stream::open(&stack, Kind::WebSocket, "erp", it));
    stack.call("/api/orders").by(&revoked).to(stack.envoy().ports[1]).gets("503 unavailable");
    stack.issuer().revoke(json!({"user": MANAGER}));
    ending.until_ended();
    assert!(staying.is_open());
}

#[test]
fn in_an_outage_a_token_that_was_refused_is_refused_with_any_partner() {
    let stack = Plan::new().filter(json!({"on_unavailable": "allow"})).rules(alone()).start();
    let (signed_out, withdrawn) = (stack.exchange(&stack.identity(MANAGER, json!({"sid": "s"}))), stack.sign_in(CLERK));
    let other_grant = stack.sign_in(MANAGER);
    stack.issuer().revoke(json!({"session": "s"}));
    stack.issuer().revoke(json!({"user": CLERK}));
    let orders = |tokens: &Tokens| stack.call("/api/orders").by(tokens);
    orders(&signed_out).gets("498 identity_revoked");
    orders(&withdrawn).gets("401 token_revoked refresh");
    stack.relay.answer("/internal", 500, "");
    orders(&other_grant).bearer(&signed_out.identity).gets("498 identity_revoked");
    stack.call("/alone").bearer(&signed_out.identity).gets("498 identity_revoked");
    orders(&withdrawn).bearer(&stack.identity(CLERK, json!({}))).gets("401 token_revoked refresh");
    orders(&other_grant).gets("200");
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
fn a_redirect_keeps_the_branch_and_each_token_stays_where_it_came() {
    let moved = Mock::start(async |seen: Seen| {
        (StatusCode::FOUND, [("location", format!("http://erp.example.com{}", seen.target.replace("/moved", "")))])
            .into_response()
    });
    let anywhere = |name: &str| json!({"name": name, "match": {"prefix": format!("/{name}")}, "require": ["keycloak"], "tokens_from": ["header", "query", "cookie"]});
    let mut plan = Plan::new().filter(json!({"tokens": {"keycloak": {"cookie": "id", "query": "id"}}}));
    plan = plan.rules(json!([anywhere("moved"), anywhere("download"), alone()[0]]));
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

#[test]
fn a_response_that_varies_on_a_trusted_header_varies_on_its_source() {
    let varying = Mock::start(async |seen: Seen| {
        axum::response::AppendHeaders(Vec::from_iter(
            seen.headers["x-vary"].split('|').map(|it| ("vary", it.to_owned())),
        ))
        .into_response()
    });
    let mut plan = Plan::new().with_context();
    plan.clusters.push(cluster("varying", &[varying.port]));
    plan.listener.routes.push(route("/api/page", "varying"));
    let stack = plan.start();
    let tokens = stack.context(&stack.identity(MANAGER, json!({})), TRADING, RIYADH);
    let vary = |given: &str| {
        let reply = stack.call("/api/page").by(&tokens).with("x-vary", given).gets("200");
        let listed = reply.headers.iter().filter(|(name, _)| name == "vary").flat_map(|(_, it)| it.split(','));
        Vec::from_iter(listed.map(|it| it.trim().to_lowercase())).join(" ")
    };
    assert_eq!(vary("Accept"), "accept");
    assert_eq!(vary("X-Branch-Id"), "x-branch-id authorization x-access-context x-company-id");
    assert_eq!(
        vary("Accept|Authorization, X-User-Id"),
        "accept authorization x-user-id x-access-context x-branch-id x-company-id"
    );
}
