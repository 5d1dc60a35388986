//! Torrents made by other programs, and what is said to their peers.

use std::net::SocketAddr;

use axep_core::object::{Axoid, InfoHash};

use super::fake_peer::{Behaviour, FakePeer, ScriptedSeed};
use super::*;
use crate::swarm::peer::extension::{
    ExtensionHandshake, HANDSHAKE_ID, METADATA_ID, MetadataMessage, PEX_ID,
};
use crate::swarm::peer::pex;
use crate::swarm::peer::wire::Message;
use crate::swarm::{Metainfo, MetainfoError, TorrentFile, TorrentPhase};

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn sample_torrents_read_as_they_do_in_libtorrent() {
    let data = std::env::var_os("AXEP_TEST_DATA").expect("AXEP_TEST_DATA is not set");
    let torrents = Path::new(&data).join("torrents");
    let table = fs::read_to_string(torrents.join("expected.tsv")).unwrap();
    assert!(table.lines().count() > 1);
    for line in table.lines().skip(1) {
        let (file, expected) = line.split_once('\t').unwrap();
        let parsed = TorrentFile::parse(&fs::read(torrents.join(file)).unwrap());
        let m = parsed.unwrap_or_else(|error| panic!("{file}: {error}")).metainfo;
        assert!(m.missing_layers().is_empty(), "{file}");
        // The table has only v1 info-hashes.
        let hash = if m.has_merkle_trees() { String::new() } else { m.info_hash().to_string() };
        let name = m.name();
        let files = m.files().len();
        assert_eq!(
            format!("{hash}\t{name}\t{files}\t{}\t{}", m.size(), m.piece_length()),
            expected
        );
    }
}

#[test]
fn a_torrent_file_keeps_its_tiers_web_seeds_and_axoid() {
    let dir = TempDir::new().unwrap();
    let axoid = Axoid::random();
    write(&dir.path().join("a"), b"x");
    let recipe =
        CreateOptions { source: Some(format!("acme/{axoid}")), ..CreateOptions::default() };
    let created = create(&dir.path().join("a"), &recipe, &CancellationToken::new()).unwrap();
    let mut file = TorrentFile::new(created.metainfo);
    file.trackers = vec![vec!["udp://a.test".into(), "udp://b.test".into()], vec!["c".into()]];
    file.web_seeds = vec!["http://w.test/".into()];
    let read = TorrentFile::parse(&file.to_bytes()).unwrap();
    assert_eq!((read.magnet(), &read.trackers), (file.magnet(), &file.trackers));
    assert_eq!((read.metainfo.axoid(), read.metainfo.is_private()), (Some(axoid), false));
    let v3 = b"d4:infod9:file treede12:meta versioni3e4:name1:a12:piece lengthi16384eee";
    assert!(matches!(TorrentFile::parse(v3), Err(MetainfoError::Version(3))));
}

/// Two files of 100 bytes, each followed by one kind of padding, and a link that leads outside.
pub(super) fn padded(filler: u8) -> Sample {
    let mut sample = Sample::new(&[("work/a", 100), ("work/b", 100)]);
    let pieces = sample.bytes.chunks(100).map(|file| [file, &[filler; 16284]].concat());
    sample.bytes = pieces.collect::<Vec<_>>().concat();
    let mut info =
        b"d5:filesld6:lengthi100e4:pathl1:aeed4:attr1:p6:lengthi16284e4:pathl4:.pad1:0ee\
        d4:attr1:l6:lengthi0e4:pathl4:linke12:symlink pathl2:..2:..eed6:lengthi100e4:pathl1:bee\
        d6:lengthi16284e4:pathl19:_____padding_file_0eee\
        12:meta versioni2e4:name4:work12:piece lengthi16384e6:pieces40:"
            .to_vec();
    info.extend(sample.bytes.chunks(16 * KIB).flat_map(|piece| InfoHash::of(piece).0).chain(*b"e"));
    sample.created.metainfo = Metainfo::from_info(info.into()).unwrap();
    sample
}

#[tokio::test]
async fn padding_and_symbolic_links_are_served_as_zeros_and_never_reach_the_disk() {
    let sample = padded(0);
    let seed = TestClient::seed("seed", &sample, admit_all());
    let leech = TestClient::leech("leech", &sample);
    leech.dial(&seed);
    leech.finishes(&sample).await;
    assert_eq!(fs::read_dir(leech.dir().join("work")).unwrap().count(), 2);
    assert_eq!((leech.torrent.progress().verified, sample.size()), (200, 200));
}

#[tokio::test]
async fn a_torrent_with_data_in_its_padding_fails() {
    let sample = padded(1);
    let leech = TestClient::leech("leech", &sample);
    let _seed = ScriptedSeed::join("seed", &leech, &sample, Behaviour::Honest).await;
    assert!(within(leech.torrent.completed()).await.unwrap_err().to_string().contains("padding"));
}

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// Joins, offers peer exchange under id 7, tells of one address, and returns our extension
/// handshake.
async fn pex_peer(name: &str, port: u16, client: &TestClient) -> (FakePeer, ExtensionHandshake) {
    let mut fake = FakePeer::join(name, client, true).await;
    let handshake =
        ExtensionHandshake { pex_id: Some(7), port: Some(port), ..ExtensionHandshake::default() }
            .encode();
    let news = pex::encode(&[at("127.0.0.99:99")], &[]);
    let handshake = Message::Extended(HANDSHAKE_ID, &handshake);
    fake.send(&[handshake, Message::Extended(PEX_ID, &news), Message::Interested]).await;
    let ours = ExtensionHandshake::decode(&fake.extended(HANDSHAKE_ID).await).unwrap();
    while fake.next().await.unwrap() != Message::Unchoke {}
    (fake, ours)
}

#[tokio::test]
async fn peer_exchange_runs_among_anonymous_peers_only() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    let seed = TestClient::seed("seed", &sample, admit_all());
    seed.engine.set_listen_port(4000);
    let (_member, handshake) = pex_peer("member", 1, &seed).await;
    assert_eq!((handshake.pex_id, handshake.port), (None, None));
    assert_eq!(seed.torrent.take_discovered(), []);

    let (mut four, handshake) = pex_peer("[::ffff:127.0.0.4]:50000", 4, &seed).await;
    assert_eq!((handshake.pex_id, handshake.port), (Some(PEX_ID), Some(4000)));
    let (mut six, _) = pex_peer("[::1]:50000", 6, &seed).await;
    // This saves waiting for the seed's next tick.
    seed.torrent.0.session().tick(std::time::Instant::now() + Duration::from_secs(1));
    assert_eq!(pex::added(&four.extended(7).await), [at("[::1]:6")]);
    assert_eq!(pex::added(&six.extended(7).await), [at("127.0.0.4:4")]);
    assert_eq!(seed.torrent.take_discovered(), [at("127.0.0.99:99")]);
    assert!(seed.torrent.is_connected(&who("127.0.0.4:4")));
}

#[tokio::test]
async fn a_private_torrent_exchanges_no_peers_even_if_that_shows_late() {
    let sample = Sample::of(
        &[("work", 40 * KIB)],
        &CreateOptions { private: true, ..CreateOptions::default() },
    );
    let leech = TestClient::leech("leech", &sample);
    let (mut early, handshake) = pex_peer("127.0.0.4:50000", 4, &leech).await;
    assert_eq!((handshake.pex_id, leech.torrent.take_discovered()), (Some(PEX_ID), vec![]));
    let _seed = ScriptedSeed::join("seed", &leech, &sample, Behaviour::RejectsRequests).await;
    assert_eq!(
        ExtensionHandshake::decode(&early.extended(HANDSHAKE_ID).await).unwrap().pex_id,
        Some(0)
    );
    let (_late, handshake) = pex_peer("127.0.0.5:50000", 5, &leech).await;
    assert_eq!((handshake.pex_id, leech.torrent.take_discovered()), (None, vec![]));

    leech.torrent.0.session().tick(std::time::Instant::now());
    early
        .send(&[Message::Request(crate::swarm::metainfo::layout::Block {
            piece: 0,
            begin: 0,
            len: 1,
        })])
        .await;
    assert!(matches!(early.next().await, Some(Message::Reject(_))));
}

#[tokio::test]
async fn a_corrupting_anonymous_peer_is_banned_at_every_port_of_its_address() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    let leech = TestClient::leech("leech", &sample);
    let _liar = ScriptedSeed::join("127.0.0.2:1", &leech, &sample, Behaviour::CorruptsBlocks).await;
    until(|| leech.torrent.is_banned(&who("[::ffff:127.0.0.2]:2"))).await;
    let again = FakePeer::connect("127.0.0.2:3", &leech, leech.torrent.info_hash(), true).await;
    assert_eq!(again.rest().await, b"");
    let _honest = ScriptedSeed::join("127.0.0.3:1", &leech, &sample, Behaviour::Honest).await;
    leech.finishes(&sample).await;
}

#[tokio::test]
async fn a_peer_id_detects_duplicates_and_ourselves_but_evicts_nobody_at_another_address() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    let seed = TestClient::seed("seed", &sample, admit_all());
    let connect = |name, id| FakePeer::connect_as(id, name, &seed, seed.torrent.info_hash(), true);
    let peers = || Vec::from_iter(seed.torrent.peers().into_iter().map(|peer| peer.who));
    assert_eq!(connect("127.0.0.2:1", seed.torrent.0.engine.peer_id).await.rest().await, b"");
    let first = connect("127.0.0.2:1", [1; 20]).await;
    until(|| peers() == [who("127.0.0.2:1")]).await;
    assert_eq!(connect("127.0.0.3:1", [1; 20]).await.rest().await, b"");
    let _second = connect("127.0.0.2:2", [1; 20]).await;
    first.rest().await;
    let _neighbour = connect("127.0.0.2:3", [2; 20]).await;
    until(|| peers() == ["127.0.0.2:2", "127.0.0.2:3"].map(who)).await;
}

#[tokio::test]
async fn the_metainfo_is_served_before_any_piece_and_unknown_messages_are_skipped() {
    let sample = Sample::new(&[("work", 160 * KIB)]);
    let leech = TestClient::with(&sample, |goal| goal);
    within(leech.torrent.wait_for_metainfo()).await.unwrap();
    let mut fake = FakePeer::join("127.0.0.2:1", &leech, false).await;
    let client = Some("Stock\x1b 1.0".into());
    let handshake =
        ExtensionHandshake { metadata_id: Some(5), client, ..ExtensionHandshake::default() }
            .encode();
    let request = MetadataMessage::Request(0).encode();
    fake.send(&[
        Message::Extended(HANDSHAKE_ID, &handshake),
        Message::Bitfield(&[0xd0, 0x40]),
        Message::KeepAlive,
        Message::Unknown(9),
        Message::Extended(77, b"?"),
        Message::Extended(METADATA_ID, &request),
    ])
    .await;
    assert!(fake.extended(5).await.ends_with(sample.created.metainfo.info_bytes()));
    let peer = &leech.torrent.peers()[0];
    assert_eq!((&*peer.client, peer.share), ("Stock 1.0", 0.4));
    assert_eq!(peer.pieces, [(0, 2), (3, 4), (9, 10)]);
    assert_ne!(leech.torrent.progress().phase, TorrentPhase::Complete);
}

#[tokio::test]
async fn a_metainfo_of_more_parts_than_are_asked_for_at_once_arrives() {
    let hashes = "x".repeat(20 << 16);
    let info =
        format!("d6:lengthi65536e4:name4:work12:piece lengthi1e6:pieces{}:{hashes}e", hashes.len());
    let mut sample = Sample::new(&[("work", 0)]);
    sample.created.metainfo = Metainfo::from_info(info.into()).unwrap();
    let holder = TestClient::with(&sample, |goal| goal);
    let leech = TestClient::leech("leech", &sample);
    leech.dial(&holder);
    assert!(within(leech.torrent.wait_for_metainfo()).await.is_some());
}
