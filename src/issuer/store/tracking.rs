//! Redis's client tracking, which tells of every program's writes, turned into events on the feed.
//!
//! A *round* is numbered by a counter in the clock. `watched` is the latest round by which every earlier write had been
//! published. A connection that began to track before that round has missed nothing: it has *joined*.
//!
//! Every issuer hears of every write, and only the *publisher* puts them on the feed: whichever issuer last did so,
//! for as long as its lease lasts. The others keep what they have heard until `watched` passes it, so that any of them
//! can take over without a gap. An issuer that has heard of nothing moves `watched` itself.

use std::{sync::Arc, time::Duration};

use redis::{AsyncConnectionConfig, ProtocolVersion, ScriptInvocation, cmd};
use serde::Serialize;
use serde_json::json;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use uuid::Uuid;

use super::{Key, Store, StoreError, inbox::Inbox, link::Link, script};
use crate::settings::keywords;

/// The most keys in one script.
const BATCH: usize = 500;
/// How long a new connection waits for another issuer to cover the time before it. Then it publishes a gap.
const JOIN_WITHIN: Duration = Duration::from_secs(2);
/// A publisher that dies holds up other programs' writes, and heartbeats behind them, for this long.
const LEASE: Duration = Duration::from_millis(400);
/// The first and the longest pause while a round waits for the publisher.
const PAUSES: [Duration; 2] = [Duration::from_millis(3), Duration::from_millis(50)];

pub struct Tracking {
    link: Link,
    id: Uuid,
    inbox: Arc<watch::Sender<Inbox>>,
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
    pub part: Part,
}

/// What this issuer did in a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Waited,
    Finished,
    /// It published another program's revocation, which wakes every filter.
    PublishedUrgently,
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
    /// Waits until a round has something to do.
    pub async fn due(&self) {
        let _ = self.inbox.subscribe().wait_for(|it| it.has_news() || it.is_round_wanted).await;
    }
}

impl Store {
    pub async fn start_tracking(&self) -> Result<Tracking, StoreError> {
        let (inbox, signals, poke) =
            (Arc::new(watch::Sender::default()), self.keys.signal(""), self.keys.signal("poke"));
        let (receiver, prefixes) = (inbox.clone(), self.keys.tracked_prefixes());
        let config = AsyncConnectionConfig::new().set_push_sender(move |push| {
            receiver.send_modify(|inbox: &mut Inbox| inbox.receive(push, &signals, &poke));
            Ok::<_, ()>(())
        });
        let mut track = cmd("CLIENT");
        track.arg("TRACKING").arg("ON").arg("BCAST").arg(prefixes.map(|it| ["PREFIX".into(), it]).concat());
        let connect = async {
            let link = self.master.connect(ProtocolVersion::RESP3, config).await?;
            link.command::<()>(&track).await.map(|()| link)
        };
        let refused = |error: StoreError| {
            if error.is_refused_command() { StoreError::NoTracking(error.to_string()) } else { error }
        };
        let link = self.master.bounded(self.master.timeout, connect).await.map_err(refused)?;
        let (id, epoch, began) = (Uuid::new_v4(), String::new(), Instant::now());
        let mut tracking = Tracking { link, id, inbox, epoch, since: 0, latest_round: 0, began };
        // Redis sends invalidations at the end of each turn of its loop. This is a later turn than that of any
        // write that we missed, so other issuers have those writes before the reply to any later round.
        (tracking.epoch, tracking.since) = self.begin_round(&tracking).await?;
        Ok(Tracking { latest_round: tracking.since, ..tracking })
    }

    /// False once the other connections have been replaced, since they may now lead to another server.
    pub fn is_current(&self, tracking: &Tracking) -> bool {
        self.master.is_current(&tracking.link)
    }

    /// Gives the epoch and the round's number once Redis has told of the round's own write, the canary. Pushes come in
    /// order, so that proves that the earlier ones have arrived: a proxy may say OK to tracking and pass on none.
    async fn begin_round(&self, tracking: &Tracking) -> Result<(String, u64), StoreError> {
        let mut call = self.call(script!("round"));
        let canary = call.named(self.keys.signal(&format!("{}:{}", tracking.id, tracking.latest_round)));
        tracking
            .inbox
            .send_modify(|inbox| (inbox.awaited_canary, inbox.is_round_wanted) = (Some(canary.clone()), false));
        let round = self.run_on(&tracking.link, &call.with(json!({"canary": canary}))).await?;
        let mut inbox = tracking.inbox.subscribe();
        let arrived = timeout(self.master.timeout, inbox.wait_for(|it| it.awaited_canary.is_none())).await.is_ok();
        if !arrived {
            // Redis may have frozen between its reply and the push.
            self.run_on::<()>(&tracking.link, &self.barrier()).await?;
        }
        let is_lost = inbox.borrow().awaited_canary.is_some();
        if is_lost {
            Err(StoreError::NoTracking("it accepts the command, and no invalidation arrives".into()))
        } else {
            Ok(round)
        }
    }

    /// Sees to it that what has changed is on the feed. `None` if the connection has not joined yet.
    pub async fn round(&self, tracking: &mut Tracking) -> Result<Option<Round>, StoreError> {
        // A later round of another issuer's is sure to cover only what we heard before ours began.
        let (began, heard_before) = (Instant::now(), tracking.inbox.borrow().pushes);
        let (epoch, round) = self.begin_round(tracking).await?;
        if epoch != tracking.epoch || round <= tracking.latest_round {
            // The data was replaced under the connection.
            tracking.inbox.send_modify(Inbox::forget);
            (tracking.epoch, tracking.since) = (epoch, round);
        }
        tracking.latest_round = round;

        let [mut pause, longest_pause] = PAUSES;
        let mut is_publisher = false;
        loop {
            let (heard, keys, has_news, is_forgotten) = {
                let inbox = tracking.inbox.borrow();
                (
                    inbox.pushes,
                    if is_publisher { inbox.keys() } else { Vec::new() },
                    inbox.has_news(),
                    inbox.forgotten.is_some(),
                )
            };
            let gap = match tracking.began.elapsed() {
                _ if is_forgotten => Gap::Always,
                waited if waited >= JOIN_WITHIN => Gap::UnlessJoined,
                _ => Gap::IfFirst,
            };
            let mut is_urgent = false;
            for batch in keys.chunks(BATCH) {
                is_urgent |= self.run_on::<bool>(&tracking.link, &self.notice(batch)).await?;
            }
            let mut call = self.call(script!("end_round"));
            let args = json!({
                "tracker": tracking.id, "epoch": tracking.epoch, "since": tracking.since, "round": round, "gap": gap,
                "needs_lease": has_news && !is_publisher, "lease": LEASE.as_micros() as u64,
                "poke": call.named(self.keys.signal("poke")),
            });
            let (outcome, head): (String, u64) = self.run_on(&tracking.link, &call.with(args)).await?;
            let (part, published) = match outcome.parse().map_err(|_| StoreError::Unsettled)? {
                Outcome::Finished => (if is_urgent { Part::PublishedUrgently } else { Part::Finished }, heard),
                Outcome::Covered => (Part::Waited, heard_before),
                Outcome::NotJoined => return Ok(None),
                Outcome::Leased => {
                    is_publisher = true;
                    continue;
                }
                Outcome::Wait => {
                    sleep(pause).await;
                    pause = longest_pause.min(pause * 2);
                    continue;
                }
            };
            tracking.inbox.send_modify(|inbox| inbox.published(published));
            return Ok(Some(Round { began, epoch: tracking.epoch.clone(), head, part }));
        }
    }

    /// A write that changes nothing that counts.
    pub(super) fn barrier(&self) -> ScriptInvocation<'static> {
        self.call(script!("round")).with(json!({}))
    }

    fn notice(&self, names: &[String]) -> ScriptInvocation<'static> {
        let (mut call, mut changed) = (self.call(script!("notice")), Vec::new());
        for key in names.iter().filter_map(|name| self.keys.parse(name)) {
            let Some(topic) = key.topic() else { continue };
            let deletion = matches!(key, Key::ErpRecord(_)).then(|| call.mark(&topic.deletion()));
            changed.push(json!({
                "key": call.key(&key), "topic": topic.wire_hash(), "is_mark": matches!(key, Key::Mark(_)),
                "is_token_id": topic.token_id().is_some(), "deletion": deletion.unwrap_or(json!(false)),
            }));
        }
        call.with(json!({"changed": changed, "seconds": self.judge.revocation_ttl}))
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

keywords! {
    /// What `end_round.lua` says.
    pub enum Outcome {
        Finished = "finished",
        /// Another issuer has finished a later round.
        Covered = "covered",
        NotJoined = "not_joined",
        /// This issuer is the publisher now.
        Leased = "leased",
        Wait = "wait",
    }
}
