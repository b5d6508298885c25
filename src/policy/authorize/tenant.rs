//! Works out a request's tenant, and refuses tokens or hosts that belong to another.

use super::{Evidence, Permit};
use crate::{
    policy::Credential,
    response::{Code, Refusal},
    status::protocol::TenantStatus,
    token::Id,
};

/// Returns the request's tenant, if it has one. Refuses a grant that is for another user or another tenant.
pub(super) fn agreed_tenant(evidence: &Evidence) -> Result<Option<Id>, Refusal> {
    // A grant's tenant may be written in the token, in the issuer's record of the token, in both or in neither.
    let in_grant = evidence.grant.and_then(|grant| grant.tenant.as_ref());
    let in_record = evidence.status.and_then(|status| status.grant_tenant.as_ref());

    let tenant = match (evidence.identity, evidence.grant) {
        (Some(identity), _) if identity.names_tenant_by_subdomain() => Some(tenant_by_subdomain(identity, evidence)?),
        // With `tenant_by: directory`, the user picked a tenant, at the exchange or in this request. Only the grant knows it.
        (Some(identity), _) if identity.picks_tenant => in_grant.or(in_record),
        // If this identity token has no tenant, a grant that has one is refused below.
        (Some(identity), _) => identity.tenant.as_ref(),
        (None, Some(_)) => in_grant.or(in_record),
        // An anonymous caller may have named a tenant in `X-Tenant`.
        (None, None) => looked_up_tenant(evidence),
    };

    if let (Some(identity), Some(grant)) = (evidence.identity, evidence.grant)
        && identity.user != grant.user
    {
        return Err(Refusal::token_mismatch());
    }
    let disagrees = |granted: Option<&Id>| granted.is_some() && granted != tenant;
    if disagrees(in_grant) || disagrees(in_record) {
        return Err(Refusal::token_mismatch());
    }
    Ok(tenant.cloned())
}

/// The issuer must know the token's subdomain as an active tenant's. If the token is tied to a tenant's id too,
/// that must be the same tenant.
fn tenant_by_subdomain<'a>(identity: &Credential, evidence: &Evidence<'a>) -> Result<&'a Id, Refusal> {
    match looked_up_tenant(evidence) {
        Some(id) if identity.tenant.as_ref().is_none_or(|tied_to| tied_to == id) => Ok(id),
        _ => Err(Refusal::tenant_forbidden()),
    }
}

/// The issuer's id for the tenant that the query named, if that tenant is active.
fn looked_up_tenant<'a>(evidence: &Evidence<'a>) -> Option<&'a Id> {
    match &evidence.status?.tenant {
        Some(TenantStatus::Active(id)) => Some(id),
        Some(TenantStatus::Forbidden) | None => None,
    }
}

impl Permit {
    /// Every subdomain in the request's hosts must be that of the caller's tenant. A request whose hosts fit no
    /// pattern of `tenant_hosts` has no subdomains, and passes.
    pub(super) fn check_hosts(&self, subdomains: &[String]) -> Result<(), Refusal> {
        // The issuer gives an empty subdomain for a tenant that has none, and no host may match that.
        let is_own = |named: &String| !named.is_empty() && Some(named.as_str()) == self.subdomain.as_deref();
        if subdomains.iter().all(is_own) {
            Ok(())
        } else if self.tenant.is_some() && self.subdomain.is_none() {
            Err(Refusal::new(Code::Unavailable, "The tenant's subdomain cannot be looked up."))
        } else {
            Err(Refusal::new(Code::TenantForbidden, "The host is another tenant's than the caller's."))
        }
    }
}
