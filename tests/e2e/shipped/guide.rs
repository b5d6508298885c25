//! docs/guide.md and the README, command by command, for an ERP with integer ids and tokens that name no tenant.

use crate::{harness::*, tool::init::OPENAPI};

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split(&format!("```{language}\n")).skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

struct Reader {
    user: Installed,
    provider: Provider,
    service: Mock,
    token: String,
}

impl Reader {
    fn new() -> Self {
        let (user, provider, service) = (Installed::new(), Provider::start(), Mock::service());
        let token = provider.token(MANAGER, json!({"erp_id": 7, "subdomain_id": null, "permissions": ["sales:read"]}));
        user.home.write("token.txt", &token);
        Self { user, provider, service, token }
    }

    /// With only the addresses of the provider and the service changed.
    fn page(&self, file: &str) -> String {
        shipped(file)
            .replace("https://auth.example.com/realms/erp", &self.provider.issuer())
            .replace("http://127.0.0.1:8000", &self.service.url(""))
    }
}

#[test]
fn the_guide_leads_from_an_openapi_document_to_an_enforced_route() {
    let reader = Reader::new();
    let (user, page) = (&reader.user, reader.page("docs/guide.md"));
    let [init, up, request, check, revoke, render, import] = blocks(&page, "sh")[..] else {
        panic!("the guide's commands have changed")
    };
    let [directory, rule, params, shadow] = blocks(&page, "yaml")[..] else { panic!("the guide's edits have changed") };
    user.home.write("openapi.yaml", OPENAPI);

    user.run(init).ok();
    assert_has(&user.home.read("my-erp/filter.yaml"), params);
    ["id_format: text", "tenant_by: directory"]
        .iter()
        .for_each(|it| assert_has(&user.home.read("my-erp/issuer.yaml"), it));
    user.home.write("my-erp/directory.yaml", directory);
    let (up, port) = user.up(up);
    let internal = up.log().split_once("Internal  ").unwrap().1.split_once(',').unwrap().0.to_owned();
    let run = |script: &str| {
        let script = script.replace("127.0.0.1:10000", &format!("127.0.0.1:{port}"));
        user.run(&script.replace("http://127.0.0.1:8082", &internal)).ok()
    };
    until("a request passes", || run(request) == "200");
    let seen = &reader.service.seen("/api/hr")[0].headers;
    assert_eq!(["x-user-id", "x-tenant-id", "x-branch-id"].map(|it| &seen[it]), ["7", "1", "1"]);
    until("another branch is refused", || run(&request.replace("branchId=1", "branchId=2")) == "403");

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
    call(port, "POST /api/erp/access-token").bearer(&reader.token).soon_gets("498 identity_revoked");
    run(render);
    let redis = Redis::start("");
    user.edit("my-erp/issuer.yaml", "redis://127.0.0.1:6379", &redis.url());
    run(import);
    assert_eq!(run("sqlite3 my-erp/directory.db 'SELECT id FROM authz_users'"), "7");
}

#[test]
fn the_readmes_rules_answer_as_its_table_says() {
    let reader = Reader::new();
    let (user, page) = (&reader.user, reader.page("README.md"));
    let [init, up] = Vec::from_iter(blocks(&page, "sh")[1].split_inclusive("token.txt\n"))[..] else {
        panic!("the README's commands have changed")
    };
    user.run(init).ok();
    let drafted = user.home.read("my-erp/filter.yaml");
    let entries = drafted.split_once("\nrequire:").unwrap().0;
    user.home.write("my-erp/filter.yaml", format!("{entries}\n{}", blocks(&page, "yaml")[0]));
    user.home.write("my-erp/directory.yaml", blocks(&shipped("docs/guide.md"), "yaml")[0]);
    let (_up, port) = user.up(up);
    let grant =
        call(port, "POST /api/erp/access-token").bearer(&reader.token).gets_despite_outages("200").field("erpToken");

    let rows =
        page.lines().filter_map(|row| row.strip_prefix("| `")?.split_once('`')).filter(|(line, _)| line.contains(" /"));
    let rows = Vec::from_iter(rows);
    assert!(rows.len() >= 5);
    for (line, rest) in rows {
        let signed = call(port, line).bearer(&reader.token).with("x-erp-token", &grant);
        let request = if rest.contains("no token") { call(port, line) } else { signed };
        let answer = rest
            .rsplit_terminator('|')
            .next()
            .unwrap()
            .trim()
            .replace('`', "")
            .replace(", with the refresh header", " refresh");
        request.gets_despite_outages(if answer.starts_with("passes") { "200" } else { &answer });
        for (name, value) in rest.split('`').filter_map(|it| it.split_once(": ").filter(|_| it.starts_with("X-"))) {
            assert_eq!(reader.service.seen("/").last().unwrap().headers[&name.to_lowercase()], value);
        }
    }
}
