//! A trusted source of tokens: one entry of `tokens`.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{Arc, LazyLock},
    time::Duration,
};

use crate::{
    policy::rule::TokenCarrier,
    response::TokenRole,
    token::{
        TokenKind, Verifier, VerifyingKey,
        realm::{fill_template, split_template},
    },
};

pub struct TokenSource {
    pub id: SourceId,
    pub name: String,
    pub kind: TokenKind,
    pub header: String,
    pub query: Option<String>,
    pub cookie: Option<String>,
    pub forward: bool,
    pub verifier: Verifier,
    pub keys: SourceKeys,
}

pub enum SourceKeys {
    Fixed(Vec<VerifyingKey>),
    Jwks {
        address: JwksAddress,
        refresh: Duration,
    },
    /// The issuer verifies the token.
    Remote,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct JwksAddress {
    pub cluster: Arc<str>,
    /// The address as it is configured, so it may hold `{tenant}`.
    pub uri: Arc<str>,
    pub timeout: Duration,
    /// The text that replaces `{tenant}`.
    pub realm: Option<Arc<str>>,
}

impl JwksAddress {
    pub fn has_realms(&self) -> bool {
        split_template(&self.uri).is_some()
    }

    pub fn in_realm(&self, realm: Option<&str>) -> Self {
        Self { realm: realm.filter(|_| self.has_realms()).map(Into::into), ..self.clone() }
    }

    /// Identifies the provider. All the realms of one address have the same upstream.
    pub fn upstream(&self) -> Upstream {
        Upstream::of(("provider", &self.cluster, &self.uri, self.timeout))
    }

    pub fn url(&self) -> String {
        fill_template(&self.uri, self.realm.as_deref().unwrap_or_default())
    }
}

/// A hash with a secret key, so that no configuration can be written to share another's id.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Identifies a server together with the settings for calling it. Only configurations with the same `Upstream` share
/// cached answers, the record of failures, and the limits on calls under way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Upstream(u64);

impl Upstream {
    pub(in crate::policy) fn of(settings: impl Hash) -> Self {
        Self(HASHER.hash_one(settings))
    }
}

/// Stands for everything that decides whether a token verifies, and what it is then taken to say.
/// A token that was verified under one id counts in any configuration that has this id, and in no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SourceId(u64);

impl SourceId {
    pub fn of(verifier: &Verifier, keys: &SourceKeys) -> Self {
        Self(match keys {
            SourceKeys::Fixed(keys) => HASHER.hash_one(("fixed", verifier, keys)),
            SourceKeys::Jwks { address, refresh: _ } => HASHER.hash_one(("jwks", verifier, address)),
            SourceKeys::Remote => HASHER.hash_one(("remote", verifier)),
        })
    }
}

impl TokenSource {
    pub fn is_remote(&self) -> bool {
        matches!(self.keys, SourceKeys::Remote)
    }

    /// The name of the header, the query parameter or the cookie that carries its tokens.
    pub fn name_in(&self, carrier: TokenCarrier) -> Option<&str> {
        match carrier {
            TokenCarrier::Header => Some(&self.header),
            TokenCarrier::Query => self.query.as_deref(),
            TokenCarrier::Cookie => self.cookie.as_deref(),
        }
    }

    pub fn shares_a_place_with(&self, other: &Self) -> bool {
        TokenCarrier::ALL
            .iter()
            .any(|it| self.name_in(*it).zip(other.name_in(*it)).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b)))
    }

    pub fn role(&self) -> TokenRole {
        match self.kind {
            TokenKind::Identity => TokenRole::Identity,
            TokenKind::Erp => TokenRole::Erp,
            TokenKind::Context => TokenRole::Context,
        }
    }
}
