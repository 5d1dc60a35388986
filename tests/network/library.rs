//! Loading from the inbox into the library, through the tables in config/mappings.

use std::fs;

use axep::{Home, Search, Source};
use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, titles, wait};

fn example(name: &str) -> String {
    format!("{}/config/mappings/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// A hub that distributes, and a studio that is linked to it.
fn pair(sandbox: &Sandbox) -> (Node, Node) {
    let hub = sandbox.found("hub", &[]);
    let studio = sandbox.attach(&hub, "studio", "leaf", &[&hub], &[]);
    (hub, studio)
}

/// Publishes a file that holds its own name, and has `to` fetch it.
fn deliver(sandbox: &Sandbox, from: &Node, to: &Node, name: &str, fields: &[&str]) -> String {
    let path = sandbox.write(name, name);
    let fields = fields.iter().flat_map(|field| ["--set", field]);
    let id = from.publish(&[path.as_str()].into_iter().chain(fields).collect::<Vec<_>>());
    to.fetch(&[&id]);
    id
}

fn library(node: &Node, query: &str) -> Value {
    node.json(&["search", query, "--source", "library", "--sort", "title"])
}

#[test]
fn the_library_is_searched_sorted_and_shown_by_the_mapped_metadata() {
    let sandbox = Sandbox::new();
    let (mut hub, studio) = pair(&sandbox);
    hub.json(&["mapping", "add", &example("studio.toml"), "--publisher", "studio"]);
    let fields = [
        "titolo=Marea",
        "regista=Porto Film",
        "anno=1998",
        "genere=dramma",
        "supporto=Pellicola",
        "nota_interna=bozza",
        "language=it",
    ];
    let tide = deliver(&sandbox, &studio, &hub, "a.mkv", &fields);
    let dawn = deliver(&sandbox, &studio, &hub, "b.mkv", &["titolo=Alba", "anno=2010"]);
    let signed = studio.json(&["show", &tide])["metadata"].clone();
    let mapped = json!({
        "title": ["Marea"], "creator": ["Porto Film"], "date": ["1998"], "subject": ["dramma"],
        "type": ["dramma"], "media": ["video"], "language": ["it"], "distributor": ["Acme"],
        "format": ["video/x-matroska"],
    });
    let loaded = hub.json(&["load", &tide]);
    assert_eq!((&loaded["metadata"], &loaded["original"]), (&mapped, &signed));
    hub.json(&["load", &dawn]);

    assert_eq!(titles(&library(&hub, "*")), ["Alba", "Marea"]);
    assert_eq!(titles(&library(&hub, "porto AND date<2000 AND media=video")), ["Marea"]);
    assert!(titles(&library(&hub, "regista:porto OR nota_interna:*")).is_empty());
    let sorted = |source| hub.json(&["search", "*", "--source", source, "--sort", "title"]);
    assert_eq!(titles(&sorted("inbox")), ["a.mkv", "b.mkv"]);
    assert_eq!(titles(&sorted("all")), ["Alba", "Marea"]);

    let shown = hub.json(&["show", &tide]);
    assert_eq!((&shown["metadata"], &shown["library"]["metadata"]), (&signed, &mapped));
    let text = hub.run(&["show", &tide]).out;
    let (original, own) = text.split_once("IN THE LIBRARY").unwrap();
    assert!(original.contains("regista") && own.contains("creator") && !own.contains("regista"));

    hub.stop();
    fs::remove_dir_all(hub.home.join("index")).unwrap();
    hub.start();
    assert_eq!(library(&hub, "creator:porto")["hits"][0]["metadata"], mapped);
}

#[test]
fn what_is_handed_on_is_the_signed_original() {
    let sandbox = Sandbox::new();
    let (hub, mut studio) = pair(&sandbox);
    let distributor = sandbox.attach(&hub, "distributor", "leaf", &[&hub], &[]);
    distributor.json(&["mapping", "add", &example("studio.toml"), "--default"]);
    let id = deliver(&sandbox, &studio, &distributor, "a.mkv", &["titolo=Marea"]);
    let signed = distributor.json(&["load", &id])["original"].clone();
    studio.stop();

    let viewer = sandbox.attach(&hub, "viewer", "consumer", &[&hub], &[]);
    assert_eq!(viewer.fetch(&[&id]), b"a.mkv");
    assert!(viewer.json(&["transfers", &id])["sources"].get("distributor").is_some());
    assert_eq!(viewer.json(&["list", "--source", "inbox"])[0]["metadata"], signed);
    viewer.await_hits("distributor=Acme OR title=Marea", 0);
}

#[test]
fn a_publishers_own_table_comes_before_the_default_and_without_either_nothing_is_mapped() {
    let sandbox = Sandbox::new();
    let (hub, studio) = pair(&sandbox);
    let fields = ["ObjectName=Chart", "Maker=Survey", "Shelfmark=M 12", "author=Pilot"];
    let id = deliver(&sandbox, &studio, &hub, "a.tif", &fields);
    let unmapped = hub.json(&["load", &id]);
    assert_eq!(
        (unmapped.get("original"), &unmapped["metadata"]["maker"]),
        (None, &json!(["Survey"]))
    );

    hub.json(&["mapping", "add", &example("default.toml"), "--default"]);
    hub.json(&["mapping", "add", &example("studio.toml"), "--publisher", "another"]);
    let by_default = hub.json(&["load", &id])["metadata"].clone();
    let found = library(&hub, "creator=Pilot supplier=studio status=\"to review\"");
    assert_eq!(titles(&found), ["a.tif"]);

    hub.json(&["mapping", "add", &example("archive.xml"), "--publisher", "studio"]);
    assert_eq!(
        hub.json(&["load", &id])["metadata"],
        json!({
            "title": ["Chart"], "creator": ["Survey"], "identifier": ["M 12"], "author": ["Pilot"],
            "format": ["image/tiff"], "media": ["image"],
        })
    );
    let tables = hub.json(&["mapping", "list"]);
    assert_eq!(each(&tables, "publisher"), json!([null, "another", "studio"]));
    assert_eq!(each(&tables, "objects"), json!([0, 0, 1]));
    assert_eq!(tables[2]["table"], fs::read_to_string(example("archive.xml")).unwrap());

    assert_eq!(hub.json(&["mapping", "remove", "--publisher", "studio"])["outdated"], 1);
    assert_eq!(hub.json(&["load", &id])["metadata"], by_default);
    hub.json(&["mapping", "remove", "--default"]);
    assert_eq!(hub.json(&["load", &id]), unmapped);
    assert_eq!(each(&library(&hub, "*")["hits"], "metadata"), json!([unmapped["metadata"]]));
}

#[test]
fn loading_again_takes_up_a_new_table_or_version_and_unloading_frees_the_files() {
    let sandbox = Sandbox::new();
    let (hub, studio) = pair(&sandbox);
    let add = |table: &str| {
        let file = sandbox.write("table.toml", table);
        hub.json(&["mapping", "add", &file, "--publisher", "studio"])["outdated"].clone()
    };
    add("fields.name = 'title'");
    let id = deliver(&sandbox, &studio, &hub, "a.mkv", &["name=Tide", "alias=Ebb"]);
    hub.json(&["load", &id]);
    assert_eq!(add("# The same.\n[fields]\nName = 'DC.Title'"), 0);

    assert_eq!(add("fields.alias = 'title'"), 1);
    assert_eq!(titles(&library(&hub, "*")), ["Tide"]);
    assert_eq!(hub.json(&["show", &id])["library"]["outdated"], true);
    hub.json(&["load", &id]);
    assert_eq!(titles(&library(&hub, "*")), ["Ebb"]);
    assert_eq!(hub.json(&["mapping", "list"])[0]["outdated"], 0);

    studio.publish(&[&sandbox.write("a.mkv", "recut"), "--id", &id, "--set", "alias=Flood"]);
    wait("the hub has version 2", || hub.json(&["show", &id])["version"] == 2);
    assert_eq!(hub.json(&["load", &id])["version"], 1);
    assert_eq!(hub.json(&["show", &id])["library"]["version"], 1);
    let transfer = hub.json(&["get", &id])["id"].as_str().unwrap().to_owned();
    assert_eq!(hub.json(&["load", &id])["version"], 2);
    assert_eq!(titles(&library(&hub, "*")), ["Flood"]);

    hub.run(&["cancel", &transfer, "--delete"]).failed(1, &["library", "unload"]);
    hub.json(&["unload", &id]);
    assert!(titles(&library(&hub, "*")).is_empty());
    assert_eq!(hub.json(&["show", &id])["library"], Value::Null);
    hub.json(&["cancel", &transfer, "--delete"]);
}

#[tokio::test]
async fn an_object_counts_as_loaded_only_at_its_version_and_under_the_present_table() {
    let sandbox = Sandbox::new();
    let (mut hub, studio) = pair(&sandbox);
    let id = deliver(&sandbox, &studio, &hub, "a.mkv", &["name=Tide"]);
    hub.json(&["load", &id]);
    studio.publish(&["--id", &id, "--set", "name=Ebb"]);
    hub.fetch(&[&id]);
    hub.stop();

    let node = axep::Node::start(Home::open(&hub.home, &[]).unwrap()).await.unwrap();
    let mut search = Search::new("*");
    search.sources = vec![Source::Inbox];
    let hit = node.search(search).await.unwrap().hits.remove(0);
    assert!(hit.version == 2 && !node.is_loaded(&hit).await.unwrap());
    node.load(&id, None).await.unwrap();
    node.add_mapping(Some("another"), "fields.name = 'subject'").await.unwrap();
    assert!(node.is_loaded(&hit).await.unwrap());
    node.add_mapping(None, "fields.name = 'title'").await.unwrap();
    assert!(!node.is_loaded(&hit).await.unwrap());
    assert_eq!(node.load(&id, None).await.unwrap().metadata.get("title"), ["Ebb"]);
    assert!(node.is_loaded(&hit).await.unwrap());
    node.stop().await;
}

#[test]
fn a_bad_table_is_refused_with_its_line_and_the_one_in_effect_stays() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let add = |file: &str, publisher| hub.run(&["mapping", "add", file, "--publisher", publisher]);
    let utf16 =
        "\u{feff}[fields]\r\n'année' = 'date'\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    assert_eq!(add(&sandbox.write("good.toml", utf16.collect::<Vec<_>>()), "studio").code, 0);

    let toml = sandbox.write("bad.toml", "[fields]\nanno = 'date'\nregista = 'member'\n");
    add(&toml, "studio").failed(2, &["bad.toml, line 3", "set by the node"]);
    let xml = sandbox.write("bad.xml", "<?xml version='1.0'?>\n<!DOCTYPE mapping>\n<mapping/>");
    add(&xml, "studio").failed(2, &["bad.xml, line 2", "DTD"]);
    add(&sandbox.path("missing.toml"), "studio").failed(1, &["missing.toml"]);
    add(&example("studio.toml"), "Studio B").failed(2, &["a name cannot contain"]);
    hub.run(&["mapping", "remove", "--default"]).failed(1, &["no default table"]);
    hub.run(&["load", "0b0e7f5a"]).failed(1, &["0b0e7f5a", "axep get"]);
    hub.run(&["unload", "0b0e7f5a"]).failed(1, &["library has no object"]);
    assert_eq!(
        each(&hub.json(&["mapping", "list"]), "table"),
        json!(["[fields]\n'année' = 'date'\n"])
    );
}
