//! What the admin API's calls share: entity tags, taking turns, and revoking afterwards.

use std::{sync::Arc, time::Duration};

use serde_json::Value;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Instrument;

use super::{
    Editor,
    change::Change,
    reader::{ContentReader, PasswordsAndWarnings},
    turn::Turn,
};
use crate::{
    issuer::{
        actor::Actor,
        directory::DirectoryError,
        outage,
        store::{List, Receipt},
    },
    response::{ChangeProgress, Code, Refusal},
    settings::ConfigError,
    token::{Id, signing::fingerprint},
};

/// The time limit for a change, which goes on after its caller has stopped waiting. Its revocations get as long again.
const MAX_DURATION: Duration = Duration::from_secs(120);
/// How long a change waits for its turn.
const MAX_WAIT: Duration = Duration::from_secs(8);
/// How long the caller waits for the answer. This is under the 10 s that any request may take.
const ANSWER_WITHIN: Duration = Duration::from_secs(9);
/// The most faults that one refusal lists.
const MAX_FAULTS: usize = 20;

/// A tenant or a user, in the import file's shape.
pub struct Representation(pub Value);

impl Representation {
    /// The tag is a hash of the content, so an import or an edit by SQL changes it too.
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
    pub resource: Representation,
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
        let etag = current.map(|it| Representation(it).etag());
        let names_it = |list: &str| match &etag {
            Some(etag) => list.split(',').map(str::trim).any(|it| it == "*" || it == etag),
            None => false,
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

/// Logs the cause, and tells the caller that nothing was stored.
fn not_started(cause: impl std::fmt::Display) -> Refusal {
    drop(outage("directory", cause));
    Refusal::unfinished_change(ChangeProgress::NotStarted)
}

pub(super) fn not_found(what: &str) -> Refusal {
    Refusal::new(Code::NotFound, format!("There is no such {what}."))
}

/// The refusal for a change that the database did not store.
pub(super) fn unwritten(error: DirectoryError) -> Refusal {
    if error.is_duplicate() {
        return conflict("Another tenant has just taken one of these ids.");
    }
    if error.gave_way() { not_started(error) } else { error.into() }
}

pub(super) fn conflict(detail: impl ToString) -> Refusal {
    Refusal::new(Code::Conflict, detail.to_string())
}

/// Puts the path's id into the body. A body that has another id is refused.
pub(super) fn with_id(mut body: Value, id: &str) -> Result<Value, Refusal> {
    let given = body.as_object_mut().and_then(|members| members.insert("id".into(), id.into()));
    if given.is_some_and(|it| Id::from_json(&it).as_deref() != Some(id)) {
        return Err(Refusal::new(Code::BadRequest, "The body's `id` is not the one in the path."));
    }
    Ok(body)
}

pub(super) fn checked(reader: ContentReader) -> Result<PasswordsAndWarnings, Refusal> {
    reader.finish().map_err(|faults| {
        let told: Vec<_> = faults.iter().take(MAX_FAULTS).map(ToString::to_string).collect();
        Refusal::new(Code::BadRequest, format!("The body is wrong: {}.", told.join("; ")))
    })
}

impl Editor {
    /// Makes a change to one tenant, and sends its revocations. `prepare` runs before the turn is taken, and is for
    /// slow work such as hashing. `work` runs in the turn, and goes on even if the caller hangs up.
    pub(super) async fn change<P, T: Send + 'static, F>(
        self: &Arc<Self>,
        tenant: &Id,
        prepare: impl Future<Output = Result<P, Refusal>>,
        work: impl FnOnce(Arc<Self>, Turn, P) -> F,
    ) -> Result<(Receipt, T), Refusal>
    where
        F: Future<Output = Result<T, Refusal>> + Send + 'static,
    {
        let answer_by = Instant::now() + ANSWER_WITHIN;
        let start = async {
            self.adopt_id_scope_in_background().await.map_err(not_started)?;
            let tenant_lock = self.queue.lock_tenant(tenant).await;
            let prepared = prepare.await?;
            let connection_permit = self.queue.connection_permit().await;
            let turn = self.take_turn(Some(tenant), MAX_WAIT).await.map_err(not_started)?;
            Ok::<_, Refusal>((tenant_lock, prepared, connection_permit, turn))
        };
        let (tenant_lock, prepared, connection_permit, turn) =
            timeout(MAX_WAIT, start).await.map_err(not_started)??;

        let work = work(self.clone(), turn, prepared);
        let (editor, tenant) = (self.clone(), tenant.clone());
        let task = async move {
            let outcome = timeout(MAX_DURATION, work).await.unwrap_or_else(|late| Err(outage("directory", late)));
            drop(connection_permit);
            // The outbox is drained after a refusal too. The request may be a retry of a change that was stored, and
            // whose revocations still wait.
            let sent = editor.send_revocations(&tenant).await;
            drop(tenant_lock);
            let value = outcome?;
            Ok((sent?, value))
        };
        match timeout_at(answer_by, tokio::spawn(Actor::scope(Actor::current(), task).in_current_span())).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(crashed)) => Err(outage("directory", crashed)),
            Err(_late) => Err(Refusal::unfinished_change(ChangeProgress::Running)),
        }
    }

    /// Drains the outbox for a tenant. Whatever fails here, the caller is told that the change itself is stored.
    async fn send_revocations(&self, tenant: &str) -> Result<Receipt, Refusal> {
        let unsent = Refusal::unfinished_change(ChangeProgress::Stored);
        let Ok(Ok(drained)) = timeout(MAX_DURATION, self.outbox.drain(Some(tenant))).await else {
            return Err(unsent);
        };
        let mut receipt = drained.receipt;
        if receipt.refusal.is_some() {
            receipt.refusal = Some(unsent);
        }
        Ok(receipt)
    }

    pub(super) async fn commit(&self, turn: Turn, change: Change) -> Result<(), Refusal> {
        turn.commit(&change, "admin", drop).await.map_err(unwritten)?;
        // The outbox announces a change that outdates a subdomain. This announces a new tenant, and may fail: issuers
        // find a new tenant within seconds anyway.
        if change.summary.touches_tenants() && !change.revoked.outdates_subdomain {
            self.outbox.date_subdomain_moves().await;
            let _ = self.store.announce(List::Tenants).await;
        }
        Ok(())
    }
}
