//! Input that is too large or too deeply nested, on every port.

use axep_certs::Invitation;
use ciborium::cbor;

use super::Target;
use super::raw_client::*;
use crate::harness::{random_bytes, wait};
use crate::http::Server;

#[track_caller]
fn assert_says(answer: String, words: &str) {
    assert!(answer.contains(words), "{answer:.500} lacks {words:?}");
}

/// A map with one key, whose value has this CBOR.
fn entry(key: &str, value: &[u8]) -> Vec<u8> {
    [&[0xa1][..], &encode(cbor!(key)), value].concat()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn on_links_and_rendezvous() {
    let target = Target::new();
    let at = target.port("listen");
    let leaf = target.member("a", "leaf");
    let hub = target.member("b", "hub");
    let query = |xml: String| encode(cbor!({ "query" => xml, "limit" => 1, "deadline_ms" => 1 }));
    // Eight million empty maps, which would take the hub 800 MB to hold.
    let swarms = entry("restricted", &[&[0x9f][..], &vec![0xa0; 8 << 20], &[0xff]].concat());
    let deep = format!("<query><AXinfoQuery><querycondition>{}", "<nesting>".repeat(100_000));
    let delta = ciborium::Value::Bytes(vec![7; 300 << 10]);
    let advert = encode(cbor!({ "hub" => "b", "seq" => 1, "delta" => { "keys" => delta } }));
    let requests = [
        (&leaf, ANNOUNCE, swarms, "more than 1048576 values"),
        (&leaf, ANNOUNCE, entry("later", &vec![0x81; 500_000]), "nests deeper than 32"),
        (&leaf, AX_QUERY, query(deep), "depth limit"),
        (&leaf, AX_QUERY, query(" ".repeat(2 << 20)), "at most 1064960 bytes"),
        (&leaf, AX_INDEX, vec![0; 4 << 20], "at most 3145728 bytes"),
        (&hub, ADVERT, advert, "a delta has more than"),
        (&hub, ADVERT, vec![0; 1 << 20], "an advert has more than"),
        (&hub, AX_QUERY, vec![0; 5 << 20], "a routed request has more than"),
    ];
    for by_quic in [true, false] {
        for (who, function, payload, cause) in &requests {
            assert_says(
                RawStream::link(&at, who, by_quic).await.ask(*function, payload).await,
                cause,
            );
        }
        let mut link = RawStream::link(&at, &leaf, by_quic).await;
        assert_says(
            link.send(&header(ANNOUNCE, 1 << 30)).await.answer(0).await,
            "is over the limit of 16777216",
        );
        RawStream::line(&at, &leaf, by_quic)
            .await
            .send(&header(HELLO, 16 << 20))
            .await
            .rest()
            .await;
    }
    let mut meeting = RawStream::tls(&at, &leaf, "axep-meet/1").await;
    assert_eq!(meeting.send(&header(0, 1 << 20)).await.rest().await, "");
    wait("the meeting was refused", || target.hub.log().contains("is over the limit of 4096"));
    let audit = || target.hub.json(&["audit", "--action", "refused"]).to_string();
    wait("the HELLO was refused", || audit().contains("is over the limit of 2097152"));
    target.assert_serves("afterwards");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn in_swarms_and_in_datagrams() {
    let target = Target::new();
    let [members, public, peers] = ["listen", "public", "public_peers"].map(|key| target.port(key));
    let leaf = target.member("a", "leaf");
    let deep = [&100_002u32.to_be_bytes()[..], &[20, 0], &[b'l'; 100_000]].concat();
    for (message, cause) in [(&[0xff; 4][..], "oversized message"), (&deep, "malformed extended")] {
        for mut stream in
            [RawStream::plain(&peers).await, RawStream::tls(&members, &leaf, "axep-bt/1").await]
        {
            stream.send(&handshake(target.film("info_hash"))).await.until("protocol").await;
            stream.send(message).await.rest().await;
        }
        wait(cause, || target.hub.log().matches(cause).count() == 2);
    }
    // A TLS record that starts a ClientHello of 16 MiB.
    RawStream::plain(&members).await.send(b"\x16\x03\x01\0\x04\x01\xff\xff\xff").await.rest().await;

    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    for (seed, length) in (0..).zip([1, 16, 1200, 8000]) {
        for port in [&members, &public] {
            socket.send_to(&random_bytes(seed, length), port).await.unwrap();
        }
    }
    let connect = [&0x0417_2710_1980u64.to_be_bytes()[..], &[0; 1000]].concat();
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    wait("the tracker had answered", || {
        socket.send_to(&connect, &public).and_then(|_| socket.recv(&mut [0; 100])).ok() == Some(16)
    });
    target.assert_serves("afterwards");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn over_http() {
    let target = Target::new();
    let [members, public, api] = ["listen", "public", "api"].map(|key| target.port(key));
    let leaf = target.member("a", "leaf");
    let member = async || RawStream::tls(&members, &leaf, "http/1.1").await;
    let invitation: Invitation = target.hub.invite("new", "leaf").parse().unwrap();
    let joining = async || RawStream::secured(&members, invitation.client_config().unwrap()).await;
    let outside = async || [RawStream::plain(&public).await, RawStream::plain(&api).await];

    let endless = format!("GET / HTTP/1.1\r\nCookie: {}", "c".repeat(80 << 10));
    for mut stream in outside().await.into_iter().chain([member().await, joining().await]) {
        assert_says(stream.status(&endless).await, " 431 ");
    }
    // Each is said to have a GiB, and is answered when it has passed its limit.
    for (mut stream, path, bytes, status) in [
        (member().await, "/gwc", 1 << 20, " 413 "),
        (member().await, "/renew", 2 << 10, " 413 "),
        (joining().await, "/join", 8 << 10, " 413 "),
        (RawStream::plain(&public).await, "/announce", 0, " 405 "),
        (RawStream::plain(&api).await, "/api/v1/imports", 0, " 401 "),
    ] {
        let head = "Content-Type: application/json\r\nContent-Length: 1073741824";
        let request = format!("POST {path} HTTP/1.1\r\n{head}\r\n\r\n{}", "[".repeat(bytes + 1));
        assert_says(stream.status(&request).await, status);
    }
    let deep = format!("GET /feeds?q={} HTTP/1.1\r\n\r\n", "(".repeat(60_000));
    for mut stream in outside().await.into_iter().chain([member().await]) {
        assert_says(stream.send(deep.as_bytes()).await.until("depth limit").await, " 400 ");
    }
    target.assert_serves("afterwards");
}

#[test]
fn in_outside_feeds() {
    let target = Target::new();
    let server = Server::new();
    let feed = |inside: String| {
        format!("<rss version='2.0' xmlns:a='urn:a'><channel>{inside}</channel></rss>")
    };
    for (path, page, cause) in [
        ("/deep", feed("<a:b>".repeat(50_000) + &"</a:b>".repeat(50_000)), "100 levels"),
        ("/many", feed("<item/>".repeat(2_000_000)), "100000 items"),
        ("/long", " ".repeat(65 << 20), "MiB"),
    ] {
        let output = target.hub.run(&["follow", &server.put(path, page)]);
        assert_says(output.out + &output.err, cause);
    }
    target.assert_serves("afterwards");
}
