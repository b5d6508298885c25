//! `path_params` and `query_params`, and the patterns that match paths and hosts.

use crate::harness::*;

const ELSEWHERE: &str = "403 branch_forbidden";
const NOT_GRANTED: &str = "403 branch_forbidden refresh";
const NOT_OWN: &str = "403 scope_forbidden";

fn start() -> (Stack, Tokens) {
    let ledger = json!({"prefix": "/companies/{companyId}/branches/{branchId}"});
    let stack = Plan::new()
        .filter(json!({"cors": {"origins": ["https://*.erp.example.com"]}}))
        .rules(json!([
            {"name": "ledger", "match": ledger, "path_params": {"companyId": "company", "branchId": "branch"}},
            {"name": "profile", "match": {"path": "/users/{id}/**"}, "path_params": {"id": "user"}},
            {"name": "report", "match": {"path": "/report"}, "query_params": {"branchId": "branch", "user_id": "user"}},
            {"name": "logo", "match": {"path": "/*/logo", "hosts": ["*.erp.example.com"]}, "require": []},
        ]))
        .start();
    let tokens = stack.sign_in(MANAGER);
    (stack, tokens)
}

#[test]
fn ids_in_the_path_choose_the_place_and_must_name_the_caller() {
    let (stack, tokens) = start();
    let ledger =
        |company: &str, branch: &str| stack.call(format!("/companies/{company}/branches/{branch}/ledger")).by(&tokens);
    for branch in [JEDDAH.to_owned(), JEDDAH.to_uppercase(), JEDDAH.replace('-', ""), JEDDAH.replace('b', "%62")] {
        assert_eq!(ledger(TRADING, &branch).gets("200").seen("x-branch-id").unwrap(), JEDDAH);
    }
    ledger(TRADING, JEDDAH).with("x-branch-id", JEDDAH).gets("200");
    stack.call(format!("/users/{MANAGER}/photos/1")).by(&tokens).gets("200");
    let passed = stack.service.seen("/").len();

    ledger(TRADING, HEAD_OFFICE).gets(NOT_GRANTED);
    ledger(LOGISTICS, JEDDAH).gets(NOT_GRANTED);
    ledger(TRADING, HEAD_OFFICE).with("x-company-id", TRADING).with("x-branch-id", RIYADH).gets(ELSEWHERE);
    ledger(TRADING, "7").gets(ELSEWHERE);
    for sly in [
        format!("{JEDDAH}/../{HEAD_OFFICE}"),
        format!("{HEAD_OFFICE}/../{JEDDAH}"),
        format!("{JEDDAH}%2F..%2F{HEAD_OFFICE}"),
        format!("{JEDDAH}/..;/{HEAD_OFFICE}"),
        format!("{JEDDAH},{HEAD_OFFICE}"),
        // Some binders let the query override the path.
        format!("{JEDDAH}/ledger?branchId={HEAD_OFFICE}&x="),
    ] {
        assert!(matches!(ledger(TRADING, &sly).send().status, 400 | 403), "{sly}");
    }
    stack.call(format!("POST /users/{CLERK}/photos")).by(&tokens).body("text/plain", "secret").gets(NOT_OWN);
    assert_eq!(stack.service.seen("/").len(), passed);
}

#[test]
fn no_spelling_of_a_query_carries_an_id_past_the_check() {
    let (stack, tokens) = start();
    let report = |query: &str| stack.call(format!("/report?{query}")).by(&tokens);
    for query in ["", "branch=1&user_ids_count=2&q=user_id", &format!("user_id={MANAGER}&user_id[]={MANAGER}")] {
        report(query).gets("200");
    }
    assert_eq!(report(&format!("branchId={JEDDAH}")).gets("200").seen("x-branch-id").unwrap(), JEDDAH);
    report(&format!("branchId={HEAD_OFFICE}")).gets(NOT_GRANTED);
    report(&format!("branchId={JEDDAH}&BRANCHID={RIYADH}")).gets(ELSEWHERE);
    report("branchId=").gets(ELSEWHERE);
    // ASP.NET would give this to any list parameter.
    report(&format!("[0]={HEAD_OFFICE}")).gets(NOT_GRANTED);
    assert_eq!(report(&format!("[user_id]={CLERK}")).send().status, 403);

    let asp_net =
        ["USER_ID", "user_id[0]", "filter.user_id", "[0].user_id", "user_%u0069d", "user%5Fid", "u%C5%BFer_id"];
    let express = ["user_id[]", "filter[user_id]", "user_id%5B%5D"];
    let spring = ["!user_id", "_user_id", "userId"];
    let php = ["user.id", "user+id", "user[id", "+user_id", "user_id%00x"];
    for name in [&asp_net[..], &express, &spring, &php, &["user_id", "a=1;user_id", "user%255Fid"]].concat() {
        for query in [format!("{name}={CLERK}"), format!("user_id={MANAGER}&{name}={CLERK}")] {
            assert_eq!(report(&query).send().verdict(), NOT_OWN, "{query}");
        }
    }
    for query in [format!("user_id[$ne]={MANAGER}"), format!("user_id={MANAGER},{CLERK}"), "user_id".into()] {
        report(&query).gets(NOT_OWN);
    }
}

#[test]
fn a_wildcard_stands_for_one_label_or_more() {
    let (stack, _) = start();
    for (host, matches) in [
        ("acme.erp.example.com", true),
        ("A.B.ERP.example.com:443", true),
        ("erp.example.com", false),
        ("evilerp.example.com", false),
        ("acme.erp.example.com.evil.example", false),
    ] {
        assert_eq!(stack.call("/acme/logo").with("host", host).send().status == 200, matches, "{host}");
        let origin = format!("https://{}", host.to_lowercase().replace(":443", ""));
        let reply = stack.call("/health").with("origin", &origin).gets("200");
        assert_eq!(reply.header("access-control-allow-origin"), matches.then_some(&*origin));
    }
    for origin in
        ["http://a.erp.example.com", "https://a.erp.example.com:8443", "https://evil.example/.erp.example.com"]
    {
        assert_eq!(
            stack.call("/health").with("origin", origin).gets("200").header("access-control-allow-origin"),
            None
        );
    }
}
