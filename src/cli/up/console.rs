//! What `up` prints: lines for people or, with `--json`, one object for each event.

use std::{
    io::{BufRead, BufReader, Read, Write},
    path::Path,
};

use serde_json::{Value, json};

use super::inputs::Inputs;
use crate::{cli::project::ENV, files, policy::pattern::Segment};

#[derive(Clone, Copy)]
pub struct Console {
    pub json: bool,
}

impl Console {
    pub fn say(self, text: &str, event: Value) {
        drop(writeln!(std::io::stdout(), "{}", if self.json { event.to_string() } else { text.into() }));
    }

    /// Prints a line for each entry of Envoy's access log, until that ends.
    pub fn follow(self, log: impl Read) {
        for line in BufReader::new(log).split(b'\n').map_while(Result::ok) {
            let Ok(request) = serde_json::from_slice::<Value>(&line) else { continue };
            let decision =
                request.get("authz").and_then(|it| serde_json::from_str(it.as_str()?).ok()).unwrap_or(Value::Null);
            let text = |of: &Value, key: &str| match of.get(key) {
                Some(Value::String(text)) => Some(text.replace(char::is_control, " ")),
                other => other.filter(|it| !it.is_null()).map(Value::to_string),
            };
            let [status, method, path] =
                ["status", "method", "path"].map(|key| text(&request, key).unwrap_or("-".into()));
            let parts = [
                Some(format!("{status} {method} {path}")),
                text(&decision, "code"),
                decision.get("shadow").filter(|it| **it == true).map(|_| "(shadow)".into()),
                text(&decision, "rule").map(|it| format!("rule={it}")),
                text(&decision, "user").map(|it| format!("user={it}")),
                // Envoy's own reason, such as a service that is not running.
                text(&decision, "detail").or(text(&request, "details").filter(|it| it != "via_upstream")),
            ];
            let event = json!({"event": "request", "status": request.get("status"), "method": method, "path": path, "decision": decision});
            self.say(&Vec::from_iter(parts.into_iter().flatten()).join("  "), event);
        }
    }
}

/// Text as one word of a shell's.
pub fn word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|it| it.is_ascii_alphanumeric() || "_-./:".contains(it));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Commands that call a route with no token, and then as a user.
pub fn lines_to_try(inputs: &Inputs, folder: &Path, url: &str) -> Vec<String> {
    let (policy, issuer) = (&inputs.project.policy, &inputs.project.issuer);
    let guarded = policy.rules.iter().filter(|rule| !rule.needs_no_token() && !rule.deny).filter_map(|rule| {
        let pattern =
            rule.pattern.as_ref().filter(|it| it.methods.is_empty() || it.methods.iter().any(|it| it == "GET"))?;
        let literal = |it: &Segment| if let Segment::Literal(text) = it { Some(format!("/{text}")) } else { None };
        let segments = || pattern.segments.iter().flatten();
        let path: String = segments().map(|it| literal(it).unwrap_or("/1".into())).collect();
        let is_issuers = inputs.project.issuer_paths().iter().any(|its| path.starts_with(its.as_str()));
        (!is_issuers).then(|| (segments().any(|it| literal(it).is_none()), path, rule.takes_directory_grant()))
    });
    let (_, path, takes_one_token) = guarded.min_by_key(|(has_parameters, ..)| *has_parameters).unwrap_or_default();
    let call = format!("curl -si {}", word(&format!("{url}{path}")));
    let mut lines = vec![call.clone()];
    match &issuer.login {
        Some(login) => {
            let directory = inputs.directory.as_ref().and_then(|(_, text)| files::parse(text).ok()?.pop());
            let first = |key: &str| directory.as_ref()?.pointer(&format!("/tenants/0/{key}"))?.as_str();
            let (tenant, email) = (first("subdomain").unwrap_or("TENANT"), first("users/0/email").unwrap_or("EMAIL"));
            lines.push(match inputs.env.contains_key("ERP_DEV_PASSWORD") {
                true => {
                    format!("PASSWORD=$(. {} && echo \"$ERP_DEV_PASSWORD\")", word(&folder.join(ENV).to_string_lossy()))
                }
                false => "# with the user's password in PASSWORD:".into(),
            });
            lines.push(format!(
                "TOKEN=$(curl -s {url}{}/login -H {} -H 'Content-Type: application/json' \\\n    -d {}\"$PASSWORD\"'\"}}' | jq -r .accessToken)",
                login.path,
                word(&format!("X-Tenant: {tenant}")),
                word(&format!("{{\"email\": {}, \"password\": \"", json!(email))),
            ));
        }
        None => lines.push("# with an access token from your provider in TOKEN:".into()),
    }
    let bearer = "-H \"Authorization: Bearer $TOKEN\"";
    if takes_one_token {
        lines.push(format!("curl -s {url}/auth/grants {bearer}"));
        lines.push(format!("{call} {bearer}"));
    } else if issuer.erp_token.is_some() {
        lines.push(format!("ERP_TOKEN=$(curl -s -X POST {url}/api/erp/access-token {bearer} | jq -r .erpToken)"));
        lines.push(format!("{call} {bearer} -H \"X-ERP-Token: $ERP_TOKEN\""));
    } else if issuer.context_token.is_some() && issuer.login.as_ref().is_none_or(|it| !it.select_branch) {
        lines.push(format!("curl -si {url}/auth/context/branches {bearer}"));
    } else {
        lines.push(format!("{call} {bearer}"));
    }
    lines
}
