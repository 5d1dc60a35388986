//! One connected peer: what each side has told the other, and what is queued for it.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::Notify;
use tokio_util::sync::DropGuard;

use crate::swarm::RemoteRef;
use crate::swarm::metainfo::bitfield::PeerPieces;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::metainfo::{MAX_INFO_BYTES, Metainfo};
use crate::swarm::peer::extension::{
    ExtensionHandshake, HANDSHAKE_ID, METADATA_ID, MetadataMessage, PEX_ID, sanitize_client_name,
};
use crate::swarm::peer::wire::{Handshake, Message};
use crate::swarm::strategy::pipeline;
use crate::swarm::strategy::pipeline::Pipeline;

/// Requests that a peer may have waiting, for blocks and for parts of the metainfo each. It is
/// more than we ask of others, and covers the largest info dictionary.
pub(super) const MAX_QUEUED: usize = 2048;
/// Unsent control messages. An honest peer causes a bitfield and some thousand short ones at most.
const MAX_OUTBOX: usize = 512 * 1024;
/// Pieces that a peer may let us have while it chokes us. BEP 6 suggests ten.
const MAX_ALLOWED: usize = 32;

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
    /// Pieces that we may ask for while it chokes us.
    pub(super) allowed_fast_in: Vec<u32>,

    pub(super) choked: bool,
    pub(super) uploads: VecDeque<Block>,
    /// How many of the pieces that the session gained it has been told of.
    pub(super) announced: usize,
    /// Pieces that it may ask for while choked, each with the bytes that remain of that right.
    allowed_fast_out: Vec<(u32, u32)>,
    /// Whether it is shown only some of our pieces.
    pub(super) super_seeded: bool,
    /// The pieces still to be announced after its rationing has ended.
    pub(super) revealing: Range<u32>,

    /// Where others can reach it. A member has no such address.
    pub(super) listens_at: Option<SocketAddr>,
    pub(super) pex_offered: bool,
    pub(super) pex_id: u8,
    pub(super) next_pex: Instant,
    /// The peers that it has been told of.
    pub(super) pex_sent: BTreeSet<SocketAddr>,

    metadata_id: u8,
    metadata_size: Option<usize>,
    /// When it last failed to supply the metainfo.
    pub(super) metadata_failed_at: Option<Instant>,
    pub(super) metadata_requests: VecDeque<u32>,

    pub(super) outbox: Vec<u8>,
    wake: Arc<Notify>,
    _close: DropGuard,
}

impl PeerState {
    /// `dialled` is whether we opened the stream. `wake` is signalled when there is something to send.
    pub fn new(
        remote: RemoteRef,
        theirs: &Handshake,
        our_id: &[u8; 20],
        dialled: bool,
        wake: Arc<Notify>,
        close: DropGuard,
        now: Instant,
    ) -> Self {
        Self {
            listens_at: remote.address().filter(|_| dialled),
            remote,
            peer_id: theirs.peer_id,
            // The stream that the greater id dialled, which is the one that libtorrent keeps too.
            preferred: dialled == (*our_id > theirs.peer_id),
            client: sanitize_client_name(&theirs.peer_id[..8]),
            uploaded: 0,
            downloaded: 0,
            allowed_fast_in: Vec::new(),
            allowed_fast_out: Vec::new(),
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
            announced: 0,
            metadata_id: 0,
            metadata_size: None,
            metadata_failed_at: None,
            metadata_requests: VecDeque::new(),
            outbox: Vec::new(),
            wake,
            _close: close,
        }
    }

    pub(super) fn is_anonymous(&self) -> bool {
        self.remote.address().is_some()
    }

    /// Whether both lead to one peer. An outsider's port varies, so its peer id has to tell.
    pub(super) fn is_duplicate_of(&self, other: &Self) -> bool {
        self.remote == other.remote
            || (self.is_anonymous() || other.is_anonymous()) && self.peer_id == other.peer_id
    }

    /// Whether this link should replace its older twin. Of two that crossed, both ends keep the
    /// preferred one. Otherwise the peer has restarted or given the old one up.
    pub(super) fn supersedes(&self, old: &Self) -> bool {
        // Anyone can claim a peer id, so it ousts no member and nobody at another address.
        if self.remote.ban_key() != old.remote.ban_key() {
            return !self.is_anonymous();
        }
        self.peer_id != old.peer_id || self.preferred || !old.preferred
    }

    /// Keeps what a twin showed of where the peer listens, so that it is not dialled again.
    pub(super) fn learn_address(&mut self, duplicate: &Self) {
        if self.remote.ban_key() == duplicate.remote.ban_key() {
            self.listens_at = self.listens_at.or(duplicate.listens_at);
        }
    }

    pub(super) fn wake(&self) {
        self.wake.notify_one();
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
    /// for it in the first greeting only. It is withdrawn if the torrent proves private.
    pub(super) fn send_extension_handshake(&mut self, metainfo: Option<&Metainfo>, port: u16) {
        if self.extended {
            let offer = self.is_anonymous() && !metainfo.is_some_and(Metainfo::is_private);
            let handshake = ExtensionHandshake {
                metadata_id: Some(METADATA_ID),
                metadata_size: metainfo.map(|metainfo| metainfo.info_bytes().len()),
                request_queue: Some(MAX_QUEUED),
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
        pieces.iter().for_each(|&piece| self.send(Message::Have(piece)));
    }

    /// Ends its rationing, in a torrent of `pieces`.
    pub(super) fn reveal(&mut self, pieces: u32) {
        if self.super_seeded {
            (self.super_seeded, self.revealing) = (false, 0..pieces);
            self.wake();
        }
    }

    /// Lets it have one piece once without a slot.
    pub(super) fn send_allowed_fast(&mut self, piece: u32, length: u32) {
        self.allowed_fast_out.push((piece, length));
        self.send(Message::AllowedFast(piece));
    }

    /// Whether it may have `block` while choked. If so, that much of its right is used up.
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

    /// Under BEP 6 every request gets an answer. Without it, a refusal is silent.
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
