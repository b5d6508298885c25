//! This issuer takes over a release's directory and Redis, and tells that release's filter what its issuer told it.

use super::{
    recording::{Recording, answer, assert_includes},
    *,
};

on_each_release!(sqlite_and_the_native_layout_keep_their_meaning, postgres_and_the_dotnet_layout_keep_their_meaning);

fn sqlite_and_the_native_layout_keep_their_meaning(release: Release) {
    take_over(&Recording::of(release, "sqlite"), None);
}

fn postgres_and_the_dotnet_layout_keep_their_meaning(release: Release) {
    take_over(&Recording::of(release, "postgres"), Some(&Postgres::start()));
}

fn take_over(recording: &Recording, postgres: Option<&Postgres>) {
    let (stack, session) = (recording.resume(postgres), recording.json("session"));
    until("the pending revocation is made", || answer(&stack, &session["pending"], None)["grant"] == "revoked");
    for (name, call) in recording.json("status").as_object().unwrap() {
        let query = merged(call["query"].clone(), json!({"added_later": 1}));
        let old = &call["reply"]["answers"][0];
        // An issuer gives no lifetime until it has read the gap that its start leaves in the feed.
        until(&format!("{name} has the times that it had"), || {
            let new = answer(&stack, &query, session["cursor"].as_str());
            assert_includes(&new, &timeless(old), name);
            ["lifetime", "read_at"].iter().all(|time| old[time].is_null() || new[time].is_u64())
        });
    }
    let limit = stack.issuer().protocol("POST /internal/v1/limit").json(session["limit"].clone()).gets("200").json();
    assert!(limit["allowed"] == false && limit["retry_after"].is_u64(), "{limit}");
    accounts(&stack, &session);
    feed(&stack, &session);

    // Any revocation would mean that the stored rows are read differently.
    let mut directory = yaml(&shipped(&recording.release.path("envoy/examples/directory.yaml")));
    directory["tenants"][0]["users"][0]["password"] = json!(PASSWORD);
    directory["tenants"][0]["users"][2]["roles"] = json!([]);
    let added_users = session["added_users"].as_array().cloned().unwrap_or_default();
    directory["tenants"][0]["users"].as_array_mut().unwrap().extend(added_users);
    assert_has(&stack.issuer().import(&directory).ok(), "revoked the tokens of 0 users");
}

/// An answer, less what depends on when it was given.
fn timeless(answer: &Value) -> Value {
    merged(answer.clone(), json!({"lifetime": null, "read_at": null}))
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
    let api_key = answer(stack, &json!({"remote": session["api_key"]["key"]}), None);
    let recorded = merged(
        timeless(&session["api_key_reply"]["answers"][0]),
        // A key now has marks of its own, and so other topics.
        json!({"claims": {"iat": null, "exp": null}, "topics": null}),
    );
    assert_includes(&api_key, &recorded, "the API key");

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
    // Nobody has tracked other programs' writes since the run, so the feed goes on after a gap.
    assert_eq!(since(&text(&session["cursor"]))["reset"], true);

    let cursor = call_cursor(stack.issuer());
    stack.issuer().revoke(json!({"jti": "unrelated"}));
    stack.issuer().revoke(json!({"user": MANAGER}));
    let head = stack.plan.redis.ask::<u64>(&["HGET", "erp:clock", "head"]);
    until("both are read", || call_cursor(stack.issuer()).split_once('.').unwrap().1.parse::<u64>().unwrap() >= head);
    for name in ["unrelated_changes", "manager_changes"] {
        let mut recorded = merged(session[name].clone(), json!({"cursor": null}));
        // Both releases announced the list of API keys even when they had deleted none.
        recorded["topics"].as_array_mut().unwrap().retain(|it| it != "N_8h_t__");
        assert_includes(&since(&cursor), &recorded, name);
    }
}
