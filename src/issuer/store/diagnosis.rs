//! What `erp-issuer doctor` says of Redis.

use redis::{InfoDict, cmd};
use uuid::Uuid;

use super::{Key, Store, StoreError, Topic, health::Probe};
use crate::issuer::{
    finding::{Finding, Severity},
    unix_now,
};

/// The clocks of Redis and the issuer may differ by this many seconds without remark.
const MAX_SKEW: u64 = 5;
const MAX_DEPLOYMENT_NAMES: usize = 100;

/// A harmless use of each command that the issuer needs. KEY and REVOKED stand for keys that do not exist.
/// HSET, HSETNX and the script commands cannot be tried so; the role's line shows when a script fails.
const REQUIRED: [&str; 16] = [
    "time",
    "get KEY",
    "get REVOKED",
    "set KEY 0 XX",
    "exists KEY",
    "type KEY",
    "ttl KEY",
    "hget KEY field",
    "zadd KEY XX 0 member",
    "zrevrange KEY 0 0",
    "zremrangebyscore KEY 0 0",
    "xread STREAMS KEY 0",
    "xadd KEY 0-0 field value",
    "expire KEY 1",
    "pexpire KEY 1",
    "del KEY",
];
/// The same for those that it can do without, with what is then lost.
const OPTIONAL: [(&str, &str); 5] = [
    ("role", "only WAIT can confirm a revocation"),
    ("wait 0 1", "confirming a revocation takes up to a second"),
    ("info server", "the eviction policy is not checked"),
    ("scan 0 COUNT 1", "each renewed identity token costs a lookup"),
    ("zscore KEY member", "each expired record wakes every filter"),
];

type Remark = (Severity, String);

impl Store {
    pub async fn diagnose(&self) -> Vec<Finding> {
        let finding =
            |subject: &str, (severity, message): Remark| Finding::new(format!("redis {subject}"), severity, message);
        if let Err(cause) = self.commands.run(|_| async { Ok(()) }).await {
            let advice = match cause {
                StoreError::NotMaster => "give the master's address, or use `sentinel` or `cluster`",
                _ => "check the address, the login and `ca`",
            };
            return vec![finding("role", (Severity::Fault, format!("{cause}; {advice}")))];
        }
        let (probe, info) = (self.probe().await, self.info("default").await.ok());
        let from_info = |check: fn(&InfoDict) -> Option<Remark>| {
            info.as_ref().and_then(check).unwrap_or((Severity::Warning, "unknown; allow the command INFO".into()))
        };
        let mut findings = vec![
            finding("role", probe.as_ref().map_or_else(|cause| (Severity::Fault, cause.to_string()), role)),
            finding("version", from_info(version)),
            finding("eviction", from_info(eviction)),
            finding("persistence", from_info(persistence)),
            finding("acl", self.check_acl().await),
            finding("client tracking", self.check_tracking().await),
        ];
        findings.extend(probe.map(|probe| finding("clock", clock(&probe))));
        findings.extend(self.check_prefix().await.map(|remark| finding("prefix", remark)));
        findings.extend(self.ignored_database.clone().map(|why| finding("database", (Severity::Warning, why))));
        findings
    }

    /// Warns of another deployment that has used our keys in the last day.
    async fn check_prefix(&self) -> Option<Remark> {
        let mut latest = cmd("ZREVRANGE");
        latest.arg(self.keys.deployments()).arg(0).arg(MAX_DEPLOYMENT_NAMES);
        let names: Vec<String> = self.commands.command(&latest).await.ok()?;
        let other = names.iter().find(|name| self.deployment.is_anothers(name))?;
        let message = format!(
            "another deployment ({other}) has used these keys in the last day, and each revokes the other's users; \
             give each its own Redis or `instance_name`"
        );
        Some((Severity::Warning, message))
    }

    async fn check_acl(&self) -> Remark {
        let mut missing = Vec::new();
        for line in REQUIRED {
            if self.is_forbidden(line).await {
                missing.push(if line.ends_with("REVOKED") { "the keys revoked:*".into() } else { rule_for(line) });
            }
        }
        if !missing.is_empty() {
            return (Severity::Fault, format!("the user needs {}", missing.join(", ")));
        }
        for (line, loss) in OPTIONAL {
            if self.is_forbidden(line).await {
                missing.push(format!("without {}, {loss}", rule_for(line)));
            }
        }
        match missing.is_empty() {
            true => (Severity::Ok, "the user may do all that the issuer does".into()),
            false => (Severity::Warning, missing.join("; ")),
        }
    }

    async fn is_forbidden(&self, line: &str) -> bool {
        let unused = Uuid::new_v4().to_string();
        let mut words = line.split(' ').map(|word| match word {
            "KEY" => self.keys.limit(&["doctor", &unused]),
            "REVOKED" => self.keys.name(&Key::Mark(Topic::jti(&unused))),
            word => word.into(),
        });
        let mut command = cmd(&words.next().unwrap_or_default());
        let reply = self.commands.command::<()>(command.arg(Vec::from_iter(words))).await;
        matches!(reply, Err(StoreError::Redis(error))
            if error.code() == Some("NOPERM") || error.to_string().contains("unknown command"))
    }

    async fn check_tracking(&self) -> Remark {
        match self.start_tracking().await {
            Ok(_) => (Severity::Ok, "it reports writes, so heartbeats keep the filters' answers alive".into()),
            Err(cause) => (
                Severity::Warning,
                format!(
                    "filters must ask again after each max_staleness; allow CLIENT TRACKING, with no proxy that drops its pushes ({cause})"
                ),
            ),
        }
    }
}

fn rule_for(line: &str) -> String {
    format!("+{}", line.split(' ').next().unwrap_or_default())
}

fn role(probe: &Probe) -> Remark {
    match (&probe.write_refusal, probe.replicas) {
        (Some(cause), _) => (Severity::Fault, format!("the master refuses writes: {cause}")),
        (None, None) => (Severity::Warning, "master, and it has neither ROLE nor INFO to tell of replicas".into()),
        (None, Some(0)) => (Severity::Ok, "master, with no replica".into()),
        (None, Some(1)) => (Severity::Ok, "master, with 1 replica".into()),
        (None, Some(count)) => (Severity::Ok, format!("master, with {count} replicas")),
    }
}

fn version(info: &InfoDict) -> Option<Remark> {
    if let Some(version) = info.get::<String>("valkey_version") {
        return Some((Severity::Ok, format!("Valkey {version}")));
    }
    let version: String = info.get("redis_version")?;
    let numbers = Vec::from_iter(version.split('.').map_while(|it| it.parse::<u32>().ok()));
    Some(match numbers.as_slice() >= [6, 2].as_slice() {
        true => (Severity::Ok, format!("Redis {version}")),
        false => (Severity::Warning, format!("Redis {version} is untested; use 6.2 or later")),
    })
}

fn eviction(info: &InfoDict) -> Option<Remark> {
    Some(match info.get::<String>("maxmemory_policy")?.as_str() {
        "noeviction" => (Severity::Ok, "noeviction".into()),
        policy => (Severity::Fault, format!("{policy} can evict a revocation; set maxmemory-policy to noeviction")),
    })
}

fn persistence(info: &InfoDict) -> Option<Remark> {
    Some(match info.get::<u8>("aof_enabled")? {
        0 => {
            (Severity::Warning, "a restart forgets the revocations since the last snapshot; set appendonly yes".into())
        }
        _ => (Severity::Ok, "appendonly is on".into()),
    })
}

fn clock(probe: &Probe) -> Remark {
    match (probe.time.abs_diff(unix_now()), probe.clock_ahead) {
        (skew, _) if skew > MAX_SKEW => {
            (Severity::Warning, format!("Redis's time and this machine's differ by {skew} s; run NTP on both"))
        }
        (_, ahead) if ahead > MAX_SKEW => {
            (Severity::Warning, format!("Redis's time has stepped back by {ahead} s; keep it steady with NTP"))
        }
        _ => (Severity::Ok, "Redis's time agrees with this machine's".into()),
    }
}
