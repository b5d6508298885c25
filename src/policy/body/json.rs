//! Reads JSON. An object or an array is held until it closes, and then goes on whole.

use std::collections::BTreeSet;

use memchr::memchr2;
use serde_json::value::RawValue;

use super::{
    MAX_NAME, MAX_PIECE, ReadProgress,
    fields::{FieldPosition, Fields, text_of},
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
    has_opened: bool,
    has_closed: bool,
}

impl Json {
    pub fn read(&mut self, bytes: &[u8], is_last: bool, fields: &Fields) -> Result<ReadProgress, Refusal> {
        let all = ReadProgress::to(bytes.len(), bytes.len());
        if self.has_closed || bytes.is_empty() {
            return if bytes.iter().all(|byte| b" \t\r\n".contains(byte)) {
                Ok(all)
            } else {
                Err(fields.malformed_json())
            };
        }
        for byte in bytes.get(std::mem::replace(&mut self.seen, bytes.len())..).unwrap_or_default() {
            self.has_closed |= self.nesting.step(*byte);
            self.has_opened |= self.nesting.depth() > 0;
        }
        if self.has_closed || is_last && (self.has_opened || fields.fills()) {
            return Ok(ReadProgress { filled: check(bytes, fields)?, ..all });
        }
        if self.has_opened || fields.fills() {
            return Ok(ReadProgress::default());
        }
        // A number or a string has no fields. Trailers may end the body here, so it goes on as soon as it is whole.
        if bytes.len() > MAX_PIECE {
            return Err(too_large(MAX_PIECE));
        }
        match check(bytes, fields) {
            Ok(_) => Ok(ReadProgress::to(0, bytes.len())),
            Err(refusal) if is_last => Err(refusal),
            Err(_) => Ok(ReadProgress::default()),
        }
    }
}

/// Checks a whole document. Gives a new one if a field had to be filled in.
pub fn check(bytes: &[u8], fields: &Fields) -> Result<Option<Vec<u8>>, Refusal> {
    let whole = str::from_utf8(bytes).map_err(|_| uncheckable("it is not UTF-8"))?;
    let top: &RawValue =
        serde_json::from_str(whole.strip_prefix('\u{feff}').unwrap_or(whole)).map_err(|_| fields.malformed_json())?;
    // It is valid, so a string that a colon follows is a key.
    let (mut rest, mut depth) = (top.get(), 0_usize);
    while let Some(at) = rest.bytes().position(|byte| matches!(byte, b'"' | b'{' | b'}' | b'[' | b']')) {
        let from = rest.get(at..).unwrap_or_default();
        let length = match from.as_bytes().first() {
            Some(b'"') => string_length(from.as_bytes()),
            bracket => {
                depth = if matches!(bracket, Some(b'{' | b'[')) { depth + 1 } else { depth.saturating_sub(1) };
                1
            }
        };
        if depth > MAX_DEPTH {
            return Err(uncheckable("it nests more than 64 deep"));
        }
        let (token, after) = from.split_at_checked(length).ok_or_else(|| fields.malformed_json())?;
        if let Some(value) = after.trim_ascii_start().strip_prefix(':') {
            let key = text_of(token).ok_or_else(|| uncheckable("a key has half of a surrogate pair"))?;
            check_member(
                &key,
                value,
                if depth == 1 { FieldPosition::JsonTop } else { FieldPosition::JsonNested },
                fields,
            )?;
        }
        rest = after;
    }
    if fields.fills() { fill(whole, top, fields) } else { Ok(None) }
}

/// With both quotes.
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

/// `rest` starts with the member's value.
fn check_member(key: &str, rest: &str, place: FieldPosition, fields: &Fields) -> Result<(), Refusal> {
    if !fields.is_checked(key, place) {
        return Ok(());
    }
    if key.len() > MAX_NAME {
        return Err(uncheckable("a bound key is longer than 512 bytes"));
    }
    let value = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>().next().and_then(Result::ok);
    let value = value.ok_or_else(|| fields.malformed_json())?;
    let items = if value.get().starts_with('[') {
        serde_json::from_str(value.get()).map_err(|_| fields.malformed_json())?
    } else {
        vec![value]
    };
    let distinct = BTreeSet::from_iter(items.iter().map(|it| it.get()).filter(|it| *it != "null"));
    distinct.into_iter().try_for_each(|it| fields.check(key, place, text_of(it).as_deref()))
}
