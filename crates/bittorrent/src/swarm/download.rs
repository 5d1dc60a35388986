//! The course of a download: metainfo, checking, storing pieces, syncing.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::object::{Digest, InfoHash};
use axep_core::tasks::{cores, lock};
use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::metainfo::{Metainfo, MetainfoError};
use crate::swarm::shared::Shared;
use crate::swarm::storage::disk::StorageError;
use crate::swarm::storage::manifest::IncrementalManifest;
use crate::swarm::storage::resume::{Resume, check};
use crate::swarm::storage::reuse::{Earlier, reuse};
use crate::swarm::storage::{Storage, check_cancelled};
use crate::swarm::strategy::partial_piece::PartialPiece;

/// Threads that hash and write for one download. Four outrun a 10 Gbit/s link.
const MAX_WRITER_THREADS: usize = 4;
/// Written between syncs. Syncing along the way keeps the last sync short, and with it a shutdown.
const FLUSH_BYTES: u64 = 64 << 20;
/// A shorter write counts as this long, since it costs a sync as much.
const MIN_WRITE_COST: usize = 16 << 10;
/// Written between looks at what can be hashed for the manifest: it is then still in the cache.
const DIGEST_BYTES: u64 = 2 << 20;
/// After a full disk, the wait before each retry doubles from the first to the second of these.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(8));

/// What a download is to fetch, and where to.
#[derive(Clone, Debug)]
pub struct Goal {
    /// The swarm.
    pub info_hash: InfoHash,
    /// The data goes to `dir/NAME`.
    pub dir: PathBuf,
    /// The SHA-256 that an info dictionary from a peer must have.
    pub info_digest: Option<Digest>,
    /// The metainfo. Without it, or if it is another torrent's, peers are asked.
    pub metainfo: Option<Metainfo>,
    /// The files to fetch, as indexes into [`Metainfo::files`]; by default all. No other is created.
    pub only: Option<BTreeSet<usize>>,
    /// From an earlier run. Files that still look the same are not hashed again.
    pub resume: Option<Resume>,
    /// Versions to take pieces from, the likeliest first. A run that left `resume` has done that.
    pub earlier: Vec<Earlier>,
    /// Whether [`Torrent::manifest`](super::Torrent::manifest) is to be prepared along the way.
    pub with_manifest: bool,
}

impl Goal {
    /// All of a torrent of which only the info-hash is known.
    pub fn new(info_hash: InfoHash, dir: PathBuf) -> Self {
        Self {
            info_hash,
            dir,
            info_digest: None,
            metainfo: None,
            only: None,
            resume: None,
            earlier: Vec::new(),
            with_manifest: false,
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum DownloadError {
    #[error("the torrent has only {0} files: choose among them")]
    NoSuchFile(usize),
    #[error(transparent)]
    Metainfo(#[from] MetainfoError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Takes a torrent from its info-hash to complete or failed.
pub async fn run(torrent: Arc<Shared>, goal: Goal) {
    match download(&torrent, goal).await {
        Ok(()) => {
            torrent.session().complete();
            torrent.settled.cancel();
        }
        Err(error) => torrent.fail(error.to_string()),
    }
}

async fn download(torrent: &Arc<Shared>, goal: Goal) -> Result<(), DownloadError> {
    let metainfo = match goal.metainfo.filter(|given| given.info_hash() == goal.info_hash) {
        Some(metainfo) => metainfo,
        None => await_metainfo(torrent, goal.info_digest).await?,
    };
    let files = metainfo.files().len();
    let selection = match goal.only {
        Some(only) if only.last() >= Some(&files) => return Err(DownloadError::NoSuchFile(files)),
        Some(only) if only.len() < files => FileSelection::only(metainfo, only),
        _ => FileSelection::all(metainfo),
    };
    let storage = Storage::new(selection.clone(), goal.dir, None, torrent.engine.files.clone());
    let storage = torrent.storage.get_or_init(|| Arc::new(storage)).clone();
    torrent.session().accept_metadata(selection, Instant::now());

    let (mut wait, mut failed_write) = (RETRY_DELAYS.0, None);
    loop {
        let attempt = Arc::new(WriteAttempt {
            storage: storage.clone(),
            resume: goal.resume.clone(),
            earlier: goal.earlier.clone(),
            failed_write: Mutex::new(failed_write),
            written: AtomicU64::new(0),
            flush: Notify::new(),
            gained: Notify::new(),
            to_digest: goal.with_manifest.then(Notify::new),
            done: torrent.stop.child_token(),
        });
        let error = match attempt.attempt(torrent).await {
            Err(error) if error.is_retryable() => error,
            outcome => return Ok(outcome?),
        };
        if wait == RETRY_DELAYS.0 {
            tracing::warn!(torrent = %torrent.info_hash, "transfer paused: {error}");
        }
        let (storage, retry) = (storage.clone(), torrent.retry.notified());
        let lost = torrent.blocking(move |_| Ok(storage.take_lost())).await?;
        torrent.session().suspend(error.to_string(), &lost);
        failed_write = lock(&attempt.failed_write).take();
        _ = tokio::time::timeout(wait, retry).await;
        wait = RETRY_DELAYS.1.min(2 * wait);
    }
}

/// Waits for an info dictionary with both hashes right. If that one is unusable, so is any other.
async fn await_metainfo(
    torrent: &Arc<Shared>,
    digest: Option<Digest>,
) -> Result<Metainfo, DownloadError> {
    loop {
        let arrived = torrent.session().take_metadata();
        let Some((sender, bytes)) = arrived else {
            torrent.work.notified().await;
            continue;
        };
        let checked = torrent.blocking(move |torrent| {
            let genuine = InfoHash::of(&bytes) == torrent.info_hash
                && digest.is_none_or(|digest| Digest::of(&bytes) == digest);
            Ok(genuine.then(|| Metainfo::from_info(bytes.into())))
        });
        match checked.await? {
            Some(parsed) => return Ok(parsed?),
            None => torrent.session().reject_metadata(&sender, Instant::now()),
        }
    }
}

/// The way from the session to the disk, for one attempt: until all is stored or the disk fails.
struct WriteAttempt {
    storage: Arc<Storage>,
    resume: Option<Resume>,
    earlier: Vec<Earlier>,
    /// A good piece that could not be written. Trying it again shows whether there is room.
    failed_write: Mutex<Option<PartialPiece>>,
    written: AtomicU64,
    flush: Notify,
    gained: Notify,
    to_digest: Option<Notify>,
    /// Cancelled when the last piece is stored, a step fails, or the torrent stops.
    done: CancellationToken,
}

/// Blocking work for a download.
type Step = fn(&WriteAttempt, &Shared) -> Result<(), StorageError>;

impl WriteAttempt {
    /// On return no thread is at work for it.
    async fn attempt(self: &Arc<Self>, torrent: &Arc<Shared>) -> Result<(), StorageError> {
        self.on_thread(torrent, Self::begin).await?;
        let writers = cores().min(MAX_WRITER_THREADS);
        let storing = (0..writers).map(|_| self.repeat(torrent, &torrent.work, Self::store));
        let syncing = self.repeat(torrent, &self.flush, Self::sync);
        let digesting = self.to_digest.iter().map(|due| self.repeat(torrent, due, Self::digest));
        let steps = join_all(storing.chain([syncing]).chain(digesting));
        let (outcomes, _) =
            tokio::join!(steps, self.done.run_until_cancelled(self.announce_pieces(torrent)));
        torrent.session().broadcast_haves();
        outcomes.into_iter().collect::<Result<(), _>>()?;
        check_cancelled(&torrent.stop)?;
        self.on_thread(torrent, |attempt, torrent| attempt.storage.finish(&torrent.stop)).await
    }

    async fn announce_pieces(&self, torrent: &Shared) -> Infallible {
        loop {
            self.gained.notified().await;
            let pause = torrent.session().broadcast_haves();
            tokio::time::sleep(pause).await;
        }
    }

    async fn on_thread(
        self: &Arc<Self>,
        torrent: &Arc<Shared>,
        step: Step,
    ) -> Result<(), StorageError> {
        let attempt = self.clone();
        torrent.blocking(move |torrent| step(&attempt, torrent)).await
    }

    /// Takes `step` at each `signal`. One that has begun is seen through, lest its error be lost.
    async fn repeat(
        self: &Arc<Self>,
        torrent: &Arc<Shared>,
        signal: &Notify,
        step: Step,
    ) -> Result<(), StorageError> {
        while self.done.run_until_cancelled(signal.notified()).await.is_some() {
            self.on_thread(torrent, step).await.inspect_err(|_| self.done.cancel())?;
        }
        Ok(())
    }

    fn begin(&self, torrent: &Shared) -> Result<(), StorageError> {
        let mut failed_write = lock(&self.failed_write);
        if let Some(partial) = &*failed_write {
            self.storage.write(partial.piece(), partial.data())?;
        }
        *failed_write = None;
        // What a failed sync has lost may have been read back already.
        *lock(&torrent.incremental_manifest) = IncrementalManifest::default();
        let known = torrent.session().stored();
        let stored = match known {
            Some(stored) => stored,
            None => {
                let mut found = check(&self.storage, self.resume.clone(), &torrent.stop)?;
                if self.resume.is_none() {
                    reuse(
                        (&self.storage, &mut found),
                        &self.earlier,
                        &torrent.engine.files,
                        &torrent.stop,
                    )?;
                }
                found
            }
        };
        let mut session = torrent.session();
        session.begin(&stored, rand::random(), Instant::now());
        if session.has_all() {
            self.done.cancel();
        }
        Ok(())
    }

    /// Hashes and writes pieces for as long as any is waiting, so a busy download changes threads
    /// seldom however small its pieces are.
    fn store(&self, torrent: &Shared) -> Result<(), StorageError> {
        let mut next = torrent.session().take_completed();
        while let Some(mut partial) = next.take().filter(|_| !self.done.is_cancelled()) {
            let outcome = partial.verify(self.storage.metainfo());
            let written = outcome.good.then(|| self.write(&partial));
            let weight = match written.transpose() {
                Ok(weight) => weight,
                Err(error) => {
                    *lock(&self.failed_write) = Some(partial);
                    return Err(error);
                }
            };
            let mut session = torrent.session();
            session.finish_piece(partial, &outcome, Instant::now());
            weight.into_iter().for_each(|bytes| self.count_written(bytes));
            next = session.take_completed();
            if session.has_work() {
                torrent.work.notify_one();
            } else if session.has_all() {
                self.done.cancel();
            }
        }
        Ok(())
    }

    /// Writes a good piece, and gives the bytes that it counts for.
    fn write(&self, partial: &PartialPiece) -> Result<u64, StorageError> {
        self.storage.write(partial.piece(), partial.data())?;
        let spans = self.storage.metainfo().piece_spans(partial.piece());
        Ok(spans.map(|span| span.within.len().max(MIN_WRITE_COST) as u64).sum())
    }

    /// Signals the steps that are due after so many more bytes.
    fn count_written(&self, bytes: u64) {
        let before = self.written.fetch_add(bytes, Ordering::Relaxed);
        let is_due = |step| before % step + bytes >= step;
        self.gained.notify_one();
        if is_due(FLUSH_BYTES) {
            self.flush.notify_one();
        }
        self.to_digest.iter().filter(|_| is_due(DIGEST_BYTES)).for_each(Notify::notify_one);
    }

    /// What cannot be read now is left for the end, where that is an error.
    fn digest(&self, torrent: &Shared) -> Result<(), StorageError> {
        let layout = self.storage.metainfo().layout();
        let arrived = |at| {
            let piece = (at / u64::from(layout.piece_length)) as u32;
            layout.start(torrent.session().first_missing(piece))
        };
        _ = lock(&torrent.incremental_manifest).follow(&self.storage, arrived, &self.done);
        Ok(())
    }

    fn sync(&self, torrent: &Shared) -> Result<(), StorageError> {
        self.storage.flush(&torrent.stop)
    }
}
