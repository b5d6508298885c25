//! What an identity provider's discovery document and a sample token say.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde_json::{Map, Value, json};

use crate::{
    cli::locate::walk,
    files,
    issuer::outbound::{self, Outbound, parse_url},
    settings::Secret,
    token::{Jws, bearer},
};

const DISCOVERY: &str = "/.well-known/openid-configuration";
/// Claims by their last part, without `_` and in lower case, the likeliest first.
const USER_CLAIMS: [&str; 4] = ["erpid", "userid", "oid", "sub"];
const TENANT_CLAIMS: [&str; 8] =
    ["tenant", "tenantid", "tenantguid", "subdomainid", "orgid", "organizationid", "tid", "org"];
const ROLE_CLAIMS: [&str; 5] = ["roles", "realm_access.roles", "role", "groups", "cognito:groups"];
const PERMISSION_CLAIMS: [&str; 3] = ["permissions", "scp", "scope"];

pub struct DiscoveredProvider {
    pub issuer: String,
    pub jwks_uri: String,
}

pub async fn discover(url: &str, ca: Option<&Path>) -> anyhow::Result<DiscoveredProvider> {
    let base = url.trim_end_matches(DISCOVERY).trim_end_matches('/');
    let address = parse_url(&format!("{base}{DISCOVERY}")).map_err(|why| anyhow!("--provider: {why}"))?;
    let ca = ca.map(files::read_text).transpose()?.map(Secret::Value);
    let client = Outbound::load(ca.as_ref(), &Secret::without_files).map_err(|why| anyhow!("--ca: {why}"))?;
    let body = outbound::fetch(client.0.get(address.clone())).await.map_err(|why| {
        anyhow!("cannot read {address}: {why}; --provider is the `iss` of your tokens, and a private CA needs --ca")
    })?;
    let document: Value = serde_json::from_slice(&body).unwrap_or_default();
    let text = |key: &str| document.get(key).and_then(Value::as_str).with_context(|| format!("{address} has no {key}"));
    let (issuer, jwks_uri) = (text("issuer")?, text("jwks_uri")?);
    ensure!(issuer.trim_end_matches('/') == base, "{address} is for the issuer {issuer:?}; give that as --provider");
    let keys = parse_url(jwks_uri).map_err(|why| anyhow!("the jwks_uri of {address}: {why}"))?;
    ensure!(address.scheme() == "http" || keys.scheme() == "https", "the jwks_uri of {address} is not https");
    Ok(DiscoveredProvider { issuer: issuer.into(), jwks_uri: jwks_uri.into() })
}

/// What a sample token suggests.
#[derive(Default)]
pub struct Sample {
    pub claims: Map<String, Value>,
    pub user: Option<String>,
    pub tenant: Option<String>,
}

pub fn read_sample(file: &Path, issuer: &str, audience: &str) -> anyhow::Result<Sample> {
    let text = files::read_text(file)?;
    let token = str::from_utf8(bearer(text.trim().as_bytes()).unwrap_or(text.trim().as_bytes()))?;
    let claims = Value::from(Jws::parse(token).map_err(|why| anyhow!("cannot read the token: {why}"))?.unverified);
    let [iss, aud] = ["iss", "aud"].map(|key| claims.get(key).unwrap_or(&Value::Null));
    ensure!(iss == issuer, "the token's iss is {iss}, and the provider's is {issuer:?}");
    let is_ours = aud == audience || aud.as_array().is_some_and(|it| it.contains(&json!(audience)));
    ensure!(is_ours, "the token's aud is {aud}, and --audience is {audience:?}");

    let all = walk(&claims);
    let id = |names: &[&str]| {
        let tail =
            |place: &str| place.rsplit(['.', '/', ':']).next().unwrap_or_default().replace('_', "").to_lowercase();
        let named = names.iter().flat_map(|name| all.iter().filter(move |(place, _)| tail(place) == *name));
        // A claim of the token's own comes before one of the same name in `act`, say.
        let named = named
            .filter(|(place, _)| !place.contains('[') && !place.starts_with("act.") && !place.starts_with("may_act."));
        named.filter_map(|(place, value)| Some((place.clone(), one_id(value)?))).next()
    };
    let list =
        |names: &[&str]| names.iter().find(|name| all.iter().any(|(place, _)| place == *name)).map(|it| it.to_string());
    let ((user_claim, user), (tenant_claim, tenant)) = (id(&USER_CLAIMS).unzip(), id(&TENANT_CLAIMS).unzip());
    let mapped = [
        ("user", user_claim),
        ("tenant", tenant_claim),
        ("roles", list(&ROLE_CLAIMS)),
        ("permissions", list(&PERMISSION_CLAIMS)),
    ];
    let claims = mapped.into_iter().filter_map(|(field, claim)| Some((field.into(), claim?.into()))).collect();
    Ok(Sample { claims, user, tenant })
}

fn one_id(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()).filter(|it| !it.is_empty()),
        Value::Number(number) => Some(number.to_string()),
        Value::Array(items) if items.len() == 1 => items.first().and_then(one_id),
        _ => None,
    }
}
