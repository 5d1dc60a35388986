//! Peers that send corrupt data, stall or are not admitted, and files that change or cannot be
//! written.

use std::time::Instant;

use axep_core::object::InfoHash;

use super::fake_peer::{Behaviour, FakePeer, ScriptedSeed};
use super::*;
use crate::swarm::TorrentPhase;
use crate::swarm::metainfo::layout::{BLOCK, Block};
use crate::swarm::peer::wire::Message;
use crate::swarm::strategy::pipeline::REQUEST_TIMEOUT;

fn sample() -> Sample {
    Sample::new(&[("work/a", 200 * KIB), ("work/b", 200 * KIB)])
}

async fn finish_from_an_honest_seed(leech: &TestClient, sample: &Sample) {
    let seed = TestClient::seed("honest", sample, admit_all());
    leech.dial(&seed);
    leech.finishes(sample).await;
    let sources = leech.torrent.progress().received_from;
    assert_eq!(Vec::from_iter(sources), [("honest".into(), sample.size())]);
    assert!(!leech.torrent.is_banned(&who("honest")));
}

#[tokio::test]
async fn a_corrupting_peer_is_banned_and_the_transfer_still_finishes() {
    // The second has pieces of several blocks, which the two sources share.
    let large_pieces = CreateOptions { piece_length: Some(4 * BLOCK), ..CreateOptions::default() };
    for sample in [sample(), Sample::of(&[("work", 4 * KIB * KIB)], &large_pieces)] {
        let leech = TestClient::leech("leech", &sample);
        let liar = ScriptedSeed::join("liar", &leech, &sample, Behaviour::CorruptsBlocks).await;
        finish_from_an_honest_seed(&leech, &sample).await;
        assert!(liar.requests() > 0 && leech.torrent.is_banned(&who("liar")));
        let again =
            FakePeer::connect("liar", &leech, sample.created.metainfo.info_hash(), true).await;
        assert_eq!(again.rest().await, b"");
    }
}

#[tokio::test]
async fn wrong_metainfo_is_refused_and_another_peer_is_asked() {
    let sample = sample();
    let leech = TestClient::leech("leech", &sample);
    let _liar = ScriptedSeed::join("liar", &leech, &sample, Behaviour::CorruptsMetainfo).await;
    until(|| leech.torrent.is_banned(&who("liar"))).await;
    assert!(leech.torrent.metainfo().is_none());
    finish_from_an_honest_seed(&leech, &sample).await;
}

#[tokio::test]
async fn metainfo_with_the_right_sha1_but_the_wrong_sha256_is_refused() {
    let sample = sample();
    let mut leech = TestClient::leech("leech", &sample);
    let hash = sample.created.metainfo.info_hash();
    leech.torrent = leech.engine.download(DownloadParams {
        info_digest: Some(Digest::of(b"another")),
        ..DownloadParams::new(hash, leech.dir())
    });
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    until(|| leech.torrent.is_banned(&who("seed"))).await;
    assert_eq!(leech.torrent.progress().phase, TorrentPhase::Metainfo);
}

#[tokio::test]
async fn blocks_that_a_peer_ignores_or_rejects_come_from_another() {
    for behaviour in [Behaviour::IgnoresRequests, Behaviour::RejectsRequests] {
        let sample = sample();
        let leech = TestClient::leech("leech", &sample);
        let idler = ScriptedSeed::join("idler", &leech, &sample, behaviour).await;
        until(|| idler.requests() > 0).await;
        finish_from_an_honest_seed(&leech, &sample).await;
    }
}

#[tokio::test]
async fn the_requests_of_a_stalled_peer_are_cancelled() {
    let sample = sample();
    let leech = TestClient::leech("leech", &sample);
    let idler = ScriptedSeed::join("idler", &leech, &sample, Behaviour::IgnoresRequests).await;
    until(|| idler.requests() == 4).await;
    leech.torrent.0.session().tick(Instant::now() + REQUEST_TIMEOUT);
    until(|| (idler.cancels(), idler.requests()) == (4, 5)).await;
}

#[tokio::test]
async fn an_edited_shortened_or_missing_seed_file_is_never_served() {
    let edit: fn(&Path) = |path| {
        write(path, &random_bytes(200 * KIB, 99));
        touch(path);
    };
    for damage in [edit, |path| write(path, b"short"), |path| fs::remove_file(path).unwrap()] {
        let sample = sample();
        let seed = TestClient::seed("seed", &sample, admit_all());
        let file = sample.dir.path().join("work").join("b");
        damage(&file);
        let mut fake = FakePeer::unchoked("puppet", &seed).await;
        fake.send(&[Message::Request(Block { piece: 20, begin: 0, len: BLOCK })]).await;
        assert_eq!(fake.rest().await, b"");
        until(|| seed.torrent.progress().phase != TorrentPhase::Complete).await;
        let reason = seed.torrent.completed().await.unwrap_err().to_string();
        assert!(reason.contains(file.to_str().unwrap()), "{reason}");
    }
}

#[tokio::test]
async fn an_edit_to_a_file_that_is_already_open_is_noticed() {
    let sample = sample();
    let seed = TestClient::seed("seed", &sample, admit_all());
    let request = [Message::Request(Block { piece: 0, begin: 0, len: BLOCK })];
    let mut fake = FakePeer::unchoked("puppet", &seed).await;
    fake.send(&request).await;
    assert!(matches!(fake.next().await, Some(Message::Piece(..))));
    write(&sample.dir.path().join("work/a"), &random_bytes(200 * KIB, 99));
    touch(&sample.dir.path().join("work/a"));
    fake.send(&request).await;
    assert_eq!(fake.rest().await, b"");
}

#[tokio::test]
async fn a_file_that_was_only_touched_is_still_served() {
    let sample = sample();
    touch(&sample.dir.path().join("work/a"));
    finish_from_an_honest_seed(&TestClient::leech("leech", &sample), &sample).await;
}

#[tokio::test]
async fn an_unadmitted_peer_and_an_unknown_torrent_get_no_byte() {
    let sample = sample();
    let settings =
        EngineSettings { admit: Arc::new(|peer, _| *peer == who("friend")), ..admit_all() };
    let seed = TestClient::seed("seed", &sample, settings);
    let known = sample.created.metainfo.info_hash();
    for (name, hash) in [("stranger", known), ("friend", InfoHash([1; 20]))] {
        assert_eq!(FakePeer::connect(name, &seed, hash, true).await.rest().await, b"");
    }
    let (near, mut far) = pipe();
    seed.torrent.connect(peer("stranger", near));
    assert!(within(tokio::io::AsyncReadExt::read_u8(&mut far)).await.is_err());
    FakePeer::unchoked("friend", &seed).await;
}

#[tokio::test]
async fn a_peer_that_breaks_the_protocol_is_dropped_and_the_torrent_goes_on() {
    let sample = sample();
    let seed = TestClient::seed("seed", &sample, admit_all());
    for breach in [
        Message::Have(25),
        Message::Bitfield(&[0, 0, 0, 0x40]),
        Message::Request(Block { piece: 0, begin: 0, len: BLOCK + 1 }),
        Message::Request(Block { piece: 0, begin: u32::MAX, len: 2 }),
        Message::Request(Block { piece: u32::MAX, begin: 0, len: 1 }),
        Message::Piece(Block { piece: 0, begin: 0, len: 1 }, b"x"),
        Message::Extended(0, b"d1:m"),
        Message::Extended(0, &[0; 200 * KIB]),
    ] {
        let mut fake = FakePeer::unchoked("puppet", &seed).await;
        fake.send(&[breach]).await;
        assert_eq!(fake.rest().await, b"");
    }
    assert_eq!(seed.torrent.progress().phase, TorrentPhase::Complete);
}

#[tokio::test]
async fn a_failed_write_fails_the_torrent_with_its_cause_and_loses_nothing() {
    let sample = sample();
    let home = TempDir::new().unwrap();
    write(&home.path().join("partial/work/a"), &sample.bytes[..100 * KIB]);
    let leech = TestClient::leech_in(home, "leech", &sample, admit_all());
    let _idler = ScriptedSeed::join("idler", &leech, &sample, Behaviour::RejectsRequests).await;
    until(|| leech.torrent.progress().phase == TorrentPhase::Downloading).await;
    let obstacle = leech.dir().join("work").join("b");
    fs::create_dir(&obstacle).unwrap();
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    let reason = within(leech.torrent.completed()).await.unwrap_err().to_string();
    assert!(reason.starts_with(&format!("cannot create {}", obstacle.display())), "{reason}");

    let verified = leech.torrent.progress().verified;
    within(leech.engine.shutdown()).await;
    fs::remove_dir(obstacle).unwrap();
    let again = TestClient::leech_in(leech.home, "leech", &sample, admit_all());
    again.dial(&seed);
    again.finishes(&sample).await;
    assert!(verified > 0 && again.torrent.progress().reused >= verified);
}

#[cfg(unix)]
#[tokio::test]
async fn a_download_does_not_write_through_a_link() {
    let sample = sample();
    let home = TempDir::new().unwrap();
    let outside = TempDir::new().unwrap();
    fs::create_dir(home.path().join("partial")).unwrap();
    std::os::unix::fs::symlink(outside.path(), home.path().join("partial/work")).unwrap();
    let leech = TestClient::leech_in(home, "leech", &sample, admit_all());
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    assert!(
        within(leech.torrent.completed()).await.unwrap_err().to_string().contains("in the way")
    );
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
}
