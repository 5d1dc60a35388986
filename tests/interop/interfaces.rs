//! A node's web UI in Chromium, its SOAP interface in zeep, and its API under schemathesis.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Node, Output, Sandbox, random_bytes, titles};
use crate::namespace::Isolated;

const HOSTILE: &str = "<script>document.title='x'</script><img src=x onerror=alert(1)> & ]]>";

/// Runs a script of this folder, which has to succeed, with what it needs to know as JSON.
#[track_caller]
fn run(_: Isolated, script: &str, given: Value) {
    let mut python = Command::new("python3");
    python.arg(format!("{}/tests/interop/{script}", env!("CARGO_MANIFEST_DIR")));
    let Output { code, out, err } = Output::of(python.arg(given.to_string()).env("no_proxy", "*"));
    assert_eq!(code, 0, "{out}{err}");
}

fn origin(node: &Node) -> String {
    format!("http://{}", node.status()["api"].as_str().unwrap())
}

fn token(node: &Node, access: &str) -> Value {
    node.json(&["operator", "add", access, "--access", access])["token"].clone()
}

#[test]
#[ignore = "needs chromium, chromium-driver, selenium and a network namespace"]
fn in_chromium_one_member_publishes_and_another_searches_downloads_and_trades() {
    let sandbox = Sandbox::new();
    let isolated = Isolated::check();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let rows = "title,creator,date\nEbb,Turner,1801\nFlood,Turner,1840\nMist,Klee,1920\n";
    hub.json(&["import", &sandbox.write("works.csv", rows)]);
    let reels = String::from_iter((1..120).map(|reel| format!("Reels {reel},filler\n")));
    let reels = format!("title,subject\n{reels}");
    let grants = ["--grant=show,territory=US", "--grant=play,territory=EU,until=2020"];
    hub.publish(&[&["--set=title=Reels", "--set=subject=filler"], &grants[..]].concat());
    hub.json(&["import", &sandbox.write("reels.csv", reels)]);
    // One grey pixel.
    let gif =
        b"GIF89a\x01\0\x01\0\x80\0\0\x80\x80\x80\0\0\0,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";
    let given = json!({
        "hub": hub.json(&["open"])["url"], "viewer": viewer.json(&["open"])["url"],
        "reader": token(&hub, "read"), "file": sandbox.write("still.gif", gif), "title": HOSTILE,
        "hub_again": hub.json(&["open"])["url"], "saved": sandbox.path("saved"),
    });
    run(isolated, "browse.py", given);

    let delivery = viewer.json(&["deliveries"])[0]["id"].as_str().unwrap().to_owned();
    let saved =
        std::fs::read_to_string(sandbox.path(&format!("saved/receipt-{delivery}-viewer.txt")));
    assert_eq!(saved.unwrap(), hub.run(&["receipt", &delivery]).out);
    let sums = fs::read_to_string(sandbox.path("saved/still.gif.sha256")).unwrap();
    assert!(sums.ends_with("  still.gif\n"), "{sums}");
    let inbox = viewer.json(&["search", "grant(action=print)", "--source", "inbox"]);
    assert_eq!(titles(&inbox), [HOSTILE]);
    assert_eq!(inbox["hits"][0]["grants"], json!([{ "action": "print", "price": "4.50" }]));
    assert_eq!(viewer.fetch(&[inbox["hits"][0]["axoid"].as_str().unwrap()]), gif);
    assert!(viewer.json(&["follow"]).to_string().contains("creator:turner"));
}

#[test]
#[ignore = "needs zeep and a network namespace"]
fn zeep_calls_every_soap_operation() {
    let sandbox = Sandbox::new();
    let isolated = Isolated::check();
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0", "limits.upload=512KiB"]);
    let folders = format!("api.folders={}", sandbox.path("shared"));
    let factory = sandbox.join(&hub, "factory", "leaf", &[&folders]);
    let film = hub.publish(&[&sandbox.write("film & <b>.mkv", random_bytes(1, 3 << 20))]);
    let open =
        ["one", "two"].map(|name| hub.json(&["publish", &sandbox.write(name, name), "--open"]));
    sandbox.write("shared/own.txt", "own");
    let torrent = sandbox.path("shared/own.torrent");
    hub.json(&["torrent", "create", &sandbox.path("shared/own.txt"), "-o", &torrent]);
    factory.await_hits("*", 3);
    let given = json!({
        "factory": origin(&factory), "publisher": token(&factory, "publish"),
        "reader": token(&factory, "read"), "hub": origin(&hub), "hub_reader": token(&hub, "read"),
        "film": film, "open": open, "torrent": torrent, "saved": sandbox.path("shared/two.torrent"),
    });
    run(isolated, "call_soap.py", given);
    assert_eq!(factory.status()["published"], 0);
}

#[test]
#[ignore = "needs schemathesis and a network namespace"]
fn schemathesis_finds_the_api_as_it_is_described() {
    let sandbox = Sandbox::new();
    let _ = Isolated::check();
    let hub = sandbox.found("hub", &["search.timeout=200ms"]);
    hub.publish(&[
        &sandbox.write("film.mkv", "frames"),
        "--set",
        "title=0",
        "--grant",
        "play,price=1",
    ]);
    hub.json(&["follow", "--query", "*"]);
    // What cannot be reached is 503 here. Many a request fits its schema and still makes no sense.
    // Below the top of a request, serde takes a list for an object and a number for a tag.
    let config = r#"
        [checks]
        not_a_server_error.expected-statuses = ["2xx", "4xx", 503]
        positive_data_acceptance.enabled = false
        [[operations]]
        include-operation-id = ["convert", "import", "publish"]
        checks.negative_data_rejection.enabled = false
    "#;
    let config = sandbox.write("schemathesis.toml", config);
    // Only one who may name no path is let loose on the routes that take one. A stream has no end.
    let paths = "^(publish|import|download|back_up|add_rule|preview_rule)$";
    let owner = json!(fs::read_to_string(hub.home.join("api.token")).unwrap());
    for (token, choice, operations) in [
        (token(&hub, "publish"), "--include", paths.to_owned()),
        (owner, "--exclude", format!("{paths}|^events$")),
    ] {
        let bearer = format!("Authorization: Bearer {}", token.as_str().unwrap());
        let mut check = Command::new("python3");
        check.args(["-m", "schemathesis.cli", "--config-file", &config, "--no-color", "run"]);
        check.args([&format!("{}/openapi.json", origin(&hub)), "--header", &bearer]);
        check.args([&format!("{choice}-operation-id-regex"), &operations]);
        check.args(["--phases", "coverage,fuzzing", "--max-examples", "20", "--seed", "1"]);
        let Output { code, out, err } =
            Output::of(check.current_dir(sandbox.path("")).env("no_proxy", "*"));
        assert!(code == 0 && out.contains(" passed"), "{out}{err}");
    }
    assert!(!fs::read_to_string(hub.home.with_extension("log")).unwrap().contains("panicked"));
}
