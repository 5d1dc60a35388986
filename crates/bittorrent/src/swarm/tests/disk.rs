//! Disks that fill up or ignore case, restarts, and files of awkward sizes and names.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use axep_core::object::InfoHash;

use super::fake_peer::FakePeer;
use super::*;
use crate::swarm::metainfo::layout::{BLOCK, Block};
use crate::swarm::peer::wire::Message;
use crate::swarm::storage::disk::{Disk, SystemDisk};
use crate::swarm::{FileStamps, Metainfo, ResumeData, TorrentPhase};

#[derive(Default)]
struct FakeDisk {
    room: AtomicU64,
    full_at_sync: AtomicBool,
    ignores_case: bool,
    /// Rewritten at the first read.
    edits: Option<PathBuf>,
    faults: AtomicU64,
    syncs: AtomicU64,
    bytes_read: AtomicU64,
    is_cached: bool,
    /// Bytes that were announced before any was read.
    bytes_read_ahead: AtomicU64,
}

impl FakeDisk {
    fn with_room(bytes: u64) -> Self {
        Self { room: bytes.into(), ..Self::default() }
    }

    fn fault(&self) -> io::Result<()> {
        self.faults.fetch_add(1, Relaxed);
        Err(ErrorKind::StorageFull.into())
    }
}

impl Disk for FakeDisk {
    fn read(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        SystemDisk.read(file, buffer, offset)?;
        if let (0, Some(path)) =
            (self.bytes_read.fetch_add(buffer.len() as u64, Relaxed), &self.edits)
        {
            let file = File::options().write(true).open(path)?;
            SystemDisk.write(&file, b"edit", 0)?;
            file.set_modified(std::time::UNIX_EPOCH)?;
        }
        Ok(())
    }

    fn read_cached(&self, file: &File, buffer: &mut [u8], offset: u64) -> bool {
        self.is_cached && SystemDisk.read(file, buffer, offset).is_ok()
    }

    fn read_ahead(&self, _: &File, _: u64, length: usize) -> bool {
        if self.bytes_read.load(Relaxed) == 0 {
            self.bytes_read_ahead.fetch_add(length as u64, Relaxed);
        }
        true
    }

    fn write(&self, file: &File, data: &[u8], offset: u64) -> io::Result<()> {
        match self.room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(data.len() as u64)) {
            // What a sync is going to fail on never reaches the disk.
            Ok(_) if self.full_at_sync.load(Relaxed) => {
                SystemDisk.write(file, &vec![0; data.len()], offset)
            }
            Ok(_) => SystemDisk.write(file, data, offset),
            Err(_) => SystemDisk.write(file, &data[..data.len() / 2], offset).and(self.fault()),
        }
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        self.syncs.fetch_add(1, Relaxed);
        if self.full_at_sync.swap(false, Relaxed) { self.fault() } else { SystemDisk.sync(file) }
    }

    fn sync_file_system(&self, _: &File) -> bool {
        !self.full_at_sync.load(Relaxed)
    }

    fn create_new(&self, dir: &Path, path: &Path) -> io::Result<()> {
        let folded = path.to_string_lossy().to_lowercase();
        SystemDisk.create_new(dir, if self.ignores_case { Path::new(&folded) } else { path })
    }
}

const PIECE: u64 = BLOCK as u64;

/// Fifty pieces, of which the first file has ten.
fn sample() -> Sample {
    Sample::new(&[("work/a", 160 * KIB), ("work/b", 640 * KIB)])
}

fn leech_on(
    disk: &Arc<FakeDisk>,
    home: TempDir,
    sample: &Sample,
    resume: Option<ResumeData>,
) -> TestClient {
    let engine = Engine::on_disk(admit_all(), disk.clone());
    let torrent = engine.download(DownloadParams { resume, ..sample.goal(home.path()) });
    TestClient { name: "leech".into(), engine, torrent, home }
}

/// A download that has run out of room at 80%, with its seed and its disk.
async fn stuck(sample: &Sample) -> (TestClient, TestClient, Arc<FakeDisk>) {
    let disk = Arc::new(FakeDisk::with_room(40 * PIECE));
    let leech = leech_on(&disk, TempDir::new().unwrap(), sample, None);
    let seed = TestClient::seed("seed", sample, admit_all());
    leech.dial(&seed);
    until(|| matches!(leech.torrent.progress().phase, TorrentPhase::Paused(Some(_)))).await;
    assert_eq!(leech.torrent.progress().verified, 40 * PIECE);
    (leech, seed, disk)
}

#[tokio::test]
async fn a_full_disk_pauses_with_the_cause_and_the_download_finishes_once_there_is_room() {
    let sample = sample();
    let (leech, _seed, disk) = stuck(&sample).await;
    let faults = disk.faults.load(Relaxed);
    let before = leech.torrent.progress();
    let TorrentPhase::Paused(Some(cause)) = before.phase else { panic!("it went on") };
    assert!(cause.starts_with("cannot write") && cause.contains("work"), "{cause}");
    until(|| disk.faults.load(Relaxed) > faults).await;
    assert_eq!(leech.torrent.progress().verified, before.verified);

    disk.room.store(u64::MAX, Relaxed);
    within(leech.torrent.wait_until_active()).await;
    leech.finishes(&sample).await;
    assert!(leech.torrent.log().iter().any(|(_, line)| line.contains(&cause)));
}

#[tokio::test]
async fn pieces_that_a_failed_sync_lost_are_fetched_again() {
    let sample = sample();
    let disk = Arc::new(FakeDisk { full_at_sync: true.into(), ..FakeDisk::with_room(u64::MAX) });
    let leech = leech_on(&disk, TempDir::new().unwrap(), &sample, None);
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    until(|| leech.torrent.log().iter().any(|(_, line)| line.contains("cannot sync"))).await;
    leech.dial(&seed);
    leech.finishes(&sample).await;
    let progress = leech.torrent.progress();
    assert_eq!((progress.verified, progress.downloaded), (sample.size(), 2 * sample.size()));
}

#[tokio::test]
async fn many_files_are_synced_in_one_go_and_each_by_itself_if_that_fails() {
    let paths = Vec::from_iter((0..300).map(|number| format!("work/{number}")));
    let sample = Sample::new(&Vec::from_iter(paths.iter().map(|path| (&**path, 100))));
    for fails in [false, true] {
        let disk =
            Arc::new(FakeDisk { full_at_sync: fails.into(), ..FakeDisk::with_room(u64::MAX) });
        let leech = leech_on(&disk, TempDir::new().unwrap(), &sample, None);
        let seed = TestClient::seed("seed", &sample, admit_all());
        leech.dial(&seed);
        if fails {
            until(|| leech.torrent.log().iter().any(|(_, line)| line.contains("cannot sync")))
                .await;
            leech.dial(&seed);
        }
        leech.finishes(&sample).await;
        assert_eq!(disk.syncs.load(Relaxed) > 0, fails);
        let stamps = leech.torrent.relocate(leech.dir()).await.unwrap();
        assert_eq!(stamps, FileStamps::read(&sample.created.metainfo, &leech.dir()).unwrap());
        assert_eq!(leech.torrent.progress().downloaded, (1 + u64::from(fails)) * sample.size());
    }
}

#[tokio::test]
async fn a_download_killed_at_80_percent_resumes_from_what_is_on_disk() {
    let sample = sample();
    let (leech, seed, _) = stuck(&sample).await;
    // A copy of the files is what a killed process leaves: nothing has been wound up.
    let home = TempDir::new().unwrap();
    for file in ["work/a", "work/b"] {
        write(&home.path().join("partial").join(file), &fs::read(leech.dir().join(file)).unwrap());
    }
    let again = TestClient::leech_in(home, "again", &sample, admit_all());
    again.dial(&seed);
    again.finishes(&sample).await;
    let progress = again.torrent.progress();
    assert_eq!((progress.reused, progress.downloaded), (40 * PIECE, 10 * PIECE));
}

#[tokio::test]
async fn a_clean_restart_rehashes_nothing_but_a_file_edited_meanwhile() {
    let sample = sample();
    let (leech, seed, _) = stuck(&sample).await;
    within(leech.engine.shutdown()).await;
    let stored = serde_json::to_string(&within(leech.torrent.resume_data()).await).unwrap();
    let disk = Arc::new(FakeDisk::with_room(u64::MAX));
    let again = leech_on(&disk, leech.home, &sample, serde_json::from_str(&stored).unwrap());
    again.dial(&seed);
    again.finishes(&sample).await;
    assert_eq!((disk.bytes_read.load(Relaxed), again.torrent.progress().reused), (0, 40 * PIECE));

    let edited = again.dir().join("work/a");
    write(&edited, &random_bytes(160 * KIB, 99));
    touch(&edited);
    let resume = within(again.torrent.resume_data()).await;
    let third = leech_on(&disk, again.home, &sample, resume);
    third.dial(&seed);
    third.finishes(&sample).await;
    assert_eq!(
        (disk.bytes_read.load(Relaxed), third.torrent.progress().reused),
        (10 * PIECE, 40 * PIECE)
    );
}

#[tokio::test]
async fn a_file_edited_while_it_is_being_checked_is_not_seeded() {
    let sample = sample();
    let home = TempDir::new().unwrap();
    let (a, b) = sample.bytes.split_at(160 * KIB);
    let edited = home.path().join("partial/work/a");
    write(&edited, a);
    write(&home.path().join("partial/work/b"), b);
    let disk = Arc::new(FakeDisk { edits: Some(edited), ..FakeDisk::default() });
    let client = leech_on(&disk, home, &sample, None);
    assert!(
        within(client.torrent.completed()).await.unwrap_err().to_string().contains("has changed")
    );
}

#[tokio::test]
async fn names_of_255_bytes_in_nfd_and_with_url_characters_arrive_as_they_are() {
    let long = format!("work/{}/{}x", "d".repeat(255), "é".repeat(127));
    let sample = Sample::new(&[(&long, 20 * KIB), ("work/e\u{301} #%41 ?&+", 5), ("work/ e", 0)]);
    let leech = TestClient::leech("leech", &sample);
    let seed = TestClient::seed("seed", &sample, admit_all());
    leech.dial(&seed);
    leech.finishes(&sample).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn names_that_differ_by_case_both_arrive_or_are_refused_by_name_where_case_is_ignored() {
    for other in ["work/readme", "work/readme/inner"] {
        let sample = Sample::new(&[("work/README", 100), (other, 200)]);
        let seed = TestClient::seed("seed", &sample, admit_all());
        let leech = TestClient::leech("leech", &sample);
        leech.dial(&seed);
        leech.finishes(&sample).await;
        assert_eq!(fs::read_dir(leech.dir()).unwrap().count(), 1);

        let disk = Arc::new(FakeDisk { ignores_case: true, ..FakeDisk::default() });
        let leech = leech_on(&disk, TempDir::new().unwrap(), &sample, None);
        let reason = within(leech.torrent.completed()).await.unwrap_err().to_string();
        assert!(reason.starts_with(other) && reason.contains("by case"), "{reason}");
        assert_eq!(fs::read_dir(leech.dir()).unwrap().count(), 0);
    }
}

#[tokio::test]
async fn a_seed_asks_the_disk_for_many_small_files_at_once_unless_they_are_in_memory() {
    let small = Sample::new(&[("work/a", 100), ("work/b", 0), ("work/c", 200), ("work/d", 300)]);
    let single = Sample::new(&[("work", 600)]);
    for (sample, is_cached, read_ahead) in
        [(&small, false, 600), (&small, true, 0), (&single, false, 0)]
    {
        let disk = Arc::new(FakeDisk { is_cached, ..FakeDisk::default() });
        let engine = Engine::on_disk(admit_all(), disk.clone());
        let CreatedTorrent { metainfo, stamps, .. } = sample.created.clone();
        let torrent = engine.seed(metainfo, sample.dir.path().into(), stamps);
        let seed =
            TestClient { name: "seed".into(), engine, torrent, home: TempDir::new().unwrap() };
        let leech = TestClient::leech("leech", sample);
        leech.dial(&seed);
        leech.finishes(sample).await;
        assert_eq!(disk.bytes_read_ahead.load(Relaxed), read_ahead);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_piece_beyond_four_gibibytes_of_a_file_is_stored_and_served() {
    let last = 5 << 10;
    let tail = random_bytes(100, 1);
    let head = format!(
        "d6:lengthi{}e4:name4:work12:piece lengthi1048576e6:pieces{}:",
        (5u64 << 30) + 100,
        20 * (last + 1)
    );
    let info = [head.as_bytes(), &vec![0; 20 * last], &InfoHash::of(&tail).0, b"e"].concat();
    let mut sample = Sample::new(&[("work", 0)]);
    sample.created.metainfo = Metainfo::from_info(info.into()).unwrap();
    let leech = TestClient::with(&sample, |goal| goal);

    let block = Block { piece: last as u32, begin: 0, len: 100 };
    let mut giver = FakePeer::join("giver", &leech, true).await;
    giver.send(&[Message::HaveNone, Message::Have(block.piece), Message::Unchoke]).await;
    while giver.next().await.unwrap() != Message::Request(block) {}
    giver.send(&[Message::Piece(block, &tail)]).await;
    until(|| leech.torrent.progress().verified == 100).await;
    let mut found = vec![0; 100];
    SystemDisk.read(&File::open(leech.dir().join("work")).unwrap(), &mut found, 5 << 30).unwrap();
    assert_eq!(found, tail);

    let mut taker = FakePeer::unchoked("taker", &leech).await;
    taker.send(&[Message::Request(block)]).await;
    assert_eq!(taker.next().await, Some(Message::Piece(block, &tail)));
}
