//! Holds verified tokens against a rule's demands. Only here is a [`Permit`] made.

mod ids;
mod params;
mod tenant_hosts;

use std::sync::Arc;

pub use self::tenant_hosts::TenantHosts;
use super::{
    Credential, Field, Request, Rule,
    request::VERSION_HEADER,
    rule::{Bound, Devices, OnRevoked, Presence},
};
use crate::{
    bytes::same,
    response::{Code, Refusal, TokenRole},
    status::{
        TokenStatus,
        protocol::{GrantStatus, TenantStatus},
    },
    token::{BranchRef, Id, present},
};

/// The tokens that were verified, and what the issuer said of them.
pub(super) struct Evidence<'a> {
    pub identity: Option<&'a Arc<Credential>>,
    pub grant: Option<&'a Arc<Credential>>,
    pub status: Option<&'a TokenStatus>,
    /// Seconds since 1970.
    pub now: u64,
}

/// Permission to pass, and the caller to whom it was given. Trusted headers come from nowhere else.
#[derive(Debug, Clone)]
pub struct Permit {
    identity: Option<Arc<Credential>>,
    grant: Option<Arc<Credential>>,
    tenant: Option<Id>,
    /// The tenant's, where `tenant_hosts` is set.
    subdomain: Option<Arc<str>>,
    branch_ref: Option<BranchRef>,
    refresh: bool,
}

pub(super) fn authorize(
    rule: &Rule,
    request: &Request,
    evidence: &Evidence,
    hosts: &TenantHosts,
) -> Result<Permit, Refusal> {
    let mut permit = Permit {
        identity: evidence.identity.cloned(),
        grant: evidence.grant.cloned(),
        tenant: common_tenant(evidence)?,
        subdomain: evidence.status.and_then(|it| it.subdomain.clone()),
        branch_ref: None,
        refresh: check_grant(rule, request, evidence)?,
    };
    if evidence.identity.or(evidence.grant).is_some() || permit.tenant.is_some() {
        permit.check_hosts(&hosts.subdomains(request)?)?;
    }
    match permit.check_demands(rule, request).and_then(|()| permit.check_claims(rule, evidence.now)) {
        Ok(()) => Ok(permit),
        Err(refusal) if permit.refresh && refusal.code.status() == 403 => Err(refusal.with_refresh(true)),
        Err(refusal) => Err(refusal),
    }
}

/// Binds the two tokens to one user, and gives the tenant on which everything agrees.
fn common_tenant(evidence: &Evidence) -> Result<Option<Id>, Refusal> {
    let (identity, grant) = (evidence.identity, evidence.grant);
    let recorded = evidence.status.and_then(|it| it.grant_tenant.as_ref());
    let granted = [grant.and_then(|it| it.tenant.as_ref()), recorded].into_iter().flatten();
    // The issuer's id for a tenant that an anonymous caller or an identity token named.
    let looked_up = match evidence.status.and_then(|it| it.tenant.as_ref()) {
        Some(TenantStatus::Active(id)) => Some(id),
        Some(TenantStatus::Forbidden) | None => None,
    };
    let tenant = match (identity, grant) {
        (Some(identity), _) if identity.names_tenant_by_subdomain() => {
            let allowed = |id: &&Id| identity.tenant.as_ref().is_none_or(|only| only == *id);
            Some(looked_up.filter(allowed).ok_or_else(Refusal::tenant_forbidden)?)
        }
        (Some(identity), _) if !identity.picks_tenant => identity.tenant.as_ref(),
        (None, None) => looked_up,
        _ => granted.clone().next(),
    };
    let same_user = identity.zip(grant).is_none_or(|(identity, grant)| identity.user == grant.user);
    if same_user && granted.into_iter().all(|it| Some(it) == tenant) {
        Ok(tenant.cloned())
    } else {
        Err(Refusal::token_mismatch())
    }
}

/// Refuses a revoked grant. Otherwise says whether the client should be told to fetch a new one.
fn check_grant(rule: &Rule, request: &Request, evidence: &Evidence) -> Result<bool, Refusal> {
    match evidence.status.and_then(|it| it.grant) {
        Some(GrantStatus::Revoked) if rule.on_revoked == OnRevoked::Deny => return Err(Refusal::token_revoked()),
        Some(GrantStatus::Revoked | GrantStatus::Superseded) => return Ok(true),
        Some(GrantStatus::Current) | None => {}
    }
    // The client's own idea of the version can earn it a hint, and nothing else.
    let signed = evidence.grant.and_then(|it| it.grant.as_ref()?.version.as_ref());
    let differs = |claimed: &[u8], signed: &Id| {
        !same(claimed, signed.as_bytes()) && str::from_utf8(claimed).ok().and_then(Id::new).as_ref() != Some(signed)
    };
    Ok(signed
        .is_some_and(|signed| request.all(VERSION_HEADER).filter_map(present).any(|claimed| differs(claimed, signed))))
}

impl Permit {
    fn check_hosts(&self, subdomains: &[String]) -> Result<(), Refusal> {
        if subdomains.iter().all(|it| !it.is_empty() && Some(it.as_str()) == self.subdomain.as_deref()) {
            return Ok(());
        }
        Err(match (&self.tenant, &self.subdomain) {
            (Some(_), None) => Refusal::new(Code::Unavailable, "The tenant's subdomain cannot be looked up."),
            _ => Refusal::new(Code::TenantForbidden, "The host is another tenant's than the caller's."),
        })
    }

    fn check_demands(&mut self, rule: &Rule, request: &Request) -> Result<(), Refusal> {
        let params = params::read(rule, request)?;
        if rule.grant.is_some() {
            self.branch_ref = self.choose_branch(request, &params)?;
        }
        if self.grant.is_none() && (rule.module.is_some() || rule.branch == Presence::Required) {
            return Err(Refusal::missing(TokenRole::Access));
        }
        if rule.tenant == Presence::Required && self.tenant.is_none() {
            return Err(Refusal::tenant_forbidden());
        }
        if rule.branch == Presence::Required && self.branch_ref.is_none() {
            return Err(Refusal::new(
                Code::BranchRequired,
                "Name a branch in X-Branch-Id, or a company in X-Company-Id.",
            ));
        }
        let has_chosen = |bound| matches!(bound, Bound::Company | Bound::Branch) && rule.grant.is_some();
        for (param, value) in params.iter().filter(|(it, _)| !has_chosen(it.bound)) {
            self.check_id(param, value.as_deref())?;
        }
        if let Some((_, name)) = rule.module.as_ref().filter(|(id, _)| !self.holds(Field::Modules, id)) {
            return Err(Refusal::new(Code::ModuleForbidden, format!("The module {name} is not licensed.")));
        }

        let exempt =
            rule.devices == Devices::SkipPermissions && self.identity.as_ref().is_some_and(|it| it.is_device());
        if let Some(lacking) = rule.permissions.lacking(|name| self.holds(Field::Permissions, name)).filter(|_| !exempt)
        {
            let refusal = Refusal::new(Code::PermissionForbidden, format!("The permission {lacking} is needed."));
            // A context token's permissions are read afresh when it is refreshed.
            return Err(refusal.with_refresh(self.grant.as_ref().is_some_and(|it| it.is_context())));
        }
        match rule.roles.lacking(|name| self.holds(Field::Roles, name)) {
            Some(lacking) => Err(Refusal::new(Code::PermissionForbidden, format!("The role {lacking} is needed."))),
            None => Ok(()),
        }
    }

    /// A step-up comes last, so that nobody is sent to sign in again only to be refused.
    fn check_claims(&self, rule: &Rule, now: u64) -> Result<(), Refusal> {
        if rule.claims.is_empty() && rule.step_up.is_none() {
            return Ok(());
        }
        // A branch token counts only where the rule takes no identity token.
        let token = if rule.identity.is_some() { &self.identity } else { &self.grant };
        let token = token.as_ref().ok_or_else(|| Refusal::missing(TokenRole::Identity))?;
        rule.claims.iter().try_for_each(|it| it.check(&token.claims))?;
        rule.step_up.iter().try_for_each(|it| it.check(&token.claims, now))
    }

    /// A kept claim's header value.
    pub(super) fn claim(&self, index: usize) -> Option<&str> {
        let token = self.identity.as_ref().or(self.grant.as_ref())?;
        Some(&*token.claims.get(index)?.header).filter(|it| !it.is_empty())
    }

    /// The token that a field is read from: the identity token if it has the field, or else the grant.
    /// A context token's permissions replace the identity token's, since they are cut down to what is licensed.
    fn source_of(&self, field: Field) -> Option<&Credential> {
        let (identity, grant) = (self.identity.as_deref(), self.grant.as_deref());
        match grant {
            Some(context) if field == Field::Permissions && context.is_context() => grant,
            _ => identity.filter(|it| it.value(field).is_some()).or(grant),
        }
    }

    /// A field's header value.
    pub(super) fn value(&self, field: Field) -> Option<&str> {
        self.source_of(field)?.value(field)
    }

    /// Whether a list has an item, which is given as a header would have it.
    fn holds(&self, field: Field, encoded: &str) -> bool {
        let items = self.value(field).map(|list| list.as_bytes().split(|byte| *byte == b','));
        items.is_some_and(|mut items| items.any(|item| item.len() == encoded.len() && same(item, encoded.as_bytes())))
    }

    pub fn tenant(&self) -> Option<&Id> {
        self.tenant.as_ref()
    }

    pub fn branch_ref(&self) -> Option<&BranchRef> {
        self.branch_ref.as_ref()
    }

    pub fn refresh(&self) -> bool {
        self.refresh
    }
}
