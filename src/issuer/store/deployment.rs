//! Tells this deployment from another that was given the same Redis, as staging may be by mistake.

use crate::{issuer::config::IssuerConfig, token::signing::fingerprint};

/// A deployment is known by the `iss` of the tokens that it issues.
pub struct Deployment {
    /// Each is a setting's name, a space, and its value.
    names: Vec<String>,
    tag: String,
}

impl Deployment {
    pub fn of(config: &IssuerConfig) -> Self {
        let mut names = Vec::new();
        names.extend(config.login.as_ref().map(|it| format!("login.issuer {}", it.issuer)));
        names.extend(config.erp_token.as_ref().map(|it| format!("erp_token.issuer {}", it.issuer)));
        names.extend(config.context_token.as_ref().map(|it| format!("context_token.issuer {}", it.issuer)));
        // One that issues no token is known by the providers that it trusts.
        if names.is_empty() {
            names.extend(config.tokens.iter().map(|(name, entry)| format!("tokens.{name}.issuer {}", entry.issuer)));
        }
        Self { tag: format!("{:.11}", fingerprint(&names.join("\n"))), names }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// For the keys that are this deployment's alone.
    pub fn tag(&self) -> &str {
        &self.tag
    }

    /// Whether `name` gives one of our settings another value.
    pub fn is_anothers(&self, name: &str) -> bool {
        let setting = |name: &str| name.split(' ').next().map(str::to_owned);
        self.names.iter().any(|ours| setting(ours) == setting(name) && ours != name)
    }
}
