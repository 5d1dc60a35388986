//! Snapshots of a session for callers: its phase, its progress and its peers.

use std::collections::BTreeMap;
use std::time::Instant;

use super::Session;
use crate::swarm::metainfo::bitfield::PeerPieces;
use crate::swarm::peer::identity::{PeerIdentity, RemoteIdentity};

/// How far a torrent has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TorrentPhase {
    /// Waiting for a peer to send the metainfo.
    Metainfo,
    /// Hashing what an earlier attempt left on disk, and taking what earlier versions have.
    Checking,
    /// Fetching pieces, or syncing the last of them.
    Downloading,
    /// Every selected piece is verified and on disk, and is served to peers.
    Complete,
    /// Paused. `None` means that the caller paused it. With a cause, such as a full disk, it keeps
    /// its peers and resumes automatically.
    Paused(Option<String>),
    /// Stopped permanently, for this reason.
    Failed(String),
}

/// Why a torrent will never complete.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TorrentError {
    /// It was removed or replaced, or its engine was shut down.
    #[error("the transfer was stopped")]
    Stopped,
    /// Its metainfo is unusable, or its files cannot be read or written.
    #[error("{0}")]
    Failed(String),
}

/// A torrent's state at one moment. Amounts are in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TorrentProgress {
    /// How far it has come.
    pub phase: TorrentPhase,
    /// All files together; zero until the metainfo is known.
    pub size: u64,
    /// The selected files together.
    pub wanted: u64,
    /// The number of pieces in the torrent.
    pub pieces: u32,
    /// The part of `wanted` that is on disk and known to be right.
    pub verified: u64,
    /// Payload received, including any that was wrong or came twice.
    pub downloaded: u64,
    /// Payload sent.
    pub uploaded: u64,
    /// The recent download rate, in bytes per second.
    pub download_rate: u64,
    /// The recent upload rate, in bytes per second.
    pub upload_rate: u64,
    /// The part of `verified` that a download found on disk.
    pub reused: u64,
    /// Peers connected now.
    pub peers: usize,
    /// Those of them that have every piece.
    pub seeds: usize,
    /// Verified payload by the peer or web seed that sent it, connected or not.
    pub received_from: BTreeMap<String, u64>,
    /// Payload by the peer that it went to, connected or not.
    pub sent_to: BTreeMap<String, u64>,
}

/// A connected peer at one moment.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerInfo {
    /// Who it is.
    pub who: PeerIdentity,
    /// The client name that it reports, sanitized for printing.
    pub client: String,
    /// The pieces that it has, as half-open ranges.
    pub pieces: Vec<(u32, u32)>,
    /// The part of all pieces that it holds, from 0 to 1.
    pub share: f64,
    /// Payload sent to it over this connection.
    pub uploaded: u64,
    /// Payload received from it over this connection.
    pub downloaded: u64,
    /// Whether we are choking it.
    pub choked: bool,
}

impl Session {
    /// The phase, or the pause that hides it.
    pub fn visible_phase(&self) -> TorrentPhase {
        match &self.phase {
            TorrentPhase::Failed(_) => self.phase.clone(),
            _ if self.paused => TorrentPhase::Paused(None),
            _ if self.storage_error.is_some() => TorrentPhase::Paused(self.storage_error.clone()),
            phase => phase.clone(),
        }
    }

    /// The state as callers see it.
    pub fn progress(&self, now: Instant) -> TorrentProgress {
        let pieces = self.layout().map_or(0, |layout| layout.pieces());
        TorrentProgress {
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

    /// The pieces that are on disk, as half-open ranges.
    pub fn held(&self) -> Vec<(u32, u32)> {
        self.stored().as_ref().unwrap_or(&self.have).ranges()
    }

    /// The connected peers, the oldest first.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let total = self.layout().map_or(0, |layout| layout.pieces());
        let views = self.peers.values().filter_map(|peer| {
            let RemoteIdentity::Peer(who) = &*peer.remote else { return None };
            let (pieces, share) = match &peer.advertised {
                PeerPieces::All => (Vec::from_iter((total > 0).then_some((0, total))), 1.0),
                PeerPieces::Listed(_) if total == 0 => (Vec::new(), 0.0),
                PeerPieces::Listed(held) => {
                    (held.ranges(), f64::from(held.count()) / f64::from(total))
                }
            };
            Some(PeerInfo {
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
