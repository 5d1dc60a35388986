//! Rules that download and load.

use super::*;
use crate::harness::wait;

#[test]
fn only_what_is_neither_in_the_inbox_nor_under_way_is_fetched() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "leaf", &[]);
    let [held, paused, _, _] = ["A", "B", "C", "D"].map(|title| video(&sandbox, &hub, title, &[]));
    video(&sandbox, &shop, "Its own", &[]);
    hub.publish(&[
        "--set",
        "title=Offline",
        "--set",
        "media=video",
        "--grant",
        "play,territory=IT",
    ]);
    hub.publish(&[&sandbox.write("song", "la"), "--set", "media=audio"]);
    shop.fetch(&[&held]);
    hub.json(&["pause", &paused]);
    shop.json(&["get", &paused, "--detach"]);
    shop.json(&["pause", &paused]);
    add_manual(&shop, &example(&sandbox, "download.toml"), &["limit=1", "sort=title"]);

    let plan = shop.json(&["rule", "run", "download", "--dry-run"]);
    assert_eq!(steps(&plan), ["downloading C", "waiting D"]);
    assert_eq!(steps(&run(&shop, "download", 0)), steps(&plan));
    assert_eq!(steps(&run(&shop, "download", 0)), ["downloading D"]);
    await_collection(&shop, "inbox", 3);
    let idle = run(&shop, "download", 0);
    assert_eq!((&idle["done"], &idle["unchanged"]), (&json!(0), &json!(6)));
    assert_eq!(shop.json(&["transfers", &paused])["state"], "paused");

    video(&sandbox, &hub, "A, recut", &["--id", &held]);
    assert_eq!(steps(&run(&shop, "download", 0)), ["downloading A, recut"]);
    wait("the new version had come", || collection(&shop, "inbox")[0]["version"] == 2);
}

#[test]
fn top_selects_only_the_first_hits_in_every_run() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "consumer", &[]);
    ["A", "B", "C"].iter().for_each(|title| drop(video(&sandbox, &hub, title, &[])));
    add_manual(&shop, &example(&sandbox, "download.toml"), &["top=2", "sort=-title"]);
    assert_eq!(steps(&run(&shop, "download", 0)), ["downloading C", "downloading B"]);
    assert_eq!(run(&shop, "download", 0)["done"], 0);
}

#[test]
fn a_hub_that_mirrors_serves_an_object_while_its_publisher_is_offline() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let axoid = video(&sandbox, &studio, "Alba", &[]);
    add(&hub, &example(&sandbox, "mirror.toml"), &[OFTEN]);
    await_collection(&hub, "inbox", 1);
    assert_eq!(hub.json(&["follow"]), json!([]));
    studio.kill();
    assert_eq!(sandbox.join(&hub, "viewer", "consumer", &[]).fetch(&[&axoid]), b"Alba");
}

#[test]
fn a_selection_of_the_inbox_is_loaded_once_and_again_when_its_table_changes() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "consumer", &[]);
    shop.fetch(&[&video(&sandbox, &hub, "Alba", &["--set", "regista=Rossi"])]);
    shop.fetch(&[&hub.publish(&[&sandbox.write("song", "la"), "--set", "media=audio"])]);
    add_manual(&shop, &example(&sandbox, "load.toml"), &[]);
    assert_eq!(steps(&shop.json(&["rule", "run", "load", "--dry-run"])), ["loaded Alba"]);
    assert!(collection(&shop, "library").is_empty());
    assert_eq!(steps(&run(&shop, "load", 0)), ["loaded Alba"]);
    assert_eq!(run(&shop, "load", 0)["unchanged"], 1);

    let table = sandbox.write("table.toml", "[fields]\nregista = 'creator'");
    shop.json(&["mapping", "add", &table, "--publisher", "acme"]);
    assert_eq!(steps(&run(&shop, "load", 0)), ["loaded Alba"]);
    assert_eq!(await_collection(&shop, "library", 1)[0]["metadata"]["creator"], json!(["Rossi"]));
}
