//! Internal redirects.
//!
//! Envoy runs the filters again on the headers as we left them: without the tokens that we removed, and
//! with trusted headers that now look forged. So we keep what the client sent in the request's filter
//! state, which no client can write, and decide the second time on that.

use super::{Attribute, HeaderMap, ReadAttribute};
use crate::policy::{
    Decision, Edit, Policy, Request,
    request::{BRANCH_HEADER, FIRST_TARGET, Header},
};

/// Envoy adds this header on an internal redirect. A client can send it too, so it is only a hint to look for saved
/// headers.
const ORIGINAL_URL: &str = "x-envoy-original-url";

/// Whether this edit could change the outcome if the request is decided again after an internal redirect.
pub fn matters(policy: &Policy, decision: &Decision, edit: &Edit) -> bool {
    match edit {
        // A company follows from its branch, and a context token's branch from the token.
        Edit::Add(name, _) => {
            *name == BRANCH_HEADER && !decision.findings.grant.passed().is_some_and(|it| it.is_context())
        }
        Edit::Set(name, _) | Edit::Remove(name) => policy.headers.is_consumed(name.as_bytes()),
    }
}

/// Returns the headers that a decision reads and that the filter may change.
pub fn headers_to_save(policy: &Policy, request: &Request) -> HeaderMap {
    let consumed = request.headers().iter().copied().filter(|(name, _)| policy.headers.is_consumed(name));
    let target = request.path().filter(|_| policy.reads.query_tokens).map(|it| (FIRST_TARGET.as_bytes(), it));
    HeaderMap::of(&Vec::from_iter(consumed.chain(target)))
}

/// Returns the headers that were saved, if this request has been redirected.
pub fn original_headers(headers: &HeaderMap, read: ReadAttribute) -> Option<HeaderMap> {
    let redirected =
        headers.may_have(ORIGINAL_URL) && headers.pairs().iter().any(|(name, _)| *name == ORIGINAL_URL.as_bytes());
    redirected.then(|| read(Attribute::OriginalHeaders)).flatten().map(HeaderMap)
}

/// The redirected request's headers, with our edits undone.
pub fn restore<'a>(policy: &Policy, mut headers: Vec<Header<'a>>, original: &'a HeaderMap) -> Vec<Header<'a>> {
    headers.retain(|(name, _)| !policy.headers.is_reserved(name) && !policy.headers.is_consumed(name));
    headers.extend(original.pairs());
    headers
}
