//! What 0.2 added to the directory: the admin API, roles for one company or branch, and encrypted secrets.
//! This issuer reads each, and writes each as 0.2 did, so that an operator can go back to 0.2.

use super::{
    recording::{Recording, assert_includes},
    *,
};

#[test]
fn on_sqlite() {
    administer(&Recording::of(Release::V0_2, "sqlite"), None);
}

#[test]
fn on_postgres() {
    administer(&Recording::of(Release::V0_2, "postgres"), Some(&Postgres::start()));
}

fn administer(recording: &Recording, postgres: Option<&Postgres>) {
    let (mut stack, session) = (recording.resume(postgres), recording.json("session"));
    let user = &session["added_users"][0];
    until("nothing is pending", || pending(&stack).is_empty());
    putting_back_what_was_read_changes_nothing(&stack, &session);
    roles_count_in_their_places(&stack, &session, &text(&user["id"]));
    new_secrets_are_encrypted_under_the_same_key(&stack);
    a_removal_that_redis_missed_waits_where_0_2_looks(&mut stack, &text(&user["id"]));
}

/// A token of the provider in the recording's `issuer.yaml`.
fn identity(user: &str) -> String {
    Key::hmac("HS256", secret("ERP_MASTER_KEY")).sign(&json!({
        "iss": "https://auth.example.com", "aud": "erp-api", "sub": user, "erp_id": user, "subdomain_id": ACME,
        "iat": now(), "exp": now() + 600,
    }))
}

fn pending(stack: &Stack) -> Vec<String> {
    sql(&stack.database(), "SELECT user_id || ' ' || with_identity FROM authz_pending_revocations")
}

fn putting_back_what_was_read_changes_nothing(stack: &Stack, session: &Value) {
    let place_roles = || {
        let row = "user_id || ' ' || role || ' ' || company_id || ' ' || branch_id || ' ' || substr(grants_hash, 1, 7)";
        let rows = format!("SELECT {row} FROM authz_user_place_roles JOIN authz_users ON id = user_id ORDER BY 1");
        sql(&stack.database(), &rows)
    };
    let (before, token) = (place_roles(), stack.exchange(&identity(MANAGER)).grant);
    for (path, recorded) in session["admin_reads"].as_object().unwrap() {
        let read = stack.issuer().tenants("GET", path).gets("200");
        assert_includes(&read.json(), recorded, path);
        let put = stack.issuer().tenants("PUT", path).with("if-match", read.header("etag").unwrap());
        put.json(recorded.clone()).gets("200");
    }
    assert_eq!(stack.grant_status(&token), "current");

    // Taken away and given again, the roles are this issuer's own writing.
    let path = format!("/{ACME}/users/{}", text(&session["added_users"][0]["id"]));
    let user = &session["admin_reads"][&path];
    stack.issuer().tenants("PUT", &path).json(merged(user.clone(), json!({"roles": []}))).gets("200");
    assert_ne!(place_roles(), before);
    stack.issuer().tenants("PUT", &path).json(user.clone()).gets("200");
    assert_eq!(place_roles(), before);
}

fn roles_count_in_their_places(stack: &Stack, session: &Value, user: &str) {
    // A change of roles has just ended the user's identity tokens, up to this second.
    let changed_at = now();
    until("the second has passed", || now() > changed_at);
    for place in session["modules_by_branch"].as_array().unwrap() {
        let token = stack.context(&identity(user), &text(&place["companyId"]), &text(&place["branchId"])).grant;
        assert_eq!(part(&token, 1)["modules"], place["modules"]);
    }
    stack.logging_in("added").gets("200");
}

/// `records` shows that this issuer decrypts what 0.2 encrypted.
fn new_secrets_are_encrypted_under_the_same_key(stack: &Stack) {
    stack.issuer().run("set-totp", &["--tenant", "acme", "--email", "agent@example.com"], "").ok();
    // The mark and the key's id, and the length of the rest.
    let forms = sql(&stack.database(), "SELECT substr(secret, 1, 33) || ' ' || length(secret) FROM authz_totp");
    let [one, other] = &forms[..] else { panic!("{forms:?}") };
    assert_has(one, "-----BEGIN ENCRYPTED-----");
    assert_eq!(one, other);
}

fn a_removal_that_redis_missed_waits_where_0_2_looks(stack: &mut Stack, user: &str) {
    stack.plan.redis.process.kill();
    stack.issuer().tenants("DELETE", &format!("/{ACME}/users/{user}")).gets("503 unavailable");
    assert_eq!(pending(stack), [format!("{user} 1")]);
}
