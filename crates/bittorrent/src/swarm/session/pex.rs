//! Peer exchange (BEP 11). It runs only among anonymous peers, and only once the torrent is known
//! to be public.

use std::collections::BTreeSet;
use std::mem;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Session;
use crate::swarm::ConnectionId;
use crate::swarm::peer::pex;
use crate::swarm::peer::wire::Message;

/// BEP 11 allows a message a minute, and clients disconnect on more.
const INTERVAL: Duration = Duration::from_secs(61);
/// How soon to check again when there were no changes to send.
const RECHECK: Duration = Duration::from_secs(1);
/// The most addresses that wait for the caller to take them: ten times the peers that a torrent has
/// room for.
const MAX_DISCOVERED: usize = 512;

impl Session {
    fn is_public(&self) -> bool {
        self.metainfo().is_some_and(|metainfo| !metainfo.is_private())
    }

    pub(super) fn on_pex(&mut self, id: ConnectionId, payload: &[u8]) {
        let peer = self.peers.get(&id).filter(|peer| peer.pex_offered);
        let Some(sender) = peer.and_then(|peer| peer.remote.address()) else { return };
        let room = MAX_DISCOVERED.saturating_sub(self.discovered.len());
        let added =
            pex::added(payload).into_iter().filter(|&new| pex::is_shareable_with(sender.ip(), new));
        self.discovered.extend(added.take(room));
    }

    /// The addresses that peers have sent since the last call.
    pub fn take_discovered(&mut self) -> Vec<SocketAddr> {
        if self.is_public() { Vec::from_iter(mem::take(&mut self.discovered)) } else { Vec::new() }
    }

    /// Sends each anonymous peer that is due a message the addresses that have connected and
    /// disconnected.
    pub(super) fn send_pex(&mut self, now: Instant) {
        if !self.is_public() || !self.peers.values().any(|peer| peer.is_pex_due(now)) {
            return;
        }
        let connected: BTreeSet<_> =
            self.peers.values().filter_map(|peer| peer.listens_at).collect();
        for peer in self.peers.values_mut().filter(|peer| peer.is_pex_due(now)) {
            let Some(recipient) = peer.remote.address() else { continue };
            let unsent = (connected.difference(&peer.pex_sent).copied()).filter(|&new| {
                Some(new) != peer.listens_at && pex::is_shareable_with(recipient.ip(), new)
            });
            let added = Vec::from_iter(unsent.take(pex::MAX_CHANGES));
            let dropped = Vec::from_iter(
                peer.pex_sent.difference(&connected).take(pex::MAX_CHANGES).copied(),
            );
            peer.next_pex = now + RECHECK;
            if !added.is_empty() || !dropped.is_empty() {
                peer.next_pex = now + INTERVAL;
                peer.pex_sent.retain(|address| !dropped.contains(address));
                peer.pex_sent.extend(&added);
                peer.send(Message::Extended(peer.pex_id, &pex::encode(&added, &dropped)));
            }
        }
    }
}
