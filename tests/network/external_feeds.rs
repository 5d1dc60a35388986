//! Following RSS and Atom feeds from outside the network.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, until, wait};
use crate::http::Server;
use crate::process::{create, seed};

fn rss(head: &str, items: &[String]) -> String {
    let atom = "xmlns:atom=\"http://www.w3.org/2005/Atom\"";
    format!(
        "<rss version=\"2.0\" {atom}><channel><title>Shorts</title>{head}{}</channel></rss>",
        items.concat()
    )
}

fn item(guid: &str, rest: &str) -> String {
    format!("<item><guid>{guid}</guid><title>{guid}</title>{rest}</item>")
}

fn with(guid: &str, url: &str) -> String {
    item(guid, &format!("<enclosure url=\"{}\"/>", url.replace('&', "&amp;")))
}

/// Waits until the fetching of an item is in `state`, and gives it.
#[track_caller]
fn await_fetch(node: &Node, guid: &str, state: &str) -> Value {
    until(&format!("{guid} was {state}"), || {
        let news = node.json(&["news", "--limit", "5000"]);
        let item = news.as_array().unwrap().iter().find(|item| item["guid"] == guid)?;
        (item["fetch"]["state"] == state).then(|| item["fetch"].clone())
    })
}

#[track_caller]
fn fetched(node: &Node, guid: &str) -> Vec<u8> {
    let id = await_fetch(node, guid, "done")["transfer"].clone();
    fs::read(node.json(&["transfers", id.as_str().unwrap()])["path"].as_str().unwrap()).unwrap()
}

/// A torrent of `bytes` that needs nothing but `server`, and its URL.
fn torrent(sandbox: &Sandbox, server: &Server, name: &str, bytes: &[u8]) -> String {
    let file = sandbox.path("t.torrent");
    let web_seed = server.put(&format!("/{name}"), bytes);
    let _ = fs::remove_file(&file);
    create(&sandbox.write(name, bytes), &file, &["--web-seed", &web_seed]);
    server.put(&format!("/{name}.torrent"), fs::read(file).unwrap())
}

#[test]
fn torrent_magnet_and_media_enclosures_are_fetched() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let node = sandbox.found("hub", &["outside.allow=127.0.0.1"]);
    let [a, b, c] = [1, 2, 3].map(|seed| random_bytes(seed, 10_000));
    let info = create(&sandbox.write("seed/b", &b), &sandbox.path("b.torrent"), &[]);
    let (_seed, peer) = seed(&sandbox.path("b.torrent"), &sandbox.path("seed"), &[]);
    let magnet = format!("magnet:?xt=urn:btih:{}&x.pe={peer}", info["info_hash"].as_str().unwrap());
    let items = [with("a", &torrent(&sandbox, &server, "a", &a)), with("b", &magnet)];
    let following =
        node.json(&["follow", &server.put("/feeds/shorts", rss("", &items)), "--download"]);
    assert_eq!((&following["title"], &following["publisher"]), (&json!("Shorts"), &Value::Null));
    let atom = format!(
        "<feed xmlns='http://www.w3.org/2005/Atom'><entry><id>c</id>\
         <link rel='enclosure' type='audio/mpeg' href='{}'/></entry></feed>",
        server.put("/c.mp3", &c[..])
    );
    node.json(&["follow", &server.put("/atom", atom), "--download"]);
    assert!(["a", "b", "c"].map(|guid| fetched(&node, guid)) == [a, b, c]);
}

#[test]
fn an_item_is_not_fetched_again_when_its_url_changes_or_it_returns_to_a_long_feed() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let mut node = sandbox.found("hub", &[]);
    let first = with("first", &torrent(&sandbox, &server, "a", b"one"));
    let url = server.put("/feed", rss("", &[first]));
    node.json(&["follow", &url, "--download"]);
    assert_eq!(fetched(&node, "first"), b"one");
    node.json(&["news"]);
    assert_eq!(server.answers("/feed").last(), Some(&304));

    let filler: Vec<_> = (0..3000).map(|number| item(&number.to_string(), "")).collect();
    server.put("/feed", rss("", &filler));
    wait("it has them all", || node.json(&["news", "--limit", "5000"])[3000].is_object());
    node.stop();
    node.start();
    node.json(&["unfollow", &url]);
    let moved = with("first", &torrent(&sandbox, &server, "moved", b"two"));
    server
        .put("/feed", rss("", &[with("last", &torrent(&sandbox, &server, "b", b"three")), moved]));
    node.json(&["follow", &url, "--download"]);
    assert_eq!(fetched(&node, "last"), b"three");
    assert_eq!(node.json(&["news", "--limit", "5000"]).as_array().unwrap().len(), 3002);
    assert!(server.answers("/moved.torrent").is_empty());
}

#[test]
fn a_failed_fetch_is_shown_and_retried_also_after_a_restart() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let mut node = sandbox.found("hub", &[]);
    let items = [
        with("late", &format!("{}/a.torrent", server.url)),
        with("sound", &torrent(&sandbox, &server, "b", b"two")),
    ];
    node.json(&["follow", &server.put("/feed", rss("", &items)), "--download"]);
    assert_eq!(fetched(&node, "sound"), b"two");
    let fetch = until("it failed twice", || {
        Some(await_fetch(&node, "late", "failed"))
            .filter(|fetch| fetch["failures"].as_u64() > Some(1))
    });
    assert!(fetch["error"].as_str().unwrap().contains("503") && fetch["retry_at"].is_string());
    wait("the table says so", || node.run(&["news"]).err.contains("\"late\" was not downloaded"));
    node.kill();
    torrent(&sandbox, &server, "a", b"one");
    node.start();
    assert_eq!(fetched(&node, "late"), b"one");
}

#[test]
fn a_fetch_that_the_operator_cancels_stays_cancelled() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let node = sandbox.found("hub", &[]);
    let magnet = format!("magnet:?xt=urn:btih:{}", "ab".repeat(20));
    node.json(&["follow", &server.put("/feed", rss("", &[with("a", &magnet)])), "--download"]);
    let id = until("it had a transfer", || {
        await_fetch(&node, "a", "pending")["transfer"].as_str().map(str::to_owned)
    });
    node.json(&["cancel", &id]);
    assert_eq!(await_fetch(&node, "a", "cancelled")["failures"], 0);
}

#[test]
fn no_date_hides_an_item_and_older_pages_fill_a_gap() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let node = sandbox.found("hub", &[]);
    let dated = |guid, year| item(guid, &format!("<pubDate>01 Jan {year} 00:00:00 GMT</pubDate>"));
    let older = |page: &str| format!("<atom:link rel=\"next\" href=\"{page}\"/>");
    let url = server.put("/feed", rss(&older("/archive"), &[dated("past", 2001)]));
    node.json(&["follow", &url, "--new-only"]);
    server.put("/feed", rss("", &[dated("future", 2999), dated("past", 2001)]));
    assert_eq!(each(&node.json(&["news"]), "guid"), json!(["future"]));

    server.put("/feed", rss(&older("/2"), &[dated("backdated", 1990)]));
    assert!(node.run(&["news"]).err.contains("/2: the server answered 503"));
    server.put("/2", rss(&older("/archive"), &[dated("between", 2002), dated("future", 2999)]));
    assert_eq!(each(&node.json(&["news"]), "guid"), json!(["between", "backdated", "future"]));
    assert!(server.answers("/archive").is_empty());
}

#[test]
fn an_external_feed_cannot_speak_for_a_members_object() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let node = sandbox.found("hub", &[]);
    let film = node.publish(&["--set", "title=Film"]);
    node.json(&["follow", &film]);
    node.json(&["follow", &server.put("/feed", rss("", &[item(&format!("{film}/hub/99"), "")]))]);
    node.publish(&["--id", &film, "--set", "date=2001"]);
    let news = node.json(&["news"]);
    assert_eq!(
        (each(&news, "version"), each(&news, "axoid")),
        (json!([2, null]), json!([film, null]))
    );
}

#[test]
fn what_is_no_feed_is_refused_and_not_followed() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let node = sandbox.found("hub", &[]);
    node.run(&["follow", &server.put("/page", "<html><p>Hello</html>")])
        .failed(1, &["/page", "not RSS or Atom"]);
    let output = node.run(&["follow", &format!("{}/down?passkey=secret", server.url)]);
    output.failed(1, &["/down", "503"]);
    assert!(!output.err.contains("secret") && !node.log().contains("secret"));
    node.run(&["follow", "file:///etc/feed"]).failed(2, &["http or https"]);
    assert_eq!(node.json(&["follow"]), json!([]));
}
