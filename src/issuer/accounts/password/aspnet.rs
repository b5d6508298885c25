//! ASP.NET Identity's password hashes: PBKDF2 in base64, after a byte that gives the format.

use std::num::NonZeroU32;

use aws_lc_rs::pbkdf2::{self, Algorithm, PBKDF2_HMAC_SHA1, PBKDF2_HMAC_SHA256, PBKDF2_HMAC_SHA512};
use base64::{Engine, engine::general_purpose::STANDARD};

/// Each login runs this many iterations until one succeeds and the hash is replaced. ASP.NET's default is 100,000.
const MAX_ITERATIONS: u32 = 2_000_000;

pub struct Hash {
    algorithm: Algorithm,
    iterations: NonZeroU32,
    salt: Vec<u8>,
    subkey: Vec<u8>,
}

impl Hash {
    pub fn parse(text: &str) -> Option<Self> {
        let bytes = STANDARD.decode(text).ok()?;
        let (algorithm, iterations, salt_length, rest) = match bytes.split_first()? {
            // V2: a salt of 16 bytes and a subkey of 32.
            (0, rest) if rest.len() == 48 => (PBKDF2_HMAC_SHA1, 1000, 16, rest),
            // V3: three big-endian numbers, the salt and the subkey.
            (1, rest) => {
                let number = |bytes: &[u8], at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
                let algorithm =
                    *[PBKDF2_HMAC_SHA1, PBKDF2_HMAC_SHA256, PBKDF2_HMAC_SHA512].get(number(rest, 0)? as usize)?;
                (algorithm, number(rest, 4)?, number(rest, 8)?, rest.get(12..)?)
            }
            _ => return None,
        };
        let (salt, subkey) = rest.split_at_checked(salt_length as usize)?;
        let iterations = NonZeroU32::new(iterations).filter(|it| it.get() <= MAX_ITERATIONS)?;
        // ASP.NET has the same minimums. A subkey that is cut short would match many passwords.
        let whole = salt.len() >= 16 && (16..=64).contains(&subkey.len());
        whole.then(|| Self { algorithm, iterations, salt: salt.into(), subkey: subkey.into() })
    }

    pub fn matches(&self, password: &str) -> bool {
        pbkdf2::verify(self.algorithm, self.iterations, &self.salt, password.as_bytes(), &self.subkey).is_ok()
    }
}
