//! `revoke`.

use std::{path::PathBuf, time::Duration};

use anyhow::{anyhow, bail};
use clap::Args;
use serde::Serialize;
use serde_json::{Value, json};

use super::CommandOutput;
use crate::{
    files,
    issuer::{
        Actor,
        outbound::{self, Outbound},
    },
    settings::Secret,
};

/// Longer than the issuer lets a request take.
const TIMEOUT: Duration = Duration::from_secs(12);

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    target: RevocationTarget,
    /// With --user or --tenant: also end identity tokens issued until now, which signs people out
    #[arg(long, conflicts_with_all = ["jti", "session", "device"])]
    identity: bool,
    /// With --jti, --session or --device: only the one from the provider or realm that has this `iss`
    #[arg(long, value_name = "ISS", conflicts_with_all = ["user", "tenant"])]
    provider: Option<String>,
    /// Who asks, for the audit log
    #[arg(long, value_name = "NAME", env = "ERP_ACTOR")]
    actor: Option<Actor>,
    /// The issuer's internal port
    #[arg(long, value_name = "URL", env = "ERP_ISSUER_URL", default_value = "http://127.0.0.1:8082")]
    issuer: String,
    /// The file that holds the admin secret [default: the variable ERP_ADMIN_SECRET]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

#[derive(Args, Serialize)]
#[group(required = true)]
struct RevocationTarget {
    /// The ERP and context tokens of a user, by id or email; with --identity, also by the provider's `sub`
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// The ERP and context tokens of a tenant, by id or subdomain; with --user, that user's in this tenant alone
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
    /// One token
    #[arg(long, value_name = "ID", conflicts_with_all = ["user", "tenant", "session", "device"])]
    jti: Option<String>,
    /// One login, and the tokens exchanged from it
    #[arg(long, value_name = "ID", conflicts_with_all = ["user", "tenant", "device"])]
    session: Option<String>,
    /// One device, and the tokens exchanged from it
    #[arg(long, value_name = "ID", conflicts_with_all = ["user", "tenant"])]
    device: Option<String>,
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<CommandOutput> {
    let secret = match &arguments.secret_file {
        Some(path) => Secret::Value(files::read_secret(path)?),
        None => Secret::Env("ERP_ADMIN_SECRET".into()),
    };
    let secret = secret.bearer(&Secret::without_files).map_err(anyhow::Error::msg)?;
    let url = outbound::parse_url(&arguments.issuer)
        .map_err(|why| anyhow!("--issuer: {why}"))?
        .join("/admin/v1/revocations")?;
    let mut body = serde_json::to_value(&arguments.target)?.as_object().cloned().unwrap_or_default();
    body.retain(|_, id| !id.is_null());
    body.extend(arguments.identity.then(|| ("identity".into(), true.into())));
    body.extend(arguments.provider.as_deref().map(|it| ("provider".into(), it.into())));

    let client = Outbound::load(None, &Secret::without_files).map_err(anyhow::Error::msg)?;
    let mut request = client.0.post(url).bearer_auth(secret).json(&body).timeout(TIMEOUT);
    if let Some(actor) = &arguments.actor {
        request = request.header(Actor::HEADER, actor.as_str().as_bytes());
    }
    let answer = request.send().await;
    let answer = answer.map_err(|error| {
        anyhow!("cannot reach the issuer, so nothing is known to be revoked: {}", outbound::describe(error))
    })?;
    let status = answer.status();
    if status != 204 {
        let problem: Value =
            serde_json::from_slice(&outbound::read_body(answer).await.unwrap_or_default()).unwrap_or_default();
        bail!(
            "the issuer answered {status}: {}",
            problem.get("detail").and_then(Value::as_str).unwrap_or("is this its internal port?")
        );
    }
    let Some(warning) = answer.headers().get("x-authz-warning").and_then(|it| it.to_str().ok()) else {
        return Ok(CommandOutput::text("revoked".into(), json!({"revoked": body})));
    };
    eprintln!("warning: {warning}");
    Ok(CommandOutput::text("revoked".into(), json!({"revoked": body, "warning": warning})))
}
