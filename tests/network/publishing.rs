//! Snapshots, versions, catalogues and downloads into a folder.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::harness::{Sandbox, each, random_bytes, titles, wait};

#[test]
fn fields_and_grants_come_from_a_file_unless_a_flag_gives_them() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let meta = sandbox.write("m.toml", "title = 'Draft'\ncreator = ['A', 'B']\ngrants = ['play']");
    let shown = hub.json(&["show", &hub.publish(&["--meta", &meta, "--set", "title=Dawn"])]);
    assert_eq!(shown["metadata"], json!({ "title": ["Dawn"], "creator": ["A", "B"] }));
    assert_eq!(each(&shown["grants"], "action"), json!(["play"]));
    let broken = sandbox.write("m.toml", "title = 'Dawn'\ncreator = ");
    hub.run(&["publish", "--meta", &broken]).failed(2, &["m.toml", "line 2"]);
}

#[test]
fn a_folder_arrives_whole_and_never_replaces_other_files_unasked() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let files = [
        ("reel/a b#.bin", random_bytes(1, 70_000)),
        ("reel/empty", vec![]),
        ("reel/sub/é.txt", random_bytes(2, 9)),
    ];
    files.iter().for_each(|(name, bytes)| drop(sandbox.write(name, bytes)));
    let axoid = hub.publish(&[&sandbox.path("reel")]);
    fs::remove_dir_all(sandbox.path("reel")).unwrap();

    let get = ["get", &axoid[22..30], "--out", &sandbox.path("out"), "--timeout", "100s"];
    let is_whole = || {
        files
            .iter()
            .all(|(name, bytes)| fs::read(sandbox.path(&format!("out/{name}"))).unwrap() == *bytes)
    };
    viewer.json(&get);
    assert!(is_whole());
    let again = viewer.json(&get);
    assert_eq!((&again["downloaded_bytes"], &again["reused_bytes"]), (&json!(0), &json!(70_009)));

    let mine = sandbox.write("out/reel/empty", "my notes");
    viewer.run(&get).failed(1, &["exists and differs", "--force"]);
    assert_eq!(fs::read(mine).unwrap(), b"my notes");
    viewer.json(&[&get[..], &["--force"]].concat());
    assert!(is_whole() && fs::read_dir(sandbox.path("out")).unwrap().count() == 1);
}

#[test]
fn content_published_in_place_is_not_copied_and_is_not_served_once_it_differs() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let early = sandbox.join(&hub, "early", "consumer", &[]);
    let late = sandbox.join(&hub, "late", "consumer", &[]);
    let film = random_bytes(1, 100_000);
    let path = sandbox.write("film.mkv", random_bytes(1, 100_000));
    let axoid = hub.publish(&[&path, "--in-place"]);
    assert_eq!(fs::read_dir(hub.home.join("published")).unwrap().count(), 0);
    assert_eq!(early.fetch(&[&axoid]), film);
    drop(early);

    fs::write(&path, random_bytes(2, 100_000)).unwrap();
    late.run(&["get", &axoid, "--timeout", "2s"]).failed(1, &["at 0%", "axep cancel"]);
    wait("the operator is told", || hub.log().contains("film.mkv"));
    let id = late.json(&["transfers"])[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(late.json(&["cancel", &id, "--delete"])["state"], "failed");
    assert_eq!(late.json(&["list", "--source", "inbox"]), json!([]));
    assert_eq!(fs::read_dir(late.home.join("partial")).unwrap().count(), 0);
}

#[test]
fn a_version_keeps_what_it_does_not_change_and_a_withdrawal_keeps_the_files() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let path = sandbox.write("film.mkv", "first");
    let first = hub.json(&[
        "publish",
        &path,
        "--set",
        "creator=Ann",
        "--set",
        "status=draft",
        "--grant",
        "play",
    ]);
    let axoid = first["axoid"].as_str().unwrap();
    assert_eq!(hub.json(&["publish", &path, "--id", axoid])["changed"], false);
    let second = hub.json(&["publish", "--id", axoid, "--set", "title=Dawn", "--unset", "status"]);
    assert_eq!((&second["version"], &second["info_hash"]), (&json!(2), &first["info_hash"]));
    let shown = hub.json(&["show", axoid]);
    let fields = json!({
        "creator": ["Ann"], "title": ["Dawn"], "format": ["video/x-matroska"], "media": ["video"],
    });
    assert_eq!(shown["metadata"], fields);
    assert_eq!(
        (&shown["grants"], each(&shown["versions"], "version")),
        (&json!([{ "action": "play" }]), json!([2, 1]))
    );

    let kept = hub.json(&["unpublish", axoid])["path"].as_str().unwrap().to_owned();
    hub.await_hits("*", 0);
    assert_eq!(
        (fs::read(&kept).unwrap(), &hub.json(&["show", axoid])["withdrawn"]),
        (b"first".to_vec(), &json!(true))
    );
    hub.json(&["unpublish", axoid, "--delete"]);
    assert!(!Path::new(&kept).exists());
    assert_eq!(hub.json(&["publish", &path, "--id", axoid])["version"], 3);
    assert_eq!(titles(&hub.await_hits("creator=ann", 1)), ["Dawn"]);
}

#[test]
fn importing_again_changes_only_what_changed_and_bad_rows_are_named() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    sandbox.write("a.txt", "content");
    let import = |rows: &str| {
        let output = hub.run(&[
            "import",
            &sandbox.write("sheet.csv", format!("identifier,title,file\n{rows}")),
            "--json",
        ]);
        (
            output.code,
            ["added", "updated", "unchanged", "refused"]
                .map(|key| output.json()[key].as_u64().unwrap()),
            output.err,
        )
    };
    assert_eq!(import("1,One,a.txt\n2,Two,\n,Nameless,\n"), (0, [3, 0, 0, 0], String::new()));
    let (code, counts, err) =
        import("1,One,a.txt\n2,Deux,\n,Nameless,\n2,Again,\n3,Three,gone.txt\n");
    assert_eq!((code, counts), (3, [0, 1, 2, 2]));
    assert!(
        err.contains("line 5: the identifier \"2\" is on line 3")
            && err.contains("line 6: cannot read"),
        "{err}"
    );

    let hit = hub.await_hits("identifier=2", 1)["hits"][0].clone();
    assert_eq!((&hit["version"], &hit["size"]), (&json!(2), &json!(null)));
    hub.run(&["get", hit["axoid"].as_str().unwrap()])
        .failed(1, &["no files on the network", "ask hub"]);
    assert_eq!(
        hub.fetch(&[hub.await_hits("identifier=1", 1)["hits"][0]["axoid"].as_str().unwrap()]),
        b"content"
    );
    let rehearsed = sandbox
        .home("none")
        .run(&["import", &sandbox.path("sheet.csv"), "--dry-run", "--json"])
        .json();
    assert_eq!(
        rehearsed["records"][1]["metadata"],
        json!({ "identifier": ["2"], "title": ["Deux"] })
    );
}

#[test]
fn two_members_that_claim_one_axoid_have_two_objects() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let baseline = sandbox.join(&hub, "rival", "leaf", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let axoid = hub.publish(&[&sandbox.write("real.txt", "real")]);
    baseline.publish(&[&sandbox.write("fake.txt", "fake"), "--id", &axoid]);
    viewer.await_hits(&format!("axoid={axoid}"), 2);
    viewer.run(&["get", &axoid]).failed(1, &["hub, rival", "--from"]);
    assert_eq!(viewer.fetch(&[&axoid, "--from", "hub"]), b"real");
}
