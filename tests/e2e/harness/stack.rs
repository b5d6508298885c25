//! Everything together: Redis, issuers, an identity provider, a service and Envoy.

use super::*;

pub const STATUS: &str = "/internal/v1/status";
pub const CHANGES: &str = "/internal/v1/changes";
pub const ERP_ISSUER: &str = "https://erp.example.com";
pub const LOGIN_ISSUER: &str = "https://erp.example.com/login";
pub const CONTEXT_ISSUER: &str = "https://erp.example.com/context";

/// What to start. It begins as a deployment of Keycloak and ERP tokens.
pub struct Plan {
    pub folder: Folder,
    pub redis: Redis,
    pub provider: Provider,
    pub listener: Listener,
    /// More clusters. One with a usual name is a patch to that cluster.
    pub clusters: Vec<Value>,
    pub issuer: Value,
    /// The `erp-issuer` to run.
    pub issuer_program: String,
    /// The folder in which [`Stack::example_on`] looks.
    pub examples: String,
    /// Null imports nothing.
    pub directory: Value,
    pub replicas: usize,
    pub workers: usize,
}

impl Plan {
    pub fn new() -> Self {
        let (provider, redis) = (Provider::start(), Redis::start(""));
        let keycloak = json!({
            "kind": "identity", "issuer": provider.issuer(), "audiences": ["erp-api"],
            "jwks": {"cluster": "keycloak", "uri": provider.mock.url(CERTS)},
            "claims": {"user": "erp_id", "tenant": "subdomain_id", "roles": "realm_access.roles"},
        });
        let keys = json!([{"alg": "HS256", "secret": {"env": "ERP_SIGNING_KEY"}}]);
        let filter = json!({
            // So long that only a push can explain a change, and no slow machine an outage.
            "issuer_service": {"cluster": "erp-issuer", "secret": {"env": "ERP_INTERNAL_SECRET"}, "timeout": "30s", "max_staleness": "10m"},
            "tokens": {"keycloak": keycloak, "erp": {"kind": "erp", "issuer": ERP_ISSUER, "keys": keys}},
            "require": ["keycloak", "erp"],
            "access_log": true,
            "rules": [
                {"name": "health", "match": {"path": "/health"}, "require": []},
                {"name": "exchange", "match": {"prefix": "/api/erp"}, "require": []},
                {"name": "context", "match": {"prefix": "/auth/context"}, "require": []},
                {"name": "login", "match": {"prefix": "/api/auth"}, "require": []},
                {
                    "name": "invoice", "match": {"prefix": "/api/sales/invoices", "methods": ["POST"]},
                    "module": "Sales", "permissions": {"all": ["sales:write"]}, "branch": "required",
                },
                {"name": "hr", "match": {"prefix": "/api/hr"}, "module": "Hr"},
                {"name": "rest", "match": {"prefix": "/api"}},
            ],
        });
        let issuer = json!({
            "internal_secret": {"env": "ERP_INTERNAL_SECRET"}, "admin_secret": {"env": "ERP_ADMIN_SECRET"},
            "redis": {"url": redis.url(), "timeout": "10s"}, "directory": {"url": "sqlite://directory.db", "timeout": "9s"},
            "client_address_header": "x-client-address",
            "tokens": {"keycloak": keycloak}, "erp_token": {"issuer": ERP_ISSUER, "keys": keys},
        });
        let routes = ["/api/erp", "/auth/context", "/api/auth"].map(|prefix| route(prefix, "erp-issuer-public")).into();
        let variables = SECRETS.iter().map(|(name, _)| name.to_string()).collect();
        let listener = Listener { filter, routes, variables, ..Listener::default() };
        Self {
            folder: Folder::new(),
            redis,
            provider,
            listener,
            clusters: Vec::new(),
            issuer,
            issuer_program: ISSUER.into(),
            examples: "envoy/examples".into(),
            directory: sample_directory(),
            replicas: 1,
            workers: 1,
        }
    }

    pub fn filter(mut self, patch: Value) -> Self {
        self.listener.filter = merged(self.listener.filter, patch);
        self
    }

    pub fn issuer(mut self, patch: Value) -> Self {
        self.issuer = merged(self.issuer, patch);
        self
    }

    /// Puts rules before the usual ones.
    pub fn rules(mut self, rules: Value) -> Self {
        self.listener.filter["rules"].as_array_mut().unwrap().splice(0..0, rules.as_array().unwrap().clone());
        self
    }

    /// Adds context tokens, and requires them in place of ERP tokens.
    pub fn with_context(self) -> Self {
        let jwks = json!({"cluster": "erp-issuer-public", "uri": "http://issuer/.well-known/jwks.json"});
        let entry = json!({"kind": "context", "issuer": CONTEXT_ISSUER, "audiences": ["erp-services"], "jwks": jwks});
        let keys = json!([{"alg": "RS256", "private_key": {"env": "ERP_CONTEXT_KEY"}}]);
        self.filter(json!({"tokens": {"context": entry}, "require": ["keycloak", "context"]}))
            .issuer(json!({"context_token": {"issuer": CONTEXT_ISSUER, "audience": "erp-services", "keys": keys}}))
    }

    /// Adds local accounts, and requires their tokens in place of Keycloak's.
    pub fn with_login(self) -> Self {
        let keys = json!([{"alg": "HS256", "secret": {"env": "ERP_MASTER_KEY"}}]);
        let entry = json!({"kind": "identity", "issuer": LOGIN_ISSUER, "audiences": ["erp-api"], "keys": keys});
        let login = json!({"issuer": LOGIN_ISSUER, "audience": "erp-api", "keys": keys});
        self.filter(json!({"tokens": {"login": entry}, "require": ["login", "erp"]}))
            .issuer(json!({"login": login, "rate_limits": {"login": {"limit": 100, "window": "15m"}}}))
            .with_passwords()
    }

    pub fn with_passwords(mut self) -> Self {
        static HASH: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| bcrypt::hash(PASSWORD, 4).unwrap());
        for tenant in self.directory["tenants"].as_array_mut().unwrap() {
            tenant["users"].as_array_mut().unwrap().iter_mut().for_each(|user| user["password"] = json!(*HASH));
        }
        self
    }

    /// Starts all but Envoy. Calls then go straight to the first issuer.
    pub fn start_issuers(self) -> Stack {
        let mut issuers: Vec<_> = (0..self.replicas).map(|_| Replica::new(&self.folder, &self.issuer)).collect();
        issuers.iter_mut().for_each(|it| it.program = self.issuer_program.clone());
        if !self.directory.is_null() {
            issuers[0].import(&self.directory).ok();
        }
        issuers.iter_mut().for_each(Replica::start);
        Stack {
            port: issuers[0].public,
            relay: Mock::relay(issuers[0].internal),
            service: Mock::service(),
            issuers,
            envoy: None,
            plan: self,
        }
    }

    pub fn start(self) -> Stack {
        let mut stack = self.start_issuers();
        stack.start_envoy();
        stack
    }
}

pub struct Stack {
    envoy: Option<Envoy>,
    pub port: u16,
    pub issuers: Vec<Replica>,
    /// Between the filter and a lone issuer.
    pub relay: Mock,
    pub service: Mock,
    pub plan: Plan,
}

/// An identity token, and the header that says what its holder may do.
#[derive(Clone)]
pub struct Tokens {
    pub identity: String,
    pub header: &'static str,
    pub grant: String,
}

impl Call {
    pub fn by(self, tokens: &Tokens) -> Self {
        self.bearer(&tokens.identity).with(tokens.header, &tokens.grant)
    }
}

impl Stack {
    /// Runs a shipped example as it is, but for its ports.
    pub fn example(name: &str) -> Self {
        let plan = Plan::new().with_passwords();
        let keycloak = plan.provider.mock.port;
        Self::example_on(plan, name, keycloak)
    }

    pub fn example_on(plan: Plan, name: &str, keycloak: u16) -> Self {
        Self::example_with(plan, name, keycloak, json!({}))
    }

    /// With a patch to the issuer's settings.
    pub fn example_with(mut plan: Plan, name: &str, keycloak: u16, patch: Value) -> Self {
        let examples = plan.examples.clone();
        let moved = |file: &str, ports: &[(u16, u16)]| {
            let folder = format!("{examples}/{name}");
            // Older releases have only the bootstrap.
            let is_rendered =
                file == "envoy.yaml" && std::path::Path::new(ROOT).join(&folder).join("filter.yaml").exists();
            let text = if is_rendered {
                tool(&["render", "envoy", &folder]).ok()
            } else {
                shipped(&format!("{folder}/{file}"))
            };
            ports.iter().fold(text, |text, (old, new)| {
                text.replace(&format!("port_value: {old}}}"), &format!("port_value: {new} }}"))
                    .replace(&format!("127.0.0.1:{old}"), &format!("127.0.0.1:{new}"))
            })
        };
        plan.issuer = merged(yaml(&moved("issuer.yaml", &[(6379, plan.redis.port), (8180, keycloak)])), patch);
        let (mut stack, port, admin) = (plan.start_issuers(), free_port(), free_port());
        let ports = [
            (10000, port),
            (9901, admin),
            (8180, keycloak),
            (8080, stack.service.port),
            (8081, stack.issuer().public),
            (8082, stack.relay.port),
        ];
        stack.adopt(Envoy::launch(Folder::new(), &moved("envoy.yaml", &ports), port, admin, 1));
        stack
    }

    pub fn start_envoy(&mut self) {
        self.plan.listener.routes.extend([route("/grpc.", "service-h2"), route("", "service")]);
        self.adopt(Envoy::start(std::slice::from_ref(&self.plan.listener), &self.clusters(), self.plan.workers));
    }

    pub fn clusters(&self) -> Vec<Value> {
        let ports = |port: fn(&Replica) -> u16| self.issuers.iter().map(port).collect::<Vec<_>>();
        let mut clusters = vec![
            cluster("service", &[self.service.port]),
            merged(cluster("service-h2", &[self.service.port]), json!({"http2_protocol_options": {}})),
            cluster("keycloak", &[self.plan.provider.mock.port]),
            cluster("erp-issuer-public", &ports(|it| it.public)),
            cluster(
                "erp-issuer",
                &if self.issuers.len() == 1 { vec![self.relay.port] } else { ports(|it| it.internal) },
            ),
        ];
        for patch in &self.plan.clusters {
            let usual = clusters.extract_if(.., |it| it["name"] == patch["name"]).next();
            clusters.push(merged(usual.unwrap_or(json!({})), patch.clone()));
        }
        clusters
    }

    pub fn adopt(&mut self, envoy: Envoy) {
        self.port = self.envoy.insert(envoy).ports[0];
    }

    pub fn envoy(&self) -> &Envoy {
        self.envoy.as_ref().unwrap()
    }

    pub fn issuer(&self) -> &Replica {
        &self.issuers[0]
    }

    pub fn database(&self) -> String {
        text(&self.plan.issuer["directory"]["url"])
            .replace("sqlite://", &format!("sqlite://{}", self.plan.folder.path("")))
    }

    pub fn call(&self, line: impl AsRef<[u8]>) -> Call {
        call(self.port, line)
    }

    pub fn identity(&self, user: &str, patch: Value) -> String {
        self.plan.provider.token(user, patch)
    }

    pub fn exchanging(&self, identity: &str) -> Call {
        self.call("POST /api/erp/access-token").bearer(identity)
    }

    #[track_caller]
    pub fn exchange(&self, identity: &str) -> Tokens {
        Tokens {
            identity: identity.into(),
            header: "x-erp-token",
            grant: self.exchanging(identity).gets("200").field("erpToken"),
        }
    }

    #[track_caller]
    pub fn sign_in(&self, user: &str) -> Tokens {
        self.exchange(&self.identity(user, json!({})))
    }

    #[track_caller]
    pub fn context(&self, identity: &str, company: &str, branch: &str) -> Tokens {
        let request =
            self.call("POST /auth/context").bearer(identity).json(json!({"companyId": company, "branchId": branch}));
        Tokens {
            identity: identity.into(),
            header: "x-access-context",
            grant: request.gets("200").field("accessContextToken"),
        }
    }

    /// A local login, by the part of the email before the @.
    pub fn logging_in(&self, name: &str) -> Call {
        let path = self.plan.issuer["login"]["path"].as_str().unwrap_or("/api/auth");
        let request =
            self.call(format!("POST {path}/login")).with("x-tenant", if name == "owner" { "globex" } else { "acme" });
        request.json(json!({"email": format!("{name}@example.com"), "password": PASSWORD}))
    }

    #[track_caller]
    pub fn log_in(&self, name: &str) -> String {
        self.logging_in(name).gets("200").field("accessToken")
    }

    /// What the first issuer now says of an ERP token.
    pub fn grant_status(&self, erp_token: &str) -> String {
        let claims = part(erp_token, 1);
        let queries = json!({"queries": [{"grant": {"erp": {"user": claims["sub"], "version": claims["ver"]}}}]});
        text(&self.issuer().protocol(&format!("POST {STATUS}")).json(queries).gets("200").json()["answers"][0]["grant"])
    }

    /// Repeats a request until the cache answers it, and every change made so far has been heard.
    pub fn warm(&self, request: &Call) {
        // Redis reports even our own writes, a little later, and the report voids answers too.
        until("Redis has reported every write", || {
            let poll = self.issuer().protocol(&format!("{CHANGES}?wait_ms=60&cursor={}", call_cursor(self.issuer())));
            self.issuer().metric("erp_issuer_redis_tracking") == 0 || poll.send().json()["complete_after_ms"].is_u64()
        });
        let head = || call_cursor(self.issuer()).replace('.', "%2E");
        until("the filter has heard everything", || {
            request.gets("200");
            self.relay.seen(CHANGES).last().is_some_and(|poll| poll.target.ends_with(&head()))
        });
        request.gets("200");
    }

    /// The queries that the filter has sent, in however many callouts.
    pub fn lookups(&self) -> usize {
        let queries = |seen: &Seen| {
            serde_json::from_slice(&seen.body).map_or(0, |it: Value| it["queries"].as_array().unwrap().len())
        };
        self.relay.seen(STATUS).iter().map(queries).sum()
    }
}

/// The place in the feed that a replica has reached.
pub fn call_cursor(issuer: &Replica) -> String {
    issuer.protocol(&format!("{CHANGES}?cursor=")).gets("200").field("cursor")
}

/// What no test may leave behind: a crashed filter, or a secret or a token in a log.
impl Drop for Stack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        for log in self.issuers.iter().map(Replica::log).chain(self.envoy.iter().map(|it| it.process.log())) {
            let signs = ["panicked", "RuntimeError", "Function: proxy_", "eyJ", "erpk_", PASSWORD];
            for sign in SECRETS.iter().map(|(_, secret)| secret.as_str()).chain(signs) {
                assert!(
                    !log.contains(sign),
                    "a log has: {:.400}",
                    log.lines().find(|line| line.contains(sign)).unwrap_or_default()
                );
            }
        }
    }
}
