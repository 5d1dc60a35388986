//! Drives the [`Router`]: sends its frames, queues the requests that this hub has to serve, and
//! delivers the responses to its queries.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use axep_certs::{Identity, Role};
use axep_core::frame::{Frame, FrameKind, Function};
use axep_core::quota::Quota;
use axep_core::tasks::{blocking, lock};
use axep_proto::Name;
use axep_proto::messages::{Coverage, Participant};
use axep_proto::routing::{
    CertifiedKeyring, MAX_HUBS, Malformed, RequestHandle, RoutedQuery, Router, RouterAction,
};
use axep_proto::topology::{Mesh, MeshAction};
use bytes::Bytes;
use rand::seq::IteratorRandom;
use tokio::sync::mpsc;

use crate::overlay::OverlaySettings;
use crate::overlay::links::Links;
use crate::overlay::topology::MeshRouter;

/// How many requests may wait to be served. Any more are answered as failed.
const MAX_QUEUED_REQUESTS: usize = 1024;

/// The bytes of all requests that are queued or being served.
const MAX_QUEUED_BYTES: usize = 64 << 20;

/// The part of those bytes that one requester may use.
const MAX_QUEUED_BYTES_PER_REQUESTER: usize = MAX_QUEUED_BYTES / 4;

/// A small request counts as this much, so that one requester cannot fill all slots either.
const MIN_BYTES_PER_REQUEST: usize = MAX_QUEUED_BYTES / MAX_QUEUED_REQUESTS;

/// How many hubs are suggested to a member that asks for a link.
const SUGGESTED_HUBS: usize = 8;

/// A routed request that this hub has to serve from its own records.
pub struct QueuedRequest {
    pub handle: RequestHandle,
    pub body: Bytes,
}

/// The progress of one of this hub's queries.
pub enum QueryEvent {
    Response { hub: Name, body: Bytes },
    Finished(Coverage),
}

pub struct RouterDriver {
    state: Mutex<RouterState>,
    links: Arc<Links>,
    requests: mpsc::Sender<QueuedRequest>,
    request_bytes: Quota<Name>,
}

struct RouterState {
    router: Router,
    /// Where the events of each query in progress go, by its id.
    queries: HashMap<u64, mpsc::Sender<QueryEvent>>,
    /// The addresses that adverts have named since the last tick.
    discovered: BTreeMap<Name, String>,
}

impl RouterDriver {
    /// A router without links, and the queue of the requests that it will receive.
    pub fn new(
        identity: &Identity,
        settings: &OverlaySettings,
        links: Arc<Links>,
    ) -> (Self, mpsc::Receiver<QueuedRequest>) {
        // Adverts are numbered from the clock, so that they supersede those of an earlier run.
        let first_seq = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let keyring = Box::new(CertifiedKeyring::new(identity.clone()));
        let mut router = Router::new(keyring, first_seq, settings.lease, rand::random());
        router.set_address(&settings.address);
        router.requires_signatures = settings.require_signed_adverts;
        let state = RouterState { router, queries: HashMap::new(), discovered: BTreeMap::new() };
        let (requests, queue) = mpsc::channel(MAX_QUEUED_REQUESTS);
        let request_bytes = Quota::new(MAX_QUEUED_BYTES, MAX_QUEUED_BYTES_PER_REQUESTER);
        (Self { state: Mutex::new(state), links, requests, request_bytes }, queue)
    }

    /// Lets `work` use the router, then carries out the router's actions. Nothing here waits.
    pub fn with<T>(&self, work: impl FnOnce(&mut Router, Instant) -> T) -> T {
        let state = &mut *lock(&self.state);
        let result = work(&mut state.router, Instant::now());
        self.drain(state);
        result
    }

    /// Handles a frame from another hub. A summary is encoded or decoded on a blocking thread and
    /// without the lock. The link is not read meanwhile, which limits each hub to one such job.
    pub async fn handle_frame(&self, from: &Name, frame: Frame) -> Result<(), Malformed> {
        let Some(job) = self.with(|router, now| router.handle_frame(now, from, frame))? else {
            return Ok(());
        };
        let finished = blocking(move || job.run()).await;
        self.with(|router, now| router.handle_summary_job(now, finished))
    }

    /// Starts a query. Its events end with [`QueryEvent::Finished`].
    pub fn query(&self, query: RoutedQuery) -> mpsc::Receiver<QueryEvent> {
        let (sender, events) = mpsc::channel(MAX_HUBS + 2);
        let state = &mut *lock(&self.state);
        let query_id = state.router.query(Instant::now(), query);
        state.queries.insert(query_id, sender);
        self.drain(state);
        events
    }

    fn drain(&self, state: &mut RouterState) {
        while let Some(action) = state.router.poll() {
            match action {
                RouterAction::Send { to, frame } => self.send(&to, frame),
                RouterAction::Serve { handle, body } => {
                    if !self.enqueue(handle.clone(), body) {
                        tracing::debug!(
                            query_id = handle.query_id,
                            member = %handle.requester,
                            reason = "the queue is full",
                            "a request is dropped"
                        );
                        state.router.respond(handle, None);
                    }
                }
                // The channel has room for every hub, so sending fails only if the receiver is
                // gone.
                RouterAction::Response { query_id, hub, body } => {
                    if let Some(events) = state.queries.get(&query_id) {
                        let _ = events.try_send(QueryEvent::Response { hub, body });
                    }
                }
                RouterAction::Finished { query_id, coverage } => {
                    if let Some(events) = state.queries.remove(&query_id) {
                        let _ = events.try_send(QueryEvent::Finished(coverage));
                    }
                }
                RouterAction::Discovered { hub, address } => {
                    state.discovered.insert(hub, address);
                }
            }
        }
    }

    fn send(&self, to: &Name, frame: Frame) {
        let Some(link) = self.links.link_to(to) else { return };
        // A response may be dropped on a congested link, because its query will be sent again.
        let may_drop = frame.kind == FrameKind::Response && frame.function != Function::SUMMARY;
        if !(may_drop && link.is_congested()) {
            link.send(frame);
        }
    }

    /// Queues a request, and returns whether there was room for it.
    fn enqueue(&self, handle: RequestHandle, body: Bytes) -> bool {
        let bytes = body.len().max(MIN_BYTES_PER_REQUEST);
        let Some(share) = self.request_bytes.try_acquire(handle.requester.clone(), bytes) else {
            return false;
        };
        self.requests.try_send(QueuedRequest { handle, body: share.attach_to(body) }).is_ok()
    }
}

impl MeshRouter for RouterDriver {
    fn link_up(&self, hub: &Name) {
        self.with(|router, now| router.link_up(now, hub));
    }

    fn link_down(&self, hub: &Name) {
        self.with(|router, now| router.link_down(now, hub));
    }

    fn set_address(&self, address: &str) {
        self.with(|router, _| router.set_address(address));
    }

    fn expect(&self, hub: &str, ago: Duration) {
        self.with(|router, now| router.expect(now, hub, ago));
    }

    fn is_expected(&self, hub: &str) -> bool {
        self.with(|router, _| router.is_expected(hub))
    }

    fn suggest_hubs(&self) -> Vec<Participant> {
        self.with(|router, _| {
            let reachable =
                router.map().hubs.iter().filter(|(_, hub)| hub.unreachable_since.is_none());
            let chosen = reachable.sample(&mut rand::rng(), SUGGESTED_HUBS);
            let suggestions = chosen.into_iter().map(|(name, hub)| {
                let linked = self.links.get(name);
                let address = linked.as_ref().map_or(&hub.advert.address, |linked| &linked.address);
                Participant::new(name.to_string(), Role::Hub, address.clone())
            });
            suggestions.collect()
        })
    }

    fn tick(&self) -> BTreeMap<Name, String> {
        self.with(Router::tick);
        std::mem::take(&mut lock(&self.state).discovered)
    }

    fn poll_mesh(&self, mesh: &mut Mesh) -> Option<MeshAction> {
        self.with(|router, now| mesh.poll(now, Some(router.map())))
    }
}
