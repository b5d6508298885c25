//! What the service gets, whatever headers the client sent.

use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};
use serde_json::json;

use crate::{
    fuzzing::{decide_with, engine, request, sample_config, sign},
    policy::{Edit, Request},
    status::protocol::{Answer, IdentityStatus},
};

type Headers = Vec<(String, String)>;

const RESERVED: [&str; 10] = [
    "x-user-id",
    "x-tenant-id",
    "x-user-email",
    "x-company-id",
    "x-branch-id",
    "x-modules",
    "x-permissions",
    "x-roles",
    "x-erp-authz-rule",
    "a",
];
const READ: [&str; 3] = ["x-tenant", "x-erp-token", "x-access-context"];
/// Near misses, by length or by a letter.
const OTHERS: [&str; 5] = ["x-user-ip", "x-user-ids", "x-rules", "b", "xauser-id"];

/// A name, with its hyphens kept or spelt otherwise.
fn name() -> impl Strategy<Value = String> {
    let names = select([&RESERVED[..], &READ, &OTHERS].concat());
    (names, select(&["-", "-", "_", "."][..]), 1..4_usize).prop_map(|(name, mark, most)| name.replacen('-', mark, most))
}

/// Does to the headers what Envoy would.
fn apply(headers: &mut Headers, edit: &Edit) {
    if let Edit::Set(name, _) | Edit::Remove(name) = edit {
        headers.retain(|(its, _)| its != name);
    }
    if let Edit::Set(name, value) | Edit::Add(name, value) = edit {
        headers.push((name.to_string(), String::from_utf8(value.to_vec()).unwrap()));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_service_gets_our_values_once_and_no_look_alike(
        mut headers in vec((name(), "me|t|forged"), 0..10),
        signed_in: bool, keep_branch: bool, forward: bool,
    ) {
        let mut config = sample_config();
        config["headers"] = json!({"email": "A", "roles": null});
        config["keep_unverified_branch"] = json!(keep_branch);
        config["tokens"]["erp"]["forward"] = json!(forward);
        config["rules"] = json!([{"name": "r", "require": [], "optional": ["id"]}]);
        let token = sign(&json!({"iss": "i", "aud": "a", "exp": 2000, "sub": "me", "tenant": "t", "email": "e", "roles": ["r"]}));
        headers.extend(signed_in.then(|| ("authorization".into(), format!("Bearer {token}"))));

        let stays = |name: &str| match name {
            "x-company-id" | "x-branch-id" => keep_branch,
            "x-tenant" => !signed_in,
            "x-erp-token" => forward,
            "x-access-context" => true,
            _ => !RESERVED.iter().chain(&READ).any(|it| *it == name.replace(['_', '.'], "-")),
        };
        let mut expected: Headers = headers.iter().filter(|(name, _)| stays(name)).cloned().collect();
        let ours = [("x-user-id", "me"), ("x-tenant-id", "t"), ("a", "e")];
        expected.extend(ours.iter().filter(|_| signed_in).map(|(name, value)| (name.to_string(), value.to_string())));

        let given: Vec<_> = headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        let (mut engine, request, mut got) = (engine(&config).unwrap(), request(b"/", &given), headers.clone());
        let active = Answer { identity: Some(IdentityStatus::Active), ..Answer::default() };
        let decision = decide_with(&mut engine, &request, Some(active));
        prop_assert!(decision.verdict.is_ok());
        engine.policy.headers.edits(&request, &decision, |edit| apply(&mut got, &edit));
        got.sort();
        expected.sort();
        prop_assert_eq!(got, expected);
    }

    #[test]
    fn a_header_is_found_as_a_scan_would_find_it(headers in vec((name(), "[a-c]"), 0..10), wanted in name()) {
        let request = Request::new(headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect(), None);
        let scanned = headers.iter().filter(|(name, _)| *name == wanted).map(|(_, value)| value.as_bytes());
        prop_assert!(request.all(&wanted).eq(scanned));
    }

    #[test]
    fn names_that_are_alike_have_one_mark(ours in "[aA1_.-]{0,4}", theirs in "[aA1_.-]{0,4}") {
        let plain = |name: &str| name.to_lowercase().replace(['_', '.'], "-");
        prop_assert_eq!(crate::policy::request::name::alike(ours.as_bytes(), theirs.as_bytes()), plain(&ours) == plain(&theirs));
        prop_assert_eq!(crate::policy::request::name::mark(ours.as_bytes()), crate::policy::request::name::mark(plain(&ours).as_bytes()));
    }
}

#[test]
fn a_name_that_a_service_could_take_for_another_is_refused() {
    let cases = [
        (json!({"user": "X_Tenant"}), "x-erp-token", "headers.user: this header has another job"),
        (json!({"user": "x_erp_authz_rule"}), "x-erp-token", "headers.user: this header has another job"),
        (json!({"user": "x_roles"}), "x-erp-token", "headers.user: another field has this header"),
        (json!({"user": null}), "x_user_id", "tokens.erp.header: a trusted header has this name"),
        (json!({}), "x_access_context", "tokens.erp.header: a service could take this for another token's header"),
    ];
    for (headers, token_header, message) in cases {
        let mut config = sample_config();
        (config["headers"], config["tokens"]["erp"]["header"]) = (headers, json!(token_header));
        assert_eq!(engine(&config).err().unwrap().to_string(), message);
    }
}

/// Envoy drops this header itself, except on an upgrade, so no end-to-end test can tell.
#[test]
fn connection_loses_the_names_of_trusted_headers() {
    let mut engine = engine(&sample_config()).unwrap();
    let request = request(b"/open", &[("connection", b"Upgrade, X-User-Id,x_roles")]);
    let (decision, mut edits) = (decide_with(&mut engine, &request, None), Vec::new());
    engine.policy.headers.edits(&request, &decision, |edit| edits.push(edit == Edit::Set("connection", b"Upgrade")));
    assert_eq!(edits, [true]);
}
