//! BULLETINS: two linked nodes bring their takedowns and revoked licences into step.

use std::collections::BTreeMap;

use axep_core::document::SealedDocument;
use axep_core::object::Digest;
use serde::{Deserialize, Serialize};

/// Asks for the bulletins of every issuer of which the two nodes have different sets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BulletinRequest {
    /// The digest of the requester's set, by issuer. The authority's name is empty.
    pub have: BTreeMap<String, u64>,
    /// The `next` of the previous page.
    pub after: Option<(String, Digest)>,
    /// The requester's [encryption key](crate::mail::EncryptionKey), for a hub to keep.
    pub key: Option<SealedDocument>,
}

/// The response, or new bulletins that are passed on unasked.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BulletinPage {
    /// Takedowns and revocations.
    pub documents: Vec<SealedDocument>,
    /// The issuer and the digest of the last one, if more may follow.
    pub next: Option<(String, Digest)>,
}
