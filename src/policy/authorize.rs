//! Holds verified tokens against a rule's demands. Only here is a [`Permit`] made.

use std::sync::Arc;

use super::{
    Credential, Field, Request, Rule, params,
    request::{BRANCH_HEADER, COMPANY_HEADER, VERSION_HEADER},
    rule::{Bound, Devices, OnRevoked, Presence},
    tenant_hosts::TenantHosts,
};
use crate::{
    bytes::same,
    response::{Code, Refusal, TokenRole},
    status::{
        TokenStatus,
        protocol::{GrantStatus, TenantStatus},
    },
    token::{BranchRef, Id, parse_trimmed_guid, present, spelling},
};

/// The tokens that were verified, and what the issuer said of them.
pub(super) struct Evidence<'a> {
    pub identity: Option<&'a Arc<Credential>>,
    pub grant: Option<&'a Arc<Credential>>,
    pub status: Option<&'a TokenStatus>,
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
    match permit.check_demands(rule, request) {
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
        self.check_params(&params)?;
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

    /// The granted branch that the headers and the address name. They must all agree.
    fn choose_branch<'a>(
        &self,
        request: &Request<'a>,
        params: &params::Values<'a>,
    ) -> Result<Option<BranchRef>, Refusal> {
        let grant = self.grant.as_ref().and_then(|it| it.grant.as_ref());
        let user = self.identity.as_ref().or(self.grant.as_ref()).map(|it| &it.user);
        // The tokens show what kind of ids this ERP has.
        let may_be_text = grant
            .filter(|it| it.has_places())
            .map_or_else(|| user.is_some_and(|it| !it.is_guid()), |it| it.has_text_ids);
        let mut company = request.place_id(COMPANY_HEADER, may_be_text)?;
        let mut branch = request.place_id(BRANCH_HEADER, may_be_text)?;
        for (param, value) in params {
            let named = match param.bound {
                Bound::Company => &mut company,
                Bound::Branch => &mut branch,
                _ => continue,
            };
            let forbidden = |why| {
                Refusal::new(Code::BranchForbidden, format!("The parameter {} {why}.", param.name)).with_refresh(false)
            };
            let id = value.clone().filter(|it| may_be_text || parse_trimmed_guid(it.as_bytes()).is_some());
            let id = spelling(id.ok_or_else(|| forbidden(if may_be_text { "is not an id" } else { "is not a GUID" }))?);
            if *named.get_or_insert_with(|| id.clone()) != id {
                return Err(forbidden("disagrees with a header, or with another parameter"));
            }
            self.grant.as_ref().ok_or_else(|| Refusal::missing(TokenRole::Access))?;
        }
        let Some(grant) = grant else { return Ok(None) };
        if company.is_none() && branch.is_none() {
            return Ok(grant.fixed_branch.clone());
        }
        let detail = match branch {
            Some(_) => "The access token does not grant this company and branch.",
            None => "The access token does not grant this company's default branch.",
        };
        grant
            .find_branch(company.as_deref(), branch.as_deref())
            .map(Some)
            .ok_or_else(|| Refusal::new(Code::BranchForbidden, detail))
    }

    /// Every parameter that does not choose the branch must name the caller.
    fn check_params(&self, params: &params::Values) -> Result<(), Refusal> {
        for (param, value) in params.iter().filter(|(it, _)| !matches!(it.bound, Bound::Company | Bound::Branch)) {
            let is_own =
                value.as_deref().and_then(Id::new).is_some_and(|given| Some(given) == self.own_value(param.bound));
            // A service would take a number or a GUID for some tenant's id.
            let is_name = |it: &&str| {
                !it.bytes().all(|byte| byte.is_ascii_digit()) && parse_trimmed_guid(it.as_bytes()).is_none()
            };
            let is_subdomain = param.bound == Bound::Tenant
                && value.as_deref().filter(is_name).is_some_and(|it| Some(it) == self.subdomain.as_deref());
            if !is_own && !is_subdomain && self.is_bound_by(param.bound) {
                let detail = format!("The parameter {} names someone other than the caller.", param.name);
                return Err(Refusal::new(Code::ScopeForbidden, detail));
            }
        }
        Ok(())
    }

    /// A caller whose access scope is `all` may name any entity. Every other scope counts as `self`.
    pub(super) fn is_bound_by(&self, bound: Bound) -> bool {
        bound != Bound::EntityId || self.value(Field::AccessScope) != Some("all")
    }

    /// What a bound parameter or body field must equal.
    pub(super) fn own_value(&self, bound: Bound) -> Option<Id> {
        match bound {
            Bound::User => self.identity.as_ref().or(self.grant.as_ref()).map(|it| it.user.clone()),
            Bound::Tenant => self.tenant.clone(),
            Bound::Company => self.branch_ref.as_ref().map(|it| it.company.clone()),
            Bound::Branch => self.branch_ref.as_ref().map(|it| it.branch.clone()),
            Bound::Member => self.source_of(Field::Member)?.id(Field::Member),
            Bound::EntityId => self.source_of(Field::EntityId)?.id(Field::EntityId),
        }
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
