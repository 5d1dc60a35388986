//! The handle on one torrent.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axep_core::object::{InfoHash, Manifest};
use axep_core::tasks::lock;
use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::peer::connection;
use crate::swarm::peer::connection::PeerStream;
use crate::swarm::peer::identity::{PeerIdentity, RemoteIdentity};
use crate::swarm::session::{PeerInfo, TorrentError, TorrentPhase, TorrentProgress};
use crate::swarm::shared::TorrentShared;
use crate::swarm::storage::disk::StorageError;
use crate::swarm::storage::resume::ResumeData;
use crate::swarm::storage::stamps::FileStamps;
use crate::swarm::web_seed::WebSeedSource;
use crate::swarm::{RemoteRef, web_seed};

/// A torrent that an [`Engine`](super::Engine) seeds or downloads. Cheap to clone.
#[derive(Clone)]
pub struct Torrent(pub(super) Arc<TorrentShared>);

impl Torrent {
    /// Takes over a stream that the caller dialled. It is closed unused if the peer is banned, not
    /// admitted or already connected. When two peers dial each other at once, both keep the
    /// same one of the two streams.
    pub fn connect(&self, peer: PeerStream) {
        let remote = RemoteRef::new(RemoteIdentity::from(&peer.who));
        let skip = |reason: &str| {
            tracing::debug!(
                parent: &self.0.span,
                peer = remote.log_address(),
                member = remote.log_name(),
                reason,
                "outgoing connection not used"
            );
        };
        let Some(permit) = self.0.engine.permit(&peer.who) else {
            return skip("the engine has reached its connection limit");
        };
        if !self.0.admits(&peer.who.canonical()) {
            return skip("the peer is not admitted");
        }
        if !self.0.session().begin_dial(&remote) {
            return skip("the peer is connected or banned, or the torrent is paused");
        }
        let served = connection::serve_outgoing(self.0.clone(), remote, peer.stream);
        self.0.spawn(async move {
            served.await;
            drop(permit);
        });
    }

    /// Whether the peer is connected, or a stream given to [`Self::connect`] is shaking hands.
    pub fn is_connected(&self, who: &PeerIdentity) -> bool {
        !self.0.stop.is_cancelled() && self.0.session().is_connected(&who.into())
    }

    /// Whether the peer has sent corrupt data for this torrent, and is rejected. An anonymous peer
    /// is banned by its IP address.
    pub fn is_banned(&self, who: &PeerIdentity) -> bool {
        self.0.session().is_banned(&who.into())
    }

    /// The torrent's info-hash.
    pub fn info_hash(&self) -> InfoHash {
        self.0.info_hash
    }

    /// The metainfo, once it is known.
    pub fn metainfo(&self) -> Option<Metainfo> {
        self.0
            .storage
            .get()
            .map(|storage| storage.metainfo())
            .or(self.0.initial_metainfo.get())
            .cloned()
    }

    /// The state at this moment.
    pub fn progress(&self) -> TorrentProgress {
        self.0.session().progress(Instant::now())
    }

    /// Waits for the metainfo. There is none if the torrent stops first.
    pub async fn wait_for_metainfo(&self) -> Option<Metainfo> {
        let known = self.0.wait_for(|session| session.metainfo().cloned());
        self.0.stop.run_until_cancelled(known).await.or_else(|| self.metainfo())
    }

    /// The piece that a seed could not read or found to be wrong, if it has failed on one.
    pub fn failed_piece(&self) -> Option<u32> {
        self.0.storage.get()?.failed_piece()
    }

    /// The connected peers.
    pub fn peers(&self) -> Vec<PeerInfo> {
        self.0.session().peers()
    }

    /// The pieces that are on disk, as half-open ranges.
    pub fn piece_ranges(&self) -> Vec<(u32, u32)> {
        self.0.session().held()
    }

    /// The latest events, oldest first.
    pub fn log(&self) -> Vec<(SystemTime, String)> {
        self.0.session().log.lines()
    }

    /// The addresses learned by peer exchange since the last call. A private torrent has none.
    pub(crate) fn take_discovered(&self) -> Vec<SocketAddr> {
        self.0.session().take_discovered()
    }

    /// Disconnects all peers and rejects new ones. Web seeds are kept, but get no requests.
    pub fn pause(&self) {
        let _span = self.0.span.enter();
        self.0.session().set_paused(true, Instant::now());
    }

    /// Ends a pause. The caller has to connect peers again. After a full disk, the write is retried
    /// at once.
    pub fn resume(&self) {
        let _span = self.0.span.enter();
        self.0.session().set_paused(false, Instant::now());
        self.0.retry.notify_waiters();
    }

    /// Waits until the torrent is neither paused nor failed. For a failed torrent this never
    /// returns, because it can only be replaced.
    pub async fn wait_until_active(&self) {
        let is_inactive =
            |phase| matches!(phase, TorrentPhase::Paused(_) | TorrentPhase::Failed(_));
        self.0.wait_for(|session| (!is_inactive(session.visible_phase())).then_some(())).await;
    }

    /// Limits this torrent's payload, in bytes per second, within the engine's limits.
    pub fn set_limits(&self, up: Option<u64>, down: Option<u64>) {
        self.0.upload_limit.set(up, Instant::now());
        self.0.download_limit.set(down, Instant::now());
    }

    /// Whether to super-seed (BEP 16) while complete and no other seed is known.
    pub fn set_super_seeding(&self, enabled: bool) {
        self.0.session().set_super_seeding(enabled);
    }

    /// Downloads from a web seed as well, until it fails, it sends corrupt data or the download is
    /// complete. Nothing happens if `name` is in use or banned, or if there are eight web seeds
    /// already.
    pub(crate) fn add_web_seed(&self, name: &str, source: Arc<dyn WebSeedSource>) {
        let torrent = self.0.clone();
        let name = RemoteRef::new(RemoteIdentity::WebSeed(name.to_owned()));
        let Some(dropped) = self.0.session().add_web_seed(&name) else { return };
        self.0.spawn(async move {
            dropped.run_until_cancelled(web_seed::run(&torrent, &name, &*source)).await;
        });
    }

    /// Whether the web seed of this name is in use.
    pub(crate) fn has_web_seed(&self, name: &str) -> bool {
        self.0.session().has_web_seed(&RemoteIdentity::WebSeed(name.to_owned()))
    }

    /// Syncs the data and returns resume data, for
    /// [`DownloadParams::resume`](super::DownloadParams::resume). There is none before checking has
    /// ended, or if the disk fails.
    ///
    /// A file that is written afterwards will be hashed again, so pause or stop the torrent first.
    pub async fn resume_data(&self) -> Option<ResumeData> {
        let drained = self.0.wait_for(|session| (!session.is_draining()).then_some(()));
        self.0.stop.run_until_cancelled(drained).await;
        if self.0.stop.is_cancelled() {
            self.0.shut_down();
            self.0.wait_for_tasks().await;
        }
        let stored = self.0.session().stored()?;
        let storage = self.0.storage.get()?.clone();
        let resume_data = self.0.blocking(move |_| storage.resume(&stored)).await;
        if let Err(error) = &resume_data {
            tracing::warn!(info_hash = %self.info_hash(), %error, "cannot save resume data");
        }
        resume_data.ok()
    }

    /// Waits until the torrent is complete, or says why it never will be.
    pub async fn completed(&self) -> Result<(), TorrentError> {
        self.0.settled.cancelled().await;
        let session = self.0.session();
        if *session.phase() == TorrentPhase::Complete {
            return Ok(());
        }
        Err(session.failure().cloned().unwrap_or(TorrentError::Stopped))
    }

    /// The SHA-256 of each file of a download that has [`completed`](Self::completed). A file that
    /// matches its Merkle tree is not read again, and has the digest that the metainfo lists. Blocks.
    pub fn manifest(&self, stop: &CancellationToken) -> Result<Manifest, StorageError> {
        let storage = self.0.storage.get().ok_or(StorageError::Incomplete)?;
        let incremental_manifest = std::mem::take(&mut *lock(&self.0.incremental_manifest));
        incremental_manifest.finish(storage, stop)
    }

    /// Moves complete data to `new_dir/NAME`, on the same file system, and keeps seeding from there
    /// without dropping a peer. It fails if something is already at that path.
    pub async fn relocate(&self, new_dir: PathBuf) -> Result<FileStamps, StorageError> {
        let storage = self.0.storage.get().ok_or(StorageError::Incomplete)?.clone();
        self.0.blocking(move |_| storage.relocate(new_dir)).await
    }
}
