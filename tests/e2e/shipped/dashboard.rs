//! The Grafana dashboard.

use std::collections::BTreeSet;

use crate::harness::*;

fn metrics_named(text: &str) -> BTreeSet<&str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_' && it != ':');
    words.filter(|it| ["erp_authz_", "erp_authz:", "erp_issuer_"].iter().any(|start| it.starts_with(start))).collect()
}

/// The name that a metric has once `stats_tags` have made labels of its rule, code and kind.
fn with_labels(name: &str) -> String {
    if let Some((family, _)) = name.split_once("_rule_") {
        return family.to_owned();
    }
    match name.split_once("_kind_") {
        Some((family, kind)) => format!("{family}{}", kind.trim_start_matches(|it: char| it != '_')),
        None => name.to_owned(),
    }
}

#[test]
fn every_metric_that_the_dashboard_names_exists() {
    let one_token =
        json!([{"name": "one", "match": {"prefix": "/one"}, "require": ["keycloak"], "grants": "directory"}]);
    let stack = Plan::new().rules(one_token).filter(json!({"streams": "until_revoked"})).start();
    let tokens = stack.sign_in(MANAGER);
    stack.warm(&stack.call("/api/orders").by(&tokens));
    // Some metrics appear only with their first event.
    stack.call("/one").bearer(&tokens.identity).gets("200");
    stack.service.hold("/api/held");
    let _open = stack.call("/api/held").by(&tokens).open().unwrap();
    stack.service.until_holding(1);
    stack.issuer().revoke(json!({"user": MANAGER}));
    until("the stream is ended", || stack.envoy().metric("streams_ended.rule.rest.code.token_revoked") == 1);
    stack.service.release();

    let page = call(stack.envoy().admin, "/stats/prometheus?filter=erp_authz").gets("200").body
        + &call(stack.issuer().internal, "/metrics").send().body;
    let samples = page.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split(['{', ' ']).next());
    let mut known: BTreeSet<String> = samples.flat_map(|name| [name.to_owned(), with_labels(name)]).collect();
    let exists = |known: &BTreeSet<String>, name: &str| {
        // A name that ends in `_` begins a pattern.
        known.contains(name) || (name.ends_with('_') && known.iter().any(|it| it.starts_with(name)))
    };

    let alerts = yaml(&shipped("envoy/alerts.yaml"));
    for rule in alerts["groups"].as_array().unwrap().iter().flat_map(|group| group["rules"].as_array().unwrap()) {
        let Some(record) = rule["record"].as_str() else { continue };
        if metrics_named(&text(&rule["expr"])).iter().all(|name| exists(&known, name)) {
            known.insert(record.to_owned());
        }
    }

    let dashboard = serde_json::from_str::<Value>(&shipped("envoy/dashboard.json")).unwrap().to_string();
    let named = metrics_named(&dashboard);
    assert!(named.len() > 20, "{named:?}");
    let missing: Vec<_> = named.into_iter().filter(|name| !exists(&known, name)).collect();
    assert_eq!(missing, [""; 0]);
}
