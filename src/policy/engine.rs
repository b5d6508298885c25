//! A policy with caches of its own, for deciding outside Envoy.

use std::{rc::Rc, sync::Arc};

use super::{Authenticator, Decision, Fetched, Need, Now, Policy, Request};
use crate::{
    status::{
        DirectoryGrant, DirectoryStatus, StatusCache, TokenStatus,
        protocol::{Answer, GrantContent, Query},
    },
    token::signing::verify_rsa,
};

pub struct Engine {
    pub policy: Rc<Policy>,
    pub tokens: Authenticator,
}

impl Engine {
    pub fn new(policy: Policy) -> Self {
        let mut tokens = Authenticator::new(verify_rsa);
        tokens.configure(&[&policy]);
        Self { policy: policy.into(), tokens }
    }

    /// No status is remembered from one request to the next.
    pub fn decide(&mut self, request: &Request, fetched: &Fetched, now: Now) -> Result<Decision, Need> {
        self.policy.decide(request, fetched, &mut self.tokens, &mut StatusCache::new(0), now)
    }
}

impl Fetched {
    /// Takes the issuer's answer to a query that was asked as the request arrived, and the grant that it offers.
    pub fn receive_answer(&mut self, query: &Query, answer: Option<Answer>, grant: Option<GrantContent>) {
        let mut status = answer.and_then(|answer| TokenStatus::new(query.clone(), answer, self.arrived));
        let grant = grant.and_then(|content| DirectoryGrant::new(content).ok()).map(Arc::new);
        if let Some(DirectoryStatus::Granted(offered)) = status.as_mut().and_then(|it| it.directory.as_deref_mut()) {
            match &grant {
                Some(grant) => offered.link(grant),
                None => status = None,
            }
        }
        self.receive_status(query, &status.map(Rc::new).into());
    }
}
