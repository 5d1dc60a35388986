//! The documents that take access away. Every node keeps them all, and none is ever undone.

use serde::{Deserialize, Serialize};

use super::Document;
use crate::object::{Axoid, Digest, ObjectKey};

/// The authority's removal of one object, with all its past and future versions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Takedown {
    /// The member that has published the object.
    pub publisher: String,
    /// The object.
    pub axoid: Axoid,
    /// When it was signed, in seconds since 1970.
    pub time: i64,
    /// Why, for every member to read.
    #[serde(default)]
    pub reason: String,
}

impl Document for Takedown {
    const KIND: &str = "takedown";
    const IS_JSON: bool = true;

    fn author(&self) -> Option<&str> {
        None
    }
}

impl Takedown {
    /// The object.
    pub fn key(&self) -> ObjectKey {
        ObjectKey { member: self.publisher.clone(), axoid: self.axoid }
    }
}

/// A publisher's revocation of the licences that one member has for one object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LicenceRevocation {
    /// The member that gave the licences.
    pub publisher: String,
    /// Their [tag](super::Licence::tag).
    pub tag: Digest,
    /// Those that were given up to this time are revoked. It is in milliseconds since 1970.
    pub through_ms: i64,
}

impl Document for LicenceRevocation {
    const KIND: &str = "licence revocation";
    const MAX_BYTES: usize = 256;

    fn author(&self) -> Option<&str> {
        Some(&self.publisher)
    }
}
