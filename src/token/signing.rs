//! Private keys. They are used through AWS-LC, whose RSA is constant-time.

use aws_lc_rs::{
    digest,
    encoding::AsDer,
    hmac,
    rand::SystemRandom,
    rsa::{self, KeyPairComponents, PublicKeyComponents},
    signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::{Algorithm, Encoding, VerifyingKey, pem_damage};

#[derive(Debug, thiserror::Error)]
#[error("the cryptographic library failed")]
pub struct CryptoError;

impl From<aws_lc_rs::error::Unspecified> for CryptoError {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self
    }
}

enum Private {
    Hmac(Box<hmac::Key>),
    Rsa(rsa::KeyPair, &'static dyn signature::RsaEncoding),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

pub struct SigningKey {
    private: Private,
    pub verifying: VerifyingKey,
    /// The public half. A shared secret has none.
    pub jwk: Option<Value>,
}

impl SigningKey {
    /// Reads an HMAC secret, or a private key as a JWK or in PEM (PKCS#8, PKCS#1 or SEC1).
    /// Without a `kid`, a private key gets its RFC 7638 thumbprint.
    pub fn load(alg: Algorithm, kid: Option<String>, text: &str) -> Result<Self, String> {
        Self::load_encoded(alg, kid, text, Encoding::Text)
    }

    /// `encoding` says how an HMAC secret is written.
    pub fn load_encoded(alg: Algorithm, kid: Option<String>, text: &str, encoding: Encoding) -> Result<Self, String> {
        let digest = match alg {
            Algorithm::Hs256 => hmac::HMAC_SHA256,
            Algorithm::Hs384 => hmac::HMAC_SHA384,
            Algorithm::Hs512 => hmac::HMAC_SHA512,
            _ if encoding == Encoding::Text => return Self::load_private(alg, kid, text),
            _ => return Err("`encoding` is for a shared secret".into()),
        };
        let secret = encoding.decode(text)?;
        let private = Private::Hmac(hmac::Key::new(digest, &secret).into());
        Ok(Self { private, verifying: VerifyingKey::from_secret(alg, kid, secret)?, jwk: None })
    }

    fn load_private(alg: Algorithm, mut kid: Option<String>, text: &str) -> Result<Self, String> {
        let private = if text.trim_start().starts_with('{') {
            let jwk: Value = serde_json::from_str(text).map_err(|_| "the JWK is not valid JSON")?;
            kid = kid.or_else(|| jwk.get("kid")?.as_str().map(Into::into));
            from_jwk(alg, &jwk)
        } else {
            let blocks = pem::parse_many(text).map_err(|_| pem_damage(text).unwrap_or("the PEM text is damaged"))?;
            let block = blocks.iter().find(|block| block.tag().ends_with("PRIVATE KEY"));
            let block = block.ok_or(pem_damage(text).unwrap_or("expected a private key, in PEM or as a JWK"))?;
            if block.tag().starts_with("ENCRYPTED") || block.headers().get("Proc-Type").is_some() {
                return Err("the key is encrypted; decrypt it with `openssl pkey`".into());
            }
            if blocks.iter().filter(|block| block.tag().ends_with("PRIVATE KEY")).count() > 1 {
                tracing::warn!("a file holds several private keys, and only its first is used");
            }
            from_der(alg, block.contents())
        };
        let private = private.ok_or_else(|| format!("this is no private key for {alg}"))?;
        let mut jwk = public_members(&private);
        let thumbprint = || base64(digest::digest(&digest::SHA256, Value::from(jwk.clone()).to_string().as_bytes()));
        let kid = kid.unwrap_or_else(thumbprint);
        jwk.extend([("kid", kid.as_str()), ("alg", alg.as_str()), ("use", "sig")].map(|(k, v)| (k.into(), v.into())));
        let jwk = Value::from(jwk);
        Ok(Self { private, verifying: VerifyingKey::from_jwk(&jwk, alg)?, jwk: Some(jwk) })
    }

    pub fn sign(&self, claims: &impl serde::Serialize) -> Result<String, CryptoError> {
        self.sign_json(&serde_json::to_string(claims).map_err(|_| CryptoError)?)
    }

    pub fn sign_json(&self, payload: &str) -> Result<String, CryptoError> {
        let (alg, kid) = (self.verifying.alg.as_str(), &self.verifying.kid);
        let header = kid
            .as_ref()
            .map_or_else(|| json!({"alg": alg, "typ": "JWT"}), |kid| json!({"alg": alg, "typ": "JWT", "kid": kid}));
        let signed = format!("{}.{}", base64(header.to_string()), base64(payload));
        let signature = match &self.private {
            Private::Hmac(key) => base64(hmac::sign(key, signed.as_bytes())),
            Private::Ecdsa(key) => base64(key.sign(&SystemRandom::new(), signed.as_bytes())?),
            Private::Ed25519(key) => base64(key.try_sign(signed.as_bytes())?),
            Private::Rsa(key, padding) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(*padding, &SystemRandom::new(), signed.as_bytes(), &mut signature)?;
                base64(signature)
            }
        };
        Ok(format!("{signed}.{signature}"))
    }
}

fn rsa_key(alg: Algorithm, key: rsa::KeyPair) -> Private {
    let padding: &'static dyn signature::RsaEncoding = match alg {
        Algorithm::Rs384 => &signature::RSA_PKCS1_SHA384,
        Algorithm::Rs512 => &signature::RSA_PKCS1_SHA512,
        Algorithm::Ps256 => &signature::RSA_PSS_SHA256,
        Algorithm::Ps384 => &signature::RSA_PSS_SHA384,
        Algorithm::Ps512 => &signature::RSA_PSS_SHA512,
        _ => &signature::RSA_PKCS1_SHA256,
    };
    Private::Rsa(key, padding)
}

fn curve(alg: Algorithm) -> &'static EcdsaSigningAlgorithm {
    match alg {
        Algorithm::Es384 => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
        Algorithm::Es512 => &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
        _ => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
    }
}

fn from_der(alg: Algorithm, der: &[u8]) -> Option<Private> {
    match alg {
        Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512 => {
            EcdsaKeyPair::from_private_key_der(curve(alg), der).map(Private::Ecdsa)
        }
        Algorithm::EdDsa => Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(Private::Ed25519),
        _ => rsa::KeyPair::from_pkcs8(der).or_else(|_| rsa::KeyPair::from_der(der)).map(|key| rsa_key(alg, key)),
    }
    .ok()
}

fn from_jwk(alg: Algorithm, jwk: &Value) -> Option<Private> {
    let part = |name: &str| URL_SAFE_NO_PAD.decode(jwk.get(name)?.as_str()?).ok();
    match alg {
        Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512 => {
            let point = [vec![4], part("x")?, part("y")?].concat();
            EcdsaKeyPair::from_private_key_and_public_key(curve(alg), &part("d")?, &point).map(Private::Ecdsa)
        }
        Algorithm::EdDsa => Ed25519KeyPair::from_seed_and_public_key(&part("d")?, &part("x")?).map(Private::Ed25519),
        _ => {
            let public_key = PublicKeyComponents { n: part("n")?, e: part("e")? };
            let parts = KeyPairComponents {
                public_key,
                d: part("d")?,
                p: part("p")?,
                q: part("q")?,
                dP: part("dp")?,
                dQ: part("dq")?,
                qInv: part("qi")?,
            };
            rsa::KeyPair::from_components(&parts).map(|key| rsa_key(alg, key))
        }
    }
    .ok()
}

/// The members that a thumbprint covers, in its order.
fn public_members(private: &Private) -> serde_json::Map<String, Value> {
    let members = match private {
        Private::Hmac(_) => Vec::new(),
        Private::Rsa(key, _) => {
            let public = PublicKeyComponents::<Vec<u8>>::from(key.public_key());
            vec![("e", base64(public.e)), ("kty", "RSA".into()), ("n", base64(public.n))]
        }
        Private::Ecdsa(key) => {
            let point = key.public_key().as_ref().get(1..).unwrap_or_default();
            let (x, y) = point.split_at(point.len() / 2);
            let curve = format!("P-{}", (x.len() * 8).min(521));
            vec![("crv", curve), ("kty", "EC".into()), ("x", base64(x)), ("y", base64(y))]
        }
        Private::Ed25519(key) => {
            vec![("crv", "Ed25519".into()), ("kty", "OKP".into()), ("x", base64(key.public_key()))]
        }
    };
    members.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

/// A new secret, or a new private key as PKCS#8 PEM.
pub fn generate(alg: Algorithm) -> Result<String, CryptoError> {
    let der = match alg {
        Algorithm::Hs256 | Algorithm::Hs384 | Algorithm::Hs512 => return random_text::<64>(),
        Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512 => {
            EcdsaKeyPair::generate(curve(alg))?.to_pkcs8v1()?.as_ref().to_vec()
        }
        Algorithm::EdDsa => Ed25519KeyPair::generate()?.to_pkcs8v1()?.as_ref().to_vec(),
        _ => rsa::KeyPair::generate(rsa::KeySize::Rsa2048)?.as_der()?.as_ref().to_vec(),
    };
    Ok(pem::encode(&pem::Pem::new("PRIVATE KEY", der)).replace('\r', ""))
}

pub fn random_bytes<const BYTES: usize>() -> Result<[u8; BYTES], CryptoError> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes)?;
    Ok(bytes)
}

pub fn random_text<const BYTES: usize>() -> Result<String, CryptoError> {
    random_bytes::<BYTES>().map(base64)
}

/// SHA-256 in base64url: what is stored in place of a random secret.
pub fn fingerprint(text: &str) -> String {
    base64(digest::digest(&digest::SHA256, text.as_bytes()))
}

/// AWS-LC, as a [`super::HostRsa`].
pub fn verify_rsa(hash: &str, key: &[u8], signature: &[u8], text: &[u8]) -> Option<bool> {
    let algorithm = match hash {
        "sha256" => &signature::RSA_PKCS1_2048_8192_SHA256,
        "sha384" => &signature::RSA_PKCS1_2048_8192_SHA384,
        "sha512" => &signature::RSA_PKCS1_2048_8192_SHA512,
        _ => return None,
    };
    Some(signature::UnparsedPublicKey::new(algorithm, key).verify(text, signature).is_ok())
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}
