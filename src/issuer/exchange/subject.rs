//! For whom a token is issued, and on what authority.

use serde_json::Value;

use crate::{
    issuer::{
        caller::{Caller, CredentialKind},
        store::Topic,
        user::User,
    },
    response::Refusal,
    status::protocol::IdentityRef,
    token::Id,
};

/// The user that a new token is for.
pub struct Subject<'a> {
    pub user: User,
    pub session: Option<&'a Id>,
    pub authenticated_by: Authentication<'a>,
    /// The claims that say how and when the user signed in. A branch token carries them on.
    pub sign_in: Value,
}

/// How the user authenticated. The exchange checks that this has not been revoked.
#[derive(Clone, Copy)]
pub enum Authentication<'a> {
    Bearer(&'a Caller),
    /// The refresh token of this local login.
    RefreshToken(&'a IdentityRef),
    /// A new local login. It is recorded after its tokens are made, and checked for revocation then.
    Password,
}

impl<'a> Subject<'a> {
    pub fn of(caller: &'a Caller) -> Result<Self, Refusal> {
        let session = caller.token.profile().session.as_ref();
        let sign_in =
            Value::from_iter(["acr", "amr", "auth_time"].map(|name| (name, caller.claims.get(name).cloned())));
        Ok(Self { user: caller.user()?, session, sign_in, authenticated_by: Authentication::Bearer(caller) })
    }

    pub(super) fn caller(&self) -> Option<&'a Caller> {
        if let Authentication::Bearer(caller) = self.authenticated_by { Some(caller) } else { None }
    }

    /// The topics, besides its user and tenant, whose revocation also revokes the new token.
    pub(super) fn ties(&self) -> Vec<Topic> {
        let Some(Caller { identity, kind, .. }) = self.caller() else {
            return Vec::from_iter(self.session.map(Topic::session));
        };
        match (kind, &identity.jti) {
            (CredentialKind::ApiKey, Some(key)) => vec![Topic::jti(key)],
            _ => Topic::ties_of(identity),
        }
    }
}
