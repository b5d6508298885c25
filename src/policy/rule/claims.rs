//! A rule's conditions on the identity token's own claims, and its step-up.

use serde_json::Value;

use crate::{
    response::{Code, Refusal},
    token::header_text::encode,
};

/// A claim that a rule or a header names, as the cache keeps it.
#[derive(Debug)]
pub struct KeptClaim {
    values: Box<[Value]>,
    /// The claim as a header's value, which is empty if the claim has no text.
    pub header: Box<str>,
}

impl KeptClaim {
    pub fn new(values: Vec<Value>) -> Self {
        let texts = values.iter().filter(|it| !it.is_object()).map(text).filter(|it| !it.is_empty());
        // A list of one cannot be told from a lone value, so commas are always encoded.
        let header = Vec::from_iter(texts.map(|it| encode(&it, true).into_owned())).join(",").into();
        Self { values: values.into(), header }
    }

    pub fn weight(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.values) + 2 * self.header.len()
    }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

/// One claim must have one of some values.
#[derive(Debug, PartialEq)]
pub struct Condition {
    pub path: String,
    /// The claim's index among those that are kept.
    pub index: usize,
    /// The values that pass. Null lets a token pass that lacks the claim.
    pub accepted: Vec<Value>,
}

impl Condition {
    fn values<'a>(&self, claims: &'a [KeptClaim]) -> &'a [Value] {
        claims.get(self.index).map_or(&[], |it| &it.values)
    }

    fn is_met(&self, claims: &[KeptClaim]) -> bool {
        match self.values(claims) {
            [] => self.accepted.contains(&Value::Null),
            values => values.iter().any(|it| self.accepted.contains(it)),
        }
    }

    pub fn check(&self, claims: &[KeptClaim]) -> Result<(), Refusal> {
        let refusal = || {
            Refusal::new(
                Code::ClaimForbidden,
                format!("The claim {} does not have a value that is accepted here.", self.path),
            )
        };
        self.is_met(claims).then_some(()).ok_or_else(refusal)
    }
}

/// How, and how recently, the user must have signed in.
#[derive(Debug, PartialEq)]
pub struct StepUp {
    /// Conditions on the claims `acr` and `amr`.
    pub conditions: Vec<Condition>,
    /// The place of `auth_time` among the claims that are kept, and its greatest age in seconds.
    pub max_age: Option<(usize, u64)>,
    /// RFC 9470's `WWW-Authenticate`.
    pub challenge: String,
}

/// How far the provider's clock may be ahead of ours.
const MAX_LEAD: u64 = 60;

impl StepUp {
    pub fn check(&self, claims: &[KeptClaim], now: u64) -> Result<(), Refusal> {
        if !self.conditions.iter().all(|it| it.is_met(claims)) {
            return Err(Refusal::step_up("This needs a stronger way of signing in.", &self.challenge));
        }
        let Some((index, max_age)) = self.max_age else { return Ok(()) };
        // `iat` will not do: a refresh renews that, and asks nothing of the user.
        let signed_in = match claims.get(index).map(|it| &*it.values) {
            Some([time]) => time.as_f64().map(|it| it as u64),
            _ => None,
        };
        let is_recent =
            signed_in.is_some_and(|it| (now.saturating_sub(max_age)..=now.saturating_add(MAX_LEAD)).contains(&it));
        is_recent.then_some(()).ok_or_else(|| Refusal::step_up("This needs a more recent sign-in.", &self.challenge))
    }
}
