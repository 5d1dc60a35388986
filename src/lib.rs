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
mod oai;
mod object;
mod overlay;
mod public;
mod query;
mod quota;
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
pub use catalog::{ExportFormat, Row};
pub use link::Transport;
pub use node::{Backup, Flaw, Moved, Verified};
pub use node::{Batch, Catalogued, Claim, Export, Exported};
pub use node::{
    Certified, Counters, Details, Draft, Error, ErrorKind, Fetch, FetchState, Follow, Following,
    Get, Hit, Home, Imported, Installed, Invite, Loaded, Mapping, Membership, NewRule, NewsItem,
    Node, Pong, Published, Results, RevocationList, Revoked, RowRefusal, RuleState, RuleStatus,
    Search, Setting, Source, Status, Swarm, Version, Who, Withdrawn,
};
pub use object::{
    Axoid, AxoidError, Grant, GrantError, HexError, InfoHash, Metadata, MetadataError,
};
pub use overlay::{Connection, Delivery, Participant};
pub use rules::{RuleRun, RuleStep, StepOutcome, Trigger};
pub use store::{AuditAction, AuditEntry, AuditFilter};
pub use transfer::{Adjustment, LogLine, Transfer, TransferPeer, TransferState};

/// What this package's own program and benchmarks need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;
    pub use crate::overlay::{BareMember, sim};
    pub use crate::query::{Check, Kind, Order, Query, Target, fold};
    pub use crate::shelf::Searchable;
    pub use crate::store::{Shelf, Store};
}
