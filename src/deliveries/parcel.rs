//! Hands a delivery to a hub, encrypted to its recipient, so that the sender can leave.

use std::time::Duration;

use axep_core::object::format_rfc3339;
use axep_proto::mail::{DeliveryMessage, Message, Parcel};
use tokio::time::sleep;

use super::Deliveries;
use super::entry::{DeliveryEntry, DeliveryState};
use crate::error::Error;

/// A recipient that has not acknowledged an offer after this long counts as away.
const AWAY_AFTER: Duration = Duration::from_secs(2);

/// The pause after no hub could be found, which doubles up to the limit.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const MAX_RETRY: Duration = Duration::from_secs(1800);

impl DeliveryEntry {
    /// Whether this member is the sender, and has a parcel to make or to upload.
    pub(super) fn wants_hub(&self) -> bool {
        let is_wanted = self.always_hold || self.offer.parcel.is_some() || !self.status.notified;
        !self.status.incoming && self.status.held_by.is_none() && is_wanted
    }
}

impl Deliveries {
    /// Takes one step towards a hub that holds the delivery. The driver calls it again as long as
    /// [`DeliveryEntry::wants_hub`], and cancels it when the parcel or its state has changed.
    pub(super) async fn hand_to_hub(&self, entry: &DeliveryEntry) -> Result<(), Error> {
        match (&entry.offer.parcel, entry.held_until) {
            (None, _) => self.make_parcel(entry).await,
            (Some(parcel), None) => {
                let _swarm = self.transfers.join_parcel(parcel, entry.parties(&parcel.hub)).await?;
                std::future::pending().await
            }
            (Some(parcel), Some(until)) => self.note_held(entry, parcel, until).await,
        }
    }

    async fn is_notified(&self, entry: &DeliveryEntry) -> Result<bool, Error> {
        let is_notified = self.status_of(entry.clone()).await?.notified;
        if is_notified && !entry.status.notified {
            self.update(entry, |entry, _| {
                entry.status.notified = true;
                entry.status.reason = None;
            })
            .await?;
        }
        Ok(is_notified)
    }

    async fn make_parcel(&self, entry: &DeliveryEntry) -> Result<(), Error> {
        let Some(content) = entry.record()?.record.content else { return Ok(()) };
        let mut pause = if entry.always_hold { Duration::ZERO } else { AWAY_AFTER };
        let (key, hub) = loop {
            sleep(pause).await;
            if !entry.always_hold && self.is_notified(entry).await? {
                return Ok(());
            }
            let size = self.transfers.parcel_size(&content.info_hash).await?;
            match self.find_mailbox(entry, size).await {
                Ok(found) => break found,
                // What a hub has said is more telling than that no other is left.
                Err(_) if !entry.failed_hubs.is_empty() => {}
                Err(why) => {
                    let reason = format!("no hub holds it, because {why}");
                    self.update(entry, |entry, _| entry.status.reason = Some(reason)).await?;
                }
            }
            pause = (pause * 2).clamp(FIRST_RETRY, MAX_RETRY);
        };
        let (parcel, _permit) = self.transfers.seal_parcel(&content.info_hash, key, &hub).await?;
        self.update(entry, |entry, change| {
            entry.offer.parcel = Some(parcel.clone());
            entry.status.reason = None;
            entry.send_offer(change);
            let id = entry.status.id.clone();
            let recipient = entry.status.to.clone();
            let hold =
                DeliveryMessage::Hold { id, recipient, parcel, expires: entry.offer.expires };
            change.send(&hub, Message::Delivery(hold));
        })
        .await
    }

    /// The recipient's public key and a hub with room, preferably one that is linked.
    async fn find_mailbox(
        &self,
        entry: &DeliveryEntry,
        size: u64,
    ) -> Result<(bytes::Bytes, String), String> {
        let recipient = &entry.status.to;
        let found = self.overlay.look_up_mailboxes(recipient).await;
        let (key, mut mailboxes) = found.map_err(|error| error.to_string())?;
        mailboxes.retain(|it| {
            ![self.member(), recipient].contains(&&*it.hub)
                && !entry.failed_hubs.iter().any(|hub| **hub == *it.hub)
        });
        if mailboxes.is_empty() {
            return Err("no other hub offers space with `mailbox.size`".into());
        }
        mailboxes.retain(|it| it.room >= size);
        let linked = self.overlay.hubs();
        let best = mailboxes
            .iter()
            .max_by_key(|it| (linked.iter().any(|(hub, _)| **hub == *it.hub), it.room));
        let hub = best
            .ok_or_else(|| format!("none has room for {}", bytesize::ByteSize(size)))?
            .hub
            .to_string();
        let unknown =
            || format!("{recipient} has not been online with a release that takes deliveries");
        Ok((key.ok_or_else(unknown)?.x25519, hub))
    }

    /// Tells the operator that a hub has the parcel, once a hub also has the offer that names it.
    async fn note_held(
        &self,
        entry: &DeliveryEntry,
        parcel: &Parcel,
        until: i64,
    ) -> Result<(), Error> {
        let mut changed = self.store.watch_ledger();
        while let Some(offer) = &entry.last_offer
            && self.store.is_posted(offer).await? == Some(false)
        {
            let _ = changed.changed().await;
        }
        self.update(entry, |entry, _| {
            if entry.offer.parcel.as_ref() == Some(parcel) {
                entry.status.held_by = Some(parcel.hub.clone());
                entry.status.held_until = Some(format_rfc3339(until));
                if entry.is_unanswered() {
                    entry.status.state = DeliveryState::Held;
                }
            }
        })
        .await
    }
}
