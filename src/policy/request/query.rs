//! The query string.

use std::{borrow::Cow, collections::BTreeSet};

use super::{FIRST_TARGET, Request, field_name::is_method_field};

/// The path, and the query if there is one.
fn split<'a>(request: &Request<'a>) -> (&'a [u8], Option<&'a [u8]>) {
    let mut parts = request.path().unwrap_or_default().splitn(2, |byte| *byte == b'?');
    (parts.next().unwrap_or_default(), parts.next())
}

fn is_named(pair: &[u8], names: &BTreeSet<&str>) -> bool {
    form_urlencoded::parse(pair).next().is_some_and(|(its, _)| names.iter().any(|name| its.eq_ignore_ascii_case(name)))
}

/// Returns the values of the parameter that has this name, in any case. After an internal redirect to an address
/// without that parameter, they come from the address that the client sent.
pub fn values<'a>(request: &Request<'a>, name: &str) -> Vec<Cow<'a, str>> {
    let in_target = |target: &'a [u8]| {
        let pairs = form_urlencoded::parse(target.splitn(2, |byte| *byte == b'?').nth(1).unwrap_or_default());
        Vec::from_iter(pairs.filter(|(its, _)| its.eq_ignore_ascii_case(name)).map(|(_, value)| value))
    };
    let targets = request.path().into_iter().chain(request.first(FIRST_TARGET));
    targets.map(in_target).find(|it| !it.is_empty()).unwrap_or_default()
}

/// The methods that the query asks the request to be taken for.
pub fn method_overrides<'a>(request: &Request<'a>) -> Vec<Cow<'a, [u8]>> {
    let Some(query) = split(request).1 else { return Vec::new() };
    let may_be = |pair: &&[u8]| matches!(pair.first(), Some(b'_' | b'.' | b'+' | b'[' | b']' | b'%'));
    let pairs = query.split(|byte| b"&;".contains(byte)).filter(may_be).flat_map(form_urlencoded::parse);
    let named = pairs.filter(|(name, value)| is_method_field(name) && !value.trim().is_empty());
    named.map(|(_, value)| value.trim().as_bytes().to_vec().into()).collect()
}

/// The request's target without these parameters, if it has any of them. Every other byte stays.
pub fn without(request: &Request, names: &BTreeSet<&str>) -> Option<Vec<u8>> {
    let (path, query) = split(request);
    let pairs = query?.split(|byte| *byte == b'&');
    let (gone, kept): (Vec<_>, Vec<_>) = pairs.partition(|pair| is_named(pair, names));
    let mark: &[u8] = if kept.is_empty() { b"" } else { b"?" };
    (!gone.is_empty()).then(|| [path, mark, &kept.join(&b'&')].concat())
}

/// Each name and value. Some servers split at `;` too, and Express ends a name at the first `]=`.
pub fn pairs<'a>(request: &Request<'a>) -> Option<impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> + use<'a>> {
    let query = split(request).1.filter(|it| !it.is_empty())?;
    let by_semicolon = query.contains(&b';').then(|| query.split(|byte| *byte == b';'));
    Some([query].into_iter().chain(by_semicolon.into_iter().flatten()).flat_map(form_urlencoded::parse).flat_map(
        |(name, value)| {
            let longer = value.split_once("]=").filter(|_| name.contains('[') && !name.ends_with(']'));
            let longer = longer.map(|(more, rest)| (format!("{name}={more}]").into(), rest.to_owned().into()));
            [(name, value)].into_iter().chain(longer)
        },
    ))
}
