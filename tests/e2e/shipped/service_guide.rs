//! What docs/services.md tells a service's author.

use crate::harness::*;

fn plan() -> Plan {
    Plan::new().filter(json!({"headers": {"branches": "X-Branch-Ids"}}))
}

#[test]
fn the_pages_code_reads_what_the_filter_sends() {
    let stack = plan().start();
    let permissions = json!(["a,admin", " b+c", "100%", "مبيعات"]);
    let tokens =
        stack.exchange(&stack.identity(MANAGER, json!({"permissions": permissions, "branch_ids": ["a,b", "7"]})));
    let page = shipped("docs/services.md");
    let code = page.split("```python\n").nth(1).unwrap().split("```").next().unwrap();
    let program = format!("{code}\nimport json, sys\nprint(json.dumps(caller(json.load(sys.stdin)['headers'])))");
    let read = |reply: Reply| Finished::of(command("python3", &["-c", &program]), &reply.body);
    assert_eq!(
        yaml(&read(stack.call("/api/orders").by(&tokens).gets("200")).ok()),
        json!({"tenant": ACME, "user": MANAGER, "branch": null, "branches": ["a,b", "7"], "permissions": permissions})
    );
    assert_has(&read(stack.call("/health").with("x-user-id", MANAGER).gets("200")).fails(1), "PermissionError");
}

#[test]
fn a_grants_branches_are_listed_once_each_and_encoded() {
    let plan = plan();
    let config = plan.folder.write("filter.json", plan.listener.filter.to_string());
    let sent = |branches: &[Value], patch: Value| {
        let branches = Value::from_iter(branches.iter().map(|it| json!({"cid": TRADING, "bid": it})));
        let claims =
            json!({"iss": ERP_ISSUER, "sub": MANAGER, "ver": guid(), "exp": now() + 600, "branches": branches});
        let erp = format!("X-ERP-Token: {}", Key::erp().sign(&merged(claims, patch)));
        let bearer = format!("Authorization: Bearer {}", plan.provider.token(MANAGER, json!({})));
        let said = tool(&["explain", &config, "/api/orders", "--json", "-H", &bearer, "-H", &erp]).ok();
        yaml(&said)["headers"]["x-branch-ids"].take()
    };
    let odd = [json!(JEDDAH.to_uppercase()), json!(7), json!("a,b%"), json!("ج"), json!(JEDDAH)];
    assert_eq!(sent(&odd, json!({})), format!("{JEDDAH},7,a%2Cb%25,%D8%AC"));
    assert_eq!(sent(&odd, json!({"branch_ids": [RIYADH]})), RIYADH);
    assert_eq!(sent(&[], json!({})), Value::Null);
    // About the most that fit in a token.
    let many = Vec::from_iter((0..260).map(|_| guid()));
    assert_eq!(sent(&Vec::from_iter(many.iter().map(|it| json!(it))), json!({})), many.join(","));
}

#[test]
fn the_service_gets_the_branches_of_an_erp_or_a_context_token() {
    let by_context = json!([{"name": "one", "match": {"path": "/one"}, "require": ["keycloak", "context"]}]);
    let stack = plan().with_context().filter(json!({"require": ["keycloak", "erp"]})).rules(by_context).start();
    let listed = |path: &str, tokens: &Tokens| {
        let reply = stack.call(path).by(tokens).with("x-branch-ids", HEAD_OFFICE).gets("200");
        let mut branches = Vec::from_iter(reply.seen("x-branch-ids").unwrap().split(',').map(String::from));
        branches.sort();
        branches
    };
    let manager = stack.sign_in(MANAGER);
    assert_eq!(listed("/api/orders", &manager), [RIYADH, JEDDAH, DAMMAM]);
    assert_eq!(listed("/api/orders", &stack.sign_in(CLERK)), [RIYADH]);
    assert_eq!(listed("/one", &stack.context(&manager.identity, TRADING, JEDDAH)), [JEDDAH]);
}
