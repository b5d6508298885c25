//! Checks a body as it arrives, and says which of its bytes may go on.
//!
//! A body is read as the most lenient service would read it, and refused if it has several readings. What has gone on
//! at any moment names no wrong id, so it does no harm to cut a request off there.

mod fields;
mod fill;
mod form;
mod json;
mod multipart;
mod part;

use self::{fields::Fields, form::Form, json::Json, multipart::Multipart};
use super::{
    Decision, Policy, Request,
    request::media_type::{BodyFormat, ContentType},
};
use crate::response::{Code, Refusal};

/// Of a name in a form, and of a bound key. Matching one is slow, and may be repeated.
const MAX_NAME: usize = 512;
/// Of a bound value in a form, and JSON that is no object or array.
const MAX_PIECE: usize = 16 << 10;

fn uncheckable(why: &str) -> Refusal {
    Refusal::new(Code::BadRequest, format!("The body cannot be checked: {why}."))
}

fn too_large(limit: usize) -> Refusal {
    Refusal::new(Code::BodyTooLarge, format!("The body is larger than {limit} bytes."))
}

/// How far a reader has come in the bytes that it was given.
#[derive(Default)]
struct ReadProgress {
    /// It is given the rest again, with more.
    consumed: usize,
    /// These may go on. It is never less than `consumed`.
    cleared: usize,
    /// Goes on in their place.
    filled: Option<Vec<u8>>,
}

impl ReadProgress {
    fn to(consumed: usize, cleared: usize) -> Self {
        Self { consumed, cleared, filled: None }
    }
}

enum BodyReader {
    Json(Json),
    Form(Form),
    Multipart(Multipart),
    /// Why any body that is not empty is refused.
    Unreadable(&'static str),
}

/// What goes on to the service in place of a chunk.
#[derive(Debug, PartialEq)]
pub enum Forward {
    Unchanged,
    Replaced(Vec<u8>),
}

/// What a permitted request's body must still satisfy.
pub struct BoundBody {
    fields: Fields,
    reader: BodyReader,
    /// What the reader has not consumed, and how much of that has gone on.
    unread: Vec<u8>,
    sent: usize,
    size: usize,
    /// Once this many bytes have gone on, the service has the whole request.
    content_length: Option<usize>,
}

impl BoundBody {
    /// `None` if the body passes unread. An error is what the headers alone show, before the service sees them.
    pub fn of(policy: &Policy, decision: &Decision, request: &Request) -> Result<Option<Self>, Refusal> {
        let Some(fields) = Fields::of(policy, decision, request) else { return Ok(None) };
        let length = request.first("content-length").and_then(|it| str::from_utf8(it).ok()?.parse::<u64>().ok());
        let content_length = length.map(|it| usize::try_from(it).unwrap_or(usize::MAX));
        if request.first("upgrade").is_some() || request.method().eq_ignore_ascii_case(b"CONNECT") {
            let is_bare =
                request.method() == b"GET" && request.first("content-type").is_none() && length.unwrap_or(0) == 0;
            let is_upgrade =
                request.all("connection").any(|it| String::from_utf8_lossy(it).to_lowercase().contains("upgrade"));
            return if is_bare && is_upgrade && !fields.fills() {
                Ok(None)
            } else {
                Err(uncheckable("it is a stream"))
            };
        }
        let content_type = ContentType::of(request);
        if content_type.as_ref().is_ok_and(|it| fields.is_opaque(it)) {
            return Ok(None);
        }
        let reader = match content_type.and_then(|it| it.kind) {
            _ if request.all("content-encoding").any(|it| !it.eq_ignore_ascii_case(b"identity")) => {
                BodyReader::Unreadable("it is compressed")
            }
            Err(why) => BodyReader::Unreadable(why),
            Ok(BodyFormat::Json) => BodyReader::Json(Json::default()),
            Ok(_) if fields.fills() => BodyReader::Unreadable("its content type is not JSON"),
            Ok(BodyFormat::Form) => BodyReader::Form(Form::default()),
            Ok(BodyFormat::Multipart(boundary)) => BodyReader::Multipart(Multipart::new(&boundary)),
            Ok(BodyFormat::Other) => {
                BodyReader::Unreadable("its content type is not JSON or a form, and not in the rule's `opaque_bodies`")
            }
        };
        let body = Self { fields, reader, unread: Vec::new(), sent: 0, size: 0, content_length };
        body.check_size(content_length.unwrap_or(0)).map(|()| Some(body))
    }

    /// What can be refused once `size` bytes are known to come.
    pub fn check_size(&self, size: usize) -> Result<(), Refusal> {
        match self.reader {
            BodyReader::Json(_) if size > self.fields.limit => Err(too_large(self.fields.limit)),
            BodyReader::Unreadable(why) if size > 0 => Err(uncheckable(why)),
            _ => Ok(()),
        }
    }

    /// Whether its length can change.
    pub fn is_filled_in(&self) -> bool {
        self.fields.fills()
    }

    pub fn bytes_held(&self) -> usize {
        self.unread.len()
    }

    /// After an error, nothing more may go on. An empty chunk never clears any bytes, so the body can end with trailers.
    pub fn read(&mut self, chunk: &[u8], is_last: bool) -> Result<Forward, Refusal> {
        self.size = self.size.saturating_add(chunk.len());
        self.check_size(self.size)?;
        let (start, is_last) = (self.unread.len(), is_last || Some(self.size) == self.content_length);
        self.unread.extend_from_slice(chunk);
        let ReadProgress { consumed, cleared, filled } = match &mut self.reader {
            BodyReader::Json(json) => json.read(&self.unread, is_last, &self.fields),
            BodyReader::Form(form) => form.read(&self.unread, is_last, &self.fields),
            BodyReader::Multipart(parts) if self.size > 0 => parts.read(&self.unread, is_last, &self.fields),
            BodyReader::Multipart(_) | BodyReader::Unreadable(_) => Ok(ReadProgress::default()),
        }?;
        let cleared = self.sent..cleared.max(self.sent);
        let forward = match filled {
            None if cleared == (start..self.unread.len()) => Forward::Unchanged,
            filled => {
                Forward::Replaced(filled.unwrap_or_else(|| self.unread.get(cleared.clone()).unwrap_or_default().into()))
            }
        };
        self.sent = cleared.end.saturating_sub(consumed);
        if consumed > 0 {
            self.unread = self.unread.get(consumed..).unwrap_or_default().into();
        }
        Ok(forward)
    }
}
