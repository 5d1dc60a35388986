//! What one torrent knows of its peers, and what it says to them. Nothing here waits or touches
//! a stream or a file: messages and the time go in, and replies are queued on each [`Link`].
//!
//! This file has the peers' comings and goings and sorts their messages. `info` exchanges the
//! metainfo, `leech` fetches pieces and `serve` answers requests.

mod info;
mod leech;
mod link;
mod serve;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

pub use link::Link;

use super::bitfield::{Bitfield, Holdings};
use super::choker::Choker;
use super::extension::{EXCHANGE_ID, Exchange, GREETING_ID, Greeting};
use super::layout::Layout;
use super::metainfo::Metainfo;
use super::partial::Partial;
use super::picker::Picker;
use super::wire::{Message, Violation};
use super::{LinkId, Name, Who};

/// Peers of one torrent. Each costs up to half a MiB in buffers.
const MAX_PEERS: usize = 64;

/// How far a torrent has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Waiting for a peer to send the metainfo.
    Metainfo,
    /// Hashing what an earlier attempt left on disk.
    Checking,
    /// Fetching pieces, or syncing the last of them.
    Downloading,
    /// Every piece is verified and on disk, and is served to peers.
    Complete,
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
    /// On disk and known to be right.
    pub verified: u64,
    /// Payload received, including any that was wrong or came twice.
    pub downloaded: u64,
    /// Payload sent.
    pub uploaded: u64,
    /// The part of `verified` that a download found on disk.
    pub reused: u64,
    /// Peers connected now.
    pub peers: usize,
    /// Verified payload by the member that sent it, connected or not.
    pub received_from: BTreeMap<String, u64>,
}

/// The state of one torrent.
pub struct Session {
    phase: Phase,
    metainfo: Option<Metainfo>,
    have: Bitfield,
    /// The pieces gained, in order. Each link announces them at its own pace.
    gained: Vec<u32>,
    links: BTreeMap<LinkId, Link>,
    next_link: u64,
    /// Members to whom our handshake is on its way.
    dialling: BTreeSet<Name>,
    banned: BTreeSet<Name>,
    choker: Choker,
    fetch: info::Fetch,
    /// There from the end of checking until the last piece is stored.
    picker: Option<Box<Picker>>,
    /// Pieces that wait to be hashed. The picker bounds their number.
    whole: VecDeque<Partial>,
    verified: u64,
    downloaded: u64,
    uploaded: u64,
    reused: u64,
    received_from: BTreeMap<Name, u64>,
}

impl Session {
    /// A download that knows nothing yet.
    pub fn empty() -> Self {
        Self {
            phase: Phase::Metainfo,
            metainfo: None,
            have: Bitfield::default(),
            gained: Vec::new(),
            links: BTreeMap::new(),
            next_link: 0,
            dialling: BTreeSet::new(),
            banned: BTreeSet::new(),
            choker: Choker::default(),
            fetch: info::Fetch::Idle,
            picker: None,
            whole: VecDeque::new(),
            verified: 0,
            downloaded: 0,
            uploaded: 0,
            reused: 0,
            received_from: BTreeMap::new(),
        }
    }

    /// A torrent that has every piece.
    pub fn seed(metainfo: Metainfo) -> Self {
        Self {
            phase: Phase::Complete,
            have: Bitfield::full(metainfo.layout().pieces()),
            verified: metainfo.size(),
            metainfo: Some(metainfo),
            ..Self::empty()
        }
    }

    /// How far the torrent has come.
    pub fn phase(&self) -> &Phase {
        &self.phase
    }

    /// The state as callers see it.
    pub fn progress(&self) -> Progress {
        let by_member = self.received_from.iter().map(|(name, bytes)| (name.to_string(), *bytes));
        Progress {
            phase: self.phase.clone(),
            size: self.metainfo.as_ref().map_or(0, Metainfo::size),
            verified: self.verified,
            downloaded: self.downloaded,
            uploaded: self.uploaded,
            reused: self.reused,
            peers: self.links.len(),
            received_from: by_member.collect(),
        }
    }

    fn layout(&self) -> Option<Layout> {
        self.metainfo.as_ref().map(Metainfo::layout)
    }

    /// Whether every piece is stored, though perhaps not yet synced.
    pub fn has_all(&self) -> bool {
        matches!(self.phase, Phase::Downloading | Phase::Complete) && self.picker.is_none()
    }

    /// Whether any peer is connected.
    pub fn has_peers(&self) -> bool {
        !self.links.is_empty()
    }

    /// Whether an info dictionary or a piece waits to be hashed.
    pub fn has_work(&self) -> bool {
        !self.whole.is_empty() || matches!(self.fetch, info::Fetch::Arrived(..))
    }

    /// The data is synced.
    pub fn complete(&mut self) {
        if self.phase == Phase::Downloading {
            self.phase = Phase::Complete;
        }
    }

    /// Drops all peers and buffers. The first reason given stands.
    pub fn fail(&mut self, reason: String) {
        if !matches!(self.phase, Phase::Failed(_)) {
            self.phase = Phase::Failed(reason);
        }
        self.links.clear();
        self.whole.clear();
        (self.picker, self.fetch) = (None, info::Fetch::Idle);
    }

    fn link_to(&self, name: &Who) -> Option<(LinkId, &Link)> {
        self.links.iter().find(|(_, link)| *link.name == *name).map(|(id, link)| (*id, link))
    }

    /// Whether a member is connected, or about to be.
    pub fn is_connected(&self, name: &Who) -> bool {
        self.dialling.contains(name) || self.link_to(name).is_some()
    }

    /// Whether a member has sent wrong data.
    pub fn is_banned(&self, name: &Who) -> bool {
        self.banned.contains(name)
    }

    /// Says whether to use a stream that we dialled. If so, [`Self::end_dial`] must follow.
    pub fn begin_dial(&mut self, name: &Name) -> bool {
        !self.is_connected(name) && !self.is_banned(name) && self.dialling.insert(name.clone())
    }

    /// The handshake on a stream that we dialled is over.
    pub fn end_dial(&mut self, name: &Name) {
        self.dialling.remove(name);
    }

    /// Takes on a peer that has shaken hands, unless it is banned, one too many, or already here.
    pub fn attach(&mut self, mut link: Link, now: Instant) -> Option<LinkId> {
        if matches!(self.phase, Phase::Failed(_)) || self.is_banned(&link.name) {
            return None;
        }
        match self.link_to(&link.name) {
            Some((id, old)) if link.supersedes(old) => self.detach(id, now),
            None if self.links.len() < MAX_PEERS => {}
            _ => return None,
        }
        match self.layout() {
            _ if link.fast && self.has_all() => link.send(Message::HaveAll),
            Some(layout) if self.have.count() > 0 => {
                link.send(Message::Bitfield(&self.have.to_bytes(layout.pieces())));
            }
            _ if link.fast => link.send(Message::HaveNone),
            _ => {}
        }
        link.announced = self.gained.len();
        link.greet(self.metainfo.as_ref());
        let id = LinkId(self.next_link);
        self.next_link += 1;
        self.links.insert(id, link);
        Some(id)
    }

    /// Drops a peer, if it is still here, and gives its slot and its requests to others.
    pub fn detach(&mut self, id: LinkId, now: Instant) {
        let Some(mut link) = self.links.remove(&id) else { return };
        if let Some(picker) = &mut self.picker {
            picker.count_peer(&link.holdings, -1);
            link.pipeline.withdraw_all().into_iter().for_each(|block| picker.release(id, block));
        }
        let decisions = self.choker.leave(id, now);
        self.apply(decisions);
        self.fetch_info(now);
        self.request_from_all(now);
    }

    fn detach_if(&mut self, now: Instant, unwanted: impl Fn(&Link) -> bool) {
        let ids = self.links.iter().filter(|(_, link)| unwanted(link)).map(|(id, _)| *id);
        for id in ids.collect::<Vec<_>>() {
            self.detach(id, now);
        }
    }

    fn ban(&mut self, name: &Name, now: Instant) {
        if self.banned.insert(name.clone()) {
            tracing::warn!(member = %name, "banned from a transfer for sending wrong data");
            if let Some(picker) = &mut self.picker {
                picker.discard(name);
            }
            self.detach_if(now, |link| link.name == *name);
        }
    }

    /// Payload received so far.
    pub fn downloaded(&self) -> u64 {
        self.downloaded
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
            // BEP 6 makes suggestions and allowed pieces advisory.
            Message::Suggest(_) | Message::AllowedFast(_) => {}
            Message::KeepAlive | Message::Extended(..) | Message::Unknown(_) => {}
        }
        Ok(())
    }

    /// Acts on time having passed.
    pub fn tick(&mut self, now: Instant) {
        self.fetch_info(now);
        self.relieve_stalled(now);
        let decisions = self.choker.tick(now);
        self.apply(decisions);
    }
}
