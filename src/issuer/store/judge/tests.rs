use proptest::{option, prelude::*, sample::select, test_runner::RngSeed};
use serde_json::json;

use super::*;
use crate::issuer::store::{Revocation, Scope};

const NOW: u64 = 1_800_000_000;
const PROVIDER: &str = "https://auth.example.com";
const LOGIN: &str = "https://erp.example.com";
const API_KEYS: &str = "https://erp.example.com/api-keys";

fn id(text: &str) -> Id {
    Id::new(text).unwrap()
}

fn token(issuer: &str, session: Option<&str>, issued_at: Option<u64>) -> IdentityRef {
    let (tenant, jti, session) = (Some(id("north")), Some("j".into()), session.map(id));
    IdentityRef { tenant, jti, session, issued_at, ..IdentityRef::new(issuer.into(), id("ann")) }
}

/// A store in which Ann has a login and an ERP token from a minute ago, and `revocations` were made just now.
fn verdict(question: Question, revocations: &[Revocation], has_login: bool) -> Verdict {
    let as_of = ((NOW - 60) * MICROS).to_string();
    let ties = Topic::ties_of(&token(PROVIDER, Some("exchanged"), None));
    let versions = json!([{"version": "new", "as_of": as_of, "ties": ties}]);
    let marked = Vec::from_iter(revocations.iter().flat_map(|it| it.marks(has_login)));
    let stored = |key: &Key| match key {
        Key::Mark(topic) => marked.contains(topic).then(|| json!(NOW * MICROS)),
        Key::Login(_) => Some(json!({"user": "ann", "tenant": "north", "as_of": as_of, "refresh": ""})),
        Key::ErpRecord(user) => (!marked.contains(&Topic::user(user)))
            .then(|| json!({"version": "new", "subdomain_id": "north", "versions": versions, "dropped_from": "1"})),
        Key::Context(_) => Some(json!({"user": "ann", "tenant": "north", "as_of": as_of, "ties": ties})),
        Key::Date(_) | Key::Refresh(_) => None,
    };
    let (judge, mut values) = (Judge { revocation_ttl: 86_400, login_issuer: Some(LOGIN.into()) }, Snapshot::default());
    for _ in 0..2 {
        for key in judge.keys_needed(question, &values) {
            let text = stored(&key).map(|it| it.to_string());
            values.insert(key, text.as_deref(), None);
        }
    }
    judge.judge(question, &values, NOW).expect("two reads give every key that is judged")
}

fn ended(token: &IdentityRef, revocation: Revocation, has_login: bool) -> Option<Ended> {
    verdict(Question { identity: Some(token), ..Question::default() }, &[revocation], has_login).ended
}

#[test]
fn each_scope_ends_its_own_kinds_of_credential() {
    let tokens = [LOGIN, PROVIDER, API_KEYS].map(|it| token(it, (it == LOGIN).then_some("s"), Some(NOW - 60)));
    for (scope, has_login, expected) in [
        (Scope::Grants, true, [false, false, false]),
        (Scope::Logins, true, [true, false, false]),
        (Scope::SignIns, false, [true, false, false]),
        (Scope::SignIns, true, [true, true, false]),
        (Scope::ApiKeys, false, [true, false, true]),
        (Scope::Identity, false, [true, true, true]),
    ] {
        for it in [Revocation::User { id: id("ann"), scope }, Revocation::Tenant { id: id("north"), scope }] {
            assert_eq!(
                tokens.each_ref().map(|token| ended(token, it.clone(), has_login).is_some()),
                expected,
                "{it:?}"
            );
        }
    }
}

#[test]
fn a_token_must_show_that_it_is_later_than_a_revocation() {
    for (issued_at, expected) in [
        (Some(NOW), Some(Ended::Revoked)),
        (Some(NOW + 1), None),
        (Some(NOW + MAX_LEAD_SECONDS + 1), Some(Ended::Postdated)),
        (None, Some(Ended::Undated)),
    ] {
        let revoke = |user| Revocation::User { id: id(user), scope: Scope::Identity };
        assert_eq!(ended(&token(PROVIDER, None, issued_at), revoke("ann"), false), expected);
        assert_eq!(ended(&token(PROVIDER, None, issued_at), revoke("bob"), false), None);
    }
}

#[test]
fn a_logout_ends_its_session_and_its_subjects_earlier_tokens_that_name_none() {
    let subject = Some(id("ann"));
    let logout = Revocation::Logout { issuer: PROVIDER.into(), session: id("s"), subject, spares_offline_tokens: true };
    for (session, issued_at, is_ended) in [
        (Some("s"), Some(NOW + 1), true),
        (Some("other"), Some(NOW), false),
        (None, Some(NOW), true),
        (None, Some(NOW + 1), false),
        (None, Some(NOW + 3600), true),
        (None, None, false),
    ] {
        assert_eq!(ended(&token(PROVIDER, session, issued_at), logout.clone(), false).is_some(), is_ended);
    }
}

#[test]
fn a_key_that_was_not_read_is_an_error_and_no_pass() {
    let (judge, token) = (Judge { revocation_ttl: 86_400, login_issuer: None }, token(PROVIDER, None, Some(NOW)));
    let verdict = judge.judge(Question { identity: Some(&token), ..Question::default() }, &Snapshot::default(), NOW);
    assert!(matches!(verdict, Err(StoreError::Unread)));
}

#[test]
fn a_stream_outlives_its_tokens_expiry_by_whichever_clock_is_ahead() {
    let (judge, grant) =
        (Judge { revocation_ttl: 86_400, login_issuer: None }, GrantRef::Erp { user: id("ann"), version: id("v") });
    let stream = StreamRef { since: 1, expires_at: NOW, tenant: None, session: None, ties: Vec::new() };
    let (question, mut values) =
        (Question { identity: None, grant: Some(&grant), stream: Some(&stream) }, Snapshot::default());
    for _ in 0..2 {
        judge.keys_needed(question, &values).into_iter().for_each(|key| values.insert(key, None, None));
    }
    for (redis, issuer, status) in [
        (NOW - 3, NOW, GrantStatus::Superseded),
        (NOW, NOW - 3, GrantStatus::Superseded),
        (NOW - 3, NOW - 3, GrantStatus::Revoked),
    ] {
        values.time = redis;
        assert_eq!(judge.judge(question, &values, issuer).unwrap().grant.unwrap().status, status);
    }
}

fn revocations() -> impl Strategy<Value = Vec<Revocation>> {
    let mut all = vec![Revocation::Jti("j".into()), Revocation::Subject { issuer: PROVIDER.into(), id: id("ann") }];
    all.extend(["s", "exchanged"].map(|it| Revocation::Session(id(it))));
    for scope in [Scope::Grants, Scope::Logins, Scope::SignIns, Scope::ApiKeys, Scope::Identity] {
        all.extend(["ann", "bob"].map(|it| Revocation::User { id: id(it), scope }));
        all.extend(["north", "south"].map(|it| Revocation::Tenant { id: id(it), scope }));
    }
    proptest::collection::vec(select(all), 0..3)
}

fn identities() -> impl Strategy<Value = Option<IdentityRef>> {
    let parts =
        (select(&[PROVIDER, LOGIN, API_KEYS][..]), option::of(Just("s")), option::of(NOW - 2..NOW + 90), any::<bool>());
    option::of(parts.prop_map(|(issuer, session, at, offline)| IdentityRef { offline, ..token(issuer, session, at) }))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_further_revocation_revives_nothing(identity in identities(), some in revocations(), more in revocations(), is_erp: bool) {
        let user = id("ann");
        let grant = if is_erp { GrantRef::Erp { user, version: id("new") } } else { GrantRef::Context { user, jti: "c".into() } };
        let question = Question { identity: identity.as_ref(), grant: Some(&grant), stream: None };
        let refused = |all: &[Revocation]| {
            let verdict = verdict(question, all, true);
            [verdict.ended.is_some(), verdict.grant.unwrap().status == GrantStatus::Revoked]
        };
        for (before, after) in refused(&some).into_iter().zip(refused(&[some.clone(), more].concat())) {
            prop_assert!(before <= after);
        }
    }

    #[test]
    fn a_stream_whose_token_left_the_record_ends_as_if_it_had_not(identity in identities(), all in revocations()) {
        let [recorded, dropped] = ["new", "old"].map(|it| GrantRef::Erp { user: id("ann"), version: id(it) });
        let asking = |grant, stream| Question { identity: identity.as_ref(), grant: Some(grant), stream };
        let ties = verdict(asking(&recorded, None), &[], true).grant.unwrap().ties;
        let stream = StreamRef { since: (NOW - 30) * MICROS, expires_at: NOW + 600, tenant: Some(id("north")), session: None, ties };
        let ends = |grant| {
            let verdict = verdict(asking(grant, Some(&stream)), &all, true);
            verdict.ended.is_some() || verdict.grant.unwrap().status == GrantStatus::Revoked
        };
        prop_assert!(ends(&dropped) >= ends(&recorded));
        prop_assert!(!all.is_empty() || verdict(asking(&dropped, Some(&stream)), &all, true).grant.unwrap().status == GrantStatus::Superseded);
    }
}
