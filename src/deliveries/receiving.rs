//! Sees an accepted delivery through: downloads it, reports its progress, and signs its receipt.
//!
//! The download is an ordinary one. If no member offers the files and a hub holds a parcel of them,
//! that is fetched and decrypted, and the download then finds everything on disk.

use std::time::Duration;

use axep_core::document::{Receipt, SealedDocument};
use axep_core::object::{Denial, format_rfc3339, unix_time};
use axep_net::parcel::ParcelKey;
use axep_proto::mail::{DeliveryMessage, Parcel};
use axep_store::{AuditAction, AuditEvent, acting_as};
use tokio::time::sleep;

use super::Deliveries;
use super::entry::{DeliveryEntry, DeliveryState, Destination};
use crate::error::{Error, ErrorKind};
use crate::transfers::{
    Adjustment, DownloadOrigin, DownloadRequest, Transfer, TransferError, TransferState,
};

/// The progress is reported at most this often, and in steps of at least this many percent.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
const PROGRESS_STEP: u8 = 2;

/// A download that has had no source for this many intervals turns to the parcel.
const STALLED_INTERVALS: u32 = 2;

fn lacks_source(download: &Transfer) -> bool {
    download.state == TransferState::Downloading
        && download.progress < 1.0
        && download.peers == 0
        && download.error.is_some()
}

impl Deliveries {
    fn origin_of(entry: &DeliveryEntry) -> Result<DownloadOrigin, Error> {
        DownloadOrigin::of(entry.record()?).ok_or_else(|| Error::failed("it has no files"))
    }

    /// Starts the download of a delivery, unless it is running, and follows its object.
    pub(super) async fn start_download(&self, entry: &DeliveryEntry) -> Result<Transfer, Error> {
        let Destination { out, force, operator } = entry.destination.clone();
        let origin = Self::origin_of(entry)?;
        let resumed = Adjustment { paused: Some(false), ..Adjustment::default() };
        if entry.status.state != DeliveryState::Receiving {
            self.transfers.adjust(origin.info_hash(), resumed).await?;
        }
        let mut request = acting_as(operator, async { DownloadRequest::new(origin) }).await;
        request.out = out;
        request.force = force;
        request.is_exact = true;
        let transfer = self.transfers.get(request).await?;
        self.downloads.follower.follow_object(&entry.record()?.record).await?;
        Ok(transfer)
    }

    /// Runs until the delivery has its receipt, or its download has failed.
    pub(super) async fn receive(&self, entry: &DeliveryEntry) -> Result<(), Error> {
        // After a restart, a download that had ended is no longer listed, and is simply made again.
        let mut transfer =
            match entry.status.transfer.as_ref().and_then(|id| self.transfers.download(id)) {
                Some(known) if known.version == Some(entry.status.version) => Ok(known),
                _ => self.start_download(entry).await,
            };
        // Each parcel is unpacked once, however long its files then take to verify.
        let mut tried_parcel = None;
        let mut stalled = 0;
        let ended = loop {
            let id = match transfer {
                Ok(running) if !running.state.has_ended() => running.id,
                ended => break ended,
            };
            let now = self.transfers.wait_for_transfer(&id, PROGRESS_INTERVAL).await?;
            stalled = if lacks_source(&now) { stalled + 1 } else { 0 };
            let Some(current) = self.entry(&entry.status.id, entry.other_party(), true).await?
            else {
                return Ok(());
            };
            self.note_progress(&current, now.progress).await?;
            transfer = Ok(now);
            if stalled >= STALLED_INTERVALS
                && let Some(parcel) = current.offer.parcel.clone()
                && tried_parcel.as_ref() != Some(&parcel)
            {
                match self.receive_parcel(&current, &parcel, &id).await {
                    Ok(true) => {
                        tried_parcel = Some(parcel);
                        transfer = self.start_download(&current).await;
                    }
                    Ok(false) => {}
                    Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                    Err(error) => {
                        tracing::warn!(member = %parcel.hub, %error, "cannot use the copy that a hub holds");
                        tried_parcel = Some(parcel);
                        self.update(&current, |entry, _| {
                            entry.status.reason = Some(error.to_string())
                        })
                        .await?;
                    }
                }
                stalled = 0;
            }
        };
        match ended {
            Ok(transfer) if transfer.path.is_some() => self.sign_receipt(entry).await,
            Ok(transfer) => self.note_failure(entry, transfer.error.unwrap_or_default()).await,
            Err(error) if error.kind() == ErrorKind::Forbidden => {
                self.note_failure(entry, error.to_string()).await
            }
            Err(error) => Err(error),
        }
    }

    /// Fetches and unpacks a parcel. It returns `false` if the download has found a source first, or
    /// if another parcel has replaced this one.
    async fn receive_parcel(
        &self,
        entry: &DeliveryEntry,
        parcel: &Parcel,
        transfer: &str,
    ) -> Result<bool, Error> {
        let swarm = self.transfers.join_parcel(parcel, entry.parties(&parcel.hub)).await?;
        let watching = async {
            loop {
                sleep(PROGRESS_INTERVAL).await;
                let current = self.entry(&entry.status.id, entry.other_party(), true).await?;
                let Some(current) = current.filter(|it| it.offer.parcel.as_ref() == Some(parcel))
                else {
                    return Ok::<_, Error>(());
                };
                self.note_progress(&current, swarm.progress()).await?;
                let direct = self.transfers.download(transfer);
                if direct.is_none_or(|it| {
                    it.state.has_ended() || it.progress > swarm.progress() && it.peers > 0
                }) {
                    return Ok(());
                }
            }
        };
        tokio::select! {
            complete = swarm.complete() => complete?,
            ended = watching => return ended.map(|()| false),
        }
        let detail = format!("the encrypted copy that {} holds", parcel.hub);
        let fetched = AuditEvent::new(AuditAction::Fetched, self.member(), detail);
        let fetched = fetched.with_transfer(parcel.size, true);
        self.store.audit(fetched.for_object(entry.status.axoid, Some(entry.status.version)));
        let key = ParcelKey::of(self.mail.identity());
        self.transfers
            .unpack_parcel(&parcel.info_hash, key, &Self::origin_of(entry)?, transfer)
            .await?;
        Ok(true)
    }

    async fn note_progress(&self, entry: &DeliveryEntry, progress: f64) -> Result<(), Error> {
        // Only the receipt says 100%.
        let percent = (progress * 100.0).min(99.0) as u8;
        if percent < (entry.status.progress * 100.0).round() as u8 + PROGRESS_STEP {
            return Ok(());
        }
        self.update(entry, |entry, change| {
            entry.status.progress = f64::from(percent) / 100.0;
            entry.tell(DeliveryMessage::Progress { id: entry.status.id.clone(), percent }, change);
        })
        .await
    }

    async fn sign_receipt(&self, entry: &DeliveryEntry) -> Result<(), Error> {
        let time = format_rfc3339(unix_time());
        let receipt =
            Receipt::of(&entry.status.id, self.member(), &entry.record()?.record, time.clone());
        let receipt = receipt.ok_or_else(|| Error::failed("it has no files"))?;
        let sealed = SealedDocument::sign(&receipt, self.mail.identity()).map_err(Error::failed)?;
        let signing = self.update(entry, |entry, change| {
            entry.tell(DeliveryMessage::Received(sealed.clone()), change);
            entry.end_with_receipt(sealed, time, change);
        });
        acting_as(entry.destination.operator.clone(), signing).await
    }

    /// Ends a delivery that may no longer be downloaded. Any other can be accepted again.
    async fn note_failure(&self, entry: &DeliveryEntry, cause: String) -> Result<(), Error> {
        let denial = match self.transfers.check_access(&entry.record()?.record).await {
            Err(TransferError::Denied(_, denial)) => Some(denial),
            checked => checked.map(|()| None)?,
        };
        self.update(entry, |entry, change| match denial {
            Some(denial) => {
                let reason = format!("it cannot be downloaded, because {denial}");
                // The sender sees for itself that its object has gone or has expired.
                if matches!(denial, Denial::Unlicensed | Denial::Embargoed(_)) {
                    let id = entry.status.id.clone();
                    entry.tell(DeliveryMessage::Declined { id, reason: reason.clone() }, change);
                }
                entry.end(DeliveryState::Expired, Some(reason), change);
            }
            None => {
                entry.status.state = DeliveryState::Offered;
                entry.status.reason = Some(cause);
            }
        })
        .await
    }
}
