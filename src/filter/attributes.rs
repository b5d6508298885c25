//! Reads what the worker asks to be told of a request.

use super::{
    host::{ORIGINAL_HEADERS, property},
    peers,
};
use crate::worker::Attribute;

pub fn read(attribute: Attribute) -> Option<Vec<u8>> {
    let path = match attribute {
        Attribute::RouteRule => vec!["xds", "route_metadata", "filter_metadata", "erp_authz", "rule"],
        Attribute::RouteName => vec!["xds", "route_name"],
        Attribute::IsPeerVerified => return peers::is_verified().then(Vec::new),
        Attribute::Peer => vec!["connection", "uri_san_peer_certificate"],
        Attribute::ClientAddress => vec!["source", "address"],
        Attribute::OriginalHeaders => vec![ORIGINAL_HEADERS],
    };
    property(path)
}
