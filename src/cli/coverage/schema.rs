//! Follows a document's references, and lists the fields of its schemas.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::files::Document;

const MAX_REFERENCES: usize = 32;
/// Keywords whose schemas describe the same value.
const COMBINED: [&str; 3] = ["allOf", "anyOf", "oneOf"];

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SchemaProperty {
    pub name: String,
    pub is_list: bool,
    /// It is in the outermost object, or in an item of the outermost array.
    pub is_top: bool,
}

/// One media type that an operation takes.
#[derive(Clone)]
pub struct Body {
    /// In lower case, without parameters.
    pub media_type: String,
    pub fields: BTreeSet<SchemaProperty>,
}

pub fn list<'a>(parent: &'a Value, key: &str) -> &'a [Value] {
    parent.get(key).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// Also where it is one of several types, as an optional list is.
pub fn is_list(schema: &Value) -> bool {
    schema.get("items").is_some()
        || schema.get("type").is_some_and(|it| it == "array")
        || COMBINED.iter().flat_map(|key| list(schema, key)).any(is_list)
}

/// The documents that references have led to.
#[derive(Default)]
pub struct Files(HashMap<PathBuf, Rc<Value>>);

impl Files {
    pub fn get(&mut self, path: &Path) -> anyhow::Result<Rc<Value>> {
        if let Some(known) = self.0.get(path) {
            return Ok(known.clone());
        }
        let root = Rc::new(Document::read(path)?.only()?.clone());
        Ok(self.0.entry(path.into()).or_insert(root).clone())
    }

    /// Follows `$ref` within a file, or to one beside it. Also gives the file in which the value stands.
    pub fn resolve(&mut self, value: &Value, file: &Path) -> anyhow::Result<(Value, PathBuf)> {
        let (mut value, mut file) = (value.clone(), file.to_owned());
        for _ in 0..MAX_REFERENCES {
            let Some(Value::String(reference)) = value.as_object_mut().and_then(|it| it.remove("$ref")) else {
                return Ok((value, file));
            };
            let (name, pointer) = reference.split_once('#').unwrap_or((&reference, ""));
            ensure!(!name.contains("://"), "the reference {reference} is to another host; bundle the document first");
            if !name.is_empty() {
                file.set_file_name(name);
            }
            let root = self.get(&file)?;
            let target = root.pointer(&percent_decode_str(pointer).decode_utf8_lossy()).and_then(Value::as_object);
            let mut target = target.with_context(|| format!("the reference {reference} leads nowhere"))?.clone();
            // What stands beside a reference counts too.
            target.extend(value.as_object().cloned().unwrap_or_default());
            value = target.into();
        }
        bail!("its references lead round in a circle")
    }

    /// The fields at every depth.
    pub fn fields(&mut self, schema: &Value, file: &Path) -> anyhow::Result<BTreeSet<SchemaProperty>> {
        let (mut fields, mut seen) = (BTreeSet::new(), HashSet::new());
        let mut pending = vec![(schema.clone(), file.to_owned(), true)];
        while let Some((schema, file, is_top)) = pending.pop() {
            if schema.get("$ref").is_some_and(|it| !seen.insert((it.to_string(), file.clone(), is_top))) {
                continue;
            }
            let (schema, file) = self.resolve(&schema, &file)?;
            let same = COMBINED.iter().chain(&["prefixItems"]).flat_map(|key| list(&schema, key));
            let same = same.chain(["items", "then", "else"].iter().filter_map(|key| schema.get(key)));
            pending.extend(same.map(|it| (it.clone(), file.clone(), is_top)));
            let members = |key| schema.get(key).and_then(Value::as_object).into_iter().flatten();
            for (name, member) in members("properties") {
                fields.insert(SchemaProperty {
                    name: name.clone(),
                    is_list: is_list(&self.resolve(member, &file)?.0),
                    is_top,
                });
            }
            let inner = members("properties").chain(members("patternProperties")).map(|(_, it)| it);
            pending.extend(inner.chain(schema.get("additionalProperties")).map(|it| (it.clone(), file.clone(), false)));
        }
        Ok(fields)
    }
}
