//! The bytes on the wire, and that no order of messages makes a session panic.

use std::time::Instant;

use axep_core::object::InfoHash;
use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, proptest};
use proptest::test_runner::RngSeed;

use super::*;
use crate::swarm::Metainfo;
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::layout::{BLOCK, Block};
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::peer::extension::{ExtensionHandshake, MetadataMessage};
use crate::swarm::peer::wire::{Handshake, Message, piece_header};
use crate::swarm::session::{DisconnectReason, PeerState, Session};

const HANDSHAKE: Handshake =
    Handshake { info_hash: InfoHash([b'h'; 20]), peer_id: [b'p'; 20], fast: true, extended: true };

#[test]
fn the_handshake_is_pinned() {
    let bytes =
        b"\x13BitTorrent protocol\0\0\0\0\0\x10\0\x04hhhhhhhhhhhhhhhhhhhhpppppppppppppppppppp";
    assert_eq!(&HANDSHAKE.encode(), bytes);
    assert_eq!(Handshake::decode(bytes), Ok(HANDSHAKE));
    assert!(Handshake::decode(&[0; Handshake::LEN]).is_err());
}

#[test]
fn every_message_is_pinned_and_waits_for_its_last_byte() {
    let block = Block { piece: 1, begin: 0x4000, len: 2 };
    let pinned: [(Message<'_>, &[u8]); 16] = [
        (Message::KeepAlive, b"\0\0\0\0"),
        (Message::Choke, b"\0\0\0\x01\x00"),
        (Message::Unchoke, b"\0\0\0\x01\x01"),
        (Message::Interested, b"\0\0\0\x01\x02"),
        (Message::NotInterested, b"\0\0\0\x01\x03"),
        (Message::Have(258), b"\0\0\0\x05\x04\0\0\x01\x02"),
        (Message::Bitfield(&Bitfield::full(10).to_bytes(17)), b"\0\0\0\x04\x05\xff\xc0\0"),
        (Message::Request(block), b"\0\0\0\x0d\x06\0\0\0\x01\0\0\x40\0\0\0\0\x02"),
        (Message::Piece(block, b"ab"), b"\0\0\0\x0b\x07\0\0\0\x01\0\0\x40\0ab"),
        (Message::Cancel(block), b"\0\0\0\x0d\x08\0\0\0\x01\0\0\x40\0\0\0\0\x02"),
        (Message::Suggest(3), b"\0\0\0\x05\x0d\0\0\0\x03"),
        (Message::HaveAll, b"\0\0\0\x01\x0e"),
        (Message::HaveNone, b"\0\0\0\x01\x0f"),
        (Message::Reject(block), b"\0\0\0\x0d\x10\0\0\0\x01\0\0\x40\0\0\0\0\x02"),
        (Message::AllowedFast(3), b"\0\0\0\x05\x11\0\0\0\x03"),
        (Message::Extended(2, b"de"), b"\0\0\0\x04\x14\x02de"),
    ];
    for (message, bytes) in pinned {
        let mut encoded = Vec::new();
        message.encode(&mut encoded);
        assert_eq!(encoded, bytes);
        assert_eq!(Message::decode(&mut &bytes[..]), Ok(Some(message)));
        assert_eq!(Message::decode(&mut &bytes[..bytes.len() - 1]), Ok(None));
    }
    assert!(pinned[8].1.starts_with(&piece_header(block)));
}

#[test]
fn extended_messages_are_pinned() {
    let handshake = ExtensionHandshake {
        no_super_seeding: false,
        metadata_id: Some(3),
        metadata_size: Some(31235),
        request_queue: Some(9),
        pex_id: Some(2),
        port: Some(7),
        client: Some("x".into()),
    };
    let encoded = handshake.encode();
    assert!(encoded.starts_with(
        b"d1:md11:ut_metadatai3e6:ut_pexi2ee13:metadata_sizei31235e1:pi7e4:reqqi9e1:v"
    ));
    assert_eq!(ExtensionHandshake::decode(&encoded), Ok(handshake));
    for (message, bytes) in [
        (MetadataMessage::Request(0), "d8:msg_typei0e5:piecei0ee"),
        (
            MetadataMessage::Data { part: 2, total: 32770, bytes: b"xx" },
            "d8:msg_typei1e5:piecei2e10:total_sizei32770eexx",
        ),
        (MetadataMessage::Reject(0), "d8:msg_typei2e5:piecei0ee"),
    ] {
        assert_eq!(message.encode(), bytes.as_bytes());
        assert_eq!(MetadataMessage::decode(bytes.as_bytes()), Ok(Some(message)));
    }
    assert_eq!(MetadataMessage::decode(b"d8:msg_typei7ee"), Ok(None));
}

/// Three pieces of two blocks of zeros.
fn zeros() -> Metainfo {
    let head = b"d6:lengthi98304e4:name1:a12:piece lengthi32768e6:pieces60:";
    let hashes = InfoHash::of(&[0; 2 * BLOCK as usize]).0.repeat(3);
    Metainfo::from_info([&head[..], &hashes, b"e"].concat().into()).unwrap()
}

/// Plays one step of peer `who`, which answers its oldest open request when it sends a block.
fn play(session: &mut Session, peers: &mut [ModelPeer], who: usize, act: u8, n: u32, now: Instant) {
    let player = &mut peers[who];
    let name = remote(&format!("peer {who}"));
    if !session.is_connected(&name) {
        let peer = PeerState::new(name, &HANDSHAKE, &[0; 20], true, Arc::default(), now);
        *player = ModelPeer { id: session.attach(peer, now).ok(), asked: Vec::new() };
    }
    let Some(id) = player.id else { return };
    let mut bytes = Vec::new();
    session.drain(id, &mut bytes, 0);
    let mut sent = &bytes[..];
    while let Some(message) = Message::decode(&mut sent).unwrap() {
        if let Message::Request(block) = message {
            player.asked.insert(0, block);
        }
    }
    let block = Block { piece: n, begin: 0, len: BLOCK };
    let bits = [(n as u8) << 5];
    let data = [u8::from(act == 9); BLOCK as usize];
    let message = match act {
        0 => Message::Choke,
        1 | 2 => Message::Unchoke,
        3 => Message::HaveAll,
        4 => Message::Have(n),
        5 => Message::Bitfield(&bits),
        6 => Message::Interested,
        7 => Message::Request(block),
        8 => Message::Reject(player.asked.pop().unwrap_or(block)),
        10 => Message::AllowedFast(n),
        _ => player.asked.pop().map_or(Message::Unchoke, |block| Message::Piece(block, &data)),
    };
    bytes.clear();
    message.encode(&mut bytes);
    if session.receive(id, &mut &bytes[..], now).is_err() {
        session.detach(id, DisconnectReason::Closed, now);
    }
}

#[derive(Default)]
struct ModelPeer {
    id: Option<crate::swarm::ConnectionId>,
    asked: Vec<Block>,
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(6881),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_order_of_messages_makes_a_session_panic_or_ban_the_honest(
        steps in vec((0..3usize, 0..14u8, 0..4u32), 0..150),
    ) {
let metainfo = zeros();
let mut now = Instant::now();
let mut session = Session::empty();
let mut peers = <[ModelPeer; 3]>::default();
        session.accept_metadata(FileSelection::all(metainfo.clone()), now);
        session.begin(&Bitfield::default(), 0, now);
        for &(who, act, n) in &steps {
            play(&mut session, &mut peers, who, act, n, now);
            if let Some(mut partial) = session.take_completed() {
                let outcome = partial.verify(&metainfo);
                session.finish_piece(partial, &outcome, now);
            }
            now += Duration::from_millis(200) * n;
            session.tick(now);
        }
        for who in 0..3 {
            let lied = steps.iter().any(|step| (step.0, step.1) == (who, 9));
            assert!(lied || !session.is_banned(&remote(&format!("peer {who}"))));
        }
    }
}
