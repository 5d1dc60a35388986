//! Files that are seeded from where their owner keeps them.

use std::os::unix::fs::FileExt;

use super::*;

#[test]
fn an_edit_that_keeps_size_and_time_stops_the_seed_until_it_is_undone() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    let song = random_bytes(1, 1 << 20);
    let path = sandbox.write("song.wav", &song);
    set_modified(&path, 1000);
    let axoid = hub.publish(&[&path, "--in-place"]);
    let edit = |bytes: &[u8]| {
        fs::File::options().write(true).open(&path).unwrap().write_all_at(bytes, 0).unwrap();
        set_modified(&path, 1000);
    };

    edit(b"new tag");
    viewer.json(&["get", &axoid, "--detach"]);
    wait("the publisher says so", || warnings(&hub).contains("song.wav has changed"));
    edit(&song[..7]);
    assert!(viewer.fetch(&[&axoid]) == song);
    wait("the warning has gone", || warnings(&hub) == "[]");
}

#[test]
fn a_sheet_and_a_watched_folder_take_no_snapshot_and_seed_again_when_their_drive_is_back() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    sandbox.write("nas/film.mov", "frames");
    sandbox.write("nas/drop/album/01.wav", "sound");
    sandbox.write("nas/drop/album/01.bak", "draft");
    let sheet = sandbox.write("list.csv", "identifier,title,file\n1,Film,nas/film.mov\n");
    hub.json(&["import", &sheet, "--in-place"]);
    let rule = "action = 'publish'\nfolder = 'nas/drop'\nsettle = '0s'\nin_place = true\nignore = ['*.bak']";
    hub.json(&["rule", "add", &sandbox.write("drop.toml", rule)]);
    hub.json(&["rule", "run", "drop"]);
    assert_eq!(hub.json(&["storage"])["used"], 0);
    let [film, album] =
        ["film", "album"].map(|word| viewer.await_hits(word, 1)["hits"][0]["axoid"].clone());
    assert_eq!(each(&viewer.json(&["files", text(&album)]), "path"), json!(["album/01.wav"]));

    fs::rename(sandbox.path("nas"), sandbox.path("away")).unwrap();
    viewer.json(&["get", text(&film), "--detach"]);
    wait("the publisher says so", || warnings(&hub).contains("film.mov"));
    fs::rename(sandbox.path("away"), sandbox.path("nas")).unwrap();
    assert_eq!(viewer.fetch(&[text(&film)]), b"frames");
}

#[test]
fn a_watched_folder_in_place_publishes_an_edit_that_keeps_size_and_time() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let rule = "action = 'publish'\nfolder = 'drop'\nsettle = '0s'\nin_place = true";
    set_modified(sandbox.write("drop/song.wav", "first tag"), 1000);
    hub.json(&["rule", "add", &sandbox.write("drop.toml", rule)]);
    hub.json(&["rule", "run", "drop"]);
    set_modified(sandbox.write("drop/song.wav", "other tag"), 1000);
    hub.json(&["rule", "run", "drop"]);
    assert_eq!(hub.await_hits("song", 1)["hits"][0]["version"], 2);
}

#[test]
fn a_download_in_place_takes_no_space_in_the_storage_and_is_seeded_from_its_destination() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &["storage.quota=1KiB"]);
    for number in 0..4 {
        sandbox.write(&format!("film/{number}"), random_bytes(number, 500_000));
    }
    let film = sandbox.path("film");
    let axoid = studio.publish(&[&film]);
    let out = sandbox.path("out");
    let in_place = ["get", &axoid, "--out", &out, "--in-place"];
    let started =
        viewer.json(&[&in_place[..], &["--detach", "--download-limit", "200KiB"]].concat());
    let id = text(&started["id"]);
    wait("a part has arrived", || viewer.json(&["transfers", id])["progress"].as_f64() > Some(0.0));
    assert!(!Path::new(&out).join("film").exists());
    viewer.kill();
    viewer.start();
    viewer.json(&["limit", id, "--download-limit", "none"]);
    assert_eq!(viewer.json(&in_place)["path"], sandbox.path("out/film"));

    fs::remove_file(sandbox.path("film/0")).unwrap();
    sandbox.write("film/1", "a new cut");
    studio.publish(&[&film, "--id", &axoid]);
    viewer.run(&in_place).failed(1, &["exists and differs"]);
    viewer.json(&[&in_place[..], &["--force"]].concat());
    assert!(tree(sandbox.path("out/film")) == tree(&film));
    assert_eq!((fs::read_dir(&out).unwrap().count(), stored(&viewer)), (1, 0));
    assert!(!fs::metadata(sandbox.path("out/film/2")).unwrap().permissions().readonly());

    studio.stop();
    viewer.stop();
    viewer.start();
    assert_eq!(each(&viewer.json(&["transfers"]), "version"), json!([2]));
    assert_eq!(viewer.json(&["verify"])["flaws"], json!([]));
    assert!(tree(text(&hub.json(&["get", &axoid])["path"])) == tree(&film));
    viewer.json(&["cancel", &axoid, "--delete"]);
    assert_eq!(viewer.json(&["transfers"]), json!([]));
    assert!(tree(sandbox.path("out/film")) == tree(&film));
}

#[test]
fn a_download_in_the_inbox_moves_to_its_destination() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    let axoid = hub.publish(&[&sandbox.write("film", "frames")]);
    viewer.json(&["get", &axoid]);
    assert_eq!(viewer.fetch(&[&axoid, "--out", &sandbox.path("out"), "--in-place"]), b"frames");
    assert_eq!(stored(&viewer), 0);
    assert_eq!(viewer.json(&["get", &axoid])["path"], sandbox.path("out/film"));
    fs::remove_file(sandbox.path("out/film")).unwrap();
    assert_eq!(viewer.fetch(&[&axoid]), b"frames");
}
