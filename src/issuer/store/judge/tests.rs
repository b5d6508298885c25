use proptest::{option, prelude::*, sample::select, test_runner::RngSeed};
use serde_json::json;

use super::*;
use crate::{
    issuer::{
        config::IdScope,
        store::{Issued, KeyNames, MICROS, Owner, Reach, Revocation, Scopes, revocation::Marking},
        user::User,
    },
    status::protocol::{GrantStatus, MAX_LEAD_SECONDS},
    token::Id,
};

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
    let marking = Marking { has_logins: has_login, id_scope: IdScope::Tenant };
    let marked = Vec::from_iter(revocations.iter().flat_map(|it| marking.topics(it)));
    let stored = |key: &Key| match key {
        Key::Mark(topic) => marked.contains(topic).then(|| json!(NOW * MICROS)),
        Key::Login(_) => Some(json!({"user": "ann", "tenant": "north", "as_of": as_of, "refresh": ""})),
        Key::ErpRecord(user) => (!marked.contains(&Owner::user(user).topic(Holding::Grants)))
            .then(|| json!({"version": "new", "subdomain_id": "north", "versions": versions, "dropped_from": "1"})),
        Key::Context(_) => Some(json!({"user": "ann", "tenant": "north", "as_of": as_of, "ties": ties})),
        Key::Date(_) | Key::Refresh(_) | Key::TenantErpRecord(_) => None,
    };
    let (judge, mut values) = (Judge { revocation_ttl: 86_400, login_issuer: Some(LOGIN.into()) }, Snapshot::default());
    values.has_scopes = marked.iter().any(Topic::has_scope);
    for _ in 0..2 {
        for key in judge.keys_needed(question, &values) {
            let text = stored(&key).map(|it| it.to_string());
            values.insert(key, text.as_deref(), None);
        }
    }
    values.time = NOW;
    judge.judge(question, &values, NOW).expect("two reads give every key that is judged")
}

fn ended(token: &IdentityRef, revocation: Revocation, has_login: bool) -> Option<Ended> {
    verdict(Question { identity: Some(token), ..Question::default() }, &[revocation], has_login).ended
}

#[test]
fn each_reach_ends_its_own_kinds_of_credential() {
    let tokens = [LOGIN, PROVIDER, API_KEYS].map(|it| token(it, (it == LOGIN).then_some("s"), Some(NOW - 60)));
    for (reach, has_login, expected) in [
        (Reach::Grants, true, [false, false, false]),
        (Reach::LocalLogins, true, [true, false, false]),
        (Reach::SignIns, false, [true, false, false]),
        (Reach::SignIns, true, [true, true, false]),
        (Reach::ApiKeys, false, [true, false, true]),
        (Reach::Identity, false, [true, true, true]),
    ] {
        for it in
            [Revocation::UserId { id: id("ann"), tenant: None, reach }, Revocation::Tenant { id: id("north"), reach }]
        {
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
        let revoke = |user| Revocation::UserId { id: id(user), tenant: None, reach: Reach::Identity };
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
    let (judge, grant) = (
        Judge { revocation_ttl: 86_400, login_issuer: None },
        GrantRef::Erp { user: id("ann"), version: id("v"), tenant: None },
    );
    let stream = StreamRef { since: 1, expires_at: NOW, tenant: None, session: None, ties: Vec::new() };
    let (question, mut values) = (
        Question { identity: None, grant: Some(&grant), stream: Some(&stream), ..Question::default() },
        Snapshot::default(),
    );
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

#[test]
fn a_revocation_with_a_scope_reaches_that_scope_alone() {
    let (token, grant) =
        (token(PROVIDER, Some("exchanged"), Some(NOW - 60)), GrantRef::Context { user: id("ann"), jti: "c".into() });
    let question = Question { identity: Some(&token), grant: Some(&grant), stream: None, ..Question::default() };
    for (tenant, provider, is_reached) in [("north", PROVIDER, true), ("south", "https://other.example.com", false)] {
        let user = Revocation::UserId { id: id("ann"), tenant: Some(id(tenant)), reach: Reach::Identity };
        for it in [user, Revocation::Session(Issued { provider: Some(provider.into()), id: id("exchanged") })] {
            let verdict = verdict(question, &[it], false);
            assert_eq!(
                [verdict.ended.is_some(), verdict.grant.unwrap().status == GrantStatus::Revoked],
                [is_reached; 2]
            );
        }
    }
}

/// Every key that has a tenant, a user or a session in it, as Redis would have it.
fn names([tenant, user]: &[String; 2]) -> Vec<String> {
    let keys = KeyNames::load(&serde_json::from_value(json!({})).unwrap()).unwrap();
    let (tenant, user) = (id(tenant), id(user));
    let mut topics = vec![Topic::session(&user), Topic::jti(&user)];
    topics.extend([Holding::Grants, Holding::Identities].map(|it| Owner::user(&user).topic(it)));
    let token = IdentityRef { tenant: Some(tenant.clone()), ..IdentityRef::new((*tenant).into(), user.clone()) };
    let marks = Scopes::of_identity(&token).widen(topics).into_iter().map(Key::Mark);
    let records = [Key::ErpRecord(user.clone()), Key::TenantErpRecord(User { tenant, id: user })];
    Vec::from_iter(marks.chain(records).map(|key| {
        assert_eq!(keys.parse(&keys.name(&key)).as_ref(), Some(&key));
        keys.name(&key)
    }))
}

fn revocations() -> impl Strategy<Value = Vec<Revocation>> {
    let mut all = vec![
        Revocation::Jti(Issued { provider: None, id: "j".into() }),
        Revocation::Subject { issuer: PROVIDER.into(), id: id("ann") },
    ];
    all.extend(["s", "exchanged"].map(|it| Revocation::Session(Issued { provider: None, id: id(it) })));
    for reach in [Reach::Grants, Reach::LocalLogins, Reach::SignIns, Reach::ApiKeys, Reach::Identity] {
        all.extend(["ann", "bob"].map(|it| Revocation::UserId { id: id(it), tenant: None, reach }));
        all.extend(["north", "south"].map(|it| Revocation::Tenant { id: id(it), reach }));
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
    fn no_choice_of_ids_makes_two_keys_one(whole in "(in|user|identity|a|%3A|\"|,|:| |ع){3,7}", cuts: [prop::sample::Index; 2]) {
        // Two ways to cut the same text, which is what a careless joining would confuse.
        let letters = Vec::from_iter(whole.chars());
        let [one, other] = cuts.map(|it| letters.split_at(1 + it.index(letters.len() - 1))).map(|(a, b)| [a, b].map(String::from_iter));
        for (n, name) in names(&one).iter().enumerate() {
            for (m, its) in names(&other).iter().enumerate() {
                prop_assert_eq!(name == its, n == m && one == other, "{}", name);
            }
        }
    }

    #[test]
    fn a_further_revocation_revives_nothing(identity in identities(), some in revocations(), more in revocations(), is_erp: bool) {
        let user = id("ann");
        let grant = if is_erp { GrantRef::Erp { user, version: id("new"), tenant: None } } else { GrantRef::Context { user, jti: "c".into() } };
        let question = Question { identity: identity.as_ref(), grant: Some(&grant), stream: None, ..Question::default() };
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
        let [recorded, dropped] = ["new", "old"].map(|it| GrantRef::Erp { user: id("ann"), version: id(it), tenant: None });
        let asking = |grant, stream| Question { identity: identity.as_ref(), grant: Some(grant), stream, ..Question::default() };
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
