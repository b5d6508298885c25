//! An issuer's copy of the recent changes, from which it answers polls.

use std::collections::VecDeque;

use super::protocol::Changes;

/// The most events kept, here and in Redis.
pub const MAX_EVENTS: usize = 10_000;
/// A poll that is further behind than this is told to forget everything.
const MAX_TOPICS: usize = 2_000;

#[derive(Debug, Clone)]
pub struct Event {
    /// The stamp rises with each event, by any amount.
    pub stamp: u64,
    /// The stamp of the event before, which shows a gap.
    pub previous: u64,
    pub topic: String,
    /// True for a revocation. A new token version is not urgent: it can wait a moment, and share a poll with others.
    pub urgent: bool,
    /// The topic is that of a revoked `jti`.
    pub is_token_id: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Since {
    UpToDate(Changes),
    News {
        changes: Changes,
        urgent: bool,
    },
    /// The cursor is from an issuer that has read further, or from history that Redis has lost.
    Ahead(Changes),
}

/// An unbroken run of events from one epoch. Redis starts a new epoch when it is emptied.
#[derive(Debug, Default)]
pub struct ChangeLog {
    epoch: String,
    head: u64,
    events: VecDeque<Event>,
}

impl ChangeLog {
    pub fn starting_at(epoch: &str, head: u64) -> Self {
        Self { epoch: epoch.into(), head, events: VecDeque::new() }
    }

    pub fn position(&self) -> (&str, u64) {
        (&self.epoch, self.head)
    }

    pub fn push(&mut self, event: Event) {
        if event.previous != self.head {
            self.events.clear();
        }
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.head = event.stamp;
        self.events.push_back(event);
    }

    /// Whether the log runs unbroken from this position to its head.
    pub fn has_reached(&self, epoch: &str, stamp: u64) -> bool {
        epoch == self.epoch && (stamp == self.head || self.index_after(stamp).is_some())
    }

    fn index_after(&self, stamp: u64) -> Option<usize> {
        self.events.binary_search_by_key(&stamp, |event| event.previous).ok()
    }

    pub fn cursor(&self) -> String {
        format!("{}.{}", self.epoch, self.head)
    }

    pub fn since(&self, cursor: &str) -> Since {
        let nothing = Changes { cursor: self.cursor(), token_ids: Some(Vec::new()), ..Changes::default() };
        let stamp = cursor.split_once('.').filter(|(epoch, _)| *epoch == self.epoch);
        let start = match stamp.and_then(|(_, stamp)| stamp.parse::<u64>().ok()) {
            Some(stamp) if stamp == self.head => return Since::UpToDate(nothing),
            Some(stamp) if stamp > self.head => return Since::Ahead(Changes { reset: true, ..nothing }),
            Some(stamp) => self.index_after(stamp),
            None => None,
        };
        let news = start.map(|start| self.events.range(start..));
        match news.and_then(|news| Some((distinct_topics(news.clone())?, news))) {
            Some((topics, mut news)) => {
                let token_ids = distinct_topics(news.clone().filter(|event| event.is_token_id));
                Since::News {
                    changes: Changes { topics, token_ids, ..nothing },
                    urgent: news.any(|event| event.urgent),
                }
            }
            None => Since::News { changes: Changes { reset: true, ..nothing }, urgent: true },
        }
    }
}

/// Returns the events' topics, each once, or `None` if there are too many.
fn distinct_topics<'a>(events: impl Iterator<Item = &'a Event>) -> Option<Vec<String>> {
    let mut seen = foldhash::HashSet::default();
    let topics = events.filter(|event| seen.insert(&event.topic)).map(|event| event.topic.clone());
    Some(Vec::from_iter(topics.take(MAX_TOPICS + 1))).filter(|topics| topics.len() <= MAX_TOPICS)
}
