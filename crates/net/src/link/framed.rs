//! A link: frames to and from one member.
//!
//! A connection starts as a [`PendingLink`], on which the two sides exchange HELLO. It then splits
//! into a [`Link`], which queues outgoing frames, and a [`LinkDriver`], which does the I/O. Sending
//! never waits, so a slow peer stalls nobody else.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use axep_certs::Member;
use axep_core::frame::{Frame, FrameKind, Function, MAX_PAYLOAD_BYTES};
use axep_core::tasks::lock;
use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};

use super::codec::{read_frame, write_frame};
use super::connection::{CLOSE_TIMEOUT, LinkConnection, LinkReader, LinkWriter};
use super::{LinkError, MemberStream, Transport, with_handshake_timeout};

/// A link is closed when this much is queued for its peer. That is a few of the largest frames, or
/// several adverts of every hub.
const MAX_QUEUED_BYTES: usize = 80 << 20;
const MAX_QUEUED_FRAMES: usize = 16_384;

/// A HELLO has a revocation list of up to 1 MiB, and little else.
const MAX_HELLO_BYTES: u64 = 2 << 20;

/// A connection whose TLS handshake is done, but which the two sides have not yet agreed to keep.
pub struct PendingLink {
    /// Who is at the other end.
    pub member: Member,
    connection: LinkConnection,
    send: LinkWriter,
    receive: LinkReader,
}

impl PendingLink {
    pub(super) fn new(
        member: Member,
        connection: LinkConnection,
        send: LinkWriter,
        receive: LinkReader,
    ) -> Self {
        Self { member, connection, send, receive }
    }

    /// Wraps a TLS stream to `member`, whose socket is connected to `remote`.
    pub(super) fn over_tls(
        member: Member,
        stream: MemberStream,
        remote: SocketAddr,
        transport: Transport,
    ) -> Self {
        let (connection, send, receive) = LinkConnection::tls(stream, remote, transport);
        Self::new(member, connection, send, receive)
    }

    /// The peer's address. Through a proxy, that is the proxy.
    pub fn remote(&self) -> SocketAddr {
        self.connection.remote()
    }

    /// The transport of the connection.
    pub fn transport(&self) -> Transport {
        self.connection.transport()
    }

    /// Sends one frame.
    pub async fn send(&mut self, frame: &Frame) -> Result<(), LinkError> {
        let sent = with_handshake_timeout(async {
            write_frame(frame, &mut self.send).await?;
            Ok(self.send.flush().await?)
        });
        sent.await.map_err(|error| self.connection.cause(error))
    }

    /// Reads one frame.
    pub async fn receive(&mut self) -> Result<Frame, LinkError> {
        let received = with_handshake_timeout(read_frame(&mut self.receive, MAX_HELLO_BYTES)).await;
        received.map_err(|error| self.connection.cause(error))
    }

    /// Turns the connection into a link. No frame is sent or received until the driver runs.
    pub fn into_link(self) -> (Arc<Link>, LinkDriver) {
        let (queue, queued) = mpsc::channel(MAX_QUEUED_FRAMES);
        let link = Arc::new(Link {
            remote: self.remote(),
            member: self.member,
            connection: self.connection,
            queue,
            queued_bytes: AtomicUsize::new(0),
            pending_requests: Mutex::default(),
            close_reason: OnceLock::new(),
        });
        let send = self.send;
        let receive = self.receive;
        (link.clone(), LinkDriver { link, queued, send, receive, max_payload: MAX_PAYLOAD_BYTES })
    }
}

/// The sending side of a link.
pub struct Link {
    /// Who is at the other end.
    pub member: Member,
    /// The peer's address at the time when the link was made.
    pub remote: SocketAddr,
    connection: LinkConnection,
    /// The outgoing frames. `None` ends the stream.
    queue: mpsc::Sender<Option<Frame>>,
    queued_bytes: AtomicUsize,
    pending_requests: Mutex<HashMap<u64, oneshot::Sender<Bytes>>>,
    /// The first reason that was given to [`Link::close`].
    close_reason: OnceLock<String>,
}

impl Link {
    /// Queues a frame. If the queue is full because the peer reads too slowly, it closes the link.
    pub fn send(&self, frame: Frame) {
        let queued = self.queued_bytes.fetch_add(frame.wire_len(), Ordering::Relaxed);
        if queued > MAX_QUEUED_BYTES || self.queue.try_send(Some(frame)).is_err() {
            if self.close_reason.get().is_none() && !self.queue.is_closed() {
                tracing::warn!(
                    peer = %self.remote,
                    member = %self.member.name,
                    queued_bytes = queued,
                    "closing the link: its send queue is full, because the peer reads too slowly"
                );
            }
            self.close("send queue full: the receiver reads too slowly");
        }
    }

    /// Whether the send queue is so long that optional frames should be dropped.
    pub fn is_congested(&self) -> bool {
        self.queued_bytes.load(Ordering::Relaxed) > MAX_QUEUED_BYTES / 4
    }

    /// Sends a request and waits for the payload of its response.
    pub async fn request(
        &self,
        function: Function,
        payload: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, LinkError> {
        let (respond, response) = oneshot::channel();
        let request = PendingRequest { link: self, id: rand::random() };
        lock(&self.pending_requests).insert(request.id, respond);
        self.send(Frame::request(request.id, function, payload));
        tokio::select! {
            biased;
            Ok(payload) = response => Ok(payload),
            reason = self.connection.closed() => Err(reason),
            () = tokio::time::sleep(timeout) => Err(LinkError::Timeout),
        }
    }

    /// The most recent round-trip time.
    pub fn round_trip(&self) -> Duration {
        self.connection.round_trip()
    }

    /// The transport of the link.
    pub fn transport(&self) -> Transport {
        self.connection.transport()
    }

    /// Closes the link at once, and sends the reason to the peer.
    pub fn close(&self, reason: &str) {
        if self.close_reason.set(reason.to_owned()).is_ok() {
            tracing::debug!(
                peer = %self.remote,
                member = %self.member.name,
                transport = %self.transport(),
                reason,
                "link closed"
            );
        }
        self.connection.close(reason);
    }

    /// Closes the link after the queued frames, and waits until the peer has read them all.
    pub async fn finish(&self) {
        if self.queue.try_send(None).is_ok() {
            self.connection.closed().await;
        }
    }
}

/// Removes a pending request when its caller stops waiting.
struct PendingRequest<'a> {
    link: &'a Link,
    id: u64,
}

impl Drop for PendingRequest<'_> {
    fn drop(&mut self) {
        lock(&self.link.pending_requests).remove(&self.id);
    }
}

/// Reads and writes a link's frames.
pub struct LinkDriver {
    link: Arc<Link>,
    queued: mpsc::Receiver<Option<Frame>>,
    send: LinkWriter,
    receive: LinkReader,
    max_payload: u64,
}

impl LinkDriver {
    /// Closes the link if the peer sends a payload of more than `max_payload` bytes.
    pub fn with_max_payload(self, max_payload: u64) -> Self {
        Self { max_payload, ..self }
    }

    /// Runs until the link ends, and returns the reason.
    ///
    /// `handle` gets every frame that is not the response to a [`Link::request`]. While it is
    /// pending, nothing more is read from this peer.
    pub async fn run<F: Future<Output = Result<(), LinkError>>>(
        self,
        mut handle: impl FnMut(Frame) -> F,
    ) -> LinkError {
        let Self { link, mut queued, mut send, mut receive, max_payload } = self;
        let mut is_mid_frame = false;
        let writing = async {
            while let Some(Some(frame)) = queued.recv().await {
                is_mid_frame = true;
                write_frame(&frame, &mut send).await?;
                is_mid_frame = false;
                link.queued_bytes.fetch_sub(frame.wire_len(), Ordering::Relaxed);
                if queued.is_empty() {
                    send.flush().await?;
                }
            }
            let _ = send.shutdown().await;
            Err::<std::convert::Infallible, _>(link.connection.closed().await)
        };
        let writing = async {
            let result = writing.await;
            // A peer that has hung up may have sent a reason, which is still unread.
            tokio::time::sleep(CLOSE_TIMEOUT).await;
            result
        };
        let reading = async {
            loop {
                let frame = read_frame(&mut receive, max_payload).await?;
                let frame =
                    link.connection.handle_control_frame(frame, |reply| link.send(reply))?;
                let Some(frame) = frame else { continue };
                let requester = match frame.kind {
                    FrameKind::Response => lock(&link.pending_requests).remove(&frame.request_id),
                    _ => None,
                };
                match requester {
                    Some(requester) => drop(requester.send(frame.payload)),
                    None => handle(frame).await?,
                }
            }
        };
        let Err(error) = tokio::select! {
            result = writing => result,
            result = reading => result,
            result = link.connection.keep_alive(|frame| link.send(frame)) => result,
        };
        let error = match (link.connection.cause(error), link.close_reason.get()) {
            // The transport reports only that this node closed the link, and not why.
            (LinkError::Closed(_), Some(reason)) => {
                LinkError::Closed(format!("closed by this node: {reason}"))
            }
            (error, _) => error,
        };
        link.close(&error.to_string());
        if !is_mid_frame {
            link.connection.send_close_reason(&mut send).await;
        }
        error
    }
}
