//! Real Keycloak, with the shipped realm. It is slow to start, so one test takes every step.

mod step_up;

use std::{process::Command, time::Instant};

use crate::harness::*;

const SIGNED_OUT: &str = "498 identity_revoked";

struct Keycloak {
    port: u16,
    process: Process,
    _data: Folder,
}

impl Drop for Keycloak {
    /// The start script passes SIGTERM on to Java. SIGKILL would leave that running.
    fn drop(&mut self) {
        if self.process.is_running() {
            self.process.signal("TERM");
            // A second panic would abort every test.
            if !std::thread::panicking() {
                self.process.wait();
            }
        }
    }
}

impl Keycloak {
    fn start() -> Self {
        let home = std::env::var("KEYCLOAK_HOME").expect("KEYCLOAK_HOME is not set; run `make test-keycloak`");
        let (port, data) = (free_port(), Folder::new());
        let mut server = Command::new(format!("{home}/bin/kc.sh"));
        server.args(["start-dev", "--http-host=127.0.0.1", &format!("--http-port={port}")]);
        server.arg(format!("--db-url=jdbc:h2:file:{};NON_KEYWORDS=VALUE", data.path("keycloak")));
        server.env("KC_BOOTSTRAP_ADMIN_USERNAME", "admin").env("KC_BOOTSTRAP_ADMIN_PASSWORD", secret("ERP_MASTER_KEY"));
        server.env("JAVA_OPTS_APPEND", "-XX:TieredStopAtLevel=1");
        let ready = || call(port, "/realms/master").try_send().is_ok_and(|it| it.status == 200);
        Self { port, process: Process::start(server).ready_when(ready), _data: data }
    }

    fn form(&self, realm: &str, endpoint: &str, form: &str) -> Call {
        call(self.port, format!("POST /realms/{realm}/protocol/openid-connect/{endpoint}"))
            .body("application/x-www-form-urlencoded", form)
    }

    fn log_in(&self, realm: &str, client: &str, user: &str) -> Reply {
        self.log_in_for("openid", realm, client, user)
    }

    fn log_in_for(&self, scope: &str, realm: &str, client: &str, user: &str) -> Reply {
        let form = format!(
            "grant_type=password&scope={scope}&client_id={client}&username={user}&password={}",
            secret("ERP_MASTER_KEY")
        );
        self.form(realm, "token", &form).gets("200")
    }

    #[track_caller]
    fn admin(&self, method: &str, path: &str, body: Value) -> Value {
        let token = self.log_in("master", "admin-cli", "admin").field("access_token");
        let request = call(self.port, format!("{method} /admin/realms{path}")).bearer(&token);
        let reply = if body.is_null() { request } else { request.json(body) }.send();
        assert!(reply.status < 300, "{method} {path}: {reply:?}");
        reply.json()
    }

    fn client(&self, name: &str) -> String {
        format!(
            "/erp/clients/{}",
            text(&self.admin("GET", &format!("/erp/clients?clientId={name}"), Value::Null)[0]["id"])
        )
    }

    fn client_secret(&self, name: &str) -> String {
        text(&self.admin("POST", &format!("{}/client-secret", self.client(name)), Value::Null)["value"])
    }

    /// The shipped realm, with users, and with password logins since there is no browser here.
    fn add_realm(&self, name: &str, envoy: u16) {
        let mut realm: Value =
            serde_json::from_str(&shipped("envoy/keycloak/erp-realm.json").replace(":10000/", &format!(":{envoy}/")))
                .unwrap();
        let user = |name: &str, id: &str, roles: &[&str]| {
            json!({
                "username": name, "enabled": true, "attributes": {"erp_id": [id], "subdomain_id": [ACME]}, "clientRoles": {"erp-api": roles},
                "realmRoles": ["default-roles-erp"], "credentials": [{"type": "password", "value": secret("ERP_MASTER_KEY")}],
            })
        };
        let robot = merged(
            user("service-account-erp-service", AGENT, &["sales:read"]),
            json!({"serviceAccountClientId": "erp-service", "credentials": null}),
        );
        realm["clients"][1]["directAccessGrantsEnabled"] = json!(true);
        let users = json!([
            user("manager", MANAGER, &["sales:read", "sales:write"]),
            user("clerk", CLERK, &["sales:read"]),
            robot
        ]);
        self.admin("POST", "", merged(realm, json!({"realm": name, "users": users})));
    }

    fn token(&self, realm: &str, user: &str) -> String {
        self.log_in(realm, "erp-web", user).field("access_token")
    }
}

#[test]
fn keycloak_works_through_envoy() {
    let keycloak = Keycloak::start();
    let stack = Stack::example_on(Plan::new(), "erp-token", keycloak.port);
    keycloak.add_realm("erp", stack.port);
    keycloak.add_realm("partners", stack.port);

    tokens_are_told_apart(&keycloak, &stack);
    a_service_account_works(&keycloak, &stack);
    a_key_rotates_with_no_failed_request(&keycloak, &stack);
    logout_ends_access(&keycloak, &stack);
    an_offline_token_says_so_and_can_be_logged_out(&keycloak, &stack);
    a_second_realm_and_introspection_work(&keycloak);
    each_tenant_has_a_realm(&keycloak);
    step_up::keycloak_meets_the_challenge(&keycloak);
}

fn tokens_are_told_apart(keycloak: &Keycloak, stack: &Stack) {
    let login = keycloak.log_in("erp", "erp-web", "manager");
    let manager = stack.exchange(&login.field("access_token"));
    let invoice = |tokens: &Tokens| stack.call("POST /api/sales/invoices").by(tokens).with("x-branch-id", RIYADH);
    let reply = invoice(&manager).gets("200");
    assert_eq!([reply.seen("x-user-id").unwrap(), reply.seen("x-tenant-id").unwrap()], [MANAGER, ACME]);
    invoice(&stack.exchange(&keycloak.token("erp", "clerk"))).gets("403 permission_forbidden");
    stack.call("/api/hr").by(&manager).gets("403 module_forbidden refresh");
    for other in [login.field("id_token"), login.field("refresh_token"), keycloak.token("partners", "manager")] {
        invoice(&manager).bearer(&other).gets("401 identity_invalid");
        stack.exchanging(&other).to(stack.issuer().public).gets("401 identity_invalid");
    }
    // A user who could edit these could become anyone.
    let profile = keycloak.admin("GET", "/erp/users/profile", Value::Null);
    let ours = profile["attributes"].as_array().unwrap().iter().filter(|it| text(&it["name"]).ends_with("_id"));
    assert_eq!(Value::from_iter(ours.map(|it| it["permissions"]["edit"].clone())), json!([["admin"], ["admin"]]));
}

fn a_service_account_works(keycloak: &Keycloak, stack: &Stack) {
    let form = format!(
        "grant_type=client_credentials&client_id=erp-service&client_secret={}",
        keycloak.client_secret("erp-service")
    );
    let robot = stack.exchange(&keycloak.form("erp", "token", &form).gets("200").field("access_token"));
    assert_eq!(stack.call("/api/sales").by(&robot).gets("200").seen("x-user-id").unwrap(), AGENT);
}

fn a_key_rotates_with_no_failed_request(keycloak: &Keycloak, stack: &Stack) {
    let old = stack.exchange(&keycloak.token("erp", "manager"));
    let traffic = Traffic::of(&stack.call("/api/sales").by(&old));
    let key = json!({"name": "next", "providerId": "rsa-generated", "providerType": "org.keycloak.keys.KeyProvider", "config": {"priority": ["500"]}});
    keycloak.admin("POST", "/erp/components", key);
    let new = stack.exchange(&keycloak.token("erp", "clerk"));
    assert_ne!(part(&new.identity, 0)["kid"], part(&old.identity, 0)["kid"]);
    stack.call("/api/sales").by(&new).gets("200");
    traffic.after(Instant::now());
    assert_eq!(traffic.verdicts(), ["200"]);
}

fn logout_ends_access(keycloak: &Keycloak, stack: &Stack) {
    let login = keycloak.log_in("erp", "erp-web", "clerk");
    let here = stack.call("/api/sales").by(&stack.exchange(&login.field("access_token")));
    here.gets("200");
    let elsewhere = stack.call("/api/sales").by(&stack.exchange(&keycloak.token("erp", "clerk")));
    keycloak
        .form("erp", "logout", &format!("client_id=erp-web&refresh_token={}", login.field("refresh_token")))
        .gets("204");
    here.soon_gets(SIGNED_OUT);
    elsewhere.gets("200");

    let subject = text(&part(&login.field("access_token"), 1)["sub"]);
    keycloak.admin("POST", &format!("/erp/users/{subject}/logout"), json!({}));
    elsewhere.soon_gets(SIGNED_OUT);
}

fn an_offline_token_says_so_and_can_be_logged_out(keycloak: &Keycloak, stack: &Stack) {
    let login = keycloak.log_in_for("openid+offline_access", "erp", "erp-web", "manager");
    let claims = part(&login.field("access_token"), 1);
    assert_has(&text(&claims["scope"]), "offline_access");
    let refresh = format!("grant_type=refresh_token&client_id=erp-web&refresh_token={}", login.field("refresh_token"));
    let refreshed = keycloak.form("erp", "token", &refresh).gets("200").field("access_token");
    assert_has(&text(&part(&refreshed, 1)["scope"]), "offline_access");

    let request = stack.call("/api/sales").by(&stack.exchange(&refreshed));
    request.gets("200");
    keycloak
        .form("erp", "logout", &format!("client_id=erp-web&refresh_token={}", login.field("refresh_token")))
        .gets("204");
    request.soon_gets(SIGNED_OUT);
}

fn each_tenant_has_a_realm(keycloak: &Keycloak) {
    let issuer = format!("http://127.0.0.1:{}/realms/{{tenant}}", keycloak.port);
    let entry = json!({"issuer": issuer, "tenant_by": "subdomain", "claims": {"tenant": null}});
    let jwks = json!({"jwks": {"uri": format!("{issuer}/protocol/openid-connect/certs")}});
    // The issuer discovers each realm's keys.
    let mut plan = Plan::new()
        .filter(json!({"tokens": {"keycloak": jwks}}))
        .filter(json!({"tokens": {"keycloak": entry}}))
        .issuer(json!({"tokens": {"keycloak": entry}}))
        .issuer(json!({"tokens": {"keycloak": {"jwks": null}}}));
    plan.provider.mock.port = keycloak.port;
    let stack = plan.start();

    // Both are made after the programs have started, and both have a user with the id of Acme's manager.
    ["acme", "globex"].into_iter().for_each(|name| keycloak.add_realm(name, stack.port));
    let manager = stack.exchange(&keycloak.token("acme", "manager"));
    assert_eq!(stack.call("/api/sales").by(&manager).gets("200").seen("x-tenant-id").unwrap(), ACME);
    let impostor = keycloak.token("globex", "manager");
    assert_eq!(stack.exchanging(&impostor).send().status, 403);
    stack.call("/api/sales").by(&manager).bearer(&impostor).gets("401 token_mismatch refresh");
    stack.exchanging(&keycloak.token("partners", "manager")).gets("403 tenant_forbidden");
}

fn a_second_realm_and_introspection_work(keycloak: &Keycloak) {
    let realm = |name: &str| format!("http://127.0.0.1:{}/realms/{name}", keycloak.port);
    let entry = |name: &str| json!({"kind": "identity", "issuer": realm(name), "audiences": ["erp-api"], "claims": {"user": "erp_id", "tenant": "subdomain_id"}});
    let jwks =
        json!({"jwks": {"cluster": "keycloak", "uri": format!("{}/protocol/openid-connect/certs", realm("partners"))}});
    let remote = merged(entry("erp"), json!({"remote": true}));
    let introspection = json!({"introspection": {"client_id": "erp-api", "client_secret": {"value": keycloak.client_secret("erp-api")}}});
    let tokens = json!({"keycloak": null, "staff": remote, "partners": merged(entry("partners"), jwks)});
    let mut plan = Plan::new()
        .filter(json!({"tokens": tokens, "require": [["staff", "partners"], "erp"], "issuer_service": {"max_staleness": "1s"}}))
        .issuer(json!({"tokens": {"keycloak": null, "staff": merged(remote, introspection), "partners": entry("partners")}}))
        .rules(json!([{"name": "staff", "match": {"path": "/staff"}, "require": ["staff"]}]));
    plan.provider.mock.port = keycloak.port;
    let stack = plan.start();

    let partner = stack.exchange(&keycloak.token("partners", "clerk"));
    stack.call("/api/sales").by(&partner).gets("200");
    stack.call("/staff").by(&partner).gets("401 identity_invalid");

    let login = keycloak.log_in("erp", "erp-web", "manager");
    let request = stack.call("/api/sales").by(&stack.exchange(&login.field("access_token")));
    assert_eq!(request.gets("200").seen("x-user-id").unwrap(), MANAGER);
    request.clone().bearer(&login.field("refresh_token")).gets("401 identity_invalid");
    // This tells the issuer nothing: only introspection can find it out.
    keycloak.form("erp", "revoke", &format!("client_id=erp-web&token={}", login.field("access_token"))).gets("200");
    request.soon_gets("401 identity_invalid");
}
