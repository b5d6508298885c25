//! What filters ask of the issuer (token status, the feed of changes, rate limits), and the revocations
//! that change the answers.

mod api_key_rows;
mod feed;
mod follower;
mod journal;
mod limits;
mod logout;
mod lookup;
mod names;
mod recovery;
mod revoke;
mod revoked_ids;
mod tracker;

pub use feed::Feed;
pub use journal::Journal;
pub use limits::{RateLimiter, UserAction};
pub use logout::BackchannelLogout;
pub use lookup::{Batcher, QueryReader, StatusLookup, SubdomainFinder};
pub use names::NameRevoker;
pub use recovery::Recovery;
pub use revoke::Revoker;
