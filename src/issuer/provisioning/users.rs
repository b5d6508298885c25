//! The admin API's users. Each is reached through its own tenant, and through no other.

use std::sync::Arc;

use serde_json::Value;
use tokio::task::spawn_blocking;
use uuid::Uuid;

use super::{
    Editor,
    admin::{Page, Precondition, Resource, Saved, audit, checked, conflict, not_found, unwritten, with_id},
    change::{Action, Change, Item, Kind, NewPasswords},
    content::{Tenant, User},
    reader::{Checked, Reader},
    stored::Stored,
    write::new_passwords,
};
use crate::{
    issuer::{
        accounts::{AccountTables, NewSecret, password},
        directory::Transaction,
        outage,
        store::Receipt,
    },
    response::{Code, Refusal},
};

impl Editor {
    pub async fn users(&self, tenant: Uuid, after: &str, limit: usize) -> Result<Page, Refusal> {
        let (tenant, mut snapshot) = (tenant.to_string(), self.database.snapshot().await?);
        let sql =
            format!("SELECT id FROM authz_users WHERE tenant_id = $1 AND id > $2 ORDER BY id LIMIT {}", limit + 1);
        let mut ids = snapshot.column(&sql, &[&tenant, after]).await?;
        let next_cursor = Page::cut(&mut ids, limit);
        let (_, tenant) = read(&mut snapshot, &tenant, &ids).await?;
        Ok(Page { items: tenant.users.values().map(User::to_json).collect(), next_cursor })
    }

    pub async fn user(&self, tenant: Uuid, id: Uuid) -> Result<Resource, Refusal> {
        let (_, mut tenant) =
            read(&mut self.database.snapshot().await?, &tenant.to_string(), &[id.to_string()]).await?;
        Ok(Resource(take_user(&mut tenant)?.to_json()))
    }

    pub async fn put_user(
        self: &Arc<Self>,
        tenant: Uuid,
        id: Uuid,
        body: Value,
        precondition: Precondition,
    ) -> Result<Saved, Refusal> {
        let body = Arc::new(with_id(body, &id.to_string())?);
        let given = body.clone();
        let hashed = async move { self.new_password(&tenant.to_string(), &id.to_string(), &given).await };
        let changed = self.change(tenant, hashed, move |editor, mut turn, passwords| async move {
            let (tenant, id, ids) = (tenant.to_string(), id.to_string(), [id.to_string()]);
            let (before, mut after) = read(&mut turn.transaction, &tenant, &ids).await?;
            let (user, Checked { warnings, .. }) = editor.read_user(&after, &body)?;
            if before.content.len() > 1 {
                return Err(conflict("Another tenant has a user with this id."));
            }
            precondition.check(after.users.get(&id).map(User::to_json))?;
            let same_email = "SELECT id FROM authz_users WHERE tenant_id = $1 AND folded_email = $2 AND id <> $3";
            if !user.email.is_empty()
                && !turn.transaction.column(same_email, &[&tenant, &user.email.to_lowercase(), &id]).await?.is_empty()
            {
                return Err(conflict("Another user of this tenant has this email."));
            }
            let (resource, created) = (Resource(user.to_json()), after.users.insert(id, user).is_none());
            if created {
                // An import keeps a removed user's credentials, and that user may have been another tenant's.
                AccountTables::erase(&mut turn.transaction, &ids).await?;
            }
            let change = Change::between(before, &[(tenant.clone(), after)].into(), &passwords, turn.has_logins);
            editor.commit(turn, &tenant, change).await.map(|()| (resource, created, warnings))
        });
        changed.await.map(|(receipt, (resource, created, warnings))| Saved { resource, created, warnings, receipt })
    }

    /// Deletes the user's credentials too.
    pub async fn delete_user(
        self: &Arc<Self>,
        tenant: Uuid,
        id: Uuid,
        precondition: Precondition,
    ) -> Result<Receipt, Refusal> {
        let deleted = self.change(tenant, async { Ok(()) }, move |editor, mut turn, ()| async move {
            let (tenant, ids) = (tenant.to_string(), [id.to_string()]);
            let (before, mut after) = read(&mut turn.transaction, &tenant, &ids).await?;
            precondition.check(Some(take_user(&mut after)?.to_json()))?;
            AccountTables::erase(&mut turn.transaction, &ids).await?;
            let change =
                Change::between(before, &[(tenant.clone(), after)].into(), &NewPasswords::new(), turn.has_logins);
            editor.commit(turn, &tenant, change.ending_api_keys()).await
        });
        Ok(deleted.await?.0)
    }

    pub async fn reset_password(
        self: &Arc<Self>,
        tenant: Uuid,
        id: Uuid,
        new: String,
        precondition: Precondition,
    ) -> Result<Receipt, Refusal> {
        password::check_new(&new)
            .map_err(|why| Refusal::new(Code::BadRequest, format!("The body is wrong: {why}.")))?;
        let hashed = async {
            let hash = spawn_blocking(move || password::hash(&new)).await;
            Ok(NewSecret::PasswordHash(hash.map_err(|error| outage("password hash", error))??))
        };
        let reset = self.change(tenant, hashed, move |editor, mut turn, new| async move {
            let tenant = tenant.to_string();
            let user = take_user(&mut read(&mut turn.transaction, &tenant, &[id.to_string()]).await?.1)?;
            precondition.check(Some(user.to_json()))?;
            editor.set_secret(turn, id.into(), &new, "admin").await.map_err(unwritten)?;
            audit(&tenant, &Item { kind: Kind::Password, id: user.id }, Action::Change);
            Ok(())
        });
        Ok(reset.await?.0)
    }

    fn read_user(&self, tenant: &Tenant, body: &Value) -> Result<(User, Checked), Refusal> {
        let mut reader = Reader::new(self.modules.as_ref());
        Ok((reader.user(body, "", tenant).unwrap_or_default(), checked(reader)?))
    }

    /// The body's password, if it has one that was not given before.
    async fn new_password(&self, tenant: &str, id: &str, body: &Value) -> Result<NewPasswords, Refusal> {
        if body.get("password").or(body.get("password_hash")).is_none() {
            return Ok(NewPasswords::new());
        }
        let mut snapshot = self.database.snapshot().await?;
        let given = self.read_user(&read(&mut snapshot, tenant, &[]).await?.1, body)?.1.passwords;
        let sql = "SELECT user_id, imported FROM authz_passwords JOIN authz_users ON id = user_id WHERE id = $1";
        let digests = snapshot.rows(sql, &[id]).await?;
        drop(snapshot);
        let new = spawn_blocking(move || new_passwords(&given, digests, || ())).await;
        Ok(new.map_err(|error| outage("password hash", error))??)
    }
}

/// A tenant and some users as they are stored, and a copy of the tenant with those of them that are its own.
async fn read(transaction: &mut Transaction, tenant: &str, users: &[String]) -> Result<(Stored, Tenant), Refusal> {
    let mut stored = Stored::tenant(transaction, tenant).await?;
    stored.content.get(tenant).ok_or_else(|| not_found("tenant"))?;
    stored.add_users(transaction, users).await?;
    let copy = stored.content.get(tenant).cloned().unwrap_or_default();
    Ok((stored, copy))
}

/// Takes out the one user that was read.
fn take_user(tenant: &mut Tenant) -> Result<User, Refusal> {
    tenant.users.pop_first().map(|(_, user)| user).ok_or_else(|| not_found("user in this tenant"))
}
