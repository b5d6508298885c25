//! The query string, and every way in which a framework might bind it to a name.

use std::{borrow::Cow, collections::BTreeSet};

use percent_encoding::percent_decode_str;

use super::{FIRST_TARGET, Request, path};

/// The path, and the query if there is one.
fn split<'a>(request: &Request<'a>) -> (&'a [u8], Option<&'a [u8]>) {
    let mut parts = request.path().unwrap_or_default().splitn(2, |byte| *byte == b'?');
    (parts.next().unwrap_or_default(), parts.next())
}

fn is_named(pair: &[u8], names: &BTreeSet<&str>) -> bool {
    form_urlencoded::parse(pair).next().is_some_and(|(its, _)| names.iter().any(|name| its.eq_ignore_ascii_case(name)))
}

/// The values of the parameter that has this name, in any case. After a redirect to an address that has none, the first's.
pub fn values<'a>(request: &Request<'a>, name: &str) -> Vec<Cow<'a, str>> {
    let in_target = |target: &'a [u8]| {
        let pairs = form_urlencoded::parse(target.splitn(2, |byte| *byte == b'?').nth(1).unwrap_or_default());
        Vec::from_iter(pairs.filter(|(its, _)| its.eq_ignore_ascii_case(name)).map(|(_, value)| value))
    };
    let targets = request.path().into_iter().chain(request.first(FIRST_TARGET));
    targets.map(in_target).find(|it| !it.is_empty()).unwrap_or_default()
}

/// Whether a field's name is `_method` to some framework. PHP drops leading space, and reads a dot as `_`.
pub fn is_method_field(name: &str) -> bool {
    let name = name.trim_start_matches([' ', '[']).split(['[', ']', '\0']).next().unwrap_or_default();
    name.strip_prefix(['_', '.']).is_some_and(|rest| rest.eq_ignore_ascii_case("method"))
}

/// The methods that the query asks the request to be taken for.
pub fn method_overrides<'a>(request: &Request<'a>) -> Vec<Cow<'a, [u8]>> {
    let Some(query) = split(request).1 else { return Vec::new() };
    let may_be = |pair: &&[u8]| matches!(pair.first(), Some(b'_' | b'.' | b'+' | b'[' | b'%'));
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

/// A parameter's name, reduced to what every framework keeps of it.
#[derive(Debug, Clone, PartialEq)]
pub struct Name(String);

impl Name {
    pub fn new(name: &str) -> Self {
        Self(letters(name).collect())
    }
}

/// Binders ignore case. PHP reads `.`, a space and `[` as `_`, and Spring reads `!id` and `_id` as being about `id`.
fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(path::ascii_twin).filter(|it| it.is_alphanumeric()).map(path::fold)
}

/// Each value that some framework would bind to `name`. `None` stands for one that would be bound as part of
/// an object, such as `id[$ne]=1`, and so does not mean what it says.
pub fn bound_to<'a>(request: &Request<'a>, name: &Name) -> Vec<Option<Cow<'a, str>>> {
    let Some(query) = split(request).1 else { return Vec::new() };
    // Some servers split at `;` too.
    let by_semicolon = query.split(|byte| *byte == b';').filter(|_| query.contains(&b';'));
    let pairs = [query].into_iter().chain(by_semicolon).flat_map(form_urlencoded::parse);
    pairs.filter_map(|(given, value)| Some(binding(&given, name)?.then_some(value))).collect()
}

/// `None` if `given` cannot mean `name`. Otherwise whether it means the whole of it, or an item of a list.
fn binding(given: &str, Name(name): &Name) -> Option<bool> {
    if given.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return given.eq_ignore_ascii_case(name).then_some(true);
    }
    let given = decode_again(given);
    // ASP.NET gives `[0]` or `[key]` to any list parameter that has no value under its own name.
    if given.strip_prefix('[').and_then(|it| it.strip_suffix(']')).is_some_and(|index| !index.contains('[')) {
        return Some(true);
    }
    // PHP ends a name at NUL.
    let readings = [given.split('\0').next().unwrap_or_default(), &given];
    // `filter.id`, `filter[id]` and `[0].id` all reach a model's `id`.
    let is_mark = |it: char| matches!(it, '[' | ']' | '.');
    let matches = readings.into_iter().flat_map(|reading| {
        let parts = Vec::from_iter(
            reading.split(is_mark).map(|part| String::from_iter(letters(part))).filter(|it| !it.is_empty()),
        );
        let after_name = |start: usize| {
            let (mut rest, mut parts) = (name.as_str(), parts.iter().skip(start));
            while !rest.is_empty() {
                rest = rest.strip_prefix(parts.next()?.as_str())?;
            }
            Some(parts.all(|index| index.bytes().all(|byte| byte.is_ascii_digit())))
        };
        // A name that recurs is bound as part of an object, so two matches tell all.
        Vec::from_iter((0..parts.len()).filter_map(after_name).take(2))
    });
    matches.reduce(|a, b| a && b)
}

/// IIS reads `%u0069` as `i`, and a proxy on the way may decode once more.
fn decode_again(name: &str) -> String {
    let name = percent_decode_str(name).decode_utf8_lossy().replace("%U", "%u");
    let mut pieces = name.split("%u");
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let wide = piece
            .split_at_checked(4)
            .and_then(|(digits, rest)| Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, rest)));
        let (letter, rest) = wide.unwrap_or(('u', piece));
        text.extend([letter].into_iter().chain(rest.chars()));
    }
    text
}
