//! The fuzz targets of bencode, metainfo, the peer wire and its extensions.

use std::net::SocketAddr;
use std::path::Component;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;

use crate::bencode::Value;
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::peer::extension::{
    ExtensionHandshake, HANDSHAKE_ID, METADATA_ID, MetadataMessage, PEX_ID,
};
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::peer::pex;
use crate::swarm::peer::wire::{Handshake, Message};
use crate::swarm::session::{DisconnectReason, PeerState, Session};
use crate::swarm::{Metainfo, PeerIdentity, TorrentFile};

const PIECE: [u8; 16] = [0; 16];

/// Three pieces of zeros, which are short so that random input can hold one.
static ZEROS: LazyLock<Metainfo> = LazyLock::new(|| {
    let head = b"d6:lengthi48e4:name1:a12:piece lengthi16e6:pieces60:";
    let info = [&head[..], &InfoHash::of(&PIECE).0.repeat(3), b"e"].concat();
    Metainfo::from_info(info.into()).unwrap()
});

pub fn torrents() -> Vec<Vec<u8>> {
    let folder = format!(
        "d13:announce-listll18:http://127.0.0.1/aee4:infod13:axep manifestd6:sha25664:{}4:sums8:\
         01234567e5:filesld6:lengthi2e4:pathl1:a1:xeed4:attr1:p6:lengthi3e4:pathl1:beed6:lengthi1e\
         4:pathl1:ceee4:name1:t12:piece lengthi8e6:pieces20:01234567890123456789\
         7:privatei1e6:source3:a/be8:url-listl13:http://[::1]/ee",
        "d".repeat(64)
    );
    vec![folder.into(), TorrentFile::new(ZEROS.clone()).to_bytes()]
}

/// A value ends where it says, no part of it is a value, and a list is just its items.
pub fn bencode(bytes: &[u8]) -> bool {
    let Some((value, rest)) = Value::split(bytes) else { return false };
    let raw = value.raw();
    assert_eq!([raw, rest].concat(), bytes);
    assert!(Value::split(&raw[..raw.len() - 1]).is_none());
    if let Some(items) = value.list() {
        let items = items.inspect(|item| assert!(bencode(item.raw())));
        assert_eq!(items.map(Value::raw).collect::<Vec<_>>().concat(), raw[1..raw.len() - 1]);
    }
    assert!(value.bytes().is_none_or(|string| raw.ends_with(string)));
    assert!(value.int::<u32>().is_none_or(|number| value.int() == Some(i64::from(number))));
    assert!(["info", "files"].iter().filter_map(|key| value.get(key)).all(|v| bencode(v.raw())));
    true
}

/// A torrent round-trips, its files stay in its folder, and its pieces cover them exactly once.
pub fn torrent(bytes: &[u8]) -> bool {
    let Ok(read) = TorrentFile::parse(bytes) else { return false };
    assert_eq!(TorrentFile::parse(&read.to_bytes()).unwrap().magnet(), read.magnet());
    let metainfo = read.metainfo;
    let mut covered = vec![0; metainfo.files().len()];
    for span in (0..metainfo.layout().pieces()).flat_map(|piece| metainfo.piece_spans(piece)) {
        assert_eq!(span.offset, covered[span.file]);
        covered[span.file] += span.within.len() as u64;
    }
    for (file, covered) in metainfo.files().iter().zip(covered) {
        assert_eq!(file.size, covered);
        assert!(file.path.starts_with(metainfo.name()));
        assert!(file.path.components().all(|part| matches!(part, Component::Normal(_))));
    }
    true
}

fn peer_address() -> SocketAddr {
    ([127, 0, 0, 1], 6881).into()
}

pub fn extensions() -> Vec<Vec<u8>> {
    let info = ZEROS.info_bytes();
    let handshake = ExtensionHandshake {
        metadata_id: Some(3),
        metadata_size: Some(info.len()),
        request_queue: Some(9),
        pex_id: Some(2),
        port: Some(7),
        client: Some("x 1.0".into()),
        no_super_seeding: true,
    };
    vec![
        handshake.encode(),
        MetadataMessage::Request(0).encode(),
        MetadataMessage::Data { part: 0, total: info.len(), bytes: info }.encode(),
        pex::encode(&[peer_address(), "[::1]:2".parse().unwrap()], &[peer_address()]),
    ]
}

/// Each kind of payload round-trips, and a client's name is safe to print.
pub fn extension(bytes: &[u8]) -> bool {
    let added = pex::added(bytes);
    assert!(added.len() <= 2 * pex::MAX_CHANGES);
    assert!(pex::added(&pex::encode(&added, &[])).iter().all(|again| added.contains(again)));
    if let Ok(Some(message)) = MetadataMessage::decode(bytes) {
        assert_eq!(MetadataMessage::decode(&message.encode()), Ok(Some(message)));
    }
    let Ok(handshake) = ExtensionHandshake::decode(bytes) else { return false };
    assert!(!handshake.client.iter().any(|name| name.contains(char::is_control)));
    assert_eq!(ExtensionHandshake::decode(&handshake.encode()), Ok(handshake));
    true
}

/// Sample streams from a seed and from a leech.
pub fn streams() -> Vec<Vec<u8>> {
    use Message::*;
    let [handshake, request, info, others] = &extensions()[..] else { unreachable!() };
    let block = |piece| Block { piece, begin: 0, len: PIECE.len() as u32 };
    let seed = [Extended(METADATA_ID, info), HaveAll, AllowedFast(1), Choke, Unchoke, Suggest(0)];
    let pieces = [0, 1, 2].map(|piece| Piece(block(piece), &PIECE));
    let requesting = [Bitfield(&[0x80]), Have(1), Extended(METADATA_ID, request), Interested];
    let blocks = [Request(block(2)), Cancel(block(2)), Extended(PEX_ID, others), NotInterested];
    let theirs =
        Handshake { info_hash: ZEROS.info_hash(), peer_id: [7; 20], fast: true, extended: true };
    let stream = |messages: Vec<Message<'_>>| {
        let mut out = theirs.encode().to_vec();
        Extended(HANDSHAKE_ID, handshake).encode(&mut out);
        for message in messages {
            message.encode(&mut out);
        }
        out
    };
    vec![stream([&seed[..], &pieces].concat()), stream([requesting, blocks].concat())]
}

/// Feeds a peer's whole stream to a seed, and to a download that has only the info-hash.
pub fn stream(bytes: &[u8]) -> bool {
    let Some((theirs, rest)) = bytes.split_first_chunk() else { return false };
    let Ok(theirs) = Handshake::decode(theirs) else { return false };
    assert_eq!(Handshake::decode(&theirs.encode()), Ok(theirs));
    feed_session(Session::seed(ZEROS.clone()), &theirs, rest)
        | feed_session(Session::empty(), &theirs, rest)
}

/// Messages round-trip, the session's own are well-formed, and it offers only blocks that the
/// torrent has.
fn feed_session(mut session: Session, theirs: &Handshake, mut rest: &[u8]) -> bool {
    let name = Arc::new(RemoteIdentity::Peer(PeerIdentity::Anonymous(peer_address())));
    let mut now = Instant::now();

    let peer = PeerState::new(name, theirs, &[0; 20], true, Arc::default(), now);
    let id = session.attach(peer, now).unwrap();
    let mut bytes = Vec::new();
    while let Ok(Some(message)) = Message::decode(&mut rest) {
        bytes.clear();
        message.encode(&mut bytes);
        assert_eq!(Message::decode(&mut &bytes[..]), Ok(Some(message)));
        if session.receive(id, &mut &bytes[..], now).is_err() {
            session.detach(id, DisconnectReason::Closed, now);
            return false;
        }
        process_received(&mut session, now);
        now += Duration::from_secs(1);
        session.tick(now);
        session.drain(id, &mut bytes, 0);
        let mut sent = &bytes[..];
        while !sent.is_empty() {
            Message::decode(&mut sent).unwrap().unwrap();
        }
        let offered = session.take_uploads(id, PIECE.len());
        assert!(offered.into_iter().all(|block| ZEROS.layout().allows(block)));
    }
    rest.is_empty()
}

fn process_received(session: &mut Session, now: Instant) {
    match session.take_metadata() {
        Some((_, info)) if info == *ZEROS.info_bytes() => {
            session.accept_metadata(FileSelection::all(ZEROS.clone()), now);
            session.begin(&Bitfield::default(), 0, now);
        }
        Some((sender, _)) => session.reject_metadata(&sender, now),
        None => {}
    }
    while let Some(mut partial) = session.take_completed() {
        let outcome = partial.verify(&ZEROS);
        session.finish_piece(partial, &outcome, now);
    }
}
