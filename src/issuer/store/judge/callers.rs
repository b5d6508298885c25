//! The status of the tokens that the issuer's own callers present.

use super::{Ended, Question, Verdict};
use crate::{
    issuer::{
        store::{Store, StoreError},
        unix_now,
    },
    response::{Code, Refusal},
    status::protocol::IdentityRef,
};

impl Ended {
    /// A sentence for the client, where "revoked" would mislead.
    pub fn detail(self) -> Option<&'static str> {
        match self {
            Self::Revoked => None,
            Self::TooOld => Some("The identity token is older than the issuer's `revocation_ttl`; get a new one."),
            Self::Undated => Some(
                "This user's earlier identity tokens were revoked, and this one has no `iat` to show that it is later.",
            ),
            Self::Postdated => Some(
                "This user's earlier identity tokens were revoked, and this one's `iat` is in the future; \
                 set the provider's clock.",
            ),
        }
    }
}

impl Store {
    pub async fn status(&self, question: Question<'_>) -> Result<Verdict, StoreError> {
        let snapshot = self.read(&[], |read| self.judge.keys_needed(question, read)).await?;
        self.judge.judge(question, &snapshot, unix_now())
    }

    /// Refuses an identity that has been revoked.
    pub async fn ensure_active(&self, identity: &IdentityRef) -> Result<(), Refusal> {
        let verdict = self.status(Question { identity: Some(identity), ..Question::default() }).await?;
        let Some(ended) = verdict.ended else { return Ok(()) };
        Err(ended.detail().map_or_else(Refusal::identity_revoked, |why| Refusal::new(Code::IdentityRevoked, why)))
    }
}
