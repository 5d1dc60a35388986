//! A caller at each kind of port. It always trusts the node, so a refusal is the node's own.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_certs::{Identity, Role};
use bytes::{Buf, BufMut, Bytes};
use quinn::crypto::rustls::QuicClientConfig;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::super::protocol::Hello;
use super::Scene;
use crate::cbor;
use crate::link::{Function, http_client};
use crate::object::InfoHash;

#[derive(Debug)]
struct NoCertificate;

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

pub struct Caller {
    trusting: Identity,
    pub shown: Option<Identity>,
}

impl Caller {
    pub fn new(scene: &Scene, shown: Option<Identity>) -> Self {
        Self { trusting: scene.member("nobody", Role::Consumer), shown }
    }

    fn tls(&self, alpn: &[u8]) -> ClientConfig {
        let mut tls = self.trusting.client_config(&[alpn]).unwrap();
        tls.client_auth_cert_resolver = match &self.shown {
            Some(shown) => shown.client_config(&[alpn]).unwrap().client_auth_cert_resolver,
            None => Arc::new(NoCertificate),
        };
        tls
    }

    /// The body of the answer to a GET, or with `post` to a POST, unless it is refused.
    pub async fn http(&self, alpn: &[u8], url: &str, post: Option<&str>) -> Option<Bytes> {
        let client = http_client(self.tls(alpn)).build().unwrap();
        let request = match post {
            Some(json) => {
                client.post(url).header("content-type", "application/json").body(json.to_owned())
            }
            None => client.get(url),
        };
        request.send().await.ok()?.error_for_status().ok()?.bytes().await.ok()
    }

    /// Whether the members' port at `address` answers a handshake for the swarm.
    pub async fn enters(&self, address: SocketAddr, hash: InfoHash) -> bool {
        let stream = TcpStream::connect(address).await.unwrap();
        let connector = TlsConnector::from(Arc::new(self.tls(b"axep-bt/1")));
        match connector.connect(ServerName::from(address.ip()), stream).await {
            Ok(stream) => shakes_hands(stream, hash).await,
            Err(_) => false,
        }
    }

    /// What answers a request on a new link, unless there is no link. An ADVERT that is taken is
    /// answered by a request for its summary.
    pub async fn ask(&self, at: SocketAddr, function: Function, payload: Bytes) -> Option<Bytes> {
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let tls = QuicClientConfig::try_from(self.tls(b"axep/1")).unwrap();
        let connecting = endpoint.connect_with(quinn::ClientConfig::new(Arc::new(tls)), at, "axep");
        let connection = connecting.unwrap().await.ok()?;
        let (mut send, mut receive) = connection.open_bi().await.ok()?;
        let address = endpoint.local_addr().unwrap().to_string();
        let hello = Hello { address, instance: rand::random(), ..Hello::default() };
        let mut answer = Bytes::new();
        for (function, payload) in [(Function::HELLO, cbor::encode(&hello)), (function, payload)] {
            let (id, mut frame) = (rand::random(), Vec::new());
            [id, 0, function.0, 0].into_iter().for_each(|field| frame.put_u64(field));
            frame.put_u16(1);
            frame.put_u64(payload.len() as u64);
            send.write_all(&[&frame[..], &payload].concat()).await.ok()?;
            answer = loop {
                let mut header = [0; 42];
                receive.read_exact(&mut header).await.ok()?;
                let field = |at: usize| (&header[at..]).get_u64();
                let mut payload = vec![0; field(34) as usize];
                receive.read_exact(&mut payload).await.ok()?;
                let is_taken = function == Function::ADVERT && field(16) == Function::SUMMARY.0;
                if field(8) == id || is_taken {
                    break payload.into();
                }
            };
        }
        Some(answer)
    }
}

/// Whether the other end answers a BitTorrent handshake with any byte at all.
pub async fn shakes_hands(mut stream: impl AsyncRead + AsyncWrite + Unpin, hash: InfoHash) -> bool {
    let greeting = [&b"\x13BitTorrent protocol\0\0\0\0\0\0\0\0"[..], &hash.0, &[7; 20]].concat();
    let sent = stream.write_all(&greeting).await.and(stream.flush().await);
    sent.is_ok() && stream.read_u8().await.is_ok()
}
