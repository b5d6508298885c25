//! Holds the ids that a request names against the caller's own.

use super::{Permit, params};
use crate::{
    policy::{
        Field, Request,
        request::{BRANCH_HEADER, COMPANY_HEADER},
        rule::{Bound, Param},
    },
    response::{Code, Refusal, TokenRole},
    token::{BranchRef, Id, parse_trimmed_guid, spelling},
};

impl Permit {
    /// The granted branch that the headers and the address name. They must all agree.
    pub(super) fn choose_branch<'a>(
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

    /// The one check of a value that chooses no place, wherever it was sent. `None` is one that is not plain text.
    pub(in crate::policy) fn check_id(&self, param: &Param, value: Option<&str>) -> Result<(), Refusal> {
        let refusal = |code, why: &str| Err(Refusal::new(code, format!("The parameter {} {why}.", param.name)));
        let is_own = || value.and_then(Id::new).is_some_and(|given| Some(given) == self.own_value(param.bound));
        match param.bound {
            Bound::Company | Bound::Branch if self.branch_ref.is_some() => match is_own() {
                true => Ok(()),
                false => refusal(Code::BranchForbidden, "is not the request's own place")
                    .map_err(|it| it.with_refresh(false)),
            },
            bound if bound.is_place() => match value.is_some_and(|it| self.holds_place(bound, it)) {
                true => Ok(()),
                false => refusal(Code::BranchForbidden, "names a place that no access token grants")
                    .map_err(|it| it.with_refresh(self.grant.is_some())),
            },
            Bound::Tenant if value.is_some_and(|it| self.has_subdomain(it)) => Ok(()),
            bound if !self.is_bound_by(bound) || is_own() => Ok(()),
            _ => refusal(Code::ScopeForbidden, "names someone other than the caller"),
        }
    }

    /// A held company or branch may be a list with commas, which a service may split.
    fn holds_place(&self, bound: Bound, text: &str) -> bool {
        let Some(grant) = self.grant.as_ref().and_then(|it| it.grant.as_ref()) else { return false };
        let (is_company, is_list) = (
            matches!(bound, Bound::Company | Bound::HeldCompany),
            matches!(bound, Bound::HeldCompany | Bound::HeldBranch),
        );
        let holds =
            |id: Id| if is_company { grant.has_company(&id) } else { grant.find_branch(None, Some(&id)).is_some() };
        text.split(|it| is_list && it == ',').all(|item| Id::new(item).is_some_and(holds))
    }

    /// A service would take a number or a GUID for some tenant's id.
    fn has_subdomain(&self, text: &str) -> bool {
        let could_be_id =
            text.bytes().all(|byte| byte.is_ascii_digit()) || parse_trimmed_guid(text.as_bytes()).is_some();
        !could_be_id && self.subdomain.as_deref() == Some(text)
    }

    /// A caller whose access scope is `all` may name any entity. Every other scope counts as `self`.
    pub(in crate::policy) fn is_bound_by(&self, bound: Bound) -> bool {
        bound != Bound::EntityId || self.value(Field::AccessScope) != Some("all")
    }

    /// What a bound parameter or body field must equal.
    pub(in crate::policy) fn own_value(&self, bound: Bound) -> Option<Id> {
        match bound {
            Bound::User => self.identity.as_ref().or(self.grant.as_ref()).map(|it| it.user.clone()),
            Bound::Tenant => self.tenant.clone(),
            Bound::Company => self.branch_ref.as_ref().map(|it| it.company.clone()),
            Bound::Branch => self.branch_ref.as_ref().map(|it| it.branch.clone()),
            Bound::HeldCompany | Bound::HeldBranch => None,
            Bound::Member => self.source_of(Field::Member)?.id(Field::Member),
            Bound::EntityId => self.source_of(Field::EntityId)?.id(Field::EntityId),
        }
    }
}
