//! The state of one connected peer: what each side has told the other, and what is queued for it.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{Notify, SetOnce};

use crate::swarm::RemoteRef;
use crate::swarm::metainfo::bitfield::{Bitfield, PeerPieces};
use crate::swarm::metainfo::layout::Block;
use crate::swarm::metainfo::{MAX_INFO_BYTES, Metainfo};
use crate::swarm::peer::extension::{
    ExtensionHandshake, HANDSHAKE_ID, METADATA_ID, MetadataMessage, PEX_ID, sanitize_client_name,
};
use crate::swarm::peer::wire::{Handshake, HashRequest, Message};
use crate::swarm::strategy::pipeline;
use crate::swarm::strategy::pipeline::Pipeline;

/// The most requests that a peer may have queued, for blocks, metadata and hashes each. It is more than
/// we request from others, and covers the largest info dictionary.
pub(super) const MAX_QUEUED: usize = 2048;
/// The limit on unsent control messages, in bytes. An honest peer causes at most a bitfield and a
/// few thousand short messages.
const MAX_OUTBOX: usize = 512 * 1024;
/// The most allowed-fast pieces that we remember per peer. BEP 6 suggests ten.
const MAX_ALLOWED: usize = 32;

/// Why a session rejects or disconnects a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DisconnectReason {
    #[error("the connection was closed")]
    Closed,
    #[error("the torrent has stopped")]
    Stopped,
    #[error("the torrent is paused")]
    Paused,
    #[error("the peer is banned for sending corrupt data")]
    Banned,
    #[error("neither side needs anything from the other")]
    BothSeeds,
    #[error("there is another connection to the same peer")]
    Duplicate,
    #[error("the peer is this engine itself")]
    SelfConnection,
    #[error("the torrent has reached its peer limit")]
    PeerLimit,
    #[error("evicted to make room for a peer from a less busy address")]
    Evicted,
    #[error("the peer claims a piece that the torrent does not have")]
    InvalidBitfield,
}

/// How a session signals the task that drives a connection.
#[derive(Default)]
pub struct Signals {
    /// Notified when there is something to send.
    pub wake: Notify,
    /// Set when the connection has to close.
    pub disconnect: SetOnce<DisconnectReason>,
    /// Set when the peer is detached: the payload that it was sent, and whether it lacks nothing.
    pub served: SetOnce<(u64, bool)>,
}

/// A session's end of one connection. Dropping it closes the connection.
pub struct PeerState {
    pub(super) remote: RemoteRef,
    peer_id: [u8; 20],
    preferred: bool,
    pub(super) fast: bool,
    extended: bool,
    pub(super) advertised: PeerPieces,
    pub(super) client: String,
    pub(super) uploaded: u64,
    pub(super) downloaded: u64,

    /// How many of its pieces we lack. We are interested while there are any.
    wanted: u32,
    pub(super) chokes_us: bool,
    /// It has rejected a request, and is asked again only after the next tick.
    pub(super) backing_off: bool,
    pub(super) pipeline: Pipeline,
    /// The allowed-fast pieces that we may request while it chokes us.
    pub(super) allowed_fast_in: Vec<u32>,

    pub(super) choked: bool,
    pub(super) uploads: VecDeque<Block>,
    /// The pieces whose last block it has been sent. It may leave before it announces them.
    pub(super) sent_pieces: Bitfield,
    /// How many of the pieces that the session gained it has been told of.
    pub(super) announced: usize,
    /// The allowed-fast pieces that it may request while choked, each with the bytes that remain.
    allowed_fast_out: Vec<(u32, u32)>,
    /// Whether we are super-seeding to it, and so advertise only some of our pieces.
    pub(super) super_seeded: bool,
    /// Whether we ask it to show all its pieces, because a reader needs particular ones.
    pub(super) refuses_super_seeding: bool,
    /// The pieces still to be announced after super-seeding to it has ended.
    pub(super) revealing: Range<u32>,

    /// Its listen address, for peer exchange. An authenticated peer has none.
    pub(super) listens_at: Option<SocketAddr>,
    pub(super) pex_offered: bool,
    pub(super) pex_id: u8,
    pub(super) next_pex: Instant,
    /// The addresses that we have sent it by peer exchange.
    pub(super) pex_sent: BTreeSet<SocketAddr>,

    metadata_id: u8,
    metadata_size: Option<usize>,
    /// When it last failed to supply the metainfo.
    pub(super) metadata_failed_at: Option<Instant>,
    pub(super) metadata_requests: VecDeque<u32>,
    pub(super) hash_requests: VecDeque<HashRequest>,

    pub(super) outbox: Vec<u8>,
    signals: Arc<Signals>,
}

impl Drop for PeerState {
    fn drop(&mut self) {
        self.disconnect(DisconnectReason::Stopped);
    }
}

impl PeerState {
    /// Tells its connection what it has been served, of a torrent with this many pieces.
    pub(super) fn report_served(&self, pieces: u32) {
        let has = |piece| self.advertised.contains(piece) || self.sent_pieces.contains(piece);
        let _ = self.signals.served.set((self.uploaded, (0..pieces).all(has)));
    }

    /// `dialled` is whether we opened the stream.
    pub fn new(
        remote: RemoteRef,
        theirs: &Handshake,
        our_id: &[u8; 20],
        dialled: bool,
        signals: Arc<Signals>,
        now: Instant,
    ) -> Self {
        Self {
            listens_at: if dialled { remote.address() } else { None },
            remote,
            peer_id: theirs.peer_id,
            // The stream that the greater id dialled, which is the one that libtorrent keeps too.
            preferred: dialled == (*our_id > theirs.peer_id),
            client: sanitize_client_name(&theirs.peer_id[..8]),
            uploaded: 0,
            downloaded: 0,
            allowed_fast_in: Vec::new(),
            allowed_fast_out: Vec::new(),
            refuses_super_seeding: false,
            super_seeded: false,
            revealing: 0..0,
            pex_offered: false,
            pex_id: 0,
            next_pex: now,
            pex_sent: BTreeSet::new(),
            fast: theirs.fast,
            extended: theirs.extended,
            advertised: PeerPieces::none(),
            wanted: 0,
            chokes_us: true,
            backing_off: false,
            pipeline: Pipeline::new(now),
            choked: true,
            uploads: VecDeque::new(),
            sent_pieces: Bitfield::default(),
            announced: 0,
            metadata_id: 0,
            metadata_size: None,
            metadata_failed_at: None,
            metadata_requests: VecDeque::new(),
            hash_requests: VecDeque::new(),
            outbox: Vec::new(),
            signals,
        }
    }

    pub(super) fn is_anonymous(&self) -> bool {
        self.remote.address().is_some()
    }

    /// Whether both connections lead to the same peer. An anonymous peer's port varies, so its peer
    /// id is compared.
    pub(super) fn is_duplicate_of(&self, other: &Self) -> bool {
        self.remote == other.remote
            || (self.is_anonymous() || other.is_anonymous()) && self.peer_id == other.peer_id
    }

    /// Whether this connection should replace an older one to the same peer. If both sides
    /// connected at once, both keep the preferred connection. Otherwise the peer has restarted or
    /// abandoned the old one.
    pub(super) fn supersedes(&self, old: &Self) -> bool {
        // Anyone can claim a peer id, so an anonymous peer cannot evict an authenticated one, or
        // one at another address.
        if self.remote.ban_key() != old.remote.ban_key() {
            return !self.is_anonymous();
        }
        self.peer_id != old.peer_id || self.preferred || !old.preferred
    }

    /// Keeps the listen address learned on a duplicate connection, so that the peer is not dialled
    /// again.
    pub(super) fn learn_address(&mut self, duplicate: &Self) {
        if self.remote.ban_key() == duplicate.remote.ban_key() {
            self.listens_at = self.listens_at.or(duplicate.listens_at);
        }
    }

    pub(super) fn wake(&self) {
        self.signals.wake.notify_one();
    }

    /// Closes the connection. The first reason given is the one that is logged.
    pub(super) fn disconnect(&self, reason: DisconnectReason) {
        _ = self.signals.disconnect.set(reason);
    }

    pub(super) fn send(&mut self, message: Message<'_>) {
        if self.outbox.is_empty() {
            self.wake();
        }
        message.encode(&mut self.outbox);
    }

    pub(super) fn is_outbox_full(&self) -> bool {
        self.outbox.len() > MAX_OUTBOX
    }

    pub(super) fn wanted(&self) -> u32 {
        self.wanted
    }

    pub(super) fn set_wanted(&mut self, wanted: u32) {
        if (wanted > 0) != (self.wanted > 0) {
            self.send(if wanted > 0 { Message::Interested } else { Message::NotInterested });
        }
        self.wanted = wanted;
    }

    /// Peer exchange is offered while the torrent may still prove public, since libtorrent looks
    /// for it in the first extension handshake only. It is withdrawn if the torrent proves private.
    pub(super) fn send_extension_handshake(&mut self, metainfo: Option<&Metainfo>, port: u16) {
        if self.extended {
            let offer = self.is_anonymous() && !metainfo.is_some_and(Metainfo::is_private);
            let handshake = ExtensionHandshake {
                metadata_id: Some(METADATA_ID),
                metadata_size: metainfo.map(|metainfo| metainfo.info_bytes().len()),
                request_queue: Some(MAX_QUEUED),
                no_super_seeding: self.refuses_super_seeding,
                pex_id: if offer { Some(PEX_ID) } else { self.pex_offered.then_some(0) },
                port: (self.is_anonymous() && port != 0).then_some(port),
                client: Some(concat!("axep ", env!("CARGO_PKG_VERSION")).to_owned()),
            };
            self.pex_offered = offer;
            self.send(Message::Extended(HANDSHAKE_ID, &handshake.encode()));
        }
    }

    pub(super) fn on_extension_handshake(&mut self, handshake: &ExtensionHandshake) {
        self.metadata_id = handshake.metadata_id.unwrap_or(self.metadata_id);
        self.pex_id = handshake.pex_id.unwrap_or(self.pex_id);
        if let Some(client) = &handshake.client {
            self.client.clone_from(client);
        }
        if let (None, Some(from), Some(port)) =
            (self.listens_at, self.remote.address(), handshake.port)
        {
            self.listens_at = Some(SocketAddr::new(from.ip(), port));
        }
        self.metadata_size = handshake.metadata_size.or(self.metadata_size);
        if let Some(request_queue) = handshake.request_queue {
            self.pipeline.set_limit(request_queue);
        }
    }

    /// The length of the info dictionary that it offers, if we would take one so long.
    pub(super) fn offered_metadata_size(&self) -> Option<usize> {
        self.metadata_size
            .filter(|size| self.metadata_id != 0 && (1..=MAX_INFO_BYTES).contains(size))
    }

    pub(super) fn send_metadata_message(&mut self, message: MetadataMessage<'_>) {
        if self.metadata_id != 0 {
            self.send(Message::Extended(self.metadata_id, &message.encode()));
        }
    }

    pub(super) fn is_pex_due(&self, now: Instant) -> bool {
        self.pex_offered && self.pex_id != 0 && now >= self.next_pex
    }

    pub(super) fn send_haves(&mut self, pieces: &[u32]) {
        for &piece in pieces.iter() {
            self.send(Message::Have(piece));
        }
    }

    /// Stops super-seeding to it, and queues a "have" for each of the torrent's `pieces`.
    pub(super) fn reveal(&mut self, pieces: u32) {
        if self.super_seeded {
            self.super_seeded = false;
            self.revealing = 0..pieces;
            self.wake();
        }
    }

    /// Allows it to download one piece once while choked.
    pub(super) fn send_allowed_fast(&mut self, piece: u32, length: u32) {
        self.allowed_fast_out.push((piece, length));
        self.send(Message::AllowedFast(piece));
    }

    /// Whether it may have `block` while choked. If so, the block is deducted from its allowance.
    pub(super) fn spend_allowed_fast(&mut self, block: Block) -> bool {
        let mut rights = self.allowed_fast_out.iter_mut();
        let right = rights.find(|(piece, left)| *piece == block.piece && *left >= block.len);
        right.map(|(_, left)| *left -= block.len).is_some()
    }

    pub(super) fn on_allowed_fast(&mut self, piece: u32) {
        if self.allowed_fast_in.len() < MAX_ALLOWED {
            self.allowed_fast_in.push(piece);
        }
    }

    /// Under BEP 6 every request gets an answer. Without it, the request is dropped silently.
    pub(super) fn reject(&mut self, block: Block) {
        if self.fast {
            self.send(Message::Reject(block));
        }
    }

    pub(super) fn cancel_upload(&mut self, block: Block) {
        if pipeline::take(&mut self.uploads, block) {
            self.reject(block);
        }
    }
}
