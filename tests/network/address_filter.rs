//! What a feed or another member names does not make a node call a loopback address.

use std::net::{TcpListener, UdpSocket};
use std::{fs, io};

use crate::harness::{Node, Sandbox, until};
use crate::http::Server;
use crate::process::create;

/// Follows a feed on `server` whose one item has this enclosure, and gives the feed's URL.
fn follow(node: &Node, server: &Server, guid: &str, enclosure: &str) -> String {
    let enclosure = enclosure.replace('&', "&amp;");
    let item = format!("<item><guid>{guid}</guid><enclosure url=\"{enclosure}\"/></item>");
    let feed = format!("<rss version=\"2.0\"><channel><title>T</title>{item}</channel></rss>");
    let url = server.put(&format!("/feed-{guid}"), feed);
    node.json(&["follow", &url, "--download"]);
    url
}

/// Waits until the news or the transfers of `node` have all of `words`.
#[track_caller]
fn await_words(node: &Node, words: &[&str]) {
    until(&format!("{} said {words:?}", node.name), || {
        let said = [node.json(&["news", "--cached"]), node.json(&["transfers"])];
        let said = said.map(|value| value.to_string()).concat();
        words.iter().all(|word| said.contains(word)).then_some(())
    });
}

fn address(server: &Server) -> &str {
    server.url.strip_prefix("http://").unwrap()
}

#[test]
fn an_enclosure_or_a_redirect_reaches_another_loopback_port_only_once_that_is_allowed() {
    let sandbox = Sandbox::new();
    let feeds = Server::new();
    let inner = Server::new();
    let mut node = sandbox.found("hub", &[]);
    let port = inner.url.rsplit(':').next().unwrap();
    let secret = inner.put("/secret", "inside");
    let enclosures = [
        secret.clone(),
        format!("http://localhost:{port}/secret"),
        format!("http://2130706433:{port}/secret"),
        format!("http://[::ffff:127.0.0.1]:{port}/secret"),
        feeds.redirect("/moved", &secret),
    ];
    for (number, enclosure) in enclosures.iter().enumerate() {
        follow(&node, &feeds, &number.to_string(), enclosure);
    }
    until("every item was refused", || {
        let news = node.json(&["news", "--cached"]);
        let errors = news.as_array().unwrap().iter().filter_map(|n| n["fetch"]["error"].as_str());
        let is_refusal = |why: &&str| why.contains("loopback") && why.contains("outside.allow");
        (errors.filter(is_refusal).count() == enclosures.len()).then_some(())
    });
    node.run(&["follow", &feeds.redirect("/gone", &secret)]).failed(1, &["outside.allow"]);
    assert!(inner.answers("/secret").is_empty());

    assert_eq!(node.fetch(&[&feeds.redirect("/given", &secret)]), b"inside");
    node.stop();
    node.start_with(&["-c", &format!("outside.allow={}", address(&inner))]);
    follow(&node, &feeds, "allowed", &feeds.redirect("/again", &inner.put("/other", "more")));
    await_words(&node, &["\"name\":\"other\"", "\"state\":\"done\""]);
}

#[test]
fn a_feed_cannot_name_the_nodes_own_api_even_where_loopback_is_allowed() {
    let sandbox = Sandbox::new();
    let feeds = Server::new();
    let node = sandbox.found("hub", &["outside.allow=127.0.0.0/8"]);
    let api = node.status()["api"].as_str().unwrap().to_owned();
    follow(&node, &feeds, "api", &format!("http://{api}/api/v1/status"));
    await_words(&node, &[&format!("{api} is this node's API")]);
    node.run(&["follow", &format!("http://{api}/given")]).failed(1, &["401"]);
}

#[test]
fn a_feeds_torrent_reaches_no_tracker_web_seed_or_peer_on_loopback() {
    let sandbox = Sandbox::new();
    let feeds = Server::new();
    let inner = Server::new();
    let node = sandbox.found("hub", &[]);
    let peer = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0");
    let peer_at = peer.local_addr().unwrap();
    let udp = udp.unwrap();
    let udp_at = udp.local_addr().unwrap();
    let web_seed = inner.put("/a", "frames");
    let arguments = ["--web-seed", &web_seed, "--tracker", &format!("udp://{udp_at}")];
    create(&sandbox.write("a", "frames"), &sandbox.path("a.torrent"), &arguments);
    let torrent = feeds.put("/a.torrent", fs::read(sandbox.path("a.torrent")).unwrap());
    follow(&node, &feeds, "torrent", &torrent);
    let tracker = Server::new();
    let magnet = format!("magnet:?xt=urn:btih:{}&tr={}/announce", "ab".repeat(20), tracker.url);
    follow(&node, &feeds, "magnet", &format!("{magnet}&x.pe={peer_at}"));

    let refused = [address(&inner), address(&tracker), &peer_at.to_string(), &udp_at.to_string()]
        .map(|at| format!("{at} is a loopback address"));
    await_words(&node, &refused.each_ref().map(String::as_str));
    peer.set_nonblocking(true).and(udp.set_nonblocking(true)).unwrap();
    assert_eq!(peer.accept().unwrap_err().kind(), io::ErrorKind::WouldBlock);
    assert_eq!(udp.recv(&mut [0; 99]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
    assert_eq!((inner.requests(), tracker.requests()), (0, 0));
}

#[test]
fn a_tracker_that_its_publishers_operator_gave_is_not_called_for_the_publishers_record() {
    let sandbox = Sandbox::new();
    let inner = Server::new();
    let hub = sandbox.found("hub", &[]);
    let mut archive = sandbox.join(&hub, "archive", "leaf", &[]);
    let web_seed = inner.put("/a", "frames");
    let arguments = ["--web-seed", &web_seed, "--tracker", &format!("{}/announce", inner.url)];
    create(&sandbox.write("a", "frames"), &sandbox.path("a.torrent"), &arguments);
    let got = archive.json(&["get", &sandbox.path("a.torrent"), "--timeout", "100s"]);
    let film = archive.publish(&[got["path"].as_str().unwrap()]);
    archive.stop();

    let before = inner.requests();
    hub.json(&["get", &film, "--detach"]);
    await_words(&hub, &[&format!("{} is a loopback address", address(&inner))]);
    assert_eq!(inner.requests(), before);
}
