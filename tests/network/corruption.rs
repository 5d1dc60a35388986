//! Databases that a node must not touch, damaged indexes and files, and `verify`.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use sqlx::Connection;
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection};

use crate::harness::{Node, ON_SQLITE, Sandbox, each, random_bytes, titles, wait};
use crate::process::tree;

/// Runs SQL on the database of a node that is stopped. `meanwhile` comes before the connection ends.
#[tokio::main(flavor = "current_thread")]
pub async fn execute(node: &Node, sql: &'static str, meanwhile: impl FnOnce()) {
    let options = SqliteConnectOptions::new().filename(node.home.join("axep.db"));
    let mut database = SqliteConnection::connect_with(&options).await.unwrap();
    sqlx::raw_sql(sql).execute(&mut database).await.unwrap();
    meanwhile();
    database.close().await.unwrap();
}

/// Changes a file's bytes and leaves its size and time, as a failing disk would.
fn corrupt(path: &Path, change: impl FnOnce(&mut [u8])) {
    let mut bytes = fs::read(path).unwrap();
    let time = path.metadata().unwrap().modified().unwrap();
    change(&mut bytes);
    let mut file = File::options().write(true).open(path).unwrap();
    file.write_all(&bytes).and_then(|()| file.set_modified(time)).unwrap();
}

pub fn flip_a_bit(path: &Path) {
    corrupt(path, |bytes| bytes[bytes.len() / 2] ^= 1);
}

pub fn path_of(node: &Node, axoid: &str) -> PathBuf {
    node.json(&["show", axoid])["path"].as_str().unwrap().into()
}

/// What `verify` says, which has to exit with `code`.
#[track_caller]
pub fn verify(node: &Node, code: i32) -> Value {
    let test_timeout = if code == 0 { "100s" } else { "500ms" };
    let output = node.run(&["verify", "--timeout", test_timeout, "--json"]);
    assert_eq!(output.code, code, "{output:?}");
    output.json()
}

fn index_files(node: &Node, ending: &str) -> Vec<PathBuf> {
    let paths = node.home.join("index/published").read_dir().unwrap().map(|e| e.unwrap().path());
    let paths = Vec::from_iter(paths.filter(|path| path.extension() == Some(ending.as_ref())));
    assert!(!paths.is_empty());
    paths
}

fn rebuilds(node: &Node) -> usize {
    node.log().matches("rebuilding the search index").count()
}

#[test]
fn a_database_of_a_newer_release_is_refused_and_left_byte_for_byte() {
    let sandbox = Sandbox::new();
    let mut stopped = sandbox.found("hub", &[ON_SQLITE]);
    let killed = sandbox.home("killed");
    stopped.publish(&[&sandbox.write("film", "frames")]);
    stopped.stop();
    let sql = "INSERT INTO _sqlx_migrations (version, description, success, checksum, \
               execution_time) VALUES (999, 'later', 1, x'00', 0)";
    // In this copy only the write-ahead log knows of that migration.
    execute(&stopped, sql, || {
        for (path, bytes) in tree(&stopped.home) {
            sandbox.write(&format!("killed/{}", path.display()), bytes);
        }
    });
    assert!(killed.home.join("axep.db-wal").metadata().unwrap().len() > 0);

    for node in [&stopped, &killed] {
        // That one is SQLite's shared memory, and the other has the ports that were free.
        let lasts =
            |path: &PathBuf| !path.ends_with("axep.db-shm") && !path.ends_with("addresses.json");
        let files = || Vec::from_iter(tree(&node.home).into_iter().filter(|(path, _)| lasts(path)));
        let before = files();
        node.run(&["run"]).failed(1, &["axep.db", "newer release"]);
        assert!(files() == before, "the home of {} has changed", node.name);
        node.run(&["backup", &sandbox.path("backup")]).failed(1, &["newer release"]);
    }
}

#[test]
fn an_index_that_was_damaged_while_its_node_was_down_is_rebuilt() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    hub.publish(&["--set", "title=Tide"]);
    hub.stop();
    flip_a_bit(&index_files(&hub, "term")[0]);
    hub.start();
    assert_eq!((titles(&hub.json(&["search", "tide"])), rebuilds(&hub)), (vec!["Tide"], 1));
}

#[cfg(unix)]
#[test]
fn an_index_that_is_damaged_under_a_running_node_is_rebuilt() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.publish(&["--set", "title=Tide"]);
    let search = |node: &Node, source| {
        let found = node.json(&["search", "tide", "--source", source]);
        assert_eq!(titles(&found), ["Tide"]);
    };
    search(&studio, "published");

    // Another program writes into it.
    for path in index_files(&studio, "term") {
        fs::write(&path, vec![0; path.metadata().unwrap().len() as usize]).unwrap();
    }
    search(&studio, "published");
    assert_eq!(rebuilds(&studio), 1);

    // Only reading shows it.
    index_files(&hub, "idx").iter().for_each(|path| corrupt(path, |bytes| bytes.fill(0)));
    search(&studio, "network");
    assert_eq!(rebuilds(&hub), 1);

    // Only writing shows it.
    fs::remove_dir_all(hub.home.join("index/published")).unwrap();
    studio.publish(&["--set", "title=Ebb"]);
    assert_eq!(titles(&hub.await_hits("ebb OR tide", 2)).len(), 2);
    assert_eq!(rebuilds(&hub), 2);

    // Only its checksum shows it.
    flip_a_bit(&index_files(&hub, "term")[0]);
    assert_eq!(each(&verify(&hub, 0)["flaws"], "name"), json!(["index/published"]));
    search(&hub, "network");
    assert_eq!(verify(&hub, 0)["flaws"], json!([]));
}

#[test]
fn verify_fetches_only_the_bad_pieces_of_a_download_and_of_a_snapshot() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let reels = [random_bytes(1, 300_000), random_bytes(2, 200_000)];
    sandbox.write("film/one", &reels[0]);
    sandbox.write("film/two", &reels[1]);
    let axoid = hub.publish(&[&sandbox.path("film")]);
    viewer.json(&["get", &axoid]);
    let sound = verify(&viewer, 0);
    assert_eq!(sound, json!({"records": 1, "contents": 1, "bytes": 500_000, "flaws": []}));

    for node in [&viewer, &hub] {
        let path = path_of(node, &axoid);
        let before = node.counter("payload_downloaded");
        flip_a_bit(&path.join("two"));
        let flaws = verify(node, 0)["flaws"].clone();
        assert_eq!(
            (each(&flaws, "axoid"), each(&flaws, "mended")),
            (json!([axoid]), json!([true]))
        );
        assert!(flaws[0]["cause"].as_str().unwrap().contains("two does not match"), "{flaws}");
        assert!(tree(&path).into_values().eq(reels.clone()));
        assert_eq!(node.counter("payload_downloaded") - before, 16 << 10);
        assert_eq!(verify(node, 0), sound);
    }
    assert_eq!(hub.json(&["list", "--source", "inbox"]), json!([]));

    fs::remove_dir_all(path_of(&viewer, &axoid)).unwrap();
    assert_eq!(each(&verify(&viewer, 0)["flaws"], "mended"), json!([true]));
}

#[test]
fn what_nobody_else_has_is_reported_and_not_seeded_until_it_is_restored() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let film = sandbox.write("film", random_bytes(1, 90_000));
    let book = sandbox.write("book", random_bytes(2, 90_000));
    let film_id = hub.publish(&[&film]);
    let book_id = hub.publish(&[&book, "--in-place"]);
    flip_a_bit(&path_of(&hub, &film_id));
    flip_a_bit(book.as_ref());
    let damaged = fs::read(&book).unwrap();
    let output = hub.run(&["verify", "--timeout", "500ms"]);
    let words = ["published in place", "keeps retrying", "0 repaired, 2 not repaired"];
    assert!(output.code == 3 && words.iter().all(|words| output.out.contains(words)), "{output:?}");
    assert!(fs::read(&book).unwrap() == damaged, "the operator's own file is left alone");

    hub.kill();
    hub.start();
    let states = || each(&hub.json(&["transfers"]), "state");
    wait("only the snapshot is listed", || states() == json!(["downloading"]));
    assert_eq!(each(&verify(&hub, 3)["flaws"], "mended"), json!([false, false]));

    assert_eq!(hub.json(&["publish", &film, "--id", &film_id])["changed"], false);
    flip_a_bit(book.as_ref());
    assert_eq!(verify(&hub, 0)["contents"], 2);
    wait("both are seeded", || states() == json!(["seeding", "seeding"]));
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    assert!(viewer.fetch(&[&film_id]) == random_bytes(1, 90_000));
    assert!(viewer.fetch(&[&book_id]) == random_bytes(2, 90_000));
    assert!(tree(hub.home.join("partial")).is_empty());
}

#[test]
fn withdrawing_an_object_ends_the_search_for_its_damaged_files() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let axoid = hub.publish(&[&sandbox.write("film", random_bytes(1, 90_000))]);
    flip_a_bit(&path_of(&hub, &axoid));
    verify(&hub, 3);
    hub.json(&["unpublish", &axoid, "--delete"]);
    assert_eq!((hub.json(&["transfers"]), &verify(&hub, 0)["flaws"]), (json!([]), &json!([])));
    assert!(["partial", "published"].iter().all(|dir| tree(hub.home.join(dir)).is_empty()));
}

#[test]
fn verify_names_a_record_that_no_longer_matches_its_signature() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    hub.publish(&["--set", "title=Tide"]);
    hub.stop();
    execute(&hub, "UPDATE records SET signature = zeroblob(64)", || {});
    hub.start();
    let flaw = &verify(&hub, 3)["flaws"][0];
    assert_eq!(flaw["name"], "record 1");
    assert!(flaw["advice"].as_str().unwrap().contains("backup"), "{flaw}");
}

#[test]
fn a_removal_that_a_crash_cut_short_is_finished_and_no_other_folder_is_touched() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    let [pruned, kept, unlisted] = ["pruned", "kept", "unlisted"].map(|name| {
        let axoid = hub.publish(&[&sandbox.write(name, name)]);
        path_of(&hub, &axoid).parent().unwrap().to_owned()
    });
    hub.stop();
    execute(&hub, "DELETE FROM contents WHERE name <> 'kept'", || {});
    for dir in [&pruned, &kept] {
        let note = hub.home.join("doubts").join(dir.file_name().unwrap());
        File::create(note.with_extension("published")).unwrap();
    }
    hub.start();
    assert_eq!([&pruned, &kept, &unlisted].map(|dir| dir.exists()), [false, true, true]);
    assert!(tree(hub.home.join("doubts")).is_empty());
}

#[cfg(unix)]
#[test]
fn a_database_that_cannot_grow_refuses_what_it_cannot_keep_and_keeps_the_rest() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    hub.stop();
    let run = hub.command(&["run"]);
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", r#"trap '' XFSZ && ulimit -f 1024 && exec "$@""#, "sh"]);
    let cramped = crate::process::Process::start(shell.arg(run.get_program()).args(run.get_args()));
    assert!(cramped.line().contains("is running"));
    hub.run(&["publish", &sandbox.write("film", vec![1; 2 << 20])])
        .failed(1, &["film", "free space"]);
    let filler = format!("description={}", "x".repeat(60_000));
    let mut outcomes = (0..100).map(|_| hub.run(&["publish", "--set", &filler]));
    let (kept, refusal) =
        outcomes.by_ref().enumerate().find(|(_, output)| output.code != 0).unwrap();
    refusal.failed(1, &["database", "has room"]);
    assert!(kept > 0);
    // A small write may still succeed, which ends the fault until the next large one fails.
    wait("the node says so", || {
        hub.run(&["publish", "--set", &filler]).failed(1, &["has room"]);
        hub.status()["faults"] == json!(["disk-full"])
    });
    drop(cramped);

    hub.start();
    hub.await_hits("*", kept);
    assert_eq!(verify(&hub, 0), json!({"records": kept, "contents": 0, "bytes": 0, "flaws": []}));
}
