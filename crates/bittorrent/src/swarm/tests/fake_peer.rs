//! A peer that a test steers message by message.

use std::sync::atomic::{AtomicUsize, Ordering};

use axep_core::object::InfoHash;
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::peer::extension::{EXCHANGE_ID, Exchange, GREETING_ID, Greeting, PART};
use crate::swarm::peer::wire::{Handshake, Message};

pub struct Puppet {
    stream: DuplexStream,
    frame: Vec<u8>,
}

impl Puppet {
    /// Opens a stream to `member` and sends a handshake.
    pub async fn knock(name: &str, member: &Member, info_hash: InfoHash, fast: bool) -> Self {
        Self::knock_as(rand::random(), name, member, info_hash, fast).await
    }

    pub async fn knock_as(
        peer_id: [u8; 20],
        name: &str,
        member: &Member,
        info_hash: InfoHash,
        fast: bool,
    ) -> Self {
        let (mut stream, far) = duplex(1 << 20);
        member.engine.accept(peer(name, far));
        let handshake = Handshake { info_hash, peer_id, fast, extended: true };
        stream.write_all(&handshake.encode()).await.unwrap();
        Self { stream, frame: Vec::new() }
    }

    /// Also reads the handshake that comes back.
    pub async fn join(name: &str, member: &Member, fast: bool) -> Self {
        let mut puppet = Self::knock(name, member, member.torrent.0.info_hash, fast).await;
        within(puppet.stream.read_exact(&mut [0; Handshake::LEN])).await.unwrap();
        puppet
    }

    /// Joins, shows interest and waits for a slot.
    pub async fn unchoked(name: &str, member: &Member) -> Self {
        let mut puppet = Self::join(name, member, true).await;
        puppet.send(&[Message::HaveNone, Message::Interested]).await;
        while puppet.next().await.unwrap() != Message::Unchoke {}
        puppet
    }

    /// Sends in one write. A closed stream shows at the next read.
    pub async fn send(&mut self, messages: &[Message<'_>]) {
        let mut bytes = Vec::new();
        messages.iter().for_each(|message| message.encode(&mut bytes));
        _ = self.stream.write_all(&bytes).await;
    }

    /// The next message, or `None` if the stream was closed.
    pub async fn next(&mut self) -> Option<Message<'_>> {
        let length = within(self.stream.read_u32()).await.ok()?;
        self.frame = [&length.to_be_bytes()[..], &vec![0; length as usize]].concat();
        within(self.stream.read_exact(&mut self.frame[4..])).await.ok()?;
        Message::decode(&mut &self.frame[..]).unwrap()
    }

    /// Skips to the next extended message with this id, and returns its payload.
    pub async fn extended(&mut self, id: u8) -> Vec<u8> {
        loop {
            match self.next().await.unwrap() {
                Message::Extended(found, payload) if found == id => return payload.to_vec(),
                _ => {}
            }
        }
    }

    /// Waits until the stream is closed, and returns what came before.
    pub async fn rest(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        within(self.stream.read_to_end(&mut bytes)).await.unwrap();
        bytes
    }
}

/// How a scripted seed behaves.
#[derive(Clone, Copy, PartialEq)]
pub enum Conduct {
    Honest,
    CorruptsBlocks,
    CorruptsMetainfo,
    IgnoresRequests,
    RejectsRequests,
}

/// A seed on a task of its own. Unless it rejects requests, it does without the fast extension.
pub struct ScriptedSeed {
    requests: Arc<AtomicUsize>,
    cancels: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl ScriptedSeed {
    pub async fn join(name: &str, member: &Member, sample: &Sample, conduct: Conduct) -> Self {
        let mut puppet = Puppet::join(name, member, conduct == Conduct::RejectsRequests).await;
        let layout = sample.created.metainfo.layout();
        let (mut info, mut content) =
            (sample.created.metainfo.info_bytes().to_vec(), sample.bytes.clone());
        match conduct {
            Conduct::CorruptsBlocks => content.iter_mut().step_by(KIB).for_each(|byte| *byte ^= 1),
            Conduct::CorruptsMetainfo => *info.iter_mut().nth_back(1).unwrap() ^= 1,
            _ => {}
        }
        let greeting =
            Greeting { exchange_id: Some(9), info_size: Some(info.len()), ..Greeting::default() };
        let pieces = Bitfield::full(layout.pieces()).to_bytes(layout.pieces());
        let greeting = Message::Extended(GREETING_ID, &greeting.encode());
        puppet.send(&[Message::Bitfield(&pieces), greeting, Message::Unchoke]).await;

        let (requests, cancels) = <(Arc<AtomicUsize>, Arc<AtomicUsize>)>::default();
        let (requested, cancelled) = (requests.clone(), cancels.clone());
        let task = tokio::spawn(async move {
            while let Some(message) = puppet.next().await {
                match message {
                    Message::Extended(9, payload) => {
                        let Ok(Some(Exchange::Request(part))) = Exchange::decode(payload) else {
                            continue;
                        };
                        let bytes = info.chunks(PART).nth(part as usize).unwrap();
                        let data = Exchange::Data { part, total: info.len(), bytes }.encode();
                        puppet.send(&[Message::Extended(EXCHANGE_ID, &data)]).await;
                    }
                    Message::Request(block) => {
                        requested.fetch_add(1, Ordering::Relaxed);
                        let start = layout.start(block.piece) as usize + block.begin as usize;
                        let answer = match conduct {
                            Conduct::IgnoresRequests => continue,
                            Conduct::RejectsRequests => Message::Reject(block),
                            _ => Message::Piece(block, &content[start..][..block.len as usize]),
                        };
                        puppet.send(&[answer]).await;
                    }
                    Message::Cancel(_) => _ = cancelled.fetch_add(1, Ordering::Relaxed),
                    _ => {}
                }
            }
        });
        Self { requests, cancels, _task: AbortOnDropHandle::new(task) }
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::Relaxed)
    }

    pub fn cancels(&self) -> usize {
        self.cancels.load(Ordering::Relaxed)
    }
}
