//! Rules. Most of these tests run the files in config/rules.

mod downloads;
mod events;
mod publishing;
mod schedules;
mod scripts;
mod trade;

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, random_bytes, until};

/// Settings that leave an example to be run by hand, or have it run all the time.
const MANUAL: [&str; 3] = ["period=", "cron=", "start="];
const OFTEN: &str = "period=1s";

/// Copies a file of config/rules to the site, where its relative paths then start.
fn example(sandbox: &Sandbox, name: &str) -> String {
    let original = Path::new(env!("CARGO_MANIFEST_DIR")).join("config/rules").join(name);
    sandbox.write(name, fs::read(original).unwrap())
}

#[track_caller]
fn add(node: &Node, file: &str, settings: &[&str]) -> Value {
    let settings = settings.iter().flat_map(|setting| ["--set", setting]);
    node.json(&Vec::from_iter(["rule", "add", file].into_iter().chain(settings)))
}

#[track_caller]
fn add_manual(node: &Node, file: &str, settings: &[&str]) -> Value {
    add(node, file, &[&MANUAL[..], settings].concat())
}

/// Runs a rule, which has to exit with `code`.
#[track_caller]
fn run(node: &Node, name: &str, code: i32) -> Value {
    let output = node.run(&["rule", "run", name, "--json"]);
    assert_eq!(output.code, code, "{output:?}");
    output.json()
}

/// The steps of a run, each as its outcome and its subject.
fn steps(run: &Value) -> Vec<String> {
    let text = |step: &Value, key: &str| step[key].as_str().unwrap().to_owned();
    let steps = run["steps"].as_array().unwrap().iter();
    steps.map(|step| format!("{} {}", text(step, "outcome"), text(step, "subject"))).collect()
}

#[track_caller]
fn assert_says(text: &Value, words: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(words)), "{text} lacks {words:?}");
}

fn log(node: &Node, name: &str) -> Vec<Value> {
    node.json(&["rule", "log", name, "--limit", "1000"]).as_array().unwrap().clone()
}

fn collection(node: &Node, source: &str) -> Vec<Value> {
    let found = node.json(&["search", "*", "--source", source, "--sort", "title", "--all"]);
    found["hits"].as_array().unwrap().clone()
}

#[track_caller]
fn await_collection(node: &Node, source: &str, count: usize) -> Vec<Value> {
    let what = format!("the {source} of {} had {count} objects", node.name);
    until(&what, || Some(collection(node, source)).filter(|hits| hits.len() == count))
}

/// The bytes of an object's newest version, as a node holds them.
#[track_caller]
fn held(node: &Node, hit: &Value) -> Vec<u8> {
    let shown = node.json(&["show", hit["axoid"].as_str().unwrap()]);
    fs::read(shown["path"].as_str().unwrap()).unwrap()
}

/// Publishes a video that the examples select.
fn video(sandbox: &Sandbox, node: &Node, title: &str, more: &[&str]) -> String {
    let file = sandbox.write("video.mp4", title);
    let title = format!("title={title}");
    let args = [&*file, "--set", &title, "--set", "media=video", "--grant", "play,territory=IT"];
    node.publish(&[&args[..], more].concat())
}

#[test]
fn a_dropped_file_reaches_a_library_and_so_does_its_change_with_nobody_typing() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let producer = sandbox.join(&hub, "studio", "leaf", &[]);
    let mut distributor = sandbox.join(&hub, "shop", "consumer", &[]);
    fs::create_dir(sandbox.path("drop")).unwrap();
    let watching = [OFTEN, "settle=300ms", "require_sidecar=true"];
    add(&producer, &example(&sandbox, "publish-folder.toml"), &watching);
    let table = concat!(env!("CARGO_MANIFEST_DIR"), "/config/mappings/studio.toml");
    distributor.json(&["mapping", "add", table, "--publisher", "studio"]);
    add(&distributor, &example(&sandbox, "download.toml"), &[OFTEN]);
    add(&distributor, &example(&sandbox, "load.toml"), &[OFTEN]);
    let drop_in = |bytes: &[u8]| {
        fs::rename(sandbox.write("drop/alba.mp4.part", bytes), sandbox.path("drop/alba.mp4"))
            .unwrap();
    };

    let first = random_bytes(1, 8 << 20);
    drop_in(&first);
    sandbox.write("drop/alba.mp4.meta.toml", "titolo = 'Alba'\nregista = 'Rossi'\n");
    let loaded = await_collection(&distributor, "library", 1).remove(0);
    assert_eq!((&loaded["version"], &loaded["publisher"]), (&json!(1), &json!("studio")));
    assert_eq!(loaded["metadata"]["creator"], json!(["Rossi"]));
    assert_eq!(collection(&distributor, "inbox")[0]["metadata"]["regista"], json!(["Rossi"]));
    assert!(held(&distributor, &loaded) == first);

    distributor.kill();
    let second = [random_bytes(2, 1024), first].concat();
    drop_in(&second);
    hub.await_hits("version=2", 1);
    distributor.start();
    let reloaded = until("version 2 was in the library", || {
        collection(&distributor, "library").pop().filter(|hit| hit["version"] == 2)
    });
    assert_eq!(reloaded["axoid"], loaded["axoid"]);
    assert_eq!(reloaded["metadata"]["creator"], json!(["Rossi"]));
    assert!(held(&distributor, &reloaded) == second);
    let moved = distributor.counter("payload_downloaded");
    assert!((1024..second.len() as u64 * 3 / 100).contains(&moved), "{moved} bytes were moved");
}

#[test]
fn a_rule_is_added_listed_replaced_and_removed_and_a_bad_one_is_refused_with_its_line() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let bad = sandbox.write("bad.toml", "action = 'load'\r\n\r\nselection = 'title:(a'\r\n");
    hub.run(&["rule", "add", &bad]).failed(2, &["bad.toml, line 3: selection"]);
    let home = sandbox.write("home.toml", "action = 'publish'\nfolder = '.'");
    hub.run(&["rule", "add", &home]).failed(2, &["line 2", "holds this node's home"]);
    let file = example(&sandbox, "download.toml");
    hub.run(&["rule", "add", &file, "--set", "limit=x"]).failed(2, &["with --set: limit"]);
    assert_eq!(hub.json(&["rule", "add", &file, "--dry-run"])["dry_run"], true);
    assert_eq!(hub.json(&["rule", "list"]), json!([]));

    let added = add(&hub, &file, &["start=2098-01-01T00:00:00Z"]);
    assert_eq!(added["next_run"], "2098-01-01T00:00:00Z");
    assert_eq!((&added["name"], &added["author"]), (&json!("download"), &json!("Acquisitions")));
    assert_eq!(add(&hub, &file, &["start=2098-01-01T00:00:00Z"]), added);
    assert!(hub.run(&["rule", "list"]).out.contains("every 5m"));
    hub.run(&["rule", "run", "download"]).failed(1, &["starts at 2098"]);
    hub.run(&["rule", "add", &file]).failed(1, &["already", "--replace"]);
    hub.json(&["rule", "add", &file, "--replace", "--set", "period=", "--set", "start="]);
    run(&hub, "download", 0);
    assert!(hub.run(&["rule", "log", "download"]).out.contains("manually: nothing to do"));

    hub.json(&["rule", "remove", "download"]);
    for command in ["run", "log", "remove"] {
        hub.run(&["rule", command, "download"]).failed(1, &["no rule \"download\""]);
    }
    add_manual(&hub, &file, &[]);
    assert!(log(&hub, "download").is_empty());

    let consumer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let publishing = example(&sandbox, "publish-library.toml");
    consumer.run(&["rule", "add", &publishing]).failed(1, &["may not publish"]);
}
