//! A home on a file system that really fills up. Mounting one needs root.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use crate::harness::{Sandbox, each, random_bytes, until, wait};
use crate::namespace::Isolated;

/// A tmpfs of 12 MiB.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(dir: String) -> Self {
        fs::create_dir(&dir).unwrap();
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=12m", "tmpfs", &dir]).status();
        assert!(mount.unwrap().success(), "cannot mount a tmpfs: run this as root");
        Self(dir.into())
    }

    /// Takes all the room that is left, and gives the file that has it.
    fn fill(&self) -> PathBuf {
        let ballast = self.0.join("ballast");
        let refused = fs::write(&ballast, vec![1; 12 << 20]).unwrap_err();
        assert_eq!(refused.kind(), std::io::ErrorKind::StorageFull);
        ballast
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        _ = Command::new("umount").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root and a network namespace"]
fn a_full_disk_is_an_error_and_all_goes_on_once_there_is_room() {
    Isolated::check();
    let sandbox = Sandbox::new();
    let disk = SmallDisk::mount(sandbox.path("hub"));
    let mut hub = sandbox.found("hub", &["limits.download=256KiB"]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let film = random_bytes(1, 2 << 20);
    let book = sandbox.write("book", random_bytes(2, 100_000));
    let film_id = studio.publish(&[&sandbox.write("film", &film)]);
    hub.publish(&[&book]);
    hub.json(&["get", &film_id, "--detach"]);
    wait("a part is there", || hub.json(&["transfers", &film_id])["progress"].as_f64() > Some(0.0));

    let ballast = disk.fill();
    hub.run(&["publish", &book]).failed(1, &["No space left", "free space"]);
    hub.run(&["publish", "--set", "title=Refused"]).failed(1, &["disk is full"]);
    hub.run(&["follow", "studio"]).failed(1, &["disk is full"]);
    studio.run(&["backup", &sandbox.path("hub/backup")]).failed(1, &["full"]);
    assert!(!disk.0.join("backup").exists());
    let held_up = studio.run(&["publish", "--set", "title=Held"]);
    assert!(held_up.code == 3 && held_up.err.contains("disk is full"), "{held_up:?}");
    wait("the download has paused", || hub.json(&["transfers", &film_id])["state"] == "paused");
    assert_eq!(hub.json(&["search", "*"])["hits"].as_array().unwrap().len(), 2);
    assert_eq!(hub.status()["faults"], json!(["disk-full"]));

    fs::remove_file(ballast).unwrap();
    hub.await_hits("*", 3);
    wait("the hub is healthy", || hub.status()["faults"] == json!([]));
    let path = until("the download is complete", || {
        hub.json(&["transfers", &film_id])["path"].as_str().map(str::to_owned)
    });
    assert!(fs::read(path).unwrap() == film);

    let ballast = disk.fill();
    assert_eq!(hub.run(&["publish", "--set", "title=Refused"]).code, 1);
    hub.kill();
    fs::remove_file(ballast).unwrap();
    hub.start();
    hub.publish(&["--set", "title=Later"]);
    hub.await_hits("*", 4);
    assert_eq!(hub.json(&["verify"])["flaws"], json!([]));
    assert_eq!(each(&hub.json(&["follow"]), "axoid"), json!([film_id]));
}

#[test]
#[ignore = "needs root and a network namespace"]
fn a_download_that_cannot_fit_is_refused_before_it_writes_anything() {
    Isolated::check();
    let sandbox = Sandbox::new();
    let disk = SmallDisk::mount(sandbox.path("disk"));
    let hub = sandbox.found("hub", &[]);
    let storage = format!("storage.path={}", sandbox.path("disk/axep"));
    let small = sandbox.join(&hub, "small", "consumer", &[&storage]);
    let roomy = sandbox.join(&hub, "roomy", "consumer", &[]);
    let [large, half] =
        [13, 7].map(|size| hub.publish(&[&sandbox.write("film", random_bytes(1, size << 20))]));
    let out = sandbox.path("disk/out");

    small.run(&["get", &large]).failed(1, &["does not fit", "13.0 MiB", "are free in"]);
    roomy.run(&["get", &large, "--out", &out]).failed(1, &["does not fit"]);
    small.run(&["get", &half, "--out", &out]).failed(1, &["does not fit", "--in-place"]);
    assert_eq!(crate::process::tree(&disk.0).len(), 1, "only the storage's marker is there");
    assert_eq!(roomy.json(&["storage"])["used"], 0);
    assert_eq!(small.fetch(&[&half, "--out", &out, "--in-place"]).len(), 7 << 20);
}
