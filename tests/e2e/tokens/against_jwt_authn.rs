//! The same keys and tokens through Envoy's `jwt_authn` and through our filter, in one Envoy.

use std::collections::BTreeSet;

use crate::harness::*;

/// Where we differ on purpose, and whether we are the ones who accept.
const DIFFERENCES: [(&str, bool); 8] = [
    // A token that never expires could outlive the record of its revocation.
    ("no exp", false),
    // Nobody could be named to the service, or revoked.
    ("no sub", false),
    // RFC 8725 asks for one kind of token not to pass as another.
    ("ID token", false),
    ("logout typ", false),
    // RFC 7515 says to refuse an extension that one does not know.
    ("crit", false),
    ("encryption key", false),
    // Some providers number their users, or their tokens.
    ("numeric sub", true),
    ("numeric jti", true),
];

/// A name, and patches to the JWK, the header and the claims.
fn variations() -> Vec<(&'static str, [Value; 3])> {
    let none = || json!({});
    let jwk = |name, patch| (name, [patch, none(), none()]);
    let header = |name, patch| (name, [none(), patch, none()]);
    let claims = |name, patch| (name, [none(), none(), patch]);
    vec![
        claims("plain", none()),
        jwk("key without alg", json!({"alg": null})),
        jwk("key without kid", json!({"kid": null})),
        jwk("key without use", json!({"use": null})),
        jwk("key with more members", json!({"key_ops": ["verify"], "issuer": "x"})),
        jwk("encryption key", json!({"use": "enc"})),
        header("no kid", json!({"kid": null})),
        header("other kid", json!({"kid": "other"})),
        header("no typ", json!({"typ": null})),
        header("access typ", json!({"typ": "at+jwt"})),
        header("media typ", json!({"typ": "application/jwt"})),
        header("logout typ", json!({"typ": "logout+jwt"})),
        header("crit", json!({"crit": ["x"], "x": 1})),
        header("alg none", json!({"alg": "none"})),
        header("alg of a secret", json!({"alg": "HS256"})),
        claims("expired", json!({"exp": now() - 600})),
        claims("early", json!({"nbf": now() + 600})),
        claims("fractions", json!({"exp": now() as f64 + 600.5, "iat": now() as f64 - 0.5})),
        claims("exp as text", json!({"exp": "9999999999"})),
        claims("negative exp", json!({"exp": -1})),
        claims("no exp", json!({"exp": null})),
        claims("no iat", json!({"iat": null})),
        claims("no sub", json!({"sub": null})),
        claims("numeric sub", json!({"sub": 7})),
        claims("numeric jti", json!({"jti": 7})),
        claims("other iss", json!({"iss": "other"})),
        claims("several aud", json!({"aud": ["other", "api"]})),
        claims("other aud", json!({"aud": "other"})),
        claims("no aud", json!({"aud": null})),
        claims("odd claims", json!({"email": ["a", "b"], "roles": [{}], "ver": 1, "modules": [], "name": "جدة"})),
        claims("ID token", json!({"at_hash": "x"})),
    ]
}

#[test]
fn we_differ_from_jwt_authn_only_on_purpose() {
    let (mut plan, keys) = (Plan::new(), PUBLIC_KEY_ALGORITHMS.map(Key::new));
    let (mut theirs, mut their_rules, mut ours, mut our_rules, mut tokens) =
        (json!({}), vec![], json!({}), vec![], vec![]);
    for (n, (variation, [jwk, header, claims])) in variations().into_iter().enumerate() {
        let name = format!("v{n}");
        let jwks = json!({"keys": keys.each_ref().map(|key| merged(key.jwk(), jwk.clone()))});
        plan.provider.mock.answer(&format!("/{name}/"), 200, &jwks);
        let uri = plan.provider.mock.url(&format!("/{name}/"));
        theirs[&name] =
            json!({"issuer": name, "audiences": ["api"], "local_jwks": {"inline_string": jwks.to_string()}});
        ours[&name] = json!({"kind": "identity", "issuer": name, "audiences": ["api"], "jwks": {"cluster": "keycloak", "uri": uri}});
        their_rules.push(json!({"match": {"path": format!("/theirs/{name}")}, "requires": {"provider_name": name}}));
        our_rules.push(json!({"name": name, "match": {"path": format!("/ours/{name}")}, "require": [name]}));
        for key in &keys {
            let usual =
                json!({"iss": name, "aud": "api", "sub": "me", "jti": guid(), "iat": now(), "exp": now() + 600});
            tokens.push((
                variation,
                name.clone(),
                key.alg,
                key.sign_with(header.clone(), &merged(usual, claims.clone())),
            ));
        }
    }
    our_rules.push(json!({"name": "theirs", "match": {"prefix": "/theirs"}, "require": []}));
    let jwt_authn = json!({"providers": theirs, "rules": their_rules});
    plan.listener.before = vec![typed("jwt_authn", "filters.http.jwt_authn.v3.JwtAuthentication", jwt_authn)];
    let stack = plan.filter(json!({"tokens": ours, "rules": our_rules})).start();

    // At once, since a token with an unknown key waits for the next fetch.
    let verdicts = at_once(tokens.len(), |n| {
        let (_, name, _, token) = &tokens[n];
        ["theirs", "ours"].map(|side| stack.call(format!("/{side}/{name}")).bearer(token).send().status == 200)
    });
    let (mut differences, mut ours_by_variation) = (BTreeSet::new(), BTreeSet::new());
    for ((variation, _, alg, _), [theirs, ours]) in tokens.iter().zip(verdicts) {
        assert!(*variation != "plain" || theirs && ours, "{alg}");
        differences.extend((theirs != ours).then_some((*variation, ours)));
        ours_by_variation.insert((*variation, ours));
    }
    assert_eq!(differences, BTreeSet::from(DIFFERENCES));
    assert_eq!(ours_by_variation.len(), variations().len(), "the algorithm mattered: {ours_by_variation:?}");
}
