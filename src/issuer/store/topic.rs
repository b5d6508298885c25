//! The things that can be revoked, or can change.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{
    status::{protocol::IdentityRef, token_id_topic},
    token::{Id, signing::fingerprint},
};

/// What is escaped in a tenant's id that other text follows.
const TENANT: &AsciiSet = &CONTROLS.add(b'%').add(b':');

/// A fixed word comes first and a caller's text last, so that no id can name another kind of topic. Before that
/// word may come a scope, `in:TENANT:` or `from:PROVIDER:`. A topic with no scope counts in every one.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Topic(pub(super) String);

impl Topic {
    /// The user's ERP and context tokens.
    pub fn user(id: &Id) -> Self {
        Self(format!("user:{id}"))
    }

    /// The tenant's ERP and context tokens.
    pub fn tenant(id: &Id) -> Self {
        Self(format!("tenant:{id}"))
    }

    /// The same user's or tenant's local logins and providers' tokens.
    pub fn identities(&self) -> Self {
        self.under("identity")
    }

    /// The same user's or tenant's local logins alone.
    pub(super) fn logins(&self) -> Self {
        self.under("logins")
    }

    /// The same user's or tenant's API keys, which outlive a change of roles or of password.
    pub fn api_keys(&self) -> Self {
        self.under("api-keys")
    }

    /// Marked when another program deletes this user's ERP record, which leaves no other trace.
    pub(super) fn deletion(&self) -> Self {
        self.under("deleted")
    }

    /// The same subject's tokens that name no session.
    pub(super) fn sessionless(&self) -> Self {
        self.under("sessionless")
    }

    /// The same topic about a user, in one tenant alone.
    pub fn in_tenant(&self, tenant: &Id) -> Self {
        self.under(&format!("in:{}", utf8_percent_encode(tenant, TENANT)))
    }

    /// The same session, device or token id, at the provider with this `iss` alone.
    pub fn at_provider(&self, issuer: &str) -> Self {
        self.under(&format!("from:{}", provider(issuer)))
    }

    /// `topics`, and each again in the scope that its kind can have. A subject among them shows the provider.
    pub(super) fn in_every_scope(mut topics: Vec<Self>, tenant: Option<&Id>, issuer: Option<&str>) -> Vec<Self> {
        let of_subject =
            || topics.iter().find_map(|it| Some(it.0.strip_prefix("subject:")?.split_once(':')?.0.to_owned()));
        let provider = issuer.map(provider).or_else(of_subject);
        let scoped =
            Vec::from_iter(topics.iter().filter_map(|topic| match topic.0.split(':').collect::<Vec<_>>()[..] {
                ["session" | "browser-logout" | "device" | "jti", ..] => {
                    Some(topic.under(&format!("from:{}", provider.as_ref()?)))
                }
                ["user", ..] | ["identity" | "logins" | "api-keys" | "deleted", "user", ..] => {
                    Some(topic.in_tenant(tenant?))
                }
                _ => None,
            }));
        topics.extend(scoped);
        topics
    }

    /// Without its scope.
    fn bare(&self) -> &str {
        let scoped = self.0.strip_prefix("in:").or_else(|| self.0.strip_prefix("from:"));
        scoped.and_then(|it| it.split_once(':')).map_or(&self.0, |(_, bare)| bare)
    }

    pub(super) fn has_scope(&self) -> bool {
        self.bare().len() != self.0.len()
    }

    fn under(&self, word: &str) -> Self {
        Self(format!("{word}:{}", self.0))
    }

    pub fn jti(id: &str) -> Self {
        Self(format!("jti:{id}"))
    }

    pub fn session(id: &Id) -> Self {
        Self(format!("session:{id}"))
    }

    /// Marked after the session, when only the browser logged out of it and its offline tokens live on.
    pub fn browser_logout(session: &Id) -> Self {
        Self(format!("browser-logout:{session}"))
    }

    pub(super) fn device(id: &Id) -> Self {
        Self(format!("device:{id}"))
    }

    /// An identity provider's own name for a user.
    pub(super) fn subject(issuer: &str, id: &Id) -> Self {
        Self(format!("subject:{}:{id}", provider(issuer)))
    }

    pub(super) fn subject_of(token: &IdentityRef) -> Self {
        Self::subject(&token.issuer, token.subject.as_ref().unwrap_or(&token.user))
    }

    /// A grant's ties: besides its user and tenant, what it dies with if it is exchanged for `token`.
    pub fn ties_of(token: &IdentityRef) -> Vec<Self> {
        let subject = Self::subject_of(token);
        let session = token.session.as_ref().map_or_else(|| subject.sessionless(), Self::session);
        [session].into_iter().chain(token.device.as_ref().map(Self::device)).chain([subject]).collect()
    }

    /// A logout token that has been acted on.
    pub fn logout(issuer: &str, jti: &str) -> Self {
        Self(format!("logout:{}:{}", provider(issuer), fingerprint(jti)))
    }

    /// Whether its mark is compared with the `iat` of identity tokens.
    pub(super) fn is_dated(&self) -> bool {
        ["identity:", "subject:", "sessionless:", "api-keys:"].iter().any(|word| self.bare().starts_with(word))
    }

    pub fn token_id(&self) -> Option<&str> {
        self.bare().strip_prefix("jti:")
    }

    /// The form that filters see. It is short, since every answer lists several, and it reveals no id.
    pub fn wire_hash(&self) -> String {
        // Filters work out a token id's for themselves.
        self.token_id().map_or_else(|| format!("{:.8}", fingerprint(&self.0)), token_id_topic)
    }
}

fn provider(issuer: &str) -> String {
    format!("{:.11}", fingerprint(issuer))
}

/// A list in the directory that issuers keep a copy of. Announcing one has them read it again.
#[derive(Clone, Copy)]
pub enum List {
    /// With their keys.
    Tenants,
    ApiKeys,
}

impl List {
    pub fn topic(self) -> Topic {
        Topic(match self {
            Self::Tenants => "tenants".into(),
            Self::ApiKeys => "api-keys".into(),
        })
    }
}
