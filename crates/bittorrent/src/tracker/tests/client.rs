//! The client on loopback, against our tracker and against ones that misbehave.

use axep_core::tasks::Tasks;
use axum::Router;
use axum::http::{StatusCode, Uri};
use tokio::net::{TcpListener, UdpSocket};

use super::*;
use crate::tracker::client::{AnnounceError, AnnounceResponse, announce, upload};
use crate::tracker::service::{ServiceOptions, TrackerService};
use crate::tracker::udp::Responder;

async fn service(listen: &str, open: bool) -> TrackerService {
    let policy = TrackerPolicy { open, interval: Duration::from_secs(INTERVAL.into()) };
    let options =
        ServiceOptions { listen: at(listen), policy, dir: None, bans: vec![], token_file: None };
    TrackerService::start(options).await.unwrap()
}

/// What the client makes of a response, and the query that it sent.
async fn answered(
    status: u16,
    body: &[u8],
    said: Announce,
) -> (Result<AnnounceResponse, AnnounceError>, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/announce?passkey=k", listener.local_addr().unwrap());
    let (asked, mut queries) = tokio::sync::mpsc::channel(1);
    let response = (StatusCode::from_u16(status).unwrap(), body.to_vec());
    let routes = Router::new().fallback(async move |uri: Uri| {
        asked.send(uri.query().unwrap().to_owned()).await.unwrap();
        response
    });
    let tasks = Tasks::default();
    tasks.spawn(async { axum::serve(listener, routes).await.unwrap() });
    let outcome = announce(&http(), &url, &said).await;
    tasks.stop().await;
    (outcome, queries.try_recv().unwrap())
}

#[tokio::test]
async fn peers_meet_across_http_and_udp_on_both_families() {
    let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok();
    for listen in ["127.0.0.1:0"].into_iter().chain(has_ipv6.then_some("[::1]:0")) {
        let service = service(listen, true).await;
        let client = http();
        let address = service.address();
        let [web, udp] = ["http", "udp"].map(|scheme| format!("{scheme}://{address}/announce"));
        let hash = InfoHash(*b" +%&=?#/\0\xff +  ++abcd");
        assert_eq!(announce(&client, &web, &seed(hash, 1)).await.unwrap().peers, []);
        let expected = |port| AnnounceResponse {
            interval: Duration::from_secs(INTERVAL.into()),
            peers: vec![SocketAddr::new(address.ip(), port)],
        };
        assert_eq!(announce(&client, &udp, &leech(hash, 2)).await.unwrap(), expected(1));
        assert_eq!(announce(&client, &web, &seed(hash, 1)).await.unwrap(), expected(2));
        service.stop().await.unwrap();
    }
}

#[tokio::test]
async fn the_client_escapes_0x20_and_0x2b_and_keeps_a_passkey() {
    let said = Announce { left: u64::MAX, ..leech(InfoHash(*b"a b+c~xxxxxxxxxxxxxx"), 1) };
    let (_, query) = answered(200, b"d8:intervali9e5:peers0:e", said).await;
    assert!(query.starts_with("passkey=k&info_hash=a%20b%2Bc~xxxxxxxxxxxxxx&"), "{query}");
    assert!(query.contains(&format!("&left={}&", i64::MAX)), "{query}");
}

#[tokio::test]
async fn the_client_reads_mapped_peers_as_ipv4_and_drops_what_it_cannot_dial() {
    let reply = b"d8:intervali0e5:peersl\
        d2:ip16:::ffff:192.0.2.14:porti1ee d2:ip9:192.0.2.14:porti1ee d2:ip9:192.0.2.94:porti0ee\
        d2:ip7:0.0.0.04:porti1ee d2:ip9:a.invalid4:porti1ee d2:ip11:2001:db8::14:porti2ee\
        e6:peers619:\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x03\0\x03?e";
    let reply: Vec<_> = reply.iter().copied().filter(|byte| *byte != b' ').collect();
    let answer = answered(200, &reply, leech(FILM, 1)).await.0.unwrap();
    assert_eq!(answer.peers, ["192.0.2.1:1", "[2001:db8::1]:2", "192.0.2.3:3"].map(at));
    assert_eq!(answer.interval, Duration::from_secs(1));
}

#[tokio::test]
async fn an_unusable_response_gives_an_error_that_says_why() {
    let huge = [&b"d5:peers600000:"[..], &[1; 600_000], b"e"].concat();
    for (status, body, words) in [
        (200, &b"d14:failure reason8:go\x1b awaye"[..], "refused: go away"),
        (403, b"d14:failure reason2:noe", "refused: no"),
        (404, b"<html>", "status 404"),
        (200, b"<html>", "not a tracker's"),
        (200, b"de", "not a tracker's"),
        (200, &huge, "not a tracker's"),
    ] {
        let error = answered(status, body, leech(FILM, 1)).await.0.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    for url in ["wss://127.0.0.1:1", "udp://127.0.0.1", "announce"] {
        assert!(matches!(announce(&http(), url, &seed(FILM, 1)).await, Err(AnnounceError::Url)));
    }
}

#[tokio::test]
async fn a_lost_datagram_is_sent_again_and_a_stray_one_ignored() {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let url = format!("udp://{}", socket.local_addr().unwrap());
    let client = http();
    let mut responder = Responder::new(tracker(true, &[]));
    let mut received = 0;
    let lossy = async {
        let mut datagram = [0; 200];
        loop {
            let (length, from) = socket.recv_from(&mut datagram).await.unwrap();
            received += 1;
            let reply = responder.reply(0, from.ip(), &datagram[..length]).unwrap();
            let stray = [&[0, 0, 0, 3, !reply[4]][..], b"...not for you"].concat();
            socket.send_to(if received == 1 { &stray } else { reply }, from).await.unwrap();
        }
    };
    let said = seed(FILM, 1);
    tokio::select! {
        _ = lossy => {}
        answer = announce(&client, &url, &said) => drop(answer.unwrap()),
    }
    assert!(received >= 3);
}

#[tokio::test]
async fn a_closed_tracker_takes_announces_once_the_torrent_is_uploaded() {
    let info = |source: &str| {
        let hashes = "h".repeat(20);
        let fixed = format!("d6:lengthi1e4:name1:a12:piece lengthi16384e6:pieces20:{hashes}");
        format!("{fixed}6:source{}:{source}e", source.len())
    };
    let service = service("127.0.0.1:0", false).await;
    let client = http();
    for scheme in ["http", "udp"] {
        let url = format!("{scheme}://{}/announce", service.address());
        let object = info(&format!("studio/{}", Axoid::random()));
        let said = seed(InfoHash::of(object.as_bytes()), 1);
        assert!(matches!(announce(&client, &url, &said).await, Err(AnnounceError::Refused(_))));
        upload(&client, &url, format!("d4:info{object}e"), None).await.unwrap();
        announce(&client, &url, &said).await.unwrap();

        let refused = upload(&client, &url, format!("d4:info{}e", info("x")), None).await;
        assert!(refused.unwrap_err().to_string().contains("no AXOID"));
    }
    service.stop().await.unwrap();
}
