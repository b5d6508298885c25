//! The real worker between a model of Envoy and the issuer's logic, on a simulated clock.

mod chaos;
mod directory;
mod envoy;
mod grant_audit;
mod issuer;
mod neighbours;
mod one_token;
mod workloads;

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use self::directory::Member;
use crate::fuzzing::{sample_config, sign};

/// The wall clock when the simulated clock reads zero.
const START: u64 = 1_000_000;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The tokens that the requests of a run carry.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Tokens {
    Two,
    One,
    /// Each request is of either kind, by chance.
    Both,
}

impl Tokens {
    /// Whether the next request is for a rule with `grants: directory`.
    fn next_has_one(self, random: &mut Rng) -> bool {
        match self {
            Self::Two => false,
            Self::One => true,
            Self::Both => random.bool(),
        }
    }
}

/// A user's two tokens, and the names by which the model issuer knows them.
#[derive(Clone, Default)]
struct Login {
    user: String,
    tenant: Option<String>,
    session: String,
    jti: String,
    issued_at: u64,
    version: String,
    identity: String,
    erp: String,
}

impl Login {
    fn new(user: &str, now: Duration) -> Self {
        let mut login = Self { user: user.into(), session: user.into(), ..Self::default() };
        login.renew(now);
        login.exchange(now);
        login
    }

    /// Such a user's token names no tenant, and `X-Tenant` does.
    fn picks_tenant(&self) -> bool {
        self.user.starts_with("picking")
    }

    /// The same session, in this tenant.
    fn in_tenant(mut self, tenant: &str, now: Duration) -> Self {
        self.tenant = Some(tenant.into());
        if !self.picks_tenant() {
            self.renew(now);
        }
        self
    }

    fn member(&self) -> Member {
        Member { user: self.user.clone(), tenant: self.tenant.clone().unwrap() }
    }

    /// A new identity token of the same session.
    fn renew(&mut self, now: Duration) {
        (self.jti, self.issued_at) = (format!("{}-{}", self.user, now.as_micros()), START + now.as_secs());
        let mut claims = json!({"iss": "i", "aud": "a", "sub": self.user, "sid": self.session, "jti": self.jti, "iat": self.issued_at, "exp": 2 * START});
        if self.picks_tenant() {
            claims["iss"] = json!("picking");
        } else if let Some(tenant) = &self.tenant {
            claims["tenant"] = json!(tenant);
        }
        self.identity = format!("Bearer {}", sign(&claims));
    }

    fn exchange(&mut self, now: Duration) {
        self.version = now.as_micros().to_string();
        self.erp = sign(
            &json!({"iss": "i", "aud": "a", "sub": self.user, "ver": self.version, "modules": [], "exp": 2 * START}),
        );
    }

    fn headers(&self) -> Vec<(&str, &str)> {
        vec![("authorization", &self.identity), ("x-erp-token", &self.erp)]
    }

    fn identity_headers(&self) -> Vec<(&str, &str)> {
        let named_tenant = self.tenant.as_deref().filter(|_| self.picks_tenant());
        [("authorization", &*self.identity)].into_iter().chain(named_tenant.map(|it| ("x-tenant", it))).collect()
    }
}

/// Each rule is for the path that is its name.
fn config(rules: Value, patch: Value) -> Value {
    let mut config = sample_config();
    config["require"] = json!(["id", "erp"]);
    config["rules"] = rules;
    for rule in config["rules"].as_array_mut().unwrap() {
        rule["match"] = json!({"path": format!("/{}", rule["name"].as_str().unwrap())});
    }
    for (pointer, value) in patch.as_object().unwrap() {
        *pointer.split('.').fold(&mut config, |at, key| &mut at[key]) = value.clone();
    }
    config
}

/// Each rule that has no `require` of its own gets a twin, `NAME-one`, which takes its grant from the directory.
fn config_with_one_token(mut rules: Value, patch: Value) -> Value {
    let list = rules.as_array_mut().unwrap();
    for mut twin in list.clone().into_iter().filter(|rule| rule.get("require").is_none()) {
        twin["name"] = json!(format!("{}-one", twin["name"].as_str().unwrap()));
        (twin["require"], twin["grants"]) = (json!([["id", "picking"]]), json!("directory"));
        list.push(twin);
    }
    let mut config = config(rules, patch);
    let mut picking = config["tokens"]["id"].clone();
    (picking["issuer"], picking["tenant_by"]) = (json!("picking"), json!("directory"));
    config["tokens"]["picking"] = picking;
    config["require"] = json!([["id", "picking"], "erp"]);
    config
}
