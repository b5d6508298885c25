//! Holds a body's fields against the caller, whichever kind of body they are in.

use std::{borrow::Cow, sync::Arc};

use super::uncheckable;
use crate::{
    policy::{
        Decision, Permit, Policy, Request, Rule,
        request::{
            field_name::{FieldName, Gives, is_method_field},
            media_type::{ContentType, is_utf8},
        },
        rule::Param,
    },
    response::{Code, Refusal},
    token::parse_guid,
};

/// The methods that a form's `_method` can turn a POST into.
const OVERRIDES: [&str; 4] = ["GET", "PUT", "PATCH", "DELETE"];

/// Where a field's name stands.
#[derive(Clone, Copy, PartialEq)]
pub enum FieldPosition {
    Form,
    JsonTop,
    JsonNested,
}

pub struct Fields {
    pub permit: Permit,
    rule: Arc<Rule>,
    /// The request's own method, and those that would get the same rule.
    methods: Vec<Box<[u8]>>,
    /// `limits.body_size`
    pub limit: usize,
}

impl Fields {
    /// `None` if nothing is bound for this caller.
    pub fn of(policy: &Policy, decision: &Decision, request: &Request) -> Option<Self> {
        let (rule, permit) = (&decision.rule, decision.verdict.as_ref().ok()?);
        rule.params
            .iter()
            .find(|it| it.checked_in.has_body() && (!it.checked_in.fills() || permit.is_bound_by(it.bound)))?;
        let gets_same_rule = |method: &&str| {
            let overriding = request.with_header(("x-http-method-override".as_bytes(), method.as_bytes()));
            policy.choose_rule(&overriding).is_ok_and(|its| its.index == rule.index)
        };
        let others = OVERRIDES.into_iter().filter(|_| request.method() == b"POST").filter(gets_same_rule);
        let methods = others.map(str::as_bytes).chain([request.method()]).map(Into::into).collect();
        Some(Self { permit: permit.clone(), rule: rule.clone(), methods, limit: policy.limits.body_size.0 })
    }

    /// The rule's `body`.
    pub fn to_fill(&self) -> impl Iterator<Item = &Param> {
        self.rule.params.iter().filter(|it| it.checked_in.fills() && self.permit.is_bound_by(it.bound))
    }

    pub fn fills(&self) -> bool {
        self.to_fill().next().is_some()
    }

    pub fn malformed_json(&self) -> Refusal {
        uncheckable(if self.fills() {
            "it is not a JSON object, or an array of objects"
        } else {
            "it is not one JSON value"
        })
    }

    fn params_named(&self, name: &str, place: FieldPosition) -> impl Iterator<Item = (&Param, Gives)> {
        let gives = if place == FieldPosition::Form { FieldName::in_form } else { FieldName::in_key };
        let params = self.rule.params.iter().filter(|it| it.checked_in.has_body() && !it.checked_in.fills());
        params.filter_map(move |param| Some((param, gives(&param.key, name)?)))
    }

    fn overrides_method(&self, name: &str, place: FieldPosition) -> bool {
        let has_params = || self.rule.params.iter().any(|it| it.checked_in.has_body() && !it.checked_in.fills());
        place != FieldPosition::JsonNested && is_method_field(name) && has_params()
    }

    pub fn is_opaque(&self, content_type: &ContentType) -> bool {
        !self.fills() && self.rule.opaque_bodies.iter().any(|it| content_type.matches(it))
    }

    /// Whether [`Self::check`] needs a field's value.
    pub fn is_checked(&self, name: &str, place: FieldPosition) -> bool {
        self.overrides_method(name, place)
            || place == FieldPosition::Form && name == "_charset_"
            || self.params_named(name, place).next().is_some()
    }

    /// `None` is a value that is no text, such as an object.
    pub fn check(&self, name: &str, place: FieldPosition, value: Option<&str>) -> Result<(), Refusal> {
        // A form has no other way to say null.
        if place == FieldPosition::Form && value == Some("") {
            return Ok(());
        }
        let is_allowed = |method: &str| self.methods.iter().any(|it| it.eq_ignore_ascii_case(method.as_bytes()));
        if self.overrides_method(name, place) && !value.is_some_and(is_allowed) {
            return Err(Refusal::new(Code::BadRequest, "The method and the body's `_method` match different rules."));
        }
        if place == FieldPosition::Form && name == "_charset_" && !value.is_some_and(is_utf8) {
            return Err(uncheckable("its charset is not UTF-8"));
        }
        // The service would get the space around a GUID too.
        let value = value.filter(|it| it.trim() == *it || parse_guid(it).is_none());
        let mut params = self.params_named(name, place);
        params.try_for_each(|(param, gives)| self.permit.check_id(param, value.filter(|_| gives == Gives::Value)))
    }
}

/// A JSON string's text, or a whole number's digits.
pub fn text_of(json: &str) -> Option<Cow<'_, str>> {
    match json.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        Some(text) if !text.contains('\\') => Some(text.into()),
        Some(_) => serde_json::from_str::<String>(json).ok().map(Cow::from),
        None => json.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit()).then_some(json.into()),
    }
}
