//! A folder with a deployment's files, as `init` writes it.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::Value;

use super::{deploy::Deploy, locate, secrets};
use crate::{
    files::Document,
    issuer::{RouteGroup, config::IssuerConfig},
    policy::{Policy, Rule},
    settings::{self, ConfigError, Secret},
};

pub const FILTER: &str = "filter.yaml";
pub const ISSUER: &str = "issuer.yaml";
pub const DIRECTORY: &str = "directory.yaml";
pub const CASES: &str = "cases.yaml";
pub const ENV: &str = ".env";
/// The filter's name in Envoy.
pub const FILTER_NAME: &str = "erp_authz";
const WASM: &str = "erp_authz.wasm";

pub struct Project {
    pub file: Document,
    /// What the filter gets.
    pub config: Value,
    /// Where `config` is in `file`. It is empty unless the file is a manifest or a bootstrap.
    pub config_place: String,
    pub policy: Policy,
    pub deploy: Deploy,
    pub issuer_file: Document,
    pub issuer_config: Value,
    pub issuer: IssuerConfig,
}

impl Project {
    /// Reads a folder's two files. The secrets that they name need not be on this machine.
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let path = folder.join(FILTER);
        ensure!(path.exists(), "there is no {}; `erp-authz init` writes one", path.display());
        Self::from_files(Document::read(&path)?, || Document::read(&folder.join(ISSUER)))
    }

    /// `issuer_file` is called once the filter's file has loaded, so that the filter's errors come first.
    pub fn from_files(file: Document, issuer_file: impl FnOnce() -> anyhow::Result<Document>) -> anyhow::Result<Self> {
        let deploy = Deploy::of(file.only()?).map_err(|it| file.blame(0, [it]))?;
        let locate::LocatedFilter { config, place: config_place, .. } = locate::filter(&file)?;
        let mut loadable = config.clone();
        secrets::replace_missing(&mut loadable, &secrets::as_the_filter);
        let policy = Policy::from_json(&loadable, &Secret::without_files).map_err(|it| file.blame(0, [it]))?;

        let issuer_file = issuer_file()?;
        // It may be a manifest, with the configuration in a ConfigMap.
        let resources = locate::resources(&issuer_file);
        let found = locate::configurations(&resources).into_iter().find(|it| it.program == locate::Program::Issuer);
        let found =
            found.with_context(|| format!("{}: it is no issuer's configuration", issuer_file.path.display()))?;
        let issuer = settings::read(&found.config)
            .map_err(|it: ConfigError| issuer_file.blame(found.resource.part, [it.under(&found.place)]))?;
        let issuer_config = found.config.clone();
        Ok(Self { file, config, config_place, policy, deploy, issuer_file, issuer_config, issuer })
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

    /// The path prefixes that Envoy routes to the issuer.
    pub fn issuer_paths(&self) -> Vec<String> {
        let issuer = &self.issuer;
        let takes_directory_grants = directory_rules(&self.policy).next().is_some();
        let is_routed = |group: &RouteGroup| match group {
            RouteGroup::Erp => true,
            RouteGroup::Login => issuer.login.is_some(),
            RouteGroup::Context => issuer.context_token.is_some(),
            RouteGroup::Tenants => {
                issuer.context_token.is_some() || issuer.erp_token.is_some() || takes_directory_grants
            }
            RouteGroup::Grants => takes_directory_grants,
            RouteGroup::Jwks => self.issuer_has_private_key(),
        };
        RouteGroup::ALL.into_iter().filter(is_routed).map(|group| group.prefix(issuer.login.as_ref())).collect()
    }

    fn issuer_has_private_key(&self) -> bool {
        self.issuer_file.parts.iter().flat_map(secrets::all).any(|(place, _)| place.ends_with("private_key"))
    }
}

/// The rules whose requests get their grant from the directory.
pub fn directory_rules(policy: &Policy) -> impl Iterator<Item = &Rule> {
    policy.rules.iter().map(|rule| &**rule).filter(|rule| rule.takes_directory_grant() && !rule.deny)
}

/// A file in this program's own folder.
pub fn beside_this_program(name: &str) -> Option<PathBuf> {
    Some(std::env::current_exe().ok()?.canonicalize().ok()?.with_file_name(name)).filter(|it| it.is_file())
}

pub fn installed_wasm() -> Option<PathBuf> {
    beside_this_program(WASM)
}
