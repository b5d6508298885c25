//! `keygen`, `token sign` and `token inspect`.

use std::{
    fs::OpenOptions,
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use serde_json::{Value, json};

use super::CommandOutput;
use crate::{
    files::{self, Document},
    issuer::{rfc3339, unix_now},
    settings::{Secret, Span},
    token::{
        Algorithm, Jws, TokenType, Tolerance, VerifyingKey, bearer, jwks,
        signing::{SigningKey, generate, verify_rsa},
    },
};

#[derive(Args)]
pub struct Keygen {
    /// HS256, HS384 or HS512 for a secret; RS256 to RS512, PS256 to PS512, ES256 to ES512 or EdDSA for a private key
    #[arg(long, default_value = "HS256")]
    alg: Algorithm,
    /// Write it to this new file, which only you can read
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write the public half to this new file, as a JWKS
    #[arg(long, value_name = "FILE")]
    jwks: Option<PathBuf>,
}

pub fn keygen(Keygen { alg, out, jwks }: &Keygen) -> anyhow::Result<CommandOutput> {
    let text = generate(*alg)?;
    let jwk = SigningKey::load(*alg, None, &text).map_err(anyhow::Error::msg)?.jwk;
    ensure!(jwks.is_none() || jwk.is_some(), "a shared secret has no public half; choose another --alg");
    for path in [out, jwks].into_iter().flatten() {
        ensure!(!path.exists(), "{} exists, and a key is never overwritten", path.display());
    }
    if let Some(path) = jwks {
        create(path, &format!("{:#}", json!({"keys": [jwk]})), 0o644)?;
    }
    let Some(path) = out else {
        return Ok(CommandOutput::text(text.clone(), json!({"alg": alg.as_str(), "key": text, "jwk": jwk})));
    };
    create(path, &text, 0o600)?;
    Ok(CommandOutput::text(
        format!("wrote a key for {alg} to {}", path.display()),
        json!({"alg": alg.as_str(), "file": path, "jwk": jwk}),
    ))
}

pub fn create(path: &Path, text: &str, mode: u32) -> anyhow::Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| writeln!(file, "{}", text.trim_end()))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// A key never goes on the command line, where other users could read it.
#[derive(Args)]
#[group(multiple = false)]
struct KeyArgument {
    /// The file that holds the key
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The environment variable that holds the key
    #[arg(long, value_name = "NAME")]
    key_env: Option<String>,
}

impl KeyArgument {
    fn text(&self) -> anyhow::Result<Option<String>> {
        let from_env =
            |name: &String| Secret::Env(name.clone()).text(&Secret::without_files).map_err(anyhow::Error::msg);
        self.key.as_deref().map(files::read_secret).or(self.key_env.as_ref().map(from_env)).transpose()
    }
}

#[derive(Args)]
pub struct Sign {
    /// The algorithm
    #[arg(long, default_value = "HS256")]
    alg: Algorithm,
    #[command(flatten)]
    key: KeyArgument,
    /// The key's name [default: none for a secret, the thumbprint for a private key]
    #[arg(long)]
    kid: Option<String>,
    /// Sets `exp` where the claims have none
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    expires_in: Span,
    /// The claims, as YAML or JSON; - is standard input. A list gives one token a line
    claims: PathBuf,
}

pub fn sign(arguments: &Sign) -> anyhow::Result<CommandOutput> {
    let text = arguments.key.text()?.context("give --key or --key-env")?;
    let key = SigningKey::load(arguments.alg, arguments.kid.clone(), &text).map_err(anyhow::Error::msg)?;
    let file = Document::read(&arguments.claims)?;
    let all = file.only()?;
    let sign = |claims: &Value| {
        let mut claims = claims.as_object().context("the claims must be a map, or a list of maps")?.clone();
        claims.entry("exp").or_insert((unix_now() + arguments.expires_in.0.as_secs()).into());
        Ok(key.sign(&claims)?)
    };
    let lines = all
        .as_array()
        .map_or(std::slice::from_ref(all), Vec::as_slice)
        .iter()
        .map(sign)
        .collect::<anyhow::Result<Vec<_>>>()?;
    Ok(CommandOutput { good: true, json: json!({"tokens": lines}), lines })
}

#[derive(Args)]
pub struct Inspect {
    /// The token; - is standard input
    #[arg(default_value = "-")]
    token: String,
    /// The algorithm of the key, unless that is a JWKS
    #[arg(long, default_value = "HS256")]
    alg: Algorithm,
    #[command(flatten)]
    key: KeyArgument,
}

pub fn inspect(arguments: &Inspect) -> anyhow::Result<CommandOutput> {
    let given = if arguments.token == "-" { files::read_text(Path::new("-"))? } else { arguments.token.clone() };
    let token = str::from_utf8(bearer(given.trim().as_bytes()).unwrap_or(given.trim().as_bytes()))?;
    let jws = Jws::parse(token).map_err(|why| anyhow!("cannot read the token: {why}"))?;
    let keys = arguments.key.text()?.map(|text| verifying_keys(arguments.alg, &text)).transpose()?;
    let signed = keys.map(|keys| jws.signed_by(&keys, Some(verify_rsa)).map(drop));
    let signature = match &signed {
        None => "not checked; give --key".into(),
        Some(Ok(())) => "valid".into(),
        Some(Err(why)) => format!("invalid: {why}"),
    };
    let exp = jws.unverified.get("exp").and_then(Value::as_f64).map(|it| it as u64);
    let (expires_at, expired) = (exp.map(rfc3339), exp.is_some_and(|at| at <= unix_now()));
    let kind = format!("{:?}", TokenType::of(&jws.unverified, Tolerance { numeric_ver: true, at_hash: false }).0)
        .to_lowercase();
    let (header, claims) = (Value::from(jws.header), Value::from(jws.unverified));
    let lines = vec![
        format!("kind       {kind}"),
        format!("size       {} bytes", token.len()),
        format!(
            "{}    {}",
            if expired { "expired" } else { "expires" },
            expires_at.as_deref().unwrap_or("never, so it is refused")
        ),
        format!("signature  {signature}"),
        format!("header     {header}"),
        format!("claims     {claims:#}"),
    ];
    let valid = signed.map(|it| it.is_ok());
    let json = json!({
        "kind": kind, "size": token.len(), "expires_at": expires_at, "expired": expired,
        "signature_valid": valid, "header": header, "claims": claims,
    });
    Ok(CommandOutput { good: exp.is_some() && !expired && valid != Some(false), lines, json })
}

fn verifying_keys(alg: Algorithm, text: &str) -> anyhow::Result<Vec<VerifyingKey>> {
    let one = || {
        if alg.is_hmac() {
            VerifyingKey::from_secret(alg, None, text).map(|key| vec![key])
        } else {
            VerifyingKey::from_public_text(alg, None, text).map(|found| found.keys)
        }
    };
    jwks::parse(text.as_bytes()).map(|jwks| jwks.keys).or_else(|_| one()).map_err(anyhow::Error::msg)
}
