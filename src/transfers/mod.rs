//! Moves content: snapshots for publishing, downloads into the inbox, and seeding of all that the
//! node holds.
//!
//! [`Transfers`] owns the BitTorrent engine and the list of downloads. Its methods are grouped by job:
//!
//! | module | job |
//! | --- | --- |
//! | `download`, `http_download` | the state machine of a download, and downloads from HTTP servers |
//! | `sources` | finding and connecting to the members of a swarm |
//! | `seeding`, `access` | joining and leaving swarms, and who may take part in them |
//! | `licences`, `revalidation` | presenting and checking licences; learning of withdrawals |
//! | `publishing`, `parcels` | snapshots and withdrawals; encrypted deliveries |
//! | `evidence` | audit entries, and reports to publishers |
//! | `versions`, `repair` | reusing and pruning other versions; crash recovery and verification |
//! | `export`, `copy` | copying a download to the operator's folder; copying files |
//! | `location`, `bucket` | reading content from a folder or a bucket; the storage and copies in buckets |
//! | `sharing`, `space` | storing each file once; the quota, pins, and whether a download fits |
//! | `availability` | storage and files that are away, and their return |
//! | `control`, `view` | what an operator does to transfers, and sees of them |

mod access;
mod arriving;
mod availability;
mod bucket;
mod control;
mod copy;
mod download;
mod error;
mod evidence;
mod export;
mod held;
mod http_download;
mod licences;
mod location;
mod origin;
mod parcels;
#[cfg(feature = "full")]
mod publishing;
mod registry;
mod repair;
mod request;
mod revalidation;
mod seeding;
mod sharing;
mod sources;
mod space;
mod status;
mod versions;
mod view;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_bittorrent::discovery;
use axep_bittorrent::discovery::{Discovery, DiscoveryError};
use axep_bittorrent::swarm::{AccessEvent, Engine, EngineSettings, PeerIdentity};
use axep_core::object::InfoHash;
use axep_core::quota::Quota;
use axep_core::tasks::{Tasks, lock};
use axep_net::http::bucket_client;
use axep_proto::tracker::Traffic;
use axep_store::{Buckets, Folders, Store, SwarmSettings};
pub use bucket::{BucketStorage, contents_in_bucket};
pub use control::Adjustment;
#[cfg(feature = "full")]
pub use copy::copy_tree;
pub use copy::{HardLinks, create_entries};
pub use error::TransferError;
pub use evidence::UnreportedFetch;
pub use export::{ExportTarget, export_torrent};
pub use held::{is_members_only, verify_files};
pub use licences::{GivenLicence, HeldLicence};
pub use location::HeldFile;
pub use origin::DownloadOrigin;
#[cfg(feature = "full")]
pub use publishing::{
    Exclusions, FileOptions, MainFile, Patterns, Snapshot, SnapshotOptions, is_litter, list_package,
};
pub use repair::{Damage, Integrity};
pub use request::DownloadRequest;
pub use space::{ContentUsage, Pin, StorageOptions};
pub use status::{LogLine, Transfer, TransferPeer, TransferState};
use tokio::sync::{Notify, watch};
pub use versions::Retention;

use crate::overlay::Overlay;

/// How long a stopping node may spend on saving the resume data of its downloads.
const RESUME_DATA_TIMEOUT: Duration = Duration::from_millis(600);

/// How often the upload and download totals are reported to the hubs.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

/// The incoming connections that have yet to say what they want, in all and of one member.
const MAX_GREETINGS: usize = 2048;
const MAX_GREETINGS_PER_MEMBER: usize = 128;

/// How a node takes part in swarms.
pub struct TransferOptions {
    /// Bytes per second, for all swarms together.
    pub upload_limit: Option<u64>,
    /// Bytes per second, for all downloads together.
    pub download_limit: Option<u64>,
    /// The public peer port, the DHT and the HTTP client.
    pub outside: discovery::DiscoveryOptions,
    pub retention: Retention,
    pub storage: StorageOptions,
    /// How often the hubs are asked for later records of all downloaded objects.
    pub revalidation_period: Duration,
}

/// All of a node's swarms.
pub struct Transfers {
    /// This node's certified name.
    member: String,
    engine: Engine,
    overlay: Arc<Overlay>,
    /// Trackers, peers and web seeds outside the network.
    outside: Discovery,
    /// The swarms that outsiders may take part in.
    public: Arc<Mutex<HashSet<InfoHash>>>,
    access_list: Arc<access::AccessList>,
    greetings: Quota<String>,
    /// Signalled when content starts to move.
    activity: Arc<Notify>,
    availability: availability::Availability,
    first_revalidation: revalidation::FirstRevalidation,
    /// The operator's pause and rate settings for each transfer.
    controls: Mutex<HashMap<InfoHash, SwarmSettings>>,
    controls_changed: watch::Sender<()>,
    store: Store,
    folders: Folders,
    buckets: Buckets,
    /// The storage, if that is in a bucket. `folders` then hold its cache.
    bucket: Option<Arc<BucketStorage>>,
    shared_files: sharing::SharedFiles,
    space: Arc<space::Space>,
    /// Signalled when content may have come, gone or moved.
    content_changed: watch::Sender<()>,
    retention: Retention,
    registry: registry::TransferRegistry,
    tasks: Tasks,
}

impl Transfers {
    /// Seeds all that `member` holds, and resumes the downloads of the last run.
    pub async fn start(
        member: &str,
        overlay: Arc<Overlay>,
        store: Store,
        folders: Folders,
        options: TransferOptions,
    ) -> Result<Arc<Self>, TransferError> {
        let TransferOptions {
            upload_limit,
            download_limit,
            outside,
            retention,
            storage,
            revalidation_period,
        } = options;
        let tasks = Tasks::default();
        let http = bucket_client(outside.proxy.as_ref()).map_err(DiscoveryError::from)?;
        let buckets = Buckets::new(http, tasks.stopping().clone());
        let mut bucket = None;
        if let Some((url, owner)) = storage.bucket.clone() {
            bucket = Some(Arc::new(
                BucketStorage::open(url, owner, buckets.clone(), store.clone()).await?,
            ));
        } else if !contents_in_bucket(&store).await?.is_empty() {
            return Err(TransferError::InBucket);
        }
        let space = Arc::new(space::Space::new(storage));
        let public = Arc::new(Mutex::new(HashSet::new()));
        let access_list = Arc::new(access::AccessList::new(overlay.clone()));
        let admit = Arc::new({
            let public = public.clone();
            let access_list = access_list.clone();
            let overlay = overlay.clone();
            move |who: &PeerIdentity, hash: &InfoHash| match who {
                PeerIdentity::Authenticated(name) => access_list.admits(Some(name), hash),
                PeerIdentity::Anonymous(_) => {
                    overlay.is_log_usable()
                        && lock(&public).contains(hash)
                        && access_list.admits(None, hash)
                }
            }
        });
        let engine = Engine::new(EngineSettings { upload_limit, download_limit, admit });
        let activity = Arc::new(Notify::new());
        engine.set_access_observer(Box::new({
            let store = store.clone();
            let activity = activity.clone();
            let access_list = access_list.clone();
            let space = space.clone();
            move |who, hash, event| {
                store.audit(evidence::audit_event(who, hash, event, access_list.is_parcel(&hash)));
                if event == AccessEvent::Served {
                    activity.notify_one();
                    space.note_use(hash);
                }
            }
        }));
        let transfers = Arc::new(Self {
            member: member.to_owned(),
            outside: Discovery::start(engine.clone(), outside)?,
            controls: Mutex::new(store.swarm_settings().await?),
            controls_changed: watch::Sender::default(),
            engine,
            overlay,
            public,
            access_list,
            greetings: Quota::new(MAX_GREETINGS, MAX_GREETINGS_PER_MEMBER),
            activity,
            availability: availability::Availability::default(),
            first_revalidation: revalidation::FirstRevalidation::new(),
            store,
            folders,
            buckets,
            bucket,
            shared_files: sharing::SharedFiles::default(),
            space,
            content_changed: watch::Sender::default(),
            retention,
            registry: registry::TransferRegistry::default(),
            tasks,
        });
        transfers.observe_storage().await;
        transfers.recover_from_crash().await?;
        transfers.refresh_access(None).await?;
        transfers.prune_inbox(None).await;
        transfers.prune_published(None).await;
        for held in transfers.store.seeded().await? {
            if let Err(error) = transfers.seed(&held) {
                tracing::error!(info_hash = %held.info_hash, name = held.name, %error, "cannot seed");
            }
        }
        transfers.start_storage_upkeep().await?;
        transfers.resume_downloads().await?;
        let tasks = &transfers.tasks;
        tasks.spawn_critical("swarm access", transfers.clone().refresh_access_on_changes());
        tasks.spawn_critical("seed recovery", transfers.clone().recover_seeds());
        tasks.spawn_critical("traffic report", transfers.clone().report_totals_periodically());
        tasks.spawn_critical("active revalidation", transfers.clone().revalidate_active());
        tasks.spawn_critical("revalidation on hints", transfers.clone().revalidate_on_hints());
        tasks.spawn_critical("revalidation", transfers.clone().revalidate_all(revalidation_period));
        Ok(transfers)
    }

    async fn start_storage_upkeep(self: &Arc<Self>) -> Result<(), TransferError> {
        let tasks = &self.tasks;
        if self.space.is_bounded() {
            self.load_last_uses().await?;
            tasks.spawn_critical("last uses", self.clone().save_last_uses_periodically());
        }
        tasks.spawn(self.clone().share_stored_files());
        if self.folders.is_detachable() {
            tasks.spawn_critical("storage monitor", self.clone().watch_storage());
        }
        if let Some(quota) = self.space.options.quota {
            tasks.spawn_critical("quota", self.clone().enforce_quota(quota));
        }
        if let Some(bucket) = &self.bucket {
            tasks.spawn_critical("bucket monitor", self.clone().watch_bucket(bucket.clone()));
            tasks.spawn_critical("cache", self.clone().bound_cache(bucket.clone()));
            tasks.spawn_critical_draining("uploads", self.clone().sync_bucket(bucket.clone()));
        }
        Ok(())
    }

    /// The settings of the storage.
    pub fn storage_options(&self) -> &StorageOptions {
        &self.space.options
    }

    /// The groups that have critical tasks.
    pub fn task_groups(&self) -> [&Tasks; 2] {
        [&self.tasks, self.outside.tasks()]
    }

    /// Ends all downloads and connections. What has been verified stays on disk.
    pub async fn stop(&self) {
        self.tasks.stop().await;
        let saving = async { tokio::join!(self.save_resume_data(), self.save_last_uses()) };
        let saving = tokio::time::timeout(RESUME_DATA_TIMEOUT, saving);
        let _ = tokio::join!(saving, self.outside.stop());
        self.engine.shutdown().await;
    }

    /// The HTTP client for servers outside the network.
    pub fn egress(&self) -> &axep_net::http::Egress {
        self.outside.egress()
    }

    async fn report_totals_periodically(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REPORT_INTERVAL).await;
            let (uploaded, downloaded) = self.totals();
            self.overlay.report_traffic(Traffic { uploaded, downloaded });
        }
    }

    /// Bytes of content sent and received since the node started.
    pub fn totals(&self) -> (u64, u64) {
        let totals = self.engine.totals();
        (totals.uploaded, totals.downloaded)
    }
}
