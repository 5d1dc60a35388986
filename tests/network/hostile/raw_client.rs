//! Clients that write their own bytes.

use std::sync::Arc;
use std::time::Duration;

use axep_certs::Identity;
use ciborium::{Value, cbor};
use quinn::crypto::rustls::QuicClientConfig;
use rustls::ClientConfig;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

/// Shorter than a link's idle timeout.
const TIMEOUT: Duration = Duration::from_secs(120);

pub const AX_QUERY: u64 = 0xFFFF_0000;
pub const AX_INDEX: u64 = 0xFFFF_0001;
pub const HELLO: u64 = 0xFFFF_0100;
pub const ADVERT: u64 = 0xFFFF_0102;
pub const ANNOUNCE: u64 = 0xFFFF_0104;
const CLOSE: u64 = 0xFFFF_0231;

trait Duplex: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

pub struct RawStream(Box<dyn Duplex>);

pub fn encode(value: Result<Value, ciborium::value::Error>) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(&value.unwrap(), &mut bytes).unwrap();
    bytes
}

/// The header of a request whose payload is said to have `length` bytes.
pub fn header(function: u64, length: usize) -> Vec<u8> {
    let fields = [rand::random(), 0, function, 0].map(u64::to_be_bytes).concat();
    [&fields[..], &[0, 1], &(length as u64).to_be_bytes()].concat()
}

pub fn handshake(info_hash: &str) -> Vec<u8> {
    let hash = info_hash.parse::<axep::InfoHash>().unwrap().0;
    [&b"\x13BitTorrent protocol\0\0\0\0\0\x10\0\x04"[..], &hash, &rand::random::<[u8; 20]>()]
        .concat()
}

pub fn quic_config(identity: &Identity) -> quinn::ClientConfig {
    let tls = QuicClientConfig::try_from(identity.client_config(&[b"axep/1"]).unwrap());
    quinn::ClientConfig::new(Arc::new(tls.unwrap()))
}

impl RawStream {
    pub async fn plain(address: &str) -> Self {
        Self(Box::new(TcpStream::connect(address).await.unwrap()))
    }

    pub async fn secured(address: &str, tls: ClientConfig) -> Self {
        let name = "axep".try_into().unwrap();
        let Self(stream) = Self::plain(address).await;
        Self(Box::new(TlsConnector::from(Arc::new(tls)).connect(name, stream).await.unwrap()))
    }

    pub async fn tls(address: &str, identity: &Identity, alpn: &str) -> Self {
        Self::secured(address, identity.client_config(&[alpn.as_bytes()]).unwrap()).await
    }

    /// A connection for a link, before its HELLO.
    pub async fn line(address: &str, identity: &Identity, by_quic: bool) -> Self {
        if !by_quic {
            return Self::tls(address, identity, "axep/1").await;
        }
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let dial = endpoint.connect_with(quic_config(identity), address.parse().unwrap(), "axep");
        let (send, receive) = dial.unwrap().await.unwrap().open_bi().await.unwrap();
        Self(Box::new(tokio::io::join(receive, send)))
    }

    /// The same after it. It says that it listens at the node's own address.
    pub async fn link(address: &str, identity: &Identity, by_quic: bool) -> Self {
        let mut line = Self::line(address, identity, by_quic).await;
        let hello = encode(cbor!({ "address" => address, "instance" => rand::random::<u64>() }));
        assert!(line.ask(HELLO, &hello).await.contains("instance"));
        line
    }

    /// The node may hang up before it has had all, which shows at the next read.
    pub async fn send(&mut self, bytes: &[u8]) -> &mut Self {
        let _ = self.0.write_all(bytes).await.and(self.0.flush().await);
        self
    }

    /// The response to a request as text, or else the reason for which the link has ended.
    pub async fn ask(&mut self, function: u64, payload: &[u8]) -> String {
        self.send(&[&header(function, payload.len()), payload].concat()).await;
        self.answer(function).await
    }

    pub async fn answer(&mut self, function: u64) -> String {
        let read = async {
            loop {
                let mut header = [0; 42];
                self.0.read_exact(&mut header).await?;
                let field = |at: usize| u64::from_be_bytes(*header[at..].first_chunk().unwrap());
                let mut payload = vec![0; field(34) as usize];
                self.0.read_exact(&mut payload).await?;
                if (field(16), header[33]) == (function, 2) || field(16) == CLOSE {
                    return std::io::Result::Ok(String::from_utf8_lossy(&payload).into_owned());
                }
            }
        };
        timeout(TIMEOUT, read).await.unwrap().unwrap_or_else(|error| format!("{error:?}"))
    }

    /// What comes until `sign` has, or until the connection ends.
    pub async fn until(&mut self, sign: &str) -> String {
        let mut bytes = Vec::new();
        let read = async {
            while !bytes.ends_with(sign.as_bytes())
                && let Ok(byte) = self.0.read_u8().await
            {
                bytes.push(byte);
            }
        };
        timeout(TIMEOUT, read).await.expect("the node has neither answered nor hung up");
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// What comes until the node hangs up.
    pub async fn rest(&mut self) -> String {
        self.until("nothing that a node says").await
    }

    /// The first line of the answer to an HTTP request. It is lost if the node resets the connection.
    pub async fn status(&mut self, request: &str) -> String {
        self.send(request.as_bytes()).await.until("\r\n").await
    }
}
