//! `axep torrent` with each standard client, in both directions, by each way of finding a peer.

use axep::torrent::TorrentFile;
use serde_json::Value;

use crate::clients::{self, Client};
use crate::harness::{Output, Sandbox, program, random_bytes, wait};
use crate::namespace::Isolated;
use crate::process::{Process, create, get, seed, tree};
use crate::trackers::Tracker;

/// How the two sides find each other. Neither is told the other's address.
#[derive(Clone, Copy, PartialEq)]
enum Discovery {
    /// At `axep tracker`, with this scheme.
    Ours(&'static str),
    Opentracker(&'static str),
    Dht,
}

/// What the downloading side is given.
#[derive(Clone, Copy)]
enum Given {
    File,
    Magnet,
}

struct Scenario {
    isolated: Isolated,
    sandbox: Sandbox,
    content: String,
    torrent: String,
    discovery: Discovery,
    tracker_port: u16,
}

impl Scenario {
    fn new(discovery: Discovery) -> Self {
        let isolated = Isolated::check();
        let sandbox = Sandbox::new();
        let files = [("film.mkv", 3_000_017), ("notes #1 50%.txt", 900), ("subs/é.srt", 70_000)];
        for (number, (name, size)) in (0..).zip(files) {
            sandbox.write(&format!("seed/low tide/{name}"), random_bytes(number, size));
        }
        let content = sandbox.path("seed/low tide");
        let torrent = sandbox.path("work.torrent");
        Self { isolated, sandbox, content, torrent, discovery, tracker_port: isolated.port() }
    }

    fn announce_url(&self) -> Option<String> {
        let (Discovery::Ours(scheme) | Discovery::Opentracker(scheme)) = self.discovery else {
            return None;
        };
        Some(format!("{scheme}://127.0.0.1:{}/announce", self.tracker_port))
    }

    fn info(&self, key: &str) -> String {
        let info: Value =
            Output::of(program().args(["torrent", "info", &self.torrent, "--json"])).json();
        info[key].as_str().unwrap().to_owned()
    }

    fn source(&self, by: Given) -> String {
        match by {
            Given::File => self.torrent.clone(),
            Given::Magnet => self.info("magnet"),
        }
    }

    fn tracker(&self, our_args: &[&str]) -> Option<Tracker> {
        let port = self.tracker_port;
        let info_hash = self.info("info_hash");
        match self.discovery {
            Discovery::Ours(_) => Some(Tracker::ours(port, our_args)),
            Discovery::Opentracker(_) => {
                Some(Tracker::opentracker(self.isolated, &self.sandbox, port, &info_hash))
            }
            Discovery::Dht => None,
        }
    }

    fn dht(&self) -> (Option<Process>, Option<String>) {
        let nodes = || clients::dht(self.isolated, &self.info("info_hash"));
        (self.discovery == Discovery::Dht).then(nodes).unzip()
    }
}

fn flag<'a>(name: &'a str, value: &'a Option<String>) -> Vec<&'a str> {
    value.iter().flat_map(|value| [name, value]).collect()
}

/// Our torrent, from our seed. Our tracker is in its default mode, for AXMEDIS objects only.
fn upload(client: Client, by: Given, discovery: Discovery) {
    let scenario = Scenario::new(discovery);
    let Scenario { isolated, sandbox, content, torrent, .. } = &scenario;
    let url = scenario.announce_url();
    create(content, torrent, &[flag("--tracker", &url), vec!["--axoid"]].concat());
    let tracker = scenario.tracker(&[]);
    let (_nodes, dht) = scenario.dht();
    if let (Discovery::Ours(_), Some(url)) = (discovery, &url) {
        let publish = async { TorrentFile::read(torrent).await?.publish(url, None).await };
        tokio::runtime::Runtime::new().unwrap().block_on(publish).unwrap();
    }
    let start_seed = || seed(torrent, &sandbox.path("seed"), &flag("--dht", &dht));
    let start_client =
        || client.start(*isolated, &scenario.source(by), &sandbox.path("out"), dht.as_deref());
    let info_hash = scenario.info("info_hash");
    let is_listed = || tracker.iter().all(|tracker| tracker.has_a_peer(&info_hash));
    // Whoever comes second dials.
    let (_seed, mut peer) = if client == Client::Transmission {
        let mut peer = start_client();
        peer.wait("the tracker lists the client", is_listed);
        (start_seed(), peer)
    } else {
        let seed = start_seed();
        wait("the tracker lists our seed", is_listed);
        (seed, start_client())
    };
    peer.await_copy(content);
}

/// The client's torrent, from its seed. libtorrent's is a hybrid with pad files.
fn download(client: Client, by: Given, discovery: Discovery) {
    let scenario = Scenario::new(discovery);
    let Scenario { isolated, sandbox, content, torrent, .. } = &scenario;
    client.create(*isolated, content, torrent, scenario.announce_url().as_deref());
    let tracker = scenario.tracker(&["--open"]);
    let (_nodes, dht) = scenario.dht();
    let mut seed = client.start(*isolated, torrent, &sandbox.path("seed"), dht.as_deref());
    let info_hash = scenario.info("info_hash");
    seed.wait("the tracker lists the client", || {
        tracker.iter().all(|at| at.has_a_peer(&info_hash))
    });
    let args = [flag("--dht", &dht), vec!["--timeout", "100s"]].concat();
    let output =
        Process::start(&mut get(&scenario.source(by), &sandbox.path("out"), &args)).ended();
    assert_eq!(output.code, 0, "{output:?}");
    assert!(tree(sandbox.path("out/low tide")) == tree(content), "the copy differs");
}

/// A module for each way, with a test for each direction.
macro_rules! both_directions {
    ($client:ident: $($way:ident = $by:ident, $discovery:expr;)+) => {$(
        mod $way {
            use crate::clients::Client;
            use crate::transfers::{Given, Discovery::*, download, upload};

            #[test]
            #[ignore = "needs standard clients and a network namespace"]
            fn it_downloads_from_us() {
                upload(Client::$client, Given::$by, $discovery);
            }

            #[test]
            #[ignore = "needs standard clients and a network namespace"]
            fn we_download_from_it() {
                download(Client::$client, Given::$by, $discovery);
            }
        }
    )+};
}

macro_rules! through_trackers {
    ($client:ident) => {
        both_directions! { $client:
            by_file_through_our_tracker_over_http = File, Ours("http");
            by_magnet_through_our_tracker_over_udp = Magnet, Ours("udp");
            by_magnet_through_opentracker_over_http = Magnet, Opentracker("http");
            by_file_through_opentracker_over_udp = File, Opentracker("udp");
        }
    };
}

mod libtorrent {
    through_trackers!(Libtorrent);
    both_directions! { Libtorrent: by_magnet_over_the_dht = Magnet, Dht; }
}

mod aria2 {
    through_trackers!(Aria2);
    both_directions! { Aria2: by_magnet_over_the_dht = Magnet, Dht; }
}

mod transmission {
    through_trackers!(Transmission);
}
