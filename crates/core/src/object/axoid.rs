//! The AXMEDIS object identifier, and the shortened forms that people type.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

const SCHEME: &str = "urn:axmedis:";
const KIND: &str = ":obj:";

/// Namespace of derived AXOIDs. Changing it would make every re-import a duplicate.
const DERIVED_NAMESPACE: Uuid = Uuid::from_u128(0x6f1c_42d7_0b5e_4c1a_9d53_a8e0_7b2f_31c4);

/// An object's name, `urn:axmedis:00000:obj:UUID`. All versions of an object share it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Axoid {
    issuer: u32,
    uuid: Uuid,
}

/// Text that does not name an object.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not an AXOID: give urn:axmedis:00000:obj:UUID, the UUID alone, or a prefix of it"
)]
pub struct AxoidError(String);

impl Axoid {
    /// Creates a new random AXOID.
    pub fn random() -> Self {
        Self::from(Uuid::new_v4())
    }

    /// Derives the AXOID of the object that `member` catalogues under `identifier`.
    pub fn derived(member: &str, identifier: &str) -> Self {
        Self::from(Uuid::new_v5(&DERIVED_NAMESPACE, format!("{member}\0{identifier}").as_bytes()))
    }

    /// The part after `obj:`.
    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    /// A compact form that sorts as the text does.
    #[doc(hidden)]
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.issuer.to_be_bytes()[..], self.uuid.as_bytes()].concat()
    }

    /// The reverse of [`Axoid::to_bytes`].
    #[doc(hidden)]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (issuer, uuid) = bytes.split_first_chunk()?;
        Some(Self { issuer: u32::from_be_bytes(*issuer), uuid: Uuid::from_slice(uuid).ok()? })
    }
}

impl From<Uuid> for Axoid {
    fn from(uuid: Uuid) -> Self {
        Self { issuer: 0, uuid }
    }
}

impl fmt::Display for Axoid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{:05}{KIND}{}", self.issuer, self.uuid)
    }
}

impl fmt::Debug for Axoid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Splits off `urn:axmedis:NNNNN:obj:`, which may be left out.
fn split_issuer(text: &str) -> Option<(u32, &str)> {
    let Some(rest) = text.strip_prefix(SCHEME) else {
        return Some((0, text));
    };
    let (digits, uuid) = rest.split_once(KIND)?;
    if digits.len() != 5 || !digits.bytes().all(|b| b.is_ascii_digit()) {
        return None;
    }
    Some((digits.parse().ok()?, uuid))
}

impl FromStr for Axoid {
    type Err = AxoidError;

    fn from_str(text: &str) -> Result<Self, AxoidError> {
        split_issuer(&text.trim().to_ascii_lowercase())
            .and_then(|(issuer, uuid)| Some(Self { issuer, uuid: uuid.parse().ok()? }))
            .ok_or_else(|| AxoidError(text.to_owned()))
    }
}

impl TryFrom<String> for Axoid {
    type Error = AxoidError;

    fn try_from(text: String) -> Result<Self, AxoidError> {
        text.parse()
    }
}

impl From<Axoid> for String {
    fn from(axoid: Axoid) -> Self {
        axoid.to_string()
    }
}

/// An AXOID as a user types it: complete, or a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AxoidPattern {
    /// A complete AXOID or UUID.
    Whole(Axoid),
    /// A prefix of the canonical text, including `urn:axmedis:NNNNN:obj:`.
    Prefix(String),
}

impl AxoidPattern {
    /// The text that every matching AXOID starts with.
    pub fn prefix(&self) -> String {
        match self {
            Self::Whole(axoid) => axoid.to_string(),
            Self::Prefix(prefix) => prefix.clone(),
        }
    }

    /// The lowest and the highest AXOID that match.
    pub fn bounds(&self) -> (Axoid, Axoid) {
        let prefix = self.prefix();
        let filled = |uuid: Uuid| {
            let filler = Axoid::from(uuid).to_string();
            let text = format!("{prefix}{}", filler.get(prefix.len()..).unwrap_or_default());
            text.parse().unwrap_or(Axoid::from(uuid))
        };
        (filled(Uuid::nil()), filled(Uuid::max()))
    }
}

impl FromStr for AxoidPattern {
    type Err = AxoidError;

    fn from_str(text: &str) -> Result<Self, AxoidError> {
        if let Ok(axoid) = text.parse() {
            return Ok(Self::Whole(axoid));
        }
        let is_uuid_prefix = |uuid: &str| {
            (1..36).contains(&uuid.len())
                && uuid.bytes().enumerate().all(|(at, byte)| match at {
                    8 | 13 | 18 | 23 => byte == b'-',
                    _ => byte.is_ascii_hexdigit(),
                })
        };
        match split_issuer(&text.trim().to_ascii_lowercase()) {
            Some((issuer, start)) if is_uuid_prefix(start) => {
                Ok(Self::Prefix(format!("{SCHEME}{issuer:05}{KIND}{start}")))
            }
            _ => Err(AxoidError(text.to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "0b0e7f5a-3c1d-4e2f-8a9b-1c2d3e4f5a6b";

    #[test]
    fn a_bare_uuid_and_the_urn_in_any_case_name_the_same_object() {
        let urn = format!("urn:axmedis:00000:obj:{UUID}");
        for typed in [UUID.to_owned(), urn.clone(), format!(" {} ", urn.to_uppercase())] {
            assert_eq!(typed.parse::<Axoid>().unwrap().to_string(), urn);
        }
    }

    #[test]
    fn the_issuer_digits_are_kept() {
        let urn = format!("urn:axmedis:00042:obj:{UUID}");
        assert_eq!(urn.parse::<Axoid>().unwrap().to_string(), urn);
        assert!(format!("urn:axmedis:42:obj:{UUID}").parse::<Axoid>().is_err());
    }

    #[test]
    fn the_start_of_a_uuid_parses_as_a_prefix_and_other_text_does_not() {
        let pattern: AxoidPattern = "0B0E7F5A-3".parse().unwrap();
        assert_eq!(pattern.prefix(), "urn:axmedis:00000:obj:0b0e7f5a-3");
        assert_eq!(pattern.bounds().1.uuid().to_string(), "0b0e7f5a-3fff-ffff-ffff-ffffffffffff");
        for typed in ["", "studio", "ab-cd", "0b0e%"] {
            assert!(typed.parse::<AxoidPattern>().is_err(), "{typed}");
        }
    }

    #[test]
    fn derived_names_are_pinned() {
        assert_eq!(
            Axoid::derived("tate", "A00001").uuid().to_string(),
            "2bde895c-f38a-5e83-9314-13028a08a174"
        );
        assert_ne!(Axoid::derived("tate", "A00001"), Axoid::derived("tat", "eA00001"));
    }
}
