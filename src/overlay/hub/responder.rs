//! Serves routed requests from this hub's own records, tracker and links.
//!
//! The work is shared fairly among the members that asked, whichever hub they asked at.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use axep_core::cbor;
use axep_core::fair_queue::FairQueue;
use axep_core::frame::Function;
use axep_core::object::{Bundle, Record};
use axep_core::query::{LegacyQuery, Rank};
use axep_core::tasks::{cores, lock};
use axep_net::link::dialable;
use axep_proto::Name;
use axep_proto::holding::{Holdings, publisher_tag, retractions_key};
use axep_proto::hub::{MAX_NAMES_PER_HIT, pack_tallies};
use axep_proto::messages::{
    Coverage, HitInfo, MemberList, PeersRequest, Refusal, SEARCH_REVISION, SearchRequest,
    SearchResponse, SearchTask, read_request,
};
use axep_proto::release::Release;
use axep_proto::retractions::RetractionDigest;
use axep_proto::survey::WhoRequest;
use axep_proto::tracker::{MAX_HUBS_OF_PEER, SwarmPeer};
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
    /// They may wait for a leaf that is slow.
    previews: FairQueue<Name>,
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
            previews: FairQueue::new(MAX_LOOKUPS_PER_MEMBER, MAX_CONCURRENT_REQUESTS),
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
                        let queue = if function == Function::PREVIEW {
                            &queues.previews
                        } else {
                            &queues.lookups
                        };
                        let _permit = queue.acquire(handle.requester.clone()).await;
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
            Function::CATCH_UP => cbor::encode(&self.serve_catch_up(read_request(body)?).await?),
            Function::BORROW => cbor::encode(&self.lend(read_request(body)?).await?),
            Function::MAIL => cbor::encode(&self.serve_mail(requester, read_request(body)?).await?),
            Function::PREVIEW => {
                cbor::encode(&self.serve_preview(requester, read_request(body)?).await?)
            }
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
        let (selection, limit, timeout) = request.validate()?;
        let deadline = Instant::now() + timeout;
        let _permit = timeout_at(deadline.into(), queue.acquire(requester.clone()))
            .await
            .map_err(|_| Refusal::new(Refusal::BUSY, "the search timed out in the queue"))?;
        // The leases may be ahead of the index. The summary, read before the search, never is.
        let indexed = self.router.with(|router, _| router.own.summary().holdings.clone());
        let published = &self.parts.published;
        let mut response = SearchResponse { revision: SEARCH_REVISION, ..Default::default() };
        match (request.task, selection.text.clone()) {
            (SearchTask::Statistics, Some(text)) => {
                let tallies = published.statistics(requester, text, deadline).await;
                response.tallies = pack_tallies(&tallies.map_err(Refusal::failed)?, &indexed);
            }
            (SearchTask::Spellings(words), _) => {
                let spellings = published.spellings(requester, words, deadline).await;
                response.spellings = spellings.map_err(Refusal::failed)?;
            }
            (SearchTask::Facets(facets), _) => {
                let facets = published.facets(requester, selection, facets, deadline).await;
                response.facets = facets.map_err(Refusal::failed)?;
            }
            (task, _) => {
                let SearchRequest { order, after, features, revision, .. } = request;
                let release = Release::stated(None, features);
                let legacy =
                    (revision < SEARCH_REVISION).then(|| LegacyQuery::of(&selection.query));
                let found = published.search(requester, selection, order, after, limit, deadline);
                let found = found.await.map_err(Refusal::failed)?;
                // A node would take a hit that it cannot read, or does not expect, for a fault of the hub.
                let hits = found.hits.into_iter().filter_map(|(rank, sealed)| {
                    let record = sealed.decode_unverified().ok()?;
                    let is_expected = release.lacks(&record.requires).is_empty()
                        && legacy.as_ref().is_none_or(|query| query.matches(&record));
                    is_expected.then(|| (self.hit_info(requester, rank, record, &indexed), sealed))
                });
                response.hits = Bundle(hits.collect());
                response.next = found.next;
                if matches!(task, SearchTask::CountedHits(_)) {
                    response.tallies = pack_tallies(&found.totals, &indexed);
                }
            }
        }
        Ok(cbor::encode(&response))
    }

    fn hit_info(&self, requester: &str, rank: Rank, record: Record, indexed: &Holdings) -> HitInfo {
        let mut info = HitInfo::new(rank);
        let lease = lock(&self.leases).get(&record.member).copied();
        // A leaf that is linked keeps this hub up to date itself.
        let offline = lease.filter(|lease| {
            !lease.is_fed_by_publisher(|| self.parts.links.is_linked(&record.member))
        });
        info.holding =
            offline.map(|lease| (lease.key, indexed.get(&lease.key).copied().unwrap_or_default()));
        let applied = indexed.get(&retractions_key(publisher_tag(&record.member))).copied();
        info.retractions = RetractionDigest::from_holding(applied.unwrap_or_default());
        if let Some(content) = record.content {
            let tracker = lock(&self.tracker);
            let seeds = tracker.seeds(&content.info_hash, Some(requester));
            info.seeds = seeds.take(MAX_NAMES_PER_HIT).map(str::to_owned).collect();
        }
        info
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
}

fn member_list<T: serde::Serialize>(members: Vec<T>) -> Bytes {
    cbor::encode(&MemberList { members, coverage: Coverage::default() })
}
