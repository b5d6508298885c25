//! Loads `tokens`.

use std::collections::BTreeMap;

use super::{check_label, headers::check_name};
use crate::{
    policy::{JwksAddress, SourceKeys, TokenSource, tokens::source::SourceId},
    settings::{ConfigError, Reveal, ensure},
    token::{KeySource, Modules, TokenEntry, TokenKind, Verifier},
};

pub fn load_source(
    (name, entry): (&str, &TokenEntry),
    all: &BTreeMap<String, TokenEntry>,
    (modules, kept): (&Modules, &[String]),
    earlier: &[TokenSource],
    reveal: Reveal,
    warnings: &mut Vec<ConfigError>,
) -> Result<TokenSource, ConfigError> {
    check_label(name, "")?;
    ensure(entry.introspection.is_none(), "introspection", "this belongs in the issuer's configuration")?;
    let keys = match entry.key_source(reveal, warnings)? {
        KeySource::Fixed(keys) => SourceKeys::Fixed(keys),
        KeySource::Jwks(jwks) => {
            let cluster = jwks.cluster.as_deref().unwrap_or_default();
            ensure(!cluster.is_empty(), "jwks", "the key `cluster` is required")?;
            let address = JwksAddress {
                cluster: cluster.into(),
                uri: jwks.uri.as_str().into(),
                timeout: jwks.timeout.0,
                realm: None,
            };
            SourceKeys::Jwks { address, refresh: jwks.refresh.0 }
        }
        KeySource::Remote => SourceKeys::Remote,
        KeySource::Unstated => return Err(ConfigError::new("", "give `keys`, `jwks` or `remote: true`")),
    };
    let (header, forward) = (entry.header(), entry.forward.unwrap_or(true));
    check_name(&header, "header")?;
    let agreed = earlier.iter().all(|other| other.header != header || other.forward == forward);
    ensure(agreed, "forward", "entries that share a header must agree on this")?;
    for (key, name) in [("query", &entry.query), ("cookie", &entry.cookie)] {
        let is_plain = |it: &String| {
            !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        ensure(name.as_ref().is_none_or(is_plain), key, "a name is letters, digits, -, _ and .")?;
    }
    let mut verifier = Verifier::new(entry, modules)?;
    // If ERP tokens have the same issuer, a numeric `ver` may mark one of them, so it is not tolerated.
    verifier.tolerance.numeric_ver &=
        !all.values().any(|other| other.kind == TokenKind::Erp && other.issuer == entry.issuer);
    if verifier.says_who() {
        verifier.kept = kept.into();
    }
    let source = TokenSource {
        id: SourceId::of(&verifier, &keys),
        name: name.into(),
        kind: entry.kind,
        header,
        query: entry.query.clone(),
        cookie: entry.cookie.clone(),
        forward,
        verifier,
        keys,
    };
    let twin = |other: &TokenSource| other.is_remote() && other.verifier.is_twin_of(&source.verifier);
    ensure(!source.is_remote() || !earlier.iter().any(twin), "issuer", "another remote entry has this issuer")?;
    Ok(source)
}
