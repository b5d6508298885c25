//! Reads `multipart/form-data`. A file streams through, and only a part's headers and a checked value are held back.
//!
//! Parsers differ on every liberty that a sender can take, so none is allowed: no preamble, no bare line feed, and no
//! boundary anywhere but alone on its line.

use memchr::memmem;

use super::{
    MAX_PIECE, ReadProgress,
    fields::{FieldPosition, Fields},
    json,
    part::Part,
    too_large, uncheckable,
};
use crate::response::Refusal;

/// PHP reads what follows the first 5 KB of a line as another header.
const MAX_HEADERS: usize = 4 << 10;

pub struct Multipart {
    /// `--` and the boundary.
    delimiter: Vec<u8>,
    state: MultipartState,
    /// What is looked for does not start in the first so many unread bytes.
    searched: usize,
}

/// What the unread bytes start with.
enum MultipartState {
    Start,
    /// What follows a delimiter: `--`, or a line break and a part's headers.
    Headers,
    /// A part's content, all of it if it is checked.
    Content(Option<Part>),
    Epilogue,
}

fn malformed() -> Refusal {
    uncheckable("its parts are not separated as its boundary says")
}

impl Multipart {
    pub fn new(boundary: &str) -> Self {
        Self { delimiter: format!("--{boundary}").into(), state: MultipartState::Start, searched: 0 }
    }

    pub fn read(&mut self, bytes: &[u8], is_last: bool, fields: &Fields) -> Result<ReadProgress, Refusal> {
        let mut start = 0;
        while let Some((length, next)) = self.step(bytes.get(start..).unwrap_or_default(), fields)? {
            (start, self.state, self.searched) = (start + length, next, 0);
        }
        match self.state {
            MultipartState::Epilogue => Ok(ReadProgress::to(bytes.len(), bytes.len())),
            _ if is_last => Err(malformed()),
            MultipartState::Content(None) => {
                // A delimiter may begin in the last few bytes, so they are read again. They name nothing, and go on.
                self.searched = 0;
                Ok(ReadProgress::to(start.max(bytes.len().saturating_sub(self.delimiter.len() + 2)), bytes.len()))
            }
            _ => Ok(ReadProgress::to(start, start)),
        }
    }

    /// The length of what the state is about, and the next state. `None` if more bytes are needed.
    fn step(&mut self, bytes: &[u8], fields: &Fields) -> Result<Option<(usize, MultipartState)>, Refusal> {
        let mut find = |wanted: &[u8]| {
            let from = std::mem::replace(&mut self.searched, bytes.len().saturating_sub(wanted.len()));
            memmem::find(bytes.get(from..)?, wanted).map(|at| from + at)
        };
        Ok(match &self.state {
            MultipartState::Start if bytes.len() < self.delimiter.len() + 2 => None,
            MultipartState::Start => {
                let rest = bytes
                    .strip_prefix(b"\r\n")
                    .unwrap_or(bytes)
                    .strip_prefix(&*self.delimiter)
                    .ok_or_else(malformed)?;
                Some((bytes.len() - rest.len(), MultipartState::Headers))
            }
            MultipartState::Headers if bytes.starts_with(b"--") => Some((2, MultipartState::Epilogue)),
            MultipartState::Headers => match find(b"\r\n\r\n") {
                end if end.unwrap_or(bytes.len().saturating_sub(3)) > MAX_HEADERS => {
                    return Err(uncheckable("a part's headers are longer than 4 KB"));
                }
                None => None,
                Some(end) => {
                    let headers = bytes.get(..end).and_then(|it| it.strip_prefix(b"\r\n"));
                    let headers =
                        headers.filter(|it| memmem::find(it, &self.delimiter).is_none()).ok_or_else(malformed)?;
                    let part = Part::read(&String::from_utf8_lossy(headers), |it| fields.is_opaque(it))
                        .map_err(uncheckable)?;
                    Some((
                        end + 4,
                        MultipartState::Content(
                            Some(part).filter(|it| it.is_json || fields.is_checked(&it.name, FieldPosition::Form)),
                        ),
                    ))
                }
            },
            MultipartState::Content(part) => {
                let end = find(&self.delimiter);
                let limit = part.as_ref().map_or(usize::MAX, |it| if it.is_json { fields.limit } else { MAX_PIECE });
                if end.unwrap_or(bytes.len().saturating_sub(self.delimiter.len())) > limit {
                    return Err(too_large(limit));
                }
                let Some(end) = end else { return Ok(None) };
                let content = bytes.get(..end).and_then(|it| it.strip_suffix(b"\r\n")).ok_or_else(malformed)?;
                part.iter().try_for_each(|part| check(part, content, fields))?;
                Some((end + self.delimiter.len(), MultipartState::Headers))
            }
            MultipartState::Epilogue if bytes.iter().all(u8::is_ascii_whitespace) => None,
            MultipartState::Epilogue => return Err(malformed()),
        })
    }
}

fn check(part: &Part, content: &[u8], fields: &Fields) -> Result<(), Refusal> {
    if part.is_encoded {
        return Err(uncheckable("a checked part has a transfer encoding, or a charset other than UTF-8"));
    }
    // Spring binds such a part as it would a whole body.
    if part.is_json && !content.is_empty() {
        json::check(content, fields)?;
    }
    fields.check(&part.name, FieldPosition::Form, str::from_utf8(content).ok())
}
