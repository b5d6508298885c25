//! Manifests for Istio and for Envoy Gateway.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{clusters, envoy};
use crate::{
    cli::{
        deploy::Origin,
        exposure, layout, null_claims,
        project::{FILTER_NAME, Project},
    },
    policy::SourceKeys,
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
        SourceKeys::Jwks { address, .. } => Some(&*address.cluster),
        _ => None,
    });
    let used = BTreeSet::from_iter(for_keys.chain([&*project.policy.issuer.cluster]));
    let mut all = clusters::origins(project, public, internal)?;
    all.retain(|name, _| used.contains(name.as_str()));
    Ok(all)
}

/// The filter's configuration as a Kubernetes resource must have it.
fn plugin_config(project: &Project) -> Value {
    let mut config = project.config.clone();
    null_claims::wrap_in_lists(&mut config);
    // Kubernetes would drop a null here too, and the header would be sent. `false` means the same.
    for header in config.get_mut("headers").and_then(Value::as_object_mut).into_iter().flat_map(|it| it.values_mut()) {
        if header.is_null() {
            *header = false.into();
        }
    }
    deny_issuer_rules(project, &mut config);
    config
}

/// Turns each rule for the issuer's paths into a deny, since only the service stands behind this filter.
/// Leaving such a rule out would hand its paths to a later rule.
fn deny_issuer_rules(project: &Project, config: &mut Value) {
    // The deny is enforced if any rule is. In shadow mode it would be a way around those rules.
    let strictest = project.policy.ambiguous.mode.as_str();
    let written_rules = config.get_mut("rules").and_then(Value::as_array_mut).into_iter().flatten();
    for (written, rule) in written_rules.zip(&project.policy.rules) {
        if exposure::is_for_the_issuer(project, rule) {
            *written = json!({"name": &*rule.name, "match": written.get("match"), "deny": true, "mode": strictest});
        }
    }
}

/// The kind of Istio resource that loads the filter.
#[derive(Clone, Copy)]
pub enum IstioPlugin {
    WasmPlugin,
    TrafficExtension,
}

#[derive(Clone, Copy)]
pub enum Completeness {
    Whole,
    /// Kustomize overlays add the rules and choose the pods.
    KustomizeBase,
}

pub fn istio(project: &Project, plugin: IstioPlugin, completeness: Completeness) -> anyhow::Result<Vec<Value>> {
    let clusters = mesh_clusters(project)?;
    let mut config = plugin_config(project);
    rename_clusters(&mut config, &clusters.names);
    let labels = match completeness {
        Completeness::Whole => json!(project.deploy.selector),
        Completeness::KustomizeBase => {
            if let Some(settings) = config.as_object_mut() {
                settings.remove("rules");
            }
            json!({NAME: "base"})
        }
    };
    let mut objects = vec![plugin_object(project, plugin, &labels, config)?];
    objects.extend(clusters.objects);
    if project.policy.reads.route() {
        objects.push(route_guard_object(project, &labels)?);
    }
    Ok(objects)
}

/// The clusters that the filter calls, as Istio has them.
#[derive(Default)]
struct MeshClusters {
    /// Istio's name for each cluster, by its name in `filter.yaml`.
    names: BTreeMap<String, String>,
    /// What makes Istio create the clusters for servers outside the mesh.
    objects: Vec<Value>,
}

fn mesh_clusters(project: &Project) -> anyhow::Result<MeshClusters> {
    let mut clusters = MeshClusters::default();
    for (name, origin) in callouts(project)?.into_iter().filter(|(name, _)| !name.starts_with("outbound|")) {
        let istio_name = if origin.host.ends_with(IN_CLUSTER) && !origin.tls {
            format!("outbound|{}||{}", origin.port, origin.host)
        } else {
            // The server gets a host name of our own, so that the workloads' own calls to it stay as they are.
            let label = name.to_lowercase().replace(|it: char| !it.is_ascii_alphanumeric(), "-");
            let host = format!("{label}.{NAME}.internal");
            clusters.objects.extend(outside(project, &format!("{NAME}-{label}"), &host, &origin));
            format!("outbound|80||{host}")
        };
        clusters.names.insert(name, istio_name);
    }
    Ok(clusters)
}

fn rename_clusters(config: &mut Value, names: &BTreeMap<String, String>) {
    let rename = |cluster: Option<&mut Value>| {
        if let Some(cluster) = cluster
            && let Some(new) = cluster.as_str().and_then(|it| names.get(it))
        {
            *cluster = json!(new);
        }
    };
    rename(config.pointer_mut("/issuer_service/cluster"));
    for entry in config.get_mut("tokens").and_then(Value::as_object_mut).into_iter().flat_map(|it| it.values_mut()) {
        rename(entry.pointer_mut("/jwks/cluster"));
    }
}

fn plugin_object(project: &Project, plugin: IstioPlugin, labels: &Value, config: Value) -> anyhow::Result<Value> {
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
    let kind = match plugin {
        IstioPlugin::TrafficExtension => {
            spec.push(("wasm", Value::from_iter(wasm)));
            "TrafficExtension"
        }
        IstioPlugin::WasmPlugin => {
            spec.extend(wasm);
            "WasmPlugin"
        }
    };
    Ok(object(project, "extensions.istio.io/v1alpha1", kind, NAME, Value::from_iter(spec)))
}

fn route_guard_object(project: &Project, labels: &Value) -> anyhow::Result<Value> {
    let before = json!({"name": "envoy.filters.network.http_connection_manager", "subFilter": {"name": "envoy.filters.http.router"}});
    let spec = json!({"workloadSelector": {"labels": labels}, "configPatches": [{
        "applyTo": "HTTP_FILTER",
        "match": {"context": "SIDECAR_INBOUND", "listener": {"filterChain": {"filter": before}}},
        "patch": {"operation": "INSERT_BEFORE", "value": envoy::route_guard()?},
    }]});
    Ok(object(project, "networking.istio.io/v1alpha3", "EnvoyFilter", "erp-authz-route-guard", spec))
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
    // There is no mesh here, so a NetworkPolicy lets only the proxies reach the issuer's internal port.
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
