//! Keeps untrusted text from injecting terminal escape sequences.

use serde::Serialize;

/// Whether `c` is unsafe to print: a control character, a bidirectional override or a line
/// separator.
pub fn is_unsafe_char(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}')
}

/// Serializes `value` as JSON, with every unsafe character escaped.
pub fn json(value: &impl Serialize) -> serde_json::Result<String> {
    let text = serde_json::to_string(value)?;
    if !text.contains(is_unsafe_char) {
        return Ok(text);
    }
    let escaped =
        |c: char| if is_unsafe_char(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    Ok(text.chars().map(escaped).collect())
}
