//! `render`: a deployment's configuration, from its two files.

pub mod clusters;
pub mod envoy;
mod kubernetes;
mod routes;

use std::path::PathBuf;

use anyhow::ensure;
use clap::{Args, ValueEnum};
use serde_json::Value;

use super::{
    Report, layout,
    project::{Project, installed_wasm},
    secrets,
};
use crate::settings::Secret;

#[derive(Args)]
pub struct Arguments {
    target: Target,
    /// The folder with filter.yaml and issuer.yaml
    dir: PathBuf,
    /// For istio: a TrafficExtension, of Istio 1.30 and later, in place of a WasmPlugin
    #[arg(long)]
    traffic_extension: bool,
    /// For istio: leave the rules and the pods to Kustomize overlays
    #[arg(long)]
    base: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Target {
    /// A whole bootstrap for an edge proxy
    Envoy,
    /// The entries for `http_filters` in a bootstrap of your own
    HttpFilter,
    /// A plugin for sidecars
    Istio,
    /// An EnvoyExtensionPolicy, with what it needs
    EnvoyGateway,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Report> {
    let is_varied = arguments.traffic_extension || arguments.base;
    ensure!(!is_varied || arguments.target == Target::Istio, "--traffic-extension and --base are only for istio");
    let project = Project::load(&arguments.dir)?;
    let is_inline =
        |(place, secret): &(String, Secret)| matches!(secret, Secret::Value(_)) && !place.ends_with("public_key");
    if let Some((place, _)) = secrets::all(&project.config).into_iter().find(is_inline) {
        return Err(project.fault(place, "this secret would be printed; write {env: NAME}"));
    }
    let installed = || installed_wasm().map(|it| it.display().to_string());
    let wasm = project.deploy.wasm.clone().or_else(installed).unwrap_or("erp_authz.wasm".into());
    let variables = format!("Envoy needs these variables: {}.", project.variables().join(", "));
    let (documents, advice) = match arguments.target {
        Target::Envoy => (
            vec![envoy::bootstrap(&project, &wasm)?],
            format!("{variables}\n# The listener has no TLS: add it before you listen on anything but loopback."),
        ),
        Target::HttpFilter => {
            let filters = envoy::own_filters(&project, &wasm)?.into();
            let needs = "Put these before the router. `render envoy` shows the clusters and the routes that they need.";
            (vec![filters], format!("{variables}\n# {needs}"))
        }
        Target::Istio => (
            kubernetes::istio(&project, arguments.traffic_extension, arguments.base)?,
            format!(
                "{variables}\n# It checks what enters a sidecar. Route the issuer's paths to the issuer's own Service."
            ),
        ),
        Target::EnvoyGateway => (
            kubernetes::envoy_gateway(&project)?,
            "Name the EnvoyProxy in the Gateway's spec.infrastructure.parametersRef, and put the Secret erp-authz\n\
             # where the proxies run. Give the issuer's paths an HTTPRoute of their own. To the\n\
             # NetworkPolicy, add your Prometheus and whatever revokes tokens."
                .into(),
        ),
    };
    let text = Vec::from_iter(documents.iter().map(layout::yaml)).join("---\n");
    let text = format!("# Written by `erp-authz render`. Edit filter.yaml, and render it again.\n# {advice}\n{text}");
    let json = <[Value; 1]>::try_from(documents).map_or_else(
        |several| serde_json::json!({"apiVersion": "v1", "kind": "List", "items": several}),
        |[only]| only,
    );
    Ok(Report::text(text, json))
}
