//! The sender's side: offering an object, and taking in what recipients and hubs answer.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use axep_core::document::{Licence, Receipt, SealedDocument};
use axep_core::object::{Axoid, Bundle, Digest, InfoHash, Metadata, SignedRecord, unix_time};
use axep_core::time::{DayEdge, parse_time};
use axep_proto::mail::{DeliveryMessage, Message, Offer, OfferedPart, exchange_id};
use axep_store::{AuditAction, LedgerFilter};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Deliveries;
use super::entry::{DeliveryEntry, DeliveryState, DeliveryStatus};
use super::recipient::{MAX_OFFER_S, MAX_PENDING_OFFERS};
use crate::downloads::collection_titles;
use crate::error::Error;
use crate::licensing::check_other_member;
use crate::mail::{Transaction, check_note};
use crate::publishing::Draft;
use crate::search::Hit;
use crate::transfers::FileOptions;

/// How long an offer lasts by default, in seconds.
const OFFER_S: i64 = 30 * 86_400;

/// The most recipients of one delivery.
const MAX_RECIPIENTS: usize = 100;

/// What to send. Give `path`, `id`, or both for a new version of that object.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewDelivery {
    /// One of this member's objects: its AXOID, or a prefix of that.
    pub id: Option<String>,
    /// A file or folder, by its absolute path. Without `id`, it is published for the recipients alone.
    pub path: Option<PathBuf>,
    /// Seed the files of `path` from where they are, instead of from a snapshot.
    pub in_place: bool,
    /// Which of them are left out, and whether checksums are verified.
    pub files: FileOptions,
    /// Fields to set.
    pub metadata: Metadata,
    /// The recipients.
    pub to: Vec<String>,
    /// Text for them.
    pub note: String,
    /// When the offer ends: a date, an RFC 3339 instant, or a span from now. The default is `30d`.
    pub expires: Option<String>,
    /// Have a hub hold the files even for a recipient that is online.
    pub hold: bool,
}

/// The outcome of sending.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Sent {
    /// The delivery.
    pub id: String,
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// The delivery to each recipient.
    pub deliveries: Vec<DeliveryStatus>,
    /// Who has gained access, and which of the recipients are not known as members.
    pub warnings: Vec<String>,
}

impl Deliveries {
    /// Publishes for the recipients as far as that is needed, and offers the object to each.
    pub async fn send(&self, new: NewDelivery) -> Result<Sent, Error> {
        self.publisher.check_signing().await?;
        let NewDelivery { id, path, in_place, files, metadata, to, note, expires, hold } = new;
        let to = BTreeSet::from_iter(to);
        if !(1..=MAX_RECIPIENTS).contains(&to.len()) {
            return Err(Error::usage(format!("name 1 to {MAX_RECIPIENTS} recipients with --to")));
        }
        to.iter().try_for_each(|name| check_other_member(name, self.member()))?;
        check_note(&note)?;
        let lifetime = offer_lifetime(expires.as_deref())?;
        let draft = Draft { path, in_place, files, metadata, ..Draft::default() };
        let parts = match &id {
            Some(id) => self.parts_to_send(id, draft.path.is_some()).await?,
            None => Vec::new(),
        };
        let (sent, mut warnings) = self.publish_for(id, draft, &to).await?;
        let fields = parts.iter().map(|part| (part.axoid, part.metadata.clone()));
        let known =
            HashMap::from_iter(fields.chain([(sent.record.axoid, sent.record.metadata.clone())]));
        let mut objects = vec![(sent.clone(), Vec::new())];
        for part in &parts {
            let (signed, more) =
                self.publish_for(Some(part.axoid.to_string()), Draft::default(), &to).await?;
            let new =
                Vec::from_iter(more.into_iter().filter(|warning| !warnings.contains(warning)));
            warnings.extend(new);
            objects.push((signed, collection_titles(&part.metadata, sent.record.axoid, &known)));
        }
        objects.retain(|(signed, _)| signed.record.content.is_some());

        let nonce = rand::random();
        let now = unix_time();

        let mut change = self.mail.begin().await;
        let mut deliveries = Vec::new();
        let offers = objects
            .iter()
            .zip(1..=u8::MAX)
            .flat_map(|object| to.iter().map(move |recipient| (object, recipient)));
        for (((signed, folders), number), recipient) in offers {
            let record = &signed.record;
            let mut offer = Offer {
                part: (!parts.is_empty()).then(|| OfferedPart { number, folders: folders.clone() }),
                nonce,
                record: Bundle(vec![((), signed.sealed.clone())]),
                note: note.clone(),
                expires: (now + lifetime).min(record.terms.expires.unwrap_or(i64::MAX)),
                licence: None,
                parcel: None,
                cancelled: None,
            };
            if record.terms.licensed || record.terms.not_before > Some(now) {
                // It has a tag of its own, so that it can be revoked without what was bought.
                let licence = Licence {
                    last_version: Some(record.version),
                    early: true,
                    tag: Digest(rand::random()),
                    ..self.licensing.blank_licence(record, recipient)
                };
                offer.licence = Some(self.licensing.sign_licence(&licence, record, &mut change)?);
            }
            let entry = DeliveryEntry::new(offer, record, recipient, false);
            let mut entry = entry.ok_or_else(|| no_files(record.axoid))?;
            entry.always_hold = hold;
            entry.send_offer(&mut change);
            change.put(&entry);
            change.audit.push(entry.audit_event(AuditAction::Sent));
            deliveries.push(entry.status);
        }
        change.commit().await?;
        let id = exchange_id(self.member(), nonce);
        Ok(Sent {
            id,
            axoid: sent.record.axoid,
            version: sent.record.version,
            deliveries,
            warnings,
        })
    }

    /// The parts of one of this member's objects. It fails unless all can be sent, and there are files.
    async fn parts_to_send(&self, id: &str, has_path: bool) -> Result<Vec<Hit>, Error> {
        let record = self.licensing.own_record(id).await?.record;
        self.licensing.check_offered(&record).await?;
        let parts = self.licensing.search.parts(&record.key()).await?;
        let with_files = parts.iter().filter(|part| part.size.is_some()).count() as u64
            + u64::from(has_path || record.content.is_some());
        if with_files == 0 {
            return Err(no_files(record.axoid));
        } else if with_files > MAX_PENDING_OFFERS {
            return Err(Error::usage(format!(
                "a delivery has at most {MAX_PENDING_OFFERS} parts: send the collections inside it one at a time"
            )));
        }
        for part in &parts {
            self.licensing
                .check_offered(&self.licensing.own_record(&part.axoid.to_string()).await?.record)
                .await?;
        }
        Ok(parts)
    }

    /// Sends the newest version of an object to those members that have not been offered it.
    pub async fn send_once(&self, axoid: Axoid, version: u32, to: &[String]) -> Result<(), Error> {
        let earlier = self.store.ledger::<DeliveryEntry>(LedgerFilter::object(axoid)).await?;
        let is_offered = |name: &str| {
            earlier.iter().any(|it| it.status.version == version && it.status.to == name)
        };
        let to = Vec::from_iter(
            to.iter().filter(|name| *name != self.member() && !is_offered(name)).cloned(),
        );
        if !to.is_empty() {
            self.send(NewDelivery { id: Some(axoid.to_string()), to, ..NewDelivery::default() })
                .await?;
        }
        Ok(())
    }

    /// The record to send, after any new version that it takes for the recipients to see it.
    async fn publish_for(
        &self,
        id: Option<String>,
        mut draft: Draft,
        to: &BTreeSet<String>,
    ) -> Result<(SignedRecord, Vec<String>), Error> {
        match id {
            None if draft.path.is_none() => {
                return Err(Error::usage("there is nothing to send: give a path or an AXOID"));
            }
            None => draft.to = Some(to.iter().cloned().collect()),
            Some(id) => {
                let signed = self.licensing.own_record(&id).await?;
                let record = &signed.record;

                draft.id = Some(record.axoid.to_string());
                draft.add_readers =
                    to.iter().filter(|name| !record.is_visible_to(name)).cloned().collect();
                if draft.path.is_none() && draft.metadata.is_empty() && draft.add_readers.is_empty()
                {
                    let unknown = self.publisher.unknown_readers(to).await.warning(to);
                    return Ok((signed, Vec::from_iter(unknown)));
                }
            }
        }
        let published = self.publisher.publish(draft).await?;
        Ok((self.licensing.own_record(&published.axoid.to_string()).await?, published.warnings))
    }

    /// Ends the deliveries with this ID that the recipients have not completed.
    pub async fn cancel(&self, id: &str) -> Result<Vec<DeliveryStatus>, Error> {
        let entries = self.entries(id).await?;
        if entries.iter().any(|entry| entry.status.incoming) {
            return Err(Error::conflict(
                "only its sender can cancel a delivery: use `axep decline`",
            ));
        }
        for entry in &entries {
            self.expire_outgoing(entry, "its sender has cancelled it".to_owned()).await?;
        }
        self.list(Some(id)).await
    }

    /// Ends a delivery from this member, and tells its recipient why.
    pub(super) async fn expire_outgoing(
        &self,
        entry: &DeliveryEntry,
        reason: String,
    ) -> Result<(), Error> {
        if entry.status.state.has_ended() {
            return Ok(());
        }
        self.revoke_licence_of(entry).await?;
        self.update(entry, |entry, change| {
            entry.end(DeliveryState::Expired, Some(reason.clone()), change);
            entry.offer.cancelled = Some(reason);
            entry.send_offer(change);
        })
        .await
    }

    /// Revokes the licence that came with a delivery, if one did.
    async fn revoke_licence_of(&self, entry: &DeliveryEntry) -> Result<(), Error> {
        let licence =
            entry.offer.licence.as_ref().and_then(|it| it.decode_unverified::<Licence>().ok());
        if let Some(Licence { tag, issued_ms, .. }) = licence
            && let Err(error) = self.licensing.revoke_tag(tag, issued_ms).await
        {
            if error.kind() != crate::error::ErrorKind::Conflict {
                return Err(error);
            }
            tracing::warn!(member = %entry.status.to, %error, "a delivery's licence stays in force");
        }
        Ok(())
    }

    /// Acts on what a recipient or a hub says about a delivery from this member.
    pub(super) async fn handle_answer(
        &self,
        from: &str,
        answer: DeliveryMessage,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        let changed = match answer {
            DeliveryMessage::Received(sealed) => self.with_receipt(from, sealed, change).await?,
            DeliveryMessage::Progress { id, percent } => {
                self.running(&id, from).await?.map(|mut entry| {
                    entry.status.state = DeliveryState::Receiving;
                    entry.status.progress =
                        entry.status.progress.max(f64::from(percent.min(99)) / 100.0);
                    entry.status.reason = None;
                    entry.status.notified = true;
                    entry
                })
            }
            DeliveryMessage::Declined { id, reason } => {
                check_note(&reason)?;
                let mut entry = self.running(&id, from).await?;
                if let Some(entry) = &mut entry {
                    self.revoke_licence_of(entry).await?;
                    entry.status.notified = true;
                    entry.end(DeliveryState::Declined, Some(reason), change);
                }
                entry
            }
            DeliveryMessage::Held { id, info_hash, until } => {
                let entry = self.with_parcel(&id, from, info_hash).await?;
                if entry.is_none() {
                    change.send(from, Message::Delivery(DeliveryMessage::Release(info_hash)));
                }
                entry.map(|entry| DeliveryEntry { held_until: Some(until), ..entry })
            }
            DeliveryMessage::Dropped { id, info_hash, reason } => {
                check_note(&reason)?;
                self.with_parcel(&id, from, info_hash).await?.map(|mut entry| {
                    entry.forget_parcel(from, &reason);
                    entry
                })
            }
            DeliveryMessage::Offer(_)
            | DeliveryMessage::Hold { .. }
            | DeliveryMessage::Release(_) => None,
        };
        changed.iter().for_each(|entry| change.put(entry));
        Ok(())
    }

    async fn running(&self, id: &str, recipient: &str) -> Result<Option<DeliveryEntry>, Error> {
        Ok(self.entry(id, recipient, false).await?.filter(|entry| !entry.status.state.has_ended()))
    }

    /// The entry whose parcel `hub` has been asked to hold.
    async fn with_parcel(
        &self,
        id: &str,
        hub: &str,
        hash: InfoHash,
    ) -> Result<Option<DeliveryEntry>, Error> {
        let entries = self.store.ledger::<DeliveryEntry>(LedgerFilter::id(id)).await?;
        Ok(entries.into_iter().find(|entry| {
            let parcel = entry.offer.parcel.as_ref();
            !entry.status.incoming && parcel.is_some_and(|it| it.hub == hub && it.info_hash == hash)
        }))
    }

    /// The entry that a receipt ends. A receipt counts even if the offer has expired meanwhile.
    async fn with_receipt(
        &self,
        from: &str,
        sealed: SealedDocument,
        change: &mut Transaction,
    ) -> Result<Option<DeliveryEntry>, Error> {
        let receipt: Receipt = sealed.verify(self.overlay.verifier()).map_err(Error::usage)?;
        let entry = self.entry(&receipt.delivery, from, false).await?;
        let Some(mut entry) = entry.filter(|entry| entry.receipt.is_none()) else {
            return Ok(None);
        };
        let expected =
            Receipt::of(&entry.status.id, from, &entry.record()?.record, receipt.received.clone());
        if expected.as_ref() != Some(&receipt)
            || chrono::DateTime::parse_from_rfc3339(&receipt.received).is_err()
        {
            return Err(Error::usage("its receipt is not for what was sent"));
        }
        entry.status.notified = true;
        entry.end_with_receipt(sealed, receipt.received, change);
        Ok(Some(entry))
    }
}

impl DeliveryEntry {
    /// Sends the offer as it is now.
    pub(super) fn send_offer(&mut self, change: &mut Transaction) {
        let digest = self.tell(DeliveryMessage::Offer(Box::new(self.offer.clone())), change);
        self.first_offer.get_or_insert(digest);
        self.last_offer = Some(digest);
    }

    /// Notes that `hub` does not hold the parcel.
    fn forget_parcel(&mut self, hub: &str, reason: &str) {
        self.offer.parcel = None;
        self.held_until = None;
        self.failed_hubs.push(hub.to_owned());
        self.status.held_by = None;
        self.status.held_until = None;
        self.status.reason = Some(format!("{hub} does not hold it: {reason}"));
        if self.status.state == DeliveryState::Held {
            self.status.state = DeliveryState::Offered;
        }
    }
}

/// The seconds for which an offer lasts. They count from when its files have been hashed.
fn offer_lifetime(expires: Option<&str>) -> Result<i64, Error> {
    let Some(text) = expires else { return Ok(OFFER_S) };
    let now = unix_time();
    let lifetime = parse_time(text, now, DayEdge::End).map_err(Error::usage)? - now;
    if !(1..=MAX_OFFER_S).contains(&lifetime) {
        return Err(Error::usage("an offer has to expire in the future, and within a year"));
    }
    Ok(lifetime)
}

fn no_files(axoid: Axoid) -> Error {
    Error::conflict(format!("{axoid} has no files to send: publish them with `axep publish --id`"))
}
