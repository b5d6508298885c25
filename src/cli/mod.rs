//! The operator's tool. It decides with the filter's own code.

mod cases;
mod check;
mod coverage;
mod deploy;
mod dry_run;
mod explain;
mod exposure;
mod init;
mod keys;
mod layout;
mod live_issuer;
mod locate;
mod null_claims;
mod principal;
mod project;
mod render;
mod revoke;
mod secrets;
mod up;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use serde_json::{Value, json};

use crate::{issuer::config::IssuerConfig, policy::config::FilterConfig};

const EXIT_CODES: &str = "Exit codes:
  0  all is well
  1  the answer is no: errors found, a request refused, a case failed, a token invalid
  2  no answer: wrong usage, a file that cannot be read, an issuer that cannot be reached";

/// Sets up, runs, checks, explains and tests erp-authz policy, and handles keys, tokens and revocations.
#[derive(Parser)]
#[command(name = "erp-authz", version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Write the files that protect your service
    Init(init::Arguments),
    /// Run Redis, the issuer and Envoy on loopback, for development, and apply edits to the files
    Up(up::Arguments),
    /// Print the configuration for Envoy, Istio or Envoy Gateway
    Render(render::Arguments),
    /// Find errors and risks in a folder, a configuration, an Envoy bootstrap or an Istio manifest
    Check(check::Arguments),
    /// Show each step of the decision on one request
    Explain(explain::Arguments),
    /// Run a file of cases against a configuration
    Test(cases::Arguments),
    /// List the rule that each operation of an OpenAPI document lands on
    Coverage(coverage::Arguments),
    /// Revoke tokens, through the issuer's internal port
    Revoke(revoke::Arguments),
    /// Make a shared secret or a private key
    Keygen(keys::Keygen),
    /// Sign or read tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Print a configuration's JSON Schema, for editors
    Schema { of: Configuration },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum TokenCommand {
    /// Sign claims, for tests and demonstrations
    Sign(keys::Sign),
    /// Show what a token says and, given a key, whether it is signed
    Inspect(keys::Inspect),
}

#[derive(Clone, Copy, ValueEnum)]
enum Configuration {
    Filter,
    Issuer,
}

/// A command's result, for people and for programs.
struct CommandOutput {
    /// Whether the answer is yes. The exit code is then 0, and otherwise 1.
    good: bool,
    lines: Vec<String>,
    json: Value,
}

impl CommandOutput {
    fn text(text: String, json: Value) -> Self {
        Self { good: true, lines: vec![text.trim_end().into()], json }
    }
}

pub fn main() -> ExitCode {
    let Arguments { command, json } = Arguments::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    // A reader that has gone, as `head` does, is no error.
    let print = |text: String| drop(writeln!(std::io::stdout(), "{text}"));
    match runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(run(command, json))) {
        Ok(report) => {
            print(if json { format!("{:#}", report.json) } else { report.lines.join("\n") });
            ExitCode::from(u8::from(!report.good))
        }
        Err(error) => {
            if json {
                print(format!("{:#}", json!({"error": format!("{error:#}")})));
            }
            eprintln!("erp-authz: {error:#}");
            ExitCode::from(2)
        }
    }
}

async fn run(command: Command, json: bool) -> anyhow::Result<CommandOutput> {
    match command {
        Command::Init(arguments) => init::run(&arguments).await,
        Command::Up(arguments) => up::run(&arguments, json).await,
        Command::Render(arguments) => render::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Explain(arguments) => explain::run(&arguments).await,
        Command::Test(arguments) => cases::run(&arguments).await,
        Command::Coverage(arguments) => coverage::run(&arguments),
        Command::Revoke(arguments) => revoke::run(&arguments).await,
        Command::Keygen(arguments) => keys::keygen(&arguments),
        Command::Token(TokenCommand::Sign(arguments)) => keys::sign(&arguments),
        Command::Token(TokenCommand::Inspect(arguments)) => keys::inspect(&arguments),
        Command::Schema { of } => {
            let mut schema = match of {
                Configuration::Filter => schemars::schema_for!(FilterConfig).to_value(),
                Configuration::Issuer => schemars::schema_for!(IssuerConfig).to_value(),
            };
            let keys = schema.get_mut("properties").and_then(Value::as_object_mut);
            if let Some(keys) = keys {
                keys.insert("$schema".into(), json!({"type": "string"}));
                if matches!(of, Configuration::Filter) {
                    let mut deploy = schemars::schema_for!(deploy::Deploy);
                    deploy.remove("$schema");
                    keys.insert(deploy::KEY.into(), deploy.to_value());
                }
            }
            Ok(CommandOutput::text(format!("{schema:#}"), schema))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "erp-authz", &mut script);
            let script = String::from_utf8(script)?;
            Ok(CommandOutput::text(script.clone(), json!({"script": script})))
        }
    }
}
