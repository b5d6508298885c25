//! From a request to a decision. No I/O; the time is passed in.
//!
//! `config` turns the operator's file into a [`Policy`], and `request` reads what the client sent. The
//! decision starts at [`Policy::decide`]: it chooses a rule, verifies tokens, checks their status, and
//! ends in a [`Permit`] or a refusal.
//!
//! A request has up to two tokens: an identity token, and a grant. A grant is an ERP or a context token, and
//! messages to clients call it the access token.

mod authenticate;
mod authorize;
mod body;
mod carriers;
mod choice;
mod claims;
pub mod config;
mod credential;
mod decide;
mod decision;
#[cfg(not(target_arch = "wasm32"))]
mod engine;
mod field;
#[cfg(test)]
mod header_tests;
mod matcher;
mod params;
mod path_tree;
pub mod pattern;
pub mod request;
pub mod rule;
mod source;
mod tenant_hosts;
#[cfg(test)]
mod tests;
mod token_cache;
mod trusted_headers;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub use authenticate::Authenticator;
pub use authorize::Permit;
pub use body::{BoundBody, Forward};
pub use credential::Credential;
pub use decision::{ALLOWED, Check, Decision, Fetched, Need, Now, Outcome, StatusSource};
#[cfg(not(target_arch = "wasm32"))]
pub use engine::Engine;
pub use field::Field;
pub use request::Request;
pub use rule::Rule;
pub use source::{JwksAddress, Keys, Source, Upstream};
pub use trusted_headers::Edit;

use crate::{response::cors::Cors, settings::ConfigError, status::Staleness, token::Modules};

/// One configuration of the filter, checked and ready to decide with.
pub struct Policy {
    pub issuer: Arc<IssuerService>,
    pub sources: Vec<Source>,
    pub rules: Vec<Arc<Rule>>,
    pub reads: Reads,
    /// What loads, but may not be what was meant.
    pub warnings: Vec<ConfigError>,
    pub access_log: bool,
    pub rsa: config::RsaVerifier,
    pub limits: config::Limits,
    pub cors: Cors,
    pub headers: trusted_headers::TrustedHeaders,
    pub modules: Modules,
    pub tenant_hosts: tenant_hosts::TenantHosts,
    /// Gives a name and a mode to the refusal of a request that no rule matches.
    no_match: Arc<Rule>,
    /// The same for a request that could be read as several rules'.
    pub ambiguous: Arc<Rule>,
    pub matcher: matcher::Matcher,
    by_name: HashMap<String, usize>,
}

/// What a policy reads beyond a request's ordinary headers. Each has a cost, so none is read unless some rule needs it.
#[derive(Clone, Copy)]
pub struct Reads {
    pub route_metadata: bool,
    pub route_name: bool,
    pub peer: bool,
    pub query_tokens: bool,
    pub cookie_tokens: bool,
}

impl Reads {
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
