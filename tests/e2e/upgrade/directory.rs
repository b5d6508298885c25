//! Issuers of both releases on one directory: each acts on what the other's admin API and commands wrote.

use super::{
    stored::{on_each_storage, switch_to},
    *,
};

/// Runs a test twice on each storage, with each release as the one that writes.
fn both_ways(test: impl Fn(&Stack, &Replica, &Replica)) {
    on_each_storage(&released_issuer(), |stack| {
        let mut new = Replica::new(&stack.plan.folder, &stack.plan.issuer);
        new.start();
        test(stack, stack.issuer(), &new);
        test(stack, &new, stack.issuer());
    });
}

#[test]
fn each_issuer_serves_the_roles_by_place_that_the_other_gave_and_took() {
    both_ways(|stack, writer, reader| {
        let accounting = || {
            json!([RIYADH, JEDDAH].map(|branch| {
                let request = stack
                    .call("POST /auth/context")
                    .to(reader.public)
                    .bearer(&stack.identity(CLERK, json!({"iat": now() + 1})));
                let reply = request.json(json!({"companyId": TRADING, "branchId": branch})).gets("200");
                part(&reply.field("accessContextToken"), 1)["modules"][0]["permissions"].take()
            }))
        };
        assert_eq!(accounting(), json!([[], ["read"]]));
        let (acme, clerk) = (format!("/{ACME}"), format!("/{ACME}/users/{CLERK}"));
        let token = stack.exchange(&stack.identity(CLERK, json!({"iat": now() + 1}))).grant;
        for path in [&acme, &clerk] {
            let read = reader.tenants("GET", path).gets("200");
            writer.tenants("PUT", path).with("if-match", read.header("etag").unwrap()).json(read.json()).gets("200");
        }
        assert_eq!(stack.grant_status(&token), "current", "putting back what was read revokes nothing");

        let roles = json!({"roles": ["clerk", {"role": "manager", "branch": RIYADH}]});
        let user = merged(reader.tenants("GET", &clerk).gets("200").json(), roles);
        let written = writer.tenants("PUT", &clerk).json(user).gets("200").json();
        assert_eq!(reader.tenants("GET", &clerk).gets("200").json(), written);
        assert_eq!(stack.grant_status(&token), "revoked");
        assert_eq!(accounting(), json!([["read"], []]));

        assert_has(&reader.import(&stack.plan.directory).ok(), "revoked the tokens of 1 users");
        assert_has(&writer.import(&stack.plan.directory).ok(), "revoked the tokens of 0 users");
    });
}

#[test]
fn a_user_whom_one_issuer_adds_logs_in_at_the_other_until_removed() {
    both_ways(|stack, writer, reader| {
        let path = format!("/{ACME}/users/{}", guid());
        let user =
            json!({"email": "new@example.com", "password": PASSWORD, "roles": ["clerk"], "branches": [RIYADH, JEDDAH]});
        writer.tenants("PUT", &path).json(user).gets("201");
        let login = stack.logging_in("new").to(reader.public);
        let me = stack.call("/api/auth/me").bearer(&login.gets("200").field("accountAccessToken"));
        me.clone().to(writer.public).gets("200");
        writer.tenants("DELETE", &path).gets("204");
        me.to(reader.public).gets(SIGNED_OUT);
        login.gets("401 login_failed");
    });
}

#[test]
fn each_issuer_reads_the_secrets_that_the_other_encrypted() {
    for [writer, reader] in [[ISSUER, &released_issuer()], [&released_issuer(), ISSUER]] {
        let mut stack = plan_with_everything(writer).start_issuers();
        let me = stack.call("/api/auth/me").bearer(&stack.log_in("clerk"));
        let with_keys =
            merged(stack.plan.issuer.clone(), json!({"directory": {"encryption_keys": [{"value": guid()}]}}));
        stack.issuers[0].configure(&stack.plan.folder, &with_keys);
        assert_has(&stack.issuer().run("encrypt-secrets", &[], "").ok(), "encrypted 1 secrets");
        switch_to(&mut stack, reader);
        me.gets("200");
    }
}
