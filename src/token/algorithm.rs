//! The signature algorithms of RFC 7518 and RFC 8037, and the check of a signature by each.

use constant_time_eq::constant_time_eq;
use jwt_simple::prelude::{HS256Key, HS384Key, HS512Key, MACLike, RSAPublicKey};
use p256::{ecdsa::signature::Verifier as _, pkcs8::DecodePublicKey};
use superboring::{hash::MessageDigest, pkey::PKey, rsa::Padding, sign::Verifier};

use crate::settings::keywords;

keywords! {
    /// A signature algorithm.
    pub enum Algorithm {
        Hs256 = "HS256",
        Hs384 = "HS384",
        Hs512 = "HS512",
        Rs256 = "RS256",
        Rs384 = "RS384",
        Rs512 = "RS512",
        Ps256 = "PS256",
        Ps384 = "PS384",
        Ps512 = "PS512",
        Es256 = "ES256",
        Es384 = "ES384",
        Es512 = "ES512",
        EdDsa = "EdDSA",
    }
}

/// A native RSA PKCS#1 v1.5 check, about ten times faster than one in Wasm. It takes the hash's
/// name, the key as DER SubjectPublicKeyInfo, the signature and the signed text, and gives `None`
/// where it is not available.
pub type HostRsa = fn(&str, &[u8], &[u8], &[u8]) -> Option<bool>;

impl Algorithm {
    pub const RSA: &[Self] = &[Self::Rs256, Self::Rs384, Self::Rs512, Self::Ps256, Self::Ps384, Self::Ps512];

    pub fn is_hmac(self) -> bool {
        matches!(self, Self::Hs256 | Self::Hs384 | Self::Hs512)
    }

    /// The algorithm that the `alg` of a token or a key names.
    pub fn named(alg: &str) -> Option<Self> {
        // .NET may write an XML Signature name, and RFC 9864 names EdDSA by its curve.
        let xml_bits = alg.strip_prefix("http://www.w3.org/2001/04/xmldsig-more#hmac-sha");
        let is_named = |it: &Self| match xml_bits {
            Some(bits) => it.as_str().strip_prefix("HS") == Some(bits),
            None => it.as_str() == alg || *it == Self::EdDsa && alg == "Ed25519",
        };
        Self::ALL.iter().copied().find(is_named)
    }

    /// Checks a token's signature and nothing else: jwt-simple's own `verify_token` would also refuse claims that it
    /// cannot represent. `key` is the HMAC secret, or DER SubjectPublicKeyInfo.
    pub(super) fn verify(self, key: &[u8], text: &[u8], signature: &[u8], host: Option<HostRsa>) -> bool {
        let tagged = |tag: Vec<u8>| constant_time_eq(&tag, signature);
        let rsa = |digest, padding| {
            let key = PKey::from_rsa(RSAPublicKey::from_der(key).ok()?.as_ref().clone()).ok()?;
            let mut verifier = Verifier::new(digest, &key).ok()?;
            verifier.set_rsa_padding(padding).ok()?;
            verifier.verify_oneshot(signature, text).ok()
        };
        let pkcs1 = |hash, digest| {
            host.and_then(|check| check(hash, key, signature, text)).or_else(|| rsa(digest, Padding::PKCS1))
        };
        macro_rules! ecdsa {
            ($curve:ident) => {
                $curve::ecdsa::VerifyingKey::from_public_key_der(key)
                    .ok()
                    .zip($curve::ecdsa::Signature::from_slice(signature).ok())
                    .map(|(key, signature)| key.verify(text, &signature).is_ok())
            };
        }
        let verdict = match self {
            Self::Hs256 => Some(tagged(HS256Key::from_bytes(key).authentication_tag(text))),
            Self::Hs384 => Some(tagged(HS384Key::from_bytes(key).authentication_tag(text))),
            Self::Hs512 => Some(tagged(HS512Key::from_bytes(key).authentication_tag(text))),
            Self::Rs256 => pkcs1("sha256", MessageDigest::sha256()),
            Self::Rs384 => pkcs1("sha384", MessageDigest::sha384()),
            Self::Rs512 => pkcs1("sha512", MessageDigest::sha512()),
            Self::Ps256 => rsa(MessageDigest::sha256(), Padding::PKCS1_PSS),
            Self::Ps384 => rsa(MessageDigest::sha384(), Padding::PKCS1_PSS),
            Self::Ps512 => rsa(MessageDigest::sha512(), Padding::PKCS1_PSS),
            Self::Es256 => ecdsa!(p256),
            Self::Es384 => ecdsa!(p384),
            Self::Es512 => ecdsa!(p521),
            Self::EdDsa => ed25519_compact::PublicKey::from_der(key)
                .ok()
                .zip(ed25519_compact::Signature::from_slice(signature).ok())
                .map(|(key, signature)| key.verify(text, &signature).is_ok()),
        };
        verdict == Some(true)
    }
}
