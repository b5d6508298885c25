//! The one path from a request to a decision.

use std::{rc::Rc, sync::Arc, time::Duration};

use percent_encoding::percent_decode_str;

use super::{
    Authenticator, CallOutcome, Check, Decision, Fetched, JwksAddress, Need, Now, Permit, Policy, Request, Rule,
    StatusSource, TokenSource,
    authorize::{Evidence, authorize},
    decision::Findings,
    request::{TENANT_HEADER, cookies},
    rule::{Bound, OnRevoked, OnUnavailable, Presence, RequiredToken, TokenCarrier},
    tokens::authenticate::Blocked,
};
use crate::{
    response::{Code, Refusal, TokenRole},
    status::{
        StatusCache, TokenStatus,
        protocol::{IdentityStatus, LimitRequest, Query, TenantStatus},
    },
    token::{Id, TokenError, key_sets::Admission, realm::tenant_named_by},
};

/// Why a decision stopped short of a permit.
enum Stop {
    Refuse(Refusal),
    Wait(Need),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl Policy {
    /// Decides, or says what to fetch before asking again. It starts from the top each time, so
    /// nothing that changed during a wait is missed.
    pub fn decide(
        &self,
        request: &Request,
        fetched: &Fetched,
        tokens: &mut Authenticator,
        statuses: &mut StatusCache,
        now: Now,
    ) -> Result<Decision, Need> {
        let rule = match self.choose_rule(request) {
            Ok(rule) => rule,
            Err(refusal) => {
                let rule = self.fallback_rule(&refusal).clone();
                return Ok(Decision { rule, findings: Findings::of(request), verdict: Err(refusal) });
            }
        };
        let mut evaluation = Evaluation { policy: self, rule, request, fetched, now, found: Findings::of(request) };
        let verdict = match evaluation.run(tokens, statuses) {
            Ok(permit) => Ok(permit),
            Err(Stop::Refuse(refusal)) => Err(refusal),
            Err(Stop::Wait(need)) => return Err(need),
        };
        Ok(Decision { rule: rule.clone(), findings: evaluation.found, verdict })
    }

    /// The decision for a request that needs something fetched, when there is no room to wait.
    /// `on_unavailable` does not apply: a caller could bring this about.
    pub fn overloaded(&self, request: &Request) -> Decision {
        Decision {
            rule: self.choose_rule(request).unwrap_or_else(|refusal| self.fallback_rule(&refusal)).clone(),
            findings: Findings { status_source: StatusSource::Unavailable, ..Findings::of(request) },
            verdict: Err(Refusal::new(Code::Unavailable, "Too many requests are waiting for keys or status.")),
        }
    }

    fn fallback_rule(&self, refusal: &Refusal) -> &Arc<Rule> {
        if refusal.code == Code::NoRule { &self.no_match } else { &self.ambiguous }
    }

    pub fn sources_of<'a>(&'a self, token: &'a RequiredToken) -> impl Iterator<Item = &'a TokenSource> + Clone {
        token.sources.iter().filter_map(|index| self.sources.get(*index))
    }
}

/// One request being held against the rule that was chosen for it.
struct Evaluation<'a> {
    policy: &'a Policy,
    rule: &'a Rule,
    request: &'a Request<'a>,
    fetched: &'a Fetched,
    now: Now,
    found: Findings,
}

impl Evaluation<'_> {
    fn run(&mut self, tokens: &mut Authenticator, statuses: &mut StatusCache) -> Result<Permit, Stop> {
        let (rule, request) = (self.rule, self.request);
        if rule.deny {
            return Err(Refusal::new(Code::Denied, "A rule denies this request to everyone.").into());
        }
        if self.policy.reads.route() {
            self.policy.headers.refuse_forged(request)?;
        }

        // Are the tokens there, and genuine?
        self.found.identity = self.check_token(tokens, statuses, rule.identity.as_ref())?;
        self.require(&self.found.identity, rule.identity.as_ref(), TokenRole::Identity)?;
        self.found.grant = self.check_token(tokens, statuses, rule.grant.as_ref())?;
        // A bad grant is reported only after the identity's status. Otherwise the client of a
        // revoked identity would be told to fetch a new grant, which cannot help.
        let grant_verdict = self.require(&self.found.grant, rule.grant.as_ref(), TokenRole::Access);

        // Has the identity been revoked?
        let (status, source) = self.look_up(self.status_query()?, statuses)?;
        (self.found.status, self.found.status_source) = (status.clone(), source);
        if source == StatusSource::Unavailable {
            // A bad grant outranks the outage.
            grant_verdict.clone()?;
            self.may_pass_without_status(statuses)?;
        }
        if let Some(status) = &status {
            check_status(status)?;
            self.accept_remote_token(tokens, status)?;
        }
        grant_verdict?;

        // Is the grant still good, and do the tokens meet the rule's demands?
        let (identity, grant) = (self.found.identity.passed(), self.found.grant.passed());
        let evidence = Evidence { identity, grant, status: status.as_deref(), now: self.now.unix };
        let permit = authorize(rule, request, &evidence, &self.policy.tenant_hosts)?;
        self.found.tenant = permit.tenant().cloned();

        self.check_rate_limit(identity.or(grant).map(|it| &it.user))?;
        Ok(permit)
    }

    fn check_token(
        &self,
        tokens: &mut Authenticator,
        statuses: &mut StatusCache,
        required: Option<&RequiredToken>,
    ) -> Result<Check, Stop> {
        let Some(required) = required else { return Ok(Check::Unchecked) };
        match tokens.check(self.policy, (self.rule, required), self.request, self.fetched.arrived, self.now) {
            Ok(check) => Ok(check),
            Err(Blocked::Fetching(address)) => Err(Stop::Wait(Need::Keys(address))),
            Err(Blocked::UntriedRealm(address, refresh)) => {
                self.admit_realm(tokens, statuses, &address, refresh)?;
                Err(Stop::Wait(Need::Keys(address)))
            }
        }
    }

    /// Has a new realm's keys fetched. Once made-up realms have used up the allowance, the issuer must know its tenant.
    fn admit_realm(
        &self,
        tokens: &mut Authenticator,
        statuses: &mut StatusCache,
        address: &JwksAddress,
        refresh: Duration,
    ) -> Result<(), Stop> {
        let mut admit =
            |admission| tokens.key_sets_of(address).try_realm(address.clone(), refresh, admission, self.now.steady);
        if admit(Admission::ByAllowance) {
            return Ok(());
        }
        let tenant = address.realm.as_deref().and_then(tenant_named_by);
        let (status, _) = self.look_up(Query { tenant, ..Query::default() }, statuses)?;
        status.as_deref().map_or(Err(Refusal::too_many_realms()), check_status)?;
        Ok(admit(Admission::KnownTenant).then_some(()).ok_or_else(Refusal::too_many_realms)?)
    }

    /// Refuses a token that failed its check, or is absent and not optional.
    fn require(&self, check: &Check, required: Option<&RequiredToken>, role: TokenRole) -> Result<(), Refusal> {
        match (check, required) {
            (Check::Failed(refusal), _) => Err(refusal.clone()),
            (Check::Absent, Some(required)) if !required.optional => Err(self.why_missing(required, role)),
            _ => Ok(()),
        }
    }

    /// A client that did send something should learn why it did not count.
    fn why_missing(&self, required: &RequiredToken, role: TokenRole) -> Refusal {
        let sources = || self.policy.sources_of(required);
        let has_cookie =
            sources().filter_map(|it| it.cookie.as_ref()).any(|name| !cookies::values(self.request, name).is_empty());
        if has_cookie
            && self.rule.tokens_from.contains(&TokenCarrier::Cookie)
            && !cookies::are_intended(self.request, &self.policy.cors)
        {
            let detail =
                "A token in a cookie counts for this request only from the same origin, or one in `cors.origins`.";
            return Refusal::new(Refusal::missing(role).code, detail);
        }
        let authorization =
            self.request.first("authorization").filter(|_| sources().any(|it| it.header == "authorization"));
        Refusal::missing_bearer(role, authorization)
    }

    /// An answer is good for a request if it was fetched for that request, or is fresh in the cache.
    fn look_up(
        &self,
        query: Query,
        statuses: &mut StatusCache,
    ) -> Result<(Option<Rc<TokenStatus>>, StatusSource), Stop> {
        if query.is_empty() {
            return Ok((None, StatusSource::NotNeeded));
        }
        let own_lookup = self.fetched.status.as_ref().filter(|(asked, _)| *asked == query).map(|(_, outcome)| outcome);
        if let Some(CallOutcome::Answered(status)) = own_lookup {
            return Ok((Some(status.clone()), StatusSource::Issuer));
        }
        if let Some(status) = statuses.get(&query, self.policy.issuer.staleness, self.now.steady) {
            return Ok((Some(status), StatusSource::Cache));
        }
        if own_lookup.is_none() {
            return Err(Stop::Wait(Need::Status(query)));
        }
        // An outage must not revive what we know was revoked, even where it lets others pass.
        Ok((statuses.last(&query).filter(|status| status.is_adverse()), StatusSource::Unavailable))
    }

    fn status_query(&self) -> Result<Query, Refusal> {
        let mut query = self.found.query();
        // Only an anonymous caller may name a tenant in `X-Tenant`.
        if self.rule.tenant == Presence::Required && query.is_empty() {
            let named = self.request.single(TENANT_HEADER)?.and_then(|it| str::from_utf8(it).ok());
            query.tenant = named.and_then(|it| Id::new(&percent_decode_str(it).decode_utf8().ok()?));
        }
        let hosts = &self.policy.tenant_hosts;
        query.wants_subdomain = !hosts.is_empty()
            && (self.rule.params.iter().any(|it| it.bound == Bound::Tenant)
                || hosts.subdomains(self.request).is_ok_and(|it| !it.is_empty()));
        Ok(query)
    }

    fn may_pass_without_status(&self, statuses: &mut StatusCache) -> Result<(), Refusal> {
        let Findings { identity, grant, .. } = &self.found;
        // Nothing can replace the issuer's word on a remote token or a named tenant.
        let verified_here = !matches!(identity, Check::Remote(_)) && identity.passed().or(grant.passed()).is_some();
        let knows_tenant = !identity.passed().is_some_and(|it| it.names_tenant_by_subdomain());
        if self.rule.on_unavailable == OnUnavailable::Allow && verified_here && knows_tenant {
            // Each token counts alone, since it may come with another partner than the one that it was refused with.
            let Query { identity, grant, .. } = self.found.query();
            if statuses.was_revoked(&Query { identity, ..Query::default() }) {
                return Err(Refusal::identity_revoked());
            }
            let is_revoked =
                self.rule.on_revoked == OnRevoked::Deny && statuses.was_revoked(&Query { grant, ..Query::default() });
            return if is_revoked { Err(Refusal::token_revoked()) } else { Ok(()) };
        }
        Err(Refusal::new(Code::Unavailable, "The tokens' status cannot be looked up."))
    }

    /// A remote identity token becomes a credential here, from the claims that the issuer found in it.
    fn accept_remote_token(&mut self, tokens: &mut Authenticator, status: &TokenStatus) -> Result<(), Refusal> {
        let (Check::Remote(token), Some(required)) = (&self.found.identity, &self.rule.identity) else { return Ok(()) };
        let claims = status.claims.as_ref().ok_or(TokenError::Rejected);
        let credential = claims.and_then(|it| tokens.remote_credential(self.policy, required, token, it, self.now));
        self.found.identity =
            Check::Passed(credential.map_err(|error| Refusal::bad_token(TokenRole::Identity, &error))?);
        Ok(())
    }

    fn check_rate_limit(&self, user: Option<&Id>) -> Result<(), Stop> {
        let Some(policy) = &self.rule.rate_limit else { return Ok(()) };
        match self.fetched.limit {
            None => {
                let request = LimitRequest {
                    policy: policy.clone(),
                    user: user.cloned(),
                    tenant: self.found.tenant.clone(),
                    address: None,
                    id: None,
                };
                Err(Stop::Wait(Need::Limit(request)))
            }
            Some(CallOutcome::Answered(limit)) if limit.allowed => Ok(()),
            Some(CallOutcome::Answered(limit)) => Err(Refusal::rate_limited(limit.retry_after).into()),
            Some(CallOutcome::Failed) if self.rule.on_unavailable == OnUnavailable::Allow => Ok(()),
            Some(CallOutcome::Failed) => {
                Err(Refusal::new(Code::Unavailable, "The rate limit cannot be checked.").into())
            }
        }
    }
}

/// Applies what the issuer said of the tenant and the identity. `authorize` applies what it said of the grant.
fn check_status(status: &TokenStatus) -> Result<(), Refusal> {
    if status.tenant == Some(TenantStatus::Forbidden) {
        return Err(Refusal::tenant_forbidden());
    }
    match status.identity {
        Some(IdentityStatus::Revoked) => Err(status
            .identity_detail
            .as_deref()
            .map_or_else(Refusal::identity_revoked, |why| Refusal::new(Code::IdentityRevoked, why.to_owned()))),
        Some(IdentityStatus::Invalid) => {
            let rejected = || Refusal::bad_token(TokenRole::Identity, &TokenError::Rejected);
            Err(status
                .identity_detail
                .as_deref()
                .map_or_else(rejected, |why| Refusal::new(Code::IdentityInvalid, why.to_owned())))
        }
        Some(IdentityStatus::Expired) => Err(Refusal::new(Code::IdentityExpired, "The identity token has expired.")),
        Some(IdentityStatus::Active) | None => Ok(()),
    }
}
