//! A local login's session: its start, refreshes, choice of branch and end.

use serde::Serialize;
use serde_json::json;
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
        store::{Checkpoint, Issuance, Issued, LoginRecord, Receipt, Revocation, StoreError, Topic},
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

/// All of a login's refresh tokens start with the same secret, their family. So even a spent one leads to its login.
fn family_of(refresh_token: &str) -> &str {
    refresh_token.split('.').next().unwrap_or_default()
}

fn next_refresh_token(family: &str) -> Result<String, Refusal> {
    Ok(format!("{family}.{}", random_text::<32>()?))
}

fn refresh_invalid() -> Refusal {
    Refusal::new(Code::RefreshInvalid, "The refresh token is unknown, expired, used or revoked; sign in again.")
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
        let (session, refresh_token) = (Id::from(Uuid::new_v4()), next_refresh_token(&random_text::<24>()?)?);
        let record = LoginRecord {
            issuance: Issuance { user, as_of: checkpoint.stamp, ties: Vec::new() },
            refresh: fingerprint(&refresh_token),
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

    pub async fn refresh(&self, refresh_token: &str) -> Result<(Receipt, Tokens), Refusal> {
        let (presented, family) = (fingerprint(refresh_token), fingerprint(family_of(refresh_token)));
        let (session, record) = self.exchange.store.login_of(&family).await?.ok_or_else(refresh_invalid)?;
        let user = &record.issuance.user;
        let identity = IdentityRef {
            tenant: Some(user.tenant.clone()),
            session: Some(session.clone()),
            ..IdentityRef::new(self.tokens.signer.issuer.as_str().into(), user.id.clone())
        };
        let is_ended = |refusal: Refusal| if refusal.code == Code::Unavailable { refusal } else { refresh_invalid() };
        self.exchange.store.ensure_active(&identity).await.map_err(is_ended)?;

        let mut is_current = record.refresh == presented;
        if record.is_successor(&presented) {
            let caught_up = self.exchange.store.rotate_refresh(
                &session,
                &family,
                &record.refresh,
                &presented,
                self.refresh_expiry(),
            );
            is_current = caught_up.await?.map(|receipt| receipt.check()).transpose()?.is_some();
        }
        if is_current {
            self.exchange.limiter.limit_user(UserAction::Refresh, user, false).await?;
            // The token is spent last, so that an outage before then does not cost the login.
            let grants = self.exchange.directory.grants(user, None).await?;
            let tokens = self.access_tokens(&session, &record, grants, Authentication::RefreshToken(&identity)).await?;
            let next = next_refresh_token(family_of(refresh_token))?;
            if let Some(receipt) = self.spend(&session, &family, &presented, &fingerprint(&next)).await? {
                if receipt.refusal.is_none() {
                    self.exchange.metrics.issued("refresh", user, &session, None);
                }
                return Ok((receipt, Tokens { refresh_token: Some(next), ..tokens }));
            }
        }
        // A spent token was used again, so two parties hold this login's tokens. Either may be a thief.
        self.end(session, "refresh_reuse").await?.check()?;
        Err(refresh_invalid())
    }

    /// `None` if `old` was spent already. After an error, or a receipt that refuses, the client may send `old` again.
    async fn spend(&self, session: &Id, family: &str, old: &str, new: &str) -> Result<Option<Receipt>, StoreError> {
        if !self.exchange.store.name_successor(session, old, new).await? {
            return Ok(None);
        }
        self.exchange.store.rotate_refresh(session, family, old, new, self.refresh_expiry()).await.or_else(|cause| {
            // It may have arrived. The new token is good either way, and a retry with the old one might look like theft.
            tracing::warn!(%cause, "a refresh token may stay good until the next one is used");
            Ok(Some(Receipt::default()))
        })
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
        let topics = Vec::from_iter(session.as_ref().map(Topic::session));
        match session {
            Some(session) if self.exchange.store.marks(&topics).await?.latest(&topics)?.is_none() => {
                self.end(session, "logout").await
            }
            _ => Ok(self.exchange.store.confirm_earlier_writes().await?),
        }
    }

    /// A login's id is random, so it needs no scope.
    async fn end(&self, session: Id, by: &'static str) -> Result<Receipt, Refusal> {
        self.revoker.revoke(&[Revocation::Session(Issued { provider: None, id: session })], by).await
    }

    pub async fn select_branch(&self, account: &Caller, branch: &Id) -> Result<Tokens, Refusal> {
        let subject = Subject::of(account)?;
        let grants = self.exchange.directory.grants(&subject.user, None).await?;
        let held = grants.branches.iter().find(|it| it.branch_id == *branch).ok_or_else(no_branch)?;
        let issued = self.exchange.issue(&subject, TokenRequest::Branch(&held.branch_ref())).await?;
        match subject.session {
            Some(session) if self.exchange.store.choose_branch(session, branch).await? => Ok(Tokens {
                access_token: Some(issued.token),
                expires_at: rfc3339(issued.expires_at),
                next_action: Some(NextAction::LoadCurrentContext),
                ..Tokens::default()
            }),
            _ => Err(Refusal::identity_revoked()),
        }
    }

    async fn access_tokens(
        &self,
        session: &Id,
        record: &LoginRecord,
        grants: Grants,
        authenticated_by: Authentication<'_>,
    ) -> Result<Tokens, Refusal> {
        let (user, now) = (&record.issuance.user, unix_now());
        let mut expires_at = now + self.tokens.signer.expiry;
        let sign = |mut claims| async move {
            add_claims(&mut claims, json!({"sid": session, "jti": Uuid::new_v4(), "iat": now, "exp": expires_at}));
            add_claims(&mut claims, record.sign_in_claims());
            self.tokens.sign(&user.tenant, &claims).await
        };
        let mut tokens = Tokens::default();
        if !self.settings.select_branch {
            tokens.access_token = Some(sign(self.tokens.identity_claims(user, &grants)).await?);
            return Ok(Tokens { expires_at: rfc3339(expires_at), ..tokens });
        }
        if grants.branches.is_empty() {
            return Err(no_branch());
        }
        let chosen =
            grants.branches.iter().find(|it| Some(&it.branch_id) == record.branch.as_ref()).map(Branch::branch_ref);
        if chosen.is_none() || grants.branches.len() > 1 {
            let mut claims = self.tokens.base_claims(user);
            add_claims(&mut claims, json!({"typ": "Account", "token_scope": "ACCOUNT", "email": grants.email}));
            (tokens.account_access_token, tokens.branches) = (Some(sign(claims).await?), Some(grants.branches));
        }
        if let Some(branch_ref) = &chosen {
            let issued = self
                .exchange
                .issue(
                    &Subject {
                        user: user.clone(),
                        authenticated_by,
                        session: Some(session),
                        sign_in: record.sign_in_claims(),
                    },
                    TokenRequest::Branch(branch_ref),
                )
                .await?;
            (tokens.access_token, expires_at) = (Some(issued.token), expires_at.min(issued.expires_at));
        }
        let next_action =
            Some(if chosen.is_some() { NextAction::LoadCurrentContext } else { NextAction::SelectBranch });
        Ok(Tokens { expires_at: rfc3339(expires_at), next_action, ..tokens })
    }
}

fn no_branch() -> Refusal {
    Refusal::new(Code::BranchForbidden, "The user does not hold this branch, or holds none.").with_refresh(false)
}
