//! Moving content: snapshots for publishing, downloads into the inbox, and seeding all that is held.

mod access;
mod control;
mod download;
mod export;
mod mending;
mod monitor;
mod part;
mod seeding;
mod snapshot;
mod sources;
mod versions;
mod view;
mod wanted;
mod web;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_bittorrent::discovery;
use axep_bittorrent::discovery::{Outside, OutsideError};
use axep_bittorrent::swarm::{
    CreateError, Engine, Metainfo, NoSuchFile, Peer, Settings, StorageError, Who,
};
use axep_core::object::InfoHash;
use axep_core::tasks::{Tasks, lock};
use axep_proto::tracker::Traffic;
use axep_store::{Control, FileError, Folders, Store, StoreError};
pub use control::Adjustment;
pub use mending::{Damage, Finding, inspect};
pub use snapshot::{Offer, Snapshot};
use tokio::sync::watch;
pub use versions::Retention;
pub use view::{LogLine, Transfer, TransferPeer, TransferState};
pub use wanted::{Origin, Wanted};

use crate::overlay::Overlay;

/// What a node that is stopping spends on noting how far its downloads have got.
const NOTING: Duration = Duration::from_millis(600);

/// How often the hubs hear of new totals.
const REPORTING: Duration = Duration::from_secs(5);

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
    /// The files that were asked for are not in the torrent.
    #[error(transparent)]
    Choice(#[from] NoSuchFile),
    /// The ports for outsiders cannot be set up.
    #[error(transparent)]
    Outside(#[from] OutsideError),
    /// The engine gave up on the torrent.
    #[error("{0}")]
    Swarm(String),
    /// The server of a plain file does not give it.
    #[error("cannot fetch {url}: {cause}; `axep get` tries again from what has come")]
    Server { url: String, cause: String },
    /// The publisher signed for other content than its swarm has.
    #[error("the files do not agree with the signed record, so they are not kept: tell {0}")]
    Mismatch(String),
    /// A link leads to content that only its signed record can vouch for.
    #[error("that torrent is an object for members only: get it by its AXOID")]
    MembersOnly,
    /// Something else is where the files should go.
    #[error("{} exists and differs: choose another --out, or replace it with --force", .0.display())]
    Occupied(PathBuf),
    /// A folder or a link is where a file should go, or the reverse.
    #[error("{} is in the way: move it, or choose another --out", .0.display())]
    InTheWay(PathBuf),
    /// Publishing the path would give away the node's key.
    #[error("{} would give away files of this node's home, which has its key: publish another path", .0.display())]
    HoldsHome(PathBuf),
    /// No transfer has that name.
    #[error("there is no transfer {0:?}: `axep transfers` lists those that there are")]
    Unknown(String),
    /// Several have.
    #[error("{0:?} could mean several transfers: give one of the IDs that `axep transfers` lists")]
    Ambiguous(String),
    /// The content is not the transfer's to stop.
    #[error(
        "this member has published that or has it in its library: use `axep pause`, `axep unpublish` or `axep unload`"
    )]
    InUse,
    /// It is of no use any more.
    #[error("a later version has arrived, and nobody offers this one: the later stands in for it")]
    Superseded,
    /// The operator cancelled it.
    #[error("the transfer was cancelled")]
    Cancelled,
}

/// How a node takes part in swarms.
pub struct Options {
    /// Bytes per second, for all swarms together.
    pub upload_limit: Option<u64>,
    pub download_limit: Option<u64>,
    pub outside: discovery::Options,
    pub retention: Retention,
}

/// All of a node's swarms.
pub struct Transfers {
    me: String,
    engine: Engine,
    overlay: Arc<Overlay>,
    outside: Outside,
    /// The swarms that outsiders may take part in.
    public: Arc<Mutex<HashSet<InfoHash>>>,
    gate: Arc<access::Gate>,
    controls: Mutex<HashMap<InfoHash, Control>>,
    /// Fires after any of those has changed.
    adjusted: watch::Sender<()>,
    store: Store,
    folders: Folders,
    retention: Retention,
    monitor: monitor::Monitor,
    tasks: Tasks,
}

/// Whether a torrent is that of an object that is not open. No outsider may hear of one.
pub fn is_members_only(metainfo: &Metainfo) -> bool {
    metainfo.is_private() && metainfo.axoid().is_some()
}

impl Transfers {
    /// Seeds all that `me` holds, and goes on with the downloads of the last run.
    pub async fn start(
        me: &str,
        (overlay, store, folders): (Arc<Overlay>, Store, Folders),
        Options { upload_limit, download_limit, outside, retention }: Options,
    ) -> Result<Arc<Self>, TransferError> {
        let public = Arc::new(Mutex::new(HashSet::new()));
        let open = public.clone();
        let gate = Arc::<access::Gate>::default();
        let restricted = gate.clone();
        let admit = Arc::new(move |who: &Who, hash: &InfoHash| match who {
            Who::Member(name) => restricted.admits(name, hash),
            Who::Outsider(_) => lock(&open).contains(hash),
        });
        let engine = Engine::new(Settings { upload_limit, download_limit, admit });
        engine.set_witness(Box::new(access::witness(store.clone())));
        let transfers = Arc::new(Self {
            me: me.to_owned(),
            outside: Outside::start(engine.clone(), outside)?,
            controls: Mutex::new(store.controls().await?),
            adjusted: watch::Sender::default(),
            engine,
            overlay,
            public,
            gate,
            store,
            folders,
            retention,
            monitor: monitor::Monitor::default(),
            tasks: Tasks::default(),
        });
        transfers.clear_up().await?;
        transfers.review_access(None).await?;
        transfers.tasks.spawn(transfers.clone().keep_reviewing_access());
        transfers.tasks.spawn(transfers.clone().keep_reporting());
        transfers.prune_inbox(None).await;
        transfers.prune_published(None).await;
        for held in transfers.store.seeded().await? {
            if let Err(error) = transfers.seed(&held) {
                tracing::error!("{} is not seeded: {error}", held.info_hash);
            }
        }
        for (id, request) in transfers.store.wanted().await? {
            match Wanted::decode(&request) {
                Ok(wanted) => transfers.begin(id, wanted),
                Err(error) => tracing::error!("a download is not resumed: {error}"),
            }
        }
        Ok(transfers)
    }

    /// Ends all downloads and connections. What has been verified stays on disk.
    pub async fn stop(&self) {
        self.tasks.stop().await;
        let _ =
            tokio::join!(tokio::time::timeout(NOTING, self.note_progress()), self.outside.stop());
        self.engine.shutdown().await;
    }

    /// Takes a connection from a member that speaks BitTorrent.
    pub fn accept(&self, peer: Peer) {
        self.engine.accept(peer);
    }

    /// The operator's way out to servers.
    pub fn egress(&self) -> &axep_net::http::Egress {
        self.outside.egress()
    }

    async fn keep_reporting(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REPORTING).await;
            let (uploaded, downloaded) = self.totals();
            self.overlay.report(Traffic { uploaded, downloaded });
        }
    }

    /// Bytes of content sent and received since the node started.
    pub fn totals(&self) -> (u64, u64) {
        let totals = self.engine.totals();
        (totals.uploaded, totals.downloaded)
    }
}
