//! Signing in with an email, a password and perhaps a one-time code.

use serde::Deserialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Accounts, password, sessions::Tokens, totp};
use crate::{
    issuer::{
        directory::{DirectoryError, visible},
        exchange::Exchange,
        outage, unix_now,
        user::User,
    },
    response::{Code, Refusal},
    token::Id,
};

#[derive(Deserialize, ToSchema)]
pub struct LoginRequest {
    /// In any letter case.
    pub email: String,
    pub password: String,
    /// The one-time code, if the user has a second factor.
    pub totp: Option<String>,
}

impl Accounts {
    pub async fn sign_in(&self, tenant: Option<&str>, attempt: LoginRequest, address: &str) -> Result<Tokens, Refusal> {
        let Exchange { directory, store, limiter, metrics, .. } = &*self.exchange;
        let failed = |reason, user: Option<&Id>, tenant: Option<&Id>| {
            metrics.login_failed(reason, user, tenant, address);
            Refusal::new(Code::LoginFailed, "The email, password or code is wrong.")
        };
        let email = visible(&attempt.email).to_lowercase();
        let attempt_id = Id::from(Uuid::new_v4());
        let tenant = self.tenants.get().await?.active(tenant.unwrap_or_default()).map(|it| it.id.clone());
        if let Some(seconds) =
            limiter.count_login(&attempt_id, address, tenant.as_deref().unwrap_or_default(), &email).await?
        {
            failed("rate_limited", None, None);
            tokio::time::sleep(limiter.limits.login_delay.0).await;
            return Err(Refusal::rate_limited(seconds));
        }
        let Some(tenant) = tenant else {
            failed("tenant", None, None);
            return Err(Refusal::tenant_forbidden());
        };

        // An unknown email takes every step that a wrong password does, under a random id, so timing reveals nothing.
        let known = self.tables.user_by_email(&tenant, &attempt.email).await?;
        let user = known.clone().unwrap_or_else(|| User { tenant: tenant.clone(), id: Uuid::new_v4().into() });
        let checkpoint = store.checkpoint(&user).await?;
        let credentials = self.tables.credentials(&user).await?;
        let stored = credentials.password_hash.filter(|_| attempt.password.len() <= password::MAX_BYTES);
        let password::PasswordCheck::Right { upgraded_hash } =
            self.passwords.check(attempt.password, stored.clone()).await?
        else {
            return Err(failed("credentials", known.as_ref().map(|it| &it.id), Some(&tenant)));
        };
        // The email was looked up before the checkpoint, which therefore misses a change of it in between.
        if self.tables.user_by_email(&tenant, &attempt.email).await?.as_ref() != Some(&user) {
            return Err(failed("credentials", None, Some(&tenant)));
        }
        let grants = match directory.grants(&user, None).await {
            Err(DirectoryError::NoSuchUser) => return Err(failed("inactive", Some(&user.id), Some(&tenant))),
            grants => grants?,
        };
        let with_code = credentials.totp_secret.is_some();
        if let Some(secret) = credentials.totp_secret {
            let secret = secret.map_err(|cause| outage("second factor", cause))?;
            let Some(code) = attempt.totp else {
                limiter.forgive_login(&attempt_id, address).await?;
                return Err(Refusal::new(Code::TotpRequired, "Send the one-time code in `totp`."));
            };
            if let Some(seconds) = limiter.count_code(&attempt_id, &user).await? {
                failed("totp_rate_limited", Some(&user.id), Some(&tenant));
                return Err(Refusal::rate_limited(seconds));
            }
            let step = totp::step_of(&secret, &code, unix_now());
            if !self.tables.spend_totp_step(&user, step.unwrap_or(0)).await? {
                return Err(failed("totp", Some(&user.id), Some(&tenant)));
            }
            limiter.forgive_code(&attempt_id, &user).await?;
        }
        limiter.forgive_login(&attempt_id, address).await?;
        if let Some((old, new)) = stored.zip(upgraded_hash) {
            self.tables.replace_password(&user, &old, &new).await?;
        }
        self.start_session(user, grants, &checkpoint, with_code).await
    }
}
