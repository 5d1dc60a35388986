//! The caller's part: it dials a member directly, asks for a reverse connection, or uses a relay.

use std::time::{Duration, Instant};

use axep_certs::Member;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::tasks::lock;
use axep_net::link::{LinkError, MemberStream, Rendezvous, Transport, port_of, with_fallback};
use axep_proto::messages::{CallRequest, RelayRequest};
use axep_proto::tracker::{MAX_HUBS_OF_PEER, SwarmPeer};
use bytes::Bytes;
use rand::seq::SliceRandom;

use super::DIAL_TIMEOUT;
use crate::overlay::{Overlay, OverlayError, read_reply};

/// NAT drops connections silently, so each route gets only a head start over the next.
const DIRECT_HEAD_START: Duration = Duration::from_secs(1);
const CALL_HEAD_START: Duration = Duration::from_secs(2);

/// For this long, the route that last worked for a member does not wait for the cheaper ones.
const ROUTE_CACHE_TIME: Duration = Duration::from_secs(600);

/// How a member is reached, with the cheapest route first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PeerRoute {
    Quic,
    Direct,
    Reverse,
    Relayed,
}

/// A stream by way of the hubs, or why there is none. The error is `None` if there was nothing to
/// try.
type IndirectResult = Result<((Member, MemberStream), PeerRoute), Option<OverlayError>>;

impl Overlay {
    /// Opens a stream to a member of a swarm, by the first route that works. `wants_relay` is asked
    /// before a relay is used, since that costs the hub bandwidth.
    pub async fn connect_to_peer(
        &self,
        peer: &SwarmPeer,
        wants_relay: impl FnOnce() -> bool,
    ) -> Result<(Member, MemberStream), String> {
        let SwarmPeer { name, address, .. } = peer;
        let known = lock(&self.nat.routes).get(name).copied();
        let known = known
            .filter(|(_, at)| at.elapsed() < ROUTE_CACHE_TIME)
            .map_or(PeerRoute::Direct, |k| k.0);
        let head_start = |route, time| if known > route { Duration::ZERO } else { time };
        let hubs = self.hubs_of(peer);
        let direct = async {
            let from = self.settings.quic_from;
            let ((member, stream), over) = self.quic.swarms.dial(&self.tcp, address, from).await?;
            let route = if over == Transport::Quic { PeerRoute::Quic } else { PeerRoute::Direct };
            check_peer(name, &member.name).map(|()| ((member, stream), route))
        };
        let relayed =
            async { if wants_relay() { self.through_relay(name, &hubs).await } else { Err(None) } };
        let reverse_connection = self.reverse_connection(name, &hubs);
        let indirect = with_fallback(
            reverse_connection,
            head_start(PeerRoute::Reverse, CALL_HEAD_START),
            relayed,
        );
        match with_fallback(direct, head_start(PeerRoute::Direct, DIRECT_HEAD_START), indirect)
            .await
        {
            Ok((stream, route)) => {
                if route != known {
                    lock(&self.nat.routes).insert(name.clone(), (route, Instant::now()));
                    match route {
                        PeerRoute::Quic => {
                            tracing::info!(member = %name, "{name} is far, so QUIC is used")
                        }
                        PeerRoute::Direct if known == PeerRoute::Quic => {
                            tracing::info!(member = %name, "{name} is reached over TCP")
                        }
                        PeerRoute::Direct => {
                            tracing::info!(member = %name, "{name} can be dialled again")
                        }
                        PeerRoute::Reverse => {
                            tracing::info!(member = %name, "{name} has connected back")
                        }
                        PeerRoute::Relayed => {
                            tracing::info!(member = %name, "{name} is reached through a relay")
                        }
                    }
                }
                Ok(stream)
            }
            Err((direct, (call, relay))) => {
                let indirect =
                    relay.or(call).map(|error| format!("; and through its hub, {error}"));
                let indirect = indirect.unwrap_or_default();
                Err(format!("cannot reach {name} at {address}: {direct}{indirect}"))
            }
        }
    }

    /// The hubs of `peer`, with this hub first and the rest in random order. A linked hub is
    /// dialled at the address that this node knows.
    fn hubs_of(&self, peer: &SwarmPeer) -> Vec<(String, String)> {
        let linked = self.hubs();
        let known = |(name, address): (&String, &String)| {
            let linked = linked.iter().find(|(linked, _)| linked == name).cloned();
            linked.unwrap_or_else(|| (name.clone(), address.clone()))
        };
        let mut hubs: Vec<_> = peer.hubs.iter().take(MAX_HUBS_OF_PEER).map(known).collect();
        hubs.shuffle(&mut rand::rng());
        hubs.sort_by_key(|(name, _)| **name != *self.name);
        hubs
    }

    async fn reverse_connection(&self, member: &str, hubs: &[(String, String)]) -> IndirectResult {
        let mut failure = None;
        for (hub, address) in hubs {
            let stream = match (self.links.link_to(member), port_of(&self.settings.address)) {
                (Some(link), _) if **hub == *self.name => {
                    self.request_reverse_connection(&link, hub).await
                }
                // Through a proxy, the hub would look for this node on the proxy's machine.
                (_, Some(port)) if **hub != *self.name && !self.tcp.is_proxied(address) => {
                    self.call(member, port, hub, address).await
                }
                _ => continue,
            };
            match stream {
                Ok(stream) => return Ok((stream, PeerRoute::Reverse)),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure)
    }

    async fn call(
        &self,
        member: &str,
        port: u16,
        hub: &str,
        address: &str,
    ) -> Result<(Member, MemberStream), OverlayError> {
        let ticket = self.nat.tickets.issue(member);
        let call = CallRequest { member: member.to_owned(), port, ticket: ticket.number() };
        self.request_at_rendezvous(hub, address, Function::CALL, cbor::encode(&call)).await?;
        ticket.redeemed().await.map_err(OverlayError::link(member))
    }

    async fn through_relay(&self, member: &str, hubs: &[(String, String)]) -> IndirectResult {
        let mut failure = None;
        for (hub, address) in hubs.iter().filter(|(hub, _)| **hub != *self.name) {
            match self.relay(member, hub, address).await {
                Ok(stream) => return Ok((stream, PeerRoute::Relayed)),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure)
    }

    async fn relay(
        &self,
        member: &str,
        hub: &str,
        address: &str,
    ) -> Result<(Member, MemberStream), OverlayError> {
        let request = cbor::encode(&RelayRequest { member: member.to_owned() });
        let meeting = self.request_at_rendezvous(hub, address, Function::RELAY, request).await?;
        let inner = self.tcp.dial_relayed(meeting.stream).await;
        let inner = inner
            .and_then(|(found, stream)| check_peer(member, &found.name).map(|()| (found, stream)));
        inner.map_err(OverlayError::link(member))
    }

    /// Opens a rendezvous with a hub, and returns it once the hub has granted `request`.
    async fn request_at_rendezvous(
        &self,
        hub: &str,
        address: &str,
        function: Function,
        request: Bytes,
    ) -> Result<Rendezvous, OverlayError> {
        let asked = async {
            let mut meeting = self.tcp.dial_rendezvous(address).await?;
            check_peer(hub, &meeting.member.name)?;
            Ok((meeting.request(function, request, DIAL_TIMEOUT * 2).await?, meeting))
        };
        let (answer, meeting) = asked.await.map_err(OverlayError::link(hub))?;
        read_reply(hub, &answer).map(|()| meeting)
    }
}

/// Behind one NAT, the address of one member may lead to another.
fn check_peer(wanted: &str, found: &str) -> Result<(), LinkError> {
    (wanted == found)
        .then_some(())
        .ok_or_else(|| LinkError::Closed(format!("{found} answers there")))
}
