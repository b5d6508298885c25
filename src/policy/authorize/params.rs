//! Reads the values that an address gives the parameters which its rule binds.

use std::borrow::Cow;

use smallvec::SmallVec;

use crate::{
    policy::{
        Request, Rule,
        pattern::Segment,
        request::{
            field_name::Gives,
            media_type::{charsets, extends_ascii},
            path, query,
        },
        rule::Param,
    },
    response::{Code, Refusal},
};

/// Every value that a service could take each parameter to have. `None` is one that is not a plain value.
pub type Values<'a> = SmallVec<[(&'a Param, Option<Cow<'a, str>>); 2]>;

pub fn read<'a>(rule: &'a Rule, request: &Request<'a>) -> Result<Values<'a>, Refusal> {
    let mut values = Values::new();
    let in_path = || rule.params.iter().filter_map(|param| Some((param, param.segment?)));
    if in_path().next().is_some() {
        // Where a route has named the rule, nothing has compared the path with the rule's template.
        match request.path().and_then(path::plain).filter(|_| request.route_rule.is_none()) {
            Some(segments) => {
                let text = |index: usize| str::from_utf8(segments.get(index)?).ok().map(Cow::from);
                values.extend(in_path().map(|(param, index)| (param, text(index))));
            }
            None => {
                let mut readings = path::values(request.path())?;
                if rule.allow_ambiguous_path && request.route_rule.is_none() {
                    // The choice of the rule has dealt with the readings that are not this template's.
                    let whole = rule.pattern.as_ref().filter(|it| it.whole).map(|_| template(rule).len());
                    readings.retain(|it| fits_template(rule, it) && whole.is_none_or(|length| it.len() == length));
                }
                if readings.is_empty() || !readings.iter().all(|reading| fits_template(rule, reading)) {
                    return Err(Refusal::new(Code::BadRequest, "The path does not fit the template of its rule."));
                }
                for reading in readings {
                    let value = |index: usize| match (template(rule).get(index)?, reading.get(index)?) {
                        (Segment::Keyed(..), text) => Some(path::key_value(path::keyed(text)?.1)?.to_owned().into()),
                        (_, text) => Some(text.clone()),
                    };
                    values.extend(in_path().map(|(param, index)| (param, value(index))));
                }
            }
        }
    }
    let in_query = || rule.params.iter().filter(|it| it.checked_in.has_address());
    if let Some(pairs) = in_query().next().and_then(|_| query::pairs(request)) {
        // Django decodes the query in the body's charset.
        let is_plain = |given: &[u8]| charsets(&String::from_utf8_lossy(given).to_ascii_lowercase()).all(extends_ascii);
        if !request.all("content-type").all(is_plain) {
            return Err(Refusal::new(
                Code::BadRequest,
                "The query cannot be checked: the content type's charset is not UTF-8.",
            ));
        }
        for (name, value) in pairs {
            let given = in_query().filter_map(|param| Some((param, param.key.in_form(&name)?)));
            values.extend(given.map(|(param, gives)| (param, (gives == Gives::Value).then(|| value.clone()))));
        }
    }
    Ok(values)
}

fn template(rule: &Rule) -> &[Segment] {
    rule.pattern.as_ref().and_then(|it| it.segments.as_deref()).unwrap_or_default()
}

fn fits_template(rule: &Rule, reading: &path::Segments) -> bool {
    template(rule).iter().enumerate().all(|(index, segment)| match (segment, reading.get(index)) {
        (Segment::Literal(ours) | Segment::Keyed(ours, _), Some(its)) => {
            path::same_segment(ours, its) || path::same_segment(ours, path::stem(its))
        }
        (_, its) => its.is_some(),
    })
}
