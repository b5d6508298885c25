//! What loads, but is risky or cannot be what was meant. Places start at the outer document.

use serde_json::Value;

use crate::{
    cli::{
        locate::{Located, inside, walk},
        secrets,
    },
    issuer::config::RedisEntry,
    policy::{Keys, Policy},
    settings::{self, ConfigError, Reveal, Secret, unknown},
    token::realm::split_template,
};

/// A key, the value that lets through what should be refused, and what then passes.
type Risk = (&'static str, &'static str, &'static str);

const PASSES_ON_CRASH: &str = "every request passes unchecked if the filter fails";
const OUR_RISKS: [Risk; 4] = [
    ("keep_unverified_branch", "true", "the service gets company and branch headers that nothing has checked"),
    ("mode", "shadow", "nothing is refused"),
    ("on_unavailable", "allow", "revoked tokens pass while the issuer is unreachable"),
    ("on_revoked", "advise", "revoked tokens pass"),
];
const HOST_RISKS: [Risk; 5] = [
    ("failure_policy", "FAIL_OPEN", PASSES_ON_CRASH),
    ("fail_open", "true", PASSES_ON_CRASH),
    ("failStrategy", "FAIL_OPEN", PASSES_ON_CRASH),
    ("failOpen", "true", PASSES_ON_CRASH),
    ("allow_on_headers_stop_iteration", "true", "a request can go on before it is decided"),
];

pub fn inline_secrets(found: &Located) -> Vec<ConfigError> {
    let public = |place: &str| place.ends_with("public_key") || place.rsplit('.').next() == Some("ca");
    let inline =
        secrets::all(&found.config).into_iter().filter(|(place, it)| matches!(it, Secret::Value(_)) && !public(place));
    let has_password = |url: &str| reqwest::Url::parse(url).is_ok_and(|url| url.password().is_some());
    let urls = walk(&found.config)
        .into_iter()
        .filter(|(place, it)| !place.ends_with(".value") && it.as_str().is_some_and(has_password));
    let places = inline.map(|(place, _)| place).chain(urls.map(|(place, _)| place));
    places
        .map(|place| {
            ConfigError::new(place, "whoever can read this file has the secret; use {env: NAME}").under(&found.place)
        })
        .collect()
}

pub fn of_filter(found: &Located, policy: &Policy) -> Vec<ConfigError> {
    let root = &found.resource.value;
    let mut own = fail_open(&found.config, &OUR_RISKS);
    own.extend(policy.warnings.iter().cloned());
    own.extend(optional_tokens(&found.config).chain(unreachable_rules(policy)).chain(dropped_claims(found)));
    let mut around = Vec::new();
    if let Some((place, plugin)) = &found.plugin {
        own.extend(missing_clusters(policy, root).into_iter().chain(unpassed_variables(found, plugin)));
        around.extend(fail_open(plugin, &HOST_RISKS).into_iter().map(|it| it.under(place)));
    }
    if policy.reads.peer {
        let untrusted = (
            "trust_chain_verification",
            "ACCEPT_UNTRUSTED",
            "anyone can make a certificate that `match.peers` accepts",
        );
        around.extend(fail_open(root, &[untrusted]).into_iter().map(|it| it.under(&found.resource.place)));
    }
    own.into_iter().map(|it| it.under(&found.place)).chain(around).collect()
}

/// Kubernetes drops a key whose value is null from these resources, and with it a demand that a claim be absent.
fn dropped_claims(found: &Located) -> Vec<ConfigError> {
    let is_pruned = ["WasmPlugin", "TrafficExtension", "EnvoyExtensionPolicy"].contains(&found.resource.kind());
    let rules = found.config.get("rules").and_then(Value::as_array).filter(|_| is_pruned).into_iter().flatten();
    let claims = rules.enumerate().filter_map(|(n, rule)| Some((n, rule.get("claims")?.as_object()?)));
    let absent = claims.flat_map(|(n, all)| all.iter().filter(|(_, it)| it.is_null()).map(move |(name, _)| (n, name)));
    let why = "`kubectl apply` drops a null, so a token that has this claim would pass; write [null]";
    absent.map(|(n, name)| ConfigError::new(format!("rules[{n}].claims.{name}"), why)).collect()
}

pub fn of_issuer(found: &Located, reveal: Reveal) -> Vec<ConfigError> {
    let is_dotnet = |pointer| {
        found.config.pointer(pointer).and_then(Value::as_str).is_some_and(|it| it.trim().eq_ignore_ascii_case("dotnet"))
    };
    let mismatched = is_dotnet("/redis/layout")
        && found.config.get("erp_token").is_some_and(Value::is_object)
        && !is_dotnet("/erp_token/format");
    let message = ".NET programs share this Redis, and their middleware throws on our ERP tokens without `erp_token.format: dotnet`";
    let redis = found.config.get("redis").and_then(|it| settings::read::<RedisEntry>(it).ok());
    let database =
        redis.and_then(|it| it.ignored_database(reveal)).map(|why| ConfigError::new("redis.sentinel.urls", why));
    let is_scoped =
        found.config.get("id_scope").and_then(Value::as_str).is_some_and(|it| it.trim().eq_ignore_ascii_case("tenant"));
    let entries = found.config.get("tokens").and_then(Value::as_object).into_iter().flatten().filter(|_| !is_scoped);
    let by_tenant = entries.filter(|(_, entry)| {
        let issuer = entry.get("issuer").and_then(Value::as_str).unwrap_or_default();
        split_template(issuer).is_some() || entry.get("tenant").is_some_and(|it| !it.is_null())
    });
    let shared = "realms may give the same id to different users and sessions, which then share limits and logouts; set `id_scope: tenant`";
    let realms = by_tenant.map(|(name, _)| ConfigError::new(format!("tokens.{name}"), shared));
    let all = mismatched.then(|| ConfigError::new("redis.layout", message)).into_iter().chain(database).chain(realms);
    all.map(|it| it.under(&found.place)).collect()
}

fn fail_open(settings: &Value, risks: &[Risk]) -> Vec<ConfigError> {
    let risk = |(place, value): (String, &Value)| {
        let text = value.as_str().map(str::trim).or(value.as_bool().filter(|on| *on).map(|_| "true"))?;
        let (.., effect) = risks
            .iter()
            .find(|(key, bad, _)| place.rsplit('.').next() == Some(key) && text.eq_ignore_ascii_case(bad))?;
        Some(ConfigError::new(place, format!("this fails open: {effect}")))
    };
    walk(settings).into_iter().filter_map(risk).collect()
}

fn optional_tokens(config: &Value) -> impl Iterator<Item = ConfigError> {
    let listed = walk(config).into_iter().filter(|(place, _)| place.ends_with("optional[0]"));
    listed.map(|(place, _)| {
        ConfigError::new(place, "this fails open: a caller who leaves the token out skips its checks")
    })
}

fn unreachable_rules(policy: &Policy) -> Vec<ConfigError> {
    let hidden = policy.rules.iter().filter_map(|rule| {
        let earlier = policy
            .rules
            .get(policy.matcher.first_covering(rule.pattern.as_ref()?))
            .filter(|it| it.index < rule.index)?;
        let message =
            format!("`{}` can never match: `{}` takes all its requests; put it first", rule.name, earlier.name);
        Some(ConfigError::new(format!("rules[{}].match", rule.index), message))
    });
    hidden.collect()
}

fn missing_clusters(policy: &Policy, root: &Value) -> Vec<ConfigError> {
    let mut used = vec![("issuer_service.cluster".to_owned(), &*policy.issuer.cluster)];
    for source in &policy.sources {
        if let Keys::Jwks { address, .. } = &source.keys {
            used.push((format!("tokens.{}.jwks.cluster", source.name), &address.cluster));
        }
    }
    let clusters = root.pointer("/static_resources/clusters").and_then(Value::as_array);
    let defined: Vec<_> = clusters.into_iter().flatten().filter_map(|it| it.get("name")?.as_str()).collect();
    let all_static = root.get("static_resources").is_some() && root.pointer("/dynamic_resources/cds_config").is_none();
    let istio = root.get("apiVersion").and_then(Value::as_str).is_some_and(|it| it.contains("istio.io"));
    let outbound = |name: &str| matches!(name.split('|').collect::<Vec<_>>()[..], ["outbound", port, _, host] if port.parse::<u16>().is_ok() && host.contains('.'));
    let error = |(place, name): (String, &str)| match () {
        () if all_static && !defined.contains(&name) => {
            Some(ConfigError::new(place, unknown("cluster", name, defined.iter().copied())))
        }
        () if istio && !outbound(name) => Some(ConfigError::new(
            place,
            "Istio has no such cluster; write outbound|PORT||SERVICE.NAMESPACE.svc.cluster.local",
        )),
        () => None,
    };
    used.into_iter().filter_map(error).collect()
}

/// A filter sees only the variables that its plugin lists.
fn unpassed_variables(found: &Located, plugin: &Value) -> Vec<ConfigError> {
    let lists = ["/vm_config/environment_variables", "/vmConfig/env", "/env"].map(|pointer| plugin.pointer(pointer));
    let listed: Vec<_> = lists.into_iter().flatten().flat_map(walk).collect();
    let passed =
        |name: &str| listed.iter().any(|(place, value)| *value == name || *place == inside("key_values", name));
    let error = |(place, secret)| match secret {
        Secret::Env(name) if !passed(&name) => Some(ConfigError::new(
            place,
            format!("the plugin's settings do not pass {name} to the filter, so it will not start"),
        )),
        _ => None,
    };
    secrets::all(&found.config).into_iter().filter_map(error).collect()
}
