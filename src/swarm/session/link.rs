//! One connected peer: what each side has told the other, and what is queued for it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::Notify;
use tokio_util::sync::DropGuard;

use crate::swarm::Name;
use crate::swarm::bitfield::Holdings;
use crate::swarm::extension::{EXCHANGE_ID, Exchange, GREETING_ID, Greeting};
use crate::swarm::layout::Block;
use crate::swarm::metainfo::{MAX_INFO_BYTES, Metainfo};
use crate::swarm::pipeline::{self, Pipeline};
use crate::swarm::wire::{Handshake, Message};

/// Requests that a peer may have waiting, for blocks and for parts of the metainfo each. It is
/// twice what we ask of others, and covers the largest info dictionary.
pub(super) const MAX_QUEUED: usize = 1024;
/// Unsent control messages. An honest peer causes a bitfield and some thousand short ones at most.
const MAX_OUTBOX: usize = 512 * 1024;

/// A session's end of one connection. Dropping it closes the connection.
pub struct Link {
    pub(super) name: Name,
    peer_id: [u8; 20],
    preferred: bool,
    pub(super) fast: bool,
    extended: bool,
    pub(super) holdings: Holdings,

    /// How many of its pieces we lack. We are interested while there are any.
    wanted: u32,
    pub(super) chokes_us: bool,
    /// It has rejected a request, and is asked again only after the next tick.
    pub(super) resting: bool,
    pub(super) pipeline: Pipeline,

    pub(super) choked: bool,
    pub(super) uploads: VecDeque<Block>,
    /// How many of the pieces that the session gained it has been told of.
    pub(super) announced: usize,

    exchange_id: u8,
    info_size: Option<usize>,
    /// When it last failed to supply the metainfo.
    pub(super) info_failed: Option<Instant>,
    pub(super) info_requests: VecDeque<u32>,

    pub(super) outbox: Vec<u8>,
    wake: Arc<Notify>,
    _close: DropGuard,
}

impl Link {
    /// `preferred` must come out the same at both ends, and differ between the two directions in
    /// which a pair of engines can dial. `wake` is signalled when there is something to send.
    pub fn new(
        name: Name,
        theirs: &Handshake,
        preferred: bool,
        wake: Arc<Notify>,
        close: DropGuard,
        now: Instant,
    ) -> Self {
        Self {
            name,
            peer_id: theirs.peer_id,
            preferred,
            fast: theirs.fast,
            extended: theirs.extended,
            holdings: Holdings::none(),
            wanted: 0,
            chokes_us: true,
            resting: false,
            pipeline: Pipeline::new(now),
            choked: true,
            uploads: VecDeque::new(),
            announced: 0,
            exchange_id: 0,
            info_size: None,
            info_failed: None,
            info_requests: VecDeque::new(),
            outbox: Vec::new(),
            wake,
            _close: close,
        }
    }

    /// Whether this link should replace an older one to the same member. Of two that crossed, both
    /// ends keep the preferred one. Otherwise the member has restarted or given the old one up.
    pub(super) fn supersedes(&self, old: &Self) -> bool {
        self.peer_id != old.peer_id || self.preferred || !old.preferred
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

    pub(super) fn is_clogged(&self) -> bool {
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

    pub(super) fn greet(&mut self, metainfo: Option<&Metainfo>) {
        if self.extended {
            let greeting = Greeting {
                exchange_id: Some(EXCHANGE_ID),
                info_size: metainfo.map(|metainfo| metainfo.info_bytes().len()),
                queue: Some(MAX_QUEUED),
            };
            self.send(Message::Extended(GREETING_ID, &greeting.encode()));
        }
    }

    pub(super) fn on_greeting(&mut self, greeting: &Greeting) {
        self.exchange_id = greeting.exchange_id.unwrap_or(self.exchange_id);
        self.info_size = greeting.info_size.or(self.info_size);
        if let Some(queue) = greeting.queue {
            self.pipeline.set_limit(queue);
        }
    }

    /// The length of the info dictionary that it offers, if we would take one so long.
    pub(super) fn info_on_offer(&self) -> Option<usize> {
        self.info_size.filter(|size| self.exchange_id != 0 && (1..=MAX_INFO_BYTES).contains(size))
    }

    pub(super) fn send_exchange(&mut self, exchange: Exchange<'_>) {
        if self.exchange_id != 0 {
            self.send(Message::Extended(self.exchange_id, &exchange.encode()));
        }
    }

    /// Under BEP 6 every request gets an answer. Without it, a refusal is silent.
    pub(super) fn refuse(&mut self, block: Block) {
        if self.fast {
            self.send(Message::Reject(block));
        }
    }

    pub(super) fn cancel_upload(&mut self, block: Block) {
        if pipeline::take(&mut self.uploads, block) {
            self.refuse(block);
        }
    }
}
