//! Makes a token's or a directory's text safe in a header, in a way that percent-decoding undoes.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::bytes::has_byte;

pub fn encode(text: &str, in_list: bool) -> Cow<'_, str> {
    let ordinary = !has_byte(text.as_bytes(), |byte| !byte.is_ascii_graphic() | (byte == b'%') | (byte == b','));
    if ordinary { text.into() } else { escape(text, in_list) }
}

/// Appends `items` with commas between them. Empty items are left out.
pub fn push_list<'a>(text: &mut String, items: impl IntoIterator<Item = &'a str>) {
    for (n, item) in items.into_iter().filter(|it| !it.is_empty()).enumerate() {
        text.extend([if n == 0 { "" } else { "," }, &encode(item, true)]);
    }
}

fn escape(text: &str, in_list: bool) -> Cow<'_, str> {
    const VALUE: &AsciiSet = &CONTROLS.add(b'%');
    const ITEM: &AsciiSet = &VALUE.add(b',');
    let encoded = Cow::from(utf8_percent_encode(text, if in_list { ITEM } else { VALUE }));
    // HTTP would trim them, and " admin" would become "admin".
    if encoded.starts_with(' ') || encoded.ends_with(' ') { encoded.replace(' ', "%20").into() } else { encoded }
}
