//! Redis and the databases as production has them, and as they fail.

mod postgres_faults;
mod redis_failover;
mod redis_health;
mod redis_setups;
mod sqlite_backups;
