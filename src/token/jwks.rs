//! A JSON Web Key Set, as a provider publishes it.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::VerifyingKey;

const MAX_BYTES: usize = 512 << 10;
const MAX_KEYS: usize = 100;
/// The least time between two fetches, however many unknown `kid`s arrive.
pub const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// Some providers' firewalls refuse a request that has no `User-Agent`.
pub const USER_AGENT: &str = concat!("erp-authz/", env!("CARGO_PKG_VERSION"));

#[derive(Default)]
pub struct Jwks {
    pub keys: Vec<VerifyingKey>,
    /// The `kid` of each key that cannot check signatures, and why.
    pub unusable: Vec<(String, String)>,
    /// Whether an unusable key was meant for signatures, as opposed to being marked for encryption.
    has_broken_keys: bool,
}

impl Jwks {
    /// What an operator should be told of the set, if anything.
    pub fn complaint(&self) -> Option<String> {
        let reasons = self
            .unusable
            .iter()
            .take(5)
            .map(|(kid, why)| format!("key `{:.80}`: {why}", kid.escape_debug().to_string()));
        let reasons = Vec::from_iter(reasons).join("; ");
        match self.keys.as_slice() {
            [] if reasons.is_empty() => Some("has no usable key: it is empty".into()),
            [] => Some(format!("has no usable key: {reasons}")),
            _ => self.has_broken_keys.then(|| format!("has keys that cannot be used: {reasons}")),
        }
    }
}

/// Says what a wrong address has given in place of a key set.
fn what_else(body: &[u8]) -> &'static str {
    if body.trim_ascii_start().starts_with(b"<") {
        "it is not a JWKS, but HTML or XML"
    } else if String::from_utf8_lossy(body).contains("\"jwks_uri\"") {
        "it is not a JWKS, but a discovery document; use its `jwks_uri`"
    } else {
        "it is not a JWKS"
    }
}

/// Unpacks gzip (RFC 1952). Returns `None` if `body` is not gzip, or unpacks to more than the limit. A whole gzip
/// library would add much to the filter's size.
fn gunzip(body: &[u8]) -> Option<Vec<u8>> {
    let (&[0x1f, 0x8b, 8, flags, ..], mut rest) = body.split_first_chunk::<10>()? else { return None };
    if flags & 4 != 0 {
        let (length, extra) = rest.split_first_chunk()?;
        rest = extra.get(u16::from_le_bytes(*length).into()..)?;
    }
    // The header may hold a file name and a comment, which are skipped.
    for _ in 0..(flags & 0b1_1000).count_ones() {
        rest = rest.splitn(2, |byte| *byte == 0).nth(1)?;
    }
    miniz_oxide::inflate::decompress_to_vec_with_limit(rest.get(usize::from(flags & 2)..)?, MAX_BYTES).ok()
}

pub fn parse(body: &[u8]) -> Result<Jwks, &'static str> {
    #[derive(Deserialize)]
    struct KeyList {
        keys: Vec<Value>,
    }

    // Some servers keep the set compressed, whatever they are asked for.
    let inflated = gunzip(body);
    let body = inflated.as_deref().unwrap_or(body);
    if body.len() > MAX_BYTES {
        return Err("it is larger than 512 KB");
    }
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let KeyList { keys } = serde_json::from_slice(body).map_err(|_| what_else(body))?;
    if keys.len() > MAX_KEYS {
        return Err("it has more than 100 keys");
    }
    let mut jwks = Jwks::default();
    for jwk in keys {
        match VerifyingKey::all_from_jwk(&jwk) {
            Ok(keys) => jwks.keys.extend(keys),
            Err(why) => {
                jwks.has_broken_keys |= !VerifyingKey::is_for_encryption(&jwk);
                jwks.unusable.push((jwk.get("kid").and_then(Value::as_str).unwrap_or_default().into(), why));
            }
        }
    }
    Ok(jwks)
}
