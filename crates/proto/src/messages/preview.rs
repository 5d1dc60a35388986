//! PREVIEW: a thumbnail or a preview, one chunk at a time.

use axep_core::document::SealedDocument;
use axep_core::object::{Digest, ObjectKey};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Coverage, HasCoverage};
use crate::Name;

/// The length of every chunk but the last.
pub const PREVIEW_CHUNK_BYTES: u64 = 1 << 20;

/// Asks for one chunk of a file that an object's newest record names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PreviewRequest {
    /// The object.
    pub object: ObjectKey,
    /// The file.
    pub digest: Digest,
    /// Where the chunk starts.
    pub offset: u64,
    /// The requester's [key](crate::mail::EncryptionKey), in case the object is restricted.
    pub key: Option<SealedDocument>,
    /// Only this hub is asked.
    pub hub: Option<Name>,
}

/// A part of a thumbnail or a preview.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PreviewChunk {
    /// The bytes.
    pub bytes: Bytes,
    /// Whether they are encrypted to the requester, as a parcel is.
    pub is_encrypted: bool,
}

/// The response to PREVIEW.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PreviewResponse {
    /// The chunk, if it can be had.
    pub chunk: Option<PreviewChunk>,
    /// The hub that had it. The entry hub fills this in.
    pub hub: Option<Name>,
    /// Without a chunk: which hubs the response accounts for.
    pub coverage: Coverage,
}

impl HasCoverage for PreviewResponse {
    fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}
