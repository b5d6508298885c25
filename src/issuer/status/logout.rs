//! OpenID Connect Back-Channel Logout 1.0.

use std::sync::Arc;

use super::revoke::Revoker;
use crate::{
    issuer::{
        caller::invalid_identity,
        providers::Providers,
        store::{Receipt, Revocation, Topic},
        unix_now,
    },
    response::{Code, Refusal},
    token::{
        Jws, TokenError,
        key_sets::Admission,
        logout::{Ends, Logout},
        signing::verify_rsa,
    },
};

pub struct BackchannelLogout {
    pub providers: Arc<Providers>,
    /// The clients whose logout tokens are accepted.
    pub audiences: Vec<String>,
    pub revoker: Arc<Revoker>,
}

impl BackchannelLogout {
    /// Revokes the session, or the subject, that a provider's logout token names.
    pub async fn log_out(&self, logout_token: &str) -> Result<Receipt, Refusal> {
        let (issuer, logout) = self.verify(logout_token).await.map_err(|refusal| match refusal.code {
            Code::Unavailable => refusal,
            // The specification has 400 for every invalid token.
            _ => Refusal::new(Code::BadRequest, refusal.detail.replace("identity token", "logout token")),
        })?;
        let store = &self.revoker.store;
        // Each token is acted on once: a replay would end the sessions that began since.
        let seen = [Topic::logout_token(&issuer, &logout.id)];
        if store.marks(&seen).await?.is_marked(&seen)? {
            return Ok(store.confirm_earlier_writes().await?);
        }
        let token = Revocation::LogoutToken { issuer: issuer.clone(), jti: logout.id };
        let ended = match logout.ends {
            Ends::Subject(id) => Revocation::Subject { issuer, id },
            Ends::Session { id, subject } => {
                Revocation::Logout { issuer, session: id, subject, spares_offline_tokens: !logout.ends_offline_access }
            }
        };
        self.revoker.revoke(&[ended, token], "backchannel_logout").await
    }

    /// Also gives the provider's `iss`.
    async fn verify(&self, token: &str) -> Result<(String, Logout), Refusal> {
        let jws = Jws::parse(token).map_err(invalid_identity)?;
        let provider =
            self.providers.claimed_by(&jws.unverified).ok_or_else(|| invalid_identity(TokenError::WrongIssuer))?;
        let check =
            |keys: &_| Logout::verify(&jws, keys, Some(verify_rsa), &provider.verifier, &self.audiences, unix_now());
        let logout = provider.with_keys(&jws, Admission::ByAllowance, &check).await?;
        Ok((jws.claimed_issuer().unwrap_or_default().into(), logout))
    }
}
