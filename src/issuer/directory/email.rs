//! Emails as people paste them.

use unicode_normalization::UnicodeNormalization;

/// Returns the email with its accents composed and its invisible marks removed. Right-to-left text leaves such marks
/// around an address.
pub fn visible(email: &str) -> String {
    let is_mark = |it: char| {
        matches!(it, '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
            || matches!(it, '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{fe00}'..='\u{fe0f}')
    };
    let email: String = email.replace(is_mark, "").nfc().collect();
    // Joiners are part of the spelling in some scripts, and never in ASCII.
    let unjoined = email.replace(['\u{200c}', '\u{200d}'], "");
    if unjoined.trim().is_ascii() { unjoined } else { email }.trim().into()
}

/// Returns both values that `folded_email` may hold for an email: with its invisible marks, as an older release stored
/// it, and without them.
pub fn folded(email: &str) -> [String; 2] {
    [email.trim().to_lowercase(), visible(email).to_lowercase()]
}
