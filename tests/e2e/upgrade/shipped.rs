//! What the release shipped to its users runs unedited on these programs.

use std::{os::unix::fs::symlink, path::Path};

use super::*;
use crate::stored::{assert_examples_allow_and_revoke, assert_examples_pass_their_case_files};

#[test]
fn the_released_examples_load_and_pass_their_case_files() {
    assert_examples_pass_their_case_files(&released("source/envoy"));
}

#[test]
fn the_released_examples_allow_and_revoke_in_envoy() {
    assert_examples_allow_and_revoke(&released("source/envoy"));
}

#[test]
fn the_released_browser_client_passes_its_tests() {
    run_browser_tests(&released("source"));
}

#[test]
fn the_browser_client_of_0_2_passes_its_tests() {
    let folder = std::env::var("ERP_AUTHZ_RELEASED_0_2").expect("run this test with `make test-upgrade`");
    run_browser_tests(&format!("{folder}/source"));
}

/// A release's own browser tests, with its client and demo page, in a copy that holds this tree's filter.
fn run_browser_tests(source: &str) {
    let copy = Folder::new();
    for folder in ["client", "docs", "envoy", "scripts"] {
        run("cp", &["-R", &format!("{source}/{folder}"), &copy.path("")]).ok();
    }
    symlink(format!("{ROOT}/dist"), copy.path("dist")).unwrap();

    let mut tests = std::process::Command::new("npm");
    tests.args(["run", "test:browser"]).current_dir(copy.path("client"));
    tests.env("ERP_AUTHZ_BIN", Path::new(ISSUER).parent().unwrap());
    tests.env("ENVOY_BIN", envoy_binary()).env("PYTHONPATH", copy.path("scripts"));
    Finished::of(tests, "").ok();
}
