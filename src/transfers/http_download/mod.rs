//! The download of a file from an HTTP server. It has no swarm and no hash, and resumes after a lost
//! connection, a pause, a full disk or a restart.

mod partial_file;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use axep_bittorrent::discovery::{FileResponse, WebFile, WebFileError};
use axep_bittorrent::swarm::Throttle;
use axep_core::backoff::Backoff;
use axep_core::object::InfoHash;
use axep_core::tasks::{blocking, lock};
use axep_net::http::Egress;
use axep_store::{BucketUrl, FileError, Folders};
use bytes::Bytes;
use partial_file::PartialFile;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::bucket::BucketFile;
use super::error::TransferError;
use super::export::{ExportTarget, ExportedFile, export_files};
use super::registry::Download;
use super::space::SpaceNeeded;
use super::status::TransferState;

/// Consecutive attempts without progress, over about 25 seconds, before the download fails.
const MAX_ATTEMPTS: u32 = 8;
/// Received data is written after this long, even if the batch is not full.
const FLUSH_INTERVAL: Duration = Duration::from_millis(100);
/// The limit for a response of unknown length, which may be an endless stream.
const MAX_UNSIZED_BYTES: u64 = 16 << 30;
/// How often a full disk is tried again.
const DISK_FULL_RETRY: Duration = Duration::from_secs(5);

/// Why one request has not completed the file.
enum Interruption {
    Server(WebFileError),
    NotAdmitted(TransferError),
    Disk(FileError),
    PausedOrCancelled,
}

impl From<WebFileError> for Interruption {
    fn from(setback: WebFileError) -> Self {
        Self::Server(setback)
    }
}

impl From<FileError> for Interruption {
    fn from(error: FileError) -> Self {
        Self::Disk(error)
    }
}

struct HttpDownload<'a> {
    transfers: &'a Transfers,
    download: &'a Download,
    file: &'a WebFile,
    key: InfoHash,
    http: &'a Egress,
    throttle: Throttle,
    controls_changed: watch::Receiver<()>,
    stop: &'a CancellationToken,
}

impl Transfers {
    /// Downloads a file into the inbox, replacing any earlier one from the same URL, and copies it out.
    pub(super) async fn download_over_http(
        &self,
        download: &Download,
        file: &WebFile,
        stop: &CancellationToken,
    ) -> Result<PathBuf, TransferError> {
        let key = download.request.origin.info_hash();
        let http_download = HttpDownload {
            transfers: self,
            download,
            file,
            key,
            http: self.outside.egress(),
            throttle: self.engine.throttle(),
            controls_changed: self.controls_changed.subscribe(),
            stop,
        };
        let outcome = http_download.run().await;
        lock(&download.http).is_connected = false;
        let complete = outcome?;
        download.set_state_and_error(TransferState::Verifying, None);
        let dir = self.folders.inbox(&key);
        let partial_dir = self.folders.partial(&key);
        let name = file.name.clone();
        let target = ExportTarget::of(&download.request, self.space.options.names);
        let path = dir.join(&name);
        self.check_destination(&download.request).await?;
        let path = blocking(move || {
            complete.finish(&path).and_then(|()| Folders::remove(&partial_dir)).map(|()| path)
        })
        .await?;
        self.content_changed.send_replace(());
        let Some(target) = target else { return Ok(path) };
        let copy = target.dir.join(&name);
        if let Some(prefix) = BucketUrl::of(&target.dir)? {
            let files = vec![BucketFile { source: path, key: name.clone(), modified: None }];
            return self
                .export_to_bucket((&name, files), false, &prefix, &target, stop)
                .await
                .map(|_| copy);
        }
        let stop = stop.clone();
        blocking(move || {
            let file =
                ExportedFile { source: name.as_ref(), path: name.as_ref(), attributes: None };
            export_files(&name, vec![file], &dir, &target, &stop).map(|()| copy)
        })
        .await
    }
}

impl HttpDownload<'_> {
    /// Repeats the request until the file is complete or the download fails.
    async fn run(mut self) -> Result<PartialFile, TransferError> {
        let Self { transfers, download, stop, .. } = self;
        let mut logged_reason = None;
        let mut backoff = Backoff::default();
        let mut furthest = 0;
        loop {
            let ready = async {
                self.wait_while_paused().await;
                transfers.registry.slots.acquire().await
            };
            let slot = stop.run_until_cancelled(ready).await.ok_or(TransferError::Cancelled)?;
            download.set_state(TransferState::Downloading);
            let interruption = match self.attempt().await {
                Ok(partial) => return Ok(partial),
                Err(interruption) => interruption,
            };
            drop(slot);
            lock(&download.http).is_connected = false;
            let reached = lock(&download.http).on_disk;
            if reached > furthest {
                backoff = Backoff::default();
                furthest = reached;
            }
            let (state, reason, delay) = match interruption {
                Interruption::PausedOrCancelled => continue,
                Interruption::Disk(error) if error.is_full() => {
                    (TransferState::Paused, error.to_string(), DISK_FULL_RETRY)
                }
                Interruption::Disk(error) => return Err(error.into()),
                Interruption::NotAdmitted(error) => return Err(error),
                Interruption::Server(WebFileError::Transient(reason))
                    if backoff.failures() + 1 < MAX_ATTEMPTS =>
                {
                    (TransferState::Downloading, reason, backoff.next_delay(&mut rand::rng()))
                }
                Interruption::Server(
                    WebFileError::Transient(cause) | WebFileError::Permanent(cause),
                ) => {
                    return Err(TransferError::Server { url: self.file.redacted_url(), cause });
                }
            };
            lock(&download.http).log.record(format!("interrupted at byte {reached}: {reason}"));
            if logged_reason.as_ref() != Some(&reason) {
                tracing::warn!(offset = reached, reason = %reason, "download interrupted; retrying");
                logged_reason = Some(reason.clone());
            }
            download.set_state_and_error(state, Some(reason));
            self.wait_unless_adjusted(sleep(delay)).await;
        }
    }

    async fn wait_while_paused(&mut self) {
        while self.transfers.control(&self.key).paused {
            self.download.set_state_and_error(TransferState::Paused, None);
            let _ = self.controls_changed.changed().await;
        }
        self.download.set_state(TransferState::Queued);
    }

    /// Waits, but returns early if the operator changes or cancels this transfer.
    async fn wait_unless_adjusted(&mut self, wait: impl Future<Output = ()>) {
        let before = self.transfers.control(&self.key);
        let transfers = self.transfers;
        let key = self.key;
        tokio::select! {
            () = wait => {}
            _ = self.controls_changed.wait_for(|()| transfers.control(&key) != before) => {}
            () = self.stop.cancelled() => {}
        }
    }

    /// Makes one request. Disk work is always awaited, so none continues after the download ends.
    async fn attempt(&mut self) -> Result<PartialFile, Interruption> {
        let dir = self.transfers.folders.partial(&self.key);
        let mut partial = blocking(move || PartialFile::open(&dir)).await?;
        let asked = self
            .stop
            .run_until_cancelled(self.file.request(self.http, partial.resume_point()))
            .await;
        let FileResponse { edition, start, mut response } =
            asked.ok_or(Interruption::PausedOrCancelled)??;
        let size = edition.size;
        if let Some(size) = size.filter(|_| start == 0) {
            let admitted = self.transfers.admit(self.download, SpaceNeeded::of_file(size)).await;
            admitted.map_err(Interruption::NotAdmitted)?;
        }
        let max_size = edition.size.unwrap_or(MAX_UNSIZED_BYTES);
        partial = blocking(move || partial.resume_at(start, &edition).map(|()| partial)).await?;
        self.record_start(start, size);
        let mut unread = Bytes::new();
        let mut batch = Vec::new();
        let mut at_end = false;
        while !at_end {
            let control = self.transfers.control(&self.key);
            if control.paused || self.stop.is_cancelled() {
                return Err(Interruption::PausedOrCancelled);
            }
            self.throttle.set_limit(control.download);
            let batch_size = self.throttle.batch();
            let until = Instant::now() + FLUSH_INTERVAL;
            let mut lost = None;
            while batch.len() < batch_size && !at_end {
                if unread.is_empty() {
                    match timeout_at(until.into(), response.chunk()).await {
                        Ok(Ok(Some(chunk))) => unread = chunk,
                        Ok(end) => (at_end, lost) = (true, end.err()),
                        Err(_) => break,
                    }
                }
                batch.extend_from_slice(
                    &unread.split_to(unread.len().min(batch_size - batch.len())),
                );
            }
            let count = batch.len();
            let matches;
            (partial, batch, matches) = write(partial, batch).await?;
            let due = self.record_received(count, &partial);
            if !matches {
                return Err(
                    WebFileError::Transient("the file on the server has changed".into()).into()
                );
            } else if partial.position() > max_size {
                blocking(move || partial.clear()).await?;
                return Err(WebFileError::Permanent(format!(
                    "the response is longer than {max_size} bytes"
                ))
                .into());
            } else if let Some(error) = lost {
                return Err(WebFileError::from(error).into());
            } else if due > Instant::now() {
                self.wait_unless_adjusted(sleep_until(due.into())).await;
            }
        }
        if size.is_some_and(|size| partial.position() < size) {
            return Err(
                WebFileError::Transient("the server sent only part of the file".into()).into()
            );
        }
        lock(&self.download.http).size = Some(partial.position());
        Ok(partial)
    }

    fn record_start(&self, start: u64, size: Option<u64>) {
        self.download.set_error(None);
        let mut progress = lock(&self.download.http);
        progress.reused = Some(progress.reused.unwrap_or(start).min(start));
        progress.size = size;
        progress.on_disk = start;
        progress.is_connected = true;
        progress.log.record(format!("receiving from byte {start}"));
    }

    /// Counts received bytes, and returns the time at which the rate limits allow more.
    fn record_received(&self, bytes: usize, partial: &PartialFile) -> Instant {
        let mut progress = lock(&self.download.http);
        progress.on_disk = partial.position();
        progress.received.add(bytes as u64, Instant::now());
        self.throttle.consume(bytes)
    }
}

/// Writes `batch` to the file and empties it. The flag says whether it matched the data on disk.
async fn write(
    mut partial: PartialFile,
    mut batch: Vec<u8>,
) -> Result<(PartialFile, Vec<u8>, bool), FileError> {
    blocking(move || {
        let matches = partial.write(&batch)?;
        batch.clear();
        Ok((partial, batch, matches))
    })
    .await
}
