//! Serves routed requests from this hub's own records, tracker and links.
//!
//! The work is shared fairly among the members that asked, whichever hub they asked at.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use axep_certs::Role;
use axep_core::cbor;
use axep_core::fair_queue::FairQueue;
use axep_core::frame::Function;
use axep_core::object::{Bundle, SealedRecord};
use axep_core::query::Rank;
use axep_core::tasks::{cores, lock};
use axep_net::link::dialable;
use axep_proto::Name;
use axep_proto::holding::Holdings;
use axep_proto::hub::MAX_NAMES_PER_HIT;
use axep_proto::log::Log;
use axep_proto::messages::{
    BATCH_BYTES, CatchUpRequest, Coverage, HistoryRequest, HistoryResponse, HitInfo, LogBatch,
    LogExtent, MAX_BATCH_ENTRIES, MAX_HISTORY, MemberList, PAGE_BYTES, Participant, PeersRequest,
    Refusal, SearchRequest, SearchResponse, read_request,
};
use axep_proto::survey::WhoRequest;
use axep_proto::tracker::{MAX_HUBS_OF_PEER, SwarmPeer};
use axep_store::{LogRange, is_page_full};
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::timeout_at;
use tracing::{Instrument, info_span};

use super::Hub;
use super::router::QueuedRequest;

/// How many searches are served at once, and how many other requests. Each holds up to a page in
/// memory.
const MAX_CONCURRENT_REQUESTS: usize = 32;

/// How many other requests of one member are served at once. They mostly wait for the database.
const MAX_LOOKUPS_PER_MEMBER: usize = 8;

/// The most members of a swarm in one response, as is usual for BEP 3 trackers.
pub const MAX_PEERS: usize = 50;

/// The requester when a hub checks whether a record is still seeded. No member has this name.
pub const INTERNAL_REQUESTER: &str = "";

/// The requests that wait for their turn. The router limits their number.
struct Queues {
    searches: FairQueue<Name>,
    /// All other requests. A member's downloads therefore do not wait for its searches.
    lookups: FairQueue<Name>,
}

impl Hub {
    pub(super) async fn serve_requests(
        self: Arc<Self>,
        mut requests: mpsc::Receiver<QueuedRequest>,
    ) {
        let queues = Arc::new(Queues {
            // The extra slot keeps the processors busy while a search reads its page of records.
            searches: FairQueue::new(cores() + 1, MAX_CONCURRENT_REQUESTS.max(cores() * 2)),
            lookups: FairQueue::new(MAX_LOOKUPS_PER_MEMBER, MAX_CONCURRENT_REQUESTS),
        });
        while let Some(QueuedRequest { handle, body }) = requests.recv().await {
            let hub = self.clone();
            let queues = queues.clone();
            let span =
                info_span!("request", query_id = handle.query_id, member = %handle.requester);
            let serve = async move {
                let response = match handle.function {
                    Function::AX_QUERY => {
                        hub.search_in_turn(&queues.searches, &handle.requester, &body).await
                    }
                    function => {
                        let _permit = queues.lookups.acquire(handle.requester.clone()).await;
                        hub.respond(function, &handle.requester, &body).await
                    }
                };
                match &response {
                    Ok(body) => tracing::debug!(bytes = body.len(), "served a routed request"),
                    Err(error) => tracing::info!(%error, "cannot serve a routed request"),
                }
                hub.router.with(|router, _| router.respond(handle, response.ok()));
            };
            self.parts.tasks.spawn(serve.instrument(span));
        }
    }

    async fn respond(
        &self,
        function: Function,
        requester: &str,
        body: &[u8],
    ) -> Result<Bytes, Refusal> {
        Ok(match function {
            Function::HISTORY => cbor::encode(&self.history(requester, read_request(body)?).await?),
            Function::CATCH_UP => cbor::encode(&self.log_after(read_request(body)?).await?),
            Function::BORROW => cbor::encode(&self.lend(read_request(body)?).await?),
            Function::PEERS => member_list(self.swarm(requester, read_request(body)?)),
            Function::RECERTIFY => cbor::encode(&self.answer_recertify(body).await?),
            Function::WHO if WhoRequest::wants_detail(body) => member_list(self.member_details()),
            Function::WHO => member_list(self.linked_members()),
            other => return Err(Refusal::invalid(format!("function {other:?} is not routed"))),
        })
    }

    /// Searches when it is the requester's turn. The wait counts towards the request's timeout, so
    /// no time goes to a query whose requester has given up.
    async fn search_in_turn(
        &self,
        queue: &FairQueue<Name>,
        requester: &Name,
        body: &[u8],
    ) -> Result<Bytes, Refusal> {
        let request: SearchRequest = read_request(body)?;
        let (query, limit, timeout) = request.validate()?;
        let deadline = Instant::now() + timeout;
        let _permit = timeout_at(deadline.into(), queue.acquire(requester.clone()))
            .await
            .map_err(|_| Refusal::new(Refusal::BUSY, "the search timed out in the queue"))?;
        // The leases may be ahead of the index. The summary, read before the search, never is.
        let indexed = self.router.with(|router, _| router.own.summary().holdings.clone());
        let SearchRequest { order, after, .. } = request;
        let found = self.parts.published.search(requester, query, order, after, limit, deadline);
        let found = found.await.map_err(Refusal::failed)?;
        let hits = found
            .hits
            .into_iter()
            .map(|(rank, sealed)| (self.hit_info(requester, rank, &sealed, &indexed), sealed));
        let hits = Bundle(hits.collect());
        Ok(cbor::encode(&SearchResponse { hits, next: found.next, ..Default::default() }))
    }

    fn hit_info(
        &self,
        requester: &str,
        rank: Rank,
        sealed: &SealedRecord,
        indexed: &Holdings,
    ) -> HitInfo {
        let mut info =
            HitInfo { rank, seeds: BTreeSet::new(), hubs: BTreeSet::new(), holding: None };
        let Ok(record) = sealed.decode_unverified() else { return info };
        let lease = lock(&self.leases).get(&record.member).copied();
        // A leaf that is linked keeps this hub up to date itself.
        let offline = lease.filter(|lease| {
            !lease.is_fed_by_publisher(|| self.parts.links.is_linked(&record.member))
        });
        info.holding =
            offline.map(|lease| (lease.key, indexed.get(&lease.key).copied().unwrap_or_default()));
        if let Some(content) = record.content {
            let tracker = lock(&self.tracker);
            let seeds = tracker.seeds(&content.info_hash, Some(requester));
            info.seeds = seeds.take(MAX_NAMES_PER_HIT).map(str::to_owned).collect();
        }
        info
    }

    async fn history(
        &self,
        requester: &str,
        request: HistoryRequest,
    ) -> Result<HistoryResponse, Refusal> {
        let HistoryRequest { member, axoid, before, after, above } = request;
        let log = self.log_of(&member).unwrap_or_default();
        let whole = log.position.seq;
        let stretch = match after {
            Some(cursor) if whole > 0 => {
                LogRange::After(if cursor.log == log.id { cursor.seq } else { 0 })
            }
            _ => LogRange::Latest { before },
        };
        let stretch = above.map_or(stretch, |mark| LogRange::AfterMark { mark, all: whole == 0 });
        // The log's true length would reveal entries that the requester may not see.
        let store = &self.parts.store;
        let shown = store.last_visible(&member, whole, requester).await.map_err(Refusal::failed)?;
        let entries =
            store.visible_entries(requester, &member, axoid, stretch, MAX_HISTORY, PAGE_BYTES);
        let mut entries = entries.await.map_err(Refusal::failed)?;
        let more = whole > 0 && above.is_none() && is_page_full(&entries, MAX_HISTORY, PAGE_BYTES);
        // Without the rest of the log, an entry's sequence number cannot serve as a cursor.
        if whole == 0 {
            entries.iter_mut().for_each(|(seq, _)| *seq = 0);
        }
        let reach = LogExtent { log: log.id, whole: shown, last: shown.max(log.ended_at) };
        Ok(HistoryResponse { records: Bundle(entries), reach, more, coverage: Coverage::default() })
    }

    fn log_of(&self, member: &str) -> Option<Log> {
        let own = (*member == *self.parts.name).then(|| *self.parts.own_log.borrow());
        own.or_else(|| lock(&self.leases).get(member).map(|lease| lease.log))
    }

    async fn log_after(
        &self,
        CatchUpRequest { member, log, after }: CatchUpRequest,
    ) -> Result<LogBatch, Refusal> {
        let held = self
            .log_of(&member)
            .filter(|held| held.id == log)
            .ok_or_else(|| Refusal::new(Refusal::NO_LEASE, "that log is not held here"))?;
        let entries = self.parts.store.log_entries(&member, after, MAX_BATCH_ENTRIES, BATCH_BYTES);
        let mut entries = entries.await.map_err(Refusal::failed)?;
        // Entries beyond the position may have gaps, which the requester could not detect.
        entries.retain(|(seq, _)| *seq <= held.position.seq);
        let more = entries.last().is_some_and(|(seq, _)| *seq < held.position.seq);
        Ok(LogBatch { log, after, more, records: Bundle(entries) })
    }

    fn swarm(&self, requester: &str, PeersRequest { info_hash }: PeersRequest) -> Vec<SwarmPeer> {
        let requester = Some(requester).filter(|requester| *requester != INTERNAL_REQUESTER);
        let mut peers =
            lock(&self.tracker).peers(&info_hash, requester, MAX_PEERS, &mut rand::rng());
        for own in peers.iter_mut().filter(|peer| *peer.name == *self.parts.name) {
            own.address = dialable(&self.parts.topology.address());
        }
        peers.iter_mut().for_each(|peer| peer.hubs = self.rendezvous_hubs(&peer.name));
        peers
    }

    /// The hubs through which `member`, which is linked to this hub or is this hub, can be called.
    fn rendezvous_hubs(&self, member: &str) -> BTreeMap<String, String> {
        if *member != *self.parts.name {
            return [(self.parts.name.to_string(), dialable(&self.parts.topology.address()))]
                .into();
        }
        let dialled = self.parts.links.hubs().into_iter().filter(|hub| hub.outgoing);
        dialled
            .map(|hub| (hub.link.member.name.clone(), hub.address.clone()))
            .take(MAX_HUBS_OF_PEER)
            .collect()
    }

    /// This hub, and its leaves and consumers.
    pub(super) fn linked_members(&self) -> Vec<Participant> {
        let address = dialable(&self.parts.topology.address());
        let mut members = vec![Participant::new(self.parts.name.to_string(), Role::Hub, address)];
        for leaf in self.parts.links.leaves() {
            let member = &leaf.link.member;
            members.push(Participant::new(member.name.clone(), member.role, leaf.address.clone()));
        }
        members
    }
}

fn member_list<T: serde::Serialize>(members: Vec<T>) -> Bytes {
    cbor::encode(&MemberList { members, coverage: Coverage::default() })
}
