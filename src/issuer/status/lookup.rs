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
        let (mut answers, mut postdated) = (Vec::new(), Vec::new());
        for reading in &readings {
            answers.push(match reading {
                Some(reading) => Some(self.judge(reading, &stored, &mut postdated)?),
                None => None,
            });
        }
        self.revoke_in_background(postdated);
        join_all(
            readings
                .iter()
                .flatten()
                .zip(answers.iter_mut().flatten())
                .map(|(reading, answer)| self.subdomains.add_to(answer, &reading.query)),
        )
        .await;
        Ok(answers)
    }

    /// Most queries read nothing but Redis. That is read in one instant, and gives its own stamp.
    async fn stamp(&self, queries: &[Query]) -> Result<Option<u64>, Refusal> {
        if queries.iter().all(|query| matches!(QueryKind::of(query), QueryKind::RedisOnly)) {
            return Ok(None);
        }
        Ok(Some(self.batcher.read(Arc::default(), None).await?.read_at))
    }

    async fn read_store(&self, readings: &[Option<Reading>], cursor: Option<&str>) -> Result<StoreReading, Refusal> {
        let queries = readings.iter().flatten().map(|reading| reading.query.clone()).collect();
        let cursor = cursor.and_then(|it| self.feed.cursor_for(it));
        let snapshot = self.batcher.read(queries, cursor.clone()).await?;
        let is_level_with_filter = cursor.is_some_and(|it| snapshot.cursors.contains(&it));
        Ok(StoreReading { snapshot, is_level_with_filter })
    }

    /// Completes the answer that `reading` began, with what Redis says of the query's tokens.
    /// Adds to `postdated` what must be revoked as a result.
    fn judge(
        &self,
        reading: &Reading,
        stored: &StoreReading,
        postdated: &mut Vec<Revocation>,
    ) -> Result<Answer, StoreError> {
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
                postdated.extend(self.revocation_of_postdated(token));
            }
        }
        if let Some(grant) = verdict.grant {
            answer.grant = Some(grant.status);
            answer.grant_tenant = grant.tenant;
            answer.grant_ties = grant.ties;
        }
        Ok(answer)
    }

    /// The judge refuses a token whose `iat` is in the future if its user was ever revoked. That token would pass once
    /// the time has caught up, so its `jti` is revoked too, if it has one.
    fn revocation_of_postdated(&self, token: &IdentityRef) -> Option<Revocation> {
        let provider = self.store.marking().provider_scope(&token.issuer).map(Into::into);
        Some(Revocation::Jti(Issued { provider, id: token.jti.clone()? }))
    }

    fn revoke_in_background(&self, postdated: Vec<Revocation>) {
        if !postdated.is_empty() {
            let revoker = self.revoker.clone();
            tokio::spawn(async move { revoker.revoke(&postdated, "postdated").await.map(drop) });
        }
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
