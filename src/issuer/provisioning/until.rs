//! The `until` of a licence or of a user's role.

use std::collections::BTreeMap;

use time::{Date, OffsetDateTime, format_description::well_known::Rfc3339, macros::format_description};

pub const EXPECTED: &str =
    "expected a date such as 2030-12-31, or a time with its offset such as 2030-12-31T17:00:00+03:00";
const DAY: i64 = 24 * 60 * 60;

#[derive(Debug, Clone, PartialEq)]
pub struct Until {
    /// The first second, in Unix time, in which the module or role counts for nothing.
    pub ends_at: u64,
    /// As the operator gave it, for the admin API to give back.
    pub written: String,
    /// Whether a change has found the time to be over, and has taken the module or role away.
    pub has_ended: bool,
}

impl Until {
    /// Reads an RFC 3339 time, or a date, which lasts to its end in UTC. A fraction of a second is dropped.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let ends_at = match Date::parse(text, format_description!("[year]-[month]-[day]")) {
            Ok(date) => date.midnight().assume_utc().unix_timestamp() + DAY,
            Err(_) => OffsetDateTime::parse(text, &Rfc3339).ok()?.unix_timestamp(),
        };
        // The parser takes any character between the date and the time, and PostgreSQL cannot store them all.
        let is_printable = !text.contains(char::is_control);
        is_printable.then(|| Self { ends_at: ends_at.try_into().unwrap_or(0), written: text.into(), has_ended: false })
    }

    pub fn from_row(ends_at: &str, written: String, has_ended: &str) -> Self {
        Self { ends_at: ends_at.parse().unwrap_or(0), written, has_ended: has_ended != "0" }
    }

    /// Ends it if its time is over. Returns whether it has ended, now or earlier.
    pub fn end_if_due(&mut self, now: u64) -> bool {
        self.has_ended |= self.ends_at <= now;
        self.has_ended
    }
}

/// Notes in `timed` that `key` is given, for a time or for good. Of several grants of one thing, the longest counts.
pub fn keep_longest<K: Ord>(timed: &mut BTreeMap<K, Until>, key: K, until: Option<Until>, is_first_grant: bool) {
    match until {
        None => drop(timed.remove(&key)),
        Some(until) => {
            if is_first_grant || timed.get(&key).is_some_and(|earlier| earlier.ends_at < until.ends_at) {
                timed.insert(key, until);
            }
        }
    }
}

/// Lists what has yet to end, and will end sooner than `old` said. A token from before may outlast the new end.
pub fn brought_forward<'a, K: Ord>(
    old: &'a BTreeMap<K, Until>,
    new: &'a BTreeMap<K, Until>,
) -> impl Iterator<Item = &'a K> {
    let coming = new.iter().filter(|(_, until)| !until.has_ended);
    coming.filter(|(key, until)| old.get(*key).is_none_or(|old| until.ends_at < old.ends_at)).map(|(key, _)| key)
}
