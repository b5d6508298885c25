//! What the issuer said of a caller's grant, as a worker keeps it.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use super::{
    DirectoryGrant,
    protocol::{DirectoryAnswer, DirectoryRefusal, GrantDigest},
};

#[derive(Debug, Clone)]
pub enum DirectoryStatus {
    Granted(OfferedGrant),
    Refused {
        why: DirectoryRefusal,
        good_until: Duration,
    },
    /// The grant alone is larger than `limits.grant_cache`.
    TooLargeToKeep,
    /// The identity or its tenant is refused, so the directory was not read.
    NotRead,
    /// The issuer is still reading the directory, or has yet to send the grant's content.
    Pending,
}

#[derive(Debug, Clone)]
pub struct OfferedGrant {
    pub digest: GrantDigest,
    /// The `GrantCache` owns the content, and may drop it.
    pub(super) content: Weak<DirectoryGrant>,
    /// From this moment the grant is too old. No heartbeat, `grace` or `on_unavailable` moves it.
    pub good_until: Duration,
    /// From this moment a lookup has the directory read again.
    pub renew_at: Duration,
    pub(super) is_being_renewed: bool,
    pub only_roles: Option<Vec<String>>,
}

impl DirectoryStatus {
    /// Returns `None` if the issuer could not read the directory, which counts as a failed lookup.
    pub(super) fn new(answer: DirectoryAnswer, asked_at: Duration) -> Option<Self> {
        let after = |milliseconds| asked_at.saturating_add(Duration::from_millis(milliseconds));
        Some(match answer {
            DirectoryAnswer::Granted(offer) => Self::Granted(OfferedGrant {
                digest: offer.digest,
                content: Weak::new(),
                good_until: after(offer.good_for_ms),
                renew_at: after(offer.renew_in_ms),
                is_being_renewed: offer.is_being_renewed,
                only_roles: offer.only_roles,
            }),
            DirectoryAnswer::Refused { why, good_for_ms } => Self::Refused { why, good_until: after(good_for_ms) },
            DirectoryAnswer::NotRead => Self::NotRead,
            DirectoryAnswer::Pending => Self::Pending,
            DirectoryAnswer::Unavailable => return None,
        })
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused { .. } | Self::TooLargeToKeep)
    }

    /// Whether a cached answer with this status may decide a request now.
    pub(super) fn is_current(&self, now: Duration) -> bool {
        match self {
            Self::Granted(offered) => now < offered.good_until && offered.content.strong_count() > 0,
            Self::Refused { good_until, .. } => now < *good_until,
            Self::TooLargeToKeep | Self::NotRead => true,
            Self::Pending => false,
        }
    }
}

impl OfferedGrant {
    /// Returns the grant, unless it is too old or the worker has dropped it.
    pub fn content_at(&self, now: Duration) -> Option<Arc<DirectoryGrant>> {
        self.content.upgrade().filter(|_| now < self.good_until)
    }

    /// When the grant is too old, given that an earlier answer with the same grant had it good until `earlier`.
    ///
    /// A renewal may reach an issuer whose own reading is older, and which offers that until its next has ended. Any
    /// other offer replaces the earlier time, since an `until` may have come sooner.
    pub fn good_until_after(&self, earlier: Duration) -> Duration {
        if self.is_being_renewed { self.good_until.max(earlier) } else { self.good_until }
    }

    /// For a caller that has no `GrantCache`, and keeps `content` alive itself.
    #[cfg(not(target_arch = "wasm32"))]
    pub fn link(&mut self, content: &Arc<DirectoryGrant>) {
        self.content = Arc::downgrade(content);
    }
}
