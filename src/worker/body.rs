//! Keeps a body's unchecked bytes from the service, within a budget.
//!
//! Envoy has one buffer for a request's body, and any later filter that resumes forwards what is in it.
//! So nothing unchecked is left there: it is taken out of its chunk, and goes on with a later one once it has passed.
//! Waiting for the end of the request would be too late, since no bytes can be added when it ends with trailers.

use super::{
    Position,
    room::{Room, Share},
};
use crate::{
    policy::{BoundBody, Forward, Policy, config::Limits},
    response::{Code, Refusal},
    token::Id,
};

/// The bytes that a worker holds of unfinished bodies. A policy is known by its address.
#[derive(Default)]
pub struct Budget {
    pub by_policy: Room<usize>,
    /// Anonymous callers count as one.
    by_user: Room<(usize, Option<Id>)>,
}

pub struct BodyCheck {
    /// The check in progress, or the refusal that it ended in. A refusal waits for the end of the request, since a
    /// client that is still sending may not read it.
    body: Result<BoundBody, Refusal>,
    size: usize,
    /// This body's shares of the policy's budget and of the user's.
    shares: [Share; 2],
}

impl BodyCheck {
    pub fn new(body: BoundBody, policy: &Policy, user: Option<Id>, budget: &mut Budget) -> Self {
        let policy = std::ptr::from_ref(policy).addr();
        Self { body: Ok(body), size: 0, shares: [budget.by_policy.share(policy), budget.by_user.share((policy, user))] }
    }

    /// An error is a refusal that must be sent now.
    pub fn on_chunk(&mut self, chunk: &[u8], position: Position, limits: &Limits) -> Result<Forward, Refusal> {
        self.size = self.size.saturating_add(chunk.len());
        let mut forward = Forward::Replaced(Vec::new());
        if let Ok(body) = &mut self.body {
            body.check_size(self.size)?;
            match body.read(chunk, position == Position::End) {
                Ok(cleared) => forward = cleared,
                Err(refusal) => self.body = Err(refusal),
            }
        }
        let held = self.body.as_ref().map_or(0, BoundBody::bytes_held);
        self.shares.iter_mut().for_each(|it| it.resize(held));
        // A user's own bytes count twice, so that one user can fill only half.
        let is_full =
            self.shares.iter().map(Share::total).sum::<usize>() > limits.body_buffer.0.max(2 * limits.body_size.0);
        match &self.body {
            Err(refusal) if position == Position::End || self.size > limits.body_size.0 => Err(refusal.clone()),
            Ok(_) if held > 0 && is_full => {
                Err(Refusal::new(Code::Unavailable, "Too many bodies are waiting to be checked."))
            }
            _ => Ok(forward),
        }
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.body.as_ref().err()
    }
}
