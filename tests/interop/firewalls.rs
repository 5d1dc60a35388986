//! Members on hosts of their own, with packet filters and NAT between them.

use std::process::Command;

use serde_json::json;

use crate::harness::{Node, Sandbox, each, random_bytes, wait};
use crate::internet::{Host, Internet};
use crate::process::Process;

const FILM_BYTES: usize = 3 << 20;

/// Runs a node on `host` with the default ports, once `first` has made its home.
fn node(sandbox: &Sandbox, host: &Host, name: &str, first: &[&str], config: &[&str]) -> Node {
    let mut node = sandbox.home(name);
    node.wrapper = host.enter();
    let settings = config.iter().flat_map(|setting| ["-c", setting]);
    node.json(&first.iter().copied().chain(settings).collect::<Vec<_>>());
    node.start();
    node
}

fn hub(sandbox: &Sandbox, host: &Host, address: &str, config: &[&str]) -> Node {
    node(sandbox, host, "hub", &["init", "hub", "--host", address], config)
}

fn leaf(sandbox: &Sandbox, host: &Host, hub: &Node, name: &str, config: &[&str]) -> Node {
    let leaf = node(sandbox, host, name, &["join", &hub.invite(name, "leaf")], config);
    wait("the leaf is linked", || leaf.hubs() == ["hub"]);
    leaf
}

fn is_linked_by(node: &Node, transport: &str) -> bool {
    each(&node.json(&["connections"]), "transport") == json!([transport])
}

/// `from` publishes a film, and `to` finds it, fetches it and reads of it in a feed.
#[track_caller]
fn deliver(sandbox: &Sandbox, from: &Node, to: &Node, seed: u64) {
    let title = format!("title=film{seed}");
    let bytes = random_bytes(seed, FILM_BYTES);
    to.json(&["follow", "--query", &title]);
    let film = from.publish(&[&sandbox.write(&format!("film{seed}"), &bytes), "--set", &title]);
    to.await_hits(&title, 1);
    assert!(to.fetch(&[&film]) == bytes);
    wait("the feed has told of it", || to.json(&["news"]).to_string().contains(&film));
}

#[track_caller]
fn assert_doctor_says(node: &Node, words: &str) {
    let output = node.run(&["doctor"]);
    assert!(output.code == 0 && output.out.contains(words), "{output:?}");
}

#[test]
#[ignore = "needs root and nftables"]
fn with_udp_blocked_everything_works_over_tcp() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let hosts = [1, 2, 3].map(|number| internet.host(number));
    hosts[0].block("meta l4proto udp");
    let hub = hub(&sandbox, &hosts[0], "192.0.2.1", &[]);
    let studio = leaf(&sandbox, &hosts[1], &hub, "studio", &[]);
    let viewer = leaf(&sandbox, &hosts[2], &hub, "viewer", &[]);
    deliver(&sandbox, &studio, &viewer, 1);
    assert!(is_linked_by(&studio, "tcp") && hosts[0].has_blocked());
    assert_doctor_says(&studio, "over TCP, but not over UDP");
}

#[test]
#[ignore = "needs root and nftables"]
fn a_link_moves_to_tcp_when_udp_is_cut_and_ends_when_everything_is() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let hosts = [1, 2].map(|number| internet.host(number));
    let hub = hub(&sandbox, &hosts[0], "192.0.2.1", &[]);
    let studio = leaf(&sandbox, &hosts[1], &hub, "studio", &[]);
    hosts[1].block("meta l4proto udp");
    wait("the link is on TCP", || is_linked_by(&studio, "tcp"));
    deliver(&sandbox, &hub, &studio, 1);

    hosts[1].block("meta l4proto tcp");
    hosts[0].block("meta l4proto tcp");
    wait("both have noticed", || studio.hubs().is_empty() && hub.status()["leaves"] == 0);
    assert!(hosts.iter().all(Host::has_blocked));
    hosts.iter().for_each(|host| drop(host.sh("nft flush ruleset")));
    wait("the link is back", || studio.hubs() == ["hub"]);
}

#[test]
#[ignore = "needs root and nftables"]
fn a_leaf_that_reaches_only_its_proxy_joins_fetches_and_serves() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let hosts = [1, 2, 3, 4].map(|number| internet.host(number));
    hosts[1].block("ip saddr != 192.0.2.4");
    let enter = hosts[3].enter();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/connect_proxy.py");
    let arguments = ["python3", script, "192.0.2.4", "3128", "ann:s3cret"];
    let proxy = Process::start(Command::new(&enter[0]).args(&enter[1..]).args(arguments));
    assert_eq!(proxy.line(), "ready");

    let hub = hub(&sandbox, &hosts[0], "192.0.2.1", &[]);
    let setting = "proxy.url=http://ann:s3cret@192.0.2.4:3128";
    let studio = leaf(&sandbox, &hosts[1], &hub, "studio", &[setting]);
    let viewer = leaf(&sandbox, &hosts[2], &hub, "viewer", &[]);
    assert!(is_linked_by(&studio, "proxy") && proxy.line() == "192.0.2.1:4444");
    deliver(&sandbox, &viewer, &studio, 1);
    deliver(&sandbox, &studio, &viewer, 2);
    assert!(!studio.log().contains("s3cret"));
    let direct = studio.run(&["doctor", "-c", "proxy.url=none"]);
    assert!(direct.code == 1 && direct.out.contains("set `proxy.url`"), "{direct:?}");
    assert!(hosts[1].has_blocked());
}

#[test]
#[ignore = "needs root and nftables"]
fn a_leaf_behind_nat_serves_by_reverse_connection() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let hosts = [1, 2].map(|n| internet.host(n));
    let (inside, router) = internet.behind_nat(3);
    let hub = hub(&sandbox, &hosts[0], "192.0.2.1", &["relay.streams=0"]);
    let studio = leaf(&sandbox, &inside, &hub, "studio", &[]);
    let viewer = leaf(&sandbox, &hosts[1], &hub, "viewer", &[]);
    deliver(&sandbox, &studio, &viewer, 1);
    deliver(&sandbox, &studio, &hub, 2);
    assert!(router.has_blocked() && viewer.log().contains("studio has connected back"));
    assert_doctor_says(&studio, "open or forward TCP and UDP port 4444");
    assert_doctor_says(&viewer, "hub can dial this node at 192.0.2.2:4444");
}

#[test]
#[ignore = "needs root and nftables"]
fn a_hub_relays_between_two_leaves_behind_nat() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let host = internet.host(1);
    let homes = [2, 3].map(|number| internet.behind_nat(number));
    let hub = hub(&sandbox, &host, "192.0.2.1", &[]);
    let studio = leaf(&sandbox, &homes[0].0, &hub, "studio", &[]);
    let viewer = leaf(&sandbox, &homes[1].0, &hub, "viewer", &[]);
    deliver(&sandbox, &studio, &viewer, 1);
    assert!(homes.iter().all(|(_, router)| router.has_blocked()));
    assert!(hub.counter("relayed") > FILM_BYTES as u64 && hub.counter("payload_downloaded") == 0);
}

#[test]
#[ignore = "needs root and nftables"]
fn a_network_with_only_ipv6_works_over_quic_over_tcp_and_by_reverse_connection() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let hosts = [1, 2, 3].map(|number| internet.host6(number));
    hosts[1].block("tcp dport 4444");
    hosts[2].block("meta l4proto udp");
    let hub = hub(&sandbox, &hosts[0], "2001:db8::1", &["relay.streams=0"]);
    let studio = leaf(&sandbox, &hosts[1], &hub, "studio", &[]);
    let viewer = leaf(&sandbox, &hosts[2], &hub, "viewer", &[]);
    deliver(&sandbox, &studio, &viewer, 1);
    deliver(&sandbox, &viewer, &studio, 2);
    assert!(is_linked_by(&viewer, "tcp") && hosts[1..].iter().all(Host::has_blocked));
    assert_doctor_says(&studio, "hub answers at [2001:db8::1]:4444 over QUIC and TCP");
}
