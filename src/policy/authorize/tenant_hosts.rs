//! Hosts that name a tenant, as `{tenant}.example.com` does.

use crate::{
    policy::request::{Request, host_name, malformed, name::alike},
    response::Refusal,
    settings::{ConfigError, ensure},
};

/// Frameworks behind a proxy take the host from these, and may pick their database by it.
const FORWARDED_HOSTS: [&str; 3] = ["x-forwarded-host", "x-original-host", "x-host"];

/// The text before and after `{tenant}` in each pattern.
#[derive(Default)]
pub struct TenantHosts(Vec<(String, String)>);

impl TenantHosts {
    pub(in crate::policy) fn load(patterns: &[String]) -> Result<Self, ConfigError> {
        let load = |(n, pattern): (usize, &String)| {
            let (place, pattern) = (format!("tenant_hosts[{n}]"), pattern.trim().to_ascii_lowercase());
            let sample = pattern.replacen("{tenant}", "t", 1);
            let why = "expected a host name with {tenant} once and no port, such as {tenant}.example.com";
            ensure(sample != pattern && host_name(&sample).as_ref() == Some(&sample), &place, why)?;
            let (before, after) = pattern.split_once("{tenant}").unwrap_or_default();
            Ok((before.to_owned(), after.to_owned()))
        };
        let mut hosts = patterns.iter().enumerate().map(load).collect::<Result<Vec<_>, ConfigError>>()?;
        // A host that fits both `{tenant}.example.com` and `{tenant}.api.example.com` is read by the longer.
        hosts.sort_by_key(|(before, after)| std::cmp::Reverse(before.len() + after.len()));
        Ok(Self(hosts))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the subdomain in `Host` and in each forwarded host, for those that fit a pattern. A service may go by any.
    pub(in crate::policy) fn subdomains(&self, request: &Request) -> Result<Vec<String>, Refusal> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        let named = |wanted: &'static [&str]| {
            let is_wanted = move |name: &[u8]| wanted.iter().any(|it| alike(it.as_bytes(), name));
            request.headers().iter().filter(move |(name, _)| is_wanted(name)).map(|(_, value)| *value)
        };
        let listed =
            request.all(":authority").chain(named(&FORWARDED_HOSTS)).flat_map(|it| it.split(|byte| *byte == b','));
        let forwarded = named(&["forwarded"]).flat_map(|it| it.split(|byte| b",;".contains(byte))).filter_map(|pair| {
            let (name, value) = pair.split_at(pair.iter().position(|byte| *byte == b'=')?);
            name.trim_ascii().eq_ignore_ascii_case(b"host").then_some(value.get(1..)?)
        });
        let mut subdomains = Vec::new();
        for given in listed.chain(forwarded) {
            let host = str::from_utf8(given).ok().and_then(|it| host_name(it.trim().trim_matches('"')));
            let host = host.ok_or_else(|| malformed("Host", "or a forwarded host is not a name or an address"))?;
            let found = self.0.iter().find_map(|(before, after)| host.strip_prefix(before)?.strip_suffix(after));
            subdomains.extend(found.map(String::from));
        }
        Ok(subdomains)
    }
}
