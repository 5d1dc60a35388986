//! `backup` and `restore`.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use serde_json::{Value, json};

use crate::corruption::{flip_a_bit, path_of, verify};
use crate::harness::{Node, Sandbox, each, random_bytes, titles, until, wait};
use crate::process::tree;

/// Loses a node with its disk, and puts a backup in its place.
fn restore_over(node: &mut Node, backup: &str) -> Value {
    node.kill();
    fs::remove_dir_all(&node.home).unwrap();
    node.json(&["restore", backup])
}

/// Publishes as soon as the restored node may, and gives the version.
fn publish(node: &Node, args: &[&str]) -> Value {
    let output = until("the node may publish", || {
        let output = node.run(&[&["publish", "--json"], args].concat());
        (!output.err.contains("is restored")).then_some(output)
    });
    assert_eq!(output.code, 0, "{output:?}");
    output.json()["version"].clone()
}

#[cfg(unix)]
fn assert_private(dir: &Path) {
    use std::os::unix::fs::PermissionsExt;
    let mode = |name| dir.join(name).metadata().unwrap().permissions().mode() & 0o777;
    let names = [".", "key.pem", "authority-key.pem", "api.token", "axep.db"];
    assert_eq!(names.map(mode), [0o700, 0o600, 0o600, 0o600, 0o600]);
}

#[test]
fn a_backup_of_a_busy_node_restores_to_a_whole_one() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &["database=elsewhere.db"]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let film = random_bytes(1, 200_000);
    let book = random_bytes(2, 50_000);
    let film_id = hub.publish(&[&sandbox.write("film", &film)]);
    let book_id = studio.publish(&[&sandbox.write("book", &book)]);
    hub.fetch(&[&book_id]);
    hub.json(&["load", &book_id]);
    hub.json(&["rule", "add", &sandbox.write("all.toml", "action = 'load'\nselection = '*'")]);
    let unused = hub.invite("late", "leaf");
    drop(studio);

    let is_done = AtomicBool::new(false);
    let published = AtomicU64::new(1);
    let backup = sandbox.path("backup");
    let (before, made) = std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..1000).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                hub.publish(&[&sandbox.write("note", random_bytes(number, 1000))]);
                published.fetch_add(1, Ordering::SeqCst);
            }
        });
        wait("the node is busy", || published.load(Ordering::SeqCst) > 2);
        let outcome = (published.load(Ordering::SeqCst), hub.run(&["backup", &backup, "--json"]));
        is_done.store(true, Ordering::SeqCst);
        outcome
    });
    assert_eq!((made.code, &made.json()["problems"]), (0, &json!([])), "{made:?}");
    let restored = restore_over(&mut hub, &backup);
    assert_eq!(
        (&restored["contents"], &restored["left_out"]),
        (&made.json()["contents"], &json!(0))
    );
    #[cfg(unix)]
    [backup.as_ref(), &*hub.home].into_iter().for_each(assert_private);

    hub.start();
    let objects = hub.status()["published"].as_u64().unwrap();
    let verified = verify(&hub, 0);
    assert!(objects >= before && verified["contents"] == objects + 1, "{verified}");
    assert_eq!(verified["flaws"], json!([]));
    assert_eq!(each(&hub.json(&["list", "--source", "library"]), "axoid"), json!([book_id]));
    assert_eq!(each(&hub.json(&["follow"]), "axoid"), json!([book_id]));
    assert_eq!(each(&hub.json(&["rule", "list"]), "name"), json!(["all"]));
    assert_eq!(sandbox.home("late").run(&["join", &unused]).code, 1, "it may have been used since");
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    assert!(viewer.fetch(&[&film_id]) == film && viewer.fetch(&[&book_id]) == book);
    assert_eq!(publish(&hub, &["--id", &film_id, "--set", "title=Recut"]), 2);
}

#[test]
fn a_backup_without_content_gets_it_back_from_the_members() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let film = studio.publish(&[&sandbox.write("film", random_bytes(1, 90_000))]);
    let book = hub.publish(&[&sandbox.write("book", random_bytes(2, 90_000))]);
    studio.fetch(&[&book]);
    studio.stop();
    let backup = sandbox.path("backup");
    assert_eq!(studio.json(&["backup", &backup, "--no-content"])["left_out"], 2);
    assert!(tree(&backup).keys().all(|path| path.components().count() == 1));
    studio.start();
    let later = studio.publish(&[&sandbox.write("later", random_bytes(3, 90_000))]);
    [&film, &later].into_iter().for_each(|axoid| drop(hub.fetch(&[axoid])));

    assert_eq!(restore_over(&mut studio, &backup)["left_out"], 2);
    studio.start();
    assert_eq!(studio.json(&["transfers"]), json!([]), "it offers nothing that it lacks");
    wait("it knows of its later object", || studio.status()["published"] == 2);
    assert_eq!(each(&verify(&studio, 0)["flaws"], "mended"), json!([true, true, true]));
    for (seed, axoid) in [(1, &film), (2, &book), (3, &later)] {
        assert!(fs::read(path_of(&studio, axoid)).unwrap() == random_bytes(seed, 90_000));
    }
}

#[test]
fn a_restored_leaf_publishes_only_above_what_its_hubs_hold() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let changed = studio.publish(&["--set", "title=First"]);
    let withdrawn = studio.publish(&[&sandbox.write("gone", "frames")]);
    studio.json(&["backup", &sandbox.path("backup")]);
    for title in ["title=Second", "title=Third"] {
        studio.publish(&["--id", &changed, "--set", title]);
    }
    studio.publish(&["--id", &withdrawn, "--set", "title=Withdrawn"]);
    studio.json(&["unpublish", &withdrawn]);
    studio.publish(&["--set", "title=Later"]);

    hub.stop();
    restore_over(&mut studio, &sandbox.path("backup"));
    studio.start();
    studio.run(&["publish", "--id", &changed, "--set", "title=Blind"]).failed(1, &["is restored"]);
    studio.kill();
    hub.start();
    studio.start();
    assert_eq!(publish(&studio, &["--id", &changed, "--set", "title=Fourth"]), 4);
    assert_eq!(studio.json(&["transfers"]), json!([]), "what was withdrawn is not seeded");
    assert_eq!(
        publish(&studio, &[&sandbox.path("gone"), "--id", &withdrawn, "--set", "title=Back"]),
        3
    );
    for (node, source) in [(&hub, "network"), (&studio, "published")] {
        let found = node.json(&["search", "*", "--sort", "title", "--source", source]);
        assert_eq!(titles(&found), ["Back", "Fourth", "Later"]);
    }
}

#[test]
fn a_restored_hub_recovers_what_another_hub_has_borrowed() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let axoid = south.publish(&[&sandbox.write("film", "first")]);
    south.json(&["backup", &sandbox.path("backup")]);
    south.publish(&[&sandbox.write("film", "second"), "--id", &axoid]);
    wait("north has the second", || north.await_hits("film", 1)["hits"][0]["version"] == 2);
    north.fetch(&[&axoid]);
    wait("north has borrowed it", || each(&north.json(&["swarms"]), "version") == json!([2]));

    restore_over(&mut south, &sandbox.path("backup"));
    south.start();
    assert_eq!(publish(&south, &["--id", &axoid, "--set", "title=Recut"]), 3);
    assert_eq!(each(&verify(&south, 0)["flaws"], "mended"), json!([true]));
    assert_eq!(fs::read(path_of(&south, &axoid)).unwrap(), b"second");
    wait("north has the third", || {
        each(&north.run(&["search", "*", "--json"]).json()["hits"], "version") == json!([3])
    });
    wait("it is news there", || each(&north.json(&["news"]), "version") == json!([3]));
    south.json(&["unpublish", &axoid]);
    north.await_hits("*", 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_also_hears_of_pages_of_withdrawals_that_have_outlived_its_lease() {
    const ROWS: usize = 520;
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["lease=3s"]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let rows = String::from_iter((0..ROWS).map(|row| format!("{row},Work {row}\n")));
    let table = sandbox.write("works.csv", format!("identifier,title\n{rows}"));
    studio.json(&["import", &table]);
    studio.json(&["backup", &sandbox.path("backup")]);
    let axoids = each(&studio.json(&["list"]), "axoid");
    studio.stop();
    let node = axep::Node::start(axep::Home::open(&studio.home, &[]).unwrap()).await.unwrap();
    let withdraw = |axoid| node.unpublish(axoid, false);
    let withdrawn = crate::harness::strings(&axoids).into_iter().map(withdraw);
    futures_util::future::try_join_all(withdrawn).await.unwrap();
    hub.await_hits("*", 0);
    let ended = hub.log().matches("lease of studio has ended").count();
    node.stop().await;
    drop(node);
    wait("the lease has ended", || hub.log().matches("lease of studio has ended").count() > ended);

    restore_over(&mut studio, &sandbox.path("backup"));
    studio.start();
    wait("it has heard of all", || studio.log().contains(&format!("recovered {ROWS} later")));
    assert_eq!(studio.json(&["import", &table])["added"], ROWS);
    let found = hub.await_hits("*", ROWS);
    assert_eq!(each(&found["hits"], "version"), json!(vec![2; ROWS]));
}

#[test]
fn nothing_is_written_over_and_a_damaged_backup_is_refused() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let new = sandbox.home("new");
    let axoid = hub.publish(&[&sandbox.write("film", random_bytes(1, 50_000))]);
    let snapshot = path_of(&hub, &axoid);
    hub.stop();
    let backup = sandbox.path("backup");
    hub.json(&["backup", &backup]);
    let before = (tree(&hub.home), tree(&backup));
    hub.run(&["backup", &backup]).failed(1, &["is not empty"]);
    hub.run(&["backup", &sandbox.path("hub/inbox/backup")]).failed(2, &["is inside"]);
    hub.run(&["restore", &backup]).failed(1, &["holds a node"]);
    sandbox.home("backup").run(&["run"]).failed(1, &["is a backup", "restore"]);
    new.run(&["restore", &sandbox.path("hub")]).failed(1, &["there is no backup"]);
    assert!((tree(&hub.home), tree(&backup)) == before);

    let database = Path::new(&backup).join("axep.db");
    let label = sandbox.path("backup/backup.json");
    flip_a_bit(&database);
    new.run(&["restore", &backup]).failed(1, &["axep.db", "not what was backed up"]);
    flip_a_bit(&database);
    let text = fs::read_to_string(&label).unwrap();
    for (changed, words) in [
        (String::new(), "unfinished"),
        (text.replace("\"key.pem\"", "\"../key.pem\""), "damaged"),
        (r#"{"format": 2}"#.to_owned(), "newer release"),
    ] {
        fs::write(&label, changed).unwrap();
        new.run(&["restore", &backup]).failed(1, &[words]);
    }
    assert!(!new.home.exists());

    flip_a_bit(&snapshot);
    let flawed = sandbox.path("flawed");
    for output in [hub.run(&["backup", &flawed]), new.run(&["restore", &flawed])] {
        assert!(
            output.code == 3 && output.err.contains("film does not match its hash"),
            "{output:?}"
        );
    }
}

#[test]
fn a_home_that_has_never_run_can_be_backed_up() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.home("hub");
    hub.json(&crate::harness::with_config(&["init", "hub"], &[]));
    hub.json(&["backup", &sandbox.path("backup")]);
    restore_over(&mut hub, &sandbox.path("backup"));
    hub.start();
    assert_eq!(publish(&hub, &["--set", "title=Tide"]), 1);
}
