//! The filter's challenge, handed to Keycloak as a browser application would hand it.

use std::collections::BTreeMap;

use super::Keycloak;
use crate::harness::*;

const STEP_UP: &str = "401 step_up_required";
const CLIENT: &str = "client_id=erp-web&redirect_uri=https://app.example.com/";
const OTP_SECRET: &str = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP";
// The PKCE pair from RFC 7636's example.
const CODE_VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CODE_CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

struct Browser<'a> {
    keycloak: &'a Keycloak,
    cookies: BTreeMap<String, String>,
}

impl Browser<'_> {
    fn visit(&mut self, request: Call) -> Reply {
        let cookies: Vec<_> = self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply = request.with("cookie", cookies.join("; ")).send();
        for (_, cookie) in reply.headers.iter().filter(|(name, _)| name == "set-cookie") {
            let (name, value) = cookie.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        reply
    }

    /// Takes the authorization-code flow, in which Keycloak must ask for `factor` and nothing else.
    fn sign_in(&mut self, demands: &str, factor: &str) -> Reply {
        let port = self.keycloak.port;
        let pkce = format!("code_challenge_method=S256&code_challenge={CODE_CHALLENGE}");
        let query = format!("{CLIENT}&response_type=code&scope=openid&{pkce}{demands}");
        let page = self.visit(call(port, format!("/realms/levels/protocol/openid-connect/auth?{query}"))).body;
        assert_has(&page, &format!("name=\"{factor}\""));

        let action = between(&page, &format!(" action=\"http://127.0.0.1:{port}"), '"').unwrap().replace("&amp;", "&");
        let form = match factor {
            "otp" => format!("otp={}", one_time_code(&format!("secret={OTP_SECRET}"), 0)),
            _ => format!("username=manager&password={}", secret("ERP_MASTER_KEY")),
        };
        let submit = call(port, format!("POST {action}")).body("application/x-www-form-urlencoded", form);
        let back = self.visit(submit).is("302");
        let code = back.header("location").unwrap().split(['?', '&']).find_map(|it| it.strip_prefix("code=")).unwrap();
        let grant = format!("{CLIENT}&grant_type=authorization_code&code={code}&code_verifier={CODE_VERIFIER}");
        self.keycloak.form("levels", "token", &grant).gets("200")
    }
}

fn between<'a>(text: &'a str, start: &str, end: char) -> Option<&'a str> {
    text.split_once(start)?.1.split(end).next()
}

/// The parameters that a refusal's challenge adds to the authorization request.
fn demands(refusal: &Reply) -> String {
    let challenge = refusal.header("www-authenticate").unwrap();
    assert_has(challenge, "error=\"insufficient_user_authentication\"");
    let parameter = |name: &str| between(challenge, &format!("{name}=\""), '"').map(|it| format!("&{name}={it}"));
    ["acr_values", "max_age"].into_iter().filter_map(parameter).collect()
}

fn add_realm(keycloak: &Keycloak) {
    let file = |name: &str| serde_json::from_str::<Value>(&shipped(&format!("envoy/keycloak/{name}.json"))).unwrap();
    let kind =
        json!({"subType": "totp", "digits": 6, "period": 30, "algorithm": "HmacSHA1", "secretEncoding": "BASE32"});
    let seed = json!({"value": OTP_SECRET});
    let otp = json!({"type": "otp", "secretData": seed.to_string(), "credentialData": kind.to_string()});
    let manager = json!({
        "username": "manager", "enabled": true, "attributes": {"erp_id": [MANAGER], "subdomain_id": [ACME]},
        "realmRoles": ["default-roles-erp"], "credentials": [{"type": "password", "value": secret("ERP_MASTER_KEY")}, otp],
    });
    let realm = merged(file("erp-realm"), file("step-up"));
    keycloak.admin("POST", "", merged(realm, json!({"realm": "levels", "users": [manager]})));
}

pub fn keycloak_meets_the_challenge(keycloak: &Keycloak) {
    add_realm(keycloak);
    let issuer = format!("http://127.0.0.1:{}/realms/levels", keycloak.port);
    let entry = json!({"issuer": issuer, "jwks": {"uri": format!("{issuer}/protocol/openid-connect/certs")}});
    let tokens = json!({"tokens": {"keycloak": entry}});
    let mut plan = Plan::new().filter(tokens.clone()).issuer(tokens).rules(json!([
        {"name": "pay", "match": {"path": "/pay"}, "step_up": {"acr": ["mfa"], "amr": ["otp"], "max_age": "5m"}},
        {"name": "recent", "match": {"path": "/recent"}, "step_up": {"max_age": "5s"}},
    ]));
    plan.provider.mock.port = keycloak.port;
    let stack = plan.start();
    let mut browser = Browser { keycloak, cookies: BTreeMap::new() };

    let weak = browser.sign_in("", "password");
    let manager = stack.exchange(&weak.field("access_token"));
    let request = |path: &str, login: &Reply| stack.call(path).by(&manager).bearer(&login.field("access_token"));
    request("/api/sales", &weak).gets("200");
    let second_factor = demands(&request("/pay", &weak).gets(STEP_UP));
    assert_eq!(second_factor, "&acr_values=mfa&max_age=300");
    let strong = browser.sign_in(&second_factor, "otp");
    request("/pay", &strong).gets("200");
    request("/pay", &weak).gets(STEP_UP);

    // Keycloak counts whole seconds.
    let signed_in = part(&strong.field("access_token"), 1)["auth_time"].as_u64().unwrap();
    until("the sign-in is too old for Keycloak", || now() > signed_in + 5);
    request("/recent", &strong).soon_gets(STEP_UP);
    let refresh = format!("grant_type=refresh_token&client_id=erp-web&refresh_token={}", strong.field("refresh_token"));
    let refreshed = keycloak.form("levels", "token", &refresh).gets("200");
    request("/pay", &refreshed).gets("200");
    let newer = demands(&request("/recent", &refreshed).gets(STEP_UP));
    assert_eq!(newer, "&max_age=5");
    let recent = browser.sign_in(&newer, "password");
    request("/recent", &recent).gets("200");
    // A new password does not make the old code new.
    request("/pay", &recent).gets(STEP_UP);
}
