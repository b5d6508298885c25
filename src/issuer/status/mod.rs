//! What filters ask of the issuer (token status, the feed of changes, rate limits), and the revocations
//! that change the answers.

mod batch;
mod feed;
mod follower;
mod limits;
mod logout;
mod lookup;
mod names;
mod revoke;
mod revoked_ids;
mod tracker;

pub use batch::Batcher;
pub use feed::Feed;
pub use limits::{RateLimiter, UserAction};
pub use logout::BackchannelLogout;
pub use lookup::StatusLookup;
pub use names::NameRevoker;
pub use revoke::Revoker;
