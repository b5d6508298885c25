//! A local login's session: its start, refreshes, choice of branch and end.

use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::Accounts;
use crate::{
    issuer::{
        caller::Caller,
        directory::{Branch, Grants},
        exchange::{Authentication, Subject, TokenRequest},
        rfc3339,
        signer::add_claims,
        status::UserAction,
        store::{Checkpoint, Issuance, Issued, LoginRecord, Receipt, Revocation, Rotation, StoreError, Topic},
        unix_now,
        user::User,
    },
    response::{Code, Refusal},
    status::protocol::IdentityRef,
    token::{
        Id,
        signing::{fingerprint, random_text},
    },
};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NextAction {
    SelectBranch,
    LoadCurrentContext,
}

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tokens {
    /// Absent while a branch has yet to be chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    /// Chooses a branch, and opens nothing else.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub account_access_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    /// When the first of the access tokens expires.
    #[schema(format = DateTime)]
    pub expires_at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub branches: Option<Vec<Branch>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_action: Option<NextAction>,
}

/// Returns the secret with which all of one login's refresh tokens start. It lets even a spent token lead to its login.
fn family_of(refresh_token: &str) -> &str {
    refresh_token.split('.').next().unwrap_or_default()
}

fn next_refresh_token(family: &str) -> Result<String, Refusal> {
    Ok(format!("{family}.{}", random_text::<32>()?))
}

fn refresh_invalid() -> Refusal {
    Refusal::new(Code::RefreshInvalid, "The refresh token is unknown, expired, used or revoked; sign in again.")
}

/// A refresh token that a client has sent. Redis holds only its fingerprints.
struct PresentedRefresh<'a> {
    family: &'a str,
    family_fingerprint: String,
    fingerprint: String,
}

impl<'a> PresentedRefresh<'a> {
    fn new(token: &'a str) -> Self {
        let family = family_of(token);
        Self { family, family_fingerprint: fingerprint(family), fingerprint: fingerprint(token) }
    }
}

impl Accounts {
    fn refresh_expiry(&self) -> u64 {
        self.settings.refresh_expiry.0.as_secs()
    }

    /// `checkpoint` was taken before the user's password and grants were read.
    pub(super) async fn start_session(
        &self,
        user: User,
        grants: Grants,
        checkpoint: &Checkpoint,
        with_code: bool,
    ) -> Result<Tokens, Refusal> {
        let session = Id::from(Uuid::new_v4());
        let refresh_token = next_refresh_token(&random_text::<24>()?)?;
        let record = LoginRecord {
            issuance: Issuance { user, as_of: checkpoint.stamp, ties: Vec::new() },
            refresh: fingerprint(&refresh_token),
            issuer: Some(self.tokens.signer.issuer.clone()),
            successor: None,
            auth_time: Some(unix_now()),
            with_code,
            branch: if let [only] = grants.branches.as_slice() { Some(only.branch_id.clone()) } else { None },
        };
        let tokens = self.access_tokens(&session, &record, grants, Authentication::Password).await?;
        let family = fingerprint(family_of(&refresh_token));
        if !self.exchange.store.record_login(checkpoint, &session, &record, &family, self.refresh_expiry()).await? {
            return Err(Refusal::new(Code::Unavailable, "The account changed during the login; try again."));
        }
        self.exchange.metrics.issued("login", &record.issuance.user, &session, None);
        Ok(Tokens { refresh_token: Some(refresh_token), ..tokens })
    }

    /// Spends a refresh token for new tokens. A token that was spent before ends its whole login.
    pub async fn refresh(&self, refresh_token: &str) -> Result<(Receipt, Tokens), Refusal> {
        let presented = PresentedRefresh::new(refresh_token);
        let Some((session, record)) = self.exchange.store.login_of(&presented.family_fingerprint).await? else {
            return Err(refresh_invalid());
        };
        let user = &record.issuance.user;
        let identity = self.active_identity(user, &session).await?;
        if !self.is_unspent(&session, &record, &presented).await? {
            return self.refuse_reuse(session).await;
        }
        self.exchange.limiter.limit_user(UserAction::Refresh, user, false).await?;
        let grants = self.exchange.directory.grants(user, None).await?;
        let tokens = self.access_tokens(&session, &record, grants, Authentication::RefreshToken(&identity)).await?;

        // The token is spent last, so that an outage in an earlier step does not cost the user their login.
        let next = next_refresh_token(presented.family)?;
        let Some(receipt) = self.spend(&session, &presented, &fingerprint(&next)).await? else {
            // Another request spent the same token meanwhile.
            return self.refuse_reuse(session).await;
        };
        if receipt.refusal.is_none() {
            self.exchange.metrics.issued("refresh", user, &session, None);
        }
        Ok((receipt, Tokens { refresh_token: Some(next), ..tokens }))
    }

    /// Returns the identity that a login's tokens have. It fails if the login has been revoked.
    async fn active_identity(&self, user: &User, session: &Id) -> Result<IdentityRef, Refusal> {
        let identity = IdentityRef {
            tenant: Some(user.tenant.clone()),
            session: Some(session.clone()),
            ..IdentityRef::new(self.tokens.signer.issuer.as_str().into(), user.id.clone())
        };
        match self.exchange.store.ensure_active(&identity).await {
            Ok(()) => Ok(identity),
            Err(outage) if outage.code == Code::Unavailable => Err(outage),
            Err(_revoked) => Err(refresh_invalid()),
        }
    }

    /// Whether `presented` is the login's current refresh token.
    ///
    /// The last refresh may have handed out a token and then failed to make it current: see [`Self::spend`]. If
    /// `presented` is that token, this makes it current now.
    async fn is_unspent(
        &self,
        session: &Id,
        record: &LoginRecord,
        presented: &PresentedRefresh<'_>,
    ) -> Result<bool, Refusal> {
        let PresentedRefresh { family_fingerprint: family, fingerprint: token, .. } = presented;
        if !record.is_successor(token) {
            return Ok(record.refresh == *token);
        }
        let Some(receipt) = self.rotate(session, family, &record.refresh, token).await? else { return Ok(false) };
        receipt.check()?;
        Ok(true)
    }

    /// Replaces `old` by the token whose fingerprint is `new`, in two writes: the first names `new` as the successor,
    /// and the second makes it current.
    ///
    /// Returns `None` if `old` was spent already. After an error, or a receipt that refuses, the client may send `old`
    /// again.
    async fn spend(&self, session: &Id, old: &PresentedRefresh<'_>, new: &str) -> Result<Option<Receipt>, StoreError> {
        if !self.exchange.store.name_successor(session, &old.fingerprint, new).await? {
            return Ok(None);
        }
        match self.rotate(session, &old.family_fingerprint, &old.fingerprint, new).await {
            Ok(receipt) => Ok(receipt),
            // The write may have reached Redis all the same, and then a retry with the old token would look like theft.
            // So the client gets the new token, which is good either way.
            Err(cause) => {
                tracing::warn!(%cause, "a refresh token may stay good until the next one is used");
                Ok(Some(Receipt::default()))
            }
        }
    }

    /// Makes `new` the login's refresh token for good. Returns `None` if `old` is no longer the current one.
    async fn rotate(&self, session: &Id, family: &str, old: &str, new: &str) -> Result<Option<Receipt>, StoreError> {
        let rotation = self.exchange.store.rotate_refresh(session, family, old, new, self.refresh_expiry()).await?;
        let Some(Rotation { receipt, withdrawals }) = rotation else { return Ok(None) };
        self.revoker.record(withdrawals).await;
        Ok(Some(receipt))
    }

    /// A spent token was used again, so two parties hold this login's tokens. Either may be a thief, so the login ends.
    async fn refuse_reuse(&self, session: Id) -> Result<(Receipt, Tokens), Refusal> {
        self.end(session, "refresh_reuse").await?.check()?;
        Err(refresh_invalid())
    }

    /// Ends the login of a token that has expired, if the token is otherwise sound.
    pub async fn log_out_expired(&self, token: &str) -> Result<Option<Receipt>, Refusal> {
        let Some(caller) = self.tokens.verify_expired(token).await? else { return Ok(None) };
        self.log_out(&caller).await.map(Some)
    }

    /// Ends the login of a refresh token, spent or not.
    pub async fn log_out_by_refresh(&self, refresh_token: &str) -> Result<Receipt, Refusal> {
        let login = self.exchange.store.login_of(&fingerprint(family_of(refresh_token))).await?;
        self.log_out_of(login.map(|(session, _)| session)).await
    }

    pub async fn log_out(&self, caller: &Caller) -> Result<Receipt, Refusal> {
        self.log_out_of(caller.token.profile().session.clone()).await
    }

    /// Signing out twice is no error, and is not recorded twice.
    async fn log_out_of(&self, session: Option<Id>) -> Result<Receipt, Refusal> {
        if let Some(session) = session
            && !self.has_ended(&session).await?
        {
            return self.end(session, "logout").await;
        }
        // There is nothing to end, but no replica may have confirmed the first logout yet.
        Ok(self.exchange.store.confirm_earlier_writes().await?)
    }

    async fn has_ended(&self, session: &Id) -> Result<bool, Refusal> {
        let topics = [Topic::session(session)];
        Ok(self.exchange.store.marks(&topics).await?.is_marked(&topics)?)
    }

    /// The revocation names no provider, since a login's id is random and no provider's session has it.
    async fn end(&self, session: Id, by: &'static str) -> Result<Receipt, Refusal> {
        self.revoker.revoke(&[Revocation::Session(Issued { provider: None, id: session })], by).await
    }

    pub async fn select_branch(&self, account: &Caller, branch: &Id) -> Result<Tokens, Refusal> {
        let subject = Subject::of(account)?;
        let grants = self.exchange.directory.grants(&subject.user, None).await?;
        let held = grants.branches.iter().find(|it| it.branch_id == *branch).ok_or_else(no_branch)?;
        let issued = self.exchange.issue(&subject, TokenRequest::Branch(&held.branch_ref())).await?;
        let session = subject.session.ok_or_else(Refusal::identity_revoked)?;
        if !self.exchange.store.choose_branch(session, branch).await? {
            return Err(Refusal::identity_revoked());
        }
        Ok(Tokens {
            access_token: Some(issued.token),
            expires_at: rfc3339(issued.expires_at),
            next_action: Some(NextAction::LoadCurrentContext),
            ..Tokens::default()
        })
    }

    /// Issues what a login or a refresh returns, except the refresh token.
    async fn access_tokens(
        &self,
        session: &Id,
        record: &LoginRecord,
        grants: Grants,
        authenticated_by: Authentication<'_>,
    ) -> Result<Tokens, Refusal> {
        if self.settings.select_branch {
            return self.branch_tokens(session, record, grants, authenticated_by).await;
        }
        let now = unix_now();
        let expires_at = grants.expiry(now + self.tokens.signer.expiry);
        let claims = self.tokens.identity_claims(&record.issuance.user, &grants);
        Ok(Tokens {
            access_token: Some(self.sign_for_login(claims, session, record, now, expires_at).await?),
            expires_at: rfc3339(expires_at),
            ..Tokens::default()
        })
    }

    /// With `select_branch`, a user who has a branch to choose gets an account token and the list of their branches.
    /// A user who still holds their chosen branch gets a token for it. A user may get both.
    async fn branch_tokens(
        &self,
        session: &Id,
        record: &LoginRecord,
        grants: Grants,
        authenticated_by: Authentication<'_>,
    ) -> Result<Tokens, Refusal> {
        if grants.branches.is_empty() {
            return Err(no_branch());
        }
        let user = &record.issuance.user;
        let now = unix_now();
        let account_expires_at = now + self.tokens.signer.expiry;
        let chosen =
            grants.branches.iter().find(|it| Some(&it.branch_id) == record.branch.as_ref()).map(Branch::branch_ref);

        let mut tokens = Tokens::default();
        if chosen.is_none() || grants.branches.len() > 1 {
            let mut claims = self.tokens.base_claims(user);
            add_claims(&mut claims, json!({"typ": "Account", "token_scope": "ACCOUNT", "email": grants.email}));
            tokens.account_access_token =
                Some(self.sign_for_login(claims, session, record, now, account_expires_at).await?);
            tokens.branches = Some(grants.branches);
        }
        let Some(chosen) = chosen else {
            let expires_at = rfc3339(account_expires_at);
            return Ok(Tokens { expires_at, next_action: Some(NextAction::SelectBranch), ..tokens });
        };
        let subject =
            Subject { user: user.clone(), authenticated_by, session: Some(session), sign_in: record.sign_in_claims() };
        let issued = self.exchange.issue(&subject, TokenRequest::Branch(&chosen)).await?;
        Ok(Tokens {
            access_token: Some(issued.token),
            expires_at: rfc3339(account_expires_at.min(issued.expires_at)),
            next_action: Some(NextAction::LoadCurrentContext),
            ..tokens
        })
    }

    /// Adds the claims that tie a token to its login, and signs it.
    async fn sign_for_login(
        &self,
        mut claims: Value,
        session: &Id,
        record: &LoginRecord,
        now: u64,
        expires_at: u64,
    ) -> Result<String, Refusal> {
        add_claims(&mut claims, json!({"sid": session, "jti": Uuid::new_v4(), "iat": now, "exp": expires_at}));
        add_claims(&mut claims, record.sign_in_claims());
        self.tokens.sign(&record.issuance.user.tenant, &claims).await
    }
}

fn no_branch() -> Refusal {
    Refusal::new(Code::BranchForbidden, "The user does not hold this branch, or holds none.").with_refresh(false)
}
