//! The exchange of a v2 torrent's piece layers (BEP 52), which are not in its info dictionary.
//!
//! Every answer carries its proof up to the file's root, so any peer can supply any part.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_core::object::Digest;

use super::Session;
use super::peer_state::MAX_QUEUED;
use crate::swarm::ConnectionId;
use crate::swarm::metainfo::{Metainfo, merkle};
use crate::swarm::peer::wire::{HashRequest, Message, ProtocolViolation};
use crate::swarm::strategy::pipeline::REQUEST_TIMEOUT;

/// BEP 52 advises against asking for more hashes at once.
const MAX_HASHES: usize = 512;
/// Requests that one peer has yet to answer.
const MAX_IN_FLIGHT: usize = 16;
/// Answers queued for a peer in one go, so that the outbox stays small.
const ANSWERS_AT_ONCE: usize = 8;
/// How long a peer that has not supplied a run is left alone.
const RETRY: Duration = Duration::from_secs(2);

/// A file's root, and the index of a run in its piece layer.
type Run = (Digest, u32);

/// The download of the missing piece layers.
pub(super) struct LayerFetch {
    piece_level: u32,
    layers: BTreeMap<Digest, Vec<Digest>>,
    unrequested: BTreeSet<Run>,
    requested: BTreeMap<Run, (ConnectionId, Instant)>,
}

impl LayerFetch {
    fn request(&self, (root, index): Run) -> HashRequest {
        let pieces = self.layers[&root].len();
        HashRequest {
            root,
            base_layer: self.piece_level,
            index,
            length: pieces.next_power_of_two().min(MAX_HASHES) as u32,
            proof_layers: merkle::height(pieces as u64) - 1,
        }
    }

    /// Stores an answer, and returns whether it leads to its root.
    fn store(&mut self, request: HashRequest, hashes: &[u8]) -> bool {
        let hashes = Vec::from_iter(hashes.as_chunks().0.iter().copied().map(Digest));
        let index = request.index as usize;
        let uncles = (request.proof_layers + 1 - request.length.ilog2()) as usize;
        let Some((run, proof)) = hashes.split_at_checked(request.length as usize) else {
            return false;
        };
        let is_proven =
            proof.len() == uncles && merkle::proven_root(run, index, proof) == request.root;
        if let Some(layer) = self.layers.get_mut(&request.root).filter(|_| is_proven) {
            layer[index..].iter_mut().zip(run).for_each(|(node, hash)| *node = *hash);
        }
        is_proven
    }
}

impl Session {
    /// Starts to fetch the layers that `metainfo` lacks. [`Self::take_layers`] gives them.
    pub fn begin_layer_fetch(&mut self, metainfo: &Metainfo, now: Instant) {
        let missing = metainfo.missing_layers();
        let runs = missing.iter().flat_map(|(root, pieces)| {
            (0..*pieces as u32).step_by(MAX_HASHES).map(|index| (*root, index))
        });
        self.layer_fetch = Some(Box::new(LayerFetch {
            piece_level: merkle::piece_level(metainfo.piece_length()),
            unrequested: runs.collect(),
            layers: missing.iter().map(|(root, pieces)| (*root, vec![*root; *pieces])).collect(),
            requested: BTreeMap::new(),
        }));
        self.metadata_fetch = super::metadata::MetadataFetch::Hashing;
        self.fetch_layers(now);
    }

    pub(super) fn has_all_layers(&self) -> bool {
        let fetch = self.layer_fetch.as_ref();
        fetch.is_some_and(|fetch| fetch.unrequested.is_empty() && fetch.requested.is_empty())
    }

    /// The layers, once all have arrived.
    pub fn take_layers(&mut self) -> Option<BTreeMap<Digest, Vec<Digest>>> {
        let is_complete = self.has_all_layers();
        self.layer_fetch.take_if(|_| is_complete).map(|fetch| fetch.layers)
    }

    /// Withdraws the overdue requests, and spreads the missing runs over the peers.
    pub(super) fn fetch_layers(&mut self, now: Instant) {
        let Some(fetch) = &mut self.layer_fetch else { return };
        fetch.requested.retain(|run, (id, sent)| {
            match self.peers.get_mut(id) {
                Some(_) if now - *sent < REQUEST_TIMEOUT => return true,
                Some(peer) => peer.metadata_failed_at = Some(now),
                None => {}
            }
            fetch.unrequested.insert(*run);
            false
        });
        // Those that have never failed choose first.
        let mut peers = Vec::from_iter(&mut self.peers);
        peers.retain(|(_, peer)| peer.metadata_failed_at.is_none_or(|at| now - at >= RETRY));
        peers.sort_by_key(|(_, peer)| peer.metadata_failed_at);
        for (&id, peer) in peers {
            for _ in fetch.requested.values().filter(|(of, _)| *of == id).count()..MAX_IN_FLIGHT {
                let Some(run) = fetch.unrequested.pop_first() else { return };
                peer.send(Message::HashRequest(fetch.request(run)));
                fetch.requested.insert(run, (id, now));
            }
        }
    }

    /// Handles an answer, which has no `hashes` if the request is rejected.
    pub(super) fn on_hashes(
        &mut self,
        id: ConnectionId,
        request: HashRequest,
        hashes: Option<&[u8]>,
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        let run = (request.root, request.index);
        let (Some(fetch), Some(peer)) = (&mut self.layer_fetch, self.peers.get_mut(&id)) else {
            return Ok(());
        };
        if fetch.requested.get(&run).is_none_or(|(of, _)| *of != id) {
            return Ok(());
        }
        match hashes {
            Some(hashes) if fetch.store(fetch.request(run), hashes) => {}
            Some(_) => return Err(ProtocolViolation("sent hashes that do not match their file")),
            None => {
                peer.metadata_failed_at = Some(now);
                fetch.unrequested.insert(run);
            }
        }
        fetch.requested.remove(&run);
        self.fetch_layers(now);
        Ok(())
    }

    pub(super) fn on_hash_request(&mut self, id: ConnectionId, request: HashRequest) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if peer.hash_requests.len() < MAX_QUEUED {
            peer.hash_requests.push_back(request);
            peer.wake();
        } else {
            peer.send(Message::HashReject(request));
        }
    }

    /// Queues answers to some of a peer's requests. Only the piece layer is served, because the hashes
    /// of blocks are not kept.
    pub(super) fn answer_hash_requests(&mut self, id: ConnectionId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let answer = |request: HashRequest| {
            let metainfo = &self.selection.as_ref()?.metainfo;
            let tree = metainfo.piece_layers()?.get(&request.root)?;
            let start = request.index as usize;
            let length = request.length as usize;
            let is_served = request.base_layer == merkle::piece_level(metainfo.piece_length())
                && length <= MAX_HASHES;
            let hashes =
                tree.prove(start..start + length.min(MAX_HASHES), request.proof_layers as usize)?;
            is_served.then(|| Vec::from_iter(hashes.iter().flat_map(|hash| hash.0)))
        };
        for _ in 0..ANSWERS_AT_ONCE {
            let Some(request) = peer.hash_requests.pop_front() else { break };
            match answer(request) {
                Some(hashes) => peer.send(Message::Hashes(request, &hashes)),
                None => peer.send(Message::HashReject(request)),
            }
        }
    }
}
