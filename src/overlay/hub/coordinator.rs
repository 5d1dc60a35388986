//! The entry hub's part: putting a question to the hubs that may know, and merging what they say.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{InfoHash, is_standard_field};
use axep_proto::Name;
use axep_proto::history::HistoryMerge;
use axep_proto::merge::SearchMerge;
use axep_proto::messages::{
    Coverage, HistoryResponse, HistoryRequest, MAX_REQUEST_BYTES, Participant, PeersRequest,
    Refusal, MemberList, SearchResponse, SearchRequest, is_valid_member, read_request, reply,
};
use axep_proto::routing::Recipients;
use axep_proto::summary::Probe;
use axep_proto::survey::{Attendee, WhoMerge, WhoRequest};
use axep_proto::tracker::SwarmPeer;
use bytes::Bytes;
use rand::seq::SliceRandom;
use serde::de::DeserializeOwned;

use super::answering::{MAX_PEERS, INTERNAL_REQUESTER};
use super::{Hub, publisher_key, swarm_key};
use crate::overlay::web::Gathered;

/// A hub that has just started holds questions back this long at most, while it finds the others.
const SETTLING: Duration = Duration::from_secs(3);

/// Members in the answer to WHO, which then still fits a payload.
const MAX_PARTICIPANTS: usize = 140_000;

/// Hits that all hubs together are asked for at once, and the fewest that one is. With many hubs
/// each gives less than a page, and the searcher asks again if one of them had more to give.
const HITS_IN_FLIGHT: usize = 16_000;
const LEAST_SHARE: usize = 50;

/// A question, who asks it, and for how long.
struct Inquiry<'a> {
    function: Function,
    requester: &'a Name,
    body: Bytes,
    patience: Duration,
}

impl Hub {
    /// The payload that answers a question on behalf of the whole network.
    pub async fn gather(
        &self,
        function: Function,
        requester: &Name,
        body: Bytes,
    ) -> Result<Bytes, Refusal> {
        if body.len() > MAX_REQUEST_BYTES {
            return Err(Refusal::invalid(format!(
                "a request has at most {MAX_REQUEST_BYTES} bytes"
            )));
        }
        self.wait_until_settled().await;
        let inquiry =
            Inquiry { function, requester, body, patience: self.parts.settings.request_timeout };
        Ok(match function {
            Function::AX_QUERY => reply(self.gather_hits(inquiry).await),
            Function::HISTORY => reply(self.gather_history(inquiry).await),
            Function::PEERS => reply(self.gather_peers(inquiry).await),
            _ if WhoRequest::wants_detail(&inquiry.body) => {
                reply(self.gather_survey(inquiry).await)
            }
            _ => reply(self.gather_participants(inquiry).await),
        })
    }

    pub(super) async fn wait_until_settled(&self) {
        let web = &self.parts.web;
        let settled = || {
            let all_heard =
                web.route(|router, _| router.map().size().1 == router.map().hubs.len());
            *web.bootstrapped.borrow() && all_heard == Some(true)
        };
        while self.started.elapsed() < SETTLING && !settled() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// If this hub knows of no other: the hubs and WebCaches that it was given and cannot reach.
    /// There may be a whole network behind those.
    fn out_of_touch(&self) -> Vec<String> {
        self.parts.web.with(|state, _| {
            let alone = state.router.as_ref().is_some_and(|router| router.map().hubs.is_empty());
            let unreached = state.failing_webcaches.iter().chain(&self.parts.settings.pinned_hubs);
            unreached.filter(|at| alone && !state.mesh.is_own(at)).cloned().collect()
        })
    }

    /// The members of a swarm anywhere in the network.
    pub(super) async fn swarm_members(
        &self,
        info_hash: InfoHash,
    ) -> Result<Vec<SwarmPeer>, Refusal> {
        let (function, requester) = (Function::PEERS, &Name::from(INTERNAL_REQUESTER));
        let (body, patience) =
            (cbor::encode(&PeersRequest { info_hash }), self.parts.settings.request_timeout);
        Ok(self.gather_peers(Inquiry { function, requester, body, patience }).await?.members)
    }

    /// Asks, and hands each hub's answer to `each` as it comes.
    async fn inquire<T: DeserializeOwned>(
        &self,
        Inquiry { function, requester, body, patience }: Inquiry<'_>,
        recipients: Recipients,
        mut each: impl FnMut(&Name, T),
    ) -> Result<Coverage, Refusal> {
        let mut gathered = self.parts.web.ask((function, requester.clone(), body), &recipients, patience);
        let mut garbled = Vec::new();
        loop {
            match gathered.recv().await.ok_or_else(|| Refusal::failed("the hub is stopping"))? {
                Gathered::Answer(hub, body) => match cbor::decode(&body) {
                    Ok(answer) => each(&hub, answer),
                    Err(error) => {
                        tracing::warn!("the answer of {hub} cannot be read: {error}");
                        garbled.push(hub.to_string());
                    }
                },
                Gathered::Finished(mut coverage) => {
                    coverage.answered.retain(|hub| !garbled.contains(hub));
                    coverage.silent.extend(garbled);
                    coverage.silent.extend(self.out_of_touch());
                    return Ok(coverage);
                }
            }
        }
    }

    async fn gather_hits(&self, inquiry: Inquiry<'_>) -> Result<SearchResponse, Refusal> {
        let request: SearchRequest = read_request(&inquiry.body)?;
        let (query, limit, patience) = request.validate()?;
        let (web, probe) = (&self.parts.web, Probe::for_reader(&query, inquiry.requester));
        let asked = web.route(|router, _| router.count_matching(&probe)).unwrap_or(1);
        let each = limit.min((HITS_IN_FLIGHT / asked.max(1)).max(LEAST_SHARE));
        let body = cbor::encode(&SearchRequest { limit: each, ..request });
        let (mut merge, mut judged) = (SearchMerge::new(limit), HashMap::new());
        let inquiry = Inquiry { patience, body, ..inquiry };
        let coverage = self.inquire(inquiry, Recipients::Matching(probe), |hub, page| {
            merge.add(hub, page, |log, held| {
                let superseding = || web.route(|router, _| router.superseding(log, held)).flatten();
                judged.entry((log, held)).or_insert_with(superseding).clone()
            });
        });
        let coverage = coverage.await?;
        let custom: Vec<_> = query.fields().into_iter().filter(|f| !is_standard_field(f)).collect();
        let known = (!custom.is_empty()).then(|| web.route(|router, _| router.fields())).flatten();
        let fields = known.filter(|known| custom.iter().any(|field| !known.contains(field)));
        Ok(SearchResponse { fields, ..merge.finish(coverage) })
    }

    async fn gather_history(&self, inquiry: Inquiry<'_>) -> Result<HistoryResponse, Refusal> {
        let request: HistoryRequest = read_request(&inquiry.body)?;
        let recipients = Recipients::Matching(Probe::key(publisher_key(&request.member)));
        let mut pages = HistoryMerge::new(request);
        let coverage = self.inquire(inquiry, recipients, |_, answer| pages.add(answer)).await?;
        Ok(pages.finish(coverage))
    }

    async fn gather_peers(&self, inquiry: Inquiry<'_>) -> Result<MemberList<SwarmPeer>, Refusal> {
        let PeersRequest { info_hash } = read_request(&inquiry.body)?;
        let recipients = Recipients::Matching(Probe::key(swarm_key(&info_hash)));
        let (mut peers, mut empty) = (BTreeMap::new(), Vec::new());
        let coverage = self.inquire(inquiry, recipients, |hub, answer: MemberList<SwarmPeer>| {
            empty.extend(answer.members.is_empty().then(|| hub.to_string()));
            let named = answer.members.into_iter().take(MAX_PEERS);
            for mut peer in named.filter(|peer| is_valid_member(&peer.name, &peer.address)) {
                let mut hubs = std::mem::take(&mut peer.hubs);
                hubs.retain(|name, address| is_valid_member(name, address));
                peers.entry(peer.name.clone()).or_insert(peer).add_hubs(hubs);
            }
        });
        let mut coverage = coverage.await?;
        // That a hub was worth asking would confirm a swarm that is not for the asker.
        coverage.answered.retain(|hub| !empty.contains(hub));
        coverage.skipped.extend(empty);
        let mut members: Vec<_> = peers.into_values().collect();
        members.shuffle(&mut rand::rng());
        // One seed comes first, so that the list is of use however many are still downloading.
        if let Some(seed) = members.iter().position(|peer| peer.seed) {
            members.swap(0, seed);
        }
        members.truncate(MAX_PEERS);
        Ok(MemberList { members, coverage })
    }

    async fn gather_survey(&self, inquiry: Inquiry<'_>) -> Result<MemberList<Attendee>, Refusal> {
        let (requester, mut survey) = (inquiry.requester, WhoMerge::default());
        let inquiry = Inquiry { body: cbor::encode(&WhoRequest { detail: true }), ..inquiry };
        let each = |hub: &Name, answer: MemberList<Attendee>| survey.add(hub, answer.members);
        let coverage = self.inquire(inquiry, Recipients::All, each).await?;
        let only_of = Some(&**requester).filter(|_| *requester != self.parts.web.me);
        Ok(MemberList { members: survey.finish(only_of), coverage })
    }

    async fn gather_participants(
        &self,
        inquiry: Inquiry<'_>,
    ) -> Result<MemberList<Participant>, Refusal> {
        let mut members = BTreeMap::new();
        let inquiry = Inquiry { body: Bytes::new(), ..inquiry };
        let coverage = self.inquire(inquiry, Recipients::All, |_, answer: MemberList<Participant>| {
            let named = answer.members.into_iter().take(MAX_PARTICIPANTS - members.len());
            let named = named.filter(|member| is_valid_member(&member.name, &member.address));
            members.extend(named.map(|member| ((member.role, member.name.clone()), member)));
        });
        let coverage = coverage.await?;
        Ok(MemberList { members: members.into_values().collect(), coverage })
    }
}
