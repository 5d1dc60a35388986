//! New versions: what moves, what is reused, and what is kept.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, wait};
use crate::process::tree;

fn get(node: &Node, axoid: &str, args: &[&str]) -> Value {
    node.json(&[&["get", axoid, "--no-follow", "--timeout", "100s"], args].concat())
}

fn number(value: &Value, key: &str) -> usize {
    value[key].as_u64().unwrap() as usize
}

fn path(value: &Value) -> &Path {
    Path::new(value["path"].as_str().unwrap())
}

/// What the one file of each version in a folder of the home says, sorted.
fn held(node: &Node, folder: &str) -> Vec<String> {
    let files = tree(node.home.join(folder)).into_values();
    let mut texts: Vec<_> = files.map(|bytes| String::from_utf8(bytes).unwrap()).collect();
    texts.sort();
    texts
}

fn insert_in_front_of(size: usize) {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let film = random_bytes(1, size);
    let axoid = hub.publish(&[&sandbox.write("film", &film)]);
    let first = get(&viewer, &axoid, &[]);
    assert_eq!(number(&first, "reused_bytes"), 0);
    let sent_before = hub.counter("payload_uploaded");

    let edited = [&random_bytes(2, 1024)[..], &film].concat();
    hub.publish(&[&sandbox.write("film", &edited), "--id", &axoid]);
    let second = get(&viewer, &axoid, &[]);
    let moved = number(&second, "downloaded_bytes");
    let reused = number(&second, "reused_bytes");
    println!("{moved} of {} bytes moved", edited.len());
    assert!((1024..size * 3 / 100).contains(&moved), "{second}");
    assert_eq!(moved + reused, edited.len());
    assert_eq!(hub.counter("payload_uploaded") - sent_before, moved as u64);
    assert!(fs::read(path(&second)).unwrap() == edited && fs::read(path(&first)).unwrap() == film);
}

#[test]
fn a_kibibyte_in_front_of_a_file_moves_under_three_percent_of_it() {
    insert_in_front_of(8 << 20);
}

#[test]
#[ignore = "takes 1.3 GiB of disk"]
fn a_kibibyte_in_front_of_256_mebibytes_moves_under_three_percent_of_them() {
    insert_in_front_of(256 << 20);
}

#[test]
fn renamed_files_do_not_move_and_a_new_file_moves_alone() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    for number in 0..50 {
        sandbox
            .write(&format!("reel/{number}.tif"), random_bytes(number, 10_000 + number as usize));
    }
    let axoid = hub.publish(&[&sandbox.path("reel")]);
    get(&viewer, &axoid, &[]);
    for number in 0..50 {
        let renamed = sandbox.write(&format!("final/{}/{number}.tiff", number % 7), "");
        fs::rename(sandbox.path(&format!("reel/{number}.tif")), renamed).unwrap();
    }
    hub.publish(&[&sandbox.path("final"), "--id", &axoid]);
    let second = get(&viewer, &axoid, &[]);
    assert_eq!(
        (&second["downloaded_bytes"], &second["reused_bytes"]),
        (&json!(0), &second["size"])
    );
    assert!(tree(path(&second)) == tree(sandbox.path("final")));

    sandbox.write("final/3/notes.txt", random_bytes(99, 500));
    hub.publish(&[&sandbox.path("final"), "--id", &axoid]);
    let said = viewer.run(&["get", &axoid, "--no-follow", "--out", &sandbox.path("out")]);
    assert!(said.out.contains("KiB from hub and the rest already on disk"), "{said:?}");
    assert!(number(&viewer.json(&["transfers"])[2], "downloaded_bytes") <= 2 * 16_384);
    assert!(tree(sandbox.path("out/final")) == tree(sandbox.path("final")));
}

#[test]
fn the_same_again_is_no_version_and_new_metadata_moves_no_content() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["keep.published=1"]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &["keep.inbox=1"]);
    let film = random_bytes(1, 100_000);
    let axoid = hub.publish(&[&sandbox.write("film", &film), "--set", "date=2001"]);
    let first = get(&viewer, &axoid, &[]);
    let publish =
        |date| hub.json(&["publish", &sandbox.write("film", &film), "--id", &axoid, "--set", date]);
    let again = publish("date=2001");
    assert_eq!((&again["version"], &again["changed"]), (&json!(1), &json!(false)));

    let sent_before = hub.counter("payload_uploaded");
    assert_eq!(publish("date=2002")["info_hash"], first["info_hash"]);
    let second = get(&viewer, &axoid, &[]);
    let facts = ["version", "downloaded_bytes", "reused_bytes"].map(|key| number(&second, key));
    assert_eq!((facts, hub.counter("payload_uploaded")), ([2, 0, film.len()], sent_before));
    assert!(path(&second) == path(&first) && fs::read(path(&second)).unwrap() == film);
    assert_eq!(tree(hub.home.join("published")).len(), 1);
}

#[test]
fn the_old_version_stays_whole_until_the_new_one_is_verified() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &["keep.inbox=1"]);
    let film = random_bytes(1, 1 << 20);
    let axoid = hub.publish(&[&sandbox.write("film", &film)]);
    let first = get(&viewer, &axoid, &[]);
    let longer = [&random_bytes(2, 2 << 20)[..], &film].concat();
    hub.publish(&[&sandbox.write("film", &longer), "--id", &axoid]);
    let started = viewer.json(&["get", &axoid, "--detach", "--download-limit", "16KiB"]);
    let id = started["id"].as_str().unwrap();
    wait("it is under way", || number(&viewer.json(&["transfers", id]), "downloaded_bytes") > 0);
    viewer.kill();
    viewer.start();
    assert!(fs::read(path(&first)).unwrap() == film);
    assert_eq!(each(&viewer.json(&["list", "--source", "inbox"]), "version"), json!([1]));

    let second = get(&viewer, &axoid, &["--download-limit", "none"]);
    assert!(number(&second, "reused_bytes") >= film.len(), "{second}");
    assert!(fs::read(path(&second)).unwrap() == longer && !path(&first).exists());
    assert_eq!(each(&viewer.json(&["transfers"]), "version"), json!([2]));
}

#[test]
fn the_inbox_keeps_so_many_versions_and_whatever_the_library_uses() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &["keep.inbox=2"]);
    let axoid = hub.publish(&[&sandbox.write("film", "1")]);
    get(&viewer, &axoid, &[]);
    viewer.json(&["load", &axoid]);
    for text in ["2", "3", "4", "5"] {
        hub.publish(&[&sandbox.write("film", text), "--id", &axoid]);
        get(&viewer, &axoid, &[]);
    }
    assert_eq!(held(&viewer, "inbox"), ["1", "4", "5"]);
    assert_eq!(fs::read(path(&get(&viewer, &axoid, &["--version", "2"]))).unwrap(), b"2");

    viewer.stop();
    viewer.start_with(&["-c", "keep.inbox=1"]);
    assert_eq!(held(&viewer, "inbox"), ["1", "5"]);
    assert_eq!(each(&viewer.json(&["list", "--source", "inbox"]), "version"), json!([5]));

    viewer.json(&["load", &axoid]);
    hub.publish(&[&sandbox.write("film", "6"), "--id", &axoid]);
    wait("the viewer is linked", || !viewer.hubs().is_empty());
    get(&viewer, &axoid, &[]);
    assert_eq!(held(&viewer, "inbox"), ["5", "6"], "the library has let go of the first");
}

#[test]
fn a_download_of_a_version_that_is_no_longer_offered_is_superseded_by_a_later_one() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["keep.published=1"]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let axoid = hub.publish(&[&sandbox.write("film", random_bytes(1, 2 << 20))]);
    let out = sandbox.path("out");
    let slow =
        viewer.json(&["get", &axoid, "--detach", "--out", &out, "--download-limit", "16KiB"]);
    let first = || viewer.json(&["transfers", slow["id"].as_str().unwrap()]);
    wait("it is under way", || first()["progress"] != 0.0);
    hub.publish(&[&sandbox.write("film", "2"), "--id", &axoid]);
    get(&viewer, &axoid, &[]);
    wait("it has given way", || first()["state"] == "failed");
    assert!(first()["error"].as_str().unwrap().contains("a later version was downloaded"));
    let second = || viewer.json(&["transfers", first()["replaced_by"].as_str().unwrap()]);
    wait("the later has been copied out in its place", || second()["path"].is_string());
    assert_eq!(std::fs::read(sandbox.path("out/film")).unwrap(), b"2");
    assert!(tree(viewer.home.join("partial")).is_empty());
    let asked = viewer.run(&["get", &axoid, "--version", "1", "--timeout", "1s"]);
    asked.failed(1, &["the download continues in the background"]);
}

#[test]
fn a_publisher_keeps_so_many_snapshots_all_its_records_and_files_in_place() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &["keep.published=2", "keep.inbox=all"]);
    let original = sandbox.write("master/film", "in place");
    let axoid = hub.publish(&[&original, "--in-place"]);
    hub.publish(&[&sandbox.write("other", "another object")]);
    for text in ["a", "b", "c", "b", "d"] {
        hub.publish(&[&sandbox.write("film", text), "--id", &axoid]);
    }
    assert_eq!(held(&hub, "published"), ["another object", "b", "d"]);
    assert_eq!(hub.json(&["transfers"]).as_array().unwrap().len(), 3);
    assert_eq!(hub.json(&["show", &axoid])["versions"].as_array().unwrap().len(), 6);
    assert_eq!(fs::read(original).unwrap(), b"in place");

    hub.stop();
    hub.run(&["run", "-c", "keep.published=0"]).failed(2, &["keep.published", "1 or more"]);
    hub.start_with(&["-c", "keep.published=1"]);
    assert_eq!(held(&hub, "published"), ["another object", "d"]);
}

/// Publishes, fetches and copies out a folder, and then a version in which one file has grown.
#[cfg(unix)]
fn pass_on_with_256_descriptors(files: u64) {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let _limited = [&mut hub, &mut viewer].map(|node| {
        node.stop();
        let limited = crate::process::with_256_descriptors(node.command(&["run"]));
        assert!(limited.line().contains("is running"));
        limited
    });
    wait("the viewer is linked", || !viewer.hubs().is_empty());
    for number in 0..files {
        sandbox.write(
            &format!("many/{}/{number}", number % 100),
            random_bytes(number, number as usize % 700),
        );
    }
    let axoid = hub.publish(&[&sandbox.path("many")]);
    get(&viewer, &axoid, &["--out", &sandbox.path("out")]);
    assert!(tree(sandbox.path("out/many")) == tree(sandbox.path("many")));

    sandbox.write("many/7/7", "longer than it was");
    hub.publish(&[&sandbox.path("many"), "--id", &axoid]);
    let second = get(&viewer, &axoid, &[]);
    assert!(number(&second, "downloaded_bytes") <= 2 * 16_384, "{second}");
    assert!(tree(path(&second)) == tree(sandbox.path("many")));
}

#[cfg(unix)]
#[test]
fn more_files_than_a_node_may_open_pass_between_members() {
    pass_on_with_256_descriptors(600);
}

#[cfg(unix)]
#[test]
#[ignore = "syncs 100,000 files"]
fn twenty_thousand_small_files_pass_between_members_with_256_descriptors() {
    pass_on_with_256_descriptors(20_000);
}
