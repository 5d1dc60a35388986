//! Rules that download and load.

use super::*;
use crate::harness::wait;

#[test]
fn only_what_is_neither_in_the_inbox_nor_under_way_is_fetched() {
    let site = Site::new();
    let hub = site.found("acme", &[]);
    let shop = site.join(&hub, "shop", "leaf", &[]);
    let [held, paused, _, _] = ["A", "B", "C", "D"].map(|title| video(&site, &hub, title, &[]));
    video(&site, &shop, "Its own", &[]);
    hub.publish(&[
        "--set",
        "title=Offline",
        "--set",
        "media=video",
        "--grant",
        "play,territory=IT",
    ]);
    hub.publish(&[&site.write("song", "la"), "--set", "media=audio"]);
    shop.fetch(&[&held]);
    hub.json(&["pause", &paused]);
    shop.json(&["get", &paused, "--detach"]);
    shop.json(&["pause", &paused]);
    add_by_hand(&shop, &example(&site, "download.toml"), &["limit=1", "sort=title"]);

    let plan = shop.json(&["rule", "run", "download", "--dry-run"]);
    assert_eq!(steps(&plan), ["downloading C", "waiting D"]);
    assert_eq!(steps(&run(&shop, "download", 0)), steps(&plan));
    assert_eq!(steps(&run(&shop, "download", 0)), ["downloading D"]);
    await_shelf(&shop, "inbox", 3);
    let idle = run(&shop, "download", 0);
    assert_eq!((&idle["done"], &idle["unchanged"]), (&json!(0), &json!(6)));
    assert_eq!(shop.json(&["transfers", &paused])["state"], "paused");

    video(&site, &hub, "A, recut", &["--id", &held]);
    assert_eq!(steps(&run(&shop, "download", 0)), ["downloading A, recut"]);
    wait("the new version had come", || shelf(&shop, "inbox")[0]["version"] == 2);
}

#[test]
fn top_selects_only_the_first_hits_in_every_run() {
    let site = Site::new();
    let hub = site.found("acme", &[]);
    let shop = site.join(&hub, "shop", "consumer", &[]);
    ["A", "B", "C"].iter().for_each(|title| drop(video(&site, &hub, title, &[])));
    add_by_hand(&shop, &example(&site, "download.toml"), &["top=2", "sort=-title"]);
    assert_eq!(steps(&run(&shop, "download", 0)), ["downloading C", "downloading B"]);
    assert_eq!(run(&shop, "download", 0)["done"], 0);
}

#[test]
fn a_hub_that_mirrors_serves_an_object_while_its_publisher_is_away() {
    let site = Site::new();
    let hub = site.found("acme", &[]);
    let mut studio = site.join(&hub, "studio", "leaf", &[]);
    let axoid = video(&site, &studio, "Alba", &[]);
    add(&hub, &example(&site, "mirror.toml"), &[OFTEN]);
    await_shelf(&hub, "inbox", 1);
    assert_eq!(hub.json(&["follow"]), json!([]));
    studio.kill();
    assert_eq!(site.join(&hub, "viewer", "consumer", &[]).fetch(&[&axoid]), b"Alba");
}

#[test]
fn a_selection_of_the_inbox_is_loaded_once_and_again_when_its_table_changes() {
    let site = Site::new();
    let hub = site.found("acme", &[]);
    let shop = site.join(&hub, "shop", "consumer", &[]);
    shop.fetch(&[&video(&site, &hub, "Alba", &["--set", "regista=Rossi"])]);
    shop.fetch(&[&hub.publish(&[&site.write("song", "la"), "--set", "media=audio"])]);
    add_by_hand(&shop, &example(&site, "load.toml"), &[]);
    assert_eq!(steps(&shop.json(&["rule", "run", "load", "--dry-run"])), ["loaded Alba"]);
    assert!(shelf(&shop, "library").is_empty());
    assert_eq!(steps(&run(&shop, "load", 0)), ["loaded Alba"]);
    assert_eq!(run(&shop, "load", 0)["unchanged"], 1);

    let table = site.write("table.toml", "[fields]\nregista = 'creator'");
    shop.json(&["mapping", "add", &table, "--publisher", "acme"]);
    assert_eq!(steps(&run(&shop, "load", 0)), ["loaded Alba"]);
    assert_eq!(await_shelf(&shop, "library", 1)[0]["metadata"]["creator"], json!(["Rossi"]));
}
