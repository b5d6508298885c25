//! Keys that check signatures, in each form in which they are written.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jwt_simple::prelude::{Ed25519PublicKey, RSAPublicKey};
use p256::pkcs8::{DecodePublicKey, EncodePublicKey};
use serde_json::Value;
use x509_cert::{
    Certificate,
    der::{Decode, Encode},
};

use super::{Algorithm, Claims, HostRsa, Jws, TokenError};
use crate::settings::keywords;

const PRIVATE: &str = "this is a private key; give the public half";

keywords! {
    /// How a shared secret is written.
    #[derive(Default)]
    pub enum Encoding { #[default] Text = "text", Base64 = "base64", Jwk = "jwk", }
}

impl Encoding {
    pub fn decode(self, text: &str) -> Result<Vec<u8>, String> {
        let from_jwk = || base64(serde_json::from_str::<Value>(text).ok()?.get("k")?.as_str()?);
        match self {
            Self::Text => Ok(text.into()),
            Self::Base64 => base64(text).ok_or_else(|| "this is not base64".into()),
            Self::Jwk => from_jwk().ok_or_else(|| "this is not a JWK with a shared secret in `k`".into()),
        }
    }
}

/// Decodes base64 in either alphabet, with or without padding and line breaks.
fn base64(text: &str) -> Option<Vec<u8>> {
    let digits: String = text.split_ascii_whitespace().collect();
    URL_SAFE_NO_PAD.decode(digits.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()
}

/// Says how PEM text that cannot be read was damaged on its way here, if the text shows that.
pub fn pem_damage(text: &str) -> Option<&'static str> {
    let (begins, ends) = (text.matches("-----BEGIN").count(), text.matches("-----END").count());
    if text.contains("\\n") {
        Some("the PEM text has a literal `\\n` in place of each line break; write real ones, as `printf '%b'` does")
    } else if begins > ends {
        Some("the PEM text is damaged: it has no END line, so it may have been cut short")
    } else {
        (begins > 0 && !text.trim().contains('\n')).then_some("the PEM text is damaged: it has lost its line breaks")
    }
}

/// A key that checks signatures. It fixes the algorithm; a token never does.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct VerifyingKey {
    pub alg: Algorithm,
    pub kid: Option<String>,
    /// The HMAC secret, or DER SubjectPublicKeyInfo.
    bytes: Vec<u8>,
}

/// What a file of public keys holds.
#[derive(Default)]
pub struct PublicKeys {
    pub keys: Vec<VerifyingKey>,
    /// For each part of the file that is not used, the reason.
    pub unused: Vec<String>,
}

impl VerifyingKey {
    pub fn from_secret(alg: Algorithm, kid: Option<String>, secret: impl AsRef<[u8]>) -> Result<Self, String> {
        let secret = secret.as_ref();
        if secret.len() < 32 {
            return Err(format!("an HMAC key needs 32 bytes or more, and this has {}", secret.len()));
        }
        if String::from_utf8_lossy(secret).contains("-----BEGIN") {
            return Err(format!("this is a PEM key, and {alg} takes a shared secret"));
        }
        Ok(Self { alg, kid, bytes: secret.into() })
    }

    /// Reads every key in a JWK, a JWKS, PEM or bare base64. The last two may hold SubjectPublicKeyInfo, PKCS#1
    /// or certificates. It is an error if none is a key for `alg`.
    pub fn from_public_text(alg: Algorithm, kid: Option<String>, text: &str) -> Result<PublicKeys, String> {
        let parts = if text.trim_start().starts_with('{') {
            let json: Value = serde_json::from_str(text).map_err(|_| "the JWK is not valid JSON")?;
            let jwks = json.get("keys").and_then(Value::as_array).map_or(std::slice::from_ref(&json), Vec::as_slice);
            jwks.iter().map(|jwk| Self::from_jwk(jwk, alg)).collect()
        } else if text.contains("-----BEGIN") {
            Self::from_pem(alg, text)?
        } else {
            let why = pem_damage(text).unwrap_or("expected a PEM public key, a certificate or a JWK");
            vec![Self::from_der(alg, None, &base64(text).ok_or(why)?)]
        };
        let mut found = PublicKeys::default();
        for (number, part) in (1..).zip(&parts) {
            match part {
                Ok(key) => found.keys.push(Self { kid: kid.clone().or(key.kid.clone()), ..key.clone() }),
                Err(why) if why == PRIVATE => return Err(why.clone()),
                Err(why) => found.unused.push(format!("part {number} of {} is not used: {why}", parts.len())),
            }
        }
        match parts.into_iter().find_map(Result::err) {
            _ if !found.keys.is_empty() => Ok(found),
            why => Err(why.unwrap_or("it holds no key".into())),
        }
    }

    fn from_pem(alg: Algorithm, text: &str) -> Result<Vec<Result<Self, String>>, String> {
        let damaged = || pem_damage(text).unwrap_or("the PEM text is damaged");
        let blocks = pem::parse_many(text).ok().filter(|blocks| !blocks.is_empty()).ok_or_else(damaged)?;
        let mut parts = Vec::new();
        // The rest of a certificate's chain signs certificates, and must not be trusted to sign tokens.
        let mut authorities = Vec::new();
        for block in blocks.iter().filter(|block| block.tag() != "EC PARAMETERS") {
            let certificate = Certificate::from_der(block.contents()).ok();
            let names = certificate.as_ref().map(|it| (it.tbs_certificate().subject(), it.tbs_certificate().issuer()));
            parts.push(match names {
                _ if block.tag().contains("PRIVATE") => Err(PRIVATE.into()),
                Some((subject, _)) if authorities.contains(subject) => {
                    Err("it is the authority of an earlier certificate".into())
                }
                None if block.tag() == "CERTIFICATE" => Err("the certificate is damaged".into()),
                _ => Self::from_der(alg, None, block.contents()),
            });
            authorities.extend(names.filter(|(subject, issuer)| subject != issuer).map(|(_, issuer)| issuer.clone()));
        }
        let unread = text.matches("-----BEGIN").count().saturating_sub(blocks.len());
        parts.extend((0..unread).map(|_| Err(damaged().into())));
        Ok(parts)
    }

    /// Reads SubjectPublicKeyInfo, PKCS#1 or a certificate.
    fn from_der(alg: Algorithm, kid: Option<String>, der: &[u8]) -> Result<Self, String> {
        let certified =
            Certificate::from_der(der).and_then(|it| it.tbs_certificate().subject_public_key_info().to_der());
        let der = certified.as_deref().unwrap_or(der);
        let bytes = match alg {
            Algorithm::Es256 => p256::PublicKey::from_public_key_der(der).ok().and_then(spki),
            Algorithm::Es384 => p384::PublicKey::from_public_key_der(der).ok().and_then(spki),
            Algorithm::Es512 => p521::PublicKey::from_public_key_der(der).ok().and_then(spki),
            Algorithm::EdDsa => Ed25519PublicKey::from_der(der).map(|key| key.to_der()).ok(),
            _ if alg.is_hmac() => None,
            _ => RSAPublicKey::from_der(der).and_then(|key| key.to_der()).ok(),
        };
        Ok(Self { alg, kid, bytes: bytes.ok_or_else(|| unusable(alg))? })
    }

    /// Whether a JWK says that it is for something else than signatures.
    pub fn is_for_encryption(jwk: &Value) -> bool {
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        text("use").is_some_and(|purpose| purpose != "sig")
            || operations.is_some_and(|all| !all.iter().any(|it| it == "verify"))
    }

    /// Reads a public JWK as a key for its own `alg` or, with none, for each algorithm that its type can have.
    pub fn all_from_jwk(jwk: &Value) -> Result<Vec<Self>, String> {
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        let part = |name: &str| base64(text(name)?);
        if Self::is_for_encryption(jwk) {
            return Err("the JWK is not for signatures".into());
        }
        if jwk.get("d").is_some() {
            return Err(PRIVATE.into());
        }
        // Some providers drop a coordinate's leading zeros, or add one.
        let coordinate = |name, size: usize| {
            let digits = Vec::from_iter(part(name)?.into_iter().skip_while(|byte| *byte == 0));
            Some([vec![0; size.checked_sub(digits.len())?], digits].concat())
        };
        let point = |size| Some([vec![4], coordinate("x", size)?, coordinate("y", size)?].concat());
        let (possible, der): (&[Algorithm], _) = match (text("kty"), text("crv")) {
            (Some("RSA"), _) => {
                let key = part("n").zip(part("e")).map(|(n, e)| RSAPublicKey::from_components(&n, &e));
                (Algorithm::RSA, key.and_then(|key| key.ok()?.to_der().ok()))
            }
            (Some("EC"), Some("P-256")) => {
                (&[Algorithm::Es256], point(32).and_then(|it| spki(p256::PublicKey::from_sec1_bytes(&it).ok()?)))
            }
            (Some("EC"), Some("P-384")) => {
                (&[Algorithm::Es384], point(48).and_then(|it| spki(p384::PublicKey::from_sec1_bytes(&it).ok()?)))
            }
            (Some("EC"), Some("P-521")) => {
                (&[Algorithm::Es512], point(66).and_then(|it| spki(p521::PublicKey::from_sec1_bytes(&it).ok()?)))
            }
            (Some("EC"), None) => (&[Algorithm::Es256, Algorithm::Es384, Algorithm::Es512], None),
            (Some("OKP"), Some("Ed25519")) => {
                (&[Algorithm::EdDsa], part("x").and_then(|x| Some(Ed25519PublicKey::from_bytes(&x).ok()?.to_der())))
            }
            (Some("oct"), _) => return Err("a shared secret cannot be a public key".into()),
            _ => return Err("the JWK is not an RSA, P-256, P-384, P-521 or Ed25519 key".into()),
        };
        let has_members = text("n").or(text("x")).is_some();
        let der = if has_members { der } else { jwk.pointer("/x5c/0").and_then(Value::as_str).and_then(base64) };
        let named = text("alg").map(|alg| Algorithm::named(alg).or(alg.parse().ok()));
        let algorithms = possible.iter().filter(|it| named.is_none_or(|named| named == Some(**it)));
        let first = algorithms.clone().next().ok_or("the JWK's `alg` is no signature algorithm for its type of key")?;
        let read = |alg: &Algorithm| Self::from_der(*alg, text("kid").map(Into::into), der.as_deref()?).ok();
        Some(Vec::from_iter(algorithms.filter_map(read)))
            .filter(|keys| !keys.is_empty())
            .ok_or_else(|| unusable(*first))
    }

    pub fn from_jwk(jwk: &Value, alg: Algorithm) -> Result<Self, String> {
        let keys = Self::all_from_jwk(jwk)?;
        let other = keys.first().map(|key| format!("the JWK is for {}", key.alg)).unwrap_or_default();
        keys.into_iter().find(|key| key.alg == alg).ok_or(other)
    }

    fn has_kid_of(&self, jws: &Jws) -> bool {
        self.kid.as_deref().zip(jws.header_text("kid")).is_none_or(|(ours, its)| ours == its)
    }
}

fn spki(key: impl EncodePublicKey) -> Option<Vec<u8>> {
    key.to_public_key_der().ok().map(|der| der.into_vec())
}

fn unusable(alg: Algorithm) -> String {
    let rsa = if Algorithm::RSA.contains(&alg) { " (RSA needs 2048 to 4096 bits and the exponent 65537)" } else { "" };
    format!("this is no public key for {alg}{rsa}")
}

impl Jws<'_> {
    /// The claims, if one of `keys` signed them.
    pub fn signed_by(&self, keys: &[VerifyingKey], host: Option<HostRsa>) -> Result<&Claims, TokenError> {
        let alg = self.header_text("alg").and_then(Algorithm::named).ok_or(TokenError::UnknownAlgorithm)?;
        let mut fitting = keys.iter().filter(|key| key.alg == alg && key.has_kid_of(self)).peekable();
        if fitting.peek().is_none() {
            return Err(TokenError::UnknownKey);
        }
        let signed = fitting.any(|key| alg.verify(&key.bytes, self.signed.as_bytes(), &self.signature, host));
        if signed { Ok(&self.unverified) } else { Err(TokenError::BadSignature) }
    }
}
