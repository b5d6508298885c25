//! Checks a body as it arrives.
//!
//! Envoy has one buffer for a request's body, and any later filter that resumes forwards what is in it.
//! So nothing unchecked is left there: each chunk is taken out, and an empty one goes on in its place.
//! The chunk that closes the JSON value carries the whole body, once that has passed. Waiting for the end
//! of the request would be too late, since no bytes can be added when it ends with trailers.

use super::room::{Room, Share};
use crate::{
    policy::{Policy, config::Limits, request::body::BoundBody},
    response::{Code, Refusal},
    token::{Id, Nesting},
};

/// The bytes that a worker holds of unfinished bodies. A policy is known by its address.
#[derive(Default)]
pub struct Budget {
    pub by_policy: Room<usize>,
    /// Anonymous callers count as one.
    by_user: Room<(usize, Option<Id>)>,
}

/// What goes on to the service in place of a chunk.
pub enum Forward {
    Unchanged,
    Replaced(Vec<u8>),
}

const NOTHING: Forward = Forward::Replaced(Vec::new());

pub struct BodyCheck {
    bound: BoundBody,
    /// In the policy's budget, and in the user's.
    shares: [Share; 2],
    /// The bytes so far, while the JSON value is open.
    held: Vec<u8>,
    nesting: Nesting,
    size: usize,
    /// Set once the JSON value has closed. A refusal is sent when the request ends.
    verdict: Option<Result<(), Refusal>>,
}

impl BodyCheck {
    pub fn new(bound: BoundBody, policy: &Policy, user: Option<Id>, budget: &mut Budget) -> Self {
        let policy = std::ptr::from_ref(policy).addr();
        let shares = [budget.by_policy.share(policy), budget.by_user.share((policy, user))];
        Self { bound, shares, held: Vec::new(), nesting: Nesting::default(), size: 0, verdict: None }
    }

    /// A user's own bytes count twice, so that one user can fill only half.
    fn hold(&mut self, chunk: &[u8], limits: &Limits) -> Result<(), Refusal> {
        self.held.extend_from_slice(chunk);
        self.shares.iter_mut().for_each(|it| it.resize(self.held.len()));
        if self.shares.iter().map(Share::total).sum::<usize>() > limits.body_buffer.0.max(2 * limits.body_size.0) {
            return Err(Refusal::new(Code::Unavailable, "Too many bodies are waiting to be checked."));
        }
        Ok(())
    }

    /// An error is a refusal that cannot wait for the end of the request.
    pub fn on_chunk(&mut self, chunk: &[u8], limits: &Limits) -> Result<Forward, Refusal> {
        self.size = self.size.saturating_add(chunk.len());
        self.bound.check_size(self.size)?;
        match self.verdict {
            None if chunk.iter().any(|byte| self.nesting.step(*byte)) => Ok(self.check_whole(chunk)),
            None if chunk.is_empty() => Ok(Forward::Unchanged),
            None => self.hold(chunk, limits).map(|()| NOTHING),
            Some(Ok(())) if chunk.iter().all(|byte| b" \t\r\n".contains(byte)) => Ok(Forward::Unchanged),
            Some(Ok(())) => {
                self.verdict = Some(Err(BoundBody::trailing_bytes()));
                Ok(NOTHING)
            }
            Some(Err(_)) => Ok(NOTHING),
        }
    }

    fn check_whole(&mut self, last_chunk: &[u8]) -> Forward {
        let mut body = std::mem::take(&mut self.held);
        self.shares.iter_mut().for_each(|it| it.resize(0));
        body.extend_from_slice(last_chunk);
        let checked = self.bound.check(&body);
        self.verdict = Some(checked.as_ref().map(drop).map_err(Clone::clone));
        match checked {
            Ok(Some(filled)) => Forward::Replaced(filled),
            Ok(None) if body.len() == last_chunk.len() => Forward::Unchanged,
            Ok(None) => Forward::Replaced(body),
            Err(_) => NOTHING,
        }
    }

    /// The verdict on a request that has ended. A body whose value never closed passes only if it is empty.
    pub fn finish(&self) -> Result<(), Refusal> {
        self.verdict.clone().unwrap_or_else(|| self.bound.check(&self.held).map(drop))
    }

    /// A refusal that waits for the end of the request.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.verdict.as_ref()?.as_ref().err()
    }
}
