//! Stopping, being killed, and coming back.

use std::fs;

use serde_json::json;

use crate::harness::{Sandbox, each, random_bytes, until, wait};

#[test]
fn after_a_restart_everything_is_still_published_followed_and_seeded() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &["feeds.poll=200ms"]);
    let film = random_bytes(1, 50_000);
    let book = random_bytes(2, 50_000);
    let film_id = studio.publish(&[&sandbox.write("film", &film)]);
    let book_id = studio.publish(&[&sandbox.write("book", &book)]);
    viewer.fetch(&[&film_id]);
    let ports = [&hub, &studio, &viewer].map(|node| (node.address(), node.status()["api"].clone()));

    studio.stop();
    viewer.kill();
    hub.kill();
    // The index is only a copy of what the database holds.
    fs::remove_dir_all(hub.home.join("index")).unwrap();
    hub.start();
    viewer.start();
    viewer.await_hits("*", 2);
    assert_eq!(hub.fetch(&[&film_id]), film, "the consumer seeds what it has fetched");

    studio.start();
    assert_eq!(
        [&hub, &studio, &viewer].map(|node| (node.address(), node.status()["api"].clone())),
        ports
    );
    assert_eq!(hub.fetch(&[&book_id]), book);
    studio.publish(&["--id", &film_id, "--set", "title=Recut"]);
    wait("the consumer still follows", || {
        each(&viewer.json(&["news", "--cached"]), "version") == json!([2])
    });
}

#[test]
fn a_download_resumes_after_a_kill_from_what_is_on_disk() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &["limits.download=256KiB"]);
    let film = random_bytes(1, 8 << 20);
    let axoid = hub.publish(&[&sandbox.write("film", &film)]);
    viewer.json(&["get", &axoid, "--detach"]);
    wait("a part is there", || viewer.json(&["transfers"])[0]["progress"].as_f64().unwrap() > 0.05);
    viewer.kill();

    viewer.start_with(&["-c", "limits.download=none"]);
    let done = until("it is complete", || {
        viewer.json(&["transfers"]).get(0).filter(|t| t["state"] == "seeding").cloned()
    });
    assert_eq!(fs::read(done["path"].as_str().unwrap()).unwrap(), film);
    assert!((1..film.len() as u64).contains(&done["reused_bytes"].as_u64().unwrap()), "{done}");
}

#[cfg(unix)]
#[test]
fn either_signal_ends_a_busy_node_cleanly_and_its_peers_know() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["limits.upload=16KiB"]);
    let axoid = hub.publish(&[&sandbox.write("film", random_bytes(1, 8 << 20))]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    for signal in ["INT", "TERM"] {
        let mut waiting =
            viewer.command(&["get", &axoid]).stderr(std::process::Stdio::null()).spawn().unwrap();
        wait("the download is under way", || viewer.json(&["transfers"])[0]["peers"] == 1);
        viewer.signal(signal);
        assert!(viewer.exit_status().success());
        assert_eq!(waiting.wait().unwrap().code(), Some(1));
        wait("the hub has let go of it", || hub.status()["leaves"] == 0);
        viewer.start();
    }
}

#[test]
fn a_home_can_be_moved() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let axoid = hub.publish(&[&sandbox.write("film", "frames")]);
    hub.stop();
    let mut moved = sandbox.home("moved");
    fs::rename(&hub.home, &moved.home).unwrap();
    moved.start();
    assert_eq!(sandbox.join(&moved, "viewer", "consumer", &[]).fetch(&[&axoid]), b"frames");
}

#[test]
fn kills_at_random_moments_lose_nothing_and_leave_nothing_to_repair() {
    let counts = crate::crashes::run(1, 6);
    println!("{counts:#?}");
    let happened = ["changes acknowledged", "changes cut short", "downloads acknowledged"];
    assert!(happened.iter().all(|what| counts[what] > 0), "{counts:?}");
}
