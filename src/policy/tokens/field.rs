//! The parts of a principal, and their text as a header has it.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::{bytes::has_byte, settings::keywords};

keywords! {
    /// A part of the principal.
    pub enum Field {
        User = "user",
        Tenant = "tenant",
        Email = "email",
        Company = "company",
        Branch = "branch",
        Modules = "modules",
        Permissions = "permissions",
        Roles = "roles",
        Member = "member",
        Branches = "branches",
        TokenScope = "token_scope",
        AccessScope = "access_scope",
        EntityId = "entity_id",
        EntityType = "entity_type",
        RequestId = "request_id",
        CorrelationId = "correlation_id",
    }
}

/// Makes claim text safe in a header, in a way that percent-decoding undoes.
pub(in crate::policy) fn encode(text: &str, in_list: bool) -> Cow<'_, str> {
    let ordinary = !has_byte(text.as_bytes(), |byte| !byte.is_ascii_graphic() | (byte == b'%') | (byte == b','));
    if ordinary { text.into() } else { escape(text, in_list) }
}

fn escape(text: &str, in_list: bool) -> Cow<'_, str> {
    const VALUE: &AsciiSet = &CONTROLS.add(b'%');
    const ITEM: &AsciiSet = &VALUE.add(b',');
    let encoded = Cow::from(utf8_percent_encode(text, if in_list { ITEM } else { VALUE }));
    // HTTP would trim them, and " admin" would become "admin".
    if encoded.starts_with(' ') || encoded.ends_with(' ') { encoded.replace(' ', "%20").into() } else { encoded }
}
