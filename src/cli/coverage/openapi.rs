//! The operations of a Swagger 2.0, OpenAPI 3.0 or OpenAPI 3.1 document.
//!
//! Only addresses, parameters and request bodies are read. So a document need not be
//! valid in its other parts, as large public ones often are not.

use std::{
    collections::{BTreeSet, HashMap},
    path::Path,
};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::schema::{Body, Files, SchemaProperty, is_list, list};

/// The values that the document lists for a path parameter, by its name.
type Choices = HashMap<String, Vec<String>>;

const METHODS: [&str; 8] = ["get", "head", "post", "put", "patch", "delete", "options", "trace"];
/// Of one server's address, with each value of its variables.
const MAX_ADDRESSES: usize = 64;

pub struct Operation {
    /// In upper case.
    pub method: String,
    pub host: Option<String>,
    /// With the server's own path in front.
    pub path: String,
    pub id: Option<String>,
    pub query: BTreeSet<SchemaProperty>,
    pub bodies: Vec<Body>,
    /// Why its bodies could not be read.
    pub body_fault: Option<String>,
    /// The values of the path's parameters that list theirs.
    pub choices: Choices,
    /// The document says that it needs no credentials.
    pub is_open: bool,
}

impl Operation {
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.path.split('/').filter(|segment| !segment.is_empty())
    }
}

pub fn operations(path: &Path) -> anyhow::Result<Vec<Operation>> {
    let mut files = Files::default();
    let root = files.get(path)?;
    ensure!(
        root.get("openapi").or(root.get("swagger")).is_some(),
        "{}: this is no OpenAPI or Swagger document",
        path.display()
    );
    let mut all = Vec::new();
    for (template, item) in
        root.get("paths").and_then(Value::as_object).into_iter().flatten().filter(|(key, _)| !key.starts_with("x-"))
    {
        let mut read = || -> anyhow::Result<()> {
            let (item, file) = files.resolve(item, path)?;
            for (method, operation) in METHODS.iter().filter_map(|method| Some((method, item.get(method)?))) {
                let Parameters { query, choices, multi_segment, body } =
                    parameters(&mut files, &file, [&item, operation])?;
                let bodies = bodies(&mut files, &file, [operation, &root], body);
                let security = operation.get("security").or(root.get("security")).and_then(Value::as_array);
                for (host, base) in addresses(&root, [operation, &item]) {
                    // Some documents tell operations apart by a query or a fragment.
                    let template =
                        mark_multi_segment(template.split(['?', '#']).next().unwrap_or_default(), &multi_segment);
                    all.push(Operation {
                        method: method.to_ascii_uppercase(),
                        host,
                        path: format!("{base}/{}", template.trim_start_matches('/')),
                        id: operation.get("operationId").and_then(Value::as_str).map(Into::into),
                        query: query.clone(),
                        bodies: bodies.as_ref().cloned().unwrap_or_default(),
                        body_fault: bodies.as_ref().err().map(|it| format!("{it:#}")),
                        choices: choices.clone(),
                        is_open: security.is_some_and(Vec::is_empty),
                    });
                }
            }
            Ok(())
        };
        read().with_context(|| format!("{}: paths.{template}", path.display()))?;
    }
    ensure!(!all.is_empty(), "{}: it has no operations", path.display());
    Ok(all)
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

/// A parameter that may hold slashes is written `{name+}`.
pub fn is_multi_segment(segment: &str) -> bool {
    segment.contains("+}")
}

/// Frameworks write one as `{name:path}`, `{*name}`, `{+name}`, `{name+}`, `{name*}` or `{name=a/*}`.
fn mark_multi_segment(template: &str, declared: &[String]) -> String {
    let mut pieces = template.split('{');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |path, piece| {
        let Some((inner, after)) = piece.split_once('}') else { return format!("{path}{{{piece}") };
        let name = inner.split([':', '=']).next().unwrap_or_default().trim_matches(['*', '+', '.']);
        let is_multi = inner.contains(['/', '*'])
            || inner.starts_with('+')
            || inner.ends_with(":path")
            || inner == format!("{name}+")
            || inner.ends_with(".+");
        let is_multi = is_multi && !inner.ends_with("=*") || declared.iter().any(|it| it == name);
        format!("{path}{{{name}{}}}{after}", if is_multi { "+" } else { "" })
    })
}

#[derive(Default)]
struct Parameters {
    query: BTreeSet<SchemaProperty>,
    choices: Choices,
    multi_segment: Vec<String>,
    /// Swagger's own ways to describe a body: a schema, and its usual media type.
    body: Vec<(Value, &'static str)>,
}

fn parameters(files: &mut Files, file: &Path, owners: [&Value; 2]) -> anyhow::Result<Parameters> {
    let mut found = Parameters::default();
    for parameter in owners.into_iter().flat_map(|owner| list(owner, "parameters")) {
        let (parameter, file) = files.resolve(parameter, file)?;
        let (name, given) =
            (parameter.get("name").map(text).unwrap_or_default(), parameter.get("schema").unwrap_or(&parameter));
        match parameter.get("in").and_then(Value::as_str) {
            Some("path") => {
                let (schema, _) = files.resolve(given, &file)?;
                let has_slashes =
                    ["x-multi-segment", "allowReserved"].iter().any(|key| parameter.get(key) == Some(&json!(true)));
                found
                    .multi_segment
                    .extend((has_slashes || schema.get("format") == Some(&json!("path"))).then(|| name.clone()));
                found.choices.insert(name, list(&schema, "enum").iter().map(text).collect());
            }
            Some("query") => {
                // An object's members are sent as parameters of their own.
                found.query.extend(files.fields(given, &file)?);
                found.query.insert(SchemaProperty {
                    name,
                    is_list: is_list(&files.resolve(given, &file)?.0),
                    is_top: true,
                });
            }
            Some("body") => found.body.push((given.clone(), "application/json")),
            Some("formData") => found.body.push((json!({"properties": {name: given}}), "multipart/form-data")),
            _ => {}
        }
    }
    Ok(found)
}

fn bodies(
    files: &mut Files,
    file: &Path,
    [operation, root]: [&Value; 2],
    swagger: Vec<(Value, &str)>,
) -> anyhow::Result<Vec<Body>> {
    let (request, file) = files.resolve(operation.get("requestBody").unwrap_or_default(), file)?;
    let content = request.get("content").and_then(Value::as_object).into_iter().flatten();
    let mut described =
        Vec::from_iter(content.map(|(name, it)| (name.clone(), it.get("schema").cloned().unwrap_or_default())));
    if let Some((_, usual)) = swagger.first() {
        let schema = json!({"allOf": Vec::from_iter(swagger.iter().map(|(schema, _)| schema))});
        let listed = [operation, root].map(|it| list(it, "consumes")).into_iter().find(|it| !it.is_empty());
        described.extend(listed.unwrap_or(&[json!(usual)]).iter().map(|it| (text(it), schema.clone())));
    }
    let body = |(name, schema): (String, Value)| {
        let media_type = name.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        // ASP.NET lists this beside plain JSON.
        Ok(Body { media_type: media_type.replace("*+json", "json"), fields: files.fields(&schema, &file)? })
    };
    described.into_iter().map(body).collect()
}

/// Each host and leading path under which an operation is served.
fn addresses(root: &Value, nearer: [&Value; 2]) -> Vec<(Option<String>, String)> {
    let servers =
        nearer.into_iter().chain([root]).map(|owner| list(owner, "servers")).find(|servers| !servers.is_empty());
    let swagger = || {
        let host = root.get("host").map(|host| format!("//{}", text(host))).unwrap_or_default();
        vec![format!("{host}/{}", root.get("basePath").map(text).unwrap_or_default().trim_start_matches('/'))]
    };
    let mut all = Vec::from_iter(
        servers.map_or_else(swagger, |servers| servers.iter().flat_map(urls).collect()).iter().map(|url| {
            let after_scheme = url.split_once("://").map(|(_, rest)| rest).or(url.strip_prefix("//"));
            let (host, path) =
                after_scheme.map_or(("", url.as_str()), |rest| rest.split_once('/').unwrap_or((rest, "")));
            let path = String::from_iter(
                path.split('/').filter(|it| !matches!(*it, "" | ".")).flat_map(|segment| ["/", segment]),
            );
            (Some(host.to_owned()).filter(|it| !it.is_empty() && !it.contains('{')), path)
        }),
    );
    all.sort();
    all.dedup();
    all
}

fn urls(server: &Value) -> Vec<String> {
    let variables = server.get("variables").and_then(Value::as_object).into_iter().flatten();
    variables.fold(Vec::from_iter(server.get("url").map(text)), |urls, (name, variable)| {
        let values = Vec::from_iter(list(variable, "enum").iter().chain(variable.get("default")).map(text));
        let filled =
            urls.iter().flat_map(|url| values.iter().map(move |value| url.replace(&format!("{{{name}}}"), value)));
        if values.is_empty() { urls } else { filled.take(MAX_ADDRESSES).collect() }
    })
}
