//! A running node. It owns the parts, starts and stops them, and is the library's front door.

mod admission;
mod auditing;
mod backup;
#[cfg(feature = "full")]
mod changes;
mod config;
mod config_file;
mod credentials;
mod database;
#[cfg(feature = "full")]
mod describing;
pub mod doctor;
mod downloading;
mod error;
mod exporting;
mod facets;
mod files;
mod following;
mod founding;
#[cfg(feature = "full")]
mod harvesting;
mod home;
#[cfg(feature = "full")]
mod importing;
mod loading;
mod moving;
mod network;
mod news;
mod objects;
mod offline;
mod port;
mod public_port;
#[cfg(feature = "full")]
mod publishing;
mod reach;
#[cfg(feature = "full")]
mod recalling;
mod register;
#[cfg(feature = "full")]
mod restricting;
#[cfg(feature = "full")]
mod rules;
mod saved;
mod search;
mod settings;
mod standing;
mod tracking;
mod typos;
mod verifying;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use admission::Invite;
use axep_bittorrent::tracker::OpenTracker;
use axep_certs::{Authority, Role};
use axep_core::tasks::{Tasks, blocking};
use axep_net::http::Guard;
use axep_net::link::{Ports, Tcp, dialable};
use axep_store::collection::Searchable;
use axep_store::{Collection, Event, Folders, Store};
use axep_webcache::WebCache;
use axum::Router;
pub use backup::Backup;
pub use config::{Setting, rate};
pub use config_file::read_text;
pub use credentials::Installed;
pub use downloading::Get;
pub use error::{Error, ErrorKind};
pub use exporting::{Export, Exported};
pub use facets::Facets;
pub use files::Files;
pub use following::{Follow, Following};
pub use founding::Membership;
#[cfg(feature = "full")]
pub use harvesting::Endpoint;
pub use home::Home;
#[cfg(feature = "full")]
pub use importing::{Batch, Catalogued, Claim, Imported, RowRefusal};
pub use loading::{Loaded, Mapping};
pub use moving::Moved;
pub use network::{Counters, Picture, Pong, Status, Who};
pub use news::{Fetch, FetchState, NewsItem};
pub use objects::{Details, Version};
pub use offline::Offline;
#[cfg(feature = "full")]
pub use publishing::{Draft, Published, Withdrawn};
pub use register::{Certified, RevocationList, Revoked};
#[cfg(feature = "full")]
pub use rules::{NewRule, RuleState, RuleStatus};
pub use saved::SavedQuery;
pub use search::{Hit, Results, Search, Source};
pub use settings::Configured;
use tokio::sync::{Semaphore, broadcast, watch};
pub use tracking::Swarm;
pub use verifying::{Flaw, Verified};

#[cfg(feature = "full")]
use crate::oai::Provider;
use crate::oai::Relay;
use crate::overlay;
use crate::overlay::Overlay;
use crate::subscriptions::feed;
use crate::subscriptions::feed::Follower;
use crate::transfers::Transfers;

/// Links to hubs that a node aims for, unless `links.hubs` says otherwise.
const HUB_LINKS: usize = 6;
const LEAF_LINKS: usize = 2;

/// How long a request waits for a database that is lost in the middle of it.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(3);

/// A member of a network at work. Clones share the one node, which runs until [`Node::stop`].
#[derive(Clone)]
pub struct Node(Arc<Parts>);

struct Parts {
    home: Home,
    listen: SocketAddr,
    /// The ports for outsiders: HTTP with its tracker, and plain BitTorrent.
    public: Option<(SocketAddr, OpenTracker)>,
    public_peers: Option<SocketAddr>,
    store: Store,
    published: Searchable,
    inbox: Searchable,
    library: Searchable,
    overlay: Arc<Overlay>,
    transfers: Arc<Transfers>,
    follower: Arc<Follower>,
    #[cfg(feature = "full")]
    /// A hub's side of OAI-PMH, and the way to any hub's.
    provider: Option<Arc<Provider>>,
    #[cfg(feature = "full")]
    relay: Relay,
    #[cfg(feature = "full")]
    rules: rules::Rulebook,
    standing: standing::Standing,
    settings: settings::Editor,
    /// Versions are numbered by whoever has this.
    publishing_turn: Semaphore,
    /// And the public tracker is told what to list by whoever has this.
    listing_turn: Semaphore,
    tasks: Tasks,
}

impl Node {
    /// Binds the members' port, opens the database, and starts linking, seeding and following.
    pub async fn start(home: Home) -> Result<Self, Error> {
        let (config, identity) = (&home.config, &home.identity);
        let bind = |key, address| {
            home.bind(key, address, |address| {
                Ports::bind(address)
                    .map(|ports| (ports.address, ports))
                    .map(|(at, ports)| (ports, at))
            })
        };
        let (Ports { tcp: listener, udp, .. }, listen) = bind("listen", config.listen)?;
        let listener = tokio::net::TcpListener::from_std(listener).map_err(Error::failed)?;
        let public = config.public_listen.map(|at| bind("public.listen", at)).transpose()?;
        let peers = config.peer_listen.map(|at| bind("public.peer_listen", at)).transpose()?;
        let ((public_ports, public), (peer_ports, public_peers)) = (public.unzip(), peers.unzip());
        let store = database::open(&home.dir, &config.database).await?;
        let dir = home.dir.clone();
        let folders = blocking(move || Folders::open(&dir)).await?;
        let indexes = home.dir.join(database::INDEXES);
        let published =
            Searchable::open(&store, Collection::Published, &indexes.join("published")).await?;
        let inbox = Searchable::open(&store, Collection::Inbox, &indexes.join("inbox")).await?;
        let library =
            Searchable::open(&store, Collection::Library, &indexes.join("library")).await?;
        let standing = standing::Standing::prepare(&home, &store).await?;
        let joining = standing.register.clone().map(|books| admission::router(books, config));
        let tcp = Tcp::new(identity, joining.is_some()).map_err(Error::failed)?;
        let tcp = tcp.through(config.reach.proxy(Some(listen)));
        #[cfg(feature = "full")]
        let provider = harvesting::provider(&home, &store).await?;
        #[cfg(feature = "full")]
        let relay = Relay::new(identity, tcp.proxy()).map_err(Error::failed)?;

        let overlay = Overlay::start(
            identity,
            overlay_settings(&home, listen, public),
            (udp, tcp.clone()),
            &store,
            &published,
        )
        .await?;
        let (allowed, hosts) = (config.allowed.clone(), overlay::Hosts::new(overlay.clone()));
        let guard = Arc::new(Guard::new(allowed, config.api_listen.port(), hosts));
        let options = downloading::options(config, peer_ports, guard.clone(), tcp.proxy());
        let own_feeds = (identity.member().role == Role::Hub).then(|| listen.to_string());
        let tasks = Tasks::default();
        let rest = async {
            let parts = (overlay.clone(), store.clone(), tasks.clone(), guard);
            let follower = Follower::new(identity, own_feeds.as_deref(), config.feeds_poll, parts);
            let follower = follower.map_err(Error::failed)?;
            let parts = (overlay.clone(), store.clone(), folders);
            let transfers = Transfers::start(&identity.member().name, parts, options).await?;
            Ok::<_, Error>((transfers, Arc::new(follower)))
        };
        let (transfers, follower) = match rest.await {
            Ok(parts) => parts,
            Err(error) => {
                overlay.stop().await;
                return Err(error);
            }
        };

        let feeds = feed::Service { overlay: overlay.clone(), store: store.clone() };
        let mut members = own_feeds.map_or_else(Router::new, |_| feeds.for_members());
        if config.serve_webcache {
            members =
                members.merge(WebCache::new(config.max_age).with_trust(identity.trust()).router());
        }
        #[cfg(feature = "full")]
        if identity.member().role == Role::Hub {
            members = members.merge(standing::renewal_route(overlay.clone()));
        }
        #[cfg(feature = "full")]
        if let Some(provider) = provider.clone() {
            members = members.merge(provider.clone().for_members(overlay.clone()));
            tasks.spawn(async move { provider.keep_time().await });
        }
        let joining = joining.unwrap_or_default();
        let port = port::Port {
            tcp,
            overlay: overlay.clone(),
            transfers: transfers.clone(),
            members,
            joining,
            store: store.clone(),
            tasks: tasks.clone(),
        };
        tasks.spawn(port.listen(listener));
        tasks.spawn_draining(store.clone().keep_auditing(tasks.stopping().clone()));
        let public = public.map(|address| (address, tracking::open_tracker(config)));
        let node = Self(Arc::new(Parts {
            settings: settings::Editor::new(&home.dir),
            home,
            listen,
            public,
            public_peers,
            store,
            published,
            inbox,
            library,
            overlay,
            transfers,
            follower,
            #[cfg(feature = "full")]
            provider,
            #[cfg(feature = "full")]
            relay,
            #[cfg(feature = "full")]
            rules: rules::Rulebook::default(),
            standing,
            publishing_turn: Semaphore::new(1),
            listing_turn: Semaphore::new(1),
            tasks,
        }));
        node.start_standing();
        let started = async {
            node.start_tracking(public_ports).await?;
            node.0.follower.start().await?;
            node.0.tasks.spawn_draining(node.clone().keep_fetching());
            #[cfg(feature = "full")]
            node.0.tasks.spawn(node.clone().recall());
            node.start_rules().await
        };
        match started.await {
            Ok(()) => Ok(node),
            Err(error) => {
                node.stop().await;
                Err(error)
            }
        }
    }

    /// The consumer's tool has no rules to hand events to. It leaves them for those of the whole
    /// program, if the home has any.
    #[cfg(not(feature = "full"))]
    async fn start_rules(&self) -> Result<(), Error> {
        let store = self.0.store.clone();
        if !store.rules::<serde::de::IgnoredAny>().await?.is_empty() {
            tracing::warn!("this home has rules, which the consumer's tool does not run");
            return Ok(());
        }
        self.0.tasks.spawn(async move {
            let mut happened = store.happened();
            // What a failure leaves goes with the next event.
            while happened.changed().await.is_ok() {
                let _ = store.hand_out(&[], i64::MAX).await;
            }
        });
        Ok(())
    }

    /// Closes all links and ends all work. What was acknowledged is on disk already. The home is
    /// free for another node once the last clone has been dropped.
    pub async fn stop(&self) {
        self.0.store.stop_waiting();
        self.0.tasks.stop().await;
        tokio::join!(self.0.transfers.stop(), self.0.overlay.stop());
        if let Err(error) = self.note_public_downloads().await {
            tracing::warn!("{error}");
        }
        self.0.store.close().await;
    }

    pub(crate) fn home(&self) -> &Home {
        &self.0.home
    }

    /// The folder for files in the making.
    pub(crate) fn scratch(&self) -> std::path::PathBuf {
        self.0.transfers.folders().scratch()
    }

    /// The events from now on, and a signal of each change to records or held content.
    pub(crate) fn look_on(&self) -> (broadcast::Receiver<(i64, Event)>, watch::Receiver<()>) {
        (self.0.store.look_on(), self.0.store.written())
    }

    fn name(&self) -> &str {
        &self.0.home.identity.member().name
    }

    /// Waits for `work`, but not through an outage of the database. It then goes on unwatched,
    /// since it may have been committed, and has to act on that once the database is back.
    pub(crate) async fn unless_stuck<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Error> {
        let mut work = Box::pin(work);
        let cause = tokio::select! {
            done = &mut work => return Ok(done),
            cause = self.0.store.outage_of(OUTAGE_PATIENCE) => cause,
        };
        self.0.tasks.spawn(async move { drop(work.await) });
        let why = format!("this was under way and may yet be carried out, but {cause}");
        Err(Error::new(ErrorKind::Unavailable, why))
    }

    /// Runs `work` to its end even if the caller stops waiting, so that it is never half done.
    async fn to_the_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        let (done, outcome) = tokio::sync::oneshot::channel();
        self.0.tasks.spawn(async move { drop(done.send(work.await)) });
        outcome.await.unwrap_or_else(|_| Err(Error::stopping()))
    }
}

fn overlay_settings(
    home: &Home,
    listen: SocketAddr,
    public: Option<SocketAddr>,
) -> overlay::Settings {
    let config = &home.config;
    let own_cache = format!("https://{}/gwc", dialable(&listen.to_string()));
    let is_hub = home.identity.member().role == Role::Hub;
    overlay::Settings {
        address: config.advertised(listen),
        public: public.map(|address| address.to_string()),
        webcaches: config
            .serve_webcache
            .then_some(own_cache)
            .into_iter()
            .chain(config.webcaches.clone())
            .collect(),
        pinned_hubs: config.hubs.clone(),
        hub_links: config.hub_links.unwrap_or(if is_hub { HUB_LINKS } else { LEAF_LINKS }),
        tcp_only: config.reach.tcp_only,
        quic_from: config.reach.quic_from.filter(|_| !config.reach.tcp_only),
        relay: config.reach.relay,
        lease: config.lease,
        max_leaves: config.max_leaves,
        records_per_leaf: config.records_per_leaf,
        queries_per_second: config.queries_per_second,
        request_timeout: config.patience,
        // The authority's node has the newest list there is.
        revocations_wait: if Authority::exists(&home.dir) {
            Duration::ZERO
        } else {
            config.revocations_wait
        },
    }
}
