//! Finds the line of a place such as `rules[2].match`.

use std::{collections::HashMap, fmt};

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_saphyr::Spanned;

/// For each document in a file, the line of each place.
#[derive(Default)]
pub struct Lines(Vec<HashMap<String, u64>>);

impl Lines {
    pub(super) fn of(text: &str) -> Self {
        Self(outlines(text).into_iter().map(lines_by_place).collect())
    }

    /// The line of `place`, or else of the nearest place around it.
    pub fn find(&self, document: usize, place: &str) -> u64 {
        let ends = place.match_indices(['.', '[']).map(|(end, _)| end);
        let around = [0].into_iter().chain(ends).chain([place.len()]).rev().filter_map(|end| place.get(..end));
        around.filter_map(|place| self.0.get(document)?.get(place)).next().copied().unwrap_or(1)
    }
}

fn lines_by_place(root: Spanned<Outline>) -> HashMap<String, u64> {
    struct Pending {
        place: String,
        line: u64,
        outline: Outline,
        /// The lines before the block of text that holds this place; 0 outside such a block.
        offset: u64,
    }
    let mut lines = HashMap::new();
    let mut pending =
        vec![Pending { place: String::new(), line: root.referenced.line(), outline: root.value, offset: 0 }];
    while let Some(Pending { place, line, mut outline, mut offset }) = pending.pop() {
        // A configuration may be a block of text in the outer file, from the next line on.
        if offset == 0
            && let Some(inner) = outline.block.take().and_then(|text| outlines(&text).pop())
        {
            outline = inner.value;
            offset = line;
        }
        for child in outline.children {
            let place = format!("{place}{}", child.step).trim_start_matches('.').to_owned();
            pending.push(Pending { place, line: child.line + offset, outline: child.outline, offset });
        }
        lines.insert(place, line);
    }
    lines
}

fn outlines(text: &str) -> Vec<Spanned<Outline>> {
    serde_saphyr::from_str_multiple_with_options(text, super::options()).unwrap_or_default()
}

#[derive(Default)]
struct Outline {
    children: Vec<OutlineChild>,
    /// Text of several lines.
    block: Option<String>,
}

struct OutlineChild {
    /// What it adds to its parent's place, such as `.match` or `[2]`.
    step: String,
    line: u64,
    outline: Outline,
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

macro_rules! leaves {
    ($($visit:ident($($value:ty)?)),+) => {$(
        fn $visit<E: Error>(self $(, _: $value)?) -> Result<Self, E> {
            Ok(self)
        }
    )+};
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("any value")
    }

    leaves!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_unit(), visit_none());

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self { block: text.contains('\n').then(|| text.into()), ..self })
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut items: S) -> Result<Self, S::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            let step = format!("[{}]", self.children.len());
            self.children.push(OutlineChild { step, line: item.referenced.line(), outline: item.value });
        }
        Ok(self)
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut members: M) -> Result<Self, M::Error> {
        while let Some((key, value)) = members.next_entry::<Spanned<String>, Self>()? {
            let step = format!(".{}", key.value);
            self.children.push(OutlineChild { step, line: key.referenced.line(), outline: value });
        }
        Ok(self)
    }
}
