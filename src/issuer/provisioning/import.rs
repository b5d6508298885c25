//! Makes the directory equal to a file's.

use std::{
    collections::HashMap,
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow};
use clap::Args;

use super::{
    Editor,
    change::{Action, Change, Item, Kind},
    content::Content,
    reader::Checked,
    stored::Stored,
    turn::count_of_changes,
    write::new_passwords,
};
use crate::{
    files::Document,
    issuer::{
        config::IdScope,
        directory::row_keys::{row_key, stored_scope},
        store::{List, Scope},
    },
};

#[derive(Args)]
pub struct ImportOptions {
    /// Write nothing, and print what would be added, changed, removed and revoked
    #[arg(long)]
    pub dry_run: bool,
    /// Write nothing if more than this many users would be removed
    #[arg(long, value_name = "N")]
    max_removals: Option<usize>,
}

impl ImportOptions {
    fn check_removals(&self, change: &Change) -> anyhow::Result<()> {
        let (removals, limit) = (count_users(change, Action::Remove), self.max_removals.unwrap_or(usize::MAX));
        anyhow::ensure!(
            removals <= limit,
            "{removals} users would be removed, and --max-removals is {limit}; nothing was written. \
             Check that the file is whole: --dry-run lists them"
        );
        Ok(())
    }
}

fn count_users(change: &Change, action: Action) -> usize {
    change.items(action).filter(|it| it.kind == Kind::User).count()
}

/// Tells standard error how far an import is: each second, and at the end.
fn progress(what: &'static str, total: usize) -> impl FnMut(usize) {
    let (mut done, mut told) = (0, Instant::now());
    move |count| {
        done += count;
        if done == total || told.elapsed() >= Duration::from_secs(1) {
            eprintln!("{done} of {total} {what}");
            told = Instant::now();
        }
    }
}

/// The directory as it was at one instant.
#[derive(Default)]
struct Before {
    changes: u64,
    stored: Stored,
    /// By the key of the user's row.
    password_digests: HashMap<String, String>,
    id_scope: IdScope,
    has_logins: bool,
}

impl Editor {
    pub async fn import(&self, file: &Document, options: &ImportOptions) -> anyhow::Result<()> {
        let ((content, checked), id_scope) = (self.read_file(file)?, self.id_scope);
        if !options.dry_run && self.id_scope == IdScope::Tenant && self.database.schema_version().await? > 0 {
            // First, or a password that is stored for one tenant's user would be taken for another's of the same id.
            self.database.migrate().await?;
            self.adopt_id_scope().await?;
        }
        // All the slow work is done before the turn is taken, since on SQLite a turn holds up every other writer.
        let before = self.read_directory().await.context("cannot read the directory; nothing was changed")?;
        let mut checked_some = progress("passwords checked", checked.passwords.len());
        let digest = |(tenant, id): &(String, String)| {
            before.password_digests.get(&row_key(before.id_scope, tenant, id)).cloned()
        };
        let passwords = new_passwords(&checked.passwords, digest, || checked_some(1))?;
        let mut change = Change::between(before.stored, &content, &passwords, before.has_logins, id_scope);
        if options.dry_run {
            print_plan(&change);
            return options.check_removals(&change);
        }
        options.check_removals(&change)?;
        self.database.migrate().await?;

        let (tenants, users) = (content.len(), content.values().map(|it| it.users.len()).sum::<usize>());
        let written = async {
            let mut turn = self.take_turn(None, super::COMMAND_WAIT).await?;
            if turn.changes != before.changes {
                // Another change came in between.
                let (stored, has_logins) = (Stored::everything(&mut turn.transaction).await?, turn.has_logins);
                change =
                    turn.during(move || Change::between(stored, &content, &passwords, has_logins, id_scope)).await?;
                options.check_removals(&change)?;
            }
            let mut wrote_some = progress("rows written", change.removed.count() + change.added.count());
            wrote_some(0);
            anyhow::Ok(turn.commit(&change, "import", wrote_some).await?)
        };
        written.await.context("cannot write the directory; nothing was changed")?;
        change.items(Action::Remove).for_each(|item| eprintln!("removed {item}"));

        let sent = self.outbox.drain(None).await.and_then(|sent| sent.receipt.check().map(|()| sent.users));
        let revoked = sent.map_err(|refusal| anyhow!("{}", refusal.detail)).context(
            "the directory is imported, but changed users' tokens are not yet revoked; run the import again",
        )?;
        // Issuers read the tenants again within seconds anyway, so a first import needs no Redis.
        if !change.withdraws_subdomain
            && let Err(cause) = self.store.announce(List::Tenants).await
        {
            eprintln!("note: running issuers were not told of the import: {cause}");
        }
        let revoked = revoked.max(change.revoked_users.len());
        println!("imported {tenants} tenants and {users} users; revoked the tokens of {revoked} users");
        Ok(())
    }

    fn read_file(&self, file: &Document) -> anyhow::Result<(Content, Checked)> {
        let mut reader = self.reader();
        let content = reader.directory(file.only()?);
        let checked = reader.finish().map_err(|faults| {
            let (count, word) = (faults.len(), if faults.len() == 1 { "fault" } else { "faults" });
            anyhow!("{}\n{count} {word}; nothing was written", file.blame(0, faults))
        })?;
        if !checked.warnings.is_empty() {
            file.blame(0, checked.warnings.clone()).to_string().lines().for_each(|line| eprintln!("warning: {line}"));
        }
        Ok((content, checked))
    }

    async fn read_directory(&self) -> anyhow::Result<Before> {
        let (version, mut before) = (self.database.schema_version().await?, Before::default());
        if version >= 1 {
            let mut snapshot = self.database.snapshot().await?;
            before.changes = count_of_changes(&mut snapshot).await?;
            before.stored = Stored::everything(&mut snapshot).await?;
            if version >= 2 {
                let digests = snapshot.rows::<2>("SELECT user_id, imported FROM authz_passwords", &[]).await?;
                before.password_digests = digests.into_iter().map(Into::into).collect();
                before.id_scope = stored_scope(&mut snapshot).await?;
                before.has_logins = self.has_logins(&mut snapshot).await?;
            }
        }
        Ok(before)
    }
}

fn print_plan(change: &Change) {
    let mut lines: Vec<_> = change.summary.iter().map(|(item, action)| format!("{action} {item}")).collect();
    lines.extend(change.revoked_users.iter().map(|((tenant, id), (scope, _))| {
        let lost = if *scope == Scope::Grants { "tokens" } else { "tokens and logins" };
        format!("revoke the {lost} of {}", Item { kind: Kind::User, id: change.name(tenant, id) })
    }));
    let [added, changed, removed] = [Action::Add, Action::Change, Action::Remove].map(|it| count_users(change, it));
    lines.push(format!(
        "would add {added} users, change {changed}, remove {removed} and revoke the tokens of {}; nothing was written",
        change.revoked_users.len()
    ));
    // A reader that has gone, as `head` does, is no error.
    drop(writeln!(std::io::stdout(), "{}", lines.join("\n")));
}
