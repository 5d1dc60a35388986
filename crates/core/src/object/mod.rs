//! Objects and their records: identifiers, metadata, grants, hashes and signatures.

mod access;
mod axoid;
mod bundle;
mod digest;
mod grant;
mod manifest;
mod metadata;
mod parts;
mod previews;
mod readers;
mod record;
mod signed;
mod terms;

pub use access::{Access, Denial};
pub use axoid::{Axoid, AxoidError, AxoidPattern};
pub use bundle::Bundle;
pub use digest::{Digest, Digester, HexError, InfoHash, piece_hash};
pub use grant::{Grant, GrantError, parse_exclusive};
pub use manifest::{Manifest, ManifestFile};
pub(crate) use metadata::is_field_name;
pub use metadata::{
    AX_INFO, DUBLIN_CORE, MAX_NAME_BYTES, Metadata, MetadataError, NODE_FIELDS, field_name,
    is_list_field, is_standard_field, standard_fields,
};
pub use parts::{IN_COLLECTION, MAX_COLLECTIONS, PART_NUMBER, PART_OF};
pub use previews::{PreviewFailure, PreviewFile, PreviewKind, Previews};
pub use readers::{AllowedReaders, MAX_READERS, feature};
pub use record::{Content, ExternalSwarm, ObjectKey, Record, format_rfc3339, unix_time};
pub use signed::{
    MAX_RECORD_BYTES, RecordError, RecordHeader, SealedRecord, SignedRecord, Verifier,
};
pub use terms::Terms;
