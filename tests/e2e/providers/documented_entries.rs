//! The entries of docs/providers.md, with tokens and introspection replies in each provider's shape.

use crate::harness::*;

/// Every provider's entries, by their names.
fn documented_entries() -> Value {
    let page = shipped("docs/providers.md");
    let (page, _) = page.split_once("## A realm for each tenant").unwrap();
    let blocks = page.split("```yaml\n").skip(1).map(|block| yaml(block.split("```").next().unwrap()));
    blocks.fold(json!({}), merged)
}

fn samples(file: &str) -> Vec<Value> {
    yaml(&shipped(&format!("tests/e2e/providers/{file}"))).as_array().unwrap().clone()
}

/// The samples give times as offsets from now.
fn dated(mut claims: Value) -> Value {
    for name in ["iat", "nbf", "auth_time", "exp"] {
        if let Some(offset) = claims[name].as_i64() {
            claims[name] = json!(now() as i64 + offset);
        }
    }
    claims
}

#[test]
fn each_providers_access_tokens_pass_and_its_other_tokens_are_refused_for_a_named_cause() {
    let (plan, samples, mut entries) = (Plan::new(), samples("providers.yaml"), documented_entries());
    let keys = ["RS256", "ES384"].map(Key::new);
    let mut rules = Vec::new();
    for (name, entry) in entries.as_object_mut().unwrap() {
        entry["jwks"] = json!({"cluster": "keycloak", "uri": plan.provider.mock.url(&format!("/{name}/keys"))});
        // An entry for programs stands beside the one for people, as it would in a real configuration.
        let mut names = vec![name.clone()];
        names.extend(name.strip_suffix("-programs").map(|people| people.to_owned()));
        names.reverse();
        rules.push(json!({"name": name, "match": {"path": format!("/{name}")}, "require": [names]}));
    }
    let key_of = |sample: &Value| keys.iter().find(|key| sample["header"]["alg"] == key.alg).unwrap();
    for sample in &samples {
        let jwks = json!({"keys": [merged(key_of(sample).jwk(), sample["jwk"].clone())]});
        plan.provider.mock.answer(&format!("/{}/keys", text(&sample["entry"])), 200, jwks);
    }
    let stack = plan
        .filter(json!({"tokens": null}))
        .filter(json!({"tokens": entries, "require": null, "rules": rules}))
        .start();

    for sample in &samples {
        let token = key_of(sample).sign_with(sample["header"].clone(), &dated(sample["claims"].clone()));
        let reply = stack.call(format!("/{}", text(&sample["entry"]))).bearer(&token).send();
        let (expected, name) =
            (&sample["expect"], format!("{} {}: {}", sample["provider"], sample["name"], reply.body));
        assert_eq!(expected["status"], reply.status, "{name}");
        if let Some(cause) = expected["detail"].as_str() {
            assert!(reply.field("detail").contains(&format!("`{cause}`")), "{name}");
            continue;
        }
        let headers =
            [("user", "x-user-id"), ("tenant", "x-tenant-id"), ("permissions", "x-permissions"), ("roles", "x-roles")];
        for (field, header) in headers {
            assert_eq!(json!(reply.seen(header)), expected[field], "{header} of {name}");
        }
    }
}

#[test]
fn introspection_accepts_each_providers_access_tokens_and_no_refresh_token() {
    let plan = Plan::new();
    let issuer = plan.provider.issuer();
    let mut stack = plan.start_issuers();
    let samples = samples("introspection.yaml");
    for is_strict in [false, true] {
        let client = json!({"client_id": "erp-api", "client_secret": {"value": "a secret"}, "strict": is_strict});
        let entry = json!({"jwks": null, "remote": true, "introspection": client, "claims": null});
        let config = merged(stack.plan.issuer.clone(), json!({"tokens": {"keycloak": entry}}));
        stack.issuers[0].configure(&stack.plan.folder, &config);
        stack.issuers[0].start();
        let needs_strict = |sample: &Value| sample["provider"] == "Okta" || sample["provider"] == "Logto";
        for sample in samples.iter().filter(|it| needs_strict(it) == is_strict) {
            // With our issuer and audience in every reply, only the kind of token can decide.
            let reply = merged(dated(sample["reply"].clone()), json!({"iss": issuer, "aud": "erp-api"}));
            stack.plan.provider.mock.answer("/introspect", 200, reply);
            let asked =
                stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": [{"remote": guid()}]}));
            let answer = &asked.gets("200").json()["answers"][0];
            assert_eq!(answer["identity"] == "active", sample["access_token"], "{sample}: {answer}");
        }
    }
}
