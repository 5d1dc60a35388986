//! What one torrent knows of its peers, and what it says to them. Nothing here waits or touches
//! a stream or a file: messages and the time go in, and replies are queued on each [`Link`].
//!
//! This file has the torrent's own course and sorts the peers' messages. `roster` lets peers in
//! and `origin` tells them what we have, `info` exchanges the metainfo and `gossip` addresses,
//! `leech` and `sources` fetch pieces, `serve` answers requests, and `view` reports on it all.

mod download;
mod metadata;
mod peer_state;
mod peers;
mod pex;
mod status;
mod super_seeding;
mod upload;
mod web_seeds;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

pub use peer_state::Link;
pub use status::{PeerView, Phase, Progress};
use tokio::sync::Notify;
use tokio_util::sync::DropGuard;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::bitfield::{Bitfield, Holdings};
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::metainfo::selection::Choice;
use crate::swarm::peer::extension::{EXCHANGE_ID, Exchange, GREETING_ID, Greeting, PEX_ID};
use crate::swarm::peer::identity::Party;
use crate::swarm::peer::wire::{Message, Violation};
use crate::swarm::stats::{Accounts, Log, Meter};
use crate::swarm::strategy::choker::Choker;
use crate::swarm::strategy::partial_piece::Partial;
use crate::swarm::strategy::picker::Picker;
use crate::swarm::strategy::super_seeding::Rations;
use crate::swarm::{LinkId, Name};

/// The state of one torrent.
pub struct Session {
    /// Never `Paused`: a pause only hides the phase that the torrent returns to.
    phase: Phase,
    paused: bool,
    /// Why nothing can be stored for now.
    trouble: Option<String>,
    /// Signalled when the phase changes, or a source may find work.
    pub changed: Arc<Notify>,
    choice: Option<Choice>,
    /// The pieces that we can serve.
    have: Bitfield,
    /// The pieces that need no fetching: stored, or not wanted. There once checking has ended.
    done: Option<Bitfield>,
    /// The pieces gained, in order. Each link announces them at its own pace.
    gained: Vec<u32>,

    links: BTreeMap<LinkId, Link>,
    next_link: u64,
    sources: BTreeMap<Name, DropGuard>,
    /// Peers to whom our handshake is on its way.
    dialling: BTreeSet<Name>,
    banned: BTreeSet<Party>,
    discovered: BTreeSet<SocketAddr>,
    /// What outsiders are told; zero for nothing.
    pub listen_port: u16,

    choker: Choker,
    origin: bool,
    seed_seen: Option<Instant>,
    rations: Option<Box<Rations>>,
    fetch: metadata::Fetch,
    /// There while pieces are being fetched.
    picker: Option<Box<Picker>>,
    /// Pieces that wait to be hashed. The picker bounds their number.
    whole: VecDeque<Partial>,

    verified: u64,
    reused: u64,
    downloaded: Meter,
    uploaded: Meter,
    received_from: Accounts,
    sent_to: Accounts,
    pub log: Log,
}

impl Session {
    /// A download that knows nothing yet.
    pub fn empty() -> Self {
        Self {
            phase: Phase::Metainfo,
            paused: false,
            trouble: None,
            changed: Arc::default(),
            choice: None,
            have: Bitfield::default(),
            done: None,
            gained: Vec::new(),
            links: BTreeMap::new(),
            next_link: 0,
            sources: BTreeMap::new(),
            dialling: BTreeSet::new(),
            banned: BTreeSet::new(),
            discovered: BTreeSet::new(),
            listen_port: 0,
            choker: Choker::default(),
            origin: false,
            seed_seen: None,
            rations: None,
            fetch: metadata::Fetch::Idle,
            picker: None,
            whole: VecDeque::new(),
            verified: 0,
            reused: 0,
            downloaded: Meter::default(),
            uploaded: Meter::default(),
            received_from: Accounts::default(),
            sent_to: Accounts::default(),
            log: Log::default(),
        }
    }

    /// A torrent that has every piece.
    pub fn seed(metainfo: Metainfo) -> Self {
        let have = Bitfield::full(metainfo.layout().pieces());
        Self {
            phase: Phase::Complete,
            done: Some(have.clone()),
            have,
            verified: metainfo.size(),
            choice: Some(Choice::all(metainfo)),
            ..Self::empty()
        }
    }

    /// How far the torrent has come, whether or not it is paused.
    pub fn phase(&self) -> &Phase {
        &self.phase
    }

    /// The metainfo, once it is here.
    pub fn metainfo(&self) -> Option<&Metainfo> {
        self.choice.as_ref().map(|choice| &choice.metainfo)
    }

    fn layout(&self) -> Option<Layout> {
        self.metainfo().map(Metainfo::layout)
    }

    /// Whether every wanted piece is stored, though perhaps not yet synced.
    pub fn has_all(&self) -> bool {
        self.done
            .as_ref()
            .zip(self.layout())
            .is_some_and(|(done, all)| done.count() == all.pieces())
    }

    /// The pieces whose chosen parts are on disk, once that is known.
    pub fn stored(&self) -> Option<Bitfield> {
        let (done, choice) = self.done.as_ref().zip(self.choice.as_ref())?;
        Some(done.iter().filter(|&piece| choice.wants(piece)).collect())
    }

    /// Whether an info dictionary or a piece waits to be hashed.
    pub fn has_work(&self) -> bool {
        !self.whole.is_empty() || matches!(self.fetch, metadata::Fetch::Arrived(..))
    }

    /// Whether it is paused, and the last pieces are still on their way to the disk.
    pub fn is_winding_down(&self) -> bool {
        self.paused && self.picker.as_ref().is_some_and(|picker| picker.is_storing())
    }

    fn announce(&mut self, event: impl Into<String>) {
        self.log.note(event);
        self.changed.notify_waiters();
    }

    /// The data is synced.
    pub fn complete(&mut self) {
        if self.phase == Phase::Downloading {
            self.phase = Phase::Complete;
            self.sources.clear();
            self.announce("complete");
        }
    }

    /// Drops all peers and turns new ones away, or ends that.
    pub fn set_paused(&mut self, paused: bool, now: Instant) {
        if self.paused != paused {
            self.paused = paused;
            self.detach_if(now, |_| paused);
            self.announce(if paused { "paused" } else { "resumed" });
        }
    }

    /// Drops all peers and buffers. The first reason given stands.
    pub fn fail(&mut self, reason: String) {
        if !matches!(self.phase, Phase::Failed(_)) {
            self.announce(format!("failed: {reason}"));
            self.phase = Phase::Failed(reason);
        }
        self.links.clear();
        self.sources.clear();
        self.whole.clear();
        (self.picker, self.rations, self.fetch) = (None, None, metadata::Fetch::Idle);
    }

    /// Payload received so far.
    pub fn downloaded(&self) -> u64 {
        self.downloaded.total
    }

    /// Takes the whole messages off the front of `input` and handles them.
    pub fn receive(
        &mut self,
        id: LinkId,
        input: &mut &[u8],
        now: Instant,
    ) -> Result<(), Violation> {
        while let Some(message) = Message::decode(input)? {
            self.handle(id, message, now)?;
        }
        self.request_from(id, now);
        self.ration(id);
        Ok(())
    }

    fn handle(&mut self, id: LinkId, message: Message<'_>, now: Instant) -> Result<(), Violation> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        if message.is_fast() && !link.fast {
            return Err(Violation("used the fast extension without offering it"));
        }
        if link.is_clogged() {
            return Err(Violation("does not read the replies that it asks for"));
        }
        match message {
            Message::Choke => self.on_choke(id, now),
            Message::Unchoke => link.chokes_us = false,
            Message::Interested | Message::NotInterested => {
                let decisions = self.choker.interest(id, message == Message::Interested, now);
                self.apply(decisions);
            }
            Message::Have(piece) => self.on_have(id, piece, now)?,
            Message::Bitfield(bits) => {
                self.on_holdings(id, Holdings::Listed(Bitfield::from_bytes(bits)), now)?;
            }
            Message::HaveAll => self.on_holdings(id, Holdings::All, now)?,
            Message::HaveNone => self.on_holdings(id, Holdings::none(), now)?,
            Message::Request(block) => self.on_request(id, block)?,
            Message::Cancel(block) => link.cancel_upload(block),
            Message::Piece(block, data) => self.on_block(id, block, data, now)?,
            Message::Reject(block) => self.on_reject(id, block),
            Message::Extended(GREETING_ID, payload) => {
                link.on_greeting(&Greeting::decode(payload)?);
                self.fetch_info(now);
            }
            Message::Extended(EXCHANGE_ID, payload) => {
                if let Some(exchange) = Exchange::decode(payload)? {
                    self.on_exchange(id, exchange, now)?;
                }
            }
            Message::Extended(PEX_ID, payload) => self.on_pex(id, payload),
            Message::AllowedFast(piece) => link.on_allowed(piece),
            // BEP 6 makes suggestions advisory.
            Message::Suggest(_) => {}
            Message::KeepAlive | Message::Extended(..) | Message::Unknown(_) => {}
        }
        Ok(())
    }

    /// Acts on time having passed.
    pub fn tick(&mut self, now: Instant) {
        self.fetch_info(now);
        self.relieve_stalled(now);
        self.review_rations(now);
        self.gossip(now);
        let decisions = self.choker.tick(now);
        self.apply(decisions);
    }
}
