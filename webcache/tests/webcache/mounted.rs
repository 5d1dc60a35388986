//! The parts that a hub mounts, and the client against servers that misbehave.

use std::pin::pin;
use std::sync::Arc;

use axep_certs::Role;
use axep_webcache::{Client, Error, HTTP_ALPN, WebCache, serve_http};
use axum::Router;
use axum::response::{IntoResponse, Redirect};
use axum::routing::get;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::{HOUR, admit, films};

/// Sends one request to `router` over a stream in memory, and reads until the stream ends.
async fn exchange(router: Router, target: &str, headers: &str, stop: CancellationToken) -> String {
    let (mut near, far) = tokio::io::duplex(4096);
    near.write_all(format!("GET {target} HTTP/1.1\r\n{headers}\r\n").as_bytes()).await.unwrap();
    let mut reply = String::new();
    let (read, ()) = tokio::join!(near.read_to_string(&mut reply), serve_http(far, router, stop));
    read.unwrap();
    reply
}

/// The error that a hub gets when it registers with a member that answers `reply`.
async fn register_with(reply: impl IntoResponse + Clone + Send + Sync + 'static) -> Error {
    let hub = admit(&films(), "acme", Role::Hub);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/gwc", listener.local_addr().unwrap());
    let tls = TlsAcceptor::from(Arc::new(hub.server_config(&[HTTP_ALPN]).unwrap()));
    let serve = async {
        let stream = tls.accept(listener.accept().await.unwrap().0).await.unwrap();
        let router = Router::new().route("/gwc", get(move || async move { reply }));
        serve_http(stream, router, CancellationToken::new()).await;
    };
    let client = Client::new(&hub).unwrap();
    tokio::join!(client.register(&url, "acme.example:4444"), serve).0.unwrap_err()
}

#[tokio::test]
async fn a_request_without_a_caller_is_refused() {
    let router = WebCache::new(HOUR).router();
    let stop = CancellationToken::new();
    let reply = exchange(router, "/gwc?get=1", "Connection: close\r\n", stop).await;
    assert!(reply.starts_with("HTTP/1.1 403"), "{reply}");
}

#[tokio::test]
async fn a_request_in_progress_at_shutdown_is_answered() {
    let stop = CancellationToken::new();
    let stopper = stop.clone();
    let handler = move || async move {
        stopper.cancel();
        tokio::task::yield_now().await;
        "answered"
    };
    let reply = exchange(Router::new().route("/", get(handler)), "/", "", stop).await;
    assert!(reply.ends_with("answered"), "{reply}");
}

#[tokio::test]
async fn a_request_that_never_ends_does_not_block_shutdown() {
    let stop = CancellationToken::new();
    let stopper = stop.clone();
    let handler = move || async move {
        stopper.cancel();
        std::future::pending::<()>().await
    };
    assert_eq!(exchange(Router::new().route("/", get(handler)), "/", "", stop).await, "");
}

#[tokio::test]
async fn shutdown_does_not_wait_for_an_unfinished_handshake() {
    let identity = admit(&films(), "cache", Role::Consumer);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let cache = WebCache::new(HOUR);
    let stop = CancellationToken::new();
    let mut serving = pin!(cache.serve(listener, &identity, stop.clone()));

    let _unfinished = TcpStream::connect(address).await.unwrap();
    // Connections are accepted in order, so the rejection of a second proves that the first is in.
    let second_is_rejected = async {
        let mut second = TcpStream::connect(address).await.unwrap();
        second.write_all(b"this is not TLS").await.unwrap();
        let _ = second.read_to_end(&mut Vec::new()).await;
    };
    tokio::select! {
        () = second_is_rejected => {}
        _ = &mut serving => panic!("the server stopped by itself"),
    }

    // The runtime has one thread, so this counts turns of its scheduler and not time. Cancelling the
    // handshake takes a few, but waiting for its timeout would take millions.
    stop.cancel();
    let many_turns = async {
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        biased;
        served = serving => served.unwrap(),
        () = many_turns => panic!("the server waits for the handshake"),
    }
}

#[tokio::test]
async fn the_client_follows_no_redirect_and_reads_no_endless_reply() {
    let error = register_with(Redirect::temporary("/elsewhere")).await;
    assert!(matches!(&error, Error::Unexpected { reply, .. } if reply.contains("307")), "{error}");
    let error = register_with("I|update|OK\n".repeat(10_000)).await;
    assert!(matches!(&error, Error::Unexpected { reply, .. } if reply.contains("long")), "{error}");
}

#[tokio::test]
async fn a_refusal_cannot_send_escapes_to_a_terminal() {
    let error = register_with("I|update|WARNING|no\u{1b}[2J\n").await;
    assert!(matches!(&error, Error::Refused { reason, .. } if reason == "no[2J"), "{error}");
}
