//! One binary for every fuzz target, since linking is slow. `FUZZ_TARGET` chooses.
#![no_main]

use std::sync::LazyLock;

use erp_authz::fuzzing;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("token") => fuzzing::token,
    Ok("path") => fuzzing::path,
    Ok("body") => fuzzing::body,
    Ok("json") => fuzzing::json,
    Ok("form") => fuzzing::form,
    Ok("multipart") => fuzzing::multipart,
    Ok("config") => fuzzing::config,
    _ => panic!("FUZZ_TARGET is token, path, body, json, form, multipart or config"),
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| TARGET(data));
