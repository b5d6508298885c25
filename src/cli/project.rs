//! A folder with a deployment's files, as `init` writes it.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::Value;

use super::{deploy::Deploy, locate, secrets};
use crate::{
    files::Document,
    issuer::config::IssuerConfig,
    policy::Policy,
    settings::{self, ConfigError, Secret},
};

pub const FILTER: &str = "filter.yaml";
pub const ISSUER: &str = "issuer.yaml";
pub const DIRECTORY: &str = "directory.yaml";
pub const ENV: &str = ".env";
/// The filter's name in Envoy.
pub const FILTER_NAME: &str = "erp_authz";
const WASM: &str = "erp_authz.wasm";

pub struct Project {
    pub file: Document,
    /// What the filter gets.
    pub config: Value,
    pub policy: Policy,
    pub deploy: Deploy,
    pub issuer_file: Document,
    pub issuer_config: Value,
    pub issuer: IssuerConfig,
}

impl Project {
    /// Needs no secret.
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let path = folder.join(FILTER);
        ensure!(path.exists(), "there is no {}; `erp-authz init` writes one", path.display());
        let file = Document::read(&path)?;
        let deploy = Deploy::of(file.only()?).map_err(|it| file.blame(0, [it]))?;
        let (config, ..) = locate::filter(&file)?;
        let mut loadable = config.clone();
        secrets::replace_missing(&mut loadable, &secrets::as_the_filter);
        let policy = Policy::from_json(&loadable, &Secret::without_files).map_err(|it| file.blame(0, [it]))?;

        let issuer_file = Document::read(&folder.join(ISSUER))?;
        // It may be a manifest, with the configuration in a ConfigMap.
        let resources = locate::resources(&issuer_file);
        let found = locate::configurations(&resources).into_iter().find(|it| it.program == locate::Program::Issuer);
        let found =
            found.with_context(|| format!("{}: it is no issuer's configuration", issuer_file.path.display()))?;
        let issuer = settings::read(&found.config)
            .map_err(|it: ConfigError| issuer_file.blame(found.resource.part, [it.under(&found.place)]))?;
        let issuer_config = found.config.clone();
        Ok(Self { file, config, policy, deploy, issuer_file, issuer_config, issuer })
    }

    /// An error at a place in `filter.yaml`.
    pub fn fault(&self, place: impl Into<String>, message: impl ToString) -> anyhow::Error {
        self.file.blame(0, [ConfigError::new(place, message)])
    }

    /// The variables that the filter reads.
    pub fn variables(&self) -> Vec<String> {
        let named = secrets::all(&self.config).into_iter().filter_map(|(_, secret)| match secret {
            Secret::Env(name) => Some(name),
            _ => None,
        });
        std::collections::BTreeSet::from_iter(named).into_iter().collect()
    }

    /// The prefixes of the issuer's public paths.
    pub fn issuer_paths(&self) -> Vec<&str> {
        let issuer = &self.issuer;
        let has_context = issuer.context_token.is_some();
        let has_public_keys =
            self.issuer_file.parts.iter().flat_map(secrets::all).any(|(at, _)| at.ends_with("private_key"));
        let all = [
            Some("/api/erp"),
            issuer.login.as_ref().map(|it| it.path.as_str()),
            has_context.then_some("/auth/context"),
            (has_context || issuer.erp_token.is_some()).then_some("/auth/tenants"),
            has_public_keys.then_some("/.well-known/jwks.json"),
        ];
        all.into_iter().flatten().collect()
    }
}

/// A file in this program's own folder.
pub fn beside_this_program(name: &str) -> Option<PathBuf> {
    Some(std::env::current_exe().ok()?.canonicalize().ok()?.with_file_name(name)).filter(|it| it.is_file())
}

pub fn installed_wasm() -> Option<PathBuf> {
    beside_this_program(WASM)
}
