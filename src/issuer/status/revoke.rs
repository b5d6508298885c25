//! The one way to revoke.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use crate::{
    issuer::{
        config::IdScope,
        directory::{Database, DirectoryError, row_keys::is_storable},
        metrics::{AuditedRevocation, Metrics},
        store::{Issued, List, Owner, Reach, Receipt, Revocation, Store},
        user::User,
    },
    response::Refusal,
    token::Id,
};

/// A revocation waits no longer than this for the directory, which may be down.
pub(super) const DIRECTORY_WAIT: Duration = Duration::from_secs(2);

/// After an error the request must be repeated. A receipt means that the revocation is in effect, and audited.
pub struct Revoker {
    pub store: Arc<Store>,
    /// Our own tables, which may hold API keys even while those are turned off.
    pub database: Option<Database>,
    pub has_api_keys: bool,
    pub metrics: Arc<Metrics>,
}

impl Revoker {
    /// `by` is for the audit log.
    pub async fn revoke(&self, revocations: &[Revocation], by: &str) -> Result<Receipt, Refusal> {
        self.write(revocations, None, Some(by)).await
    }

    /// For an entry of the outbox, which several issuers may send. Only the first changes anything.
    pub async fn revoke_once(&self, entry: &str, revocations: &[Revocation], by: &str) -> Result<Receipt, Refusal> {
        self.write(revocations, Some(entry), Some(by)).await
    }

    /// Adds to a revocation whose audit line says enough to repeat this too, such as the same user by another name.
    pub async fn extend(&self, audited: Receipt, revocations: &[Revocation]) -> Result<Receipt, Refusal> {
        Ok(audited.and(self.write(revocations, None, None).await?))
    }

    #[expect(clippy::disallowed_methods, reason = "this is the one way")]
    async fn write(&self, all: &[Revocation], entry: Option<&str>, by: Option<&str>) -> Result<Receipt, Refusal> {
        // Redis first, so that tokens are revoked even while the directory is down.
        let (is_new, mut written) = self.store.write_marks(all, entry).await?;
        by.into_iter().for_each(|by| all.iter().for_each(|revocation| self.audit(revocation, by)));
        let deletion = timeout(DIRECTORY_WAIT, self.delete_api_keys(if is_new { all } else { &[] })).await;
        let mut refusal = None;
        match deletion.unwrap_or_else(|late| Err(DirectoryError::Failed(late.to_string()))) {
            Ok(0) => {}
            // An older issuer knows no mark for keys, and may have answered for one until now.
            Ok(_) => {
                (_, written) = self.store.write_marks(all, None).await?;
                self.store.announce(List::ApiKeys).await?;
            }
            Err(cause) => refusal = Some(Refusal::from(cause)).filter(|_| self.has_api_keys),
        }
        Ok(self.store.confirm(written).await.and(Receipt { refusal, ..Receipt::default() }))
    }

    /// A key can outlive any mark, and Redis itself. Gives the number deleted.
    async fn delete_api_keys(&self, revocations: &[Revocation]) -> Result<u64, DirectoryError> {
        let (Some(database), mut deleted) = (&self.database, 0) else { return Ok(0) };
        for revocation in revocations {
            // Whatever our own setting, another tenant may have a user of this id.
            let (column, id, tenant) = match (revocation, revocation.owner(IdScope::Tenant)) {
                (_, Some((_, reach))) if reach < Reach::ApiKeys => continue,
                (_, Some((Owner::User { id, tenant }, _))) => ("user_id", Some(id), tenant),
                (_, Some((Owner::Tenant(id), _))) => ("tenant_id", Some(id), None),
                (Revocation::ApiKey(id), _) => ("id", Some(id.clone()), None),
                (Revocation::Jti(Issued { provider: None, id }), _) => ("id", Id::new(id), None),
                _ => continue,
            };
            let parameters = [id.as_deref().unwrap_or_default(), tenant.as_deref().unwrap_or_default()];
            let keys = format!("FROM authz_api_keys WHERE {column} = $1 AND $2 IN (tenant_id, '')");
            // Most have no key, and a write would wait for an import.
            if parameters.into_iter().all(is_storable)
                && !database.rows::<1>(&format!("SELECT id {keys} LIMIT 1"), &parameters).await?.is_empty()
            {
                deleted += database.execute(&format!("DELETE {keys}"), &parameters).await?;
            }
        }
        Ok(deleted)
    }

    fn audit(&self, revocation: &Revocation, by: &str) {
        let (kind, id, identity): (_, &str, _) = match revocation {
            Revocation::User { user: User { id, .. }, reach } | Revocation::UserId { id, reach, .. } => {
                ("user", id, *reach > Reach::Grants)
            }
            Revocation::Tenant { id, reach } => ("tenant", id, *reach > Reach::Grants),
            Revocation::OtherLogins { user, .. } => ("user", &user.id, true),
            Revocation::Jti(jti) => ("jti", &jti.id, false),
            Revocation::ApiKey(id) => ("api_key", id, true),
            Revocation::Session(Issued { id, .. }) | Revocation::Logout { session: id, .. } => {
                ("session", id, by != "admin")
            }
            Revocation::Device(Issued { id, .. }) => ("device", id, false),
            Revocation::Subject { id, .. } => ("subject", id, true),
            Revocation::LogoutToken { .. } => return,
        };
        let provider = match revocation {
            Revocation::Jti(Issued { provider, .. })
            | Revocation::Session(Issued { provider, .. })
            | Revocation::Device(Issued { provider, .. }) => provider.as_deref(),
            Revocation::Logout { issuer, .. } | Revocation::Subject { issuer, .. } => Some(issuer.as_str()),
            _ => None,
        };
        let tenant = match revocation.owner(self.store.id_scope) {
            Some((Owner::User { tenant, .. }, _)) => tenant,
            _ => None,
        };
        self.metrics.revoked(&AuditedRevocation { kind, id, tenant: tenant.as_deref(), provider, identity, by });
    }
}
