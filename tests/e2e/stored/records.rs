//! This issuer takes over 0.1's directory and Redis, and tells a 0.1 filter what 0.1's issuer told it.

use super::{recording::Recording, *};

#[test]
fn sqlite_and_the_native_layout_keep_their_meaning() {
    take_over(&Recording::of("sqlite"), None);
}

#[test]
fn postgres_and_the_dotnet_layout_keep_their_meaning() {
    take_over(&Recording::of("postgres"), Some(&Postgres::start()));
}

fn take_over(recording: &Recording, postgres: Option<&Postgres>) {
    let (stack, session) = (recording.resume(postgres), recording.json("session"));
    until("the pending revocation is made", || answer(&stack, &session["pending"])["grant"] == "revoked");
    for (name, call) in recording.json("status").as_object().unwrap() {
        let query = merged(call["query"].clone(), json!({"added_later": 1}));
        assert_includes(&answer(&stack, &query), &call["reply"]["answers"][0], name);
    }
    let limit = stack.issuer().protocol("POST /internal/v1/limit").json(session["limit"].clone()).gets("200").json();
    assert!(limit["allowed"] == false && limit["retry_after"].is_u64(), "{limit}");
    accounts(&stack, &session);
    feed(&stack, &session);

    // Any revocation would mean that the stored rows are read differently.
    let mut directory = yaml(&shipped(&format!("{FILES}/envoy/examples/directory.yaml")));
    directory["tenants"][0]["users"][0]["password"] = json!(PASSWORD);
    directory["tenants"][0]["users"][2]["roles"] = json!([]);
    assert_has(&stack.issuer().import(&directory).ok(), "revoked the tokens of 0 users");
}

fn answer(stack: &Stack, query: &Value) -> Value {
    let request = stack.issuer().protocol(&format!("POST {STATUS}")).json(json!({"queries": [query]}));
    request.gets("200").json()["answers"][0].take()
}

/// A later release may add fields and topics, and change none.
#[track_caller]
fn assert_includes(new: &Value, old: &Value, name: &str) {
    fn includes(new: &Value, old: &Value) -> bool {
        match (new, old) {
            (Value::Object(_), Value::Object(old)) => old.iter().all(|(key, value)| includes(&new[key], value)),
            (Value::Array(new), Value::Array(old)) => old.iter().all(|item| new.contains(item)),
            _ => new == old,
        }
    }
    assert!(includes(new, old), "{name}: {new} lacks some of {old}");
}

fn accounts(stack: &Stack, session: &Value) {
    stack.logging_in("manager").gets("200");
    stack.logging_in("clerk").gets("401 totp_required");
    let code = one_time_code(&text(&session["totp"]), 0);
    stack
        .logging_in("clerk")
        .json(json!({"email": "clerk@example.com", "password": PASSWORD, "totp": code}))
        .gets("200");

    // The tenant's key has since been rotated.
    let key = Key::hmac("HS512", text(&session["tenant_key"]));
    let token = key.sign_with(session["login_header"].clone(), &session["login_claims"]);
    let listed = stack.call("/api/auth/api-keys").bearer(&token).gets("200").json();
    assert_eq!([&listed[0]["id"], &listed[0]["name"]], [&session["api_key"]["id"], &session["api_key"]["name"]]);
    let api_key = answer(stack, &json!({"remote": session["api_key"]["key"]}));
    // A key now has marks of its own, and so other topics.
    let timeless = merged(
        session["api_key_reply"]["answers"][0].clone(),
        json!({"claims": {"iat": null, "exp": null}, "topics": null}),
    );
    assert_includes(&api_key, &timeless, "the API key");

    let me = |token: &str| stack.call("/api/auth/me").bearer(token);
    let refreshing = |name: &str| stack.call("POST /api/auth/refresh").json(json!({"refreshToken": session[name]}));
    let refreshed = refreshing("next_refresh").gets("200").field("accessToken");
    assert_eq!(me(&refreshed).gets("200").field("branchId"), JEDDAH);
    refreshing("spent_refresh").gets("401 refresh_invalid");
    me(&token).gets("498 identity_revoked");
}

fn feed(stack: &Stack, session: &Value) {
    let since = |cursor: &str| stack.issuer().protocol(&format!("{CHANGES}?cursor={cursor}")).gets("200").json();
    stack.issuer().until_heartbeat();
    // 0.1 tracked no other program's writes, so the feed goes on after a gap.
    assert_eq!(since(&text(&session["cursor"]))["reset"], true);

    let cursor = call_cursor(stack.issuer());
    stack.issuer().revoke(json!({"jti": "unrelated"}));
    stack.issuer().revoke(json!({"user": MANAGER}));
    let head = stack.plan.redis.ask::<u64>(&["HGET", "erp:clock", "head"]);
    until("both are read", || call_cursor(stack.issuer()).split_once('.').unwrap().1.parse::<u64>().unwrap() >= head);
    for name in ["unrelated_changes", "manager_changes"] {
        let mut recorded = merged(session[name].clone(), json!({"cursor": null}));
        // 0.1 announced the list of API keys even when it had deleted none.
        recorded["topics"].as_array_mut().unwrap().retain(|it| it != "N_8h_t__");
        assert_includes(&since(&cursor), &recorded, name);
    }
}
