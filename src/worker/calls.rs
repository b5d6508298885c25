//! The calls that a worker makes: how each is written as HTTP, and how its reply is read.

use std::{rc::Rc, sync::Arc, time::Duration};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};

use super::{HeaderMap, StreamId};
use crate::{
    policy::{CallOutcome, IssuerService, JwksAddress, Request, Upstream},
    settings::keywords,
    status::{
        TokenStatus,
        protocol::{
            CHANGES_PATH, LIMIT_PATH, LimitRequest, LimitResponse, POLL_SECONDS, Poll, Query, STATUS_PATH,
            StatusRequest,
        },
    },
    token::{jwks, split_uri},
};

keywords! {
    /// The kind of a call, as metrics and logs name it.
    pub enum CallKind { Jwks = "jwks", Status = "status", Grants = "grants", Limit = "limit", Feed = "feed", }
}

/// What a call is for.
pub enum CallPurpose {
    Keys(JwksAddress),
    Status(Vec<Query>),
    Limit(StreamId),
    Poll,
}

impl CallKind {
    /// A reply with grants has at most 1 MB of them, and then one more of up to 8 MB.
    pub fn max_reply_megabytes(self) -> usize {
        if self == Self::Grants { 12 } else { 2 }
    }
}

impl CallPurpose {
    pub fn kind(&self) -> CallKind {
        match self {
            Self::Keys(_) => CallKind::Jwks,
            Self::Status(queries) if queries.iter().any(|it| it.directory.is_some()) => CallKind::Grants,
            Self::Status(_) => CallKind::Status,
            Self::Limit(_) => CallKind::Limit,
            Self::Poll => CallKind::Feed,
        }
    }
}

/// What a group of requests waits for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Awaited {
    Keys(JwksAddress),
    Status(Upstream, Query),
    /// A rate limit's call is never shared, since each request must be counted.
    Limit(StreamId),
}

/// Waiting requests are kept in lanes, each with a limit of its own. Anyone can make up a `kid`, a remote token or a
/// tenant, and such requests must not crowd out those with real tokens.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Keys,
    Unverified,
    /// Callers with a valid token, of whom the worker has yet to learn whether the directory knows them.
    Newcomers,
    /// Callers who have had a grant from the directory. A slow directory must not fill the lane of those who need none.
    DirectoryUsers,
    Verified,
}

/// What a call that has ended means to those who wait for it.
pub enum CallResult {
    /// A fetch of keys has ended, and the key set has its result. The text is a warning about the keys.
    Keys(JwksAddress, Option<String>),
    Statuses(Upstream, Vec<(Query, CallOutcome<Rc<TokenStatus>>)>),
    Limit(StreamId, CallOutcome<LimitResponse>),
    /// A poll has ended, and the status cache has its changes.
    Changes,
}

pub struct HttpRequest {
    pub upstream: Upstream,
    pub cluster: Arc<str>,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<Vec<u8>>,
    pub timeout: Duration,
}

impl HttpRequest {
    pub fn keys(address: &JwksAddress) -> Self {
        let url = address.url();
        let (authority, path) = split_uri(&url).unwrap_or_default();
        let headers = [
            (":method", "GET"),
            (":path", path),
            (":authority", authority),
            ("accept", "application/json"),
            ("accept-encoding", "identity"),
            ("user-agent", jwks::USER_AGENT),
        ];
        let headers = headers.map(|(name, value)| (name, value.into())).into();
        Self {
            upstream: address.upstream(),
            cluster: address.cluster.clone(),
            headers,
            body: None,
            timeout: address.timeout,
        }
    }

    pub fn status(issuer: &IssuerService, request: &StatusRequest, request_id: Option<&str>) -> Self {
        Self::post(issuer, STATUS_PATH, request, request_id)
    }

    pub fn limit(issuer: &IssuerService, request: &LimitRequest, request_id: Option<&str>) -> Self {
        Self::post(issuer, LIMIT_PATH, request, request_id)
    }

    pub fn poll(issuer: &IssuerService, Poll { cursor, wait_ms, revoked_ids }: &Poll) -> Self {
        let wait = wait_ms.map(|ms| format!("wait_ms={ms}&revoked_ids={revoked_ids}&")).unwrap_or_default();
        let path = format!("{CHANGES_PATH}?{wait}cursor={}", utf8_percent_encode(cursor, NON_ALPHANUMERIC));
        // An older issuer knows nothing of `wait_ms`, and takes its full time.
        Self { timeout: Duration::from_secs(POLL_SECONDS + 5), ..Self::to_issuer(issuer, "GET", &path) }
    }

    fn post(issuer: &IssuerService, path: &str, body: &impl Serialize, request_id: Option<&str>) -> Self {
        let mut request = Self { body: serde_json::to_vec(body).ok(), ..Self::to_issuer(issuer, "POST", path) };
        request.headers.extend(request_id.map(|id| ("x-request-id", id.into())));
        request
    }

    fn to_issuer(issuer: &IssuerService, method: &str, path: &str) -> Self {
        // In Istio the cluster is `outbound|PORT||HOST`.
        let host = issuer.cluster.rsplit('|').next().unwrap_or_default();
        let plain = !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        let headers = [
            (":method", method),
            (":path", path),
            (":authority", if plain { host } else { "erp-issuer" }),
            ("authorization", &issuer.authorization),
            ("content-type", "application/json"),
            ("user-agent", jwks::USER_AGENT),
        ];
        let headers = headers.map(|(name, value)| (name, value.into())).into();
        Self {
            upstream: issuer.upstream,
            cluster: issuer.cluster.clone(),
            headers,
            body: None,
            timeout: issuer.timeout,
        }
    }
}

/// The body of a 200, or why there is none.
pub type CallReply = Result<Vec<u8>, CallFailure>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CallFailure {
    /// Envoy refused the callout at once.
    #[error("the cluster {0} is unknown, is overloaded or has no healthy host")]
    NotSent(Arc<str>),
    /// No server answered. Another issuer may.
    #[error("the connection failed, was reset or timed out")]
    Unreachable,
    /// A server said that it cannot answer now. Another issuer may.
    #[error("the reply's status is {0}")]
    Unavailable(u16),
    #[error("the reply's status is 404")]
    NotFound,
    /// Asking again would not help.
    #[error("{0}")]
    Rejected(String),
}

impl CallFailure {
    pub fn garbage() -> Self {
        Self::Rejected("the reply is not the issuer's".into())
    }

    /// Judges a reply by its headers and the size of its body.
    pub fn of(kind: CallKind, headers: &HeaderMap, body_size: usize) -> Option<Self> {
        let (reply, limit) = (Request::new(headers.pairs(), None), kind.max_reply_megabytes());
        // Envoy adds this header to whatever it has from a server, and not to the errors that it makes itself.
        let from_server = reply.first("x-envoy-upstream-service-time").is_some();
        Some(match reply.first(":status").and_then(|it| str::from_utf8(it).ok()?.parse().ok()) {
            Some(200) if body_size > limit << 20 => Self::Rejected(format!("the reply is larger than {limit} MB")),
            Some(200) if body_size == 0 => Self::Rejected("the reply is empty".into()),
            Some(200) => return None,
            Some(404) => Self::NotFound,
            Some(status @ 502..=504) if from_server => Self::Unavailable(status),
            Some(502..=504) | None => Self::Unreachable,
            Some(status) => Self::Rejected(format!("the reply's status is {status}")),
        })
    }
}

pub fn parse<T: DeserializeOwned>(reply: CallReply) -> Result<T, CallFailure> {
    serde_json::from_slice(&reply?).map_err(|_| CallFailure::garbage())
}
