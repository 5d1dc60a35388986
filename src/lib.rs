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
mod checksums;
mod cli;
mod completion;
mod deliveries;
mod downloads;
mod error;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "full")]
mod harvest;
mod home;
#[cfg(test)]
mod layers;
mod library;
mod licensing;
mod listener;
mod magnet;
mod mail;
mod maintenance;
mod membership;
mod node;
#[cfg(feature = "full")]
mod oai;
mod overlay;
mod public_tracker;
#[cfg(feature = "full")]
mod publishing;
mod remarks;
#[cfg(feature = "full")]
mod rules;
mod search;
mod status;
mod subscriptions;
pub mod torrent;
mod transfers;
mod ui;

pub use axep_bittorrent::swarm::NameRules;
pub use axep_catalog::ExportFormat;
#[cfg(feature = "full")]
pub use axep_catalog::Row;
pub use axep_certs::Role;
pub use axep_core::document::Receipt;
pub use axep_core::object::{
    Axoid, AxoidError, Grant, GrantError, HexError, InfoHash, Metadata, MetadataError,
};
pub use axep_net::link::Transport;
pub use axep_proto::messages::Participant;
pub use axep_store::{AuditAction, AuditEntry, AuditFilter};
pub use deliveries::{Accept, DeliveryState, DeliveryStatus, SignedReceipt, verify_receipt};
#[cfg(feature = "full")]
pub use deliveries::{NewDelivery, Sent};
pub use downloads::{
    Diff, Downloads, Get, GetMany, ListedFile, ManifestFormat, NewManifest, SavedPreviews, Skipped,
    WrittenManifest,
};
pub use error::{Error, ErrorKind};
pub use home::{Home, Setting};
pub use library::{Details, Loaded, Mapping, Version};
pub use licensing::{LicenceRequest, LicenceStatus, NewRequest, RequestState, TakenDown};
#[cfg(feature = "full")]
pub use licensing::{LicenceTerms, NewLicence, NewTakedown, ReportBy, ReportRow};
pub use maintenance::{
    AuditCheck, Backup, Flaw, Moved, MovedStorage, StorageUse, StoredContent, Verified,
    verify_audit_export,
};
pub use membership::{
    Certified, Installed, Invite, Membership, OpenInvitation, RevocationList, Revoked,
};
pub use node::Node;
pub use overlay::{Connection, Delivery};
pub use public_tracker::Swarm;
#[cfg(feature = "full")]
pub use publishing::{
    Batch, Catalogued, Claim, Draft, Imported, MediaOptions, Published, RowRefusal, RowWarning,
    TermsChange, Withdrawn,
};
#[cfg(feature = "full")]
pub use rules::{NewRule, RuleRun, RuleState, RuleStatus, RuleStep, StepOutcome, Trigger};
pub use search::{Export, Exported, FacetValue, Hit, NoPreview, Preview, Results, Search, Source};
pub use status::{Counters, Fault, Pong, Status, Who};
pub use subscriptions::{Fetch, FetchState, Follow, Following, NewsItem};
#[cfg(feature = "full")]
pub use transfers::FileOptions;
pub use transfers::{Adjustment, LogLine, Pin, Transfer, TransferPeer, TransferState};

/// What this package's own program and benchmarks need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use axep_core::query::{Check, FieldCheck, Order, Query, Selection, ValueKind, fold};
    #[cfg(feature = "full")]
    pub use axep_proto::sim;
    pub use axep_store::collection::IndexedCollection;
    pub use axep_store::{Collection, Store};

    pub use crate::cli::main;
    #[cfg(feature = "full")]
    pub use crate::overlay::BareMember;
}
