//! A signed-in user changes their own password.

use serde::Deserialize;
use utoipa::ToSchema;

use super::{Accounts, password, password::PasswordCheck};
use crate::{
    issuer::{
        caller::Caller,
        store::{Receipt, Revocation},
    },
    response::{Code, Refusal},
};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PasswordChangeRequest {
    current_password: String,
    #[schema(min_length = 8, max_length = 1024)]
    new_password: String,
}

impl Accounts {
    pub async fn change_password(
        &self,
        caller: &Caller,
        request: PasswordChangeRequest,
        address: &str,
    ) -> Result<Receipt, Refusal> {
        let user = &caller.user()?;
        let wrong = || {
            self.exchange.metrics.login_failed("password_change", Some(&user.id), Some(&user.tenant), address);
            Refusal::new(Code::LoginFailed, "The current password is wrong.")
        };
        let unfit = |why| Refusal::new(Code::BadRequest, format!("`newPassword` is refused: {why}."));
        password::check_new(&request.new_password).map_err(unfit)?;
        self.exchange.limiter.limit_password_change(user).await?;
        let old = self.tables.credentials(user).await?.password_hash;
        let old = old.filter(|_| request.current_password.len() <= password::MAX_BYTES).ok_or_else(wrong)?;
        if let PasswordCheck::Wrong = self.passwords.check(request.current_password, Some(old.clone())).await? {
            return Err(wrong());
        }
        let new = self.passwords.hash(request.new_password).await?;

        let session = caller.token.profile().session.clone().ok_or_else(Refusal::identity_revoked)?;
        let others = [Revocation::OtherLogins { user: user.clone(), session }];
        // The other logins end before the password changes, so that no failure leaves them alive beside a new password.
        let receipt = self.revoker.revoke(&others, "password_change").await?;
        if receipt.refusal.is_some() {
            return Ok(receipt);
        }
        self.exchange.store.ensure_active(&caller.identity).await?;
        if !self.tables.replace_password(user, &old, &new).await? {
            return Err(wrong());
        }
        // They are revoked again afterwards, in case someone signed in with the old password in between.
        let unended = "The password is changed, but a login may have outlived it; change it again.";
        let unended = |_| Refusal::new(Code::Unavailable, unended);
        let receipt = self.revoker.extend(receipt, &others).await.map_err(unended)?;
        Ok(Receipt { refusal: receipt.refusal.map(unended), ..receipt })
    }
}
