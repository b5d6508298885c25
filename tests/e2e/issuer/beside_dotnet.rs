//! Beside a .NET application, whose tokens and Redis records are imitated here.

use crate::harness::*;

const REVOKED: &str = "401 token_revoked refresh";

fn start() -> Stack {
    let redis = json!({"redis": {"layout": "dotnet", "instance_name": "erp:"}});
    Plan::new().issuer(redis).filter(json!({"issuer_service": {"max_staleness": "300ms"}})).start()
}

fn key() -> String {
    format!("erp:erp:token:{MANAGER}")
}

/// Issues as that application does, and gives the claims.
fn issue(stack: &Stack) -> Value {
    let version = guid();
    let record = json!({"version": version, "subdomain_id": ACME, "created_at": now(), "expires_at": now() + 3600});
    stack.plan.redis.tell(&["HSET", &key(), "absexp", "-1", "sldexp", "-1", "data", &record.to_string()]);
    let branch = json!({"cid": TRADING, "cn": "Acme", "bid": RIYADH, "bn": "الرياض", "def": true});
    json!({"sub": MANAGER, "ver": version, "branches": json!([branch]).to_string(), "modules": "[1,5]", "iss": ERP_ISSUER, "exp": now() + 3600})
}

fn request(stack: &Stack, token: &str) -> Call {
    stack
        .call("POST /api/sales/invoices")
        .bearer(&stack.identity(MANAGER, json!({})))
        .with("x-erp-token", token)
        .with("x-company-id", TRADING)
}

#[test]
fn tokens_in_each_of_its_shapes_pass() {
    let stack = start();
    let claims = issue(&stack);
    let branch = json!({"cid": TRADING.to_uppercase(), "bid": RIYADH, "def": true});
    let shapes = [
        json!({}),
        json!({"branches": [branch], "modules": [5]}),
        json!({"branches": branch, "modules": 5}),
        json!({"branches": branch.to_string(), "modules": "5"}),
        json!({"branches": [branch.to_string()], "modules": ["1", "5"]}),
    ];
    for shape in shapes {
        for alg in ["HS256", "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256"] {
            let token = Key::erp().sign_with(json!({"alg": alg}), &merged(claims.clone(), shape.clone()));
            assert_eq!(request(&stack, &token).gets("200").seen("x-branch-id").unwrap(), RIYADH);
        }
    }
    request(&stack, &Key::erp().sign(&merged(claims.clone(), json!({"modules": "[55]"}))))
        .gets("403 module_forbidden refresh");
    request(&stack, &Key::erp().sign(&merged(claims, json!({"branches": "[{"})))).gets("401 token_invalid refresh");
}

#[test]
fn either_side_issues_and_revokes() {
    let stack = start();
    let redis = &stack.plan.redis;
    let theirs = request(&stack, &Key::erp().sign(&issue(&stack)));
    theirs.gets("200");

    let ours = stack.sign_in(MANAGER).grant;
    let record: Value = serde_json::from_str(&redis.ask::<String>(&["HGET", &key(), "data"])).unwrap();
    assert_eq!(json!([record["version"], record["subdomain_id"]]), json!([part(&ours, 1)["ver"], ACME]));
    let ticks: u64 = redis.ask(&["HGET", &key(), "absexp"]);
    assert!(
        (ticks / 10_000_000 - 62_135_596_800).abs_diff(now() + 3600) < 60
            && redis.ask::<i64>(&["HGET", &key(), "sldexp"]) == -1
    );
    theirs.soon_gets("200 refresh");

    redis.tell(&["DEL", &key()]);
    request(&stack, &ours).soon_gets(REVOKED);
    // A later token, from either side, revives neither.
    issue(&stack);
    stack.sign_in(MANAGER);
    theirs.soon_gets(REVOKED);
    request(&stack, &ours).gets(REVOKED);

    stack.issuer().revoke(json!({"user": MANAGER}));
    assert!(!redis.ask::<bool>(&["EXISTS", &key()]));
}

#[test]
fn in_shadow_the_application_can_still_have_the_branch_that_its_client_sent() {
    let settings = json!({"mode": "shadow", "keep_unverified_branch": true});
    let stack = Plan::new().filter(settings).issuer(json!({"directory": null, "erp_token": null, "tokens": null}));
    let stack = Plan { directory: Value::Null, ..stack }.start();
    let reply = request(&stack, "garbage").with("x-user-id", "forged").with("x_branch_id", "forged").gets("200");
    assert_eq!(reply.seen("x-company-id").unwrap(), TRADING);
    assert!(!reply.body.contains("forged"));
}

#[test]
fn the_dotnet_format_has_lists_as_text_and_only_what_atob_can_decode() {
    let mut plan = Plan::new().issuer(json!({"erp_token": {"format": "dotnet"}}));
    let name = "الرياض ???>>>~~~ \"😀\" \\u";
    plan.directory["tenants"][0]["companies"][0]["name"] = json!(name);
    let stack = plan.start();
    let token = stack.sign_in(MANAGER).grant;
    let payload =
        base64::Engine::decode(&base64::engine::general_purpose::STANDARD_NO_PAD, token.split('.').nth(1).unwrap());
    assert!(payload.unwrap().is_ascii());
    let list = |claim: &str| serde_json::from_str::<Vec<Value>>(&text(&part(&token, 1)[claim])).unwrap();
    assert!(list("branches").iter().any(|it| it["cn"] == name) && list("modules").contains(&json!(5)));
    assert_eq!(request(&stack, &token).gets("200").seen("x-branch-id").unwrap(), RIYADH);
}
