//! Ordinary feed readers on the network's channels: newsboat and Python's feedparser.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Node, Output, Sandbox, wait};
use crate::libtorrent::python;
use crate::namespace::Isolated;

const TITLE: &str = "Tide & <time> 潮";

/// A hub with an open film and a members' one, and a consumer that follows it.
fn network(sandbox: &Sandbox, _: Isolated) -> (Node, Node, Value) {
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let title = format!("title={TITLE}");
    let open = hub.json(&["publish", &sandbox.write("film", "frames"), "--open", "--set", &title]);
    hub.publish(&[&sandbox.write("rushes", "rushes")]);
    viewer.json(&["follow", "hub"]);
    (hub, viewer, open)
}

#[test]
#[ignore = "needs python3-feedparser and a network namespace"]
fn feedparser_reads_an_open_channel_and_a_members_channel() {
    let sandbox = Sandbox::new();
    let (_hub, viewer, open) = network(&sandbox, Isolated::check());
    let read = |url: &Value| Output::of(python("read_feed.py").arg(url.as_str().unwrap())).json();

    let item = json!({
        "guid": format!("{}/hub/1", open["axoid"].as_str().unwrap()),
        "dated": true,
        "enclosures": [{"href": open["torrent"], "length": "6", "type": "application/x-bittorrent"}],
    });
    assert_eq!(
        read(&open["feed"]),
        json!({"version": "rss20", "malformed": false, "again": 304, "items": [item]})
    );

    let members = read(&viewer.json(&["follow"])[0]["reader"]);
    assert_eq!((&members["malformed"], &members["again"]), (&json!(false), &json!(304)));
    assert_eq!(members["items"][1]["guid"], item["guid"]);
    assert!(members["items"][0]["enclosures"][0]["href"].as_str().unwrap().starts_with("magnet:"));
}

#[test]
#[ignore = "needs newsboat and a network namespace"]
fn newsboat_takes_our_opml_reads_both_kinds_of_channel_and_its_own_opml_comes_back() {
    let sandbox = Sandbox::new();
    let (hub, viewer, open) = network(&sandbox, Isolated::check());
    let urls = sandbox.write("urls", format!("{}\n", open["feed"].as_str().unwrap()));
    let newsboat = |args: &[&str]| {
        let mut command = Command::new("newsboat");
        command.env("HOME", sandbox.path("")).env("LC_ALL", "C.UTF-8");
        let output =
            Output::of(command.args(["-u", &urls, "-c", &sandbox.path("cache.db")]).args(args));
        assert_eq!(output.code, 0, "{output:?}");
        output.out
    };
    let unread = || newsboat(&["-x", "reload", "print-unread"]);
    assert_eq!(unread(), "1 unread articles\n");

    viewer.json(&["follow", "--export", &sandbox.path("ours.opml")]);
    newsboat(&["-i", &sandbox.path("ours.opml")]);
    // It counts a guid once, though the open film is in both channels.
    assert_eq!(unread(), "2 unread articles\n");
    hub.json(&["unpublish", open["axoid"].as_str().unwrap()]);
    wait("it has the withdrawal", || unread() == "3 unread articles\n");

    let theirs = sandbox.write("theirs.opml", newsboat(&["-e"]));
    assert_eq!(hub.json(&["follow", "--import", &theirs])["followed"], 2);
}
