//! Answers the filters' queries, in three steps: stamp, read, judge.
//!
//! The stamp comes first. A change that the reading then misses is marked later than the stamp, so a stream that
//! opens on this answer still ends for it.

mod batch;
mod contents;
mod directory;
mod reading;
mod subdomain;

use std::{sync::Arc, time::Duration};

pub use batch::Batcher;
use contents::contents_to_send;
use directory::GrantReading;
use futures_util::future::join_all;
pub use reading::QueryReader;
use reading::{QueryKind, Reading};
pub use subdomain::SubdomainFinder;
use tokio::time::Instant;

use super::{feed::Feed, revoke::Revoker};
use crate::{
    issuer::{
        caller::Caller,
        grants::{GrantReader, Menu},
        store::{Ended, Issued, Question, Revocation, Snapshot, Store, StoreError, Verdict},
        unix_now,
    },
    response::{Code, Refusal},
    status::{
        Hashed,
        protocol::{Answer, DirectoryAnswer, IdentityRef, IdentityStatus, Query, StatusRequest, StatusResponse},
    },
    token::Id,
};

/// In seconds: how long a filter may keep an answer that rests on the list of tenants. It bounds how long a change
/// made straight in the database goes unseen, if no issuer was running to notice it.
const TENANT_LIFETIME: u32 = 300;
/// How long a reply waits for readings of the directory. A filter asks again about those that have not ended, so a slow
/// one holds up no other answer for long. By default a filter sends a lookup a second time after 100 ms.
const READING_WAIT: Duration = Duration::from_millis(80);
/// The same for a caller who asks for their own grant.
const MENU_WAIT: Duration = Duration::from_secs(8);

pub struct StatusLookup {
    /// Present if there is a directory.
    pub grants: Option<GrantReader>,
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
    /// The filter's place in the feed.
    cursor: Option<String>,
    /// How many losses in Redis this issuer had noticed by then.
    losses: u64,
}

impl StatusLookup {
    /// Gives one answer for each query. `None` means that it cannot be answered now, which must not fail the others.
    pub async fn answer(&self, request: &StatusRequest) -> Result<StatusResponse, Refusal> {
        let stamp = self.stamp(&request.queries).await?;
        let readings = join_all(request.queries.iter().map(|query| self.reader.read(query, stamp))).await;
        let stored = self.read_store(&readings, request.cursor.as_deref()).await?;
        let mut answers = self.judge_all(&readings, &stored)?;

        let deadline = Instant::now() + READING_WAIT;
        let answered = readings.iter().flatten().zip(answers.iter_mut().flatten());
        let offered =
            join_all(answered.map(|(reading, answer)| self.complete(reading, answer, &stored, deadline))).await;
        let grants = contents_to_send(request, offered.iter().flatten().map(|reading| &reading.value));
        Ok(StatusResponse { answers, grants })
    }

    /// Adds what the directory says of a caller who has been judged. Returns the grant whose content the filter needs.
    async fn complete(
        &self,
        reading: &Reading,
        answer: &mut Answer,
        stored: &StoreReading,
        deadline: Instant,
    ) -> Option<GrantReading> {
        let grant = self.add_directory_grant(reading, answer, stored, deadline).await;
        self.subdomains.add_to(answer, &reading.query, grant.as_ref().map(|it| &it.value)).await;
        // An open stream only compares digests.
        grant.filter(|_| reading.query.stream.is_none())
    }

    /// The caller's own grant, by the same steps and from the same readings as a filter gets it.
    pub async fn menu_of(&self, caller: &Caller, named_tenant: Option<Id>) -> Result<Menu, Refusal> {
        let asked = reading::directory_query_for(caller, named_tenant);
        let query =
            Query { identity: Some(Hashed::new(caller.identity.clone())), directory: Some(asked), ..Query::default() };
        let readings = [Some(Reading { answer: Answer::default(), query, stamp: None })];
        let stored = self.read_store(&readings, None).await?;
        let unavailable = || Refusal::new(Code::Unavailable, "The directory is unavailable.");
        let mut answer = self.judge_all(&readings, &stored)?.pop().flatten().ok_or_else(unavailable)?;
        let [Some(reading)] = &readings else { return Err(unavailable()) };
        let grant = self.add_directory_grant(reading, &mut answer, &stored, Instant::now() + MENU_WAIT).await;
        match (grant, answer.directory) {
            (Some(grant), _) => Ok(grant.value.menu()?),
            (None, Some(DirectoryAnswer::Refused { why, .. })) => Err(why.to_refusal()),
            (None, Some(DirectoryAnswer::NotRead)) => Err(Refusal::identity_revoked()),
            (None, _) => Err(unavailable()),
        }
    }

    fn judge_all(
        &self,
        readings: &[Option<Reading>],
        stored: &StoreReading,
    ) -> Result<Vec<Option<Answer>>, StoreError> {
        let (mut answers, mut postdated) = (Vec::new(), Vec::new());
        for reading in readings {
            answers.push(match reading {
                Some(reading) => Some(self.judge(reading, stored, &mut postdated)?),
                None => None,
            });
        }
        self.revoke_in_background(postdated);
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
        let to_check = cursor.and_then(|it| self.feed.cursor_for(it));
        let snapshot = self.batcher.read(queries, to_check.clone()).await?;
        let is_level_with_filter = to_check.is_some_and(|it| snapshot.cursors.contains(&it));
        Ok(StoreReading {
            snapshot,
            is_level_with_filter,
            cursor: cursor.map(Into::into),
            losses: self.store.history.losses(),
        })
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
