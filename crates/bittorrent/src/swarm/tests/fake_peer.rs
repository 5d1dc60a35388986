//! A peer that a test controls message by message.

use std::sync::atomic::{AtomicUsize, Ordering};

use axep_core::object::InfoHash;
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::peer::extension::{
    ExtensionHandshake, HANDSHAKE_ID, METADATA_ID, METADATA_PART_BYTES, MetadataMessage,
};
use crate::swarm::peer::wire::{Handshake, Message};

pub struct FakePeer {
    stream: DuplexStream,
    frame: Vec<u8>,
}

impl FakePeer {
    /// Opens a stream to `client` and sends a handshake.
    pub async fn connect(name: &str, client: &TestClient, info_hash: InfoHash, fast: bool) -> Self {
        Self::connect_as(rand::random(), name, client, info_hash, fast).await
    }

    pub async fn connect_as(
        peer_id: [u8; 20],
        name: &str,
        client: &TestClient,
        info_hash: InfoHash,
        fast: bool,
    ) -> Self {
        let (mut stream, far) = duplex(1 << 20);
        client.engine.accept(peer(name, far));
        let handshake = Handshake { info_hash, peer_id, fast, extended: true };
        stream.write_all(&handshake.encode()).await.unwrap();
        Self { stream, frame: Vec::new() }
    }

    /// Also reads the handshake that comes back.
    pub async fn join(name: &str, client: &TestClient, fast: bool) -> Self {
        let mut fake = Self::connect(name, client, client.torrent.0.info_hash, fast).await;
        within(fake.stream.read_exact(&mut [0; Handshake::LEN])).await.unwrap();
        fake
    }

    /// Joins, shows interest and waits for a slot.
    pub async fn unchoked(name: &str, client: &TestClient) -> Self {
        let mut fake = Self::join(name, client, true).await;
        fake.send(&[Message::HaveNone, Message::Interested]).await;
        while fake.next().await.unwrap() != Message::Unchoke {}
        fake
    }

    /// Sends in one write. A closed stream shows at the next read.
    pub async fn send(&mut self, messages: &[Message<'_>]) {
        let mut bytes = Vec::new();
        for message in messages.iter() {
            message.encode(&mut bytes);
        }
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
pub enum Behaviour {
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
    pub async fn join(
        name: &str,
        client: &TestClient,
        sample: &Sample,
        behaviour: Behaviour,
    ) -> Self {
        let mut fake = FakePeer::join(name, client, behaviour == Behaviour::RejectsRequests).await;
        let layout = sample.created.metainfo.layout().clone();
        let mut info = sample.created.metainfo.info_bytes().to_vec();
        let mut content = sample.bytes.clone();
        match behaviour {
            Behaviour::CorruptsBlocks => {
                content.iter_mut().step_by(KIB).for_each(|byte| *byte ^= 1)
            }
            Behaviour::CorruptsMetainfo => *info.iter_mut().nth_back(1).unwrap() ^= 1,
            _ => {}
        }
        let handshake = ExtensionHandshake {
            metadata_id: Some(9),
            metadata_size: Some(info.len()),
            ..ExtensionHandshake::default()
        };
        let pieces = Bitfield::full(layout.pieces()).to_bytes(layout.pieces());
        let handshake = Message::Extended(HANDSHAKE_ID, &handshake.encode());
        fake.send(&[Message::Bitfield(&pieces), handshake, Message::Unchoke]).await;

        let (requests, cancels) = <(Arc<AtomicUsize>, Arc<AtomicUsize>)>::default();
        let requested = requests.clone();
        let cancelled = cancels.clone();
        let task = tokio::spawn(async move {
            while let Some(message) = fake.next().await {
                match message {
                    Message::Extended(9, payload) => {
                        let Ok(Some(MetadataMessage::Request(part))) =
                            MetadataMessage::decode(payload)
                        else {
                            continue;
                        };
                        let bytes = info.chunks(METADATA_PART_BYTES).nth(part as usize).unwrap();
                        let data =
                            MetadataMessage::Data { part, total: info.len(), bytes }.encode();
                        fake.send(&[Message::Extended(METADATA_ID, &data)]).await;
                    }
                    Message::Request(block) => {
                        requested.fetch_add(1, Ordering::Relaxed);
                        let start = layout.start(block.piece) as usize + block.begin as usize;
                        let answer = match behaviour {
                            Behaviour::IgnoresRequests => continue,
                            Behaviour::RejectsRequests => Message::Reject(block),
                            _ => Message::Piece(block, &content[start..][..block.len as usize]),
                        };
                        fake.send(&[answer]).await;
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
