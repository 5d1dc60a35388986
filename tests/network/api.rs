//! The HTTP API and the members' port, as other programs meet them.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use axep_certs::Identity;
use rustls::client::ResolvesClientCert;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::harness::Sandbox;

/// The whole response, or as much as came before the connection ended.
fn exchange(mut stream: impl Read + Write, head: &str, body: &str) -> String {
    let length = body.len();
    let request = format!(
        "{head}\r\nHost: localhost\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}"
    );
    let mut response = Vec::new();
    let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_end(&mut response));
    String::from_utf8_lossy(&response).into_owned()
}

fn https(config: ClientConfig, address: &str, path: &str) -> String {
    let session = ClientConnection::new(Arc::new(config), "axep".try_into().unwrap()).unwrap();
    exchange(
        StreamOwned::new(session, TcpStream::connect(address).unwrap()),
        &format!("GET {path} HTTP/1.1"),
        "",
    )
}

#[test]
fn the_api_needs_its_token_and_reports_problems_as_json() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let api = hub.status()["api"].clone();
    let token = fs::read_to_string(hub.home.join("api.token")).unwrap();
    let call = |route: &str, token: &str, body: &str| {
        let head = format!(
            "{route} HTTP/1.1\r\nAuthorization: Bearer {token}\r\nContent-Type: application/json"
        );
        exchange(TcpStream::connect(api.as_str().unwrap()).unwrap(), &head, body)
    };
    assert!(call("GET /api/v1/status", &token, "").contains(r#""name":"hub""#));
    for (route, token, body, status) in [
        ("GET /api/v1/status", "", "", "401"),
        ("POST /api/v1/objects", &token[1..], r#"{"metadata":{"title":["x"]}}"#, "401"),
        ("GET /api/v1/nothing", &token, "", "404"),
        ("POST /api/v1/search", &token, "{", "400"),
        ("POST /api/v1/search", &token, r#"{"query":"("}"#, "400"),
        ("POST /api/v1/objects", &token, r#"{"path":"relative"}"#, "400"),
    ] {
        let response = call(route, token, body);
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{route}: {response}");
        assert!(
            response.contains("application/problem+json") && response.contains("\"detail\""),
            "{response}"
        );
    }
    assert_eq!(hub.status()["published"], 0);
}

#[derive(Debug)]
struct NoCertificate;

impl ResolvesClientCert for NoCertificate {
    fn resolve(
        &self,
        _: &[&[u8]],
        _: &[rustls::SignatureScheme],
    ) -> Option<Arc<rustls::sign::CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

#[test]
fn feeds_and_the_hub_list_are_for_members_only() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let outsider = sandbox.found("outsider", &[]);
    let axoid = hub.publish(&[&sandbox.write("film.mkv", "frames"), "--set", "title=Low Tide"]);
    hub.publish(&["--id", &axoid, "--set", "date=2001"]);
    let address = hub.address();
    let feed = format!("/feeds/hub/{axoid}");
    let member = |alpn: &[u8]| Identity::load(&hub.home).unwrap().client_config(&[alpn]).unwrap();

    let rss = https(member(b"http/1.1"), &address, &feed);
    for part in [
        "application/rss+xml",
        "<rss version=\"2.0\"",
        "Low Tide (version 2)",
        &format!("{axoid}/hub/1<"),
    ] {
        assert!(rss.contains(part), "{part}: {rss}");
    }
    assert!(https(member(b"http/1.1"), &address, "/gwc?get=1").contains(&format!("H|{address}|")));

    let foreign = Identity::load(&outsider.home)
        .unwrap()
        .client_config(&[])
        .unwrap()
        .client_auth_cert_resolver;
    for path in [&feed, "/gwc?get=1"] {
        for (alpn, certificate, expected) in [
            (&b"http/1.1"[..], Arc::new(NoCertificate) as Arc<dyn ResolvesClientCert>, ""),
            (b"http/1.1", foreign.clone(), ""),
            (b"axep-bt/1", Arc::new(NoCertificate), ""),
            (b"axep-join/1", Arc::new(NoCertificate), "HTTP/1.1 404 Not Found"),
        ] {
            let mut config = member(alpn);
            config.client_auth_cert_resolver = certificate;
            assert_eq!(https(config, &address, path).lines().next().unwrap_or(""), expected);
        }
        let plain =
            exchange(TcpStream::connect(&address).unwrap(), &format!("GET {path} HTTP/1.1"), "");
        assert!(!plain.contains("HTTP"));
    }
}
