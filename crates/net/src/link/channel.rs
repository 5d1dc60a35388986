//! A link: frames to and from one member. Sending never waits, so a slow peer stalls nobody else.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_certs::Member;
use axep_core::frame::{Frame, Function, Kind, MAX_PAYLOAD_BYTES};
use axep_core::tasks::lock;
use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};

use super::frame::{read_frame, write_frame};
use super::line::{LAST_WORDS, Line, Reader, Writer};
use super::{LinkError, Transport, in_time};

/// What may wait for a peer that does not read, before its link is closed: a few of the largest
/// frames, or an advert of every hub several times over.
const MAX_QUEUED_BYTES: usize = 80 << 20;
const MAX_QUEUED_FRAMES: usize = 16_384;

/// A HELLO has a revocation list of up to 1 MiB, and little else.
const MAX_GREETING_BYTES: u64 = 2 << 20;

/// A connection whose handshake is done, before the two sides have agreed to keep it.
pub struct Greeting {
    /// Who is at the other end.
    pub member: Member,
    line: Line,
    send: Writer,
    receive: Reader,
}

impl Greeting {
    pub(super) fn new(member: Member, (line, send, receive): (Line, Writer, Reader)) -> Self {
        Self { member, line, send, receive }
    }

    /// Where the peer's packets come from. Through a proxy, that is the proxy.
    pub fn remote(&self) -> SocketAddr {
        self.line.remote()
    }

    /// What the connection runs over.
    pub fn transport(&self) -> Transport {
        self.line.transport()
    }

    /// Sends one frame.
    pub async fn send(&mut self, frame: &Frame) -> Result<(), LinkError> {
        let sent = in_time(async {
            write_frame(&frame, &mut self.send).await?;
            Ok(self.send.flush().await?)
        });
        sent.await.map_err(|error| self.line.cause(error))
    }

    /// Reads one frame.
    pub async fn receive(&mut self) -> Result<Frame, LinkError> {
        let received = in_time(read_frame(&mut self.receive, MAX_GREETING_BYTES)).await;
        received.map_err(|error| self.line.cause(error))
    }

    /// Keeps the connection. Nothing moves until the pump is run.
    pub fn into_link(self) -> (Arc<Link>, Pump) {
        let (queue, queued) = mpsc::channel(MAX_QUEUED_FRAMES);
        let link = Arc::new(Link {
            remote: self.remote(),
            member: self.member,
            line: self.line,
            queue,
            queued_bytes: AtomicUsize::new(0),
            awaited: Mutex::default(),
        });
        let (send, receive) = (self.send, self.receive);
        (link.clone(), Pump { link, queued, send, receive, most: MAX_PAYLOAD_BYTES })
    }
}

/// The sending side of a link.
pub struct Link {
    /// Who is at the other end.
    pub member: Member,
    /// Where the peer's packets came from when the link was made.
    pub remote: SocketAddr,
    line: Line,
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
            reason = self.line.closed() => Err(reason),
            () = tokio::time::sleep(patience) => Err(LinkError::Timeout),
        }
    }

    /// The round trip as it was last measured.
    pub fn round_trip(&self) -> Duration {
        self.line.round_trip()
    }

    /// What the link runs over.
    pub fn transport(&self) -> Transport {
        self.line.transport()
    }

    /// Ends the link at once, telling the peer why.
    pub fn close(&self, reason: &str) {
        self.line.close(reason);
    }

    /// Ends the link after what is queued, and waits until the peer has read it all.
    pub async fn finish(&self) {
        if self.queue.try_send(None).is_ok() {
            self.line.closed().await;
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
    send: Writer,
    receive: Reader,
    most: u64,
}

impl Pump {
    /// The same, ending the link at a payload of more than `most` bytes.
    pub fn taking(self, most: u64) -> Self {
        Self { most, ..self }
    }

    /// Runs until the link ends, and says why it did. `handle` gets every frame that is not the
    /// response to a [`Link::request`]. While it waits, nothing more is read from this peer.
    pub async fn run<F: Future<Output = Result<(), LinkError>>>(
        self,
        mut handle: impl FnMut(Frame) -> F,
    ) -> LinkError {
        let Self { link, mut queued, mut send, mut receive, most } = self;
        let mut within_frame = false;
        let writing = async {
            while let Some(Some(frame)) = queued.recv().await {
                within_frame = true;
                write_frame(&frame, &mut send).await?;
                within_frame = false;
                link.queued_bytes.fetch_sub(frame.wire_len(), Ordering::Relaxed);
                if queued.is_empty() {
                    send.flush().await?;
                }
            }
            let _ = send.shutdown().await;
            Err::<std::convert::Infallible, _>(link.line.closed().await)
        };
        let writing = async {
            let ended = writing.await;
            // A peer that has hung up may have said why, and that is still to be read.
            tokio::time::sleep(LAST_WORDS).await;
            ended
        };
        let reading = async {
            loop {
                let frame = read_frame(&mut receive, most).await?;
                let Some(frame) = link.line.sift(frame, |own| link.send(own))? else { continue };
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
        let Err(error) = tokio::select! {
            ended = writing => ended,
            ended = reading => ended,
            ended = link.line.keep_alive(|own| link.send(own)) => ended,
        };
        let error = link.line.cause(error);
        link.close(&error.to_string());
        if !within_frame {
            link.line.explain(&mut send).await;
        }
        error
    }
}
