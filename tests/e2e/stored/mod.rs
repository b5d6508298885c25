//! The promise to release 0.1, kept with the files that it wrote. `tests/released/0.1` has them.

mod examples;
mod protocol;
mod recording;
mod records;

pub use examples::{assert_examples_allow_and_revoke, assert_examples_pass_their_case_files};

use crate::harness::*;

const FILES: &str = "tests/released/0.1";

/// A migration that was edited would leave new databases unlike the ones that already ran it.
#[test]
fn released_migrations_are_unchanged() {
    let checksums = ["1_directory", "2_accounts", "3_administration"].map(|name| {
        let digest = run("openssl", &["sha384", "-r", &format!("src/issuer/directory/migrations/{name}.sql")]).ok();
        format!("{digest:.16}").to_uppercase()
    });
    assert_eq!(checksums, ["994DF718DD0D7ABF", "2197EB88F603B9A9", "778804C15C10C84D"]);
}
