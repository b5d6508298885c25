//! Local logins and their refresh tokens, which are stored only as hashes.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::tokens::{Checkpoint, Issuance};
use crate::{
    issuer::{
        store::{Holding, Key, Owner, Receipt, Scopes, Store, StoreError, Topic, Withdrawal, script},
        user::User,
    },
    token::Id,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LoginRecord {
    #[serde(flatten)]
    pub issuance: Issuance,
    /// The `iss` of the deployment that made it. An older issuer's record does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// The fingerprint of the one refresh token that has not been used.
    pub refresh: String,
    /// The fingerprints of a refresh token and of the one made to follow it, with a space between.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<String>,
    /// The branch last chosen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub branch: Option<Id>,
    /// When the user signed in, in seconds. An older issuer's record does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auth_time: Option<u64>,
    #[serde(default)]
    pub with_code: bool,
}

/// A refresh token that was replaced.
pub struct Rotation {
    pub receipt: Receipt,
    pub withdrawals: Vec<Withdrawal>,
}

impl LoginRecord {
    /// Another deployment that was given the same Redis may have a user with the same id.
    pub fn is_from(&self, issuer: &str) -> bool {
        self.issuer.as_ref().is_none_or(|its| its == issuer)
    }

    /// How and when the user signed in, in the words of OpenID Connect and RFC 8176.
    pub fn sign_in_claims(&self) -> serde_json::Value {
        let (acr, amr) = if self.with_code { ("mfa", json!(["pwd", "otp", "mfa"])) } else { ("pwd", json!(["pwd"])) };
        json!({"acr": acr, "amr": amr, "auth_time": self.auth_time})
    }

    /// Whether `fingerprint` was made to follow the current refresh token, by a rotation that never arrived.
    pub fn is_successor(&self, fingerprint: &str) -> bool {
        self.successor.as_ref().and_then(|it| it.split_once(' ')) == Some((&self.refresh, fingerprint))
    }
}

/// A mark on one of these ends the user's local logins.
pub fn login_topics(user: &User) -> Vec<Topic> {
    let mut topics = vec![Topic::Everyone];
    for owner in [Owner::user(&user.id), Owner::tenant(&user.tenant)] {
        topics.extend([owner.topic(Holding::Identities), owner.topic(Holding::Logins)]);
    }
    Scopes::of_tenant(&user.tenant).widen(topics)
}

impl Store {
    /// False if the user's identity tokens were revoked while the password was checked.
    pub async fn record_login(
        &self,
        checkpoint: &Checkpoint,
        session: &Id,
        login: &LoginRecord,
        family: &str,
        seconds: u64,
    ) -> Result<bool, StoreError> {
        let records = [
            (Key::Login(session.clone()), json!(login).to_string()),
            (Key::Refresh(family.into()), session.to_string()),
        ];
        self.record(checkpoint, &records, seconds, login_topics(&login.issuance.user)).await
    }

    /// The login, revoked or not, that a family of refresh tokens belongs to.
    pub async fn login_of(&self, family: &str) -> Result<Option<(Id, LoginRecord)>, StoreError> {
        let snapshot = self.read(&[], |read| {
            let login = read.session_of(family).ok().flatten().cloned().map(Key::Login);
            [Key::Refresh(family.into())].into_iter().chain(login).collect()
        });
        let snapshot = snapshot.await?;
        let Some(session) = snapshot.session_of(family)? else { return Ok(None) };
        let is_ours = |login: &&LoginRecord| self.judge.login_issuer.as_ref().is_some_and(|it| login.is_from(it));
        Ok(snapshot.login(session)?.filter(is_ours).map(|login| (session.clone(), login.clone())))
    }

    /// Makes `new` good whether or not the rotation to it arrives. False if `old` is no longer the login's token.
    pub async fn name_successor(&self, session: &Id, old: &str, new: &str) -> Result<bool, StoreError> {
        self.set_login_field(session, Some(old), "successor", &format!("{old} {new}")).await
    }

    /// False if the login is gone.
    pub async fn choose_branch(&self, session: &Id, branch: &Id) -> Result<bool, StoreError> {
        self.set_login_field(session, None, "branch", branch).await
    }

    async fn set_login_field(
        &self,
        session: &Id,
        expected: Option<&str>,
        field: &str,
        value: &str,
    ) -> Result<bool, StoreError> {
        let mut call = self.call(script!("login"));
        let key = call.key(&Key::Login(session.clone()));
        self.run_checked(&call.with(json!({"key": key, "expected": expected, "field": field, "value": value}))).await
    }

    /// `None` if `old` is no longer the login's refresh token. A rotation whose receipt refuses is undone.
    pub async fn rotate_refresh(
        &self,
        session: &Id,
        family: &str,
        old: &str,
        new: &str,
        seconds: u64,
    ) -> Result<Option<Rotation>, StoreError> {
        let rotate = |old: &str, new: &str| {
            let mut call = self.call(script!("rotate"));
            let args = json!({
                "key": call.key(&Key::Login(session.clone())), "family": call.key(&Key::Refresh(family.into())),
                "session": session, "old": old, "new": new, "seconds": seconds,
                "topic": Topic::LoginRecord(session.clone()), "unrecorded": call.unrecorded(),
            });
            call.with(args)
        };
        let (Some(entry), written) = self.write::<Option<String>>(&rotate(old, new)).await? else { return Ok(None) };
        let mut entries = vec![entry];
        let receipt = self.confirm(written).await;
        if receipt.check().is_err() {
            // The client never gets the new token, and its retry with the old one must not look like theft.
            entries.extend(self.write::<Option<String>>(&rotate(new, old)).await?.0);
        }
        Ok(Some(Rotation { receipt, withdrawals: Withdrawal::parse_all(&entries) }))
    }
}
