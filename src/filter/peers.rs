//! Names the client certificate of a connection, if it has been verified.
//!
//! Envoy verifies a certificate in a full handshake, and calls it unverified on each session that resumes from it. So it
//! does a forged one, on a listener that accepts those. We remember which certificates each filter chain has verified,
//! in memory that all workers share, since the next connection may be another worker's.

use proxy_wasm::hostcalls;

use super::host::{property, wall_clock};

/// The buckets hold 16,384 certificates at most, in 400 KB.
const BUCKETS: u16 = 1024;
const BUCKET_SIZE: usize = 16;
/// How many seconds a certificate is remembered: as long as Envoy's TLS library honours a session ticket.
const LIFETIME: u64 = 2 * 86_400;
const RENEW_AFTER: u64 = 60;

/// A hash of a certificate and a filter chain, and then the time of its last full handshake.
type VerifiedPeer = [u8; 24];

pub fn is_verified() -> bool {
    // An older Envoy does not say whether the certificate is valid.
    let Some(valid) = property(vec!["connection", "peer_certificate_valid"]) else { return true };
    let Some(id) = certificate_id() else { return valid != [0] };
    let (key, now) =
        (format!("erp_authz_peers_{}", u16::from_le_bytes([id[0], id[1]]) % BUCKETS), wall_clock().as_secs());
    // Another worker may write the bucket meanwhile.
    for _ in 0..4 {
        let (bytes, version) = hostcalls::get_shared_data(&key).unwrap_or_default();
        let (own, others): (Vec<VerifiedPeer>, Vec<VerifiedPeer>) =
            bytes.unwrap_or_default().as_chunks().0.iter().partition(|it| it.starts_with(&id));
        let age = own
            .first()
            .and_then(|it| it.last_chunk())
            .map_or(u64::MAX, |at| now.saturating_sub(u64::from_le_bytes(*at)));
        if valid == [0] || age < RENEW_AFTER {
            return age < LIFETIME;
        }
        let kept = others.get(..BUCKET_SIZE - 1).unwrap_or(&others).as_flattened();
        #[expect(clippy::disallowed_methods, reason = "the buckets are fixed in number and size")]
        let _ = hostcalls::set_shared_data(&key, Some(&[&id[..], &now.to_le_bytes(), kept].concat()), version);
    }
    true
}

fn certificate_id() -> Option<[u8; 16]> {
    let mut hash = hmac_sha256::Hash::new();
    hash.update(property(vec!["connection", "sha256_peer_certificate_digest"]).filter(|it| !it.is_empty())?);
    for path in [
        ["destination", "address"],
        ["xds", "filter_chain_name"],
        ["connection", "requested_server_name"],
        ["connection", "subject_local_certificate"],
    ] {
        hash.update([0]);
        hash.update(property(path.into()).unwrap_or_default());
    }
    hash.finalize().first_chunk().copied()
}
