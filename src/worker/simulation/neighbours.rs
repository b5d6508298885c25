//! Nothing that one configuration does or suffers changes another's answers.

use serde_json::{Value, json};

use super::{
    Login, START, config,
    envoy::{Envoy, Fate},
    ms,
};
use crate::fuzzing::sign;

fn policy(mut patch: Value, keys: &str) -> Value {
    let jwks = json!({"cluster": "p", "uri": format!("http://p/{keys}/{{tenant}}")});
    patch["tokens.realms"] =
        json!({"kind": "identity", "issuer": "http://p/{tenant}", "audiences": ["a"], "jwks": jwks});
    let rules = json!([
        {"name": "plain"},
        {"name": "strict", "streams": "until_revoked"},
        {"name": "lenient", "streams": "until_revoked", "on_unavailable": "allow"},
        {"name": "realm", "require": ["realms"]},
    ]);
    config(rules, patch)
}

/// What becomes of one configuration's requests, second by second, while a crowd calls another.
fn fates_beside(neighbour: Option<Value>) -> Vec<(u64, String, Fate)> {
    let (mut envoy, mut names, mut fates) = (Envoy::new(1), Vec::new(), Vec::new());
    envoy.add_config(&policy(json!({}), "keys"));
    neighbour.iter().for_each(|it| envoy.add_config(it));
    let in_realm =
        |realm: String| format!("Bearer {}", sign(&json!({"iss": format!("http://p/{realm}"), "exp": 2 * START})));
    for second in 0..12 {
        let now = envoy.now;
        if let Some(&other) = envoy.configs.get(1).filter(|_| second % 4 == 1) {
            (0..60).for_each(|n| {
                _ = envoy.request_to(other, "/realm", &[("authorization", &in_realm(format!("r{second}-{n}")))])
            });
            let padding = "x".repeat(50_000);
            for n in 0..80 {
                let login = Login::new(&format!("{second}-{n}"), now);
                envoy.request_to(other, "/plain", &[login.headers(), vec![("cookie", &padding)]].concat());
            }
        }
        let (own, realm) = (envoy.configs[0], in_realm(format!("own{second}")));
        for path in ["/plain", "/strict", "/lenient"] {
            let login = Login::new(&format!("{path}{second}"), now);
            names.push((envoy.request_to(own, path, &login.headers()), login.user));
        }
        names.push((envoy.request_to(own, "/realm", &[("authorization", &realm)]), format!("/realm{second}")));
        if second == 6 {
            envoy.issuer.revoke("grants", "/lenient0", false, now);
        }
        envoy.run_until(now + ms(1000));
        for (stream, fate) in std::mem::take(&mut envoy.fates) {
            fates.extend(names.iter().find(|(its, _)| *its == stream).map(|(_, name)| (second, name.clone(), fate)));
        }
    }
    fates.sort_by_key(|(second, name, _)| (*second, name.clone()));
    fates
}

#[test]
fn a_neighbours_wrong_secret_short_timeout_or_hanging_server_changes_no_answer() {
    let alone = fates_beside(None);
    assert!(alone.len() == 49 && alone.contains(&(6, "/lenient0".into(), Fate::Reset)), "{alone:?}");
    for patch in [
        json!({"issuer_service.secret": {"value": "wrong".repeat(8)}}),
        json!({"issuer_service.timeout": "1ms"}),
        json!({"issuer_service.cluster": "hanging", "issuer_service.timeout": "10s"}),
    ] {
        assert_eq!(fates_beside(Some(policy(patch.clone(), "hanging"))), alone, "{patch}");
    }
}
