//! Revokes a user or a tenant by any name that an operator knows them by, and warns of a name that matches nothing.

use std::sync::Arc;

use tokio::time::timeout;

use super::revoke::{DIRECTORY_WAIT, Revoker};
use crate::{
    issuer::{
        directory::{Directory, Membership, TenantCache, Tenants},
        providers::Providers,
        store::{Reach, Receipt, Revocation},
        user::User,
    },
    response::{Code, Refusal},
    token::Id,
};

/// A `sub` is marked once in each realm that it could be from. Each tenant has two names, so this is 500 tenants.
const MAX_REALMS: usize = 1000;

/// For `X-Authz-Warning`: a fixed word, a colon and a sentence.
pub type Warning = Option<String>;

pub struct NameRevoker {
    pub revoker: Arc<Revoker>,
    pub directory: Option<Arc<Directory>>,
    pub tenants: Arc<TenantCache>,
    pub providers: Arc<Providers>,
}

/// The tenant that an operator's name stands for.
struct NamedTenant {
    id: Id,
    /// The list of tenants, if it had to be read to find the id.
    listed_in: Option<Arc<Tenants>>,
}

impl NameRevoker {
    /// `name` is an id, an email in our own tables or, for identity tokens, a provider's `sub`.
    pub async fn revoke_user(
        &self,
        name: &Id,
        tenant: Option<&Id>,
        reach: Reach,
    ) -> Result<(Receipt, Warning), Refusal> {
        let (tenant, is_tenant_known) = match tenant {
            Some(tenant) => self.tenant_of(name, tenant, reach).await.map(|(id, is_known)| (Some(id), is_known))?,
            None => (None, true),
        };
        let user = |id: &Id| Revocation::UserId { id: id.clone(), tenant: tenant.clone(), reach };
        // An id is revoked before the directory is asked. An email waits, so that the audit log gets the id in its place.
        let is_email = name.contains('@') && self.tenants.can_list_tenants();
        let early = if is_email { None } else { Some(self.revoker.revoke(&[user(name)], "admin").await?) };
        let found = match &self.directory {
            Some(directory) => {
                timeout(DIRECTORY_WAIT, directory.users_named(name, tenant.as_ref())).await.ok().flatten()
            }
            None => None,
        };
        let ids = Vec::from_iter(found.iter().flatten().map(|(id, its)| {
            match its.clone().filter(|_| tenant.is_none() && !self.providers.lets_users_pick_tenants()) {
                Some(tenant) => Revocation::User { user: User { tenant, id: id.clone() }, reach },
                None => user(id),
            }
        }));
        let mut receipt = match early {
            Some(receipt) => receipt,
            None if ids.is_empty() => self.revoker.revoke(&[user(name)], "admin").await?,
            // A provider may know the user by their email.
            None => self.revoker.extend(self.revoker.revoke(&ids, "admin").await?, &[user(name)]).await?,
        };
        let mut effect = "It is recorded as a user's id; a provider's `sub` needs `identity`.";
        if ids.is_empty() && reach == Reach::Identity && tenant.is_none() {
            let subjects;
            (subjects, effect) = self.as_subjects(name).await;
            receipt = self.revoker.extend(receipt, &subjects).await?;
        }
        let warning = match (found, ids.len()) {
            (None, _) if is_email => {
                let detail = "The directory is unavailable, so no user was found by this email; give the user's id.";
                return Err(Refusal::new(Code::Unavailable, detail));
            }
            _ if !is_tenant_known => {
                "unchecked: The directory does not show this user in such a tenant, so its name is recorded as an id."
                    .into()
            }
            (None, _) => format!("unchecked: The directory cannot say whether it has this user. {effect}"),
            (_, 0) => format!("unknown: The directory has no such user, so this may have revoked nothing. {effect}"),
            (_, known) if known == 1 || !is_email => return Ok((receipt, None)),
            (_, known) => format!("ambiguous: {known} tenants have a user with this email, and each was revoked."),
        };
        Ok((receipt, Some(warning)))
    }

    /// `name` as each provider's `sub`, and how far that goes.
    async fn as_subjects(&self, name: &Id) -> (Vec<Revocation>, &'static str) {
        let tenants = if self.providers.has_realms() { self.tenants_in_time().await } else { None };
        let realms = tenants.as_ref().map(|it| it.names()).filter(|it| it.len() <= MAX_REALMS);
        let issuers = self.providers.issuers(realms.as_deref().unwrap_or_default());
        let effect = match realms {
            None if self.providers.has_realms() => {
                "It is recorded as a user's id and as a `sub`, but not in the tenants' own realms."
            }
            _ => "It is recorded as a user's id and as each provider's `sub`.",
        };
        (issuers.into_iter().map(|issuer| Revocation::Subject { issuer, id: name.clone() }).collect(), effect)
    }

    /// `name` is an id or, in our own tables, a subdomain. An identity token may name its tenant by either.
    pub async fn revoke_tenant(&self, name: &Id, reach: Reach) -> Result<(Receipt, Warning), Refusal> {
        let tenant = |id: &Id| [Revocation::Tenant { id: id.clone(), reach }];
        let NamedTenant { id, listed_in } = self.find_tenant(name, &tenant(name)).await?;
        let receipt = self.revoker.revoke(&tenant(&id), "admin").await?;
        if !self.tenants.can_list_tenants() {
            let warning =
                "unchecked: This directory has no list of subdomains, so the name is recorded as a tenant's id.";
            return Ok((receipt, (!name.is_guid()).then(|| warning.into())));
        }
        // A GUID is revoked before the directory is asked, since that may be slow.
        let tenants = match listed_in {
            Some(tenants) => Some(tenants),
            None => self.tenants_in_time().await,
        };
        let Some(tenants) = tenants else {
            let warning = "unchecked: The directory is unavailable, so the tenant is revoked under its id alone.";
            return Ok((receipt, Some(warning.into())));
        };
        let Some(subdomain) = tenants.tenant(&id).and_then(|it| Id::new(&it.subdomain)) else {
            let warning = "unknown: The directory has no such tenant, so this may have revoked nothing.";
            return Ok((receipt, Some(warning.into())));
        };
        Ok((self.revoker.extend(receipt, &tenant(&subdomain)).await?, None))
    }

    /// The id of the user's tenant that has this name, and whether that is sure.
    async fn tenant_of(&self, user: &Id, name: &Id, reach: Reach) -> Result<(Id, bool), Refusal> {
        let Some(directory) = self.directory.as_ref().filter(|_| !name.is_guid() && !self.tenants.can_list_tenants())
        else {
            let by_id = [Revocation::UserId { id: user.clone(), tenant: Some(name.clone()), reach }];
            return Ok((self.find_tenant(name, &by_id).await?.id, true));
        };
        let all = timeout(DIRECTORY_WAIT, directory.memberships(user)).await.ok().and_then(Result::ok).flatten();
        Ok(Membership::named(&all.unwrap_or_default(), name).map_or((name.clone(), false), |it| (it.id.clone(), true)))
    }

    fn may_be_id(&self, name: &Id) -> bool {
        name.is_guid() || self.directory.as_ref().is_some_and(|it| it.id_format.allows(name))
    }

    /// If the directory cannot say whether `name` is an id or a subdomain, `by_id` is revoked and the call still fails.
    async fn find_tenant(&self, name: &Id, by_id: &[Revocation]) -> Result<NamedTenant, Refusal> {
        if name.is_guid() || !self.tenants.can_list_tenants() {
            return Ok(NamedTenant { id: name.clone(), listed_in: None });
        }
        if !self.may_be_id(name) {
            let all = self.tenants.get().await?;
            let tenant =
                all.tenant(name).ok_or_else(|| Refusal::new(Code::NotFound, "No tenant has this subdomain."))?;
            return Ok(NamedTenant { id: tenant.id.clone(), listed_in: Some(all) });
        }
        let Some(all) = self.tenants_in_time().await else {
            drop(self.revoker.revoke(by_id, "admin").await?);
            let detail = "The directory is unavailable, so each name was recorded as an id. If one is a subdomain \
                          or an email, nothing was revoked.";
            return Err(Refusal::new(Code::Unavailable, detail));
        };
        let id = all.tenant(name).map_or(name, |tenant| &tenant.id).clone();
        Ok(NamedTenant { id, listed_in: Some(all) })
    }

    async fn tenants_in_time(&self) -> Option<Arc<Tenants>> {
        timeout(DIRECTORY_WAIT, self.tenants.get()).await.ok()?.ok()
    }
}
