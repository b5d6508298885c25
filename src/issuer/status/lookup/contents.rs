//! Chooses the grants whose content goes with a reply, so that none is sent to a worker that has it.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::{
    issuer::grants::UserGrant,
    status::protocol::{GrantDigest, StatusRequest},
};

/// A grant up to this size is sent unless the worker is known to have it, which saves a first request a round trip.
/// A larger one is sent only when it is asked for.
const SMALL_GRANT_BYTES: usize = 2 << 10;
/// A reply takes no further grant once it has this much. The worker asks again for the rest.
const FULL_REPLY_BYTES: usize = 1 << 20;

pub(super) fn contents_to_send<'a>(
    request: &StatusRequest,
    offered: impl Iterator<Item = &'a UserGrant>,
) -> BTreeMap<GrantDigest, Box<RawValue>> {
    let (mut contents, mut bytes) = (BTreeMap::new(), 0);
    for UserGrant { digest, content, .. } in offered {
        let size = content.get().len();
        let is_needed = request.wanted_grants.contains(digest)
            || size <= SMALL_GRANT_BYTES && !request.known_grants.contains(digest);
        if is_needed && bytes < FULL_REPLY_BYTES && !contents.contains_key(digest) {
            contents.insert(digest.clone(), content.clone());
            bytes += size;
        }
    }
    contents
}
