//! `axep torrent`: making, seeding and fetching torrents without a node.

use std::fs::{self, File};
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Output, Sandbox, each, program, random_bytes, wait};
use crate::process::{Process, create, get, seed, seed_command, tree};

const PIECE: usize = 16 << 10;

/// Content in `seed/NAME`, and its torrent.
pub struct Work {
    pub sandbox: Sandbox,
    pub torrent: String,
    pub info: Value,
}

impl Work {
    pub fn of(sandbox: Sandbox, name: &str, args: &[&str]) -> Self {
        let path = sandbox.path(&format!("seed/{name}"));
        let torrent = sandbox.path("work.torrent");
        let info = create(&path, &torrent, &[&["--piece-size", "16KiB"], args].concat());
        Self { sandbox, torrent, info }
    }

    pub fn file(size: usize, args: &[&str]) -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("seed/film.mkv", random_bytes(1, size));
        Self::of(sandbox, "film.mkv", args)
    }

    /// A folder with the names that trip clients up.
    pub fn folder(args: &[&str]) -> Self {
        let sandbox = Sandbox::new();
        let long = "n".repeat(255);
        let files = [
            ("50% off #1?.txt", 40_000),
            ("empty", 0),
            ("film.mkv", 300_000),
            (&long, 10),
            ("subs/Cafe\u{301} a+b.srt", 20_000),
        ];
        for (number, (name, size)) in (0..).zip(files) {
            sandbox.write(&format!("seed/low tide/{name}"), random_bytes(number, size));
        }
        Self::of(sandbox, "low tide", args)
    }

    pub fn seed(&self, args: &[&str]) -> (Process, String) {
        seed(&self.torrent, &self.sandbox.path("seed"), args)
    }

    pub fn magnet(&self) -> &str {
        self.info["magnet"].as_str().unwrap()
    }

    pub fn get(&self, args: &[&str]) -> Output {
        self.get_by(&self.torrent, args)
    }

    pub fn get_by(&self, source: &str, args: &[&str]) -> Output {
        Process::start(&mut get(source, &self.sandbox.path("out"), args)).ended()
    }

    /// Asserts that `get` succeeded and left the content in `out`, and nothing else.
    #[track_caller]
    pub fn arrived(&self, output: Output) -> Value {
        assert_eq!(output.code, 0, "{output:?}");
        assert!(
            tree(self.sandbox.path("out")) == tree(self.sandbox.path("seed")),
            "the copy differs"
        );
        assert_eq!(fs::read_dir(self.sandbox.path("out")).unwrap().count(), 1);
        output.json()
    }

    fn partial_file(&self) -> String {
        let info_hash = self.info["info_hash"].as_str().unwrap();
        self.sandbox.path(&format!("out/.axep-{info_hash}/data/film.mkv"))
    }

    /// The pieces of the unfinished download that are right.
    fn pieces_on_disk(&self) -> Vec<usize> {
        let whole = fs::read(self.sandbox.path("seed/film.mkv")).unwrap();
        let partial = fs::read(self.partial_file()).unwrap_or_default();
        let pairs = whole.chunks(PIECE).zip(partial.chunks(PIECE)).enumerate();
        pairs.filter(|(_, (whole, partial))| whole == partial).map(|(piece, _)| piece).collect()
    }
}

#[track_caller]
pub fn refused(output: Output, words: &[&str]) {
    assert!(output.code == 1 && words.iter().all(|word| output.err.contains(word)), "{output:?}");
}

#[test]
fn info_shows_what_create_was_told() {
    let trackers =
        ["--tracker", "udp://127.0.0.1:1,http://127.0.0.1:2/a", "--tracker", "udp://[::1]:3"];
    let rest = ["--web-seed", "http://127.0.0.1:4/", "--private", "--axoid"];
    let work = Work::folder(&[trackers, rest].concat());
    let info = Output::of(program().args(["torrent", "info", &work.torrent, "--json"])).json();
    assert_eq!(info, work.info);
    assert_eq!((&info["name"], &info["piece_length"]), (&json!("low tide"), &json!(PIECE)));
    assert_eq!(info["files"][1], json!({ "path": "low tide/empty", "size": 0 }));
    assert_eq!(each(&info["files"], "size"), json!([40_000, 0, 300_000, 10, 20_000]));
    let tiers = json!([["udp://127.0.0.1:1", "http://127.0.0.1:2/a"], ["udp://[::1]:3"]]);
    assert_eq!((&info["trackers"], &info["private"]), (&tiers, &json!(true)));
    assert!(info["axoid"].as_str().unwrap().starts_with("urn:axmedis:"));
}

#[test]
fn user_errors_are_named_and_cost_no_file() {
    let work = Work::file(100, &[]);
    let film = work.sandbox.path("seed/film.mkv");
    let run = |args: &[&str]| Output::of(program().arg("torrent").args(args));
    let create = |args: &[&str]| run(&[&["create", &film, "-o"], args].concat());
    create(&[&film]).failed(1, &["film.mkv", "not a torrent"]);
    create(&[&work.torrent, "--piece-size", "1000"]).failed(2, &["power of two"]);
    create(&[&work.torrent, "--tracker", "tracker:80"]).failed(2, &["udp://"]);
    run(&["info", &film]).failed(1, &["cannot use", "film.mkv"]);
    run(&["get", "magnet:?dn=x"]).failed(2, &["magnet"]);
    run(&["get", &work.torrent, "--peer", "localhost"]).failed(2, &["HOST:PORT"]);
    assert_eq!(fs::read(film).unwrap(), random_bytes(1, 100));
}

#[cfg(unix)]
#[test]
fn names_from_a_torrent_cannot_inject_terminal_escapes() {
    let sandbox = Sandbox::new();
    sandbox.write("seed/a\u{1b}[2Jb/c\u{1b}]0;d", "text");
    let work = Work::of(sandbox, "a\u{1b}[2Jb", &[]);
    let info = Output::of(program().args(["torrent", "info", &work.torrent]));
    let missing = Output::of(&mut seed_command(&work.torrent, &work.sandbox.path("nowhere"), &[]));
    for printed in [info.out, missing.err] {
        assert!(printed.contains("[2Jb") && !printed.contains('\u{1b}'), "{printed:?}");
    }
}

#[test]
fn a_folder_arrives_by_torrent_file_and_by_magnet_link() {
    let work = Work::folder(&[]);
    let (_seed, address) = work.seed(&[]);
    for source in [&work.torrent, work.magnet()] {
        let output = work.get_by(source, &["--peer", &address]);
        assert!(output.err.contains("Listening on 127.0.0.1:"), "{output:?}");
        assert_eq!(work.arrived(output)["path"], work.sandbox.path("out/low tide"));
        fs::remove_dir_all(work.sandbox.path("out")).unwrap();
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
    let relay = work.sandbox.path("relay");
    let relay = Process::start(&mut get(&work.torrent, &relay, &["--peer", &address, "--seed"]));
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
    let slow = Process::start(&mut get(&work.torrent, &work.sandbox.path("slow"), &slow));
    work.arrived(work.get(&["--peer", &slow.listening()]));
}

#[test]
fn only_the_chosen_files_appear_and_more_can_be_added_later() {
    let work = Work::folder(&[]);
    let (_seed, address) = work.seed(&[]);
    let output =
        work.get_by(work.magnet(), &["--peer", &address, "--only", "*.srt", "--only", "2"]);
    assert!(output.json()["downloaded_bytes"].as_u64().unwrap() < 100_000, "{output:?}");
    let mut expected = tree(work.sandbox.path("seed"));
    expected.retain(|path, _| path.ends_with("empty") || path.starts_with("low tide/subs"));
    assert!(tree(work.sandbox.path("out")) == expected);
    refused(work.get(&["--only", "6"]), &["none of the torrent's 5 files"]);
    work.arrived(work.get(&["--peer", &address]));
}

#[test]
fn a_different_file_at_out_is_replaced_only_with_force() {
    let work = Work::file(100_000, &[]);
    let (_seed, address) = work.seed(&[]);
    for mine in [random_bytes(2, 7), random_bytes(2, 100_000), random_bytes(1, 100_004)] {
        let path = work.sandbox.write("out/film.mkv", &mine);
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
    let notes = work.sandbox.write("out/low tide/notes", "mine");
    let film = work.sandbox.write("out/low tide/film.mkv", random_bytes(9, 300_000));
    refused(work.get(&["--peer", &address]), &[&film, "--force"]);
    assert_eq!(tree(work.sandbox.path("out/low tide")).len(), 2);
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
    let elsewhere = work.sandbox.path("elsewhere");
    let link = work.sandbox.path("out/low tide/subs");
    fs::create_dir_all(work.sandbox.path("out/low tide")).unwrap();
    fs::create_dir(&elsewhere).unwrap();
    std::os::unix::fs::symlink(&elsewhere, &link).unwrap();
    refused(work.get(&["--peer", &address]), &[&link]);
    work.arrived(work.get(&["--peer", &address, "--force"]));
    assert!(tree(elsewhere).is_empty());
}

/// A download of 100 pieces that has reached 80, from a seed that is slow enough to catch it there.
fn four_fifths(work: &Work) -> Process {
    let (_seed, address) = work.seed(&["--upload-limit", "256KiB"]);
    let out = work.sandbox.path("out");
    let download = Process::start(&mut get(&work.torrent, &out, &["--peer", &address]));
    wait("80% is on the disk", || work.pieces_on_disk().len() >= 80);
    download
}

#[test]
fn a_download_killed_at_80_percent_resumes_from_disk() {
    let work = Work::file(100 * PIECE, &[]);
    let download = four_fifths(&work);
    refused(work.get(&[]), &["being downloaded"]);
    drop(download);
    assert!(!Path::new(&work.sandbox.path("out/film.mkv")).exists());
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
    let path = work.partial_file();
    let kept = work.pieces_on_disk();
    let modified = fs::metadata(&path).unwrap().modified().unwrap();
    let mut marked = fs::read(&path).unwrap();
    marked[kept[0] * PIECE] ^= 1;
    fs::write(&path, &marked).unwrap();
    File::options().write(true).open(&path).unwrap().set_modified(modified).unwrap();

    let (_seed, address) = work.seed(&[]);
    assert_eq!(work.get(&["--peer", &address]).json()["reused_bytes"], kept.len() * PIECE);
    let mut arrived = fs::read(work.sandbox.path("out/film.mkv")).unwrap();
    arrived[kept[0] * PIECE] ^= 1;
    assert!(arrived == random_bytes(1, 100 * PIECE));
}

#[test]
fn a_download_without_a_source_says_why_and_leaves_nothing() {
    let work = Work::file(100, &[]);
    refused(work.get(&["--timeout", "2s"]), &["timed out at", "0%", "names no tracker"]);
    assert_eq!(fs::read_dir(work.sandbox.path("out")).unwrap().count(), 0);
}

#[test]
fn seed_names_the_file_that_is_missing_or_differs_and_changes_nothing() {
    let work = Work::folder(&[]);
    let dir = work.sandbox.path("seed");
    let film = work.sandbox.path("seed/low tide/film.mkv");
    let try_seed = || Process::start(&mut seed_command(&work.torrent, &dir, &[])).ended();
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
    let film = work.sandbox.write("seed/film.mkv", random_bytes(2, 99_000));
    let _get =
        Process::start(&mut get(&work.torrent, &work.sandbox.path("out"), &["--peer", &address]));
    refused(seed.ended(), &["seeding has stopped", &film]);
    assert!(!Path::new(&work.partial_file()).exists());
}

#[test]
#[ignore = "writes 4 GiB"]
fn a_file_of_more_than_four_gibibytes_arrives() {
    use std::io::{Read, Seek, SeekFrom, Write};

    // Zeros but for a stretch across the 4 GiB mark, which an offset that wraps would put in front.
    let sandbox = Sandbox::new();
    let mark = (4 << 30) - 1000;
    let stretch = random_bytes(1, 3 << 20);
    let mut file = File::create(sandbox.write("seed/film", "")).unwrap();
    file.seek(SeekFrom::Start(mark)).and_then(|_| file.write_all(&stretch)).unwrap();
    create(&sandbox.path("seed/film"), &sandbox.path("film.torrent"), &[]);
    let (_seed, peer) = seed(&sandbox.path("film.torrent"), &sandbox.path("seed"), &[]);
    let output = Output::of(&mut get(
        &sandbox.path("film.torrent"),
        &sandbox.path("out"),
        &["--peer", &peer],
    ));
    assert_eq!(output.code, 0, "{output:?}");

    let mut copy = File::open(sandbox.path("out/film")).unwrap();
    let mut head = vec![1; 4 << 20];
    let mut tail = Vec::new();
    copy.read_exact(&mut head).unwrap();
    copy.seek(SeekFrom::Start(mark)).and_then(|_| copy.read_to_end(&mut tail)).unwrap();
    assert!(head.iter().all(|byte| *byte == 0) && tail == stretch);
}

#[cfg(unix)]
#[test]
#[ignore = "needs a release build to be quick"]
fn twenty_thousand_small_files_arrive_with_256_descriptors() {
    let limited = crate::process::with_256_descriptors;
    let sandbox = Sandbox::new();
    for number in 0..20_000 {
        let name = format!("seed/many/{}/{number}", number % 100);
        sandbox.write(&name, random_bytes(number, number as usize % 700));
    }
    let work = Work::of(sandbox, "many", &[]);
    let seed = limited(seed_command(&work.torrent, &work.sandbox.path("seed"), &[]));
    let ready = seed.json();
    let peer = ["--peer", ready["listen"].as_str().unwrap()];
    work.arrived(limited(get(work.magnet(), &work.sandbox.path("out"), &peer)).ended());
}
