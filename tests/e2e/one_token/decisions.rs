//! What a grant from the directory allows.

use super::one_token;
use crate::harness::*;

#[test]
fn branches_modules_and_trusted_headers_work_as_with_an_erp_token() {
    let plan = one_token(Plan::new()).filter(json!({"params": {"branchId": "held_branch"}}));
    let stack = plan.start();
    let [manager, clerk, agent] = [MANAGER, CLERK, AGENT].map(|user| stack.identity(user, json!({})));
    let orders = |token: &str| stack.call("/api/orders").bearer(token);

    let forged = orders(&manager).with("x-erp-token", "mine").with("x-access-context", "mine").with("x-user-id", "me");
    let passed = forged.with("x-branch-id", DAMMAM).gets("200");
    let told = ["x-tenant-id", "x-user-id", "x-company-id", "x-branch-id"].map(|name| passed.seen(name).unwrap());
    assert_eq!(told, [ACME, MANAGER, LOGISTICS, DAMMAM]);
    assert_eq!([passed.seen("x-erp-token"), passed.seen("x-access-context")], [None, None]);

    // No verdict here has the refresh hint.
    orders(&clerk).with("x-branch-id", DAMMAM).gets("403 branch_forbidden");
    orders(&manager).with("x-branch-id", HEAD_OFFICE).gets("403 branch_forbidden");
    stack.call(format!("/api/orders?branchId={JEDDAH}")).bearer(&clerk).gets("403 branch_forbidden");
    stack.call(format!("/api/orders?branchId={RIYADH}")).bearer(&clerk).gets("200");
    stack.call("/api/hr").bearer(&manager).gets("403 module_forbidden");
    stack.call("/api/hr").bearer(&stack.identity(OWNER, json!({}))).gets("200");
    orders(&stack.identity(&guid(), json!({}))).gets("403 user_forbidden");
    orders(&stack.identity(MANAGER, json!({"subdomain_id": GLOBEX}))).gets("403 user_forbidden");

    // The clerk's token claims `sales:write`, but its entry maps no permissions.
    let invoice = |token: &str| stack.call("POST /api/sales/invoices").bearer(token).with("x-company-id", TRADING);
    invoice(&clerk).gets("403 permission_forbidden");
    assert_eq!(invoice(&manager).gets("200").seen("x-branch-id").unwrap(), RIYADH, "the default");
    assert_eq!(invoice(&agent).gets("200").seen("x-branch-id").unwrap(), JEDDAH, "the only one that they hold");
}

#[test]
fn a_company_alone_is_not_enough_for_one_who_holds_several_branches_and_no_default() {
    let endpoint = super::endpoint();
    endpoint.answer(super::GRANTS, 200, super::holding([1, 2]));
    let stack = super::behind(&endpoint, one_token(Plan::new()), "30s").start();
    super::in_branch(&stack, "1", "").without("x-branch-id").with("x-company-id", "1").gets("403 branch_required");
}

#[test]
fn a_tokens_own_permissions_count_only_where_its_entry_maps_them() {
    let mapped = json!({"tokens": {"keycloak": {"claims": {"permissions": "permissions"}}}});
    let stack = one_token(Plan::new()).filter(mapped).start();
    let invoice = |token: String| stack.call("POST /api/sales/invoices").bearer(&token).with("x-branch-id", RIYADH);
    invoice(stack.identity(CLERK, json!({}))).gets("200");
    invoice(stack.identity(CLERK, json!({"permissions": []}))).gets("403 permission_forbidden");
}

#[test]
fn a_permission_for_a_place_counts_only_if_every_named_place_lies_within_it() {
    let ledger = json!({
        "name": "ledger", "match": {"prefix": "/api/ledger"},
        "permissions": {"all": ["accounting:write"]}, "params": {"to": "held_branch"},
    });
    let stack = one_token(Plan::new()).rules(json!([ledger])).start();
    let manager = stack.identity(MANAGER, json!({}));
    let at = |line: &str, branch: &str| stack.call(line).bearer(&manager).with("x-branch-id", branch);
    const LACKING: &str = "403 permission_forbidden";

    at("/api/ledger", DAMMAM).gets("200");
    at("/api/ledger", RIYADH).gets(LACKING);
    stack.call("/api/ledger").bearer(&manager).gets(LACKING);
    at(&format!("/api/ledger?to={DAMMAM}"), DAMMAM).gets("200");
    at(&format!("/api/ledger?to={RIYADH}"), DAMMAM).gets(LACKING);
    at(&format!("/api/ledger?to={DAMMAM},{RIYADH}"), DAMMAM).gets(LACKING);
    at("POST /api/ledger", DAMMAM).json(json!({"lines": [{"to": DAMMAM}]})).gets("200");
    at("POST /api/ledger", DAMMAM).json(json!({"lines": [{"to": DAMMAM}, {"to": RIYADH}]})).gets(LACKING);
}

#[test]
fn a_branchs_permission_does_not_open_a_path_that_names_its_whole_company() {
    let rule = |path: &str, bound: Value| {
        let name = path.replace(['/', '{', '}'], "");
        json!({"name": name, "match": {"path": path}, "path_params": bound, "permissions": {"all": ["accounting:write"]}})
    };
    let rules = [rule("/c/{c}", json!({"c": "company"})), rule("/c/{c}/b/{b}", json!({"c": "company", "b": "branch"}))];
    let stack = one_token(Plan::new()).rules(json!(rules)).start();
    super::give_clerk(&stack, json!([{"role": "accountant", "branch": RIYADH}]), &[RIYADH]);
    let by = |user: &str, path: String| stack.call(path).bearer(&stack.identity(user, json!({})));

    by(CLERK, format!("/c/{TRADING}/b/{RIYADH}")).gets("200");
    by(CLERK, format!("/c/{TRADING}")).gets("403 permission_forbidden");
    by(CLERK, format!("/c/{TRADING}")).with("x-branch-id", RIYADH).gets("403 permission_forbidden");
    by(MANAGER, format!("/c/{LOGISTICS}")).gets("200");
}

#[test]
fn the_menu_is_the_callers_own_grant() {
    let stack = one_token(Plan::new()).start();
    let clerk = stack.call("/auth/grants").bearer(&stack.identity(CLERK, json!({"iat": now() - 5})));
    let menu = clerk.gets("200").json();
    assert_eq!([&menu["user"], &menu["tenant"], &menu["branches"][0]["branchId"]], [CLERK, ACME, RIYADH]);
    assert_eq!([&menu["modules"], &menu["permissions"]], [&json!([1, 5]), &json!(["sales:read"])]);
    assert_eq!(menu["branches"].as_array().unwrap().len(), 1);

    stack.call("/auth/grants").bearer(&stack.identity(&guid(), json!({}))).gets("403 user_forbidden");
    stack.issuer().revoke(json!({"user": CLERK, "identity": true}));
    clerk.gets("498 identity_revoked");
}

#[test]
fn both_kinds_of_rule_work_side_by_side() {
    let one = json!({"require": ["keycloak"], "grants": "directory"});
    let rule = |name: &str, more| merged(merged(json!({"name": name, "match": {"hosts": [name]}}), one.clone()), more);
    let rules = json!([rule("one", json!({})), rule("shadow", json!({"mode": "shadow"}))]);
    let stack = Plan::new().rules(rules).start();
    let clerk = stack.sign_in(CLERK);
    let on = |host: &str, branch: &str| stack.call("/api/orders").with("host", host).with("x-branch-id", branch);

    on("one", RIYADH).bearer(&clerk.identity).gets("200");
    on("two", RIYADH).by(&clerk).gets("200");
    on("two", RIYADH).bearer(&clerk.identity).gets("401 token_missing refresh").says("no ERP token");
    // Another user's ERP token adds nothing.
    let borrowed = Tokens { identity: clerk.identity.clone(), ..stack.sign_in(MANAGER) };
    on("one", DAMMAM).by(&borrowed).gets("403 branch_forbidden");
    assert_eq!(on("shadow", DAMMAM).by(&clerk).gets("200").seen("x-erp-token").unwrap(), clerk.grant);
}
