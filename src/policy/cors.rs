//! Lets listed browser origins make requests, and read why one was refused.

use super::{Request, config::CorsEntry};
use crate::settings::{Fault, ensure};

pub const EXPOSED: [&str; 7] = [
    super::REFRESH_HEADER,
    super::REFUSAL_HEADER,
    "retry-after",
    "www-authenticate",
    "x-token-version",
    "x-token-expires-in",
    // Lets a client judge expiry by the server's clock.
    "date",
];

pub struct Cors {
    pub origins: Vec<String>,
}

impl Cors {
    pub fn load(entry: &CorsEntry) -> Result<Self, Fault> {
        let origin = |(n, text): (usize, &String)| {
            let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
            let authority = origin.split_once("://").map_or("", |(_, rest)| rest);
            let plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
            let exact = !authority.is_empty() && plain(authority) && plain(&origin.replacen("://", "", 1));
            ensure(exact, &format!("cors.origins[{n}]"), "expected an exact origin, such as https://app.example.com")?;
            // Browsers leave out a default port.
            let default_port = if origin.starts_with("https:") { ":443" } else { ":80" };
            Ok(origin.strip_suffix(default_port).unwrap_or(&origin).to_owned())
        };
        Ok(Self { origins: entry.origins.iter().enumerate().map(origin).collect::<Result<_, _>>()? })
    }

    /// The request's origin, if it is listed.
    #[inline(always)]
    pub fn origin(&self, request: &Request) -> Option<&str> {
        self.origins.iter().map(String::as_str).find(|origin| request.all("origin").eq([origin.as_bytes()]))
    }

    /// The answer to a listed origin's preflight. We give it ourselves, so that no request without
    /// tokens reaches the service.
    pub fn preflight(&self, request: &Request) -> Option<Vec<(&'static str, String)>> {
        let origin = self.origin(request).filter(|_| request.method().eq_ignore_ascii_case(b"OPTIONS"))?;
        let asked = |name| Some(String::from_utf8_lossy(request.first(name)?).into_owned());
        let mut headers = Vec::from(allowing(origin));
        headers.push(("access-control-allow-methods", asked("access-control-request-method")?));
        headers.extend(asked("access-control-request-headers").map(|it| ("access-control-allow-headers", it)));
        headers.push(("access-control-max-age", "600".into()));
        headers.push(("vary", "origin, access-control-request-method, access-control-request-headers".into()));
        Some(headers)
    }

    /// The headers to set on a response, merged with the lists that `current` says it has.
    #[inline(never)]
    pub fn response(&self, origin: Option<&str>, current: impl Fn(&str) -> Vec<String>) -> Vec<(&'static str, String)> {
        let merged = |name: &'static str, ours: &[&str]| {
            let current = current(name);
            let mut items: Vec<_> = current.iter().flat_map(|it| it.split(',')).map(str::trim).collect();
            for item in ours {
                if !items.iter().any(|it| it.eq_ignore_ascii_case(item)) {
                    items.push(item);
                }
            }
            (name, items.join(", "))
        };
        let mut headers = Vec::from_iter((!self.origins.is_empty()).then(|| merged("vary", &["origin"])));
        if let Some(origin) = origin {
            headers.extend(allowing(origin));
            headers.push(merged("access-control-expose-headers", &EXPOSED));
        }
        headers
    }
}

fn allowing(origin: &str) -> [(&'static str, String); 2] {
    [("access-control-allow-origin", origin.into()), ("access-control-allow-credentials", "true".into())]
}
