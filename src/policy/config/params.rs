//! Loads a rule's `path_params` and `query_params`.

use super::file::RuleEntry;
use crate::{
    policy::{
        pattern::Segment,
        request::query,
        rule::{Bound, Param, Presence, Rule},
    },
    settings::{ConfigError, ensure, unknown},
};

pub fn load_params(entry: &RuleEntry, rule: &Rule) -> Result<Vec<Param>, ConfigError> {
    let segments = rule.pattern.iter().flat_map(|pattern| pattern.segments.iter().flatten());
    let named = Vec::from_iter(segments.map(Segment::parameter));
    let mut params = Vec::new();
    for (key, listed) in [("path_params", &entry.path_params), ("query_params", &entry.query_params)] {
        for (name, &bound) in listed {
            let path = format!("{key}.{name}");
            let segment = named.iter().position(|it| *it == Some(name)).filter(|_| key == "path_params");
            if key == "path_params" && segment.is_none() {
                return Err(ConfigError::new(
                    path,
                    unknown("parameter of `match`", name, named.iter().flatten().copied()),
                ));
            }
            ensure(name.chars().any(char::is_alphanumeric), &path, "a parameter's name needs a letter or a digit")?;
            match bound {
                Bound::Company | Bound::Branch => {
                    ensure(rule.grant.is_some(), &path, "this needs an ERP or context token in `require`")?
                }
                Bound::Tenant if rule.tenant == Presence::Required => {}
                _ => ensure(rule.identity.is_some() || rule.grant.is_some(), &path, "this needs a token in `require`")?,
            }
            params.push(Param { name: name.clone(), bound, segment, in_query: query::Name::new(name) });
        }
    }
    Ok(params)
}
