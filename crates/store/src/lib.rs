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
//! | `content` | the folders that hold content, and durable file operations | [`Folders`] |
//!
//! The database is the source of truth. An index can be deleted at any time, and is then rebuilt.

pub mod collection;
mod content;
mod database;
mod error;
mod index;
mod sql;

pub use content::{FileError, Folders, copy_files, create_private, same_bytes, sync_folder};
pub use database::Store;
pub use database::audit::{AuditAction, AuditEntry, AuditEvent, AuditFilter};
pub use database::feeds::follows::Followed;
pub use database::feeds::news::{Fetching, News, OutsideItem, Subject, Taking};
pub use database::hubs::KnownHub;
pub use database::members::{Admission, Invited};
pub use database::oai::datestamps::Datestamp;
pub use database::oai::items::{Item, Slice};
pub use database::read_only::Reading;
pub use database::records::Collection;
pub use database::records::access::Access;
pub use database::records::changes::Changes;
pub use database::records::library::{LibraryEntry, StoredTable};
pub use database::records::read::{Offered, Stretch, is_full};
pub use database::records::write::{Append, Keeping};
pub use database::rules::StoredRule;
pub use database::rules::events::{Event, EventKind, Notice};
pub use database::transfers::held::{Custody, HeldContent, Label};
pub use database::transfers::retention::OutdatedVersion;
pub use database::transfers::{Control, Downloads};
pub use error::StoreError;
pub use index::IndexError;
pub use sql::location::{DatabaseLocation, ServerUrl};
pub use sql::postgres::holder::Owner;
