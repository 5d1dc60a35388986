//! Clients that never finish their handshake, and clients that never read.

use std::net::UdpSocket;

use super::raw_client::*;
use super::{FILM_BYTES, Target};
use crate::harness::random_bytes;
use crate::http::fetch_bytes;

/// More than any port has connection slots.
const SILENT: usize = 600;

/// More than a torrent has upload slots.
const NON_READING: usize = 8;

async fn silent_clients(address: &str) -> Vec<RawStream> {
    let mut clients = Vec::new();
    for _ in 0..SILENT {
        clients.push(RawStream::plain(address).await);
    }
    clients
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn silent_clients_keep_nobody_out_of_any_tcp_port() {
    let target = Target::new();
    let [members, public, peers, api] =
        ["listen", "public", "public_peers", "api"].map(|key| target.port(key));
    let leaf = target.member("a", "leaf");

    let _silent = silent_clients(&members).await;
    RawStream::link(&members, &leaf, false).await;
    target.assert_serves("meanwhile");

    let _silent = silent_clients(&public).await;
    assert_eq!(fetch_bytes(&format!("http://{public}/catalogue"), "").status, 200);

    let _silent = silent_clients(&peers).await;
    let mut peer = RawStream::plain(&peers).await;
    let answer = peer.send(&handshake(target.film("info_hash"))).await.until("protocol").await;
    assert_eq!(answer, "\x13BitTorrent protocol");

    // The oldest client of all is authenticated with the token, so it is not evicted.
    let token = std::fs::read_to_string(target.hub.home.join("api.token")).unwrap();
    let head = format!(
        "POST /api/v1/search HTTP/1.1\r\nAuthorization: Bearer {}\r\nExpect: 100-continue\r\n\
         Content-Type: application/json\r\nContent-Length: 13\r\n\r\n",
        token.trim()
    );
    let mut at_work = RawStream::plain(&api).await;
    assert!(at_work.send(head.as_bytes()).await.until("\r\n\r\n").await.contains(" 100 "));
    let mut silent = silent_clients(&api).await;
    assert_eq!(target.hub.status()["name"], "hub");
    assert_eq!(silent[0].rest().await, "");
    assert!(at_work.status(r#"{"query":"*"}"#).await.contains(" 200 "));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn quic_handshakes_that_never_finish_keep_no_member_out() {
    let target = Target::new();
    let members = target.port("listen");
    let leaf = target.member("a", "leaf");
    // The first packets of real handshakes are passed on by a socket that passes nothing back.
    let between = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut packet = [0; 2048];
    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut dials = Vec::new();
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    for _ in 0..SILENT {
        let dial = endpoint.connect_with(quic_config(&leaf), between.local_addr().unwrap(), "axep");
        dials.push(dial.unwrap());
        let length = between.recv(&mut packet).unwrap();
        deaf.send_to(&packet[..length], &members).unwrap();
    }
    RawStream::link(&members, &leaf, true).await;
    target.assert_serves("meanwhile");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn clients_who_never_read_hold_up_nobody_on_any_port() {
    let target = Target::new();
    let [members, public, peers, api] =
        ["listen", "public", "public_peers", "api"].map(|key| target.port(key));
    let leaf = target.member("a", "leaf");
    let hash = target.film("info_hash");
    let file = format!("/files/{hash}/film");
    let again_and_again = |path: &str| format!("GET {path} HTTP/1.1\r\n\r\n").repeat(200);
    // It is interested, and asks for the first block of each of 500 pieces.
    let request = |piece: u32| {
        [&[0, 0, 0, 13, 6][..], &[piece, 0, 1 << 14].map(u32::to_be_bytes).concat()].concat()
    };
    let requests = Vec::from_iter((0..500).flat_map(request));
    let mut deaf = Vec::new();
    for _ in 0..NON_READING {
        for (mut stream, path) in [
            (RawStream::plain(&public).await, &*file),
            (RawStream::plain(&api).await, "/api/v1/status"),
            (RawStream::tls(&members, &leaf, "http/1.1").await, "/feeds/hub"),
        ] {
            stream.send(again_and_again(path).as_bytes()).await;
            deaf.push(stream);
        }
        for mut stream in
            [RawStream::plain(&peers).await, RawStream::tls(&members, &leaf, "axep-bt/1").await]
        {
            stream.send(&handshake(hash)).await.send(&[0, 0, 0, 1, 2]).await.send(&requests).await;
            deaf.push(stream);
        }
    }
    let mut link = RawStream::link(&members, &leaf, false).await;
    let echo = [header(2, 12 << 20), vec![0; 12 << 20]].concat();
    link.send(&echo).await;

    assert!(fetch_bytes(&format!("http://{public}{file}"), "").body == random_bytes(1, FILM_BYTES));
    target.honest.await_hits("film", 1);
    assert!(target.honest.fetch(&[target.film("axoid")]) == random_bytes(1, FILM_BYTES));
}
