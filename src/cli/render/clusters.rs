//! The clusters that a policy calls, and where each leads.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::{
    cli::{deploy::Origin, exposure, project::Project},
    policy::SourceKeys,
    settings::unknown,
};

pub const SERVICE: &str = "service";
pub const ISSUER_PUBLIC: &str = "erp-issuer-public";
/// Where Debian, Ubuntu, Alpine and Envoy's own images keep the public CAs.
pub const SYSTEM_CA: &str = "/etc/ssl/certs/ca-certificates.crt";

/// The issuer's two clusters, each provider's, and those in `deploy.clusters`.
pub fn origins(project: &Project, public: Origin, internal: Origin) -> anyhow::Result<BTreeMap<String, Origin>> {
    exposure::check(project).map_err(|it| project.file.blame(0, [it]))?;
    let internal_name = &*project.policy.issuer.cluster;
    if [SERVICE, ISSUER_PUBLIC].contains(&internal_name) {
        return Err(project.fault("issuer_service.cluster", "routes lead to a cluster of this name; write erp-issuer"));
    }
    let mut given = BTreeMap::from([(ISSUER_PUBLIC.into(), public), (internal_name.to_owned(), internal)]);
    let service = project.deploy.service.iter().map(|url| (SERVICE, url));
    for (name, url) in service.chain(project.deploy.clusters.iter().map(|(name, url)| (name.as_str(), url))) {
        given.insert(name.into(), Origin::of(url).map_err(anyhow::Error::msg)?);
    }
    let mut all = given.clone();
    for source in &project.policy.sources {
        let SourceKeys::Jwks { address, .. } = &source.keys else { continue };
        if !given.contains_key(&*address.cluster) {
            let fault = |key, why| project.fault(format!("tokens.{}.jwks.{key}", source.name), why);
            let origin = Origin::of(&address.uri).map_err(|why| fault("uri", why))?;
            if *all.entry(address.cluster.to_string()).or_insert(origin.clone()) != origin {
                return Err(fault("cluster", "another entry has this cluster at another address; give each its own"));
            }
        }
    }
    let mut routed = Vec::from_iter(all.contains_key(SERVICE).then(|| ("deploy.service".to_owned(), SERVICE)));
    for (n, route) in project.deploy.routes.iter().enumerate() {
        let Some(action) = route.get("route") else { continue };
        let weighted = action.pointer("/weighted_clusters/clusters").and_then(Value::as_array).into_iter().flatten();
        let names = weighted.map(|it| it.get("name")).chain([action.get("cluster")]).filter_map(|it| it?.as_str());
        routed.extend(names.map(|name| (format!("deploy.routes[{n}].route"), name)));
    }
    for (place, name) in routed {
        if !all.contains_key(name) {
            return Err(project.fault(place, unknown("cluster", name, all.keys().map(String::as_str))));
        } else if all.get(name) == all.get(internal_name) {
            return Err(project.fault(place, "no route may lead to the issuer's internal port"));
        }
    }
    Ok(all)
}

pub fn socket(host: &str, port: u16) -> Value {
    json!({"socket_address": {"address": host, "port_value": port}})
}

pub fn cluster(project: &Project, name: &str, origin: &Origin) -> Value {
    let endpoint = json!({"endpoint": {"address": socket(&origin.host, origin.port)}});
    let mut settings = vec![
        ("name", json!(name)),
        ("connect_timeout", json!(if origin.tls { "3s" } else { "1s" })),
        ("load_assignment", json!({"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]})),
    ];
    if !origin.is_ip() {
        settings.extend([("type", json!("STRICT_DNS")), ("dns_lookup_family", json!("V4_PREFERRED"))]);
    }
    if [SERVICE, ISSUER_PUBLIC].contains(&name) {
        settings.push(("per_connection_buffer_limit_bytes", json!(32_768)));
    }
    if name != SERVICE {
        // Envoy sets aside a server that is dead or frozen. A 503 does not count: without Redis, every issuer gives it.
        let outliers = json!({
            "split_external_local_origin_errors": true, "consecutive_local_origin_failure": 2,
            "enforcing_consecutive_5xx": 0, "base_ejection_time": "10s", "max_ejection_percent": 50,
        });
        settings.push(("outlier_detection", outliers));
    }
    if [ISSUER_PUBLIC, &project.policy.issuer.cluster].contains(&name) {
        // The issuer closes an idle connection after 75s, so Envoy closes it first.
        let options = json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
            "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
            "common_http_protocol_options": {"idle_timeout": "60s"},
            "explicit_http_config": {"http_protocol_options": {}},
        }});
        settings.push(("typed_extension_protocol_options", options));
    }
    if origin.tls {
        settings.push(("transport_socket", tls(origin, project.deploy.ca.as_deref().unwrap_or(SYSTEM_CA))));
    }
    Value::from_iter(settings)
}

/// Envoy verifies neither the chain nor the name unless it is told to.
fn tls(origin: &Origin, ca: &str) -> Value {
    let name =
        json!({"san_type": if origin.is_ip() { "IP_ADDRESS" } else { "DNS" }, "matcher": {"exact": origin.host}});
    let context = json!({
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
        "validation_context": {"trusted_ca": {"filename": ca}, "match_typed_subject_alt_names": [name]},
    });
    let kind = json!("type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext");
    let sni = (!origin.is_ip()).then(|| ("sni", json!(origin.host)));
    let config = Value::from_iter([("@type", kind), ("common_tls_context", context)].into_iter().chain(sni));
    json!({"name": "envoy.transport_sockets.tls", "typed_config": config})
}
