//! Tells access tokens, ERP tokens and the rest apart.

use serde_json::Value;

use super::{Claims, parse_guid};

/// What a token is, told from its claims alone, so that none passes as another even where keys, issuer
/// and audience are shared.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TokenType {
    Identity,
    /// A login that has yet to choose a branch. Only the issuer accepts it.
    Account,
    Erp,
    /// A context token that accompanies an identity token.
    Context,
    /// A context token that stands alone in `Authorization`.
    Branch,
    /// An ID, refresh or logout token.
    Other,
}

/// Claims that usually mark another type of token, but that this provider's ordinary access tokens have too.
#[derive(Debug, Clone, Copy, Default, Hash)]
pub struct Tolerance {
    pub at_hash: bool,
    /// A `ver` such as `1` or `2.0` is the provider's version of its format, and not an ERP token's.
    pub numeric_ver: bool,
}

impl TokenType {
    /// Returns a token's type, and the names of the claims that decided it.
    pub fn of(claims: &Claims, tolerance: Tolerance) -> (Self, &'static str) {
        let has = |name: &str| claims.contains_key(name);
        let is = |name: &str, words: &[&str]| {
            claims
                .get(name)
                .and_then(Value::as_str)
                .is_some_and(|it| words.iter().any(|word| word.eq_ignore_ascii_case(it)))
        };
        let version = claims.get("ver");
        let guid_version = version.and_then(Value::as_str).and_then(parse_guid).is_some();
        let numeric = |it: &Value| {
            it.is_number() || it.as_str().is_some_and(|it| it.bytes().all(|byte| b"0123456789.".contains(&byte)))
        };
        let other_version = version.is_some_and(|it| !(tolerance.numeric_ver && numeric(it)));
        match claims.get("typ").map(|typ| typ.as_str().unwrap_or_default()) {
            _ if is("token_use", &["id", "id_token", "refresh", "refresh_token"]) => {
                (Self::Other, "its claim `token_use`")
            }
            Some("Account") => (Self::Account, "its claim `typ`"),
            Some("Branch") => (Self::Branch, "its claim `typ`"),
            Some(_) if is("typ", &["Bearer"]) => (Self::Identity, "its claim `typ`"),
            Some(_) => (Self::Other, "its claim `typ`"),
            None if has("events") => (Self::Other, "its claim `events`"),
            None if has("at_hash") && !tolerance.at_hash => (Self::Other, "its claim `at_hash`"),
            None if guid_version || other_version && (has("branches") || has("modules")) => {
                (Self::Erp, "its claim `ver`")
            }
            None if has("companyId") && has("branchId") && has("modules") => (Self::Context, "its claim `companyId`"),
            None => (Self::Identity, "the lack of a claim `ver` or `companyId`"),
        }
    }
}
