//! Redis's client tracking, which tells of every program's writes, turned into events on the feed.
//!
//! A *round* publishes every write that was made before it began. Rounds are numbered by a counter in the
//! clock, and `watched` is the latest one by which every write had been published, by whichever replica.
//! A connection that began to track before that round has missed nothing: it has *joined*.

use std::{sync::Arc, time::Duration};

use redis::{AsyncConnectionConfig, ProtocolVersion, ScriptInvocation, cmd};
use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::{
    Key, Store, StoreError,
    inbox::{Inbox, Invalidations},
    link::Link,
    script,
};

/// The most keys in one script.
const BATCH: usize = 500;
/// How long a new connection waits for another replica to cover the time before it. Then it publishes a gap.
const JOIN_WITHIN: Duration = Duration::from_secs(2);

pub struct Tracking {
    link: Link,
    inbox: Arc<Inbox>,
    /// Kept until they are published, since a round can be cut short.
    pending: Invalidations,
    epoch: String,
    /// The counter just after tracking began.
    since: u64,
    latest_round: u64,
    began: Instant,
}

/// Every write that was made before `began` is on the feed by this position.
#[derive(Clone)]
pub struct Round {
    pub began: Instant,
    pub epoch: String,
    pub head: u64,
}

/// When the end of a round tells the filters that changes may have been missed.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Gap {
    Always,
    UnlessJoined,
    IfFirst,
}

impl Tracking {
    /// Waits until Redis pushes something, or the connection ends.
    pub async fn pushed(&self) {
        self.inbox.arrived.notified().await;
    }
}

impl Store {
    /// The inner error says why this Redis does not allow tracking.
    pub async fn start_tracking(&self) -> Result<Result<Tracking, StoreError>, StoreError> {
        let inbox = Arc::new(Inbox::default());
        let link = match self.master.bounded(self.master.timeout, self.tracking_link(inbox.clone())).await {
            Err(error) if error.is_refused_command() => return Ok(Err(error)),
            link => link?,
        };
        // Redis sends invalidations at the end of each turn of its loop. This is a later turn than that of any
        // write that we missed, so other replicas have those writes before the reply to any later round.
        let (epoch, since) = self.run_on(&link, &self.barrier()).await?;
        let pending = Invalidations::default();
        Ok(Ok(Tracking { link, inbox, pending, epoch, since, latest_round: since, began: Instant::now() }))
    }

    pub(super) async fn tracking_link(&self, inbox: Arc<Inbox>) -> Result<Link, StoreError> {
        let config = AsyncConnectionConfig::new().set_push_sender(move |push| {
            inbox.receive(push);
            Ok::<_, ()>(())
        });
        let link = self.master.connect(ProtocolVersion::RESP3, config).await?;
        let mut command = cmd("CLIENT");
        command.arg("TRACKING").arg("ON").arg("BCAST");
        for prefix in self.keys.tracked_prefixes() {
            command.arg("PREFIX").arg(prefix);
        }
        link.command::<()>(&command).await?;
        Ok(link)
    }

    /// False once the other connections have been replaced, since they may now lead to another server.
    pub fn is_current(&self, tracking: &Tracking) -> bool {
        self.master.is_current(&tracking.link)
    }

    /// Publishes what has changed. `None` if the connection has not joined yet.
    pub async fn round(&self, tracking: &mut Tracking) -> Result<Option<Round>, StoreError> {
        let began = Instant::now();
        let (epoch, round): (String, u64) = self.run_on(&tracking.link, &self.barrier()).await?;
        tracking.inbox.drain_into(&mut tracking.pending);
        if epoch != tracking.epoch || round <= tracking.latest_round {
            // The data was replaced under the connection.
            tracking.pending.forget();
            (tracking.epoch, tracking.since) = (epoch, round);
        }
        tracking.latest_round = round;

        let keys = Vec::from_iter(tracking.pending.keys.iter().map(String::as_str));
        let mut batches = keys.chunks(BATCH);
        let last = batches.next_back().unwrap_or_default();
        for batch in batches {
            self.run_on::<()>(&tracking.link, &self.notice(tracking, None, batch)).await?;
        }
        let gap = match tracking.began.elapsed() {
            _ if tracking.pending.unknown => Gap::Always,
            waited if waited >= JOIN_WITHIN => Gap::UnlessJoined,
            _ => Gap::IfFirst,
        };
        let (joined, head): (bool, u64) = self.run_on(&tracking.link, &self.notice(tracking, Some(gap), last)).await?;
        tracking.pending = Invalidations::default();
        Ok(joined.then(|| Round { began, epoch: tracking.epoch.clone(), head }))
    }

    pub(super) fn barrier(&self) -> ScriptInvocation<'static> {
        self.call(script!("barrier")).with(json!({}))
    }

    /// With no `gap`, more of the round's keys follow.
    fn notice(&self, tracking: &Tracking, gap: Option<Gap>, names: &[&str]) -> ScriptInvocation<'static> {
        let (mut call, mut changed) = (self.call(script!("notice")), Vec::new());
        for key in names.iter().filter_map(|name| self.keys.parse(name)) {
            let Some(topic) = key.topic() else { continue };
            let deletion = matches!(key, Key::ErpRecord(_)).then(|| call.key(&Key::Mark(topic.deletion())));
            changed.push(json!({
                "key": call.key(&key), "topic": topic.wire_hash(), "is_mark": matches!(key, Key::Mark(_)),
                "is_token_id": topic.token_id().is_some(), "deletion": deletion.map_or(json!(false), Into::into),
            }));
        }
        call.with(json!({
            "changed": changed, "gap": gap, "seconds": self.judge.revocation_ttl,
            "epoch": tracking.epoch, "since": tracking.since, "round": tracking.latest_round,
        }))
    }

    async fn run_on<T: redis::FromRedisValue>(
        &self,
        link: &Link,
        call: &ScriptInvocation<'_>,
    ) -> Result<T, StoreError> {
        let result = self.master.bounded(self.master.timeout, link.script(call)).await;
        if result.as_ref().is_err_and(StoreError::needs_new_connection) {
            self.master.note_failure(link);
        }
        Ok(result?.0)
    }
}
