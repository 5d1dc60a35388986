//! The recipient's side: taking in offers, and accepting or declining them.

use std::path::PathBuf;

use axep_core::object::{MAX_COLLECTIONS, unix_time};
use axep_proto::mail::{DeliveryMessage, Message, Offer};
use axep_store::{AuditAction, AuditEvent, EventKind, LedgerFilter, acting_operator};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Deliveries;
use super::entry::{DeliveryEntry, DeliveryState, DeliveryStatus, Destination};
use crate::downloads::{folder_name, nested_folder};
use crate::error::Error;
use crate::mail::{Transaction, check_note};
use crate::transfers::Transfer;

/// The limits on the offers of one member. Further ones are declined, and not stored.
pub(super) const MAX_PENDING_OFFERS: u64 = 200;
const MAX_OFFERS_PER_DAY: u64 = 2000;

/// The longest that an offer lasts, in seconds.
pub const MAX_OFFER_S: i64 = 366 * 86_400;

/// How to take a delivery.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Accept {
    /// A folder to copy the files into, by its absolute path.
    pub out: Option<PathBuf>,
    /// Let that copy replace files of the same name.
    pub force: bool,
}

impl Deliveries {
    /// The delivery to this member whose ID starts with `id`.
    async fn incoming(&self, id: &str) -> Result<DeliveryEntry, Error> {
        let entry = self.entries(id).await?.into_iter().find(|entry| entry.status.incoming);
        entry.ok_or_else(|| {
            Error::conflict("this member has sent that delivery, and its recipient answers it")
        })
    }

    /// The IDs that `id` stands for: its own, and those of all further parts that are still on offer.
    async fn with_parts(&self, id: &str) -> Result<(String, Vec<String>), Error> {
        let mut entries = self.entries(id).await?;
        entries.retain(|it| {
            it.status.incoming
                && !matches!(it.status.state, DeliveryState::Declined | DeliveryState::Expired)
        });
        let mut ids = Vec::from_iter(entries.into_iter().map(|it| it.status.id));
        ids.sort();
        let first = if ids.is_empty() { id.to_owned() } else { ids.remove(0) };
        Ok((first, ids))
    }

    /// Accepts a delivery, or all parts of one, and returns the first download. The receipts follow by
    /// themselves.
    pub async fn accept(&self, id: &str, accept: Accept) -> Result<Transfer, Error> {
        let (first, others) = self.with_parts(id).await?;
        let transfer = self.accept_one(&first, accept.clone()).await?;
        for id in others {
            self.accept_one(&id, accept.clone()).await?;
        }
        Ok(transfer)
    }

    async fn accept_one(
        &self,
        id: &str,
        Accept { mut out, force }: Accept,
    ) -> Result<Transfer, Error> {
        if let Some(out) =
            out.as_ref().filter(|out| out.is_relative() && !axep_store::is_bucket_url(out))
        {
            return Err(Error::usage(format!("give {} as an absolute path", out.display())));
        }
        // Since the offer, the sender may have withdrawn the object or dropped another recipient.
        self.transfers.revalidate_record(&self.incoming(id).await?.record()?.record).await;
        let mut change = self.mail.begin().await;
        let mut entry = self.incoming(id).await?;
        if matches!(entry.status.state, DeliveryState::Declined | DeliveryState::Expired) {
            return Err(ended(&entry.status));
        }
        if let Some((dir, part)) = out.clone().zip(entry.offer.part.as_ref()) {
            let names = part.folders.iter().take(MAX_COLLECTIONS).map(|title| folder_name(title));
            let dir = nested_folder(dir, names);
            out = Some(
                self.downloads
                    .place(&dir, &entry.record()?.record.key(), &entry.status.name)
                    .await?
                    .0,
            );
        }
        entry.destination = Destination { out, force, operator: acting_operator() };
        let transfer = self.start_download(&entry).await?;
        if entry.status.state != DeliveryState::Received {
            if entry.is_unanswered() {
                entry.tell(
                    DeliveryMessage::Progress { id: entry.status.id.clone(), percent: 0 },
                    &mut change,
                );
            }
            entry.status.state = DeliveryState::Receiving;
            entry.status.reason = None;
            entry.status.transfer = Some(transfer.id.clone());
            change.put(&entry);
        }
        change.commit().await.map(|()| transfer)
    }

    /// Declines a delivery, and stops its download if that has begun.
    pub async fn decline(&self, id: &str, reason: String) -> Result<DeliveryStatus, Error> {
        let (first, others) = self.with_parts(id).await?;
        let mut declined = self.decline_one(&first, reason.clone()).await;
        for id in others {
            // A part that has been received stays so.
            declined = declined.or(self.decline_one(&id, reason.clone()).await);
        }
        declined
    }

    async fn decline_one(&self, id: &str, reason: String) -> Result<DeliveryStatus, Error> {
        check_note(&reason)?;
        let mut change = self.mail.begin().await;
        let mut entry = self.incoming(id).await?;
        match entry.status.state {
            DeliveryState::Declined => return Ok(entry.status),
            state if state.has_ended() => return Err(ended(&entry.status)),
            _ => {}
        }
        let id = entry.status.id.clone();
        entry.tell(DeliveryMessage::Declined { id, reason: reason.clone() }, &mut change);
        entry.end(DeliveryState::Declined, Some(reason), &mut change);
        change.put(&entry);
        change.commit().await?;
        if let Some(transfer) = &entry.status.transfer {
            self.transfers.abort(transfer);
        }
        Ok(entry.status)
    }

    pub(super) async fn handle_offer(
        &self,
        from: &str,
        mut offer: Offer,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        check_note(&offer.note)?;
        offer.cancelled.iter().try_for_each(|reason| check_note(reason))?;
        offer
            .parcel
            .iter()
            .try_for_each(|parcel| axep_certs::check_name(&parcel.hub))
            .map_err(Error::usage)?;
        offer.expires = offer.expires.clamp(0, unix_time() + MAX_OFFER_S);
        let [((), sealed)] = &offer.record.0[..] else {
            return Err(Error::usage("an offer has one record"));
        };
        let record = self.overlay.verifier().verify(sealed.clone()).map_err(Error::usage)?.record;
        if record.member != from || record.withdrawn || !record.is_visible_to(self.member()) {
            return Err(Error::usage("it offers what is not its own, or not for this member"));
        }
        let offered = DeliveryEntry::new(offer, &record, self.member(), true);
        let offered = offered.ok_or_else(|| Error::usage("it offers a record without files"))?;
        let Offer { parcel, cancelled, licence, .. } = offered.offer.clone();
        let id = offered.status.id.clone();

        let mut entry = match self.entry(&id, from, true).await? {
            Some(known) => known,
            None if self.has_too_many_offers(from).await? => {
                let reason = format!(
                    "a member may have {MAX_PENDING_OFFERS} offers pending, and make {MAX_OFFERS_PER_DAY} a day"
                );
                self.store.audit(AuditEvent::new(
                    AuditAction::Refused,
                    from,
                    format!("a delivery: {reason}"),
                ));
                change.send(from, Message::Delivery(DeliveryMessage::Declined { id, reason }));
                return Ok(());
            }
            None => {
                if let Some(licence) = licence {
                    self.licensing.handle_granted(from, None, licence, change).await?;
                }
                change.audit.push(offered.audit_event(AuditAction::Sent));
                if cancelled.is_none() && offered.offer.expires > unix_time() {
                    change.events.push(offered.event(EventKind::DeliveryOffered));
                }
                offered
            }
        };
        entry.offer.parcel = parcel.or(entry.offer.parcel);
        if entry.status.state.has_ended() {
            entry.release_parcel(change);
        } else if cancelled.is_some() {
            entry.end(DeliveryState::Expired, cancelled, change);
        }
        change.put(&entry);
        Ok(())
    }

    async fn has_too_many_offers(&self, from: &str) -> Result<bool, Error> {
        let count = |filter: LedgerFilter<'static>, since| {
            self.store.count_ledger::<DeliveryEntry>(filter.with(from), since)
        };
        Ok(count(LedgerFilter::PENDING, 0).await? >= MAX_PENDING_OFFERS
            || count(LedgerFilter::default(), unix_time() - 86_400).await? >= MAX_OFFERS_PER_DAY)
    }
}

fn ended(status: &DeliveryStatus) -> Error {
    let reason = status.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    Error::conflict(format!(
        "that delivery is {}{reason}: ask {} to send it again",
        status.state.as_str(),
        status.from
    ))
}
