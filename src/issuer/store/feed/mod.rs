//! The feed in Redis: reading its events, and adding events for what other programs write.

mod inbox;
mod stream;
mod tracking;

pub use tracking::{Round, Tracking};
