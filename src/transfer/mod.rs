//! Moving content: snapshots for publishing, downloads into the inbox, and seeding all that is held.

mod download;
mod export;
mod monitor;
mod snapshot;
mod sources;

use std::path::PathBuf;
use std::sync::Arc;

pub use download::Wanted;
pub use monitor::{Transfer, TransferState};
pub use snapshot::Snapshot;

use crate::cbor;
use crate::link::Tcp;
use crate::object::InfoHash;
use crate::overlay::Overlay;
use crate::store::{FileError, Folders, HeldContent, Store, StoreError};
use crate::swarm::{CreateError, Engine, Metainfo, Peer, Settings, Stamps, StorageError, Who};
use crate::tasks::{Tasks, blocking};

/// Why content cannot be taken in, fetched or handed out.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file could not be copied, moved or removed.
    #[error("{0}; check the path, its permissions and the free space")]
    File(#[from] FileError),
    /// The files to be published could not be hashed.
    #[error(transparent)]
    Create(#[from] CreateError),
    /// The files of a torrent could not be read or written.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The engine gave up on the torrent.
    #[error("{0}")]
    Swarm(String),
    /// The publisher signed for other content than its swarm has.
    #[error("the files do not agree with the signed record, so they are not kept: tell {0}")]
    Mismatch(String),
    /// Something else is where the files should go.
    #[error("{} exists and differs: choose another --out, or replace it with --force", .0.display())]
    Occupied(PathBuf),
    /// Publishing the folder would give away the node's key.
    #[error("{} would give away files of this node's home, which has its key: publish another path", .0.display())]
    HoldsHome(PathBuf),
    /// The operator cancelled it.
    #[error("the transfer was cancelled")]
    Cancelled,
}

/// Rates in bytes per second.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub upload: Option<u64>,
    pub download: Option<u64>,
}

/// All of a node's swarms.
pub struct Transfers {
    engine: Engine,
    tcp: Tcp,
    overlay: Arc<Overlay>,
    store: Store,
    folders: Folders,
    monitor: monitor::Monitor,
    tasks: Tasks,
}

impl Transfers {
    /// Seeds all that is held, and goes on with the downloads of the last run.
    pub async fn start(
        overlay: &Arc<Overlay>,
        store: &Store,
        folders: Folders,
        tcp: Tcp,
        limits: Limits,
    ) -> Result<Arc<Self>, TransferError> {
        // Every object is for all members, and TLS has let nobody else this far.
        let admit = Arc::new(|_: &Who, _: &InfoHash| true);
        let settings =
            Settings { upload_limit: limits.upload, download_limit: limits.download, admit };
        let transfers = Arc::new(Self {
            engine: Engine::new(settings),
            tcp,
            overlay: overlay.clone(),
            store: store.clone(),
            folders,
            monitor: monitor::Monitor::default(),
            tasks: Tasks::default(),
        });
        for held in store.seeded().await? {
            if let Err(error) = transfers.seed(&held) {
                tracing::error!("{} is not seeded: {error}", held.info_hash);
            }
        }
        for request in store.wanted().await? {
            match Wanted::decode(&request) {
                Ok(wanted) => drop(transfers.begin(wanted)),
                Err(error) => tracing::error!("a download is not resumed: {error}"),
            }
        }
        Ok(transfers)
    }

    /// Ends all downloads and connections. What has been verified stays on disk.
    pub async fn stop(&self) {
        self.tasks.stop().await;
        self.engine.shutdown().await;
    }

    /// Takes a connection from a member that speaks BitTorrent.
    pub fn accept(&self, peer: Peer) {
        self.engine.accept(peer);
    }

    /// Bytes of content sent and received since the node started.
    pub fn totals(&self) -> (u64, u64) {
        let totals = self.engine.totals();
        (totals.uploaded, totals.downloaded)
    }

    /// Offers content to its swarm.
    pub fn seed(&self, held: &HeldContent) -> Result<(), StoreError> {
        let (metainfo, stamps) = unpack(held)?;
        self.engine.seed(metainfo, self.folders.resolve(&held.dir), stamps);
        self.overlay.announce(held.info_hash, Some(true));
        Ok(())
    }

    /// Stops seeding published content. With `delete`, its snapshot goes too.
    pub async fn withdraw(&self, hash: InfoHash, delete: bool) -> Result<(), TransferError> {
        self.store.release_content(&hash, delete).await?;
        self.leave(hash).await;
        if delete {
            let snapshot = self.folders.published(&hash);
            blocking(move || Folders::remove(&snapshot)).await?;
        }
        Ok(())
    }

    /// Where the file or folder of a swarm is, if it is held.
    pub async fn path_of(&self, hash: &InfoHash) -> Result<Option<PathBuf>, StoreError> {
        let Some(held) = self.store.content(hash).await? else { return Ok(None) };
        Ok(Some(self.folders.resolve(&held.dir).join(unpack(&held)?.0.name())))
    }

    async fn leave(&self, hash: InfoHash) {
        self.overlay.announce(hash, None);
        self.engine.remove(&hash).await;
    }
}

fn unpack(held: &HeldContent) -> Result<(Metainfo, Stamps), StoreError> {
    let metainfo = Metainfo::from_info(held.info.clone()).map_err(StoreError::damaged)?;
    Ok((metainfo, cbor::decode(&held.stamps).map_err(StoreError::damaged)?))
}
