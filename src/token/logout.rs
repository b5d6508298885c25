//! Logout tokens, validated as section 2.6 of OpenID Connect Back-Channel Logout 1.0 says.

use serde_json::Value;

use super::{HostRsa, Id, Jws, TokenError, Verifier, VerifyingKey, claims};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// How many seconds a logout token lasts if it has no `exp`, which older providers leave out.
const LIFETIME: u64 = 120;

pub enum Ends {
    Session { id: Id, subject: Option<Id> },
    Subject(Id),
}

pub struct Logout {
    pub id: String,
    pub ends: Ends,
    /// Keycloak says so when the session's offline tokens end too.
    pub ends_offline_access: bool,
}

impl Logout {
    pub fn verify(
        jws: &Jws,
        keys: &[VerifyingKey],
        host: Option<HostRsa>,
        provider: &Verifier,
        audiences: &[String],
        now: u64,
    ) -> Result<Self, TokenError> {
        let typed = |typ: &str| {
            ["jwt", "application/jwt", "logout+jwt", "application/logout+jwt"]
                .iter()
                .any(|it| it.eq_ignore_ascii_case(typ))
        };
        let token = jws.signed_by(keys, host)?;
        if !jws.claimed_issuer().is_some_and(|issuer| provider.trusts(issuer)) {
            return Err(TokenError::WrongIssuer);
        }
        if !claims::texts(token, "aud")?.iter().any(|aud| audiences.contains(aud)) {
            return Err(TokenError::WrongAudience);
        }
        let event = token.get("events").and_then(|events| events.get(EVENT));
        if !jws.header_text("typ").is_none_or(typed)
            || !event.is_some_and(Value::is_object)
            || token.contains_key("nonce")
        {
            return Err(TokenError::WrongKind);
        }
        let missing = |name| TokenError::claim(name, "is missing");
        let from = claims::time(token, "iat")?.ok_or_else(|| missing("iat"))?;
        let at = claims::time(token, "exp")?.unwrap_or(from.saturating_add(LIFETIME));
        if from > now.saturating_add(provider.skew) {
            return Err(TokenError::NotYetValid { from, now });
        }
        if now >= at.saturating_add(provider.skew) {
            return Err(TokenError::Expired { at, now });
        }
        let ends = match (claims::id(token, "sid")?, claims::id(token, "sub")?) {
            (Some(id), subject) => Some(Ends::Session { id, subject }),
            (None, subject) => subject.map(Ends::Subject),
        };
        Ok(Self {
            id: claims::text(token, "jti")?.ok_or_else(|| missing("jti"))?.into(),
            ends_offline_access: token
                .get("events")
                .and_then(|it| it.get("revoke_offline_access"))
                .is_some_and(|it| it == true),
            ends: ends.ok_or_else(|| TokenError::claim("sid", "is missing, and so is `sub`"))?,
        })
    }
}
