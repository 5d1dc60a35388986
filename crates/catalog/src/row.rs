//! One record of a catalogue, and the object that it stands for.

use std::path::{Path, PathBuf};

use axep_core::cbor;
use axep_core::object::{Axoid, Digest, Grant, Metadata};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One record of a catalogue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Row {
    /// The object. Without it, the first `identifier` says which it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub axoid: Option<Axoid>,
    /// Its fields.
    pub metadata: Metadata,
    /// The rights on offer. If this is absent, the object keeps its grants.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grants: Option<Vec<Grant>>,
    /// Restricts the object to these members. If it is empty, the object keeps its restriction.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub to: Vec<String>,
    /// Whether outsiders may have it. If this is absent, the object stays as it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub open: Option<bool>,
    /// Whether its files need a licence. If this is absent, the object stays as it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub licensed: Option<bool>,
    /// A file or folder to publish with it, by its absolute path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<PathBuf>,
    /// A picture to be its thumbnail, by its absolute path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thumbnail: Option<PathBuf>,
    /// A picture, a sound or a film to be its preview, by its absolute path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preview: Option<PathBuf>,
}

impl Row {
    /// A record without content.
    pub fn new(metadata: Metadata) -> Self {
        Self { metadata, ..Self::default() }
    }

    /// Whether it has an AXOID or an identifier, and so stays the same object when its values
    /// change.
    #[doc(hidden)]
    pub fn is_identified(&self) -> bool {
        self.axoid.is_some() || self.metadata.first("identifier").is_some()
    }

    /// The AXOID of this row in a member's catalogue. Without an identifier it derives from the
    /// row's fields and its file's name, so that importing the row again creates no second object.
    #[doc(hidden)]
    pub fn object(&self, member: &str) -> Axoid {
        self.axoid.unwrap_or_else(|| match self.metadata.first("identifier") {
            Some(identifier) => Axoid::derived(member, identifier),
            None => {
                let file = self.path.as_deref().and_then(Path::file_name);
                let identity = (&self.metadata, file.map(|name| name.to_string_lossy()));
                Axoid::derived(member, &format!("\0{}", Digest::of(&cbor::encode(&identity))))
            }
        })
    }
}

/// The result of parsing one record of a catalogue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ParsedRecord {
    /// A valid row.
    Row(Row),
    /// The record with this identifier has been deleted.
    Deletion(String),
    /// A record that is rejected.
    Rejection {
        /// Why it is rejected.
        reason: String,
        /// The part of the row that identifies its object, if that is certain.
        of: Option<Row>,
    },
}

impl ParsedRecord {
    /// Rejects a record whose object is unknown.
    pub fn rejection(reason: impl ToString) -> Self {
        Self::Rejection { reason: reason.to_string(), of: None }
    }
}
