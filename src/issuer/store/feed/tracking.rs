//! Redis's client tracking, which tells of every program's writes, turned into events on the feed.
//!
//! A *round* is numbered by a counter in the clock. `watched` is the latest round by which every earlier write had been
//! published. A connection that began to track before that round has missed nothing: it has *joined*.
//!
//! Every issuer hears of every write, and only the *publisher* puts them on the feed: whichever issuer last did so. The
//! others keep what they have heard until `watched` passes it, so that any of them can take over without a gap. An
//! issuer that has heard of nothing moves `watched` itself.

use std::{sync::Arc, time::Duration};

use redis::{AsyncConnectionConfig, ProtocolVersion, cmd};
use serde_json::json;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use uuid::Uuid;

use super::inbox::Inbox;
use crate::issuer::store::{
    Holding, Key, Owner, Store, StoreError,
    connection::Link,
    script::{Invocation, script},
};

/// The most keys in one script.
const BATCH: usize = 500;
/// How long a new connection waits for another issuer to cover the time before it. Then it publishes a gap.
const JOIN_WITHIN: Duration = Duration::from_secs(2);
/// How long the publisher has to cover a round, before the issuer that began it takes its place.
const TAKE_OVER_AFTER: Duration = Duration::from_millis(500);

pub struct Tracking {
    link: Link,
    id: String,
    inbox: Arc<watch::Sender<Inbox>>,
    epoch: String,
    /// The counter just after tracking began.
    since: u64,
    latest_round: u64,
    has_joined: bool,
    pub is_publisher: bool,
    /// The connection is about to end. So it publishes what it has heard at once, and gives up the publisher's place.
    pub is_leaving: bool,
    /// Our rounds that `watched` has not reached, oldest first.
    open: Vec<OpenRound>,
}

struct OpenRound {
    number: u64,
    began: Instant,
    /// Another issuer's later round is sure to cover only the pushes that we had by then.
    pushes: u64,
}

/// What `round.lua` returns: the epoch, the round's number, the feed's head, `watched`, and the publisher's id.
type Clock = (String, u64, u64, Option<u64>, Option<String>);

/// Every write that was made before `began` is on the feed by this position.
#[derive(Clone)]
pub struct Round {
    pub began: Instant,
    pub epoch: String,
    pub head: u64,
    /// This issuer published another program's revocation, which wakes every filter.
    pub was_urgent: bool,
}

impl Tracking {
    pub fn has_joined(&self) -> bool {
        self.has_joined
    }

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
        let tracking = Tracking {
            link,
            id: Uuid::new_v4().to_string(),
            inbox,
            epoch: String::new(),
            since: 0,
            latest_round: 0,
            has_joined: false,
            is_publisher: false,
            is_leaving: false,
            open: Vec::new(),
        };
        // Redis sends invalidations at the end of each turn of its loop. This is a later turn than that of any
        // write that we missed, so other issuers have those writes before the reply to any later round.
        let (epoch, number, ..) = self.begin_round(&tracking).await?;
        Ok(Tracking { epoch, since: number, latest_round: number, ..tracking })
    }

    /// False once the other connections have been replaced, since they may now lead to another server.
    pub fn is_current(&self, tracking: &Tracking) -> bool {
        self.master.is_current(&tracking.link)
    }

    /// Ends once Redis has told of the round's own write, the canary. That proves that the pushes of its earlier turns
    /// have arrived: a proxy may say OK to tracking and pass on none.
    async fn begin_round(&self, tracking: &Tracking) -> Result<Clock, StoreError> {
        let mut call = self.call(script!("round"));
        let canary = call.named(self.keys.signal(&format!("{}:{}", tracking.id, tracking.latest_round)));
        tracking
            .inbox
            .send_modify(|inbox| (inbox.awaited_canary, inbox.is_round_wanted) = (Some(canary.clone()), false));
        let needs_others = !tracking.has_joined || !tracking.is_publisher && tracking.inbox.borrow().has_news();
        let poke = needs_others.then(|| call.named(self.keys.signal("poke")));
        let round = self.run_on(&tracking.link, &call.with(json!({"canary": canary, "poke": poke}))).await?;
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

    /// Begins a round, and gives the latest that has ended. `None` while ours wait for another issuer.
    pub async fn round(&self, tracking: &mut Tracking) -> Result<Option<Round>, StoreError> {
        let (began, pushes) = (Instant::now(), tracking.inbox.borrow().pushes);
        let (epoch, number, head, watched, publisher) = self.begin_round(tracking).await?;
        if epoch != tracking.epoch || number <= tracking.latest_round {
            // The data was replaced under the connection.
            tracking.inbox.send_modify(Inbox::forget);
            (tracking.epoch, tracking.since, tracking.open) = (epoch.clone(), number, Vec::new());
        }
        (tracking.latest_round, tracking.has_joined) = (number, watched >= Some(tracking.since));
        tracking.is_publisher = publisher.as_ref().is_none_or(|it| it.is_empty() || *it == tracking.id);
        let covered = tracking.open.extract_if(.., |it| Some(it.number) <= watched).last();
        covered.iter().for_each(|it| tracking.inbox.send_modify(|inbox| inbox.published(it.pushes)));
        tracking.open.push(OpenRound { number, began, pushes });

        let waited = tracking.open.first().map(|it| it.began.elapsed()).unwrap_or_default();
        let is_ours = match tracking.has_joined {
            true if tracking.is_leaving => true,
            true => tracking.is_publisher || !tracking.inbox.borrow().has_news() || waited >= TAKE_OVER_AFTER,
            false => watched.is_none() || waited >= JOIN_WITHIN,
        };
        if !is_ours {
            return Ok(covered.map(|it| Round { began: it.began, epoch, head, was_urgent: false }));
        }
        let (pushes, keys, is_forgotten) = {
            let inbox = tracking.inbox.borrow();
            (inbox.pushes, inbox.keys(), inbox.forgotten.is_some())
        };
        let mut was_urgent = false;
        for batch in keys.chunks(BATCH) {
            was_urgent |= self.run_on::<bool>(&tracking.link, &self.notice(batch)).await?;
        }
        let publishes = !keys.is_empty() || !tracking.has_joined;
        let end = self.call(script!("end_round")).with(json!({
            "epoch": epoch, "since": tracking.since, "round": number, "is_forgotten": is_forgotten,
            "id": tracking.id, "publishes": publishes, "is_leaving": tracking.is_leaving,
        }));
        let Some(head) = self.run_on(&tracking.link, &end).await? else { return Ok(None) };
        tracking.inbox.send_modify(|inbox| inbox.published(pushes));
        (tracking.has_joined, tracking.is_publisher, tracking.open) =
            (true, tracking.is_publisher || publishes, Vec::new());
        Ok(Some(Round { began, epoch, head, was_urgent }))
    }

    fn notice(&self, names: &[String]) -> Invocation {
        let (mut call, mut changed) = (self.call(script!("notice")), Vec::new());
        for key in names.iter().filter_map(|name| self.keys.parse(name)) {
            let Some(topic) = key.topic() else { continue };
            let deletion = match &key {
                Key::ErpRecord(user) => Some(Owner::user(user).topic(Holding::ErpRecord)),
                Key::TenantErpRecord(user) => Some(Owner::user_in_tenant(user).topic(Holding::ErpRecord)),
                _ => None,
            };
            let deletion = deletion.map(|it| call.mark(&it));
            changed.push(json!({
                "key": call.key(&key), "topic": topic.wire_hash(), "is_mark": key.is_mark(),
                "is_token_id": topic.token_id().is_some(), "deletion": deletion.unwrap_or(json!(false)),
            }));
        }
        call.with(json!({"changed": changed, "seconds": self.judge.revocation_ttl}))
    }

    async fn run_on<T: redis::FromRedisValue>(&self, link: &Link, call: &Invocation) -> Result<T, StoreError> {
        let result = self.master.bounded(self.master.timeout, link.script(&call.prepare())).await;
        if result.as_ref().is_err_and(StoreError::needs_new_connection) {
            self.master.note_failure(link);
        }
        Ok(result?.0)
    }
}
