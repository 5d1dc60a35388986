//! Callers who never finish their handshake, and callers who never read.

use std::net::UdpSocket;

use super::callers::*;
use super::{FILM_BYTES, Siege};
use crate::harness::noise;
use crate::web::fetch_bytes;

/// More than any port has places for.
const SILENT: usize = 600;

/// More than a torrent has upload slots.
const DEAF: usize = 8;

async fn silent_callers(address: &str) -> Vec<Wire> {
    let mut callers = Vec::new();
    for _ in 0..SILENT {
        callers.push(Wire::plain(address).await);
    }
    callers
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn silent_callers_keep_nobody_out_of_any_tcp_port() {
    let siege = Siege::new();
    let [members, public, peers, api] =
        ["listen", "public", "public_peers", "api"].map(|key| siege.port(key));
    let leaf = siege.member("a", "leaf");

    let _silent = silent_callers(&members).await;
    Wire::link(&members, &leaf, false).await;
    siege.assert_serves("meanwhile");

    let _silent = silent_callers(&public).await;
    assert_eq!(fetch_bytes(&format!("http://{public}/catalogue"), "").status, 200);

    let _silent = silent_callers(&peers).await;
    let mut peer = Wire::plain(&peers).await;
    let answer = peer.send(&handshake(siege.film("info_hash"))).await.until("protocol").await;
    assert_eq!(answer, "\x13BitTorrent protocol");

    // The oldest caller of all is at work with the token, and does not give way.
    let token = std::fs::read_to_string(siege.hub.home.join("api.token")).unwrap();
    let head = format!(
        "POST /api/v1/search HTTP/1.1\r\nAuthorization: Bearer {}\r\nExpect: 100-continue\r\n\
         Content-Type: application/json\r\nContent-Length: 13\r\n\r\n",
        token.trim()
    );
    let mut at_work = Wire::plain(&api).await;
    assert!(at_work.send(head.as_bytes()).await.until("\r\n\r\n").await.contains(" 100 "));
    let mut silent = silent_callers(&api).await;
    assert_eq!(siege.hub.status()["name"], "hub");
    assert_eq!(silent[0].rest().await, "");
    assert!(at_work.status(r#"{"query":"*"}"#).await.contains(" 200 "));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn quic_handshakes_that_never_finish_keep_no_member_out() {
    let siege = Siege::new();
    let (members, leaf) = (siege.port("listen"), siege.member("a", "leaf"));
    // The first packets of real handshakes are passed on by a socket that passes nothing back.
    let (between, mut packet) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 2048]);
    let (deaf, mut dials) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Vec::new());
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    for _ in 0..SILENT {
        let dial = endpoint.connect_with(quic_config(&leaf), between.local_addr().unwrap(), "axep");
        dials.push(dial.unwrap());
        let length = between.recv(&mut packet).unwrap();
        deaf.send_to(&packet[..length], &members).unwrap();
    }
    Wire::link(&members, &leaf, true).await;
    siege.assert_serves("meanwhile");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn callers_who_never_read_hold_up_nobody_on_any_port() {
    let siege = Siege::new();
    let [members, public, peers, api] =
        ["listen", "public", "public_peers", "api"].map(|key| siege.port(key));
    let (leaf, hash) = (siege.member("a", "leaf"), siege.film("info_hash"));
    let file = format!("/files/{hash}/film");
    let again_and_again = |path: &str| format!("GET {path} HTTP/1.1\r\n\r\n").repeat(200);
    // It is interested, and asks for the first block of each of 500 pieces.
    let request = |piece: u32| {
        [&[0, 0, 0, 13, 6][..], &[piece, 0, 1 << 14].map(u32::to_be_bytes).concat()].concat()
    };
    let requests = Vec::from_iter((0..500).flat_map(request));
    let mut deaf = Vec::new();
    for _ in 0..DEAF {
        for (mut wire, path) in [
            (Wire::plain(&public).await, &*file),
            (Wire::plain(&api).await, "/api/v1/status"),
            (Wire::tls(&members, &leaf, "http/1.1").await, "/feeds/hub"),
        ] {
            wire.send(again_and_again(path).as_bytes()).await;
            deaf.push(wire);
        }
        for mut wire in [Wire::plain(&peers).await, Wire::tls(&members, &leaf, "axep-bt/1").await] {
            wire.send(&handshake(hash)).await.send(&[0, 0, 0, 1, 2]).await.send(&requests).await;
            deaf.push(wire);
        }
    }
    let mut link = Wire::link(&members, &leaf, false).await;
    let echo = [header(2, 12 << 20), vec![0; 12 << 20]].concat();
    link.send(&echo).await;

    assert!(fetch_bytes(&format!("http://{public}{file}"), "").body == noise(1, FILM_BYTES));
    siege.honest.await_hits("film", 1);
    assert!(siege.honest.fetch(&[siege.film("axoid")]) == noise(1, FILM_BYTES));
}
