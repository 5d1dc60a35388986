//! Tests connections to hubs for `axep doctor`, without touching the links of a running node.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use axep_certs::Identity;
use axep_core::cbor;
use axep_core::frame::{Frame, FrameKind, Function};
use axep_net::link::{LinkError, PendingLink, QuicEndpoint, TcpEndpoint};
use axep_proto::messages::{Hello, ProbeRequest};

use super::OverlayError;
use super::handshake::read_hello;
use crate::overlay::read_reply;

/// Longer than the hub waits for its own connection.
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);

/// What a test connection has revealed about a member.
pub struct ConnectionReport {
    pub name: String,
    /// How far this machine's clock is ahead of the member's, if that says its time.
    pub ahead_ms: Option<i64>,
}

/// Makes test connections from its own sockets.
pub struct ConnectionTester {
    quic: QuicEndpoint,
    address: String,
    pub tcp: TcpEndpoint,
}

impl ConnectionTester {
    pub fn new(identity: &Identity, socket: UdpSocket, tcp: TcpEndpoint) -> io::Result<Self> {
        let address = socket.local_addr()?.to_string();
        Ok(Self { quic: QuicEndpoint::new(socket, identity)?, address, tcp })
    }

    pub async fn by_quic(&self, address: &str) -> Result<ConnectionReport, LinkError> {
        self.visit(self.quic.dial(address).await?).await
    }

    pub async fn by_tcp(&self, address: &str) -> Result<ConnectionReport, LinkError> {
        self.visit(self.tcp.dial_link(address).await?).await
    }

    async fn visit(&self, mut greeting: PendingLink) -> Result<ConnectionReport, LinkError> {
        let hello = Hello { address: self.address.clone(), visit: true, ..Hello::default() };
        let sent = Instant::now();
        let request = Frame::request(rand::random(), Function::HELLO, cbor::encode(&hello));
        greeting.send(&request).await?;
        let welcome = read_hello(&greeting.receive().await?, FrameKind::Response)?;
        let midway = chrono::Utc::now().timestamp_millis() - sent.elapsed().as_millis() as i64 / 2;
        let ahead_ms = welcome.time_ms.map(|theirs| midway.saturating_sub(theirs));
        Ok(ConnectionReport { name: greeting.member.name, ahead_ms })
    }

    /// Where the hub at `address` finds this member when it dials `port`.
    pub async fn probe(&self, address: &str, port: u16) -> Result<SocketAddr, OverlayError> {
        let mut hub =
            self.tcp.dial_rendezvous(address).await.map_err(OverlayError::link(address))?;
        let found =
            hub.request(Function::PROBE, cbor::encode(&ProbeRequest { port }), PROBE_TIMEOUT);
        let found = found.await.map_err(OverlayError::link(address))?;
        read_reply(&hub.member.name, &found)
    }
}
