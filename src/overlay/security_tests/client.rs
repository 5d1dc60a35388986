//! A client for each kind of port. It always trusts the node, so any rejection is the node's own.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_certs::{Identity, Role};
use axep_core::cbor::encode;
use axep_core::document::SealedDocument;
use axep_core::frame::Function;
use axep_core::object::InfoHash;
use axep_net::link::{MemberStream, direct_http_builder};
use axep_proto::messages::Hello;
use bytes::{Buf, BufMut, Bytes};
use ciborium::cbor;
use quinn::crypto::rustls::QuicClientConfig;
use reqwest::Method;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Scenario;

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

pub struct TestClient {
    trust_anchor: Identity,
    pub shown: Option<Identity>,
}

impl TestClient {
    pub fn new(network: &Scenario, shown: Option<Identity>) -> Self {
        Self { trust_anchor: network.member("nobody", Role::Consumer), shown }
    }

    pub fn tls(&self, alpn: &[u8]) -> ClientConfig {
        let mut tls = self.trust_anchor.client_config(&[alpn]).unwrap();
        tls.client_auth_cert_resolver = match &self.shown {
            Some(shown) => shown.client_config(&[alpn]).unwrap().client_auth_cert_resolver,
            None => Arc::new(NoCertificate),
        };
        tls
    }

    /// The body of the answer to a GET, unless it is refused.
    pub async fn get(&self, alpn: &[u8], url: &str) -> Option<Bytes> {
        let response = direct_http_builder(self.tls(alpn)).build().unwrap().get(url).send().await;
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
        let request = direct_http_builder(self.tls(alpn)).build().unwrap().request(method, url);
        let response =
            request.header("content-type", "application/json").body(body).send().await.ok()?;
        Some((response.status().as_u16(), response.bytes().await.ok()?))
    }

    async fn dial(&self, at: SocketAddr, alpn: &[u8]) -> Option<MemberStream> {
        let stream = TcpStream::connect(at).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let connector = TlsConnector::from(Arc::new(self.tls(alpn)));
        Some(Box::new(connector.connect(ServerName::from(at.ip()), stream).await.ok()?))
    }

    /// Whether the members' port at `address` answers a handshake for the swarm.
    pub async fn joins_swarm(&self, address: SocketAddr, hash: InfoHash) -> bool {
        match self.dial(address, b"axep-bt/1").await {
            Some(stream) => answers_handshake(stream, hash).await,
            None => false,
        }
    }

    /// The same, after presenting a licence.
    pub async fn joins_with(
        &self,
        licence: &SealedDocument,
        address: SocketAddr,
        hash: InfoHash,
    ) -> bool {
        let body = encode(&cbor!({ "info_hash" => hash, "licence" => licence }).unwrap());
        let joining = async {
            let mut stream = self.dial(address, b"axep-bt/1").await?;
            stream
                .write_all(&[&(body.len() as u32).to_be_bytes(), &body[..]].concat())
                .await
                .ok()?;
            stream.flush().await.ok()?;
            let mut theirs = vec![0; stream.read_u32().await.ok()? as usize];
            stream.read_exact(&mut theirs).await.ok()?;
            Some(answers_handshake(stream, hash).await)
        };
        joining.await.unwrap_or(false)
    }

    async fn open(&self, at: SocketAddr, channel: Channel) -> Option<RawConnection> {
        let own = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let stream = match channel {
            Channel::Tcp => self.dial(at, b"axep/1").await?,
            Channel::Meeting => self.dial(at, b"axep-meet/1").await?,
            Channel::Quic => {
                let tls = QuicClientConfig::try_from(self.tls(b"axep/1")).unwrap();
                let dial = own.connect_with(quinn::ClientConfig::new(Arc::new(tls)), at, "axep");
                let (send, receive) = dial.unwrap().await.ok()?.open_bi().await.ok()?;
                Box::new(tokio::io::join(receive, send))
            }
        };
        Some(RawConnection { stream, own })
    }

    /// A connection whose HELLO has been answered.
    pub async fn link(&self, at: SocketAddr, channel: Channel) -> Option<RawConnection> {
        let mut line = self.open(at, channel).await?;
        line.hello().await.map(|_| line)
    }

    /// What answers a request on a new connection, if anything does.
    pub async fn ask(
        &self,
        at: SocketAddr,
        channel: Channel,
        function: Function,
        payload: Bytes,
    ) -> Option<Bytes> {
        match (channel, function) {
            (Channel::Meeting, _) => self.open(at, channel).await?.ask(function, payload).await,
            (_, Function::HELLO) => self.open(at, channel).await?.hello().await,
            _ => self.link(at, channel).await?.ask(function, payload).await,
        }
    }
}

/// What a function is sent over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channel {
    Quic,
    Tcp,
    Meeting,
}

/// A connection that carries frames.
pub struct RawConnection {
    stream: MemberStream,
    /// The port at which it says that it listens.
    own: quinn::Endpoint,
}

impl RawConnection {
    async fn hello(&mut self) -> Option<Bytes> {
        let address = self.own.local_addr().unwrap().to_string();
        let hello = Hello { address, instance: rand::random(), ..Hello::default() };
        self.ask(Function::HELLO, encode(&hello)).await
    }

    /// The response to a request. For a function that has none, it is the message which shows that
    /// the node has acted: it wants the summary of an advert, hands a list on, or closes too.
    pub async fn ask(&mut self, function: Function, payload: Bytes) -> Option<Bytes> {
        let id = rand::random();
        let mut frame = Vec::new();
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
pub async fn answers_handshake(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    hash: InfoHash,
) -> bool {
    // The node may not have seen the last connection close, and would refuse its peer id as a duplicate.
    let id: [u8; 20] = rand::random();
    let greeting = [&b"\x13BitTorrent protocol\0\0\0\0\0\0\0\0"[..], &hash.0, &id].concat();
    let sent = stream.write_all(&greeting).await.and(stream.flush().await);
    sent.is_ok() && stream.read_u8().await.is_ok()
}
