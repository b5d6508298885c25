//! `X-Authz-Warning`: the request succeeded, and may not have done what its caller meant.

use axum::{
    http::{HeaderMap, HeaderValue},
    response::{IntoResponse, IntoResponseParts, Response, ResponseParts},
};

use crate::issuer::store::Receipt;

const NAME: &str = "x-authz-warning";
/// Proxies refuse a response with large headers.
const MAX_BYTES: usize = 2000;

/// One header for all of `warnings`, in ASCII; or none.
pub fn header(warnings: impl IntoIterator<Item = impl ToString>) -> HeaderMap {
    let all = warnings.into_iter().map(|it| it.to_string()).collect::<Vec<_>>().join(" | ");
    let escape =
        |it: char| if it == ' ' || it.is_ascii_graphic() { it.to_string() } else { it.escape_unicode().to_string() };
    let mut text: String = all.chars().take(MAX_BYTES + 1).map(escape).collect();
    if text.len() > MAX_BYTES {
        text.truncate(MAX_BYTES);
        text.push_str("...");
    }
    let mut headers = HeaderMap::new();
    if let Some(value) = HeaderValue::try_from(text).ok().filter(|it| !it.is_empty()) {
        headers.insert(NAME, value);
    }
    headers
}

/// Tells the caller of a revocation that a failover could still undo it. It goes after any other warning in a tuple.
impl IntoResponseParts for Receipt {
    type Error = Response;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Response> {
        let unconfirmed = self.is_unconfirmed.then_some("unconfirmed");
        if let Some(refusal) = self.refusal {
            return Err((header(unconfirmed), refusal).into_response());
        }
        let others = parts.headers_mut().remove(NAME);
        parts
            .headers_mut()
            .extend(header(unconfirmed.into_iter().chain(others.iter().filter_map(|it| it.to_str().ok()))));
        Ok(parts)
    }
}
