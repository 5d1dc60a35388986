//! The open tracker and its client.

mod client;
mod server;
mod tables;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axep_core::object::{Axoid, InfoHash};

use super::announce::{Announce, AnnounceEvent};
use super::{ListedTorrent, OpenTracker, TrackerPolicy};

const FILM: InfoHash = InfoHash([b'f'; 20]);
const BOOK: InfoHash = InfoHash([b'b'; 20]);

const INTERVAL: u32 = 60;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn leech(info_hash: InfoHash, port: u16) -> Announce {
    let peer_id = [b'p'; 20];
    let event = AnnounceEvent::None;
    Announce { info_hash, peer_id, key: 7, port, uploaded: 1, downloaded: 2, left: 3, event }
}

fn seed(info_hash: InfoHash, port: u16) -> Announce {
    Announce { left: 0, ..leech(info_hash, port) }
}

fn listing(info_hash: InfoHash) -> ListedTorrent {
    let axoid = Some(Axoid::derived("studio", &info_hash.to_string()));
    ListedTorrent { info_hash, axoid, name: "film.mkv".into(), size: 9 }
}

fn tracker(open: bool, listed: &[InfoHash]) -> OpenTracker {
    let tracker =
        OpenTracker::new(TrackerPolicy { open, interval: Duration::from_secs(INTERVAL.into()) });
    for hash in listed.iter() {
        tracker.list(listing(*hash));
    }
    tracker
}

fn http() -> reqwest::Client {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = rustls::ClientConfig::builder_with_provider(provider);
    let tls = tls.with_safe_default_protocol_versions().unwrap();
    let tls = tls.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
    axep_net::link::direct_http_builder(tls).build().unwrap()
}
