//! Every way in which a framework might bind a field of a query, a form or a JSON object to a name.

use percent_encoding::percent_decode_str;

use super::path;

/// A parameter's name, reduced to what every framework keeps of it.
#[derive(Debug, Clone, PartialEq)]
pub struct FieldName(String);

/// How much of a parameter a field supplies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gives {
    /// A member of an object, as `id[$ne]` does. Its value then does not mean what it says.
    Part,
    /// The value, or an item of a list.
    Value,
}

/// Binders ignore case. PHP reads `.`, a space and `[` as `_`, and Spring reads `!id` and `_id` as being about `id`.
fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(path::ascii_twin).filter(|it| it.is_alphanumeric()).map(path::fold)
}

impl FieldName {
    pub fn new(name: &str) -> Self {
        Self(letters(name).collect())
    }

    /// Whether `given` is this name in another case, or with other separators.
    pub fn is_spelt(&self, given: &str) -> bool {
        letters(given).eq(self.0.chars())
    }

    /// Like [`Self::in_key`], for a query or a form. There ASP.NET also gives `[0]` or `[key]` to any list that has no
    /// value under its own name.
    pub fn in_form(&self, given: &str) -> Option<Gives> {
        let is_index =
            |text: &str| text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).is_some_and(|it| !it.contains('['));
        if given.starts_with(['[', '%']) && is_index(&decode_again(given)) {
            Some(Gives::Value)
        } else {
            self.in_key(given)
        }
    }

    /// Says what a field called `given` would supply to this parameter. Returns `None` if `given` cannot mean this
    /// name.
    pub fn in_key(&self, given: &str) -> Option<Gives> {
        if !given.bytes().any(|byte| b"[].%\0".contains(&byte)) {
            return self.is_spelt(given).then_some(Gives::Value);
        }
        let given = decode_again(given);
        // PHP ends a name at NUL.
        let readings = [given.split('\0').next().unwrap_or_default(), &given];
        let matches = readings.into_iter().flat_map(|reading| {
            // `filter.id`, `filter[id]` and `[0].id` all reach a model's `id`.
            let parts = reading.split(['[', ']', '.']).map(|part| String::from_iter(letters(part)));
            let parts = Vec::from_iter(parts.filter(|it| !it.is_empty()));
            // Express makes an object of `id[` and `id[$]` too.
            let tail = reading.rsplit(char::is_alphabetic).next().unwrap_or_default();
            let ends_plainly = tail.bytes().all(|byte| b"0123456789[].".contains(&byte))
                && !tail.ends_with('[')
                && !tail.contains("[[");
            let after_name = |start: usize| {
                let (mut rest, mut parts) = (self.0.as_str(), parts.iter().skip(start));
                while !rest.is_empty() {
                    rest = rest.strip_prefix(parts.next()?.as_str())?;
                }
                let are_indexes = parts.all(|index| index.bytes().all(|byte| byte.is_ascii_digit()));
                Some(if are_indexes && ends_plainly { Gives::Value } else { Gives::Part })
            };
            // A name that recurs is bound as part of an object, so two matches tell all.
            Vec::from_iter((0..parts.len()).filter_map(after_name).take(2))
        });
        matches.min()
    }
}

/// Whether a field's name is `_method` to some framework. Rack drops leading brackets. PHP drops leading space, and reads a dot as `_`.
pub fn is_method_field(name: &str) -> bool {
    let name = name.trim_start_matches([' ', '[', ']']).split(['[', ']', '\0']).next().unwrap_or_default();
    name.strip_prefix(['_', '.']).is_some_and(|rest| rest.eq_ignore_ascii_case("method"))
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
