//! Reads `application/x-www-form-urlencoded`. Only a checked field is held back, so a form may have any size.

use memchr::{memchr, memchr2, memchr3};

use super::{
    MAX_NAME, MAX_PIECE, ReadProgress,
    fields::{FieldPosition, Fields},
    uncheckable,
};
use crate::response::Refusal;

/// What the unread bytes start with.
#[derive(Default, Clone, Copy, PartialEq)]
pub enum Form {
    #[default]
    FirstField,
    Field,
    /// A field to the servers that split at `;`, and more of a value to the others.
    AfterSemicolon,
    /// More of a value that is not checked.
    Value,
    /// The same after a name such as `a[0]b`, which Express takes to go on until `]=`.
    ValueOrName,
}

impl Form {
    pub fn read(&mut self, bytes: &[u8], is_last: bool, fields: &Fields) -> Result<ReadProgress, Refusal> {
        // Many services decode JSON whatever the content type says, and some pass over space, comments and a BOM.
        let may_be_json = |first: &u8| first.is_ascii_control() || b" {[/#\xef\xfe\xff".contains(first);
        if *self == Self::FirstField && bytes.first().is_some_and(may_be_json) {
            return Err(uncheckable("it is announced as a form, and could be read as JSON"));
        }
        let mut start = 0;
        while let Some(rest) = bytes.get(start..).filter(|it| !it.is_empty()) {
            let value_end = match *self {
                Self::Value => memchr2(b'&', b';', rest),
                Self::ValueOrName => match memchr3(b'&', b';', b'=', rest) {
                    Some(end) if rest.get(end) != Some(&b'&') => {
                        return Err(uncheckable("a field's name has several readings"));
                    }
                    None => return Ok(ReadProgress::to(bytes.len(), bytes.len())),
                    end => end,
                },
                _ => {
                    let name_end = memchr3(b'=', b'&', b';', rest).unwrap_or(rest.len());
                    if name_end > MAX_NAME || rest.get(name_end) == Some(&b';') && *self != Self::AfterSemicolon {
                        return Err(uncheckable("a field's name has a semicolon, or is longer than 512 bytes"));
                    }
                    let name =
                        form_urlencoded::parse(rest.get(..name_end).unwrap_or_default()).next().unwrap_or_default().0;
                    match rest.get(name_end) {
                        None => return Ok(ReadProgress::to(start, bytes.len())),
                        Some(b'=') if fields.is_checked(&name, FieldPosition::Form) => {
                            let end = memchr(b'&', rest);
                            let value = rest.get(name_end..end.unwrap_or(rest.len())).unwrap_or_default();
                            if value.len() > MAX_PIECE {
                                return Err(uncheckable("a bound field is longer than 16 KB"));
                            }
                            let text = form_urlencoded::parse(value).next().filter(|_| !value.contains(&b';'));
                            let verdict =
                                fields.check(&name, FieldPosition::Form, text.as_ref().map(|(_, text)| &**text));
                            if end.is_none() && !is_last {
                                // Trailers may end the body here, so a value goes on as soon as it is right as it stands.
                                return Ok(ReadProgress::to(start, if verdict.is_ok() { bytes.len() } else { start }));
                            }
                            verdict.map(|()| end)?
                        }
                        Some(b'=') if name.contains('[') && !name.ends_with(']') => {
                            (*self, start) = (Self::ValueOrName, start + name_end + 1);
                            continue;
                        }
                        Some(_) => memchr2(b'&', b';', rest),
                    }
                }
            };
            (*self, start) = match value_end {
                Some(end) if rest.get(end) == Some(&b'&') => (Self::Field, start + end + 1),
                Some(end) => (Self::AfterSemicolon, start + end + 1),
                None => (Self::Value, bytes.len()),
            };
        }
        Ok(ReadProgress::to(start, start))
    }
}
