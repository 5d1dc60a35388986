//! A swarm's stream to a member that is far away, over QUIC.
//!
//! TCP costs less processor time. But over a long link it has only the buffers and the congestion
//! control that the system allows, whereas QUIC brings its own.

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
use super::{LinkError, SWARM_ALPN, Stream, Tcp, Transport, in_time_from};

/// Bytes in flight on a stream, each way: 160 MiB/s at a round trip of 100 ms.
const WINDOW_BYTES: u32 = 16 << 20;

/// Streams of a node, whoever dialled. Their windows are its memory, so further ones use TCP.
const STREAMS: usize = 8;

/// Windows are chosen before TLS tells the protocol, so the first connection ID starts with this.
const MARK: &[u8; 8] = b"axep-bt1";

/// Once TCP is ready, QUIC has this and three round trips more, enough to repeat a lost packet.
const GRACE: Duration = Duration::from_millis(250);

/// What QUIC assumes until it has measured, and so how soon it repeats that packet.
const FIRST_ROUND_TRIP: Duration = Duration::from_millis(100);

/// The part of the QUIC endpoint that carries swarms.
#[derive(Clone)]
pub struct Far {
    endpoint: quinn::Endpoint,
    server: Arc<quinn::ServerConfig>,
    client: quinn::ClientConfig,
    places: Arc<Semaphore>,
}

impl Far {
    pub(super) fn new(endpoint: quinn::Endpoint, identity: &Identity) -> io::Result<Self> {
        let wide = |accepting| {
            let mut transport = transport(accepting, WINDOW_BYTES);
            transport.congestion_controller_factory(Arc::new(BbrConfig::default()));
            transport.initial_rtt(FIRST_ROUND_TRIP);
            transport
        };
        let server = Arc::new(server_config(identity, SWARM_ALPN, wide(true))?);
        let mut client = client_config(identity, SWARM_ALPN, wide(false))?;
        client.initial_dst_cid_provider(Arc::new(|| {
            ConnectionId::new(&[&MARK[..], &rand::random::<[u8; 12]>()].concat())
        }));
        Ok(Self { endpoint, server, client, places: Arc::new(Semaphore::new(STREAMS)) })
    }

    /// Connects to the member at `address` to speak BitTorrent: by TCP, or by QUIC if the round
    /// trip is `from` or longer and QUIC gets through to the same member.
    pub async fn dial(
        &self,
        tcp: &Tcp,
        address: &str,
        from: Option<Duration>,
    ) -> Result<((Member, Stream), Transport), LinkError> {
        let start = Instant::now();
        let socket = in_time_from(start, tcp.open(address)).await?;
        let remote = socket.peer_addr()?;
        let round_trip = match remote.ip().to_canonical().is_loopback() {
            true => Duration::ZERO,
            false => start.elapsed(),
        };
        let tls = in_time_from(start, tcp.shake_hands(socket, address, SWARM_ALPN));
        let Some(from) = from.filter(|from| round_trip >= *from && !tcp.is_proxied(address)) else {
            return Ok((tls.await?, Transport::Tcp));
        };
        // Both handshakes run at once, and that on TCP to its end: one that is broken off would go
        // into the other's audit log.
        let (mut tls, mut quic) = (pin!(tls), pin!(self.connect(remote, from)));
        let (near, far) = tokio::select! {
            near = &mut tls => (near?, timeout(GRACE + 3 * round_trip, quic).await.ok().flatten()),
            far = &mut quic => (tls.await?, far),
        };
        Ok(match far.filter(|(member, _)| member.name == near.0.name) {
            Some(far) => (far, Transport::Quic),
            None => (near, Transport::Tcp),
        })
    }

    async fn connect(&self, remote: SocketAddr, from: Duration) -> Option<(Member, Stream)> {
        let place = self.places.clone().try_acquire_owned().ok()?;
        let connecting = self.endpoint.connect_with(self.client.clone(), remote, "axep").ok()?;
        // TCP's time may have gone into resolving a name or waiting for a processor.
        let connection = connecting.await.ok().filter(|connection| connection.rtt() >= from)?;
        let (send, receive) = connection.open_bi().await.ok()?;
        Some((peer(&connection).ok()?, Box::new(Halves { send, receive, _place: place })))
    }

    /// Whether a caller has come for a swarm.
    pub(super) fn is_meant(incoming: &quinn::Incoming) -> bool {
        incoming.orig_dst_cid().starts_with(MARK)
    }

    /// Shakes hands with such a caller, or refuses it if there is no place.
    pub(super) async fn accept(
        self,
        incoming: quinn::Incoming,
    ) -> Result<(Member, Stream), LinkError> {
        let Ok(place) = self.places.try_acquire_owned() else {
            incoming.refuse();
            return Err(LinkError::Closed(format!("{STREAMS} swarm streams use QUIC already")));
        };
        let connection = incoming.accept_with(self.server)?.await?;
        let (send, receive) = connection.accept_bi().await?;
        Ok((peer(&connection)?, Box::new(Halves { send, receive, _place: place })))
    }
}

/// The one stream of a connection, which closes when this is dropped.
struct Halves {
    send: SendStream,
    receive: RecvStream,
    _place: OwnedSemaphorePermit,
}

impl AsyncRead for Halves {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        AsyncRead::poll_read(Pin::new(&mut self.receive), context, buffer)
    }
}

impl AsyncWrite for Halves {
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
    use axep_core::fixture::Network;
    use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
    use tokio::sync::mpsc;

    use super::*;
    use crate::link::{Handshake, Ports, Quic};

    fn endpoint(identity: &Identity) -> (Quic, SocketAddr) {
        let ports = Ports::bind(([127, 0, 0, 1], 0).into()).unwrap();
        (Quic::new(ports.udp, identity).unwrap(), ports.address)
    }

    /// The streams that `quic` accepts.
    fn accepted(quic: Quic) -> mpsc::UnboundedReceiver<(Member, Stream)> {
        let (callers, accepted) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Some((_, Handshake::Swarm(handshake))) = quic.accept().await {
                if let Ok(caller) = handshake.await {
                    callers.send(caller).ok().unwrap();
                }
            }
        });
        accepted
    }

    #[tokio::test]
    async fn only_so_many_streams_use_quic_at_either_end_and_a_place_returns_with_its_stream() {
        let network = Network::new();
        let [(seed, at), (other_seed, other_at), (first, _), (second, _)] =
            ["seed", "other", "first", "second"].map(|n| endpoint(&network.member(n, Role::Leaf)));
        let (mut at_seed, _at_other) = (accepted(seed), accepted(other_seed));
        let mut streams = Vec::new();
        for byte in 0..STREAMS as u8 {
            let (member, mut ours) = first.far.connect(at, Duration::ZERO).await.unwrap();
            ours.write_u8(byte).await.unwrap();
            let (caller, mut theirs) = at_seed.recv().await.unwrap();
            assert_eq!((&*member.name, &*caller.name), ("seed", "first"));
            assert_eq!(theirs.read_u8().await.unwrap(), byte);
            streams.push((ours, theirs));
        }
        assert!(first.far.connect(other_at, Duration::ZERO).await.is_none());
        assert!(second.far.connect(at, Duration::ZERO).await.is_none());
        streams.pop();
        assert!(first.far.connect(at, Duration::ZERO).await.is_some());
    }

    #[tokio::test]
    async fn neither_a_near_member_nor_one_of_another_network_is_taken() {
        let network = Network::new();
        let (seed, at) = endpoint(&network.member("seed", Role::Leaf));
        let _accepted = accepted(seed);
        let (stranger, _) = endpoint(&Network::new().member("stranger", Role::Leaf));
        assert!(stranger.far.connect(at, Duration::ZERO).await.is_none());
        let (near, _) = endpoint(&network.member("near", Role::Leaf));
        assert!(near.far.connect(at, Duration::from_secs(600)).await.is_none());
    }
}
