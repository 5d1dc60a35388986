//! Streams that end with their peer's membership.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use axep_certs::Member;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Overlay;

impl Overlay {
    /// Wraps a member's stream so that it fails as soon as the member's certificate is revoked or
    /// expires.
    pub fn guard<S>(&self, peer: &Member, stream: S) -> GuardedStream<S> {
        let lapse = || MembershipEnd(Some(self.identity.trust().lapse(peer).boxed()));
        GuardedStream { stream, reading: lapse(), writing: lapse() }
    }
}

/// Completes when a membership ends. It holds `None` after that.
struct MembershipEnd(Option<BoxFuture<'static, ()>>);

impl MembershipEnd {
    fn check(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        self.0.take_if(|lapse| lapse.poll_unpin(context).is_ready());
        let ended = || io::Error::other("the member's certificate is revoked or has expired");
        self.0.as_ref().map(drop).ok_or_else(ended)
    }
}

/// What [`Overlay::guard`] makes of a stream. Each direction has a waker of its own.
pub struct GuardedStream<S> {
    stream: S,
    reading: MembershipEnd,
    writing: MembershipEnd,
}

impl<S: AsyncRead + Unpin> AsyncRead for GuardedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.reading.check(context)?;
        Pin::new(&mut self.stream).poll_read(context, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for GuardedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.writing.check(context)?;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.writing.check(context)?;
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing.check(context)?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing.check(context)?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
