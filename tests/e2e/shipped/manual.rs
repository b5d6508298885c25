//! The manual says what the programs do.

use crate::harness::*;

/// Each key that a schema has, at any depth.
fn keys(schema: &Value) -> std::collections::BTreeSet<String> {
    let own = schema["properties"].as_object().into_iter().flat_map(|it| it.keys().cloned());
    let inner =
        schema.as_object().into_iter().flat_map(|it| it.values()).chain(schema.as_array().into_iter().flatten());
    own.chain(inner.flat_map(keys)).collect()
}

#[test]
fn the_schemas_fit_the_configurations_and_the_reference_has_their_keys() {
    let plan = Plan::new().with_login().with_context();
    let shared = shipped("docs/configuration.md");
    for (name, config) in [("filter", &plan.listener.filter), ("issuer", &plan.issuer)] {
        let schema = yaml(&tool(&["schema", name]).ok());
        assert!(jsonschema::is_valid(&schema, config));
        assert!(!jsonschema::is_valid(&schema, &merged(config.clone(), json!({"tokens": {"keycloak": {"kid": 1}}}))));

        // Only the filter's file has `deploy`.
        let shared = if name == "filter" { shared.replace("| setting |", "| key |") } else { shared.clone() };
        let page = shipped(&format!("docs/{name}.md")) + &shared;
        // The keys in the first cell of each row, in the tables whose first column is `key`.
        let tables = page.split("\n\n").filter(|block| block.starts_with("| key |"));
        let cells = tables.flat_map(|table| table.lines().skip(2)).map(|row| row.split('|').nth(1).unwrap());
        let names = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).flat_map(|name| name.split('.'));
        let documented: std::collections::BTreeSet<_> =
            names.filter(|it| *it != "NAME").chain(["$schema"]).map(String::from).collect();
        // A map's fixed keys are values, and are described as such.
        let mut schema = schema;
        schema.pointer_mut("/properties/headers").map(Value::take);
        schema.pointer_mut("/$defs/Entry/properties/claims").map(Value::take);
        assert_eq!(keys(&schema).symmetric_difference(&documented).collect::<Vec<_>>(), [""; 0], "{name}");
    }
}

#[test]
fn the_configurations_in_the_reference_load() {
    for page in ["docs/filter.md", "docs/issuer.md", "docs/migration.md", "docs/one-token.md"] {
        let text = shipped(page);
        let first = text.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
        Finished::of(command(TOOL, &["check", "--strict", "-"]), first).ok();
    }
}

#[test]
fn every_test_that_the_security_page_cites_exists() {
    // A test that runs on both databases has no attribute, and takes its plan.
    let tests = run("grep", &["-rhA1", "-e", "#.test", "-e", "^fn .*plan: Plan) {", "src", "tests/e2e"]).ok();
    let page = shipped("docs/security.md");
    let last_cells = page.lines().filter_map(|row| row.strip_suffix("` |")?.rsplit_once("| `"));
    let cited: Vec<_> = last_cells.flat_map(|(_, cell)| cell.split("`, `")).collect();
    assert!(cited.len() > 20);
    for name in cited {
        assert!(tests.contains(&format!("fn {name}(")), "{name}");
    }
}
