//! Which requests are tried after each step, how each is made, and how its reply is read.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    driver::Driver,
    names::encoded,
    reference::{Kind, Model},
    steps::*,
};

/// The trusted headers, each as a set of words.
pub type Told = BTreeMap<&'static str, BTreeSet<String>>;

pub type Answers = BTreeMap<Request, Got>;

#[derive(Debug, Clone, PartialEq)]
pub enum Got {
    Passed(Told),
    Refused { status: u16, verdict: String },
}

impl Got {
    pub fn is_pass(&self) -> bool {
        matches!(self, Self::Passed(_))
    }

    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Refused { status: 503, .. })
    }

    /// Whom the service was told of, if it was told of a tenant too.
    pub fn user(&self) -> Option<User> {
        let Self::Passed(told) = self else { return None };
        let says = |field, name: String| told.get(field).is_some_and(|words| words.contains(&name));
        let tenant = Tenant::ALL.iter().find(|it| says("tenant", word(it)))?;
        Some((*tenant, *UserId::ALL.iter().find(|it| says("user", word(it)))?))
    }
}

/// Each credential alone, alive or not. Each grant also for each branch, with its source and with its user's newest
/// identity.
fn requests(model: &Model) -> Vec<Request> {
    let mut requests = Vec::new();
    for (id, it) in &model.credentials {
        requests.push(if it.is_grant() { Request::grant(*id) } else { Request::identity(*id) });
        // Forty exchanges make forty tokens that are alike.
        if it.is_grant() && *id < 1000 {
            let newest = model.credentials.iter().rfind(|(_, other)| !other.is_grant() && other.user == it.user);
            let (grant, named) = (Some(*id), Some(Branch::Main).filter(|_| it.kind == Kind::Erp));
            requests.push(Request { identity: it.source, grant, branch: named });
            requests.push(Request { identity: newest.map(|(id, _)| *id), grant, branch: Some(Branch::Annex) });
        }
    }
    requests
}

impl Driver<'_> {
    pub fn ask_all(&self, model: &Model) -> Answers {
        requests(model).into_iter().map(|request| (request, self.ask(model, request))).collect()
    }

    fn ask(&self, model: &Model, request: Request) -> Got {
        let headers = self.headers(model, request).into_iter();
        let reply = headers.fold(self.system.stack.call("/api/orders"), |call, (name, it)| call.with(name, it)).send();
        match reply.status {
            200 => Got::Passed(self.names.told(&reply)),
            status => Got::Refused { status, verdict: reply.verdict() },
        }
    }

    /// The host picks the rule.
    pub fn headers(&self, model: &Model, request: Request) -> Vec<(&'static str, String)> {
        let mut headers =
            Vec::from_iter(request.identity.map(|id| ("authorization", format!("Bearer {}", self.issued[&id].token))));
        let Some(grant) = request.grant else { return [headers, vec![("host", "identity".into())]].concat() };
        let header = if model.credentials[&grant].kind == Kind::Erp { "x-erp-token" } else { "x-access-context" };
        headers.push((header, self.issued[&grant].token.clone()));
        headers.push(("host", request.identity.map_or("grant", |_| "both").into()));
        headers.extend(
            request.branch.map(|it| ("x-branch-id", encoded(&self.names.branch(model.caller(grant).unwrap().0, it)))),
        );
        headers
    }
}
