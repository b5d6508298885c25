//! Files as people save them: byte order marks, encodings and line ends.

use crate::harness::*;

fn spellings(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let wide = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    [format!("{text}\n").into(), windows.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
}

#[test]
fn a_bom_utf16_crlf_and_letter_case_change_nothing() {
    let mut stack = Plan::new().start_issuers();
    let clean = part(&stack.sign_in(MANAGER).grant, 1);
    let keys =
        json!({"erp_token": {"keys": [{"alg": "hs256", "secret": {"file": "key"}}]}, "redis": {"layout": "NATIVE"}});
    stack.issuers[0].configure(&stack.plan.folder, &merged(stack.plan.issuer.clone(), keys));
    let config = std::fs::read_to_string(&stack.issuer().file).unwrap();
    let directory = shipped("envoy/examples/directory.yaml")
        .replace("scope: all", "scope: ALL")
        .replace("type: module", "type: Module");
    let envoy = shipped("envoy/examples/erp-token/envoy.yaml")
        .replace("\"Sales\"", "\"sALES\"")
        .replace("POST", "post")
        .replace("\"required\"", "\"Required\"");

    for n in 0..4 {
        let folder = &stack.plan.folder;
        folder.write("key", &spellings(secret("ERP_SIGNING_KEY"))[n]);
        std::fs::write(&stack.issuer().file, &spellings(&config)[n]).unwrap();
        let imported = stack.issuer().run("import", &[&folder.write("directory", &spellings(&directory)[n])], "").ok();
        assert_has(&imported, "revoked the tokens of 0 users");
        let cases = folder.write("cases", &spellings(&shipped("envoy/examples/erp-token/cases.yaml"))[n]);
        tool(&["test", &cases, "--config", &folder.write("envoy", &spellings(&envoy)[n])]).ok();

        stack.issuers[0].start();
        let token = stack.sign_in(MANAGER).grant;
        assert_eq!(part(&token, 1)["branches"], clean["branches"]);
        tool(&["token", "inspect", "--key-env", "ERP_SIGNING_KEY", &token]).ok();
    }
}

#[test]
fn what_cannot_be_read_for_certain_is_refused_with_its_cause() {
    let folder = Folder::new();
    let check = |bytes: &[u8]| tool(&["check", &folder.write("file", bytes)]);
    assert_has(&check(b"tokens: {}\nname: \xc7\xe1\xd1").fails(2), "line 2 is not UTF-8");
    assert_has(
        &check(&"tokens: {}".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).fails(2),
        "UTF-16 without a byte-order mark",
    );
    let spaced = folder.write("spaced", format!("{} \n", guid()));
    assert_has(&tool(&["token", "sign", "--key", &spaced, "-"]).fails(2), "starts or ends with white space");
    let plan = Plan::new();
    let typed = shipped("envoy/examples/directory.yaml").replace("subdomain: acme", "subdomain: acme.").replacen(
        "type: module",
        "type: ｍｏｄｕｌｅ",
        1,
    );
    let said = Replica::new(&plan.folder, &plan.issuer).run("import", &["-"], &typed).fails(1);
    assert_has(&said, "tenants[0].subdomain: expected a host name");
    assert_has(&said, "tenants[0].licences[0].type: unknown value");
    assert_has(&check(b"rules: []\nrules: []").fails(1), "file:2: error: duplicate");
}
