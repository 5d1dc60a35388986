//! `axep torrent`: making, seeding and fetching torrents without a node.

use std::fs::{self, File};
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Ran, Site, each, noise, program, wait};
use crate::running::{Running, create, get, seed, seed_command, tree};

const PIECE: usize = 16 << 10;

/// Content in `seed/NAME`, and its torrent.
pub struct Work {
    pub site: Site,
    pub torrent: String,
    pub info: Value,
}

impl Work {
    pub fn of(site: Site, name: &str, args: &[&str]) -> Self {
        let (path, torrent) = (site.path(&format!("seed/{name}")), site.path("work.torrent"));
        let info = create(&path, &torrent, &[&["--piece-size", "16KiB"], args].concat());
        Self { site, torrent, info }
    }

    pub fn file(size: usize, args: &[&str]) -> Self {
        let site = Site::new();
        site.write("seed/film.mkv", noise(1, size));
        Self::of(site, "film.mkv", args)
    }

    /// A folder with the names that trip clients up.
    pub fn folder(args: &[&str]) -> Self {
        let (site, long) = (Site::new(), "n".repeat(255));
        let files = [
            ("50% off #1?.txt", 40_000),
            ("empty", 0),
            ("film.mkv", 300_000),
            (&long, 10),
            ("subs/Cafe\u{301} a+b.srt", 20_000),
        ];
        for (number, (name, size)) in (0..).zip(files) {
            site.write(&format!("seed/low tide/{name}"), noise(number, size));
        }
        Self::of(site, "low tide", args)
    }

    pub fn seed(&self, args: &[&str]) -> (Running, String) {
        seed(&self.torrent, &self.site.path("seed"), args)
    }

    pub fn magnet(&self) -> &str {
        self.info["magnet"].as_str().unwrap()
    }

    pub fn get(&self, args: &[&str]) -> Ran {
        self.get_by(&self.torrent, args)
    }

    pub fn get_by(&self, source: &str, args: &[&str]) -> Ran {
        Running::start(&mut get(source, &self.site.path("out"), args)).ended()
    }

    /// Asserts that `get` succeeded and left the content in `out`, and nothing else.
    #[track_caller]
    pub fn arrived(&self, ran: Ran) -> Value {
        assert_eq!(ran.code, 0, "{ran:?}");
        assert!(tree(self.site.path("out")) == tree(self.site.path("seed")), "the copy differs");
        assert_eq!(fs::read_dir(self.site.path("out")).unwrap().count(), 1);
        ran.json()
    }

    fn partial_file(&self) -> String {
        let info_hash = self.info["info_hash"].as_str().unwrap();
        self.site.path(&format!("out/.axep-{info_hash}/data/film.mkv"))
    }

    /// The pieces of the unfinished download that are right.
    fn pieces_on_disk(&self) -> Vec<usize> {
        let whole = fs::read(self.site.path("seed/film.mkv")).unwrap();
        let partial = fs::read(self.partial_file()).unwrap_or_default();
        let pairs = whole.chunks(PIECE).zip(partial.chunks(PIECE)).enumerate();
        pairs.filter(|(_, (whole, partial))| whole == partial).map(|(piece, _)| piece).collect()
    }
}

#[track_caller]
pub fn refused(ran: Ran, words: &[&str]) {
    assert!(ran.code == 1 && words.iter().all(|word| ran.err.contains(word)), "{ran:?}");
}

#[test]
fn info_shows_what_create_was_told() {
    let trackers =
        ["--tracker", "udp://127.0.0.1:1,http://127.0.0.1:2/a", "--tracker", "udp://[::1]:3"];
    let rest = ["--web-seed", "http://127.0.0.1:4/", "--private", "--axoid"];
    let work = Work::folder(&[trackers, rest].concat());
    let info = Ran::of(program().args(["torrent", "info", &work.torrent, "--json"])).json();
    assert_eq!(info, work.info);
    assert_eq!((&info["name"], &info["piece_length"]), (&json!("low tide"), &json!(PIECE)));
    assert_eq!(info["files"][1], json!({ "path": "low tide/empty", "size": 0 }));
    assert_eq!(each(&info["files"], "size"), json!([40_000, 0, 300_000, 10, 20_000]));
    let tiers = json!([["udp://127.0.0.1:1", "http://127.0.0.1:2/a"], ["udp://[::1]:3"]]);
    assert_eq!((&info["trackers"], &info["private"]), (&tiers, &json!(true)));
    assert!(info["axoid"].as_str().unwrap().starts_with("urn:axmedis:"));
}

#[test]
fn mistakes_are_named_and_cost_no_file() {
    let work = Work::file(100, &[]);
    let film = work.site.path("seed/film.mkv");
    let run = |args: &[&str]| Ran::of(program().arg("torrent").args(args));
    let create = |args: &[&str]| run(&[&["create", &film, "-o"], args].concat());
    create(&[&film]).failed(1, &["film.mkv", "not a torrent"]);
    create(&[&work.torrent, "--piece-size", "1000"]).failed(2, &["power of two"]);
    create(&[&work.torrent, "--tracker", "tracker:80"]).failed(2, &["udp://"]);
    run(&["info", &film]).failed(1, &["cannot use", "film.mkv"]);
    run(&["get", "magnet:?dn=x"]).failed(2, &["magnet"]);
    run(&["get", &work.torrent, "--peer", "localhost"]).failed(2, &["HOST:PORT"]);
    assert_eq!(fs::read(film).unwrap(), noise(1, 100));
}

#[cfg(unix)]
#[test]
fn names_from_a_torrent_cannot_steer_the_terminal() {
    let site = Site::new();
    site.write("seed/a\u{1b}[2Jb/c\u{1b}]0;d", "text");
    let work = Work::of(site, "a\u{1b}[2Jb", &[]);
    let info = Ran::of(program().args(["torrent", "info", &work.torrent]));
    let missing = Ran::of(&mut seed_command(&work.torrent, &work.site.path("nowhere"), &[]));
    for printed in [info.out, missing.err] {
        assert!(printed.contains("[2Jb") && !printed.contains('\u{1b}'), "{printed:?}");
    }
}

#[test]
fn a_folder_arrives_by_torrent_file_and_by_magnet_link() {
    let work = Work::folder(&[]);
    let (_seed, address) = work.seed(&[]);
    for source in [&work.torrent, work.magnet()] {
        let ran = work.get_by(source, &["--peer", &address]);
        assert!(ran.err.contains("Listening on 127.0.0.1:"), "{ran:?}");
        assert_eq!(work.arrived(ran)["path"], work.site.path("out/low tide"));
        fs::remove_dir_all(work.site.path("out")).unwrap();
    }
}

#[test]
fn a_seed_on_ipv6_is_reached_from_the_peer_in_a_magnet_link() {
    let work = Work::file(100_000, &[]);
    let (_seed, address) = work.seed(&["--listen", "[::1]:0"]);
    work.arrived(work.get_by(&format!("{}&x.pe={address}", work.magnet()), &[]));
}

#[test]
fn a_download_goes_on_to_seed_from_its_final_place() {
    let work = Work::folder(&[]);
    let (origin, address) = work.seed(&["--super-seed"]);
    let relay = work.site.path("relay");
    let relay = Running::start(&mut get(&work.torrent, &relay, &["--peer", &address, "--seed"]));
    let address = relay.json()["listen"].as_str().unwrap().to_owned();
    drop(origin);
    work.arrived(work.get(&["--peer", &address]));
}

#[test]
fn a_seed_is_found_through_another_peer_of_it() {
    let work = Work::file(1 << 20, &[]);
    let (_origin, address) = work.seed(&[]);
    // At this rate it would need a quarter of an hour to have the file to pass on.
    let slow = ["--peer", &address, "--download-limit", "1KiB", "--upload-limit", "1KiB"];
    let slow = Running::start(&mut get(&work.torrent, &work.site.path("slow"), &slow));
    work.arrived(work.get(&["--peer", &slow.listening()]));
}

#[test]
fn only_the_chosen_files_appear_and_more_can_be_added_later() {
    let work = Work::folder(&[]);
    let (_seed, address) = work.seed(&[]);
    let ran = work.get_by(work.magnet(), &["--peer", &address, "--only", "*.srt", "--only", "2"]);
    assert!(ran.json()["downloaded_bytes"].as_u64().unwrap() < 100_000, "{ran:?}");
    let mut expected = tree(work.site.path("seed"));
    expected.retain(|path, _| path.ends_with("empty") || path.starts_with("low tide/subs"));
    assert!(tree(work.site.path("out")) == expected);
    refused(work.get(&["--only", "6"]), &["none of the torrent's 5 files"]);
    work.arrived(work.get(&["--peer", &address]));
}

#[test]
fn a_different_file_at_out_is_replaced_only_with_force() {
    let work = Work::file(100_000, &[]);
    let (_seed, address) = work.seed(&[]);
    for mine in [noise(2, 7), noise(2, 100_000), noise(1, 100_004)] {
        let path = work.site.write("out/film.mkv", &mine);
        for source in [&work.torrent, work.magnet()] {
            refused(work.get_by(source, &["--peer", &address]), &[&path, "--force"]);
            assert!(fs::read(&path).unwrap() == mine);
        }
        work.arrived(work.get(&["--peer", &address, "--force"]));
    }
    let again = work.arrived(work.get(&[]));
    assert_eq!((&again["downloaded_bytes"], &again["reused_bytes"]), (&json!(0), &json!(100_000)));
}

#[test]
fn other_files_in_a_folder_at_out_survive_even_force() {
    let work = Work::folder(&[]);
    let (_seed, address) = work.seed(&[]);
    let notes = work.site.write("out/low tide/notes", "mine");
    let film = work.site.write("out/low tide/film.mkv", noise(9, 300_000));
    refused(work.get(&["--peer", &address]), &[&film, "--force"]);
    assert_eq!(tree(work.site.path("out/low tide")).len(), 2);
    let forced = work.get(&["--force"]);
    assert_eq!(fs::read(&notes).unwrap(), b"mine");
    fs::remove_file(notes).unwrap();
    assert_eq!(work.arrived(forced)["downloaded_bytes"], 0);
}

#[cfg(unix)]
#[test]
fn a_symlink_at_out_never_leads_a_file_elsewhere() {
    let work = Work::folder(&[]);
    let (_seed, address) = work.seed(&[]);
    let (elsewhere, link) = (work.site.path("elsewhere"), work.site.path("out/low tide/subs"));
    fs::create_dir_all(work.site.path("out/low tide")).unwrap();
    fs::create_dir(&elsewhere).unwrap();
    std::os::unix::fs::symlink(&elsewhere, &link).unwrap();
    refused(work.get(&["--peer", &address]), &[&link]);
    work.arrived(work.get(&["--peer", &address, "--force"]));
    assert!(tree(elsewhere).is_empty());
}

/// A download of 100 pieces that has reached 80, from a seed that is slow enough to catch it there.
fn four_fifths(work: &Work) -> Running {
    let (_seed, address) = work.seed(&["--upload-limit", "256KiB"]);
    let out = work.site.path("out");
    let download = Running::start(&mut get(&work.torrent, &out, &["--peer", &address]));
    wait("80% is on the disk", || work.pieces_on_disk().len() >= 80);
    download
}

#[test]
fn a_download_killed_at_80_percent_goes_on_from_the_disk() {
    let work = Work::file(100 * PIECE, &[]);
    let download = four_fifths(&work);
    refused(work.get(&[]), &["being downloaded"]);
    drop(download);
    assert!(!Path::new(&work.site.path("out/film.mkv")).exists());
    let kept = work.pieces_on_disk().len();
    let (_seed, address) = work.seed(&[]);
    let got = work.arrived(work.get(&["--peer", &address]));
    assert_eq!(got["reused_bytes"], kept * PIECE);
    assert_eq!(got["downloaded_bytes"], (100 - kept) * PIECE);
}

#[cfg(unix)]
#[test]
fn after_a_clean_stop_nothing_is_hashed_again() {
    let work = Work::file(100 * PIECE, &[]);
    refused(four_fifths(&work).terminate(), &["interrupted", "run the same command again"]);
    // Only hashing could notice a change that keeps the file's size and time.
    let (path, kept) = (work.partial_file(), work.pieces_on_disk());
    let modified = fs::metadata(&path).unwrap().modified().unwrap();
    let mut marked = fs::read(&path).unwrap();
    marked[kept[0] * PIECE] ^= 1;
    fs::write(&path, &marked).unwrap();
    File::options().write(true).open(&path).unwrap().set_modified(modified).unwrap();

    let (_seed, address) = work.seed(&[]);
    assert_eq!(work.get(&["--peer", &address]).json()["reused_bytes"], kept.len() * PIECE);
    let mut arrived = fs::read(work.site.path("out/film.mkv")).unwrap();
    arrived[kept[0] * PIECE] ^= 1;
    assert!(arrived == noise(1, 100 * PIECE));
}

#[test]
fn a_download_without_a_source_says_why_and_leaves_nothing() {
    let work = Work::file(100, &[]);
    refused(work.get(&["--timeout", "2s"]), &["timed out at", "0%", "names no tracker"]);
    assert_eq!(fs::read_dir(work.site.path("out")).unwrap().count(), 0);
}

#[test]
fn seed_names_the_file_that_is_missing_or_differs_and_changes_nothing() {
    let work = Work::folder(&[]);
    let (dir, film) = (work.site.path("seed"), work.site.path("seed/low tide/film.mkv"));
    let try_seed = || Running::start(&mut seed_command(&work.torrent, &dir, &[])).ended();
    let mut edited = fs::read(&film).unwrap();
    let longer = [&edited[..], b"more"].concat();
    edited[150_000] ^= 1;
    for content in [edited, longer, Vec::new()] {
        fs::write(&film, &content).unwrap();
        try_seed().failed(1, &[&film, "differs"]);
        assert!(fs::read(&film).unwrap() == content);
    }
    fs::remove_file(&film).unwrap();
    try_seed().failed(1, &[&film, "is missing"]);
}

#[test]
fn a_seed_whose_file_is_edited_stops_and_says_so() {
    let work = Work::file(100_000, &[]);
    let (seed, address) = work.seed(&[]);
    let film = work.site.write("seed/film.mkv", noise(2, 99_000));
    let _get =
        Running::start(&mut get(&work.torrent, &work.site.path("out"), &["--peer", &address]));
    refused(seed.ended(), &["seeding has stopped", &film]);
    assert!(!Path::new(&work.partial_file()).exists());
}

#[test]
#[ignore = "writes 4 GiB"]
fn a_file_of_more_than_four_gibibytes_arrives() {
    use std::io::{Read, Seek, SeekFrom, Write};

    // Zeros but for a stretch across the 4 GiB mark, which an offset that wraps would put in front.
    let (site, mark, stretch) = (Site::new(), (4 << 30) - 1000, noise(1, 3 << 20));
    let mut file = File::create(site.write("seed/film", "")).unwrap();
    file.seek(SeekFrom::Start(mark)).and_then(|_| file.write_all(&stretch)).unwrap();
    create(&site.path("seed/film"), &site.path("film.torrent"), &[]);
    let (_seed, peer) = seed(&site.path("film.torrent"), &site.path("seed"), &[]);
    let ran = Ran::of(&mut get(&site.path("film.torrent"), &site.path("out"), &["--peer", &peer]));
    assert_eq!(ran.code, 0, "{ran:?}");

    let (mut copy, mut head, mut tail) =
        (File::open(site.path("out/film")).unwrap(), vec![1; 4 << 20], Vec::new());
    copy.read_exact(&mut head).unwrap();
    copy.seek(SeekFrom::Start(mark)).and_then(|_| copy.read_to_end(&mut tail)).unwrap();
    assert!(head.iter().all(|byte| *byte == 0) && tail == stretch);
}

#[cfg(unix)]
#[test]
#[ignore = "needs a release build to be quick"]
fn twenty_thousand_small_files_arrive_with_256_descriptors() {
    let limited = crate::running::with_256_descriptors;
    let site = Site::new();
    for number in 0..20_000 {
        let name = format!("seed/many/{}/{number}", number % 100);
        site.write(&name, noise(number, number as usize % 700));
    }
    let work = Work::of(site, "many", &[]);
    let seed = limited(seed_command(&work.torrent, &work.site.path("seed"), &[]));
    let ready = seed.json();
    let peer = ["--peer", ready["listen"].as_str().unwrap()];
    work.arrived(limited(get(work.magnet(), &work.site.path("out"), &peer)).ended());
}
