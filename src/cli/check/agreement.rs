//! Holds the filter's token entries against the issuer's. Places are in the filter's configuration.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::{cli::layout::flow, settings::ConfigError};

/// A severity, and what it is about.
type Remark = (&'static str, ConfigError);

/// What both must read alike, each with its default.
const SHARED: [(&str, &str); 10] = [
    ("issuer", ""),
    ("audiences", ""),
    ("clients", ""),
    ("tenant", ""),
    ("tenant_by", "id"),
    ("claims.user", "sub"),
    ("claims.tenant", "tenant"),
    ("claims.session", "sid"),
    ("claims.device", "device_id"),
    ("claims.token_id", "jti"),
];

fn at<'a>(value: &'a Value, place: &str) -> &'a Value {
    place.split('.').try_fold(value, |value, step| value.get(step)).unwrap_or(&Value::Null)
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// One value, or each of a list.
fn each(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().filter(|it| !it.is_null())
}

fn is_kind(entry: &Value, kind: &str) -> bool {
    at(entry, "kind").as_str().is_some_and(|it| it.trim().eq_ignore_ascii_case(kind))
}

fn differs(place: String, ours: &Value, its_place: &str, its: &Value) -> ConfigError {
    let show = |it: &Value| if it.is_null() { "not set".into() } else { flow(it) };
    ConfigError::new(place, format!("this is {}, and the issuer's {its_place} is {}", show(ours), show(its)))
}

pub fn check(filter: &Value, issuer: &Value) -> Vec<Remark> {
    let mut remarks = Vec::new();
    let entries = || members(at(filter, "tokens"));
    let login = at(issuer, "login.issuer").as_str();
    for (name, entry) in entries().filter(|(_, it)| is_kind(it, "identity")) {
        let iss = at(entry, "issuer");
        let theirs = || members(at(issuer, "tokens"));
        let alike = theirs().filter(|(its, it)| *its == name || at(it, "issuer") == iss);
        let closest = alike.map(|(its_name, its)| compare(name, entry, its_name, its)).min_by_key(Vec::len);
        if login.is_some_and(|it| iss == it || *iss == format!("{it}/api-keys")) {
            remarks.extend(signed_by(name, entry, "login", issuer));
        } else if let Some(differences) = closest {
            remarks.extend(differences);
        } else {
            let logins = login.map(|it| format!("; its logins have {it}")).unwrap_or_default();
            let message = format!(
                "the issuer has no entry for {}, so it can neither verify nor exchange these tokens{logins}",
                flow(iss)
            );
            let severity = if at(entry, "remote") == true { "error" } else { "warning" };
            remarks.push((severity, ConfigError::new(format!("tokens.{name}.issuer"), message)));
        }
    }
    for (kind, key) in [("erp", "erp_token"), ("context", "context_token")] {
        let (ours, its) =
            (Vec::from_iter(entries().filter(|(_, it)| is_kind(it, kind))), at(issuer, &format!("{key}.issuer")));
        let same = Vec::from_iter(ours.iter().filter(|(_, it)| at(it, "issuer") == its));
        remarks.extend(same.iter().flat_map(|(name, entry)| signed_by(name, entry, key, issuer)));
        if let Some((name, entry)) = ours.first().filter(|_| same.is_empty()) {
            // Another program may issue them, as during a migration.
            let severity = if its.is_null() { "warning" } else { "error" };
            remarks.push((
                severity,
                differs(format!("tokens.{name}.issuer"), at(entry, "issuer"), &format!("{key}.issuer"), its),
            ));
        }
    }
    let secrets = other_variables(each(at(filter, "issuer_service.secret")), each(at(issuer, "internal_secret")));
    remarks.extend(secrets.map(|why| ("warning", ConfigError::new("issuer_service.secret", why))));
    for (name, id) in members(at(filter, "modules")) {
        if let Some((_, its)) =
            members(at(issuer, "modules")).find(|(it, its)| it.eq_ignore_ascii_case(name) && *its != id)
        {
            remarks.push(("error", differs(format!("modules.{name}"), id, &format!("modules.{name}"), its)));
        }
    }
    remarks
}

fn compare(name: &str, ours: &Value, its_name: &str, its: &Value) -> Vec<Remark> {
    let difference = |(key, default): (&str, &str)| {
        let read = |entry| match at(entry, key) {
            Value::Null if !default.is_empty() => json!(default),
            Value::String(word) if key == "tenant_by" => json!(word.trim().to_lowercase()),
            other => other.clone(),
        };
        let (ours, its) = (read(ours), read(its));
        let set = |it| BTreeSet::from_iter(each(it).map(Value::to_string));
        // The issuer may take the tokens of more audiences than one service does.
        let is_list = matches!(key, "audiences" | "clients");
        let agree = if is_list {
            set(&its).is_empty() || !set(&ours).is_empty() && set(&ours).is_subset(&set(&its))
        } else {
            ours == its
        };
        (!agree).then(|| {
            ("error", differs(format!("tokens.{name}.{key}"), &ours, &format!("tokens.{its_name}.{key}"), &its))
        })
    };
    SHARED.into_iter().filter_map(difference).collect()
}

/// An entry for the tokens that the issuer signs under `key`.
fn signed_by(name: &str, entry: &Value, key: &str, issuer: &Value) -> Vec<Remark> {
    let (signer, audiences, mut remarks) = (at(issuer, key), at(entry, "audiences"), Vec::new());
    let audience = at(signer, "audience");
    if !audience.is_null() && each(audiences).next().is_some() && !each(audiences).any(|it| it == audience) {
        remarks.push((
            "error",
            differs(format!("tokens.{name}.audiences"), audiences, &format!("{key}.audience"), audience),
        ));
    }
    let (keys, place) = (|| each(at(entry, "keys")), format!("tokens.{name}.keys"));
    let Some(signing) = each(at(signer, "keys")).next().filter(|_| keys().next().is_some()) else { return remarks };
    let alg = |key| at(key, "alg").as_str().unwrap_or_default().trim().to_uppercase();
    if keys().any(|it| alg(it) == alg(signing)) {
        let secrets = other_variables(keys().map(|it| at(it, "secret")), each(at(signing, "secret")));
        remarks.extend(secrets.map(|why| ("warning", ConfigError::new(place, why))));
    } else {
        remarks.push((
            "error",
            ConfigError::new(place, format!("the issuer signs with {}, and no key here does", alg(signing))),
        ));
    }
    remarks
}

/// Variables of different names can hold the same secret, but seldom do.
fn other_variables<'a>(ours: impl Iterator<Item = &'a Value>, its: impl Iterator<Item = &'a Value>) -> Option<String> {
    let name = |secret: &'a Value| at(secret, "env").as_str();
    let (ours, its): (Vec<_>, Vec<_>) = (ours.map(name).collect::<Option<_>>()?, its.map(name).collect::<Option<_>>()?);
    let is_apart = !its.is_empty() && !ours.iter().any(|it| its.contains(it));
    is_apart.then(|| {
        format!(
            "this reads {}, and the issuer reads {}; they must hold the same secret",
            ours.join(", "),
            its.join(", ")
        )
    })
}
