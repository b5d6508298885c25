//! What a worker asks its host to do, and what it asks to be told.

use std::time::Duration;

use super::header_map::HeaderMap;
use crate::policy::Edit;

/// Envoy's id for one HTTP request and its response.
pub type StreamId = u32;

/// Receives a worker's actions, in the order in which they must be done.
pub type Actions<'a> = &'a mut dyn FnMut(Action);

pub enum Action<'a> {
    Stream(StreamId, StreamAction<'a>),
    Info(&'a str),
    Warn(&'a str),
    /// Adds to a counter.
    Count(&'a str, u64),
    /// Adds to a gauge, which is a sum over workers.
    Gauge(&'a str, i64),
    /// Adds to a histogram.
    Time(&'a str, Duration),
}

pub enum StreamAction<'a> {
    EditHeader(Edit<'a>),
    RemoveTrailer(&'a str),
    EditResponseHeader(Edit<'a>),
    /// Puts these bytes in place of the chunk of the body that is being delivered.
    ReplaceChunk(&'a [u8]),
    /// Offers this JSON to the access log.
    LogDecision(&'a [u8]),
    /// Keeps these headers with the request, as [`Attribute::OriginalHeaders`].
    SaveOriginalHeaders(&'a HeaderMap),
    /// Answers the caller. Nothing more reaches the service.
    Reply(&'a LocalReply),
    /// Lets a request that was paused go on.
    Resume,
    /// Cuts off a request that has reached the service.
    Reset,
}

pub struct LocalReply {
    pub status: u16,
    /// Envoy uses whichever of the two statuses the caller speaks.
    pub grpc_status: i32,
    /// For `%RESPONSE_CODE_DETAILS%`.
    pub details: String,
    pub headers: HeaderMap,
    pub body: String,
}

/// Whether the part of the request that is being delivered goes on to the next filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continue,
    Pause,
}

/// Whether more of the request follows the part that is being delivered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Position {
    More,
    End,
}

/// Something that Envoy knows of a request. Each costs a call to read, so the worker asks only for what it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attribute {
    /// The rule that the route's metadata names.
    RouteRule,
    RouteName,
    /// The URI SAN of the client certificate.
    Peer,
    /// Present if Envoy has verified that certificate.
    IsPeerVerified,
    ClientAddress,
    /// What [`StreamAction::SaveOriginalHeaders`] kept before an internal redirect.
    OriginalHeaders,
}

pub type ReadAttribute<'a> = &'a dyn Fn(Attribute) -> Option<Vec<u8>>;
