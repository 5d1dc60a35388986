//! The state of one torrent and its peers, without I/O. Messages and the time go in, and replies
//! are queued on each [`PeerState`].
//!
//! This file has the torrent's life cycle and dispatches messages. `peers` adds, removes and bans
//! peers. `download`, `web_seeds` and `upload` move pieces, and `readers` steers them. `metadata`, `layers`, `pex` and
//! `super_seeding` implement those extensions. `status` and `stall` report on the torrent.

mod download;
mod layers;
mod metadata;
mod peer_state;
mod peers;
mod pex;
mod readers;
mod stall;
mod status;
mod super_seeding;
mod upload;
mod web_seeds;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

pub use peer_state::{DisconnectReason, PeerState, Signals};
pub use status::{PeerInfo, TorrentError, TorrentPhase, TorrentProgress};
use tokio::sync::Notify;
use tokio_util::sync::DropGuard;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::bitfield::{Bitfield, PeerPieces};
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::peer::extension::{
    ExtensionHandshake, HANDSHAKE_ID, METADATA_ID, MetadataMessage, PEX_ID,
};
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::peer::wire::{Message, ProtocolViolation};
use crate::swarm::stats::{EventLog, RateMeter, TransferTotals};
use crate::swarm::strategy::choker::Choker;
use crate::swarm::strategy::partial_piece::PartialPiece;
use crate::swarm::strategy::picker::Picker;
use crate::swarm::strategy::read_ahead::ReadAhead;
use crate::swarm::strategy::super_seeding::SuperSeeder;
use crate::swarm::{ConnectionId, RemoteRef};

/// The state of one torrent.
pub struct Session {
    /// Never `Paused`: a pause only hides the phase that the torrent returns to.
    phase: TorrentPhase,
    paused: bool,
    /// Why the phase is `Failed`.
    failure: Option<TorrentError>,
    /// Why nothing can be stored for now.
    storage_error: Option<String>,
    /// Signalled when the phase changes, or a web seed may find work.
    pub changed: Arc<Notify>,
    selection: Option<FileSelection>,
    /// The pieces that we can serve.
    have: Bitfield,
    /// The pieces that need no fetching: stored, or not wanted. It is set once checking has ended.
    done: Option<Bitfield>,
    /// The pieces gained, in order. Each connection announces them at its own pace.
    gained: Vec<u32>,

    peers: BTreeMap<ConnectionId, PeerState>,
    next_id: u64,
    web_seeds: BTreeMap<RemoteRef, DropGuard>,
    /// Peers to whom our handshake is on its way.
    dialling: BTreeSet<RemoteRef>,
    banned: BTreeSet<RemoteIdentity>,
    discovered: BTreeSet<SocketAddr>,
    /// The port that is advertised to anonymous peers, or zero if there is none.
    pub listen_port: u16,

    choker: Choker,
    super_seeding: bool,
    seed_seen: Option<Instant>,
    super_seeder: Option<Box<SuperSeeder>>,
    metadata_fetch: metadata::MetadataFetch,
    layer_fetch: Option<Box<layers::LayerFetch>>,
    /// Present while pieces are being downloaded.
    picker: Option<Box<Picker>>,
    read_ahead: ReadAhead,
    /// Pieces that wait to be hashed. The picker bounds their number.
    completed: VecDeque<PartialPiece>,

    verified: u64,
    reused: u64,
    downloaded: RateMeter,
    uploaded: RateMeter,
    received_from: TransferTotals,
    sent_to: TransferTotals,
    stall: stall::StallDetector,
    pub log: EventLog,
}

impl Session {
    /// A download that knows nothing yet.
    pub fn empty() -> Self {
        Self {
            phase: TorrentPhase::Metainfo,
            paused: false,
            failure: None,
            storage_error: None,
            changed: Arc::default(),
            selection: None,
            have: Bitfield::default(),
            done: None,
            gained: Vec::new(),
            peers: BTreeMap::new(),
            next_id: 0,
            web_seeds: BTreeMap::new(),
            dialling: BTreeSet::new(),
            banned: BTreeSet::new(),
            discovered: BTreeSet::new(),
            listen_port: 0,
            choker: Choker::default(),
            super_seeding: false,
            seed_seen: None,
            super_seeder: None,
            metadata_fetch: metadata::MetadataFetch::Idle,
            layer_fetch: None,
            picker: None,
            read_ahead: ReadAhead::default(),
            completed: VecDeque::new(),
            verified: 0,
            reused: 0,
            downloaded: RateMeter::default(),
            uploaded: RateMeter::default(),
            received_from: TransferTotals::default(),
            sent_to: TransferTotals::default(),
            stall: stall::StallDetector::default(),
            log: EventLog::default(),
        }
    }

    /// A torrent that has every piece.
    pub fn seed(metainfo: Metainfo) -> Self {
        let have = Bitfield::full(metainfo.layout().pieces());
        Self {
            phase: TorrentPhase::Complete,
            done: Some(have.clone()),
            have,
            verified: metainfo.size(),
            selection: Some(FileSelection::all(metainfo)),
            ..Self::empty()
        }
    }

    /// How far the torrent has come, whether or not it is paused.
    pub fn phase(&self) -> &TorrentPhase {
        &self.phase
    }

    /// Why the torrent has failed, if it has.
    pub fn failure(&self) -> Option<&TorrentError> {
        self.failure.as_ref()
    }

    /// The metainfo, once it is known.
    pub fn metainfo(&self) -> Option<&Metainfo> {
        self.selection.as_ref().map(|selection| &selection.metainfo)
    }

    fn layout(&self) -> Option<Layout> {
        self.metainfo().map(|metainfo| metainfo.layout().clone())
    }

    /// Whether every wanted piece is stored, though perhaps not yet synced.
    pub fn has_all(&self) -> bool {
        self.done
            .as_ref()
            .zip(self.layout())
            .is_some_and(|(done, all)| done.count() == all.pieces())
    }

    /// The pieces whose selected parts are on disk, once that is known.
    pub fn stored(&self) -> Option<Bitfield> {
        let (done, selection) = self.done.as_ref().zip(self.selection.as_ref())?;
        Some(done.iter().filter(|&piece| selection.wants(piece)).collect())
    }

    /// Whether an info dictionary, its piece layers or a piece waits to be hashed.
    pub fn has_work(&self) -> bool {
        !self.completed.is_empty()
            || matches!(self.metadata_fetch, metadata::MetadataFetch::Arrived(..))
            || self.has_all_layers()
    }

    /// Whether it is paused, and the last pieces are still on their way to the disk.
    pub fn is_draining(&self) -> bool {
        self.paused && self.picker.as_ref().is_some_and(|picker| picker.is_storing())
    }

    fn record_event(&mut self, event: impl Into<String>) {
        let event = event.into();
        tracing::debug!("{event}");
        self.log.record(event);
        self.changed.notify_waiters();
    }

    /// Marks the download complete, once its data is synced.
    pub fn complete(&mut self) {
        if self.phase == TorrentPhase::Downloading {
            self.phase = TorrentPhase::Complete;
            self.web_seeds.clear();
            self.record_event("complete");
        }
    }

    /// Pauses or resumes. A paused session disconnects all peers and rejects new ones.
    pub fn set_paused(&mut self, paused: bool, now: Instant) {
        if self.paused != paused {
            self.paused = paused;
            if paused {
                self.detach_if(DisconnectReason::Paused, now, |_| true);
            }
            self.record_event(if paused { "paused" } else { "resumed" });
        }
    }

    /// Drops all peers and buffers. Only the first error is kept.
    pub fn fail(&mut self, error: TorrentError) {
        if self.failure.is_none() {
            self.record_event(format!("failed: {error}"));
            self.phase = TorrentPhase::Failed(error.to_string());
            self.failure = Some(error);
        }
        self.peers.clear();
        self.web_seeds.clear();
        self.completed.clear();
        self.picker = None;
        self.super_seeder = None;
        self.layer_fetch = None;
        self.metadata_fetch = metadata::MetadataFetch::Idle;
    }

    /// Payload received so far.
    pub fn downloaded(&self) -> u64 {
        self.downloaded.total
    }

    /// Takes the whole messages off the front of `input` and handles them.
    pub fn receive(
        &mut self,
        id: ConnectionId,
        input: &mut &[u8],
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        while let Some(message) = Message::decode(input)? {
            self.handle(id, message, now)?;
        }
        self.request_from(id, now);
        self.offer_pieces(id);
        Ok(())
    }

    fn handle(
        &mut self,
        id: ConnectionId,
        message: Message<'_>,
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        if message.is_fast() && !peer.fast {
            return Err(ProtocolViolation("used the fast extension without offering it"));
        }
        if peer.is_outbox_full() {
            return Err(ProtocolViolation("does not read the replies that it asks for"));
        }
        match message {
            Message::Choke => self.on_choke(id, now),
            Message::Unchoke => peer.chokes_us = false,
            Message::Interested | Message::NotInterested => {
                let decisions = self.choker.interest(id, message == Message::Interested, now);
                self.apply_choking(decisions);
            }
            Message::Have(piece) => self.on_have(id, piece, now)?,
            Message::Bitfield(bits) => {
                self.on_bitfield(id, PeerPieces::Listed(Bitfield::from_bytes(bits)), now)?;
            }
            Message::HaveAll => self.on_bitfield(id, PeerPieces::All, now)?,
            Message::HaveNone => self.on_bitfield(id, PeerPieces::none(), now)?,
            Message::Request(block) => self.on_request(id, block)?,
            Message::Cancel(block) => peer.cancel_upload(block),
            Message::Piece(block, data) => self.on_block(id, block, data, now)?,
            Message::Reject(block) => self.on_reject(id, block),
            Message::Extended(HANDSHAKE_ID, payload) => {
                let handshake = ExtensionHandshake::decode(payload)?;
                peer.on_extension_handshake(&handshake);
                if handshake.no_super_seeding {
                    peer.reveal(self.have.count());
                }
                self.fetch_metadata(now);
            }
            Message::Extended(METADATA_ID, payload) => {
                if let Some(message) = MetadataMessage::decode(payload)? {
                    self.on_metadata_message(id, message, now)?;
                }
            }
            Message::Extended(PEX_ID, payload) => self.on_pex(id, payload),
            Message::HashRequest(request) => self.on_hash_request(id, request),
            Message::Hashes(request, hashes) => self.on_hashes(id, request, Some(hashes), now)?,
            Message::HashReject(request) => self.on_hashes(id, request, None, now)?,
            Message::AllowedFast(piece) => peer.on_allowed_fast(piece),
            // BEP 6 makes suggestions advisory.
            Message::Suggest(_) => {}
            Message::KeepAlive | Message::Extended(..) | Message::Unknown(_) => {}
        }
        Ok(())
    }

    /// Handles timeouts and periodic work.
    pub fn tick(&mut self, now: Instant) {
        self.fetch_metadata(now);
        self.fetch_layers(now);
        self.time_out_requests(now);
        self.review_super_seeding(now);
        self.send_pex(now);
        self.check_stall(now);
        let decisions = self.choker.tick(now);
        self.apply_choking(decisions);
    }
}
