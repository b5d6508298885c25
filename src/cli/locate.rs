//! Finds our configurations in a file: alone, or inside an Envoy bootstrap or a Kubernetes manifest.

use anyhow::bail;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use super::deploy;
use crate::{files::Document, settings::ConfigError};

const FILTER_KEYS: [&str; 2] = ["issuer_service", "tokens"];
const ISSUER_SECRET_KEYS: [&str; 2] = ["internal_secret", "admin_secret"];
const ISSUER_TOKEN_KEYS: [&str; 2] = ["erp_token", "context_token"];
const ENVOY_KEYS: [&str; 3] = ["static_resources", "dynamic_resources", "resources"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Filter,
    Issuer,
}

/// A Kubernetes object, an Envoy bootstrap or a bare configuration.
pub struct ConfigObject {
    /// The index of its YAML document.
    pub part: usize,
    pub place: String,
    /// Text that could not be parsed stays text.
    pub value: Value,
    /// It is a file within a ConfigMap or a Secret, and may be any program's.
    embedded: bool,
}

impl ConfigObject {
    pub fn kind(&self) -> &str {
        self.text("/kind").unwrap_or_default()
    }

    pub fn text(&self, pointer: &str) -> Option<&str> {
        self.value.pointer(pointer)?.as_str()
    }
}

pub struct Located<'a> {
    pub program: Program,
    pub config: Value,
    pub resource: &'a ConfigObject,
    pub place: String,
    /// `None` for a bare configuration.
    pub plugin: Option<PluginSettings<'a>>,
}

/// What Envoy, Istio or Envoy Gateway is told about the filter. The filter's configuration is a part of it.
pub struct PluginSettings<'a> {
    pub place: String,
    pub value: &'a Value,
}

/// A file's one filter configuration.
pub struct LocatedFilter {
    pub config: Value,
    /// The index of its YAML document.
    pub part: usize,
    pub place: String,
}

/// Every value in `root`, parents first, each with its place.
pub fn walk(root: &Value) -> Vec<(String, &Value)> {
    let (mut all, mut pending) = (Vec::new(), vec![(String::new(), root)]);
    while let Some((place, value)) = pending.pop() {
        let members = value.as_object().into_iter().flatten().map(|(key, it)| (inside(&place, key), it));
        let items = value.as_array().into_iter().flatten().enumerate().map(|(n, it)| (format!("{place}[{n}]"), it));
        pending.extend(members.chain(items).collect::<Vec<_>>().into_iter().rev());
        all.push((place, value));
    }
    all
}

pub fn inside(outer: &str, place: &str) -> String {
    ConfigError::new(place, "").under(outer).path
}

/// Everything in a file, with lists opened and the files within ConfigMaps and Secrets parsed.
pub fn resources(file: &Document) -> Vec<ConfigObject> {
    let documents = file.parts.iter().enumerate().rev().filter(|(_, value)| !value.is_null());
    let mut pending = Vec::from_iter(documents.map(|(part, value)| ConfigObject {
        part,
        place: String::new(),
        value: value.clone(),
        embedded: false,
    }));
    let mut all = Vec::new();
    while let Some(resource) = pending.pop() {
        let inner = |step: &str, value, embedded| ConfigObject {
            part: resource.part,
            place: inside(&resource.place, step),
            value,
            embedded,
        };
        let key = if resource.kind().ends_with("List") {
            "items"
        } else if resource.kind() == "Template" {
            "objects"
        } else {
            ""
        };
        if let Some(items) = resource.value.get(key).unwrap_or(&resource.value).as_array() {
            pending.extend(
                items
                    .iter()
                    .enumerate()
                    .rev()
                    .map(|(n, item)| inner(&format!("{key}[{n}]"), item.clone(), resource.embedded)),
            );
            continue;
        }
        for key in
            ["stringData", "data", "binaryData"].into_iter().filter(|_| resource.value.get("apiVersion").is_some())
        {
            let is_encoded = key == "binaryData" || key == "data" && resource.kind() == "Secret";
            for (name, content) in resource.value.get(key).and_then(Value::as_object).into_iter().flatten().rev() {
                let decoded = || String::from_utf8(STANDARD.decode(content.as_str()?.trim()).ok()?).ok();
                let content =
                    is_encoded.then(decoded).flatten().map_or_else(|| parsed(content), |text| parsed(&text.into()));
                pending.push(inner(&format!("{key}.{name}"), content, true));
            }
        }
        all.push(resource);
    }
    all
}

/// Finds the filter's and the issuer's configurations. Text that does not parse counts too if it has one of our
/// keys, so that its error is reported.
pub fn configurations(resources: &[ConfigObject]) -> Vec<Located<'_>> {
    let mut found = Vec::new();
    for resource in resources {
        let is_bare = !has_any(&resource.value, &["apiVersion"]) && !has_any(&resource.value, &ENVOY_KEYS);
        match resource.kind() {
            _ if is_bare => found.extend(bare_configuration(resource)),
            // Their files are resources of their own.
            "ConfigMap" | "Secret" => {}
            _ => found.extend(plugin_configurations(resource)),
        }
    }
    found
}

/// Tells by its keys whose configuration a whole resource is. A file that looks like neither program's is taken for
/// the filter's, unless it is in a ConfigMap or a Secret.
fn bare_configuration(resource: &ConfigObject) -> Option<Located<'_>> {
    let root = &resource.value;
    let has_filter_keys =
        mentions(root, "issuer_service") || (has_any(root, &["tokens"]) && has_any(root, &["rules", "require"]));
    // Another program's file in a ConfigMap may have a `redis` too.
    let has_store =
        has_any(root, &["redis"]) && (!resource.embedded || has_any(root, &["directory", "tokens", "internal_listen"]));
    let has_issuer_keys =
        has_store || has_any(root, &ISSUER_TOKEN_KEYS) || ISSUER_SECRET_KEYS.iter().any(|key| mentions(root, key));
    let program = match (has_filter_keys, has_issuer_keys) {
        (true, _) => Program::Filter,
        (false, true) => Program::Issuer,
        (false, false) if resource.embedded => return None,
        (false, false) => Program::Filter,
    };
    let mut config = root.clone();
    // A file in a ConfigMap goes to the filter as it is, so there `deploy` stays and is an error.
    if program == Program::Filter
        && !resource.embedded
        && let Some(settings) = config.as_object_mut()
    {
        settings.remove(deploy::KEY);
    }
    Some(Located { program, config, resource, place: inside(&resource.place, ""), plugin: None })
}

/// Finds the filter's configurations within an Envoy bootstrap or a Kubernetes object.
fn plugin_configurations(resource: &ConfigObject) -> Vec<Located<'_>> {
    let is_istio_plugin = matches!(resource.kind(), "WasmPlugin" | "TrafficExtension");
    let mut found = Vec::new();
    for (place, value) in walk(&resource.value) {
        let has_our_image =
            value.get("url").and_then(Value::as_str).is_some_and(|it| it.replace('_', "-").contains("/erp-authz"));
        // Where Envoy, Istio and Envoy Gateway put a plugin's configuration.
        for key in ["configuration.value", "pluginConfig", "config"] {
            // A plugin that loads our image is ours, even if its configuration is missing or has none of our keys.
            let must_be_ours = key == "pluginConfig" && is_istio_plugin && has_our_image;
            let config = match key.split('.').try_fold(value, |value, step| value.get(step)).map(parsed) {
                Some(it) if must_be_ours || has_any(&it, &FILTER_KEYS) || mentions(&it, "issuer_service") => it,
                None if must_be_ours => Value::Object(Default::default()),
                _ => continue,
            };
            found.push(Located {
                program: Program::Filter,
                config,
                resource,
                place: inside(&resource.place, &inside(&place, key)),
                plugin: Some(PluginSettings { place: inside(&resource.place, &place), value }),
            });
        }
    }
    found
}

/// Fails unless the file has exactly one filter configuration.
pub fn filter(file: &Document) -> anyhow::Result<LocatedFilter> {
    let resources = resources(file);
    let mut filters = configurations(&resources).into_iter().filter(|it| it.program == Program::Filter);
    match (filters.next(), filters.next()) {
        (Some(only), None) => Ok(LocatedFilter { config: only.config, part: only.resource.part, place: only.place }),
        (None, _) => bail!("{}: there is no filter configuration in it", file.path.display()),
        _ => bail!(
            "{}: there are several filter configurations in it; put one in a file of its own",
            file.path.display()
        ),
    }
}

/// A configuration may be written as text inside the outer file.
fn parsed(value: &Value) -> Value {
    let documents = value.as_str().and_then(|text| crate::files::parse(text).ok());
    match documents.as_deref() {
        Some([only]) => only.clone(),
        Some(several) => several.into(),
        None => value.clone(),
    }
}

fn has_any(value: &Value, keys: &[&str]) -> bool {
    keys.iter().any(|key| value.get(key).is_some())
}

/// Whether it has this key, or is unparsed text in which the key stands.
fn mentions(value: &Value, key: &str) -> bool {
    has_any(value, &[key]) || value.as_str().is_some_and(|text| text.contains(key))
}
