//! Manifests for Istio and for Envoy Gateway.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{clusters, envoy};
use crate::{
    cli::{
        deploy::Origin,
        exposure, layout,
        project::{FILTER_NAME, Project},
    },
    policy::Keys,
};

const NAME: &str = "erp-authz";
const IN_CLUSTER: &str = ".svc.cluster.local";

fn object(project: &Project, api: &str, kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": api, "kind": kind, "metadata": {"name": name, "namespace": project.deploy.namespace}, "spec": spec})
}

fn image(project: &Project) -> anyhow::Result<&str> {
    let missing = || {
        project.fault("deploy", "give `image`, where you pushed the filter, such as registry.example.com/erp-authz:1")
    };
    project.deploy.image.as_deref().map(|it| it.trim_start_matches("oci://")).ok_or_else(missing)
}

/// The clusters that the filter calls, with the issuer as a Service in the namespace.
fn callouts(project: &Project) -> anyhow::Result<BTreeMap<String, Origin>> {
    let host = format!("erp-issuer.{}{IN_CLUSTER}", project.deploy.namespace);
    let [public, internal] = [project.issuer.listen, project.issuer.internal_listen].map(|it| Origin {
        host: host.clone(),
        port: it.port(),
        tls: false,
    });
    let for_keys = project.policy.sources.iter().filter_map(|source| match &source.keys {
        Keys::Jwks { address, .. } => Some(&*address.cluster),
        _ => None,
    });
    let used = BTreeSet::from_iter(for_keys.chain([&*project.policy.issuer.cluster]));
    let mut all = clusters::origins(project, public, internal)?;
    all.retain(|name, _| used.contains(name.as_str()));
    Ok(all)
}

fn plugin_config(project: &Project) -> Value {
    let mut config = project.config.clone();
    // Kubernetes drops a key whose value is null, and with it a demand that a claim be absent.
    let headers = config.get_mut("headers").and_then(Value::as_object_mut).into_iter().flat_map(|it| it.values_mut());
    headers.filter(|it| it.is_null()).for_each(|it| *it = false.into());
    if let Some(rules) = config.get_mut("rules").and_then(Value::as_array_mut) {
        let claims =
            rules.iter_mut().filter_map(|it| it.get_mut("claims")?.as_object_mut()).flat_map(|it| it.values_mut());
        claims.filter(|it| it.is_null()).for_each(|it| *it = json!([null]));
        // While anything is enforced, a shadow deny would be a way around it.
        let strictest = project.policy.ambiguous.mode.as_str();
        // Only the service stands behind this filter. Left out, such a rule would hand its paths to a later one.
        for (written, rule) in rules.iter_mut().zip(&project.policy.rules) {
            if exposure::is_for_the_issuer(project, rule) {
                *written = json!({"name": &*rule.name, "match": written.get("match"), "deny": true, "mode": strictest});
            }
        }
    }
    config
}

pub fn istio(project: &Project, as_traffic_extension: bool, is_base: bool) -> anyhow::Result<Vec<Value>> {
    let (mut config, mut objects) = (plugin_config(project), Vec::new());
    let mut renamed = BTreeMap::new();
    for (name, origin) in callouts(project)?.into_iter().filter(|(name, _)| !name.starts_with("outbound|")) {
        let (host, port) = if origin.host.ends_with(IN_CLUSTER) && !origin.tls {
            (origin.host, origin.port)
        } else {
            // A name of our own, so that the workloads' own calls to that host stay as they are.
            let label = name.to_lowercase().replace(|it: char| !it.is_ascii_alphanumeric(), "-");
            let host = format!("{label}.{NAME}.internal");
            objects.extend(outside(project, &format!("{NAME}-{label}"), &host, &origin));
            (host, 80)
        };
        renamed.insert(name, format!("outbound|{port}||{host}"));
    }
    let rename = |cluster: Option<&mut Value>| {
        if let Some(cluster) = cluster
            && let Some(new) = cluster.as_str().and_then(|it| renamed.get(it))
        {
            *cluster = json!(new);
        }
    };
    rename(config.pointer_mut("/issuer_service/cluster"));
    let entries = config.get_mut("tokens").and_then(Value::as_object_mut).into_iter().flat_map(|it| it.values_mut());
    entries.for_each(|entry| rename(entry.pointer_mut("/jwks/cluster")));

    let labels = if is_base { json!({NAME: "base"}) } else { json!(project.deploy.selector) };
    config.as_object_mut().filter(|_| is_base).map(|it| it.remove("rules"));
    let env = Value::from_iter(project.variables().iter().map(|name| json!({"name": name, "valueFrom": "HOST"})));
    let wasm = [
        ("url", json!(format!("oci://{}", image(project)?))),
        ("failStrategy", json!("FAIL_RELOAD")),
        ("vmConfig", json!({"env": env})),
        ("pluginConfig", config),
    ];
    // Without SERVER, outgoing calls are checked too. AUTHN runs before Istio's ALLOW and DENY policies.
    let mut spec = vec![
        ("selector", json!({"matchLabels": labels})),
        ("match", json!([{"mode": "SERVER"}])),
        ("phase", json!("AUTHN")),
    ];
    let kind = if as_traffic_extension {
        spec.push(("wasm", Value::from_iter(wasm)));
        "TrafficExtension"
    } else {
        spec.extend(wasm);
        "WasmPlugin"
    };
    objects.insert(0, object(project, "extensions.istio.io/v1alpha1", kind, NAME, Value::from_iter(spec)));
    if project.policy.reads.route() {
        let before = json!({"name": "envoy.filters.network.http_connection_manager", "subFilter": {"name": "envoy.filters.http.router"}});
        let spec = json!({"workloadSelector": {"labels": labels}, "configPatches": [{
            "applyTo": "HTTP_FILTER",
            "match": {"context": "SIDECAR_INBOUND", "listener": {"filterChain": {"filter": before}}},
            "patch": {"operation": "INSERT_BEFORE", "value": envoy::route_guard()?},
        }]});
        objects.push(object(project, "networking.istio.io/v1alpha3", "EnvoyFilter", "erp-authz-route-guard", spec));
    }
    Ok(objects)
}

/// A cluster for a server outside the mesh.
fn outside(project: &Project, name: &str, host: &str, origin: &Origin) -> [Value; 2] {
    let entry = json!({
        "hosts": [host], "exportTo": ["."], "location": "MESH_EXTERNAL",
        "resolution": if origin.is_ip() { "STATIC" } else { "DNS" },
        "ports": [{"name": "http", "number": 80, "protocol": "HTTP"}],
        "endpoints": [{"address": origin.host, "ports": {"http": origin.port}}],
    });
    let mut tls = vec![("mode", json!(if origin.tls { "SIMPLE" } else { "DISABLE" }))];
    if origin.tls {
        tls.push(("subjectAltNames", json!([origin.host])));
        tls.push(("caCertificates", json!(project.deploy.ca.as_deref().unwrap_or(clusters::SYSTEM_CA))));
        tls.extend((!origin.is_ip()).then(|| ("sni", json!(origin.host))));
    }
    let outliers = json!({
        "splitExternalLocalOriginErrors": true, "consecutiveLocalOriginFailures": 2, "consecutive5xxErrors": 0,
        "baseEjectionTime": "10s", "maxEjectionPercent": 50,
    });
    let policy = json!({"tls": Value::from_iter(tls), "outlierDetection": outliers});
    let rule = json!({"host": host, "exportTo": ["."], "trafficPolicy": policy});
    [("ServiceEntry", entry), ("DestinationRule", rule)]
        .map(|(kind, spec)| object(project, "networking.istio.io/v1", kind, name, spec))
}

pub fn envoy_gateway(project: &Project) -> anyhow::Result<Vec<Value>> {
    const API: &str = "gateway.envoyproxy.io/v1alpha1";
    if project.policy.reads.route() {
        return Err(project.fault(
            "rules",
            "rules by route need the route guard, for which Envoy Gateway has no place; match by path",
        ));
    }
    let variables = project.variables();
    let policy = json!({
        "targetRefs": [{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "name": project.deploy.http_route}],
        "wasm": [{
            "name": FILTER_NAME, "code": {"type": "Image", "image": {"url": image(project)?}},
            "failOpen": false, "env": {"hostKeys": variables}, "config": plugin_config(project),
        }],
    });
    // Envoy Gateway makes a cluster for each route rule, and no route may lead to the internal port.
    let clusters = Vec::from_iter(callouts(project)?.iter().map(|(name, it)| clusters::cluster(project, name, it)));
    let env =
        variables.iter().map(|name| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": NAME, "key": name}}}));
    let proxy = json!({
        "provider": {"type": "Kubernetes", "kubernetes": {"envoyDeployment": {"container": {"env": Value::from_iter(env)}}}},
        "bootstrap": {"type": "Merge", "value": layout::yaml(&json!({"static_resources": {"clusters": clusters}}))},
    });
    // With no mesh, this shields the internal port.
    let proxies =
        json!({"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "envoy-gateway-system"}}});
    let shield = json!({
        "podSelector": {"matchLabels": {"app": "erp-issuer"}}, "policyTypes": ["Ingress"],
        "ingress": [
            {"ports": [{"port": project.issuer.listen.port()}]},
            {"ports": [{"port": project.issuer.internal_listen.port()}], "from": [proxies]},
        ],
    });
    Ok(vec![
        object(project, API, "EnvoyExtensionPolicy", NAME, policy),
        object(project, API, "EnvoyProxy", NAME, proxy),
        object(project, "networking.k8s.io/v1", "NetworkPolicy", "erp-issuer", shield),
    ])
}
