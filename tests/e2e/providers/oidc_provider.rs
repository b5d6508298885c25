//! A second real provider: npm's `oidc-provider`, with the entry that docs/providers.md gives for it.

use std::{collections::BTreeMap, time::Instant};

use crate::harness::*;

const FORM: &str = "application/x-www-form-urlencoded";
const CALLBACK: &str = "https://app.example.com/callback";
const SIGNED_OUT: &str = "498 identity_revoked";
/// With characters that Basic authentication must have form-encoded.
const API_SECRET: &str = "a secret: 100% + more";

struct OidcProvider {
    port: u16,
    logout_url: String,
    process: Option<Process>,
    folder: Folder,
}

impl OidcProvider {
    /// Starts it with a deployment that trusts it. Only the filter is told where its keys are.
    fn with_stack(introspects: bool) -> (Self, Stack, Key) {
        let (port, key) = (free_port(), Key::new("RS256"));
        let page =
            shipped("docs/providers.md").replace("https://oidc.example.com", &format!("http://127.0.0.1:{port}"));
        let block = page.split("```yaml\n").find(|it| it.starts_with("oidc-provider:")).unwrap();
        let mut for_filter = yaml(block.split("```").next().unwrap())["oidc-provider"].take();
        let mut for_issuer = merged(for_filter.clone(), json!({"jwks": null}));
        if introspects {
            for_filter = merged(for_issuer, json!({"remote": true}));
            let client = json!({"client_id": "erp-api", "client_secret": {"value": API_SECRET}, "strict": true});
            for_issuer = merged(for_filter.clone(), json!({"introspection": client}));
        }
        let mut plan = Plan::new()
            .filter(json!({"tokens": {"keycloak": null, "oidc": for_filter}, "require": ["oidc", "erp"]}))
            .filter(json!({"issuer_service": {"max_staleness": if introspects { "1s" } else { "10m" }}}))
            .issuer(json!({"tokens": {"keycloak": null, "oidc": for_issuer}, "backchannel_logout": {"audiences": ["erp-web"]}}));
        plan.clusters.push(cluster("oidc-provider", &[port]));
        let mut stack = plan.start_issuers();
        let logout_url = format!("http://127.0.0.1:{}/api/erp/backchannel-logout", stack.issuer().public);
        let mut provider = Self { port, logout_url, process: None, folder: Folder::new() };
        provider.restart(&[&key]);
        // It has looked for a provider that was not there yet.
        stack.issuers[0].start();
        stack.start_envoy();
        (provider, stack, key)
    }

    /// The first key signs.
    fn restart(&mut self, keys: &[&Key]) {
        self.process = None;
        let mut server = command("node", &["tests/oidc-provider/server.js", &self.port.to_string(), &self.logout_url]);
        server.args(keys.iter().map(|key| self.folder.write(&guid(), key.private_pem())));
        server.envs([("API_SECRET", API_SECRET), ("WEB_SECRET", secret("ERP_MASTER_KEY")), ("TENANT", ACME)]);
        let ready = || call(self.port, "/jwks").try_send().is_ok_and(|it| it.status == 200);
        self.process = Some(Process::start(server).ready_when(ready));
    }

    fn as_client(&self, path: &str, form: &str) -> Reply {
        let form = format!("client_id=erp-web&client_secret={}&{form}", secret("ERP_MASTER_KEY"));
        call(self.port, format!("POST {path}")).body(FORM, form).gets("200")
    }

    /// The authorization code flow, in a new browser. `format` is `jwt` or `opaque`.
    fn log_in(&self, user: &str, format: &str) -> (Browser, Reply) {
        let mut browser = Browser { port: self.port, cookies: BTreeMap::new() };
        let query = format!("client_id=erp-web&response_type=code&scope=openid+sales:read&redirect_uri={CALLBACK}");
        let mut place = browser.follow(&format!("/auth?{query}&resource=https://api.example.com/{format}"), None);
        for form in [format!("prompt=login&login={user}"), "prompt=consent".into()] {
            let resume = browser.follow(&place, Some(&form));
            place = browser.follow(&resume, None);
        }
        let code = place.split(['?', '&']).find_map(|it| it.strip_prefix("code=")).expect(&place);
        (
            browser,
            self.as_client("/token", &format!("grant_type=authorization_code&code={code}&redirect_uri={CALLBACK}")),
        )
    }

    fn token(&self, user: &str, format: &str) -> String {
        self.log_in(user, format).1.field("access_token")
    }
}

struct Browser {
    port: u16,
    cookies: BTreeMap<String, String>,
}

impl Browser {
    fn visit(&mut self, place: &str, form: Option<&str>) -> Reply {
        let path = place.trim_start_matches(&format!("http://127.0.0.1:{}", self.port));
        let request =
            form.map_or(call(self.port, path), |form| call(self.port, format!("POST {path}")).body(FORM, form));
        let cookies = Vec::from_iter(self.cookies.iter().map(|(name, value)| format!("{name}={value}")));
        let reply = request.with("cookie", cookies.join("; ")).send();
        for (_, cookie) in reply.headers.iter().filter(|(name, _)| name == "set-cookie") {
            let (name, value) = cookie.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        reply
    }

    /// Where a page redirects to.
    fn follow(&mut self, place: &str, form: Option<&str>) -> String {
        self.visit(place, form).is("303").header("location").unwrap().into()
    }

    fn log_out(&mut self) {
        let page = self.visit("/session/end", None).is("200").body;
        let xsrf = page.split_once(r#"name="xsrf" value=""#).unwrap().1.split('"').next().unwrap();
        self.follow("/session/end/confirm", Some(&format!("xsrf={xsrf}&logout=yes")));
    }
}

#[test]
fn its_keys_are_discovered_and_rotate_and_its_logout_ends_access() {
    let (mut provider, stack, old_key) = OidcProvider::with_stack(false);
    let login = provider.log_in(MANAGER, "jwt").1;
    let old = stack.exchange(&login.field("access_token"));
    let request = stack.call("/api/sales").by(&old);
    let reply = request.gets("200");
    assert_eq!(
        ["x-user-id", "x-tenant-id", "x-permissions"].map(|it| reply.seen(it).unwrap()),
        [MANAGER, ACME, "sales:read"]
    );
    for other in [login.field("id_token"), login.field("refresh_token"), provider.token(MANAGER, "opaque")] {
        request.clone().bearer(&other).gets("401 identity_invalid");
        stack.exchanging(&other).gets("401 identity_invalid");
    }
    let said = stack.issuer().run("doctor", &["--token", "-"], &old.identity).ok();
    assert_has(&said, &format!(r#"ok       token: tokens.oidc accepts it, with user "{MANAGER}""#));

    let (traffic, new_key) = (Traffic::of(&request), Key::new("RS256"));
    provider.restart(&[&new_key, &old_key]);
    let (mut browser, login) = provider.log_in(CLERK, "jwt");
    let new = stack.exchange(&login.field("access_token"));
    assert_ne!(part(&new.identity, 0)["kid"], part(&old.identity, 0)["kid"]);
    let here = stack.call("/api/sales").by(&new);
    here.gets("200");
    traffic.after(Instant::now());
    assert_eq!(traffic.verdicts(), ["200"]);

    // Its JWTs name no session, so a logout ends all that the user has so far.
    assert_eq!(part(&new.identity, 1)["sid"], Value::Null);
    let elsewhere = provider.token(CLERK, "jwt");
    browser.log_out();
    here.soon_gets(SIGNED_OUT);
    stack.exchanging(&elsewhere).gets(SIGNED_OUT);
    request.gets("200");
    let logged_out = now();
    until("a later token can be told from an earlier one", || now() > logged_out);
    stack.call("/api/sales").by(&stack.exchange(&provider.token(CLERK, "jwt"))).gets("200");
}

#[test]
fn its_opaque_tokens_are_introspected() {
    let (provider, stack, _) = OidcProvider::with_stack(true);
    let login = provider.log_in(MANAGER, "opaque").1;
    let tokens = stack.exchange(&login.field("access_token"));
    let request = stack.call("/api/sales").by(&tokens);
    assert_eq!(request.gets("200").seen("x-user-id").unwrap(), MANAGER);
    request.clone().bearer(&login.field("refresh_token")).gets("401 identity_invalid");
    request.clone().bearer(&provider.token(MANAGER, "jwt")).gets("401 identity_invalid").says("this type of token");

    let said = stack.issuer().run("doctor", &["--token", "-"], &tokens.identity).ok();
    assert!(said.contains("introspection answers") && said.contains("accepts it") && !said.contains("`iat`"), "{said}");
    let wrong = json!({"tokens": {"oidc": {"introspection": {"client_secret": {"value": "another"}}}}});
    let doctor = Replica::new(&stack.plan.folder, &merged(stack.plan.issuer.clone(), wrong)).run("doctor", &[], "");
    assert_has(&doctor.fails(1), r#"the provider refuses the client "erp-api" with status 401"#);

    // A reply does name the session. Only the logout token can end the ERP token that it was exchanged for.
    let (mut browser, other) = provider.log_in(MANAGER, "opaque");
    let other = stack.exchange(&other.field("access_token"));
    browser.log_out();
    assert_eq!(stack.grant_status(&other.grant), "revoked");
    let request = request.by(&stack.exchange(&tokens.identity));
    request.soon_gets("200");

    // This tells the issuer nothing: only introspection can find it out.
    provider.as_client("/token/revocation", &format!("token={}", tokens.identity));
    request.soon_gets("401 identity_invalid");
}
