//! The filter as a part of Envoy: what passes through it, what it logs, and how it bears load and reloads.

mod access_log;
mod cors;
mod filter_chains;
mod protocols;
mod refusals;
mod reloads;
mod trusted_headers;
mod waiting_requests;
