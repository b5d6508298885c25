//! What `check` has to say about a file.

use serde::Serialize;

use crate::settings::ConfigError;

#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Error,
    /// Fails the check only with `--strict`.
    Warning,
    /// Never fails the check.
    Note,
}

impl Level {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Warning => "warning",
            Self::Note => "note",
        }
    }
}

impl Serialize for Level {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.as_str())
    }
}

#[derive(Serialize)]
pub struct Diagnostic {
    pub line: u64,
    pub severity: Level,
    pub place: String,
    pub message: String,
}

/// A diagnostic about a place in the filter's configuration, before its line is looked up.
pub struct Remark {
    pub severity: Level,
    pub fault: ConfigError,
}

impl Remark {
    pub fn new(severity: Level, fault: ConfigError) -> Self {
        Self { severity, fault }
    }
}

/// A warning about any one of a file's YAML documents.
pub struct DocumentWarning {
    /// The index of the document.
    pub part: usize,
    pub fault: ConfigError,
}
