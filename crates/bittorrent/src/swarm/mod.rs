//! The BitTorrent engine: BEP 3 with the extensions of BEP 6, 9, 10, 11, 16, 19, 27 and 47, over
//! any byte stream.
//!
//! An [`Engine`] holds [`Torrent`]s. What a torrent knows of its peers lives in one `Session`,
//! which does no input or output: each `connection` feeds it whole batches of messages under one
//! lock and sends what it has queued. Hashing and all work on `storage` run on blocking threads.
//!
//! A torrent's data lives at `dir/NAME`, a file or a folder. Every function takes that `dir`.

mod context;
mod create;
mod download;
mod engine;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzzing;
mod metainfo;
mod peer;
mod rate_limit;
mod session;
mod shared;
mod stats;
mod storage;
mod strategy;
#[cfg(test)]
mod tests;
mod throttle;
mod torrent;
mod web_seed;

use std::sync::Arc;

pub use context::{Settings, Visit};
pub use create::walk::{CreateError, list_files};
pub use create::{Created, Recipe, create};
pub use download::Goal;
pub use engine::Engine;
pub use metainfo::magnet::Magnet;
pub use metainfo::patterns::{NoSuchFile, choose};
pub use metainfo::torrent_file::TorrentFile;
pub use metainfo::{FileEntry, Metainfo, MetainfoError, safe_name};
pub use peer::connection::Peer;
pub use peer::identity::Who;
pub use rate_limit::Limiter;
pub use session::{PeerView, Phase};
pub use stats::{Log, Meter};
pub use storage::disk::StorageError;
pub use storage::manifest::manifest;
pub use storage::resume::Resume;
pub use storage::reuse::Earlier;
pub use storage::stamps::Stamps;
pub use storage::verify::verify;
pub use throttle::Throttle;
pub use torrent::Torrent;
pub use web_seed::Source;

/// A peer or a source. Credit and blame go to it, so they outlast a connection.
type RemoteRef = Arc<peer::identity::Remote>;

/// Numbers the connections and sources of one torrent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct ConnectionId(u64);
