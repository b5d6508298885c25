//! How a topic is spelt in Redis. A released spelling never changes.
//!
//! Fixed words come first and a caller's text last, so that no id can name another kind of topic.
//! A scope, `in:TENANT:` or `from:PROVIDER:`, goes before the fixed words.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::topic::{CarriedId, Holding, List, Owner, ProviderTag, Topic};
use crate::token::Id;

/// Other text follows a tenant's id in a scope, so these are escaped there.
const ESCAPED_IN_TENANT: &AsciiSet = &CONTROLS.add(b'%').add(b':');

impl Holding {
    const ALL: [Self; 5] = [Self::Grants, Self::Logins, Self::Identities, Self::ApiKeys, Self::ErpRecord];

    fn prefix(self) -> &'static str {
        match self {
            Self::Grants => "",
            Self::Logins => "logins:",
            Self::Identities => "identity:",
            Self::ApiKeys => "api-keys:",
            Self::ErpRecord => "deleted:",
        }
    }
}

impl fmt::Display for CarriedId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Jti(id) => write!(out, "jti:{id}"),
            Self::Session(id) => write!(out, "session:{id}"),
            Self::BrowserLogout(id) => write!(out, "browser-logout:{id}"),
            Self::Device(id) => write!(out, "device:{id}"),
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Held { owner: Owner::User { id, tenant }, holding } => {
                if let Some(tenant) = tenant {
                    write!(out, "in:{}:", utf8_percent_encode(tenant, ESCAPED_IN_TENANT))?;
                }
                write!(out, "{}user:{id}", holding.prefix())
            }
            Self::Held { owner: Owner::Tenant(id), holding } => write!(out, "{}tenant:{id}", holding.prefix()),
            Self::Carried { id, provider: None } => write!(out, "{id}"),
            Self::Carried { id, provider: Some(provider) } => write!(out, "from:{}:{id}", provider.0),
            Self::Subject { provider, id } => write!(out, "subject:{}:{id}", provider.0),
            Self::Sessionless { provider, subject } => write!(out, "sessionless:subject:{}:{subject}", provider.0),
            Self::LogoutToken { provider, fingerprint } => write!(out, "logout:{}:{fingerprint}", provider.0),
            Self::Everyone => out.write_str("everyone"),
            Self::List(List::Tenants) => out.write_str("tenants"),
            Self::List(List::ApiKeys) => out.write_str("api-keys"),
            Self::ContextRecord(jti) => write!(out, "context:{jti}"),
            Self::LoginRecord(session) => write!(out, "login:{session}"),
            Self::DateOf(topic) => write!(out, "date:{topic}"),
            Self::Unknown(text) => out.write_str(text),
        }
    }
}

impl From<Topic> for String {
    fn from(topic: Topic) -> Self {
        topic.to_string()
    }
}

impl From<String> for Topic {
    /// The result is always spelt as `text` is, so it names the same key.
    fn from(text: String) -> Self {
        let topic = match text.strip_prefix("date:") {
            Some(marked) => parse(marked).map(|it| Self::DateOf(it.into())),
            None => parse(&text),
        };
        match topic {
            Some(topic) if topic.to_string() == text => topic,
            _ => Self::Unknown(text),
        }
    }
}

fn parse(text: &str) -> Option<Topic> {
    let Some((word, rest)) = text.split_once(':') else {
        let single_words = [Topic::Everyone, List::Tenants.topic(), List::ApiKeys.topic()];
        return single_words.into_iter().find(|topic| topic.to_string() == text);
    };
    match word {
        "in" => {
            let (tenant, rest) = rest.split_once(':')?;
            parse_held(rest, Some(Id::new(&percent_decode_str(tenant).decode_utf8().ok()?)?))
        }
        "from" => {
            let (provider, rest) = split_provider(rest)?;
            parse_carried(rest, Some(provider))
        }
        "subject" => {
            let (provider, id) = split_provider(rest)?;
            Some(Topic::Subject { provider, id: Id::new(id)? })
        }
        "sessionless" => {
            let (provider, subject) = split_provider(rest.strip_prefix("subject:")?)?;
            Some(Topic::Sessionless { provider, subject: Id::new(subject)? })
        }
        "logout" => {
            let (provider, fingerprint) = split_provider(rest)?;
            Some(Topic::LogoutToken { provider, fingerprint: fingerprint.into() })
        }
        "context" => Some(Topic::ContextRecord(rest.into())),
        "login" => Some(Topic::LoginRecord(Id::new(rest)?)),
        _ => parse_held(text, None).or_else(|| parse_carried(text, None)),
    }
}

fn parse_held(text: &str, tenant: Option<Id>) -> Option<Topic> {
    Holding::ALL.into_iter().find_map(|holding| {
        let owner = match text.strip_prefix(holding.prefix())?.split_once(':')? {
            ("user", id) => Owner::User { id: Id::new(id)?, tenant: tenant.clone() },
            ("tenant", id) => Owner::Tenant(Id::new(id)?),
            _ => return None,
        };
        Some(Topic::Held { owner, holding })
    })
}

fn parse_carried(text: &str, provider: Option<ProviderTag>) -> Option<Topic> {
    let id = match text.split_once(':')? {
        ("jti", id) => CarriedId::Jti(id.into()),
        ("session", id) => CarriedId::Session(Id::new(id)?),
        ("browser-logout", id) => CarriedId::BrowserLogout(Id::new(id)?),
        ("device", id) => CarriedId::Device(Id::new(id)?),
        _ => return None,
    };
    Some(Topic::Carried { id, provider })
}

fn split_provider(text: &str) -> Option<(ProviderTag, &str)> {
    let (provider, rest) = text.split_once(':')?;
    Some((ProviderTag(provider.into()), rest))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn every_released_spelling_is_a_topic_of_its_own_kind() {
        let spellings = "user:7 tenant:n identity:user:7 logins:tenant:n api-keys:user:7 deleted:user:7 \
            in:a%3Ab:identity:user:x:y jti:j from:p:jti:j session:s from:p:browser-logout:s device:d subject:p:ann \
            sessionless:subject:p:ann logout:p:f everyone tenants api-keys context:c login:s date:in:n:identity:user:7";
        for text in spellings.split_whitespace() {
            let topic = Topic::from(text.to_owned());
            assert!(!matches!(topic, Topic::Unknown(_)), "{text}");
            assert_eq!(topic.to_string(), text);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_text_keeps_its_spelling(text in "((in|from|user|tenant|identity|jti|date|subject|%3a|%|A):?){0,6}") {
            prop_assert_eq!(Topic::from(text.clone()).to_string(), text);
        }
    }
}
