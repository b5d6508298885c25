//! What can be revoked, and the marks that each revocation leaves.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Key, List, Store, StoreError, Topic, confirm::Written, script};
use crate::{issuer::unix_now, token::Id};

/// How long the store remembers that an entry of the outbox was sent.
const SENT_SECONDS: u64 = 86_400;

/// The outbox stores these as JSON, so a released name never changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revocation {
    User {
        id: Id,
        scope: Scope,
    },
    Tenant {
        id: Id,
        scope: Scope,
    },
    /// A user's grants and identity tokens, except those of one local login.
    OtherLogins {
        user: Id,
        tenant: Id,
        session: Id,
    },
    Jti(String),
    ApiKey(Id),
    Session(Id),
    Device(Id),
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
    /// `has_logins` is whether this issuer signs users in. The order is that of the stamps.
    pub(super) fn marks(&self, has_logins: bool) -> Vec<Topic> {
        let scoped = |owner: Topic, scope: Scope| {
            let identities = match scope {
                Scope::Grants => None,
                Scope::Logins => Some(owner.logins()),
                // Logins may be turned on again, and must find that they have ended.
                Scope::SignIns | Scope::ApiKeys if !has_logins => Some(owner.logins()),
                _ => Some(owner.identities()),
            };
            [identities, (scope >= Scope::ApiKeys).then(|| owner.api_keys()), Some(owner)]
                .into_iter()
                .flatten()
                .collect()
        };
        match self {
            Self::User { id, scope } => scoped(Topic::user(id), *scope),
            Self::Tenant { id, scope } => scoped(Topic::tenant(id), *scope),
            Self::OtherLogins { user, .. } => scoped(Topic::user(user), Scope::SignIns),
            // Ours are lower-case GUIDs, however the operator spells them. Another issuer's may be anything.
            Self::Jti(jti) => {
                Id::new(jti).filter(|it| **it != **jti).as_deref().into_iter().chain([&**jti]).map(Topic::jti).collect()
            }
            Self::ApiKey(id) => vec![Topic::jti(id)],
            Self::Session(id) => vec![Topic::session(id)],
            Self::Device(id) => vec![Topic::device(id)],
            Self::Subject { issuer, id } => vec![Topic::subject(issuer, id)],
            Self::Logout { issuer, session, subject, spares_offline_tokens } => {
                let mut marks = vec![Topic::session(session)];
                marks.extend(spares_offline_tokens.then(|| Topic::browser_logout(session)));
                // Some providers put `sid` in the logout token and not in access tokens.
                marks.extend(subject.as_ref().map(|it| Topic::subject(issuer, it).sessionless()));
                marks
            }
            Self::LogoutToken { issuer, jti } => vec![Topic::logout(issuer, jti)],
        }
    }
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
        let (mut marks, mut records, mut spared) = (Vec::new(), Vec::new(), None);
        for revocation in revocations {
            marks.extend(revocation.marks(self.judge.login_issuer.is_some()).iter().map(|topic| call.mark(topic)));
            if let Revocation::User { id, .. } | Revocation::OtherLogins { user: id, .. } = revocation {
                records.push(call.key(&Key::ErpRecord(id.clone())));
            }
            if let Revocation::OtherLogins { user, tenant, session } = revocation {
                let ended_by = call.mark_keys(login_topics(user, tenant));
                spared = Some(json!({"key": call.key(&Key::Login(session.clone())), "ended_by": ended_by}));
            }
        }
        let once = entry.map(|it| json!({"key": call.named(self.keys.sent(it)), "seconds": SENT_SECONDS}));
        self.write(&call.with(json!({
            "marks": marks, "records": records, "spared_login": spared, "once": once,
            "seconds": self.judge.revocation_ttl, "issuer_time": unix_now(),
        })))
        .await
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
pub(super) fn login_topics(user: &Id, tenant: &Id) -> impl Iterator<Item = Topic> + use<> {
    [Topic::user(user), Topic::tenant(tenant)].into_iter().flat_map(|it| [it.identities(), it.logins()])
}
