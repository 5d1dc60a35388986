//! What the network trades in: object names, metadata, grants and signed records.

mod axoid;
mod digest;
mod grant;
mod manifest;
mod metadata;
mod record;

pub use axoid::{Axoid, AxoidError, AxoidPattern};
pub use digest::{Digest, InfoHash};
pub use grant::{Grant, GrantError};
pub use manifest::{Manifest, ManifestFile};
pub use metadata::{AX_INFO, DUBLIN_CORE, Metadata, MetadataError, NODE_FIELDS, field_name};
pub use record::{Content, ObjectKey, Record};
