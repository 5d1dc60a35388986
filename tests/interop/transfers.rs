//! `axep torrent` with each stock client, in both directions, by each way of finding a peer.

use axep::torrent::TorrentFile;
use serde_json::Value;

use crate::harness::{Ran, Site, noise, program, wait};
use crate::namespace::Isolated;
use crate::running::{Running, create, get, seed, tree};
use crate::stock::{self, Client};
use crate::trackers::Tracker;

/// How the two sides find each other. Neither is told the other's address.
#[derive(Clone, Copy, PartialEq)]
enum Meeting {
    /// At `axep tracker`, with this scheme.
    Ours(&'static str),
    Opentracker(&'static str),
    Dht,
}

/// What the downloading side is given.
#[derive(Clone, Copy)]
enum By {
    File,
    Magnet,
}

struct Scene {
    isolated: Isolated,
    site: Site,
    content: String,
    torrent: String,
    meeting: Meeting,
    tracker_port: u16,
}

impl Scene {
    fn new(meeting: Meeting) -> Self {
        let (isolated, site) = (Isolated::check(), Site::new());
        let files = [("film.mkv", 3_000_017), ("notes #1 50%.txt", 900), ("subs/é.srt", 70_000)];
        for (number, (name, size)) in (0..).zip(files) {
            site.write(&format!("seed/low tide/{name}"), noise(number, size));
        }
        let (content, torrent) = (site.path("seed/low tide"), site.path("work.torrent"));
        Self { isolated, site, content, torrent, meeting, tracker_port: isolated.port() }
    }

    fn announce_url(&self) -> Option<String> {
        let (Meeting::Ours(scheme) | Meeting::Opentracker(scheme)) = self.meeting else {
            return None;
        };
        Some(format!("{scheme}://127.0.0.1:{}/announce", self.tracker_port))
    }

    fn info(&self, key: &str) -> String {
        let info: Value =
            Ran::of(program().args(["torrent", "info", &self.torrent, "--json"])).json();
        info[key].as_str().unwrap().to_owned()
    }

    fn source(&self, by: By) -> String {
        match by {
            By::File => self.torrent.clone(),
            By::Magnet => self.info("magnet"),
        }
    }

    fn tracker(&self, our_args: &[&str]) -> Option<Tracker> {
        let (port, info_hash) = (self.tracker_port, self.info("info_hash"));
        match self.meeting {
            Meeting::Ours(_) => Some(Tracker::ours(port, our_args)),
            Meeting::Opentracker(_) => {
                Some(Tracker::opentracker(self.isolated, &self.site, port, &info_hash))
            }
            Meeting::Dht => None,
        }
    }

    fn dht(&self) -> (Option<Running>, Option<String>) {
        let nodes = || stock::dht(self.isolated, &self.info("info_hash"));
        (self.meeting == Meeting::Dht).then(nodes).unzip()
    }
}

fn flag<'a>(name: &'a str, value: &'a Option<String>) -> Vec<&'a str> {
    value.iter().flat_map(|value| [name, value]).collect()
}

/// Our torrent, from our seed. Our tracker is in its default mode, for AXMEDIS objects only.
fn upload(client: Client, by: By, meeting: Meeting) {
    let scene = Scene::new(meeting);
    let Scene { isolated, site, content, torrent, .. } = &scene;
    let url = scene.announce_url();
    create(content, torrent, &[flag("--tracker", &url), vec!["--axoid"]].concat());
    let (tracker, (_nodes, dht)) = (scene.tracker(&[]), scene.dht());
    if let (Meeting::Ours(_), Some(url)) = (meeting, &url) {
        let publish = async { TorrentFile::read(torrent).await?.publish(url, None).await };
        tokio::runtime::Runtime::new().unwrap().block_on(publish).unwrap();
    }
    let start_seed = || seed(torrent, &site.path("seed"), &flag("--dht", &dht));
    let start_client =
        || client.start(*isolated, &scene.source(by), &site.path("out"), dht.as_deref());
    let info_hash = scene.info("info_hash");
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
fn download(client: Client, by: By, meeting: Meeting) {
    let scene = Scene::new(meeting);
    let Scene { isolated, site, content, torrent, .. } = &scene;
    client.create(*isolated, content, torrent, scene.announce_url().as_deref());
    let (tracker, (_nodes, dht)) = (scene.tracker(&["--open"]), scene.dht());
    let mut seed = client.start(*isolated, torrent, &site.path("seed"), dht.as_deref());
    let info_hash = scene.info("info_hash");
    seed.wait("the tracker lists the client", || {
        tracker.iter().all(|at| at.has_a_peer(&info_hash))
    });
    let args = [flag("--dht", &dht), vec!["--timeout", "100s"]].concat();
    let ran = Running::start(&mut get(&scene.source(by), &site.path("out"), &args)).ended();
    assert_eq!(ran.code, 0, "{ran:?}");
    assert!(tree(site.path("out/low tide")) == tree(content), "the copy differs");
}

/// A module for each way, with a test for each direction.
macro_rules! both_directions {
    ($client:ident: $($way:ident = $by:ident, $meeting:expr;)+) => {$(
        mod $way {
            use crate::stock::Client;
            use crate::transfers::{By, Meeting::*, download, upload};

            #[test]
            #[ignore = "needs stock clients and a network namespace"]
            fn it_downloads_from_us() {
                upload(Client::$client, By::$by, $meeting);
            }

            #[test]
            #[ignore = "needs stock clients and a network namespace"]
            fn we_download_from_it() {
                download(Client::$client, By::$by, $meeting);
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
