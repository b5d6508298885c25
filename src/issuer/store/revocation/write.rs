//! Writes marks to Redis, by `lua/revoke.lua`.

use serde_json::{Value, json};

use super::{Marking, Revocation};
use crate::issuer::{
    store::{
        Key, List, Store, StoreError, Topic, Withdrawal,
        history::Written,
        records::login_topics,
        script::{ScriptCall, script},
    },
    unix_now,
};

/// How long the store remembers that an entry of the outbox was sent.
const SENT_SECONDS: u64 = 86_400;

/// Marks that the master has written.
pub struct Marked {
    pub withdrawals: Vec<Withdrawal>,
    pub written: Written,
}

impl Store {
    pub fn marking(&self) -> Marking {
        Marking { has_logins: self.judge.login_issuer.is_some(), id_scope: self.id_scope }
    }

    /// Only the `Revoker` calls this. If `entry` names an entry of the outbox that was sent before, it writes nothing.
    pub async fn write_marks(&self, revocations: &[Revocation], entry: Option<&str>) -> Result<Marked, StoreError> {
        let mut call = self.call(script!("revoke"));
        let topics = Vec::from_iter(revocations.iter().flat_map(|it| self.marking().topics(it)));
        let args = json!({
            "marks": Vec::from_iter(topics.iter().map(|topic| call.mark(topic))),
            "spared_login": revocations.iter().rev().find_map(|it| spared_login(&mut call, it)),
            "sparing_logout": revocations.iter().find_map(|it| self.sparing_logout(&mut call, it)),
            "once": entry.map(|it| json!({"key": call.named(self.keys.sent(it)), "seconds": SENT_SECONDS})),
            "has_scopes": topics.iter().any(Topic::has_scope),
            "unrecorded": call.unrecorded(),
            "seconds": self.judge.revocation_ttl,
            "issuer_time": unix_now(),
        });
        let (entries, written): (Vec<String>, _) = self.write(&call.with(args)).await?;
        Ok(Marked { withdrawals: Withdrawal::parse_all(&entries), written })
    }

    /// Whether everyone was signed out later than `stamp`. It does not wait for Redis to be checked.
    pub async fn has_signed_out_since(&self, stamp: u64) -> Result<bool, StoreError> {
        let mut call = self.call(script!("marked_since"));
        let args = json!({"as_of": (stamp + 1).to_string(), "keys": call.mark_keys([Topic::Everyone])});
        Ok(self.write(&call.with(args)).await?.0)
    }

    /// The two marks of a session whose logout would spare its offline tokens. The script decides whether it does, so
    /// that no revocation of the session can come in between.
    fn sparing_logout(&self, call: &mut ScriptCall, revocation: &Revocation) -> Option<Value> {
        let Revocation::Logout { issuer, session, spares_offline_tokens: true, .. } = revocation else { return None };
        let provider = self.marking().provider_scope(issuer);
        Some(json!({
            "ended": call.key(&Key::Mark(Topic::session(session).at_provider(provider))),
            "browser_logout": call.key(&Key::Mark(Topic::browser_logout(session).at_provider(provider))),
        }))
    }

    /// Has every issuer read a list again, and every filter drop the answers that rest on it.
    pub async fn announce(&self, list: List) -> Result<(), StoreError> {
        let mut call = self.call(script!("announce"));
        let args = json!({"mark": call.mark(&list.topic()), "seconds": self.judge.revocation_ttl});
        self.write::<()>(&call.with(args)).await.map(drop)
    }

    /// The stamp of the list's last announcement.
    pub async fn version_of(&self, list: List) -> Result<Option<u64>, StoreError> {
        self.marks(&[list.topic()]).await?.mark(&list.topic())
    }
}

fn spared_login(call: &mut ScriptCall, revocation: &Revocation) -> Option<Value> {
    let Revocation::OtherLogins { user, session } = revocation else { return None };
    Some(json!({"key": call.key(&Key::Login(session.clone())), "ended_by": call.mark_keys(login_topics(user))}))
}
