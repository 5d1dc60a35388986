//! Everything that an axep node keeps on disk: its SQL database, its search indexes and its content.
//!
//! Each module uses only those below it:
//!
//! | module | job | start at |
//! | --- | --- | --- |
//! | [`collection`] | keeps a collection's search index up to date with the database | [`collection::IndexedCollection`] |
//! | `index` | evaluates and ranks queries on tantivy, and yields summary keys | `Index` |
//! | `database` | the tables and their queries, by subject | [`Store`] |
//! | `sql` | runs one set of statements and migrations on SQLite or PostgreSQL | `Sql` |
//! | `error` | the database's error type | [`StoreError`] |
//! | `bucket` | objects in S3 and compatible stores | [`Buckets`] |
//! | `content` | the folders that hold content, and durable file operations | [`Folders`] |
//!
//! The database is the source of truth. An index can be deleted at any time, and is then rebuilt.

mod bucket;
pub mod collection;
mod content;
mod database;
mod error;
mod index;
mod sql;

pub use bucket::{
    BucketError, BucketListing, BucketObject, BucketUrl, Buckets, ObjectReader, PARALLEL_REQUESTS,
    Upload, is_bucket_url,
};
pub use content::{
    FileError, Folders, OWN_PREVIEWS, PreviewFiles, StorageAway, create_private, same_bytes,
    sync_folder,
};
pub use database::Store;
pub use database::audit::{
    AuditAction, AuditEntry, AuditEvent, AuditFilter, acting_as, acting_operator,
};
pub use database::bulletins::StoredBulletin;
pub use database::feeds::follows::Followed;
pub use database::feeds::news::{
    ExternalItem, IngestMode, NewsFetchState, NewsSubject, StoredNews,
};
pub use database::hubs::KnownHub;
pub use database::ledger::{DELIVERY_KIND, LedgerChange, LedgerEntry, LedgerFilter, LedgerKey};
pub use database::mail::{HeldMessage, OutgoingMessage};
pub use database::members::{RegisteredMember, StoredInvitation};
pub use database::oai::datestamps::Datestamp;
pub use database::oai::items::{OaiListEntry, OaiRange};
pub use database::read_only::ReadOnlyDatabase;
pub use database::records::Collection;
pub use database::records::changes::CollectionChanges;
pub use database::records::library::{LibraryEntry, StoredMapping};
pub use database::records::read::{ContentFilter, LogRange, is_page_full};
pub use database::records::write::{LogAppend, LogOrigin};
pub use database::rules::StoredRule;
pub use database::rules::events::{EventKind, NodeEvent, Notification};
pub use database::transfers::held::{ContentLabel, ContentPlace, ContentState, HeldContent};
pub use database::transfers::retention::OutdatedVersion;
pub use database::transfers::{DownloadCounts, SwarmSettings};
pub use error::StoreError;
pub use index::IndexError;
pub use sql::health::DatabaseHealth;
pub use sql::location::{DatabaseLocation, ServerUrl};
pub use sql::postgres::holder::DatabaseOwner;
