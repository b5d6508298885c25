//! The promise to releases 0.1 and 0.2, kept with the files that they wrote. `tests/released` has them.

mod administration;
mod examples;
mod protocol;
mod recording;
mod records;
mod tracking;

pub use examples::{assert_examples_allow_and_revoke, assert_examples_pass_their_case_files};

use crate::harness::*;

#[derive(Clone, Copy)]
enum Release {
    V0_1,
    V0_2,
}

impl Release {
    fn path(self, file: &str) -> String {
        match self {
            Self::V0_1 => format!("{ROOT}/tests/released/0.1/{file}"),
            Self::V0_2 => format!("{ROOT}/tests/released/0.2/{file}"),
        }
    }
}

/// Runs each of these tests on the files of both releases.
macro_rules! on_each_release {
    ($($test:ident),+) => {
        mod v0_1 {
            $(#[test] fn $test() { super::$test(super::Release::V0_1) })+
        }
        mod v0_2 {
            $(#[test] fn $test() { super::$test(super::Release::V0_2) })+
        }
    };
}
use on_each_release;

/// A migration that was edited would leave new databases unlike the ones that already ran it.
#[test]
fn released_migrations_are_unchanged() {
    let checksums = ["1_directory", "2_accounts", "3_administration", "4_outbox"].map(|name| {
        let digest = run("openssl", &["sha384", "-r", &format!("src/issuer/directory/migrations/{name}.sql")]).ok();
        format!("{digest:.16}").to_uppercase()
    });
    assert_eq!(checksums, ["994DF718DD0D7ABF", "2197EB88F603B9A9", "778804C15C10C84D", "59EBECBA150786F5"]);
}
