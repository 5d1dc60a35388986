//! A link: frames to and from one member. Sending never waits, so a slow peer stalls nobody else.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_certs::Member;
use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::{mpsc, oneshot};

use super::{Frame, Function, Kind, LinkError, in_time};
use crate::tasks::lock;

/// What may wait for a peer that does not read, before its link is closed: a few of the largest
/// frames, or an advert of every hub several times over.
const MAX_QUEUED_BYTES: usize = 80 << 20;
const MAX_QUEUED_FRAMES: usize = 16_384;

/// A connection whose handshake is done, before the two sides have agreed to keep it.
pub struct Greeting {
    /// Who is at the other end.
    pub member: Member,
    connection: Connection,
    send: SendStream,
    receive: RecvStream,
}

impl Greeting {
    pub(super) fn new(
        member: Member,
        connection: Connection,
        (send, receive): (SendStream, RecvStream),
    ) -> Self {
        Self { member, connection, send, receive }
    }

    /// Where the peer's packets come from.
    pub fn remote(&self) -> SocketAddr {
        let address = self.connection.remote_address();
        SocketAddr::new(address.ip().to_canonical(), address.port())
    }

    /// Sends one frame.
    pub async fn send(&mut self, frame: &Frame) -> Result<(), LinkError> {
        let sent = in_time(frame.write(&mut self.send)).await;
        sent.map_err(|error| cause(&self.connection, error))
    }

    /// Reads one frame.
    pub async fn receive(&mut self) -> Result<Frame, LinkError> {
        let received = in_time(Frame::read(&mut self.receive)).await;
        received.map_err(|error| cause(&self.connection, error))
    }

    /// Keeps the connection. Nothing moves until the pump is run.
    pub fn into_link(self) -> (Arc<Link>, Pump) {
        let (queue, queued) = mpsc::channel(MAX_QUEUED_FRAMES);
        let link = Arc::new(Link {
            remote: self.remote(),
            member: self.member,
            connection: self.connection,
            queue,
            queued_bytes: AtomicUsize::new(0),
            awaited: Mutex::default(),
        });
        (link.clone(), Pump { link, queued, send: self.send, receive: self.receive })
    }
}

/// The reason for which a connection closed says more than the stream error that follows from it.
fn cause(connection: &Connection, error: LinkError) -> LinkError {
    connection.close_reason().map_or(error, LinkError::from)
}

/// The sending side of a link.
pub struct Link {
    /// Who is at the other end.
    pub member: Member,
    /// Where the peer's packets came from when the link was made.
    pub remote: SocketAddr,
    connection: Connection,
    /// `None` ends the stream.
    queue: mpsc::Sender<Option<Frame>>,
    queued_bytes: AtomicUsize,
    awaited: Mutex<HashMap<u64, oneshot::Sender<Bytes>>>,
}

impl Link {
    /// Queues a frame. A peer that has let too much pile up loses its link.
    pub fn send(&self, frame: Frame) {
        let queued = self.queued_bytes.fetch_add(frame.wire_len(), Ordering::Relaxed);
        if queued > MAX_QUEUED_BYTES || self.queue.try_send(Some(frame)).is_err() {
            self.close("you read too slowly");
        }
    }

    /// Whether so much is waiting that what can be done without should not be added.
    pub fn is_crowded(&self) -> bool {
        self.queued_bytes.load(Ordering::Relaxed) > MAX_QUEUED_BYTES / 4
    }

    /// Sends a request and waits for the payload of its response.
    pub async fn request(
        &self,
        function: Function,
        payload: Bytes,
        patience: Duration,
    ) -> Result<Bytes, LinkError> {
        let (answer, answered) = oneshot::channel();
        let awaiting = Awaiting { link: self, id: rand::random() };
        lock(&self.awaited).insert(awaiting.id, answer);
        self.send(Frame::request(awaiting.id, function, payload));
        tokio::select! {
            biased;
            Ok(payload) = answered => Ok(payload),
            reason = self.connection.closed() => Err(reason.into()),
            () = tokio::time::sleep(patience) => Err(LinkError::Timeout),
        }
    }

    /// The round trip as QUIC measures it.
    pub fn round_trip(&self) -> Duration {
        self.connection.rtt()
    }

    /// Ends the link at once, telling the peer why.
    pub fn close(&self, reason: &str) {
        self.connection.close(0u32.into(), reason.as_bytes());
    }

    /// Ends the link after what is queued, and waits until the peer has read it all.
    pub async fn finish(&self) {
        if self.queue.try_send(None).is_ok() {
            self.connection.closed().await;
        }
    }
}

/// Forgets a request when its caller stops waiting.
struct Awaiting<'a> {
    link: &'a Link,
    id: u64,
}

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        lock(&self.link.awaited).remove(&self.id);
    }
}

/// Moves a link's frames in both directions.
pub struct Pump {
    link: Arc<Link>,
    queued: mpsc::Receiver<Option<Frame>>,
    send: SendStream,
    receive: RecvStream,
}

impl Pump {
    /// Runs until the link ends, and says why it did. `handle` gets every frame that is not the
    /// response to a [`Link::request`]. While it waits, nothing more is read from this peer.
    pub async fn run<F: Future<Output = Result<(), LinkError>>>(
        self,
        mut handle: impl FnMut(Frame) -> F,
    ) -> LinkError {
        let Self { link, mut queued, mut send, mut receive } = self;
        let writing = async {
            while let Some(Some(frame)) = queued.recv().await {
                frame.write(&mut send).await?;
                link.queued_bytes.fetch_sub(frame.wire_len(), Ordering::Relaxed);
            }
            let _ = send.finish();
            Err::<std::convert::Infallible, _>(LinkError::from(link.connection.closed().await))
        };
        let reading = async {
            loop {
                let frame = Frame::read(&mut receive).await?;
                let awaited = match frame.kind {
                    Kind::Response => lock(&link.awaited).remove(&frame.request_id),
                    _ => None,
                };
                match awaited {
                    Some(caller) => drop(caller.send(frame.payload)),
                    None => handle(frame).await?,
                }
            }
        };
        let Err(error) = tokio::select! { ended = writing => ended, ended = reading => ended };
        let error = cause(&link.connection, error);
        link.close(&error.to_string());
        error
    }
}
