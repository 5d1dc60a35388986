//! Transfers in which nothing goes wrong.

use std::time::Instant;

use super::fake_peer::{Behaviour, FakePeer, ScriptedSeed};
use super::*;
use crate::swarm::metainfo::layout::{BLOCK, Block};
use crate::swarm::peer::wire::Message;
use crate::swarm::{FileStamps, StorageError, TorrentError, TorrentPhase};

fn album() -> Sample {
    Sample::new(&[
        ("work/0 empty", 0),
        ("work/a/one.bin", 1500 * KIB + 7),
        ("work/a/two.bin", 3),
        ("work/b/only/empty", 0),
        ("work/c #1 %20 e\u{301}.bin", 600 * KIB),
        ("work/z empty", 0),
    ])
}

#[tokio::test]
async fn a_folder_with_empty_files_comes_from_two_seeds_at_once() {
    let sample = album();
    let seeds = ["one", "two"].map(|name| TestClient::seed(name, &sample, admit_all()));
    let leech = TestClient::leech("leech", &sample);
    assert_eq!(leech.torrent.progress().phase, TorrentPhase::Metainfo);
    for seed in seeds.iter() {
        leech.dial(seed);
    }
    leech.finishes(&sample).await;

    let progress = leech.torrent.progress();
    assert_eq!((progress.phase, progress.peers), (TorrentPhase::Complete, 0));
    assert_eq!((progress.size, progress.verified), (sample.size(), sample.size()));
    assert_eq!(Vec::from_iter(progress.received_from.keys()), ["one", "two"]);
    assert_eq!(progress.received_from.values().sum::<u64>(), sample.size());
    assert_eq!(leech.engine.totals().downloaded, progress.downloaded);
    for seed in &seeds {
        assert!(seed.engine.totals().uploaded >= progress.received_from[&seed.name]);
    }
}

#[tokio::test]
async fn a_wholly_empty_file_is_transferred() {
    let sample = Sample::new(&[("work", 0)]);
    let leech = TestClient::leech("leech", &sample);
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    leech.finishes(&sample).await;
}

#[tokio::test]
async fn many_small_files_and_a_metainfo_of_several_parts_are_transferred() {
    let names: Vec<_> = (0..200).map(|n| format!("work/{}/{n:0>200}", n % 3)).collect();
    let sample = Sample::new(&Vec::from_iter(names.iter().map(|name| (name.as_str(), 700))));
    assert!(sample.created.metainfo.info_bytes().len() > 32 * KIB);
    let leech = TestClient::leech("leech", &sample);
    let seed = TestClient::seed("seed", &sample, admit_all());
    seed.dial(&leech);
    leech.finishes(&sample).await;
}

#[tokio::test]
async fn a_seed_without_the_fast_extension_is_understood() {
    let sample = Sample::new(&[("work", 100 * KIB)]);
    let leech = TestClient::leech("leech", &sample);
    let _seed = ScriptedSeed::join("plain", &leech, &sample, Behaviour::Honest).await;
    leech.finishes(&sample).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn metainfo_and_pieces_pass_along_a_chain_of_downloaders() {
    let large_pieces = CreateOptions { piece_length: Some(2 * BLOCK), ..CreateOptions::default() };
    let sample = Sample::of(&[("work", 4 * KIB * KIB)], &large_pieces);
    assert!(sample.created.metainfo.layout().piece_length > BLOCK);
    let [near, middle, far] =
        ["near", "middle", "far"].map(|name| TestClient::leech(name, &sample));
    far.dial(&middle);
    middle.dial(&near);
    until(|| middle.torrent.progress().peers == 2).await;
    let seed = TestClient::seed("seed", &sample, admit_all());
    near.dial(&seed);
    for client in [&near, &middle, &far] {
        client.finishes(&sample).await;
    }
    assert_eq!(seed.engine.totals().uploaded, sample.size());
}

#[tokio::test]
async fn two_halves_are_swapped_over_one_narrow_stream_and_nothing_on_disk_is_fetched() {
    let sample = Sample::new(&[("work/a", 1024 * KIB), ("work/b", 1024 * KIB)]);
    let [left, right] = ["work/a", "work/b"].map(|file| {
        let home = TempDir::new().unwrap();
        let bytes = fs::read(sample.dir.path().join(file)).unwrap();
        write(&home.path().join("partial").join(file), &bytes);
        TestClient::leech_in(home, file, &sample, admit_all())
    });
    let _metainfo = ScriptedSeed::join("idle", &left, &sample, Behaviour::RejectsRequests).await;
    left.dial(&right);
    for client in [&left, &right] {
        client.finishes(&sample).await;
        assert_eq!(client.torrent.progress().reused, sample.size() / 2);
    }
    assert_eq!(right.torrent.progress().downloaded, sample.size() / 2);
}

#[tokio::test]
async fn a_download_resumes_from_damaged_short_and_overlong_files() {
    let sample = Sample::new(&[("work/a", 160 * KIB), ("work/b", 160 * KIB)]);
    let home = TempDir::new().unwrap();
    let (a, b) = sample.bytes.split_at(160 * KIB);
    let mut damaged = [a, b"left over"].concat();
    damaged[20 * KIB] ^= 1;
    write(&home.path().join("partial/work/a"), &damaged);
    write(&home.path().join("partial/work/b"), &b[..40 * KIB]);

    let leech = TestClient::leech_in(home, "leech", &sample, admit_all());
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    leech.finishes(&sample).await;
    let progress = leech.torrent.progress();
    let block = u64::from(BLOCK);
    assert_eq!((progress.reused, progress.downloaded), (11 * block, 9 * block));
}

#[tokio::test]
async fn a_relocated_download_seeds_onward_and_keeps_its_peers() {
    let sample = album();
    let first = TestClient::leech("first", &sample);
    let inbox = first.home.path().join("inbox/1");
    assert!(matches!(first.torrent.relocate(inbox.clone()).await, Err(StorageError::Incomplete)));
    let seed = TestClient::seed("seed", &sample, admit_all());
    first.dial(&seed);
    first.finishes(&sample).await;

    let taken = first.home.path().join("taken");
    write(&taken.join("work"), b"someone's file");
    assert!(matches!(first.torrent.relocate(taken).await, Err(StorageError::InTheWay(_))));

    let mut fake = FakePeer::unchoked("puppet", &first).await;
    let stamps = first.torrent.relocate(inbox.clone()).await.unwrap();
    assert_eq!(stamps, FileStamps::read(&sample.created.metainfo, &inbox).unwrap());
    assert!(!first.dir().join("work").exists());
    let block = Block { piece: 0, begin: 5, len: 100 };
    fake.send(&[Message::Request(block)]).await;
    assert_eq!(fake.next().await, Some(Message::Piece(block, &sample.bytes[5..105])));

    let second = TestClient::leech("second", &sample);
    second.dial(&first);
    second.finishes(&sample).await;
}

/// Connects a seed and a leech whose engines have these limits.
fn limited_pair(
    sample: &Sample,
    upload_limit: Option<u64>,
    download_limit: Option<u64>,
) -> (TestClient, TestClient) {
    let settings = EngineSettings { upload_limit, download_limit, ..admit_all() };
    let seed = TestClient::seed("seed", sample, settings.clone());
    let leech = TestClient::leech_in(TempDir::new().unwrap(), "leech", sample, settings);
    leech.dial(&seed);
    (seed, leech)
}

/// At one byte a second, a single block uses up the allowance for hours.
#[tokio::test]
async fn no_payload_moves_beyond_a_rate_limit_in_either_direction() {
    let sample = Sample::new(&[("work", 400 * KIB)]);
    let (slow_seed, _leech) = limited_pair(&sample, Some(1), None);
    let (_seed, slow_leech) = limited_pair(&sample, None, Some(1));
    for limiter in
        [&slow_seed.torrent.0.engine.upload_limit, &slow_leech.torrent.0.engine.download_limit]
    {
        let is_charged_for_a_block =
            || limiter.reserved_until() > Instant::now() + Duration::from_secs((BLOCK / 2).into());
        until(is_charged_for_a_block).await;
    }

    // If the limits were ignored, those transfers would finish before this later one does.
    let (_seed, unlimited) = limited_pair(&sample, None, None);
    unlimited.finishes(&sample).await;

    // An upload waits before it sends a block, and a download waits after it has read one.
    assert_eq!(slow_seed.engine.totals().uploaded, 0);
    assert_eq!(slow_leech.engine.totals().downloaded, u64::from(BLOCK));
}

#[tokio::test]
async fn a_rate_limited_transfer_finishes_in_either_direction() {
    let sample = Sample::new(&[("work", 100 * KIB)]);
    let rate = Some(1 << 20);
    for (upload_limit, download_limit) in [(rate, None), (None, rate)] {
        let (_seed, leech) = limited_pair(&sample, upload_limit, download_limit);
        leech.finishes(&sample).await;
    }
}

#[tokio::test]
async fn of_two_crossing_dials_exactly_one_survives() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    for _ in 0..8 {
        let [a, b] = ["a", "b"].map(|name| TestClient::leech(name, &sample));
        a.dial(&b);
        b.dial(&a);
        let streams = |client: &TestClient| client.torrent.0.engine.connections.in_use();
        until(|| streams(&a) == 1 && streams(&b) == 1).await;
        let seed = TestClient::seed("seed", &sample, admit_all());
        a.dial(&seed);
        b.finishes(&sample).await;
    }
}

#[tokio::test]
async fn a_seed_disconnects_from_another_seed_and_then_runs_no_task() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    let seed = TestClient::seed("seed", &sample, admit_all());
    let tasks = &seed.torrent.0.engine.tasks;
    assert!(tasks.is_empty());
    let mut other = FakePeer::join("other", &seed, true).await;
    other.send(&[Message::HaveAll]).await;
    other.rest().await;
    until(|| tasks.is_empty()).await;
}

#[tokio::test]
async fn every_request_gets_one_answer_even_if_choked_or_cancelled() {
    let sample = Sample::new(&[("work", 16 * KIB)]);
    let seed = TestClient::seed("seed", &sample, admit_all());
    let block = Block { piece: 0, begin: 0, len: BLOCK };
    let mut fake = FakePeer::join("puppet", &seed, true).await;
    assert_eq!(fake.next().await, Some(Message::HaveAll));
    assert!(matches!(fake.next().await, Some(Message::Extended(0, _))));
    assert_eq!(fake.next().await, Some(Message::AllowedFast(0)));
    fake.send(&[Message::HaveNone, Message::Request(block)]).await;
    assert_eq!(fake.next().await, Some(Message::Piece(block, &sample.bytes)));
    fake.send(&[Message::Request(block), Message::Interested]).await;
    assert_eq!(fake.next().await, Some(Message::Reject(block)));
    assert_eq!(fake.next().await, Some(Message::Unchoke));
    fake.send(&[Message::Request(block), Message::Cancel(block)]).await;
    assert_eq!(fake.next().await, Some(Message::Reject(block)));
}

#[tokio::test]
async fn removal_ends_peers_and_waiters() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    let leech = TestClient::leech("leech", &sample);
    let hash = sample.created.metainfo.info_hash();
    let fake = FakePeer::join("puppet", &leech, true).await;
    assert!(leech.torrent.is_connected(&who("puppet")));
    within(leech.engine.remove(&hash)).await;
    fake.rest().await;
    assert_eq!(leech.torrent.completed().await, Err(TorrentError::Stopped));
    assert!(!leech.torrent.is_connected(&who("puppet")));
}

#[cfg(unix)]
#[tokio::test]
async fn shutdown_interrupts_the_checking_of_a_huge_file() {
    let size = 1u64 << 40;
    let hashes = "x".repeat(20 << 16);
    let info = format!(
        "d6:lengthi{size}e4:name4:work12:piece lengthi16777216e6:pieces{}:{hashes}e",
        hashes.len()
    );
    let mut sample = Sample::new(&[("work", 0)]);
    sample.created.metainfo = crate::swarm::Metainfo::from_info(info.into()).unwrap();
    let home = TempDir::new().unwrap();
    let sparse = home.path().join("partial/work");
    write(&sparse, b"");
    fs::File::options().write(true).open(sparse).unwrap().set_len(size).unwrap();

    let leech = TestClient::leech_in(home, "leech", &sample, admit_all());
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    until(|| leech.torrent.progress().phase == TorrentPhase::Checking).await;
    within(leech.engine.shutdown()).await;
    assert!(leech.torrent.completed().await.is_err());
}
