//! Finds the Redis master and keeps connections to it. Nothing here knows what is stored.

mod connector;
mod discovery;
mod link;
mod master;
mod topology;

pub use connector::Connector;
pub use link::{Link, Replication};
pub use master::Master;
pub use topology::Servers;
