//! The BitTorrent engine: BEP 3 with the extensions of BEP 6, 9, 10, 11, 16, 19, 27 and 47, over
//! any byte stream.
//!
//! An [`Engine`] holds [`Torrent`]s. What a torrent knows of its peers lives in one `Session`,
//! which does no input or output: each `connection` feeds it whole batches of messages under one
//! lock and sends what it has queued. Hashing and all work on `storage` run on blocking threads.
//!
//! A torrent's data lives at `dir/NAME`, a file or a folder. Every function takes that `dir`.

pub mod bencode;
mod bitfield;
mod check;
mod choice;
mod choker;
mod connection;
mod context;
mod create;
mod download;
mod engine;
mod extension;
mod files;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod hashing;
mod layout;
mod ledger;
mod limiter;
mod listing;
mod magnet;
mod manifest;
mod metainfo;
mod partial;
mod patterns;
mod pex;
mod picker;
mod pipeline;
mod rations;
mod reuse;
mod rolling;
mod session;
mod shared;
mod source;
mod stamps;
mod storage;
mod sweep;
#[cfg(test)]
mod tests;
mod throttle;
mod torrent;
mod torrent_file;
mod upload;
mod verify;
mod who;
mod wire;

use std::sync::Arc;

use axep_core::tasks::lock;
pub use check::Resume;
pub use connection::Peer;
pub use context::{Settings, Visit};
pub use create::{Created, Recipe, create};
pub use download::Goal;
pub use engine::Engine;
pub use files::StorageError;
pub use ledger::{Log, Meter};
pub use limiter::Limiter;
pub use listing::{CreateError, list_files};
pub use magnet::Magnet;
pub use manifest::manifest;
pub use metainfo::{FileEntry, Metainfo, MetainfoError, safe_name};
pub use patterns::{NoSuchFile, choose};
pub use reuse::Earlier;
pub use session::{PeerView, Phase};
pub use source::Source;
pub use stamps::Stamps;
pub use throttle::Throttle;
pub use torrent::Torrent;
pub use torrent_file::TorrentFile;
pub use verify::verify;
pub use who::Who;

/// A peer or a source. Credit and blame go to it, so they outlast a connection.
type Name = Arc<who::Party>;

/// Numbers the connections and sources of one torrent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct LinkId(u64);
