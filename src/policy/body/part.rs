//! Reads the headers of one part of a multipart form. They are refused unless every parser would find the same name.

use crate::policy::request::media_type::{BodyFormat, ContentType, charsets, extends_ascii};

const UNCLEAR: &str = "a part's headers have several readings";

pub struct Part {
    pub name: String,
    /// The part's content type is JSON, and is not one of the rule's `opaque_bodies`.
    pub is_json: bool,
    /// The part has a transfer encoding or an unusual charset, so the service may see other text than its bytes spell.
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

/// Returns the field's name in a `Content-Disposition`, or `None` if parsers could disagree on it.
fn name_in(disposition: &str) -> Option<&str> {
    let mut rest = disposition.strip_prefix("form-data")?;
    let (mut name, mut file, mut encoded_file) = (None, None, None);
    while !rest.is_empty() {
        let (key, after_key) = rest.strip_prefix(';')?.trim_start_matches(' ').split_once('=')?;
        let (value, after_value) = split_value(after_key)?;
        let slot = match key {
            "name" => &mut name,
            "filename" => &mut file,
            "filename*" => &mut encoded_file,
            _ => return None,
        };
        let is_repeated = slot.replace(value).is_some();
        if is_repeated || could_hide_a_name(value) {
            return None;
        }
        rest = after_value;
    }
    // Some parsers decode `=?utf-8?b?...?=`, some end a name at `;`, and Rack replaces an empty name by the file's.
    name.filter(|it| !it.is_empty() && !it.contains("=?") && !it.contains(';'))
}

/// Splits text into the quoted or bare value that it starts with, and what follows that.
fn split_value(text: &str) -> Option<(&str, &str)> {
    if let Some(quoted) = text.strip_prefix('"') {
        return quoted.split_once('"');
    }
    let (value, rest) = text.split_at(text.find(';').unwrap_or(text.len()));
    // PHP takes an apostrophe for a quote.
    let is_plain = !value.starts_with('\'') && !value.contains([' ', '"', '=', ',']);
    is_plain.then_some((value, rest))
}

/// Parsers disagree on backslashes, and some look for `name=` even inside quotes.
fn could_hide_a_name(value: &str) -> bool {
    let squeezed = value.to_ascii_lowercase().replace(' ', "");
    ["\\", "name=", "name*"].iter().any(|it| squeezed.contains(it))
}
