//! Loads `headers`, and checks that no service could take one header's name for another's.

use super::{
    claims::index_of,
    file::{FilterConfig, HeaderEntry},
};
use crate::{
    policy::{
        ExtraReads, Field, TokenSource,
        request::{TENANT_HEADER, name::alike},
        rule::GrantsFrom,
        trusted_headers::{
            HeaderRole, REQUEST_ID_HEADER, ROUTE_HEADER, RULE_HEADER, TrustedHeaders, USUAL, UnverifiedBranch,
        },
    },
    settings::{ConfigError, ensure},
    token::TokenKind,
};

const GRANT_HEADERS: [&str; 2] = ["x-erp-token", "x-access-context"];

pub fn load_headers(
    config: &FilterConfig,
    sources: &[TokenSource],
    reads: ExtraReads,
    kept: &[String],
) -> Result<TrustedHeaders, ConfigError> {
    let FilterConfig { keep_unverified_branch, .. } = *config;
    let mut ours =
        TrustedHeaders::new(if keep_unverified_branch { UnverifiedBranch::Keep } else { UnverifiedBranch::Remove });
    ours.watch(TENANT_HEADER, HeaderRole::Tenant);
    ours.watch(RULE_HEADER, if reads.route_metadata { HeaderRole::Rule } else { HeaderRole::Unused });
    if reads.route_name {
        ours.watch(ROUTE_HEADER, HeaderRole::Route);
    }
    for (field, name) in USUAL.iter().filter(|(field, _)| !config.headers.contains_key(field)) {
        ours.watch(name, HeaderRole::Sent(*field));
    }
    for (field, name) in &config.headers {
        let place = format!("headers.{field}");
        ensure(!matches!(name, Some(HeaderEntry::Switch(true))), &place, "expected a header's name, or false")?;
        let Some(HeaderEntry::Name(name)) = name else { continue };
        let name = name.to_ascii_lowercase();
        check_name(&name, &place)?;
        ensure(name != REQUEST_ID_HEADER || *field == Field::RequestId, &place, "this header is Envoy's")?;
        ensure(ours.watch(&name, HeaderRole::Sent(*field)), &place, "another field has this header")?;
    }
    for (_, name) in USUAL {
        ours.watch(name, HeaderRole::Unused);
    }
    for (name, path) in &config.claim_headers {
        let (place, name) = (format!("claim_headers.{name}"), name.to_ascii_lowercase());
        check_name(&name, &place)?;
        ensure(name != REQUEST_ID_HEADER && name != "cookie", &place, "this header has another job")?;
        ensure(
            ours.watch(&name, HeaderRole::Claim(index_of(kept, path, &place)?)),
            &place,
            "another trusted header has this name",
        )?;
    }
    for (index, TokenSource { name, header, forward, .. }) in sources.iter().enumerate() {
        let place = format!("tokens.{name}.header");
        ensure(!ours.is_reserved(header.as_bytes()), &place, "a trusted header has this name")?;
        let shared = sources.iter().take(index).any(|it| it.header == *header);
        let is_grant = sources.iter().filter(|it| it.header == *header).all(|it| it.kind != TokenKind::Identity);
        let clear = shared || ours.watch(header, HeaderRole::Token { forward: *forward, is_grant });
        ensure(clear, &place, "a service could take this for another token's header")?;
    }
    let rules_sources = config.rules.iter().filter_map(|rule| rule.grants);
    if rules_sources.chain([config.grants]).any(|source| source == GrantsFrom::Directory) {
        // A service may still read these, although no entry of `tokens` names them.
        for name in GRANT_HEADERS {
            ours.watch(name, HeaderRole::Token { forward: true, is_grant: true });
        }
    }
    Ok(ours)
}

pub fn check_name(name: &str, place: &str) -> Result<(), ConfigError> {
    let plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    ensure(plain, place, "a header's name is letters, digits, - and _")?;
    let framing = ["host", "connection", "content-length", "content-type", "transfer-encoding", "te", "upgrade"];
    let taken =
        framing.contains(&name) || [TENANT_HEADER, RULE_HEADER].iter().any(|it| alike(it.as_bytes(), name.as_bytes()));
    ensure(!taken, place, "this header has another job")
}
