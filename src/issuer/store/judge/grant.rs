//! Whether an ERP or context token is still good. It needs a record in Redis, and no mark since it was issued.
//! Only an open stream can outlive the record.

use super::Question;
use crate::{
    issuer::{
        store::{Holding, Key, MICROS, Owner, Scopes, Snapshot, StoreError, Topic},
        user::User,
    },
    status::protocol::{GrantRef, GrantStatus, StreamRef},
    token::Id,
};

pub struct GrantVerdict {
    /// `Superseded` means "passes, but the client should refresh": a newer token exists, or this one has expired
    /// under its open stream.
    pub status: GrantStatus,
    pub tenant: Option<Id>,
    /// The grant's ties that the question's identity token does not show. A stream keeps them, and gives them back
    /// in [`StreamRef::ties`] once the record is gone.
    pub ties: Vec<String>,
}

/// What Redis has recorded of the token.
struct Recorded {
    tenant: Option<Id>,
    /// The stamp that was taken before the token's grants were read.
    as_of: u64,
    /// The session, device and subject that the token was exchanged from.
    ties: Vec<Topic>,
    /// `Superseded` if the user has a newer ERP token.
    status: GrantStatus,
}

pub(super) struct GrantCheck<'a> {
    token: &'a GrantRef,
    question: Question<'a>,
    values: &'a Snapshot,
}

impl<'a> GrantCheck<'a> {
    pub fn new(token: &'a GrantRef, question: Question<'a>, values: &'a Snapshot) -> Self {
        Self { token, question, values }
    }

    /// `now` is in seconds.
    pub fn verdict(&self, now: u64) -> Result<GrantVerdict, StoreError> {
        let mut verdict = match (self.recorded()?, self.question.stream) {
            (Some(recorded), _) => self.verdict_by_record(recorded)?,
            (None, Some(stream)) if self.is_record_gone_innocently(stream, now)? => self.verdict_by_stream(stream)?,
            (None, _) => GrantVerdict { status: GrantStatus::Revoked, tenant: None, ties: Vec::new() },
        };
        if let GrantRef::Context { jti, .. } = self.token
            && self.values.is_marked(&[Topic::jti(jti)])?
        {
            verdict.status = GrantStatus::Revoked;
        }
        Ok(verdict)
    }

    fn verdict_by_record(&self, recorded: Recorded) -> Result<GrantVerdict, StoreError> {
        if self.values.is_marked_since(&self.record_topics(&recorded), recorded.as_of)? {
            return Ok(GrantVerdict { status: GrantStatus::Revoked, tenant: recorded.tenant, ties: Vec::new() });
        }
        let shown = self.identity_ties();
        let ties = recorded.ties.iter().filter(|tie| !shown.contains(tie)).map(Topic::to_string).collect();
        Ok(GrantVerdict { status: recorded.status, tenant: recorded.tenant, ties })
    }

    /// The token was good when the stream opened, so only a mark that was made since then ends the stream.
    fn verdict_by_stream(&self, stream: &StreamRef) -> Result<GrantVerdict, StoreError> {
        let is_revoked = self.values.is_marked_since(&self.stream_topics(stream), stream.since)?;
        let status = if is_revoked { GrantStatus::Revoked } else { GrantStatus::Superseded };
        Ok(GrantVerdict { status, tenant: stream.tenant.clone(), ties: Vec::new() })
    }

    /// Whether the record is missing for a reason that is no revocation: the token has expired, or its user has been
    /// given so many newer ERP tokens that it was dropped from the record.
    fn is_record_gone_innocently(&self, stream: &StreamRef, now: u64) -> Result<bool, StoreError> {
        // Redis may drop a record up to a second before the token's `exp`.
        if now + 1 >= stream.expires_at {
            return Ok(true);
        }
        for key in self.erp_record_keys() {
            if self.values.erp_record(&key)?.is_some_and(|record| record.has_dropped(stream.since)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn recorded(&self) -> Result<Option<Recorded>, StoreError> {
        match self.token {
            GrantRef::Erp { version, .. } => self.recorded_erp_token(version),
            GrantRef::Context { user, jti } => {
                let own_record = self.values.context(jti)?.filter(|it| it.user.id == *user);
                Ok(own_record.map(|it| Recorded {
                    tenant: Some(it.user.tenant.clone()),
                    as_of: it.as_of,
                    ties: it.ties.clone(),
                    status: GrantStatus::Current,
                }))
            }
        }
    }

    /// A user's one ERP record lists all of their valid tokens, by version.
    fn recorded_erp_token(&self, version: &Id) -> Result<Option<Recorded>, StoreError> {
        for key in self.erp_record_keys() {
            let Some(record) = self.values.erp_record(&key)? else { continue };
            let is_newest = record.version == *version;
            let (as_of, ties) = match record.versions.iter().find(|it| it.version == *version) {
                Some(listed) => (listed.as_of, listed.ties.clone()),
                // Another program wrote the record, with no list.
                None if is_newest => (record.created_at.saturating_mul(MICROS), Vec::new()),
                None => continue,
            };
            let status = if is_newest { GrantStatus::Current } else { GrantStatus::Superseded };
            return Ok(Some(Recorded { tenant: record.subdomain_id.clone(), as_of, ties, status }));
        }
        Ok(None)
    }

    /// Where an ERP token's record can be: under its tenant and user, or else under its user alone.
    fn erp_record_keys(&self) -> Vec<Key> {
        let GrantRef::Erp { user, tenant, .. } = self.token else { return Vec::new() };
        let identity_tenant = self.question.identity.and_then(|it| it.tenant.as_ref());
        let stream_tenant = self.question.stream.and_then(|it| it.tenant.as_ref());
        let mut keys = Vec::new();
        if self.values.has_scopes
            && let Some(tenant) = tenant.as_ref().or(identity_tenant).or(stream_tenant)
        {
            keys.push(Key::TenantErpRecord(User { tenant: tenant.clone(), id: user.clone() }));
        }
        keys.push(Key::ErpRecord(user.clone()));
        keys
    }

    /// A mark on one of these revokes a recorded token, if it is no older than the record's stamp.
    /// `Issuance::topics` lists the same, for the moment at which the token is recorded.
    fn record_topics(&self, recorded: &Recorded) -> Vec<Topic> {
        let mut topics = recorded.ties.clone();
        topics.push(Topic::Everyone);
        // In a store with no scopes, revoking a user deletes their ERP record, so an ERP token needs no mark for that.
        if self.values.has_scopes || matches!(self.token, GrantRef::Context { .. }) {
            topics.push(self.user_topic(Holding::Grants));
        }
        topics.extend(recorded.tenant.as_ref().map(Topic::tenants_grants));
        self.in_every_scope(topics, recorded.tenant.as_ref())
    }

    /// A mark on one of these ends a stream whose record is gone, if it was made since the stream opened.
    fn stream_topics(&self, stream: &StreamRef) -> Vec<Topic> {
        let mut topics = vec![Topic::Everyone, self.user_topic(Holding::Grants), self.user_topic(Holding::ErpRecord)];
        topics.extend(stream.tenant.as_ref().map(Topic::tenants_grants));
        topics.extend(stream.session.as_ref().map(Topic::session));
        // The grant's own ties come first, since `Scopes::of_grant` takes the provider from the first subject.
        topics.extend(stream.ties.iter().cloned().map(Topic::from));
        topics.extend(self.identity_ties());
        self.in_every_scope(topics, stream.tenant.as_ref())
    }

    fn identity_ties(&self) -> Vec<Topic> {
        self.question.identity.map(Topic::ties_of).unwrap_or_default()
    }

    fn user_topic(&self, holding: Holding) -> Topic {
        Owner::user(self.token.user()).topic(holding)
    }

    fn in_every_scope(&self, topics: Vec<Topic>, tenant: Option<&Id>) -> Vec<Topic> {
        if self.values.has_scopes { Scopes::of_grant(tenant, &topics).widen(topics) } else { topics }
    }

    /// Every key that [`Self::verdict`] may read, as far as what has been read shows them.
    pub fn keys_needed(&self) -> Vec<Key> {
        let (mut keys, mut marks) = (self.erp_record_keys(), vec![Topic::Everyone]);
        match self.token {
            // The record will name these marks, and asking now saves a second read.
            GrantRef::Erp { tenant: Some(tenant), .. } if self.values.has_scopes => {
                let owners = vec![self.user_topic(Holding::Grants), Topic::tenants_grants(tenant)];
                marks.extend(self.in_every_scope(owners, Some(tenant)));
            }
            GrantRef::Erp { .. } => {}
            GrantRef::Context { jti, .. } => {
                keys.push(Key::Context(jti.clone()));
                marks.extend([Topic::jti(jti), self.user_topic(Holding::Grants)]);
            }
        }
        match (self.recorded(), self.question.stream) {
            (Ok(Some(recorded)), _) => marks.extend(self.record_topics(&recorded)),
            (Ok(None), Some(stream)) => marks.extend(self.stream_topics(stream)),
            (Ok(None), None) => {}
            // The record has not been read yet.
            (Err(_), _) => {}
        }
        keys.extend(marks.into_iter().map(Key::Mark));
        keys
    }
}
