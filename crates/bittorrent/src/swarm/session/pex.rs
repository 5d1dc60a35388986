//! Peer exchange (BEP 11): among outsiders only, and only on a torrent known not to be private.

use std::collections::BTreeSet;
use std::mem;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Session;
use crate::swarm::LinkId;
use crate::swarm::peer::pex;
use crate::swarm::peer::wire::Message;

/// BEP 11 allows a message a minute, and clients hang up on more.
const INTERVAL: Duration = Duration::from_secs(61);
/// How soon to look again when there was nothing to tell.
const RECHECK: Duration = Duration::from_secs(1);
/// Addresses that wait for the caller to take them: ten times the peers that it has room for.
const MAX_DISCOVERED: usize = 512;

impl Session {
    fn is_public(&self) -> bool {
        self.metainfo().is_some_and(|metainfo| !metainfo.is_private())
    }

    pub(super) fn on_pex(&mut self, id: LinkId, payload: &[u8]) {
        let link = self.links.get(&id).filter(|link| link.pex_offered);
        let Some(sender) = link.and_then(|link| link.name.address()) else { return };
        let room = MAX_DISCOVERED.saturating_sub(self.discovered.len());
        let added = pex::added(payload).into_iter().filter(|&new| pex::is_for(sender.ip(), new));
        self.discovered.extend(added.take(room));
    }

    /// The addresses that peers have told of since the last call.
    pub fn take_discovered(&mut self) -> Vec<SocketAddr> {
        if self.is_public() { Vec::from_iter(mem::take(&mut self.discovered)) } else { Vec::new() }
    }

    /// Tells the outsiders whose turn it is which other outsiders have come and gone.
    pub(super) fn gossip(&mut self, now: Instant) {
        if !self.is_public() || !self.links.values().any(|link| link.is_due_pex(now)) {
            return;
        }
        let here: BTreeSet<_> = self.links.values().filter_map(|link| link.listens_at).collect();
        for link in self.links.values_mut().filter(|link| link.is_due_pex(now)) {
            let Some(peer) = link.name.address() else { continue };
            let news = (here.difference(&link.told).copied())
                .filter(|&new| Some(new) != link.listens_at && pex::is_for(peer.ip(), new));
            let added = Vec::from_iter(news.take(pex::MAX_CHANGES));
            let dropped =
                Vec::from_iter(link.told.difference(&here).take(pex::MAX_CHANGES).copied());
            link.next_pex = now + RECHECK;
            if !added.is_empty() || !dropped.is_empty() {
                link.next_pex = now + INTERVAL;
                link.told.retain(|address| !dropped.contains(address));
                link.told.extend(&added);
                link.send(Message::Extended(link.pex_id, &pex::encode(&added, &dropped)));
            }
        }
    }
}
