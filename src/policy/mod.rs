//! From a request to a decision. No I/O; the time is passed in.
//!
//! `config` turns the operator's file into a [`Policy`], and `request` reads what the client sent. The
//! decision starts at [`Policy::decide`]: it chooses a rule, verifies tokens, checks their status, and
//! ends in a [`Permit`] or a refusal.
//!
//! The steps have a folder each: `choice` picks the `rule`, `tokens` finds and verifies tokens, `authorize` checks
//! them against the rule, `trusted_headers` tells the service who is calling, and `body` checks the body.
//!
//! A request has up to two tokens: an identity token, and a grant. A grant is an ERP or a context token.
//! Under `grants: directory` it has only the first, and the issuer's answer brings the grant.

mod authorize;
mod body;
mod choice;
pub mod config;
mod decide;
mod decision;
#[cfg(not(target_arch = "wasm32"))]
mod engine;
pub mod request;
pub mod rule;
#[cfg(test)]
mod tests;
mod tokens;
mod trusted_headers;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub use authorize::Permit;
pub use body::{BoundBody, Forward};
pub use decision::{ALLOWED, CallOutcome, Check, Decision, Fetched, Need, Now, StatusSource};
#[cfg(not(target_arch = "wasm32"))]
pub use engine::Engine;
pub use request::Request;
pub use rule::{Rule, pattern};
pub use tokens::{
    authenticate::Authenticator,
    credential::Credential,
    field::Field,
    source::{JwksAddress, SourceKeys, TokenSource, Upstream},
};
pub use trusted_headers::Edit;

use crate::{response::cors::Cors, settings::ConfigError, status::Staleness, token::Modules};

/// One configuration of the filter, checked and ready to decide with.
pub struct Policy {
    pub issuer: Arc<IssuerService>,
    pub sources: Vec<TokenSource>,
    pub rules: Vec<Arc<Rule>>,
    pub reads: ExtraReads,
    /// Settings that load, but may not be what was meant.
    pub warnings: Vec<ConfigError>,
    pub access_log: bool,
    /// The status of `identity_revoked`.
    pub revoked_status: u16,
    pub rsa: config::RsaVerifier,
    pub limits: config::Limits,
    pub cors: Cors,
    pub headers: trusted_headers::TrustedHeaders,
    pub modules: Modules,
    pub tenant_hosts: authorize::TenantHosts,
    /// Gives a name and a mode to the refusal of a request that no rule matches.
    pub no_match: Arc<Rule>,
    /// Gives a name and a mode to the refusal of a request whose readings match different rules.
    pub ambiguous: Arc<Rule>,
    pub matcher: choice::Matcher,
    by_name: HashMap<String, usize>,
}

/// What a policy reads beyond a request's ordinary headers. Each has a cost, so none is read unless some rule needs it.
#[derive(Clone, Copy)]
pub struct ExtraReads {
    pub route_metadata: bool,
    pub route_name: bool,
    pub peer: bool,
    pub query_tokens: bool,
    pub cookie_tokens: bool,
}

impl ExtraReads {
    /// Whether Envoy's choice of a route can decide the rule.
    pub fn route(self) -> bool {
        self.route_metadata || self.route_name
    }
}

/// How the filter reaches the issuer, and how long it relies on an answer.
pub struct IssuerService {
    pub upstream: Upstream,
    pub cluster: Arc<str>,
    /// The value of the `Authorization` header.
    pub authorization: String,
    pub timeout: Duration,
    pub staleness: Staleness,
}
