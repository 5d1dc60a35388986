//! The BitTorrent engine: BEP 3 with the extensions of BEP 6, 9, 10, 11, 16, 19, 27, 47 and 52,
//! over any byte stream.
//!
//! An [`Engine`] holds [`Torrent`]s. Each torrent has one `Session`, which holds the state of its
//! peers and does no I/O. Each connection feeds the session whole batches of messages under one
//! lock, and sends what the session has queued. Hashing and disk access run on blocking threads.
//!
//! A torrent's data lives at `dir/NAME`, a file or a folder. Every function takes that `dir`.
//!
//! The private modules, in the order in which to read them:
//!
//! | module | job |
//! | --- | --- |
//! | `engine`, `torrent` | the public handles; `context` and `shared` are the state behind them |
//! | `metainfo`, `create` | parsing torrents and magnet links; making a torrent from files |
//! | `peer` | the wire protocol, and the task that drives one stream |
//! | `session` | the state machine of one torrent |
//! | `strategy` | the piece picker, request pipeline, choker and super-seeder |
//! | `download`, `web_seed` | the tasks that store pieces and that download from web seeds |
//! | `storage` | local, shared and remote files, syncing, resume data, and reuse of earlier versions |
//! | `rate_limit`, `throttle`, `stats` | rate limits and counters |

mod context;
mod create;
mod download;
mod engine;
mod file_reader;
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

pub use context::{AccessEvent, EngineSettings, EngineTotals};
pub use create::walk::{CreateError, Exclude, ListedEntry, Tree, walk};
pub use create::{
    CreateOptions, CreatedTorrent, PackageOptions, create, create_package, create_v2,
};
pub use download::DownloadParams;
pub use engine::Engine;
pub use file_reader::FileReader;
pub use metainfo::attributes::{Attributes, FileAttributes, Symlink, portable};
pub use metainfo::magnet::{Magnet, MagnetError};
pub use metainfo::names::{NameRules, fold_name, is_reserved_on_windows};
pub use metainfo::patterns::{NoSuchFile, select_files};
pub(crate) use metainfo::safe_name;
pub use metainfo::torrent_file::TorrentFile;
pub use metainfo::{FileEntry, Metainfo, MetainfoError};
pub use peer::connection::{PeerStream, Stream};
pub use peer::identity::PeerIdentity;
pub use rate_limit::RateLimiter;
pub use session::{PeerInfo, TorrentError, TorrentPhase, TorrentProgress};
pub use stats::{EventLog, RateMeter};
pub use storage::MANY_FILES;
pub use storage::disk::{StorageError, is_sync_unsupported, sync_file_system};
pub use storage::manifest::{manifest, proven_manifest, verify_digests};
pub use storage::remote::{RemoteContent, RemoteFiles};
pub use storage::resume::ResumeData;
pub use storage::reuse::EarlierVersion;
pub use storage::sharing::{disk_use, link_shared, make_writable, may_share};
pub use storage::stamps::{FileStamps, status_change_time};
pub use storage::verify::verify;
pub use throttle::Throttle;
pub use torrent::Torrent;
pub(crate) use web_seed::WebSeedSource;

/// A shared handle on a peer or web seed. Byte counts and bans attach to it, so they survive a
/// reconnection.
type RemoteRef = Arc<peer::identity::RemoteIdentity>;

/// Identifies a connection or a web seed within one torrent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct ConnectionId(u64);
