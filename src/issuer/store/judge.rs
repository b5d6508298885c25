//! Decides from a snapshot whether tokens are still good. It has no I/O and no clock.
//!
//! [`Judge::keys_needed`] says what to read, and so what an answer depends on. [`Judge::judge`] reads nothing else.

use super::{
    Key, StoreError, Topic,
    snapshot::{MICROS, Snapshot},
};
use crate::{
    status::protocol::{GrantRef, GrantStatus, IdentityRef, MAX_LEAD_SECONDS, StreamRef},
    token::Id,
};

/// In seconds. However quiet the feed, an answer is asked again after this time.
const MAX_LIFETIME: u64 = 3600;
/// After the `iss` of local logins, this makes that of API keys.
pub const API_KEY_ISSUER_SUFFIX: &str = "/api-keys";

pub struct Judge {
    /// In seconds.
    pub revocation_ttl: u64,
    /// The `iss` of local logins.
    pub login_issuer: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Question<'a> {
    pub identity: Option<&'a IdentityRef>,
    pub grant: Option<&'a GrantRef>,
    pub stream: Option<&'a StreamRef>,
}

pub struct Verdict {
    /// Why the identity token no longer counts, if it does not.
    pub ended: Option<Ended>,
    pub grant: Option<GrantVerdict>,
    /// The seconds for which time alone cannot turn this into a refusal.
    pub lifetime: u32,
}

pub struct GrantVerdict {
    pub status: GrantStatus,
    pub tenant: Option<Id>,
    /// Those of its ties that the question's identity token does not have too.
    pub ties: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ended {
    Revoked,
    /// It is older than `revocation_ttl`, so a mark that revoked it may have expired.
    TooOld,
    /// Its user's earlier tokens were revoked, and nothing in it shows that it is not one of them.
    Undated,
    /// The same, since its `iat` is in the future.
    Postdated,
}

/// What the store has recorded of an ERP or context token.
struct Recorded {
    tenant: Option<Id>,
    as_of: u64,
    ties: Vec<Topic>,
    is_current: bool,
}

impl Recorded {
    fn of(grant: &GrantRef, values: &Snapshot) -> Result<Option<Self>, StoreError> {
        Ok(match grant {
            GrantRef::Erp { user, version } => values.erp_record(user)?.and_then(|record| {
                let is_current = record.version == *version;
                let (as_of, ties) = match record.versions.iter().find(|it| it.version == *version) {
                    Some(it) => (it.as_of, it.ties.clone()),
                    // Another program wrote the record.
                    None if is_current => (record.created_at.saturating_mul(MICROS), Vec::new()),
                    None => return None,
                };
                Some(Self { tenant: record.subdomain_id.clone(), as_of, ties, is_current })
            }),
            GrantRef::Context { user, jti } => values.context(jti)?.filter(|it| it.user == *user).map(|it| Self {
                tenant: Some(it.tenant.clone()),
                as_of: it.as_of,
                ties: it.ties.clone(),
                is_current: true,
            }),
        })
    }

    fn topics(&self, grant: &GrantRef) -> Vec<Topic> {
        // Revoking a user deletes their ERP record, so that needs no mark.
        let user = matches!(grant, GrantRef::Context { .. }).then(|| Topic::user(grant.user()));
        self.ties.iter().cloned().chain(user).chain(self.tenant.as_ref().map(Topic::tenant)).collect()
    }
}

/// The marks that end an identity token, by how each is judged.
#[derive(Default)]
struct IdentityTopics {
    /// Any mark ends it.
    by_id: Vec<Topic>,
    /// A mark ends the tokens that were issued until then.
    by_age: Vec<Topic>,
    /// The same, for a logout that named no session of this token's.
    sessionless: Option<Topic>,
    is_login: bool,
    is_api_key: bool,
}

fn seconds_to_stamp(seconds: Option<u64>) -> u64 {
    seconds.unwrap_or(0).saturating_mul(MICROS)
}

impl Judge {
    fn topics(&self, token: &IdentityRef) -> IdentityTopics {
        let own = self.login_issuer.as_deref().and_then(|it| token.issuer.strip_prefix(it));
        let (is_login, is_api_key) = (own == Some(""), own == Some(API_KEY_ISSUER_SUFFIX));
        let subject = Topic::subject_of(token);
        let by_id = [token.jti.as_deref().map(Topic::jti), token.device.as_ref().map(Topic::device)];
        let sessionless = (token.session.is_none() && !is_api_key).then(|| subject.sessionless());
        let by_age = match (is_login, is_api_key) {
            (true, _) => owners(token).flat_map(|it| [it.identities(), it.logins()]).chain([subject]).collect(),
            (_, true) => owners(token).map(|it| it.api_keys()).collect(),
            _ => owners(token).map(|it| it.identities()).chain([subject]).collect(),
        };
        IdentityTopics { by_id: by_id.into_iter().flatten().collect(), by_age, sessionless, is_login, is_api_key }
    }

    /// A record names further keys, so this is asked again with what has been read until it names no new one.
    pub fn keys_needed(&self, question: Question, read: &Snapshot) -> Vec<Key> {
        let (mut keys, mut marks) = (Vec::new(), Vec::new());
        if let Some(token) = question.identity {
            let topics = self.topics(token);
            let issued = seconds_to_stamp(token.issued_at.or(token.issued_after));
            let dated = Vec::from_iter(topics.by_age.into_iter().chain(topics.sessionless));
            let would_end_it = |topic: &&Topic| !topics.is_login && read.mark(topic).is_ok_and(|it| it >= Some(issued));
            keys.extend(dated.iter().filter(would_end_it).cloned().map(Key::Date));
            keys.extend(token.session.clone().filter(|_| topics.is_login).map(Key::Login));
            marks.extend(topics.by_id.into_iter().chain(dated));
            marks.extend(token.session.as_ref().map(Topic::session));
            marks.extend(token.session.as_ref().filter(|_| token.offline).map(Topic::browser_logout));
            // The grant will need the tenant's mark, and asking now saves a second read.
            marks.extend(token.tenant.as_ref().map(Topic::tenant));
            // What a key may do is read from the directory, so its answer must go when its owner changes.
            marks.extend(topics.is_api_key.then(|| Topic::user(&token.user)));
            marks.extend(question.stream.iter().filter(|_| topics.is_api_key).flat_map(|_| owner_changes(token)));
        }
        if let Some(grant) = question.grant {
            match grant {
                GrantRef::Erp { user, .. } => keys.push(Key::ErpRecord(user.clone())),
                GrantRef::Context { user, jti } => {
                    keys.push(Key::Context(jti.clone()));
                    marks.extend([Topic::jti(jti), Topic::user(user)]);
                }
            }
            match (Recorded::of(grant, read), question.stream) {
                (Ok(Some(recorded)), _) => marks.extend(recorded.topics(grant)),
                (Ok(None), Some(stream)) => marks.extend(stream_topics(grant, question.identity, stream)),
                _ => {}
            }
        }
        keys.extend(marks.into_iter().map(Key::Mark));
        keys
    }

    /// `now` is the issuer's time, in seconds.
    pub fn judge(&self, question: Question, values: &Snapshot, now: u64) -> Result<Verdict, StoreError> {
        let now = now.max(values.time);
        let records = self.keys_needed(question, values).into_iter().filter(|key| !matches!(key, Key::Mark(_)));
        let mut lifetime = records.filter_map(|key| values.ttl(&key)).min().unwrap_or(u64::MAX);
        let mut ended = None;
        if let Some(token) = question.identity {
            let topics = self.topics(token);
            ended = identity(token, &topics, values, now)?;
            if let Some(issued_at) = token.issued_at.filter(|_| !topics.is_login && !topics.is_api_key) {
                let remembered = issued_at.saturating_add(self.revocation_ttl).saturating_sub(now);
                (lifetime, ended) = (lifetime.min(remembered), ended.or((remembered == 0).then_some(Ended::TooOld)));
            }
            if let Some(stream) = question.stream.filter(|_| topics.is_api_key) {
                let has_changed = values.latest(&owner_changes(token))? >= Some(stream.since);
                ended = ended.or(has_changed.then_some(Ended::Revoked));
            }
        }
        let grant = question.grant.map(|token| grant(token, question, values, now)).transpose()?;
        // A second less, since Redis rounds.
        Ok(Verdict { ended, grant, lifetime: lifetime.saturating_sub(1).min(MAX_LIFETIME) as u32 })
    }
}

/// A key outlives a change to its owner, but a stream that it opened was let in with the owner's old roles.
fn owner_changes(key: &IdentityRef) -> Vec<Topic> {
    owners(key).map(|it| it.identities()).collect()
}

fn owners(token: &IdentityRef) -> impl Iterator<Item = Topic> {
    [Topic::user(&token.user)].into_iter().chain(token.tenant.as_ref().map(Topic::tenant))
}

fn identity(
    token: &IdentityRef,
    topics: &IdentityTopics,
    values: &Snapshot,
    now: u64,
) -> Result<Option<Ended>, StoreError> {
    if values.latest(&topics.by_id)?.is_some() || has_session_ended(token, values)? {
        return Ok(Some(Ended::Revoked));
    }
    let revoked_until = values.latest(&topics.by_age)?;
    if topics.is_login {
        let login = token.session.as_ref().map(|it| values.login(it)).transpose()?.flatten().map(|it| &it.issuance);
        let own = login.filter(|it| it.user == token.user && Some(&it.tenant) == token.tenant.as_ref());
        return Ok(own.is_none_or(|it| Some(it.as_of) <= revoked_until).then_some(Ended::Revoked));
    }
    let issued = seconds_to_stamp(token.issued_at.or(token.issued_after));
    // Logouts are routine, so one must not lock out a user whose tokens cannot be dated.
    for topic in topics.by_age.iter().chain(topics.sessionless.iter().filter(|_| issued > 0)) {
        if let Some(mark) = values.mark(topic)?.filter(|mark| *mark >= issued)
            && values.real_time(topic, mark)?.unwrap_or(mark) >= issued
        {
            return Ok(Some(if token.issued_at.is_some() { Ended::Revoked } else { Ended::Undated }));
        }
    }
    let is_postdated = issued / MICROS > now.saturating_add(MAX_LEAD_SECONDS) && !topics.is_api_key;
    Ok((is_postdated && revoked_until.is_some()).then_some(Ended::Postdated))
}

/// An offline token that is refreshed after a browser's logout lives on. Any other end of its session is final.
fn has_session_ended(token: &IdentityRef, values: &Snapshot) -> Result<bool, StoreError> {
    let Some(session) = &token.session else { return Ok(false) };
    let Some(ended) = values.mark(&Topic::session(session))? else { return Ok(false) };
    let is_spared = token.offline && values.mark(&Topic::browser_logout(session))? > Some(ended);
    Ok(!(is_spared && seconds_to_stamp(token.issued_at) > ended))
}

fn grant(token: &GrantRef, question: Question, values: &Snapshot, now: u64) -> Result<GrantVerdict, StoreError> {
    let revoked_by_id = match token {
        GrantRef::Context { jti, .. } => values.mark(&Topic::jti(jti))?.is_some(),
        GrantRef::Erp { .. } => false,
    };
    let unless_revoked = |is_revoked, status| if is_revoked || revoked_by_id { GrantStatus::Revoked } else { status };
    if let Some(recorded) = Recorded::of(token, values)? {
        let is_revoked = values.latest(&recorded.topics(token))? >= Some(recorded.as_of);
        let status = if recorded.is_current { GrantStatus::Current } else { GrantStatus::Superseded };
        let implied = question.identity.map(Topic::ties_of).unwrap_or_default();
        let ties = recorded.ties.into_iter().filter(|it| !is_revoked && !implied.contains(it)).map(|it| it.0).collect();
        return Ok(GrantVerdict { status: unless_revoked(is_revoked, status), tenant: recorded.tenant, ties });
    }
    // A stream outlives its token's record. Once that is gone for an innocent reason, only the marks that were
    // made since the stream opened can end it.
    let was_crowded_out = |stream: &StreamRef| match token {
        GrantRef::Erp { user, .. } => {
            values.erp_record(user).ok().flatten().is_some_and(|it| it.has_dropped(stream.since))
        }
        GrantRef::Context { .. } => false,
    };
    let Some(stream) = question.stream.filter(|it| now + 1 >= it.expires_at || was_crowded_out(it)) else {
        return Ok(GrantVerdict { status: GrantStatus::Revoked, tenant: None, ties: Vec::new() });
    };
    let is_revoked = values.latest(&stream_topics(token, question.identity, stream))? >= Some(stream.since);
    let status = unless_revoked(is_revoked, GrantStatus::Superseded);
    Ok(GrantVerdict { status, tenant: stream.tenant.clone(), ties: Vec::new() })
}

fn stream_topics(grant: &GrantRef, identity: Option<&IdentityRef>, stream: &StreamRef) -> Vec<Topic> {
    let mut topics = vec![Topic::user(grant.user()), Topic::user(grant.user()).deletion()];
    topics.extend(stream.tenant.as_ref().map(Topic::tenant));
    topics.extend(stream.session.as_ref().map(Topic::session));
    topics.extend(identity.map(Topic::ties_of).unwrap_or_default());
    topics.extend(stream.ties.iter().cloned().map(Topic));
    topics
}

#[cfg(test)]
mod tests;
