//! Cookies, which a browser sends whichever site has made the request.

use std::collections::BTreeSet;

use cookie::Cookie;

use super::Request;
use crate::response::cors::Cors;

/// Each pair as it was sent, with the space before it.
fn all<'a>(request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> {
    request.all("cookie").flat_map(|header| header.split(|byte| *byte == b';'))
}

/// ASP.NET ignores the case of a cookie's name.
fn value_of(pair: &[u8], name: &str) -> Option<String> {
    let cookie = Cookie::parse(String::from_utf8_lossy(pair)).ok();
    cookie.filter(|it| it.name().eq_ignore_ascii_case(name)).map(|it| it.value_trimmed().into())
}

pub fn values(request: &Request, name: &str) -> Vec<String> {
    all(request).filter_map(|pair| value_of(pair, name)).collect()
}

/// The `Cookie` header without these cookies, if it has any of them. The others keep their bytes.
pub fn without(request: &Request, names: &BTreeSet<&str>) -> Option<Vec<u8>> {
    let (gone, kept): (Vec<_>, Vec<_>) =
        all(request).partition(|pair| names.iter().any(|name| value_of(pair, name).is_some()));
    (!gone.is_empty()).then(|| kept.join(&b';').trim_ascii_start().into())
}

/// Whether the user can be taken to have meant to send this request's cookies. Another site can make a browser send
/// them with a form or a WebSocket, so such requests must come from the page's own origin, or a listed one.
pub fn are_intended(request: &Request, cors: &Cors) -> bool {
    let is_safe = [&b"GET"[..], b"HEAD", b"OPTIONS"].contains(&request.method())
        && request.method_overrides().is_ok_and(|others| others.is_empty())
        && request.first("upgrade").is_none();
    let origin = request.single("origin").ok().flatten();
    // A plaintext page of the same host could be anyone's on the network.
    let is_secure = [":scheme", "x-forwarded-proto"].iter().any(|name| request.first(name) == Some(b"https"));
    let authority =
        origin.and_then(|it| it.strip_prefix(b"https://").or(it.strip_prefix(b"http://").filter(|_| !is_secure)));
    let is_own = match request.first("sec-fetch-site") {
        Some(site) => site == b"same-origin",
        None => authority.zip(request.first(":authority")).is_some_and(|(its, ours)| its.eq_ignore_ascii_case(ours)),
    };
    is_safe || is_own || request.origin(cors).is_some()
}
