//! The overlay: links to hubs, leases on published records, and queries to the whole network.
//!
//! The protocol is the state machines of [`axep_proto`]. The modules here drive them with tokio.
//!
//! Every member uses `links`, `topology`, `handshake` and `session` to keep its links, and `query`
//! to search. The role drivers are `hub`, `leaf` and `nat`. The consumer-only build leaves out
//! `hub` and `publisher`.

mod address_book;
#[cfg(feature = "full")]
mod bare;
mod bootstrap;
mod bulletins;
mod diagnostics;
mod guarded_stream;
mod handshake;
mod hints;
mod hosts;
#[cfg(feature = "full")]
mod hub;
mod hub_service;
mod leaf;
mod links;
mod log_sender;
mod mail;
mod moves;
mod nat;
mod notices;
mod own_log;
mod previews;
#[cfg(feature = "full")]
mod publisher;
mod query;
mod recovery;
mod renewal;
mod replicas;
mod revocation;
mod search;
#[cfg(test)]
mod security_tests;
mod session;
#[cfg(test)]
mod tests;
mod topology;

use std::collections::{BTreeMap, HashMap};
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub use address_book::AddressBook;
use axep_certs::Identity;
use axep_core::document::SealedDocument;
use axep_core::object::{AllowedReaders, InfoHash, Verifier};
use axep_core::quota::Quota;
use axep_core::tasks::{Tasks, blocking, lock};
use axep_net::link::{LinkError, Proxy, QuicEndpoint, TcpEndpoint, dialable, on_host_of};
use axep_net::parcel::ParcelKey;
use axep_proto::Name;
use axep_proto::mail::EncryptionKey;
pub use axep_proto::messages::Interests;
use axep_proto::messages::{self, Refusal};
use axep_proto::recovery::Recovery;
use axep_proto::seen::SeenCache;
use axep_proto::tracker::{LocalSwarms, Participation, Traffic};
use axep_store::collection::{CollectionError, IndexedCollection};
use axep_store::{PreviewFiles, Store, StoreError};
#[cfg(feature = "full")]
pub use bare::BareMember;
pub use bootstrap::listed_address;
pub use diagnostics::{ConnectionReport, ConnectionTester};
use futures_util::future::join_all;
pub use hints::HintsFor;
pub use hosts::MemberHosts;
use hub_service::HubService;
pub use links::Connection;
pub use nat::RelayLimits;
pub use own_log::Delivery;
#[cfg(feature = "full")]
pub use query::LogPage;
pub use search::{PageRequest, SearchPage, VerifiedHit};

use tokio::sync::watch;
use tokio::time::timeout;

/// How long a closing link or endpoint may take to send what is left.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(300);

/// How a node takes part. docs/reference/configuration.md describes the keys that these come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OverlaySettings {
    /// `HOST:PORT` for others to dial. A wildcard host stands for the address that they see.
    pub address: String,
    /// The address that a hub announces ahead of a move.
    pub moving_to: Option<String>,
    /// The file of the [`AddressBook`].
    pub address_book: std::path::PathBuf,
    /// The folder that has the thumbnails and previews, and the size of their cache.
    pub previews: (std::path::PathBuf, u64),
    /// The public port, in the same form as `address`.
    pub public: Option<String>,
    pub webcaches: Vec<String>,
    pub pinned_hubs: Vec<String>,
    pub hub_links: usize,
    /// On how many other hubs a hub keeps its own log.
    pub replicas: usize,
    /// Whether members are dialled without trying QUIC.
    pub tcp_only: bool,
    /// The round trip from which a swarm's stream uses QUIC, if it ever does.
    pub quic_from: Option<Duration>,
    pub relay: RelayLimits,
    pub lease: Duration,
    pub max_leaves: usize,
    pub records_per_leaf: u64,
    pub queries_per_second: u32,
    /// Whether a hub ignores unsigned adverts.
    pub require_signed_adverts: bool,
    /// How long to wait for a hub that is silent.
    pub request_timeout: Duration,
    /// How long after its start the node waits to hear of revocations before it serves anyone.
    pub revocations_wait: Duration,
}

/// Why an operation on the network failed.
#[derive(Debug, thiserror::Error)]
pub enum OverlayError {
    /// No hub is linked.
    #[error("no hub is linked ({0}): start a hub, or name one with `axep connect HOST:PORT`")]
    NoHub(String),
    /// The connection failed.
    #[error("cannot reach {peer}: {cause}")]
    Link { peer: String, cause: LinkError },
    /// The peer refused the request.
    #[error("{peer} refused: {refusal}")]
    Refused { peer: String, refusal: Refusal },
    /// This node has been revoked. The text says how that is known.
    #[error(
        "{0}: ask the authority to admit it again, then `axep join` in this home keeps its objects"
    )]
    Revoked(String),
    /// No hub knows the member.
    #[error("no member named {0:?} is online: `axep who` lists those that are")]
    Absent(String),
    /// This node's own records cannot be read or written.
    #[error(transparent)]
    Collection(#[from] CollectionError),
    /// The endpoint cannot be set up.
    #[error("cannot set up the links: {0}")]
    Setup(String),
}

impl From<OverlayError> for crate::error::Error {
    fn from(error: OverlayError) -> Self {
        use crate::error::ErrorKind;
        let kind = match &error {
            OverlayError::Refused { refusal, .. } => match refusal.code.as_str() {
                Refusal::INVALID => ErrorKind::Usage,
                Refusal::FORBIDDEN => ErrorKind::Forbidden,
                _ => ErrorKind::Unavailable,
            },
            OverlayError::NoHub(_) | OverlayError::Link { .. } => ErrorKind::Unavailable,
            OverlayError::Collection(CollectionError::Store(StoreError::Unreachable(_))) => {
                ErrorKind::Unavailable
            }
            OverlayError::Revoked(_) => ErrorKind::Forbidden,
            OverlayError::Absent(_) => ErrorKind::NotFound,
            OverlayError::Collection(_) | OverlayError::Setup(_) => ErrorKind::Failed,
        };
        Self::new(kind, error)
    }
}

impl From<StoreError> for OverlayError {
    fn from(error: StoreError) -> Self {
        Self::Collection(error.into())
    }
}

impl OverlayError {
    fn link(peer: &str) -> impl FnOnce(LinkError) -> Self {
        move |cause| Self::Link { peer: peer.to_owned(), cause }
    }
}

/// A node's part in the overlay.
pub struct Overlay {
    /// This member's certified name.
    name: Name,
    identity: Identity,
    settings: OverlaySettings,
    /// Tells this run of the node from the last.
    instance: u64,
    quic: QuicEndpoint,
    tcp: TcpEndpoint,
    /// Limits the connections that have no link yet, by their certified name.
    handshakes: Quota<String>,
    nat: nat::NatState,
    store: Store,
    verifier: Verifier,
    revocation: revocation::RevocationState,
    links: Arc<links::Links>,
    topology: Arc<topology::Topology>,
    /// The ids of the messages that no router sees.
    seen: Mutex<SeenCache>,
    /// Present if this node is a hub.
    hub: Option<Arc<dyn HubService>>,
    own_log: own_log::OwnLog,
    /// How much of that log each hub has that it is sent to.
    sync_states: watch::Sender<BTreeMap<Name, log_sender::SyncState>>,
    replicas: watch::Sender<replicas::Replicas>,
    recovery: Arc<recovery::SharedRecovery>,
    notices: Arc<notices::Notices>,
    /// This node's own totals.
    traffic: watch::Sender<Traffic>,
    swarms: watch::Sender<LocalSwarms>,
    /// Who may know of the swarms that are restricted, whether or not this node is in them yet.
    readers: Mutex<HashMap<InfoHash, AllowedReaders>>,
    hints: Arc<hints::Hints>,
    bulletins: bulletins::Bulletins,
    previews: Arc<previews::PreviewSource>,
    /// This member's signed [`EncryptionKey`], which its hubs keep.
    encryption_key: SealedDocument,
    queries_received: AtomicU64,
    pub tasks: Tasks,
}

impl Overlay {
    /// Starts accepting and dialling links on `socket` and `tcp`. A hub serves queries from
    /// `published`.
    pub async fn start(
        identity: &Identity,
        settings: OverlaySettings,
        socket: UdpSocket,
        tcp: TcpEndpoint,
        store: &Store,
        published: &IndexedCollection,
    ) -> Result<Arc<Self>, OverlayError> {
        let setup = |error: &dyn std::error::Error| OverlayError::Setup(error.to_string());
        let caches = axep_webcache::Client::through(identity, tcp.proxy().map(Proxy::for_http))
            .map_err(|error| setup(&error))?;
        let name = Name::from(identity.member().name.as_str());
        let links = Arc::<links::Links>::default();
        let topology = Arc::new(topology::Topology::new(name.clone(), &settings, links.clone()));
        let known_hubs = store.known_hubs().await?;
        let own_log = own_log::OwnLog::load(store, &name).await?;
        let bulletins = bulletins::Bulletins::load(store).await?;
        let x25519 = ParcelKey::of(identity).public_key().map_err(|error| setup(&error))?;
        let encryption_key = EncryptionKey { member: name.to_string(), x25519 };
        let encryption_key =
            SealedDocument::sign(&encryption_key, identity).map_err(|error| setup(&error))?;
        let instance = rand::random();
        let is_restored = store.needs_restore_sync().await?;
        let recovery = Arc::new(recovery::SharedRecovery::new(
            Recovery::new(Instant::now(), instance, settings.lease, is_restored),
            identity.member().role.may_publish(),
        ));
        let notices =
            Arc::new(notices::Notices::new(name.clone(), links.clone(), recovery.clone()));
        let verifier = Verifier::new(identity.trust().clone());
        let (home, limit) = settings.previews.clone();
        let files = blocking(move || PreviewFiles::open(&home, limit)).await;
        let previews = Arc::new(previews::PreviewSource::new(
            name.clone(),
            store.clone(),
            verifier.clone(),
            files,
        ));
        let tasks = Tasks::default();
        let hints = Arc::<hints::Hints>::default();
        let swarms = watch::Sender::default();
        let traffic = watch::Sender::default();
        // Only a hub reads the collection.
        #[cfg(not(feature = "full"))]
        let _ = published;
        let hub: Option<Arc<dyn HubService>> = match identity.member().role {
            #[cfg(feature = "full")]
            axep_certs::Role::Hub => {
                let parts = hub::HubParts {
                    name: name.clone(),
                    settings: settings.clone(),
                    links: links.clone(),
                    topology: topology.clone(),
                    store: store.clone(),
                    published: published.clone(),
                    verifier: verifier.clone(),
                    own_log: own_log.log.subscribe(),
                    swarms: swarms.subscribe(),
                    traffic: traffic.subscribe(),
                    hints: hints.clone(),
                    notices: notices.clone(),
                    previews: previews.clone(),
                    tasks: tasks.clone(),
                };
                Some(hub::Hub::start(identity, parts).await?)
            }
            _ => None,
        };
        topology.restore_hubs(known_hubs);
        let overlay = Arc::new(Self {
            name,
            identity: identity.clone(),
            nat: nat::NatState::new(settings.relay),
            settings,
            instance,
            quic: QuicEndpoint::new(socket, identity).map_err(|error| setup(&error))?,
            tcp,
            handshakes: Quota::new(usize::MAX, handshake::MAX_HANDSHAKES_PER_MEMBER),
            store: store.clone(),
            verifier,
            revocation: revocation::RevocationState::default(),
            links,
            topology,
            seen: Mutex::default(),
            hub,
            own_log,
            sync_states: watch::Sender::default(),
            replicas: watch::Sender::default(),
            recovery,
            notices,
            traffic,
            swarms,
            readers: Mutex::default(),
            hints,
            previews,
            bulletins,
            encryption_key,
            queries_received: AtomicU64::new(0),
            tasks,
        });
        overlay.tasks.spawn_critical("link listener", overlay.clone().accept_links());
        overlay.tasks.spawn_critical("link maintenance", overlay.clone().maintain_links());
        overlay.tasks.spawn(overlay.clone().await_revocations());
        overlay.tasks.spawn_critical(
            "revocation exchange",
            overlay.clone().exchange_revocations(caches.clone()),
        );
        overlay.tasks.spawn_critical("WebCache polling", overlay.clone().poll_webcaches(caches));
        overlay.tasks.spawn_critical("known hubs", overlay.clone().remember_hubs());
        overlay.start_following_moves();
        #[cfg(feature = "full")]
        if overlay.hub.is_some() && overlay.settings.previews.1 > 0 {
            overlay.tasks.spawn_critical("thumbnails", overlay.clone().prefetch_thumbnails());
        }
        Ok(overlay)
    }

    /// Tells the other hubs that this one is shutting down, closes every link and ends all tasks.
    pub async fn stop(&self) {
        let neighbours = self.links.hubs();
        if let Some(hub) = &self.hub {
            // If this hub starts again at another address, the others cannot find it.
            let known = self.topology.known_hubs();
            let _ = timeout(CLOSE_TIMEOUT, self.store.remember_hubs(&known)).await;
            hub.announce_stop();
            let flushed = join_all(neighbours.iter().map(|neighbour| neighbour.link.finish()));
            let _ = timeout(CLOSE_TIMEOUT, flushed).await;
        }
        self.tasks.stop().await;
        let _ = timeout(CLOSE_TIMEOUT, self.quic.close()).await;
    }

    /// Where others reach this node, as far as it knows.
    pub fn address(&self) -> String {
        self.topology.address()
    }

    /// The proxy that this node dials through.
    pub fn proxy(&self) -> Option<&Proxy> {
        self.tcp.proxy()
    }

    /// The links that are up, hubs first.
    pub fn connections(&self) -> Vec<Connection> {
        self.links.connections()
    }

    /// The linked hubs with their addresses, the one to ask first in front.
    pub fn hubs(&self) -> Vec<(String, String)> {
        let hubs = self.links.hubs().into_iter();
        hubs.map(|hub| (hub.link.member.name.clone(), hub.address.clone())).collect()
    }

    /// This node's public port, as outsiders dial it.
    pub fn public_port(&self) -> Option<String> {
        Some(on_host_of(self.settings.public.as_ref()?, &dialable(&self.address())))
    }

    /// On a leaf, the public ports of its hubs.
    pub fn hubs_public_ports(&self) -> Vec<String> {
        let ports = if self.hub.is_none() { self.links.public_ports() } else { Vec::new() };
        ports.into_iter().filter(|at| axep_webcache::check_address(at).is_ok()).collect()
    }

    /// On a hub: how many of its own members seed a swarm, and how many fetch it.
    pub fn swarm_size(&self, hash: &InfoHash) -> (usize, usize) {
        self.hub.as_ref().map_or((0, 0), |hub| hub.swarm_size(hash))
    }

    /// On a hub: the other hubs that it can reach, and how many of their summaries are current.
    pub fn mesh_size(&self) -> Option<(usize, usize)> {
        self.hub.as_ref().map(|hub| hub.mesh_size())
    }

    /// AX_QUERY requests that have come over a link, to be answered or passed on.
    pub fn queries_received(&self) -> u64 {
        self.queries_received.load(Ordering::Relaxed)
    }

    /// Tells the trackers that this node seeds a swarm (`Some(true)`), downloads it (`Some(false)`)
    /// or has left it (`None`).
    pub fn announce(&self, hash: InfoHash, whole: Option<bool>) {
        self.swarms.send_if_modified(|swarms| {
            let readers = lock(&self.readers).get(&hash).cloned();
            swarms.set(hash, whole.map(|whole| Participation { is_seed: whole, readers }))
        });
    }

    /// Tells the hubs this node's totals.
    pub fn report_traffic(&self, now: Traffic) {
        self.traffic.send_if_modified(|announced| std::mem::replace(announced, now) != now);
    }

    /// Has the trackers list this node in a swarm for these members only, or for all.
    pub fn restrict(&self, hash: InfoHash, readers: Option<AllowedReaders>) {
        self.swarms.send_if_modified(|swarms| {
            match readers.clone() {
                Some(readers) => lock(&self.readers).insert(hash, readers),
                None => lock(&self.readers).remove(&hash),
            };
            swarms.set(
                hash,
                swarms.get(&hash).map(|now| Participation { is_seed: now.is_seed, readers }),
            )
        });
    }
}

/// Reads the response of `peer` to a request.
fn read_reply<T: serde::de::DeserializeOwned>(
    peer: &str,
    payload: &[u8],
) -> Result<T, OverlayError> {
    messages::read_reply(payload)
        .map_err(|refusal| OverlayError::Refused { peer: peer.to_owned(), refusal })
}
