//! Adding and removing peers: connection limits, duplicate connections and bans.

use std::time::Instant;

use axep_webcache::busiest_source;

use super::{DisconnectReason, PeerState, Session, TorrentPhase};
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::{ConnectionId, RemoteRef};

/// The limit on peers per torrent. Each costs up to half a MiB in buffers.
const MAX_PEERS: usize = 64;
/// The limit on anonymous peers per torrent, so that they cannot lock authenticated peers out.
const MAX_ANONYMOUS_PEERS: usize = 50;
/// An IPv6 network has practically unlimited addresses. Beyond this many bans, each new one lifts
/// the ban of another address.
const MAX_BANS: usize = 4096;

impl Session {
    /// Whether any peer is connected.
    pub fn has_peers(&self) -> bool {
        !self.peers.is_empty()
    }

    /// Whether a peer is connected, or about to be. An anonymous peer that connected to us is also
    /// known by the address at which it listens.
    pub fn is_connected(&self, remote: &RemoteIdentity) -> bool {
        let listens =
            |peer: &PeerState| peer.listens_at.is_some_and(|at| Some(at) == remote.address());
        self.dialling.contains(remote)
            || self.peers.values().any(|peer| *peer.remote == *remote || listens(peer))
    }

    /// Whether a peer or web seed is banned for sending corrupt data.
    pub fn is_banned(&self, remote: &RemoteIdentity) -> bool {
        self.banned.contains(&remote.ban_key())
    }

    /// Returns whether to use a stream that we dialled. If so, [`Self::end_dial`] must follow.
    pub fn begin_dial(&mut self, remote: &RemoteRef) -> bool {
        !(self.paused || self.is_connected(remote) || self.is_banned(remote))
            && self.dialling.insert(remote.clone())
    }

    /// The handshake on a stream that we dialled is over.
    pub fn end_dial(&mut self, remote: &RemoteRef) {
        self.dialling.remove(remote);
    }

    /// An id that no connection or web seed of this torrent has had.
    pub fn new_id(&mut self) -> ConnectionId {
        self.next_id += 1;
        ConnectionId(self.next_id)
    }

    /// Adds a peer after its handshake, or returns why it is rejected.
    pub fn attach(
        &mut self,
        mut peer: PeerState,
        now: Instant,
    ) -> Result<ConnectionId, DisconnectReason> {
        if self.paused {
            return Err(DisconnectReason::Paused);
        }
        if matches!(self.phase, TorrentPhase::Failed(_)) {
            return Err(DisconnectReason::Stopped);
        }
        if self.is_banned(&peer.remote) {
            return Err(DisconnectReason::Banned);
        }
        if let Some((&id, old)) = self.peers.iter_mut().find(|(_, old)| peer.is_duplicate_of(old)) {
            if !peer.supersedes(old) {
                old.learn_address(&peer);
                return Err(DisconnectReason::Duplicate);
            }
            peer.learn_address(old);
            self.detach(id, DisconnectReason::Duplicate, now);
        }
        let anonymous = self.peers.values().filter(|peer| peer.is_anonymous()).count();
        if self.peers.len() >= MAX_PEERS || peer.is_anonymous() && anonymous >= MAX_ANONYMOUS_PEERS
        {
            let evicted = self.eviction_candidate(&peer).ok_or(DisconnectReason::PeerLimit)?;
            self.detach(evicted, DisconnectReason::Evicted, now);
        }
        // Anonymous peers are not logged, because they could flush everything else out of the log.
        if !peer.is_anonymous() {
            self.log.record(format!("{} connected", peer.remote));
        }
        let id = self.new_id();
        self.send_initial_messages(id, &mut peer, now);
        self.peers.insert(id, peer);
        Ok(id)
    }

    /// The oldest connection from the busiest anonymous source, unless evicting it would leave that
    /// source with fewer connections than the source of `new`.
    fn eviction_candidate(&self, new: &PeerState) -> Option<ConnectionId> {
        let source =
            |peer: &PeerState| peer.remote.address().map(|at| axep_webcache::source(at.ip()));
        let anonymous: Vec<_> =
            self.peers.iter().filter_map(|(id, peer)| Some((*id, source(peer)?))).collect();
        let (oldest, most) = busiest_source(anonymous.iter().map(|(_, source)| source))?;
        let own = anonymous.iter().filter(|(_, other)| Some(*other) == source(new)).count();
        (most > own + 1).then(|| anonymous[oldest].0)
    }

    /// Drops a peer, if it is still here, and returns its slot and its requests to others.
    pub fn detach(&mut self, id: ConnectionId, reason: DisconnectReason, now: Instant) {
        let Some(mut peer) = self.peers.remove(&id) else { return };
        if peer.uploaded > 0
            && let Some(layout) = self.layout()
        {
            peer.report_served(layout.pieces());
        }
        peer.disconnect(reason);
        if !peer.is_anonymous() {
            self.log.record(format!("{} left", peer.remote));
        }
        if let Some(picker) = &mut self.picker {
            picker.count_peer(&peer.advertised, -1);
            for block in peer.pipeline.withdraw_all() {
                picker.release(id, block);
            }
        }
        if self.peers.is_empty() {
            self.super_seeder = None;
        }
        if let Some(super_seeder) = &mut self.super_seeder {
            super_seeder.leave(id);
        }
        let decisions = self.choker.leave(id, now);
        self.apply_choking(decisions);
        self.fetch_metadata(now);
        self.request_from_all(now);
    }

    pub(super) fn detach_if(
        &mut self,
        reason: DisconnectReason,
        now: Instant,
        unwanted: impl Fn(&PeerState) -> bool,
    ) {
        let ids = self.peers.iter().filter(|(_, peer)| unwanted(peer)).map(|(id, _)| *id);
        for id in ids.collect::<Vec<_>>() {
            self.detach(id, reason, now);
        }
    }

    pub(super) fn ban(&mut self, remote: &RemoteRef, reason: &str, now: Instant) {
        let culprit = remote.ban_key();
        if self.banned.len() >= MAX_BANS {
            self.banned.extract_if(.., |banned| banned.address().is_some()).next();
        }
        if self.banned.insert(culprit.clone()) {
            tracing::warn!(
                peer = remote.log_address(),
                member = remote.log_name(),
                web_seed = remote.log_site(),
                reason,
                "banned from the transfer"
            );
            self.log.record(format!("banned {remote} for sending wrong data"));
        }
        if let Some(picker) = &mut self.picker {
            picker.discard(remote);
        }
        self.web_seeds.remove(remote);
        self.detach_if(DisconnectReason::Banned, now, |peer| peer.remote.ban_key() == culprit);
    }
}
