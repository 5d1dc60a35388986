//! What the tracker answers, byte for byte. Clients' addresses are made up: no socket is opened.

use axum::body::{Body, to_bytes};
use axum::extract::ConnectInfo;
use axum::http::{Request as HttpRequest, Response};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use proptest::prelude::*;

use super::*;
use crate::tracker::http::CATALOGUE_PAGE;
use crate::tracker::http_wire::{announce_query, parse_reply};
use crate::tracker::open::CatalogueEntry;
use crate::tracker::udp::{ID_PERIOD, Responder};
use crate::tracker::udp_wire::{UdpAction, UdpReply, UdpRequest};

const NOT_TRACKED: &str = "d14:failure reason40:this tracker does not track that torrente";

async fn call(tracker: &OpenTracker, from: &str, path: &str) -> Response<Body> {
    let request = HttpRequest::get(path).extension(ConnectInfo(SocketAddr::new(ip(from), 9)));
    let service = TowerToHyperService::new(tracker.router());
    service.call(request.body(Body::empty()).unwrap()).await.unwrap()
}

/// The body of the response, with bytes that are not ASCII escaped.
async fn get(tracker: &OpenTracker, from: &str, path: &str) -> String {
    let body = to_bytes(call(tracker, from, path).await.into_body(), usize::MAX).await.unwrap();
    body.escape_ascii().to_string().replace("\\\"", "\"")
}

async fn announce(tracker: &OpenTracker, from: &str, said: Announce, more: &str) -> String {
    get(tracker, from, &format!("/announce?{}{more}", announce_query(&said, 50))).await
}

fn scrape(hashes: &[InfoHash]) -> String {
    let pair = |hash: &InfoHash| format!("info_hash={}&", hash.0.escape_ascii());
    format!("/scrape?{}", hashes.iter().map(pair).collect::<String>())
}

fn connect(responder: &mut Responder, now: u32, from: &str) -> u64 {
    let reply = responder.reply(now, ip(from), &UdpRequest::connect(1).to_bytes()).unwrap();
    let Some(UdpReply::Connected(id)) = UdpReply::parse(reply, 1) else { panic!("{reply:?}") };
    id
}

fn datagram(responder: &mut Responder, from: &str, action: UdpAction<'_>) -> Vec<u8> {
    let request = UdpRequest { connection: connect(responder, 0, from), transaction: 5, action };
    responder.reply(0, ip(from), &request.to_bytes()).unwrap().to_vec()
}

fn numbers<const N: usize>(numbers: [u32; N]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

#[tokio::test]
async fn http_replies_are_compact_or_dictionaries_and_give_the_address_seen() {
    let tracker = &tracker(false, &[FILM]);
    announce(tracker, "::ffff:65.66.67.68", seed(FILM, 0x4546), "&ip=192.0.2.1").await;
    announce(tracker, "6162:6364:6566:6768:696a:6b6c:6d6e:6f70", seed(FILM, 0x7172), "").await;
    let head = "d8:completei2e10:incompletei1e8:intervali60e5:peers";
    let action = async |more| announce(tracker, "10.0.0.1", leech(FILM, 1), more).await;
    assert_eq!(action("").await, format!("{head}6:ABCDEF6:peers618:abcdefghijklmnopqre"));
    assert_eq!(action("&numwant=0").await, format!("{head}0:e"));

    let full = action("&compact=0").await;
    assert!(full.contains("d2:ip11:65.66.67.687:peer id20:pppppppppppppppppppp4:porti17734ee"));
    let bare = action("&compact=0&no_peer_id=1").await;
    assert!(bare.contains("d2:ip11:65.66.67.684:porti17734ee"));
    assert_eq!(parse_reply(full.as_bytes()).unwrap().unwrap().peers.len(), 2);
}

#[tokio::test]
async fn the_tracker_reads_0x20_and_0x2b_however_a_client_writes_them() {
    let hash = |start: &str| InfoHash(*format!("{start:x<20}").as_bytes().first_chunk().unwrap());
    for (meant, written) in [
        ("a b", "a%20b"),
        ("a b", "a+b"),
        ("a+b", "a%2Bb"),
        ("a+b", "a%2bb"),
        ("a+b", "a+b"),
        (" +b", "+%2Bb"),
        (" +b", "%20+b"),
    ] {
        let tracker = tracker(false, &[hash(meant)]);
        let rest = "x".repeat(17);
        let query = format!("info_hash={written}{rest}&peer_id={written}{rest}&port=1&left=0");
        get(&tracker, "10.0.0.1", &format!("/announce?{query}")).await;
        assert_eq!(tracker.catalogue()[0].seeds, 1, "{written}");
        let scraped = get(&tracker, "10.0.0.1", &format!("/scrape?{query}")).await;
        assert!(scraped.contains(&format!("20:{meant}{rest}d8:completei1e")), "{written}");
    }
}

#[tokio::test]
async fn nothing_tells_an_unknown_torrent_from_one_that_was_listed_or_is_banned() {
    let [unknown, banned] = [InfoHash([b'u'; 20]), InfoHash([b'x'; 20])];
    let tracker = &tracker(false, &[FILM, BOOK, banned]);
    announce(tracker, "10.0.0.2", seed(BOOK, 2), "").await;
    tracker.unlist(&BOOK);
    tracker.set_bans(vec![banned.to_string().parse().unwrap()]);
    let responder = &mut Responder::new(tracker.clone());
    for hash in [unknown, BOOK, banned] {
        for event in [AnnounceEvent::Started, AnnounceEvent::Stopped] {
            let said = Announce { event, ..leech(hash, 1) };
            assert_eq!(announce(tracker, "10.0.0.1", said, "").await, NOT_TRACKED);
            let reply = datagram(responder, "10.0.0.1", UdpAction::Announce(said, None));
            assert_eq!(reply, b"\0\0\0\x03\0\0\0\x05this tracker does not track that torrent");
        }
        assert_eq!(get(tracker, "10.0.0.1", &scrape(&[hash])).await, "d5:filesdee");
        let reply = datagram(responder, "10.0.0.1", UdpAction::Scrape(&[hash.0]));
        assert_eq!(reply, numbers([2, 5, 0, 0, 0]));
    }
    assert_eq!(tracker.catalogue().len(), 1);
}

#[tokio::test]
async fn a_scrape_counts_the_swarms_that_it_names_and_no_others() {
    let tracker = &tracker(true, &[FILM]);
    tracker.restore_downloads(FILM, 6);
    announce(
        tracker,
        "10.0.0.1",
        Announce { event: AnnounceEvent::Completed, ..seed(FILM, 1) },
        "",
    )
    .await;
    announce(tracker, "10.0.0.1", leech(BOOK, 1), "").await;
    assert_eq!(
        get(tracker, "10.0.0.1", &scrape(&[FILM, BOOK, FILM])).await,
        "d5:filesd20:bbbbbbbbbbbbbbbbbbbbd8:completei0e10:downloadedi0e10:incompletei1ee\
         20:ffffffffffffffffffffd8:completei1e10:downloadedi7e10:incompletei0eeee"
    );
    assert!(get(tracker, "10.0.0.1", "/scrape").await.starts_with("d14:failure reason"));
    let responder = &mut Responder::new(tracker.clone());
    let reply = datagram(responder, "10.0.0.1", UdpAction::Scrape(&[FILM.0, BOOK.0]));
    assert_eq!(reply, numbers([2, 5, 1, 7, 0, 0, 0, 1]));
}

#[tokio::test]
async fn a_banned_address_is_refused_and_leaves_its_swarms() {
    let tracker = &tracker(false, &[FILM]);
    announce(tracker, "10.0.0.1", seed(FILM, 1), "").await;
    assert_eq!(tracker.catalogue()[0].seeds, 1);
    tracker.set_bans(vec!["10.0.0.0/24".parse().unwrap()]);
    assert!(announce(tracker, "::ffff:10.0.0.1", seed(FILM, 1), "").await.contains("banned"));
    for path in [&*scrape(&[FILM]), "/catalogue"] {
        assert!(get(tracker, "10.0.0.1", path).await.contains("banned"));
    }
    let responder = &mut Responder::new(tracker.clone());
    for action in [UdpAction::Announce(seed(FILM, 1), None), UdpAction::Scrape(&[FILM.0])] {
        assert!(datagram(responder, "10.0.0.1", action).ends_with(b"banned your address"));
    }
    assert_eq!(tracker.catalogue()[0].seeds, 0);
}

#[tokio::test]
async fn the_catalogue_maps_axoids_to_info_hashes_a_page_at_a_time() {
    let hashes: Vec<_> = (0..=CATALOGUE_PAGE).map(|n| InfoHash::of(&n.to_be_bytes())).collect();
    let tracker = &tracker(true, &hashes);
    announce(tracker, "10.0.0.1", seed(hashes[3], 1), "").await;
    announce(tracker, "10.0.0.1", seed(FILM, 1), "").await;
    let page = async |query: &str| {
        let json = get(tracker, "10.0.0.1", &format!("/catalogue{query}")).await;
        serde_json::from_str::<Vec<CatalogueEntry>>(&json).unwrap()
    };
    let one = CatalogueEntry { listing: listing(hashes[3]), seeds: 1, leeches: 0, downloads: 0 };
    assert_eq!(page(&format!("?axoid={}", one.listing.axoid.unwrap())).await, [one]);
    assert_eq!(call(tracker, "10.0.0.1", "/catalogue?axoid=x").await.status(), 400);

    let first = call(tracker, "10.0.0.1", "/catalogue").await;
    let next = first.headers()["link"].to_str().unwrap().split(['<', '>']).nth(1).unwrap();
    let both = [page("").await, page(next).await].concat();
    assert!(both.len() == hashes.len() && both == tracker.catalogue());
}

#[test]
fn udp_messages_have_the_layout_of_bep_15() {
    assert_eq!(UdpRequest::connect(5).to_bytes(), numbers([0x417, 0x2710_1980, 0, 5]));
    let action = UdpAction::Announce(
        Announce { event: AnnounceEvent::Started, ..leech(FILM, 0x0102) },
        None,
    );
    let request = UdpRequest { connection: 9, transaction: 5, action };
    let head = numbers([0, 9, 1, 5]);
    let tail = numbers([0, 2, 0, 3, 0, 1, 2, 0, 7, u32::MAX]);
    let bytes = [&head[..], &FILM.0, &[b'p'; 20], &tail, &[1, 2]].concat();
    assert_eq!(request.to_bytes(), bytes);
    assert_eq!(UdpRequest::parse(&[&bytes[..], b"\x02\x09/announce"].concat()), Some(request));

    let responder = &mut Responder::new(tracker(true, &[]));
    for from in ["::ffff:1.2.3.4", "2001:db8::1"] {
        datagram(responder, from, UdpAction::Announce(seed(FILM, 0x0506), None));
    }
    let mut action = |from| datagram(responder, from, UdpAction::Announce(leech(FILM, 0), None));
    let v4 = [numbers([1, 5, INTERVAL, 1, 2, 0x0102_0304]), vec![5, 6]];
    assert_eq!(action("::ffff:10.0.0.1"), v4.concat());
    let v6 = [numbers([1, 5, INTERVAL, 2, 2, 0x2001_0db8, 0, 0, 1]), vec![5, 6]];
    assert_eq!(action("2001:db8::2"), v6.concat());
}

#[test]
fn a_udp_reply_fits_the_smallest_ipv6_packet() {
    let responder = &mut Responder::new(tracker(true, &[]));
    for from in ["10.0.0.1", "2001:db8::1"] {
        let sizes = (1..=250).map(|port| {
            datagram(responder, from, UdpAction::Announce(leech(FILM, port), Some(1 << 30))).len()
        });
        assert!((1200..=1232).contains(&sizes.max().unwrap()));
    }
    assert!(datagram(responder, "10.0.0.1", UdpAction::Scrape(&[FILM.0; 100])).len() <= 1232);
}

#[test]
fn a_connection_id_holds_for_one_address_one_tracker_and_a_few_minutes() {
    let tracker = tracker(true, &[FILM]);
    let responder = &mut Responder::new(tracker.clone());
    let other = &mut Responder::new(tracker);
    let made = ID_PERIOD - 1;
    let id = connect(responder, made, "10.0.0.1");
    let foreign = connect(other, made, "10.0.0.1");
    let mut answered = |now, from, connection| {
        let request = UdpRequest {
            connection,
            transaction: 1,
            action: UdpAction::Announce(seed(FILM, 1), None),
        };
        responder.reply(now, ip(from), &request.to_bytes()).is_some()
    };
    assert!(answered(made + 120, "10.0.0.1", id));
    assert!(!answered(made + 2 * ID_PERIOD, "10.0.0.1", id));
    assert!(!answered(made, "10.0.0.2", id));
    assert!(!answered(made, "10.0.0.1", foreign));
}

proptest! {
    #[test]
    fn an_unproven_address_never_gets_more_bytes_than_it_sent(
        magic: bool,
        action in 0..4u32,
        rest in proptest::collection::vec(any::<u8>(), 0..120),
    ) {
        let sent = [numbers([0x417, 0x2710_1980 + u32::from(!magic), action]), rest].concat();
        let responder = &mut Responder::new(tracker(true, &[]));
        if let Some(reply) = responder.reply(0, ip("10.0.0.1"), &sent).map(<[u8]>::to_vec) {
            prop_assert!(reply.len() <= sent.len());
            // Or two trackers could be set to answer each other forever.
            prop_assert!(responder.reply(0, ip("10.0.0.1"), &reply).is_none());
        }
    }

    #[test]
    fn a_broken_query_is_refused_with_a_reason(
        query in "((info_hash|peer_id|left|numwant|x)=[%+a-f0-9é-]{0,45}&?){0,6}",
    ) {
        let reply = tracker(true, &[]).answer_announce(ip("10.0.0.1"), &query);
        prop_assert!(parse_reply(&reply).unwrap().is_err());
    }
}
