//! An answer is for one user in one tenant.

use super::{GRANTS, behind, endpoint, one_token};
use crate::{harness::*, tenants::text_and_scoped_ids::scoped};

fn picking(plan: Plan) -> Plan {
    let entry = json!({"tokens": {"keycloak": {"tenant_by": "directory"}}});
    let in_path = json!({"name": "in-path", "match": {"path": "/t/{t}"}, "path_params": {"t": "tenant"}});
    let plan = one_token(plan).filter(entry.clone()).issuer(entry).rules(json!([in_path]));
    plan.filter(json!({"tenant_hosts": ["{tenant}.example.com"]}))
}

#[test]
fn a_refreshed_token_inherits_neither_another_tenant_nor_claims_that_it_lacks() {
    let mapped = json!({"tokens": {"keycloak": {"claims": {"permissions": "permissions"}}}});
    let stack = scoped(one_token(Plan::new())).filter(mapped).start();
    let of_one_session = |claims: Value| stack.identity("1", merged(json!({"sid": "s", "subdomain_id": "7"}), claims));
    let invoice = |token: &str| stack.call("POST /api/sales/invoices").bearer(token).with("x-branch-id", "07");
    stack.warm(&invoice(&of_one_session(json!({}))));

    invoice(&of_one_session(json!({"permissions": []}))).gets("403 permission_forbidden");
    let south = of_one_session(json!({"subdomain_id": "a:b"}));
    stack.call("/api/orders").bearer(&south).with("x-branch-id", "07").gets("403 branch_forbidden");
    assert_eq!(stack.call("/api/hr").bearer(&south).gets("200").seen("x-tenant-id").unwrap(), "a:b");
    invoice(&of_one_session(json!({"erp_id": "2"}))).gets("403 user_forbidden");
}

#[test]
fn the_request_names_its_tenant_by_header_path_or_host_and_all_must_agree() {
    let stack = picking(scoped(Plan::new())).start();
    let token = stack.identity("1", json!({}));
    let call = |path: &str| stack.call(path).bearer(&token);
    let tenant_of = |request: Call| request.gets("200").seen("x-tenant-id").unwrap();
    call("/api/orders").gets("400 tenant_required");
    call("/api/orders").with("x-tenant", "west").gets("403 tenant_forbidden");
    assert_eq!(tenant_of(call("/api/orders").with("x-tenant", "NORTH")), "7");
    assert_eq!(tenant_of(call("/api/orders").with("x-tenant", "a:b")), "a:b");
    assert_eq!(tenant_of(call("/api/orders").with("host", "south.example.com")), "a:b");
    assert_eq!(tenant_of(call("/t/7")), "7");
    call("/t/7").with("x-tenant", "south").gets("403 scope_forbidden");
    call("/t/7").with("host", "south.example.com").gets("403 tenant_forbidden");
    call("/api/orders").with("x-tenant", "7").with("host", "south.example.com").gets("403 tenant_forbidden");
    call("/api/hr").with("x-tenant", "south").gets("200");
    call("/api/hr").with("x-tenant", "north").gets("403 module_forbidden");
    assert_eq!(call("/auth/grants").with("x-tenant", "south").gets("200").field("tenant"), "a:b");

    stack.issuer().tenants("DELETE", "/7/users/1").gets("204");
    until("she is refused in the tenant that she left", || call("/t/7").send().status != 200);
    call("/api/orders").soon_gets("200");
    assert_eq!(tenant_of(call("/api/orders")), "a:b");
}

#[test]
fn a_foreign_schema_gives_grants_by_tenant() {
    let postgres = Postgres::start();
    let url = postgres.url("postgres");
    sql(
        &url,
        "CREATE TABLE res_users (id int, active boolean);
        CREATE TABLE res_company (id int, parent_id int, name varchar, subdomain varchar, active boolean);
        CREATE TABLE res_company_users_rel (cid int, user_id int);
        CREATE TABLE res_company_module_rel (cid int, module_id int);
        CREATE TABLE res_groups (id int, company_id int, permission varchar);
        CREATE TABLE res_groups_users_rel (gid int, uid int);
        INSERT INTO res_users VALUES (1, true);
        INSERT INTO res_company VALUES (7, NULL, 'North', 'north', true), (9, NULL, 'South', 'south', true);
        INSERT INTO res_company_users_rel VALUES (7, 1), (9, 1);
        INSERT INTO res_groups VALUES (1, 7, 'Payroll Officer'), (2, 9, 'Clerk,Payroll Officer');
        INSERT INTO res_groups_users_rel VALUES (1, 1), (2, 1)",
    );
    let payroll =
        json!({"name": "payroll", "match": {"path": "/payroll"}, "permissions": {"all": ["Payroll Officer"]}});
    let stack = picking(Plan { directory: Value::Null, ..Plan::new() })
        .rules(json!([payroll]))
        .issuer(yaml(&shipped("envoy/examples/integer-schema.yaml")))
        .issuer(json!({"directory": {"url": url, "max_age": "3s"}}))
        .start();
    let payroll_in = |tenant| stack.call("/payroll").bearer(&stack.identity("1", json!({}))).with("x-tenant", tenant);
    payroll_in("north").gets_despite_outages("200");
    payroll_in("south").gets_despite_outages("403 permission_forbidden");
    sql(&url, "UPDATE res_users SET active = false");
    payroll_in("north").soon_gets("403 user_forbidden");
}

#[test]
fn a_listing_that_fails_refuses_no_name_and_stops_no_id() {
    let endpoint = Mock::start(async |seen: Seen| {
        use axum::{http::StatusCode, response::IntoResponse};
        match seen.target.split_once("&tenant=") {
            None => StatusCode::SERVICE_UNAVAILABLE.into_response(),
            Some((_, "7")) => axum::Json(super::holding([1])).into_response(),
            Some(_) => StatusCode::NOT_FOUND.into_response(),
        }
    });
    let stack = behind(&endpoint, picking(Plan::new()), "30s").start();
    let request = stack.call("/api/orders").bearer(&stack.identity("1", json!({})));
    request.clone().with("x-tenant", "7").gets("200");
    request.clone().with("x-tenant", "north").gets("503 unavailable");
    request.gets("503 unavailable");
}

#[test]
fn made_up_tenants_cost_no_reading_of_their_own() {
    let endpoint = endpoint();
    endpoint.answer(GRANTS, 200, json!({"tenants": [{"id": 7}]}));
    let stack = behind(&endpoint, picking(Plan::new()), "30s").start();
    let request = stack.call("/api/orders").bearer(&stack.identity("1", json!({})));
    let began = std::time::Instant::now();
    for _ in 0..50 {
        request.clone().with("x-tenant", guid()).gets("403 tenant_forbidden");
    }
    assert!(endpoint.seen(GRANTS).len() as u64 <= 1 + began.elapsed().as_secs() / 3);
}
