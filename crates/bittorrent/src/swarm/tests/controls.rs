//! Choosing files, pausing, limits, web seeds and super-seeding.

use std::ops::Range;
use std::sync::Mutex;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::compatibility::padded;
use super::fake_peer::{Behaviour, FakePeer, ScriptedSeed};
use super::*;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::wire::Message;
use crate::swarm::{TorrentPhase, WebSeedSource};

const MIB: usize = 1024 * KIB;

#[tokio::test]
async fn only_chosen_files_are_fetched_and_created_and_more_can_be_chosen_later() {
    let sample = Sample::new(&[("work/a/x", 72 * KIB), ("work/b", 48 * KIB), ("work/c", 72 * KIB)]);
    let seed = TestClient::seed("seed", &sample, admit_all());
    let mut leech =
        TestClient::with(&sample, |goal| DownloadParams { only: Some([1].into()), ..goal });
    leech.dial(&seed);
    within(leech.torrent.completed()).await.unwrap();
    let progress = leech.torrent.progress();
    assert_eq!(
        [progress.wanted, progress.verified, progress.downloaded],
        [48 << 10, 48 << 10, 64 << 10]
    );
    assert_eq!(fs::read(leech.dir().join("work/b")).unwrap(), sample.bytes[72 * KIB..120 * KIB]);
    assert_eq!(fs::read_dir(leech.dir().join("work")).unwrap().count(), 1);
    let mut fake = FakePeer::join("puppet", &leech, true).await;
    assert_eq!(fake.next().await, Some(Message::Bitfield(&[0b110, 0])), "only whole pieces");

    let resume = within(leech.torrent.resume_data()).await;
    leech.torrent =
        leech.engine.download(DownloadParams { resume, ..sample.goal(leech.home.path()) });
    leech.dial(&seed);
    leech.finishes(&sample).await;
    assert_eq!(leech.torrent.progress().reused, 32 << 10);

    let wrong = TestClient::with(&sample, |goal| DownloadParams { only: Some([3].into()), ..goal });
    assert!(
        within(wrong.torrent.completed()).await.unwrap_err().to_string().contains("only 3 files")
    );
}

#[tokio::test]
async fn a_limited_download_is_paused_rejects_peers_and_is_resumed() {
    let sample = Sample::new(&[("work", 4 * MIB)]);
    let seed = TestClient::seed("seed", &sample, admit_all());
    let leech = TestClient::leech("leech", &sample);
    leech.torrent.set_limits(None, Some(32 << 10));
    leech.dial(&seed);
    until(|| leech.torrent.progress().verified > 0).await;
    let progress = leech.torrent.progress();
    assert!(progress.download_rate > 0 && (progress.seeds, progress.pieces) == (1, 256));

    leech.torrent.pause();
    assert!(within(leech.torrent.resume_data()).await.is_some());
    let progress = leech.torrent.progress();
    assert_eq!((progress.phase, progress.peers), (TorrentPhase::Paused(None), 0));
    assert!(progress.verified < sample.size());
    let rejected = FakePeer::connect("puppet", &leech, leech.torrent.info_hash(), true).await;
    assert_eq!(rejected.rest().await, b"");

    leech.torrent.set_limits(None, None);
    leech.torrent.resume();
    within(leech.torrent.wait_until_active()).await;
    leech.dial(&seed);
    leech.finishes(&sample).await;
    assert!(seed.torrent.progress().sent_to["leech"] >= sample.size());
}

#[tokio::test]
async fn an_allowed_piece_is_asked_for_while_choked() {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    let leech = TestClient::with(&sample, |goal| goal);
    let mut fake = FakePeer::join("puppet", &leech, true).await;
    fake.send(&[Message::HaveAll, Message::AllowedFast(u32::MAX), Message::AllowedFast(2)]).await;
    let request = Message::Request(Block { piece: 2, begin: 0, len: 8192 });
    while fake.next().await.unwrap() != request {}
}

type Answer = fn(Vec<u8>) -> Option<Result<Vec<u8>, String>>;

/// A web seed whose answers pass through a function. It never gives one that comes out as `None`.
struct FakeWebSeed {
    files: Vec<Vec<u8>>,
    answer: Answer,
    asked: Mutex<Vec<u64>>,
}

impl FakeWebSeed {
    fn new(sample: &Sample, answer: Answer) -> Arc<Self> {
        let files = sample.created.metainfo.files().iter();
        let files = files.map(|file| fs::read(sample.dir.path().join(&file.path)).unwrap());
        Arc::new(Self { files: files.collect(), answer, asked: Mutex::default() })
    }

    fn asked(&self) -> Vec<u64> {
        self.asked.lock().unwrap().clone()
    }
}

impl WebSeedSource for FakeWebSeed {
    fn read(&self, file: usize, range: Range<u64>) -> BoxFuture<'_, Result<Bytes, String>> {
        self.asked.lock().unwrap().push(range.end - range.start);
        match (self.answer)(self.files[file][range.start as usize..range.end as usize].to_vec()) {
            Some(answer) => Box::pin(std::future::ready(answer.map(Bytes::from))),
            None => Box::pin(std::future::pending()),
        }
    }
}

#[tokio::test]
async fn a_web_seed_alone_is_asked_for_long_runs_split_by_file_and_never_for_padding() {
    let large = Sample::new(&[("work/a", 9 * MIB + 1), ("work/b", 0), ("work/c", 5)]);
    for (sample, lengths) in
        [(large, &[5, (1 << 20) + 1, 4 << 20, 4 << 20][..]), (padded(0), &[100, 100])]
    {
        let leech = TestClient::with(&sample, |goal| goal);
        let mirror = FakeWebSeed::new(&sample, |data| Some(Ok(data)));
        leech.torrent.add_web_seed("mirror", mirror.clone());
        leech.finishes(&sample).await;
        let mut asked = mirror.asked();
        asked.sort_unstable();
        assert_eq!(asked, lengths);
        assert_eq!(Vec::from_iter(leech.torrent.progress().received_from.keys()), ["mirror"]);
    }
}

#[tokio::test]
async fn a_failing_web_seed_may_come_back_and_a_lying_one_may_not() {
    let sample = Sample::new(&[("work", 100 * KIB)]);
    let leech = TestClient::with(&sample, |goal| goal);
    let faults: [(&str, Answer); 3] = [
        ("mirror", |_| Some(Err("404".into()))),
        ("mirror", |data| Some(Ok(data[1..].to_vec()))),
        ("liar", |data| Some(Ok(vec![0; data.len()]))),
    ];
    for (name, answer) in faults {
        let mirror = FakeWebSeed::new(&sample, answer);
        leech.torrent.add_web_seed(name, mirror.clone());
        until(|| !leech.torrent.has_web_seed(name)).await;
        assert!(!mirror.asked().is_empty());
    }
    let honest = FakeWebSeed::new(&sample, |data| Some(Ok(data)));
    leech.torrent.add_web_seed("liar", honest.clone());
    assert!(!leech.torrent.has_web_seed("liar"));
    leech.torrent.add_web_seed("mirror", honest);
    leech.finishes(&sample).await;
}

#[tokio::test]
async fn peers_and_web_seeds_take_over_each_others_unanswered_requests() {
    let sample = Sample::new(&[("work", MIB)]);
    let leech = TestClient::with(&sample, |goal| goal);
    let silent = FakeWebSeed::new(&sample, |_| None);
    leech.torrent.add_web_seed("mirror", silent.clone());
    until(|| !silent.asked().is_empty()).await;
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    leech.finishes(&sample).await;

    let leech = TestClient::leech("leech", &sample);
    let idler = ScriptedSeed::join("idler", &leech, &sample, Behaviour::IgnoresRequests).await;
    until(|| idler.requests() > 0).await;
    leech.torrent.add_web_seed("mirror", FakeWebSeed::new(&sample, |data| Some(Ok(data))));
    leech.finishes(&sample).await;
}

fn super_seed(sample: &Sample, settings: EngineSettings) -> TestClient {
    let super_seed = TestClient::seed("origin", sample, settings);
    super_seed.torrent.set_super_seeding(true);
    super_seed
}

#[tokio::test]
async fn a_super_seed_offers_each_peer_different_pieces_until_another_seed_appears() {
    let sample = Sample::of(
        &[("work", 4 * MIB)],
        &CreateOptions { piece_length: Some(1 << 19), ..CreateOptions::default() },
    );
    let super_seed = super_seed(&sample, admit_all());
    let mut fakes = Vec::new();
    for (name, first) in [("one", 0), ("two", 2)] {
        let mut fake = FakePeer::join(name, &super_seed, true).await;
        assert_eq!(fake.next().await, Some(Message::HaveNone));
        fake.extended(0).await;
        assert_eq!(fake.next().await, Some(Message::Have(first)));
        assert_eq!(fake.next().await, Some(Message::Have(first + 1)));
        fakes.push(fake);
    }
    fakes[1].send(&[Message::HaveAll]).await;
    while fakes[0].next().await.unwrap() != Message::Have(7) {}
    assert_eq!(
        FakePeer::join("late", &super_seed, true).await.next().await,
        Some(Message::HaveAll)
    );
}

#[tokio::test]
async fn a_super_seed_serves_a_single_downloader_and_those_that_cannot_reach_each_other() {
    let sample = Sample::new(&[("work", 5 * MIB)]);
    for count in [1, 10] {
        let super_seed = super_seed(&sample, admit_all());
        let leeches =
            Vec::from_iter((0..count).map(|n| TestClient::leech(&format!("m{n}"), &sample)));
        for leech in leeches.iter() {
            leech.dial(&super_seed);
        }
        for leech in &leeches {
            leech.finishes(&sample).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sixteen_downloaders_take_little_more_than_one_copy_from_a_super_seed() {
    let sample = Sample::new(&[("work", 4 * MIB)]);
    let settings = EngineSettings { upload_limit: Some(1 << 20), ..admit_all() };
    let super_seed = super_seed(&sample, settings.clone());
    let leech = |n| {
        TestClient::leech_in(TempDir::new().unwrap(), &format!("m{n}"), &sample, settings.clone())
    };
    let leeches = Vec::from_iter((0..16).map(leech));
    for (index, leech) in leeches.iter().enumerate() {
        leech.dial(&super_seed);
        leeches[..index].iter().for_each(|other| leech.dial(other));
    }
    for leech in &leeches {
        within(leech.torrent.completed()).await.unwrap();
    }
    let copies = super_seed.torrent.progress().uploaded as f64 / sample.size() as f64;
    // On an idle machine this is under 1.1. On a loaded one, downloaders starve and are offered
    // more.
    assert!(copies < 2.0, "{copies}");
}
