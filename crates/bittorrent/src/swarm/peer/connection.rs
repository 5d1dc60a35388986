//! The task that drives one stream: the handshake, then a read loop and a write loop.
//!
//! The read loop never waits for the write loop, so two peers that both write cannot deadlock.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{io, mem};

use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _, ReadBuf};
use tokio::time::error::Elapsed;
use tokio::time::{sleep, sleep_until, timeout};
use tracing::Instrument as _;

use crate::swarm::context::AccessEvent;
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::peer::upload::UploadBuffer;
use crate::swarm::peer::wire::{Handshake, MAX_MESSAGE, Message, ProtocolViolation};
use crate::swarm::rate_limit::MAX_BATCH;
use crate::swarm::session::{DisconnectReason, PeerState, Session, Signals, TorrentPhase};
use crate::swarm::shared::TorrentShared;
use crate::swarm::storage::disk::StorageError;
use crate::swarm::{ConnectionId, PeerIdentity, RemoteRef};

/// The stream is already open, so a handshake is one round trip away.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Half of BEP 3's two minutes, after which some clients disconnect.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// A peer that sends or reads nothing for this long is disconnected. It is BEP 3's two minutes plus
/// a margin.
const IDLE_TIMEOUT: Duration = Duration::from_secs(150);
/// How often `admit` is called again, and so how long a peer stays connected after losing access.
const ADMISSION_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The largest read buffer. It holds a batch, and always has room after an incomplete message.
const READ_BUFFER: usize = MAX_BATCH;
const _: () = assert!(READ_BUFFER > 4 + MAX_MESSAGE);
/// The initial size of the read buffer, which doubles whenever it fills. Most peers in a large
/// swarm send little.
const FIRST_READ_BUFFER: usize = 4096;

/// Any reliable, ordered stream of bytes.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

/// A stream to a peer.
pub struct PeerStream {
    /// Who is at the other end.
    pub who: PeerIdentity,
    /// The stream, before the BitTorrent handshake.
    pub stream: Box<dyn Stream>,
}

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
pub enum ConnectionError {
    #[error(transparent)]
    Stream(#[from] io::Error),
    #[error(transparent)]
    ProtocolViolation(#[from] ProtocolViolation),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("the connection timed out")]
    Timeout(#[from] Elapsed),
    #[error("the handshake failed: {0}")]
    Handshake(Box<Self>),
    #[error("the peer is no longer admitted")]
    NotAdmitted,
    #[error(transparent)]
    Disconnected(#[from] DisconnectReason),
}

/// Reads a peer's handshake.
pub async fn read_handshake(stream: &mut Box<dyn Stream>) -> Result<Handshake, ConnectionError> {
    let mut bytes = [0; Handshake::LEN];
    timeout(HANDSHAKE_TIMEOUT, stream.read_exact(&mut bytes)).await??;
    Ok(Handshake::decode(&bytes)?)
}

/// Serves an admitted peer whose handshake has been read. A peer that is rejected receives no
/// bytes.
pub async fn serve_incoming(torrent: Arc<TorrentShared>, peer: PeerStream, theirs: Handshake) {
    let PeerStream { who, mut stream } = peer;
    let remote = RemoteRef::new(RemoteIdentity::Peer(who));
    let served = async {
        let connection =
            PeerConnection::attach(&torrent, &mut torrent.session(), &remote, &theirs, false)?;
        send(&mut stream, &torrent.engine.handshake(torrent.info_hash).encode()).await?;
        connection.run(stream).await
    };
    serve(&torrent, &remote, served).await;
}

/// Serves an admitted peer that we dialled, after [`Session::begin_dial`].
pub async fn serve_outgoing(
    torrent: Arc<TorrentShared>,
    remote: RemoteRef,
    mut stream: Box<dyn Stream>,
) {
    let handshake = async {
        send(&mut stream, &torrent.engine.handshake(torrent.info_hash).encode()).await?;
        let theirs = read_handshake(&mut stream).await?;
        if theirs.info_hash != torrent.info_hash {
            return Err(ConnectionError::from(ProtocolViolation("answered for another torrent")));
        }
        Ok(theirs)
    }
    .await
    .map_err(|error| ConnectionError::Handshake(Box::new(error)));
    let attached = {
        let mut session = torrent.session();
        session.end_dial(&remote);
        handshake.and_then(|theirs| {
            PeerConnection::attach(&torrent, &mut session, &remote, &theirs, true)
        })
    };
    serve(&torrent, &remote, async { attached?.run(stream).await }).await;
}

/// Runs a connection in its own span, and logs why it ended. A storage error fails the torrent.
async fn serve(
    torrent: &TorrentShared,
    remote: &RemoteIdentity,
    connection: impl Future<Output = Result<(), ConnectionError>>,
) {
    let span =
        tracing::info_span!("connection", peer = remote.log_address(), member = remote.log_name());
    let outcome = connection.instrument(span.clone()).await;
    let _span = span.enter();
    match outcome {
        Ok(()) => tracing::debug!(reason = "the peer closed the connection", "disconnected"),
        Err(ConnectionError::Storage(error)) if !error.is_out_of_descriptors() => {
            torrent.fail(error.to_string())
        }
        Err(reason) if interrupts_download(torrent, remote, &reason) => {
            tracing::info!(%reason, "disconnected")
        }
        Err(reason) => tracing::debug!(%reason, "disconnected"),
    }
}

/// Whether an unfinished download has lost an authenticated peer to a fault, which an operator
/// should see. Anonymous peers are left out because anybody could flood the log with them.
fn interrupts_download(
    torrent: &TorrentShared,
    remote: &RemoteIdentity,
    error: &ConnectionError,
) -> bool {
    let is_routine =
        matches!(error, ConnectionError::Disconnected(_) | ConnectionError::Handshake(_));
    !is_routine
        && remote.address().is_none()
        && *torrent.session().phase() != TorrentPhase::Complete
}

/// A peer's slot in a session, which is released on drop.
struct PeerConnection {
    torrent: Arc<TorrentShared>,
    id: ConnectionId,
    remote: RemoteRef,
    signals: Arc<Signals>,
}

impl Drop for PeerConnection {
    fn drop(&mut self) {
        self.torrent.session().detach(self.id, DisconnectReason::Closed, Instant::now());
        if let RemoteIdentity::Peer(who) = &*self.remote
            && let Some(&(bytes, is_complete)) = self.signals.served.get()
        {
            let event = AccessEvent::Left { bytes, is_complete };
            self.torrent.engine.notify_observer(who, self.torrent.info_hash, event);
        }
    }
}

impl PeerConnection {
    fn attach(
        torrent: &Arc<TorrentShared>,
        session: &mut Session,
        remote: &RemoteRef,
        theirs: &Handshake,
        dialled: bool,
    ) -> Result<Self, ConnectionError> {
        if theirs.peer_id == torrent.engine.peer_id {
            return Err(DisconnectReason::SelfConnection.into());
        }
        session.listen_port = torrent.engine.listen_port.load(Ordering::Relaxed);
        let signals = Arc::<Signals>::default();
        let now = Instant::now();
        let peer = PeerState::new(
            remote.clone(),
            theirs,
            &torrent.engine.peer_id,
            dialled,
            signals.clone(),
            now,
        );
        let id = session.attach(peer, now)?;
        Ok(Self { torrent: torrent.clone(), id, remote: remote.clone(), signals })
    }

    async fn run(self, stream: Box<dyn Stream>) -> Result<(), ConnectionError> {
        tracing::debug!("connected");
        self.torrent.start_ticker();
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            result = self.read(reader) => result,
            result = self.write(writer) => result,
            () = self.watch_admission() => Err(ConnectionError::NotAdmitted),
            reason = self.signals.disconnect.wait() => Err((*reason).into()),
        }
    }

    async fn watch_admission(&self) {
        sleep(ADMISSION_CHECK_INTERVAL).await;
        while matches!(&*self.remote, RemoteIdentity::Peer(who) if self.torrent.admits(who)) {
            sleep(ADMISSION_CHECK_INTERVAL).await;
        }
    }

    async fn read(&self, mut stream: impl AsyncRead + Unpin) -> Result<(), ConnectionError> {
        let engine = &self.torrent.engine;
        let limit = self.torrent.download_limits();
        let mut buffer = vec![0; FIRST_READ_BUFFER];
        let mut filled = 0;
        loop {
            let end = buffer.len().min(filled + limit.batch());
            let mut room = ReadBuf::new(&mut buffer[filled..end]);
            let ended = timeout(IDLE_TIMEOUT, read_available(&mut stream, &mut room)).await?;
            filled += room.filled().len();

            let mut rest = &buffer[..filled];
            let now = Instant::now();
            let payload = {
                let mut session = self.torrent.session();
                let before = session.downloaded();
                let outcome = session.receive(self.id, &mut rest, now);
                let payload = session.downloaded() - before;
                engine.downloaded.fetch_add(payload, Ordering::Relaxed);
                if session.has_work() {
                    self.torrent.work.notify_one();
                }
                outcome.map(|()| payload)?
            };
            if let Some(end) = ended {
                return Ok(end?);
            }
            let used = filled - rest.len();
            buffer.copy_within(used..filled, 0);
            if filled == buffer.len() {
                buffer.resize(READ_BUFFER.min(2 * filled), 0);
            }
            filled -= used;

            let due = limit.reserve(payload as usize, now);
            if due > now {
                sleep_until(due.into()).await;
            }
        }
    }

    async fn write(&self, mut stream: impl AsyncWrite + Unpin) -> Result<(), ConnectionError> {
        let limit = self.torrent.upload_limits();
        let mut control = Vec::new();
        let mut upload = UploadBuffer::default();
        // This is the payload reserved under the rate limit, and when it may be sent. Control
        // messages and cancels are still handled in the meantime.
        let mut reserved: Option<(Instant, usize)> = None;
        let mut last_sent = Instant::now();
        let mut unreported = Some(&*self.remote);
        loop {
            let waiting = self.torrent.session().drain(self.id, &mut control, limit.batch());
            if control.is_empty() && last_sent.elapsed() >= KEEP_ALIVE {
                Message::KeepAlive.encode(&mut control);
                upload = UploadBuffer::default();
            }
            if !control.is_empty() {
                send(&mut stream, &control).await?;
                last_sent = Instant::now();
            }
            let mut wake_at = last_sent + KEEP_ALIVE;
            if waiting > 0 {
                let now = Instant::now();
                let (due, bytes) =
                    *reserved.get_or_insert_with(|| (limit.reserve(waiting, now), waiting));
                if due <= now {
                    reserved = None;
                    if self.load(&mut upload, bytes).await? {
                        if let Some(RemoteIdentity::Peer(who)) = unreported.take() {
                            self.torrent.engine.notify_observer(
                                who,
                                self.torrent.info_hash,
                                AccessEvent::Served,
                            );
                        }
                        send(&mut stream, upload.frames()).await?;
                        last_sent = Instant::now();
                    }
                    continue;
                }
                wake_at = wake_at.min(due);
            }
            if control.is_empty() {
                _ = tokio::time::timeout_at(wake_at.into(), self.signals.wake.notified()).await;
            }
        }
    }

    /// Reads about `bytes` of what the peer has asked for, and returns whether there was any.
    async fn load(&self, upload: &mut UploadBuffer, bytes: usize) -> Result<bool, StorageError> {
        let blocks = self.torrent.session().take_uploads(self.id, bytes);
        let payload = blocks.iter().map(|block| u64::from(block.len)).sum();
        if payload == 0 {
            return Ok(false);
        }
        let Some(storage) = self.torrent.storage.get().cloned() else { return Ok(false) };
        // Copying from the page cache costs less than switching to a blocking thread.
        if !upload.load_cached(&storage, &blocks) {
            let mut buffers = mem::take(upload);
            let read = move |_: &TorrentShared| buffers.load(&storage, &blocks).map(|()| buffers);
            *upload = self.torrent.blocking(read).await?;
        }
        // The payload is counted before it is sent, because a peer may disconnect as soon as it has
        // the last block.
        self.torrent.session().count_upload(self.id, &self.remote, payload, Instant::now());
        self.torrent.engine.uploaded.fetch_add(payload, Ordering::Relaxed);
        Ok(true)
    }
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<(), ConnectionError> {
    let written = async {
        stream.write_all(bytes).await?;
        stream.flush().await
    };
    Ok(timeout(IDLE_TIMEOUT, written).await??)
}

/// Waits for bytes, then takes all that are ready and fit: TLS yields a record at a time, and a
/// batch should cost one lock. Returns how the stream ended, if it did after those bytes.
async fn read_available(
    stream: &mut (impl AsyncRead + Unpin),
    buffer: &mut ReadBuf<'_>,
) -> Option<io::Result<()>> {
    poll_fn(|context| {
        while buffer.remaining() > 0 {
            let before = buffer.filled().len();
            match Pin::new(&mut *stream).poll_read(context, buffer) {
                Poll::Ready(Ok(())) if buffer.filled().len() > before => {}
                Poll::Ready(end) => return Poll::Ready(Some(end)),
                Poll::Pending if before == 0 => return Poll::Pending,
                Poll::Pending => break,
            }
        }
        Poll::Ready(None)
    })
    .await
}
