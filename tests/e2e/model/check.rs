//! Runs a history, and after each step holds every credential and stream against the model.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

use super::{
    driver::{Driver, Outcome},
    names::Names,
    reference::{Answer, Kind, Life, Model},
    steps::*,
    system::{BY_SUBDOMAIN, BYSTANDER, System},
};
use crate::harness::*;

/// Where the product and the model part.
pub struct Fault {
    /// The steps that were taken, of which the last showed it.
    pub history: History,
    /// A shorter history counts only if it has a fault of the same kind.
    pub kind: &'static str,
    pub detail: String,
}

struct Mismatch {
    kind: &'static str,
    detail: String,
    /// Time alone may mend it, even after the filter has heard everything.
    may_mend: bool,
}

type Checked = Result<(), Mismatch>;

fn mismatch(kind: &'static str, may_mend: bool, detail: String) -> Checked {
    Err(Mismatch { kind, detail, may_mend })
}

struct Run<'a> {
    driver: Driver<'a>,
    model: Model,
    patience: Duration,
}

/// Gives the number of steps taken. `patience` bounds the wait for what is not promised at once.
pub fn run(system: &mut System, history: &[(Id, Step)], patience: Duration) -> Result<usize, Fault> {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    let (names, model) = (Names(RUNS.fetch_add(1, Ordering::Relaxed), system.ids), Model::new(system.ids));
    system.unscope_ids();
    system.configure(model.features);
    system.stack.issuer().import(&names.import_file(&model.directory)).ok();
    let (issued, streams) = Default::default();
    let mut run = Run { driver: Driver { system, names, issued, streams, next_iat: 0, last_iat: 0 }, model, patience };
    let mut taken = History::new();
    for (id, step) in history {
        let Some(answer) = run.model.answer(step) else { continue };
        taken.push((*id, step.clone()));
        if let Err(Mismatch { kind, detail, .. }) = run.step(*id, step, answer) {
            return Err(Fault { history: taken, kind, detail });
        }
    }
    Ok(taken.len())
}

impl std::fmt::Display for Fault {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let steps = Vec::from_iter(self.history.iter().map(|step| serde_json::to_string(step).unwrap()));
        write!(out, "{}: {}, after\n[{}]", self.kind, self.detail, steps.join(",\n "))
    }
}

impl Run<'_> {
    fn step(&mut self, id: Id, step: &Step, answer: Answer) -> Checked {
        let before = self.model.clone();
        // `iat` has whole seconds, so a token that follows a revocation is dated in the next second. The next
        // revocation must then wait for that second.
        self.model.apply(id, step, answer != Answer::Fails);
        let is_dated = self.model.dated_revocations() > before.dated_revocations() || matches!(step, Step::Restore);
        until("the last token's second has come", || !is_dated || now() >= self.driver.last_iat);

        let witness = self.witness(&before, step);
        let Outcome(succeeded, said) = self.driver.take(&before, id, step);
        match (answer, succeeded) {
            (Answer::Fails, Some(true)) => return mismatch("a step wrongly succeeded", false, said),
            (Answer::Succeeds, Some(false)) | (_, None) => return mismatch("a step wrongly failed", false, said),
            _ => self.model = before.clone(),
        }
        self.model.apply(id, step, succeeded == Some(true));

        match step {
            Step::AdminKilled(_) | Step::ImportWithoutRedis(_) => {
                // With no restart, and no later change to help.
                self.patiently(true, Self::compare)?;
                // What is sent later would also revoke the tokens that the next steps get.
                self.patiently(true, Self::outbox_is_empty)?;
                if matches!(step, Step::AdminKilled(_)) {
                    self.driver.system.revive(self.model.features);
                }
                self.driver.system.nudge();
            }
            Step::Sql(_) | Step::Restore | Step::Configure(_) | Step::ScopeIds => {
                self.patiently(true, |run| run.issuers_have_noticed(witness.as_ref()))?;
                self.driver.system.nudge();
            }
            _ => {}
        }
        if is_dated {
            self.driver.next_iat = now() + 1;
        }
        self.driver.system.catch_up();
        self.patiently(false, Self::compare)
    }

    /// Repeats a check while time may mend what it finds. With `is_late`, time may mend anything.
    fn patiently(&mut self, is_late: bool, check: impl Fn(&mut Self) -> Checked) -> Checked {
        let began = Instant::now();
        loop {
            match check(self) {
                Err(it) if (is_late || it.may_mend) && began.elapsed() < self.patience => {}
                checked => return checked,
            }
            std::thread::sleep(Duration::from_millis(40));
        }
    }

    /// If SQL is about to give a subdomain to another tenant, a request whose refusal shows that this was noticed.
    fn witness(&self, before: &Model, step: &Step) -> Option<Call> {
        let Step::Sql(Edit::Tenant(tenant, TenantEdit::Rename(subdomain))) = *step else { return None };
        before.last_holder(subdomain).filter(|last| *last != tenant)?;
        let stack = &self.driver.system.stack;
        let claims = json!({"aud": BY_SUBDOMAIN, "subdomain_id": self.driver.names.text(subdomain)});
        Some(stack.call("/api/orders").with("host", "identity").bearer(&stack.identity(BYSTANDER, claims)))
    }

    fn issuers_have_noticed(&self, witness: Option<&Call>) -> Checked {
        let Driver { system, names, .. } = &self.driver;
        for (issuer, subdomain) in
            system.stack.issuers.iter().flat_map(|it| Subdomain::ALL.iter().map(move |name| (it, name)))
        {
            let query = json!({"queries": [{"tenant": names.text(subdomain)}]});
            let said =
                issuer.protocol(&format!("POST {STATUS}")).json(query).send().json()["answers"][0]["tenant"].take();
            let holder = self.model.directory.active_tenant(TenantName::Subdomain(*subdomain));
            if said != holder.map_or(json!("forbidden"), |it| json!({"active": names.tenant(it)})) {
                return mismatch(
                    "an edit went unnoticed",
                    true,
                    format!("{subdomain:?} is {holder:?}'s, and not {said}"),
                );
            }
        }
        match witness.map(Call::send).filter(|reply| ![403, 498].contains(&reply.status)) {
            Some(reply) => mismatch("a wrong allow", true, format!("the last holder's token got {}", reply.status)),
            None => Ok(()),
        }
    }

    fn outbox_is_empty(&mut self) -> Checked {
        let waiting = self.driver.system.sql("SELECT entry FROM authz_outbox");
        if waiting.is_empty() { Ok(()) } else { mismatch("a revocation was never sent", true, waiting.concat()) }
    }

    fn compare(&mut self) -> Checked {
        self.requests().into_iter().try_for_each(|request| self.try_request(request))?;
        // A refresh token that is alive cannot be tried without spending it.
        for (id, login) in self.model.logins.iter().filter(|(_, it)| it.life == Life::Dead && self.model.features.login)
        {
            let status = self.driver.refreshing(login.newest).send().status;
            if status != 401 {
                return mismatch("an ended login was not refused", status == 503, format!("login {id} got {status}"));
            }
        }
        for (id, (_, life)) in &self.model.streams {
            match (life, self.driver.streams[id].is_finished()) {
                (Life::Alive, true) => return mismatch("a stream wrongly ended", false, format!("stream {id}")),
                (Life::Dead, false) => return mismatch("a stream wrongly stayed open", true, format!("stream {id}")),
                _ => {}
            }
        }
        Ok(())
    }

    /// Each credential alone. Each grant also for each branch, with its source and with its user's newest identity.
    fn requests(&self) -> Vec<Request> {
        let (credentials, mut requests) = (&self.model.credentials, Vec::new());
        for (id, it) in credentials {
            let (identity, grant) = if it.is_grant() { (None, Some(*id)) } else { (Some(*id), None) };
            requests.push(Request { identity, grant, branch: None });
            // Forty exchanges make forty tokens that are alike.
            if it.is_grant() && *id < 1000 {
                let newest = credentials.iter().rfind(|(_, other)| !other.is_grant() && other.user == it.user);
                let named = Some(Branch::Main).filter(|_| it.kind == Kind::Erp);
                requests.push(Request { identity: it.source, grant, branch: named });
                requests.push(Request { identity: newest.map(|(id, _)| *id), grant, branch: Some(Branch::Annex) });
            }
        }
        // A fault is plainest in a request with one token.
        requests.sort_by_key(|it| it.identity.and(it.grant).is_some());
        requests
    }

    fn try_request(&mut self, request: Request) -> Checked {
        let Some(verdict) = self.model.verdict(request) else { return Ok(()) };
        let headers = self.driver.headers(&self.model, request).into_iter();
        let reply =
            headers.fold(self.driver.system.stack.call("/api/orders"), |call, (name, it)| call.with(name, it)).send();
        let told = (reply.status == 200).then(|| self.driver.names.told(&reply));
        let kind = match (&told, &verdict.pass) {
            (Some(told), Some(expected)) if told == expected => return Ok(()),
            (Some(_), Some(_)) => "the service was told wrong",
            (Some(_), None) => "a wrong allow",
            (None, _) if verdict.refusals.contains(&reply.status) => {
                self.model.saw_refusal(request, reply.status);
                return Ok(());
            }
            (None, Some(_)) => "a wrong refusal",
            (None, None) => "a refusal with the wrong status",
        };
        let got = told.map_or(reply.verdict(), |told| format!("200 with {told:?}"));
        mismatch(kind, reply.status == 503, format!("{request:?} got {got}, and the model has {verdict:?}"))
    }
}
