//! What can be revoked, and the marks that each revocation leaves.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Key, List, Store, StoreError, Topic, confirm::Written, script};
use crate::{
    issuer::{config::IdScope, unix_now, user::User},
    token::Id,
};

/// How long the store remembers that an entry of the outbox was sent.
const SENT_SECONDS: u64 = 86_400;

/// The outbox stores these as JSON, so a released name never changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revocation {
    User {
        user: User,
        scope: Scope,
    },
    /// As an operator names one: in the tenant that is given, or else in all.
    UserId {
        id: Id,
        tenant: Option<Id>,
        scope: Scope,
    },
    Tenant {
        id: Id,
        scope: Scope,
    },
    /// A user's grants and identity tokens, except those of one local login.
    OtherLogins {
        user: User,
        session: Id,
    },
    Jti(Issued<String>),
    ApiKey(Id),
    Session(Issued<Id>),
    Device(Issued<Id>),
    /// The tokens that a provider has issued to its `sub`.
    Subject {
        issuer: String,
        id: Id,
    },
    /// A provider's logout from one session.
    Logout {
        issuer: String,
        session: Id,
        subject: Option<Id>,
        spares_offline_tokens: bool,
    },
    /// A logout token, so that it is acted on once.
    LogoutToken {
        issuer: String,
        jti: String,
    },
}

/// An id that a provider made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Issued<T> {
    /// Its `iss`. `None` stands for every provider.
    pub provider: Option<String>,
    pub id: T,
}

/// How much of a user's or a tenant's access a revocation ends. Each includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// ERP and context tokens. Their holders can exchange their identity tokens for new ones.
    Grants,
    Logins,
    /// Where `login` is set, providers' tokens too.
    SignIns,
    ApiKeys,
    /// Providers' tokens in any case.
    Identity,
}

impl Revocation {
    /// The user whom it is about, and the tenant to which it is confined.
    pub fn user(&self, id_scope: IdScope) -> Option<(&Id, Option<&Id>)> {
        match self {
            Self::User { user, .. } | Self::OtherLogins { user, .. } => {
                Some((&user.id, (id_scope == IdScope::Tenant).then_some(&user.tenant)))
            }
            Self::UserId { id, tenant, .. } => Some((id, tenant.as_ref())),
            _ => None,
        }
    }

    /// `has_logins` is whether this issuer signs users in. The order is that of the stamps.
    pub(super) fn marks(&self, has_logins: bool, id_scope: IdScope) -> Vec<Topic> {
        let reaching = |owner: Topic, scope: Scope| {
            let identities = match scope {
                Scope::Grants => None,
                Scope::Logins => Some(owner.logins()),
                // Logins may be turned on again, and must find that they have ended.
                Scope::SignIns | Scope::ApiKeys if !has_logins => Some(owner.logins()),
                _ => Some(owner.identities()),
            };
            [identities, (scope >= Scope::ApiKeys).then(|| owner.api_keys()), Some(owner)].into_iter().flatten()
        };
        let of_user = |scope| {
            let Some((id, tenant)) = self.user(id_scope) else { return Vec::new() };
            reaching(Topic::user(id), scope)
                .map(|it| tenant.map_or(it.clone(), |tenant| it.in_tenant(tenant)))
                .collect()
        };
        let at = |provider: Option<&String>, topic: Topic| provider.map_or(topic.clone(), |it| topic.at_provider(it));
        match self {
            Self::User { scope, .. } | Self::UserId { scope, .. } => of_user(*scope),
            Self::OtherLogins { .. } => of_user(Scope::SignIns),
            Self::Tenant { id, scope } => reaching(Topic::tenant(id), *scope).collect(),
            // Ours are lower-case GUIDs, however the operator spells them. Another issuer's may be anything.
            Self::Jti(Issued { provider, id }) => {
                let guid = Id::new(id).filter(|it| **it != **id);
                guid.as_deref().into_iter().chain([&**id]).map(|it| at(provider.as_ref(), Topic::jti(it))).collect()
            }
            Self::ApiKey(id) => vec![Topic::jti(id)],
            Self::Session(it) => vec![at(it.provider.as_ref(), Topic::session(&it.id))],
            Self::Device(it) => vec![at(it.provider.as_ref(), Topic::device(&it.id))],
            Self::Subject { issuer, id } => vec![Topic::subject(issuer, id)],
            Self::Logout { issuer, session, subject, spares_offline_tokens } => {
                let [ended, logged_out] = logout_topics(issuer, session, id_scope);
                // Some providers put `sid` in the logout token and not in access tokens.
                let sessionless = subject.as_ref().map(|it| Topic::subject(issuer, it).sessionless());
                [Some(ended), spares_offline_tokens.then_some(logged_out), sessionless].into_iter().flatten().collect()
            }
            Self::LogoutToken { issuer, jti } => vec![Topic::logout(issuer, jti)],
        }
    }
}

fn logout_topics(issuer: &str, session: &Id, id_scope: IdScope) -> [Topic; 2] {
    let topics = [Topic::session(session), Topic::browser_logout(session)];
    if id_scope == IdScope::Tenant { topics.map(|it| it.at_provider(issuer)) } else { topics }
}

impl Store {
    /// Only the `Revoker` calls this. With an `entry` of the outbox that was sent before, it writes nothing and
    /// gives false.
    pub async fn write_marks(
        &self,
        revocations: &[Revocation],
        entry: Option<&str>,
    ) -> Result<(bool, Written), StoreError> {
        let mut call = self.call(script!("revoke"));
        let (mut topics, mut records, mut spared) = (Vec::new(), Vec::new(), None);
        for revocation in revocations {
            topics.extend(revocation.marks(self.judge.login_issuer.is_some(), self.id_scope));
            // Other programs, and older issuers, read no mark for this record.
            if let Some((id, tenant)) = revocation.user(self.id_scope) {
                records.push(json!({"key": call.key(&Key::ErpRecord(id.clone())), "tenant": tenant.map_or(json!(false), |it| json!(it))}));
            }
            if let Revocation::OtherLogins { user, session } = revocation {
                let ended_by = call.mark_keys(login_topics(user));
                spared = Some(json!({"key": call.key(&Key::Login(session.clone())), "ended_by": ended_by}));
            }
        }
        let marks = Vec::from_iter(topics.iter().map(|topic| call.mark(topic)));
        let once = entry.map(|it| json!({"key": call.named(self.keys.sent(it)), "seconds": SENT_SECONDS}));
        self.write(&call.with(json!({
            "marks": marks, "records": records, "spared_login": spared, "once": once, "has_scopes": topics.iter().any(Topic::has_scope),
            "seconds": self.judge.revocation_ttl, "issuer_time": unix_now(),
        })))
        .await
    }

    /// Whether a provider's session was ended by something other than a browser's logout.
    pub async fn has_ended_for_good(&self, issuer: &str, session: &Id) -> Result<bool, StoreError> {
        let topics = logout_topics(issuer, session, self.id_scope);
        let ([ended, logged_out], marks) = (&topics, self.marks(&topics).await?);
        Ok(marks.mark(ended)? > marks.mark(logged_out)?)
    }

    /// Has every issuer read a list again, and every filter drop the answers that rest on it.
    pub async fn announce(&self, list: List) -> Result<(), StoreError> {
        let mut call = self.call(script!("revoke"));
        let args = json!({"marks": [call.mark(&list.topic())], "records": [], "seconds": self.judge.revocation_ttl});
        self.commands.script(&call.with(args)).await
    }

    /// The stamp of the list's last announcement.
    pub async fn version_of(&self, list: List) -> Result<Option<u64>, StoreError> {
        self.marks(&[list.topic()]).await?.mark(&list.topic())
    }
}

/// The marks that end a user's local logins.
pub(super) fn login_topics(user: &User) -> Vec<Topic> {
    let owners = [Topic::user(&user.id), Topic::tenant(&user.tenant)];
    Topic::in_every_scope(
        owners.iter().flat_map(|it| [it.identities(), it.logins()]).collect(),
        Some(&user.tenant),
        None,
    )
}
