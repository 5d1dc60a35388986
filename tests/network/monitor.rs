//! Monitoring and controlling transfers.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, until, wait};

fn progress(node: &Node, id: &str) -> f64 {
    node.json(&["transfers", id])["progress"].as_f64().unwrap()
}

fn await_state(node: &Node, id: &str, state: &str) -> Value {
    until(&format!("the transfer is {state}"), || {
        Some(node.json(&["transfers", id])).filter(|now| now["state"] == state)
    })
}

#[test]
fn a_limited_download_shows_its_peers_pauses_across_a_restart_and_resumes() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let film = random_bytes(1, 16 << 20);
    let axoid = hub.publish(&[&sandbox.write("film", &film)]);
    let started = viewer.json(&["get", &axoid, "--detach", "--download-limit", "128KiB"]);
    let id = started["id"].as_str().unwrap();
    let now = until("it is under way", || {
        Some(viewer.json(&["transfers", id]))
            .filter(|t| t["seconds_left"].is_u64() && t["progress"] != 0.0)
    });
    assert_eq!(
        (&now["state"], &now["peer_list"][0]["name"]),
        (&json!("downloading"), &json!("hub"))
    );
    assert!(
        now["peer_list"][0]["pieces"][0].is_array() && now["log"][0]["text"].is_string(),
        "{now}"
    );
    assert!(viewer.run(&["transfers", id]).out.contains("PIECES"));

    assert_eq!(viewer.json(&["pause", &axoid[22..30]])["state"], "paused");
    let paused_at = progress(&viewer, id);
    viewer.stop();
    viewer.start();
    await_state(&viewer, id, "paused");
    viewer.json(&["limit", id, "--download-limit", "none"]);
    viewer.json(&["resume", id]);
    let done = await_state(&viewer, id, "seeding");
    assert_eq!(fs::read(done["path"].as_str().unwrap()).unwrap(), film);
    assert!(done["reused_bytes"].as_f64().unwrap() >= paused_at * film.len() as f64);

    let upload = hub.json(&["transfers"])[0].clone();
    assert_eq!((&upload["axoid"], &upload["state"]), (&json!(axoid), &json!("seeding")));
    assert!(upload["taken_by"]["viewer"].as_u64().unwrap() >= film.len() as u64);
    wait("the hub has counted it", || each(&hub.json(&["swarms"]), "downloads") == json!([1]));
}

#[test]
fn cancelling_keeps_the_files_unless_told_to_delete_them() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let axoid = hub.publish(&[&sandbox.write("film", random_bytes(1, 8 << 20))]);
    let first = viewer.json(&["get", &axoid, "--detach", "--download-limit", "128KiB"]);
    let id = first["id"].as_str().unwrap();
    wait("a part is there", || progress(&viewer, id) > 0.0);
    viewer.json(&["cancel", id]);
    assert_eq!(viewer.json(&["transfers"]), json!([]));
    assert!(viewer.json(&["get", &axoid])["reused_bytes"].as_u64().unwrap() > 0);

    hub.publish(&[&sandbox.write("film", "second"), "--id", &axoid]);
    let second = viewer.json(&["get", &axoid]);
    viewer.run(&["cancel", &axoid]).failed(1, &["several transfers"]);
    viewer.json(&["cancel", second["id"].as_str().unwrap(), "--delete"]);
    assert!(!Path::new(second["path"].as_str().unwrap()).exists());
    assert_eq!(each(&viewer.json(&["list", "--source", "inbox"]), "version"), json!([1]));
    hub.run(&["cancel", id]).failed(1, &["axep unpublish"]);
}

#[test]
fn chosen_files_go_to_the_folder_and_not_into_the_inbox() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    sandbox.write("reel/film.mkv", random_bytes(1, 4 << 20));
    sandbox.write("reel/notes.txt", random_bytes(2, 30_000));
    let axoid = hub.publish(&[&sandbox.path("reel")]);
    let got = viewer.json(&[
        "get",
        &axoid,
        "--only",
        "*.txt",
        "--out",
        &sandbox.path("out"),
        "--timeout",
        "100s",
    ]);
    assert_eq!(fs::read(sandbox.path("out/reel/notes.txt")).unwrap(), random_bytes(2, 30_000));
    assert!(got["state"] == "done" && got["downloaded_bytes"].as_u64().unwrap() < 1 << 20, "{got}");
    assert_eq!(fs::read_dir(sandbox.path("out/reel")).unwrap().count(), 1);
    assert_eq!(viewer.json(&["list", "--source", "inbox"]), json!([]));
    viewer
        .run(&["get", &axoid, "--only", "*.pdf", "--out", &sandbox.path("out")])
        .failed(1, &["*.pdf"]);
}

#[test]
fn downloads_without_a_source_do_not_hold_up_one_that_has_one() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    for number in 0..33 {
        viewer.json(&["get", &format!("magnet:?xt=urn:btih:{number:040x}"), "--detach"]);
    }
    assert_eq!(viewer.fetch(&[&hub.publish(&[&sandbox.write("film", "frames")])]), b"frames");
}

#[test]
fn a_seeded_file_that_has_changed_fails_its_upload_and_a_watcher_sees_it() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let path = sandbox.write("film", random_bytes(1, 50_000));
    let axoid = hub.publish(&[&path, "--in-place"]);
    let mut watcher =
        hub.command(&["transfers", "--watch"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines =
        BufReader::new(watcher.stdout.take().unwrap()).lines().map(Result::unwrap).take(240);
    assert!(lines.any(|line| line.ends_with("seeding")));
    fs::remove_file(&path).unwrap();
    viewer.json(&["get", &axoid, "--detach"]);
    assert!(lines.any(|line| line.contains("failed: ") && line.contains(&path)));
    drop(lines);
    assert!(watcher.wait().unwrap().success(), "a closed pipe ends it quietly");
}

#[test]
fn get_says_so_when_it_could_not_ask_whether_there_is_a_newer_version() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let axoid = hub.publish(&[&sandbox.write("film", "frames")]);
    viewer.fetch(&[&axoid]);
    hub.stop();
    let output = viewer.run(&["get", &axoid, "--json"]);
    assert!(
        output.code == 3
            && output.err.contains("newest version held here")
            && output.json()["version"] == 1,
        "{output:?}"
    );
    assert_eq!(viewer.run(&["get", &axoid, "--detach"]).code, 3);
}
