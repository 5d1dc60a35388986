//! The connection under a link. QUIC notices a dead peer, measures the round trip and says why it
//! closes. On TCP, two frames of our own do those jobs.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{fmt, io};

use axep_core::frame::{Frame, Function, Kind};
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufWriter, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::frame::write_frame;
use super::{IDLE_TIMEOUT, KEEP_ALIVE, LinkError, Stream};

/// What a link that is closing spends on saying why, or on hearing it.
pub(super) const LAST_WORDS: Duration = Duration::from_millis(200);
const MAX_REASON_BYTES: usize = 1024;

pub(super) type Writer = Box<dyn AsyncWrite + Unpin + Send>;
pub(super) type Reader = Box<dyn AsyncRead + Unpin + Send>;

/// What a link runs over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    /// QUIC on UDP.
    #[default]
    Quic,
    /// TLS on TCP.
    Tcp,
    /// TLS on TCP, through this node's proxy.
    Proxy,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Quic => "quic",
            Self::Tcp => "tcp",
            Self::Proxy => "proxy",
        })
    }
}

pub(super) enum Line {
    Quic(quinn::Connection),
    Tls(Arc<Tls>),
}

pub(super) struct Tls {
    remote: SocketAddr,
    transport: Transport,
    opened: Instant,
    round_trip_micros: AtomicU64,
    reason: OnceLock<String>,
    closed: CancellationToken,
}

impl Line {
    /// A line over `stream`, with the halves that carry its frames.
    pub fn tls(stream: Stream, remote: SocketAddr, transport: Transport) -> (Self, Writer, Reader) {
        let closed = CancellationToken::new();
        let (from, to) = tokio::io::split(stream);
        let from = Watched { from, silence: None, _close: closed.clone().drop_guard() };
        let (round_trip_micros, reason) = Default::default();
        let tls =
            Tls { remote, transport, opened: Instant::now(), round_trip_micros, reason, closed };
        (Self::Tls(Arc::new(tls)), Box::new(BufWriter::new(to)), Box::new(from))
    }

    pub fn remote(&self) -> SocketAddr {
        let address = match self {
            Self::Quic(connection) => connection.remote_address(),
            Self::Tls(tls) => tls.remote,
        };
        SocketAddr::new(address.ip().to_canonical(), address.port())
    }

    pub fn transport(&self) -> Transport {
        match self {
            Self::Quic(_) => Transport::Quic,
            Self::Tls(tls) => tls.transport,
        }
    }

    pub fn round_trip(&self) -> Duration {
        match self {
            Self::Quic(connection) => connection.rtt(),
            Self::Tls(tls) => Duration::from_micros(tls.round_trip_micros.load(Ordering::Relaxed)),
        }
    }

    pub fn close(&self, reason: &str) {
        match self {
            Self::Quic(connection) => connection.close(0u32.into(), reason.as_bytes()),
            Self::Tls(tls) => {
                tls.reason.get_or_init(|| reason.to_owned());
                tls.closed.cancel();
            }
        }
    }

    pub async fn closed(&self) -> LinkError {
        match self {
            Self::Quic(connection) => connection.closed().await.into(),
            Self::Tls(tls) => {
                tls.closed.cancelled().await;
                LinkError::Closed("closed".into())
            }
        }
    }

    /// The reason for which a connection closed says more than the stream error that follows.
    pub fn cause(&self, error: LinkError) -> LinkError {
        match self {
            Self::Quic(connection) => connection.close_reason().map_or(error, LinkError::from),
            Self::Tls(_) => error,
        }
    }

    /// On TCP, sends keep-alives until the line is closed. The id of each is its time of sending.
    pub async fn keep_alive(&self, send: impl Fn(Frame)) -> Result<Infallible, LinkError> {
        let Self::Tls(tls) = self else { return std::future::pending().await };
        loop {
            send(Frame::request(tls.micros(), Function::KEEP_ALIVE, Bytes::new()));
            if let Ok(closed) = timeout(KEEP_ALIVE, self.closed()).await {
                return Err(closed);
            }
        }
    }

    /// Deals with a frame that is the line's own, and gives back any other.
    pub fn sift(&self, frame: Frame, send: impl Fn(Frame)) -> Result<Option<Frame>, LinkError> {
        let Self::Tls(tls) = self else { return Ok(Some(frame)) };
        match (frame.function, frame.kind) {
            (Function::KEEP_ALIVE, Kind::Request) => send(frame.reply(Bytes::new())),
            (Function::KEEP_ALIVE, _) => {
                let round_trip = tls.micros().saturating_sub(frame.request_id);
                tls.round_trip_micros.store(round_trip, Ordering::Relaxed);
            }
            (Function::CLOSE, _) => {
                let reason = frame.payload.get(..MAX_REASON_BYTES).unwrap_or(&frame.payload);
                return Err(LinkError::said(reason));
            }
            _ => return Ok(Some(frame)),
        }
        Ok(None)
    }

    /// On TCP, tells the peer why the line was closed. `to` must stand between two frames.
    pub async fn explain(&self, to: &mut Writer) {
        if let Self::Tls(tls) = self
            && let Some(reason) = tls.reason.get()
        {
            let last = Frame::generic(rand::random(), Function::CLOSE, reason.clone().into());
            let told =
                async { write_frame(&last, to).await.is_ok() && to.shutdown().await.is_ok() };
            let _ = timeout(LAST_WORDS, told).await;
        }
    }
}

impl Tls {
    fn micros(&self) -> u64 {
        self.opened.elapsed().as_micros() as u64
    }
}

/// Fails once a read has waited [`IDLE_TIMEOUT`] for its next byte. A long frame may thus take
/// its time, and so may the work between two reads.
struct Watched<R> {
    from: R,
    silence: Option<Pin<Box<Sleep>>>,
    _close: DropGuard,
}

impl<R: AsyncRead + Unpin> AsyncRead for Watched<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Poll::Ready(read) = Pin::new(&mut self.from).poll_read(cx, into) {
            self.silence = None;
            return Poll::Ready(read);
        }
        ready!(self.silence.get_or_insert_with(|| Box::pin(sleep(IDLE_TIMEOUT))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::Network;

    use super::*;
    use crate::link::{Greeting, Link, Pump};

    fn link(stream: tokio::io::DuplexStream) -> (Arc<Link>, Pump) {
        let member = Network::new().member("peer", Role::Hub).member().clone();
        let line = Line::tls(Box::new(stream), ([127, 0, 0, 1], 1).into(), Transport::Tcp);
        Greeting::new(member, line).into_link()
    }

    #[tokio::test]
    async fn a_link_on_tcp_tells_its_peer_why_it_closes() {
        let (here, there) = tokio::io::duplex(4096);
        let ((near, near_pump), (_far, far_pump)) = (link(here), link(there));
        near.close("the link is not needed");
        let (_, heard) =
            tokio::join!(near_pump.run(async |_| Ok(())), far_pump.run(async |_| Ok(())));
        assert!(heard.to_string().contains("the link is not needed"), "{heard}");
    }

    #[tokio::test]
    async fn a_request_fails_when_the_pump_of_its_link_is_gone() {
        let (here, _there) = tokio::io::duplex(4096);
        let (link, pump) = link(here);
        drop(pump);
        let answer = link.request(Function::TEST, Bytes::new(), Duration::from_secs(600)).await;
        assert!(matches!(answer, Err(LinkError::Closed(_))));
    }
}
