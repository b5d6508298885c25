//! Some of the store's keys, as they were at one instant.

use std::{collections::HashMap, sync::atomic::Ordering};

use serde_json::json;

use super::{Issuance, Key, LoginRecord, Store, StoreError, Topic, records::ErpRecord, script};
use crate::{issuer::unix_now, token::Id};

/// Two reads are usual: one for the records, and one for the marks that they name. More mean that they changed.
const MAX_READS: usize = 6;
pub const MICROS: u64 = 1_000_000;

/// What `read.lua` returns. Of each key that exists it has the index, the value and the time to live.
type ReadReply = (u64, u64, bool, String, Vec<bool>, Vec<(usize, Vec<u8>, i64)>);

#[derive(Default)]
pub struct Snapshot {
    /// Seconds on Redis's clock.
    pub time: u64,
    /// Later than every mark so far, and no later than any mark to come.
    pub read_at: u64,
    /// Those of the askers' cursors that are in this server's own feed. The others have heard of what it lacks.
    pub cursors: Vec<String>,
    /// Whether any issuer has written a key with a scope. If so, those count, whatever our own `id_scope` is.
    pub has_scopes: bool,
    /// For each `revocation_ttl` that has been in use, the latest stamp at which a mark was made under it.
    ttls: Vec<(u64, u64)>,
    /// Each with the seconds that it has left, rounded.
    values: HashMap<Key, (KeyValue, Option<u64>)>,
}

enum KeyValue {
    /// Or a record that cannot be read, which is no record.
    Absent,
    Stamp(u64),
    Date {
        stamp: u64,
        time: u64,
    },
    Erp(ErpRecord),
    Context(Issuance),
    Login(LoginRecord),
    Session(Id),
}

impl KeyValue {
    fn parse(key: &Key, text: &str) -> Option<Self> {
        Some(match key {
            // A mark that another program wrote has no stamp, and revokes tokens of any age.
            Key::Mark(_) => Self::Stamp(text.parse().unwrap_or(u64::MAX)),
            Key::Date(_) => {
                let (stamp, time) = text.split_once(' ')?;
                Self::Date { stamp: stamp.parse().ok()?, time: time.parse().ok()? }
            }
            Key::ErpRecord(_) | Key::TenantErpRecord(_) => Self::Erp(serde_json::from_str(text).ok()?),
            Key::Context(_) => Self::Context(serde_json::from_str(text).ok()?),
            Key::Login(_) => Self::Login(serde_json::from_str(text).ok()?),
            Key::Refresh(_) => Self::Session(Id::new(text)?),
        })
    }
}

/// Asking for a key that was not read is an error, so that it can never pass for one that is absent.
type Found<T> = Result<Option<T>, StoreError>;

impl Snapshot {
    pub fn insert(&mut self, key: Key, text: Option<&str>, ttl: Option<u64>) {
        let value = text.and_then(|text| KeyValue::parse(&key, text)).unwrap_or(KeyValue::Absent);
        self.values.insert(key, (value, ttl));
    }

    fn get(&self, key: &Key) -> Result<&KeyValue, StoreError> {
        self.values.get(key).map(|(value, _)| value).ok_or(StoreError::Unread)
    }

    /// The seconds until a key expires.
    pub(super) fn ttl(&self, key: &Key) -> Option<u64> {
        self.values.get(key)?.1
    }

    /// When `topic` was last revoked.
    pub fn mark(&self, topic: &Topic) -> Found<u64> {
        Ok(if let KeyValue::Stamp(stamp) = self.get(&Key::Mark(topic.clone()))? { Some(*stamp) } else { None })
    }

    /// The latest mark of them all.
    pub fn latest(&self, topics: &[Topic]) -> Found<u64> {
        topics.iter().try_fold(None, |latest, topic| Ok(latest.max(self.mark(topic)?)))
    }

    /// Whether any of `topics` was ever revoked, as far as Redis remembers.
    pub fn is_marked(&self, topics: &[Topic]) -> Result<bool, StoreError> {
        Ok(self.latest(topics)?.is_some())
    }

    /// Whether any of `topics` was revoked at `stamp` or later.
    pub fn is_marked_since(&self, topics: &[Topic], stamp: u64) -> Result<bool, StoreError> {
        Ok(self.latest(topics)?.is_some_and(|mark| mark >= stamp))
    }

    /// The shortest `revocation_ttl` under which any mark was made at `stamp` or later.
    pub(super) fn shortest_ttl_since(&self, stamp: u64) -> Option<u64> {
        self.ttls.iter().filter(|(_, latest_mark)| *latest_mark >= stamp).map(|(ttl, _)| *ttl).min()
    }

    /// The real time of a mark. Stamps never go back, so after Redis's clock was fast they stay ahead of it.
    pub(super) fn real_time(&self, topic: &Topic, mark: u64) -> Found<u64> {
        Ok(match self.get(&Key::Date(topic.clone()))? {
            KeyValue::Date { stamp, time } if *stamp == mark => Some(*time),
            _ => None,
        })
    }

    pub(super) fn erp_record(&self, key: &Key) -> Found<&ErpRecord> {
        Ok(if let KeyValue::Erp(it) = self.get(key)? { Some(it) } else { None })
    }

    pub(super) fn context(&self, jti: &str) -> Found<&Issuance> {
        Ok(if let KeyValue::Context(it) = self.get(&Key::Context(jti.into()))? { Some(it) } else { None })
    }

    /// A login's record, revoked or not.
    pub(super) fn login(&self, session: &Id) -> Found<&LoginRecord> {
        Ok(if let KeyValue::Login(it) = self.get(&Key::Login(session.clone()))? { Some(it) } else { None })
    }

    pub(super) fn session_of(&self, family: &str) -> Found<&Id> {
        Ok(if let KeyValue::Session(it) = self.get(&Key::Refresh(family.into()))? { Some(it) } else { None })
    }

    /// The topics whose real time was wanted and is not recorded, although their stamps are in the future.
    fn undated(&self, now: u64) -> Vec<&Topic> {
        let is_ahead = |stamp: &u64| *stamp < self.read_at && stamp / MICROS > self.time.max(now) + 2;
        let lacks_date = |topic: &&Topic| {
            let mark = self.mark(topic).ok().flatten().filter(is_ahead);
            mark.is_some_and(|mark| matches!(self.real_time(topic, mark), Ok(None)))
        };
        let dates = self.values.keys().filter_map(|key| if let Key::Date(topic) = key { Some(topic) } else { None });
        dates.filter(lacks_date).collect()
    }
}

impl Store {
    pub async fn marks(&self, topics: &[Topic]) -> Result<Snapshot, StoreError> {
        self.read(&[], |_| topics.iter().cloned().map(Key::Mark).collect()).await
    }

    /// Reads until `keys_needed` names no new key. Each read fetches them all again, so the result is of one instant.
    /// `cursors` are the askers' places in the feed.
    pub async fn read(
        &self,
        cursors: &[&str],
        keys_needed: impl Fn(&Snapshot) -> Vec<Key>,
    ) -> Result<Snapshot, StoreError> {
        let place = |cursor: &&str| {
            let (epoch, stamp) = cursor.split_once('.').unwrap_or_default();
            json!({"epoch": epoch, "stamp": stamp.parse::<u64>().unwrap_or(0).to_string()})
        };
        let mut snapshot = Snapshot { has_scopes: self.has_scopes.load(Ordering::Relaxed), ..Snapshot::default() };
        for _ in 0..MAX_READS {
            let known = snapshot.values.len();
            for key in keys_needed(&snapshot) {
                snapshot.values.entry(key).or_insert((KeyValue::Absent, None));
            }
            if snapshot.values.len() == known {
                // If this fails, a mark only goes on refusing, and the next read tries again.
                let _ = self.date_marks(&snapshot.undated(unix_now())).await;
                return Ok(snapshot);
            }
            let (marks, records): (Vec<_>, Vec<_>) = snapshot.values.keys().cloned().partition(Key::is_mark);
            let args = json!({"records": records.len(), "cursors": Vec::from_iter(cursors.iter().map(place))});
            let (keys, mut call) = (Vec::from_iter(records.into_iter().chain(marks)), self.call(script!("read")));
            keys.iter().for_each(|key| _ = call.key(key));
            let (time, latest_stamp, has_scopes, ttls, in_feed, found): ReadReply =
                self.run_checked(&call.with(args)).await?;
            snapshot.ttls = parse_ttls(&ttls);
            (snapshot.time, snapshot.read_at) = (time, latest_stamp + 1);
            snapshot.has_scopes = self.has_scopes.fetch_or(has_scopes, Ordering::Relaxed) || has_scopes;
            snapshot.cursors = cursors.iter().zip(in_feed).filter(|it| it.1).map(|it| it.0.to_string()).collect();
            snapshot.values.values_mut().for_each(|value| *value = (KeyValue::Absent, None));
            for (index, text, ttl) in found {
                let key = keys.get(index).ok_or(StoreError::Unread)?;
                snapshot.insert(key.clone(), Some(&String::from_utf8_lossy(&text)), ttl.try_into().ok());
            }
        }
        Err(StoreError::Unsettled)
    }

    /// Notes that these topics' marks, whose stamps are in the future, were made no later than now.
    async fn date_marks(&self, topics: &[&Topic]) -> Result<(), StoreError> {
        if topics.is_empty() {
            return Ok(());
        }
        let mut call = self.call(script!("date"));
        let marks = Vec::from_iter(topics.iter().map(|topic| call.mark(topic)));
        let args = json!({"marks": marks, "seconds": self.judge.revocation_ttl, "issuer_time": unix_now()});
        self.commands.script(&call.with(args).prepare()).await
    }
}

/// Lua keeps both numbers as text.
fn parse_ttls(json: &str) -> Vec<(u64, u64)> {
    let stored: HashMap<&str, &str> = serde_json::from_str(json).unwrap_or_default();
    stored.into_iter().filter_map(|(ttl, stamp)| Some((ttl.parse().ok()?, stamp.parse().ok()?))).collect()
}
