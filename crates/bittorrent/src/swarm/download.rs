//! The task that runs a download: it gets the metainfo, checks existing files, then verifies,
//! writes and syncs the pieces that the session completes.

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

use crate::swarm::metainfo::names::NameRules;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::metainfo::{Metainfo, MetainfoError};
use crate::swarm::shared::TorrentShared;
use crate::swarm::storage::disk::StorageError;
use crate::swarm::storage::manifest::IncrementalManifest;
use crate::swarm::storage::resume::{ResumeData, check};
use crate::swarm::storage::reuse::{EarlierVersion, reuse};
use crate::swarm::storage::sharing::link_unchanged;
use crate::swarm::storage::{Storage, check_cancelled};
use crate::swarm::strategy::partial_piece::PartialPiece;

/// Threads that hash and write for one download. Four outrun a 10 Gbit/s link.
const MAX_WRITER_THREADS: usize = 4;
/// The bytes written between syncs. Syncing along the way keeps the final sync short, and with it a
/// shutdown.
const FLUSH_BYTES: u64 = 64 << 20;
/// A shorter write counts as this many bytes, because it costs a sync just as much.
const MIN_WRITE_COST: usize = 16 << 10;
/// The bytes written between updates of the incremental manifest. So few are still in the page
/// cache when they are read back.
const DIGEST_BYTES: u64 = 2 << 20;
/// After a retryable storage error such as a full disk, the delay starts here and doubles up to
/// [`MAX_RETRY_DELAY`].
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(8);

/// What to download, and where to put it.
#[derive(Clone, Debug)]
pub struct DownloadParams {
    /// The torrent's info-hash.
    pub info_hash: InfoHash,
    /// The data goes to `dir/NAME`. The folder above `dir` has to exist.
    pub dir: PathBuf,
    /// The SHA-256 that an info dictionary from a peer must have.
    pub info_digest: Option<Digest>,
    /// The metainfo. Without it, or if it is another torrent's, peers are asked.
    pub metainfo: Option<Metainfo>,
    /// The files to fetch, as indexes into [`Metainfo::files`]; by default all. No other is
    /// created.
    pub only: Option<BTreeSet<usize>>,
    /// Resume data from an earlier run. Files that look unchanged are not hashed again.
    pub resume: Option<ResumeData>,
    /// Earlier versions to copy pieces from, the most similar first. They are ignored if there is
    /// resume data, because the earlier run has already searched them.
    pub earlier: Vec<EarlierVersion>,
    /// Whether [`Torrent::manifest`](super::Torrent::manifest) is to be prepared along the way.
    pub with_manifest: bool,
    /// Whether the files get the torrent's [attributes](Metainfo::attributes).
    pub with_attributes: bool,
    /// The rules for the names of the files on disk.
    pub names: NameRules,
    /// If this is set, nothing is written until it has been notified. The application can thus look at
    /// the metainfo first.
    pub approval: Option<Arc<Notify>>,
}

impl DownloadParams {
    /// Downloads all files of a torrent of which only the info-hash is known.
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
            with_attributes: false,
            names: NameRules::Linux,
            approval: None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum DownloadError {
    #[error("the torrent has only {0} files: select from those")]
    NoSuchFile(usize),
    #[error(transparent)]
    Metainfo(#[from] MetainfoError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Runs a download until it is complete or has failed.
pub async fn run(torrent: Arc<TorrentShared>, goal: DownloadParams) {
    match download(&torrent, goal).await {
        Ok(()) => {
            torrent.session().complete();
            torrent.settled.cancel();
        }
        Err(error) => torrent.fail(error.to_string()),
    }
}

async fn download(torrent: &Arc<TorrentShared>, goal: DownloadParams) -> Result<(), DownloadError> {
    let metainfo = match goal.metainfo.filter(|given| given.info_hash() == goal.info_hash) {
        Some(metainfo) => metainfo,
        None => await_metainfo(torrent, goal.info_digest).await?,
    };
    let metainfo = await_layers(torrent, metainfo).await?;
    let metainfo = torrent.blocking(move |_| Ok(metainfo.with_names(goal.names))).await??;
    let is_hashed_again = !metainfo.has_merkle_trees() || metainfo.file_digest(0).is_none();
    let files = metainfo.files().len();
    let selection = match goal.only {
        Some(only) if only.last() >= Some(&files) => return Err(DownloadError::NoSuchFile(files)),
        Some(only) if only.len() < files => FileSelection::only(metainfo, only),
        _ => FileSelection::all(metainfo),
    };
    let storage = Storage::new(selection.clone(), goal.dir, None, torrent.engine.files.clone());
    let storage = torrent.storage.get_or_init(|| Arc::new(storage)).clone();
    torrent.session().accept_metadata(selection, Instant::now());
    if let Some(approval) = goal.approval {
        approval.notified().await;
    }

    let mut wait = FIRST_RETRY_DELAY;
    let mut failed_write = None;
    loop {
        let attempt = Arc::new(WriteAttempt {
            storage: storage.clone(),
            resume: goal.resume.clone(),
            earlier: goal.earlier.clone(),
            failed_write: Mutex::new(failed_write),
            written: AtomicU64::new(0),
            flush: Notify::new(),
            gained: Notify::new(),
            to_digest: (goal.with_manifest && is_hashed_again).then(Notify::new),
            with_attributes: goal.with_attributes,
            done: torrent.stop.child_token(),
        });
        let error = match attempt.attempt(torrent).await {
            Err(error) if error.is_retryable() => error,
            outcome => return Ok(outcome?),
        };
        if wait == FIRST_RETRY_DELAY {
            tracing::warn!(info_hash = %torrent.info_hash, %error, "transfer paused");
        }
        let storage = storage.clone();
        let retry = torrent.retry.notified();
        let lost = torrent.blocking(move |_| Ok(storage.take_lost())).await?;
        torrent.session().suspend(error.to_string(), &lost);
        failed_write = lock(&attempt.failed_write).take();
        _ = tokio::time::timeout(wait, retry).await;
        wait = MAX_RETRY_DELAY.min(2 * wait);
    }
}

/// Waits for an info dictionary that matches the info-hash and `digest`. If it cannot be parsed,
/// the download fails, because no peer can supply a different one.
async fn await_metainfo(
    torrent: &Arc<TorrentShared>,
    digest: Option<Digest>,
) -> Result<Metainfo, DownloadError> {
    loop {
        let arrived = torrent.session().take_metadata();
        let Some((sender, bytes)) = arrived else {
            torrent.work.notified().await;
            continue;
        };
        let checked = torrent.blocking(move |torrent| {
            let has_digest = digest.is_none_or(|digest| Digest::of(&bytes) == digest);
            Ok(has_digest.then(|| Metainfo::for_hash(bytes.into(), torrent.info_hash)).flatten())
        });
        match checked.await? {
            Some(parsed) => return Ok(parsed?),
            None => torrent.session().reject_metadata(&sender, Instant::now()),
        }
    }
}

/// Completes a v2 torrent with the piece layers that peers supply.
async fn await_layers(
    torrent: &Arc<TorrentShared>,
    metainfo: Metainfo,
) -> Result<Metainfo, DownloadError> {
    if metainfo.missing_layers().is_empty() {
        return Ok(metainfo);
    }
    torrent.session().begin_layer_fetch(&metainfo, Instant::now());
    loop {
        let arrived = torrent.session().take_layers();
        match arrived {
            Some(layers) => {
                return Ok(torrent.blocking(move |_| Ok(metainfo.with_layers(layers))).await??);
            }
            None => torrent.work.notified().await,
        }
    }
}

/// One attempt to move pieces from the session to the disk. It lasts until all are stored or the
/// disk fails.
struct WriteAttempt {
    storage: Arc<Storage>,
    resume: Option<ResumeData>,
    earlier: Vec<EarlierVersion>,
    /// A valid piece whose write failed. Retrying it shows whether the disk has space again.
    failed_write: Mutex<Option<PartialPiece>>,
    written: AtomicU64,
    flush: Notify,
    gained: Notify,
    to_digest: Option<Notify>,
    with_attributes: bool,
    /// Cancelled when the last piece is stored, a step fails, or the torrent stops.
    done: CancellationToken,
}

/// Blocking work for a download.
type Step = fn(&WriteAttempt, &TorrentShared) -> Result<(), StorageError>;

impl WriteAttempt {
    /// Runs the attempt. When this returns, none of its threads is running.
    async fn attempt(self: &Arc<Self>, torrent: &Arc<TorrentShared>) -> Result<(), StorageError> {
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
        self.on_thread(torrent, |attempt, torrent| {
            attempt.storage.finish(attempt.with_attributes, &torrent.stop)
        })
        .await
    }

    async fn announce_pieces(&self, torrent: &TorrentShared) -> Infallible {
        loop {
            self.gained.notified().await;
            let pause = torrent.session().broadcast_haves();
            tokio::time::sleep(pause).await;
        }
    }

    async fn on_thread(
        self: &Arc<Self>,
        torrent: &Arc<TorrentShared>,
        step: Step,
    ) -> Result<(), StorageError> {
        let attempt = self.clone();
        torrent.blocking(move |torrent| step(&attempt, torrent)).await
    }

    /// Runs `step` at each `signal`. A step that has started is always awaited, so that its error
    /// is not lost.
    async fn repeat(
        self: &Arc<Self>,
        torrent: &Arc<TorrentShared>,
        signal: &Notify,
        step: Step,
    ) -> Result<(), StorageError> {
        while self.done.run_until_cancelled(signal.notified()).await.is_some() {
            self.on_thread(torrent, step).await.inspect_err(|_| self.done.cancel())?;
        }
        Ok(())
    }

    fn begin(&self, torrent: &TorrentShared) -> Result<(), StorageError> {
        let mut failed_write = lock(&self.failed_write);
        if let Some(partial) = &*failed_write {
            self.storage.write(partial.piece(), partial.data())?;
        }
        *failed_write = None;
        // The manifest starts over, because it may include data that a failed sync has lost.
        *lock(&torrent.incremental_manifest) = IncrementalManifest::default();
        let known = torrent.session().stored();
        let stored = match known {
            Some(stored) => stored,
            None => {
                link_unchanged(&self.storage, &self.earlier, &torrent.stop)?;
                let mut found = check(&self.storage, self.resume.clone(), &torrent.stop)?;
                if self.resume.is_none() {
                    reuse(
                        &self.storage,
                        &mut found,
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
    fn store(&self, torrent: &TorrentShared) -> Result<(), StorageError> {
        let mut next = torrent.session().take_completed();
        while let Some(mut partial) = next.take()
            && !self.done.is_cancelled()
        {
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
            if let Some(bytes) = weight {
                self.count_written(bytes);
            }
            next = session.take_completed();
            if session.has_work() {
                torrent.work.notify_one();
            } else if session.has_all() {
                self.done.cancel();
            }
        }
        Ok(())
    }

    /// Writes a verified piece, and returns how many bytes it counts towards the next sync.
    fn write(&self, partial: &PartialPiece) -> Result<u64, StorageError> {
        self.storage.write(partial.piece(), partial.data())?;
        let spans = self.storage.metainfo().piece_spans(partial.piece());
        Ok(spans.map(|span| span.within.len().max(MIN_WRITE_COST) as u64).sum())
    }

    /// Counts written bytes, and signals the steps that become due.
    fn count_written(&self, bytes: u64) {
        let before = self.written.fetch_add(bytes, Ordering::Relaxed);
        let is_due = |step| before % step + bytes >= step;
        self.gained.notify_one();
        if is_due(FLUSH_BYTES) {
            self.flush.notify_one();
        }
        if is_due(DIGEST_BYTES)
            && let Some(to_digest) = &self.to_digest
        {
            to_digest.notify_one();
        }
    }

    /// Extends the incremental manifest. A read error is ignored here and reported when the
    /// manifest is finished.
    fn digest(&self, torrent: &TorrentShared) -> Result<(), StorageError> {
        let layout = self.storage.metainfo().layout();
        let arrived = |at| {
            let piece = (at / u64::from(layout.piece_length)) as u32;
            layout.start(torrent.session().first_missing(piece))
        };
        _ = lock(&torrent.incremental_manifest).follow(&self.storage, arrived, &self.done);
        Ok(())
    }

    fn sync(&self, torrent: &TorrentShared) -> Result<(), StorageError> {
        self.storage.flush(&torrent.stop)
    }
}
