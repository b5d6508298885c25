//! Carries out the worker's actions.

use std::time::{Duration, UNIX_EPOCH};

use foldhash::HashMap;
use proxy_wasm::{
    hostcalls,
    types::{BufferType, LogLevel, MapType, MetricType},
};

use super::abi;
use crate::{
    policy::Edit,
    worker::{Action, StreamAction},
};

/// The filter state that holds a request's original headers.
pub const ORIGINAL_HEADERS: &str = "erp_authz_original_headers";

#[derive(Default)]
pub struct Host {
    /// The context that host calls now apply to.
    pub context: u32,
    /// The size of the chunk of a body that is being delivered.
    pub chunk_size: usize,
    metric_ids: HashMap<String, u32>,
}

impl Host {
    pub fn perform(&mut self, action: Action) {
        match action {
            Action::Stream(stream, action) => {
                if self.switch_to(stream) {
                    self.perform_on_stream(action);
                }
            }
            Action::Info(message) => log(LogLevel::Info, message),
            Action::Warn(message) => log(LogLevel::Warn, message),
            Action::Count(name, count) => self.add(MetricType::Counter, name, count as i64),
            Action::Gauge(name, change) => self.add(MetricType::Gauge, name, change),
            Action::Time(name, took) => {
                if let Some(id) = self.metric_id(MetricType::Histogram, name) {
                    let _ = hostcalls::record_metric(id, took.as_millis() as u64);
                }
            }
        }
    }

    /// Makes host calls apply to `context`. Returns false if that context is gone.
    pub fn switch_to(&mut self, context: u32) -> bool {
        if context != self.context && hostcalls::set_effective_context(context).is_ok() {
            self.context = context;
        }
        context == self.context
    }

    /// The SDK panics on any status but success, so these results carry nothing.
    fn perform_on_stream(&self, action: StreamAction) {
        let edit = |map, edit| match edit {
            Edit::Add(name, value) => hostcalls::add_map_value_bytes(map, name, value),
            Edit::Set(name, value) => hostcalls::set_map_value_bytes(map, name, Some(value)),
            Edit::Remove(name) => hostcalls::remove_map_value(map, name),
        };
        let _ = match action {
            StreamAction::EditHeader(change) => edit(MapType::HttpRequestHeaders, change),
            StreamAction::RemoveTrailer(name) => edit(MapType::HttpRequestTrailers, Edit::Remove(name)),
            StreamAction::EditResponseHeader(change) => edit(MapType::HttpResponseHeaders, change),
            StreamAction::ReplaceChunk(bytes) => {
                hostcalls::set_buffer(BufferType::HttpRequestBody, 0, self.chunk_size, bytes)
            }
            StreamAction::LogDecision(json) => hostcalls::set_property(vec!["erp_authz"], Some(json)),
            StreamAction::SaveOriginalHeaders(headers) => {
                hostcalls::set_property(vec![ORIGINAL_HEADERS], Some(&headers.0))
            }
            StreamAction::Reply(reply) => return abi::reply(reply),
            StreamAction::Resume => hostcalls::resume_http_request(),
            StreamAction::Reset => hostcalls::reset_http_request(),
        };
    }

    fn metric_id(&mut self, kind: MetricType, name: &str) -> Option<u32> {
        if !self.metric_ids.contains_key(name) {
            self.metric_ids.insert(name.into(), hostcalls::define_metric(kind, &format!("erp_authz.{name}")).ok()?);
        }
        self.metric_ids.get(name).copied()
    }

    fn add(&mut self, kind: MetricType, name: &str, amount: i64) {
        // The host takes zero for a bad argument, and the SDK then panics.
        if let Some(id) = self.metric_id(kind, name).filter(|_| amount != 0) {
            let _ = hostcalls::increment_metric(id, amount);
        }
    }
}

pub fn property(path: Vec<&str>) -> Option<Vec<u8>> {
    hostcalls::get_property(path).ok().flatten()
}

/// Makes the saved original headers last as long as the client's request, so that they outlive an internal redirect.
pub fn declare_filter_state() {
    // The fifth field, `span`, is 1 for `DownstreamRequest`.
    let arguments = [protobuf(&[ORIGINAL_HEADERS.as_bytes()]), vec![5 << 3, 1]].concat();
    let _ = hostcalls::call_foreign_function("declare_property", Some(&arguments));
}

/// Envoy's `verify_signature`, as a [`crate::token::HostRsa`].
pub fn verify_rsa(hash: &str, key: &[u8], signature: &[u8], text: &[u8]) -> Option<bool> {
    let arguments = protobuf(&[hash.as_bytes(), key, signature, text]);
    // The call succeeds for a bad signature too. Only `result: true`, the reply's first field, counts.
    let reply = hostcalls::call_foreign_function("verify_signature", Some(&arguments)).ok()?;
    Some(reply.is_some_and(|reply| reply.starts_with(&[1 << 3, 1])))
}

/// A message whose first fields are all length-delimited.
fn protobuf(fields: &[&[u8]]) -> Vec<u8> {
    let mut message = Vec::with_capacity(fields.iter().map(|bytes| bytes.len() + 8).sum());
    for (number, bytes) in (1_u8..).zip(fields) {
        message.push(number << 3 | 2);
        let mut length = bytes.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.push(length as u8);
        message.extend_from_slice(bytes);
    }
    message
}

/// A clock that cannot be read makes every token expired.
pub fn wall_clock() -> Duration {
    hostcalls::get_current_time().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or(Duration::MAX)
}

pub fn log(level: LogLevel, message: &str) {
    let _ = hostcalls::log(level, &format!("erp-authz: {message}"));
}
