//! `render`: a deployment's configuration, from its two files.

pub mod clusters;
pub mod envoy;
mod kubernetes;
mod routes;

use std::path::PathBuf;

use anyhow::ensure;
use clap::{Args, ValueEnum};
use serde_json::Value;

use self::kubernetes::{Completeness, IstioPlugin};
use super::{
    CommandOutput, layout,
    project::{Project, installed_wasm},
    secrets,
};

#[derive(Args)]
pub struct Arguments {
    target: Platform,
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
enum Platform {
    /// A whole bootstrap for an edge proxy
    Envoy,
    /// The entries for `http_filters` in a bootstrap of your own
    HttpFilter,
    /// A plugin for sidecars
    Istio,
    /// An EnvoyExtensionPolicy, with what it needs
    EnvoyGateway,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<CommandOutput> {
    let has_istio_flags = arguments.traffic_extension || arguments.base;
    ensure!(
        !has_istio_flags || arguments.target == Platform::Istio,
        "--traffic-extension and --base are only for istio"
    );
    let project = Project::load(&arguments.dir)?;
    if let Some(place) = secrets::inline(&project.config).first() {
        return Err(project.fault(place, "this secret would be printed; write {env: NAME}"));
    }
    let documents = documents(&project, arguments)?;
    let text = format!(
        "# Written by `erp-authz render`. Edit filter.yaml, and render it again.\n# {}\n{}",
        advice(&project, arguments.target),
        Vec::from_iter(documents.iter().map(layout::yaml)).join("---\n")
    );
    let json = match <[Value; 1]>::try_from(documents) {
        Ok([only]) => only,
        Err(several) => serde_json::json!({"apiVersion": "v1", "kind": "List", "items": several}),
    };
    Ok(CommandOutput::text(text, json))
}

fn documents(project: &Project, arguments: &Arguments) -> anyhow::Result<Vec<Value>> {
    let installed = || installed_wasm().map(|it| it.display().to_string());
    let wasm = project.deploy.wasm.clone().or_else(installed).unwrap_or("erp_authz.wasm".into());
    match arguments.target {
        Platform::Envoy => Ok(vec![envoy::bootstrap(project, &wasm)?]),
        Platform::HttpFilter => Ok(vec![envoy::own_filters(project, &wasm)?.into()]),
        Platform::Istio => {
            let plugin =
                if arguments.traffic_extension { IstioPlugin::TrafficExtension } else { IstioPlugin::WasmPlugin };
            let completeness = if arguments.base { Completeness::KustomizeBase } else { Completeness::Whole };
            kubernetes::istio(project, plugin, completeness)
        }
        Platform::EnvoyGateway => kubernetes::envoy_gateway(project),
    }
}

/// What the operator still has to do, for the comment at the top of the output.
fn advice(project: &Project, target: Platform) -> String {
    let variables = format!("Envoy needs these variables: {}.", project.variables().join(", "));
    match target {
        Platform::Envoy => {
            format!("{variables}\n# The listener has no TLS: add it before you listen on anything but loopback.")
        }
        Platform::HttpFilter => format!(
            "{variables}\n# Put these before the router. `render envoy` shows the clusters and the routes that they need."
        ),
        Platform::Istio => format!(
            "{variables}\n# It checks what enters a sidecar. Route the issuer's paths to the issuer's own Service."
        ),
        Platform::EnvoyGateway => {
            "Name the EnvoyProxy in the Gateway's spec.infrastructure.parametersRef, and put the Secret erp-authz\n\
             # where the proxies run. Give the issuer's paths an HTTPRoute of their own. To the\n\
             # NetworkPolicy, add your Prometheus and whatever revokes tokens."
                .into()
        }
    }
}
