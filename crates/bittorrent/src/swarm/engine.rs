//! The engine: it holds the torrents and routes incoming streams to them.

use std::collections::HashMap;
use std::fmt::Display;
use std::mem;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use tokio_util::sync::DropGuard;

use crate::swarm::context::{
    AccessEvent, AccessObserver, EngineContext, EngineSettings, EngineTotals,
};
use crate::swarm::download;
use crate::swarm::download::DownloadParams;
use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::peer::connection;
use crate::swarm::peer::connection::PeerStream;
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::session::Session;
use crate::swarm::shared::TorrentShared;
use crate::swarm::storage::Storage;
use crate::swarm::storage::disk::{Disk, SystemDisk};
use crate::swarm::storage::remote::RemoteContent;
use crate::swarm::storage::stamps::FileStamps;
use crate::swarm::throttle::Throttle;
use crate::swarm::torrent::Torrent;

/// Seeds and downloads torrents over streams that the caller provides. Cheap to clone.
///
/// Dropping the last clone stops its tasks, and [`Engine::shutdown`] also waits for them.
#[derive(Clone)]
pub struct Engine {
    context: Arc<EngineContext>,
    torrents: Arc<Mutex<HashMap<InfoHash, Arc<TorrentShared>>>>,
    _stop: Arc<DropGuard>,
}

impl Engine {
    /// An engine without torrents. It starts no task.
    pub fn new(settings: EngineSettings) -> Self {
        Self::on_disk(settings, Arc::new(SystemDisk))
    }

    pub(super) fn on_disk(settings: EngineSettings, disk: Arc<dyn Disk>) -> Self {
        let context = Arc::new(EngineContext::new(settings, disk));
        let stop = Arc::new(context.stop.clone().drop_guard());
        Self { context, torrents: Arc::default(), _stop: stop }
    }

    /// Serves the complete data in `dir`, in place of any torrent with the same info-hash.
    ///
    /// The disk is not touched until a peer asks. What is read from a file that no longer has its
    /// stamp is hashed before it is sent, and the torrent fails if that shows a change.
    pub fn seed(&self, metainfo: Metainfo, dir: PathBuf, stamps: FileStamps) -> Torrent {
        let files = self.context.files.clone();
        self.seed_from(Arc::new(Storage::new(
            FileSelection::all(metainfo),
            dir,
            Some(stamps),
            files,
        )))
    }

    /// Serves remote content, in place of any torrent with the same info-hash. The torrent fails if a
    /// piece cannot be read or does not match its hash.
    pub fn seed_remote(&self, content: RemoteContent) -> Torrent {
        self.seed_from(content.0)
    }

    fn seed_from(&self, storage: Arc<Storage>) -> Torrent {
        let metainfo = storage.metainfo();
        let session = Session::seed(metainfo.clone());
        let torrent = TorrentShared::new(self.context.clone(), metainfo.info_hash(), session);
        torrent.storage.get_or_init(|| storage);
        torrent.settled.cancel();
        self.insert(&torrent);
        Torrent(torrent)
    }

    /// Fetches a torrent into its folder, resuming from the files that are there, in place of any
    /// torrent with the same info-hash.
    pub fn download(&self, goal: DownloadParams) -> Torrent {
        let torrent = TorrentShared::new(self.context.clone(), goal.info_hash, Session::empty());
        if let Some(initial_metainfo) =
            goal.metainfo.as_ref().filter(|m| m.info_hash() == goal.info_hash)
        {
            torrent.initial_metainfo.get_or_init(|| initial_metainfo.clone());
        }
        let replaced = self.insert(&torrent);
        let task = download::run(torrent.clone(), goal);
        torrent.spawn(async move {
            // The replaced torrent may still be writing its last pieces to the same files.
            if let Some(replaced) = replaced {
                replaced.wait_for_tasks().await;
            }
            task.await;
        });
        Torrent(torrent)
    }

    fn insert(&self, torrent: &Arc<TorrentShared>) -> Option<Arc<TorrentShared>> {
        let replaced = lock(&self.torrents).insert(torrent.info_hash, torrent.clone());
        replaced.inspect(|replaced| replaced.shut_down())
    }

    /// Takes over an incoming stream. One that asks for a torrent which is unknown, or which the
    /// peer may not have, is closed without a byte, so that the two look alike.
    pub fn accept(&self, mut peer: PeerStream) {
        peer.who = peer.who.canonical();
        let context = self.context.clone();
        let torrents = self.torrents.clone();
        let who = peer.who.clone();
        let handshake = async move {
            let remote = RemoteIdentity::from(&peer.who);
            let log_rejection = |info_hash: Option<InfoHash>, reason: &dyn Display| {
                tracing::debug!(
                    info_hash = info_hash.map(tracing::field::display),
                    peer = remote.log_address(),
                    member = remote.log_name(),
                    %reason,
                    "incoming connection rejected"
                );
            };
            let theirs = match connection::read_handshake(&mut peer.stream).await {
                Ok(theirs) => theirs,
                Err(error) => return log_rejection(None, &error),
            };
            let info_hash = theirs.info_hash;
            // `admit` is called even for an unknown torrent, and the stream is closed before
            // anything is logged, so that the response time does not reveal whether the torrent
            // exists.
            let admitted = (context.admit)(&peer.who, &info_hash);
            let torrent = lock(&torrents).get(&info_hash).cloned();
            let Some(torrent) = torrent else {
                drop(peer.stream);
                return log_rejection(Some(info_hash), &"the torrent is unknown");
            };
            if !admitted {
                drop(peer.stream);
                context.notify_observer(&peer.who, info_hash, AccessEvent::Refused);
                return log_rejection(Some(info_hash), &"the peer is not admitted");
            }
            let Some(permit) = context.permit(&peer.who) else {
                return log_rejection(
                    Some(info_hash),
                    &"the engine has reached its connection limit",
                );
            };
            let served = connection::serve_incoming(torrent.clone(), peer, theirs);
            torrent.spawn(async move {
                served.await;
                drop(permit);
            });
        };
        let handshake = self.context.stop.clone().run_until_cancelled_owned(handshake);
        self.context.await_handshake(&who, self.context.tasks.spawn(handshake).abort_handle());
    }

    /// Removes a torrent. On return its peers are disconnected and its files closed. No file is
    /// deleted.
    pub async fn remove(&self, info_hash: &InfoHash) {
        let removed = lock(&self.torrents).remove(info_hash);
        if let Some(torrent) = removed {
            torrent.shut_down();
            torrent.wait_for_tasks().await;
        }
    }

    /// The torrent with this info-hash, if there is one.
    pub fn torrent(&self, info_hash: &InfoHash) -> Option<Torrent> {
        lock(&self.torrents).get(info_hash).cloned().map(Torrent)
    }

    /// The torrents that have a peer.
    pub fn active_torrents(&self) -> Vec<InfoHash> {
        let all = Vec::from_iter(lock(&self.torrents).values().cloned());
        all.iter()
            .filter(|torrent| torrent.session().has_peers())
            .map(|torrent| torrent.info_hash)
            .collect()
    }

    /// Waits until a torrent has failed since the last call, and returns all that have failed.
    pub async fn next_failures(&self) -> Vec<InfoHash> {
        self.context.failed.notified().await;
        let all = Vec::from_iter(lock(&self.torrents).values().cloned());
        let failed = all.iter().filter(|torrent| torrent.session().failure().is_some());
        failed.map(|torrent| torrent.info_hash).collect()
    }

    /// Sets the function that is called when a peer is served or refused, unless one is set
    /// already. It must not block.
    pub fn set_access_observer(&self, observer: AccessObserver) {
        self.context.observer.get_or_init(|| observer);
    }

    /// Sets the port that is advertised to anonymous peers on new connections.
    pub fn set_listen_port(&self, port: u16) {
        self.context.listen_port.store(port, Ordering::Relaxed);
    }

    /// The peer id that is sent in handshakes and announces.
    pub fn peer_id(&self) -> [u8; 20] {
        self.context.peer_id
    }

    /// Returns a throttle that puts another kind of download, such as HTTP, under this engine's
    /// limit.
    pub fn throttle(&self) -> Throttle {
        Throttle::new(self.context.clone())
    }

    /// The payload moved so far, including that of torrents since removed.
    pub fn totals(&self) -> EngineTotals {
        self.context.totals()
    }

    /// Stops every torrent and waits for all tasks and threads.
    pub async fn shutdown(&self) {
        self.context.stop.cancel();
        let torrents = mem::take(&mut *lock(&self.torrents));
        for torrent in torrents.values() {
            torrent.shut_down();
        }
        self.context.tasks.close();
        self.context.tasks.wait().await;
    }
}
