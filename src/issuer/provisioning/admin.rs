//! What the admin API's calls share: entity tags, taking turns, the audit log, and revoking afterwards.

use std::{sync::Arc, time::Duration};

use serde_json::Value;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Instrument;

use super::{
    Editor,
    change::{Action, Change, Item},
    reader::{Checked, Reader},
    turn::Turn,
};
use crate::{
    issuer::{
        directory::DirectoryError,
        outage,
        store::{List, Receipt},
    },
    response::{Code, Refusal},
    settings::ConfigError,
    token::{Id, signing::fingerprint},
};

/// Bounds a change that goes on after its caller has stopped waiting, and then its revocations.
const MAX_DURATION: Duration = Duration::from_secs(120);
/// How long a change waits for its turn, and its caller for the answer. Both are within a request's 10 s.
const MAX_WAIT: Duration = Duration::from_secs(8);
const ANSWER_WITHIN: Duration = Duration::from_secs(9);
const NOT_STARTED: &str = "The change did not get its turn, and nothing was stored; send it again.";
const RUNNING: &str = "The change has started and goes on; read the resource to see its outcome.";
const STORED: &str = "The change is stored, but its users' tokens may not be revoked yet; send it again.";
/// Faults in one refusal.
const MAX_FAULTS: usize = 20;

/// A tenant or a user, in the import file's shape.
pub struct Resource(pub Value);

impl Resource {
    /// Made from the content, so that it also changes with an import or an edit by hand.
    pub fn etag(&self) -> String {
        format!("\"{}\"", fingerprint(&self.0.to_string()))
    }
}

pub struct Page {
    pub items: Vec<Value>,
    /// The last id on this page, if there are more.
    pub next_cursor: Option<String>,
}

impl Page {
    /// Cuts a list of up to `limit + 1` ids to one page, and gives the next cursor.
    pub(super) fn cut(ids: &mut Vec<String>, limit: usize) -> Option<String> {
        let more = ids.len() > limit;
        ids.truncate(limit);
        ids.last().filter(|_| more).cloned()
    }
}

pub struct Saved {
    pub resource: Resource,
    pub created: bool,
    pub warnings: Vec<ConfigError>,
    pub receipt: Receipt,
}

/// The lists of entity tags in `If-Match` and `If-None-Match` (RFC 9110).
pub struct Precondition {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
}

impl Precondition {
    pub(super) fn check(&self, current: Option<Value>) -> Result<(), Refusal> {
        let etag = current.map(|it| Resource(it).etag());
        let names_it = |list: &str| {
            etag.as_ref().is_some_and(|etag| list.split(',').any(|it| it.trim() == "*" || it.trim() == etag))
        };
        if self.if_match.as_deref().is_some_and(|it| !names_it(it)) {
            return Err(Refusal::new(
                Code::PreconditionFailed,
                "It has changed or gone since that ETag; read it again.",
            ));
        }
        if self.if_none_match.as_ref().is_some_and(|it| names_it(&it.replace("W/", ""))) {
            return Err(Refusal::new(Code::PreconditionFailed, "It exists already."));
        }
        Ok(())
    }
}

/// How far a change got, if that is what this refusal says.
pub fn progress_of(refusal: &Refusal) -> Option<&'static str> {
    let all = [(NOT_STARTED, "not-started"), (RUNNING, "running"), (STORED, "stored")];
    all.into_iter().find(|(detail, _)| refusal.detail == *detail).map(|(_, progress)| progress)
}

fn not_started(cause: impl std::fmt::Display) -> Refusal {
    Refusal::new(outage("directory", cause).code, NOT_STARTED)
}

pub(super) fn not_found(what: &str) -> Refusal {
    Refusal::new(Code::NotFound, format!("There is no such {what}."))
}

pub(super) fn unwritten(error: DirectoryError) -> Refusal {
    if error.is_duplicate() {
        return conflict("Another tenant has just taken one of these ids.");
    }
    if error.gave_way() { not_started(error) } else { error.into() }
}

pub(super) fn conflict(detail: impl ToString) -> Refusal {
    Refusal::new(Code::Conflict, detail.to_string())
}

/// The body, with the path's id in it.
pub(super) fn with_id(mut body: Value, id: &str) -> Result<Value, Refusal> {
    let given = body.as_object_mut().and_then(|members| members.insert("id".into(), id.into()));
    if given.is_some_and(|it| Id::from_json(&it).as_deref() != Some(id)) {
        return Err(Refusal::new(Code::BadRequest, "The body's `id` is not the one in the path."));
    }
    Ok(body)
}

pub(super) fn checked(reader: Reader) -> Result<Checked, Refusal> {
    reader.finish().map_err(|faults| {
        let told: Vec<_> = faults.iter().take(MAX_FAULTS).map(ToString::to_string).collect();
        Refusal::new(Code::BadRequest, format!("The body is wrong: {}.", told.join("; ")))
    })
}

pub(super) fn audit(tenant: &str, item: &Item, action: Action) {
    let (action, kind) = (action.as_str(), item.kind.as_str());
    tracing::info!(target: "audit", event = "changed", action, kind, id = item.id, tenant, by = "admin");
}

impl Editor {
    /// Makes a change and sends its revocations. Once it has its turn, a caller who hangs up does not stop it.
    /// `prepare` is for hashing, which is too slow to do in a turn.
    pub(super) async fn change<P, T: Send + 'static, F>(
        self: &Arc<Self>,
        tenant: &Id,
        prepare: impl Future<Output = Result<P, Refusal>>,
        work: impl FnOnce(Arc<Self>, Turn, P) -> F,
    ) -> Result<(Receipt, T), Refusal>
    where
        F: Future<Output = Result<T, Refusal>> + Send + 'static,
    {
        let (began, tenant, editor) = (Instant::now(), tenant.to_string(), self.clone());
        let start = async {
            let (line, prepared) = (self.queue.join(&tenant).await, prepare.await?);
            let writer = self.queue.writer().await;
            let turn = self.take_turn(Some(&tenant), MAX_WAIT).await.map_err(not_started)?;
            Ok::<_, Refusal>((line, prepared, writer, turn))
        };
        let (line, prepared, writer, turn) = timeout(MAX_WAIT, start).await.map_err(not_started)??;
        let work = work(self.clone(), turn, prepared);
        let task = async move {
            let outcome = timeout(MAX_DURATION, work).await.unwrap_or_else(|late| Err(outage("directory", late)));
            drop(writer);
            // Also after a refusal, which may be the answer to a retry of a change that was stored.
            let sent = timeout(MAX_DURATION, editor.outbox.drain(Some(&tenant))).await;
            drop(line);
            let unsent = || Refusal::new(Code::Unavailable, STORED);
            let (outcome, Ok(Ok(sent))) = (outcome?, sent) else { return Err(unsent()) };
            Ok((Receipt { refusal: sent.receipt.refusal.map(|_| unsent()), ..sent.receipt }, outcome))
        };
        let done = timeout_at(began + ANSWER_WITHIN, tokio::spawn(task.in_current_span())).await;
        done.map_err(|_| Refusal::new(Code::Unavailable, RUNNING))?.map_err(|error| outage("directory", error))?
    }

    pub(super) async fn commit(&self, turn: Turn, tenant: &str, change: Change) -> Result<(), Refusal> {
        turn.commit(&change, "admin", drop).await.map_err(unwritten)?;
        change.summary.iter().for_each(|(item, action)| audit(tenant, item, *action));
        if change.touches_tenants() && !change.withdraws_subdomain {
            // Issuers find a new tenant within seconds anyway.
            let _ = self.store.announce(List::Tenants).await;
        }
        Ok(())
    }
}
