//! BitTorrent over QUIC, for distant members.
//!
//! TCP costs less processor time. But over a long link it is limited by the system's buffers and
//! congestion control, whereas QUIC brings its own.

use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axep_certs::{Identity, Member};
use quinn::congestion::BbrConfig;
use quinn::{ConnectionId, RecvStream, SendStream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::quic::{client_config, peer, server_config, transport};
use super::{LinkError, MemberStream, SWARM_ALPN, TcpEndpoint, Transport, with_handshake_deadline};

/// The flow-control window of a stream, each way. It allows 160 MiB/s at a round trip of 100 ms.
const WINDOW_BYTES: u32 = 16 << 20;

/// The most QUIC streams of a node, incoming and outgoing. Their windows take memory, so further
/// streams use TCP.
const MAX_STREAMS: usize = 8;

/// Marks a swarm connection in its first connection ID. ALPN would come too late, because the
/// windows are chosen before the TLS handshake.
const CONNECTION_ID_PREFIX: &[u8; 8] = b"axep-bt1";

/// Once TCP is ready, QUIC gets this much longer plus three round trips. That is enough to
/// retransmit a lost packet.
const QUIC_GRACE_PERIOD: Duration = Duration::from_millis(250);

/// The round-trip time that QUIC assumes until it has measured one. It decides how soon a lost
/// handshake packet is retransmitted.
const INITIAL_RTT: Duration = Duration::from_millis(100);

/// The part of the QUIC endpoint that carries swarms.
#[derive(Clone)]
pub struct SwarmQuic {
    endpoint: quinn::Endpoint,
    server: Arc<quinn::ServerConfig>,
    client: quinn::ClientConfig,
    slots: Arc<Semaphore>,
}

impl SwarmQuic {
    pub(super) fn new(endpoint: quinn::Endpoint, identity: &Identity) -> io::Result<Self> {
        let wide_window = |accepting| {
            let mut transport = transport(accepting, WINDOW_BYTES);
            transport.congestion_controller_factory(Arc::new(BbrConfig::default()));
            transport.initial_rtt(INITIAL_RTT);
            transport
        };
        let server = Arc::new(server_config(identity, SWARM_ALPN, wide_window(true))?);
        let mut client = client_config(identity, SWARM_ALPN, wide_window(false))?;
        client.initial_dst_cid_provider(Arc::new(|| {
            ConnectionId::new(&[&CONNECTION_ID_PREFIX[..], &rand::random::<[u8; 12]>()].concat())
        }));
        Ok(Self { endpoint, server, client, slots: Arc::new(Semaphore::new(MAX_STREAMS)) })
    }

    /// Connects to the member at `address` for BitTorrent.
    ///
    /// It uses QUIC if the round-trip time is at least `min_rtt` and QUIC reaches the same member
    /// as TCP does. Otherwise it uses TCP.
    pub async fn dial(
        &self,
        tcp: &TcpEndpoint,
        address: &str,
        min_rtt: Option<Duration>,
    ) -> Result<((Member, MemberStream), Transport), LinkError> {
        let start = Instant::now();
        let socket = with_handshake_deadline(start, tcp.open(address)).await?;
        let remote = socket.peer_addr()?;
        let is_loopback = remote.ip().to_canonical().is_loopback();
        let rtt = if is_loopback { Duration::ZERO } else { start.elapsed() };
        let tls = with_handshake_deadline(start, tcp.handshake(socket, address, SWARM_ALPN));
        let Some(min_rtt) = min_rtt.filter(|min_rtt| rtt >= *min_rtt && !tcp.is_proxied(address))
        else {
            return Ok((tls.await?, Transport::Tcp));
        };
        // Both handshakes run at once. The one on TCP always completes, because the peer would
        // record an aborted handshake in its audit log.
        let mut tls = pin!(tls);
        let mut quic = pin!(self.connect(remote, min_rtt));
        let (over_tcp, over_quic) = tokio::select! {
            over_tcp = &mut tls => {
                let over_tcp = over_tcp?;
                (over_tcp, timeout(QUIC_GRACE_PERIOD + 3 * rtt, quic).await.ok().flatten())
            }
            over_quic = &mut quic => (tls.await?, over_quic),
        };
        let name = &over_tcp.0.name;
        if let Some(over_quic) = over_quic.filter(|(member, _)| member.name == *name) {
            return Ok((over_quic, Transport::Quic));
        }
        tracing::debug!(peer = %remote, member = %name, ?rtt, "using TCP for a distant member");
        Ok((over_tcp, Transport::Tcp))
    }

    /// Opens a stream over QUIC, unless that fails or the member turns out to be near.
    async fn connect(
        &self,
        remote: SocketAddr,
        min_rtt: Duration,
    ) -> Option<(Member, MemberStream)> {
        let attempt = async {
            let permit = self.slots.clone().try_acquire_owned().map_err(|_| no_free_slot())?;
            let connecting = self.endpoint.connect_with(self.client.clone(), remote, "axep");
            let connection =
                connecting.map_err(|error| LinkError::Closed(error.to_string()))?.await?;
            // TCP's time may have gone into resolving a name or waiting for a processor.
            if connection.rtt() < min_rtt {
                return Err(LinkError::Closed("the member is near".into()));
            }
            let (send, receive) = connection.open_bi().await?;
            let stream: MemberStream = Box::new(QuicStream { send, receive, _permit: permit });
            Ok((peer(&connection)?, stream))
        };
        let log = |reason: &LinkError| tracing::debug!(peer = %remote, %reason, "no QUIC stream");
        attempt.await.inspect_err(log).ok()
    }

    /// Whether an incoming connection is for a swarm.
    pub(super) fn is_swarm_connection(incoming: &quinn::Incoming) -> bool {
        incoming.orig_dst_cid().starts_with(CONNECTION_ID_PREFIX)
    }

    /// Completes the handshake of a swarm connection, or refuses it if no slot is free.
    pub(super) async fn accept(
        self,
        incoming: quinn::Incoming,
    ) -> Result<(Member, MemberStream), LinkError> {
        let Ok(permit) = self.slots.try_acquire_owned() else {
            incoming.refuse();
            return Err(no_free_slot());
        };
        let connection = incoming.accept_with(self.server)?.await?;
        let (send, receive) = connection.accept_bi().await?;
        Ok((peer(&connection)?, Box::new(QuicStream { send, receive, _permit: permit })))
    }
}

fn no_free_slot() -> LinkError {
    LinkError::Closed(format!("{MAX_STREAMS} swarm streams use QUIC already"))
}

/// The only stream of a QUIC connection. Dropping it closes the connection.
struct QuicStream {
    send: SendStream,
    receive: RecvStream,
    _permit: OwnedSemaphorePermit,
}

impl AsyncRead for QuicStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        AsyncRead::poll_read(Pin::new(&mut self.receive), context, buffer)
    }
}

impl AsyncWrite for QuicStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write(Pin::new(&mut self.send), context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.send).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.send).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::TestNetwork;
    use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
    use tokio::sync::mpsc;

    use super::*;
    use crate::link::{MemberSockets, QuicEndpoint, QuicHandshake};

    fn endpoint(identity: &Identity) -> (QuicEndpoint, SocketAddr) {
        let ports = MemberSockets::bind(([127, 0, 0, 1], 0).into()).unwrap();
        (QuicEndpoint::new(ports.udp, identity).unwrap(), ports.address)
    }

    /// The streams that `quic` accepts.
    fn accepted(quic: QuicEndpoint) -> mpsc::UnboundedReceiver<(Member, MemberStream)> {
        let (sender, accepted) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Some((_, QuicHandshake::Swarm(handshake))) = quic.accept().await {
                if let Ok(client) = handshake.await {
                    sender.send(client).ok().unwrap();
                }
            }
        });
        accepted
    }

    #[tokio::test]
    async fn quic_streams_are_limited_at_both_ends_and_a_dropped_stream_frees_its_slot() {
        let network = TestNetwork::new();
        let [(seed, at), (other_seed, other_at), (first, _), (second, _)] =
            ["seed", "other", "first", "second"].map(|n| endpoint(&network.member(n, Role::Leaf)));
        let mut at_seed = accepted(seed);
        let _at_other = accepted(other_seed);
        let mut streams = Vec::new();
        for byte in 0..MAX_STREAMS as u8 {
            let (member, mut ours) = first.swarms.connect(at, Duration::ZERO).await.unwrap();
            ours.write_u8(byte).await.unwrap();
            let (client, mut theirs) = at_seed.recv().await.unwrap();
            assert_eq!((&*member.name, &*client.name), ("seed", "first"));
            assert_eq!(theirs.read_u8().await.unwrap(), byte);
            streams.push((ours, theirs));
        }
        assert!(first.swarms.connect(other_at, Duration::ZERO).await.is_none());
        assert!(second.swarms.connect(at, Duration::ZERO).await.is_none());
        streams.pop();
        assert!(first.swarms.connect(at, Duration::ZERO).await.is_some());
    }

    #[tokio::test]
    async fn quic_is_used_neither_for_a_near_member_nor_for_one_of_another_network() {
        let network = TestNetwork::new();
        let (seed, at) = endpoint(&network.member("seed", Role::Leaf));
        let _accepted = accepted(seed);
        let (outsider, _) = endpoint(&TestNetwork::new().member("stranger", Role::Leaf));
        assert!(outsider.swarms.connect(at, Duration::ZERO).await.is_none());
        let (near, _) = endpoint(&network.member("near", Role::Leaf));
        assert!(near.swarms.connect(at, Duration::from_secs(600)).await.is_none());
    }
}
