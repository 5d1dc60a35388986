//! BitTorrent v2 with libtorrent, in both directions.

use std::fs;

use crate::harness::{Output, Sandbox, program, random_bytes};
use crate::libtorrent::{address, lt_peer};
use crate::namespace::Isolated;
use crate::process::{Process, create, get, seed, tree};

/// With pieces of 32 KiB, the film's piece layer takes three requests, of which the last is short.
const FILES: [(&str, usize); 6] = [
    ("empty", 0),
    ("film.mkv", 1100 * 32_768 + 17),
    ("notes #1.txt", 900),
    ("subs/de.srt", 20_000),
    ("subs/é.srt", 70_000),
    ("subs/whole", 65_536),
];

/// A folder and a single file, each with the name of its torrent.
fn contents(sandbox: &Sandbox) -> [(String, String); 2] {
    Isolated::check();
    for (number, (name, size)) in (0..).zip(FILES) {
        sandbox.write(&format!("seed/low tide/{name}"), random_bytes(number, size));
    }
    sandbox.write("seed/song.flac", random_bytes(9, 200_000));
    ["low tide", "song.flac"].map(|name| {
        (sandbox.path(&format!("seed/{name}")), sandbox.path(&format!("{name}.torrent")))
    })
}

fn magnet(torrent: &str) -> String {
    let info = Output::of(program().args(["torrent", "info", torrent, "--json"])).json();
    let magnet = info["magnet"].as_str().unwrap().to_owned();
    assert!(magnet.starts_with("magnet:?xt=urn:btmh:1220"), "{magnet}");
    magnet
}

fn copy_of(content: &str, out: &str) -> String {
    format!("{out}/{}", content.rsplit('/').next().unwrap())
}

#[test]
#[ignore = "needs libtorrent and a network namespace"]
fn libtorrent_downloads_our_v2_torrents_by_file_and_by_magnet_link() {
    let sandbox = Sandbox::new();
    for (content, torrent) in contents(&sandbox) {
        create(&content, &torrent, &["--v2", "--piece-size", "32KiB"]);
        let (_seed, at) = seed(&torrent, &sandbox.path("seed"), &[]);
        for (source, out) in
            [(torrent.clone(), "by file"), (format!("{}&x.pe={at}", magnet(&torrent)), "by link")]
        {
            let out = sandbox.path(out);
            let peer = Process::start(&mut lt_peer(&["leech", &source, &out, "--peer", &at]));
            assert!(peer.line().starts_with("done"));
            peer.terminate();
            assert!(tree(copy_of(&content, &out)) == tree(&content), "{source}");
        }
    }
}

#[test]
#[ignore = "needs libtorrent and a network namespace"]
fn we_download_the_v2_torrents_of_libtorrent_by_file_and_by_magnet_link_and_keep_them() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.found("hub", &[]);
    for (content, torrent) in contents(&sandbox) {
        let make = ["make", &content, &torrent, "--v2", "--piece-size", "32768"];
        assert_eq!(Process::start(&mut lt_peer(&make)).ended().code, 0);
        let peer = Process::start(&mut lt_peer(&["seed", &torrent, &sandbox.path("seed")]));
        let at = address(&peer);
        let out = sandbox.path("out");
        let ran = Output::of(&mut get(&torrent, &out, &["--peer", &at, "--timeout", "100s"]));
        assert_eq!(ran.code, 0, "{ran:?}");
        assert!(tree(copy_of(&content, &out)) == tree(&content));

        let got =
            node.json(&["get", &format!("{}&x.pe={at}", magnet(&torrent)), "--timeout", "100s"]);
        assert!(tree(got["path"].as_str().unwrap()) == tree(&content));
        fs::remove_dir_all(out).unwrap();
    }
    node.stop();
    node.start();
    let verified = node.json(&["verify"]);
    assert!(verified["contents"] == 2 && verified["flaws"] == serde_json::json!([]), "{verified}");
}
