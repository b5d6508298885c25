//! Calls across origins.

use crate::harness::*;

const APP: &str = "https://app.example.com";

fn plan() -> Plan {
    let cors = json!({"cors": {"origins": [APP]}});
    Plan::new().filter(cors.clone()).issuer(cors)
}

fn preflight(request: Call) -> Call {
    request
        .with("access-control-request-method", "POST")
        .with("access-control-request-headers", "authorization,x-erp-token")
}

/// `Reply::header` fails on a header that is doubled.
#[track_caller]
fn assert_readable(reply: &Reply) {
    assert_eq!(reply.header("access-control-allow-origin"), Some(APP));
    assert_eq!(reply.header("access-control-expose-headers").unwrap().matches("x-token-refresh-required").count(), 1);
}

fn assert_serves_the_listed_origin_alone(stack: &Stack) {
    let (old, new) = (stack.sign_in(MANAGER), stack.sign_in(MANAGER));
    let calls = [
        (stack.call("/api/orders").by(&new), "200"),
        (stack.call("/api/orders").by(&old), "200 refresh"),
        (stack.call("/api/orders"), "401 identity_missing"),
        (stack.call("/api/hr").by(&new), "403 module_forbidden refresh"),
        (stack.call("/other"), "403 no_rule"),
        (stack.exchanging(&stack.identity(CLERK, json!({}))), "200"),
        (stack.exchanging("garbage"), "401 identity_invalid"),
    ];
    for (request, verdict) in calls {
        assert_readable(&request.clone().with("origin", APP).gets(verdict));
        for other in ["https://app.example.com.example.org", "http://app.example.com", "null"] {
            assert_eq!(request.clone().with("origin", other).gets(verdict).header("access-control-allow-origin"), None);
        }
    }
    let allowed = preflight(stack.call("OPTIONS /api/orders")).with("origin", APP).send();
    assert!(allowed.status < 300 && allowed.header("access-control-allow-origin") == Some(APP));
    assert_has(allowed.header("access-control-allow-headers").unwrap(), "x-erp-token");
    assert_eq!(
        preflight(stack.call("OPTIONS /api/orders"))
            .with("origin", "null")
            .send()
            .header("access-control-allow-origin"),
        None
    );
    stack.call("OPTIONS /api/orders").with("origin", APP).gets("401 identity_missing");
    assert!(stack.service.seen("/").iter().all(|it| it.method == "GET"));
}

#[test]
fn a_listed_origin_can_read_passes_and_refusals() {
    let stack = plan().start();
    assert_serves_the_listed_origin_alone(&stack);
    assert_has(stack.call("/health").gets("200").header("vary").unwrap(), "origin");

    let direct = |request: Call| request.to(stack.issuer().public).with("origin", APP);
    assert_readable(&direct(stack.exchanging("garbage")).gets("401 identity_invalid"));
    assert_eq!(
        direct(preflight(stack.call("OPTIONS /api/erp/access-token")))
            .gets("200")
            .header("access-control-allow-origin"),
        Some(APP)
    );
}

#[test]
fn beside_envoys_own_filter_nothing_is_doubled() {
    for first in [true, false] {
        let mut plan = plan();
        // Where it comes first it has the last word on responses, so its list must name ours.
        let exposed = if first { "x-total,x-token-refresh-required" } else { "x-total" };
        let policy = json!({"allow_origin_string_match": [{"exact": APP}], "allow_headers": "x-erp-token", "expose_headers": exposed});
        let policy = typed("", "filters.http.cors.v3.CorsPolicy", policy)["typed_config"].clone();
        let listener = &mut plan.listener;
        listener.routes.push(route("", "service"));
        listener
            .routes
            .iter_mut()
            .for_each(|route| route["typed_per_filter_config"] = json!({"envoy.filters.http.cors": policy}));
        if first { &mut listener.before } else { &mut listener.after }.push(typed(
            "envoy.filters.http.cors",
            "filters.http.cors.v3.Cors",
            json!({}),
        ));
        let stack = plan.start();
        assert_serves_the_listed_origin_alone(&stack);
        assert_has(
            stack.call("/health").with("origin", APP).gets("200").header("access-control-expose-headers").unwrap(),
            "x-total",
        );
    }
}
