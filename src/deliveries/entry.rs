//! A delivery to one recipient: what is shown of it, what is stored, and how it ends.

use std::path::PathBuf;

use axep_core::document::SealedDocument;
use axep_core::object::{
    AllowedReaders, Axoid, Bundle, Digest, Record, SignedRecord, format_rfc3339, unix_time,
};
use axep_proto::mail::{DeliveryMessage, Message, Offer, exchange_id};
use axep_store::{
    AuditAction, AuditEvent, DELIVERY_KIND, EventKind, LedgerEntry, LedgerKey, NodeEvent,
    StoreError,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::mail::Transaction;

/// How far a delivery has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeliveryState {
    /// The recipient has not answered.
    Offered,
    /// The recipient has not answered, and a hub holds the files for it.
    Held,
    /// The recipient has accepted, and is downloading.
    Receiving,
    /// The recipient has verified all files, and has signed the receipt.
    Received,
    /// The recipient has declined.
    Declined,
    /// The offer has ended without an answer, or its object is withdrawn.
    Expired,
}

impl DeliveryState {
    /// Whether there is nothing more to wait for.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Received | Self::Declined | Self::Expired)
    }

    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Offered => "offered",
            Self::Held => "held",
            Self::Receiving => "receiving",
            Self::Received => "received",
            Self::Declined => "declined",
            Self::Expired => "expired",
        }
    }
}

/// A delivery to one recipient.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DeliveryStatus {
    /// Names it on all nodes. It is the same for each recipient of one `send`. The parts of a collection
    /// share what comes before the dot.
    pub id: String,
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// Its title.
    pub title: Option<String>,
    /// The name of its file or folder.
    pub name: String,
    /// Bytes of content.
    pub size: u64,
    /// The sender.
    pub from: String,
    /// The recipient.
    pub to: String,
    /// Whether this member is the recipient.
    pub incoming: bool,
    /// Its state.
    pub state: DeliveryState,
    /// The share that the recipient has, from 0 to 1.
    pub progress: f64,
    /// What the sender has written.
    pub note: String,
    /// Why it was declined, has expired, or makes no headway.
    pub reason: Option<String>,
    /// When this node made or got the offer, in RFC 3339.
    pub offered: String,
    /// When the offer ends unless it has been accepted, in RFC 3339.
    pub expires: String,
    /// The time in the receipt, in RFC 3339.
    pub received: Option<String>,
    /// Whether the recipient's node has got the offer.
    pub notified: bool,
    /// On the sender: the hub that holds the files. The sender's node can then be stopped.
    pub held_by: Option<String>,
    /// When that hub will drop them, in RFC 3339.
    pub held_until: Option<String>,
    /// On the recipient: the ID of its download.
    pub transfer: Option<String>,
}

/// Where the recipient wants the files, and who has said so.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Destination {
    pub out: Option<PathBuf>,
    pub force: bool,
    pub operator: Option<String>,
}

/// A delivery in the ledger of its sender or its recipient.
#[derive(Clone, Serialize, Deserialize)]
pub struct DeliveryEntry {
    pub status: DeliveryStatus,
    /// The offer as it was last sent or got.
    pub offer: Offer,
    /// When it was made, in seconds since 1970.
    pub time: i64,
    pub receipt: Option<SealedDocument>,
    #[serde(default)]
    pub destination: Destination,
    /// On the sender: the first and the last message with the offer.
    pub first_offer: Option<Digest>,
    pub last_offer: Option<Digest>,
    /// On the sender: whether a hub is to hold it even if the recipient is online.
    pub always_hold: bool,
    /// On the sender: the hubs that have refused or dropped its parcel.
    pub failed_hubs: Vec<String>,
    /// On the sender: until when a hub has said that it holds the parcel.
    pub held_until: Option<i64>,
}

impl LedgerEntry for DeliveryEntry {
    const KIND: &str = DELIVERY_KIND;

    fn key(&self) -> LedgerKey {
        LedgerKey {
            id: self.status.id.clone(),
            member: self.other_party().to_owned(),
            axoid: Some(self.status.axoid),
            is_pending: !self.status.state.has_ended(),
            time: self.time,
        }
    }
}

impl DeliveryEntry {
    /// The entry for an offer of `record`, if that has files.
    pub fn new(offer: Offer, record: &Record, to: &str, incoming: bool) -> Option<Self> {
        let content = record.content.as_ref()?;
        let time = unix_time();
        let status = DeliveryStatus {
            id: exchange_id(&record.member, offer.nonce)
                + &offer
                    .part
                    .as_ref()
                    .map(|part| format!(".{:03}", part.number))
                    .unwrap_or_default(),
            axoid: record.axoid,
            version: record.version,
            title: record.metadata.first("title").map(str::to_owned),
            name: content.name.clone(),
            size: content.size,
            from: record.member.clone(),
            to: to.to_owned(),
            incoming,
            state: DeliveryState::Offered,
            progress: 0.0,
            note: offer.note.clone(),
            reason: None,
            offered: format_rfc3339(time),
            expires: format_rfc3339(offer.expires),
            received: None,
            notified: incoming,
            held_by: None,
            held_until: None,
            transfer: None,
        };
        Some(Self {
            status,
            offer,
            time,
            receipt: None,
            destination: Destination::default(),
            first_offer: None,
            last_offer: None,
            always_hold: false,
            failed_hubs: Vec::new(),
            held_until: None,
        })
    }

    pub fn other_party(&self) -> &str {
        if self.status.incoming { &self.status.from } else { &self.status.to }
    }

    /// The record that is offered. It was verified when the entry was made.
    pub fn record(&self) -> Result<SignedRecord, StoreError> {
        let Bundle(records) = &self.offer.record;
        let ((), sealed) =
            records.first().ok_or_else(|| StoreError::damaged("a delivery's record"))?;
        let record = sealed.decode_unverified().map_err(StoreError::damaged)?;
        Ok(SignedRecord { record, sealed: sealed.clone() })
    }

    /// Who may take part in the swarm of a parcel that `hub` holds.
    pub fn parties(&self, hub: &str) -> AllowedReaders {
        AllowedReaders::new(
            [self.status.from.clone(), self.status.to.clone(), hub.to_owned()].into(),
        )
    }

    /// Whether the recipient can still accept or decline.
    pub fn is_unanswered(&self) -> bool {
        matches!(self.status.state, DeliveryState::Offered | DeliveryState::Held)
    }

    pub fn event(&self, kind: EventKind) -> NodeEvent {
        let DeliveryStatus { id, to, note, reason, .. } = &self.status;
        NodeEvent {
            delivery: Some(id.clone()),
            member: Some(to.clone()),
            note: Some(reason.as_ref().unwrap_or(note).clone()),
            ..NodeEvent::new(kind, self.record().ok().as_ref().map(|signed| &signed.record))
        }
    }

    pub fn audit_event(&self, action: AuditAction) -> AuditEvent {
        let DeliveryStatus { id, from, to, axoid, version, .. } = &self.status;
        let (who, detail) = match action {
            AuditAction::Sent => (from, format!("to {to} ({id})")),
            _ => (to, format!("the delivery from {from} ({id})")),
        };
        AuditEvent::new(action, who, detail).for_object(*axoid, Some(*version))
    }

    /// Sends a message about this delivery to the other party.
    pub fn tell(&self, message: DeliveryMessage, change: &mut Transaction) -> Digest {
        change.send(self.other_party(), Message::Delivery(message))
    }

    /// Ends the delivery in `state`, and has any hub drop its parcel.
    pub fn end(&mut self, state: DeliveryState, reason: Option<String>, change: &mut Transaction) {
        self.status.state = state;
        self.status.reason = reason.filter(|reason| !reason.is_empty());
        self.status.held_by = None;
        self.status.held_until = None;
        let (kind, action) = match state {
            DeliveryState::Received => (EventKind::Received, Some(AuditAction::Received)),
            DeliveryState::Declined => (EventKind::Declined, Some(AuditAction::Declined)),
            _ => (EventKind::Expired, None),
        };
        change.events.push(self.event(kind));
        change.audit.extend(action.map(|action| self.audit_event(action)));
        self.release_parcel(change);
    }

    /// Tells the hub that has the parcel, if there is one, that it is no longer needed.
    pub fn release_parcel(&mut self, change: &mut Transaction) {
        if let Some(parcel) = self.offer.parcel.take() {
            change.send(&parcel.hub, Message::Delivery(DeliveryMessage::Release(parcel.info_hash)));
        }
    }

    /// Ends the delivery with its verified receipt.
    pub fn end_with_receipt(
        &mut self,
        receipt: SealedDocument,
        time: String,
        change: &mut Transaction,
    ) {
        self.receipt = Some(receipt);
        self.status.received = Some(time);
        self.status.progress = 1.0;
        self.end(DeliveryState::Received, None, change);
    }
}
