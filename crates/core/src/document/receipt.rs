//! A receipt: a recipient's statement that it has verified a whole delivery.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Document;
use crate::object::{Axoid, Digest};

/// What the recipient of a delivery has signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Receipt {
    /// The ID of the delivery.
    pub delivery: String,
    /// The recipient.
    pub member: String,
    /// The sender.
    pub publisher: String,
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// The name of its file or folder.
    pub name: String,
    /// Bytes in all files together.
    pub size: u64,
    /// The digest of the manifest, which lists every file's path, size and SHA-256.
    #[schemars(with = "String")]
    pub manifest: Digest,
    /// When the last file was verified, in RFC 3339 on the recipient's clock.
    pub received: String,
}

impl Document for Receipt {
    const KIND: &str = "receipt";
    const IS_JSON: bool = true;

    fn author(&self) -> Option<&str> {
        Some(&self.member)
    }
}

impl Receipt {
    /// The receipt that `member` gives for all files of a record, if that has any.
    #[doc(hidden)]
    pub fn of(
        delivery: &str,
        member: &str,
        record: &crate::object::Record,
        received: String,
    ) -> Option<Self> {
        let content = record.content.as_ref()?;
        Some(Self {
            delivery: delivery.to_owned(),
            member: member.to_owned(),
            publisher: record.member.clone(),
            axoid: record.axoid,
            version: record.version,
            name: content.name.clone(),
            size: content.size,
            manifest: content.manifest,
            received,
        })
    }
}
