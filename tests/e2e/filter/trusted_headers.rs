//! What the service behind sees.

use axum::response::IntoResponse;

use crate::harness::*;

const TRUSTED: [&str; 8] = [
    "x-user-id",
    "x-tenant-id",
    "x-user-email",
    "x-company-id",
    "x-branch-id",
    "x-modules",
    "x-permissions",
    "x-roles",
];

#[test]
fn the_service_gets_the_principal_and_none_of_a_clients_copies() {
    let stack = Plan::new().start();
    let tokens = stack.sign_in(MANAGER);
    let forge = |request: Call| {
        let names = TRUSTED.iter().flat_map(|name| [name.to_uppercase(), name.to_string(), name.replace('-', "_")]);
        names
            .filter(|name| !["x-company-id", "x-branch-id"].contains(&&*name.to_lowercase()))
            .fold(request, |it, name| it.also(&name, "forged"))
    };

    let request = forge(stack.call("/api/orders").by(&tokens)).with("x-branch-id", JEDDAH.to_uppercase());
    // Once after a lookup, and once from the cache.
    for reply in [request.gets("200"), request.gets("200")] {
        let expected = [MANAGER, ACME, "user@example.com", TRADING, JEDDAH, "1,5", "sales:read,sales:write", "staff"];
        assert_eq!(TRUSTED.map(|name| reply.seen(name).unwrap()), expected);
        assert!(!reply.body.contains("forged"), "{}", reply.body);
        assert_eq!(reply.seen("x-erp-token"), Some(tokens.grant.clone()));
    }

    let bare = stack.identity(MANAGER, json!({"email": null, "permissions": [], "realm_access": null}));
    let reply = forge(stack.call("/api/orders").by(&tokens).bearer(&bare)).gets("200");
    assert_eq!(TRUSTED.map(|name| reply.seen(name).is_some()), [true, true, false, false, false, true, false, false]);

    let public = forge(stack.call("/health")).with("x-company-id", "forged").with("x-branch-id", "forged").gets("200");
    assert!(!public.body.contains("forged"), "{}", public.body);
}

#[test]
fn connection_cannot_have_a_later_hop_drop_ours() {
    let stack = Plan::new().start();
    let request = stack.call("/api/orders").by(&stack.sign_in(MANAGER));
    let reply = request.with("connection", "keep-alive, X-User-Id, x-roles").gets("200");
    assert_eq!(reply.seen("x-user-id").unwrap(), MANAGER);
    assert!(!reply.seen("connection").unwrap_or_default().to_lowercase().contains("x-"));
}

#[test]
fn claim_text_stays_text() {
    let stack = Plan::new().start();
    let claims = json!({"email": "ع\r\nx-admin: 1%", "permissions": ["a,admin", " b"], "realm_access": {"roles": ["\u{0}\u{7f}"]}});
    let reply = stack.call("/api/orders").by(&stack.exchange(&stack.identity(MANAGER, claims))).gets("200");
    assert_eq!(reply.seen("x-user-email").unwrap(), "%D8%B9%0D%0Ax-admin: 1%25");
    assert_eq!(reply.seen("x-permissions").unwrap(), "a%2Cadmin,%20b");
    assert_eq!(reply.seen("x-roles").unwrap(), "%00%7F");
    assert_eq!(reply.seen("x-admin"), None);
}

#[test]
fn headers_can_be_renamed_and_tokens_moved_or_withheld() {
    let mut plan = Plan::new().filter(json!({"tokens": {"erp": {"header": "X-Grant", "forward": false}}}));
    plan.listener.filter["headers"] = json!({"user": "X-Account-Id", "roles": null});
    let stack = plan.start();
    let tokens = Tokens { header: "x-grant", ..stack.sign_in(MANAGER) };
    let reply = stack.call("/api/orders").by(&tokens).with("x-user-id", "forged").with("x-roles", "forged").gets("200");
    assert_eq!(reply.seen("x-account-id").unwrap(), MANAGER);
    assert_eq!(["x-user-id", "x-roles", "x-grant"].map(|name| reply.seen(name)), [None, None, None]);
    assert!(reply.seen("authorization").is_some());
    assert_eq!(stack.call("/health").with("x_account_id", "forged").gets("200").seen("x_account_id"), None);
}

#[test]
fn a_services_answer_cannot_pass_for_a_refusal() {
    let stack = Plan::new().start();
    assert!(call(stack.service.port, "/").gets("200").header("x-authz-refusal").is_some());
    assert_eq!(stack.call("/api/orders").by(&stack.sign_in(MANAGER)).gets("200").header("x-authz-refusal"), None);
}

#[test]
fn a_trusted_header_cannot_come_as_a_trailer() {
    let stack = Plan::new().filter(json!({"require": [], "rules": []})).start();
    let mut open = stack.call("POST /grpc.over-h2").with("transfer-encoding", "chunked").open().unwrap();
    open.write("1\r\nx\r\n0\r\nx-user-id: forged\r\nx-sum: 1\r\n\r\n");
    open.reply().is("200");
    assert_eq!(stack.service.seen("/")[0].trailers, ["x-sum"]);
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
