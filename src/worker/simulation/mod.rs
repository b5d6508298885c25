//! The real worker between a model of Envoy and the issuer's logic, on a simulated clock.

mod chaos;
mod envoy;
mod issuer;
mod neighbours;
mod workloads;

use std::time::Duration;

use serde_json::{Value, json};

use crate::fuzzing::{sample_config, sign};

/// The wall clock when the simulated clock reads zero.
const START: u64 = 1_000_000;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A user's two tokens, and the names by which the model issuer knows them.
#[derive(Clone)]
struct Login {
    user: String,
    jti: String,
    issued_at: u64,
    version: String,
    identity: String,
    erp: String,
}

impl Login {
    fn new(user: &str, now: Duration) -> Self {
        let empty = String::new;
        let mut login =
            Self { user: user.into(), jti: empty(), issued_at: 0, version: empty(), identity: empty(), erp: empty() };
        login.renew(now);
        login.exchange(now);
        login
    }

    /// A new identity token of the same session.
    fn renew(&mut self, now: Duration) {
        (self.jti, self.issued_at) = (format!("{}-{}", self.user, now.as_micros()), START + now.as_secs());
        let claims = json!({"iss": "i", "aud": "a", "sub": self.user, "sid": self.user, "jti": self.jti, "iat": self.issued_at, "exp": 2 * START});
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
