//! The user's files, checked with their secrets and adapted to run on this machine.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use serde_json::{Value, json};

use crate::{
    cli::{
        locate::walk,
        project::{DIRECTORY, ENV, FILTER, ISSUER, Project},
        render::clusters::{ISSUER_PUBLIC, SYSTEM_CA},
        secrets,
    },
    files,
    issuer::Services,
    policy::Policy,
    settings::Secret,
};

/// Debian's, Red Hat's, SUSE's and macOS's.
const CA_FILES: [&str; 4] =
    [SYSTEM_CA, "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem"];

pub struct Inputs {
    pub project: Project,
    /// From `.env`.
    pub env: BTreeMap<String, String>,
    /// The file to import, and its text.
    pub directory: Option<(PathBuf, String)>,
}

impl Inputs {
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let (mut project, env) = (Project::load(folder)?, read_env(&folder.join(ENV))?);
        let reveal = |secret: &Secret| match secret {
            Secret::Env(name) => env.get(name).cloned().map_or_else(
                || {
                    secret
                        .without_files()
                        .map_err(|why| format!("{why}; set it in {ENV}, to what `erp-authz keygen` prints"))
                },
                Ok,
            ),
            other => project.issuer_file.reveal(other),
        };
        Policy::from_json(&project.config, &reveal).map_err(|it| project.file.blame(0, [it]))?;
        Services::load(&project.issuer, &project.issuer_file, &reveal)
            .map_err(|it| project.issuer_file.blame(0, [it]))?;

        // An import replaces a directory, so it goes only into a SQLite file of our own.
        let entry = project.issuer_file.only()?.get("directory");
        let is_own = entry.is_some_and(|it| it.get("queries").is_none() && it.get("url").is_some_and(is_sqlite));
        let path = folder.join(project.deploy.directory.as_deref().unwrap_or(DIRECTORY));
        let is_wanted = is_own && (path.exists() || project.deploy.directory.is_some());
        let directory = is_wanted.then(|| files::read_text(&path).map(|text| (path, text))).transpose()?;

        project.config.as_object_mut().map(|it| it.insert("access_log".into(), true.into()));
        project.deploy.clusters.retain(|name, _| name != ISSUER_PUBLIC && *name != *project.policy.issuer.cluster);
        project
            .deploy
            .ca
            .get_or_insert_with(|| CA_FILES.into_iter().find(|it| Path::new(it).exists()).unwrap_or(SYSTEM_CA).into());
        Ok(Self { project, env, directory })
    }

    /// The filter's variables, with their values.
    pub fn filter_variables(&self) -> Value {
        let value = |name: &String| self.env.get(name).cloned().or_else(|| std::env::var(name).ok());
        self.project.variables().into_iter().filter_map(|name| Some((name.clone(), value(&name)?))).collect()
    }

    /// The issuer's configuration as a file in another folder must have it, on these addresses.
    pub fn issuer_config(&self, [public, internal]: [SocketAddr; 2], redis: SocketAddr) -> anyhow::Result<Value> {
        let file = &self.project.issuer_file;
        let mut config = file.only()?.clone();
        let anchored = |path: &str| anyhow::Ok(std::path::absolute(file.resolve(path))?.display().to_string());
        let mut changes = Vec::new();
        for (place, secret) in secrets::all(&config) {
            if let Secret::File(path) = secret {
                changes.push((place, json!({"file": anchored(&path)?})));
            }
        }
        for (place, value) in walk(&config) {
            if let Some(path) = value.as_str().and_then(|it| it.strip_prefix("sqlite://")) {
                let is_imported = place == "directory.url" && self.directory.is_some();
                let path = if is_imported { "directory.db".into() } else { anchored(path)? };
                changes.push((place, json!(format!("sqlite://{path}"))));
            }
        }
        for (place, new) in changes {
            config.pointer_mut(&secrets::pointer(&place)).into_iter().for_each(|old| *old = new.clone());
        }
        let kept =
            ["layout", "instance_name", "timeout"].map(|key| Some((key, config.get("redis")?.get(key)?.clone())));
        let redis = Value::from_iter(kept.into_iter().flatten().chain([("url", json!(format!("redis://{redis}")))]));
        let own = [("listen", json!(public)), ("internal_listen", json!(internal)), ("redis", redis)];
        config.as_object_mut().context("expected a map")?.extend(own.map(|(key, value)| (key.into(), value)));
        Ok(config)
    }

    /// The files whose edits apply.
    pub fn watched(&self, folder: &Path) -> Vec<PathBuf> {
        let directory = self.project.deploy.directory.as_deref().unwrap_or(DIRECTORY);
        [FILTER, ISSUER, ENV, directory].map(|name| folder.join(name)).into()
    }
}

fn is_sqlite(url: &Value) -> bool {
    url.as_str().is_some_and(|it| it.starts_with("sqlite://"))
}

fn read_env(path: &Path) -> anyhow::Result<BTreeMap<String, String>> {
    let text = if path.exists() { files::read_text(path)? } else { String::new() };
    // The parser's own message would quote the line, which holds a secret.
    let blame = |error| {
        let before = match &error {
            dotenvy::Error::LineParse(part, _) => text.split_once(part.trim_end()).map_or("", |(before, _)| before),
            _ => "",
        };
        anyhow!(
            "{}:{}: expected NAME=value, with quotes around a value that has spaces",
            path.display(),
            before.matches('\n').count() + 1
        )
    };
    dotenvy::from_read_iter(text.as_bytes()).map(|it| it.map_err(blame)).collect()
}
