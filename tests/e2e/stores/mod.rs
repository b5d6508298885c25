//! Redis and the databases as production has them, and as they fail.

mod postgres_faults;
mod redis_failover;
mod redis_health;
mod redis_loss;
mod redis_setups;
mod redis_shared;
mod sqlite_backups;
