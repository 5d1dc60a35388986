//! The handle on one torrent.

use std::path::PathBuf;
use std::sync::Arc;

use super::connection::{self, Peer};
use super::files::StorageError;
use super::metainfo::Metainfo;
use super::session::{Phase, Progress};
use super::shared::Shared;
use super::stamps::Stamps;
use super::{Name, Who};

/// A torrent that an [`Engine`](super::Engine) seeds or downloads. Cheap to clone.
#[derive(Clone)]
pub struct Torrent(pub(super) Arc<Shared>);

impl Torrent {
    /// Takes over a stream that the caller dialled. It is closed unused if the member is banned,
    /// not admitted or already connected. When two members dial each other at once, both keep the
    /// same one of the two streams.
    pub fn connect(&self, peer: Peer) {
        let name = Name::new(peer.who.canonical());
        if let Ok(permit) = self.0.engine.connections.clone().try_acquire_owned()
            && self.0.admits(&name)
            && self.0.session().begin_dial(&name)
        {
            let served = connection::dial(self.0.clone(), name, peer.stream);
            self.0.spawn(async move {
                served.await;
                drop(permit);
            });
        }
    }

    /// Whether the member is connected, or a stream given to [`Self::connect`] is shaking hands.
    pub fn is_connected(&self, who: &Who) -> bool {
        !self.0.stop.is_cancelled() && self.0.session().is_connected(who)
    }

    /// Whether the member has sent wrong data for this torrent, and is turned away.
    pub fn is_banned(&self, who: &Who) -> bool {
        self.0.session().is_banned(who)
    }

    /// The name of its swarm.
    pub fn info_hash(&self) -> crate::object::InfoHash {
        self.0.info_hash
    }

    /// The metainfo, once it is here.
    pub fn metainfo(&self) -> Option<Metainfo> {
        self.0.storage.get().map(|storage| storage.metainfo().clone())
    }

    /// The state at this moment.
    pub fn progress(&self) -> Progress {
        self.0.session().progress()
    }

    /// Waits until the torrent is complete, or says why it never will be.
    pub async fn finished(&self) -> Result<(), String> {
        self.0.settled.cancelled().await;
        match self.0.session().phase() {
            Phase::Complete => Ok(()),
            Phase::Failed(reason) => Err(reason.clone()),
            _ => Err(StorageError::Stopped.to_string()),
        }
    }

    /// Moves complete data to `new_dir/NAME`, on the same file system, and seeds on from there
    /// without dropping a peer. It fails if something is already at that path.
    pub async fn relocate(&self, new_dir: PathBuf) -> Result<Stamps, StorageError> {
        let storage = self.0.storage.get().ok_or(StorageError::Incomplete)?.clone();
        self.0.blocking(move |_| storage.relocate(new_dir)).await
    }
}
