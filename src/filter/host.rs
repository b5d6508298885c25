//! The few host calls for which the SDK's wrappers will not do. All unsafe code is here.
#![expect(unsafe_code, reason = "the proxy-wasm ABI is a foreign interface")]

use std::{ptr, time::Duration};

use proxy_wasm::{
    hostcalls,
    types::{LogLevel, MapType},
};

#[link(wasm_import_module = "env")]
unsafe extern "C" {
    #[link_name = "proxy_get_header_map_pairs"]
    fn get_pairs(map: MapType, data: *mut *mut u8, size: *mut usize) -> proxy_wasm::types::Status;
    #[link_name = "proxy_send_local_response"]
    fn send_response(
        status: u32,
        details: *const u8,
        details_size: usize,
        body: *const u8,
        body_size: usize,
        headers: *const u8,
        headers_size: usize,
        grpc_status: i32,
    ) -> proxy_wasm::types::Status;
}

unsafe extern "C" {
    /// The SDK's own entry point, which runs a root context's `on_queue_ready`.
    safe fn proxy_on_queue_ready(root: u32, queue: u32);
}

/// Runs the root context's `on_queue_ready` now, from inside a stream's callback.
///
/// The SDK hands a callout's response to the context that was running at dispatch, and drops it if
/// that one is gone. Callouts that others wait on must therefore be dispatched as the root.
pub fn run_root(root: u32) {
    proxy_on_queue_ready(root, 0);
}

/// A header map as the host serialised it. The SDK would copy every name and value out of it, and
/// panic on a name that is not UTF-8, or on a callout that has no headers.
#[derive(Default)]
pub struct HeaderMap(Vec<u8>);

impl HeaderMap {
    pub fn read(map: MapType) -> Self {
        let (mut data, mut size) = (ptr::null_mut(), 0);
        // SAFETY: the host writes only to the two locals. It leaves `data` null, or points it at
        // `size` bytes from `proxy_on_memory_allocate`, which are then ours to free.
        unsafe {
            get_pairs(map, &raw mut data, &raw mut size);
            if data.is_null() { Self::default() } else { Self(Vec::from_raw_parts(data, size, size)) }
        }
    }

    /// The layout is a count, each pair's two lengths, then each text followed by NUL.
    pub fn pairs(&self) -> Vec<(&[u8], &[u8])> {
        let parse = || {
            let (count, rest) = self.0.split_first_chunk()?;
            let (lengths, mut texts) = rest.split_at_checked((u32::from_le_bytes(*count) as usize).checked_mul(8)?)?;
            let mut next = |length: &[u8; 4]| {
                let (text, rest) = texts.split_at_checked(u32::from_le_bytes(*length) as usize)?;
                texts = rest.get(1..)?;
                Some(text)
            };
            let mut pairs = Vec::with_capacity(lengths.len() / 8);
            for [name, value] in lengths.as_chunks().0.as_chunks().0 {
                pairs.push((next(name)?, next(value)?));
            }
            Some(pairs)
        };
        parse().unwrap_or_default()
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }
}

/// Answers the current request. Unlike the SDK's call, it sets `%RESPONSE_CODE_DETAILS%`, and the
/// HTTP and the gRPC status together; Envoy uses whichever the caller speaks.
pub fn respond(status: u16, grpc_status: i32, details: &str, headers: &[(&str, String)], body: &str) {
    let texts = || headers.iter().flat_map(|(name, value)| [*name, value.as_str()]);
    let lengths = [headers.len()].into_iter().chain(texts().map(str::len));
    let mut map: Vec<u8> = lengths.flat_map(|length| (length as u32).to_le_bytes()).collect();
    map.extend(texts().flat_map(|text| text.bytes().chain([0])));
    // SAFETY: each pointer is to a live buffer of the size given, which the host only reads.
    unsafe {
        send_response(
            status.into(),
            details.as_ptr(),
            details.len(),
            body.as_ptr(),
            body.len(),
            map.as_ptr(),
            map.len(),
            grpc_status,
        );
    }
}

/// Envoy's `verify_signature`, as a [`crate::token::HostRsa`].
pub fn verify_rsa(hash: &str, key: &[u8], signature: &[u8], text: &[u8]) -> Option<bool> {
    // Protobuf, with four length-delimited fields.
    let mut message = Vec::with_capacity(key.len() + signature.len() + text.len() + 32);
    for (field, bytes) in (1_u8..).zip([hash.as_bytes(), key, signature, text]) {
        message.push(field << 3 | 2);
        let mut length = bytes.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.push(length as u8);
        message.extend_from_slice(bytes);
    }
    // The call succeeds for a bad signature too. Only `result: true`, the reply's first field, counts.
    let reply = hostcalls::call_foreign_function("verify_signature", Some(&message)).ok()?;
    Some(reply.is_some_and(|reply| reply.starts_with(&[1 << 3, 1])))
}

pub fn wall_clock() -> Duration {
    hostcalls::get_current_time()
        .ok()
        .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok())
        .unwrap_or(Duration::MAX)
}

#[inline(never)]
pub fn property(path: &[&str]) -> Option<Vec<u8>> {
    hostcalls::get_property(path.to_vec()).ok().flatten()
}

pub fn log(level: LogLevel, message: &str) {
    let _ = hostcalls::log(level, &format!("erp-authz: {message}"));
}
