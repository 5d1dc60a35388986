//! The connection under a link.
//!
//! QUIC itself detects a dead peer, measures the round-trip time and carries a close reason. On
//! TCP, the frames KEEP_ALIVE and CLOSE do those jobs.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{fmt, io};

use axep_core::frame::{Frame, FrameKind, Function};
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufWriter, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::codec::write_frame;
use super::{IDLE_TIMEOUT, KEEP_ALIVE, LinkError, MemberStream};

/// The time that a closing link spends on sending or receiving the close reason.
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_REASON_BYTES: usize = 1024;

pub(super) type LinkWriter = Box<dyn AsyncWrite + Unpin + Send>;
pub(super) type LinkReader = Box<dyn AsyncRead + Unpin + Send>;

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

pub(super) enum LinkConnection {
    Quic(quinn::Connection),
    Tls(Arc<TlsState>),
}

pub(super) struct TlsState {
    remote: SocketAddr,
    transport: Transport,
    opened: Instant,
    round_trip_micros: AtomicU64,
    reason: OnceLock<String>,
    closed: CancellationToken,
}

impl LinkConnection {
    /// Wraps a TLS stream, and returns the halves that carry its frames.
    pub fn tls(
        stream: MemberStream,
        remote: SocketAddr,
        transport: Transport,
    ) -> (Self, LinkWriter, LinkReader) {
        let closed = CancellationToken::new();
        let (reader, writer) = tokio::io::split(stream);
        let reader =
            IdleTimeoutReader { reader, idle_timer: None, _close: closed.clone().drop_guard() };
        let tls = TlsState {
            remote,
            transport,
            opened: Instant::now(),
            round_trip_micros: AtomicU64::new(0),
            reason: OnceLock::new(),
            closed,
        };
        (Self::Tls(Arc::new(tls)), Box::new(BufWriter::new(writer)), Box::new(reader))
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

    /// Prefers the reason for which the connection closed to the stream error that followed.
    pub fn cause(&self, error: LinkError) -> LinkError {
        match self {
            Self::Quic(connection) => connection.close_reason().map_or(error, LinkError::from),
            Self::Tls(_) => error,
        }
    }

    /// On TCP, sends keep-alives until the connection closes. The id of each is the time of
    /// sending.
    pub async fn keep_alive(&self, send: impl Fn(Frame)) -> Result<Infallible, LinkError> {
        let Self::Tls(tls) = self else { return std::future::pending().await };
        loop {
            send(Frame::request(tls.micros(), Function::KEEP_ALIVE, Bytes::new()));
            if let Ok(closed) = timeout(KEEP_ALIVE, self.closed()).await {
                return Err(closed);
            }
        }
    }

    /// On TCP, consumes KEEP_ALIVE and CLOSE. Returns any other frame.
    pub fn handle_control_frame(
        &self,
        frame: Frame,
        send: impl Fn(Frame),
    ) -> Result<Option<Frame>, LinkError> {
        let Self::Tls(tls) = self else { return Ok(Some(frame)) };
        match (frame.function, frame.kind) {
            (Function::KEEP_ALIVE, FrameKind::Request) => send(frame.reply(Bytes::new())),
            (Function::KEEP_ALIVE, _) => {
                let round_trip = tls.micros().saturating_sub(frame.request_id);
                tls.round_trip_micros.store(round_trip, Ordering::Relaxed);
            }
            (Function::CLOSE, _) => {
                let reason = frame.payload.get(..MAX_REASON_BYTES).unwrap_or(&frame.payload);
                return Err(LinkError::closed_by_peer(reason));
            }
            _ => return Ok(Some(frame)),
        }
        Ok(None)
    }

    /// On TCP, sends the close reason to the peer. `writer` must be at a frame boundary.
    pub async fn send_close_reason(&self, writer: &mut LinkWriter) {
        if let Self::Tls(tls) = self
            && let Some(reason) = tls.reason.get()
        {
            let last = Frame::generic(rand::random(), Function::CLOSE, reason.clone().into());
            let sent = async {
                write_frame(&last, writer).await.is_ok() && writer.shutdown().await.is_ok()
            };
            let _ = timeout(CLOSE_TIMEOUT, sent).await;
        }
    }
}

impl TlsState {
    fn micros(&self) -> u64 {
        self.opened.elapsed().as_micros() as u64
    }
}

/// Fails a read that has waited [`IDLE_TIMEOUT`] for its next byte. Neither a long frame nor the
/// work between two reads counts as idle time.
struct IdleTimeoutReader<R> {
    reader: R,
    idle_timer: Option<Pin<Box<Sleep>>>,
    _close: DropGuard,
}

impl<R: AsyncRead + Unpin> AsyncRead for IdleTimeoutReader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Poll::Ready(read) = Pin::new(&mut self.reader).poll_read(cx, into) {
            self.idle_timer = None;
            return Poll::Ready(read);
        }
        ready!(
            self.idle_timer.get_or_insert_with(|| Box::pin(sleep(IDLE_TIMEOUT))).as_mut().poll(cx)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::TestNetwork;

    use super::*;
    use crate::link::{Link, LinkDriver, PendingLink};

    fn link(stream: tokio::io::DuplexStream) -> (Arc<Link>, LinkDriver) {
        let member = TestNetwork::new().member("peer", Role::Hub).member().clone();
        let remote = ([127, 0, 0, 1], 1).into();
        PendingLink::over_tls(member, Box::new(stream), remote, Transport::Tcp).into_link()
    }

    #[tokio::test]
    async fn both_ends_of_a_link_on_tcp_learn_the_close_reason() {
        let (local_stream, remote_stream) = tokio::io::duplex(4096);
        let (local, local_driver) = link(local_stream);
        let (_remote, remote_driver) = link(remote_stream);
        local.close("the link is not needed");
        let (local_error, remote_error) =
            tokio::join!(local_driver.run(async |_| Ok(())), remote_driver.run(async |_| Ok(())));
        for error in [local_error, remote_error] {
            assert!(error.to_string().contains("the link is not needed"), "{error}");
        }
    }

    #[tokio::test]
    async fn a_request_fails_when_the_driver_of_its_link_is_dropped() {
        let (local_stream, _remote_stream) = tokio::io::duplex(4096);
        let (link, driver) = link(local_stream);
        drop(driver);
        let response = link.request(Function::TEST, Bytes::new(), Duration::from_secs(600)).await;
        assert!(matches!(response, Err(LinkError::Closed(_))));
    }
}
