//! One release writes every kind of record, in the directory and in Redis, and the other acts on each.

use super::{
    outbox::{OUTBOXES, import_without_redis, until_nothing_is_pending},
    *,
};

const NEW_PASSWORD: &str = "set by an operator";

#[test]
fn this_issuer_reads_all_that_the_released_one_wrote() {
    on_each_storage(&released_issuer(), |stack| {
        let records = Records::write(stack);
        switch_to(stack, ISSUER);
        records.check(stack);
    });
}

#[test]
fn the_released_issuer_runs_after_this_one_has_migrated_and_written() {
    on_each_storage(&released_issuer(), |stack| {
        switch_to(stack, ISSUER);
        let migrations = std::fs::read_dir(format!("{ROOT}/src/issuer/directory/migrations")).unwrap().count();
        let latest = sql(&stack.database(), "SELECT CAST(MAX(version) AS TEXT) FROM authz_migrations");
        assert_eq!(latest, [migrations.to_string()]);
        stack.issuer().import(&stack.plan.directory).ok();
        let records = Records::write(stack);
        switch_to(stack, &released_issuer());
        records.check(stack);
    });
}

/// Both databases, both Redis layouts, and secrets in clear and encrypted. The clerk is a manager in one branch.
pub fn on_each_storage(issuer_program: &str, test: impl Fn(&mut Stack)) {
    let postgres = Postgres::start();
    let encrypted = json!({"url": postgres.url("postgres"), "encryption_keys": [{"value": guid()}]});
    for storage in [json!({}), json!({"directory": encrypted, "redis": {"layout": "dotnet"}})] {
        let mut plan = plan_with_everything(issuer_program).issuer(json!({"login": {"select_branch": true}}));
        let clerk = &mut plan.directory["tenants"][0]["users"][1];
        (clerk["branches"], clerk["roles"]) =
            (json!([RIYADH, JEDDAH]), json!(["clerk", {"role": "manager", "branch": JEDDAH}]));
        test(&mut plan.issuer(storage).start_issuers());
    }
}

pub fn switch_to(stack: &mut Stack, issuer_program: &str) {
    stack.issuers[0].program = issuer_program.into();
    stack.issuers[0].start();
    // It is ready before it knows whether the feed has a gap.
    stack.issuer().until_heartbeat();
}

struct Records {
    tokens: IssuedTokens,
    logins: Logins,
    limits_and_feed: LimitsAndFeed,
    /// A directory whose import was written, but whose revocations did not reach Redis.
    half_imported: Value,
    /// The one whom that import changed.
    agent: Tokens,
}

impl Records {
    fn write(stack: &mut Stack) -> Self {
        let cursor = call_cursor(stack.issuer());
        let (tokens, logins) = (IssuedTokens::write(stack), Logins::write(stack));
        // A new password has just ended the agent's identity tokens, up to this second.
        let agent = stack.exchange(&stack.identity(AGENT, json!({"iat": now() + 1})));
        let limits_and_feed = LimitsAndFeed::write(stack, &cursor);
        // A running issuer could send the pending revocation.
        stack.issuers[0].process().kill();
        let records = Self { tokens, logins, limits_and_feed, agent, half_imported: half_import(stack) };
        assert_every_kind_is_stored(stack);
        // An issuer sends these soon after it starts, which would race with the other checks.
        for table in OUTBOXES {
            sql(
                &stack.database(),
                &format!("CREATE TABLE aside_{table} AS SELECT * FROM {table}; DELETE FROM {table}"),
            );
        }
        records
    }

    fn check(&self, stack: &mut Stack) {
        self.limits_and_feed.check();
        self.tokens.check(stack);
        self.logins.check(stack);
        assert_eq!(status_of(stack, &self.agent), "current");
        stack.issuers[0].process().kill();
        for table in OUTBOXES {
            sql(&stack.database(), &format!("INSERT INTO {table} SELECT * FROM aside_{table}"));
        }
        stack.issuers[0].start();
        until_nothing_is_pending(stack);
        assert_eq!(status_of(stack, &self.agent), "revoked");
        // Any revocation would mean that the stored rows are read differently.
        assert_has(&stack.issuer().import(&self.half_imported).ok(), "revoked the tokens of 0 users");
    }
}

/// Keeps this file honest: a table that the release has, and that nothing here fills, fails the test.
fn assert_every_kind_is_stored(stack: &Stack) {
    let migrations = std::fs::read_dir(released("source/src/issuer/directory/migrations")).unwrap();
    let schema: String = migrations.map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap()).collect();
    let tables = schema.split("CREATE TABLE ").skip(1).map(|rest| rest.split(' ').next().unwrap());
    // `scoped_ids` fills this one.
    for table in tables.filter(|it| *it != "authz_id_scope") {
        assert_eq!(sql(&stack.database(), &format!("SELECT 'a row' FROM {table} LIMIT 1")), ["a row"], "{table}");
    }
    let records = ["clock", "feed", "token:", "context:", "login:", "refresh:", "limit:"].map(|it| format!("erp:{it}"));
    let marks = "user: tenant: identity:user: identity:tenant: session: device: subject: logout: tenants api-keys";
    let marks = marks.split(' ').map(|it| format!("erp:revoked:{it}"));
    let keys: Vec<String> = stack.plan.redis.ask(&["KEYS", "*"]);
    for prefix in records.into_iter().chain(marks).chain(["revoked:".into()]) {
        assert!(keys.iter().any(|key| key.starts_with(&prefix)), "no key starts with {prefix}");
    }
}

fn half_import(stack: &Stack) -> Value {
    let mut directory = stack.plan.directory.clone();
    directory["tenants"][0]["users"][2]["roles"] = json!([]);
    import_without_redis(stack, &directory);
    directory
}

/// ERP and context tokens, and each kind of revocation.
struct IssuedTokens {
    /// Each token, with the status that it must have.
    grants: Vec<(Tokens, &'static str)>,
    revoked_identities: Vec<String>,
    logout: Call,
}

impl IssuedTokens {
    fn write(stack: &Stack) -> Self {
        let (mut grants, mut revoked_identities) = (Vec::new(), Vec::new());
        let mut issue_for_revoking = |user, claims| {
            let identity = stack.identity(user, claims);
            grants.push((stack.exchange(&identity), "revoked"));
            if user != OWNER {
                grants.push((stack.context(&identity, TRADING, RIYADH), "revoked"));
            }
            revoked_identities.push(identity);
        };
        issue_for_revoking(MANAGER, json!({"sid": "ended"}));
        issue_for_revoking(MANAGER, json!({"device_id": "lost"}));
        issue_for_revoking(MANAGER, json!({"sub": "logged-out"}));
        issue_for_revoking(CLERK, json!({}));
        issue_for_revoking(OWNER, json!({}));
        revoked_identities.push(stack.identity(MANAGER, json!({"jti": "leaked"})));
        for revocation in [
            json!({"session": "ended"}),
            json!({"device": "lost"}),
            json!({"jti": "leaked"}),
            json!({"user": CLERK, "identity": true}),
            json!({"tenant": GLOBEX, "identity": true}),
        ] {
            stack.issuer().revoke(revocation);
        }
        let logout_token = stack.plan.provider.key.sign(&json!({
            "iss": stack.plan.provider.issuer(), "aud": "erp-web", "iat": now(), "exp": now() + 600, "jti": guid(),
            "sub": "logged-out", "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
        }));
        let form = format!("logout_token={logout_token}");
        let logout = stack.call("POST /api/erp/backchannel-logout").body("application/x-www-form-urlencoded", form);
        logout.gets("200");

        let identity = stack.identity(MANAGER, json!({}));
        grants.push((stack.exchange(&identity), "superseded"));
        grants.push((stack.exchange(&identity), "current"));
        grants.push((stack.context(&identity, TRADING, JEDDAH), "current"));
        Self { grants, revoked_identities, logout }
    }

    fn check(&self, stack: &Stack) {
        for (n, (tokens, expected)) in self.grants.iter().enumerate() {
            assert_eq!(status_of(stack, tokens), *expected, "token {n}, for {}", tokens.header);
        }
        for identity in &self.revoked_identities {
            stack.exchanging(identity).gets(SIGNED_OUT);
        }
        self.logout.gets("200");
        assert_eq!(stack.issuer().metric("erp_issuer_revocations_total"), 0, "a logout token was acted on twice");

        // A new version joins the other release's record, and loses none of the earlier ones.
        stack.sign_in(MANAGER);
        for (tokens, before) in self.grants.iter().filter(|(tokens, _)| tokens.header == "x-erp-token") {
            assert_eq!(status_of(stack, tokens), before.replace("current", "superseded"));
        }
    }
}

fn status_of(stack: &Stack, tokens: &Tokens) -> String {
    let claims = part(&tokens.grant, 1);
    let grant = match tokens.header {
        "x-erp-token" => json!({"erp": {"user": claims["sub"], "version": claims["ver"]}}),
        _ => json!({"context": {"user": claims["sub"], "jti": claims["jti"]}}),
    };
    let request = stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": [{"grant": grant}]}));
    text(&request.gets("200").json()["answers"][0]["grant"])
}

/// Local accounts: passwords, a second factor, refresh tokens, API keys and tenant keys.
struct Logins {
    /// Signed with a tenant key that has since been rotated.
    account_token: String,
    branch_token: String,
    spent_refresh: Call,
    next_refresh: Call,
    api_key: Reply,
    totp_address: String,
    spent_code: String,
}

impl Logins {
    fn write(stack: &Stack) -> Self {
        let account = |email| ["--tenant", "acme", "--email", email];
        stack.issuer().run("set-password", &account("agent@example.com"), NEW_PASSWORD).ok();
        let totp_address = stack.issuer().run("set-totp", &account("clerk@example.com"), "").ok();
        let spent_code = one_time_code(&totp_address, 0);
        clerk_logging_in(stack, &spent_code).gets("200");

        let login = stack.logging_in("manager").gets("200");
        let account_token = login.field("accountAccessToken");
        let select = stack.call("POST /api/auth/select-branch").bearer(&account_token);
        let branch_token = select.json(json!({"branchId": JEDDAH})).gets("200").field("accessToken");
        let refreshing = |reply: &Reply| {
            stack.call("POST /api/auth/refresh").json(json!({"refreshToken": reply.field("refreshToken")}))
        };
        let spent_refresh = refreshing(&login);
        let next_refresh = refreshing(&spent_refresh.gets("200"));
        let api_key = create_api_key(stack, &account_token);
        stack.issuer().run("rotate-tenant-key", &["--tenant", "acme"], "").ok();
        Self { account_token, branch_token, spent_refresh, next_refresh, api_key, totp_address, spent_code }
    }

    fn check(&self, stack: &Stack) {
        stack.logging_in("manager").gets("200");
        stack.logging_in("agent").gets("401 login_failed");
        stack.logging_in("agent").json(json!({"email": "agent@example.com", "password": NEW_PASSWORD})).gets("200");
        clerk_logging_in(stack, &self.spent_code).gets("401 login_failed");
        clerk_logging_in(stack, &one_time_code(&self.totp_address, 1)).gets("200");

        let listed = stack.call("/api/auth/api-keys").bearer(&self.account_token).gets("200").json();
        assert_eq!(listed, json!([merged(self.api_key.json(), json!({"key": null}))]));
        let me = |token: &str| stack.call("/api/auth/me").bearer(token);
        assert_eq!(me(&self.api_key.field("key")).gets("200").json()["roles"], json!(["clerk"]));

        me(&self.branch_token).gets("200");
        let refreshed = self.next_refresh.gets("200").field("accessToken");
        assert_eq!(me(&refreshed).gets("200").field("branchId"), JEDDAH);
        self.spent_refresh.gets("401 refresh_invalid");
        me(&self.branch_token).gets(SIGNED_OUT);
    }
}

fn clerk_logging_in(stack: &Stack, code: &str) -> Call {
    stack.logging_in("clerk").json(json!({"email": "clerk@example.com", "password": PASSWORD, "totp": code}))
}

/// A rate limit that is used up, and the feed as a filter would resume it.
struct LimitsAndFeed {
    limit: Call,
    poll: Call,
}

impl LimitsAndFeed {
    fn write(stack: &Stack, cursor: &str) -> Self {
        let limit = stack.issuer().protocol("POST /internal/v1/limit").json(json!({"policy": "once", "user": MANAGER}));
        assert_eq!(limit.gets("200").json()["allowed"], true);
        let poll = stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}"));
        let head = || stack.plan.redis.ask::<String>(&["HGET", "erp:clock", "head"]);
        until("the issuer has read the whole feed", || call_cursor(stack.issuer()).ends_with(&head()));
        let changes = poll.gets("200").json();
        assert!(changes["topics"].as_array().unwrap().len() > 5, "{changes}");
        Self { limit, poll }
    }

    fn check(&self) {
        assert_eq!(self.limit.gets("200").json()["allowed"], false);
        // Nobody tracked other programs' writes between the two issuers, so the feed goes on after a gap.
        assert_eq!(self.poll.gets("200").json()["reset"], true);
    }
}
