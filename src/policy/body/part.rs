//! Reads the headers of one part of a multipart form, if every parser would find the same name in them.

use crate::policy::request::media_type::{BodyFormat, ContentType, charsets, extends_ascii};

const UNCLEAR: &str = "a part's headers have several readings";

pub struct Part {
    pub name: String,
    pub is_json: bool,
    /// Its bytes may not mean what they say.
    pub is_encoded: bool,
}

impl Part {
    pub fn read(headers: &str, is_opaque: impl Fn(&ContentType) -> bool) -> Result<Self, &'static str> {
        let (mut disposition, mut content_type, mut encoding, mut length) = (None, None, None, None);
        for line in headers.split("\r\n") {
            let (name, value) = line.split_once(':').filter(|_| !line.contains(char::is_control)).ok_or(UNCLEAR)?;
            let header = match name.to_ascii_lowercase().as_str() {
                "content-disposition" => &mut disposition,
                "content-type" => &mut content_type,
                "content-transfer-encoding" => &mut encoding,
                "content-length" => &mut length,
                // Rack takes `Content-ID` for a name.
                _ => return Err("a part has a header that no form needs"),
            };
            if header.replace(value.trim_matches(' ')).is_some() {
                return Err(UNCLEAR);
            }
        }
        let parsed = content_type.map(ContentType::parse).transpose()?;
        let content_type = content_type.unwrap_or_default().to_ascii_lowercase();
        if content_type.starts_with("multipart/")
            || headers.to_ascii_lowercase().matches("content-disposition").count() > 1
        {
            return Err(UNCLEAR);
        }
        let is_verbatim = |it: &str| ["binary", "8bit", "7bit"].iter().any(|plain| it.eq_ignore_ascii_case(plain));
        Ok(Self {
            name: disposition.and_then(name_in).ok_or(UNCLEAR)?.into(),
            is_json: parsed
                .is_some_and(|it| it.essence.ends_with("json") && it.kind != Ok(BodyFormat::Other) && !is_opaque(&it)),
            is_encoded: !encoding.is_none_or(is_verbatim) || !charsets(&content_type).all(extends_ascii),
        })
    }
}

fn name_in(disposition: &str) -> Option<&str> {
    let (mut rest, mut name, mut file, mut encoded_file) = (disposition.strip_prefix("form-data")?, None, None, None);
    while !rest.is_empty() {
        let (key, after) = rest.strip_prefix(';')?.trim_start_matches(' ').split_once('=')?;
        let value;
        (value, rest) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            // PHP takes an apostrophe for a quote.
            None => Some(after.split_at(after.find(';').unwrap_or(after.len())))
                .filter(|(it, _)| !it.starts_with('\'') && !it.contains([' ', '"', '=', ',']))?,
        };
        let slot = match key {
            "name" => &mut name,
            "filename" => &mut file,
            "filename*" => &mut encoded_file,
            _ => return None,
        };
        // Parsers disagree on backslashes, and some look for a name even inside quotes.
        let squeezed = value.to_ascii_lowercase().replace(' ', "");
        if slot.replace(value).is_some() || ["\\", "name=", "name*"].iter().any(|it| squeezed.contains(it)) {
            return None;
        }
    }
    // Some decode `=?utf-8?b?...?=`, some end a name at `;`, and Rack takes the file's name for an empty one.
    name.filter(|it| !it.is_empty() && !it.contains("=?") && !it.contains(';'))
}
