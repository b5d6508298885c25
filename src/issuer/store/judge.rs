//! Decides from a snapshot whether tokens are still good. It has no I/O and no clock.
//!
//! [`Judge::keys_needed`] says what to read, and so what an answer depends on. [`Judge::judge`] reads nothing else.

use super::{
    Key, StoreError, Topic,
    snapshot::{MICROS, Snapshot},
};
use crate::{
    issuer::user::User,
    status::protocol::{GrantRef, GrantStatus, IdentityRef, MAX_LEAD_SECONDS, Query, StreamRef},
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

impl<'a> Question<'a> {
    pub fn of(query: &'a Query) -> Self {
        Self { identity: query.identity.as_deref(), grant: query.grant.as_deref(), stream: query.stream.as_deref() }
    }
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

/// `topics` in each spelling that the store can hold.
fn spelt(topics: Vec<Topic>, tenant: Option<&Id>, issuer: Option<&str>, values: &Snapshot) -> Vec<Topic> {
    if values.has_scopes { Topic::in_every_scope(topics, tenant, issuer) } else { topics }
}

/// Where the record of a question's ERP token can be.
fn erp_records(question: Question, values: &Snapshot) -> Vec<Key> {
    let Some(GrantRef::Erp { user, tenant, .. }) = question.grant else { return Vec::new() };
    let known = [
        tenant.as_ref(),
        question.identity.and_then(|it| it.tenant.as_ref()),
        question.stream.and_then(|it| it.tenant.as_ref()),
    ];
    let tenant = known.into_iter().flatten().next().filter(|_| values.has_scopes);
    let by_tenant = tenant.map(|it| Key::TenantErpRecord(User { tenant: it.clone(), id: user.clone() }));
    by_tenant.into_iter().chain([Key::ErpRecord(user.clone())]).collect()
}

impl Recorded {
    fn of(grant: &GrantRef, question: Question, values: &Snapshot) -> Result<Option<Self>, StoreError> {
        let version = match grant {
            GrantRef::Erp { version, .. } => version,
            GrantRef::Context { user, jti } => {
                let own = values.context(jti)?.filter(|it| it.user.id == *user);
                return Ok(own.map(|it| Self {
                    tenant: Some(it.user.tenant.clone()),
                    as_of: it.as_of,
                    ties: it.ties.clone(),
                    is_current: true,
                }));
            }
        };
        for key in erp_records(question, values) {
            let Some(record) = values.erp_record(&key)? else { continue };
            let is_current = record.version == *version;
            let (as_of, ties) = match record.versions.iter().find(|it| it.version == *version) {
                Some(it) => (it.as_of, it.ties.clone()),
                // Another program wrote the record.
                None if is_current => (record.created_at.saturating_mul(MICROS), Vec::new()),
                None => continue,
            };
            return Ok(Some(Self { tenant: record.subdomain_id.clone(), as_of, ties, is_current }));
        }
        Ok(None)
    }

    fn topics(&self, grant: &GrantRef, values: &Snapshot) -> Vec<Topic> {
        // Until there are scopes, revoking a user deletes their one ERP record, so that needs no mark.
        let user = (values.has_scopes || matches!(grant, GrantRef::Context { .. })).then(|| Topic::user(grant.user()));
        let topics = self.ties.iter().cloned().chain(user).chain(self.tenant.as_ref().map(Topic::tenant));
        spelt(topics.collect(), self.tenant.as_ref(), None, values)
    }
}

/// The marks that end an identity token, by how each is judged.
struct IdentityTopics {
    /// Any mark ends it.
    by_id: Vec<Topic>,
    /// A mark ends the tokens that were issued until then.
    by_age: Vec<Topic>,
    /// The same, for a logout that named no session of this token's.
    sessionless: Option<Topic>,
    /// Each spelling of its session's topic, with that of a browser's logout from it.
    sessions: Vec<(Topic, Topic)>,
    /// For an API key: these say that its owner has changed.
    owner: Vec<Topic>,
    is_login: bool,
    is_api_key: bool,
}

fn seconds_to_stamp(seconds: Option<u64>) -> u64 {
    seconds.unwrap_or(0).saturating_mul(MICROS)
}

impl Judge {
    fn topics(&self, token: &IdentityRef, values: &Snapshot) -> IdentityTopics {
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
        let spelt = |topics| spelt(topics, token.tenant.as_ref(), Some(&token.issuer), values);
        let [ended, logged_out] =
            [Topic::session, Topic::browser_logout].map(|kind| spelt(token.session.iter().map(kind).collect()));
        let owner = owners(token).filter(|_| is_api_key).flat_map(|it| [it.identities(), it]);
        IdentityTopics {
            by_id: spelt(by_id.into_iter().flatten().collect()),
            by_age: spelt(by_age),
            sessions: ended.into_iter().zip(logged_out).collect(),
            owner: spelt(owner.collect()),
            sessionless,
            is_login,
            is_api_key,
        }
    }

    /// A record names further keys, so this is asked again with what has been read until it names no new one.
    pub fn keys_needed(&self, question: Question, read: &Snapshot) -> Vec<Key> {
        let (mut keys, mut marks) = (Vec::new(), Vec::new());
        if let Some(token) = question.identity {
            let topics = self.topics(token, read);
            let issued = seconds_to_stamp(token.issued_at.or(token.issued_after));
            let dated = Vec::from_iter(topics.by_age.into_iter().chain(topics.sessionless));
            let would_end_it = |topic: &&Topic| !topics.is_login && read.mark(topic).is_ok_and(|it| it >= Some(issued));
            keys.extend(dated.iter().filter(would_end_it).cloned().map(Key::Date));
            keys.extend(token.session.clone().filter(|_| topics.is_login).map(Key::Login));
            marks.extend(topics.by_id.into_iter().chain(dated));
            for (ended, logged_out) in topics.sessions {
                marks.extend([ended].into_iter().chain(token.offline.then_some(logged_out)));
            }
            // The grant will need the tenant's mark, and asking now saves a second read.
            marks.extend(token.tenant.as_ref().map(Topic::tenant));
            // What a key may do is read from the directory, so its answer must go when its owner changes.
            marks.extend(topics.owner);
        }
        if let Some(grant) = question.grant {
            match grant {
                GrantRef::Erp { user, tenant, .. } => {
                    keys.extend(erp_records(question, read));
                    // The record will name these, and asking now saves a second read.
                    let tenant = tenant.as_ref().filter(|_| read.has_scopes);
                    marks.extend(
                        tenant
                            .iter()
                            .flat_map(|it| spelt(vec![Topic::user(user), Topic::tenant(it)], tenant, None, read)),
                    );
                }
                GrantRef::Context { user, jti } => {
                    keys.push(Key::Context(jti.clone()));
                    marks.extend([Topic::jti(jti), Topic::user(user)]);
                }
            }
            match (Recorded::of(grant, question, read), question.stream) {
                (Ok(Some(recorded)), _) => marks.extend(recorded.topics(grant, read)),
                (Ok(None), Some(stream)) => marks.extend(stream_topics(grant, question.identity, stream, read)),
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
            let topics = self.topics(token, values);
            ended = identity(token, &topics, values, now)?;
            if let Some(issued_at) = token.issued_at.filter(|_| !topics.is_login && !topics.is_api_key) {
                let remembered = issued_at.saturating_add(self.revocation_ttl).saturating_sub(now);
                (lifetime, ended) = (lifetime.min(remembered), ended.or((remembered == 0).then_some(Ended::TooOld)));
            }
            if let Some(stream) = question.stream.filter(|_| topics.is_api_key) {
                // A key outlives a change to its owner, but its stream was let in with the owner's old roles.
                let roles = Vec::from_iter(topics.owner.iter().filter(|it| it.is_dated()).cloned());
                let has_changed = values.latest(&roles)? >= Some(stream.since);
                ended = ended.or(has_changed.then_some(Ended::Revoked));
            }
        }
        let grant = question.grant.map(|token| grant(token, question, values, now)).transpose()?;
        // A second less, since Redis rounds.
        Ok(Verdict { ended, grant, lifetime: lifetime.saturating_sub(1).min(MAX_LIFETIME) as u32 })
    }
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
    if values.latest(&topics.by_id)?.is_some() || has_session_ended(token, topics, values)? {
        return Ok(Some(Ended::Revoked));
    }
    let revoked_until = values.latest(&topics.by_age)?;
    if topics.is_login {
        let login = token.session.as_ref().map(|it| values.login(it)).transpose()?.flatten().map(|it| &it.issuance);
        let own = login.filter(|it| it.user.id == token.user && Some(&it.user.tenant) == token.tenant.as_ref());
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
    let is_marked = revoked_until.or(values.latest(topics.sessionless.as_slice())?).is_some();
    Ok((is_postdated && is_marked).then_some(Ended::Postdated))
}

/// An offline token that is refreshed after a browser's logout lives on. Any other end of its session is final.
fn has_session_ended(token: &IdentityRef, topics: &IdentityTopics, values: &Snapshot) -> Result<bool, StoreError> {
    topics.sessions.iter().try_fold(false, |has_ended, (session, logout)| {
        let Some(ended) = values.mark(session)? else { return Ok(has_ended) };
        let is_spared =
            token.offline && values.mark(logout)? > Some(ended) && seconds_to_stamp(token.issued_at) > ended;
        Ok(has_ended || !is_spared)
    })
}

fn grant(token: &GrantRef, question: Question, values: &Snapshot, now: u64) -> Result<GrantVerdict, StoreError> {
    let revoked_by_id = match token {
        GrantRef::Context { jti, .. } => values.mark(&Topic::jti(jti))?.is_some(),
        GrantRef::Erp { .. } => false,
    };
    let unless_revoked = |is_revoked, status| if is_revoked || revoked_by_id { GrantStatus::Revoked } else { status };
    if let Some(recorded) = Recorded::of(token, question, values)? {
        let is_revoked = values.latest(&recorded.topics(token, values))? >= Some(recorded.as_of);
        let status = if recorded.is_current { GrantStatus::Current } else { GrantStatus::Superseded };
        let implied = question.identity.map(Topic::ties_of).unwrap_or_default();
        let ties = recorded.ties.into_iter().filter(|it| !is_revoked && !implied.contains(it)).map(|it| it.0).collect();
        return Ok(GrantVerdict { status: unless_revoked(is_revoked, status), tenant: recorded.tenant, ties });
    }
    // A stream outlives its token's record. Once that is gone for an innocent reason, only the marks that were
    // made since the stream opened can end it.
    let was_crowded_out = |stream: &StreamRef| {
        erp_records(question, values)
            .iter()
            .any(|key| values.erp_record(key).ok().flatten().is_some_and(|it| it.has_dropped(stream.since)))
    };
    let Some(stream) = question.stream.filter(|it| now + 1 >= it.expires_at || was_crowded_out(it)) else {
        return Ok(GrantVerdict { status: GrantStatus::Revoked, tenant: None, ties: Vec::new() });
    };
    let is_revoked = values.latest(&stream_topics(token, question.identity, stream, values))? >= Some(stream.since);
    let status = unless_revoked(is_revoked, GrantStatus::Superseded);
    Ok(GrantVerdict { status, tenant: stream.tenant.clone(), ties: Vec::new() })
}

fn stream_topics(
    grant: &GrantRef,
    identity: Option<&IdentityRef>,
    stream: &StreamRef,
    values: &Snapshot,
) -> Vec<Topic> {
    let mut topics = vec![Topic::user(grant.user()), Topic::user(grant.user()).deletion()];
    topics.extend(stream.tenant.as_ref().map(Topic::tenant));
    topics.extend(stream.session.as_ref().map(Topic::session));
    // The grant's own ties come first, since they may be from another provider than the identity token.
    topics.extend(stream.ties.iter().cloned().map(Topic).chain(identity.map(Topic::ties_of).unwrap_or_default()));
    spelt(topics, stream.tenant.as_ref(), None, values)
}

#[cfg(test)]
mod tests;
