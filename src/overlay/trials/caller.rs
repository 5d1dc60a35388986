//! A caller at each kind of port. It always trusts the node, so a refusal is the node's own.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_certs::{Identity, Role};
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::InfoHash;
use axep_net::link::{Stream, http_client};
use axep_proto::messages::Hello;
use bytes::{Buf, BufMut, Bytes};
use quinn::crypto::rustls::QuicClientConfig;
use reqwest::Method;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Scene;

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

    pub fn tls(&self, alpn: &[u8]) -> ClientConfig {
        let mut tls = self.trusting.client_config(&[alpn]).unwrap();
        tls.client_auth_cert_resolver = match &self.shown {
            Some(shown) => shown.client_config(&[alpn]).unwrap().client_auth_cert_resolver,
            None => Arc::new(NoCertificate),
        };
        tls
    }

    /// The body of the answer to a GET, unless it is refused.
    pub async fn get(&self, alpn: &[u8], url: &str) -> Option<Bytes> {
        let response = http_client(self.tls(alpn)).build().unwrap().get(url).send().await;
        response.ok()?.error_for_status().ok()?.bytes().await.ok()
    }

    /// The status and the body of the answer to any request, if one comes.
    pub async fn send(
        &self,
        alpn: &[u8],
        method: Method,
        url: &str,
        body: Bytes,
    ) -> Option<(u16, Bytes)> {
        let request = http_client(self.tls(alpn)).build().unwrap().request(method, url);
        let response =
            request.header("content-type", "application/json").body(body).send().await.ok()?;
        Some((response.status().as_u16(), response.bytes().await.ok()?))
    }

    async fn dial(&self, at: SocketAddr, alpn: &[u8]) -> Option<Stream> {
        let stream = TcpStream::connect(at).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let connector = TlsConnector::from(Arc::new(self.tls(alpn)));
        Some(Box::new(connector.connect(ServerName::from(at.ip()), stream).await.ok()?))
    }

    /// Whether the members' port at `address` answers a handshake for the swarm.
    pub async fn enters(&self, address: SocketAddr, hash: InfoHash) -> bool {
        match self.dial(address, b"axep-bt/1").await {
            Some(stream) => shakes_hands(stream, hash).await,
            None => false,
        }
    }

    async fn open(&self, at: SocketAddr, way: Way) -> Option<Line> {
        let own = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let stream = match way {
            Way::Tcp => self.dial(at, b"axep/1").await?,
            Way::Meeting => self.dial(at, b"axep-meet/1").await?,
            Way::Quic => {
                let tls = QuicClientConfig::try_from(self.tls(b"axep/1")).unwrap();
                let dial = own.connect_with(quinn::ClientConfig::new(Arc::new(tls)), at, "axep");
                let (send, receive) = dial.unwrap().await.ok()?.open_bi().await.ok()?;
                Box::new(tokio::io::join(receive, send))
            }
        };
        Some(Line { stream, own })
    }

    /// A connection whose HELLO has been answered.
    pub async fn link(&self, at: SocketAddr, way: Way) -> Option<Line> {
        let mut line = self.open(at, way).await?;
        line.hello().await.map(|_| line)
    }

    /// What answers a request on a new connection, if anything does.
    pub async fn ask(
        &self,
        at: SocketAddr,
        way: Way,
        function: Function,
        payload: Bytes,
    ) -> Option<Bytes> {
        match (way, function) {
            (Way::Meeting, _) => self.open(at, way).await?.ask(function, payload).await,
            (_, Function::HELLO) => self.open(at, way).await?.hello().await,
            _ => self.link(at, way).await?.ask(function, payload).await,
        }
    }
}

/// What a function is sent over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Quic,
    Tcp,
    Meeting,
}

/// A connection that carries frames.
pub struct Line {
    stream: Stream,
    /// The port at which it says that it listens.
    own: quinn::Endpoint,
}

impl Line {
    async fn hello(&mut self) -> Option<Bytes> {
        let address = self.own.local_addr().unwrap().to_string();
        let hello = Hello { address, instance: rand::random(), ..Hello::default() };
        self.ask(Function::HELLO, cbor::encode(&hello)).await
    }

    /// The response to a request. For a function that has none, it is the message which shows that
    /// the node has acted: it wants the summary of an advert, hands a list on, or closes too.
    pub async fn ask(&mut self, function: Function, payload: Bytes) -> Option<Bytes> {
        let (id, mut frame) = (rand::random(), Vec::new());
        [id, 0, function.0, 0].into_iter().for_each(|field| frame.put_u64(field));
        frame.put_u16(1);
        frame.put_u64(payload.len() as u64);
        self.stream.write_all(&[&frame[..], &payload].concat()).await.ok()?;
        self.stream.flush().await.ok()?;
        loop {
            let mut header = [0; 42];
            self.stream.read_exact(&mut header).await.ok()?;
            let field = |at: usize| (&header[at..]).get_u64();
            let mut answer = vec![0; field(34) as usize];
            self.stream.read_exact(&mut answer).await.ok()?;
            let has_acted = match (function, Function(field(16))) {
                (Function::ADVERT, Function::SUMMARY) | (Function::CLOSE, Function::CLOSE) => true,
                (Function::REVOCATIONS, Function::REVOCATIONS) => answer == payload,
                _ => false,
            };
            if field(8) == id || has_acted {
                return Some(answer.into());
            }
        }
    }
}

/// Whether the other end answers a BitTorrent handshake with any byte at all.
pub async fn shakes_hands(mut stream: impl AsyncRead + AsyncWrite + Unpin, hash: InfoHash) -> bool {
    let greeting = [&b"\x13BitTorrent protocol\0\0\0\0\0\0\0\0"[..], &hash.0, &[7; 20]].concat();
    let sent = stream.write_all(&greeting).await.and(stream.flush().await);
    sent.is_ok() && stream.read_u8().await.is_ok()
}
