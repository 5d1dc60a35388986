//! Connectivity: TCP in place of QUIC, a proxy, IPv6, names, reverse connections and relays.
//! `tests/interop/firewalls.rs` shows the same with real packet filters and NAT.

use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, wait, with_config};
use crate::http::Server;
use crate::middleboxes::{Middlebox, PASSWORD, port};
use crate::process::Process;

const FILM_BYTES: usize = 600_000;

fn transports(node: &Node) -> Value {
    each(&node.json(&["connections"]), "transport")
}

fn publish_film(sandbox: &Sandbox, node: &Node, seed: u64) -> String {
    let film = sandbox.write(&format!("film-{seed}"), random_bytes(seed, FILM_BYTES));
    node.publish(&[&film, "--set", &format!("title=film{seed}")])
}

#[track_caller]
fn fetch_film(node: &Node, axoid: &str, seed: u64) {
    node.await_hits(&format!("title=film{seed}"), 1);
    assert!(node.fetch(&[axoid]) == random_bytes(seed, FILM_BYTES));
}

/// A member that others cannot dial, since it advertises the port of `wall`.
fn hidden(sandbox: &Sandbox, hubs: [&Node; 2], name: &str, wall: &Middlebox) -> Node {
    sandbox.attach(hubs[0], name, "leaf", &[hubs[1]], &[&format!("advertise={}", wall.address)])
}

/// Starts a download, and waits until it says `why` it has no source.
#[track_caller]
fn await_problem(node: &Node, axoid: &str, why: &str) {
    node.json(&["get", axoid, "--detach"]);
    wait(why, || node.json(&["transfers"]).to_string().contains(why));
}

#[test]
fn a_link_falls_back_to_tcp_where_udp_leads_nowhere() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let tcp_only = Middlebox::forward(hub.address());
    let pinned = format!("hubs={}", tcp_only.address);
    let studio = sandbox.join(&hub, "studio", "leaf", &[&pinned, "links.hubs=1", "webcaches="]);
    wait("the leaf is linked", || transports(&studio) == json!(["tcp"]));
    assert_eq!(transports(&hub), json!(["tcp"]));
    assert!(!tcp_only.seen().is_empty() && studio.run(&["connections"]).out.contains("tcp"));
    fetch_film(&hub, &publish_film(&sandbox, &studio, 1), 1);
    studio.json(&["ping", "hub"]);
    wait("the round trip is known", || studio.json(&["connections"])[0]["round_trip_ms"] != 0.0);
}

#[test]
fn files_come_over_quic_from_a_distant_member_unless_udp_leads_nowhere() {
    let sandbox = Sandbox::new();
    let far = "transfers.quic_from=0s";
    let hub = sandbox.found("hub", &[]);
    let buyer = sandbox.join(&hub, "buyer", "consumer", &[far]);
    let over_quic = |node: &Node, seed| node.log().contains(&format!("{seed} is far"));
    // On a busy machine, QUIC may come too late for a download.
    let mut films = (1..10).map(|seed| {
        fetch_film(&buyer, &publish_film(&sandbox, &hub, seed), seed);
        over_quic(&buyer, "hub")
    });
    assert!(films.any(|over_quic| over_quic));

    let near = sandbox.join(&hub, "near", "consumer", &[]);
    let barred = sandbox.join(&hub, "barred", "consumer", &[far, "links.transport=tcp"]);
    for (seed, node) in [(10, near), (11, barred)] {
        fetch_film(&node, &publish_film(&sandbox, &hub, seed), seed);
        assert!(!over_quic(&node, "hub"));
    }

    let own = Arc::new(OnceLock::new());
    let tcp_only = Middlebox::forward_later(own.clone());
    let studio =
        sandbox.join(&hub, "studio", "leaf", &[&format!("advertise={}", tcp_only.address)]);
    own.set(studio.address()).unwrap();
    fetch_film(&buyer, &publish_film(&sandbox, &studio, 12), 12);
    assert!(!over_quic(&buyer, "studio") && !tcp_only.seen().is_empty());
    assert_eq!(hub.json(&["audit", "--action", "refused"]), json!([]));
}

#[cfg(unix)]
#[test]
fn on_tcp_a_dead_peer_loses_its_link_and_a_quiet_one_keeps_it() {
    let sandbox = Sandbox::new();
    let tcp = ["links.transport=tcp"];
    let hubs = sandbox.chain(&["north", "south"], &tcp);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[1]], &tcp);
    assert_eq!(transports(&hubs[1]), json!(["tcp", "tcp"]));
    studio.signal("STOP");
    wait("the hub has noticed", || hubs[1].status()["leaves"] == 0);
    assert!(!hubs[1].log().contains("the link to north has ended"));
    studio.signal("CONT");
    fetch_film(&hubs[0], &publish_film(&sandbox, &studio, 1), 1);
}

#[test]
fn everything_goes_through_a_proxy_and_its_password_into_no_log() {
    let sandbox = Sandbox::new();
    // Only the proxy knows where the hub really is. Whatever goes around it ends at the wall.
    let wall = Middlebox::wall("127.0.0.1:0");
    let name = format!("localhost:{}", port(&wall.address));
    let hub = sandbox.found("hub", &[&format!("advertise={name}")]);
    let proxy = Middlebox::proxy(hub.address());
    let mut studio = sandbox.home("studio");
    let settings = [&*proxy.setting(), "proxy.bypass="];
    studio.json(&with_config(&["join", &hub.invite("studio", "leaf")], &settings));
    studio.start_as(studio.command(&["run"]).env("AXEP_LOG", "trace"));
    wait("the leaf is linked", || transports(&studio) == json!(["proxy"]));

    studio.json(&["follow", "hub"]);
    fetch_film(&studio, &publish_film(&sandbox, &hub, 1), 1);
    wait("the feed has come", || studio.json(&["news"]) != json!([]));
    fetch_film(&hub, &publish_film(&sandbox, &studio, 2), 2);
    assert!(proxy.seen().contains(&name) && wall.seen().is_empty());

    let server = Server::new();
    let feed = "<rss version='2.0'><channel><title>Shorts</title></channel></rss>";
    studio.json(&["follow", &server.put("/feed", feed)]);
    assert!(proxy.seen().iter().any(|target| server.url.ends_with(target)));

    let doctor = studio.run(&["doctor"]);
    assert!(doctor.code == 0 && doctor.out.contains("through the proxy"), "{doctor:?}");
    let said = studio.log() + &doctor.out + &studio.status().to_string();
    assert!(said.contains("TRACE") && PASSWORD.iter().all(|secret| !said.contains(secret)));
    #[cfg(unix)]
    {
        let file = std::fs::metadata(studio.home.join("config.toml")).unwrap();
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&file) & 0o077, 0);
    }
}

#[test]
fn http_downloads_torrents_trackers_web_seeds_and_webhooks_go_through_the_proxy() {
    let sandbox = Sandbox::new();
    let [files, torrents, tracker, seed, hook] = [(); 5].map(|()| Server::new());
    let proxy = Middlebox::proxy(files.url["http://".len()..].to_owned());
    let hub = sandbox.found("hub", &[&proxy.setting(), "proxy.bypass="]);
    let rule = format!("action = 'notify'\nevents = ['transfer-done']\nwebhook = '{}'", hook.url);
    hub.json(&["rule", "add", &sandbox.write("hook.toml", rule)]);
    assert_eq!(hub.fetch(&[&files.put("/plain.txt", "plain")]), b"plain");

    let film = sandbox.write("film", "film");
    let torrent = sandbox.path("film.torrent");
    hub.json(&[
        "torrent",
        "create",
        &film,
        "-o",
        &torrent,
        "--web-seed",
        &seed.put("/film", "film"),
    ]);
    let torrent = torrents.put("/film.torrent", std::fs::read(torrent).unwrap());
    assert_eq!(hub.fetch(&[&torrent]), b"film");
    // This one never ends. The other may do so before it has called a tracker.
    let magnet = format!("magnet:?xt=urn:btih:{}&tr={}/announce", "ab".repeat(20), tracker.url);
    hub.json(&["get", &magnet, "--detach"]);
    for server in [files, torrents, tracker, seed, hook] {
        wait("the server was called", || server.requests() > 0);
        assert!(proxy.seen().iter().any(|target| server.url.ends_with(target)), "{}", server.url);
    }
}

#[test]
fn a_wrong_login_or_proxy_url_is_named_without_the_password() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let proxy = Middlebox::proxy(hub.address());
    let studio = sandbox.home("studio");
    let invitation = hub.invite("studio", "leaf");
    let wrong = format!("proxy.url=http://ann:hunter2@{}", proxy.address);
    for (setting, code, words) in [
        (&*wrong, 1, "check the proxy"),
        ("proxy.url=socks5://ann:hunter2@proxy:1", 2, "write http://USER:PASSWORD@HOST:PORT"),
        ("proxy.url=ann:hunter2", 2, "write http://"),
        ("http://ann:hunter2@proxy:1", 2, "KEY=VALUE"),
    ] {
        let output = studio.run(&with_config(&["join", &invitation], &[setting, "proxy.bypass="]));
        output.failed(code, &[words]);
        assert!(!output.err.contains("hunter2"), "{output:?}");
    }
    assert_eq!(proxy.seen(), ["refused"]);

    studio.json(&with_config(&["join", &invitation], &[&wrong]));
    let pinned = format!("hubs={}", hub.address());
    let doctor = studio.run(&["doctor", "-c", "proxy.bypass=", "-c", &pinned]);
    assert!(doctor.code == 1 && doctor.out.contains("rejects the credentials"), "{doctor:?}");
    assert!(!doctor.out.contains("hunter2"));
}

#[test]
fn members_meet_by_a_host_name() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["advertise=localhost"]);
    let studio =
        sandbox.join(&hub, "studio", "leaf", &["advertise=localhost", "links.transport=tcp"]);
    fetch_film(&hub, &publish_film(&sandbox, &studio, 1), 1);
    assert!(studio.json(&["connections"])[0]["address"].to_string().contains("localhost:"));
}

#[test]
fn a_leaf_that_cannot_be_dialled_connects_back_to_a_member_of_another_hub_and_to_its_own() {
    let sandbox = Sandbox::new();
    let wall = Middlebox::wall("127.0.0.1:0");
    let hubs = sandbox.chain(&["north", "south"], &["relay.streams=0"]);
    let studio = hidden(&sandbox, [&hubs[0], &hubs[1]], "studio", &wall);
    let viewer = sandbox.attach(&hubs[0], "viewer", "consumer", &[&hubs[0]], &[]);
    fetch_film(&viewer, &publish_film(&sandbox, &studio, 1), 1);
    fetch_film(&hubs[1], &publish_film(&sandbox, &studio, 2), 2);
    assert!(!wall.seen().is_empty());
    for node in [&viewer, &hubs[1]] {
        assert!(node.log().contains("studio has connected back"), "{}", node.name);
    }
}

#[test]
fn a_hub_relays_between_two_members_that_cannot_be_dialled() {
    let sandbox = Sandbox::new();
    let wall = Middlebox::wall("127.0.0.1:0");
    let hubs = sandbox.chain(&["north", "south"], &[]);
    let studio = hidden(&sandbox, [&hubs[0], &hubs[1]], "studio", &wall);
    let viewer = hidden(&sandbox, [&hubs[0], &hubs[0]], "viewer", &wall);
    fetch_film(&viewer, &publish_film(&sandbox, &studio, 1), 1);
    assert!(hubs[1].counter("relayed") > FILM_BYTES as u64);
    assert_eq!((hubs[0].counter("relayed"), hubs[1].counter("payload_downloaded")), (0, 0));
}

#[test]
fn a_relay_ends_with_its_budget_and_the_download_goes_on_when_there_is_more() {
    let sandbox = Sandbox::new();
    let wall = Middlebox::wall("127.0.0.1:0");
    let mut hub = sandbox.found("hub", &["relay.per_day=200KiB"]);
    let [studio, viewer] =
        ["studio", "viewer"].map(|name| hidden(&sandbox, [&hub; 2], name, &wall));
    let film = publish_film(&sandbox, &studio, 1);
    let get = Process::start(&mut viewer.command(&["get", &film]));
    wait("the cause is told", || get.errors().contains("all that `relay.per_day` allows"));
    assert!(!get.errors().contains("Still downloading"), "{}", get.errors());
    assert!((200 << 10..=216 << 10).contains(&hub.counter("relayed")));
    hub.stop();
    hub.start_with(&["-c", "relay.per_day=none"]);
    fetch_film(&viewer, &film, 1);
}

/// Only Linux has a second loopback address without being told.
#[cfg(target_os = "linux")]
#[test]
fn a_client_cannot_aim_a_node_at_another_host_or_port() {
    let sandbox = Sandbox::new();
    let wall = Middlebox::wall("127.0.0.1:0");
    let hub = sandbox.found("hub", &["relay.streams=0"]);
    let studio = hidden(&sandbox, [&hub; 2], "studio", &wall);
    let own_host = Middlebox::wall("127.0.0.1:0");
    let other_host = Middlebox::wall(&format!("127.0.0.2:{}", port(&own_host.address)));
    let viewer = hidden(&sandbox, [&hub; 2], "viewer", &other_host);
    await_problem(&viewer, &publish_film(&sandbox, &studio, 1), "it relays nothing");
    // The hub has looked for the caller where the call came from, and has sent nobody there.
    assert!(!own_host.seen().is_empty() && other_host.seen().is_empty());
}

/// The states of one check of the doctor, and all that it says of it.
fn doctor_check(report: &Value, check: &str) -> (Vec<String>, String) {
    let all = report["checks"].as_array().unwrap().iter().filter(|found| found["check"] == check);
    let all: Value = all.cloned().collect();
    (serde_json::from_value(each(&all, "state")).unwrap(), all.to_string())
}

#[test]
fn the_doctor_finds_a_healthy_leaf_healthy_whether_it_runs_or_not() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    wait("the leaf is linked", || studio.hubs() == ["hub"]);
    for node in ["ok", "warning"] {
        let report = studio.json(&["doctor"]);
        assert_eq!(report["healthy"], true);
        assert_eq!(doctor_check(&report, "node").0, [node]);
        for check in ["certificate", "clock", "ports", "webcache", "hubs"] {
            let (states, said) = doctor_check(&report, check);
            assert!(!states.is_empty() && states.iter().all(|state| state == "ok"), "{said}");
        }
        assert!(doctor_check(&report, "ports").1.contains("hub can dial this node"));
        assert!(doctor_check(&report, "disk").1.contains("are free"));
        if node == "ok" {
            studio.stop();
        }
    }
    assert_eq!(hub.json(&["doctor"])["healthy"], true);
}

#[test]
fn the_doctor_says_what_to_fix() {
    let sandbox = Sandbox::new();
    let wall = Middlebox::wall("127.0.0.1:0");
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = hidden(&sandbox, [&hub; 2], "studio", &wall);
    let cache = format!("webcaches=https://{}/gwc", hub.address());
    let (states, said) = doctor_check(&studio.json(&["doctor"]), "ports");
    assert!(states == ["warning"] && said.contains("open or forward"), "{said}");

    studio.stop();
    hub.stop();
    let ailing = |settings: &[&str]| {
        let output = studio.run(&with_config(&["doctor", "--json"], settings));
        assert!(output.code == 1 && output.json()["healthy"] == false, "{output:?}");
        output.json()
    };
    let report = ailing(&[&cache, &format!("listen={}", wall.address)]);
    for (check, remedy) in
        [("ports", "stop the program"), ("webcache", "`webcaches`"), ("hubs", "check that it runs")]
    {
        let (states, said) = doctor_check(&report, check);
        assert!(states[0] == "problem" && said.contains(remedy), "{said}");
    }

    sandbox.write("studio/key.pem", "not a key");
    sandbox.write("studio/config.toml", "leese = 1");
    let report = ailing(&[]);
    assert!(doctor_check(&report, "certificate").1.contains("key.pem"));
    assert!(doctor_check(&report, "config").1.contains("did you mean lease?"));
    assert_eq!(doctor_check(&report, "hubs").0, ["unknown"]);
    sandbox.home("nobody").run(&["doctor"]).failed(1, &["there is no node"]);
}
