//! The entry hub's part in a query: it asks the hubs that may match, and merges their responses.

use std::collections::BTreeMap;
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::InfoHash;
use axep_proto::Name;
use axep_proto::hub::{HistoryMerge, WhoMerge, publisher_key, swarm_key};
use axep_proto::messages::{
    Coverage, HistoryRequest, HistoryResponse, MAX_REQUEST_BYTES, MemberList, Participant,
    PeersRequest, Refusal, is_valid_member, read_request, reply,
};
use axep_proto::release::Release;
use axep_proto::routing::{Recipients, RoutedQuery};
use axep_proto::summary::Probe;
use axep_proto::survey::{MemberDetails, WhoRequest};
use axep_proto::tracker::SwarmPeer;
use bytes::Bytes;
use rand::seq::SliceRandom;
use serde::de::DeserializeOwned;

use super::Hub;
use super::responder::{INTERNAL_REQUESTER, MAX_PEERS};
use super::router::QueryEvent;

/// A hub that has just started delays queries at most this long, while it finds the other hubs.
const MAX_SETTLE_TIME: Duration = Duration::from_secs(3);

/// The most bytes of members in the response to WHO, which then still fits a payload.
const MAX_PARTICIPANT_BYTES: usize = 15 << 20;

/// A member's request, before its recipients are known.
pub(super) struct MemberRequest<'a> {
    pub function: Function,
    pub requester: &'a Name,
    pub body: Bytes,
    pub timeout: Duration,
}

impl Hub {
    /// Returns the response of the whole network to a request.
    pub(super) async fn gather(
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
        let incoming = MemberRequest {
            function,
            requester,
            body,
            timeout: self.parts.settings.request_timeout,
        };
        Ok(match function {
            Function::AX_QUERY => reply(self.gather_search(incoming).await),
            Function::HISTORY => reply(self.gather_history(incoming).await),
            Function::MAIL => reply(self.gather_mail(incoming).await),
            Function::PREVIEW => reply(self.gather_preview(incoming).await),
            Function::PEERS => reply(self.gather_peers(incoming).await),
            _ if WhoRequest::wants_detail(&incoming.body) => {
                reply(self.gather_details(incoming).await)
            }
            _ => reply(self.gather_participants(incoming).await),
        })
    }

    /// Waits until a hub that has just started has the summaries of all hubs that it knows of.
    pub(super) async fn wait_until_settled(&self) {
        let settled = || {
            let has_polled_webcaches = self.parts.topology.failing_webcaches.borrow().is_some();
            has_polled_webcaches
                && self.router.with(|router, _| {
                    let (_, current_summaries) = router.map().size();
                    current_summaries == router.map().hubs.len()
                })
        };
        while self.started.elapsed() < MAX_SETTLE_TIME && !settled() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// If this hub knows of no other, the configured hubs and WebCaches that it cannot reach. There
    /// may be a whole network behind those.
    fn unreachable_entry_points(&self) -> Vec<String> {
        if !self.router.with(|router, _| router.map().hubs.is_empty()) {
            return Vec::new();
        }
        let topology = &self.parts.topology;
        let mut addresses = topology.failing_webcaches.borrow().clone().unwrap_or_default();
        addresses.extend_from_slice(&self.parts.settings.pinned_hubs);
        topology.with_mesh(|mesh, _| addresses.retain(|address| !mesh.is_own(address)));
        addresses
    }

    /// The members of a swarm anywhere in the network.
    pub(super) async fn swarm_members(
        &self,
        info_hash: InfoHash,
    ) -> Result<Vec<SwarmPeer>, Refusal> {
        let function = Function::PEERS;
        let requester = &Name::from(INTERNAL_REQUESTER);
        let body = cbor::encode(&PeersRequest { info_hash });
        let timeout = self.parts.settings.request_timeout;
        Ok(self.gather_peers(MemberRequest { function, requester, body, timeout }).await?.members)
    }

    /// Sends the request, and passes each hub's response to `each` as it arrives.
    pub(super) async fn collect_responses<T: DeserializeOwned>(
        &self,
        MemberRequest { function, requester, body, timeout }: MemberRequest<'_>,
        recipients: Recipients,
        mut each: impl FnMut(&Name, T),
    ) -> Result<Coverage, Refusal> {
        let mut events = self.router.query(RoutedQuery {
            function,
            requester: requester.clone(),
            body,
            recipients,
            timeout,
        });
        let mut undecodable = Vec::new();
        loop {
            match events.recv().await.ok_or_else(|| Refusal::failed("the hub is stopping"))? {
                QueryEvent::Response { hub, body } => match cbor::decode(&body) {
                    Ok(response) => each(&hub, response),
                    Err(error) => {
                        tracing::warn!(member = %hub, %error, "cannot decode a hub's response");
                        undecodable.push(hub.to_string());
                    }
                },
                QueryEvent::Finished(mut coverage) => {
                    coverage.answered.retain(|hub| !undecodable.contains(hub));
                    coverage.silent.extend(undecodable);
                    coverage.silent.extend(self.unreachable_entry_points());
                    return Ok(coverage);
                }
            }
        }
    }

    async fn gather_history(
        &self,
        incoming: MemberRequest<'_>,
    ) -> Result<HistoryResponse, Refusal> {
        let request: HistoryRequest = read_request(&incoming.body)?;
        let holders = || Recipients::Matching(Probe::key(publisher_key(&request.member)));
        let recipients = request.hub.clone().map_or_else(holders, Recipients::One);
        let mut merge = HistoryMerge::new(request);
        let coverage = self
            .collect_responses(incoming, recipients, |hub, response| merge.add(hub, response))
            .await?;
        Ok(merge.finish(coverage))
    }

    async fn gather_peers(
        &self,
        incoming: MemberRequest<'_>,
    ) -> Result<MemberList<SwarmPeer>, Refusal> {
        let PeersRequest { info_hash } = read_request(&incoming.body)?;
        let recipients = Recipients::Matching(Probe::key(swarm_key(&info_hash)));
        let mut peers = BTreeMap::new();
        let mut empty = Vec::new();
        let coverage =
            self.collect_responses(incoming, recipients, |hub, response: MemberList<SwarmPeer>| {
                if response.members.is_empty() {
                    empty.push(hub.to_string());
                }
                let named = response.members.into_iter().take(MAX_PEERS);
                for mut peer in named.filter(|peer| is_valid_member(&peer.name, &peer.address)) {
                    let mut hubs = std::mem::take(&mut peer.hubs);
                    hubs.retain(|name, address| is_valid_member(name, address));
                    peers.entry(peer.name.clone()).or_insert(peer).add_hubs(hubs);
                }
            });
        let mut coverage = coverage.await?;
        // Listing such a hub as answered would reveal a swarm that the requester may not see.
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

    async fn gather_details(
        &self,
        incoming: MemberRequest<'_>,
    ) -> Result<MemberList<MemberDetails>, Refusal> {
        let requester = incoming.requester;
        let mut merge = WhoMerge::default();
        let incoming =
            MemberRequest { body: cbor::encode(&WhoRequest { detail: true }), ..incoming };
        let each =
            |hub: &Name, response: MemberList<MemberDetails>| merge.add(hub, response.members);
        let coverage = self.collect_responses(incoming, Recipients::All, each).await?;
        let only_of = (*requester != self.parts.name).then_some(&**requester);
        Ok(MemberList { members: merge.finish(only_of), coverage })
    }

    async fn gather_participants(
        &self,
        incoming: MemberRequest<'_>,
    ) -> Result<MemberList<Participant>, Refusal> {
        let mut members = BTreeMap::new();
        let mut room = MAX_PARTICIPANT_BYTES;
        let incoming = MemberRequest { body: Bytes::new(), ..incoming };
        let coverage = self.collect_responses(
            incoming,
            Recipients::All,
            |_, response: MemberList<Participant>| {
                for member in response.members {
                    let release = Release::stated(member.release.clone(), member.features.clone());
                    let member = member.running(release);
                    let size = cbor::encode(&member).len();
                    let key = (member.role, member.name.clone());
                    // An older hub does not say what its members run.
                    let is_known = members
                        .get(&key)
                        .is_some_and(|known: &Participant| known.release.is_some());
                    if is_valid_member(&member.name, &member.address) && !is_known && size <= room {
                        room -= size;
                        members.insert(key, member);
                    }
                }
            },
        );
        let coverage = coverage.await?;
        Ok(MemberList { members: members.into_values().collect(), coverage })
    }
}
