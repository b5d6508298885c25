//! Redis's part in a check against the issuer's database, which has every withdrawal too.

use serde_json::{Value, json};

use super::knowledge::{Expectation, Position};
use crate::issuer::store::{
    Key, MICROS, Store, StoreError, Topic, Withdrawal,
    connection::Link,
    script::{ScriptCall, script},
};

/// A check goes back this far before the last one, for what the database was still recording then.
const OVERLAP: u64 = 60 * MICROS;
/// In seconds: how long `doctor` remembers a deployment that has used this Redis.
const DEPLOYMENT_MEMORY: u64 = 86_400;

/// A comparison of Redis with the database that has begun.
pub struct Check {
    /// The stamp at which it began.
    pub stamp: u64,
    /// Redis is known to have every withdrawal up to this stamp.
    pub known_until: u64,
    /// If this issuer has noticed a loss, the last position that it saw before.
    pub lost: Option<Position>,
    generation: u64,
    losses: u64,
}

impl Store {
    pub async fn begin_check(&self) -> Result<Check, StoreError> {
        let mut call = self.call(script!("begin_check"));
        let args = json!({
            "deployments": call.named(self.keys.deployments()), "names": self.deployment.names(),
            "seconds": DEPLOYMENT_MEMORY, "checked": self.checked_field(),
        });
        let ((stamp, checked), written): ((u64, u64), _) = self.write(&call.with(args)).await?;
        // In this order, so that a loss in between makes the check count for nothing.
        let (losses, lost) = (self.history.losses(), self.history.lost());
        Ok(Check {
            stamp,
            known_until: checked.saturating_sub(OVERLAP),
            lost,
            generation: written.link.generation,
            losses,
        })
    }

    /// Notes in Redis that it has every withdrawal from before the check began, so that the next can start there.
    pub async fn note_complete(&self, check: &Check) -> Result<(), StoreError> {
        let call = self.call(script!("end_check"));
        let call = call.with(json!({"checked": self.checked_field(), "stamp": check.stamp.to_string()}));
        let is_same_redis =
            |link: &Link, _: &Expectation| link.generation == check.generation && self.history.losses() == check.losses;
        self.run_unless_lost(&call, is_same_redis).await?.map(drop).ok_or(StoreError::Unchecked)
    }

    /// Lets answers be given again, unless Redis has lost more, or been replaced, since the check began.
    pub fn end_check(&self, check: &Check) {
        self.history.end_check(check.generation, check.losses);
    }

    /// Each deployment checks against a database of its own.
    fn checked_field(&self) -> String {
        format!("checked:{}", self.deployment.tag())
    }

    /// Up to `most` of the withdrawals that the database has yet to record.
    pub async fn unrecorded(&self, most: usize) -> Result<Vec<Withdrawal>, StoreError> {
        let mut call = self.call(script!("unrecorded"));
        let args = json!({"unrecorded": call.unrecorded(), "most": most});
        Ok(Withdrawal::parse_all(&self.run_checked::<Vec<String>>(&call.with(args)).await?))
    }

    /// Takes withdrawals that the database has, and puts back those that Redis lacks. Gives their number.
    /// Only the `Journal` calls this.
    pub async fn put_back(&self, withdrawals: &[Withdrawal]) -> Result<u64, StoreError> {
        let mut call = self.call(script!("put_back"));
        let args = json!({
            "withdrawals": Vec::from_iter(withdrawals.iter().map(|it| for_script(&mut call, it))),
            "has_scopes": withdrawals.iter().any(|it| it.topic.has_scope()),
            "unrecorded": call.unrecorded(),
        });
        Ok(self.write(&call.with(args)).await?.0)
    }
}

fn for_script(call: &mut ScriptCall, withdrawal: &Withdrawal) -> Value {
    let Withdrawal { topic, stamp, keep_until, ttl, refresh } = withdrawal;
    match topic {
        Topic::LoginRecord(session) => {
            json!({"stamp": stamp.to_string(), "login": call.key(&Key::Login(session.clone())), "refresh": refresh})
        }
        _ => json!({"stamp": stamp.to_string(), "mark": call.mark(topic), "keep_until": keep_until, "ttl": ttl}),
    }
}
