//! The download of a plain file from an HTTP server. It has no swarm and no hash, and goes on from
//! where it was after a lost connection, a pause, a full disk or a restart.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use axep_bittorrent::discovery::{Answer, Setback, WebFile};
use axep_bittorrent::swarm::{Log, Meter, Throttle};
use axep_core::backoff::Backoff;
use axep_core::object::InfoHash;
use axep_core::tasks::{blocking, lock};
use axep_net::http::Egress;
use axep_store::{FileError, Folders};
use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::export::export_files;
use super::monitor::Download;
use super::part::Part;
use super::{TransferError, TransferState, Transfers};

/// Tries in a row that get no further, over about 25 seconds, before the download fails.
const TRIES: u32 = 8;
/// What has come is written after this long, even if it is little.
const GATHERING: Duration = Duration::from_millis(100);
/// A server that names no size may be sending a stream that has no end.
const MAX_UNSIZED_BYTES: u64 = 16 << 30;
/// How often a full disk is tried again.
const ROOM_WAIT: Duration = Duration::from_secs(5);

/// How far a file has come.
#[derive(Default)]
pub(super) struct Tally {
    pub size: Option<u64>,
    pub on_disk: u64,
    /// What an earlier download left, once a server has agreed to go on from it.
    pub reused: Option<u64>,
    pub received: Meter,
    pub is_connected: bool,
    pub log: Log,
}

/// Why one request has not completed the file.
enum Break {
    Server(Setback),
    Disk(FileError),
    /// It was paused or cancelled.
    Again,
}

impl From<Setback> for Break {
    fn from(setback: Setback) -> Self {
        Self::Server(setback)
    }
}

impl From<FileError> for Break {
    fn from(error: FileError) -> Self {
        Self::Disk(error)
    }
}

struct Fetch<'a> {
    transfers: &'a Transfers,
    download: &'a Download,
    file: &'a WebFile,
    key: InfoHash,
    http: &'a Egress,
    throttle: Throttle,
    adjusted: watch::Receiver<()>,
    stop: &'a CancellationToken,
}

impl Transfers {
    /// Fetches a file into the inbox, over any that its URL gave before, and copies it out.
    pub(super) async fn deliver_file(
        &self,
        download: &Download,
        file: &WebFile,
        stop: &CancellationToken,
    ) -> Result<PathBuf, TransferError> {
        let (key, http) = (download.wanted.origin.info_hash(), self.outside.egress());
        let (throttle, adjusted) = (self.engine.throttle(), self.adjusted.subscribe());
        let fetch = Fetch { transfers: self, download, file, key, http, throttle, adjusted, stop };
        let outcome = fetch.run().await;
        lock(&download.tally).is_connected = false;
        let part = outcome?;
        download.report.send_modify(|r| (r.state, r.error) = (TransferState::Verifying, None));
        let (dir, name) = (self.folders.inbox(&key), file.name.clone());
        let (out, force, stop) = (download.wanted.out.clone(), download.wanted.force, stop.clone());
        let partial = self.folders.partial(&key);
        blocking(move || {
            part.finish(&dir.join(&name))?;
            Folders::remove(&partial)?;
            let Some(out) = out else { return Ok(dir.join(name)) };
            export_files((&name, vec![name.clone().into()]), (&dir, &out), force, &stop)
        })
        .await
    }
}

impl Fetch<'_> {
    async fn run(mut self) -> Result<Part, TransferError> {
        let (transfers, download, stop) = (self.transfers, self.download, self.stop);
        let (mut backoff, mut furthest) = (Backoff::default(), 0);
        loop {
            let ready = async {
                self.sit_out_pause().await;
                transfers.monitor.places.acquire().await
            };
            let place = stop.run_until_cancelled(ready).await.ok_or(TransferError::Cancelled)?;
            download.set_state(TransferState::Downloading);
            let setback = match self.attempt().await {
                Ok(part) => return Ok(part),
                Err(setback) => setback,
            };
            drop(place);
            lock(&download.tally).is_connected = false;
            let reached = lock(&download.tally).on_disk;
            if reached > furthest {
                (backoff, furthest) = (Backoff::default(), reached);
            }
            let (state, why, wait) = match setback {
                Break::Again => continue,
                Break::Disk(error) if error.is_full() => {
                    (TransferState::Paused, error.to_string(), ROOM_WAIT)
                }
                Break::Disk(error) => return Err(error.into()),
                Break::Server(Setback::Passing(why)) if backoff.failures() + 1 < TRIES => {
                    (TransferState::Downloading, why, backoff.fail(&mut rand::rng()))
                }
                Break::Server(Setback::Passing(cause) | Setback::Lasting(cause)) => {
                    return Err(TransferError::Server { url: self.file.shown(), cause });
                }
            };
            lock(&download.tally).log.note(format!("interrupted at byte {reached}: {why}"));
            download.report.send_modify(|report| (report.state, report.error) = (state, Some(why)));
            self.rest(sleep(wait)).await;
        }
    }

    async fn sit_out_pause(&mut self) {
        while self.transfers.control(&self.key).paused {
            self.download
                .report
                .send_modify(|r| (r.state, r.error) = (TransferState::Paused, None));
            let _ = self.adjusted.changed().await;
        }
        self.download.set_state(TransferState::Queued);
    }

    /// Waits, but no longer than until the operator changes this transfer.
    async fn rest(&mut self, wait: impl Future<Output = ()>) {
        let before = self.transfers.control(&self.key);
        let (transfers, key) = (self.transfers, self.key);
        tokio::select! {
            () = wait => {}
            _ = self.adjusted.wait_for(|()| transfers.control(&key) != before) => {}
            () = self.stop.cancelled() => {}
        }
    }

    /// One request. Work on the disk is never cut short, so none outlasts the download.
    async fn attempt(&mut self) -> Result<Part, Break> {
        let dir = self.transfers.folders.partial(&self.key);
        let mut part = blocking(move || Part::open(&dir)).await?;
        let asked = self.stop.run_until_cancelled(self.file.ask(self.http, part.rest())).await;
        let Answer { edition, start, mut response } = asked.ok_or(Break::Again)??;
        let (size, bound) = (edition.size, edition.size.unwrap_or(MAX_UNSIZED_BYTES));
        part = blocking(move || part.go_on(start, &edition).map(|()| part)).await?;
        self.begin(start, size);
        let (mut unread, mut batch, mut has_ended) = (Bytes::new(), Vec::new(), false);
        while !has_ended {
            let control = self.transfers.control(&self.key);
            if control.paused || self.stop.is_cancelled() {
                return Err(Break::Again);
            }
            self.throttle.set_limit(control.download);
            let (room, until) = (self.throttle.batch(), Instant::now() + GATHERING);
            let mut lost = None;
            while batch.len() < room && !has_ended {
                if unread.is_empty() {
                    match timeout_at(until.into(), response.chunk()).await {
                        Ok(Ok(Some(chunk))) => unread = chunk,
                        Ok(end) => (has_ended, lost) = (true, end.err()),
                        Err(_) => break,
                    }
                }
                batch.extend_from_slice(&unread.split_to(unread.len().min(room - batch.len())));
            }
            let count = batch.len();
            let fits;
            (part, batch, fits) = write(part, batch).await?;
            let due = self.count(count, &part);
            if !fits {
                return Err(Setback::Passing("the file on the server has changed".into()).into());
            } else if part.position() > bound {
                blocking(move || part.clear()).await?;
                return Err(Setback::Lasting(format!("it goes on beyond {bound} bytes")).into());
            } else if let Some(error) = lost {
                return Err(Setback::from(error).into());
            } else if due > Instant::now() {
                self.rest(sleep_until(due.into())).await;
            }
        }
        if size.is_some_and(|size| part.position() < size) {
            return Err(Setback::Passing("the server sent only a part".into()).into());
        }
        lock(&self.download.tally).size = Some(part.position());
        Ok(part)
    }

    fn begin(&self, start: u64, size: Option<u64>) {
        self.download.report.send_modify(|report| report.error = None);
        let mut tally = lock(&self.download.tally);
        tally.reused = Some(tally.reused.unwrap_or(start).min(start));
        (tally.size, tally.on_disk, tally.is_connected) = (size, start, true);
        tally.log.note(format!("receiving from byte {start} on"));
    }

    /// Books bytes that have come, and says when the limits allow more.
    fn count(&self, bytes: usize, part: &Part) -> Instant {
        let mut tally = lock(&self.download.tally);
        tally.on_disk = part.position();
        tally.received.add(bytes as u64, Instant::now());
        self.throttle.spend(bytes)
    }
}

/// Empties `batch` into `part`, and says whether it fitted what was there.
async fn write(mut part: Part, mut batch: Vec<u8>) -> Result<(Part, Vec<u8>, bool), FileError> {
    blocking(move || {
        let fits = part.write(&batch)?;
        batch.clear();
        Ok((part, batch, fits))
    })
    .await
}
