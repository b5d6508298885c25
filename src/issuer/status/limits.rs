//! Rate limits, counted in Redis so that all issuers share them.

use std::{sync::Arc, time::Duration};

use uuid::Uuid;

use crate::{
    issuer::{
        config::{IdScope, Per, RateLimits, Window},
        store::{Store, WhenFull},
        user::User,
    },
    response::{Code, Refusal},
    settings::{ConfigError, ensure},
    token::Id,
};

/// What a user may do only `rate_limits.exchange` times. Each action is counted apart.
#[derive(Clone, Copy)]
pub enum UserAction {
    /// Getting a token or an API key.
    Exchange,
    Refresh,
    Revoke,
}

pub struct RateLimiter {
    pub store: Arc<Store>,
    pub limits: RateLimits,
}

impl RateLimiter {
    /// A provider that `is_tenant_bound` must not be able to use up another tenant's user's limit, even of the same id.
    pub async fn limit_user(&self, action: UserAction, user: &User, is_tenant_bound: bool) -> Result<(), Refusal> {
        let (action, when_full) = match action {
            UserAction::Exchange => ("exchange", WhenFull::Fail),
            UserAction::Refresh => ("refresh", WhenFull::Fail),
            UserAction::Revoke => ("revoke", WhenFull::Count),
        };
        let qualified = format!("{}/{}", user.tenant, user.id);
        let name = match self.store.id_scope {
            IdScope::Global if is_tenant_bound => vec![action, &qualified],
            _ => self.store.window_of(&[action], user),
        };
        self.limit(&name, self.limits.exchange, when_full).await
    }

    async fn limit(&self, name: &[&str], window: Window, when_full: WhenFull) -> Result<(), Refusal> {
        let retry_after = self.store.count_request(&Uuid::new_v4().into(), &[(name, window)], when_full).await?;
        retry_after.map_or(Ok(()), |seconds| Err(Refusal::rate_limited(seconds)))
    }

    /// Counts a login attempt. If it is over a limit, gives the seconds until there is room.
    pub async fn count_login(
        &self,
        attempt: &Id,
        address: &str,
        tenant: &str,
        email: &str,
    ) -> Result<Option<u64>, Refusal> {
        let RateLimits { login, login_address, .. } = self.limits;
        let account = Vec::from_iter(
            ["login", address, email].into_iter().chain((self.store.id_scope == IdScope::Tenant).then_some(tenant)),
        );
        let windows = [(&account[..], login), (&["login", address], login_address)];
        Ok(self.store.count_request(attempt, &windows, WhenFull::Fail).await?)
    }

    /// Takes back an attempt that proved right, so that an office behind one address is not locked out.
    /// It was counted first because attempts that are made at once must not all be checked.
    pub async fn forgive_login(&self, attempt: &Id, address: &str) -> Result<(), Refusal> {
        Ok(self.store.uncount_request(attempt, &["login", address]).await?)
    }

    /// Counts a one-time code against its account. Gives what [`Self::count_login`] does.
    pub async fn count_code(&self, attempt: &Id, user: &User) -> Result<Option<u64>, Refusal> {
        Ok(self
            .store
            .count_request(attempt, &[(&self.store.window_of(&["totp"], user), self.limits.totp)], WhenFull::Fail)
            .await?)
    }

    pub async fn forgive_code(&self, attempt: &Id, user: &User) -> Result<(), Refusal> {
        Ok(self.store.uncount_request(attempt, &self.store.window_of(&["totp"], user)).await?)
    }

    /// Whoever has stolen a token must not be able to guess its password at leisure.
    pub async fn limit_password_change(&self, user: &User) -> Result<(), Refusal> {
        self.limit(&self.store.window_of(&["password"], user), self.limits.login, WhenFull::Count).await
    }

    /// Counts a filter's request against the policy `name`. If it is over the limit, gives the seconds until there
    /// is room. A `request` id that was counted before is not counted again.
    pub async fn count_for_policy(
        &self,
        name: &str,
        address: &str,
        user: Option<User>,
        request: Option<Id>,
    ) -> Result<Option<u64>, Refusal> {
        let policy = self.limits.policies.get(name).ok_or_else(|| {
            tracing::warn!(policy = format!("{name:.64}"), "a filter names a rate limit that is not configured");
            Refusal::new(Code::NotFound, "There is no such rate limit.")
        })?;
        let counter = match user.as_ref().filter(|_| policy.per == Per::User) {
            Some(user) => self.store.window_of(&["policy", name, "user"], user),
            None => vec!["policy", name, "address", address],
        };
        let window = Window { limit: policy.limit, window: policy.window };
        let request = request.unwrap_or_else(|| Uuid::new_v4().into());
        Ok(self.store.count_request(&request, &[(&counter, window)], WhenFull::Fail).await?)
    }

    pub fn validate(limits: &RateLimits) -> Result<(), ConfigError> {
        let RateLimits { login, login_address, totp, exchange, .. } = *limits;
        let fixed = [("login", login), ("login_address", login_address), ("totp", totp), ("exchange", exchange)];
        let named = limits.policies.iter().map(|(name, it)| (format!("policies.{name}"), it.limit, it.window));
        for (name, limit, window) in fixed.map(|(name, it)| (name.into(), it.limit, it.window)).into_iter().chain(named)
        {
            let place = |key| format!("rate_limits.{name}.{key}");
            ensure((1..=100_000).contains(&limit), &place("limit"), "this must be from 1 to 100000")?;
            ensure(window.0 >= Duration::from_millis(1), &place("window"), "this must not be zero")?;
        }
        ensure(limits.login_delay.0 <= Duration::from_secs(5), "rate_limits.login_delay", "the most is 5s")
    }
}
