//! Answers the filters' queries.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{
    revoke::Revoker,
    tracker::{Phase, Tracker},
};
use crate::{
    issuer::{
        caller::{Authenticator, CredentialKind},
        directory::TenantCache,
        store::{Ended, List, Question, Revocation, Store},
        unix_now,
    },
    response::{Code, Refusal},
    status::protocol::{Answer, IdentityRef, IdentityStatus, Query, StatusRequest, TenantStatus},
};

/// The credentials that a filter cannot verify itself, and sends whole.
const REMOTE_KINDS: &[CredentialKind] = &[CredentialKind::Introspected, CredentialKind::Login, CredentialKind::ApiKey];

/// In seconds: how long a change made to a tenant straight in the database may go unseen by a token that names
/// it by subdomain, if no issuer was running to notice it.
const TENANT_LIFETIME: u32 = 300;

pub struct StatusLookup {
    pub store: Arc<Store>,
    pub authenticator: Arc<Authenticator>,
    pub tenants: Arc<TenantCache>,
    pub tracker: Arc<Tracker>,
    pub revoker: Arc<Revoker>,
}

/// The parts of an answer that come from a provider or the directory. They are fetched before the store is read.
struct Prepared {
    answer: Answer,
    /// In place of the query's: a remote token's, or one with the id of the tenant that it names by subdomain.
    identity: Option<IdentityRef>,
}

impl Prepared {
    fn question<'a>(&'a self, query: &'a Query) -> Question<'a> {
        let identity = self.identity.as_ref().or(query.identity.as_deref()).filter(|_| self.answer.identity.is_none());
        Question { identity, grant: query.grant.as_deref(), stream: query.stream.as_deref() }
    }
}

impl StatusLookup {
    /// `None` for a query that cannot be answered now, which must not fail the others.
    pub async fn answer(&self, request: &StatusRequest) -> Result<Vec<Option<Answer>>, Refusal> {
        let queries = &request.queries;
        let prepared = join_all(queries.iter().map(|query| self.prepare(query))).await;
        let cursor =
            request.cursor.as_deref().filter(|_| matches!(self.tracker.phase(), Phase::Joining | Phase::Joined));
        let judge = &self.store.judge;
        let asked = || queries.iter().zip(&prepared).filter_map(|(query, it)| Some(it.as_ref()?.question(query)));
        let snapshot = self
            .store
            .read(cursor.unwrap_or_default(), |read| asked().flat_map(|it| judge.keys_needed(it, read)).collect());
        let (snapshot, mut answers, mut postdated) = (snapshot.await?, Vec::new(), Vec::new());
        for (query, prepared) in queries.iter().zip(&prepared) {
            let Some(prepared) = prepared else {
                answers.push(None);
                continue;
            };
            let (question, mut answer) = (prepared.question(query), prepared.answer.clone());
            let verdict = judge.judge(question, &snapshot, unix_now())?;
            if let Some(token) = question.identity {
                answer.identity = Some(verdict.ended.map_or(IdentityStatus::Active, |_| IdentityStatus::Revoked));
                answer.identity_detail = verdict.ended.and_then(Ended::detail).map(Into::into);
                postdated
                    .extend(token.jti.clone().filter(|_| verdict.ended == Some(Ended::Postdated)).map(Revocation::Jti));
            }
            if let Some(grant) = verdict.grant {
                (answer.grant, answer.grant_tenant, answer.grant_ties) = (Some(grant.status), grant.tenant, grant.ties);
            }
            answer
                .topics
                .extend(judge.keys_needed(question, &snapshot).iter().filter_map(|it| Some(it.topic()?.wire_hash())));
            answer.topics.sort_unstable();
            answer.topics.dedup();
            // The feed cannot see a provider's or the directory's change of mind.
            let lifetime = answer.tenant.as_ref().map_or(u32::MAX, |_| TENANT_LIFETIME).min(verdict.lifetime);
            answer.lifetime = (query.is_verified() && snapshot.has_cursor).then_some(lifetime);
            answer.read_at = Some(snapshot.read_at).filter(|it| *it != 0);
            answers.push(Some(answer));
        }
        if !postdated.is_empty() {
            // Or they would pass again once the time has caught up with their `iat`.
            let revoker = self.revoker.clone();
            tokio::spawn(async move { revoker.revoke(&postdated, "postdated").await.map(drop) });
        }
        Ok(answers)
    }

    async fn prepare(&self, query: &Query) -> Option<Prepared> {
        let mut prepared = Prepared { answer: Answer::default(), identity: None };
        let answer = &mut prepared.answer;
        let subdomain = query.identity.as_ref().and_then(|it| it.subdomain.as_ref());
        if query.remote.is_some() || query.tenant.is_some() || subdomain.is_some() {
            answer.topics.push(List::Tenants.topic().wire_hash());
        }
        if let Some(token) = &query.remote {
            match self.authenticator.verify(token, REMOTE_KINDS).await {
                Ok(caller) => {
                    let by_subdomain = caller.identity.tenant.clone().filter(|_| caller.identity.subdomain.is_some());
                    answer.tenant = by_subdomain.map(TenantStatus::Active);
                    prepared.identity = Some(caller.identity);
                    answer.claims = Some(caller.claims);
                }
                Err(refusal) if refusal.code == Code::Unavailable => return None,
                Err(refusal) => {
                    answer.identity = Some(match refusal.code {
                        Code::IdentityExpired => IdentityStatus::Expired,
                        Code::IdentityRevoked => IdentityStatus::Revoked,
                        _ => IdentityStatus::Invalid,
                    });
                    answer.tenant = (refusal.code == Code::TenantForbidden).then_some(TenantStatus::Forbidden);
                    answer.identity_detail = Some(refusal.detail.to_string());
                }
            }
        } else if let Some(identity) = query.identity.as_deref().filter(|_| subdomain.is_some()) {
            let id = self.tenants.get().await.ok()?.named_by(identity, unix_now()).cloned();
            answer.tenant = Some(id.clone().map_or(TenantStatus::Forbidden, TenantStatus::Active));
            if id.as_ref().is_err_and(|it| it.code == Code::IdentityRevoked) {
                // A new token would do, so the tenant is not what is refused. Its id is not this token's to learn.
                (answer.identity, answer.tenant) =
                    (Some(IdentityStatus::Revoked), subdomain.cloned().map(TenantStatus::Active));
            }
            prepared.identity = Some(IdentityRef { tenant: id.ok(), ..identity.clone() });
        } else if let Some(named) = &query.tenant {
            let id = self.tenants.get().await.ok()?.active(named).map(|it| it.id.clone());
            answer.tenant = Some(id.map_or(TenantStatus::Forbidden, TenantStatus::Active));
        }
        Some(prepared)
    }
}
