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
pub mod row_keys;
mod schema;
mod tenants;
mod transaction;

use std::{sync::Arc, time::Duration};

use super::{
    config::{DirectoryEntry, IdFormat, IdScope},
    outbound::Outbound,
    user::User,
};
use crate::{
    files::Document,
    settings::{ConfigError, Reveal, ensure},
    token::Id,
};

pub use cache::Cached;
pub use database::Database;
pub use email::{folded, visible};
pub use error::{DirectoryError, Result};
pub use grants::{Branch, Grants, Membership, module_id};
pub use own::HAS_PLACE_ROLES;
pub use tenants::{TenantCache, Tenants};
pub use transaction::{MAX_PARAMETERS, Transaction, in_batches, stored_id};

/// Between attempts to reach a directory that was not ready at the start.
const RETRY: Duration = Duration::from_secs(2);

pub struct Directory {
    source: Source,
    timeout: Duration,
    pub id_format: IdFormat,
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
        (id_format, id_scope): (IdFormat, IdScope),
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
                Some(queries) => Source::Existing(existing::Existing::load(queries, id_format, &url, open, reveal)?),
                None => Source::Own(open(&url)?),
            }
        };
        let encrypts_nothing = !entry.encryption_keys.is_empty() && !matches!(source, Source::Own(_));
        ensure(!encrypts_nothing, "encryption_keys", "only our own tables hold secrets: a database with no `queries`")?;
        if let Source::Existing(existing) = &source
            && let Some(kind) =
                existing.tenant_blind().filter(|_| id_scope == IdScope::Tenant || existing.finds_users_by_tenant())
        {
            let why = "a user's id can be in several tenants, so this must use $2, the tenant";
            return Err(ConfigError::new(format!("queries.{kind}"), why));
        }
        Ok(Self { source, timeout: entry.timeout.0, id_format })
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
    pub async fn grants(&self, user: &User, only_roles: Option<&[String]>) -> Result<Grants> {
        if !row_keys::is_storable(&user.id) || !row_keys::is_storable(&user.tenant) {
            return Err(DirectoryError::NoSuchUser);
        }
        let read = async {
            match &self.source {
                Source::Own(database) => database.grants(user, only_roles).await,
                Source::Existing(existing) => existing.grants(user).await,
                Source::Endpoint(endpoint) => endpoint.grants(user).await,
            }
        };
        let grants = self.in_time(read).await?.sorted();
        if grants.place_ids().all(|id| self.id_format.allows(id)) { Ok(grants) } else { Err(DirectoryError::NoGuid) }
    }

    /// The active tenants in which there is an active user with this id. `None` if the directory cannot list them.
    pub async fn memberships(&self, user: &Id) -> Result<Option<Vec<Membership>>> {
        let read = async {
            match &self.source {
                _ if !row_keys::is_storable(user) => Ok(Some(Vec::new())),
                Source::Own(database) => database.memberships(user).await.map(Some),
                Source::Existing(existing) => existing.memberships(user).await,
                Source::Endpoint(endpoint) => endpoint.memberships(user).await,
            }
        };
        let mut all = self.in_time(read).await?;
        all.iter_mut().for_each(|all| {
            all.sort_by(|a, b| a.id.cmp(&b.id));
            all.dedup_by(|a, b| a.id == b.id);
        });
        Ok(all)
    }

    /// The users whose id, or whose email in our own tables, is `name`: each one's id, and its tenant where that is
    /// known. `None` if the directory cannot say.
    pub async fn users_named(&self, name: &Id, tenant: Option<&Id>) -> Option<Vec<(Id, Option<Id>)>> {
        let found = match &self.source {
            _ if !row_keys::is_storable(name) => return Some(Vec::new()),
            Source::Own(database) => database.users_named(name).await.map(|all| {
                let wanted = all.into_iter().filter(|it| tenant.is_none_or(|tenant| it.tenant == *tenant));
                Some(wanted.map(|it| (it.id, Some(it.tenant))).collect())
            }),
            Source::Existing(existing) => existing
                .has_user(name, tenant)
                .await
                .map(|has| Some(Vec::from_iter(has?.then(|| (name.clone(), None))))),
            Source::Endpoint(_) => return None,
        };
        found.inspect_err(|cause| tracing::warn!(%cause, "cannot look up a user who is being revoked")).ok()?
    }

    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| DirectoryError::Failed(format!("no answer within {:?}", self.timeout));
        tokio::time::timeout(self.timeout, work).await.map_err(late)?
    }
}
