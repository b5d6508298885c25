//! A rule's `body`: each top-level object must name the caller, and is made to if it names nobody.
//!
//! The body is never written out again. A missing field is spliced in, and the rest stays as it came.

use std::{fmt, ops::Range};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use super::fields::{Fields, text_of};
use crate::{
    policy::rule::Param,
    response::{Code, Refusal},
    token::Id,
};

/// `top` is the value in `whole`. Gives a new body if a field had to be filled in.
pub fn fill(whole: &str, top: &RawValue, fields: &Fields) -> Result<Option<Vec<u8>>, Refusal> {
    let objects = if top.get().starts_with('[') {
        serde_json::from_str(top.get()).map_err(|_| fields.malformed_json())?
    } else {
        vec![top]
    };
    let span = |part: &RawValue| {
        let start = part.get().as_ptr().addr() - whole.as_ptr().addr();
        start..start + part.get().len()
    };
    let mut splices: Vec<(Range<usize>, String)> = Vec::new();
    // Filling in can make a body of many small objects grow, so that is bounded too.
    let mut size = whole.len();
    for object in objects {
        let Members(members) = serde_json::from_str(object.get()).map_err(|_| fields.malformed_json())?;
        let mut filled = Vec::new();
        for Param { name, key, bound, .. } in fields.to_fill() {
            let own = fields
                .permit
                .own_value(*bound)
                .ok_or_else(|| forbidden(name, "is bound to a value that the caller lacks"))?;
            // A service that minds case reads no other spelling.
            if !members.iter().any(|(its, _)| its == name) {
                filled.push(format!("{}:{}", Value::from(name.as_str()), Value::from(&*own)));
            }
            for (_, value) in members.iter().filter(|(its, _)| key.is_spelt(its)) {
                if value.get() == "null" {
                    splices.push((span(value), Value::from(&*own).to_string()));
                    size += own.len();
                } else if text_of(value.get()).and_then(|it| Id::new(&it)).as_ref() != Some(&own) {
                    return Err(forbidden(name, "names someone other than the caller"));
                }
            }
        }
        if !filled.is_empty() {
            let (inside, text) = (span(object).start + 1, filled.join(",") + if members.is_empty() { "" } else { "," });
            size += text.len();
            splices.push((inside..inside, text));
        }
        if size > fields.limit.saturating_mul(4).max(4096) {
            return Err(Refusal::new(
                Code::BodyTooLarge,
                "The body would be too large once its fields were filled in.",
            ));
        }
    }
    Ok((!splices.is_empty()).then(|| splice(whole.as_bytes(), splices)))
}

fn splice(body: &[u8], mut splices: Vec<(Range<usize>, String)>) -> Vec<u8> {
    splices.sort_by_key(|(range, _)| range.start);
    let (mut out, mut copied) = (Vec::with_capacity(body.len() + 64), 0);
    for (range, text) in splices {
        out.extend(body.get(copied..range.start).unwrap_or_default());
        out.extend(text.as_bytes());
        copied = range.end;
    }
    out.extend(body.get(copied..).unwrap_or_default());
    out
}

fn forbidden(name: &str, why: &str) -> Refusal {
    Refusal::new(Code::ScopeForbidden, format!("The body's field {name} {why}."))
}

/// An object's members in order, keys unescaped, duplicates kept.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
