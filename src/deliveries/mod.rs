//! Deliveries: an object that is sent to named members, from the offer to the signed receipt.
//!
//! | module | job |
//! | --- | --- |
//! | `sender`, `recipient` | each side's decisions, and what it makes of the other's messages |
//! | `receiving` | the recipient's download, from a member or from a hub's parcel |
//! | `parcel`, `mailbox` | the sender's upload of a parcel, and the hub that holds it |
//! | `driver` | runs those three as the ledger calls for them, and ends what has expired |
//!
//! The consumer-only build has only the recipient's side.

mod driver;
mod entry;
#[cfg(feature = "full")]
mod mailbox;
#[cfg(feature = "full")]
mod parcel;
mod receipt;
mod receiving;
mod recipient;
#[cfg(feature = "full")]
mod sender;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use axep_certs::Member;
use axep_proto::mail::DeliveryMessage;
use axep_store::{LedgerFilter, Store};
use entry::DeliveryEntry;
pub use entry::{DeliveryState, DeliveryStatus};
pub use receipt::{SignedReceipt, verify_receipt};
pub use recipient::Accept;
#[cfg(feature = "full")]
pub use sender::{NewDelivery, Sent};

use crate::downloads::Downloader;
use crate::error::Error;
use crate::licensing::Licensing;
use crate::mail::{Mail, Transaction, only_match};
use crate::overlay::Overlay;
use crate::transfers::Transfers;

/// Sends, receives and holds deliveries.
#[derive(Clone)]
pub struct Deliveries {
    pub mail: Mail,
    pub store: Store,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    pub downloads: Downloader,
    pub licensing: Licensing,
    pub unanswered: Arc<AtomicU64>,
    #[cfg(feature = "full")]
    pub publisher: crate::publishing::PublishService,
    #[cfg(feature = "full")]
    pub mailbox: crate::home::config::MailboxLimits,
}

impl Deliveries {
    fn member(&self) -> &str {
        self.mail.member()
    }

    /// The deliveries from and to this member, one for each recipient, oldest first.
    pub async fn list(&self, id: Option<&str>) -> Result<Vec<DeliveryStatus>, Error> {
        let entries = match id {
            Some(id) => self.entries(id).await?,
            None => self.store.ledger(LedgerFilter::default()).await?,
        };
        let mut all = Vec::new();
        for entry in entries {
            all.push(self.status_of(entry).await?);
        }
        Ok(all)
    }

    async fn status_of(&self, entry: DeliveryEntry) -> Result<DeliveryStatus, Error> {
        let mut status = entry.status;
        if !(status.notified || status.state.has_ended())
            && let Some(offer) = entry.first_offer
        {
            status.notified = self.store.is_posted(&offer).await?.is_none();
        }
        Ok(status)
    }

    /// The entries, one for each recipient and part, of the delivery whose ID starts with `id`.
    async fn entries(&self, id: &str) -> Result<Vec<DeliveryEntry>, Error> {
        let entries = self.store.ledger::<DeliveryEntry>(LedgerFilter::id(id)).await?;
        let ids = std::collections::BTreeSet::from_iter(
            entries.iter().map(|it| it.status.id.split('.').next()),
        );
        only_match(Vec::from_iter(ids), id, "delivery", "deliveries")?;
        Ok(entries)
    }

    /// The entry with exactly this ID and other party, if it has this direction.
    async fn entry(
        &self,
        id: &str,
        other: &str,
        incoming: bool,
    ) -> Result<Option<DeliveryEntry>, Error> {
        let entry = self.store.ledger_entry::<DeliveryEntry>(id, other).await?;
        Ok(entry.filter(|entry| entry.status.incoming == incoming))
    }

    /// Changes a delivery that has not ended. It is read again first, since it may have changed.
    async fn update(
        &self,
        known: &DeliveryEntry,
        edit: impl FnOnce(&mut DeliveryEntry, &mut Transaction),
    ) -> Result<(), Error> {
        let mut change = self.mail.begin().await;
        let entry =
            self.entry(&known.status.id, known.other_party(), known.status.incoming).await?;
        if let Some(mut entry) = entry.filter(|entry| !entry.status.state.has_ended()) {
            edit(&mut entry, &mut change);
            change.put(&entry);
        }
        change.commit().await
    }

    /// Acts on a message from another member.
    pub async fn handle(
        &self,
        from: &Member,
        message: DeliveryMessage,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        match message {
            DeliveryMessage::Offer(offer) => self.handle_offer(&from.name, *offer, change).await,
            #[cfg(feature = "full")]
            DeliveryMessage::Hold { id, recipient, parcel, expires } => {
                let held = mailbox::HeldParcel::new(id, &from.name, recipient, parcel, expires);
                self.handle_hold(from.role, held, change).await
            }
            #[cfg(feature = "full")]
            DeliveryMessage::Release(hash) => self.handle_release(&from.name, hash, change).await,
            #[cfg(feature = "full")]
            answer => self.handle_answer(&from.name, answer, change).await,
            #[cfg(not(feature = "full"))]
            _ => Err(Error::usage("this build neither sends nor holds deliveries")),
        }
    }
}
