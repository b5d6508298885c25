//! Where a user's grants come from: our own tables, an existing ERP's, or an HTTP endpoint.
//! A failure is never an empty answer.

mod cache;
mod database;
mod diagnosis;
mod email;
mod endpoint;
mod error;
mod existing;
mod grants;
mod own;
mod schema;
mod tenants;
mod transaction;

use std::{sync::Arc, time::Duration};

use super::{config::DirectoryEntry, outbound::Outbound};
use crate::{
    files::Document,
    settings::{ConfigError, Reveal, ensure},
    token::Id,
};

pub use cache::Cached;
pub use database::Database;
pub use email::{folded, visible};
pub use error::{DirectoryError, Result};
pub use grants::{Branch, Grants, module_id};
pub use own::HAS_PLACE_ROLES;
pub use tenants::{TenantCache, Tenants};
pub use transaction::{MAX_PARAMETERS, Transaction, in_batches, stored_id};

/// Between attempts to reach a directory that was not ready at the start.
const RETRY: Duration = Duration::from_secs(2);

pub struct Directory {
    source: Source,
    timeout: Duration,
}

enum Source {
    Own(Database),
    Existing(existing::Existing),
    Endpoint(endpoint::Endpoint),
}

impl Directory {
    /// `ca` is the text of the `ca` setting, which `outbound` trusts already.
    pub fn load(
        entry: &DirectoryEntry,
        file: &Document,
        outbound: &Outbound,
        ca: Option<&str>,
        reveal: Reveal,
    ) -> Result<Self, ConfigError> {
        let url = entry.url.text(reveal).map_err(|why| ConfigError::new("url", why))?;
        ensure(!entry.timeout.0.is_zero(), "timeout", "this must not be zero")?;
        let source = if url.starts_with("http") {
            ensure(entry.queries.is_none(), "queries", "an HTTP endpoint takes no SQL")?;
            Source::Endpoint(endpoint::Endpoint::load(&url, entry, outbound, reveal)?)
        } else {
            ensure(
                entry.secret.is_none(),
                "secret",
                "this is for an HTTP endpoint; a database's password goes in `url`",
            )?;
            ensure(entry.max_connections > 0, "max_connections", "this must not be zero")?;
            let open = |url: &str| Database::load(url, entry, file, ca);
            match &entry.queries {
                Some(queries) => Source::Existing(existing::Existing::load(queries, &url, open, reveal)?),
                None => Source::Own(open(&url)?),
            }
        };
        let encrypts_nothing = !entry.encryption_keys.is_empty() && !matches!(source, Source::Own(_));
        ensure(!encrypts_nothing, "encryption_keys", "only our own tables hold secrets: a database with no `queries`")?;
        Ok(Self { source, timeout: entry.timeout.0 })
    }

    /// The database, if the tables in it are ours.
    pub fn own_database(&self) -> Option<&Database> {
        if let Source::Own(database) = &self.source { Some(database) } else { None }
    }

    /// Run at start, to report a wrong login or query before it fails every exchange. A directory that is down or
    /// empty does not stop the start, since status lookups need none: it is tried again until it is ready.
    pub async fn check(self: &Arc<Self>) -> anyhow::Result<()> {
        let mut cause = match self.in_time(self.prepare()).await {
            Ok(()) => return Ok(()),
            Err(error) if error.is_permanent() => return Err(error.into()),
            Err(error) => error.to_string(),
        };
        tracing::warn!(cause, "the directory is not ready; no token can be issued until it is");
        let directory = self.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(RETRY).await;
                // A large directory's migration may take longer than reading one user does.
                match tokio::time::timeout(Duration::from_secs(120), directory.prepare()).await {
                    Ok(Ok(())) => return tracing::info!("the directory is ready"),
                    Ok(Err(error)) if error.to_string() != cause => {
                        cause = error.to_string();
                        tracing::warn!(cause, "the directory is still not ready");
                    }
                    _ => {}
                }
            }
        });
        Ok(())
    }

    async fn prepare(&self) -> Result<()> {
        match &self.source {
            Source::Own(database) => database.upgrade().await,
            Source::Existing(existing) => existing.check().await,
            Source::Endpoint(_) => Ok(()),
        }
    }

    /// With `only_roles`, the user's other roles do not count.
    pub async fn grants(&self, user: &Id, tenant: &Id, only_roles: Option<&[String]>) -> Result<Grants> {
        // PostgreSQL cannot hold NUL, so no user has it.
        if user.contains('\0') || tenant.contains('\0') {
            return Err(DirectoryError::NoSuchUser);
        }
        let read = async {
            match &self.source {
                Source::Own(database) => database.grants(user, tenant, only_roles).await,
                Source::Existing(existing) => existing.grants(user, tenant).await,
                Source::Endpoint(endpoint) => endpoint.grants(user, tenant).await,
            }
        };
        self.in_time(read).await.map(Grants::sorted)
    }

    /// The users whose id, or whose email in our own tables, is `name`. `None` if the directory cannot say.
    pub async fn users_named(&self, name: &Id) -> Option<Vec<Id>> {
        let found = match &self.source {
            _ if name.contains('\0') => return Some(Vec::new()),
            Source::Own(database) => database.users_named(name).await,
            Source::Existing(existing) => {
                existing.has_user(name).await.map(|has| Vec::from_iter(has.then(|| name.clone())))
            }
            Source::Endpoint(_) => return None,
        };
        found.inspect_err(|cause| tracing::warn!(%cause, "cannot look up a user who is being revoked")).ok()
    }

    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| DirectoryError::Failed(format!("no answer within {:?}", self.timeout));
        tokio::time::timeout(self.timeout, work).await.map_err(late)?
    }
}
