//! Builds the upper parts of a node, and hands each what it uses.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_core::tasks::Tasks;
use axep_store::Store;
use tokio::sync::Semaphore;

use super::Parts;
use crate::deliveries::Deliveries;
use crate::downloads::Downloader;
use crate::home::{ConfigEditor, Home};
use crate::library::Library;
use crate::licensing::Licensing;
use crate::mail::Mail;
use crate::maintenance::{Archiver, IntegrityCheck};
use crate::membership::MembershipService;
use crate::overlay::Overlay;
use crate::public_tracker::{PublicTracker, open_tracker};
use crate::search::{Indexes, SavedQueries, SearchService};
use crate::subscriptions::Subscriptions;
use crate::subscriptions::feed::Follower;
use crate::transfers::Transfers;
#[cfg(feature = "full")]
use crate::{harvest::OaiGateway, publishing::PublishService, rules::RuleEngine};

/// The parts that have to be opened or started, which can fail. The others are built on them.
pub struct Foundation {
    pub home: Arc<Home>,
    pub listen: SocketAddr,
    pub public: Option<SocketAddr>,
    pub public_peers: Option<SocketAddr>,
    pub store: Store,
    pub indexes: Indexes,
    pub membership: MembershipService,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    pub follower: Arc<Follower>,
    #[cfg(feature = "full")]
    pub oai: OaiGateway,
    pub tasks: Tasks,
}

impl Foundation {
    /// Builds the remaining parts. It starts no task.
    pub(super) fn assemble(self) -> Parts {
        let Self { home, store, indexes, overlay, transfers, follower, tasks, .. } = self;
        let Home { config, identity, .. } = &*home;
        let member = identity.member().name.clone();

        let version_lock = Arc::new(Semaphore::new(1));
        let search = SearchService {
            member: member.clone(),
            timeout: config.search_timeout,
            scratch: transfers.folders().staging_root(),
            store: store.clone(),
            overlay: overlay.clone(),
            indexes: indexes.clone(),
        };
        let subscriptions = Subscriptions {
            follower: follower.clone(),
            store: store.clone(),
            overlay: overlay.clone(),
            search: search.clone(),
            tasks: tasks.clone(),
        };
        let downloads = Downloader {
            member: member.clone(),
            store: store.clone(),
            transfers: transfers.clone(),
            search: search.clone(),
            follower,
            placing: Arc::new(Semaphore::new(1)),
            tasks: tasks.clone(),
        };
        let library =
            Library { store: store.clone(), search: search.clone(), transfers: transfers.clone() };
        let public_tracker = PublicTracker {
            member: member.clone(),
            tracker: self.public.map(|_| open_tracker(config)),
            mirror: config.mirror,
            store: store.clone(),
            overlay: overlay.clone(),
            transfers: transfers.clone(),
            listing_lock: Arc::new(Semaphore::new(1)),
        };
        #[cfg(feature = "full")]
        let publisher = PublishService {
            identity: identity.clone(),
            store: store.clone(),
            overlay: overlay.clone(),
            transfers: transfers.clone(),
            search: search.clone(),
            public_tracker: public_tracker.clone(),
            is_licensed_by_default: config.publish_licensed,
            has_previews_by_default: config.publish_previews,
            version_lock: version_lock.clone(),
            tasks: tasks.clone(),
        };
        let mail = Mail::new(identity.clone(), store.clone(), overlay.clone(), tasks.clone());
        let licensing = Licensing {
            mail: mail.clone(),
            store: store.clone(),
            overlay: overlay.clone(),
            #[cfg(feature = "full")]
            transfers: transfers.clone(),
            search: search.clone(),
            unanswered: Arc::default(),
        };
        let deliveries = Deliveries {
            unanswered: Arc::default(),
            mail,
            store: store.clone(),
            overlay: overlay.clone(),
            transfers: transfers.clone(),
            downloads: downloads.clone(),
            licensing: licensing.clone(),
            #[cfg(feature = "full")]
            publisher: publisher.clone(),
            #[cfg(feature = "full")]
            mailbox: config.mailbox,
        };
        Parts {
            #[cfg(feature = "full")]
            rules: RuleEngine {
                member: member.clone(),
                home: home.clone(),
                proxy: overlay.proxy().cloned(),
                store: store.clone(),
                transfers: transfers.clone(),
                search: search.clone(),
                publisher: publisher.clone(),
                downloads: downloads.clone(),
                library: library.clone(),
                licensing: licensing.clone(),
                deliveries: deliveries.clone(),
                tasks: tasks.clone(),
                registry: Arc::default(),
            },
            #[cfg(feature = "full")]
            publisher,
            #[cfg(feature = "full")]
            oai: self.oai,
            integrity: IntegrityCheck {
                member,
                trust: identity.trust().clone(),
                store: store.clone(),
                indexes,
                transfers: transfers.clone(),
                version_lock,
                tasks: tasks.clone(),
            },
            archiver: Archiver::new(&home, &store),
            saved_queries: SavedQueries { store: store.clone() },
            config_editor: ConfigEditor::new(&home.dir, identity.member().role, &home.overrides),
            home,
            listen: self.listen,
            public: self.public,
            public_peers: self.public_peers,
            store,
            overlay,
            transfers,
            membership: self.membership,
            search,
            subscriptions,
            downloads,
            library,
            licensing,
            deliveries,
            public_tracker,
            tasks,
        }
    }
}
