//! `grants: directory`: the caller sends one token, and the issuer's answer brings their grant.

mod changes;
mod credentials;
mod decisions;
mod large_grants;
mod outages;
mod readings;
mod tenants;

use axum::{http::StatusCode, response::IntoResponse};

use crate::harness::*;

const GRANTS: &str = "/grants";

/// Takes the ERP token out of both programs' settings.
pub fn one_token(plan: Plan) -> Plan {
    let provider = json!({"claims": {"roles": null}});
    let mut plan = plan
        .filter(json!({"tokens": {"erp": null, "keycloak": provider}, "require": ["keycloak"], "grants": "directory"}))
        .issuer(json!({"tokens": {"keycloak": provider}, "erp_token": null}))
        .rules(json!([{"name": "menu", "match": {"path": "/auth/grants"}, "require": []}]));
    plan.listener.routes.push(route("/auth/grants", "erp-issuer-public"));
    plan
}

/// An HTTP directory in which every user of tenant 7 holds the branch 1, unless their id starts with `stranger`.
fn endpoint() -> Mock {
    Mock::start(async |seen: Seen| match seen.target.ends_with("&tenant=7") && !seen.target.contains("user=stranger") {
        true => axum::Json(holding([1])).into_response(),
        false => StatusCode::NOT_FOUND.into_response(),
    })
}

/// An endpoint's reply.
fn holding(branches: impl IntoIterator<Item = impl ToString>) -> Value {
    let branch =
        |id: String| json!({"companyId": 1, "companyName": "c", "branchId": id, "branchName": "b", "isDefault": false});
    json!({"branches": Value::from_iter(branches.into_iter().map(|id| branch(id.to_string()))), "modules": [5]})
}

fn behind(endpoint: &Mock, plan: Plan, max_age: &str) -> Plan {
    let directory = json!({"url": endpoint.url(GRANTS), "max_age": max_age});
    Plan { directory: Value::Null, ..plan }.issuer(json!({"id_format": "text", "directory": directory}))
}

/// A request for a branch, by a new session of a user of tenant 7.
fn in_branch(stack: &Stack, user: &str, branch: &str) -> Call {
    stack.call("/api/orders").bearer(&stack.identity(user, json!({"subdomain_id": "7"}))).with("x-branch-id", branch)
}

/// The readings that have given a grant. An endpoint is also asked when a revocation names a user.
fn readings(stack: &Stack) -> u64 {
    stack.issuer().metric(r#"erp_issuer_directory_readings_total{outcome="granted"}"#)
}

/// The path of the admin API for one of Acme's users.
fn user_path(user: &str) -> String {
    format!("/{ACME}/users/{user}")
}

fn give_clerk(stack: &Stack, roles: Value, branches: &[&str]) {
    let clerk = json!({"email": "clerk@example.com", "roles": roles, "branches": branches});
    stack.issuer().tenants("PUT", &user_path(CLERK)).json(clerk).gets("200");
}
