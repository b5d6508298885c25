//! No token of one kind is accepted as another, even where keys, issuer and audience are all shared.

use crate::harness::*;

fn the_whole_matrix_holds(shared: bool) {
    let names = ["ERP_MASTER_KEY", "ERP_SIGNING_KEY", "ERP_ADMIN_SECRET"];
    let [login, erp, context] = [0, 1, 2].map(|n| {
        let n = if shared { 0 } else { n };
        json!({"issuer": format!("https://{n}.example.com"), "keys": [{"alg": "HS256", "secret": {"env": names[n]}}]})
    });
    let entry = |base: &Value, more| merged(merged(base.clone(), json!({"audiences": ["all"]})), more);
    let tokens = json!({
        "login": entry(&login, json!({"kind": "identity"})),
        "erp": merged(erp.clone(), json!({"kind": "erp"})),
        "context": entry(&context, json!({"kind": "context"})),
        "branch": entry(&context, json!({"kind": "context", "header": "authorization"})),
    });
    let audience = |base: &Value| merged(base.clone(), json!({"audience": "all"}));
    let rules = ["keycloak", "login", "erp", "context", "branch"]
        .map(|name| json!({"name": name, "match": {"path": format!("/{name}")}, "require": [name]}));
    let stack = Plan::new()
        .with_passwords()
        .filter(json!({"tokens": tokens, "rules": rules}))
        .issuer(json!({"login": merged(audience(&login), json!({"api_keys": true})), "erp_token": erp, "context_token": audience(&context)}))
        .start();
    // A second replica, on the same store and keys, selects branches.
    let mut selecting =
        Replica::new(&stack.plan.folder, &merged(stack.plan.issuer.clone(), json!({"login": {"select_branch": true}})));
    selecting.start();
    let (issuer, choice) = (stack.issuer().public, json!({"companyId": TRADING, "branchId": RIYADH}));
    let post = |path: &str, token: &str, body: &Value| {
        stack.call(format!("POST {path}")).to(issuer).bearer(token).json(body.clone())
    };

    let signed_in = stack.logging_in("manager").to(issuer).gets("200");
    let (local, new_key) = (signed_in.field("accessToken"), json!({"name": "k", "roles": []}));
    let account = stack.logging_in("manager").to(selecting.public).gets("200").field("accountAccessToken");
    let all = [
        ("keycloak", stack.identity(MANAGER, json!({}))),
        ("id", stack.identity(MANAGER, json!({"typ": "ID"}))),
        ("refresh", signed_in.field("refreshToken")),
        ("key", post("/api/auth/api-keys", &local, &new_key).gets("201").field("key")),
        ("erp", post("/api/erp/access-token", &local, &choice).gets("200").field("erpToken")),
        ("context", post("/auth/context", &local, &choice).gets("200").field("accessContextToken")),
        (
            "branch",
            post("/api/auth/select-branch", &account, &choice).to(selecting.public).gets("200").field("accessToken"),
        ),
        ("account", account),
        ("login", local.clone()),
    ];

    type Door<'a> = (&'a dyn Fn(&str) -> Call, &'a [&'a str]);
    let doors: [Door; 12] = [
        (&|token| stack.call("/keycloak").bearer(token), &["keycloak"]),
        (&|token| stack.call("/login").bearer(token), &["login"]),
        (&|token| stack.call("/erp").with("x-erp-token", token), &["erp"]),
        (&|token| stack.call("/context").with("x-access-context", token), &["context"]),
        (&|token| stack.call("/branch").bearer(token), &["branch"]),
        (&|token| post("/api/erp/access-token", token, &choice), &["keycloak", "key", "login"]),
        (&|token| post("/auth/context", token, &choice), &["keycloak", "key", "login"]),
        (&|token| post("/auth/context/refresh", &local, &choice).with("x-access-context", token), &["context"]),
        (&|token| post("/api/auth/select-branch", token, &choice).to(selecting.public), &["account"]),
        (&|token| post("/api/auth/api-keys", token, &new_key), &["account", "login"]),
        (&|token| stack.call("/api/auth/me").to(issuer).bearer(token), &["key", "branch", "account", "login"]),
        (&|token| post("/api/auth/refresh", "", &json!({"refreshToken": token})), &["refresh"]),
    ];
    for (n, (door, expected)) in doors.iter().enumerate() {
        let statuses = all.each_ref().map(|(kind, token)| (*kind, door(token).send().status));
        let accepted =
            statuses.iter().filter(|(_, status)| *status != 401).map(|(kind, status)| (*kind, *status < 300));
        assert_eq!(accepted.collect::<Vec<_>>(), Vec::from_iter(expected.iter().map(|kind| (*kind, true))), "door {n}");
    }
    // Again in the filter, now that every token is cached under its own kind.
    for (door, expected) in &doors[..5] {
        for (kind, token) in &all {
            assert_eq!(door(token).send().status, if expected.contains(kind) { 200 } else { 401 }, "{kind}");
        }
    }
}

#[test]
fn with_separate_keys() {
    the_whole_matrix_holds(false);
}

#[test]
fn with_shared_keys() {
    the_whole_matrix_holds(true);
}
