//! The second factor: RFC 6238 codes of six digits and 30 seconds, one step of drift allowed.

use totp_rs::{Builder, Secret};

use crate::token::signing::{CryptoError, random_bytes};

/// A new secret in base32, and the `otpauth://` address that an authenticator takes.
pub fn generate(account: &str) -> Result<(String, String), CryptoError> {
    let bytes = random_bytes::<20>()?;
    let builder =
        Builder::new().with_secret(bytes).with_issuer(Some("erp-authz")).with_account_name(account.replace(':', " "));
    let address = builder.build().and_then(|totp| totp.to_url()).map_err(|_| CryptoError)?;
    Ok((Secret::from(bytes).to_base32(), address))
}

/// Returns the time step for which `code` is right, if there is one.
pub fn step_of(secret: &str, code: &str, now: u64) -> Option<u64> {
    let totp = Builder::new().with_secret(Secret::try_from_base32(secret).ok()?).with_skew(1).build().ok()?;
    totp.check(&code.replace(' ', ""), now)
}
