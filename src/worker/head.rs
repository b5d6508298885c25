//! A request as it stood when its headers came.

use std::rc::Rc;

use super::{Attribute, HeaderMap, Position, ReadAttribute, redirect};
use crate::policy::{Fetched, Policy, Request, request::Header};

/// A request that has yet to be decided.
pub struct PendingRequest {
    pub head: Head,
    /// The client's IP address, for a rate limit.
    pub address: Option<Vec<u8>>,
    pub fetched: Fetched,
}

/// What Envoy told us of a request, and the policy that it came under.
pub struct Head {
    pub policy: Rc<Policy>,
    pub headers: HeaderMap,
    /// After an internal redirect, the client's own copies of the headers that we edited.
    pub original: Option<HeaderMap>,
    pub route_rule: Option<Vec<u8>>,
    pub route: Option<Vec<u8>>,
    pub peer: Option<Vec<u8>>,
    is_peer_verified: bool,
    pub position: Position,
}

impl Head {
    /// The route is read before any header changes, since Envoy then picks it again.
    pub fn read(policy: Rc<Policy>, headers: HeaderMap, position: Position, read: ReadAttribute) -> Self {
        let route_rule = policy.reads.route_metadata.then(|| read(Attribute::RouteRule)).flatten();
        let route = policy.reads.route_name.then(|| read(Attribute::RouteName)).flatten();
        let peer = policy.reads.peer.then(|| read(Attribute::Peer)).flatten();
        let is_peer_verified = peer.is_some() && read(Attribute::IsPeerVerified).is_some();
        let original = redirect::original_headers(&headers, read);
        Self { policy, headers, original, route_rule, route, peer, is_peer_verified, position }
    }

    /// The request to decide on.
    pub fn request(&self) -> Request<'_> {
        let headers = match &self.original {
            Some(original) => redirect::restore(&self.policy, self.headers.pairs(), original),
            None => self.headers.pairs(),
        };
        self.request_with(headers)
    }

    /// The request with other headers.
    pub fn request_with<'a>(&'a self, headers: Vec<Header<'a>>) -> Request<'a> {
        let mut request = Request::new(headers, self.route_rule.as_deref());
        request.route = self.route.as_deref();
        *if self.is_peer_verified { &mut request.peer } else { &mut request.unverified_peer } = self.peer.as_deref();
        request
    }

    pub fn size(&self) -> usize {
        self.headers.0.len() + self.original.as_ref().map_or(0, |it| it.0.len())
    }
}
