//! Finds our configurations in a file: alone, or inside an Envoy bootstrap or a Kubernetes manifest.

use anyhow::bail;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use super::deploy;
use crate::{files::Document, settings::ConfigError};

const FILTER_KEYS: [&str; 2] = ["issuer_service", "tokens"];
const ISSUER_KEYS: [&str; 4] = ["internal_secret", "admin_secret", "erp_token", "context_token"];
const ENVOY_KEYS: [&str; 3] = ["static_resources", "dynamic_resources", "resources"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Filter,
    Issuer,
}

/// A Kubernetes object, an Envoy bootstrap or a bare configuration.
pub struct Resource {
    /// The index of its YAML document.
    pub part: usize,
    pub place: String,
    /// Text that could not be parsed stays text.
    pub value: Value,
    /// It is a file within a ConfigMap or a Secret, and may be any program's.
    embedded: bool,
}

impl Resource {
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
    pub resource: &'a Resource,
    pub place: String,
    /// The plugin's settings around it, and their place.
    pub plugin: Option<(String, &'a Value)>,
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
pub fn resources(file: &Document) -> Vec<Resource> {
    let documents = file.parts.iter().enumerate().rev().filter(|(_, value)| !value.is_null());
    let mut pending = Vec::from_iter(documents.map(|(part, value)| Resource {
        part,
        place: String::new(),
        value: value.clone(),
        embedded: false,
    }));
    let mut all = Vec::new();
    while let Some(resource) = pending.pop() {
        let inner = |step: &str, value, embedded| Resource {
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

/// Text that does not parse is ours too, if it looks it, so that its error is reported.
pub fn configurations(resources: &[Resource]) -> Vec<Located<'_>> {
    let mut found = Vec::new();
    for resource in resources {
        let root = &resource.value;
        let mut add = |program, config: Value, place: &str, plugin| {
            found.push(Located { program, config, resource, place: inside(&resource.place, place), plugin })
        };
        if !has_any(root, &["apiVersion"]) && !has_any(root, &ENVOY_KEYS) {
            let is_filter =
                mentions(root, "issuer_service") || has_any(root, &["tokens"]) && has_any(root, &["rules", "require"]);
            let has_store = has_any(root, &["redis"])
                && (!resource.embedded || has_any(root, &["directory", "tokens", "internal_listen"]));
            if !is_filter
                && (has_store
                    || ISSUER_KEYS
                        .iter()
                        .any(|key| has_any(root, &[key]) || key.ends_with("secret") && mentions(root, key)))
            {
                add(Program::Issuer, root.clone(), "", None);
            } else if is_filter || !resource.embedded {
                let mut config = root.clone();
                // A file in a ConfigMap goes to the filter as it is.
                config.as_object_mut().filter(|_| !resource.embedded).map(|it| it.remove(deploy::KEY));
                add(Program::Filter, config, "", None);
            }
            continue;
        }
        // Their files are resources of their own.
        if matches!(resource.kind(), "ConfigMap" | "Secret") {
            continue;
        }
        for (place, value) in walk(root) {
            let plugin = || Some((inside(&resource.place, &place), value));
            // A plugin that loads our image is ours, whatever has become of its configuration.
            let has_our_image =
                value.get("url").and_then(Value::as_str).is_some_and(|it| it.replace('_', "-").contains("/erp-authz"));
            // Where Envoy, Istio and Envoy Gateway put a plugin's configuration.
            for key in ["configuration.value", "pluginConfig", "config"] {
                let config = key.split('.').try_fold(value, |value, step| value.get(step)).map(parsed);
                let is_ours = |it: &Value| has_any(it, &FILTER_KEYS) || mentions(it, "issuer_service");
                if key == "pluginConfig"
                    && has_our_image
                    && matches!(resource.kind(), "WasmPlugin" | "TrafficExtension")
                {
                    add(
                        Program::Filter,
                        config.unwrap_or(Value::Object(Default::default())),
                        &inside(&place, key),
                        plugin(),
                    );
                } else if let Some(config) = config.filter(is_ours) {
                    add(Program::Filter, config, &inside(&place, key), plugin());
                }
            }
        }
    }
    found
}

/// The file's one filter configuration, with its YAML document and its place.
pub fn filter(file: &Document) -> anyhow::Result<(Value, usize, String)> {
    let resources = resources(file);
    let mut filters = configurations(&resources).into_iter().filter(|it| it.program == Program::Filter);
    match (filters.next(), filters.next()) {
        (Some(only), None) => Ok((only.config, only.resource.part, only.place)),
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
