//! The course of a download: metainfo, checking, storing pieces, syncing.

use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use futures_util::future::try_join_all;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::files::StorageError;
use super::metainfo::{Metainfo, MetainfoError};
use super::picker::Picker;
use super::shared::Shared;
use super::storage::Storage;
use crate::object::{Digest, InfoHash};

/// Threads that hash and write for one download. Four outrun a 10 Gbit/s link.
const MAX_STORERS: usize = 4;
/// Written between syncs. Syncing along the way keeps the last sync short, and with it a shutdown.
const FLUSH_BYTES: u64 = 64 << 20;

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
}

impl Goal {
    /// All of a torrent of which only the info-hash is known.
    pub fn new(info_hash: InfoHash, dir: PathBuf) -> Self {
        Self { info_hash, dir, info_digest: None, metainfo: None }
    }
}

#[derive(Debug, thiserror::Error)]
enum DownloadError {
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
    let storage = Storage::new(metainfo.clone(), goal.dir, None, torrent.engine.files.clone());
    let storage = torrent.storage.get_or_init(|| Arc::new(storage)).clone();
    torrent.session().accept_info(metainfo, Instant::now());

    let intake = Arc::new(Intake {
        storage,
        written: AtomicU64::new(0),
        flush: Notify::new(),
        done: CancellationToken::new(),
    });
    intake.on_thread(torrent, Intake::check).await?;
    let storers = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_STORERS);
    let storing = (0..storers).map(|_| intake.repeat(torrent, &torrent.work, Intake::store));
    tokio::try_join!(try_join_all(storing), intake.repeat(torrent, &intake.flush, Intake::sync))?;
    Ok(intake.on_thread(torrent, |intake, torrent| intake.storage.finish(&torrent.stop)).await?)
}

/// Waits for an info dictionary with both hashes right. If that one is unusable, so is any other.
async fn await_metainfo(
    torrent: &Arc<Shared>,
    digest: Option<Digest>,
) -> Result<Metainfo, DownloadError> {
    loop {
        let arrived = torrent.session().take_info();
        let Some((sender, bytes)) = arrived else {
            torrent.work.notified().await;
            continue;
        };
        let judged = torrent.blocking(move |torrent| {
            let genuine = InfoHash::of(&bytes) == torrent.info_hash
                && digest.is_none_or(|digest| Digest::of(&bytes) == digest);
            Ok(genuine.then(|| Metainfo::from_info(bytes.into())))
        });
        match judged.await? {
            Some(parsed) => return Ok(parsed?),
            None => torrent.session().refuse_info(&sender, Instant::now()),
        }
    }
}

/// The way from the session to the disk.
struct Intake {
    storage: Arc<Storage>,
    written: AtomicU64,
    flush: Notify,
    /// Cancelled when the last piece is stored.
    done: CancellationToken,
}

/// Blocking work for a download.
type Step = fn(&Intake, &Shared) -> Result<(), StorageError>;

impl Intake {
    async fn on_thread(
        self: &Arc<Self>,
        torrent: &Arc<Shared>,
        step: Step,
    ) -> Result<(), StorageError> {
        let intake = self.clone();
        torrent.blocking(move |torrent| step(&intake, torrent)).await
    }

    /// Takes `step` at each `signal`. One that has begun is seen through, lest its error be lost.
    async fn repeat(
        self: &Arc<Self>,
        torrent: &Arc<Shared>,
        signal: &Notify,
        step: Step,
    ) -> Result<(), StorageError> {
        while self.done.run_until_cancelled(signal.notified()).await.is_some() {
            self.on_thread(torrent, step).await?;
        }
        Ok(())
    }

    fn check(&self, torrent: &Shared) -> Result<(), StorageError> {
        let have = self.storage.check(&torrent.stop)?;
        let picker = Picker::new(self.storage.metainfo().layout(), &have, rand::random());
        let mut session = torrent.session();
        session.begin(have, picker, Instant::now());
        if session.has_all() {
            self.done.cancel();
        }
        Ok(())
    }

    /// Hashes and writes pieces for as long as any is waiting, so a busy download changes threads
    /// seldom however small its pieces are.
    fn store(&self, torrent: &Shared) -> Result<(), StorageError> {
        let mut next = torrent.session().take_whole();
        while let Some(mut partial) = next {
            let verdict = partial.judge(self.storage.metainfo());
            if verdict.good {
                self.storage.write(partial.piece(), partial.data())?;
                let length = partial.data().len() as u64;
                let before = self.written.fetch_add(length, Ordering::Relaxed);
                if before % FLUSH_BYTES + length >= FLUSH_BYTES {
                    self.flush.notify_one();
                }
            }
            let mut session = torrent.session();
            session.settle(partial, &verdict, Instant::now());
            next = session.take_whole();
            if session.has_work() {
                torrent.work.notify_one();
            } else if session.has_all() {
                self.done.cancel();
            }
        }
        Ok(())
    }

    fn sync(&self, torrent: &Shared) -> Result<(), StorageError> {
        self.storage.flush(&torrent.stop)
    }
}
