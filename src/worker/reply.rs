//! What the caller gets from the filter: its own replies, and headers on the service's.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{HeaderMap, LocalReply};
use crate::{
    policy::{Decision, Edit, Request},
    response::{REFRESH_HEADER, REFUSAL_HEADER, Refusal, cors::Cors},
};

const GRPC_TYPES: [&str; 3] = ["application/grpc", "application/grpc-web", "application/grpc-web-text"];

/// What must be remembered of a request to answer it.
#[derive(Default)]
pub struct Responder {
    /// The request's origin, if it is listed.
    origin: Option<String>,
    /// The content type of a gRPC or gRPC-Web caller.
    grpc: Option<&'static str>,
    /// The `grpc-status` and `grpc-message` of the refusal that such a caller is getting.
    grpc_refusal: Option<Box<(String, String)>>,
    refresh: bool,
}

impl Responder {
    pub fn new(cors: &Cors, request: &Request, decision: &Decision) -> Self {
        let media_type = request.first("content-type").and_then(|it| it.split(|byte| b"+;".contains(byte)).next());
        Self {
            origin: request.origin(cors).map(Into::into),
            grpc: media_type.and_then(|its| GRPC_TYPES.into_iter().find(|it| it.as_bytes() == its)),
            grpc_refusal: None,
            refresh: decision.advises_refresh(),
        }
    }

    pub fn refuse(&mut self, cors: &Cors, refusal: &Refusal) -> LocalReply {
        let (status, code) = (refusal.status, refusal.code.as_str());
        let grpc_status = match status {
            400 => 3,
            403 => 7,
            413 | 422 | 429 | 431 => 8,
            401 | 498 => 16,
            _ => 14,
        };
        let mut headers = cors.response(self.origin.as_deref(), self.also_exposed(), |_| Vec::new());
        headers.extend(refusal.headers());
        let (status, body) = if self.grpc.is_some() {
            const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
            let message = utf8_percent_encode(&format!("{code}: {}", refusal.detail), ESCAPED).to_string();
            self.grpc_refusal = Some(Box::new((grpc_status.to_string(), message)));
            (200, String::new())
        } else {
            headers.push(("content-type", "application/problem+json".into()));
            (status, refusal.body())
        };
        LocalReply { status, grpc_status, details: format!("erp_authz_{code}"), headers: HeaderMap::of(&headers), body }
    }

    /// Gives `apply` the edits that turn our own reply into a gRPC one. Envoy converts replies for plain gRPC only, and
    /// we cannot tell plain gRPC from gRPC-Web that an earlier filter has translated. So the edits replace whatever
    /// Envoy set.
    pub fn finish_refusal(&self, mut apply: impl FnMut(Edit)) {
        if let Some((content_type, (status, message))) = self.grpc.zip(self.grpc_refusal.as_deref()) {
            for (name, value) in [("content-type", content_type), ("grpc-status", status), ("grpc-message", message)] {
                apply(Edit::Set(name, value.as_bytes()));
            }
        }
    }

    fn also_exposed(&self) -> &'static [&'static str] {
        if self.grpc.is_some() { &["grpc-status", "grpc-message"] } else { &[] }
    }

    /// Gives `apply` the edits to the service's response: the refresh header, and CORS.
    pub fn add_response_headers(&self, cors: &Cors, current: impl FnOnce() -> HeaderMap, mut apply: impl FnMut(Edit)) {
        // A client would take the service's copy of this header for ours, and repeat a request that the service has
        // acted on.
        apply(Edit::Remove(REFUSAL_HEADER));
        if self.refresh {
            apply(Edit::Set(REFRESH_HEADER, b"true"));
        }
        if cors.is_enabled() {
            let current = current();
            let response = Request::new(current.pairs(), None);
            let values = |name: &str| response.all(name).map(|it| String::from_utf8_lossy(it).into_owned()).collect();
            for (name, value) in cors.response(self.origin.as_deref(), self.also_exposed(), values) {
                apply(Edit::Set(name, value.as_bytes()));
            }
        }
    }
}

/// The answer to a listed origin's preflight. We give it ourselves, so that no request without tokens
/// reaches the service.
pub fn preflight(cors: &Cors, request: &Request) -> Option<LocalReply> {
    let origin = request.origin(cors).filter(|_| request.method().eq_ignore_ascii_case(b"OPTIONS"))?;
    let method = request.first("access-control-request-method")?;
    let headers = HeaderMap::of(&Cors::preflight(origin, method, request.first("access-control-request-headers")));
    Some(LocalReply {
        status: 204,
        grpc_status: 0,
        details: "erp_authz_preflight".into(),
        headers,
        body: String::new(),
    })
}

pub fn unconfigured(refusal: &Refusal) -> LocalReply {
    Responder::default().refuse(&Cors::default(), refusal)
}
