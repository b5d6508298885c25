//! How access is withdrawn, and how soon each filter learns of it.

mod by_name;
mod clocks;
pub mod heartbeat;
mod late_withdrawals;
mod lifetimes;
pub mod open_streams;
mod outages;
mod races;
mod redis_tracking;
mod status_answers;
mod status_cache;
mod targets;
