//! Answers the filters' queries, in three steps: stamp, read, judge.
//!
//! The stamp comes first. A change that the reading then misses is marked later than the stamp, so a stream that
//! opens on this answer still ends for it.

mod batch;
mod reading;
mod subdomain;

use std::sync::Arc;

pub use batch::Batcher;
use futures_util::future::join_all;
pub use reading::QueryReader;
use reading::{QueryKind, Reading};
pub use subdomain::SubdomainFinder;

use super::{feed::Feed, revoke::Revoker};
use crate::{
    issuer::{
        store::{Ended, Issued, Question, Revocation, Snapshot, Store, StoreError, Verdict},
        unix_now,
    },
    response::Refusal,
    status::protocol::{Answer, IdentityRef, IdentityStatus, Query, StatusRequest},
};

/// In seconds: how long a filter may keep an answer that rests on the list of tenants. It bounds how long a change
/// made straight in the database goes unseen, if no issuer was running to notice it.
const TENANT_LIFETIME: u32 = 300;

pub struct StatusLookup {
    pub store: Arc<Store>,
    pub reader: QueryReader,
    pub subdomains: SubdomainFinder,
    pub feed: Arc<Feed>,
    pub batcher: Batcher,
    pub revoker: Arc<Revoker>,
}

/// What Redis holds for all the queries of one request.
struct StoreReading {
    snapshot: Arc<Snapshot>,
    /// Whether this Redis has every change that the filter has heard of. One that was restored or replaced may not.
    is_level_with_filter: bool,
}

impl StatusLookup {
    /// Gives one answer for each query. `None` means that it cannot be answered now, which must not fail the others.
    pub async fn answer(&self, request: &StatusRequest) -> Result<Vec<Option<Answer>>, Refusal> {
        let stamp = self.stamp(&request.queries).await?;
        let readings = join_all(request.queries.iter().map(|query| self.reader.read(query, stamp))).await;
        let stored = self.read_store(&readings, request.cursor.as_deref()).await?;
        let answers = join_all(readings.into_iter().map(|reading| self.conclude(reading, &stored))).await;
        Ok(answers.into_iter().collect::<Result<_, _>>()?)
    }

    /// Most queries read nothing but Redis. That is read in one instant, and gives its own stamp.
    async fn stamp(&self, queries: &[Query]) -> Result<Option<u64>, StoreError> {
        if queries.iter().all(|query| matches!(QueryKind::of(query), QueryKind::Verified)) {
            return Ok(None);
        }
        self.store.stamp().await.map(Some)
    }

    async fn read_store(&self, readings: &[Option<Reading>], cursor: Option<&str>) -> Result<StoreReading, Refusal> {
        let queries = readings.iter().flatten().map(|reading| reading.query.clone()).collect();
        let cursor = cursor.and_then(|it| self.feed.cursor_for(it));
        let snapshot = self.batcher.read(queries, cursor.clone()).await?;
        let is_level_with_filter = cursor.is_some_and(|it| snapshot.cursors.contains(&it));
        Ok(StoreReading { snapshot, is_level_with_filter })
    }

    async fn conclude(&self, reading: Option<Reading>, stored: &StoreReading) -> Result<Option<Answer>, StoreError> {
        let Some(reading) = reading else { return Ok(None) };
        let mut answer = self.judge(&reading, stored)?;
        if reading.query.wants_subdomain {
            self.subdomains.add_to(&mut answer, &reading.query).await;
        }
        Ok(Some(answer))
    }

    /// Completes the answer that `reading` began, with what Redis says of the query's tokens.
    fn judge(&self, reading: &Reading, stored: &StoreReading) -> Result<Answer, StoreError> {
        let question = Question::of(&reading.query);
        let verdict = self.store.judge.judge(question, &stored.snapshot, unix_now())?;
        let mut answer = reading.answer.clone();

        answer.lifetime = lifetime(reading, &verdict, stored);
        answer.read_at = Some(reading.stamp.unwrap_or(stored.snapshot.read_at)).filter(|stamp| *stamp != 0);
        let keys = self.store.judge.keys_needed(question, &stored.snapshot);
        answer.topics.extend(keys.iter().filter_map(|key| key.topic()).map(|topic| topic.wire_hash()));
        answer.topics.sort_unstable();
        answer.topics.dedup();

        if let Some(token) = question.identity {
            answer.identity = Some(match verdict.ended {
                None => IdentityStatus::Active,
                Some(_) => IdentityStatus::Revoked,
            });
            answer.identity_detail = verdict.ended.and_then(Ended::detail).map(Into::into);
            if verdict.ended == Some(Ended::Postdated) {
                self.revoke_postdated(token);
            }
        }
        if let Some(grant) = verdict.grant {
            answer.grant = Some(grant.status);
            answer.grant_tenant = grant.tenant;
            answer.grant_ties = grant.ties;
        }
        Ok(answer)
    }

    /// A token whose `iat` is in the future would pass once the time has caught up. So its `jti` is revoked for good.
    fn revoke_postdated(&self, token: &IdentityRef) {
        let Some(id) = token.jti.clone() else { return };
        let provider = self.store.marking().provider_scope(&token.issuer).map(Into::into);
        let revoker = self.revoker.clone();
        tokio::spawn(async move {
            revoker.revoke(&[Revocation::Jti(Issued { provider, id })], "postdated").await.map(drop)
        });
    }
}

/// For how many seconds heartbeats may keep the answer alive in a filter. With `None` they may not, and the filter
/// asks again within seconds.
fn lifetime(reading: &Reading, verdict: &Verdict, stored: &StoreReading) -> Option<u32> {
    // The feed cannot see a provider change its mind about a remote token, and anyone can make up a tenant's name.
    if !reading.query.is_verified() || !stored.is_level_with_filter {
        return None;
    }
    let rests_on_tenant_list = reading.answer.tenant.is_some();
    Some(if rests_on_tenant_list { verdict.lifetime.min(TENANT_LIFETIME) } else { verdict.lifetime })
}
