//! The entry hub's part: putting a question to the hubs that may know, and merging what they say.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{InfoHash, is_standard_field};
use axep_proto::Name;
use axep_proto::history::Pages;
use axep_proto::merge::Merge;
use axep_proto::messages::{
    Coverage, HistoryAnswer, HistoryRequest, MAX_QUESTION_BYTES, Participant, PeersRequest,
    Refusal, Roster, SearchAnswer, SearchRequest, could_be, read_request, reply,
};
use axep_proto::routing::Audience;
use axep_proto::summary::Probe;
use axep_proto::survey::{Attendee, Survey, WhoRequest};
use axep_proto::tracker::SwarmPeer;
use bytes::Bytes;
use rand::seq::SliceRandom;
use serde::de::DeserializeOwned;

use super::answering::{MAX_PEERS, UPKEEP};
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
    asker: &'a Name,
    body: Bytes,
    patience: Duration,
}

impl Hub {
    /// The payload that answers a question on behalf of the whole network.
    pub async fn gather(
        &self,
        function: Function,
        asker: &Name,
        body: Bytes,
    ) -> Result<Bytes, Refusal> {
        if body.len() > MAX_QUESTION_BYTES {
            return Err(Refusal::invalid(format!(
                "a request has at most {MAX_QUESTION_BYTES} bytes"
            )));
        }
        self.settle_down().await;
        let inquiry =
            Inquiry { function, asker, body, patience: self.parts.settings.request_timeout };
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

    pub(super) async fn settle_down(&self) {
        let web = &self.parts.web;
        let settled = || {
            let all_heard =
                web.route(|router, _| router.map().census().1 == router.map().hubs.len());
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
        let (function, asker) = (Function::PEERS, &Name::from(UPKEEP));
        let (body, patience) =
            (cbor::encode(&PeersRequest { info_hash }), self.parts.settings.request_timeout);
        Ok(self.gather_peers(Inquiry { function, asker, body, patience }).await?.members)
    }

    /// Asks, and hands each hub's answer to `each` as it comes.
    async fn inquire<T: DeserializeOwned>(
        &self,
        Inquiry { function, asker, body, patience }: Inquiry<'_>,
        audience: Audience,
        mut each: impl FnMut(&Name, T),
    ) -> Result<Coverage, Refusal> {
        let mut gathered = self.parts.web.ask((function, asker.clone(), body), &audience, patience);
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

    async fn gather_hits(&self, inquiry: Inquiry<'_>) -> Result<SearchAnswer, Refusal> {
        let request: SearchRequest = read_request(&inquiry.body)?;
        let (query, limit, patience) = request.bounded()?;
        let (web, probe) = (&self.parts.web, Probe::for_reader(&query, inquiry.asker));
        let asked = web.route(|router, _| router.count_matching(&probe)).unwrap_or(1);
        let each = limit.min((HITS_IN_FLIGHT / asked.max(1)).max(LEAST_SHARE));
        let body = cbor::encode(&SearchRequest { limit: each, ..request });
        let (mut merge, mut judged) = (Merge::new(limit), HashMap::new());
        let inquiry = Inquiry { patience, body, ..inquiry };
        let coverage = self.inquire(inquiry, Audience::Matching(probe), |hub, page| {
            merge.add(hub, page, |log, held| {
                let superseding = || web.route(|router, _| router.superseding(log, held)).flatten();
                judged.entry((log, held)).or_insert_with(superseding).clone()
            });
        });
        let coverage = coverage.await?;
        let custom: Vec<_> = query.fields().into_iter().filter(|f| !is_standard_field(f)).collect();
        let known = (!custom.is_empty()).then(|| web.route(|router, _| router.fields())).flatten();
        let fields = known.filter(|known| custom.iter().any(|field| !known.contains(field)));
        Ok(SearchAnswer { fields, ..merge.finish(coverage) })
    }

    async fn gather_history(&self, inquiry: Inquiry<'_>) -> Result<HistoryAnswer, Refusal> {
        let request: HistoryRequest = read_request(&inquiry.body)?;
        let audience = Audience::Matching(Probe::key(publisher_key(&request.member)));
        let mut pages = Pages::new(request);
        let coverage = self.inquire(inquiry, audience, |_, answer| pages.add(answer)).await?;
        Ok(pages.finish(coverage))
    }

    async fn gather_peers(&self, inquiry: Inquiry<'_>) -> Result<Roster<SwarmPeer>, Refusal> {
        let PeersRequest { info_hash } = read_request(&inquiry.body)?;
        let audience = Audience::Matching(Probe::key(swarm_key(&info_hash)));
        let (mut peers, mut empty) = (BTreeMap::new(), Vec::new());
        let coverage = self.inquire(inquiry, audience, |hub, answer: Roster<SwarmPeer>| {
            empty.extend(answer.members.is_empty().then(|| hub.to_string()));
            let named = answer.members.into_iter().take(MAX_PEERS);
            for mut peer in named.filter(|peer| could_be(&peer.name, &peer.address)) {
                let mut hubs = std::mem::take(&mut peer.hubs);
                hubs.retain(|name, address| could_be(name, address));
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
        Ok(Roster { members, coverage })
    }

    async fn gather_survey(&self, inquiry: Inquiry<'_>) -> Result<Roster<Attendee>, Refusal> {
        let (asker, mut survey) = (inquiry.asker, Survey::default());
        let inquiry = Inquiry { body: cbor::encode(&WhoRequest { detail: true }), ..inquiry };
        let each = |hub: &Name, answer: Roster<Attendee>| survey.add(hub, answer.members);
        let coverage = self.inquire(inquiry, Audience::All, each).await?;
        let only_of = Some(&**asker).filter(|_| *asker != self.parts.web.me);
        Ok(Roster { members: survey.finish(only_of), coverage })
    }

    async fn gather_participants(
        &self,
        inquiry: Inquiry<'_>,
    ) -> Result<Roster<Participant>, Refusal> {
        let mut members = BTreeMap::new();
        let inquiry = Inquiry { body: Bytes::new(), ..inquiry };
        let coverage = self.inquire(inquiry, Audience::All, |_, answer: Roster<Participant>| {
            let named = answer.members.into_iter().take(MAX_PARTICIPANTS - members.len());
            let named = named.filter(|member| could_be(&member.name, &member.address));
            members.extend(named.map(|member| ((member.role, member.name.clone()), member)));
        });
        let coverage = coverage.await?;
        Ok(Roster { members: members.into_values().collect(), coverage })
    }
}
