//! Reads the Redis Stream of changes, and the revoked token ids that came before it.

use std::time::Duration;

use redis::streams::{StreamId, StreamReadReply};

use crate::{
    issuer::store::{Store, StoreError, connection::Link},
    status::log::Event,
};

/// Roughly the keys that one step of a scan looks at.
const SCAN_STEP: usize = 1000;

/// A pass over the `revoked:` keys. It keeps to one connection, since its cursor means nothing to another server.
pub struct RevokedIdScan {
    link: Link,
    /// `None` at the end.
    cursor: Option<u64>,
}

impl Store {
    /// The epoch, and the stamp of the last event.
    pub async fn feed_position(&self) -> Result<(String, u64), StoreError> {
        self.blocking.script(&self.position().prepare()).await
    }

    /// If there is no event yet, it waits for one for up to `block`.
    pub async fn feed_after(&self, stamp: u64, block: Option<Duration>) -> Result<Vec<Event>, StoreError> {
        let read = |block: Option<Duration>| {
            let mut command = redis::cmd("XREAD");
            command.arg(block.map(|it| ("BLOCK", it.as_millis() as u64)));
            command.arg("STREAMS").arg(self.keys.feed()).arg(format!("{stamp}-0"));
            command
        };
        let blocking_read = |link: Link| async move { link.command(&read(block)).await };
        let reply: Option<StreamReadReply> = match block {
            Some(limit) => match self.blocking.run_blocking(blocking_read, limit).await {
                // The next server may have another history, so it is not waited on before its position is known.
                Err(error) if error.needs_new_connection() && !matches!(error, StoreError::TimedOut(_)) => {
                    self.blocking.command(&read(None)).await?
                }
                reply => reply?,
            },
            None => self.blocking.command(&read(None)).await?,
        };
        // An entry that cannot be read shows as a gap.
        let event = |entry: StreamId| {
            let stamp = entry.id.strip_suffix("-0")?.parse().ok()?;
            Some(Event {
                stamp,
                previous: entry.get("previous")?,
                topic: entry.get("topic")?,
                urgent: entry.get("urgent")?,
                is_token_id: entry.contains_key("token_id"),
            })
        };
        Ok(reply.into_iter().flat_map(|it| it.keys).flat_map(|it| it.ids).filter_map(event).collect())
    }

    pub async fn scan_revoked_ids(&self) -> Result<RevokedIdScan, StoreError> {
        self.commands.run(|link| async { Ok(RevokedIdScan { link, cursor: Some(0) }) }).await
    }

    /// The topics of some more revoked ids, or `None` when all have been given.
    pub async fn next_revoked_ids(&self, scan: &mut RevokedIdScan) -> Result<Option<Vec<String>>, StoreError> {
        let Some(cursor) = scan.cursor else { return Ok(None) };
        let mut command = redis::cmd("SCAN");
        command.arg(cursor).arg("MATCH").arg(self.keys.revoked_ids()).arg("COUNT").arg(SCAN_STEP);
        let (next, keys): (u64, Vec<Vec<u8>>) =
            self.master.bounded(self.master.timeout, scan.link.command(&command)).await?;
        if !self.master.is_current(&scan.link) {
            return Err(StoreError::Moved);
        }
        scan.cursor = Some(next).filter(|it| *it != 0);
        let topic = |key: &Vec<u8>| {
            Some(self.keys.parse(str::from_utf8(key).ok()?)?.topic().filter(|it| it.token_id().is_some())?.wire_hash())
        };
        Ok(Some(keys.iter().filter_map(topic).collect()))
    }
}
