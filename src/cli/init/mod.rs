//! `init`: the files of a new deployment.

mod provider;
mod rules;
mod templates;

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use serde_json::json;

use self::{
    rules::{ExampleRequest, ServiceRules},
    templates::{Answers, GITIGNORE, Tokens},
};
use super::{
    CommandOutput,
    deploy::Origin,
    keys::create,
    layout::flow,
    project::{CASES, DIRECTORY, ENV, FILTER, ISSUER},
    up::console::word,
};
use crate::token::{Algorithm, signing::generate};

/// Where `up` listens, unless it is told otherwise.
const GATEWAY: &str = "http://127.0.0.1:10000";
const FILES: [&str; 6] = [FILTER, ISSUER, DIRECTORY, CASES, ENV, ".gitignore"];

#[derive(Args)]
pub struct Arguments {
    /// The folder to write to
    dir: PathBuf,
    /// Your service's address, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL")]
    service: String,
    /// How many tokens a client sends
    #[arg(long, value_enum, default_value_t = Tokens::Two)]
    tokens: Tokens,
    /// Your identity provider's issuer [default: none, and the issuer signs users in]
    #[arg(long, value_name = "URL", requires = "audience")]
    provider: Option<String>,
    /// The `aud` of the access tokens
    #[arg(long, value_name = "NAME")]
    audience: Option<String>,
    /// The service's Swagger 2.0 or OpenAPI 3 document, for a rule for each operation
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
    /// A sample access token, for the claims' mapping and the first user; - is standard input
    #[arg(long, value_name = "FILE", requires = "provider")]
    token: Option<PathBuf>,
    /// The certificates of a private CA, in PEM
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<CommandOutput> {
    let dir = &arguments.dir;
    ensure_no_file_exists(dir)?;
    let answers = gather(arguments).await?;
    let rules = match &arguments.openapi {
        Some(openapi) => ServiceRules::for_operations(&answers, openapi)?,
        None => ServiceRules::placeholder(),
    };
    write_files(dir, &answers, &rules)?;
    let files = FILES.map(|it| dir.join(it).display().to_string());
    Ok(CommandOutput::text(
        next_steps(arguments, &answers, &rules.example),
        json!({"files": files, "claims": answers.sample.claims}),
    ))
}

fn ensure_no_file_exists(dir: &Path) -> anyhow::Result<()> {
    let taken = Vec::from_iter(FILES.into_iter().filter(|name| dir.join(name).symlink_metadata().is_ok()));
    ensure!(
        taken.is_empty(),
        "{} has {} already, and nothing is overwritten; choose another folder",
        dir.display(),
        taken.join(", ")
    );
    Ok(())
}

/// Checks the arguments, and reads the provider's discovery document and the sample token.
async fn gather(arguments: &Arguments) -> anyhow::Result<Answers> {
    Origin::alone(&arguments.service).map_err(|why| anyhow!("--service: {why}"))?;
    let audience = arguments.audience.clone().unwrap_or("erp-api".into());
    ensure!(!audience.trim().is_empty(), "--audience is blank");
    let ca = arguments
        .ca
        .as_ref()
        .map(|it| it.canonicalize().with_context(|| format!("cannot read {}", it.display())))
        .transpose()?;
    let provider = match &arguments.provider {
        Some(url) => Some(provider::discover(url, ca.as_deref()).await?),
        None => None,
    };
    let mut sample = match (&arguments.token, &provider) {
        (Some(file), Some(provider)) => provider::read_sample(file, &provider.issuer, &audience)?,
        _ => provider::Sample::default(),
    };
    if arguments.tokens == Tokens::One {
        // A mapped claim would add to the permissions that the directory gives.
        sample.claims.remove("permissions");
    }
    let ca = ca.map(|it| it.display().to_string());
    Ok(Answers { tokens: arguments.tokens, service: arguments.service.clone(), provider, audience, sample, ca })
}

fn write_files(dir: &Path, answers: &Answers, rules: &ServiceRules) -> anyhow::Result<()> {
    // With no provider, the issuer signs users in, so the sample user needs a password.
    let password = answers.provider.is_none().then(|| uuid::Uuid::new_v4().simple().to_string());
    let password_hash = password.as_ref().map(|it| bcrypt::hash(it, 10)).transpose()?;
    // In the order of `FILES`.
    let texts = [
        answers.filter(&rules.lines),
        answers.issuer(),
        answers.directory(password_hash.as_deref()),
        answers.cases(&rules.example.method, &rules.example.path),
        new_secrets(answers.tokens, password.as_deref())?,
        GITIGNORE.into(),
    ];
    std::fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    for (name, text) in FILES.into_iter().zip(texts) {
        create(&dir.join(name), &text, if name == ENV { 0o600 } else { 0o644 })?;
    }
    Ok(())
}

/// Returns the text of `.env`. `password` is the sample user's, if the issuer signs users in.
fn new_secrets(tokens: Tokens, password: Option<&str>) -> anyhow::Result<String> {
    let new_secret = |name: &str| anyhow::Ok(format!("{name}={}\n", generate(Algorithm::Hs256)?.trim_end()));
    let mut env =
        String::from("# Secrets for `erp-authz up`. Make new ones for production, with `erp-authz keygen`.\n");
    for name in ["ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET"] {
        env += &new_secret(name)?;
    }
    if tokens == Tokens::Two {
        env += &new_secret("ERP_SIGNING_KEY")?;
    }
    if let Some(password) = password {
        env += &new_secret("ERP_MASTER_KEY")?;
        env += &format!("ERP_DEV_PASSWORD={password}\n");
    }
    Ok(env)
}

fn next_steps(arguments: &Arguments, answers: &Answers, example: &ExampleRequest) -> String {
    let dir = &arguments.dir;
    let at = |name| word(&dir.join(name).to_string_lossy());
    let people = match (&answers.provider, &arguments.token) {
        (None, _) => {
            format!("clerk@example.com of the tenant acme can sign in, with ERP_DEV_PASSWORD from {}.", at(ENV))
        }
        (Some(_), None) => format!(
            "Put a user's `sub` in {}, in place of the sample's id. With --token, `init` does that.",
            at(DIRECTORY)
        ),
        (Some(_), Some(_)) => format!(
            "The token suggests `claims: {}`. Make sure that no user can edit those claims.\nIts user is in {}.",
            flow(&answers.sample.claims.clone().into()),
            at(DIRECTORY)
        ),
    };
    let folder = word(&dir.to_string_lossy());
    format!(
        "Wrote {} in {folder}.\n{people}\n\nNext, add modules and permissions to the rules in {}, and run:\n\n  \
         erp-authz up {folder}\n  erp-authz check --strict {folder}\n  erp-authz test {}{}",
        FILES.join(", "),
        at(FILTER),
        at(CASES),
        if answers.tokens == Tokens::One { first_call(answers, example) } else { String::new() }
    )
}

fn first_call(answers: &Answers, ExampleRequest { method, path }: &ExampleRequest) -> String {
    let token = match answers.provider {
        Some(_) => "an access token from your provider in TOKEN",
        None => "TOKEN from the login that it prints",
    };
    let method = if method == "GET" { String::new() } else { format!(" -X {}", word(method)) };
    format!(
        "\n\nWhile `up` runs, and with {token}:\n\n  curl -si{method} {} -H \"Authorization: Bearer $TOKEN\"",
        word(&format!("{GATEWAY}{path}"))
    )
}
