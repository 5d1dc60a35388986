//! The names of members and networks.

/// The longest name. It is that of a DNS label, and within X.509's limit of 64 for a common name.
const MAX_NAME: usize = 63;

/// Why a name is not allowed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// The name has this many characters, which is none or too many.
    #[error("a name cannot have {0} characters; choose one of 1 to 63")]
    Length(usize),
    /// The name contains this character.
    #[error("a name cannot contain {0:?}; use only a-z, 0-9, '-', '_' and '.'")]
    Character(char),
    /// The name starts with this punctuation mark.
    #[error("a name cannot start with {0:?}; start it with a letter or a digit")]
    Start(char),
}

/// Checks the name of a member or a network: 1 to 63 of `a-z 0-9 - _ .`, starting with a letter or
/// a digit. Such a name needs no escaping in a URL, a file name or a terminal.
pub fn check_name(name: &str) -> Result<(), NameError> {
    if let Some(c) = name.chars().find(|c| !matches!(c, 'a'..='z' | '0'..='9' | '-' | '_' | '.')) {
        return Err(NameError::Character(c));
    }
    if !(1..=MAX_NAME).contains(&name.len()) {
        return Err(NameError::Length(name.len()));
    }
    match name.chars().next() {
        Some(first) if !first.is_ascii_alphanumeric() => Err(NameError::Start(first)),
        _ => Ok(()),
    }
}
