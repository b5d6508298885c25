//! Finds an operation's parameters and fields that are named like one of the caller's ids.

use super::{
    landing::parameter_in,
    openapi::Operation,
    schema::{Body, SchemaProperty},
};
use crate::policy::{
    Rule,
    request::{
        field_name::FieldName,
        media_type::{BodyFormat, ContentType},
        path,
    },
    rule::Bound,
};

/// For each kind of id: its collection's name in a path, its binding as the request's own id, and its binding as
/// one of several.
const KINDS: [(&str, Bound, Bound); 4] = [
    ("companies", Bound::Company, Bound::HeldCompany),
    ("branches", Bound::Branch, Bound::HeldBranch),
    ("tenants", Bound::Tenant, Bound::Tenant),
    ("users", Bound::User, Bound::User),
];

#[derive(Clone, Copy)]
pub enum IdLocation<'a> {
    Segment(usize),
    Query,
    Body(&'a Body, &'a SchemaProperty),
}

pub struct IdParameter<'a> {
    pub name: &'a str,
    pub bound: Bound,
    pub place: IdLocation<'a>,
}

impl Body {
    /// `None` if the filter cannot read it.
    fn kind(&self) -> Option<BodyFormat> {
        let parsed = ContentType::parse(&format!("{}; boundary=b", self.media_type)).ok()?;
        parsed.kind.ok().filter(|it| *it != BodyFormat::Other)
    }

    pub fn is_readable(&self) -> bool {
        self.kind().is_some()
    }

    pub fn is_opaque_to(&self, rule: &Rule) -> bool {
        let parsed = ContentType::parse(&format!("{}; boundary=b", self.media_type.replace('*', "any")));
        parsed.is_ok_and(|its| rule.opaque_bodies.iter().any(|it| its.matches(it)))
    }
}

impl IdParameter<'_> {
    /// Whether no request gets a wrong value past the rule, or the rule's author has said that any may pass.
    pub fn is_decided_by(&self, rule: &Rule) -> bool {
        let key = FieldName::new(self.name);
        rule.unchecked.contains(&key)
            || rule.params.iter().any(|param| match self.place {
                IdLocation::Segment(index) => param.segment == Some(index),
                IdLocation::Query => param.key == key && param.checked_in.has_address(),
                IdLocation::Body(body, field) if param.checked_in.fills() => {
                    body.kind() != Some(BodyFormat::Json) || param.key == key && field.is_top
                }
                IdLocation::Body(body, _) => {
                    param.key == key && param.checked_in.has_body() && !body.is_opaque_to(rule)
                }
            })
    }
}

/// In lower case, split at separators and where a capital begins a word.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut previous) = (String::new(), ' ');
    for letter in name.chars() {
        spaced.extend((letter.is_uppercase() && previous.is_lowercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
        previous = letter;
    }
    spaced.split(|it: char| !it.is_alphanumeric()).filter(|it| !it.is_empty()).map(Into::into).collect()
}

/// `collection` is what stands before a parameter in the path.
fn bound_of(name: &str, is_list: bool, collection: Option<&str>) -> Option<Bound> {
    let (words, suffixes) = (words(name), ["guids", "uuids", "guid", "uuid", "ids", "id"]);
    // As in `from_branch_id`, the name may start at any word.
    let stems = (0..words.len()).filter_map(|start| {
        let rest = words.get(start..)?.concat();
        let suffix = suffixes.into_iter().find(|it| rest.ends_with(it));
        let stem = suffix.and_then(|it| rest.strip_suffix(it)).unwrap_or(&rest);
        match (stem, collection) {
            ("", Some(collection)) if start == 0 => Some((collection.to_lowercase(), false)),
            _ if suffix.is_none() && (collection.is_none() || start > 0) => None,
            _ => Some((stem.into(), start > 0 || suffix.is_some_and(|it| it.ends_with('s')))),
        }
    });
    let mut kinds = stems.filter_map(|(stem, is_other)| {
        let (_, own, held) = KINDS.iter().find(|(plural, own, _)| stem == *plural || stem == own.as_str())?;
        Some(if is_other || is_list { *held } else { *own })
    });
    kinds.next()
}

pub fn id_parameters(operation: &Operation) -> Vec<IdParameter<'_>> {
    let before = [""].into_iter().chain(operation.segments());
    let in_path = operation.segments().zip(before).enumerate().filter_map(|(index, (segment, collection))| {
        let (name, collection) = (parameter_in(segment)?, path::keyed(segment).map_or(collection, |(name, _)| name));
        Some(IdParameter { name, bound: bound_of(name, false, Some(collection))?, place: IdLocation::Segment(index) })
    });
    let in_query = operation.query.iter().map(|field| (field, IdLocation::Query));
    let in_body =
        operation.bodies.iter().flat_map(|body| body.fields.iter().map(move |it| (it, IdLocation::Body(body, it))));
    let named = in_query.chain(in_body).filter_map(|(field, place)| {
        Some(IdParameter { name: &field.name, bound: bound_of(&field.name, field.is_list, None)?, place })
    });
    in_path.chain(named).collect()
}
