//! Password hashes: Argon2id, and imported bcrypt and ASP.NET Identity hashes until their owners next sign in.

mod aspnet;
mod checker;
mod foreign;

use std::collections::BTreeSet;

use argon2::{
    Argon2, Params,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use unicode_normalization::UnicodeNormalization;

use crate::token::signing::{CryptoError, fingerprint};

pub use checker::{PasswordCheck, PasswordChecker};
pub use foreign::may_be_digest;

pub const MAX_BYTES: usize = 1024;
const MIN_CHARACTERS: usize = 8;

/// Hashes with Argon2id, at OWASP's first choice of cost: 19 MiB, two passes, one lane.
pub fn hash(password: &str) -> Result<String, CryptoError> {
    Argon2::default().hash_password(password.as_bytes()).map(|hash| hash.to_string()).map_err(|_| CryptoError)
}

fn is_bcrypt(text: &str) -> bool {
    ["$2a$", "$2b$", "$2y$"].iter().any(|prefix| text.starts_with(prefix))
}

fn is_hash(text: &str) -> bool {
    is_bcrypt(text) || text.starts_with("$argon2") || aspnet::Hash::parse(text).is_some()
}

/// Also tries the password with its accents in another Unicode form, since keyboards differ. A stored hash is of the
/// text as it was typed, which older issuers expect.
pub fn matches(password: &str, hash: &str) -> bool {
    let others = BTreeSet::from([password.nfc().collect::<String>(), password.nfd().collect()]);
    matches_exactly(password, hash) || others.iter().any(|it| it != password && matches_exactly(it, hash))
}

fn matches_exactly(password: &str, hash: &str) -> bool {
    if is_bcrypt(hash) {
        return bcrypt::verify(password, hash).unwrap_or(false);
    }
    if let Some(hash) = aspnet::Hash::parse(hash) {
        return hash.matches(password);
    }
    PasswordHash::new(hash).is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
}

/// Whether to replace `hash` with a new hash of `password`, which matches it.
///
/// bcrypt reads only 72 bytes, and both bcrypt and PBKDF2 can mistake a NUL for the end of the text. A password that is
/// that long or has a NUL may have matched despite a typo, so it must not become the stored one.
pub fn should_upgrade(password: &str, hash: &str) -> bool {
    let maybe_typo = password.contains('\0') || is_bcrypt(hash) && password.len() >= 72;
    !maybe_typo && !hash.starts_with("$argon2id$")
}

pub fn check_new(password: &str) -> Result<(), &'static str> {
    let fits = password.chars().count() >= MIN_CHARACTERS && password.len() <= MAX_BYTES;
    if fits { Ok(()) } else { Err("a password has 8 characters or more, and 1024 bytes at most") }
}

/// Checks an import's `password` field, which holds a hash or the password itself.
pub fn check_imported(text: &str) -> Result<(), &'static str> {
    if is_hash(text) {
        check_hash(text)
    } else if is_hash(text.trim()) || foreign::is_plainly_a_hash(text.trim()) {
        Err(UNUSABLE_HASH)
    } else {
        check_new(text)
    }
}

const UNUSABLE_HASH: &str = "a hash must be whole, and bcrypt (cost 4 to 15), Argon2 (up to 256 MiB and 16 passes) \
    or ASP.NET Identity V2 or V3 (up to 2,000,000 iterations)";

/// Checks an imported hash. Its cost is capped, since every login pays it.
pub fn check_hash(text: &str) -> Result<(), &'static str> {
    let sound = if is_bcrypt(text) {
        text.parse::<bcrypt::HashParts>().is_ok_and(|it| (4..=15).contains(&it.get_cost()))
    } else if text.starts_with("$argon2") {
        let params =
            PasswordHash::new(text).ok().filter(|it| it.hash.is_some()).and_then(|it| Params::try_from(&it).ok());
        params.is_some_and(|it| it.m_cost() <= 256 << 10 && it.t_cost() <= 16)
    } else {
        aspnet::Hash::parse(text).is_some()
    };
    if sound { Ok(()) } else { Err(UNUSABLE_HASH) }
}

/// Gives the hash to store, and a digest by which the next import can recognise `given`.
/// `None` if `last_digest` shows that the last import gave the same password.
pub fn import(given: &str, last_digest: Option<&str>) -> Result<Option<(String, String)>, CryptoError> {
    if is_hash(given) {
        let digest = fingerprint(given);
        return Ok((last_digest != Some(&digest)).then(|| (given.into(), digest)));
    }
    if last_digest.is_some_and(|digest| matches(given, digest)) {
        return Ok(None);
    }
    hash(given).map(|hash| Some((hash.clone(), hash)))
}
