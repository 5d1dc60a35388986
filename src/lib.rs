//! axep is a private content network. Certified members publish signed records, search all
//! catalogues with one query, fetch files from each other by BitTorrent and hear of new versions.
//!
//! A [`Home`] is one member's folder, and a [`Node`] is that member at work. The `axep` program is
//! this library behind a command line and an HTTP API.
//!
//! ```
//! use axep::{Draft, Home, Node, Search, Setting};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! Home::init(dir.path(), "acme", "films", &[Setting::new("listen", "127.0.0.1:0")?])?;
//! let node = Node::start(Home::open(dir.path(), &[])?).await?;
//!
//! let mut draft = Draft::default();
//! draft.metadata.add("title", "Low Tide")?;
//! let published = node.publish(draft).await?;
//!
//! let results = node.search(Search::new("title:tide")).await?;
//! assert_eq!(results.hits[0].axoid, published.axoid);
//! node.stop().await;
//! # Ok(())
//! # }
//! ```

// What the lower modules have for the parts that are left out, the linker drops.
#![cfg_attr(not(feature = "full"), allow(dead_code, unused_imports, unused_variables, unused_mut))]

mod api;
mod catalog;
mod cbor;
mod cli;
mod feed;
#[cfg(any(test, feature = "fuzz"))]
#[cfg_attr(not(test), expect(dead_code, reason = "the fuzz targets need only a part"))]
mod fixture;
mod harmless;
mod index;
mod link;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod mangling;
mod mapping;
mod node;
#[cfg(feature = "full")]
mod oai;
mod object;
mod overlay;
mod public;
mod query;
mod quota;
#[cfg(feature = "full")]
mod rules;
mod shelf;
mod store;
mod swarm;
mod tasks;
mod text;
pub mod torrent;
mod tracker;
mod transfer;
mod web;

pub use axep_certs::Role;
pub use catalog::ExportFormat;
#[cfg(feature = "full")]
pub use catalog::Row;
pub use link::Transport;
pub use node::{
    Backup, Certified, Counters, Details, Error, ErrorKind, Export, Exported, Fetch, FetchState,
    Flaw, Follow, Following, Get, Hit, Home, Installed, Invite, Loaded, Mapping, Membership, Moved,
    NewsItem, Node, Pong, Results, RevocationList, Revoked, Search, Setting, Source, Status, Swarm,
    Verified, Version, Who,
};
#[cfg(feature = "full")]
pub use node::{
    Batch, Catalogued, Claim, Draft, Imported, NewRule, Published, RowRefusal, RuleState,
    RuleStatus, Withdrawn,
};
pub use object::{
    Axoid, AxoidError, Grant, GrantError, HexError, InfoHash, Metadata, MetadataError,
};
pub use overlay::{Connection, Delivery, Participant};
#[cfg(feature = "full")]
pub use rules::{RuleRun, RuleStep, StepOutcome, Trigger};
pub use store::{AuditAction, AuditEntry, AuditFilter};
pub use transfer::{Adjustment, LogLine, Transfer, TransferPeer, TransferState};

/// What this package's own program and benchmarks need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;
    #[cfg(feature = "full")]
    pub use crate::overlay::{BareMember, sim};
    pub use crate::query::{Check, Kind, Order, Query, Target, fold};
    pub use crate::shelf::Searchable;
    pub use crate::store::{Shelf, Store};
}
