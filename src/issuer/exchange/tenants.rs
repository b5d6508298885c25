//! With `tenant_by: directory`, a caller picks one of their own tenants.

use super::Exchange;
use crate::{
    issuer::{
        caller::Caller,
        directory::{DirectoryError, Membership, choose_tenant},
        user::User,
    },
    response::{Code, Refusal},
    token::Id,
};

impl Exchange {
    /// `named` is an id or a subdomain. A token that names its own tenant stays with that.
    pub async fn pick_tenant(&self, mut caller: Caller, named: Option<&str>) -> Result<Caller, Refusal> {
        if !caller.token.profile().picks_tenant {
            return Ok(caller);
        }
        // A revoked token must learn nothing of its user's tenants.
        self.store.ensure_active(&caller.identity).await?;
        let memberships = match self.directory.memberships(caller.user_id()).await {
            // Some endpoints fail whenever they are asked with no tenant. A tenant's id needs no list.
            Err(DirectoryError::ListingFailed(_)) if self.has_grants(caller.user_id(), named).await => None,
            listed => listed?,
        };
        caller.enter(choose_tenant(memberships.as_deref(), named).map_err(|why| why.to_refusal())?);
        Ok(caller)
    }

    async fn has_grants(&self, user: &Id, tenant: Option<&str>) -> bool {
        let Some(tenant) = tenant.and_then(Id::new) else { return false };
        self.directory.grants(&User { id: user.clone(), tenant }, None).await.is_ok()
    }

    /// The tenants for which this credential can be exchanged.
    pub async fn tenants(&self, caller: &Caller) -> Result<Vec<Membership>, Refusal> {
        let unlisted = || Refusal::new(Code::NotFound, "This directory cannot list a user's tenants.");
        let mut all = self.directory.memberships(caller.user_id()).await?.ok_or_else(unlisted)?;
        // The same id in another tenant may be someone else.
        let profile = caller.token.profile();
        all.retain(|it| profile.picks_tenant || profile.tenant.as_ref() == Some(&it.id));
        Ok(all)
    }
}
