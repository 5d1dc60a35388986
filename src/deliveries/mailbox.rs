//! A hub's mailbox: it holds parcels that it cannot read, within a quota and a time.

use axep_certs::Role;
use axep_core::object::{AllowedReaders, InfoHash, unix_time};
use axep_proto::mail::{DeliveryMessage, Message, Parcel};
use axep_store::{AuditAction, AuditEvent, LedgerEntry, LedgerFilter, LedgerKey};
use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::Deliveries;
use crate::error::Error;
use crate::mail::Transaction;
use crate::transfers::TransferError;

/// The most parcels that are held for one sender.
const MAX_PARCELS_PER_SENDER: usize = 500;

/// A parcel that this hub holds, or is downloading.
#[derive(Clone, Serialize, Deserialize)]
pub struct HeldParcel {
    /// The ID of its delivery.
    delivery: String,
    sender: String,
    recipient: String,
    pub parcel: Parcel,
    /// When it is dropped, in seconds since 1970.
    pub until: i64,
    is_complete: bool,
}

impl LedgerEntry for HeldParcel {
    const KIND: &str = "held parcel";

    fn key(&self) -> LedgerKey {
        LedgerKey {
            id: self.parcel.info_hash.to_string(),
            member: self.sender.clone(),
            axoid: None,
            is_pending: true,
            time: self.until,
        }
    }
}

impl HeldParcel {
    pub fn new(
        delivery: String,
        sender: &str,
        recipient: String,
        parcel: Parcel,
        until: i64,
    ) -> Self {
        Self { delivery, sender: sender.to_owned(), recipient, parcel, until, is_complete: false }
    }

    fn tell_dropped(&self, reason: String, change: &mut Transaction) {
        let id = self.delivery.clone();
        let message = DeliveryMessage::Dropped { id, info_hash: self.parcel.info_hash, reason };
        change.send(&self.sender, Message::Delivery(message));
    }
}

impl Deliveries {
    /// The parcels of this hub. It also tells the overlay how much room they leave.
    pub(super) async fn held_parcels(&self) -> Result<Vec<HeldParcel>, Error> {
        let held = self.store.ledger::<HeldParcel>(LedgerFilter::PENDING).await?;
        self.overlay.offer_mailbox(self.room(&held, ""));
        Ok(held)
    }

    /// The bytes that are free for `sender`.
    fn room(&self, held: &[HeldParcel], sender: &str) -> u64 {
        let used = |all: &mut dyn Iterator<Item = &HeldParcel>| all.map(|it| it.parcel.size).sum();
        let own = used(&mut held.iter().filter(|it| it.sender == sender));
        let share = self.mailbox.per_member.map_or(u64::MAX, |share| share.saturating_sub(own));
        self.mailbox.size.saturating_sub(used(&mut held.iter())).min(share)
    }

    pub(super) async fn handle_hold(
        &self,
        role: Role,
        mut new: HeldParcel,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        axep_certs::check_name(&new.recipient).map_err(Error::usage)?;
        if new.delivery.len() > 64 || new.parcel.hub != self.member() {
            return Err(Error::usage("it asks another hub to hold a parcel, or names no delivery"));
        }
        let held = self.held_parcels().await?;
        if held.iter().any(|known| known.parcel.info_hash == new.parcel.info_hash) {
            return Ok(());
        }
        let room = self.room(&held, &new.sender);
        let refusal = if !role.may_publish() || self.mail.identity().member().role != Role::Hub {
            "only a hub holds deliveries, and only of members that may publish".to_owned()
        } else if new.parcel.size > room {
            format!("it has room for {} of this member", ByteSize(room))
        } else if held.iter().filter(|it| it.sender == new.sender).count() >= MAX_PARCELS_PER_SENDER
        {
            format!("it holds at most {MAX_PARCELS_PER_SENDER} deliveries of one member")
        } else {
            new.until = new.until.min(unix_time() + self.mailbox.time.as_secs().cast_signed());
            change.put(&new);
            return Ok(());
        };
        self.store.audit(AuditEvent::new(
            AuditAction::Refused,
            &new.sender,
            format!("a parcel: {refusal}"),
        ));
        new.tell_dropped(refusal, change);
        Ok(())
    }

    pub(super) async fn handle_release(
        &self,
        from: &str,
        hash: InfoHash,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        for held in self.store.ledger::<HeldParcel>(LedgerFilter::id(&hash.to_string())).await? {
            if held.sender == from || held.recipient == from {
                change.delete(&held);
            }
        }
        Ok(())
    }

    /// Downloads a parcel, tells its sender, and seeds it until the driver cancels this.
    pub(super) async fn hold(&self, held: &HeldParcel) -> Result<(), Error> {
        let parties = [held.sender.clone(), held.recipient.clone(), self.member().to_owned()];
        let complete = async {
            let swarm = self
                .transfers
                .join_parcel(&held.parcel, AllowedReaders::new(parties.into()))
                .await?;
            swarm.complete().await.map(|()| swarm)
        };
        let _swarm = match complete.await {
            Ok(swarm) => swarm,
            Err(error @ (TransferError::Store(_) | TransferError::Away(_))) => {
                return Err(error.into());
            }
            Err(error) => {
                tracing::warn!(member = %held.sender, %error, "cannot hold a delivery");
                return self.drop_parcel(held, "it cannot be stored").await;
            }
        };
        let mut change = self.mail.begin().await;
        let LedgerKey { id, member, .. } = held.key();
        let current = self.store.ledger_entry::<HeldParcel>(&id, &member).await?;
        if let Some(mut held) = current.filter(|held| !held.is_complete) {
            tracing::info!(member = %held.sender, "holding a delivery for {}", held.recipient);
            held.is_complete = true;
            change.put(&held);
            let message = DeliveryMessage::Held {
                id: held.delivery,
                info_hash: held.parcel.info_hash,
                until: held.until,
            };
            change.send(&held.sender, Message::Delivery(message));
        }
        change.commit().await?;
        std::future::pending().await
    }

    pub(super) async fn drop_parcel(&self, held: &HeldParcel, reason: &str) -> Result<(), Error> {
        let mut change = self.mail.begin().await;
        change.delete(held);
        held.tell_dropped(reason.to_owned(), &mut change);
        change.commit().await
    }
}
