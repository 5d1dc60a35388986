//! Open objects, outside torrents and the ports for outsiders.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::{Node, Ran, Site, each, noise, program, until, wait};
use crate::web::fetch_bytes;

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
fn outsider_gets(site: &Site, source: &str, out: &str) {
    let arguments = [
        "torrent",
        "get",
        source,
        "--out",
        &site.path(out),
        "--listen",
        "127.0.0.1:0",
        "--timeout",
        "100s",
    ];
    let ran = Ran::of(program().args(arguments));
    assert_eq!(ran.code, 0, "{ran:?}");
}

#[test]
fn a_nodes_tracker_takes_other_torrents_only_if_it_is_open_and_never_a_banned_one() {
    let site = Site::new();
    let mut hub = site.found("hub", &[HTTP]);
    let is_tracked = |hub: &Node, letter: &str| {
        let (hash, peer) = (letter.repeat(20), "p".repeat(20));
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
    let site = Site::new();
    let mut hub = site.found("hub", &[HTTP]);
    let studio = site.join(&hub, "studio", "leaf", &[PEERS]);
    let film = noise(1, 300_000);
    let published = studio.json(&["publish", &site.write("film.mkv", &film), "--open"]);
    assert!(
        text(&published, "torrent")
            .starts_with(&format!("http://{}/", text(&hub.status(), "public")))
    );
    for (key, out) in [("torrent", "a"), ("magnet", "b")] {
        outsider_gets(&site, text(&published, key), out);
        assert_eq!(fs::read(site.path(&format!("{out}/film.mkv"))).unwrap(), film);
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
    let site = Site::new();
    let hub = site.found("hub", &[HTTP]);
    let files =
        [("reel/a b#1.bin", noise(1, 90_000)), ("reel/100%/e\u{301}.txt", noise(2, 40_000))];
    files.iter().for_each(|(name, bytes)| drop(site.write(name, bytes)));
    let published = hub.json(&["publish", &site.path("reel"), "--open", "--in-place"]);
    outsider_gets(&site, text(&published, "torrent"), "out");
    assert!(
        files
            .iter()
            .all(|(name, bytes)| fs::read(site.path(&format!("out/{name}"))).unwrap() == *bytes)
    );

    let url = format!("/files/{}/reel/a%20b%231.bin", text(&published, "info_hash"));
    assert_eq!(http_get(&hub, &url, "Range: bytes=10-19\r\n"), (206, files[0].1[10..20].to_vec()));
    assert_eq!(http_get(&hub, &url.replace("reel/a", "../hub/key.pem?"), "").0, 404);
    site.write(files[0].0, noise(3, 90_001));
    assert_eq!(http_get(&hub, &url, "").0, 404, "a file that has changed is not served");
}

#[test]
fn the_public_ports_never_serve_list_or_confirm_a_members_object() {
    let site = Site::new();
    let hub = site.found("hub", &[HTTP, PEERS]);
    let secret = hub.json(&["publish", &site.write("secret", "for members")]);
    let open = hub.json(&["publish", &site.write("open", "for all"), "--open"]);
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
    let site = Site::new();
    let hub = site.found("hub", &[]);
    hub.run(&["publish", &site.write("film", "frames"), "--open"]).failed(1, &["public.listen"]);
    assert_eq!(hub.json(&["list"]), json!([]));
}

#[test]
fn an_outside_torrent_is_fetched_then_published_with_its_info_hash_and_members_join_its_swarm() {
    let (site, film) = (Site::new(), noise(1, 200_000));
    let stranger = site.found("stranger", &[HTTP, PEERS]);
    let theirs = stranger.json(&["publish", &site.write("theirs/film.mkv", &film), "--open"]);
    let hub = site.found("hub", &[]);
    let mut archive = site.join(&hub, "archive", "leaf", &[]);
    let viewer = site.join(&hub, "viewer", "consumer", &["outside.allow=127.0.0.1"]);

    let got = archive.json(&[
        "get",
        text(&theirs, "torrent"),
        "--out",
        &site.path("out"),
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
    let site = Site::new();
    let hub = site.found("hub", &[]);
    let viewer = site.join(&hub, "viewer", "consumer", &[]);
    let published = hub.json(&["publish", &site.write("film", "frames")]);
    let got = viewer.json(&["get", text(&published, "magnet"), "--timeout", "100s"]);
    assert_eq!(
        (&got["axoid"], each(&viewer.json(&["list", "--source", "inbox"]), "version")),
        (&published["axoid"], json!([1]))
    );
}

#[test]
fn a_hub_seeds_a_copy_of_its_leaves_open_objects_if_told_to() {
    let site = Site::new();
    let hub = site.found("hub", &[HTTP, PEERS, "tracker.seed=open"]);
    let mut studio = site.join(&hub, "studio", "leaf", &[]);
    studio.publish(&[&site.write("closed", "not this")]);
    let published = studio.json(&["publish", &site.write("film", noise(1, 99_000)), "--open"]);
    let copies = until("the hub has it", || {
        Some(hub.json(&["transfers"])).filter(|all| all[0]["state"] == "seeding")
    });
    assert_eq!(each(&copies, "name"), json!(["film"]));
    studio.stop();
    outsider_gets(&site, text(&published, "magnet"), "out");
    assert_eq!(fs::read(site.path("out/film")).unwrap(), noise(1, 99_000));
}
