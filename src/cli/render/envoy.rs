//! A bootstrap for plain Envoy, and its parts.

use std::net::SocketAddr;

use anyhow::Context;
use serde_json::{Map, Value, json};

use super::{
    clusters::{self, SERVICE, socket},
    routes,
};
use crate::{
    cli::{
        deploy::Origin,
        layout,
        project::{FILTER_NAME, Project},
    },
    files,
};

const EDGE: &str = include_str!("edge.yaml");
const ROUTE_GUARD: &str = include_str!("../../../envoy/route-guard.yaml");
/// How deep the policy stands in a bootstrap.
const POLICY_INDENT: usize = 28;

fn built_in(text: &str, part: usize) -> anyhow::Result<Map<String, Value>> {
    let part = files::parse(text).ok().and_then(|parts| parts.get(part)?.as_object().cloned());
    part.context("a built-in template is damaged")
}

pub fn route_guard() -> anyhow::Result<Value> {
    built_in(ROUTE_GUARD, 0).map(Value::from)
}

pub fn address(listener: SocketAddr) -> Value {
    socket(&listener.ip().to_string(), listener.port())
}

/// `variables` is Envoy's `environment_variables`.
pub fn wasm_filter(config: &Value, wasm: &str, variables: Value) -> Value {
    json!({"name": FILTER_NAME, "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm",
        "config": {
            "name": FILTER_NAME,
            "failure_policy": "FAIL_RELOAD",
            "vm_config": {
                "runtime": "envoy.wasm.runtime.v8",
                "code": {"local": {"filename": wasm}},
                "environment_variables": variables,
            },
            "configuration": {
                "@type": "type.googleapis.com/google.protobuf.StringValue",
                "value": layout::json(config, POLICY_INDENT),
            },
        },
    }})
}

fn guarded(project: &Project, filter: Value) -> anyhow::Result<Vec<Value>> {
    let guard = project.policy.reads.route().then(route_guard).transpose()?;
    Ok([filter].into_iter().chain(guard).collect())
}

fn host_filter(project: &Project, wasm: &str) -> Value {
    wasm_filter(&project.config, wasm, json!({"host_env_keys": project.variables()}))
}

/// The filter and, if a route can choose a rule, the route guard.
pub fn own_filters(project: &Project, wasm: &str) -> anyhow::Result<Vec<Value>> {
    guarded(project, host_filter(project, wasm))
}

pub fn route_config(project: &Project) -> Value {
    let client_address = project.issuer.client_address_header.as_ref().map(|name| {
        let header = json!({"key": name, "value": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"});
        ("request_headers_to_add", json!([{"header": header, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}]))
    });
    let hosts = json!([{"name": "erp", "domains": ["*"], "routes": routes::all(project)}]);
    Value::from_iter([("name", json!("erp")), ("virtual_hosts", hosts)].into_iter().chain(client_address))
}

/// `routes` is the connection manager's `route_config` or `rds`.
pub fn listener(project: &Project, at: SocketAddr, filter: Value, routes: (&str, Value)) -> anyhow::Result<Value> {
    let mut filters = Vec::from_iter(project.deploy.http_filters.iter().cloned().map(Value::from));
    filters.extend(guarded(project, filter)?);
    if project.policy.rules.iter().any(|rule| routes::fills_bodies(rule)) {
        // Holds the headers too until the body has passed, and restores Content-Length. Routes turn it on.
        filters.push(json!({"name": routes::BUFFER, "disabled": true, "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer",
            "max_request_bytes": routes::buffer_size(project),
        }}));
    }
    filters.push(json!({"name": "envoy.filters.http.router", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router",
    }}));
    // The headers have room for two tokens, and 32 KB for the rest. Envoy allows no more than 8 MB.
    let headers_kb = (project.policy.limits.token_size.0.div_ceil(1024) * 2 + 32).min(8192);
    let mut manager = built_in(EDGE, 1)?;
    let derived = [("max_request_headers_kb", headers_kb.into()), ("http_filters", filters.into()), routes];
    manager.extend(derived.map(|(key, value)| (key.into(), value)));
    manager.extend(project.deploy.connection_manager.clone());
    Ok(json!({
        "name": "edge", "address": address(at), "per_connection_buffer_limit_bytes": 32_768,
        "filter_chains": [{"filters": [{"name": "envoy.filters.network.http_connection_manager", "typed_config": manager}]}],
    }))
}

/// Every cluster, with the issuer at these two addresses unless `deploy.clusters` has others.
pub fn all_clusters(project: &Project, public: SocketAddr, internal: SocketAddr) -> anyhow::Result<Vec<Value>> {
    let origins = clusters::origins(project, Origin::local(public), Origin::local(internal))?;
    if !origins.contains_key(SERVICE) {
        return Err(
            project.fault("deploy", "give the service's address, as in `deploy: {service: \"http://127.0.0.1:8000\"}`")
        );
    }
    Ok(origins.iter().map(|(name, origin)| clusters::cluster(project, name, origin)).collect())
}

/// Returns a bootstrap with these settings, added to those that every bootstrap has.
pub fn hardened<const N: usize>(settings: [(&str, Value); N]) -> anyhow::Result<Value> {
    let mut all = built_in(EDGE, 0)?;
    all.extend(settings.map(|(key, value)| (key.into(), value)));
    Ok(all.into())
}

pub fn bootstrap(project: &Project, wasm: &str) -> anyhow::Result<Value> {
    let clusters = all_clusters(project, project.issuer.listen, project.issuer.internal_listen)?;
    let routes = ("route_config", route_config(project));
    let listener = listener(project, project.deploy.listen, host_filter(project, wasm), routes)?;
    hardened([
        ("admin", json!({"address": address(project.deploy.admin)})),
        ("static_resources", json!({"listeners": [listener], "clusters": clusters})),
    ])
}
