//! The real issuer.

use super::{
    CHANGES, Call, Finished, Folder, Process, Value, call, command, free_port, guid, json, merged, secret, until,
};

pub const ISSUER: &str = env!("CARGO_BIN_EXE_erp-issuer");

/// One replica's configuration file.
pub struct Replica {
    pub public: u16,
    pub internal: u16,
    pub file: String,
    /// The `erp-issuer` to run.
    pub program: String,
    /// More variables, for `serve` and the other commands.
    pub environment: Vec<(&'static str, String)>,
    process: Option<Process>,
}

impl Replica {
    pub fn new(folder: &Folder, config: &Value) -> Self {
        let mut replica = Self {
            public: free_port(),
            internal: free_port(),
            file: String::new(),
            program: ISSUER.into(),
            environment: Vec::new(),
            process: None,
        };
        replica.configure(folder, config);
        replica
    }

    pub fn configure(&mut self, folder: &Folder, config: &Value) {
        let ports = json!({"listen": format!("127.0.0.1:{}", self.public), "internal_listen": format!("127.0.0.1:{}", self.internal)});
        self.file = folder.write(&format!("issuer-{}.json", self.public), merged(config.clone(), ports).to_string());
    }

    /// Starts it, in place of any that runs.
    pub fn start(&mut self) {
        self.start_until("/readyz");
    }

    pub fn start_until(&mut self, probe: &str) {
        self.process = None;
        let mut serve = command(&self.program, &["serve", "--config", &self.file]);
        serve.envs(self.environment.clone());
        serve.env("RUST_LOG", "warn,erp_authz=debug,audit=info");
        let ready = || call(self.internal, probe).try_send().is_ok_and(|it| it.status == 200);
        self.process = Some(Process::start(serve).ready_when(ready));
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    /// The log, once it has every line that was logged before this call. A thread of its own writes it.
    pub fn whole_log(&self) -> String {
        let marker = guid();
        call(self.internal, "/healthz").with("x-request-id", &marker).gets("200");
        until("the log has caught up", || self.log().contains(&marker));
        self.log()
    }

    /// The lines of the whole log that are JSON.
    pub fn records(&self) -> Vec<Value> {
        self.whole_log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Runs one of its other commands.
    pub fn run(&self, name: &str, arguments: &[&str], input: &str) -> Finished {
        let mut run = command(&self.program, &[&[name, "--config", &self.file], arguments].concat());
        run.envs(self.environment.clone());
        Finished::of(run, input)
    }

    pub fn import(&self, directory: &Value) -> Finished {
        self.run("import", &["-"], &format!("{directory:#}"))
    }

    pub fn admin(&self, revocation: Value) -> Call {
        call(self.internal, "POST /admin/v1/revocations").bearer(secret("ERP_ADMIN_SECRET")).json(revocation)
    }

    /// A call to the admin API. `path` is what follows `/admin/v1/tenants`.
    pub fn tenants(&self, method: &str, path: &str) -> Call {
        call(self.internal, format!("{method} /admin/v1/tenants{path}")).bearer(secret("ERP_ADMIN_SECRET"))
    }

    #[track_caller]
    pub fn revoke(&self, revocation: Value) {
        self.admin(revocation).gets("204");
    }

    /// A call as a filter makes it.
    pub fn protocol(&self, line: &str) -> Call {
        call(self.internal, line).bearer(secret("ERP_INTERNAL_SECRET"))
    }

    /// The sum of the samples whose lines start so.
    pub fn metric(&self, start: &str) -> u64 {
        let page = call(self.internal, "/metrics").gets("200").body;
        page.lines()
            .filter(|line| line.starts_with(start))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }

    /// Follows the feed as a filter does, asking for the revoked ids too. Gives the first reply that has a heartbeat.
    #[track_caller]
    pub fn until_heartbeat(&self) -> Value {
        let mut changes = json!({"cursor": ""});
        until("a heartbeat comes", || {
            let cursor = changes["cursor"].as_str().unwrap_or_default();
            changes = self.protocol(&format!("{CHANGES}?wait_ms=300&revoked_ids=true&cursor={cursor}")).send().json();
            changes["complete_after_ms"].is_u64()
        });
        changes
    }
}
