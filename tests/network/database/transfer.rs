//! `database move`, and a home that is pointed at another database without it.

use serde_json::{Value, json};

use super::proxy::{Mode, Proxy};
use super::*;
use crate::corruption::verify;
use crate::harness::{ON_SQLITE, each, random_bytes, titles};

/// What a hub says of the things in its database.
fn contents(hub: &Node) -> Vec<Value> {
    let commands: [&[&str]; 5] = [
        &["list"],
        &["list", "--source", "library"],
        &["members"],
        &["audit"],
        &["mapping", "list"],
    ];
    let mut said = Vec::from_iter(commands.map(|command| hub.json(command)));
    said.push(each(&hub.json(&["rule", "list"]), "name"));
    said.push(json!(hub.json(&["follow"]).as_array().unwrap().len()));
    said
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_hub_moves_to_a_server_and_back_with_all_that_it_has() {
    let sandbox = Sandbox::new();
    let database = Database::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let rows: String = (0..1500).map(|row| format!("W{row},Study {row}\n")).collect();
    studio.json(&["import", &sandbox.write("works.csv", format!("identifier,title\n{rows}"))]);
    let book = studio.publish(&[&sandbox.write("book", random_bytes(1, 50_000))]);
    let film = hub.publish(&[&sandbox.write("film", random_bytes(2, 50_000))]);
    hub.fetch(&[&book]);
    hub.json(&["load", &book]);
    hub.json(&["follow", "studio"]);
    hub.json(&["rule", "add", &sandbox.write("all.toml", "action = 'load'\nselection = '*'")]);
    hub.run(&["database", "move", &database.url]).failed(1, &["is running", "stop it"]);
    drop(studio);
    let before = contents(&hub);
    hub.kill();

    let file = || ["axep.db", "axep.db-wal"].map(|name| fs::read(hub.home.join(name)).unwrap());
    let untouched = file();
    let moved = hub.json(&["database", "move", &database.url]);
    assert!(moved["rows"].as_u64() > Some(1500) && file() == untouched);
    assert!(config(&hub).contains(&database.url) && config(&hub).contains("\n# "));
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        assert_eq!(hub.home.join("config.toml").metadata().unwrap().mode() & 0o777, 0o600);
    }
    hub.start();
    assert_eq!(contents(&hub), before);
    hub.await_hits("study", 1500);
    hub.publish(&["--set", "title=Tide"]);
    let before = contents(&hub);
    hub.stop();

    let mark = database.ask("SELECT mark::text FROM holder");
    hub.run(&["database", "move", "axep.db"]).failed(1, &["axep.db", "holds data"]);
    hub.json(&["database", "move", "back.db"]);
    assert_eq!(database.ask("SELECT mark::text FROM holder"), mark);
    let said = [moved.to_string(), hub.log(), config(&hub)];
    assert!(said.iter().all(|text| !text.contains(&password(&database))));
    drop(database);
    hub.start();
    assert_eq!(contents(&hub), before);
    assert_eq!(verify(&hub, 0)["contents"], 2);
    assert!(
        sandbox.join(&hub, "viewer", "consumer", &[]).fetch(&[&film]) == random_bytes(2, 50_000)
    );
    assert!(!hub.log().contains("rebuilding the indexes"));
}

/// Points a home at the empty database `other`, and later back at the one that it has left.
fn is_pointed_elsewhere(other: &str) {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    hub.publish(&["--set", "title=Tide"]);
    hub.stop();
    hub.run(&["database", "move"]).failed(2, &["uses axep.db already"]);
    point_at(&hub, other);
    for command in [&["run"][..], &["backup", &sandbox.path("backup")]] {
        hub.run(command).failed(1, &["is empty", "data is in axep.db", "`axep database move`"]);
    }
    hub.json(&["database", "move"]);
    hub.start();
    hub.publish(&["--set", "title=Ebb"]);
    hub.stop();

    // The one that it has left gets as many records as the index has, but not the same.
    point_at(&hub, "axep.db");
    hub.run(&["run"]).failed(1, &["is not as this home has left", "database.json"]);
    let mut twin = sandbox.home("twin");
    for (path, bytes) in crate::process::tree(&hub.home) {
        sandbox.write(&format!("twin/{}", path.display()), bytes);
    }
    fs::remove_file(twin.home.join("database.json")).unwrap();
    twin.start();
    twin.publish(&["--set", "title=Flood"]);
    twin.stop();
    fs::copy(twin.home.join("axep.db"), hub.home.join("axep.db")).unwrap();
    fs::remove_file(hub.home.join("database.json")).unwrap();
    hub.start();
    assert_eq!(titles(&hub.json(&["search", "flood"])), ["Flood"]);
    assert_eq!(titles(&hub.json(&["search", "tide OR ebb"])), ["Tide"]);
}

#[test]
fn a_home_that_is_pointed_at_another_file_is_told_to_move_and_trusts_no_old_index() {
    is_pointed_elsewhere("other.db");
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_home_that_is_pointed_at_a_server_is_told_to_move_and_trusts_no_old_index() {
    is_pointed_elsewhere(&Database::new().url);
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_move_that_is_cut_off_changes_nothing_and_can_be_run_again() {
    let sandbox = Sandbox::new();
    let database = Database::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    let proxy = Proxy::to(&database);
    hub.publish(&["--set", "title=Tide"]);
    hub.stop();
    let before = config(&hub);
    for arrives in [false, true] {
        proxy.cut_at_commit("INSERT INTO records", arrives);
        hub.run(&["database", "move", &proxy.url]).failed(1, &["cannot be reached"]);
        assert!(proxy.is_cut() && config(&hub) == before);
        assert_eq!(database.ask("SELECT member FROM records").is_ok(), arrives);
        proxy.set(Mode::Open);
    }
    hub.json(&["database", "move", &proxy.url]);
    fs::remove_file(hub.home.join("axep.db")).unwrap();
    hub.start();
    assert_eq!(titles(&hub.json(&["search", "tide"])), ["Tide"]);
}
