//! The metadata exchange (BEP 9), which downloads the info dictionary from peers and serves it to
//! them.
//!
//! It is downloaded from one peer at a time, so that it is clear whom to ban for a wrong one.

use std::mem;
use std::time::{Duration, Instant};

use super::peer_state::MAX_QUEUED;
use super::{DisconnectReason, Session, TorrentPhase};
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::peer::extension::{METADATA_PART_BYTES, MetadataMessage};
use crate::swarm::peer::wire::ProtocolViolation;
use crate::swarm::strategy::pipeline::REQUEST_TIMEOUT;
use crate::swarm::{ConnectionId, RemoteRef};

/// How long to wait before asking a peer again that did not supply the metainfo.
const RETRY: Duration = Duration::from_secs(2);
/// Parts queued for a peer in one go, so that the outbox stays small.
const PARTS_AT_ONCE: usize = 8;
/// Parts asked for and not yet received. Transmission rejects what goes beyond 64.
const MAX_PARTS_IN_FLIGHT: u32 = 32;

/// The state of the download of the info dictionary.
pub(super) enum MetadataFetch {
    Idle,
    Requesting { from: ConnectionId, bytes: Vec<u8>, parts: Bitfield, last_received: Instant },
    Arrived(RemoteRef, Vec<u8>),
    Hashing,
}

impl Session {
    /// Asks a peer for the metainfo, if we lack it and nobody is about to deliver.
    pub(super) fn fetch_metadata(&mut self, now: Instant) {
        match self.metadata_fetch {
            MetadataFetch::Idle if self.phase == TorrentPhase::Metainfo => {}
            MetadataFetch::Requesting { from, last_received, .. } => {
                match self.peers.get_mut(&from) {
                    Some(_) if now - last_received < REQUEST_TIMEOUT => return,
                    Some(peer) => {
                        tracing::debug!(
                            peer = peer.remote.log_address(),
                            member = peer.remote.log_name(),
                            "metadata request timed out"
                        );
                        peer.metadata_failed_at = Some(now);
                    }
                    None => {}
                }
            }
            _ => return,
        }
        self.metadata_fetch = MetadataFetch::Idle;
        let source = (self.peers.iter_mut())
            .filter(|(_, peer)| peer.metadata_failed_at.is_none_or(|at| now - at >= RETRY))
            .filter_map(|(id, peer)| Some((*id, peer.offered_metadata_size()?, peer)))
            .min_by_key(|(_, _, peer)| peer.metadata_failed_at);
        if let Some((from, size, peer)) = source {
            for part in 0..MAX_PARTS_IN_FLIGHT.min(size.div_ceil(METADATA_PART_BYTES) as u32) {
                peer.send_metadata_message(MetadataMessage::Request(part));
            }
            let bytes = vec![0; size];
            let parts = Bitfield::default();
            self.metadata_fetch =
                MetadataFetch::Requesting { from, bytes, parts, last_received: now };
        }
    }

    pub(super) fn on_metadata_message(
        &mut self,
        id: ConnectionId,
        message: MetadataMessage<'_>,
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        match (message, &mut self.metadata_fetch) {
            (MetadataMessage::Request(part), _) if peer.metadata_requests.len() < MAX_QUEUED => {
                peer.metadata_requests.push_back(part);
                peer.wake();
            }
            (MetadataMessage::Request(part), _) => {
                peer.send_metadata_message(MetadataMessage::Reject(part))
            }
            (MetadataMessage::Reject(_), MetadataFetch::Requesting { from, .. }) if *from == id => {
                peer.metadata_failed_at = Some(now);
                self.metadata_fetch = MetadataFetch::Idle;
                self.fetch_metadata(now);
            }
            (
                MetadataMessage::Data { part, bytes: data, .. },
                MetadataFetch::Requesting { from, bytes, parts, last_received },
            ) if *from == id => {
                (bytes.chunks_mut(METADATA_PART_BYTES).nth(part as usize))
                    .filter(|place| place.len() == data.len())
                    .ok_or(ProtocolViolation("sent a part of the metainfo that does not fit"))?
                    .copy_from_slice(data);
                if parts.insert(part) {
                    *last_received = now;
                    let next = parts.count() + MAX_PARTS_IN_FLIGHT - 1;
                    if (next as usize) < bytes.len().div_ceil(METADATA_PART_BYTES) {
                        peer.send_metadata_message(MetadataMessage::Request(next));
                    }
                }
                if parts.count() as usize == bytes.len().div_ceil(METADATA_PART_BYTES) {
                    self.metadata_fetch =
                        MetadataFetch::Arrived(peer.remote.clone(), mem::take(bytes));
                }
            }
            // This is a late answer from a peer that we have given up on.
            _ => {}
        }
        Ok(())
    }

    /// Queues answers to some of a peer's requests for the metainfo.
    pub(super) fn answer_metadata_requests(&mut self, id: ConnectionId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let info =
            self.selection.as_ref().map_or(&[][..], |selection| selection.metainfo.info_bytes());
        for _ in 0..PARTS_AT_ONCE {
            let Some(part) = peer.metadata_requests.pop_front() else { break };
            peer.send_metadata_message(match info.chunks(METADATA_PART_BYTES).nth(part as usize) {
                Some(bytes) => MetadataMessage::Data { part, total: info.len(), bytes },
                None => MetadataMessage::Reject(part),
            });
        }
    }

    /// An info dictionary that has arrived, with its sender. [`Self::accept_metadata`] or
    /// [`Self::reject_metadata`] must follow.
    pub fn take_metadata(&mut self) -> Option<(RemoteRef, Vec<u8>)> {
        let MetadataFetch::Arrived(sender, bytes) = &mut self.metadata_fetch else { return None };
        let arrived = (sender.clone(), mem::take(bytes));
        self.metadata_fetch = MetadataFetch::Hashing;
        Some(arrived)
    }

    /// Bans `sender` for a dictionary with the wrong hash, and asks another peer.
    pub fn reject_metadata(&mut self, sender: &RemoteRef, now: Instant) {
        self.ban(sender, "it sent metainfo with the wrong hash", now);
        self.metadata_fetch = MetadataFetch::Idle;
        self.fetch_metadata(now);
    }

    /// Sets the metainfo, and advertises it to the peers that lack it.
    pub fn accept_metadata(&mut self, selection: FileSelection, now: Instant) {
        if self.phase != TorrentPhase::Metainfo {
            return;
        }
        self.phase = TorrentPhase::Checking;
        self.metadata_fetch = MetadataFetch::Idle;
        let metainfo = &selection.metainfo;
        self.detach_if(DisconnectReason::InvalidBitfield, now, |peer| {
            !peer.advertised.fits(metainfo.layout().pieces())
        });
        for peer in self.peers.values_mut() {
            if peer.offered_metadata_size().is_none() || peer.pex_offered && metainfo.is_private() {
                peer.send_extension_handshake(Some(metainfo), self.listen_port);
            }
        }
        self.selection = Some(selection);
        self.record_event("checking what is on disk");
    }
}
