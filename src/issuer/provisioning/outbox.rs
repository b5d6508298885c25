//! What committed changes have yet to revoke. Whoever made a change drains it, and so does every issuer.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::{change::Change, pending};
use crate::{
    issuer::{
        activity::Activity,
        config::IdScope,
        directory::{Database, DirectoryError, Transaction},
        finding::{Finding, Severity},
        status::Revoker,
        store::{List, Receipt, Revocation},
    },
    response::Refusal,
};

/// Revocations in one entry, so that Redis is never held for long.
const BATCH: usize = 500;
const LOOK_EVERY: Duration = Duration::from_millis(1500);
/// Bounds one look, so that a frozen connection does not end the draining for good.
const MAX_DRAIN: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
struct Entry {
    revocations: Vec<Revocation>,
    announces_tenants: bool,
    by: String,
    /// Set if the change was to one tenant.
    tenant: Option<String>,
    /// How many users lose their tokens.
    users: usize,
}

#[derive(Clone, PartialEq)]
enum Source {
    Outbox(String),
    /// The number of an older issuer's change in `authz_pending_revocations`.
    Pending(String),
}

#[derive(Default)]
pub struct Sent {
    pub receipt: Receipt,
    pub users: usize,
}

pub struct Outbox {
    pub(super) database: Database,
    pub(super) revoker: Arc<Revoker>,
}

impl Outbox {
    pub(super) async fn add(
        transaction: &mut Transaction,
        change: &Change,
        tenant: Option<&str>,
        by: &str,
    ) -> Result<(), DirectoryError> {
        let (mut rest, mut announces_tenants, mut users) =
            (change.revocations(), change.withdraws_subdomain, change.revoked_users.len());
        while announces_tenants || !rest.is_empty() {
            let revocations = rest.split_off(rest.len().saturating_sub(BATCH));
            let id = Uuid::new_v4().to_string();
            // Older issuers cannot run with any other scope.
            if change.id_scope == IdScope::Global {
                pending::copy(transaction, &id, &revocations).await?;
            }
            let entry = Entry { revocations, announces_tenants, by: by.into(), tenant: tenant.map(Into::into), users };
            transaction.execute("INSERT INTO authz_outbox VALUES ($1, $2)", &[&id, &json!(entry).to_string()]).await?;
            (announces_tenants, users) = (false, 0);
        }
        Ok(())
    }

    async fn entries(&self) -> Result<Vec<(Source, Entry)>, DirectoryError> {
        let (mut snapshot, mut entries) = (self.database.snapshot().await?, Vec::new());
        let mut pending = pending::read(&mut snapshot).await?;
        if snapshot.can_read("authz_outbox").await? {
            for [id, entry] in snapshot.rows("SELECT id, entry FROM authz_outbox", &[]).await? {
                // What a later release wrote waits for an issuer of that release. Its copy is sent meanwhile.
                let Ok(entry) = serde_json::from_str(&entry) else { continue };
                pending.remove(&pending::number_of(&id));
                entries.push((Source::Outbox(id), entry));
            }
        }
        entries.extend(pending.into_iter().map(|(number, revocations)| {
            let (users, by) = (revocations.len(), "import".into());
            (Source::Pending(number), Entry { revocations, announces_tenants: false, by, tenant: None, users })
        }));
        Ok(entries)
    }

    /// With a `tenant`, it leaves what only concerns other tenants.
    pub async fn drain(&self, tenant: Option<&str>) -> Result<Sent, Refusal> {
        let mut entries = self.entries().await?;
        entries.retain(|(_, it)| it.tenant.as_deref().zip(tenant).is_none_or(|(its, ours)| its == ours));
        self.send(entries.iter()).await
    }

    /// An entry is deleted only once the store has it, so a failure loses none.
    async fn send(&self, entries: impl Iterator<Item = &(Source, Entry)>) -> Result<Sent, Refusal> {
        let mut sent = Sent::default();
        for (source, Entry { revocations, announces_tenants, by, users, .. }) in entries {
            if *announces_tenants {
                self.revoker.store.announce(List::Tenants).await?;
            }
            let mut receipt = Receipt::default();
            for batch in revocations.chunks(BATCH) {
                receipt = receipt.and(match source {
                    Source::Outbox(id) => self.revoker.revoke_once(id, batch, by).await?,
                    Source::Pending(_) => self.revoker.revoke(batch, by).await?,
                });
            }
            if receipt.refusal.is_none()
                && let Err(cause) = self.delete(source).await
            {
                tracing::warn!(%cause, "revocations were sent, and stay in the outbox for now");
            }
            sent = Sent { receipt: sent.receipt.and(receipt), users: sent.users + users };
        }
        Ok(sent)
    }

    async fn delete(&self, source: &Source) -> Result<u64, DirectoryError> {
        match source {
            Source::Pending(number) => pending::delete(&self.database, number).await,
            Source::Outbox(id) => {
                // The copy goes first, since one that is left alone counts as a change of its own.
                pending::delete(&self.database, &pending::number_of(id)).await?;
                self.database.execute("DELETE FROM authz_outbox WHERE id = $1", &[id]).await
            }
        }
    }

    /// Sends what others left behind. Runs for as long as the issuer does.
    pub async fn keep_draining(&self, activity: &Activity) {
        let (mut waiting, mut unconfirmed) = (Vec::new(), Vec::new());
        loop {
            // Whoever needs the database or the store reports their failures.
            if let Ok(Ok(entries)) = timeout(MAX_DRAIN, self.entries()).await {
                // A new entry is left to the program that wrote it, which will want the receipt.
                let due = entries.iter().filter(|(it, _)| waiting.contains(it) && !unconfirmed.contains(it));
                let due = Vec::from_iter(due);
                if let Ok(Ok(sent)) = timeout(MAX_DRAIN, self.send(due.iter().copied())).await {
                    unconfirmed.extend(due.iter().filter(|_| sent.receipt.is_unconfirmed).map(|it| it.0.clone()));
                }
                waiting = entries.into_iter().map(|(source, _)| source).collect();
                unconfirmed.retain(|it| waiting.contains(it));
            }
            // They wait for a replica, or they would be audited again and again.
            if !unconfirmed.is_empty()
                && self.revoker.store.confirm_earlier_writes().await.is_ok_and(|it| !it.is_unconfirmed)
            {
                unconfirmed.clear();
            }
            if waiting.is_empty() { activity.pause(LOOK_EVERY).await } else { sleep(LOOK_EVERY).await }
        }
    }

    pub async fn diagnose(&self) -> Result<Option<Finding>, DirectoryError> {
        let entries = self.entries().await?;
        let count: usize = entries.iter().map(|(_, it)| it.revocations.len().max(1)).sum();
        let message =
            format!("{count} users or tenants changed and keep their old tokens; start an issuer that can reach Redis");
        Ok((count > 0).then(|| Finding::new("directory revocations", Severity::Fault, message)))
    }
}
