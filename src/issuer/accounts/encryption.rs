//! Encrypts tenant keys and TOTP secrets with AES-256-GCM, bound to their row.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, Salt},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::json;

use crate::{
    issuer::directory::row_keys::id_in,
    settings::{ConfigError, Reveal, Secret, ensure},
    token::signing::{CryptoError, random_bytes},
};

/// Starts every encrypted secret, and no secret in clear. It looks like PEM so that an older issuer refuses it. That
/// issuer would otherwise use the ciphertext as the HMAC key, and so trust whoever has read the database.
const PREFIX: &str = "-----BEGIN ENCRYPTED-----";
const NONCE_BYTES: usize = 12;

/// The row that a secret belongs to. A secret that is copied to another row does not decrypt.
#[derive(Clone, Copy)]
pub enum SecretRow<'a> {
    Totp { user: &'a str },
    TenantKey { id: &'a str, tenant: &'a str },
}

impl SecretRow<'_> {
    fn associated_data(self) -> Aad<String> {
        Aad::from(match self {
            Self::Totp { user } => json!(["authz_totp", user]).to_string(),
            Self::TenantKey { id, tenant } => json!(["authz_tenant_keys", id, tenant]).to_string(),
        })
    }
}

struct EncryptionKey {
    /// The id is stored with each ciphertext, so that a missing key is told apart from a damaged row.
    id: String,
    cipher: LessSafeKey,
}

impl EncryptionKey {
    fn derive(secret: &str) -> Option<Self> {
        let extracted = Salt::new(HKDF_SHA256, b"erp-authz directory").extract(secret.as_bytes());
        let mut id = [0; 32];
        extracted.expand(&[b"id"], HKDF_SHA256).ok()?.fill(&mut id).ok()?;
        let cipher = LessSafeKey::new(UnboundKey::from(extracted.expand(&[b"key"], &AES_256_GCM).ok()?));
        Some(Self { id: URL_SAFE_NO_PAD.encode(id.get(..6)?), cipher })
    }
}

/// The first key encrypts, and every key decrypts. With no keys, secrets are stored in clear.
#[derive(Default)]
pub struct EncryptionKeys(Vec<EncryptionKey>);

impl EncryptionKeys {
    pub fn load(secrets: &[Secret], reveal: Reveal) -> Result<Self, ConfigError> {
        let load = |(n, secret): (usize, &Secret)| {
            let place = format!("encryption_keys[{n}]");
            let text = secret.text(reveal).map_err(|why| ConfigError::new(&place, why))?;
            ensure(text.len() >= 32, &place, "a key needs 32 bytes or more")?;
            EncryptionKey::derive(&text).ok_or_else(|| ConfigError::new(place, "no key can be derived from this"))
        };
        secrets.iter().enumerate().map(load).collect::<Result<_, _>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a secret is stored as [`Self::encrypt`] would store it now.
    pub fn is_current(&self, stored: &str) -> bool {
        split(stored).map(|(id, _)| id) == self.0.first().map(|key| key.id.as_str())
    }

    pub fn encrypt(&self, secret: &str, owner: SecretRow) -> Result<String, CryptoError> {
        let Some(key) = self.0.first() else { return Ok(secret.into()) };
        let (nonce, mut bytes) = (random_bytes::<NONCE_BYTES>()?, secret.as_bytes().to_vec());
        let sealed = key.cipher.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            owner.associated_data(),
            &mut bytes,
        );
        sealed.map_err(|_| CryptoError)?;
        Ok(format!("{PREFIX}{}.{}", key.id, URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat())))
    }

    /// A secret that is still in clear is given as it is.
    pub fn decrypt(&self, stored: &str, owner: SecretRow) -> Result<String, String> {
        let Some((id, encoded)) = split(stored) else { return Ok(stored.into()) };
        let missing = || {
            format!(
                "a secret is encrypted with a key that is not in `directory.encryption_keys` (key id {id:.8}); put that key back"
            )
        };
        let key = self.0.iter().find(|key| key.id == id).ok_or_else(missing)?;
        let open = |owner: SecretRow| {
            let mut bytes = URL_SAFE_NO_PAD.decode(encoded).ok()?;
            let (nonce, sealed) = bytes.split_first_chunk_mut::<NONCE_BYTES>()?;
            let clear =
                key.cipher.open_in_place(Nonce::assume_unique_for_key(*nonce), owner.associated_data(), sealed).ok()?;
            String::from_utf8(clear.to_vec()).ok()
        };
        // The secret may have been encrypted before `id_scope: tenant` put the tenant into its row's key.
        let former = if let SecretRow::Totp { user } = owner { SecretRow::Totp { user: id_in(user) } } else { owner };
        open(owner)
            .or_else(|| open(former))
            .ok_or_else(|| "an encrypted secret is damaged, or was copied from another row".into())
    }
}

/// The key's id and the ciphertext, or `None` for a secret in clear.
fn split(stored: &str) -> Option<(&str, &str)> {
    stored.strip_prefix(PREFIX).map(|rest| rest.split_once('.').unwrap_or((rest, "")))
}
