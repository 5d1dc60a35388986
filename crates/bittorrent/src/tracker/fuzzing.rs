//! The fuzz targets of trackers' requests and replies, over HTTP and UDP.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use axep_core::object::InfoHash;

use super::announce::{Announce, AnnounceEvent};
use super::udp::Responder;
use super::udp_wire::{UdpAction, UdpReply};
use super::{OpenTracker, TrackerPolicy, http_wire, udp_wire};
use crate::bencode::Value;

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

const ANNOUNCE: Announce = Announce {
    info_hash: InfoHash(*b"a swarm+of 20 bytes\xff"),
    peer_id: [b'p'; 20],
    key: 7,
    port: 6881,
    uploaded: 1,
    downloaded: 2,
    left: 3,
    event: AnnounceEvent::Started,
};

/// A tracker with one peer in its swarm.
fn tracker() -> OpenTracker {
    let tracker = OpenTracker::new(TrackerPolicy { open: true, interval: Duration::from_secs(60) });
    let other = Announce { peer_id: [b'o'; 20], port: 1, ..ANNOUNCE };
    tracker.announce(CLIENT, &other, None, None, &mut Vec::new()).unwrap();
    tracker
}

/// The announce as it is encoded: trackers read the amounts as signed numbers.
fn signed(announce: Announce) -> Announce {
    let [uploaded, downloaded, left] = [announce.uploaded, announce.downloaded, announce.left]
        .map(|amount| amount.min(i64::MAX as u64));
    Announce { uploaded, downloaded, left, ..announce }
}

/// Queries, and the replies to them.
pub fn queries() -> Vec<Vec<u8>> {
    let compact = http_wire::announce_query(&ANNOUNCE, 9);
    let wordy = compact.replace("%20", "+") + "&compact=0&no_peer_id=0";
    let with_reply = |query: String| [tracker().answer_announce(CLIENT, &query), query.into()];
    [compact, wordy].map(with_reply).concat()
}

/// An announce round-trips, and any query gets a reply that a client can read.
pub fn query(bytes: &[u8]) -> bool {
    let query = String::from_utf8_lossy(bytes);
    let tracker = tracker();
    let parse =
        |query: &str| http_wire::HttpAnnounce::parse(query, |_| false).map(|read| read.announce);
    let read = parse(&query).inspect(|announce| {
        assert_eq!(parse(&http_wire::announce_query(announce, 9)), Ok(signed(*announce)));
    });
    let reply = tracker.answer_announce(CLIENT, &query);
    assert_eq!(http_wire::parse_reply(&reply).unwrap().is_ok(), read.is_ok());
    assert!(matches!(Value::split(&tracker.answer_scrape(CLIENT, &query)), Some((_, []))));
    read.is_ok() | http_wire::parse_reply(bytes).is_some()
}

pub fn datagrams() -> Vec<Vec<u8>> {
    let request =
        |action| udp_wire::UdpRequest { connection: 1, transaction: 2, action }.to_bytes();
    vec![
        udp_wire::UdpRequest::connect(2).to_bytes(),
        request(UdpAction::Announce(ANNOUNCE, Some(9))),
        request(UdpAction::Scrape(&[ANNOUNCE.info_hash.0, [0; 20]])),
    ]
}

/// A request round-trips. It gets a longer reply only with a connection id.
pub fn datagram(bytes: &[u8]) -> bool {
    let mut responder = Responder::new(tracker());
    assert!(responder.reply(0, CLIENT, bytes).is_none_or(|reply| reply.len() <= bytes.len()));
    if let Some(UdpReply::Announced { peers, .. }) = UdpReply::parse(bytes, 2) {
        assert!(bytes.ends_with(peers));
    }
    let Some(mut request) = udp_wire::UdpRequest::parse(bytes) else { return false };
    if let UdpAction::Announce(announce, _) = &mut request.action {
        *announce = signed(*announce);
    }
    assert_eq!(udp_wire::UdpRequest::parse(&request.to_bytes()).as_ref(), Some(&request));

    let given = responder.reply(0, CLIENT, &udp_wire::UdpRequest::connect(0).to_bytes()).unwrap();
    let Some(UdpReply::Connected(id)) = UdpReply::parse(given, 0) else {
        panic!("no id in {given:?}")
    };
    if request.action != UdpAction::Connect {
        request.connection = id;
    }
    let reply = responder.reply(0, CLIENT, &request.to_bytes()).unwrap();
    assert!(UdpReply::parse(reply, request.transaction).is_some());
    true
}
