//! Reads JSON. An object or an array is held until it closes, and then goes on whole.

use std::collections::BTreeSet;

use memchr::memchr2;
use serde_json::value::RawValue;

use super::{
    MAX_NAME, MAX_PIECE, ReadProgress,
    fields::{FieldPosition, Fields, items_of, text_of},
    fill::fill,
    too_large, uncheckable,
};
use crate::{response::Refusal, token::Nesting};

const MAX_DEPTH: usize = 64;

#[derive(Default)]
pub struct Json {
    nesting: Nesting,
    /// How many of the unread bytes `nesting` has seen.
    seen: usize,
    /// An object or an array has begun.
    has_opened: bool,
    /// The outermost object or array has ended.
    has_closed: bool,
}

impl Json {
    pub fn read(&mut self, bytes: &[u8], is_last: bool, fields: &Fields) -> Result<ReadProgress, Refusal> {
        // An empty body passes, and only white space may follow a document that has been checked.
        if self.has_closed || bytes.is_empty() {
            let is_blank = bytes.iter().all(|byte| b" \t\r\n".contains(byte));
            return if is_blank { Ok(ReadProgress::up_to(bytes.len())) } else { Err(fields.malformed_json()) };
        }
        for byte in bytes.get(self.seen..).unwrap_or_default() {
            self.has_closed |= self.nesting.step(*byte);
            self.has_opened |= self.nesting.depth() > 0;
        }
        self.seen = bytes.len();

        // A rule that fills in fields takes nothing but an object or an array.
        let expects_brackets = self.has_opened || fields.fills();
        if self.has_closed || (expects_brackets && is_last) {
            Ok(ReadProgress { filled: check(bytes, fields)?, ..ReadProgress::up_to(bytes.len()) })
        } else if expects_brackets {
            Ok(ReadProgress::up_to(0))
        } else {
            read_scalar(bytes, is_last, fields)
        }
    }
}

/// Reads a body that is so far a number, a string or the like, and so has no fields. Trailers may end the body at any
/// point, so it goes on as soon as it is valid. It is read again if more follows.
fn read_scalar(bytes: &[u8], is_last: bool, fields: &Fields) -> Result<ReadProgress, Refusal> {
    if bytes.len() > MAX_PIECE {
        return Err(too_large(MAX_PIECE));
    }
    match check(bytes, fields) {
        Ok(_) => Ok(ReadProgress { consumed: 0, cleared: bytes.len(), filled: None }),
        Err(refusal) if is_last => Err(refusal),
        Err(_) => Ok(ReadProgress::up_to(0)),
    }
}

/// Checks a whole document. Returns a new one if a field had to be filled in.
pub fn check(bytes: &[u8], fields: &Fields) -> Result<Option<Vec<u8>>, Refusal> {
    let whole = str::from_utf8(bytes).map_err(|_| uncheckable("it is not UTF-8"))?;
    let without_bom = whole.strip_prefix('\u{feff}').unwrap_or(whole);
    let top: &RawValue = serde_json::from_str(without_bom).map_err(|_| fields.malformed_json())?;
    check_every_member(top, fields)?;
    if fields.fills() { fill(whole, top, fields) } else { Ok(None) }
}

/// Checks each member of each object, at any depth. A key that is repeated is checked each time.
fn check_every_member(document: &RawValue, fields: &Fields) -> Result<(), Refusal> {
    let mut rest = document.get();
    let mut depth = 0_usize;
    // The document is valid JSON, so only strings and brackets need to be followed.
    while let Some(at) = rest.bytes().position(|byte| matches!(byte, b'"' | b'{' | b'}' | b'[' | b']')) {
        let from = rest.get(at..).unwrap_or_default();
        let length = match from.as_bytes().first() {
            Some(b'"') => string_length(from.as_bytes()),
            Some(b'{' | b'[') => {
                depth += 1;
                1
            }
            _ => {
                depth = depth.saturating_sub(1);
                1
            }
        };
        if depth > MAX_DEPTH {
            return Err(uncheckable("it nests more than 64 deep"));
        }
        let (token, after) = from.split_at_checked(length).ok_or_else(|| fields.malformed_json())?;
        // Only a key is followed by a colon.
        if let Some(value) = after.trim_ascii_start().strip_prefix(':') {
            let key = text_of(token).ok_or_else(|| uncheckable("a key has half of a surrogate pair"))?;
            let position = if depth == 1 { FieldPosition::JsonTop } else { FieldPosition::JsonNested };
            check_member(&key, value, position, fields)?;
        }
        rest = after;
    }
    Ok(())
}

/// Returns the length of the JSON string that `bytes` starts with, counting both quotes.
fn string_length(bytes: &[u8]) -> usize {
    let mut end = 1;
    while let Some(at) = bytes.get(end..).and_then(|rest| memchr2(b'"', b'\\', rest)) {
        if bytes.get(end + at) == Some(&b'"') {
            return end + at + 1;
        }
        end += at + 2;
    }
    bytes.len()
}

/// Checks one member, whose value `rest` starts with. An array's items are checked one by one. A null names nobody,
/// and passes.
fn check_member(key: &str, rest: &str, position: FieldPosition, fields: &Fields) -> Result<(), Refusal> {
    if !fields.is_checked(key, position) {
        return Ok(());
    }
    if key.len() > MAX_NAME {
        return Err(uncheckable("a bound key is longer than 512 bytes"));
    }
    let value = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>().next().and_then(Result::ok);
    let value = value.ok_or_else(|| fields.malformed_json())?;
    let items = items_of(value).map_err(|_| fields.malformed_json())?;
    let distinct = BTreeSet::from_iter(items.iter().map(|item| item.get()).filter(|item| *item != "null"));
    for item in distinct {
        fields.check(key, position, text_of(item).as_deref())?;
    }
    Ok(())
}
