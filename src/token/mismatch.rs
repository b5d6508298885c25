//! Sets what a token says beside what is configured. This is for operators: no refusal may carry it.

use serde_json::{Value, json};

use super::{Claims, TokenError, Verifier, claims::items};

/// A line for each of the named entries that a token misses by its issuer, audience or client.
/// There is none if one entry fits.
pub fn mismatches(entries: &[(&str, &Verifier)], claims: &Claims) -> Vec<String> {
    let issuer = claims.get("iss").and_then(Value::as_str);
    let trusting = Vec::from_iter(entries.iter().filter(|(_, it)| issuer.is_some_and(|issuer| it.trusts(issuer))));
    let line = |claim: &str, entry: &str, key: &str, configured: Value| {
        let (given, wanted) = (claims.get(claim), items(Some(&configured)));
        let pairs = items(given).iter().flat_map(|given| wanted.iter().map(move |wanted| (given, wanted)));
        let slip = pairs.filter_map(|(given, wanted)| slip(given.as_str()?, wanted.as_str()?)).next();
        let slip = slip.map(|it| format!("; they differ only by {it}")).unwrap_or_default();
        let given =
            given.map_or(format!("the token has no `{claim}`"), |it| format!("the token's `{claim}` is {}", quote(it)));
        format!("{given}, and tokens.{entry}.{key} is {configured}{slip}")
    };
    if trusting.is_empty() {
        return entries.iter().map(|(name, it)| line("iss", name, "issuer", json!(*it.issuer))).collect();
    }
    let client = Verifier::CLIENT_CLAIMS.into_iter().find(|name| claims.contains_key(*name)).unwrap_or("azp");
    let missed = trusting.into_iter().map(|(name, verifier)| match verifier.check_recipient(claims).err()? {
        TokenError::WrongClient => Some(line(client, name, "clients", json!(verifier.clients))),
        _ => Some(line("aud", name, "audiences", json!(verifier.audiences))),
    });
    missed.collect::<Option<_>>().unwrap_or_default()
}

/// How two values differ, where the eye would miss it.
pub fn slip(one: &str, other: &str) -> Option<&'static str> {
    let after_scheme = |text: &str| text.split_once("://").map(|(_, rest)| rest.to_owned());
    match () {
        () if one == other => None,
        () if one.trim_end_matches('/') == other.trim_end_matches('/') => Some("a final slash"),
        () if one.eq_ignore_ascii_case(other) => Some("letter case"),
        () if one.trim() == other.trim() => Some("white space"),
        () => after_scheme(one).filter(|it| Some(it) == after_scheme(other).as_ref()).map(|_| "the scheme"),
    }
}

/// Another party's value, fit for one line of a terminal or a log.
pub fn quote(value: &Value) -> String {
    format!("{:.300}", value.to_string()).replace(char::is_control, "\u{fffd}")
}
