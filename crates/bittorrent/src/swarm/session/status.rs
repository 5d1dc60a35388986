//! A session as callers see it.

use std::collections::BTreeMap;
use std::time::Instant;

use super::Session;
use crate::swarm::metainfo::bitfield::PeerPieces;
use crate::swarm::peer::identity::{Remote, Who};

/// How far a torrent has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Waiting for a peer to send the metainfo.
    Metainfo,
    /// Hashing what an earlier attempt left on disk, and taking what earlier versions have.
    Checking,
    /// Fetching pieces, or syncing the last of them.
    Downloading,
    /// Every chosen piece is verified and on disk, and is served to peers.
    Complete,
    /// Without a cause, paused by the operator. With one, such as a full disk, it keeps its peers
    /// and goes on by itself when it can.
    Paused(Option<String>),
    /// Stopped for good, for this reason.
    Failed(String),
}

/// A torrent's state at one moment. Amounts are in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Progress {
    /// How far it has come.
    pub phase: Phase,
    /// All files together; zero until the metainfo is here.
    pub size: u64,
    /// The chosen files together.
    pub wanted: u64,
    /// The number of pieces in the torrent.
    pub pieces: u32,
    /// The part of `wanted` that is on disk and known to be right.
    pub verified: u64,
    /// Payload received, including any that was wrong or came twice.
    pub downloaded: u64,
    /// Payload sent.
    pub uploaded: u64,
    /// Payload received per second, of late.
    pub download_rate: u64,
    /// Payload sent per second, of late.
    pub upload_rate: u64,
    /// The part of `verified` that a download found on disk.
    pub reused: u64,
    /// Peers connected now.
    pub peers: usize,
    /// Those of them that have every piece.
    pub seeds: usize,
    /// Verified payload by the peer or source that sent it, connected or not.
    pub received_from: BTreeMap<String, u64>,
    /// Payload by the peer that it went to, connected or not.
    pub sent_to: BTreeMap<String, u64>,
}

/// A connected peer at one moment.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerView {
    /// Who it is.
    pub who: Who,
    /// The program that it says it is, made safe to print.
    pub client: String,
    /// The pieces that it holds, as ranges from the first to one past the last.
    pub pieces: Vec<(u32, u32)>,
    /// The part of all pieces that it holds, from 0 to 1.
    pub share: f64,
    /// Payload sent to it over this connection.
    pub uploaded: u64,
    /// Payload received from it over this connection.
    pub downloaded: u64,
    /// Whether it is denied an upload slot here.
    pub choked: bool,
}

impl Session {
    /// The phase, or the pause that hides it.
    pub fn visible_phase(&self) -> Phase {
        match &self.phase {
            Phase::Failed(_) => self.phase.clone(),
            _ if self.paused => Phase::Paused(None),
            _ if self.storage_error.is_some() => Phase::Paused(self.storage_error.clone()),
            phase => phase.clone(),
        }
    }

    /// The state as callers see it.
    pub fn progress(&self, now: Instant) -> Progress {
        let pieces = self.layout().map_or(0, |layout| layout.pieces());
        Progress {
            phase: self.visible_phase(),
            size: self.metainfo().map_or(0, |metainfo| metainfo.size()),
            wanted: self.selection.as_ref().map_or(0, |selection| selection.size),
            pieces,
            verified: self.verified,
            downloaded: self.downloaded.total,
            uploaded: self.uploaded.total,
            download_rate: self.downloaded.rate(now),
            upload_rate: self.uploaded.rate(now),
            reused: self.reused,
            peers: self.peers.len(),
            seeds: self.peers.values().filter(|peer| peer.advertised.is_seed(pieces)).count(),
            received_from: self.received_from.by_name(),
            sent_to: self.sent_to.by_name(),
        }
    }

    /// The pieces that are here, as ranges from the first to one past the last.
    pub fn held(&self) -> Vec<(u32, u32)> {
        self.stored().as_ref().unwrap_or(&self.have).ranges()
    }

    /// The connected peers, the oldest first.
    pub fn peers(&self) -> Vec<PeerView> {
        let total = self.layout().map_or(0, |layout| layout.pieces());
        let views = self.peers.values().filter_map(|peer| {
            let Remote::Peer(who) = &*peer.remote else { return None };
            let (pieces, share) = match &peer.advertised {
                PeerPieces::All => (Vec::from_iter((total > 0).then_some((0, total))), 1.0),
                PeerPieces::Listed(_) if total == 0 => (Vec::new(), 0.0),
                PeerPieces::Listed(held) => {
                    (held.ranges(), f64::from(held.count()) / f64::from(total))
                }
            };
            Some(PeerView {
                who: who.clone(),
                client: peer.client.clone(),
                pieces,
                share,
                uploaded: peer.uploaded,
                downloaded: peer.downloaded,
                choked: peer.choked,
            })
        });
        views.collect()
    }
}
