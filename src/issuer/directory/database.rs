//! A pool of connections to SQLite or PostgreSQL.

use std::{net::IpAddr, os::unix::fs::OpenOptionsExt, time::Duration};

use anyhow::Context;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::{
    AssertSqlSafe, Connection, PgPool, SqlitePool,
    postgres::{PgConnectOptions, PgPoolOptions, PgSslMode},
    sqlite::SqlitePoolOptions,
};
use tracing::subscriber::NoSubscriber;

use super::{
    error::{Result, within},
    transaction::Transaction,
};
use crate::{
    files::Document,
    issuer::config::DirectoryEntry,
    settings::{ConfigError, ensure},
};

/// The parameters that sqlx reads from an address.
const POSTGRES_PARAMETERS: &str = "sslmode ssl-mode sslrootcert ssl-root-cert ssl-ca sslcert ssl-cert sslkey ssl-key \
    statement-cache-capacity host hostaddr port dbname user password application_name options";

#[derive(Clone)]
pub struct Database {
    pool: Pool,
    timeout: Duration,
}

#[derive(Clone)]
enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Database {
    /// `ca` is more certificates to trust, in PEM.
    pub(super) fn load(
        url: &str,
        entry: &DirectoryEntry,
        file: &Document,
        ca: Option<&str>,
    ) -> Result<Self, ConfigError> {
        let pool = match url.strip_prefix("sqlite://").or_else(|| url.strip_prefix("sqlite:")) {
            Some(rest) => Pool::Sqlite(sqlite_pool(rest, entry, file)?),
            None => Pool::Postgres(postgres_pool(url, entry, ca)?),
        };
        Ok(Self { pool, timeout: entry.timeout.0 })
    }

    /// Begins a transaction for reading. All its statements see the database as the first one did.
    pub async fn snapshot(&self) -> Result<Transaction> {
        Ok(match &self.pool {
            Pool::Sqlite(pool) => Transaction::Sqlite(pool.begin().await?),
            Pool::Postgres(pool) => {
                // Without the limit, the server would go on waiting for a lock after we have hung up.
                let limit = self.timeout.as_millis().clamp(1, i32::MAX as u128);
                let begin = format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL lock_timeout = {limit}");
                Transaction::Postgres(pool.begin_with(AssertSqlSafe(begin)).await?)
            }
        })
    }

    /// Begins a transaction for writing. Each statement sees what others have committed.
    pub async fn transaction(&self) -> Result<Transaction> {
        Ok(match &self.pool {
            Pool::Sqlite(pool) => Transaction::Sqlite(pool.begin_with("BEGIN IMMEDIATE").await?),
            Pool::Postgres(pool) => {
                // These limits make the server end a writer that freezes, between statements or while receiving rows.
                let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                    SET LOCAL idle_in_transaction_session_timeout = '20s'; SET LOCAL tcp_user_timeout = '20s'";
                Transaction::Postgres(pool.begin_with(begin).await?)
            }
        })
    }

    /// How many changes may run at once. Half of the connections are left for reading.
    pub fn writers(&self) -> usize {
        let Pool::Postgres(pool) = &self.pool else { return 1 };
        (pool.options().get_max_connections() as usize / 2).max(1)
    }

    /// Names whoever has held a lock that changes wait for, for some seconds.
    pub(super) async fn lock_holder(&self) -> Result<Option<String>> {
        if let Pool::Sqlite(_) = self.pool {
            return Ok(self.transaction().await.err().filter(|it| it.is_busy()).map(|_| "another writer".into()));
        }
        let sql = "SELECT pid, virtualtransaction FROM pg_locks
            WHERE granted AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
            AND (relation = to_regclass('authz_imports') AND mode <> 'AccessShareLock'
                OR locktype = 'advisory' AND classid = CAST(hashtext('erp-authz') AS oid))";
        let first = self.rows::<2>(sql, &[]).await?;
        tokio::time::sleep(Duration::from_secs(if first.is_empty() { 0 } else { 2 })).await;
        let still = self.rows(sql, &[]).await?.into_iter().find(|it| first.contains(it));
        Ok(still.map(|[pid, _]| format!("PostgreSQL's process {pid}")))
    }

    /// Moves what SQLite has in its write-ahead log into the file itself, so that a copy of the file is whole.
    pub async fn checkpoint(&self) {
        let (Pool::Sqlite(pool), false) = (&self.pool, self.is_missing()) else { return };
        match sqlx::query_as::<_, (i64, i64, i64)>("PRAGMA wal_checkpoint(TRUNCATE)").fetch_one(pool).await {
            Ok((_, logged, moved)) if logged == moved && logged >= 0 => {}
            outcome => tracing::warn!(?outcome, "the last changes may be only in the database's -wal file"),
        }
    }

    /// Fails `work` if it takes longer than `directory.timeout`.
    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        within(self.timeout, work).await
    }

    /// Runs one query.
    pub async fn rows<const N: usize>(&self, sql: &str, parameters: &[&str]) -> Result<Vec<[String; N]>> {
        self.snapshot().await?.rows(sql, parameters).await
    }

    /// Runs one statement, and gives the number of rows changed.
    pub async fn execute(&self, sql: &str, parameters: &[&str]) -> Result<u64> {
        let mut transaction = self.transaction().await?;
        let changed = transaction.execute(sql, parameters).await?;
        transaction.commit().await.map(|()| changed)
    }

    /// Whether this is a SQLite file that does not exist yet.
    pub fn is_missing(&self) -> bool {
        matches!(&self.pool, Pool::Sqlite(pool) if !pool.connect_options().get_filename().exists())
    }

    /// Makes a SQLite file ready for our tables. A PostgreSQL database is the operator's to create.
    pub(super) async fn create(&self) -> anyhow::Result<()> {
        let Pool::Sqlite(pool) = &self.pool else { return Ok(()) };
        // Closing any handle drops this process's locks on the file, so only touch a new one.
        if self.is_missing() {
            let path = pool.connect_options().get_filename().to_owned();
            // Only the owner may read the file, since it will hold password hashes and tenant keys.
            let created = std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(&path);
            created.with_context(|| format!("cannot create {}", path.display()))?;
        }
        // Readers go on while an import writes.
        sqlx::query("PRAGMA journal_mode = WAL").execute(pool).await?;
        Ok(())
    }

    /// Whether we reach PostgreSQL over a network without checking its certificate and name.
    pub(super) fn is_unverified(&self) -> bool {
        let Pool::Postgres(pool) = &self.pool else { return false };
        let options = pool.connect_options();
        let host = options.get_host().trim_matches(['[', ']']);
        let local = options.get_socket().is_some()
            || host.starts_with('/')
            || host == "localhost"
            || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
        !local && !matches!(options.get_ssl_mode(), PgSslMode::VerifyFull)
    }
}

/// The parser's own error could quote the URL, and so a password.
fn invalid_address<E>(_: E) -> ConfigError {
    ConfigError::new("url", "this is not a valid database address")
}

fn sqlite_pool(address: &str, entry: &DirectoryEntry, file: &Document) -> Result<SqlitePool, ConfigError> {
    let (name, options) = address.split_once('?').unwrap_or((address, ""));
    let path = std::path::absolute(file.resolve(name)).map_err(|error| ConfigError::new("url", error))?;
    let encoded = utf8_percent_encode(&path.to_string_lossy(), NON_ALPHANUMERIC).to_string();
    let options = format!("sqlite://{encoded}?{options}").parse().map_err(invalid_address)?;
    let pool = SqlitePoolOptions::new().max_connections(entry.max_connections).acquire_timeout(entry.timeout.0);
    Ok(pool.connect_lazy_with(options))
}

fn postgres_pool(url: &str, entry: &DirectoryEntry, ca: Option<&str>) -> Result<PgPool, ConfigError> {
    let known = url.starts_with("postgres://") || url.starts_with("postgresql://");
    ensure(known, "url", "expected sqlite://, postgres://, http:// or https://")?;
    // sqlx would log the values of parameters that it does not know, and faulty lines of `.pgpass`.
    let parsed = tracing::subscriber::with_default(NoSubscriber::new(), || url.parse::<PgConnectOptions>());
    // PgBouncer refuses a client that sets `extra_float_digits`, and we read no floats.
    let mut options = parsed.map_err(invalid_address)?.extra_float_digits(None);
    let mut names_its_own_ca = std::env::var_os("PGSSLROOTCERT").is_some();
    for (key, value) in reqwest::Url::parse(url).map_err(invalid_address)?.query_pairs() {
        names_its_own_ca |= matches!(&*key, "sslrootcert" | "ssl-root-cert" | "ssl-ca");
        if !POSTGRES_PARAMETERS.split(' ').any(|it| key.split('[').next() == Some(it)) {
            // A name with no value may be the rest of a password with an `&` in it.
            let parameter = (!value.is_empty()).then_some(&*key);
            tracing::warn!(parameter, "a parameter in the database's address is not supported, and is ignored");
        }
    }
    if let Some(ca) = ca.filter(|_| !names_its_own_ca) {
        options = options.ssl_root_cert_from_pem(ca.into());
    }
    let timeout = entry.timeout.0;
    let pool = PgPoolOptions::new().max_connections(entry.max_connections).acquire_timeout(timeout);
    // sqlx would wait for ever on a frozen server's connection, which would keep its place in the pool.
    let pool = pool.after_release(move |connection, _| {
        Box::pin(async move {
            let answered = tokio::time::timeout(timeout, connection.ping()).await;
            answered.map_err(std::io::Error::from)?.map(|()| true)
        })
    });
    Ok(pool.connect_lazy_with(options))
}
