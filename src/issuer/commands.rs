//! The `erp-issuer` command line.

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, anyhow};
use clap::{Args, Parser, Subcommand};
use tracing_subscriber::EnvFilter;

use super::{
    Issuer,
    directory::{self, Database},
    http,
    login::{password, totp},
    store::{Revocation, Topic},
    unix_now,
};
use crate::{
    files::{Document, read_secret},
    settings::Span,
    token::{Algorithm, Id, VerifyingKey, signing},
};

/// Issues and revokes ERP tokens, and tells erp-authz filters which are still good.
#[derive(Parser)]
#[command(name = "erp-issuer", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve until SIGTERM or SIGINT
    Serve(Config),
    /// Replace the directory with a file's, and revoke the tokens of users whose grants changed
    Import {
        #[command(flatten)]
        config: Config,
        /// The whole directory, as YAML or JSON
        directory: PathBuf,
    },
    /// Set a local account's password from standard input, and end its logins and API keys
    SetPassword(Account),
    /// Give a local account a second factor, print its otpauth:// address, and end its logins and API keys
    SetTotp {
        #[command(flatten)]
        account: Account,
        /// Take the second factor away instead
        #[arg(long)]
        remove: bool,
    },
    /// Give a tenant a new signing key
    RotateTenantKey {
        #[command(flatten)]
        config: Config,
        /// The tenant's id or subdomain
        #[arg(long)]
        tenant: String,
        /// Take the key from this file, in place of a random one
        #[arg(long, value_name = "FILE")]
        import: Option<PathBuf>,
        /// How long the old keys still verify [default: login.expiry]
        #[arg(long, value_name = "DURATION")]
        overlap: Option<Span>,
    },
}

#[derive(Args)]
struct Config {
    /// The issuer's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

#[derive(Args)]
struct Account {
    #[command(flatten)]
    config: Config,
    /// The tenant's id or subdomain
    #[arg(long)]
    tenant: String,
    /// The account's email, in any case
    #[arg(long)]
    email: String,
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("warn,erp_authz=info,audit=info"));
    tracing_subscriber::fmt()
        .json()
        .flatten_event(true)
        .with_span_list(false)
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .init();
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| runtime.block_on(run(command)));
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // Some libraries' errors quote their own causes.
    let mut causes: Vec<_> = error.chain().map(ToString::to_string).collect();
    causes.dedup_by(|cause, outer| outer.ends_with(&*cause));
    eprintln!("erp-issuer: {}", causes.join(": "));
    ExitCode::FAILURE
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve(config) => http::serve(config.load()?).await,
        Command::Import { config, directory } => {
            let issuer = config.load()?;
            directory::import::run(&issuer, own_tables(&issuer)?, &Document::read(&directory)?).await
        }
        Command::SetPassword(account) => {
            let (issuer, user) = account.find().await?;
            let new = match std::io::stdin().is_terminal() {
                true => rpassword::prompt_password("New password: ")?,
                false => read_secret(Path::new("-"))?,
            };
            password::check_new(&new).map_err(|why| anyhow!(why))?;
            own_tables(&issuer)?.set_password(&user, &password::hash(&new)?).await?;
            end_logins(&issuer, user, "set_password").await
        }
        Command::SetTotp { account, remove } => {
            let (issuer, user) = account.find().await?;
            let new = (!remove).then(|| totp::generate(&account.email)).transpose()?;
            own_tables(&issuer)?.set_totp(&user, new.as_ref().map(|(secret, _)| secret.as_str())).await?;
            new.iter().for_each(|(_, address)| println!("{address}"));
            end_logins(&issuer, user, "set_totp").await
        }
        Command::RotateTenantKey { config, tenant, import, overlap } => {
            let issuer = config.load()?;
            let login =
                issuer.login.as_ref().filter(|it| it.per_tenant_keys).context("`login.per_tenant_keys` is not set")?;
            let tenant = find_tenant(&login.database, &tenant).await?;
            let secret = import.map_or_else(|| Ok(signing::generate(Algorithm::Hs512)?), |file| read_secret(&file))?;
            VerifyingKey::from_secret(Algorithm::Hs512, None, &secret).map_err(|why| anyhow!(why))?;
            let shared =
                login.database.tenant_keys().await?.iter().any(|key| key.secret == secret && key.tenant != tenant);
            anyhow::ensure!(!shared, "another tenant has this key");
            let overlap = overlap.map_or(login.signer.expiry, |span| span.0.as_secs());
            login.database.add_tenant_key(&tenant, &secret, Some(unix_now() + overlap)).await?;
            let told = issuer.store.revoke(&[Revocation::Of(Topic::tenants())]).await;
            told.context("the key is stored, but running issuers were not told; they will find it within 5s")?;
            println!("tenant {tenant} has a new key; its old keys verify for {overlap}s more");
            Ok(())
        }
    }
}

impl Config {
    fn load(&self) -> anyhow::Result<Issuer> {
        Issuer::from_file(&Document::read(&self.config)?)
    }
}

impl Account {
    async fn find(&self) -> anyhow::Result<(Issuer, Id)> {
        let issuer = self.config.load()?;
        let database = own_tables(&issuer)?;
        let user = database.user_by_email(&find_tenant(database, &self.tenant).await?, &self.email).await?;
        Ok((issuer, user.context("the tenant has no user with this email")?))
    }
}

fn own_tables(issuer: &Issuer) -> anyhow::Result<&Database> {
    issuer
        .directory
        .as_ref()
        .and_then(|it| it.own())
        .context("this needs a `directory` that is a database with no `queries`")
}

async fn find_tenant(database: &Database, named: &str) -> anyhow::Result<Id> {
    database.upgrade().await?;
    let mut tenants = database.tenants().await?.into_iter();
    let found =
        tenants.find(|(id, subdomain, _)| Id::new(named).as_ref() == Some(id) || subdomain.eq_ignore_ascii_case(named));
    found.map(|(id, ..)| id).context("no tenant has this id or subdomain")
}

async fn end_logins(issuer: &Issuer, user: Id, by: &'static str) -> anyhow::Result<()> {
    let ended = issuer
        .revoke(Revocation::User { id: user.clone(), identity: true })
        .await
        .map_err(|refusal| anyhow!("{}", refusal.detail));
    ended.context("the change is stored, but the user's logins have not been ended; run the command again")?;
    issuer.metrics.revoked("user", &user, true, by);
    Ok(())
}
