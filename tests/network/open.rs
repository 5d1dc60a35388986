//! Open objects, external torrents and the ports for outsiders.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::{Node, Output, Sandbox, each, program, random_bytes, until, wait};
use crate::http::fetch_bytes;

const HTTP: &str = "public.listen=127.0.0.1:0";
const PEERS: &str = "public.peer_listen=127.0.0.1:0";

fn text<'a>(value: &'a Value, key: &str) -> &'a str {
    value[key].as_str().unwrap()
}

/// The status and the body of a GET on a node's public port.
pub fn http_get(node: &Node, path: &str, header: &str) -> (u16, Vec<u8>) {
    let got = fetch_bytes(&format!("http://{}{path}", text(&node.status(), "public")), header);
    (got.status, got.body)
}

/// Downloads as an outsider does, without a node.
fn outsider_gets(sandbox: &Sandbox, source: &str, out: &str) {
    let arguments = [
        "torrent",
        "get",
        source,
        "--out",
        &sandbox.path(out),
        "--listen",
        "127.0.0.1:0",
        "--timeout",
        "100s",
    ];
    let output = Output::of(program().args(arguments));
    assert_eq!(output.code, 0, "{output:?}");
}

#[test]
fn a_nodes_tracker_takes_other_torrents_only_if_it_is_open_and_never_a_banned_one() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[HTTP]);
    let is_tracked = |hub: &Node, letter: &str| {
        let hash = letter.repeat(20);
        let peer = "p".repeat(20);
        let (_, body) =
            http_get(hub, &format!("/announce?info_hash={hash}&peer_id={peer}&port=1&left=1"), "");
        String::from_utf8_lossy(&body).contains("8:interval")
    };
    assert!(!is_tracked(&hub, "a"));
    hub.stop();
    hub.start_with(&[
        "-c",
        "tracker.open=true",
        "-c",
        &format!("tracker.bans={}", "62".repeat(20)),
    ]);
    assert!(is_tracked(&hub, "a") && !is_tracked(&hub, "b"));
}

#[test]
fn an_outsider_gets_a_leafs_open_object_through_its_hub_by_url_and_by_magnet_link() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[HTTP]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[PEERS]);
    let film = random_bytes(1, 300_000);
    let published = studio.json(&["publish", &sandbox.write("film.mkv", &film), "--open"]);
    assert!(
        text(&published, "torrent")
            .starts_with(&format!("http://{}/", text(&hub.status(), "public")))
    );
    for (key, out) in [("torrent", "a"), ("magnet", "b")] {
        outsider_gets(&sandbox, text(&published, key), out);
        assert_eq!(fs::read(sandbox.path(&format!("{out}/film.mkv"))).unwrap(), film);
    }
    let (status, torrent) =
        http_get(&hub, &format!("/torrents/{}.torrent", text(&published, "info_hash")), "");
    assert!(status == 200 && String::from_utf8_lossy(&torrent).contains(text(&published, "axoid")));

    let counted = || hub.json(&["swarms"])[0]["public_downloads"].as_u64().unwrap();
    wait("both downloads are counted", || counted() == 2);
    hub.stop();
    hub.start();
    let catalogue: Value = serde_json::from_slice(&http_get(&hub, "/catalogue", "").1).unwrap();
    assert!(
        catalogue.to_string().contains(text(&published, "axoid"))
            && catalogue.to_string().contains(r#""downloads":2"#),
        "{catalogue}"
    );

    studio.json(&["unpublish", text(&published, "axoid")]);
    wait("it is no longer offered", || {
        http_get(&hub, &format!("/torrents/{}.torrent", text(&published, "info_hash")), "").0 == 404
    });
}

#[test]
fn an_open_folder_comes_from_the_web_seed_alone_whatever_its_names() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[HTTP]);
    let files = [
        ("reel/a b#1.bin", random_bytes(1, 90_000)),
        ("reel/100%/e\u{301}.txt", random_bytes(2, 40_000)),
    ];
    files.iter().for_each(|(name, bytes)| drop(sandbox.write(name, bytes)));
    let published = hub.json(&["publish", &sandbox.path("reel"), "--open", "--in-place"]);
    outsider_gets(&sandbox, text(&published, "torrent"), "out");
    assert!(
        files
            .iter()
            .all(|(name, bytes)| fs::read(sandbox.path(&format!("out/{name}"))).unwrap() == *bytes)
    );

    let url = format!("/files/{}/reel/a%20b%231.bin", text(&published, "info_hash"));
    assert_eq!(http_get(&hub, &url, "Range: bytes=10-19\r\n"), (206, files[0].1[10..20].to_vec()));
    assert_eq!(http_get(&hub, &url.replace("reel/a", "../hub/key.pem?"), "").0, 404);
    sandbox.write(files[0].0, random_bytes(3, 90_001));
    assert_eq!(http_get(&hub, &url, "").0, 404, "a file that has changed is not served");
}

#[test]
fn the_public_ports_never_serve_list_or_confirm_a_members_object() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[HTTP, PEERS]);
    let secret = hub.json(&["publish", &sandbox.write("secret", "for members")]);
    let open = hub.json(&["publish", &sandbox.write("open", "for all"), "--open"]);
    assert_eq!(secret["torrent"], json!(null));
    let peers = hub.status()["public_peers"].clone();
    let answers = |hash: &str| {
        let raw = data_encoding::HEXLOWER.decode(hash.as_bytes()).unwrap();
        let escaped: String = raw.iter().map(|byte| format!("%{byte:02x}")).collect();
        let mut wire = TcpStream::connect(peers.as_str().unwrap()).unwrap();
        wire.write_all(&[b"\x13BitTorrent protocol\0\0\0\0\0\0\0\0", &raw[..], &[7; 20]].concat())
            .unwrap();
        let announce = format!(
            "/announce?info_hash={escaped}&peer_id=01234567890123456789&port=9&left=1&uploaded=0&downloaded=0"
        );
        let paths = [
            format!("/torrents/{hash}.torrent"),
            format!("/files/{hash}/secret"),
            announce,
            format!("/scrape?info_hash={escaped}"),
        ];
        (paths.map(|path| http_get(&hub, &path, "")), wire.read(&mut [0; 1]).unwrap_or(0))
    };
    let unknown = answers(&"5a".repeat(20));
    assert_eq!(answers(text(&secret, "info_hash")), unknown);
    assert!(unknown.1 == 0 && answers(text(&open, "info_hash")).1 == 1);
    let catalogue = String::from_utf8(http_get(&hub, "/catalogue", "").1).unwrap();
    assert!(
        catalogue.contains(text(&open, "axoid")) && !catalogue.contains(text(&secret, "axoid"))
    );
}

#[test]
fn publishing_openly_without_any_public_port_says_what_to_set() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    hub.run(&["publish", &sandbox.write("film", "frames"), "--open"]).failed(1, &["public.listen"]);
    assert_eq!(hub.json(&["list"]), json!([]));
}

#[test]
fn an_external_torrent_is_fetched_then_published_with_its_info_hash_and_members_join_its_swarm() {
    let sandbox = Sandbox::new();
    let film = random_bytes(1, 200_000);
    let stranger = sandbox.found("stranger", &[HTTP, PEERS]);
    let theirs = stranger.json(&["publish", &sandbox.write("theirs/film.mkv", &film), "--open"]);
    let hub = sandbox.found("hub", &[]);
    let mut archive = sandbox.join(&hub, "archive", "leaf", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &["outside.allow=127.0.0.1"]);

    let got = archive.json(&[
        "get",
        text(&theirs, "torrent"),
        "--out",
        &sandbox.path("out"),
        "--timeout",
        "100s",
    ]);
    assert_eq!((&got["axoid"], &got["info_hash"]), (&json!(null), &theirs["info_hash"]));
    let ours = archive.json(&["publish", text(&got, "path"), "--set", "title=Found footage"]);
    assert_eq!(ours["info_hash"], theirs["info_hash"]);
    assert_eq!(archive.json(&["transfers"])[0]["axoid"], ours["axoid"]);
    assert_eq!(archive.json(&["transfers", text(&ours, "axoid")])["publisher"], *archive.name);
    archive.stop();

    let hit = viewer.await_hits("footage", 1)["hits"][0].clone();
    assert_eq!(
        viewer.fetch(&[text(&hit, "axoid")]),
        film,
        "only the original swarm is left to have it from"
    );
    assert_eq!(hub.fetch(&[text(&theirs, "magnet")]), film);
}

#[test]
fn the_magnet_link_of_a_members_object_leads_a_member_to_its_record() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let published = hub.json(&["publish", &sandbox.write("film", "frames")]);
    let got = viewer.json(&["get", text(&published, "magnet"), "--timeout", "100s"]);
    assert_eq!(
        (&got["axoid"], each(&viewer.json(&["list", "--source", "inbox"]), "version")),
        (&published["axoid"], json!([1]))
    );
}

#[test]
fn a_hub_seeds_a_copy_of_its_leaves_open_objects_if_told_to() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[HTTP, PEERS, "tracker.seed=open"]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.publish(&[&sandbox.write("closed", "not this")]);
    let published =
        studio.json(&["publish", &sandbox.write("film", random_bytes(1, 99_000)), "--open"]);
    let copies = until("the hub has it", || {
        Some(hub.json(&["transfers"])).filter(|all| all[0]["state"] == "seeding")
    });
    assert_eq!(each(&copies, "name"), json!(["film"]));
    studio.stop();
    outsider_gets(&sandbox, text(&published, "magnet"), "out");
    assert_eq!(fs::read(sandbox.path("out/film")).unwrap(), random_bytes(1, 99_000));
}
