//! Says which of a body's fields are checked and which values they may have, whatever the body's format.
//!
//! Three kinds of field are checked: one that the rule's `params` binds, `_method`, and a form's `_charset_`.
//! The fields of a rule's `body` are left to `fill`.

use std::{borrow::Cow, sync::Arc};

use serde_json::value::RawValue;

use super::uncheckable;
use crate::{
    policy::{
        Decision, Permit, Policy, Request, Rule,
        request::{
            field_name::{Gives, is_method_field},
            media_type::{ContentType, is_utf8},
        },
        rule::{CheckedIn, Param},
    },
    response::{Code, Refusal},
    token::parse_guid,
};

/// The methods that a form's `_method` can turn a POST into.
const OVERRIDES: [&str; 4] = ["GET", "PUT", "PATCH", "DELETE"];

/// Where a field's name stands.
#[derive(Clone, Copy, PartialEq)]
pub enum FieldPosition {
    /// In a URL-encoded or a multipart form.
    Form,
    /// In the object that is the whole JSON body.
    JsonTop,
    /// In any other JSON object.
    JsonNested,
}

/// What one caller's body may say under one rule.
pub struct Fields {
    pub permit: Permit,
    rule: Arc<Rule>,
    /// What `_method` may say: the request's own method, and those that would get the same rule.
    methods: Vec<Box<[u8]>>,
    /// The most bytes of JSON that are read: `limits.body_size`.
    pub limit: usize,
}

impl Fields {
    /// Returns `None` if the request was refused, or if its rule binds nothing in this caller's body.
    pub fn of(policy: &Policy, decision: &Decision, request: &Request) -> Option<Self> {
        let rule = &decision.rule;
        let permit = decision.verdict.as_ref().ok()?;
        let needs_body = |param: &Param| match param.checked_in {
            CheckedIn::Address => false,
            CheckedIn::Everywhere | CheckedIn::Body => true,
            CheckedIn::Filled => permit.is_bound_by(param.bound),
        };
        if !rule.params.iter().any(needs_body) {
            return None;
        }
        let methods = methods_with_same_rule(policy, rule, request);
        Some(Self { permit: permit.clone(), rule: rule.clone(), methods, limit: policy.limits.body_size.0 })
    }

    /// The fields of the rule's `body` that bind this caller.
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

    /// The rule's `params`, which are checked at any depth and never filled in.
    fn to_check(&self) -> impl Iterator<Item = &Param> {
        self.rule.params.iter().filter(|param| matches!(param.checked_in, CheckedIn::Everywhere | CheckedIn::Body))
    }

    /// The parameters that some framework would fill from a field of this name, and how much of each it would fill.
    fn params_named(&self, name: &str, position: FieldPosition) -> impl Iterator<Item = (&Param, Gives)> {
        self.to_check().filter_map(move |param| {
            let gives = match position {
                FieldPosition::Form => param.key.in_form(name),
                FieldPosition::JsonTop | FieldPosition::JsonNested => param.key.in_key(name),
            };
            Some((param, gives?))
        })
    }

    /// `_method` is checked only at the body's top level, and only under a rule that checks `params` in the body.
    /// Under any other rule the body is not searched for it, so there a service must not honour it.
    fn overrides_method(&self, name: &str, position: FieldPosition) -> bool {
        position != FieldPosition::JsonNested && is_method_field(name) && self.to_check().next().is_some()
    }

    /// Whether a body of this type passes unread, by the rule's `opaque_bodies`. None does if fields must be filled in.
    pub fn is_opaque(&self, content_type: &ContentType) -> bool {
        !self.fills() && self.rule.opaque_bodies.iter().any(|pattern| content_type.matches(pattern))
    }

    /// Whether [`Self::check`] needs a field's value. Any other field passes, whatever it holds.
    pub fn is_checked(&self, name: &str, position: FieldPosition) -> bool {
        self.overrides_method(name, position)
            || sets_charset(name, position)
            || self.params_named(name, position).next().is_some()
    }

    /// Checks one value of a field. A `value` of `None` is not plain text, such as an object, and equals no id.
    pub fn check(&self, name: &str, position: FieldPosition, value: Option<&str>) -> Result<(), Refusal> {
        // An empty value passes as JSON's null does, since a form has no other way to say null.
        if position == FieldPosition::Form && value == Some("") {
            return Ok(());
        }
        let is_allowed = |method: &str| self.methods.iter().any(|it| it.eq_ignore_ascii_case(method.as_bytes()));
        if self.overrides_method(name, position) && !value.is_some_and(is_allowed) {
            return Err(Refusal::new(Code::BadRequest, "The method and the body's `_method` match different rules."));
        }
        if sets_charset(name, position) && !value.is_some_and(is_utf8) {
            return Err(uncheckable("its charset is not UTF-8"));
        }
        // A GUID with space around it equals no id. We would trim the space, but the service might not.
        let is_padded_guid = |text: &str| text.trim() != text && parse_guid(text).is_some();
        let value = value.filter(|text| !is_padded_guid(text));
        for (param, gives) in self.params_named(name, position) {
            match gives {
                Gives::Value => self.permit.check_id(param, value)?,
                Gives::Part => self.permit.check_id(param, None)?,
            }
        }
        Ok(())
    }
}

/// Some servers decode a whole form in the charset that this field names.
fn sets_charset(name: &str, position: FieldPosition) -> bool {
    position == FieldPosition::Form && name == "_charset_"
}

/// Returns the request's own method and, for a POST, each override under which it would still get `rule`.
fn methods_with_same_rule(policy: &Policy, rule: &Rule, request: &Request) -> Vec<Box<[u8]>> {
    let mut methods = Vec::new();
    if request.method() == b"POST" {
        for method in OVERRIDES.map(str::as_bytes) {
            let overriding = request.with_header(("x-http-method-override".as_bytes(), method));
            if policy.choose_rule(&overriding).is_ok_and(|other| other.index == rule.index) {
                methods.push(method.into());
            }
        }
    }
    methods.push(request.method().into());
    methods
}

/// Returns the items of a JSON array. Any other value counts as an array of one.
pub fn items_of(value: &RawValue) -> serde_json::Result<Vec<&RawValue>> {
    if value.get().starts_with('[') { serde_json::from_str(value.get()) } else { Ok(vec![value]) }
}

/// Returns a JSON string's text, or a whole number's digits. Any other value has no text.
pub fn text_of(json: &str) -> Option<Cow<'_, str>> {
    match json.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        Some(text) if !text.contains('\\') => Some(text.into()),
        Some(_) => serde_json::from_str::<String>(json).ok().map(Cow::from),
        None => json.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit()).then_some(json.into()),
    }
}
