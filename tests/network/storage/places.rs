//! `storage.path`, moving the content, and disks that are away.

use super::*;

/// Leaves an empty folder in the place of `disk`, as unmounting it does.
fn unmount(disk: &str) {
    fs::rename(disk, format!("{disk}.away")).unwrap();
    fs::create_dir(disk).unwrap();
}

/// It fails if anything has been written to the mount point.
fn mount(disk: &str) {
    fs::remove_dir(disk).unwrap();
    fs::rename(format!("{disk}.away"), disk).unwrap();
}

fn start_slow_get(node: &Node, arguments: &[&str]) -> String {
    let started =
        node.json(&[&["get", "--detach", "--download-limit", "200KiB"], arguments].concat());
    let id = text(&started["id"]).to_owned();
    wait("a part has arrived", || node.json(&["transfers", &id])["progress"].as_f64() > Some(0.0));
    id
}

fn await_pause(node: &Node, id: &str, cause: &str) {
    node.json(&["limit", id, "--download-limit", "none"]);
    wait(cause, || {
        let transfer = node.json(&["transfers", id]);
        transfer["state"] == "paused" && transfer["error"].to_string().contains(cause)
    });
}

#[test]
fn storage_that_is_away_is_reported_and_untouched_and_work_goes_on_when_it_is_back() {
    let sandbox = Sandbox::new();
    let nas = sandbox.path("nas");
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[&format!("storage.path={nas}")]);
    let book = sandbox.write("book", "pages");
    let own = studio.publish(&[&book]);
    let rule = sandbox.write("all.toml", "action = 'publish'\nfolder = 'nas'");
    studio.run(&["rule", "add", &rule]).failed(2, &["this node's storage"]);
    studio.run(&["publish", &format!("{nas}/published")]).failed(1, &["would expose"]);
    for number in 0..8 {
        sandbox.write(&format!("film/{number}"), random_bytes(number, 300_000));
    }
    let film = hub.publish(&[&sandbox.path("film")]);
    let id = start_slow_get(&studio, &[&film]);

    unmount(&nas);
    await_pause(&studio, &id, "the storage is away");
    studio.kill();
    studio.start();
    await_pause(&studio, &id, "the storage is away");
    assert_eq!(studio.status()["faults"].to_string().matches("storage-away").count(), 1);
    let doctor = studio.run(&["doctor"]);
    assert!(doctor.code == 1 && doctor.out.contains("the storage is away"), "{doctor:?}");
    for command in [&["publish", &book][..], &["verify"], &["backup", &sandbox.path("backup")]] {
        studio.run(command).failed(1, &["the storage is away"]);
    }
    hub.json(&["get", &own, "--detach"]);
    wait("the seed has failed", || warnings(&studio).contains("not all content"));

    mount(&nas);
    assert_eq!(hub.fetch(&[&own]), b"pages");
    wait("the download has ended", || studio.json(&["transfers", &id])["state"] == "seeding");
    assert_eq!(tree(text(&studio.json(&["transfers", &id])["path"])), tree(sandbox.path("film")));
    wait("nothing is wrong", || warnings(&studio) == "[]");
    assert!(!studio.home.join("inbox").exists());
}

#[test]
fn a_download_waits_for_a_destination_that_is_away() {
    let sandbox = Sandbox::new();
    let (hub, mut viewer) = pair(&sandbox, &[]);
    let film = random_bytes(1, 2 << 20);
    let axoid = hub.publish(&[&sandbox.write("film", &film)]);
    fs::create_dir_all(sandbox.path("usb/films")).unwrap();
    let id = start_slow_get(&viewer, &[&axoid, "--out", &sandbox.path("usb/films/new")]);
    viewer.kill();
    unmount(&sandbox.path("usb"));
    viewer.start();
    await_pause(&viewer, &id, "the destination is away");
    mount(&sandbox.path("usb"));
    wait("it has arrived", || {
        fs::read(sandbox.path("usb/films/new/film")).is_ok_and(|it| it == film)
    });
}

#[test]
fn the_content_moves_out_of_the_home_and_back_and_is_never_downloaded_again() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let own = studio.publish(&[&sandbox.write("book", "pages")]);
    let film = hub.publish(&[&sandbox.write("film", "frames")]);
    studio.fetch(&[&film]);
    let nas = sandbox.path("nas");
    studio.run(&["storage", "move", &nas]).failed(1, &["running"]);
    studio.stop();
    studio.run(&["run", "-c", &format!("storage.path={nas}")]).failed(1, &["axep storage move"]);
    sandbox.write("used/staging/precious", "the user's");
    studio.run(&["storage", "move", &sandbox.path("used")]).failed(1, &["exists already"]);
    studio.run(&["storage", "move", &sandbox.path("gone/nas")]).failed(1, &["mount"]);

    let home = studio.home.display().to_string();
    for place in [&nas, &sandbox.path("other"), &home, &nas] {
        assert_eq!(studio.json(&["storage", "move", place])["files"], 2);
        studio.start();
        let path = studio.json(&["show", &film])["path"].clone();
        assert!(Path::new(text(&path)).starts_with(fs::canonicalize(place).unwrap()), "{path}");
        assert_eq!(studio.json(&["verify"])["contents"], 2);
        assert_eq!(studio.counter("payload_downloaded"), 0);
        studio.stop();
    }
    assert!(!studio.home.join("inbox").exists() && tree(sandbox.path("other")).is_empty());
    let stranger = sandbox.home("stranger");
    stranger.json(&["join", &hub.invite("stranger", "leaf")]);
    let run = [
        "run",
        "-c",
        "listen=127.0.0.1:0",
        "-c",
        "api.listen=127.0.0.1:0",
        "-c",
        &format!("storage.path={nas}"),
    ];
    stranger.run(&run).failed(1, &["another member"]);

    studio.json(&["backup", &sandbox.path("backup")]);
    let mut restored = sandbox.home("restored");
    let new = sandbox.path("new");
    restored.json(&["restore", &sandbox.path("backup"), "-c", &format!("storage.path={new}")]);
    restored.start();
    assert_eq!(hub.fetch(&[&own]), b"pages");
    assert_eq!(tree(format!("{new}/published")), tree(format!("{nas}/published")));
}

#[cfg(target_os = "linux")]
#[test]
fn the_inbox_and_the_snapshots_can_be_links_to_another_file_system() {
    let sandbox = Sandbox::new();
    let other = tempfile::tempdir_in("/dev/shm").unwrap();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.stop();
    assert_ne!(other.path().metadata().unwrap().dev(), studio.home.metadata().unwrap().dev());
    for name in ["inbox", "published"] {
        fs::remove_dir(studio.home.join(name)).unwrap();
        fs::create_dir(other.path().join(name)).unwrap();
        symlink(other.path().join(name), studio.home.join(name)).unwrap();
    }
    studio.start();
    assert_eq!(studio.fetch(&[&hub.publish(&[&sandbox.write("film", "frames")])]), b"frames");
    let own = studio.publish(&[&sandbox.write("book", "pages")]);
    assert_eq!(hub.fetch(&[&own]), b"pages");
    let snapshot = studio.json(&["show", &own])["path"].clone();
    fs::write(text(&snapshot), "rot").unwrap();
    assert_eq!(studio.json(&["verify", "--timeout", "100s"])["flaws"][0]["mended"], true);
    assert_eq!(fs::read(text(&snapshot)).unwrap(), b"pages");

    studio.stop();
    studio.json(&["storage", "move", &sandbox.path("nas")]);
    assert!(tree(other.path()).is_empty());
    studio.start();
    assert_eq!(studio.json(&["verify"])["contents"], 2);
}
