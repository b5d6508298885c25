//! Lets listed browser origins make requests, and read why one was refused.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::settings::{ConfigError, ensure};

const EXPOSED: [&str; 7] = [
    super::REFRESH_HEADER,
    super::REFUSAL_HEADER,
    "retry-after",
    "www-authenticate",
    "x-token-version",
    "x-token-expires-in",
    // Lets a client judge expiry by the server's clock.
    "date",
];

/// Cross-origin access.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CorsEntry {
    /// Such as `https://app.example.com`, or `https://*.example.com` for every name below that one.
    pub origins: Vec<String>,
    /// More response headers that those origins may read, such as `Content-Disposition`.
    #[serde(default)]
    pub expose_headers: Vec<String>,
}

#[derive(Default)]
pub struct Cors {
    origins: Vec<String>,
    expose_headers: Vec<String>,
}

impl Cors {
    pub fn load(entry: &CorsEntry) -> Result<Self, ConfigError> {
        let origin = |(n, text): (usize, &String)| {
            let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
            let literal = origin.replacen("://*.", "://", 1);
            let authority = literal.split_once("://").map_or("", |(_, rest)| rest);
            let plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
            let exact = !authority.is_empty() && plain(authority) && plain(&literal.replacen("://", "", 1));
            let narrow = literal == origin || authority.trim_matches('.').contains('.');
            ensure(
                exact && narrow,
                &format!("cors.origins[{n}]"),
                "expected an exact origin, such as https://app.example.com, or https://*.example.com",
            )?;
            // Browsers leave out a default port.
            let default_port = if origin.starts_with("https:") { ":443" } else { ":80" };
            Ok(origin.strip_suffix(default_port).unwrap_or(&origin).to_owned())
        };
        let header = |(n, name): (usize, &String)| {
            let is_name =
                !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            let why = "expected one header's name; with credentials, browsers take no * for all";
            ensure(is_name, &format!("cors.expose_headers[{n}]"), why).map(|()| name.to_ascii_lowercase())
        };
        Ok(Self {
            origins: entry.origins.iter().enumerate().map(origin).collect::<Result<_, _>>()?,
            expose_headers: entry.expose_headers.iter().enumerate().map(header).collect::<Result<_, _>>()?,
        })
    }

    /// The response headers that a listed origin may read.
    pub fn exposed(&self) -> Vec<&str> {
        EXPOSED.into_iter().chain(self.expose_headers.iter().map(String::as_str)).collect()
    }

    pub fn is_enabled(&self) -> bool {
        !self.origins.is_empty()
    }

    /// Whether the value of an `Origin` header is a listed origin.
    pub fn allows(&self, origin: &str) -> bool {
        let is_label =
            |it: &str| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        self.origins.iter().any(|listed| match listed.split_once('*') {
            Some((scheme, domain)) => origin
                .strip_prefix(scheme)
                .and_then(|it| it.strip_suffix(domain))
                .is_some_and(|it| it.split('.').all(is_label)),
            None => listed == origin,
        })
    }

    /// The answer to a listed origin's preflight, which asks for a method and perhaps for headers.
    pub fn preflight(origin: &str, method: &[u8], asked_headers: Option<&[u8]>) -> Vec<(&'static str, String)> {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let mut headers = Vec::from(allowing(origin));
        headers.push(("access-control-allow-methods", text(method)));
        headers.extend(asked_headers.map(|it| ("access-control-allow-headers", text(it))));
        headers.push(("access-control-max-age", "600".into()));
        headers.push(("vary", "origin, access-control-request-method, access-control-request-headers".into()));
        headers
    }

    /// Returns the CORS headers to set on a response. Lists are merged with those that the response has, which
    /// `current` gives.
    pub fn response(
        &self,
        origin: Option<&str>,
        also_exposed: &[&str],
        current: impl Fn(&str) -> Vec<String>,
    ) -> Vec<(&'static str, String)> {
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
        let mut headers = Vec::from_iter(self.is_enabled().then(|| merged("vary", &["origin"])));
        if let Some(origin) = origin {
            headers.extend(allowing(origin));
            headers.push(merged("access-control-expose-headers", &[&self.exposed(), also_exposed].concat()));
        }
        headers
    }
}

fn allowing(origin: &str) -> [(&'static str, String); 2] {
    [("access-control-allow-origin", origin.into()), ("access-control-allow-credentials", "true".into())]
}
