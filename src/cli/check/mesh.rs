//! Slips in how the filter is placed in an Istio mesh, as far as one input shows them.

use serde_json::Value;

use super::diagnostic::DocumentWarning;
use crate::{
    cli::locate::{ConfigObject, Located},
    policy::{Policy, Request},
    settings::ConfigError,
};

/// Its plugins and policies apply in every namespace.
const ROOT_NAMESPACE: &str = "istio-system";
const GATEWAY_LABELS: [&str; 2] = ["gateway.networking.k8s.io/gateway-name", "istio.io/gateway-name"];

#[derive(PartialEq)]
enum ProxyRole {
    Sidecar,
    Gateway,
    Waypoint,
}

/// The workloads that a plugin or a policy applies to.
struct Workloads<'a>(&'a ConfigObject);

impl<'a> Workloads<'a> {
    fn list(&self, pointer: &str) -> &'a [Value] {
        self.0.value.pointer(pointer).map_or(&[], |it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice))
    }

    fn namespace(&self) -> &str {
        self.0.text("/metadata/namespace").unwrap_or_default()
    }

    /// The kind and the name of each object that it names.
    fn references(&self) -> Vec<[&'a str; 2]> {
        let text = |it: &'a Value, key| it.get(key).and_then(Value::as_str).unwrap_or_default();
        self.list("/spec/targetRefs")
            .iter()
            .chain(self.list("/spec/targetRef"))
            .map(|it| [text(it, "kind"), text(it, "name")])
            .collect()
    }

    fn labels(&self) -> impl Iterator<Item = (&'a String, &'a Value)> {
        self.0.value.pointer("/spec/selector/matchLabels").and_then(Value::as_object).into_iter().flatten()
    }

    fn proxy(&self, resources: &[ConfigObject]) -> ProxyRole {
        let is_waypoint = |name: &str| {
            let gateway = resources.iter().find(|it| it.kind() == "Gateway" && it.text("/metadata/name") == Some(name));
            gateway.and_then(|it| it.text("/spec/gatewayClassName")).unwrap_or(name).contains("waypoint")
        };
        let is_gateway_label = |(key, value): (&String, &Value)| {
            GATEWAY_LABELS.contains(&key.as_str()) || value.as_str().is_some_and(|it| it.ends_with("gressgateway"))
        };
        match self.references().as_slice() {
            [] if self.labels().any(is_gateway_label) => ProxyRole::Gateway,
            [] => ProxyRole::Sidecar,
            named if named.iter().any(|[kind, name]| *kind == "Gateway" && !is_waypoint(name)) => ProxyRole::Gateway,
            _ => ProxyRole::Waypoint,
        }
    }

    /// Returns `SERVER` or `CLIENT` if the resource applies only to listeners of that mode.
    fn only_mode(&self) -> Option<&'a str> {
        let mut modes = self.list("/spec/match").iter().map(|it| it.get("mode").and_then(Value::as_str));
        modes.next()?.filter(|first| matches!(*first, "SERVER" | "CLIENT") && modes.all(|it| it == Some(first)))
    }

    fn ports(&self) -> Vec<&'a Value> {
        let of = |it: &'a Value| it.get("ports").and_then(Value::as_array).filter(|ports| !ports.is_empty());
        self.list("/spec/match").iter().map(of).collect::<Option<Vec<_>>>().into_iter().flatten().flatten().collect()
    }

    /// Whether both resources could apply to the same listener of the same workload.
    fn can_meet(&self, other: &Self, resources: &[ConfigObject]) -> bool {
        let shares_namespace =
            self.namespace() == other.namespace() || [self, other].iter().any(|it| it.namespace() == ROOT_NAMESPACE);
        let modes_differ = self.only_mode().zip(other.only_mode()).is_some_and(|(a, b)| a != b);
        let (ports, other_ports) = (self.ports(), other.ports());
        let ports_differ =
            !ports.is_empty() && !other_ports.is_empty() && !ports.iter().any(|it| other_ports.contains(it));
        let takes_all =
            |it: &Self| it.references().is_empty() && it.labels().next().is_none() && it.only_mode() != Some("SERVER");
        let same_workload = if self.proxy(resources) != other.proxy(resources) {
            takes_all(self) || takes_all(other)
        } else if self.references().is_empty() || other.references().is_empty() {
            self.labels().all(|(key, value)| other.labels().all(|(its_key, its)| its_key != key || its == value))
        } else {
            self.references().iter().any(|it| other.references().contains(it))
        };
        shares_namespace && !modes_differ && !ports_differ && same_workload
    }
}

struct Plugin<'a> {
    found: &'a Located<'a>,
    policy: &'a Policy,
    target: Workloads<'a>,
    proxy: ProxyRole,
}

impl Plugin<'_> {
    fn name(&self) -> &str {
        self.found.resource.text("/metadata/name").unwrap_or_default()
    }

    fn warn_of_spec(&self, key: &str, message: impl ToString) -> DocumentWarning {
        DocumentWarning {
            part: self.found.resource.part,
            fault: ConfigError::new(key, message).under(&self.found.resource.place),
        }
    }

    fn warn_of_config(&self, key: &str, message: impl ToString) -> DocumentWarning {
        DocumentWarning {
            part: self.found.resource.part,
            fault: ConfigError::new(key, message).under(&self.found.place),
        }
    }
}

pub fn check(filters: &[(&Located, Policy)], resources: &[ConfigObject]) -> Vec<DocumentWarning> {
    let in_istio =
        filters.iter().filter(|(found, _)| matches!(found.resource.kind(), "WasmPlugin" | "TrafficExtension"));
    let plugins = Vec::from_iter(in_istio.map(|(found, policy)| {
        let target = Workloads(found.resource);
        Plugin { found, policy, proxy: target.proxy(resources), target }
    }));
    let mut warnings = Vec::new();
    for (n, plugin) in plugins.iter().enumerate() {
        if plugin.proxy == ProxyRole::Gateway && plugin.target.only_mode() == Some("SERVER") {
            warnings.push(plugin.warn_of_spec(
                "spec.match",
                "a gateway has no listener of mode SERVER, so nothing is enforced; remove `match`",
            ));
        }
        if let Some(other) = plugins.iter().take(n).find(|other| plugin.target.can_meet(&other.target, resources)) {
            let message = format!(
                "`{}` can select the same workload, and each would refuse or strip what the other allowed",
                other.name()
            );
            warnings.push(plugin.warn_of_spec("spec", message));
        }
        if plugin.proxy == ProxyRole::Sidecar {
            warnings.extend(rules_by_host(plugin));
            let gateways = plugins.iter().filter(|it| it.proxy == ProxyRole::Gateway);
            warnings.extend(gateways.flat_map(|gateway| behind_gateway(plugin, gateway)));
        }
    }
    let custom =
        resources.iter().filter(|it| it.kind() == "AuthorizationPolicy" && it.text("/spec/action") == Some("CUSTOM"));
    for policy in custom.filter(|it| plugins.iter().any(|plugin| plugin.target.can_meet(&Workloads(it), resources))) {
        let message = "a CUSTOM policy runs before the filter, so its service sees X-User-Id and the other trusted headers as a client forged them";
        warnings.push(DocumentWarning {
            part: policy.part,
            fault: ConfigError::new("spec.action", message).under(&policy.place),
        });
    }
    warnings
}

/// A sidecar hands every request to its one workload, whatever the Host.
fn rules_by_host(plugin: &Plugin) -> Vec<DocumentWarning> {
    let patterns = || plugin.policy.rules.iter().filter_map(|rule| Some((rule, rule.pattern.as_ref()?)));
    let first_hosts = patterns().next().map(|(_, pattern)| &pattern.hosts);
    let hosts_choose = patterns().any(|(_, pattern)| Some(&pattern.hosts) != first_hosts);
    let message = "on a sidecar the caller picks the Host, and so can pick the lighter of this rule and another";
    let by_host = patterns().filter(|(_, pattern)| hosts_choose && !pattern.hosts.is_empty());
    by_host.map(|(rule, _)| plugin.warn_of_config(&format!("rules[{}].match.hosts", rule.index), message)).collect()
}

fn behind_gateway(sidecar: &Plugin, gateway: &Plugin) -> Vec<DocumentWarning> {
    let mut warnings = Vec::new();
    let from_gateway =
        Request::new(gateway.policy.headers.sent().map(|name| (name.as_bytes(), &[][..])).collect(), None);
    let reads = sidecar.policy.reads;
    if reads.route() && sidecar.policy.headers.refuse_forged(&from_gateway).is_err() {
        let message = format!(
            "rules by route take the trusted headers from the gateway's `{}` for forged, and answer 400",
            gateway.name()
        );
        warnings.push(sidecar.warn_of_config(if reads.route_metadata { "route_metadata" } else { "rules" }, message));
    }
    for source in gateway.policy.sources.iter().filter(|it| !it.forward) {
        if sidecar.policy.sources.iter().any(|it| it.header == source.header) {
            let message = format!("the sidecar's `{}` needs this token too, and will answer 401", sidecar.name());
            warnings.push(gateway.warn_of_config(&format!("tokens.{}.forward", source.name), message));
        }
    }
    for rule in sidecar.policy.rules.iter().filter(|rule| !rule.deny && rule.grant.is_some()) {
        let before =
            rule.pattern.as_ref().and_then(|it| gateway.policy.rules.get(gateway.policy.matcher.first_covering(it)));
        if before.is_some_and(|it| !it.deny && it.removes_grant_tokens()) {
            let message = format!(
                "the gateway's `{}` has `grants: directory`, and removes the ERP or context token that `{}` takes",
                gateway.name(),
                rule.name
            );
            warnings.push(sidecar.warn_of_config(&format!("rules[{}]", rule.index), message));
        }
    }
    warnings
}
