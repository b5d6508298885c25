//! Other spellings of a path, a method or a token: the wrong ones get no further, and the ordinary ones pass.

use crate::harness::*;

const NO_HR: &str = "403 module_forbidden refresh";
const AMBIGUOUS: &str = "400 bad_request";

fn start(rules: Value) -> (Stack, Tokens) {
    let mut plan = Plan::new().rules(rules);
    plan.listener.filter["rules"].as_array_mut().unwrap().push(json!({"name": "all"}));
    let stack = plan.start();
    let tokens = stack.sign_in(MANAGER);
    (stack, tokens)
}

#[test]
fn a_key_or_a_suffix_gets_the_stricter_rule() {
    let (stack, manager) = start(json!([
        {"name": "own", "match": {"path": "/odata/Users({key})"}, "path_params": {"key": "user"}},
        {"name": "users", "match": {"prefix": "/odata/Users"}, "module": "Hr"},
        {"name": "staff", "match": {"prefix": "/odata/Employees"}, "module": "Hr"},
        {"name": "sets", "match": {"path": "/v2/{set}"}},
        {"name": "one-of-v2", "match": {"path": "/v2/Employees/{id}"}, "module": "Hr"},
        {"name": "salaries", "match": {"path": "/odata/Salaries"}},
        {"name": "mixed", "match": {"path": "/odata/Teams(*)/Members/{id}"}, "module": "Hr"},
        {"name": "watched", "match": {"prefix": "/odata/Stock"}, "module": "Hr", "mode": "shadow"},
        {"name": "their-staff", "match": {"prefix": "/of/{c}/Employees"}, "path_params": {"c": "company"}, "module": "Hr"},
        {"name": "theirs", "match": {"prefix": "/of/{c}"}, "path_params": {"c": "company"}},
        {"name": "one-salary", "match": {"path": "/odata/Salaries/{id}"}, "module": "Hr"},
        {"name": "pay", "match": {"prefix": "/odata/companies('{c}')/payroll"}, "path_params": {"c": "company"}, "module": "Hr"},
        {"name": "products", "match": {"prefix": "/odata/Products"}, "require": []},
        {"name": "sales", "match": {"prefix": "/odata/Sales/Orders"}, "module": "Sales"},
        {"name": "sales-staff", "match": {"prefix": "/odata/Sales"}, "roles": {"all": ["staff"]}},
    ]));
    let owner = stack.sign_in(OWNER);
    for path in [
        "Employees(7)",
        "employees%287%29",
        "Employees()",
        "Employees('a/b')",
        "Employees(7)/Salary",
        "Employees%20(7)",
        "Employees.",
        "Employees%20",
        "Employees%09/7",
        "%20Employees",
        "Salaries(7)",
        "Teams(1)/Members(7)",
        "Users",
        "Users/7",
    ] {
        stack.call(format!("/odata/{path}")).by(&manager).gets(NO_HR);
        stack.call(format!("/odata/{path}")).by(&owner).gets("200");
    }
    for key in [MANAGER.into(), format!("'{MANAGER}'"), format!("guid'{MANAGER}'")] {
        stack.call(format!("/odata/Users({key})")).by(&manager).gets("200");
    }
    for key in [CLERK.into(), format!("id={CLERK}"), "@alias".into(), format!("{MANAGER})({CLERK}"), String::new()] {
        stack.call(format!("/odata/Users({key})")).by(&manager).gets("403 scope_forbidden");
    }
    stack.call(format!("/odata/companies({TRADING})/payroll(1)")).by(&manager).gets(NO_HR);
    stack.call(format!("/of/{TRADING}/Employees(7)")).by(&manager).gets(NO_HR);
    stack.call("/v2/Employees(7)").by(&manager).gets(NO_HR);
    stack.call("/odata/Stock(7)").by(&manager).gets("200");
    stack.call("/odata/Products(7)").gets("401 identity_missing");
    stack.call("/odata/Sales/Orders(7)").by(&manager).gets(AMBIGUOUS);
    for ordinary in
        ["/odata/Products(7)", "/files/report(1).pdf", "/odata/EmployeesOfTheMonth(1)", "/names/Acme%20Inc."]
    {
        stack.call(ordinary).by(&manager).gets("200");
    }
}

#[test]
fn no_override_of_the_method_gets_past_a_rule() {
    let (stack, manager) =
        start(json!([{"name": "delete", "match": {"prefix": "/orders", "methods": ["DELETE"]}, "module": "Hr"}]));
    let post = |query: &str| stack.call(format!("POST /orders/7?{query}")).by(&manager);
    for query in [
        "_method=DELETE",
        "a=1&_METHOD=delete",
        "%5Fmethod=%44ELETE",
        ".method=DELETE",
        "]_method=DELETE",
        "+_method=DELETE",
        "_method[]=DELETE",
        "_method=PUT&_method=DELETE",
        "a=1;_method=DELETE",
    ] {
        post(query).gets(AMBIGUOUS);
    }
    post("").with("x_http_method_override", "DELETE").gets(AMBIGUOUS);
    for query in ["_method=PUT", "method=DELETE", "payment_method=DELETE", "_method="] {
        post(query).gets("200");
    }
}

#[test]
fn ordinary_paths_pass() {
    let (stack, manager) = start(json!([
        {"name": "payroll", "match": {"routes": ["admin"]}, "module": "Hr"},
        {"name": "approve", "match": {"path": "/invoices/{id}/approve"}, "module": "Hr"},
        {"name": "one-invoice", "match": {"path": "/invoices/{id}"}, "module": "Sales", "allow_ambiguous_path": true},
        {"name": "of-user", "match": {"prefix": "/notes/{id}/of/{user}"}, "path_params": {"user": "user"}, "allow_ambiguous_path": true},
    ]));
    let get = |path: &str| stack.call(path).by(&manager);
    for path in [
        "/items/70%25Cacao",
        "/items/100%25",
        "/items/5%25ff",
        "/files/Y%C4%B1lmaz",
        "/files/%C4%B0pek",
        "/invoices/INV%2F2026%2F0007",
    ] {
        get(path).gets("200");
    }
    for path in [
        "/adm%C4%B1n",
        "/invoices/7%2Fapprove",
        "/invoices/..%2Fapi%2Fhr",
        "/items/%252e%252e%252f%25Ca",
        "/items/%25c0%25ae",
        "/items/%ca",
    ] {
        get(path).gets(AMBIGUOUS);
    }
    get(&format!("/notes/a%2Fb/of/{MANAGER}")).gets("200");
    get(&format!("/notes/a%2Fof%2F{CLERK}/of/{MANAGER}")).gets("403 scope_forbidden");
}

#[test]
fn a_token_may_come_twice_if_it_is_the_same_and_other_cookies_keep_their_bytes() {
    let rules = json!([{"name": "page", "match": {"path": "/page"}, "require": ["keycloak"], "tokens_from": ["header", "cookie"]}]);
    let stack =
        Plan::new().filter(json!({"tokens": {"keycloak": {"cookie": "id", "forward": false}}})).rules(rules).start();
    let token = stack.identity(MANAGER, json!({}));
    let cookies = [b"a=\xff\xfe;b= 1 ;  c=\"x\"; id=", token.as_bytes(), b"; id=", token.as_bytes(), b";d"].concat();
    let request = stack.call("/page").with("cookie", cookies);
    assert_eq!(
        request.clone().bearer(&token).gets("200").seen("cookie").unwrap(),
        "a=\u{fffd}\u{fffd};b= 1 ;  c=\"x\";d"
    );
    request.bearer(&stack.identity(CLERK, json!({}))).gets(AMBIGUOUS);
}
