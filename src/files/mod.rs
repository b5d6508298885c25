//! Reads files as people save them. Every file that the native programs read comes through here.

mod lines;

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use encoding_rs::{Encoding, UTF_8};
use serde_json::Value;

pub use self::lines::Lines;
use crate::settings::{ConfigError, Secret};

const MAX_BYTES: u64 = 512 << 20;
/// Enough for 100,000 users who each merge an anchor of 25 keys.
const MAX_EXPANDED_NODES: usize = 5_000_000;

/// A file's text; `-` is standard input.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let read = || {
        let source: Box<dyn Read> = if path == "-" { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        anyhow::ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 512 MB");
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// A file that holds one secret.
pub fn read_secret(path: &Path) -> anyhow::Result<String> {
    let text = Secret::Value(read_text(path)?)
        .text(&Secret::without_files)
        .map_err(|why| anyhow!("{}: {why}", path.display()))?;
    // Spaces would be part of a shared secret, and are more often a slip. Around PEM or JSON they mean nothing.
    if text.trim() != text && !text.contains("-----BEGIN") && !text.trim_start().starts_with('{') {
        bail!(
            "{}: the secret starts or ends with white space; remove it or, if it is meant, use a variable",
            path.display()
        );
    }
    Ok(text)
}

/// UTF-8, or UTF-16 where a byte-order mark says so. A legacy code page is refused, not guessed.
fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let bytes = bytes.get(mark..).unwrap_or_default();
    // A DER file is one ASN.1 SEQUENCE, whose length is that of the rest of the file.
    let is_der = match bytes {
        [0x30, 0x82, high, low, rest @ ..] => usize::from(u16::from_be_bytes([*high, *low])) == rest.len(),
        [0x30, 0x81, length, rest @ ..] | [0x30, length @ ..=0x7f, rest @ ..] => {
            usize::from(*length) == rest.len() && rest.contains(&0x06)
        }
        _ => false,
    };
    if is_der {
        bail!(
            "it is a key or a certificate in binary DER; convert it to PEM, as with `openssl pkey -inform DER -in FILE`"
        );
    }
    match encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        Some(text) if text.contains('\0') => {
            bail!("it holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")
        }
        Some(text) => Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n")),
        None => {
            let good = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            bail!("line {} is not {}; save the file as UTF-8", good.matches('\n').count() + 1, encoding.name())
        }
    }
}

/// A YAML or JSON file.
pub struct Document {
    pub path: PathBuf,
    text: String,
    /// One for each YAML document in the file.
    pub parts: Vec<Value>,
}

impl Document {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::read_with(path, options())
    }

    /// For a file of people's own text, where a leading `!` is meant as text, and YAML would drop it as a tag.
    pub fn read_untagged(path: &Path) -> anyhow::Result<Self> {
        let mut options = options();
        options.reject_unsupported_tags = true;
        Self::read_with(path, options)
    }

    fn read_with(path: &Path, options: serde_saphyr::Options) -> anyhow::Result<Self> {
        let text = read_text(path)?;
        let parts =
            parse_with(&text, options).map_err(|it| anyhow!("{}:{}: {}", path.display(), it.line, it.message))?;
        Ok(Self { path: path.into(), parts, text })
    }

    pub fn parse(path: &Path, text: String) -> Result<Self, SyntaxError> {
        Ok(Self { path: path.into(), parts: parse(&text)?, text })
    }

    pub fn only(&self) -> anyhow::Result<&Value> {
        match self.parts.as_slice() {
            [only] => Ok(only),
            [] => bail!("{}: the file is empty", self.path.display()),
            _ => bail!("{}: expected one YAML document, not {}", self.path.display(), self.parts.len()),
        }
    }

    /// A relative path in the file starts at the file's own folder.
    pub fn resolve(&self, relative: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(relative)
    }

    pub fn reveal(&self, secret: &Secret) -> Result<String, String> {
        match secret {
            Secret::File(path) => read_secret(&self.resolve(path)).map_err(|error| format!("{error:#}")),
            other => other.without_files(),
        }
    }

    pub fn lines(&self) -> Lines {
        Lines::of(&self.text)
    }

    /// One error that gives each fault of one YAML document with its file and line.
    pub fn blame(&self, part: usize, faults: impl IntoIterator<Item = ConfigError>) -> anyhow::Error {
        let lines = self.lines();
        let told = faults
            .into_iter()
            .map(|error| format!("{}:{}: {error}", self.path.display(), lines.find(part, &error.path)));
        anyhow!("{}", told.collect::<Vec<_>>().join("\n"))
    }
}

fn options() -> serde_saphyr::Options {
    // Large directories and rendered manifests pass the default counts. What is left bounds a file
    // all the same: its size, its depth, and how much its aliases may expand to.
    let budget = serde_saphyr::budget! {
        max_events: usize::MAX,
        max_nodes: usize::MAX,
        max_documents: usize::MAX,
        max_aliases: usize::MAX,
        max_anchors: usize::MAX,
        max_merge_keys: usize::MAX,
        enforce_alias_anchor_ratio: false,
        max_total_scalar_bytes: MAX_BYTES as usize,
    };
    let aliases = serde_saphyr::alias_limits! { max_total_replayed_events: MAX_EXPANDED_NODES };
    // `no` is a word and `007` is text. A snippet could show a secret.
    serde_saphyr::options! { budget: budget, alias_limits: aliases, strict_booleans: true, leading_zero_numbers_as_strings: true, with_snippet: false }
}

pub struct SyntaxError {
    pub line: u64,
    pub message: String,
}

pub fn parse(text: &str) -> Result<Vec<Value>, SyntaxError> {
    parse_with(text, options())
}

fn parse_with(text: &str, options: serde_saphyr::Options) -> Result<Vec<Value>, SyntaxError> {
    // JSON goes this way too, since the YAML parser refuses a repeated key and serde_json does not.
    serde_saphyr::from_str_multiple_with_options(text, options).map_err(|error| SyntaxError {
        line: error.location().map_or(1, |it| it.line()),
        message: match error {
            // The parser would quote it, and it may be a password.
            serde_saphyr::Error::UnsupportedTag { .. } => {
                "YAML reads a leading `!` as a tag; put the value in quotes".into()
            }
            _ => error.render_with_formatter(&serde_saphyr::UserMessageFormatter),
        },
    })
}
