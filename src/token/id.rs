use std::{
    borrow::{Borrow, Cow},
    fmt,
    ops::Deref,
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::bytes::{has_byte, same};

/// Reads a GUID in any case, with or without braces or hyphens.
pub fn parse_guid(text: &str) -> Option<Uuid> {
    parse_trimmed_guid(text.trim().as_bytes())
}

/// Like [`parse_guid`], for text that has no space around it.
pub fn parse_trimmed_guid(text: &[u8]) -> Option<Uuid> {
    let digits = if let [b'{', inner @ .., b'}'] = text { inner } else { text };
    matches!(digits.len(), 32 | 36).then(|| Uuid::try_parse_ascii(digits).ok()).flatten()
}

/// Returns an id's text as [`Id::new`] would spell it. Most ids are spelt that way already, and are not copied.
pub fn spelling(text: Cow<'_, str>) -> Cow<'_, str> {
    let is_lower_case = || !has_byte(text.as_bytes(), |byte| byte.is_ascii_uppercase());
    if text.len() == 36 && text.as_bytes().get(8) == Some(&b'-') && is_lower_case() {
        return text;
    }
    parse_guid(&text).map_or(text, |guid| guid.to_string().into())
}

/// Names a user, tenant, device or the like. A GUID has one spelling here, so that no other
/// spelling of it escapes a revocation; any other text stays as it is.
#[derive(Debug, Clone, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(clippy::derived_hash_with_manual_eq, reason = "it is the derived equality, only faster")]
#[serde(try_from = "Value")]
pub struct Id(Arc<str>);

impl Id {
    pub const MAX_BYTES: usize = 256;

    pub fn new(text: &str) -> Option<Self> {
        match parse_guid(text) {
            Some(guid) => Some(guid.into()),
            None => (1..=Self::MAX_BYTES).contains(&text.len()).then(|| Self(text.into())),
        }
    }

    /// Text, or a whole number, which stands for its decimal text.
    pub fn from_json(value: &Value) -> Option<Self> {
        match value {
            Value::String(text) => Self::new(text),
            Value::Number(number) if !number.is_f64() => Self::new(&number.to_string()),
            _ => None,
        }
    }

    pub fn is_guid(&self) -> bool {
        parse_guid(self).is_some()
    }

    /// Roughly the heap bytes held.
    pub fn weight(&self) -> usize {
        self.0.len() + 16
    }
}

impl PartialEq for Id {
    fn eq(&self, other: &Self) -> bool {
        same(self.as_bytes(), other.as_bytes())
    }
}

impl From<Uuid> for Id {
    fn from(guid: Uuid) -> Self {
        Self(Arc::from(&*guid.hyphenated().encode_lower(&mut Uuid::encode_buffer())))
    }
}

impl TryFrom<Value> for Id {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        Self::from_json(&value).ok_or("an id has 1 to 256 bytes, or is a whole number")
    }
}

/// Lets a map of ids be asked with text that is already in its one spelling.
impl Borrow<str> for Id {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl Deref for Id {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self)
    }
}
