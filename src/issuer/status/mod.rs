//! What filters ask of the issuer (token status, the feed of changes, rate limits), and the revocations
//! that change the answers.

mod feed;
mod follower;
mod limits;
mod logout;
mod lookup;
mod names;
mod revoke;
mod revoked_ids;
mod tracker;

pub use feed::Feed;
pub use limits::{RateLimiter, UserAction};
pub use logout::BackchannelLogout;
pub use lookup::{Batcher, QueryReader, StatusLookup, SubdomainFinder};
pub use names::NameRevoker;
pub use revoke::Revoker;
