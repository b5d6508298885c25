//! docs/guide.md, command by command, and the README's rules.

use crate::{harness::*, init::OPENAPI};

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split(&format!("```{language}\n")).skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

#[test]
fn the_guide_leads_from_an_openapi_document_to_an_enforced_route() {
    let (user, provider, service) = (Installed::new(), Provider::start(), Mock::service());
    let page = shipped("docs/guide.md")
        .replace("https://auth.example.com/realms/erp", &provider.issuer())
        .replace("http://127.0.0.1:8000", &service.url(""));
    let [init, up, request, check, revoke, render] = blocks(&page, "sh")[..] else {
        panic!("the guide's commands have changed")
    };
    let [rule, params, shadow] = blocks(&page, "yaml")[..] else { panic!("the guide's edits have changed") };
    let token = provider.token(MANAGER, json!({}));
    user.home.write("openapi.yaml", OPENAPI);
    user.home.write("token.txt", &token);

    user.run(init).ok();
    assert_has(&user.home.read("my-erp/filter.yaml"), params);
    let (up, port) = user.up(up);
    let internal = up.log().split_once("Internal  ").unwrap().1.split_once(',').unwrap().0.to_owned();
    let run = |script: &str| {
        let script = script.replace("127.0.0.1:10000", &format!("127.0.0.1:{port}"));
        user.run(&script.replace("http://127.0.0.1:8082", &internal)).ok()
    };
    until("a request passes", || run(request) == "200");

    let [old, new] = [rule.replace(", module: Hr", ""), rule.into()];
    user.edit("my-erp/filter.yaml", &old, &new);
    until("the rule applies", || run(request) == "403");
    until("the decision is printed", || up.log().contains(blocks(&page, "text")[0].trim()));
    run(check);

    user.edit("my-erp/filter.yaml", "\nrules:\n", &format!("\n{shadow}rules:\n"));
    until("shadow mode applies", || run(request) == "200");
    until("the refusal is printed", || up.log().contains("module_forbidden  (shadow)"));
    user.edit("my-erp/filter.yaml", shadow, "");
    until("the rule applies again", || run(request) == "403");

    run(revoke);
    call(port, "POST /api/erp/access-token").bearer(&token).soon_gets("498 identity_revoked");
    run(render);
    run("set -a; . my-erp/.env; envoy --mode validate --config-path envoy.yaml");
}

#[test]
fn the_readmes_rules_answer_as_its_table_says() {
    let page = shipped("README.md");
    let stack = Plan::new().filter(yaml(blocks(&page, "yaml")[0])).start();
    let tokens = stack.exchange(&stack.identity(CLERK, json!({"permissions": ["sales:read"]})));
    let rows =
        page.lines().filter_map(|row| row.strip_prefix("| `")?.split_once('`')).filter(|(line, _)| line.contains(" /"));
    let rows = Vec::from_iter(rows);
    assert!(rows.len() >= 5);
    for (line, rest) in rows {
        let request = stack.call(line.replace("RIYADH", RIYADH).replace("JEDDAH", JEDDAH));
        let reply = if rest.contains("no token") { request } else { request.by(&tokens) }.send();
        let said = reply.json()["code"].as_str().map_or("passes".into(), |code| format!("{} `{code}`", reply.status));
        assert_has(rest, &said);
    }
}
