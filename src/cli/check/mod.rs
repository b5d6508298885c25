//! `check`.

mod agreement;
mod mesh;
mod routes;
mod warnings;

use std::path::{Path, PathBuf};

use clap::Args;
use serde::{Serialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{
    Report,
    deploy::Deploy,
    exposure,
    locate::{self, Located, Program},
    project::{self, Project},
    secrets,
};
use crate::{
    files::{self, Document},
    issuer::Services,
    policy::Policy,
    settings::{self, ConfigError, Secret},
};

#[derive(Args)]
pub struct Arguments {
    /// A folder with filter.yaml and issuer.yaml, one such file, an Envoy bootstrap, or Istio or Envoy Gateway manifests
    file: PathBuf,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

#[derive(Serialize)]
struct Finding {
    line: u64,
    severity: &'static str,
    place: String,
    message: String,
}

#[derive(Serialize)]
struct Checked {
    line: u64,
    what: String,
}

/// What was found in one file.
struct Outcome {
    path: PathBuf,
    findings: Vec<Finding>,
    checked: Vec<Checked>,
}

impl Outcome {
    fn of(path: &Path) -> anyhow::Result<Self> {
        let mut checked = Vec::new();
        let findings = match Document::parse(path, files::read_text(path)?) {
            Ok(file) => examine(&file, &mut checked),
            Err(error) => {
                vec![Finding { line: error.line, severity: "error", place: String::new(), message: error.message }]
            }
        };
        Ok(Self { path: path.into(), findings, checked })
    }

    fn told(&self, finding: &Finding) -> String {
        let Finding { line, severity, place, message } = finding;
        format!("{}:{line}: {severity}: {}", self.path.display(), ConfigError::new(place, message))
    }
}

/// A folder's two files, each alone and then against the other.
fn examine_folder(folder: &Path) -> anyhow::Result<Vec<Outcome>> {
    let mut filter = Outcome::of(&folder.join(project::FILTER))?;
    let issuer = Outcome::of(&folder.join(project::ISSUER))?;
    let loads = filter.findings.iter().chain(&issuer.findings).all(|it| it.severity != "error");
    if loads {
        let project = Project::load(folder)?;
        let ((_, part, place), lines) = (locate::filter(&project.file)?, project.file.lines());
        let mut remarks = agreement::check(&project.config, &project.issuer_config);
        remarks.extend(exposure::check(&project).err().map(|it| ("error", it)));
        remarks.extend(exposure::warnings(&project).into_iter().map(|it| ("warning", it)));
        for (severity, remark) in remarks {
            let ConfigError { path: place, message } = remark.under(&place);
            filter.findings.push(Finding { line: lines.find(part, &place), severity, place, message });
        }
        filter
            .checked
            .push(Checked { line: lines.find(part, "tokens"), what: "the entries against the issuer's".into() });
    }
    Ok(vec![filter, issuer])
}

/// A folder's errors and warnings, each as a line.
pub fn objections(folder: &Path) -> Vec<String> {
    let of = |file: &Outcome| {
        Vec::from_iter(file.findings.iter().filter(|it| it.severity != "note").map(|it| file.told(it)))
    };
    examine_folder(folder).map_or_else(|error| vec![format!("{error:#}")], |files| files.iter().flat_map(of).collect())
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Report> {
    let path = &arguments.file;
    let mut files = if path.is_dir() { examine_folder(path)? } else { vec![Outcome::of(path)?] };
    let (mut lines, mut findings, mut checked) = (Vec::new(), Vec::new(), Vec::new());
    files.iter_mut().for_each(|file| file.findings.sort_by_key(|it| it.line));
    for file in &files {
        let name = file.path.display().to_string();
        lines.extend(file.findings.iter().map(|it| file.told(it)));
        lines.extend(file.checked.iter().map(|it| format!("{name}:{}: checked: {}", it.line, it.what)));
        let in_file = |mut item: Value| {
            item.as_object_mut().filter(|_| path.is_dir()).map(|it| it.insert("file".into(), json!(name)));
            item
        };
        findings.extend(file.findings.iter().map(|it| in_file(json!(it))));
        checked.extend(file.checked.iter().map(|it| in_file(json!(it))));
    }
    let count = |severity| files.iter().flat_map(|it| &it.findings).filter(|it| it.severity == severity).count();
    let (errors, warnings) = (count("error"), count("warning"));
    lines.push(format!("{}: errors: {errors}, warnings: {warnings}", path.display()));
    Ok(Report {
        good: errors == 0 && (warnings == 0 || !arguments.strict),
        lines,
        json: json!({"errors": errors, "warnings": warnings, "findings": findings, "checked": checked}),
    })
}

fn examine(file: &Document, checked: &mut Vec<Checked>) -> Vec<Finding> {
    let (lines, resources, mut findings) = (file.lines(), locate::resources(file), Vec::new());
    let mut add = |part, severity, ConfigError { path: place, message }| {
        findings.push(Finding { line: lines.find(part, &place), severity, place, message })
    };
    let (all, mut filters) = (locate::configurations(&resources), Vec::new());
    if all.is_empty() {
        add(0, "error", ConfigError::new("", "there is no filter or issuer configuration in this file"));
    }
    for found in &all {
        let (part, mut config) = (found.resource.part, found.config.clone());
        checked.push(Checked { line: lines.find(part, &found.place), what: describe(found) });
        let unchecked = match found.program {
            Program::Filter => secrets::replace_missing(&mut config, &secrets::as_the_filter),
            Program::Issuer => secrets::replace_missing(&mut config, &|secret| file.reveal(secret)),
        };
        for (place, why) in unchecked {
            add(part, "note", ConfigError::new(place, format!("not checked, since {why}")).under(&found.place));
        }
        match load(file, found, &config) {
            Ok(policy) => {
                let own = policy.as_ref().map_or_else(
                    || warnings::of_issuer(found, &|secret| file.reveal(secret)),
                    |policy| warnings::of_filter(found, policy),
                );
                warnings::inline_secrets(found).into_iter().chain(own).for_each(|risk| add(part, "warning", risk));
                filters.extend(policy.map(|policy| (found, policy)));
            }
            Err(error) => add(part, "error", error.under(&found.place)),
        }
    }
    let by_routes = filters.iter().flat_map(|(found, policy)| routes::check(found, policy, &resources));
    by_routes.chain(mesh::check(&filters, &resources)).for_each(|(part, risk)| add(part, "warning", risk));
    findings
}

fn describe(found: &Located) -> String {
    let program = if found.program == Program::Filter { "filter" } else { "issuer" };
    match found.resource.text("/metadata/name") {
        Some(name) => format!("the {program} configuration of the {} {name}", found.resource.kind()),
        None if found.place.is_empty() => format!("the {program} configuration"),
        None => format!("the {program} configuration in {}", found.place),
    }
}

/// Loads a configuration as its program would.
fn load(file: &Document, found: &Located, config: &Value) -> Result<Option<Policy>, ConfigError> {
    check_wrapping(found)?;
    if found.program == Program::Filter && found.plugin.is_none() {
        Deploy::of(&found.resource.value)?;
    }
    if let Some(Err(error)) = config.as_str().map(files::parse) {
        return Err(ConfigError::new(
            "",
            format!("line {} of this text cannot be parsed: {}", error.line, error.message),
        ));
    }
    match found.program {
        Program::Issuer => Services::load(&settings::read(config)?, file, &|secret| file.reveal(secret)).map(|_| None),
        Program::Filter => Policy::from_json(config, &Secret::without_files).map(Some),
    }
}

/// Envoy hands the filter the bytes of a `StringValue`, and converts nothing.
fn check_wrapping(found: &Located) -> Result<(), ConfigError> {
    let Some(value) = found.plugin.as_ref().and_then(|(_, plugin)| plugin.pointer("/configuration/value")) else {
        return Ok(());
    };
    let text =
        value.as_str().ok_or(ConfigError::new("", "give this as JSON text, in a google.protobuf.StringValue"))?;
    serde_json::from_str::<IgnoredAny>(text)
        .map(drop)
        .map_err(|error| ConfigError::new("", format!("this text is not JSON: {error}")))
}
