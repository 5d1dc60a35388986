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
