//! Recognises other programs' password hashes. If one were imported as a password, whoever has the hash could sign in.

/// Django, Werkzeug and PostgreSQL start a hash with one of these, and then `$`, `:` or `_`.
const SCHEMES: [&str; 13] = [
    "pbkdf2",
    "argon2",
    "bcrypt",
    "scrypt",
    "crypt",
    "md5",
    "sha1",
    "sha224",
    "sha256",
    "sha384",
    "sha512",
    "unsalted",
    "scram-sha-256",
];

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn is_base64(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte))
}

pub fn is_plainly_a_hash(text: &str) -> bool {
    let (lower, long) = (text.to_ascii_lowercase(), text.len() >= 28);
    let after = |prefix: &str| lower.strip_prefix(prefix);
    // The crypt(3) family; and phpass, as in WordPress and Drupal.
    let crypt = text.starts_with('$') && text.matches('$').count() >= 3
        || long && ["$p$", "$h$", "$s$"].iter().any(|it| after(it).is_some());
    let named = long
        && text.matches('$').count() >= 2
        && SCHEMES.iter().filter_map(|it| after(it)).any(|rest| rest.starts_with(['$', ':', '_']));
    // LDAP and Spring Security, as in `{SSHA}...`.
    let tagged = after("{").and_then(|rest| rest.split_once('}')).is_some_and(|(tag, rest)| {
        rest.len() >= 13
            && ["sha", "md4", "md5", "crypt", "pbkdf2", "argon2", "pkcs5", "ldap"].iter().any(|it| tag.contains(it))
    });
    // MySQL's and PostgreSQL's hashes of their own accounts' passwords.
    let database = [("*", 40), ("md5", 32)]
        .iter()
        .any(|(prefix, length)| after(prefix).is_some_and(|it| it.len() == *length && is_hex(it)));
    // Django's mark for an account that has no password.
    let unusable = after("!").is_some_and(|it| it.len() == 40 && it.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    // An ASP.NET Identity hash that is damaged or too costly to check.
    let aspnet = text.starts_with("AQAAAA") && (text.len() > 80 || long && is_base64(text));
    crypt || named || tagged || database || unusable || aspnet
}

/// A bare MD5 or SHA digest looks just like a password that was made at random.
pub fn may_be_digest(text: &str) -> bool {
    matches!(text.len(), 32 | 40 | 56 | 64 | 96 | 128) && is_hex(text)
}

#[cfg(test)]
mod tests {
    use super::is_plainly_a_hash;

    #[test]
    fn hashes_are_told_from_passwords() {
        let hex = "0123456789abcdef".repeat(3);
        let (md5, sha1) = (hex.split_at(32).0, hex.split_at(40).0);
        for hash in [
            format!("pbkdf2_sha256$600000$salt${hex}"),
            format!("argon2$argon2id$v=19$m=102400,t=2,p=8$salt${hex}"),
            format!("bcrypt_sha256$$2b$12${hex}"),
            format!("md5$salt${md5}"),
            format!("scrypt:32768:8:1$salt${hex}"),
            format!("SCRAM-SHA-256$4096:salt${hex}:{hex}"),
            format!("$6$salt${hex}"),
            format!("$P$B{md5}"),
            format!("{{SSHA}}{md5}"),
            format!("{{bcrypt}}$2a$10${hex}"),
            format!("*{sha1}"),
            format!("!{sha1}"),
            format!("md5{md5}"),
            format!("AQAAAAEAACcQAAAAE{md5}"),
        ] {
            assert!(is_plainly_a_hash(&hash), "{hash}");
        }
        for password in [
            "pa$$word$2024",
            "cryptic$and$long enough to be a hash",
            "{my} favourite passphrase ever",
            "$ecret-money",
            sha1,
        ] {
            assert!(!is_plainly_a_hash(password), "{password}");
        }
    }
}
