//! One run of a released issuer, read as if it had been a minute ago.

use super::*;

const DAY: u64 = 86_400;

pub struct Recording {
    pub release: Release,
    run: &'static str,
    recorded_at: u64,
    shift: u64,
}

impl Recording {
    pub fn of(release: Release, run: &'static str) -> Self {
        let recorded_at =
            yaml(&shipped(&release.path(&format!("{run}/session.json"))))["recorded_at"].as_u64().unwrap();
        Self { release, run, recorded_at, shift: (now() - 60).wrapping_sub(recorded_at) }
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(&format!("{name}.json"))).unwrap()
    }

    fn read(&self, file: &str) -> String {
        let text = shipped(&self.release.path(&format!("{}/{file}", self.run)));
        let pieces = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        pieces.map(|piece| self.moved(str::from_utf8(piece).unwrap())).collect()
    }

    /// A number is taken for a time if, as seconds, microseconds or .NET's ticks, it is near that of the run.
    fn moved(&self, piece: &str) -> String {
        let near = self.recorded_at - DAY..self.recorded_at + 60 * DAY;
        let moved = piece.parse::<u64>().ok().and_then(|number| {
            let clocks = [(1, 0), (1_000_000, 0), (10_000_000, 62_135_596_800)];
            let is_near = |(unit, epoch): &(u64, u64)| near.contains(&(number / unit).saturating_sub(*epoch));
            clocks.into_iter().find(is_near).map(|(unit, _)| number.wrapping_add(self.shift.wrapping_mul(unit)))
        });
        moved.map_or(piece.into(), |it| it.to_string())
    }

    /// Starts this tree's issuer on what the run left behind.
    pub fn resume(&self, postgres: Option<&Postgres>) -> Stack {
        let plan = Plan::new();
        let (database, layout) = match postgres {
            Some(server) => (server.url("postgres"), "dotnet"),
            None => (format!("sqlite://{}", plan.folder.write("directory.db", "")), "native"),
        };
        sql(&database, &self.read("directory.sql"));
        for words in self.json("redis").as_array().unwrap() {
            plan.redis.tell(&Vec::from_iter(words.as_array().unwrap().iter().map(|it| it.as_str().unwrap())));
        }
        let mut stores = json!({"redis": plan.issuer["redis"], "directory": plan.issuer["directory"]});
        stores["redis"]["layout"] = json!(layout);
        if postgres.is_some() {
            stores["directory"]["url"] = json!(database);
        }
        let issuer = merged(yaml(&shipped(&self.release.path("issuer.yaml"))), stores);
        Plan { issuer, directory: Value::Null, ..plan }.start_issuers()
    }
}

/// What the issuer answers a filter that is at `cursor` in the feed, or that has no place in it yet.
pub fn answer(stack: &Stack, query: &Value, cursor: Option<&str>) -> Value {
    let body = merged(json!({"queries": [query]}), json!({"cursor": cursor}));
    stack.issuer().protocol(&format!("POST {STATUS}")).json(body).gets("200").json()["answers"][0].take()
}

/// A later release may add fields and topics, and change none.
#[track_caller]
pub fn assert_includes(new: &Value, old: &Value, name: &str) {
    fn includes(new: &Value, old: &Value) -> bool {
        match (new, old) {
            (Value::Object(_), Value::Object(old)) => old.iter().all(|(key, value)| includes(&new[key], value)),
            (Value::Array(new), Value::Array(old)) => old.iter().all(|item| new.contains(item)),
            _ => new == old,
        }
    }
    assert!(includes(new, old), "{name}: {new} lacks some of {old}");
}
