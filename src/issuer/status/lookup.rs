//! Answers the filters' queries.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{batch::Batcher, feed::Feed, revoke::Revoker};
use crate::{
    issuer::{
        caller::{Authenticator, CredentialKind},
        config::IdScope,
        directory::{Directory, DirectoryError, TenantCache},
        store::{Ended, Issued, List, Question, Revocation, Store},
        unix_now,
        user::User,
    },
    response::{Code, Refusal},
    status::{
        Hashed,
        protocol::{Answer, IdentityRef, IdentityStatus, Query, StatusRequest, TenantStatus},
    },
    token::Id,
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
    pub directory: Option<Arc<Directory>>,
    pub feed: Arc<Feed>,
    pub batcher: Batcher,
    pub revoker: Arc<Revoker>,
}

impl StatusLookup {
    /// `None` for a query that cannot be answered now, which must not fail the others.
    pub async fn answer(&self, request: &StatusRequest) -> Result<Vec<Option<Answer>>, Refusal> {
        let prepared = join_all(request.queries.iter().map(|query| self.prepare(query))).await;
        let (partial, for_store): (Vec<_>, Vec<_>) = prepared.into_iter().map(Option::unzip).unzip();
        let for_store: Arc<[Query]> = for_store.into_iter().map(Option::unwrap_or_default).collect();
        let cursor = request.cursor.as_deref().and_then(|it| self.feed.cursor_for(it));
        let snapshot = self.batcher.read(for_store.clone(), cursor.clone()).await?;
        let has_cursor = cursor.is_some_and(|it| snapshot.cursors.contains(&it));
        let (judge, mut answers, mut postdated) = (&self.store.judge, Vec::new(), Vec::new());
        for ((query, question), partial) in request.queries.iter().zip(for_store.iter().map(Question::of)).zip(partial)
        {
            let Some(mut answer) = partial else {
                answers.push(None);
                continue;
            };
            let verdict = judge.judge(question, &snapshot, unix_now())?;
            if let Some(token) = question.identity {
                answer.identity = Some(verdict.ended.map_or(IdentityStatus::Active, |_| IdentityStatus::Revoked));
                answer.identity_detail = verdict.ended.and_then(Ended::detail).map(Into::into);
                let id = token.jti.clone().filter(|_| verdict.ended == Some(Ended::Postdated));
                let provider = (self.store.id_scope == IdScope::Tenant).then(|| token.issuer.to_string());
                postdated.extend(id.map(|id| Revocation::Jti(Issued { provider, id })));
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
            answer.lifetime = (query.is_verified() && has_cursor).then_some(lifetime);
            answer.read_at = Some(snapshot.read_at).filter(|it| *it != 0);
            answers.push(Some(answer));
        }
        if !postdated.is_empty() {
            // Or they would pass again once the time has caught up with their `iat`.
            let revoker = self.revoker.clone();
            tokio::spawn(async move { revoker.revoke(&postdated, "postdated").await.map(drop) });
        }
        let described =
            for_store.iter().zip(answers).map(async |(query, answer)| Some(self.add_subdomain(query, answer?).await));
        Ok(join_all(described).await)
    }

    /// If the directory fails, the rest of the answer still counts.
    async fn add_subdomain(&self, query: &Query, mut answer: Answer) -> Answer {
        let named = if let Some(TenantStatus::Active(id)) = &answer.tenant { Some(id) } else { None };
        let identity = query.identity.as_deref();
        let tenant = identity.and_then(|it| it.tenant.as_ref()).or(answer.grant_tenant.as_ref()).or(named);
        let Some(tenant) = tenant.filter(|_| query.wants_subdomain).cloned() else { return answer };
        let user = identity.map(|it| &it.user).or(query.grant.as_ref().map(|it| it.user())).cloned();
        // Where the directory knows none, the id serves. A number could be another tenant's subdomain.
        let by_id = Some(tenant.clone()).filter(|it| it.parse::<u64>().is_err());
        let found = match (&self.directory, user) {
            _ if self.tenants.can_list_tenants() => {
                self.tenants.get().await.ok().map(|all| Id::new(&all.tenant(&tenant)?.subdomain))
            }
            (Some(directory), Some(id)) => match directory.grants(&User { tenant: tenant.clone(), id }, None).await {
                Ok(grants) => Some(grants.subdomain.or(by_id)),
                Err(DirectoryError::NoSuchUser) => Some(None),
                Err(cause) => {
                    tracing::warn!(%cause, "cannot look up a tenant's subdomain");
                    None
                }
            },
            _ => Some(by_id),
        };
        answer.subdomain = found.map(|it| it.as_deref().unwrap_or_default().into());
        answer.topics.push(List::Tenants.topic().wire_hash());
        answer.lifetime = answer.lifetime.filter(|_| answer.subdomain.is_some()).map(|it| it.min(TENANT_LIFETIME));
        answer
    }

    /// The parts of an answer that come from a provider or the directory, and what is left to ask of the store.
    async fn prepare(&self, query: &Query) -> Option<(Answer, Query)> {
        let (mut answer, mut identity) = (Answer::default(), query.identity.clone());
        let subdomain = query.identity.as_ref().and_then(|it| it.subdomain.as_ref());
        if query.remote.is_some() || query.tenant.is_some() || subdomain.is_some() {
            answer.topics.push(List::Tenants.topic().wire_hash());
        }
        if let Some(token) = &query.remote {
            match self.authenticator.verify(token, REMOTE_KINDS).await {
                Ok(caller) => {
                    let by_subdomain = caller.identity.tenant.clone().filter(|_| caller.identity.subdomain.is_some());
                    answer.tenant = by_subdomain.map(TenantStatus::Active);
                    identity = Some(Hashed::new(caller.identity));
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
        } else if let Some(token) = query.identity.as_deref().filter(|_| subdomain.is_some()) {
            let id = self.tenants.get().await.ok()?.named_by(token, unix_now()).cloned();
            answer.tenant = Some(id.clone().map_or(TenantStatus::Forbidden, TenantStatus::Active));
            if id.as_ref().is_err_and(|it| it.code == Code::IdentityRevoked) {
                // A new token would do, so the tenant is not what is refused. Its id is not this token's to learn.
                (answer.identity, answer.tenant) =
                    (Some(IdentityStatus::Revoked), subdomain.cloned().map(TenantStatus::Active));
            }
            identity = Some(Hashed::new(IdentityRef { tenant: id.ok(), ..token.clone() }));
        } else if let Some(named) = &query.tenant {
            let id = self.tenants.get().await.ok()?.active(named).map(|it| it.id.clone());
            answer.tenant = Some(id.map_or(TenantStatus::Forbidden, TenantStatus::Active));
        }
        let identity = identity.filter(|_| answer.identity.is_none());
        Some((answer, Query { identity, ..query.clone() }))
    }
}
