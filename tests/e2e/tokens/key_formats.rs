//! Keys in each form in which they are written, and what is said of those that cannot be used.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::harness::*;

/// A key's self-signed certificate, its SubjectPublicKeyInfo and its PKCS#1, each in PEM.
fn pem_forms(key: &Key) -> [String; 3] {
    let folder = Folder::new();
    folder.write("key", key.private_pem());
    openssl(&folder, "req -x509 -key key -subj /CN=signer -out certificate");
    openssl(&folder, "rsa -in key -pubout -out spki");
    openssl(&folder, "rsa -in key -RSAPublicKey_out -out pkcs1");
    ["certificate", "spki", "pkcs1"].map(|name| folder.read(name))
}

fn bare(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with("-----")).collect()
}

#[test]
fn a_key_verifies_in_every_form() {
    let (key, other) = (Key::new("RS256"), Key::new("RS256"));
    let ([certificate, spki, pkcs1], [_, other_spki, _]) = (pem_forms(&key), pem_forms(&other));
    let by_x5c = json!({"kty": "RSA", "kid": key.kid, "x5c": [bare(&certificate)]});
    let public = [
        bare(&spki),
        bare(&certificate),
        pkcs1,
        other_spki + &spki,
        by_x5c.to_string(),
        json!({"keys": [other.jwk(), key.jwk()]}).to_string(),
    ];
    let binary = Key::hmac("HS256", Vec::from_iter(200..=255));
    let secrets = [("base64", STANDARD.encode(Vec::from_iter(200..=255))), ("jwk", binary.jwk().to_string())];
    let public = public.map(|text| (&key, json!({"keys": [{"alg": "RS256", "public_key": {"value": text}}]})));
    let secrets = secrets.map(|(encoding, text)| {
        (&binary, json!({"keys": [{"alg": "HS256", "secret": {"value": text}, "encoding": encoding}]}))
    });
    let mut plan = Plan::new();
    plan.provider.mock.answer("/x5c", 200, json!({"keys": [by_x5c]}));
    let fetched = (&key, json!({"jwks": {"cluster": "keycloak", "uri": plan.provider.mock.url("/x5c")}}));
    let forms = Vec::from_iter(public.into_iter().chain(secrets).chain([fetched]));
    for (n, (_, keys)) in forms.iter().enumerate() {
        let name = format!("form-{n}");
        let entry = merged(json!({"kind": "identity", "issuer": name, "audiences": ["erp-api"]}), keys.clone());
        let rule = json!({"name": name, "match": {"path": format!("/{name}")}, "require": [name]});
        plan = plan.filter(json!({"tokens": {name: entry}})).rules(json!([rule]));
    }
    let stack = plan.start();
    for (n, (key, _)) in forms.iter().enumerate() {
        let token = key.sign(&stack.plan.provider.claims(MANAGER, json!({"iss": format!("form-{n}")})));
        stack.call(format!("/form-{n}")).bearer(&token).gets("200");
        stack
            .call(format!("/form-{n}"))
            .bearer(&tampered(&token, json!({"sub": "other"})))
            .gets("401 identity_invalid");
    }
}

#[test]
fn no_part_of_a_key_file_is_passed_over_in_silence() {
    let (key, plan) = (Key::new("RS256"), Plan::new());
    let [_, spki, _] = pem_forms(&key);
    let check = |entry: Value| {
        let config =
            merged(plan.listener.filter.clone(), json!({"tokens": {"keycloak": {"jwks": null, "keys": [entry]}}}));
        tool(&["check", "--strict", &plan.folder.write("filter.json", config.to_string())]).fails(1)
    };
    let public = |text: String| check(json!({"alg": "RS256", "public_key": {"value": text}}));
    assert_has(
        &public(json!({"keys": [key.jwk(), Key::new("ES256").jwk()]}).to_string()),
        "part 2 of 2 is not used: the JWK is for ES256",
    );
    assert_has(&public(spki.clone() + &key.private_pem()), "this is a private key");
    assert_has(
        &public(spki + "-----BEGIN PUBLIC KEY-----\nAAAA\n-----END PUBLIC KEY-----\n"),
        "part 2 of 2 is not used",
    );
    assert_has(
        &check(json!({"alg": "HS256", "secret": {"value": Key::erp().jwk().to_string()}})),
        "give `encoding: jwk`",
    );

    plan.folder.write("key.pem", key.private_pem());
    openssl(&plan.folder, "pkey -in key.pem -outform DER -out key.der");
    let claims = plan.folder.write("claims.yaml", "{sub: me}");
    assert_has(
        &tool(&["token", "sign", "--alg", "RS256", "--key", &plan.folder.path("key.der"), &claims]).fails(2),
        "binary DER",
    );
}

#[test]
fn a_jwks_with_no_usable_key_is_explained() {
    let plan = Plan::new().filter(json!({"require": ["keycloak"], "rules": [{"name": "all"}]}));
    let provider = &plan.provider;
    provider.mock.answer(
        CERTS,
        200,
        json!({"keys": [merged(provider.key.jwk(), json!({"kid": "short", "n": base64([255; 128])}))]}),
    );
    let stack = plan.start();
    let (token, reason) =
        (stack.identity(MANAGER, json!({})), "key `short`: this is no public key for RS256 (RSA needs 2048");
    stack.call("/").bearer(&token).gets("503 unavailable").says(reason);
    stack.exchanging(&token).to(stack.issuer().public).gets("503 unavailable").says(reason);

    let config = stack.plan.folder.write("filter.json", stack.plan.listener.filter.to_string());
    let (live, header) =
        (format!("http://127.0.0.1:{}", stack.issuer().internal), format!("Authorization: Bearer {token}"));
    let explained = tool(&["explain", &config, "/", "-H", &header, "--live", &live]).fails(1);
    let names_all = |log: &str| log.lines().any(|line| line.contains("keycloak") && line.contains(reason));
    assert!(names_all(&explained), "{explained}");
    until("both logs name the entry, the key and the reason", || {
        names_all(&stack.envoy().process.log()) && names_all(&stack.issuer().log())
    });
    assert!(stack.plan.provider.mock.seen("/").iter().all(|it| it.headers["user-agent"].starts_with("erp-authz/")));
}

#[test]
fn keys_load_from_pkcs1_pkcs8_spki_certificates_and_jwks() {
    let (folder, key) = (Folder::new(), Key::new("RS256"));
    folder.write("pkcs8", key.private_pem());
    folder.write("jwk", key.jwk().to_string());
    folder.write("jwks", json!({"keys": [key.jwk()]}).to_string());
    for line in [
        "rsa -in pkcs8 -traditional -out pkcs1",
        "rsa -in pkcs8 -pubout -out spki",
        "rsa -in pkcs8 -RSAPublicKey_out -out pkcs1-public",
        "req -x509 -key pkcs8 -subj /CN=key -out certificate",
        "pkcs8 -topk8 -in pkcs8 -passout pass:word -out encrypted",
        "ecparam -name prime256v1 -genkey -out sec1",
        "ec -in sec1 -pubout -out ec-spki",
        "genpkey -algorithm ed25519 -out ed25519",
        "pkey -in ed25519 -pubout -out ed-spki",
    ] {
        openssl(&folder, line);
    }
    let private_jwk = "console.log(JSON.stringify(crypto.createPrivateKey(fs.readFileSync(process.argv[1])).export({format: 'jwk'})))";
    for name in ["pkcs8", "sec1", "ed25519"] {
        folder.write(&format!("{name}-jwk"), run("node", &["-e", private_jwk, &folder.path(name)]).ok());
    }

    let claims = folder.write("claims", "sub: me");
    let sign = |alg: &str, name: &str| {
        tool(&["token", "sign", "--alg", alg, "--key", &folder.path(name), "--kid", key.kid.as_ref().unwrap(), &claims])
    };
    let inspect = |alg: &str, name: &str, token: &str| {
        tool(&["token", "inspect", "--alg", alg, "--key", &folder.path(name), token])
    };
    let families: [(&str, &[&str], &[&str]); 3] = [
        ("RS256", &["pkcs8", "pkcs1", "pkcs8-jwk"], &["spki", "pkcs1-public", "certificate", "jwk", "jwks"]),
        ("ES256", &["sec1", "sec1-jwk"], &["ec-spki"]),
        ("EdDSA", &["ed25519", "ed25519-jwk"], &["ed-spki"]),
    ];
    for (alg, private, public) in families {
        for token in private.iter().map(|name| sign(alg, name).ok()) {
            for name in public {
                assert_has(&inspect(alg, name, &token).ok(), "signature  valid");
                inspect(alg, name, &tampered(&token, json!({"sub": "you"}))).fails(1);
            }
        }
    }
    assert_has(&sign("RS256", "encrypted").fails(2), "the key is encrypted");
    assert_has(&sign("RS256", "spki").fails(2), "expected a private key");
    assert_has(&sign("ES256", "pkcs8").fails(2), "no private key for ES256");
    assert_has(&sign("HS256", "spki").fails(2), "this is a PEM key");
    assert_has(&inspect("RS256", "pkcs8", &sign("RS256", "pkcs8").ok()).fails(2), "give the public half");
}
