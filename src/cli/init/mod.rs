//! `init`: the files of a new deployment.

mod provider;
mod templates;

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use serde_json::{Value, json};

use self::templates::{Answers, BRANCH, COMPANY, GITIGNORE, PARAMS};
use super::{
    Report, coverage,
    deploy::Origin,
    keys::create,
    layout::flow,
    project::{DIRECTORY, ENV, FILTER, ISSUER},
    up::console::word,
};
use crate::{
    files::Document,
    token::{Algorithm, signing::generate},
};

const CASES: &str = "cases.yaml";
const FILES: [&str; 6] = [FILTER, ISSUER, DIRECTORY, CASES, ENV, ".gitignore"];

#[derive(Args)]
pub struct Arguments {
    /// The folder to write to
    dir: PathBuf,
    /// Your service's address, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL")]
    service: String,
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

pub async fn run(arguments: &Arguments) -> anyhow::Result<Report> {
    let dir = &arguments.dir;
    let taken = Vec::from_iter(FILES.into_iter().filter(|name| dir.join(name).symlink_metadata().is_ok()));
    ensure!(
        taken.is_empty(),
        "{} has {} already, and nothing is overwritten; choose another folder",
        dir.display(),
        taken.join(", ")
    );
    let answers = gather(arguments).await?;
    let (rules, method, path) = match &arguments.openapi {
        Some(openapi) => draft(&answers, openapi)?,
        None => ("  - {name: api, match: {prefix: /api}}\n".into(), "GET".into(), "/api/invoices".into()),
    };
    let mut env =
        String::from("# Secrets for `erp-authz up`. Make new ones for production, with `erp-authz keygen`.\n");
    let password = answers.provider.is_none().then(|| uuid::Uuid::new_v4().simple().to_string());
    let for_logins = password.as_ref().map(|_| "ERP_MASTER_KEY");
    for name in ["ERP_INTERNAL_SECRET", "ERP_ADMIN_SECRET", "ERP_SIGNING_KEY"].into_iter().chain(for_logins) {
        env += &format!("{name}={}\n", generate(Algorithm::Hs256)?.trim_end());
    }
    env.extend(password.iter().map(|it| format!("ERP_DEV_PASSWORD={it}\n")));
    let hash = password.map(|it| bcrypt::hash(it, 10)).transpose()?;
    let texts = [
        answers.filter(&rules),
        answers.issuer(),
        answers.directory(hash.as_deref()),
        answers.cases(&method, &path),
        env,
        GITIGNORE.into(),
    ];
    std::fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    for (name, text) in FILES.into_iter().zip(texts) {
        create(&dir.join(name), &text, if name == ENV { 0o600 } else { 0o644 })?;
    }

    let at = |name| word(&dir.join(name).to_string_lossy());
    let people = match (&answers.provider, &arguments.token) {
        (None, _) => {
            format!("clerk@example.com of the tenant acme can sign in, with ERP_DEV_PASSWORD from {}.", at(ENV))
        }
        (_, None) => format!(
            "Put a user's `sub` in {}, in place of the sample's id. With --token, `init` does that.",
            at(DIRECTORY)
        ),
        _ => format!(
            "The token suggests `claims: {}`. Make sure that no user can edit those claims.\nIts user is in {}.",
            flow(&answers.sample.claims.clone().into()),
            at(DIRECTORY)
        ),
    };
    let folder = word(&dir.to_string_lossy());
    let text = format!(
        "Wrote {} in {folder}.\n{people}\n\nNext, add modules and permissions to the rules in {}, and run:\n\n  \
         erp-authz up {folder}\n  erp-authz check --strict {folder}\n  erp-authz test {}",
        FILES.join(", "),
        at(FILTER),
        at(CASES)
    );
    Ok(Report::text(
        text,
        json!({"files": FILES.map(|it| dir.join(it).display().to_string()), "claims": answers.sample.claims}),
    ))
}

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
    let sample = arguments
        .token
        .as_ref()
        .zip(provider.as_ref())
        .map(|(file, it)| provider::read_sample(file, &it.issuer, &audience));
    let (sample, ca) = (sample.transpose()?.unwrap_or_default(), ca.map(|it| it.display().to_string()));
    Ok(Answers { service: arguments.service.clone(), provider, audience, sample, ca })
}

/// The lines of a rule for each operation, and the method and path of a request to one of them.
fn draft(answers: &Answers, openapi: &Path) -> anyhow::Result<(String, String, String)> {
    let start = Document::parse(Path::new(FILTER), answers.filter("")).map_err(|it| anyhow!(it.message))?;
    let drafted = coverage::draft(&start, openapi)?;
    let rules = drafted.json.get("rules").and_then(Value::as_array).cloned().unwrap_or_default();
    let remarks = drafted.lines.iter().skip(drafted.lines.len().saturating_sub(rules.len()));
    let remarks = remarks.map(|line| line.rsplit_once("} #").map(|(_, it)| format!(" #{it}")).unwrap_or_default());
    let (mut lines, mut sample) = (String::new(), None);
    for (mut rule, remark) in rules.into_iter().zip(remarks) {
        // Only the rules for the issuer's paths have a `require`. The issuer's own name no method, and are written already.
        if rule.get("require").is_some() {
            if let Some(operation) = rule.get("match").filter(|it| it.get("methods").is_some()) {
                lines += &format!("  # {} goes to the issuer: see `deploy.service_paths`.\n", flow(operation));
            }
            continue;
        }
        sample = sample.or_else(|| request_to(&rule, answers));
        for key in ["path_params", "query_params"] {
            let is_covered = |(name, bound): (&String, &Value)| PARAMS.iter().any(|it| name == it.0 && bound == it.1);
            if rule.get(key).and_then(Value::as_object).is_some_and(|it| it.iter().all(is_covered)) {
                rule.as_object_mut().map(|it| it.remove(key));
            }
        }
        lines += &format!("  - {}{remark}\n", flow(&rule));
    }
    let (method, path) =
        sample.with_context(|| format!("{} has no operation outside the issuer's paths", openapi.display()))?;
    Ok((lines, method, path))
}

fn request_to(rule: &Value, answers: &Answers) -> Option<(String, String)> {
    let mut path = rule.pointer("/match/path")?.as_str()?.replace('*', "1");
    while let Some((before, rest)) = path.split_once('{') {
        let (name, after) = rest.split_once('}')?;
        let own = rule.get("path_params").and_then(|it| it.get(name)?.as_str());
        let id = match own
            .or(PARAMS.iter().find(|it| it.0.eq_ignore_ascii_case(&name.replace(['_', '-'], ""))).map(|it| it.1))
        {
            Some("company") => COMPANY,
            Some("branch") => BRANCH,
            Some("tenant") => answers.tenant(),
            Some("user") => answers.user(),
            _ => "1",
        };
        path = format!("{before}{}{after}", String::from_iter(form_urlencoded::byte_serialize(id.as_bytes())));
    }
    Some((rule.pointer("/match/methods/0")?.as_str()?.into(), path))
}
