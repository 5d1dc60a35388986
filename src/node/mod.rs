//! A running node: the facade of the library, and the wiring of its parts.
//!
//! Each part owns its state and is handed only what it uses. None is handed the [`Node`].
//! `lifecycle` and `assembly` build the parts, and `facade` delegates the public methods to them.

mod adapters;
mod assembly;
#[cfg(not(feature = "full"))]
mod consumer;
mod facade;
#[cfg(feature = "full")]
mod facade_full;
mod health;
#[cfg(feature = "full")]
mod hub;
mod lifecycle;
mod members_port;
mod status;
mod storage;
mod trade;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_core::tasks::Tasks;
use axep_store::Store;

use crate::deliveries::Deliveries;
use crate::downloads::Downloader;
use crate::error::{Error, ErrorKind};
use crate::home::{ConfigEditor, Home};
use crate::library::Library;
use crate::licensing::Licensing;
use crate::maintenance::{Archiver, IntegrityCheck};
use crate::membership::MembershipService;
use crate::overlay::Overlay;
use crate::public_tracker::PublicTracker;
use crate::search::{SavedQueries, SearchService};
use crate::subscriptions::Subscriptions;
use crate::transfers::Transfers;

/// How long a request waits for a database that is lost in the middle of it.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(3);

/// A member of a network at work. Clones share the one node, which runs until [`Node::stop`].
#[derive(Clone)]
pub struct Node(Arc<Parts>);

struct Parts {
    home: Arc<Home>,
    /// The members' port.
    listen: SocketAddr,
    /// The HTTP port for outsiders.
    public: Option<SocketAddr>,
    /// The plain BitTorrent port for outsiders.
    public_peers: Option<SocketAddr>,
    store: Store,
    overlay: Arc<Overlay>,
    transfers: Arc<Transfers>,
    config_editor: ConfigEditor,
    membership: MembershipService,
    search: SearchService,
    saved_queries: SavedQueries,
    subscriptions: Subscriptions,
    downloads: Downloader,
    library: Library,
    licensing: Licensing,
    deliveries: Deliveries,
    public_tracker: PublicTracker,
    integrity: IntegrityCheck,
    archiver: Archiver,
    #[cfg(feature = "full")]
    publisher: crate::publishing::PublishService,
    #[cfg(feature = "full")]
    rules: crate::rules::RuleEngine,
    #[cfg(feature = "full")]
    oai: crate::harvest::OaiGateway,
    tasks: Tasks,
}

impl Node {
    pub(crate) fn home(&self) -> &Home {
        &self.0.home
    }

    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    pub(crate) fn config_editor(&self) -> &ConfigEditor {
        &self.0.config_editor
    }

    pub(crate) fn search_service(&self) -> &SearchService {
        &self.0.search
    }

    pub(crate) fn saved_queries(&self) -> &SavedQueries {
        &self.0.saved_queries
    }

    pub(crate) fn subscriptions(&self) -> &Subscriptions {
        &self.0.subscriptions
    }

    pub(crate) fn downloader(&self) -> &Downloader {
        &self.0.downloads
    }

    pub(crate) fn is_confidential(&self, hash: &axep_core::object::InfoHash) -> bool {
        self.0.transfers.is_confidential(hash)
    }

    /// Waits for `work`, but gives up during an outage of the database. The work then continues in
    /// the background, because it may have been committed and has to finish once the database is
    /// back.
    pub(crate) async fn unless_database_is_down<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Error> {
        let mut work = Box::pin(work);
        let cause = tokio::select! {
            done = &mut work => return Ok(done),
            cause = self.0.store.wait_for_outage(OUTAGE_TIMEOUT) => cause,
        };
        self.0.tasks.spawn(async move { drop(work.await) });
        let why = format!("this was in progress and may still complete, but {cause}");
        Err(Error::new(ErrorKind::Unavailable, why))
    }
}
